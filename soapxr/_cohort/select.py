"""Subsets of a cohort, and the way back to a table."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.layout import (
    REBUILD,
    RESERVED,
    check_extents,
    check_layout,
    index_rows,
    positions_of,
    row_starts,
    storage_encoding,
    subject_ids,
)
from soapxr._cohort.ragged import ranges
from soapxr._cohort.timescale import TimeScale
from soapxr._errors import SoapError
from soapxr._types import Array


def select(ds: xr.Dataset, subjects: Any) -> xr.Dataset:
    check_layout(ds)
    if isinstance(subjects, xr.DataArray) and subjects.dtype == bool:
        if subjects.dims != ("subject",):
            raise SoapError(f"A mask must lie along subject, not {subjects.dims}. {REBUILD}")
        subjects = subjects.to_series()
    if isinstance(subjects, set | frozenset):
        subjects = sorted(subjects)
    if np.ndim(subjects) != 1 or pd.Index(subjects).dtype.kind != "b":
        return _compact(ds, pd.unique(positions_of(ds, subjects)))
    if len(subjects) != ds.sizes["subject"] or pd.isna(subjects).any():
        raise SoapError(f"A mask needs True or False for each of {ds.sizes['subject']} subjects.")
    if isinstance(subjects, pd.Series):  # labelled masks go by label
        positions_of(ds, subjects.index)
        return _compact(ds, np.sort(positions_of(ds, subjects.index[subjects.to_numpy(bool)])))
    return _compact(ds, np.flatnonzero(subjects))


def _compact(ds: xr.Dataset, positions: Array) -> xr.Dataset:
    """The given subjects with their own rows only, stored one after another."""
    start, size = check_extents(
        np.asarray(row_starts(ds))[positions], ds["row_size"].values[positions], ds.sizes["obs"]
    )
    result = ds.isel(subject=positions, obs=ranges(start, size))
    new_start, owner = index_rows(size)
    if "row_owner" in ds.variables:
        # Moved, not rebuilt: rows that an earlier selection misplaced stay noticeable.
        owner = result["row_owner"].data + (owner - np.repeat(start + size, size))
    result = result.assign_coords(row_start=("subject", new_start), row_owner=("obs", owner))
    for variable in result.variables.values():
        variable.encoding = storage_encoding(variable.dtype)
    if not any(variable.chunks for variable in ds.variables.values()):
        return result
    return result.chunk(obs=2**20, subject=2**18)  # Zarr needs uniform chunks


def to_dataframe(ds: xr.Dataset) -> pd.DataFrame:
    check_layout(ds)
    ds = _compact(ds.compute(), np.arange(ds.sizes["subject"]))
    size = ds["row_size"].values.astype(np.int64)
    if not np.array_equal(ds["row_owner"].values, index_rows(size)[1]):
        raise SoapError(f"The observations no longer line up with their subjects. {REBUILD}")
    owners = np.repeat(np.arange(len(size)), size)
    table = pd.DataFrame({"subject": subject_ids(ds)[owners], "time": ds["time"].values})
    if TimeScale.of(ds["time"]).utc:
        table["time"] = table["time"].dt.tz_localize("UTC")
    for name, variable in sorted(ds.data_vars.items(), key=lambda item: "obs" not in item[1].dims):
        if name in RESERVED:
            continue
        if variable.dims == ("obs",):
            table[name] = variable.values
        elif variable.dims == ("subject",):
            table[name] = variable.values[owners]
        elif "obs" in variable.dims:
            raise SoapError(f"{name} lies along {variable.dims}, so it is no column. {REBUILD}")
    return table
