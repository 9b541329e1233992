"""Subsets of a cohort, and the way back to a table."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.censoring import (
    ABOVE,
    BELOW,
    censoring_name,
    checked_sides,
    sides_of,
    with_sides,
)
from soapxr._cohort.layout import (
    MISALIGNED,
    REBUILD,
    RESERVED,
    check_not_lost,
    extents_of,
    index_rows,
    is_lost,
    measured,
    positions_of,
    subject_ids,
    with_storage_encoding,
)
from soapxr._cohort.roles import side_names
from soapxr._cohort.timescale import TimeScale
from soapxr._cohort.versions import READ_FROM, versions_of
from soapxr._cohort.watch import watching
from soapxr._cohort.writing import CHUNKS
from soapxr._core.ragged import ranges
from soapxr._errors import SoapError
from soapxr._types import Array


def select(ds: xr.Dataset, subjects: Any) -> xr.Dataset:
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


def with_own_rows(ds: xr.Dataset) -> xr.Dataset:
    """Subjects drawn with replacement share rows until each is given a copy."""
    ids = subject_ids(ds)
    if not ids.equals(pd.RangeIndex(len(ids))):
        raise SoapError(
            f"row_size is inconsistent: subjects' observations overlap. {REBUILD} If subjects were "
            "drawn with replacement, number them: "
            "ds.assign_coords(subject=range(ds.sizes['subject']))."
        )
    return _compact(ds, np.arange(len(ids)))


def _compact(ds: xr.Dataset, positions: Array) -> xr.Dataset:
    """The given subjects with their own rows only, stored one after another."""
    with watching(ds) as check:
        start, size = extents_of(ds)
        check()
    start, size = start[positions], size[positions]
    result = ds.isel(subject=positions, obs=ranges(start, size))
    new_start, owner = index_rows(size)
    if "row_owner" in ds.variables:
        # Moved, not rebuilt: rows that an earlier selection misplaced stay noticeable.
        owner = result["row_owner"].data + (owner - np.repeat(start + size, size))
    result = result.assign_coords(row_start=("subject", new_start), row_owner=("obs", owner))
    result = with_storage_encoding(result)
    result.encoding = ds.encoding | {READ_FROM: versions_of(ds)}
    if not any(variable.chunks for variable in ds.variables.values()):
        return result
    return result.chunk(CHUNKS)  # Zarr needs uniform chunks


def to_dataframe(ds: xr.Dataset) -> pd.DataFrame:
    stored = {n: v.encoding for n, v in ds.variables.items() if "preferred_chunks" in v.encoding}
    guarded = [
        name for name, own in stored.items() if is_lost(np.array([own.get("fill_value", 0)]))
    ]
    with watching(ds) as check:
        ds = ds.compute()
        check()
    ds = _compact(ds, np.arange(ds.sizes["subject"]))
    size = ds["row_size"].values.astype(np.int64)
    if not np.array_equal(ds["row_owner"].values, index_rows(size)[1]):
        raise SoapError(MISALIGNED)
    for name in guarded:
        check_not_lost(name, ds[name].values)
    signs = _signs(ds)
    owners = np.repeat(np.arange(len(size)), size)
    table = pd.DataFrame({"subject": subject_ids(ds)[owners], "time": ds["time"].values})
    if TimeScale.of(ds["time"]).utc:
        table["time"] = table["time"].dt.tz_localize("UTC")
    for name, variable in sorted(ds.data_vars.items(), key=lambda item: "obs" not in item[1].dims):
        if name in RESERVED or name in side_names(ds):
            continue
        if variable.dims == ("obs",):
            table[name] = variable.values
            if (marks := censoring_name(str(name))) in signs:
                table[marks] = np.where(table[name].isna(), "", signs.pop(marks))
        elif variable.dims == ("subject",):
            table[name] = variable.values[owners]
        elif "obs" in variable.dims:
            other = next(each for each in variable.dims if each != "obs")
            raise SoapError(
                f"{name} lies along {variable.dims}, so it is no column. Choose one {other} first, "
                f"with .sel({other}=...)."
            )
    return table.assign(**signs)


def _signs(ds: xr.Dataset) -> dict[str, Array]:
    """Sides as text, because a 1 in such a column elsewhere most often means below the limit."""
    for name in measured(ds) if side_names(ds) else ():
        if ds[name].dims == ("obs",) and censoring_name(str(name)) not in ds.variables:
            with suppress(SoapError):  # the table still has the sides of its source
                ds = with_sides(ds, name, sides_of(ds, str(name)))
    sides = {name: checked_sides(ds, name) for name in side_names(ds)}
    return {n: np.select([x == BELOW, x == ABOVE], ["<", ">"], "") for n, x in sides.items()}
