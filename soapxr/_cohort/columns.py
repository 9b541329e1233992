"""A cohort's arrays, without reading them."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from soapxr._cohort.layout import RESERVED
from soapxr._errors import SoapError, listing

ROWS_PER_CHUNK = 2**20
SUBJECTS_PER_CHUNK = 2**20


def data_of(ds: xr.Dataset, name: str) -> Any:
    if name not in ds.variables:
        return None
    variable = ds.variables[name]
    # A store opened without Dask: reading .data would pull all of it onto the driver.
    return variable.chunk(ROWS_PER_CHUNK).data if _is_unread(variable) else variable.data


def mapped(function: Any, column: Any, dtype: type = bool) -> Any:
    if isinstance(column, da.Array):
        return column.map_blocks(function, meta=np.empty(0, dtype))
    return function(column)


def _is_unread(variable: xr.Variable) -> bool:
    """An empty slice of an array in memory is a view of it, and one of a file is not."""
    if variable.chunks or not variable.encoding.keys() & {"preferred_chunks", "source"}:
        return False
    if isinstance(variable, xr.IndexVariable):
        return False
    return not getattr(variable[:0].to_numpy().base, "size", 0)


def subject_column(ds: xr.Dataset, name: str) -> Any:
    known = [n for n, v in ds.variables.items() if v.dims == ("subject",) and n not in RESERVED]
    if name not in known:
        cause = "varies by observation" if name in ds.variables else "is not in the cohort"
        cause = "is the subject's id" if name == "subject" else cause
        raise SoapError(
            f"{name!r} {cause}. Covariates and weights have one value per subject; this cohort "
            f"has {listing(known)}."
        )
    data = data_of(ds, name)
    return data if isinstance(data, da.Array) else np.asarray(data)


def row_column(ds: xr.Dataset, name: str) -> Any:
    if name not in ds.variables or ds[name].dims != ("obs",):
        cause = "has one value per subject" if name in ds.variables else "is not in the cohort"
        raise SoapError(
            f"The covariate {name} changes over time in the model, but {cause}. Read it with "
            f"time_varying=[{name!r}]."
        )
    data = data_of(ds, name)
    return data if isinstance(data, da.Array) else np.asarray(data)
