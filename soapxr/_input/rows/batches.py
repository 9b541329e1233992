"""A table's batches with each field in its proper type.

Text is read twice: once for what the whole file says about its conventions, then to convert it.
A batch alone could not tell 03/04/2020 or 1,234.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from soapxr._errors import SoapError
from soapxr._input.cells.column import Column
from soapxr._input.cells.covariate import Covariate
from soapxr._input.cells.ids import read_ids
from soapxr._input.cells.outcome import Outcome
from soapxr._input.cells.series import gaps, has_any
from soapxr._input.cells.table import Table
from soapxr._input.cells.text import TEXT, cell_text, distinct, matching
from soapxr._input.cells.visits import Visits
from soapxr._input.rows.compound import note_parts
from soapxr._input.rows.levels import note_codes
from soapxr._input.rows.report import Report
from soapxr._input.spec import WRITTEN, Spec
from soapxr._types import Array

Mask: TypeAlias = Array | pd.Series
Raw: TypeAlias = Iterator[pd.DataFrame]  # batches as a table stores them


@dataclass
class Batch:
    """Some rows, which each step of a reading changes in place. An absent field reads as empty."""

    table: Table
    report: Report
    columns: dict[str, Column]  # of the fields that are neither ids nor text
    values: pd.DataFrame
    unreadable: dict[str, pd.Series] = field(default_factory=dict)  # cells that give no value

    @property
    def spec(self) -> Spec:
        return self.table.spec

    def numbers(self, name: str) -> pd.Series:
        return self.values[name] if name in self.values else pd.Series(np.nan, self.values.index)

    def labels(self, name: str) -> pd.Series:
        if name in self.values:
            return self.values[name]
        blank = pd.Categorical.from_codes(np.zeros(len(self.values), np.int8), [""])
        return pd.Series(blank, self.values.index)

    def unread(self, name: str) -> pd.Series:
        if name in self.unreadable:
            return self.unreadable[name]
        return pd.Series([], self.values.index[:0], TEXT)

    def spoilt(self, name: str) -> Array:
        """Which rows have an unreadable cell."""
        if not len(cells := self.unread(name)):
            return np.zeros(len(self.values), bool)
        return np.asarray(self.values.index.isin(cells.index))

    def filled(self, name: str) -> Array:
        """Which rows have a cell that is not empty, whether or not it can be read."""
        known = ~gaps(self.numbers(name))
        return known | self.spoilt(name) if len(self.unread(name)) else known

    def decimal(self, name: str) -> str:
        return self.columns[name].decimal if name in self.columns else "."

    def written(self, pattern: str) -> pd.Series:
        """The texts beside the results that match."""
        if WRITTEN not in self.values:
            return self.unread(WRITTEN)
        texts, places = distinct(self.values[WRITTEN])
        if not (found := matching(texts, pattern)).any():
            return self.values[WRITTEN].iloc[:0].astype(TEXT)
        return self.values[WRITTEN][found[places]].astype(TEXT)

    def set(self, columns: dict[str, Any]) -> None:
        """A cell that gets a value is no longer unreadable."""
        self.values = self.values.assign(**columns)
        for name in columns.keys() & self.unreadable.keys():
            if len(cells := self.unreadable[name]):
                self.unreadable[name] = cells[self.values[name][cells.index].isna()]

    def fill(self, name: str, numbers: pd.Series) -> None:
        """Give these to the rows that have none. NaN makes an unreadable cell an empty one."""
        self.unreadable[name] = self.unread(name).drop(numbers.index, errors="ignore")
        self.set({name: self.numbers(name).fillna(numbers)})

    def keep(self, rows: Mask) -> None:
        if not rows.all():
            self.values = self.values.take(np.flatnonzero(rows))
            index = self.values.index
            self.unreadable = {
                name: x[x.index.isin(index)] if len(x) else x for name, x in self.unreadable.items()
            }

    def place(self, rows: Mask) -> str:
        """Of the first of these rows, for a message."""
        return f"row {self.values.index[np.argmax(rows)]} of {self.table.name}"

    def problem(self, description: str, rows: Mask) -> None:
        if rows.any():
            self.report.problem(description, int(rows.sum()), f"in {self.place(rows)}")

    def blame(self, name: str, rows: pd.Index) -> int:
        """Report the unreadable cells of a field in these rows, and count them."""
        if len(rows):
            description, example = self.fault(name, rows[0])
            self.report.problem(description, len(rows), example)
        return len(rows)

    def fault(self, name: str, row: int) -> tuple[str, str]:
        """What is wrong with a field's unreadable cells, and that row's as an example."""
        column, cell = self.columns[name], self.unreadable[name][row]
        what = "times" if column.field.role == "time" else "values"
        cause = column.cause(cell) if len(cell_text(cell)) < 1000 else ""  # its patterns backtrack
        return (
            f"Unreadable or infinite {what} in column {column.field.column!r}",
            f"being {cell_text(cell)[:60]!r} in row {row} of {self.table.name}"
            + (f" ({cause})" if cause else ""),
        )


def batches_of(table: Table, report: Report) -> Iterator[Batch]:
    columns, raws = _settled_columns(table)
    for name, column in columns.items():
        if isinstance(column, Covariate):
            report.levels.update((name, level) for level in column.levels)
            report.labelled = {(name, k): x for k, x in column.codes.items()} | report.labelled
        elif isinstance(column, Outcome):
            note_codes(str(column.field.column), column.codes, bool(column.words), report)
    for raw in raws:
        values, unreadable = {}, {}
        for name, cells in raw.items():
            if name in columns:
                values[name], unreadable[name] = columns[name].read(table.plain(cells))
            elif table.fields[name].role == "id":
                values[name] = read_ids(table.plain(cells), table)
                if table.fields[name].further:
                    note_parts(values[name], len(table.spec.id_columns), report)
            else:
                values[name] = table.labels(raw, name)
        yield Batch(table, report, dict(columns), pd.DataFrame(values, copy=False), unreadable)


def _settled_columns(table: Table) -> tuple[dict[str, Column], Raw]:
    """And the batches to read. Rows that are left out may settle what the others leave open."""
    raws, seen = filter(len, table.batches()), list[pd.DataFrame]()
    columns = _learnt(table, _noting(raws, seen))
    of_all_rows = cache(lambda rows: _learnt(table, filter(len, rows())))
    for name in columns:
        try:
            _settled(columns, name)
        except SoapError as error:
            if table.unfiltered is None:
                raise
            try:
                columns[name] = _settled(of_all_rows(table.unfiltered), name)
            except SoapError:
                raise error from None
            seen.clear()  # a connection has one query at a time
    return columns, _resumed(seen, raws) if len(seen) == 1 else filter(len, table.batches())


def _noting(raws: Raw, seen: list[pd.DataFrame]) -> Raw:
    """The first joins `seen`, and leaves it if another is taken."""
    for k, raw in enumerate(raws):
        seen[:] = [] if k else [raw]
        yield raw


def _resumed(seen: list[pd.DataFrame], raws: Raw) -> Raw:
    yield seen.pop()
    yield from raws


def _learnt(table: Table, raws: Raw) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for name in table.found:
        if name == "time" and table.spec.visit_times:
            columns[name] = Visits(table.fields[name], table)
        elif name in table.spec.measures and table.spec.variable_column is None:
            columns[name] = Outcome(table.fields[name], table)
        elif (role := table.fields[name].role) not in ("id", "text"):
            columns[name] = (Covariate if role == "any" else Column)(table.fields[name], table)
    covariates = {name: each for name, each in columns.items() if isinstance(each, Covariate)}
    labelled = any(each.field.column in table.value_labels for each in covariates.values())
    for batch in raws:
        cells = {name: table.plain(batch[name]) for name in columns}
        for name, column in columns.items():
            ordered = getattr(batch[name].dtype, "ordered", False)
            if ordered and isinstance(column, Covariate | Outcome):
                column.declare(table.plain(pd.Series(batch[name].cat.categories)))
            column.learn(cells[name])
        if not labelled and all(x.dtype.kind != "O" and has_any(x) for x in cells.values()):
            break  # a typed column has no conventions
    return columns


def _settled(columns: dict[str, Column], name: str) -> Column:
    columns[name].settle(other.numbers for other in columns.values())
    return columns[name]
