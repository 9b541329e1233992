"""Tables larger than memory to a cohort store.

Three steps, each through scratch files beside the store: read and screen every source; shuffle rows
into ranges of ids and sort each range; join the ranges into uniform Zarr chunks.
"""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.layout import NO_ROWS, new_cohort
from soapxr._errors import SoapError, listing
from soapxr._input.readers.tables import Check, Names, file_readers, frame_reader
from soapxr._input.rows.assemble import assemble, conformed
from soapxr._input.rows.report import Report
from soapxr._input.rows.screen import Reader
from soapxr._input.spec import ReadOptions, Spec
from soapxr._storage import replacing
from soapxr._types import PathLike

PARTITION_ROWS = 2**20
CHUNKS = {"obs": 2**20, "subject": 2**18}
IDS_PER_PARTITION = 200  # sampled to place the cuts between ranges


class _Staged(NamedTuple):
    files: list[Path]
    rows: int
    ids: list[pd.Series]
    report: Report


class _Part(NamedTuple):
    """A sorted range: its cohort with no rows, its real sizes, and where its arrays are."""

    template: xr.Dataset
    sizes: dict[Any, int]
    folder: Path
    report: Report


def ingest(
    source: Any,
    store: PathLike,
    subject: str = "subject",
    time: str = "time",
    values: Names = "value",
    covariates: Names | None = None,
    *,
    overwrite: bool = False,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Write files, globs or a Dask DataFrame of any size to a Zarr cohort, and open it.

    The result is the cohort that `read_table` would give. The store appears whole or not at all,
    and its attributes count the rows read, kept and dropped.
    """
    spec = Spec.of(options, subject=subject, time=time, values=values, covariates=covariates)
    if isinstance(source, pd.DataFrame):
        return to_store([frame_reader(source, "the DataFrame", spec)], spec, store, overwrite)
    frames = sys.modules.get("dask.dataframe")
    if frames is None or not isinstance(source, frames.DataFrame):
        return to_store(file_readers(source, spec), spec, store, overwrite)
    parts = enumerate(source.to_delayed())
    readers = [dask.delayed(frame_reader)(part, f"partition {k}", spec) for k, part in parts]
    return to_store(readers, spec, store, overwrite)


def to_store(
    readers: list[Reader],
    spec: Spec,
    store: PathLike,
    overwrite: bool,
    check: Check | None = None,
) -> xr.Dataset:
    if nested := [name for name in spec.fields if "/" in name]:
        raise SoapError(f"Zarr cannot store a name with a slash. Rename {listing(nested)}.")
    with replacing(store, overwrite, "cohort") as draft:
        scratch = draft.parent
        stage = dask.delayed(_stage, pure=False)
        staged = dask.compute(
            *(stage(reader, scratch / f"read-{k}") for k, reader in enumerate(readers))
        )
        report = Report.merged(piece.report for piece in staged)
        if check:
            check(report)
        report.check(spec)
        report.require_rows(sum(piece.rows for piece in staged))

        with dask.config.set(
            {"temporary_directory": str(scratch), "dataframe.convert-string": False}
        ):
            parts = _sort(staged, spec, Report(kinds=report.kinds), scratch)
        report = Report.merged([report, *(part.report for part in parts)])
        attrs = report.close(spec, sum(part.sizes["obs"] for part in parts))
        ds = _joined([part for part in parts if part.sizes["obs"]]).assign_attrs(attrs)
        # row_size goes last, so that a draft cut short is no cohort.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            ds.drop_vars("row_size").to_zarr(draft, zarr_format=3, consolidated=False)
            sizes = xr.Dataset(coords={"row_size": ds["row_size"].variable}, attrs=ds.attrs)
            sizes.to_zarr(draft, mode="a")
    opened: xr.Dataset = xr.open_zarr(
        Path(store).expanduser() if "://" not in str(store) else store
    )
    return opened


def _stage(reader: Reader, folder: Path) -> _Staged:
    if not folder.parent.is_dir():
        raise SoapError(
            f"A worker cannot see {folder.parent}. The store must be on a shared file system."
        )
    folder.mkdir(exist_ok=True)
    report, files, ids, rows = Report(), [], [], 0
    for k, batch in enumerate(reader(report)):
        if len(batch):
            files.append(folder / f"{k}.arrow")
            batch.reset_index(drop=True).to_feather(files[-1], compression="uncompressed")
            ids.append(batch["subject"].iloc[:: max(PARTITION_ROWS // IDS_PER_PARTITION, 1)].copy())
            rows += len(batch)
    return _Staged(files, rows, ids, report)


def _sort(staged: list[_Staged], spec: Spec, kinds: Report, scratch: Path) -> list[_Part]:
    import dask.dataframe as dd

    sampled = pd.concat(
        [conformed(ids.to_frame(), spec, kinds)["subject"] for s in staged for ids in s.ids]
    )
    ordered = np.sort(sampled.to_numpy())
    count = -(-sum(piece.rows for piece in staged) // PARTITION_ROWS)
    cuts = np.unique(ordered[np.arange(1, count) * len(ordered) // count])
    files = [file for piece in staged for file in piece.files]
    read = partial(_with_range, spec, kinds, cuts)
    rows = dd.from_map(read, files, meta=read(files[0]).iloc[:0], enforce_metadata=False)
    ranges = rows.set_index("row_owner", divisions=list(range(len(cuts) + 2)))
    # Dask's local shuffle buffers a gigabyte in memory, unless its graph has been serialised.
    shuffled = cloudpickle.loads(cloudpickle.dumps(ranges.to_delayed()))
    write = dask.delayed(partial(_write_range, spec), pure=False)
    return list(dask.compute(*(write(r, scratch / f"range-{k}") for k, r in enumerate(shuffled))))


def _with_range(spec: Spec, kinds: Report, cuts: Any, file: Path) -> pd.DataFrame:
    rows = conformed(pd.read_feather(file, use_threads=False), spec, kinds)
    # Under a reserved name, which no column of the user's can have.
    return rows.assign(
        row_owner=np.searchsorted(cuts, rows["subject"].to_numpy(), "right").astype(np.int32)
    )


def _write_range(spec: Spec, rows: pd.DataFrame, folder: Path) -> _Part:
    report = Report()
    ds = assemble(rows.reset_index(drop=True), spec, report)
    folder.mkdir(exist_ok=True)
    for k, variable in enumerate(ds.variables.values()):
        np.save(folder / f"{k}.npy", variable.values)
    return _Part(ds.isel(obs=[], subject=[]).copy(deep=True), dict(ds.sizes), folder, report)


def _load(file: Path, shift: int, dtype: Any) -> Any:
    # Text ids are pickled; the file is our own scratch.
    array = np.load(file, allow_pickle=True).astype(dtype, copy=False)
    return np.where(array == NO_ROWS, array, array + shift) if shift else array


def _joined(parts: list[_Part]) -> xr.Dataset:
    template, arrays = parts[0].template, {}
    shifts = np.cumsum([0, *(part.sizes["obs"] for part in parts)]).tolist()
    for k, (name, variable) in enumerate(template.variables.items()):
        dtype = np.result_type(*(part.template[name].dtype for part in parts))
        dtype = np.dtypes.StringDType() if dtype.kind == "O" else dtype  # Zarr can write it lazily
        dimension, moved = str(variable.dims[0]), name in ("row_start", "row_owner")
        pieces = [
            da.from_delayed(
                dask.delayed(_load)(part.folder / f"{k}.npy", shift * moved, dtype),
                (part.sizes[dimension],),
                dtype,
            )
            for part, shift in zip(parts, shifts, strict=False)
        ]
        arrays[name] = da.concatenate(pieces).rechunk(CHUNKS[dimension])
    ids, size, time, *rows = (
        arrays.pop(n) for n in ("subject", "row_size", "time", "row_start", "row_owner")
    )
    variables = {
        name: (template[name].dims, data, template[name].attrs) for name, data in arrays.items()
    }
    ds = new_cohort(
        ids.compute().astype(template["subject"].dtype),
        size,
        time,
        variables,
        time_attrs=template["time"].attrs,
        rows=(rows[0], rows[1]),
    )
    return ds.set_coords([name for name in template.coords if name in ds.data_vars])
