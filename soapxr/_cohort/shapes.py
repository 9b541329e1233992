"""Other xarray layouts as cohorts: padded arrays and CF ragged datasets."""

from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort import repositories
from soapxr._cohort.layout import RESERVED, check_layout, index_rows, new_cohort, row_starts
from soapxr._cohort.roles import CENSORED
from soapxr._cohort.sources import with_own_keys
from soapxr._cohort.writing import as_written
from soapxr._errors import SoapError, listing
from soapxr._types import Array


def as_cohort(data: Any, name: str = "value") -> xr.Dataset:
    """Whatever users pass as a cohort, checked. `name` is for an array that has none.

    A public call does this once, and the layers below take the result as it is.
    """
    check_layout(ds := _converted(data, name))
    return ds


def _converted(data: Any, name: str) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        return from_padded(data, name)
    if repositories.is_repository(data):
        data = repositories.open_tip(data)
    if not isinstance(data, xr.Dataset):
        raise SoapError(
            f"Expected a cohort, not a {type(data).__name__}. For a table, "
            "use soapxr.from_dataframe."
        )
    ours = "row_size" in data.variables and "subject" in data.variables and "obs" in data.dims
    if ours or "row_owner" in data.variables or not (_counts(data) or _indices(data)):
        return _with_plain_text(as_written(with_own_keys(data)))
    return from_cf(data)


def _with_plain_text(ds: xr.Dataset) -> xr.Dataset:
    """xarray takes a pandas column of text as it is, but cannot then select from it."""
    names = [name for name, each in ds.data_vars.items() if isinstance(each.dtype, pd.StringDtype)]
    plain = {n: ds[n].copy(data=ds[n].values.astype(object)) for n in names}
    return ds.assign(plain) if plain else ds


def from_padded(array: xr.DataArray, name: str) -> xr.Dataset:
    """A (subject, time) array, NaN where unmeasured; time may also be a coordinate on both."""
    if array.ndim != 2 or "obs" in array.dims:
        raise SoapError(
            f"An array must have two dimensions, subject and time, not {array.dims}. "
            "For one variable of a cohort, use ds.soap.fit(name)."
        )
    time_first = array.dims[1] == "subject" or array.dims[0] == "time"
    along = array.dims[0 if time_first else 1]
    if "time" in array.coords and array["time"].ndim == 1:
        along = array["time"].dims[0]
    key = "time" if "time" in array.coords else along
    if key not in array.coords:
        raise SoapError(f"The array has no times. Give its dimension {along!r} a coordinate.")
    array = array.transpose(..., along)
    time, ids, (count, width) = array[key], array.get_index(array.dims[0]), array.shape
    name = name if array.name is None else str(array.name)
    sides = [n for n, c in array.coords.items() if str(n).endswith(CENSORED) and along in c.dims]
    columns = {name: array} | {n: array[n].broadcast_like(array) for n in sides}
    if array.chunks and time.ndim == 1:
        chunks = array.data.rechunk({1: -1}).chunks
        start = da.arange(count, chunks=chunks[:1]) * width
        times = da.broadcast_to(time.values, array.shape, chunks=chunks).ravel()
        owner = da.broadcast_to(start[:, None] + width, array.shape, chunks=chunks).ravel()
        cells = {n: da.asarray(c.data).rechunk(chunks).ravel() for n, c in columns.items()}
        size, rows = da.full_like(start, width), (start, owner)
    else:
        present = array.notnull().values
        times = time.broadcast_like(array).transpose(*array.dims).values[present]
        cells = {n: c.values[present] for n, c in columns.items()}
        size, rows = present.sum(axis=1), None
    values = {n: ("obs", cells[n], c.attrs) for n, c in columns.items()}
    return new_cohort(ids, size, times, values, time_attrs=time.attrs, rows=rows).set_coords(sides)


def _counts(ds: xr.Dataset) -> list[Hashable]:
    marked = [name for name, v in ds.variables.items() if "sample_dimension" in v.attrs]
    return marked or [name for name in ("row_size", "rowsize", "rowSize") if name in ds.variables]


def _indices(ds: xr.Dataset) -> list[Hashable]:
    return [name for name, v in ds.variables.items() if "instance_dimension" in v.attrs]


def _the(
    what: str, option: str, given: str | None, found: list[Hashable], ds: xr.Dataset
) -> Hashable:
    if given is not None and given not in ds.variables:
        raise SoapError(f"Unknown variable {given!r}. The dataset has {listing(ds.variables)}.")
    if given is None and len(found) != 1:
        raise SoapError(f"Cannot tell the {what} (candidates: {listing(found)}). Pass {option}.")
    return given or found[0]


def from_cf(
    ds: xr.Dataset, *, subject: str | None = None, time: str | None = None, rows: str | None = None
) -> xr.Dataset:
    """Build a cohort from a ragged dataset that follows the CF conventions.

    The contiguous and the indexed encoding of the Climate and Forecast (CF) conventions are both
    accepted, with any names, such as those of clouddrift. Name a variable only if the dataset's
    attributes do not identify it.

    Parameters
    ----------
    ds : xarray.Dataset
        The ragged dataset.
    subject : str, optional
        The variable that holds the subject ids.
    time : str, optional
        The variable that holds the times.
    rows : str, optional
        The variable that holds each subject's number of rows or, in the indexed encoding, each
        row's subject.

    Returns
    -------
    xarray.Dataset
        The cohort. A lazy dataset stays lazy, although its counts or its index are read.
    """
    key = _the("count or index variable", "rows", rows, _counts(ds) + _indices(ds), ds)
    link, indexed = ds[key], "instance_dimension" in ds[key].attrs
    if link.ndim != 1:
        raise SoapError(f"{key} must have one dimension, not {link.dims}.")
    obs = link.dims[0] if indexed else link.attrs.get("sample_dimension")
    instance = link.attrs["instance_dimension"] if indexed else link.dims[0]

    others = {n: v for n, v in ds.variables.items() if v.ndim == 1 and v.dims != (instance,)}
    others = {n: v for n, v in others.items() if obs is None or v.dims == (obs,)}
    marks = {n: (v.attrs.get("standard_name"), v.attrs.get("axis")) for n, v in others.items()}
    marked = [n for n, (standard, axis) in marks.items() if standard == "time" or axis == "T"]
    dated = [n for n, v in others.items() if v.dtype.kind == "M"]
    clocks: list[Hashable] = ["time"] if "time" in others else marked or dated
    clock = _the("time variable", "time", time, clocks, ds)
    obs = obs or ds[clock].dims[0]
    roles = [n for n, v in ds.variables.items() if "cf_role" in v.attrs and v.dims == (instance,)]
    roles = roles or [n for n in ("id", "ID", instance) if n in ds.variables][:1]
    label = _the("id variable", "subject", subject, roles, ds) if subject or roles else None
    if ds[clock].dims != (obs,) or (label and ds[label].dims != (instance,)):
        raise SoapError(f"The times must lie along {obs!r} and the ids along {instance!r}.")
    ids = ds[label].values if label else np.arange(ds.sizes.get(instance, 0) or int(link.max()) + 1)
    ids = np.char.decode(ids.astype(np.bytes_)) if ids.dtype.kind == "S" else ids

    numbers = _decoded(link)
    if indexed:
        written = ~np.isnan(numbers)  # CF lets a file reserve space, with the index missing
        if not np.isin(numbers[written], np.arange(len(ids))).all():
            raise SoapError(f"{key} must number the subjects from 0 to {len(ids) - 1}.")
        ds = ds.isel({obs: np.argsort(numbers, kind="stable")[: written.sum()]})
        size = np.bincount(numbers[written].astype(np.int64), minlength=len(ids))
    else:
        size = _sizes(numbers, key)
    if not (used := (size > 0) | (indexed or ~np.isnan(numbers)) & ~_is_blank(ids)).all():
        ds, ids, size = ds.isel({instance: used}, missing_dims="ignore"), ids[used], size[used]
    extents = None
    if not indexed and ds.variables.keys() & {"row_start", "row_owner"}:
        extents = _own_extents(ds, size)
    elif not indexed:
        ds = _without_reserve(ds, clock, int(size.sum()))
        extents = _contiguous(size, ds[clock])
    names = {instance: "subject", obs: "obs"}
    variables = {
        name: ([names.get(d, d) for d in v.dims], v.data, v.attrs)
        for name, v in ds.variables.items()
        if name not in (key, clock, label, instance, obs, *RESERVED) and set(v.dims) & set(names)
    }
    cohort = new_cohort(
        ids, size, ds[clock].data, variables, time_attrs=ds[clock].attrs, rows=extents
    )
    check_layout(cohort)
    sides = [n for n in ds.coords if str(n).endswith(CENSORED) and ds[n].dims == (obs,)]
    return as_written(cohort.set_coords(sides))


def _decoded(link: xr.DataArray) -> Array:
    """Counts or indices, NaN where they are missing."""
    numbers = np.array(link.values, np.float64)
    fills = [link.attrs[name] for name in ("_FillValue", "missing_value") if name in link.attrs]
    return np.where(np.isin(numbers, fills), np.nan, numbers)


def _sizes(counts: Array, name: Hashable) -> Array:
    size = np.nan_to_num(counts, posinf=-1)
    if not ((size >= 0) & (size == np.floor(size))).all():
        raise SoapError(f"{name} must hold whole numbers, none negative.")
    return np.asarray(size.astype(np.int64))


def _is_blank(ids: Array) -> Array:
    return np.asarray(pd.isna(ids) | (ids.astype(object) == ""))


def _without_reserve(ds: xr.Dataset, clock: Hashable, n_rows: int) -> xr.Dataset:
    """Rows past the counts are space that was never written, if they have no time."""
    (obs,) = ds[clock].dims
    rest = ds[clock].isel({obs: slice(n_rows, None)})
    unwritten = rest.isnull() | rest.isin(np.array(rest.attrs.get("_FillValue", []), rest.dtype))
    return ds.isel({obs: slice(n_rows)}) if rest.size and unwritten.all() else ds


def _own_extents(ds: xr.Dataset, size: Array) -> tuple[Any, Any]:
    """A cohort that was renamed. Its subjects may be in another order than their rows."""
    start = ds["row_start"].data if "row_start" in ds.variables else index_rows(size)[0]
    return start, ds["row_owner"].data if "row_owner" in ds.variables else None


def _contiguous(size: Array, time: xr.DataArray) -> tuple[Any, Any] | None:
    start = row_starts(xr.Dataset({"row_size": ("subject", size), "time": ("obs", time.data)}))
    if not time.chunks:
        return None
    ends = da.from_array(size.cumsum(), chunks=-1)
    rows = da.arange(time.size, chunks=time.chunks)
    owner = da.blockwise(_owner_of, "i", rows, "i", ends, "j", concatenate=True, dtype=np.int64)
    return start, owner


def _owner_of(rows: Any, ends: Any) -> Any:
    return ends[np.searchsorted(ends, rows, "right")]
