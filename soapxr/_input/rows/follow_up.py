"""Follow-up, events and exposures, from dated marks that travel with a subject's rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from soapxr._cohort.timescale import elapsed
from soapxr._cohort.varying import blank, visits_of
from soapxr._errors import SoapError
from soapxr._input.rows.changes import Records
from soapxr._input.rows.report import Report
from soapxr._input.rows.subjects import as_array
from soapxr._input.spec import MARK, Spec
from soapxr._types import Array

# Follow-up stops at the first END. Without one, it stops when the subject was last SEEN.
INDEX, START, END, SEEN, BIRTH, EARLIEST_BIRTH, _NAMED = range(1, 8)
FOUND = "<records of>"  # before a name, among the tallies
DAY, TICK = np.timedelta64(1, "D"), np.timedelta64(1, "ns")


def mark_of(name: str, spec: Spec) -> int:
    """Of an event, or of an exposure's start. The negative of that marks its stop."""
    return _NAMED + [*spec.events, *spec.exposures].index(name)


def marked(subject: Any, time: Any, mark: int, source: str, report: Report) -> pd.DataFrame:
    rows = pd.DataFrame({"subject": subject, "time": time}).dropna()
    return report.noted(rows.assign(**{MARK: np.float32(mark)}), source)


def occurring(
    name: str, rows: pd.DataFrame, source: str, spec: Spec, report: Report
) -> pd.DataFrame:
    """The marks of an event, or of an exposure's starts."""
    report.tallies[FOUND + name] += len(rows)
    return marked(rows["subject"], rows["time"], mark_of(name, spec), source, report)


class Marks:
    """Those of some subjects, who go by number."""

    def __init__(self, rows: pd.DataFrame, owners: Array, count: int, spec: Spec) -> None:
        marks = as_array(rows[MARK]) if MARK in rows else np.zeros(0)
        own = np.flatnonzero(~np.isnan(marks))
        self.marks, self.owners, self.time = (
            marks[own],
            owners[own],
            as_array(rows["time"].iloc[own]),
        )
        self.count, self.spec = count, spec
        if len(own) and self.time.dtype.kind != "M":
            raise SoapError("Events, cohorts and births need times that are dates.")

    def _extreme(self, how: np.ufunc, owners: Array, time: Array) -> Array:
        """By subject, or NaT. As integers, for which NumPy has a quick loop."""
        found, known = blank(self.time.dtype, self.count), ~np.isnat(time)
        found[owners[known]] = time = time[known]
        how.at(found.view(np.int64), owners[known], time.astype(found.dtype).view(np.int64))
        return found

    def first(self, mark: int, since: Array | None = None) -> Array:
        rows = self.marks == mark
        rows &= since is None or self.time >= since[self.owners]
        return self._extreme(np.minimum, self.owners[rows], self.time[rows])

    def first_of(self, results: Records) -> Array:
        rows = np.diff(results.owners, prepend=-1) > 0
        return self._extreme(np.minimum, results.owners[rows], results.time[rows])

    def last_seen(self, results: Records) -> Array:
        rows, seen = np.diff(results.owners, append=self.count) > 0, self.marks >= _NAMED
        seen |= self.marks == SEEN
        owners = np.append(results.owners[rows], self.owners[seen])
        return self._extreme(np.maximum, owners, np.append(results.time[rows], self.time[seen]))

    def after(self, moments: Array) -> Array:
        """The first moment after each. One at midnight stands for its whole day."""
        wall = pd.Series(moments)
        if self.spec.timezone:
            wall = wall.dt.tz_localize("UTC").dt.tz_convert(self.spec.timezone).dt.tz_localize(None)
        return np.asarray(moments + np.where(wall == wall.dt.normalize(), DAY, TICK))

    def observed(self, records: Records, rows: Array, report: Report) -> Array:
        """Which of these rows lie from the start of observation to the end of follow-up."""
        if not np.isin(self.marks, (START, END)).any():
            return rows
        early = rows & (records.time < self.first(START).take(records.owners))
        late = rows & (records.time >= self.after(self.first(END)).take(records.owners)) & ~early
        report.drop("before_observation", int(np.count_nonzero(early)))
        report.drop("after_follow_up", int(np.count_nonzero(late)))
        return np.asarray(rows & ~(early | late))

    def births(self, origin: Array, results: Records) -> Array:
        """Of a birth that is known only to the year or month, the part before the first result."""
        if not (self.marks == EARLIEST_BIRTH).any():
            return origin
        earliest, first = self.first(EARLIEST_BIRTH), self.first_of(results)
        return np.where(
            (earliest <= first) & (first < origin), earliest + (first - earliest) / 2, origin
        )


class FollowUp:
    """From the index date, which is the cohort's, or else the origin or the first result."""

    def __init__(self, marks: Marks, results: Records, origin: Array | None) -> None:
        self.marks, self.spec, self.first = marks, marks.spec, marks.first_of(results)
        given = origin if origin is not None and self.spec.indexed else self.first
        self.index = _or(marks.first(INDEX), given)
        end = _or(marks.first(END), marks.last_seen(results))
        self.end, self.limit = np.maximum(end, self.index), marks.after(end)

    def columns(self, on_scale: Callable[[Array], Array]) -> Iterator[tuple[str, Array]]:
        marks, since = self.marks, self.marks.after(self.index)
        for name in self.spec.events:
            time = marks.first(mark := mark_of(name, self.spec), since)
            yield name, (happened := time < self.limit).astype(np.int64)
            yield f"{name}_time", on_scale(np.where(happened, time, self.end))
            yield f"{name}_before", (marks.first(mark) < since).astype(np.int64)
        if self.spec.events and self.spec.origin in (None, "birth"):
            yield "entry", on_scale(self.index)
        if self.spec.aged:
            yield "age", elapsed(self.index, marks.first(BIRTH), "years")

    def exposures(self, changes: Records) -> Records:
        """The changes, with each exposure's state at a subject's first time and where it turns."""
        marks, start, parts = self.marks, np.fmin(self.index, self.first), [changes]
        known = np.flatnonzero(~np.isnat(start))
        for name in self.spec.exposures:
            rows = (abs(marks.marks) == mark_of(name, self.spec)) & ~np.isnat(start)[marks.owners]
            rows &= ~(marks.time >= np.maximum(self.limit, start + TICK)[marks.owners])
            owners = np.append(known, marks.owners[rows])
            time = np.append(start[known], np.maximum(marks.time, start[marks.owners])[rows])
            steps = pd.Series(np.append(0.0 * known, np.sign(marks.marks[rows])))
            order = np.lexsort((time, owners))
            owners, time = owners[order], time[order]
            taken = 1.0 * (steps.iloc[order].groupby(owners).cumsum().to_numpy() > 0)
            last = np.diff(visits_of(owners, time), append=len(time)) > 0
            turns = np.diff(2 * owners[last] + taken[last], prepend=-1) != 0
            cells = {key: blank(x.dtype, len(time)) for key, x in changes.cells.items()}
            parts.append(Records(owners, time, cells | {name: taken}).only(last).only(turns))
        owners, time = (np.concatenate([each[k] for each in parts]) for k in (0, 1))
        cells = {key: np.concatenate([each.cells[key] for each in parts]) for key in changes.cells}
        return Records(owners, time, cells).only(np.lexsort((time, owners)))


def _or(dates: Array, others: Array) -> Array:
    return np.where(np.isnat(dates), others, dates)
