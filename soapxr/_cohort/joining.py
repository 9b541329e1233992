"""Cohorts of different subjects, end to end, as one lazy cohort."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from soapxr._cohort.layout import NO_ROWS, new_cohort
from soapxr._types import Array

_LAYOUT = "subject", "row_size", "time", "row_start", "row_owner"


class Piece(NamedTuple):
    """A cohort with no rows, its real sizes, and the way to its arrays by name."""

    template: xr.Dataset
    sizes: dict[Hashable, int]
    load: Callable[[Any], Array]

    @classmethod
    def of(cls, ds: xr.Dataset, load: Callable[[Any], Array]) -> "Piece":
        return cls(ds.isel(obs=[], subject=[]).copy(deep=True), dict(ds.sizes), load)


def joined(pieces: list[Piece]) -> xr.Dataset:
    template, arrays = pieces[0].template, {}
    shifts = np.cumsum([0, *(piece.sizes["obs"] for piece in pieces)]).tolist()
    for name, variable in template.variables.items():
        dtype = np.result_type(*(piece.template[name].dtype for piece in pieces))
        offsets = shifts if name in ("row_start", "row_owner") else [0] * len(pieces)
        parts = []
        for piece, shift in zip(pieces, offsets, strict=False):
            part = dask.delayed(partial(_load, piece.load, name, shift, dtype), pure=False)()
            parts.append(da.from_delayed(part, (piece.sizes[variable.dims[0]],), dtype))
        arrays[name] = da.concatenate(parts)
    ids, size, time, start, owner = map(arrays.pop, _LAYOUT)
    variables = {n: (template[n].dims, data, template[n].attrs) for n, data in arrays.items()}
    attrs = template["time"].attrs
    ds = new_cohort(ids.compute(), size, time, variables, time_attrs=attrs, rows=(start, owner))
    return ds.set_coords([name for name in template.coords if name in ds.data_vars])


def _load(load: Callable[[Any], Array], name: Hashable, shift: int, dtype: Any) -> Array:
    array = load(name).astype(dtype, copy=False)
    if name == "row_start":
        return np.where(array == NO_ROWS, array, array + shift)
    return array + shift if shift else array
