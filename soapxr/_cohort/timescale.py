"""What a cohort's times mean: plain numbers, calendar time, or time since each subject's origin."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._errors import DataWarning, SoapError, check_length, listing, warn
from soapxr._types import Array

_DAY = 86_400e9
NANOSECONDS = {
    "seconds": 1e9,
    "minutes": 60e9,
    "hours": 3600e9,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 / 12 * _DAY,
    "years": 365.25 * _DAY,
}
MOST_REQUESTS = 5 * 10**8
EPOCH = np.datetime64("1970-01-01", "ns")


def as_numbers(times: Array, unit: str | None = None) -> Array:
    """Dates as days since 1970, durations in `unit`, and numbers as they are."""
    if times.dtype.kind not in "Mm":
        return np.asarray(times, dtype=np.float64)
    name, count = np.datetime_data(times.dtype)
    if name in ("Y", "M", "generic"):
        return as_numbers(times.astype(f"{times.dtype.kind}8[s]"), unit)
    # In floats, since NumPy would first convert to nanoseconds, which wrap after 292 years.
    tick = np.timedelta64(count, name) / np.timedelta64(1, "ns")  # type: ignore[call-overload]
    steps = np.where(np.isnat(times), np.nan, times.view(np.int64))
    return np.asarray(
        steps / (NANOSECONDS[unit if unit and times.dtype.kind == "m" else "days"] / tick)
    )


def elapsed(times: Array, origins: Array, unit: str | None) -> Array:
    """From dates to dates, in `unit`. A plain difference would wrap after 292 years."""
    ends, starts = (dates.astype("M8[ns]", copy=False).view(np.int64) for dates in (times, origins))
    steps = 2.0 * ((ends >> 1) - (starts >> 1)) + ((ends & 1) - (starts & 1))
    return np.where(
        np.isnat(times) | np.isnat(origins), np.nan, steps / NANOSECONDS[unit or "days"]
    )


def as_dates(times: Any) -> tuple[Array, bool]:
    """Dates without a zone, moved to UTC if they had one; and whether they had."""
    try:
        index = pd.DatetimeIndex(pd.to_datetime(times, format="ISO8601")).as_unit("ns")
    except (ValueError, TypeError, OverflowError) as error:
        raise SoapError(f"Cannot read the times as dates: {error}") from error
    zoned = index.tz is not None
    return (index.tz_convert(None) if zoned else index).to_numpy(), zoned


class Visit(NamedTuple):
    label: str
    time: float


def _visits_in(stored: Any) -> tuple[Visit, ...]:
    try:
        return tuple(Visit(label, float(time)) for label, time in json.loads(stored).items())
    except (ValueError, TypeError, AttributeError):
        raise SoapError(
            f"The attribute visit_times must be JSON text such as '{{\"Week 2\": 14}}', not "
            f"{stored!r}."
        ) from None


def _folded(label: str) -> str:
    return "".join(label.casefold().split())


@dataclass(frozen=True)
class TimeScale:
    calendar: bool = False
    utc: bool = False  # calendar times had a zone
    unit: str | None = None
    origin: str | None = None  # "first", or the column that each subject's time counts from
    source_unit: str | None = field(default=None, compare=False)  # the file's, if it was another
    visits: tuple[Visit, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, time: xr.DataArray) -> TimeScale:
        if time.dtype.kind == "M":
            return cls(calendar=True, utc=time.attrs.get("time_zone") == "UTC")
        if time.dtype.kind == "m":
            return cls(unit="days")
        if time.dtype.kind not in "fiu":
            raise SoapError(f"time must hold numbers or dates, not {time.dtype}.")
        unit = time.attrs.get("time_unit", time.attrs.get("units"))
        origin, source_unit = map(time.attrs.get, ("time_origin", "source_time_unit"))
        visits = _visits_in(time.attrs.get("visit_times", "{}"))
        return cls(unit=unit, origin=origin, source_unit=source_unit, visits=visits)

    @property
    def attrs(self) -> dict[str, str]:
        # Not "units": xarray would decode a time in "days" to durations when it opens the store.
        zone = "UTC" if self.utc else None
        named = {"time_unit": self.unit, "time_origin": self.origin, "time_zone": zone}
        named["source_time_unit"] = self.source_unit
        named["visit_times"] = json.dumps(dict(self.visits)) if self.visits else None
        return {name: value for name, value in named.items() if value}

    @property
    def label(self) -> str:
        if self.calendar:
            return "date (UTC)" if self.utc else "date"
        if self.origin:
            origin = "first visit" if self.origin == "first" else self.origin
            return f"{self.unit or 'time'} since {origin}"
        return f"time ({self.unit})" if self.unit else "time"

    def require(self, other: TimeScale) -> None:
        if other != self:
            raise SoapError(
                f"The model's time scale is '{self.label}' but the cohort's is '{other.label}'. "
                "Read the cohort with the same origin, time_unit and timezone as the fitted one."
            )

    def numbers(self, times: Any, name: str = "times") -> Array:
        """A user's times on this scale, as numbers. A text is the label of a visit."""
        check_length(name, times, MOST_REQUESTS)
        if np.ndim(times) > 1:
            raise SoapError(f"{name} must be one-dimensional.")
        if isinstance(times, np.timedelta64):  # pandas refuses years and months
            times = times.astype("m8[s]") if np.datetime_data(times.dtype)[0] in "YM" else times
        index = pd.Index(times if np.ndim(times) else [times])
        if not len(index):
            return np.zeros(0)
        if self.visits and index.dtype.kind in "OU":
            index = pd.Index([self._time_of(x, name) if isinstance(x, str) else x for x in index])
        if self.calendar:
            if index.dtype.kind in "fium":
                raise SoapError(f"Time is a date here, so {name} must be dates, not numbers.")
            dates, zoned = as_dates(index)
            if zoned and not self.utc:
                raise SoapError(f"The cohort's dates have no time zone, so {name} must have none.")
            numbers = as_numbers(dates)
        elif index.dtype.kind == "m" and self.unit in NANOSECONDS:
            numbers = as_numbers(index.to_numpy(), self.unit)
        elif (index := index.infer_objects()).dtype.kind in "fiu":
            numbers = index.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            raise SoapError(
                f"{name} must be numbers on the scale '{self.label}', not {index.dtype}. Labels "
                "of visits need a cohort that was read with visit_times, and without an origin."
            )
        if not np.isfinite(numbers).all():
            count = np.count_nonzero(~np.isfinite(numbers))
            raise SoapError(f"{name} has {count} missing or infinite entries. Remove them.")
        return np.array(numbers)

    def check_meant(self, given: Any, numbers: Array) -> None:
        """Visits may be labelled by numbers, which then look like times."""
        times, labels = {v.time for v in self.visits}, {v.label: v for v in self.visits}
        for x in np.ravel(np.array(given, object)) if len(numbers) <= len(labels) else ():
            if isinstance(x, Real) and x not in times and (visit := labels.get(f"{x:g}")):
                warn(
                    f"{x:g} is taken as a time. For the visit with that label, which is at "
                    f"{self.text(visit.time)}, write {visit.label!r}.",
                    DataWarning,
                )
                return

    def _time_of(self, label: str, name: str) -> float:
        for visit in self.visits:
            if _folded(visit.label) == _folded(label):
                return visit.time
        known = listing([visit.label for visit in self.visits], 30)
        raise SoapError(f"{name} names the unknown visit {label!r}. The visits are {known}.")

    def labels(self, numbers: Any) -> Array:
        """For each time, the label of the first visit at it, or else an empty text."""
        labels = np.full(len(numbers), "", object)
        slack = 1e-9 * max((abs(visit.time) for visit in self.visits), default=0)
        for label, time in reversed(self.visits):
            labels[abs(np.asarray(numbers) - time) <= slack] = label
        return labels

    def text(self, number: float) -> str:
        """One time, for a message."""
        if self.calendar:
            return str(np.datetime_as_string(self.times(number), "D"))
        return f"{number:g}" if abs(number) >= 1e4 else f"{number + 0.0:.4g}"

    def with_unit(self, number: float) -> str:
        text = self.text(number)
        if self.calendar or not self.unit:
            return text if self.calendar else f"time {text}"
        return f"{text} {self.one_unit if number == 1 else self.unit}"

    def stretch(self, start: float, end: float) -> str:
        unit = f" {self.unit}" if self.unit and not self.calendar else ""
        return f"{self.text(start)} to {self.text(end)}{unit}"

    @property
    def one_unit(self) -> str:
        if self.calendar or self.unit in NANOSECONDS:
            return (self.unit or "days").removesuffix("s")
        return self.unit or "unit of time"

    def times(self, numbers: Any) -> Array:
        """The inverse of `numbers`."""
        numbers = np.asarray(numbers, dtype=np.float64)
        if not self.calendar:
            return np.asarray(numbers)
        return np.asarray(EPOCH + np.round(numbers * (_DAY / 1e3)).astype("timedelta64[us]"))
