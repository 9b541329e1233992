"""A table's batches with each field in its proper type.

Text is read twice: once for what the whole file says about its conventions, then to convert it.
A batch alone could not tell 03/04/2020 or 1,234.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from soapxr._errors import SoapError
from soapxr._input.cells.dates import DateClues, in_zone, parse_dates
from soapxr._input.cells.numbers import NumberClues, parse_numbers
from soapxr._input.cells.text import as_text, is_text, plain, present_text, read_concepts, read_ids
from soapxr._input.spec import Field, Spec, Table

Parser = Callable[[pd.Series], pd.Series]
Unreadable = dict[str, pd.Series]  # by field, the cells that hold something else
LABELS = ("text", "concept")


def read_labels(column: pd.Series, field: Field, source: str) -> pd.Series:
    return as_text(column) if field.role == "text" else read_concepts(column, field.column, source)


def typed_batches(
    table: Table, fields: dict[str, Field], spec: Spec
) -> Iterator[tuple[pd.DataFrame, Unreadable]]:
    parsers = _parsers(table, fields, spec)
    for batch in table.batches():
        columns, unreadable = {}, {}
        for name in batch.columns:
            role, column = fields[name].role, plain(batch[name])
            if role == "id":
                columns[name] = read_ids(column, table.untyped, table.name)
                continue
            if role in LABELS:
                columns[name] = read_labels(column, fields[name], table.name)
                continue
            if _is_written(column, role, spec):
                given = present_text(column, spec.missing)
                read = parsers[name](given)
            else:
                given, read = _from_typed(column, fields[name], spec, table.name)
            if read.dtype.kind == "f":
                codes = pd.to_numeric(pd.Series(spec.missing), errors="coerce").dropna()
                if role != "time" and len(codes):
                    given, read = given[~read.isin(codes)], read[~read.isin(codes)]
                read = read.where(np.isfinite(read))
            unreadable[name] = given[read.isna() & given.notna()]
            columns[name] = read.reindex(batch.index)
        yield pd.DataFrame(columns, copy=False), unreadable


def _is_written(column: pd.Series, role: str, spec: Spec) -> bool:
    """Whether the column has to be parsed, as whole numbers do under a date_format."""
    return is_text(column) or (
        role == "time" and bool(spec.date_format) and column.dtype.kind in "fiu"
    )


def _from_typed(
    column: pd.Series, field: Field, spec: Spec, source: str
) -> tuple[pd.Series, pd.Series]:
    kind = column.dtype.kind
    if kind == "M" and field.role != "number":
        dates = in_zone(column, spec.timezone if field.role == "time" else None)
        return column, dates.dt.tz_convert(None) if field.role == "any" and dates.dt.tz else dates
    if kind == "m" and field.role != "number":
        return column, column.astype("timedelta64[ns]")
    if kind not in "fiub":
        raise SoapError(f"{source}: column {field.column!r} holds {column.dtype}, not numbers.")
    if field.role == "any" and kind in "iub" and not column.hasnans:
        return column, column.astype(bool if kind == "b" else np.int64)
    numbers = pd.Series(column.to_numpy(np.float64, na_value=np.nan), column.index, copy=False)
    return numbers, numbers


def _parsers(table: Table, fields: dict[str, Field], spec: Spec) -> dict[str, Parser]:
    numbers: dict[str, NumberClues] = {}
    dates: dict[str, DateClues] = {}
    for batch in table.batches():
        names = [name for name in batch.columns if fields[name].role not in ("id", *LABELS)]
        written = [n for n in names if _is_written(plain(batch[n]), fields[n].role, spec)]
        for name in written:
            text = present_text(plain(batch[name]), spec.missing)
            numbers.setdefault(name, NumberClues()).add(text)
            if fields[name].role == "time":
                dates.setdefault(name, DateClues()).add(text)
        if len(batch) and not written and not any(is_text(batch[name]) for name in names):
            break

    parsers: dict[str, Parser] = {}
    for name, clues in numbers.items():
        where = f"{table.name}: column {fields[name].column!r}"
        if name in dates and (spec.date_format or dates[name].count > clues.count):
            dayfirst = not spec.date_format and dates[name].dayfirst(spec, where)
            zoned = "zoned" in dates[name].examples
            parsers[name] = partial(parse_dates, dayfirst=dayfirst, zoned=zoned, spec=spec)
        elif fields[name].role == "any" and (clues.others or clues.padded or not table.untyped):
            parsers[name] = _unchanged
        else:
            decimal = spec.decimal or clues.decimal(numbers.values(), table.semicolons, where)
            parsers[name] = partial(parse_numbers, decimal=decimal)
    return parsers


def _unchanged(text: pd.Series) -> pd.Series:
    return text
