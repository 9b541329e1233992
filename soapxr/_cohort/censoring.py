"""Which of a variable's values are censored. Such a value holds its limit."""

from typing import Any

import xarray as xr

BELOW, ABOVE = -1, 1  # the side of its limit on which the real value lies; 0 or NaN if it is exact


def censoring_name(variable: str) -> str:
    """Of the coordinate on `obs` that holds the sides."""
    return f"{variable}_censored"


def sides_of(ds: xr.Dataset, variable: str) -> Any:
    """Lazy if the cohort is; None if the variable has no such coordinate."""
    name = censoring_name(variable)
    return ds[name].data if name in ds.coords else None
