"""A covariate's column: whether it holds a quantity, levels or dates."""

import re
from collections.abc import Iterable

import pandas as pd

from soapxr._errors import InputWarning, SoapError, warn
from soapxr._input.cells.column import Column
from soapxr._input.cells.counted import EPOCHS, IF_SERIAL
from soapxr._input.cells.numbers import NumberClues, bounds_in
from soapxr._input.cells.parts import Parts
from soapxr._input.cells.table import Table
from soapxr._input.cells.text import (
    NONE,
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

MOST_GRADES = 10  # distinct numbers beside a bound that may still be levels, as in 0, 1, 2, >2
_MOST_KEPT = 1000  # distinct cells
# What programs write for an empty cell, and `astype("category")` may then declare.
_NEVER_A_LEVEL = {"", ".", "nan", "nat", "<na>", "#n/a", "(null)", "\\n"}
_PLACE = re.compile("region|countr|continent|nation|geo|area", re.IGNORECASE)


class Covariate(Column):
    def __init__(self, field: Field, table: Table) -> None:
        super().__init__(field, table)
        asked = self.spec.categories.get(str(field.column))
        self._quantity, self._category = asked is False, isinstance(asked, list)
        self._asked = [cell_text(level).strip() for level in asked or ()]
        self._declared: dict[str, None] = {}
        self._seen: set[str] = set()  # cells, with the usual spellings of missing
        self._labelled: set[str] = set()  # codes
        self._unlabelled = False
        self._bounds = 0
        self._words: list[str] = []  # spellings of missing that are levels here

    def declare(self, categories: pd.Series) -> None:
        """Take the levels of a categorical type."""
        if not self._quantity:
            self._declared |= dict.fromkeys(normalised(as_text(categories)))

    def learn(self, cells: pd.Series) -> None:
        super().learn(cells)
        if not self._labels and cells.dtype.kind != "O":
            return
        texts, _ = distinct(read_labels(cells))
        if len(self._seen) < _MOST_KEPT:
            self._seen.update(texts[:_MOST_KEPT])
        if self._labels:
            codes = set(self._present(texts, self._labels))
            self._labelled |= codes & self._labels.keys()
            self._unlabelled |= not codes <= self._labels.keys()

    def _learn_words(self, text: pd.Series) -> None:
        self._dates.add(text)
        self._bounds += len(bounds_in(text))

    def _present(self, cells: list[str] | pd.Series, levels: Iterable[str] = ()) -> pd.Series:
        """Less the user's codes for missing too, and the codes whose labels are among them."""
        named = spellings(self.spec.missing)
        named += [code for code, label in self._labels.items() if label.lower() in named]
        return present(pd.Series(cells, dtype=TEXT), named, levels)

    def settle(self, siblings: Iterable[NumberClues]) -> None:
        try:
            super().settle(siblings)
        except SoapError as error:
            if self.kind != "dates":
                raise
            raise SoapError(f"{error} If these are levels, list it under categories.") from None
        if self.kind == "text":
            self._settle_words()
        elif self._labelled and not self._quantity:
            code = next(code for code in self._labels if code in self._labelled)
            self._warn(
                f"was read as a number, since only some of its values have labels, such as {code} "
                f"({self._labels[code]!r}). If that means no value, list it under missing. If the "
                "values are levels, list the column under categories."
            )

    def _kind(self) -> str:
        clues, counts, typed = self.numbers, self._counts, self._counts.keys() - {"text"}
        if self._labelled and not self._quantity and (self._category or not self._unlabelled):
            return "text"
        if self._all_serial and not (self._category or self._quantity or clues.others):
            if self.spec.date_format in EPOCHS:
                return "dates"
            self._warn(
                f"holds numbers such as {min(self._shapes['serial']):g}, which may be a "
                f"spreadsheet's dates. Pass {IF_SERIAL} if they are, or "
                f"categories={{{self.field.column!r}: False}} if not."
            )
        if self._category and (self._has_words or typed - {"numbers"}):
            return "text"
        if not counts["text"] and len(typed) == 1:
            return typed.pop().replace("zoned", "dates")
        if self._quantity:
            return "numbers"
        numbers = clues.count + counts["numbers"]
        dates = self._dates.count + counts["dates"] + counts["zoned"]
        if 2 * dates > counts.total() and not self._category:
            return "dates"
        if clues.padded or typed - {"numbers"}:
            return "text"
        if not clues.others:
            if self._has_words and self._takes_words:
                return "text"
            return "numbers" if self.table.untyped or typed else "text"
        return self._kind_of_mixture(numbers) if numbers and not self._category else "text"

    def _kind_of_mixture(self, numbers: int) -> str:
        """Of a column that has numbers and something else."""
        clues, bounded = self.numbers, self._bounds == self.numbers.others
        many = sum(cell[:1].isdigit() for cell in self._seen) > MOST_GRADES
        if self._declared:  # as R makes a factor of any column with text in it
            return "numbers" if bounded and many else "text"
        if bounded and (many or self.spec.inexact in ("censor", "keep", "drop")):
            return "numbers"
        mixed = f"holds numbers, but also {clues.other}, so it was read as text."
        if bounded:
            self._warn(
                f"{mixed} Pass inexact='keep' to use such bounds as numbers, or list the column "
                "under categories."
            )
        elif self.table.untyped and clues.others <= numbers / 2:
            self._warn(f"{mixed} If such cells mean no value, list them under missing.")
        return "text"

    @property
    def _has_words(self) -> bool:
        """Whether a cell that is missing among numbers could be a level."""
        words = self._present(list(self._seen), self._candidates)
        return len(words) > len(present(words, []))

    @property
    def _candidates(self) -> list[str]:
        declared = [*self._declared, *self._labels, *self._labels.values()]
        return [NONE, *self._asked, *(x for x in declared if x.lower() not in _NEVER_A_LEVEL)]

    @property
    def _takes_words(self) -> bool:
        """Among numbers alone, "none" is a missing number."""
        numbers = self.numbers.count + self._counts["numbers"]
        known = self._category or self._declared or self._labelled
        return bool(known or self.numbers.others or not numbers)

    def _settle_words(self) -> None:
        self._words = self._candidates if self._takes_words else []
        levels, named = (
            set(self._present(list(self._seen), self._words)),
            spellings(self.spec.missing),
        )
        places = _PLACE.search(str(self.field.column)) and all(
            re.fullmatch("[A-Z]{2,5}", level) for level in levels
        )
        for cell, likely in [("NA", places and levels), ("-", "+" in levels)]:
            if likely and cell in self._seen - levels and cell.lower() not in named:
                self._warn(
                    f"holds {cell!r}, which was read as missing. If it is a level, pass "
                    f"categories={{{self.field.column!r}: [{cell!r}]}}; if not, list it under "
                    "missing."
                )

    def _warn(self, text: str) -> None:
        warn(f"{self.where} {text}", InputWarning)

    @property
    def levels(self) -> list[str]:
        """In order, if the table gives one."""
        if self.kind == "text" and self._labelled:
            codes = self._present(list(self._labels), self._words)
            levels = [self._labels[code] for code in codes]
        elif self._declared and (self.kind == "text" or not self._counts["text"]):
            levels = list(self._declared)
        else:
            return []
        return list(self._present(levels, self._words))

    @property
    def codes(self) -> dict[str, float]:
        """The number behind each label, where labels stand in for the file's numbers."""
        if self.kind != "text" or not self._labelled:
            return {}
        numbers = pd.to_numeric(
            pd.Series(list(self._labels), list(self._labels.values()), object), "coerce"
        )
        return {} if numbers.hasnans else dict(numbers.astype(float).items())

    def read(self, cells: pd.Series) -> tuple[pd.Series, pd.Series]:
        if self.kind == "text":
            texts, places = distinct(read_labels(cells))
            levels = self._present(texts, self._words)
            levels = levels.map(lambda code: self._labels.get(code, code)).astype(TEXT)
            return levels.reindex(places).set_axis(cells.index), cells[:0]
        if self._labels and self.spec.missing:
            labels = read_labels(cells)
            cells = cells.where(labels.isin(self._present(distinct(labels)[0])))
        if cells.dtype.kind in "iub" and self.kind == "numbers" and not self._codes.size:
            return cells.astype("boolean" if cells.dtype.kind == "b" else "Int64"), cells[:0]
        return super().read(cells)

    def _moments(self, parts: Parts) -> list[pd.Series]:
        return [part.dt.tz_localize(None) for part in super()._moments(parts)]
