"""Several cohorts as one, each subject with its rows from all of them."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.censoring import censoring_name, checked_sides, sides_of, with_sides
from soapxr._cohort.labels import label_of
from soapxr._cohort.layout import (
    MISALIGNED,
    NO_ROWS,
    RESERVED,
    check_layout,
    check_not_lost,
    extents_of,
    measured,
    new_cohort,
    row_counts,
    subject_ids,
)
from soapxr._cohort.outcomes import CODES, codes_of, joined_codes
from soapxr._cohort.roles import SIDE_ATTRS, side_names, time_varying
from soapxr._cohort.shapes import as_cohort
from soapxr._cohort.timescale import TimeScale, as_numbers, elapsed
from soapxr._cohort.varying import blank, is_blank, shared_within, visits_of
from soapxr._cohort.versions import READ_FROM, versions_of
from soapxr._cohort.watch import watching
from soapxr._cohort.writing import CHUNKS, open_cohort, storing
from soapxr._core.ragged import offsets_of, ranges
from soapxr._errors import InputWarning, SoapError, listing, warn
from soapxr._types import Array, CohortStore, StorageOptions

_MERGED_AS = dict.fromkeys("fiub", float) | dict.fromkeys("Mm")  # times keep their own type


class _Share(NamedTuple):
    """A cohort's rows of some of the merged subjects, and how much later their times become."""

    start: Array
    size: Array
    shift: Array

    def of(self, first: int, last: int) -> "_Share":
        return _Share(*(column[first:last] for column in self))

    def rows(self) -> slice | Array:
        start, size = self.start[self.size > 0], self.size[self.size > 0]
        if not len(start) or np.array_equal(start[1:], (start + size)[:-1]):
            return slice(int(start[0]), int(start[-1] + size[-1])) if len(start) else slice(0, 0)
        return ranges(start, size)


def concat(
    cohorts: Iterable[xr.Dataset],
    *,
    store: "CohortStore | None" = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Combine cohorts, merging the observations of subjects that are in several.

    The cohorts must have the same time scale and units. If they give a subject different values of
    a covariate, the first is kept and a warning is issued. Different values of a time-varying
    covariate at one time are an error.

    Parameters
    ----------
    cohorts : iterable of xarray.Dataset
        The cohorts to combine.
    store : str, path-like or icechunk.Repository, optional
        The path or URL of a Zarr store to write, completely or not at all. To add new data to a
        stored cohort, give its own store and ``overwrite=True``. If another job has written the
        store since it was opened, the call raises ``SoapError`` and changes nothing.
    overwrite : bool, default False
        Whether to replace an existing store.
    storage_options : dict, optional
        Options for fsspec when the path is a URL, such as an endpoint and keys.

    Returns
    -------
    xarray.Dataset
        The combined cohort. It is lazy if ``store`` is given or any of the cohorts is lazy.

    Examples
    --------
    >>> import soapxr
    >>> old, new = soapxr.from_lists([[0, 1]], [[5, 6]]), soapxr.from_lists([[2], [0]], [[7], [9]])
    >>> soapxr.concat([old, new])["row_size"].values
    array([3, 1])
    """
    if isinstance(cohorts, xr.Dataset) or not (parts := list(map(as_cohort, cohorts))):
        raise SoapError("concat takes a list of cohorts.")
    for ds in parts:
        check_layout(ds)
    with watching(*parts) as check:
        merged = _merged(parts)
        if store is None:
            lazy = any(variable.chunks for ds in parts for variable in ds.variables.values())
            merged = merged.chunk(CHUNKS) if lazy else merged.compute(scheduler="synchronous")
            check()
            merged.encoding[READ_FROM] = versions_of(*parts)
            return merged
        with storing(store, overwrite, storage_options, parts, check) as (_, write):
            write(merged)
    return open_cohort(store, storage_options)


def _merged(parts: list[xr.Dataset]) -> xr.Dataset:
    scale = _time_scale(parts)
    sides = list(dict.fromkeys(name for ds in parts for name in side_names(ds)))
    parts = [_with_own_sides(ds, sides) for ds in parts]
    own = [subject_ids(ds) for ds in parts]
    if len({index.dtype.kind in "iuf" for index in own}) > 1:
        own = [pd.Index(list(map(label_of, index)), object) for index in own]
    ids = own[0].append(own[1:]).unique().sort_values()
    places = [ids.get_indexer(index) for index in own]
    constants = _constants(parts, places, ids, scale)
    origin = constants.get("origin")
    shares = [_share(ds, at, len(ids), origin, scale) for ds, at in zip(parts, places, strict=True)]
    size = np.sum([share.size for share in shares], axis=0)
    offsets = offsets_of(size)
    cuts = np.searchsorted(offsets[:-1], range(0, offsets[-1], CHUNKS["obs"]))

    described = {name: _described(parts, name) for name in _names(parts, "obs")}
    described |= {name: (np.dtype(np.float32), SIDE_ATTRS) for name in sides}
    dtypes = {name: dtype for name, (dtype, _) in described.items()}
    dtypes["time"] = np.dtype("M8[ns]" if scale.calendar else float)
    stretches = [
        _stretch(parts, [share.of(a, b) for share in shares], ids[a:b], offsets[a : b + 1], dtypes)
        for a, b in pairwise(np.unique([0, *cuts, len(ids)]))
    ]
    data = {name: da.concatenate([each[name] for each in stretches]) for name in stretches[0]}
    variables = {name: ("obs", data[name], attrs) for name, (_, attrs) in described.items()}
    rows = np.where(size > 0, offsets[:-1], NO_ROWS), data["row_owner"]
    variables |= constants
    ds = new_cohort(ids, size, data["time"], variables, time_attrs=scale.attrs, rows=rows)
    ds = ds.assign_coords(parts[0].drop_dims(["obs", "subject"]).coords)
    if all("rows_read" in part.attrs for part in parts):
        counted = sorted({name for part in parts for name in row_counts(part)})
        counted = [name for name in counted if not name.startswith("people_")]  # they may overlap
        ds.attrs |= {name: sum(part.attrs.get(name, 0) for part in parts) for name in counted}
    return ds.set_coords([*sides, *({"origin"} & constants.keys())])


def _stretch(
    parts: list[xr.Dataset], shares: list[_Share], ids: pd.Index, offsets: Array, dtypes: Any
) -> dict[Hashable, Any]:
    """The lazy columns of some consecutive subjects, whose rows begin at `offsets`."""
    rows, length = [share.rows() for share in shares], int(offsets[-1] - offsets[0])

    def pieces(name: Hashable) -> list[Any]:
        return [
            ds.variables[name][at].data if name in ds.variables else int(share.size.sum())
            for ds, at, share in zip(parts, rows, shares, strict=True)
        ]

    arrange = partial(_arranged, shares, int(offsets[0]), dtypes["time"])
    order, time, owner = dask.delayed(arrange, nout=3)(pieces("time"), pieces("row_owner"))
    found = {n: dask.delayed(_taken)(order, dtypes[n], pieces(n)) for n in dtypes if n != "time"}
    for name in {name for ds in parts for name in time_varying(ds)}:
        share = partial(_shared, str(name), ids, offsets[1:])
        found[name] = dask.delayed(share)(found[name], time, owner)
    found |= {"time": time, "row_owner": owner}
    return {n: da.from_delayed(x, (length,), dtypes.get(n, np.int64)) for n, x in found.items()}


def _with_own_sides(ds: xr.Dataset, names: list[str]) -> xr.Dataset:
    """A variable that takes its sides from another would lose them to a cohort that has its own."""
    own = side_names(ds)
    if taken := [name for name in names if name in ds.variables and name not in own]:
        raise SoapError(
            f"{listing(taken)} marks censored values in one cohort, but is a variable of another. "
            "Rename that variable."
        )
    ds = ds.assign_coords({name: ("obs", checked_sides(ds, name)) for name in own})
    for variable in map(str, measured(ds)):
        if (name := censoring_name(variable)) in names and name not in own:
            ds = with_sides(ds, variable, sides_of(ds, variable))
    return ds


def _shared(
    name: str, ids: pd.Index, ends: Array, cells: Array, time: Array, owner: Array
) -> Array:
    """A time-varying covariate on all the rows of each time at which a cohort records it."""
    check_not_lost(name, cells)
    shared, others = shared_within(visits_of(owner, time), cells)
    if len(others):
        row = others[0]
        raise SoapError(
            f"The cohorts give subject {listing(ids[np.searchsorted(ends, owner[[row]])])} two "
            f"values of {name} at time {time[row]}: {listing([shared[row], cells[row]])}. Correct "
            "or blank one of them."
        )
    return shared


def _time_scale(parts: list[xr.Dataset]) -> TimeScale:
    own = [TimeScale.of(ds["time"]) for ds in parts]
    if len(scales := dict.fromkeys(own)) > 1:
        raise SoapError(
            f"The cohorts have different time scales: {listing(scale.label for scale in scales)}. "
            "Read them with the same origin, time_unit and timezone."
        )
    visits = dict.fromkeys(visit for scale in own for visit in scale.visits)
    labels = [visit.label for visit in visits]
    agreed = tuple(visit for visit in visits if labels.count(visit.label) == 1)
    return replace(next((scale for scale in own if scale.source_unit), own[0]), visits=agreed)


def _names(parts: list[xr.Dataset], dimension: str) -> list[Hashable]:
    skipped = set(RESERVED) - {"origin"}
    found = (n for ds in parts for n, v in ds.variables.items() if dimension in v.dims)
    return [name for name in dict.fromkeys(found) if name not in skipped]


def _described(parts: list[xr.Dataset], name: Hashable) -> tuple[np.dtype[Any], dict[Any, Any]]:
    """The type and the attributes that a variable has in the merged cohort."""
    given = [ds.variables[name] for ds in parts if name in ds.variables]
    units = list(dict.fromkeys(str(v.attrs["units"]) for v in given if "units" in v.attrs))
    if len(units) > 1:
        raise SoapError(
            f"The cohorts have {name} in different units: {listing(units)}. Convert the values, "
            "and set their units attribute."
        )
    kinds = {_MERGED_AS.get(v.dtype.kind, object) for v in given}
    shapes = {(v.dims, v.shape[1:]) for v in given}
    if len(kinds) > 1 or len(shapes) > 1 or (given[0].dims[0] != "subject" and given[0].ndim > 1):
        raise SoapError(f"The cohorts hold {name} in ways that cannot be merged. Drop it first.")
    attrs = {key: value for variable in reversed(given) for key, value in variable.attrs.items()}
    if "levels" in attrs:
        attrs["levels"] = list(dict.fromkeys(x for v in given for x in v.attrs.get("levels", ())))
    if CODES in attrs and given[0].dims == ("obs",) and kinds != {object}:
        attrs[CODES] = joined_codes(name, (codes_of(v.attrs) for v in given))
    return np.dtype(kinds.pop() or np.result_type(*(v.dtype for v in given))), attrs


def _constants(
    parts: list[xr.Dataset], places: list[Array], ids: pd.Index, scale: TimeScale
) -> dict[Hashable, Any]:
    """Each subject's covariates from the first cohort that has them."""
    constants, pairs = {}, list(zip(parts, places, strict=True))
    for name in _names(parts, "subject"):
        dtype, attrs = _described(parts, name)
        given = [(ds.variables[name], at) for ds, at in pairs if name in ds.variables]
        merged, clash = blank(dtype, len(ids), *given[0][0].shape[1:]), np.zeros(len(ids), bool)
        for variable, at in given:
            new, old = variable.to_numpy().astype(dtype), merged[at]
            absent = [is_blank(old), is_blank(new)]
            differs = ~absent[0] & ~absent[1] & (new != old)
            if name == "origin" and scale.origin == "first":
                absent[0] |= new < old
            else:
                clash[at] |= differs.reshape(len(at), -1).any(axis=1)
            merged[at] = np.where(absent[0] & ~absent[1], new, old)
        if clash.any() and name == "origin":
            raise SoapError(f"The cohorts give {listing(ids[clash])} different origins.")
        if clash.any():
            warn(
                f"The cohorts give {clash.sum():,} subjects ({listing(ids[clash], 3)}) different "
                f"values of {name}; each keeps that of the first cohort.",
                InputWarning,
            )
        whole = np.result_type(*(v.dtype for v, _ in given)) if dtype.kind == "f" else dtype
        exact = whole.kind in "iub" and not np.isnan(merged).any()
        constants[name] = given[0][0].dims, merged.astype(whole) if exact else merged, attrs
    return constants


def _share(ds: xr.Dataset, places: Array, count: int, origin: Any, scale: TimeScale) -> _Share:
    share = _Share(np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count))
    share.start[places], share.size[places] = extents_of(ds)
    if scale.origin == "first":  # which may now be a visit in another cohort
        if "origin" not in ds.variables:
            raise SoapError("A cohort whose time counts from the first visit has lost its origin.")
        own, first = ds["origin"].to_numpy(), origin[1][places]
        if own.dtype.kind == "m":
            own, first = (each.astype("m8[ns]").view("M8[ns]") for each in (own, first))
        dated = own.dtype.kind == "M"
        share.shift[places] = elapsed(own, first, scale.unit) if dated else own - first
    return share


def _arranged(
    shares: list[_Share], first_row: int, dtype: Any, times: list[Array], owners: list[Any]
) -> tuple[Array, Array, Array]:
    """The order of a stretch's rows by subject and time; and their times and row_owner."""
    for share, owner in zip(shares, owners, strict=True):
        expected = np.repeat(share.start + share.size, share.size)
        if not isinstance(owner, int) and not np.array_equal(owner, expected):
            raise SoapError(MISALIGNED)
    subjects = np.concatenate([np.repeat(np.arange(len(s.size)), s.size) for s in shares])
    if dtype.kind != "M":
        moves = (np.repeat(share.shift, share.size) for share in shares)
        times = [as_numbers(each) + move for each, move in zip(times, moves, strict=True)]
    time = np.concatenate([each.astype(dtype) for each in times])
    order, size = np.lexsort((time, subjects)), np.bincount(subjects)
    return order, time[order], np.repeat(first_row + np.cumsum(size), size)


def _taken(order: Array, dtype: Any, pieces: list[Any]) -> Array:
    """A count stands for the rows of a cohort that lacks the variable."""
    filled = [blank(dtype, p) if isinstance(p, int) else p.astype(dtype) for p in pieces]
    return np.asarray(np.concatenate(filled)[order])
