"""A column of values that may be words: yes and no, or levels whose order is given."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from soapxr._cohort.outcomes import truth_of
from soapxr._errors import InputWarning, warn
from soapxr._input.cells.column import Column
from soapxr._input.cells.numbers import NumberClues, parse_either
from soapxr._input.cells.table import Table
from soapxr._input.cells.text import (
    TEXT,
    as_text,
    cell_text,
    distinct,
    normalised,
    present,
    read_labels,
    spellings,
)
from soapxr._input.spec import Field

MOST_WORDS = 12  # spellings of yes and no
NO_LEVEL = " (not one of the levels)"  # which makes a number unreadable too


def numbered(cells: pd.Series, codes: dict[str, float], missing: list[object]) -> pd.Series:
    """Each word as its code, in text. A level such as "none" is then not taken for missing."""
    texts, places = distinct(read_labels(cells))
    known = {label.casefold(): f"{code:g}" for label, code in codes.items()}
    texts, filled = normalised(texts), present(texts, missing, codes).index
    found = [
        (known.get(text.casefold()) or text + NO_LEVEL) if k in filled else ""
        for k, text in texts.items()
    ]
    return pd.Series(np.array(found, object)[places], cells.index, TEXT)


def in_order(levels: Iterable[object]) -> dict[str, float]:
    return {cell_text(level).strip(): float(k) for k, level in enumerate(levels)}


class Outcome(Column):
    def __init__(self, field: Field, table: Table) -> None:
        super().__init__(field, table)
        self.words = in_order(self.spec.levels.get(str(field.column), ()))
        self._seen: set[str] = set()
        self._first: set[str] = set()  # of each batch's cells, with those that mean missing
        self._yes_or_no = False

    def declare(self, categories: pd.Series) -> None:
        """Take the levels of an ordered type, unless they are numbers."""
        labels = present(normalised(as_text(categories)), self.spec.missing, ["none"])
        if not self.words and parse_either(labels).isna().any():
            self.words = in_order(labels)

    def learn(self, cells: pd.Series) -> None:
        super().learn(cells)
        if cells.dtype.kind not in "fiub" and len(self._first) <= MOST_WORDS:
            self._first.update(
                x.strip().lower() for x in set(map(cell_text, cells.iloc[:1000].tolist()))
            )

    def _learn_words(self, text: pd.Series) -> None:
        super()._learn_words(text)
        if len(self._seen) <= MOST_WORDS:
            self._seen.update(text.unique()[: MOST_WORDS + 1])

    def settle(self, siblings: Iterable[NumberClues]) -> None:
        truths = {word: truth_of(word) for word in sorted(self._seen)}
        numbers = self.numbers.count + self._counts["numbers"]
        if not self.words and not numbers and {True, False} & set(truths.values()):
            self.words = {word: float(x) for word, x in truths.items() if x is not None}
            self._yes_or_no = True
        if not self.words:
            super().settle(siblings)
            digits = sorted(present(pd.Series(list(self._first), dtype=TEXT), self.spec.missing))
            grades = digits and digits == [str(k + 1) for k in range(len(digits))]
            if grades and "none" in self._first - set(spellings(self.spec.missing)):
                warn(
                    f"{self.where} has 'none', which was read as missing, and no 0. If it is the "
                    f"lowest level, pass categories={ {self.field.column: ['none', *digits]} }, "
                    "and otherwise missing=['none'].",
                    InputWarning,
                )

    @property
    def codes(self) -> dict[str, float]:
        """The number that stands for each label."""
        if self._yes_or_no:
            return {"no": 0.0, "yes": 1.0}
        codes = parse_either(pd.Series(list(self._labels), list(self._labels.values()), TEXT))
        codes = codes[~self.is_code(codes) & ~codes.index.isin(self._unwanted)]
        return self.words or dict(codes.dropna().items())

    @property
    def _unwanted(self) -> list[str]:
        """The labels that the user lists as missing."""
        return [x for x in self._labels.values() if x.lower() in spellings(self.spec.missing)]

    def read(self, cells: pd.Series) -> tuple[pd.Series, pd.Series]:
        if self._labels and (self.words or self._unwanted):
            named = {
                code: x
                for code, x in self._labels.items()
                if code not in self.words or x in self.words
            }
            labels = read_labels(cells).map(lambda code: named.get(code, code))
            cells = (labels.astype(TEXT) if self.words else cells).where(
                ~labels.isin(self._unwanted)
            )
        if not self.words:
            return super().read(cells)
        text = numbered(cells, self.words, self.spec.missing)
        lost = text.str.endswith(NO_LEVEL).to_numpy(bool)
        return pd.to_numeric(text.where(~lost & (text != ""))).astype(np.float64), cells[lost]

    def cause(self, cell: object) -> str:
        if self.words:
            return f"where the levels are {', '.join(self.words)}"
        if self.numbers.count or not cell_text(cell)[:1].isalpha():
            return super().cause(cell)
        return (
            "if such words are levels, give their order, as in "
            f"categories={{{self.field.column!r}: ['mild', 'moderate', 'severe']}}"
        )
