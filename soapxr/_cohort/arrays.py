"""A cohort's Zarr arrays, written by tasks that stop cleanly if the write is given up."""

from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from soapxr._errors import SoapError
from soapxr._storage.place import Place
from soapxr._storage.scratch import writing_in
from soapxr._types import Array


def create_arrays(ds: xr.Dataset, **store: Any) -> None:
    """Those that are lazy stay empty."""
    ds.to_zarr(**store, mode="a", zarr_format=3, consolidated=False, compute=False)


def fill_arrays(scratch: Place, ds: xr.Dataset, scheduler: str | None = None, **store: Any) -> Any:
    """Returns each task's copy of the store, in which Icechunk has noted what the task wrote."""
    import zarr

    group, tasks = zarr.open_group(**store, mode="r+", use_consolidated=False), []
    for name, variable in ds.variables.items():
        if variable.chunks:
            write = dask.delayed(partial(_write, scratch, group[str(name)]), pure=False)
            regions = dask.array.core.slices_from_chunks(variable.chunks)
            blocks = variable.data.to_delayed().ravel()
            tasks += [write(region, block) for region, block in zip(regions, blocks, strict=True)]
    return dask.compute(*tasks, scheduler=scheduler)


def _write(scratch: Place, array: Any, region: tuple[slice, ...], block: Array) -> Any:
    if block.dtype.kind == "f" and (block == -np.inf).any():
        raise SoapError("A variable is infinite. If it came from a store, a chunk may be missing.")
    if block.dtype.kind in "Mm":
        block = block.astype(f"{block.dtype.kind}8[ns]").view(np.int64)
    with writing_in(scratch):
        array[region] = block
    return array.store
