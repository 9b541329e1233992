"""Validated rows of whole subjects, sorted into a cohort."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.censoring import with_sides
from soapxr._cohort.layout import new_cohort
from soapxr._cohort.roles import ROLE, TIME_VARYING
from soapxr._cohort.timescale import NANOSECONDS, TimeScale
from soapxr._errors import InputWarning, SoapError, listing
from soapxr._input.cells.numbers import parse_numbers
from soapxr._input.cells.text import TEXT, as_text
from soapxr._input.rows import adam, clock, losses, meds
from soapxr._input.rows.censored import remark_on_unread_flags
from soapxr._input.rows.changes import in_force, with_changes
from soapxr._input.rows.choice import Tests
from soapxr._input.rows.levels import (
    levels_of,
    note_levels,
    reconcile_kinds,
    remark_on_absent_levels,
)
from soapxr._input.rows.report import ZONED, Report
from soapxr._input.rows.subjects import UNLISTED, as_array, constants_of
from soapxr._input.spec import AS_TEXT, FAULT, LISTED, SIDE, VALUE, VARIABLE, Spec
from soapxr._types import Array

LONGEST_LIFE = 130  # years
_DTYPES = {
    "text": TEXT,
    "numbers": "float64",
    "dates": "datetime64[ns]",
    ZONED: "datetime64[ns, UTC]",
    "durations": "timedelta64[ns]",
}


class Shape(NamedTuple):
    """What a whole reading turned out to hold, so that every part of it is built alike."""

    dtypes: dict[str, str]  # of the rows' columns
    variables: dict[str, str | None]  # and their units
    attrs: dict[str, dict[str, Any]]  # of the covariates
    scale: TimeScale
    late: dict[str, float]  # by variable, the factor for texts that name no unit

    @classmethod
    def of(cls, spec: Spec, report: Report) -> "Shape":
        meds.check_covariates(spec, report)
        reconcile_kinds(spec, report)
        plain = dict.fromkeys(spec.measures)
        variables = Tests(spec).settle(report) if spec.long else plain
        late = Tests(spec).late_factors(report) if spec.long else {}
        report.check(spec)
        kinds, attrs = dict(report.kinds.keys()), levels_of(spec, report)
        for name in spec.time_varying:
            if kinds.get(name, "numbers") not in ("numbers", "text"):
                raise SoapError(
                    f"The time-varying covariate {name} holds {kinds[name]}. Turn it into a "
                    "number, or list it under categories if these are levels."
                )
            units = {"units": unit} if (unit := variables.pop(name, None)) else {}
            attrs[name] = attrs.get(name, {}) | units | {ROLE: TIME_VARYING}
        report.require_rows("time" in kinds and (bool(variables) or not spec.values))
        names = ["time", *spec.measures, *spec.sides.values(), *spec.constants, *spec.time_varying]
        dtypes = {name: _DTYPES[kinds.get(name, "numbers")] for name in names}
        for name in ["subject", *spec.constants]:
            types = {kind for field, kind in report.types if field == name}
            if name == "subject":
                dtypes[name] = TEXT if "O" in types else "float64" if "f" in types else "int64"
            elif types in ({"i"}, {"b"}):
                dtypes[name] = "Int64" if "i" in types else "boolean"
        dtypes |= {FAULT: TEXT} if FAULT in kinds else {}
        dtypes |= {LISTED: "boolean"} if spec.listed else {}
        dtypes |= {VARIABLE: "int32"} if spec.long else {}
        return cls(dtypes, variables, attrs, clock.scale_of(kinds["time"], spec), late)

    def conformed(self, batch: pd.DataFrame) -> pd.DataFrame:
        """Every column, as the kind that it has in the whole reading."""
        batch = self._converted(batch) if self.late and AS_TEXT in batch else batch
        columns: dict[str, Any] = {}
        for name, dtype in self.dtypes.items():
            if name == VARIABLE:
                columns[name] = self._places(batch)
            elif name == "subject" and name in batch:
                columns[name] = self.ids(batch[name])
            elif name not in batch:
                columns[name] = pd.Series(index=batch.index, dtype=dtype)
            elif dtype != TEXT and batch[name].dtype == TEXT:  # numerals
                numbers = parse_numbers(as_text(batch[name]), ".").dropna()
                columns[name] = numbers.astype(dtype).reindex(batch.index)
            elif dtype == TEXT and batch[name].dtype != TEXT:
                columns[name] = as_text(batch[name].dropna()).reindex(batch.index)
            else:
                columns[name] = batch[name].astype(dtype)
        return pd.DataFrame(columns, batch.index, copy=False)

    def _converted(self, batch: pd.DataFrame) -> pd.DataFrame:
        """A row whose unit is not wanted loses its time, and then only describes its subject."""
        factor = batch[VARIABLE].astype(object).map(self.late).astype(float)
        factor = factor.where(batch[AS_TEXT], 1.0)
        numbers = {name: batch[name] * factor for name in (VALUE, *self.late) if name in batch}
        sides = {name: batch[name] * np.sign(factor) for name in batch if name.startswith(SIDE)}
        return batch.assign(**numbers, **sides, time=batch["time"].where(factor.notna()))

    def ids(self, ids: pd.Series) -> pd.Series:
        dtype = self.dtypes["subject"]
        return as_text(ids) if dtype == TEXT and ids.dtype.kind != "O" else ids.astype(dtype)

    def _places(self, batch: pd.DataFrame) -> Array:
        """Each row's variable by its place; -1 for a row that only describes its subject."""
        if VARIABLE not in batch:
            return np.full(len(batch), -1, np.int32)
        names = batch[VARIABLE].cat
        places = pd.Index(list(self.variables)).get_indexer(names.categories)
        return np.asarray(places[names.codes].astype(np.int32))


def assemble(rows: pd.DataFrame, spec: Spec, shape: Shape, report: Report) -> xr.Dataset:
    """Subjects by id and rows by time, so that the input's order leaves no trace."""
    owners, ids = _numbered(rows["subject"])
    time, usable = as_array(rows["time"]), rows["time"].notna().to_numpy()
    numbers = [*spec.measures, *spec.sides.values()]
    keys = [as_array(rows[name]) for name in ([VARIABLE] if spec.long else []) + numbers]
    changes = np.zeros(0, np.int64)  # the records of time-varying covariates
    if spec.time_varying:
        recorded = rows[list(spec.time_varying)].notna().any(axis=1).to_numpy()
        changes, usable = np.flatnonzero(usable & recorded), usable & ~recorded
        changes = _sorted_rows(changes, owners, time, [])
    order = np.flatnonzero(usable & (keys[0] >= 0) if spec.long else usable)
    order = _sorted_rows(order, owners, time, keys)
    size = np.bincount(owners[order], minlength=len(ids))
    changed, when = owners[changes], time[changes]
    wanted = size > 0
    wanted[changed] = True
    constants = constants_of(rows, owners, ids, wanted, spec, report)
    owners, time, keys = owners[order], time[order], [key[order] for key in keys]

    origin = None
    if spec.origin == "first":
        origin = np.append(time, np.zeros(1, time.dtype))[np.cumsum(size) - size]
        unseen = np.flatnonzero(wanted & (size == 0))
        origin[unseen] = when[np.searchsorted(changed, unseen)]
    elif spec.origin:
        origin = as_array(clock.like_times(constants.pop("origin"), rows["time"], spec))
    time = clock.on_scale(time, None if origin is None else origin[owners], shape.scale, spec)
    kept, invalid = _believed(time, owners, ids, shape.scale, spec, report)
    if not kept.all():
        report.lost += losses.among([key[invalid] for key in keys], list(shape.variables), spec)
        owners, time, keys = owners[kept], time[kept], [key[kept] for key in keys]
    report.counts["rows_kept"] += len(time)

    tied = (np.diff(owners) == 0) & (time[1:] == time[:-1])
    report.tallies["tied"] += int(tied.sum())
    if spec.long:
        places = np.arange(len(time)) if spec.row_per_result else _visits(tied, keys[0])
        owners, time, *keys = _spread(places, owners, time, keys[0], keys[1:], len(shape.variables))
    covariates: dict[str, Array] = {}
    if spec.time_varying:
        when = clock.on_scale(when, None if origin is None else origin[changed], shape.scale, spec)
        cells = {name: as_array(rows[name].iloc[changes]) for name in spec.time_varying}
        records = _believed_changes(changed, when, cells, owners, ids, shape.scale, spec, report)
        owners, time, keys, covariates = with_changes((owners, time, keys), records, ids, report)

    size, count = np.bincount(owners, minlength=len(ids)), len(shape.variables)
    variables: dict[str, Any] = {
        name: ("obs", data, {"units": unit} if unit else {})
        for (name, unit), data in zip(shape.variables.items(), keys[:count], strict=True)
    }
    for name, data in covariates.items():
        note_levels(name, pd.Series(data), spec, report)
        variables[name] = ("obs", data, shape.attrs[name])
    for name, column in constants[size > 0].items():
        note_levels(name, column, spec, report)
        variables[name] = ("subject", as_array(column), shape.attrs.get(name, {}))
    if origin is not None:
        zone = {"time_zone": "UTC"} if shape.dtypes["time"] == _DTYPES[ZONED] else {}
        variables["origin"] = ("subject", clock.converted(origin[size > 0], spec), zone)
    ds = new_cohort(ids[size > 0], size[size > 0], time, variables, time_attrs=shape.scale.attrs)
    for name, data in zip(shape.variables, keys[count:], strict=False):
        sides = np.nan_to_num(data).astype(np.float32)
        report.counts += Counter(cells_censored=int(np.count_nonzero(sides)))
        ds = with_sides(ds, name, sides)
    return ds if origin is None else ds.set_coords("origin")


def _believed_changes(
    owners: Array,
    time: Array,
    cells: dict[str, Array],
    seen: Array,
    ids: pd.Index,
    scale: TimeScale,
    spec: Spec,
    report: Report,
) -> tuple[Array, Array, dict[str, Array]]:
    with report.only_problems() as aside:
        kept, _ = _believed(time, owners, ids, scale, replace(spec, window=None), aside)
    if spec.window is not None:
        believed = {name: column[kept] for name, column in cells.items()}
        kept[kept] = in_force(owners[kept], time[kept], believed, seen, scale, spec)
    return owners[kept], time[kept], {name: column[kept] for name, column in cells.items()}


def close(spec: Spec, report: Report) -> dict[str, int]:
    """The last checks, once every subject is assembled; and the cohort's attributes."""
    if spec.listed and report.remarks[UNLISTED] and not report.tallies["listed"]:
        raise SoapError(
            f"No subject with measurements ({report.examples[UNLISTED]}) is in the subject table. "
            "Check that both tables write ids alike, with the same leading zeros."
        )
    report.check(spec)
    report.require_rows(report.counts["rows_kept"] > 0)
    adam.remark_on_derived(report)
    remark_on_absent_levels(spec, report)
    remark_on_unread_flags(spec, report)
    found = {name for name, _ in report.kinds}
    if spec.where and (empty := [name for name in spec.own_constants if name not in found]):
        text = (
            f"The rows that where keeps have no value of {listing(empty)}. If other rows do, "
            "pass the same table as subject_table too."
        )
        report.said.append((text, InputWarning))
    if empty := [name for name in spec.time_varying if name not in found]:
        text = f"No row that was read has a value of the time-varying covariate {listing(empty)}."
        report.said.append((text, InputWarning))
    report.issue_warnings()
    return report.attrs


def _believed(
    time: Array, owners: Array, ids: pd.Index, scale: TimeScale, spec: Spec, report: Report
) -> tuple[Array, Array]:
    """Which rows have an origin and lie in the window; and which are invalid."""
    kept = np.ones(len(time), bool)

    def subject(rows: Array) -> str:
        return listing(ids[owners[rows][:1]])

    if spec.origin:
        years = time * (NANOSECONDS[scale.unit] / NANOSECONDS["years"] if scale.unit else 0)
        for reason, lost, description in [
            (
                "missing_origin",
                np.isnan(time),
                f"Rows of subjects without an origin {spec.origin!r}",
            ),
            ("before_birth", (years < -1) & (spec.origin == "birth"), "Rows dated before birth"),
        ]:
            if lost.any():
                report.problem(description, int(lost.sum()), f"of subject {subject(lost)}")
                report.drop(reason, int(lost.sum()))
                kept &= ~lost
    invalid = ~kept
    if spec.window is not None:
        outside = kept & ~clock.in_window(time, scale, spec)
        report.drop("outside_window", int(outside.sum()))
        kept &= ~outside
    if spec.origin and (far := kept & (np.abs(years) > LONGEST_LIFE)).any():
        report.remark(
            f"{{count}} rows lie over {LONGEST_LIFE} years from their origin, as for subject "
            "{example}. A date may be a placeholder, or shifted to hide an age; window leaves such "
            "rows out.",
            int(far.sum()),
            subject(far),
        )
    return kept, invalid


def _numbered(subjects: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's place among the sorted ids; and those."""
    if subjects.dtype.kind == "i" and len(subjects) and subjects.is_monotonic_increasing:
        new = np.append(True, np.diff(subjects.to_numpy()) != 0)
        return np.cumsum(new) - 1, pd.Index(subjects.to_numpy()[new])
    owners, ids = pd.factorize(subjects, sort=True)
    return owners, ids


def _sorted_rows(rows: Array, owners: Array, time: Array, values: list[Array]) -> Array:
    steps, times = np.diff(owners[rows]), time[rows]
    if not ((steps > 0) | ((steps == 0) & (times[1:] >= times[:-1]))).all():
        rows = rows[np.argsort(times)]
        rows = rows[
            np.argsort(owners[rows] * len(rows) + np.arange(len(rows)))
        ]  # a fast stable sort
        steps, times = np.diff(owners[rows]), time[rows]
    same = (steps == 0) & (times[1:] == times[:-1])
    if same.any():
        tied = np.append(same, False) | np.append(False, same)
        visit = np.cumsum(np.append(True, ~same))[tied]
        keys = [data[rows[tied]] for data in reversed(values)]
        rows[tied] = rows[tied][np.lexsort([*keys, visit])]
    return rows


def _visits(tied: Array, variable: Array) -> Array:
    """Each result's row: one for a subject's time, and more where a test was repeated at it."""
    if not len(variable):
        return np.zeros(0, np.int64)
    counting, new_visit = np.arange(len(variable)), np.append(True, ~tied)
    new_test = new_visit | np.append(True, np.diff(variable) != 0)
    repeat = counting - np.maximum.accumulate(np.where(new_test, counting, 0))
    rows = np.maximum.reduceat(repeat, np.flatnonzero(new_visit)) + 1
    return np.asarray((np.cumsum(rows) - rows)[np.cumsum(new_visit) - 1] + repeat)


def _spread(
    places: Array, owners: Array, time: Array, variable: Array, numbers: list[Array], count: int
) -> list[Array]:
    """Each of the `numbers`, which are the values and perhaps their sides, by variable."""
    size = int(places.max(initial=-1)) + 1
    results, spread = np.zeros(size, np.int64), np.full((len(numbers), count, size), np.nan)
    results[places] = np.arange(len(places))
    for columns, cells in zip(spread, numbers, strict=True):
        columns[variable, places] = cells
    return [owners[results], time[results], *(column for each in spread for column in each)]
