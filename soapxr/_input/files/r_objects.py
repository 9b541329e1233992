"""The objects in an R file, whose text is decoded only when it is used.

rdata makes a Python object of every cell of text, which takes minutes for an ordinary table.
Import this module only once rdata is known to be installed.
"""

import codecs
import struct
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectInfo, RObjectType
from rdata.parser._ascii import ParserASCII
from rdata.parser._xdr import ParserXDR

Cells = list[bytes | None]
_TYPE, _CLASSED, _ATTRIBUTED = 0xFF, 0x100, 0x200  # the bits of an object's flags
_LENGTH = struct.Struct(">4xi")  # a cell's flags and length; its bytes follow


def parsed(content: bytes) -> RObject:
    body = content.partition(b"\n")[2] if content.startswith(b"RD") else content
    form, _, body = body.partition(b"\n")
    parser = (_Binary if form == b"X" else _Ascii)(body)
    found = parser.parse_all().object
    parser.check_complete()
    return found


def pairs_of(pairlist: RObject | None) -> Iterator[tuple[bytes, RObject]]:
    while pairlist is not None and pairlist.info.type is RObjectType.LIST:
        if (tag := pairlist.tag) is not None:
            yield (tag.referenced_object or tag).value.value, pairlist.value[0]
        pairlist = pairlist.value[1]


def attribute(thing: RObject, name: bytes) -> Cells:
    """One that is text; empty if there is none."""
    found = dict(pairs_of(thing.attributes)).get(name)
    return found.value() if found is not None and is_text(found) else []


def is_text(thing: RObject) -> bool:
    """Its `value` is then a function that returns the cells."""
    return thing.info.type is RObjectType.STR


def _text_info(flags: int = 0) -> RObjectInfo:
    classed, attributed = bool(flags & _CLASSED), bool(flags & _ATTRIBUTED)
    return RObjectInfo(RObjectType.STR, classed, attributed, False, 0, 0)


def _deferred(state: RObject) -> tuple[RObjectInfo, Any]:
    """Numbers that R shows as text."""
    expand = DEFAULT_ALTREP_MAP[b"deferred_string"]
    return _text_info(), lambda: [cell.value for cell in expand(state)[1]]


class _SkippingText:
    """Takes over a parser's vectors of text, and leaves it everything else."""

    skip: Callable[[int], Callable[[], Cells]]

    def __init__(self, body: bytes) -> None:
        constructors = {**DEFAULT_ALTREP_MAP, b"deferred_string": _deferred}
        parser: Any = super()
        parser.__init__(body, expand_altrep=True, altrep_constructor_dict=constructors)
        self._parser, self.body, self._unread = parser, body, list[int]()

    def parse_int(self) -> int:
        return self._unread.pop() if self._unread else int(self._parser.parse_int())

    def parse_R_object(self, *context: Any, **named: Any) -> Any:
        if named.get("info_int") is None:  # or else this is byte code
            flags = self.parse_int()
            if flags & _TYPE == RObjectType.STR.value:
                cells = self.skip(self.parse_int())
                attributes = self.parse_R_object(*context) if flags & _ATTRIBUTED else None
                return RObject(_text_info(flags), cells, attributes)
            self._unread.append(flags)
        return self._parser.parse_R_object(*context, **named)


class _Binary(_SkippingText, ParserXDR):
    def skip(self, count: int) -> Callable[[], Cells]:
        body, length_at = self.body, _LENGTH.unpack_from
        start = place = self.file.tell()
        for _ in range(count):
            (length,) = length_at(body, place)
            place += length + 8 if length > 0 else 8
        self.file.seek(place)
        return partial(self._cells, start, count)

    def _cells(self, place: int, count: int) -> Cells:
        cells: Cells = []
        for _ in range(count):
            (length,) = _LENGTH.unpack_from(self.body, place)
            place += max(length, 0) + 8
            cells.append(None if length < 0 else self.body[place - length : place])
        return cells


class _Ascii(_SkippingText, ParserASCII):
    def skip(self, count: int) -> Callable[[], Cells]:
        read, lines = self.file.readline, []
        for _ in range(count):
            read()
            lines.append(read() if int(read()) >= 0 else None)
        return lambda: [None if line is None else _unescaped(line[:-1]) for line in lines]


def _unescaped(line: str) -> bytes:
    return codecs.decode(line.replace(r"\?", "?"), "unicode_escape").encode("latin-1")
