"""A column sorted by the type of its cells. Whatever the format, every cell comes through here."""

import datetime
import decimal
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from soapxr._input.cells.encodings import Decoder
from soapxr._input.cells.series import gaps
from soapxr._input.cells.text import TEXT, as_text, cell_text, normalised, present

# By kind: "text", "numbers", "durations", "dates", and "zoned" for dates that have a zone.
Parts = dict[str, pd.Series]
_KINDS = {"f": "numbers", "i": "numbers", "u": "numbers", "b": "numbers", "m": "durations"}
_LONGEST = datetime.timedelta(days=3_000_000)


def plain(column: pd.Series, decoder: Decoder) -> pd.Series:
    """Categories as their values, Arrow's types as NumPy's, and bytes as text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = pd.Series(column.cat.categories)
        levels = plain(levels.astype("Int64") if levels.dtype.kind == "i" else levels, decoder)
        cells = levels.array.take(column.cat.codes.to_numpy(), allow_fill=True)
        return pd.Series(cells, column.index, levels.dtype if levels.dtype == object else None)
    if isinstance(column.dtype, pd.ArrowDtype):
        return plain(from_arrow(pa.array(column.array)).set_axis(column.index), decoder)
    if isinstance(column.dtype, pd.SparseDtype):
        return plain(column.sparse.to_dense(), decoder)
    if column.dtype != object:
        return column
    kind = pd.api.types.infer_dtype(column)
    if kind != "string" and (raw := list({cell for cell in column if isinstance(cell, bytes)})):
        texts = dict(zip(raw, decoder.cells(raw), strict=True))
        cells = [texts[cell] if isinstance(cell, bytes) else cell for cell in column]
        column = pd.Series(cells, column.index, object)
        kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        return as_text(column)
    return column.astype("boolean") if kind == "boolean" else column


def from_arrow(array: Any) -> pd.Series:
    """Without the usual losses: long ids to floats, and far-off dates to an overflow."""
    kind = array.type
    if pa.types.is_date32(kind) and not array.null_count:  # Arrow's own conversion is slower
        ticks = np.multiply(np.asarray(array.cast(pa.int32())), 86_400_000, dtype=np.int64)
        return pd.Series(ticks.view("M8[ms]"), copy=False)
    if pa.types.is_decimal(kind):
        try:
            array = array.cast(pa.decimal256(76, 0)).cast(pa.int64())
        except pa.ArrowInvalid:  # floats keep fifteen digits, and longer numbers stay exact
            floats = array.cast(pa.string()).cast(pa.float64())
            array = array if (floats.to_pandas().abs() >= 1e15).any() else floats
    elif pa.types.is_time(kind):
        array = array.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    elif pa.types.is_string_view(kind):
        array = array.cast(pa.large_string())
    elif pa.types.is_dictionary(kind) and pa.types.is_string_view(kind.value_type):
        indices = pa.chunked_array([array]) if isinstance(array, pa.Array) else array
        array = indices.cast(pa.dictionary(pa.int32(), pa.large_string(), kind.ordered))
    types = {pa.string(): pd.StringDtype("pyarrow"), pa.large_string(): pd.StringDtype("pyarrow")}
    if array.null_count:
        types |= {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        types |= {pa.int32(): pd.Int32Dtype(), pa.bool_(): pd.BooleanDtype()}
    return array.to_pandas(types_mapper=types.get, date_as_object=False)


def split(column: pd.Series, also_missing: list[Any]) -> Parts:
    """A plain column's cells that hold something, by kind."""
    kind = column.dtype.kind
    if kind == "M":
        parts = {"zoned" if column.dt.tz else "dates": column}
    elif kind in _KINDS:
        parts = {_KINDS[kind]: column}
    elif column.dtype == object:
        parts = _of_objects(column)
    else:
        parts = {"text": as_text(column)}
    if "text" in parts:
        parts["text"] = present(normalised(parts["text"]), also_missing)
    parts = {kind: cells.dropna() if gaps(cells).any() else cells for kind, cells in parts.items()}
    return {kind: cells for kind, cells in parts.items() if len(cells)}


def _of_objects(column: pd.Series) -> Parts:
    kinds, parts = np.array([_kind_of(cell) for cell in column], dtype=object), {}
    for kind, (convert, dtype) in _CONVERSIONS.items():
        if (rows := kinds == kind).any():
            # pandas 2 would take a list of times through nanoseconds, which may overflow.
            found = np.array(list(map(convert, column[rows])), object if dtype == TEXT else dtype)
            cells = pd.Series(found, column.index[rows], dtype)
            parts[kind] = cells.dt.tz_localize("UTC") if kind == "zoned" else cells
    return parts


def _kind_of(cell: Any) -> str:
    if isinstance(cell, bool | np.bool_ | str) or cell is pd.NaT:
        return "text"
    if isinstance(cell, datetime.timedelta | datetime.time | np.timedelta64):
        return "durations"
    if isinstance(cell, numbers.Real | decimal.Decimal):
        return "numbers"
    if isinstance(cell, datetime.date | np.datetime64):
        return "zoned" if getattr(cell, "tzinfo", None) else "dates"
    return "text"


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (OverflowError, ValueError):
        return np.inf


def _duration(cell: Any) -> np.timedelta64:
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell, None) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta) and not isinstance(cell, pd.Timedelta):
        cell = max(-_LONGEST, min(cell, _LONGEST))
    return np.timedelta64(cell, "us")


def _date(cell: Any) -> np.datetime64:
    return np.datetime64(cell.to_datetime64() if isinstance(cell, pd.Timestamp) else cell, "us")


def _in_utc(cell: Any) -> np.datetime64:
    return _date(cell.replace(tzinfo=None)) - np.timedelta64(cell.utcoffset())


_CONVERSIONS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "text": (lambda cell: cell_text(cell).strip(), TEXT),
    "numbers": (_number, "float64"),
    "durations": (_duration, "timedelta64[us]"),
    "dates": (_date, "datetime64[us]"),
    "zoned": (_in_utc, "datetime64[us]"),
}
