"""A cohort to a draft Zarr store, by tasks that stop cleanly if the write is given up."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from soapxr._cohort.layout import storage_encoding
from soapxr._errors import SoapError, ignoring
from soapxr._storage import UNFINISHED, Place, writing_in
from soapxr._types import Array, PathLike, StorageOptions

CHUNKS = {"obs": 2**20, "subject": 2**18}


def open_cohort(store: PathLike, options: StorageOptions) -> xr.Dataset:
    ds: xr.Dataset = xr.open_zarr(**Place.of(store, options).for_zarr)
    return ds


def write_cohort(ds: xr.Dataset, draft: Place, chunks: Mapping[str, int] = CHUNKS) -> None:
    import zarr

    ds = ds.drop_encoding().chunk(chunks)
    for name, variable in ds.variables.items():
        if variable.chunks and variable.dtype.kind in "OU":  # Zarr can write this kind lazily
            variable.data = variable.data.astype(np.dtypes.StringDType())
        variable.encoding = storage_encoding(variable)
        if name == "subject":
            variable.encoding["chunks"] = (min(chunks["subject"], variable.size),)
    unfinished = ds.assign_attrs({UNFINISHED: "Its writing was interrupted. Write it again."})
    unfinished.to_zarr(**draft.for_zarr, zarr_format=3, consolidated=False, compute=False)
    group = zarr.open_group(**draft.for_zarr, mode="r+", use_consolidated=False)
    tasks = []
    for name, variable in ds.variables.items():
        if variable.chunks:
            write = dask.delayed(partial(_write, draft.parent, group[str(name)]), pure=False)
            regions = dask.array.core.slices_from_chunks(variable.chunks)
            blocks = variable.data.to_delayed().ravel()
            tasks += [write(region, block) for region, block in zip(regions, blocks, strict=True)]
    dask.compute(*tasks)
    del group.attrs[UNFINISHED]
    with ignoring("Consolidated metadata"):
        zarr.consolidate_metadata(group.store)


def _write(scratch: Place, array: Any, region: tuple[slice, ...], block: Array) -> None:
    if block.dtype.kind == "f" and np.isneginf(block).any():
        raise SoapError("A variable is infinite. If it came from a store, a chunk may be missing.")
    if block.dtype.kind in "Mm":
        block = block.astype(f"{block.dtype.kind}8[ns]").view(np.int64)
    with writing_in(scratch):
        array[region] = block
