"""A table's batches with each field in its proper type.

Text is read twice: once for what the whole file says about its conventions, then to convert it.
A batch alone could not tell 03/04/2020 or 1,234.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import pandas as pd

from soapxr._errors import SoapError
from soapxr._input.cells.column import Column
from soapxr._input.cells.covariate import Covariate
from soapxr._input.cells.encodings import Decoder
from soapxr._input.cells.ids import read_ids
from soapxr._input.cells.parts import plain
from soapxr._input.cells.text import cell_text, read_labels
from soapxr._input.cells.visits import Visits
from soapxr._input.spec import Field, Spec, Table

LABELS = ("text", "concept")
Choice = Callable[[pd.DataFrame], pd.DataFrame]


class Typed(NamedTuple):
    source: str
    values: pd.DataFrame
    unreadable: dict[str, pd.Series]  # by field, the cells that hold something else
    columns: dict[str, Column]
    levels: dict[str, list[str]]  # of covariates whose categories have an order
    codes: dict[tuple[str, str], float]  # by covariate and value label

    def fault(self, name: str, row: int) -> tuple[str, str]:
        """What is wrong with a field's unreadable cells, and that row's as an example."""
        column, cell = self.columns[name], self.unreadable[name][row]
        what = "times" if column.field.role == "time" else "values"
        cause = column.cause(cell) if len(cell_text(cell)) < 1000 else ""  # its patterns backtrack
        return (
            f"Unreadable or infinite {what} in column {column.field.column!r}",
            f"being {cell_text(cell)[:60]!r} in row {row} of {self.source}"
            + (f" ({cause})" if cause else ""),
        )


def labels_of(column: pd.Series, field: Field, source: str, decoder: Decoder) -> pd.Series:
    if (
        column.dtype == object
        or isinstance(column.dtype, pd.ArrowDtype)
        or (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype == object)
    ):
        column = plain(column, decoder)
    return read_labels(column, field.role == "concept", field.column, source)


def typed_batches(
    table: Table, fields: dict[str, Field], spec: Spec, choose: Choice | None = None
) -> Iterator[Typed]:
    """Only the rows that `choose` leaves are read; the others may still settle a convention."""
    decoder = Decoder.of(table.name, spec.encoding)

    def batches() -> Iterator[pd.DataFrame]:
        return filter(len, map(choose, table.batches()) if choose else table.batches())

    @cache
    def of_all_rows() -> dict[str, Column]:
        return _learnt((table.unfiltered or table.batches)(), table, fields, spec, decoder)

    columns = _learnt(batches(), table, fields, spec, decoder)
    for name in columns:
        try:
            _settled(columns, name)
        except SoapError as error:
            if not (choose or table.unfiltered):
                raise
            try:
                columns[name] = _settled(of_all_rows(), name)
            except SoapError:
                raise error from None
    levels = {
        name: found
        for name, column in columns.items()
        if isinstance(column, Covariate) and (found := column.levels) is not None
    }
    covariates = {name: each for name, each in columns.items() if isinstance(each, Covariate)}
    codes = {(name, k): code for name, each in covariates.items() for k, code in each.codes.items()}
    for batch in batches():
        values, unreadable = {}, {}
        for name, cells in batch.items():
            role = fields[name].role
            if role in LABELS:
                values[name] = labels_of(cells, fields[name], table.name, decoder)
            elif role == "id":
                values[name] = read_ids(plain(cells, decoder), table, spec)
            else:
                values[name], unreadable[name] = columns[name].read(plain(cells, decoder))
        yield Typed(
            table.name, pd.DataFrame(values, copy=False), unreadable, columns, levels, codes
        )


def _column(name: str, field: Field, table: Table, spec: Spec) -> Column:
    if name == "time" and spec.visit_times:
        return Visits(field, table, spec)
    return (Covariate if field.role == "any" else Column)(field, table, spec)


def _learnt(
    batches: Iterator[pd.DataFrame],
    table: Table,
    fields: dict[str, Field],
    spec: Spec,
    decoder: Decoder,
) -> dict[str, Column]:
    names = [name for name in table.found if fields[name].role not in ("id", *LABELS)]
    columns = {name: _column(name, fields[name], table, spec) for name in names}
    labelled = any(
        field.role == "any" and field.column in table.labels for field in fields.values()
    )
    for batch in batches:
        cells = {name: plain(batch[name], decoder) for name in names}
        for name, column in columns.items():
            if isinstance(column, Covariate) and getattr(batch[name].dtype, "ordered", False):
                column.declare(plain(pd.Series(batch[name].cat.categories), decoder))
            column.learn(cells[name])
        if not labelled and all(x.dtype.kind != "O" and x.count() for x in cells.values()):
            break  # a typed column has no conventions
    return columns


def _settled(columns: dict[str, Column], name: str) -> Column:
    columns[name].settle(other.numbers for other in columns.values())
    return columns[name]
