"""Times as the cohort holds them: from each subject's origin, in one unit, within the window."""

import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from soapxr._cohort.timescale import NANOSECONDS, TimeScale, Visit, as_dates, as_numbers, elapsed
from soapxr._errors import SoapError
from soapxr._input.cells.dates import in_zone
from soapxr._input.cells.text import cell_text
from soapxr._input.rows.report import ZONED, Report
from soapxr._input.spec import Spec
from soapxr._types import Array


def scale_of(kind: str, spec: Spec) -> TimeScale:
    """For times of that kind."""
    if kind != "numbers" and spec.source_time_unit:
        raise SoapError(f"source_time_unit is for times that are numbers, and these are {kind}.")
    if kind in ("dates", ZONED) and not spec.origin:
        if spec.time_unit not in (None, "days"):
            raise SoapError(
                "Calendar time counts in days. For another time_unit, give an origin too."
            )
        return TimeScale(calendar=True, utc=kind == ZONED)
    unit = spec.time_unit or spec.source_time_unit or (None if kind == "numbers" else "days")
    source_unit = None if spec.source_time_unit == unit else spec.source_time_unit
    named = {} if spec.origin else spec.visit_times  # an origin moves each subject's visits apart
    times = converted(np.array(list(named.values()), float), spec).tolist()
    visits = tuple(map(Visit, map(cell_text, named), times))
    return TimeScale(unit=unit, origin=spec.origin, source_unit=source_unit, visits=visits)


def converted(times: Array, spec: Spec) -> Array:
    """Numbers in the unit that was asked for."""
    if times.dtype.kind != "f" or not (spec.source_time_unit and spec.time_unit):
        return times
    ratio = NANOSECONDS[spec.source_time_unit] / NANOSECONDS[spec.time_unit]
    inverse = NANOSECONDS[spec.time_unit] / NANOSECONDS[spec.source_time_unit]
    return np.asarray(times * ratio if ratio >= 1 else times / inverse)


def like_times(origin: pd.Series, time: pd.Series, spec: Spec) -> pd.Series:
    """Origins of the times' kind. A year alone stands for its middle, so ages are not biased."""
    known = origin.dropna()
    if origin.dtype == time.dtype or not len(known):
        return origin if len(known) else pd.Series(index=origin.index, dtype=time.dtype)
    if time.dtype.kind == "M" and known.dtype.kind == "f" and known.isin(range(1700, 2260)).all():
        return in_zone(middle_of(origin), "UTC" if time.dt.tz else None)
    raise SoapError(
        f"time holds {time.dtype} but origin {spec.origin!r} holds {origin.dtype}. "
        "They must be of one kind; if only one has a time zone, pass timezone, and if one is a "
        "spreadsheet's count of days, date_format='excel'."
    )


def in_century(origins: Array, last: Array, spec: Spec, report: Report) -> Array:
    """Origins with two-digit years, which are put a century late if they are before 1969."""
    born = re.search("birth|born|brth|dob", str(spec.origin), re.IGNORECASE)
    late = elapsed(origins, last, "days") > 366 * (1 if born else 10)
    if not (late := late & (origins >= np.datetime64("2000"))).any():  # as 00 to 68 are read
        return origins
    report.remark(
        "{count} origins with two-digit years, such as {example}, lie years after their subjects' "
        "rows, and were moved back by a century.",
        int(late.sum()),
        str(origins[late][0].astype("M8[D]")),
    )
    earlier = pd.Series(origins).where(late) - pd.DateOffset(years=100)
    return np.where(late, earlier.to_numpy(), origins)


def middle_of(year: pd.Series, month: pd.Series | None = None) -> pd.Series:
    """1 July of each year, or the 15th of its month where that is known."""
    month = year * np.nan if month is None else month
    months = (12 * (year.fillna(0).clip(0, 9999) - 1970) + month.fillna(7) - 1).to_numpy(np.int64)
    days = months.astype("datetime64[M]").astype("datetime64[D]") + 14 * month.notna().to_numpy()
    return pd.Series(days.astype("datetime64[us]"), year.index).where(year.notna())


def on_scale(times: Array, origins: Array | None, scale: TimeScale, spec: Spec) -> Array:
    if origins is not None and times.dtype.kind == "M":
        return elapsed(times, origins, scale.unit)
    if times.dtype.kind == "m":
        if origins is not None:
            return elapsed(times.view("M8[ns]"), origins.view("M8[ns]"), scale.unit)
        return as_numbers(times, scale.unit)
    return converted(times if origins is None else times - origins, spec)


def local_window(scale: TimeScale, spec: Spec) -> Any:
    """Ends without a zone lie in the `timezone`, as the table's dates do."""
    if spec.window is None or not (scale.utc and spec.timezone):
        return spec.window

    def local(end: Any) -> Any:
        if end is None or isinstance(end, numbers.Real):
            return end
        dates, zoned = as_dates([end])
        if zoned:
            return end
        moment = pd.Timestamp(dates[0])
        return moment.tz_localize(spec.timezone, ambiguous=True, nonexistent="shift_forward")

    return tuple(map(local, spec.window))


def in_window(times: Array, scale: TimeScale, window: tuple[Any, Any]) -> Array:
    """Both ends belong to it."""
    low, high = (
        default if end is None or end == default else scale.numbers(end, "window")[0]
        for end, default in zip(window, (-np.inf, np.inf), strict=True)
    )
    if low > high:
        raise SoapError(f"window must be (start, end) with the start first, not {window!r}.")
    times = as_numbers(times)
    return np.asarray((low <= times) & (times <= high))
