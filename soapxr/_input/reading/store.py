"""Tables larger than memory to a cohort store.

Three steps, each through scratch files beside the store: read and validate every source; sort rows
into ranges of ids; and make each range a cohort. The ranges then join into uniform Zarr chunks.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from pyarrow import feather

from soapxr._cohort.compound_ids import BAR, stems
from soapxr._cohort.joining import Piece, joined
from soapxr._cohort.layout import index_rows
from soapxr._cohort.writing import open_cohort, storing
from soapxr._errors import collecting
from soapxr._input.cells.parts import from_arrow
from soapxr._input.cells.series import counted
from soapxr._input.cells.table import Opener
from soapxr._input.cells.text import TEXT
from soapxr._input.reading.plan import Pass, Reading
from soapxr._input.reading.sources import here
from soapxr._input.rows.assemble import assemble
from soapxr._input.rows.report import Report
from soapxr._input.rows.shape import Shape
from soapxr._input.spec import VARIABLE
from soapxr._storage.place import Place
from soapxr._storage.scratch import writing_in
from soapxr._types import Array, CohortStore

PARTITION_ROWS = 2**20
IDS_PER_PARTITION = 200  # sampled to place the cuts between ranges
_INDEXES = "row_start", "row_owner"  # they follow from row_size


class _Staged(NamedTuple):
    files: list[tuple[Place, int, frozenset[str]]]  # and their rows and columns
    ids: list[pd.Series]
    report: Report


def cohort_of(reading: Reading, store: "CohortStore | None", overwrite: bool) -> xr.Dataset:
    """In memory, if there is no store."""
    if store is None:
        return reading.in_memory()
    options = reading.spec.storage_options
    with storing(store, overwrite, options) as (scratch, write):
        calls = [
            (partial(_stage, rows, scratch / f"read-{k}"), opener)
            for k, (rows, opener) in enumerate(reading.tasks())
        ]
        staged = [stage(here(x)) for stage, x in calls] if reading.on_driver else _run(calls)
        report = Report.merged(piece.report for piece in staged)
        pieces, reports = zip(*_sort(staged, reading.shape(report), scratch), strict=True)
        attrs = reading.close(Report.merged([report, *reports]))
        ds = joined([piece for piece in pieces if piece.sizes["subject"]])
        pa.default_memory_pool().release_unused()
        write(ds.assign_attrs(attrs))
    return open_cohort(store, options)


def _run(calls: Any) -> list[Any]:
    pa.default_memory_pool().release_unused()  # each step runs in other threads
    return list(dask.compute(*(dask.delayed(call[0], pure=False)(*call[1:]) for call in calls)))


def _stage(rows: Pass, prefix: Place, opener: Opener) -> _Staged:
    staged = _Staged([], [], Report())
    with collecting(staged.report.said):
        for k, batch in enumerate(filter(len, rows(opener, staged.report))):
            file = prefix.at(f"{prefix.path}-{k}.arrow")
            with writing_in(prefix.parent), file.open("wb") as stream:
                batch.reset_index(drop=True).to_feather(stream, compression="uncompressed")
            staged.files.append((file, len(batch), frozenset(batch)))
            step = max(PARTITION_ROWS // IDS_PER_PARTITION, 1)
            staged.ids.append(batch["subject"].iloc[::step].copy())
    return staged


def _sort(staged: list[_Staged], shape: Shape, scratch: Place) -> list[Any]:
    sampled = np.sort(pd.concat([shape.ids(ids) for s in staged for ids in s.ids]).to_numpy())
    if shape.id_columns and (ids := pd.Series(sampled, dtype=TEXT)).str.endswith(BAR).any():
        sampled = stems(
            ids
        ).to_numpy()  # subjects stay with the subject table's row that they share
    files = [file for piece in staged for file in piece.files]
    width = max(len(shape.variables) // 8, 1)  # a long table's rows spread into so many more cells
    count = -(-sum(rows for _, rows, _ in files) * width // PARTITION_ROWS)
    cuts = np.unique(sampled[np.arange(1, count) * len(sampled) // count])
    groups = list(_grouped(files))
    runs = [scratch / f"run-{k}.arrow" for k in range(len(groups))]
    _run((partial(_split, shape, cuts, *pair),) for pair in zip(groups, runs, strict=True))
    shared = dask.delayed(runs, traverse=False)
    assembled = _run(
        (partial(_assemble, shape, k, scratch / f"range-{k}"), shared) for k in range(len(cuts) + 1)
    )
    for run in runs:
        run.delete()
    return assembled


def _grouped(files: list[tuple[Place, int, frozenset[str]]]) -> Iterator[list[Place]]:
    """Only files with the same columns join, so that none is filled out with empty ones."""
    for columns in dict.fromkeys(each[2] for each in files):
        own = [each for each in files if each[2] == columns]
        groups = np.cumsum([rows for _, rows, _ in own]) // PARTITION_ROWS
        for group in np.unique(groups):
            yield [own[k][0] for k in np.flatnonzero(groups == group)]


def _split(shape: Shape, cuts: Array, files: list[Place], run: Place) -> None:
    """Move the files' rows into one record batch for each range."""
    with writing_in(run.parent):
        if not all(file.exists(strict=True) for file in files):
            return  # a cluster repeats a finished task if it loses the worker
        frames = []
        for file in files:
            with file.open("rb") as stream:
                frames.append(pd.read_feather(stream, use_threads=False))
        own = shape._replace(dtypes={n: x for n, x in shape.dtypes.items() if n in frames[0]})
        rows = pd.concat(map(own.conformed, frames), ignore_index=True)
        del frames
        order = np.argsort(ranges := _ranges(cuts, rows["subject"].to_numpy()), kind="stable")
        (batch,) = pa.Table.from_pandas(rows, nthreads=1).take(order).combine_chunks().to_batches()
        edges = np.cumsum([0, *counted(ranges, None, len(cuts) + 1)])
        with run.open("wb") as stream, pa.ipc.new_file(stream, batch.schema) as writer:
            for low, high in pairwise(edges):
                writer.write_batch(batch[low:high])
        for file in files:
            file.delete()


def _ranges(cuts: Array, ids: Array) -> Array:
    if ids.dtype.kind == "O" or len(cuts) > 64:
        return np.searchsorted(cuts, ids, "right").astype(np.min_scalar_type(len(cuts)))
    ranges = np.zeros(len(ids), np.uint8)
    for cut in cuts:  # a search through shuffled ids mispredicts its branches
        ranges += ids >= cut
    return ranges


def _assemble(shape: Shape, number: int, prefix: Place, runs: list[Place]) -> tuple[Piece, Report]:
    with writing_in(prefix.parent):
        ds = assemble(_frame(_range_in(runs, number), shape), shape, report := Report())
        names = [name for name in ds.variables if name not in _INDEXES]
        for k, name in enumerate(names):
            with prefix.at(f"{prefix.path}-{k}.arrow").open("wb") as stream:
                cells = pa.table([ds.variables[name].values], ["cells"])
                feather.write_feather(cells, stream, "uncompressed")
    return Piece.of(ds, partial(_load, prefix, names)), report


def _range_in(runs: list[Place], number: int) -> Any:
    tables = []
    for run in runs:
        with run.system.open(run.path, "rb", cache_type="none") as stream:
            batch = pa.ipc.open_file(stream).get_batch(number)
        tables.append(pa.table(batch).replace_schema_metadata())
    return pa.concat_tables(tables, promote_options="default")


def _frame(rows: Any, shape: Shape) -> pd.DataFrame:
    index, columns = pd.RangeIndex(len(rows)), {}
    for name, dtype in shape.dtypes.items():
        if name == VARIABLE and name in rows.column_names:
            columns[name] = pd.Series(rows[name].fill_null(-1).to_numpy(), copy=False)
        elif name in rows.column_names:
            columns[name] = from_arrow(rows[name]).astype(dtype)
        else:
            columns[name] = pd.Series(-1 if name == VARIABLE else None, index, dtype)
    return pd.DataFrame(columns, copy=False)


def _load(prefix: Place, names: list[Any], name: str) -> Array:
    if name in _INDEXES:
        return index_rows(_load(prefix, names, "row_size"))[_INDEXES.index(name)]
    with prefix.at(f"{prefix.path}-{names.index(name)}.arrow").open("rb") as stream:
        return np.asarray(feather.read_table(stream, use_threads=False)["cells"].to_numpy())
