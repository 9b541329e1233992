"""Censoring for data in which a limit, or some stand-in beyond it, was written as the value."""

from typing import Any

import numpy as np
import xarray as xr

from soapxr._cohort.censoring import ABOVE, BELOW, censoring_name, sides_of
from soapxr._cohort.columns import data_of
from soapxr._core.intervals import EVERYTHING

SLACK = 2e-7  # relative: a limit that was stored in single precision is still at the limit


def with_detection_limits(ds: xr.Dataset, variable: str, limits: tuple[float, float]) -> xr.Dataset:
    """Exact values at or beyond a limit become censored there. A lazy cohort stays lazy."""
    if limits == EVERYTHING or variable not in ds.variables or ds[variable].dims != ("obs",):
        return ds
    values, given = data_of(ds, variable), sides_of(ds, variable)
    sides: Any = np.float32(0) if given is None else given
    exact = np.isfinite(values) & ((sides == 0) | np.isnan(sides))  # a lost chunk must stay lost
    for side, limit in zip((BELOW, ABOVE), map(np.float64, limits), strict=True):
        if np.isfinite(limit):
            beyond = exact & (side * (values - limit) >= -SLACK * abs(limit))
            values = np.where(beyond, limit, values)
            sides = np.where(beyond, np.float32(side), sides)
    ds = ds.assign({variable: ds.variables[variable].copy(data=values)})
    return ds.assign_coords({censoring_name(variable): ("obs", sides)})
