"""The account of a reading: what was read, what was wrong, and what kind each column was."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

import pandas as pd

from soapxr._errors import InputWarning, SoapError, warn
from soapxr._input.cells.series import has_any
from soapxr._input.cells.text import NONE, TEXT, matching
from soapxr._input.spec import VALUE, Spec

ZONED = "dates with a time zone"
NUMERALS = "numerals"  # text such as "54" or "none", whose kind the other rows will show
FEWEST_LOST = 10  # values that are worth a warning; in a tiny table, any loss is most of it
_KINDS = {"M": "dates", "m": "durations", "O": "text", "U": "text"}


@dataclass
class Report:
    counts: Counter[str] = field(default_factory=Counter)  # these become the cohort's attributes
    problems: Counter[str] = field(default_factory=Counter)  # they stop a reading, unless allowed
    remarks: Counter[str] = field(default_factory=Counter)  # warnings, with {count} and {example}
    examples: dict[str, str] = field(default_factory=dict)  # the first of each problem or remark
    said: list[tuple[str, type]] = field(default_factory=list)  # finished warnings, with classes
    hints: list[str] = field(default_factory=list)  # why a test that was asked for may be absent
    kinds: dict[tuple[str, str], str] = field(default_factory=dict)  # (field, kind): first source
    types: Counter[tuple[str, str]] = field(default_factory=Counter)  # (field, NumPy's kind)
    levels: Counter[tuple[str, str]] = field(default_factory=Counter)  # (field, level), in order
    labelled: dict[tuple[str, str], float] = field(default_factory=dict)  # (field, label): code
    values: Counter[tuple[str, str]] = field(default_factory=Counter)  # (column, cell)
    matched: Counter[tuple[str, str]] = field(default_factory=Counter)  # (column, key in `where`)
    units: Counter[tuple[str, str]] = field(default_factory=Counter)  # (variable, unit)
    limits: Counter[tuple[str, str]] = field(default_factory=Counter)  # the inexact among `units`
    pending: Counter[str] = field(default_factory=Counter)  # valid rows that await their unit
    words: Counter[str] = field(default_factory=Counter)  # texts with no number, by variable
    codes: Counter[str] = field(default_factory=Counter)  # rows by test, chosen or not
    held: Counter[str] = field(default_factory=Counter)  # results by variable, or "" if unknown
    lost: Counter[str] = field(default_factory=Counter)  # those of them that cannot be used
    tallies: Counter[str] = field(default_factory=Counter)
    headers: list[Sequence[Any]] = field(default_factory=list)  # but for a standard's

    def problem(self, description: str, count: int, example: str) -> None:
        self.problems[description] += count
        self.examples.setdefault(description, example)

    @contextmanager
    def only_problems(self) -> Iterator[Report]:
        """For the records of time-varying covariates, which are not counted among the rows."""
        yield (aside := Report())
        for text, count in aside.problems.items():
            self.problem(f"{text}, among time-varying covariates", count, aside.examples[text])

    def remark(self, template: str, count: int, example: str) -> None:
        self.remarks[template] += count
        self.examples.setdefault(template, example)

    def drop(self, reason: str, count: int) -> None:
        self.count(f"rows_dropped_{reason}", count)

    def leave_out(self, reason: str, count: int) -> None:
        """Drop rows that validation will not see, and so would not count as read."""
        self.drop(reason, count)
        self.counts["rows_read"] += count

    def count(self, name: str, count: int) -> None:
        """A count of zero makes no attribute."""
        self.counts += Counter({name: count})

    def warn(self, text: str) -> None:
        """Once the reading has succeeded."""
        self.said.append((text, InputWarning))

    def lose(self, count: int) -> None:
        """Rows that are dropped before their variables are known."""
        self.held[""] += count
        self.lost[""] += count

    def heavy_loss(self, lead: str, fewest: int = 1) -> str:
        """A sentence that begins so, if most results are lost, or most of a variable's."""
        shares = [
            f"{self.lost[name]:,} of the {held:,} rows with a value of {name!r}"
            for name, held in self.held.items()
            if name and self.lost[name] >= max(held // 2 + 1, fewest)
        ]
        lost, held = self.lost.total(), self.held.total()
        if lost >= max(held // 2 + 1, fewest) and (self.lost[""] or len(shares) > 3):
            shares = [f"{lost:,} of the {held:,} {'values' if len(self.held) > 1 else 'rows'}"]
        more = f", and so on for {len(shares) - 3} more variables" if len(shares) > 3 else ""
        return f"{lead} most of the data: {', '.join(shares[:3])}{more}." if shares else ""

    def has(self, name: str) -> bool:
        """Whether any row gave this field a value."""
        return any(found == name for found, _ in self.kinds)

    def values_of(self, column: str) -> dict[str, int]:
        """The commonest first."""
        return {cell: count for (name, cell), count in self.values.most_common() if name == column}

    def noted(self, batch: pd.DataFrame, source: str) -> pd.DataFrame:
        """Record each column's kind. A column with nothing in it has none, and is left out."""
        empty = []
        for name, cells in batch.items():
            if not has_any(cells):
                empty.append(name)
                continue
            dtype = cells.dtype
            kind = ZONED if getattr(dtype, "tz", None) else _KINDS.get(dtype.kind, "numbers")
            if kind == "text" and name != "subject" and _are_numerals(cells):
                kind = NUMERALS
            self.kinds.setdefault((str(name), kind), source)
            self.types[str(name), dtype.kind] += 1
        return batch.drop(columns=empty) if empty else batch

    @classmethod
    def merged(cls, reports: Iterable[Report]) -> Report:
        total = cls()
        for report in reports:
            total.add(report)
        return total

    def add(self, later: Report) -> None:
        for name in (each.name for each in fields(self)):
            ours, theirs = getattr(self, name), getattr(later, name)
            added = isinstance(ours, Counter | list)
            setattr(self, name, ours + theirs if added else theirs | ours)

    def check(self, spec: Spec) -> None:
        """Raise for what the user has not agreed to lose."""
        found = [
            f"{description}: {count:,}, the first {self.examples[description]}"
            for description, count in self.problems.items()
        ]
        if found and spec.on_invalid == "error":
            raise SoapError(
                f"{'; '.join(found)}. Fix these, or pass on_invalid='drop' to drop and count them."
                + self.heavy_loss(" With 'drop', the reader would discard")
            )
        for name in sorted({name for name, _ in self.kinds} - {"subject", VALUE}):
            kinds = [
                f"{kind} in {where}" for (n, kind), where in sorted(self.kinds.items()) if n == name
            ]
            if len(kinds) > 1:
                advice = ", or pass timezone" * ((name, ZONED) in self.kinds)
                raise SoapError(
                    f"{name} holds {' but '.join(kinds)}. Make the files agree{advice}."
                )

    def require_rows(self, kept: bool) -> None:
        if kept:
            return
        read = self.counts["rows_read"]
        account = f" of the {read:,} read ({self._dropped})" if read else ""
        raise SoapError(f"The cohort is empty: there is no usable row{account}.{self.causes}")

    @property
    def _dropped(self) -> str:
        return ", ".join(
            f"{name.removeprefix('rows_dropped_').replace('_', ' ')}: {count:,}"
            for name, count in self.counts.items()
            if name.startswith("rows_dropped_")
        )

    @property
    def causes(self) -> str:
        return "".join(f" {text}: the first {self.examples[text]}." for text in self.problems)

    def issue_warnings(self) -> None:
        remarks = [
            text.replace("{count}", f"{count:,}").replace("{example}", self.examples[text])
            for text, count in self.remarks.items()
        ]
        if loss := self.heavy_loss("The reader discarded", FEWEST_LOST):
            dropped = f" Rows were dropped for {self._dropped}." if self._dropped else ""
            remarks.append(loss + dropped + self.causes)
        for text, category in dict.fromkeys(self.said + [(r, InputWarning) for r in remarks]):
            warn(text, category)

    @property
    def attrs(self) -> dict[str, int]:
        first = {name: self.counts[name] for name in ("rows_read", "rows_kept")}
        return first | dict(sorted(self.counts.items()))


def _are_numerals(cells: pd.Series) -> bool:
    numeral = rf"(?i:{NONE})|-?(0|[1-9]\d{{0,14}})(\.\d+)?"
    return cells.dtype == TEXT and bool(matching(cells.dropna().drop_duplicates(), numeral).all())
