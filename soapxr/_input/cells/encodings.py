"""Text that is not UTF-8 and does not say what it is.

Detectors need prose, and a table has a few accents among numbers. So a code page is believed only
if every word reads as some language would spell it.
"""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise

import pandas as pd

from soapxr._errors import InputWarning, SoapError, warn
from soapxr._input.cells.text import containing

_WEST = "àâçéèêëîïôûùüœ äöüßé áéíóúñü áâãàçéêíóôõú àèéìòù æøåéöäü áðéíóúýþæö àçéèíïòóúü äöõüšž"
_CENTRAL = "ąćęłńóśźż áčďéěíňóřšťúůýž áäčďéíĺľňóôŕšťúýž áéíóöőúüű ăâîşţ čćđšž"
_ALPHABETS = {
    "cp1252": _WEST,
    "cp1250": _CENTRAL,
    "iso8859-2": _CENTRAL,
    "cp1254": "çğıöşüâ",
    "cp1257": "ąčęėįšųūž āčēģīķļņšūž",
    "cp850": _WEST,
    "mac_roman": _WEST,
}
# Other scripts: a header that reads as asked can vouch for these, and nothing else does.
LEGACY = (*_ALPHABETS, "cp1251", "koi8-r", "cp866", "cp1253", "cp1255", "cp1256", "cp874")
LEGACY += ("cp932", "gbk", "big5", "cp949")
_RARE = ("cp850", "mac_roman")  # plausible enough to make the encoding ambiguous, but never chosen
_LETTER = r"[^\W\d]"
_SIGNS = re.compile(
    rf"(?<!{_LETTER})[µ°\u2018\u201c\u201e«]|(?<=[\dm ])[²³¼½¾]|(?<=\d)[¹ºª]|\b[Nn][°º]|"
    rf"[±£¥§©®»\u2019\u201c\u201d\u2026\u2030\u20ac\u2122](?!{_LETTER})|"
    r"(?<=\b\w)\u2019|\u2019(?=[st]\b)|(?<![a-z])[\xa0\xb7\xd7\u2013\u2014]|"
    r"[\xa0\xb7\xd7\u2013\u2014](?![a-z])"
)
# Where a letter never stands in the West, though its byte does elsewhere.
_MISPLACED = re.compile(
    r"è[aeiouáíé]|ì\w|ù\w|ê[aiou]\B|(?<![aeiou])ï|ñ(?![aeiouáéíóú])|(?<![aeiouáéíóú])ñ|"
    r"\bæ(mol|g|l|u|iu|kat)\b|\bð|\Bþ|ø[áíý]|ø[cf]\b|[ie]æ\b|ã\b(?<!\wã)|û$|ý\w*ý|ý[^aeiou]\w*z\b"
)


class Decoder:
    """Decodes one source's cells, all in the same encoding but for any that are UTF-8."""

    def __init__(self, source: str, candidates: Sequence[str] = LEGACY, sure: bool = False) -> None:
        """With `sure`, one of the candidates is known to be right."""
        self.source, self.candidates, self.sure = source, list(candidates), sure
        self._announced = sure and len(self.candidates) == 1

    @classmethod
    def of(cls, source: str, encoding: str | None) -> "Decoder":
        return cls(source, [encoding], sure=True) if encoding else cls(source)

    def column(self, latin: pd.Series) -> pd.Series:
        """From text that was read as Latin-1, which keeps every byte."""
        if not (foreign := containing(latin, r"[^\x00-\x7f]")).any():
            return latin
        distinct = latin[foreign].unique()
        decoded = self.cells([cell.encode("latin-1") for cell in distinct])
        return latin.mask(foreign, latin[foreign].map(dict(zip(distinct, decoded, strict=True))))

    def cells(self, cells: Sequence[bytes]) -> list[str]:
        if legacy := [cell for cell in cells if _decoded(cell, "utf-8") is None]:
            self._narrow(legacy)
        return [_decoded(cell, "utf-8") or cell.decode(self.candidates[0]) for cell in cells]

    def _narrow(self, cells: list[bytes]) -> None:
        readings = [_Reading(cells, encoding) for encoding in self.candidates]
        possible = [reading for reading in readings if None not in reading.texts]
        likely = [reading for reading in possible if reading.plausible]
        likely = likely or (possible[:1] if self.sure else [])
        # Windows-1252 is by far the commonest, so it needs only to be plausible.
        first = likely[0].encoding if likely else None
        agreed = first not in (None, *_RARE) and all(r.texts == likely[0].texts for r in likely)
        if not (first == "cp1252" or agreed or (first and self.sure)):
            raise SoapError(self._ambiguity(cells, likely or possible))
        self.candidates = [r.encoding for r in likely if r.texts == likely[0].texts]
        example = next((t for t in likely[0].texts if t and t.strip("\xa0 0123456789,.")), None)
        if example and not self._announced:
            warn(
                f"{self.source} is not UTF-8 and was read as {self.candidates[0]}, which gives "
                f"{example[:40]!r}. If that is wrong, pass encoding.",
                InputWarning,
            )
            self._announced = True

    def _ambiguity(self, cells: list[bytes], readings: list["_Reading"]) -> str:
        if not readings:
            return f"{self.source} is not {self.candidates[0]} throughout. Pass encoding."
        odd = [k for k, cell in enumerate(cells) if not _Reading([cell], "cp1252").plausible]
        texts = {str(r.texts[odd[0] if odd else 0])[:30]: r.encoding for r in reversed(readings)}
        shown = sorted(texts.items(), key=lambda pair: not pair[0].replace(" ", "").isalnum())
        return (
            f"{self.source} is not UTF-8, and its encoding is ambiguous: one cell reads "
            f"{', '.join(f'{text!r} in {name}' for text, name in shown)}. Pass encoding."
        )


class _Reading:
    def __init__(self, cells: Iterable[bytes], encoding: str) -> None:
        self.encoding, self.texts = encoding, [_decoded(cell, encoding) for cell in cells]

    @cached_property
    def plausible(self) -> bool:
        alphabets = _ALPHABETS.get(self.encoding, "").split()
        text = _SIGNS.sub(" ", "\n".join(text or "\ufffd" for text in self.texts))
        words = {word for word in re.split(r"[\x00-@\[-`{-\x7f]+", text) if not word.isascii()}
        return bool(alphabets) and all(_spelt(word, alphabets) for word in words)


def _spelt(word: str, alphabets: list[str]) -> bool:
    lower = word.replace("\u0130", "i").lower()
    foreign = {letter for letter in lower if not letter.isascii()}
    return (
        any(foreign <= set(alphabet) for alphabet in alphabets)
        and not re.search("[^\x00-\x7f]{5}", word)  # another script
        and (len(foreign) < 2 or any(map(str.isascii, word)))
        and not any(
            a.islower() and b.isupper() and not (a + b).isascii() and a != "ß"
            for a, b in pairwise(word)
        )
        and not (alphabets == _WEST.split() and _MISPLACED.search(lower))
    )


def _decoded(cell: bytes, encoding: str) -> str | None:
    try:
        return cell.decode(encoding)
    except UnicodeError:
        return None
