"""The ragged layout: how it is written, and what is checked before it is read.

Beside CF's `row_size`, `row_start` says where each subject's rows begin, and on each of those rows
`row_owner` holds row_start + row_size. A plain selection of subjects therefore still finds the
right rows, and a plain selection of rows or an edited count is noticed.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.compound_ids import from_tuples, id_columns
from soapxr._cohort.roles import ROLE, side_names, time_varying
from soapxr._cohort.versions import restamp
from soapxr._errors import SoapError, listing
from soapxr._storage.place import UNFINISHED
from soapxr._types import Array

FORMAT_VERSION = 2
NO_ROWS = -1  # row_start of a subject without rows
RESERVED = ("subject", "obs", "time", "row_size", "row_start", "row_owner", "origin")
REBUILD = (
    "Plain xarray selections work on subjects only. Start from the original cohort and use "
    "ds.soap.select(...) or ds.isel(subject=...); to leave out observations, blank them: "
    "ds[name] = ds[name].where(keep). To join cohorts, use soapxr.concat. If the cohort came from "
    "a store, a chunk may be missing."
)

MISALIGNED = f"The observations no longer line up with their subjects. {REBUILD}"
JOINED = (
    "The cohort has rows that belong to no subject, or to two, as after xr.concat or an append to "
    "its store. Join cohorts with soapxr.concat. If it came from a store, a chunk may be missing."
)
LOST = np.iinfo(np.int64).min  # what a lost chunk of integers or dates reads as
LOST_TEXT = "\uffff"  # no character, and short enough for text of any fixed width

# A checksum, because a damaged chunk of floats often decompresses without complaint.
_CODECS = (
    {"name": "blosc", "configuration": {"cname": "lz4", "clevel": 3, "shuffle": "shuffle"}},
    {"name": "crc32c"},
)


def index_rows(size: Array) -> tuple[Array, Array]:
    """row_start and row_owner for subjects stored one after another."""
    start = np.cumsum(size, dtype=np.int64) - size
    return np.where(size > 0, start, NO_ROWS), np.repeat(start + size, size)


def new_cohort(
    ids: Any,
    size: Any,
    time: Any,
    variables: Mapping[Any, Any],
    *,
    time_attrs: Mapping[Any, Any] | None = None,
    rows: tuple[Any, Any] | None = None,
) -> xr.Dataset:
    """Assemble a cohort. Lazy callers pass `rows`, their own row_start and row_owner."""
    start, owner = rows or index_rows(size)
    index = pd.Index(ids)
    if index.dtype.kind not in "iufM":  # plain objects are the one kind of text Zarr 3 specifies
        index = index.astype(object)
    ds = xr.Dataset(
        variables,
        coords={
            "subject": index.rename("subject"),
            "row_size": ("subject", size, {"sample_dimension": "obs"}),
            "row_start": ("subject", start),
            **({} if owner is None else {"row_owner": ("obs", owner)}),
            "time": ("obs", time, dict(time_attrs or {})),
        },
        attrs={"featureType": "timeSeries", "soapxr_format": FORMAT_VERSION},
    )
    ds.variables["row_size"].attrs["soapxr_format"] = FORMAT_VERSION  # outlives arithmetic on ds
    return with_storage_encoding(ds)


def with_storage_encoding(ds: xr.Dataset) -> xr.Dataset:
    """In place, and with a new stamp."""
    for variable in ds.variables.values():
        variable.encoding = storage_encoding(variable)
    restamp(ds)
    return ds


def storage_encoding(variable: xr.Variable) -> dict[str, Any]:
    """Zarr reads a lost chunk as the fill value, so that is one which no cohort may hold."""
    dtype = variable.dtype
    if _is_text(variable):
        return {"fill_value": LOST_TEXT}
    if dtype.kind in "Mm":
        units = "nanoseconds since 1970-01-01" if dtype.kind == "M" else "nanoseconds"
        return {"compressors": _CODECS, "units": units, "dtype": "int64", "fill_value": LOST}
    if dtype.kind == "f" or dtype == np.int64:
        return {"compressors": _CODECS, "fill_value": -np.inf if dtype.kind == "f" else LOST}
    return {"compressors": _CODECS} if dtype.kind in "iu" else {}


def _is_text(variable: xr.Variable) -> bool:
    """Objects can be anything, and a lazy array's cannot be looked at."""
    if variable.dtype.kind == "O" and not variable.chunks:
        return bool(variable.size) and isinstance(variable[(0,) * variable.ndim].values.item(), str)
    return variable.dtype.kind in "TU"


def is_lost(data: Array) -> bool:
    """Whether any of it is the fill value of `storage_encoding`."""
    if data.dtype.kind == "O":  # where pandas' NA would fail a plain comparison
        return bool(pd.Index(data.ravel(), object).isin([LOST_TEXT]).any())
    if data.dtype.kind in "TU":
        return bool((data == LOST_TEXT).any())
    if data.dtype.kind == "f":
        return bool(np.isneginf(data).any())
    return data.dtype == np.int64 and bool(data.min(initial=0) == LOST)


def check_not_lost(name: Hashable, data: Array) -> None:
    if is_lost(data):
        raise SoapError(f"A chunk of {name} is missing from the store. Restore it.")


def check_last_owner(owner: Array, n_rows: int) -> None:
    """Rows that were added to a cohort still count from where their own began."""
    if len(owner) and not owner[-1] >= n_rows:
        raise SoapError(JOINED)


def check_layout(ds: xr.Dataset) -> None:
    """What can be checked without reading any array but the ids."""
    if UNFINISHED in ds.attrs:
        raise SoapError(f"This store is not a cohort yet. {ds.attrs[UNFINISHED]}")
    if "row_owner" in ds.variables and "row_size" not in ds.variables:
        raise SoapError(
            "Choosing variables has dropped the cohort's subjects. Keep them with "
            "ds[['value', 'row_size']], or name the variable, as in ds.soap.fit('value')."
        )
    for name, dimension in [("row_size", "subject"), ("time", "obs")]:
        if name not in ds.variables:
            raise SoapError(
                f"This is not a cohort: it has no {name}({dimension}). Build one with "
                "soapxr.from_dataframe, read_table or from_cf."
            )
    for attrs in (ds.attrs, ds["row_size"].attrs):
        version = attrs.get("soapxr_format", FORMAT_VERSION)
        if version not in range(1, FORMAT_VERSION + 1):
            raise SoapError(
                f"The cohort has format version {version}, newer than this soapxr reads "
                f"({FORMAT_VERSION}). Upgrade soapxr."
            )
    expected = {"row_size": "subject", "row_start": "subject", "time": "obs", "row_owner": "obs"}
    for name, dimension in expected.items():
        if name in ds.variables and ds[name].dims != (dimension,):
            raise SoapError(
                f"{name} must lie along {dimension} alone, not {ds[name].dims}. {REBUILD}"
            )
    if not ds.sizes["subject"]:
        raise SoapError("The cohort is empty: it has no subjects.")
    ids = subject_ids(ds)
    if ids.hasnans or is_lost(np.asarray(ids[[0, -1]])):
        raise SoapError(
            "Some subject ids are missing. Give every subject an id. If the cohort came from a "
            "store, a chunk may be missing."
        )
    # Sorted ids prove themselves unique without a hash table.
    if not (ids.is_monotonic_increasing and ids.is_unique) and ids.has_duplicates:
        raise SoapError(
            f"Subject ids repeat: {listing(ids[ids.duplicated()].unique())}. To count repeats as "
            "new subjects, renumber them: ds.assign_coords(subject=range(ds.sizes['subject']))."
        )


def subject_ids(ds: xr.Dataset) -> pd.Index:
    return ds.get_index("subject")


def row_counts(ds: xr.Dataset) -> dict[str, Any]:
    """The attributes in which a reader says what it did with a file's rows and cells."""
    return {
        str(k): n
        for k, n in ds.attrs.items()
        if str(k).startswith(("rows_", "cells_", "people_", "records_"))
    }


def measured(ds: xr.Dataset) -> list[Hashable]:
    others = {*RESERVED, *side_names(ds), *time_varying(ds)}
    return [
        name
        for name, variable in ds.data_vars.items()
        if "obs" in variable.dims and name not in others and variable.dtype.kind in "fiub"
    ]


def pick_variable(ds: xr.Dataset, variable: str | None) -> str:
    names, covariates = measured(ds), time_varying(ds)
    if variable in covariates or (variable is None and covariates and not names):
        name = str(variable or covariates[0])
        raise SoapError(
            f"{name} is a time-varying covariate, or was computed from one. To use it as a "
            f"variable, remove that mark: del ds[{name!r}].attrs[{ROLE!r}]."
        )
    if variable is None and len(names) != 1:
        raise SoapError(f"Name the variable to use. The cohort's variables: {listing(names)}.")
    if variable is not None and variable not in names:
        raise SoapError(f"Unknown variable {variable!r}. The cohort's variables: {listing(names)}.")
    name = str(names[0]) if variable is None else variable
    if ds[name].dims != ("obs",):
        raise SoapError(f"{name} must lie along obs alone, not {ds[name].dims}. {REBUILD}")
    return name


def positions_of(ds: xr.Dataset, subjects: Any) -> Array:
    """Where the given ids sit in the cohort."""
    ids, wanted = subject_ids(ds), pd.Index(subjects if np.ndim(subjects) else [subjects])
    if isinstance(wanted, pd.MultiIndex) and id_columns(ds):
        wanted = from_tuples(wanted)
    positions = ids.get_indexer(wanted)
    if (positions < 0).any():
        unknown = wanted[positions < 0].unique()
        raise SoapError(
            f"Unknown subjects ({len(unknown)}): {listing(unknown)}. "
            f"The cohort's ids look like {listing(ids[:3])}."
        )
    return np.asarray(positions)


def check_extents(start: Array, size: Array, n_rows: int) -> tuple[Array, Array]:
    """row_start and row_size as integers, once they are seen to fit the rows there are."""
    if size.dtype.kind not in "fiu" or not ((size >= 0) & (size == np.floor(size))).all():
        raise SoapError(f"row_size must hold whole numbers, none negative or missing. {REBUILD}")
    if not np.where(size > 0, (start >= 0) & (start + size <= n_rows), start == NO_ROWS).all():
        raise SoapError(f"row_size is inconsistent with the {n_rows} observations. {REBUILD}")
    return np.array(start, dtype=np.int64), np.array(size, dtype=np.int64)


def row_starts(ds: xr.Dataset) -> Any:
    """row_start, lazy where row_size is, also for a dataset from elsewhere that has only counts."""
    if "row_start" in ds.variables:
        return ds["row_start"].data
    size, n_rows = ds["row_size"].data, ds.sizes["obs"]
    if (total := float(size.sum())) != n_rows:
        raise SoapError(
            f"row_size adds up to {total:.0f} but there are {n_rows} observations. {REBUILD}"
        )
    return np.where(size > 0, size.cumsum(axis=0) - size, NO_ROWS)


def extents_of(ds: xr.Dataset) -> tuple[Array, Array]:
    """Every subject's row_start and row_size, checked."""
    n_rows = ds.sizes["obs"]
    start, size = check_extents(np.asarray(row_starts(ds)), ds["row_size"].values, n_rows)
    if "row_owner" in ds.variables:
        check_last_owner(ds["row_owner"][-1:].values, n_rows)
    # Cohorts joined along subject: one takes up every row in turn, and then another begins.
    ends = np.cumsum(size)
    if ends[-1] > n_rows and n_rows in ends:
        first = slice(np.searchsorted(ends, n_rows) + 1)
        if first.stop > 1 and np.array_equal(start[first], index_rows(size[first])[0]):
            raise SoapError(JOINED)
    return start, size
