"""The `at` table of `predict`, matched to a cohort."""

from typing import Any

import pandas as pd
import xarray as xr

from soapxr._cohort.layout import positions_of
from soapxr._cohort.select import to_dataframe
from soapxr._cohort.timescale import TimeScale, as_dates, elapsed
from soapxr._errors import SoapError, listing
from soapxr._types import Array


def read_requests(ds: xr.Dataset, at: Any, scale: TimeScale) -> tuple[Array, Array, Array]:
    """Each row's position in the cohort, its time as a number, and its time as it will be shown."""
    if isinstance(at, xr.Dataset) and "row_size" in at.variables:
        scale.require(TimeScale.of(at["time"]))
        at = to_dataframe(at)
    if not isinstance(at, pd.DataFrame | xr.Dataset):
        raise SoapError(f"at must be a DataFrame or Dataset, not {type(at).__name__}.")
    names = at.columns if isinstance(at, pd.DataFrame) else at.variables
    if "subject" not in names or "time" not in names:
        raise SoapError(f"at needs the columns 'subject' and 'time'; it has {listing(names)}.")
    table = isinstance(at, pd.DataFrame)
    if not table and (at["subject"].ndim != 1 or at["subject"].dims != at["time"].dims):
        raise SoapError(
            "In at, subject and time must share one dimension. For a grid, use trajectories."
        )
    subjects, times = (
        pd.Index(at[name] if table else at[name].values) for name in ("subject", "time")
    )
    positions = positions_of(ds, subjects)

    origin = ds.variables.get("origin")
    dated = origin is not None and origin.dtype.kind == "M"
    if (
        not len(times)
        or times.infer_objects().dtype.kind in "fium"
        or not (scale.calendar or dated)
    ):
        numbers = scale.numbers(times, "at's time")
        return positions, numbers, numbers
    dates, zoned = as_dates(times)
    utc = scale.utc if origin is None else origin.attrs.get("time_zone") == "UTC"
    if zoned != utc and table:
        need = "a time zone" if utc else "no time zone"
        raise SoapError(f"The cohort's dates had {need}, so at's times must have {need}.")
    if scale.calendar or origin is None:
        return positions, scale.numbers(dates, "at's time"), dates
    since = elapsed(dates, origin[positions].values, scale.unit)
    return positions, scale.numbers(since, "at's time"), dates
