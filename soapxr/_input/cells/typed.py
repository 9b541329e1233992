"""A table's batches with each field in its proper type.

Text is read twice: once for what the whole file says about its conventions, then to convert it.
A batch alone could not tell 03/04/2020 or 1,234.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from soapxr._cohort.labels import label_of
from soapxr._errors import SoapError
from soapxr._input.cells.column import Column
from soapxr._input.cells.encodings import Decoder
from soapxr._input.cells.ids import read_ids
from soapxr._input.cells.parts import plain
from soapxr._input.cells.text import cell_text, read_labels
from soapxr._input.spec import Field, Spec, Table

LABELS = ("text", "concept")
Choice = Callable[[pd.DataFrame], pd.DataFrame]


class Typed(NamedTuple):
    source: str
    values: pd.DataFrame
    unreadable: dict[str, pd.Series]  # by field, the cells that hold something else
    columns: dict[str, Column]
    levels: dict[str, list[str]]  # of covariates whose categories have an order

    def fault(self, name: str, row: int) -> tuple[str, str]:
        """What is wrong with a field's unreadable cells, and that row's as an example."""
        column, cell = self.columns[name], self.unreadable[name][row]
        what = "times" if column.field.role == "time" else "values"
        cause = column.cause(cell)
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

    columns: dict[str, Column] | None = None
    try:
        columns = _settled(batches(), table, fields, spec, decoder)
    except SoapError:
        with suppress(SoapError):
            columns = _settled(table.batches(), table, fields, spec, decoder) if choose else None
        if columns is None:
            raise
    for batch in batches():
        values, unreadable, levels = {}, {}, {}
        for name, cells in batch.items():
            role = fields[name].role
            if role in LABELS:
                values[name] = labels_of(cells, fields[name], table.name, decoder)
            elif role == "id":
                values[name] = read_ids(plain(cells, decoder), table, spec)
            else:
                values[name], unreadable[name] = columns[name].read(plain(cells, decoder))
            if role == "any" and getattr(cells.dtype, "ordered", False):
                levels[name] = list(map(label_of, cells.cat.categories))
        yield Typed(table.name, pd.DataFrame(values, copy=False), unreadable, columns, levels)


def _settled(
    batches: Iterator[pd.DataFrame],
    table: Table,
    fields: dict[str, Field],
    spec: Spec,
    decoder: Decoder,
) -> dict[str, Column]:
    names = [name for name in table.found if fields[name].role not in ("id", *LABELS)]
    columns = {name: Column(fields[name], table, spec) for name in names}
    for batch in batches:
        cells = {name: plain(batch[name], decoder) for name in names}
        for name, column in columns.items():
            column.learn(cells[name])
        if all(each.dtype.kind != "O" and each.count() for each in cells.values()):
            break  # a typed column has no conventions
    for column in columns.values():
        column.settle(other.numbers for other in columns.values())
    return columns
