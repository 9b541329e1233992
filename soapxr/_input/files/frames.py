"""Tables in memory, and files that are read through Arrow."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from soapxr._input.cells.parts import from_arrow
from soapxr._input.cells.series import counted
from soapxr._input.cells.table import Table
from soapxr._input.files.header import locate_fields, without_repeats
from soapxr._input.files.streams import damage_named, open_seekable
from soapxr._input.spec import BATCH_ROWS, Field, Sieve, Spec
from soapxr._storage.place import Place

LARGE, PART_ROWS = 2**25, 2**21  # bytes of a file that is read in parts, and their rows
_TEXTS = pa.string(), pa.large_string()
_ROW = "\0row"  # the column of rows' numbers, where some are left out


def is_frame(table: Any) -> bool:
    """pandas, a polars LazyFrame, or anything that Arrow can take."""
    arrow = any(hasattr(type(table), name) for name in ("__arrow_c_stream__", "collect_schema"))
    return isinstance(table, pd.DataFrame) or (arrow and not isinstance(table, pd.Series))


def in_memory_table(table: Any) -> Any:
    """As pandas or Arrow, which can be read twice."""
    if isinstance(table, pd.DataFrame):
        return table
    return pa.table(table.collect() if hasattr(type(table), "collect") else table)


def with_covariates_ordered(frame: pd.DataFrame, fields: dict[str, Field]) -> pd.DataFrame:
    """A covariate's order names its reference level. That of values may be only the alphabet."""
    for field, dtype in frame.dtypes.to_dict().items():
        if isinstance(dtype, pd.CategoricalDtype) and fields[field].role == "any":
            frame[field] = frame[field].cat.as_ordered()
    return frame


def open_frame(frame: Any, name: str, spec: Spec, fields: dict[str, Field]) -> Table:
    if isinstance(frame, pa.Table):
        return arrow_table(name, spec, fields, frame.column_names, lambda c: [frame.select(c)], 0)
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = frame.columns.tolist()
    positions = locate_fields(header, fields, name)
    picked = frame.take(list(positions.values()), axis=1)
    picked.index, picked.columns = pd.RangeIndex(len(picked)), pd.Index(list(positions), object)
    picked = with_covariates_ordered(picked, fields)
    batches = partial(without_repeats, [picked], header, positions, name)
    return Table(name, spec, fields, header, list(positions), batches)


def parts_of(file: Place) -> list[range | None]:
    """The row groups of a large Parquet file, in runs that can be read side by side."""
    from pyarrow import parquet

    if not file.path.lower().endswith(".parquet") or file.system.size(file.path) < LARGE:
        return [None]
    with damage_named(file), file.open("rb") as stream:
        about = parquet.read_metadata(stream)
    count = min(max(about.num_rows // PART_ROWS, 1), about.num_row_groups)
    edges = [k * about.num_row_groups // count for k in range(count + 1)]
    return [range(*pair) for pair in pairwise(edges)]


def open_parquet(file: Place, fields: dict[str, Field], spec: Spec, part: range | None) -> Table:
    from pyarrow import parquet

    with open_seekable(file) as stream:
        schema = parquet.read_schema(stream)
        about: Any = part and parquet.read_metadata(stream)
    before = sum(about.row_group(k).num_rows for k in range(part.start)) if part else 0
    stored = [
        (fields[name], schema.field(k))
        for name, k in locate_fields(schema.names, fields, str(file)).items()
    ]
    labels = [x.name for field, x in stored if field.role == "text" and x.type in _TEXTS]
    sieves = [(x.name, field.sieve) for field, x in stored if field.sieve]
    sieves = sieves if all(_can_sift(field, x.type) for field, x in stored) else []

    def read(columns: list[str]) -> Iterator[Any]:
        with open_seekable(file) as stream:
            batches = parquet.ParquetFile(
                stream,
                buffer_size=2**20,
                pre_buffer=False,
                read_dictionary=labels,
                coerce_int96_timestamp_unit="us",  # nanoseconds would wrap a placeholder date
            ).iter_batches(BATCH_ROWS, part, columns, use_threads=False)
            yield from _filled(_sifted(batches, *sieves[0], before + 1) if sieves else batches)

    return arrow_table(str(file), spec, fields, schema.names, read, before + 1)


def _can_sift(field: Field, kind: Any) -> bool:
    """Not if the rows of other tests may show how a time or a number is written."""
    if field.sieve:
        return bool(pa.types.is_integer(kind) or (kind in _TEXTS and not field.spelling))
    if field.role == "time":
        return bool(pa.types.is_temporal(kind))
    typed = pa.types.is_primitive(kind) or pa.types.is_decimal(kind)
    return bool(typed or (field.role != "number" and kind in _TEXTS))


def _sifted(batches: Iterable[Any], column: str, sieve: Sieve, row: int) -> Iterator[Any]:
    """The rows that may be wanted, with their numbers. Those with an empty cell stay."""
    for batch in filter(len, batches):
        cells, rows = batch[column].dictionary_encode(), np.arange(row, row := row + len(batch))
        distinct = cells.dictionary.to_pylist()
        places = np.asarray(cells.indices.fill_null(len(distinct)))
        wanted = sieve(distinct, counted(places, None, len(distinct) + 1)[:-1], row)
        if not all(wanted):
            kept = np.flatnonzero(np.array([*wanted, True]).take(places))
            batch, rows = batch.take(kept), rows.take(kept)
        yield batch.append_column(_ROW, pa.array(rows))


def _filled(batches: Iterable[Any]) -> Iterator[Any]:
    """Small row groups together, as each batch has a fixed cost. Each brings its dictionaries."""
    held, rows, size = list[Any](), 0, 0
    for batch in filter(len, batches):
        if held and (rows + len(batch) > BATCH_ROWS or size > LARGE):
            yield pa.Table.from_batches(held)
            held, rows, size = [], 0, 0
        held.append(batch)
        rows, size = rows + len(batch), size + batch.get_total_buffer_size()
    if held:
        yield pa.Table.from_batches(held)


def open_feather(file: Place, fields: dict[str, Field], spec: Spec) -> Table:
    from pyarrow import feather

    def batches() -> Iterator[Any]:
        with open_seekable(file) as stream:
            magic = stream.read(4)
            stream.seek(0)
            if magic == b"FEA1":
                yield feather.read_table(stream)
                return
            reader = (pa.ipc.open_file if magic == b"ARRO" else pa.ipc.open_stream)(stream)
            yield reader.schema.empty_table()
            if magic == b"ARRO":
                yield from map(reader.get_batch, range(reader.num_record_batches))
            else:
                yield from reader

    header = next(batches()).schema.names
    return arrow_table(str(file), spec, fields, header, lambda c: (b.select(c) for b in batches()))


def arrow_table(
    name: str,
    spec: Spec,
    fields: dict[str, Field],
    header: list[str],
    read: Callable[[list[str]], Iterable[Any]],
    first_row: int = 1,
) -> Table:
    positions = locate_fields(header, fields, name)

    def frames() -> Iterator[pd.DataFrame]:
        row = first_row
        for batch in read(sorted({header[k] for k in positions.values()})):
            cells = {field: from_arrow(batch[header[k]]) for field, k in positions.items()}
            index = pd.RangeIndex(row, row := row + len(batch))
            if _ROW in batch.schema.names:  # a range is quicker to align
                first, last = (batch[_ROW][k].as_py() for k in (0, -1))
                index = pd.RangeIndex(first, last + 1)
                index = index if len(index) == len(batch) else pd.Index(np.asarray(batch[_ROW]))
            yield pd.DataFrame(cells, copy=False).set_axis(index)

    def batches() -> Iterator[pd.DataFrame]:
        return without_repeats(frames(), header, positions, name)

    return Table(name, spec, fields, header, list(positions), batches)
