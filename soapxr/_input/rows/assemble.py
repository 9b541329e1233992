"""Validated rows of whole subjects, sorted into a cohort."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.censoring import with_sides
from soapxr._cohort.compound_ids import part_of
from soapxr._cohort.layout import RESERVED, new_cohort
from soapxr._cohort.timescale import NANOSECONDS
from soapxr._cohort.varying import blank
from soapxr._errors import SoapError, listing
from soapxr._input.cells.series import gaps, places_of
from soapxr._input.cells.text import TEXT
from soapxr._input.rows import clock, losses
from soapxr._input.rows.changes import Records, in_force, with_changes
from soapxr._input.rows.compound import without_stems
from soapxr._input.rows.follow_up import INDEX, FollowUp, Marks
from soapxr._input.rows.levels import note_levels
from soapxr._input.rows.report import Report
from soapxr._input.rows.shape import Shape
from soapxr._input.rows.subjects import as_array, constants_of
from soapxr._input.spec import FAULT, LISTED, VALUE, VARIABLE, side_of
from soapxr._types import Array

LONGEST_LIFE = 130  # years


def assemble(rows: pd.DataFrame, shape: Shape, report: Report) -> xr.Dataset:
    """Subjects by id and rows by time, so that the input's order leaves no trace."""
    rows = without_stems(rows) if shape.id_columns and shape.listed else rows
    spec, (owners, ids) = shape.spec, _numbered(rows["subject"])
    marks, members = Marks(rows, owners, len(ids), spec), np.zeros(len(ids), bool)
    results, changes = _sorted(rows, owners, shape, marks, report)
    members[marks.owners[marks.marks == INDEX]] = True  # they stay even without results
    if spec.events and spec.indexed:
        indexed = np.bincount(owners[~gaps(rows["origin"])], minlength=len(ids)) > 0
        members[marks.owners] |= indexed[marks.owners]
    constants = pd.DataFrame(index=pd.RangeIndex(len(ids)))
    if spec.constants:  # only those of subjects who stay are checked
        seen = members.copy()
        seen[results.owners] = seen[changes.owners] = True
        telling = np.any([~gaps(rows[x]) for x in (*spec.constants, FAULT, LISTED) if x in rows], 0)
        own = seen[owners] & telling
        constants = constants_of(rows[own].assign(subject=owners[own]), ids, seen, shape, report)
    origin = _origins(rows["time"], constants, results, changes, marks, report)
    if spec.events or spec.exposures or spec.aged:
        follow_up = FollowUp(marks, results, origin)
        changes = follow_up.exposures(changes) if spec.exposures else changes
        for name, column in follow_up.columns(
            lambda x: clock.on_scale(x, origin, shape.scale, spec)
        ):
            if name in (*constants, *shape.variables, *spec.time_varying, *RESERVED):
                raise SoapError(f"The events need the name {name!r}, which is taken. Rename one.")
            constants[name] = column

    def on_scale(records: Records) -> Records:
        origins = None if origin is None else origin[records.owners]
        return records._replace(time=clock.on_scale(records.time, origins, shape.scale, spec))

    results = on_scale(results)
    kept, invalid = _believed(results, spec.window, ids, shape, report)
    if not kept.all():
        report.lost += losses.among(results.only(invalid).cells, list(shape.variables))
        results = results.only(kept)
    report.counts["rows_kept"] += len(results.time)
    measured = int(np.count_nonzero(np.diff(results.owners, prepend=-1)))
    tied = _tied(results.owners, results.time)
    repeated = tied & (np.diff(results.cells[VARIABLE]) == 0) if spec.long else tied
    report.tallies["tied"] += int(np.count_nonzero(repeated))
    if spec.long:
        results = _spread(results, tied, shape)
    if spec.time_varying:
        changes = on_scale(changes)
        with report.only_problems() as aside:
            changes = changes.only(_believed(changes, None, ids, shape, aside)[0])
        if spec.window is not None:
            changes = changes.only(in_force(changes, results.owners, shape.scale, spec.window))
        results = with_changes(results, changes, ids, report)

    size = np.bincount(results.owners, minlength=len(ids))
    left = members | (size > 0)
    report.tallies["people"] += len(ids)
    report.tallies["people kept"] += int(left.sum())
    report.tallies["people measured"] += measured
    if not left.all():
        size = size[left]
        ids, constants = ids[left], constants.iloc[left]
        origin = None if origin is None else origin[left]
    variables: dict[str, Any] = {
        name: ("obs", results.cells[name], shape.attrs[name] | ({"units": unit} if unit else {}))
        for name, unit in shape.variables.items()
    }
    for name in spec.time_varying:
        note_levels(name, pd.Series(results.cells[name]), spec, report)
        variables[name] = ("obs", results.cells[name], shape.attrs[name])
    for k, (name, dtype) in enumerate(shape.id_columns.items()):
        constants[name] = part_of(pd.Series(ids, constants.index), k).astype(dtype)
    for name, column in constants.items():
        note_levels(name, column, spec, report)
        variables[name] = ("subject", as_array(column), shape.attrs.get(name, {}))
    if origin is not None:
        zone = {"time_zone": "UTC"} if getattr(rows["time"].dtype, "tz", None) else {}
        variables["origin"] = ("subject", clock.converted(origin, spec), zone)
    attrs = shape.scale.attrs
    ds = new_cohort(ids, size, results.time, variables, time_attrs=attrs)
    for name in shape.variables if spec.sides else ():
        sides = np.nan_to_num(results.cells[side_of(name)]).astype(np.float32)
        report.count("cells_censored", int(np.count_nonzero(sides)))
        ds = with_sides(ds, name, sides)
    return ds if origin is None else ds.set_coords("origin")


def _origins(
    time: pd.Series,
    constants: pd.DataFrame,
    results: Records,
    changes: Records,
    marks: Marks,
    report: Report,
) -> Array | None:
    """They leave the `constants`."""
    if (spec := marks.spec).origin is None:
        return None
    if spec.origin == "first":
        origin = blank(results.time.dtype, marks.count)
        for records in (changes, results):  # a change comes first only where there is no result
            first = np.diff(records.owners, prepend=-1) > 0
            origin[records.owners[first]] = records.time[first]
        return (
            np.where(np.isnat(origin), marks.first(INDEX), origin) if marks.marks.size else origin
        )
    origin = as_array(clock.like_times(constants.pop("origin"), time, spec)).copy()
    if "%y" in (spec.date_format or "") and origin.dtype.kind == "M":
        origin = clock.in_century(origin, marks.last_seen(results), spec, report)
    return marks.births(origin, results)


def _sorted(
    rows: pd.DataFrame, owners: Array, shape: Shape, marks: Marks, report: Report
) -> tuple[Records, Records]:
    """The results, and the records of time-varying covariates, while subjects were observed."""
    spec, time, dated = shape.spec, as_array(times := rows["time"]), ~gaps(times)
    names = [VARIABLE] * spec.long + [*spec.measures, *spec.sides.values()]
    results = Records(owners, time, {name: as_array(rows[name]) for name in names})
    usable = dated & (results.cells[VARIABLE] >= 0) if spec.long else dated
    changes = Records(owners[:0], time[:0], {})
    if spec.time_varying:
        recorded = dated & ~np.all([gaps(rows[name]) for name in spec.time_varying], axis=0)
        usable, recorded = usable & ~recorded, marks.observed(results, recorded, Report())
        cells = {name: as_array(rows[name][recorded]) for name in spec.time_varying}
        changes = _in_order(Records(owners[recorded], time[recorded], cells), [])
    usable = marks.observed(results, usable, report)
    return _in_order(results if usable.all() else results.only(usable), names), changes


def _believed(
    records: Records, window: Any, ids: pd.Index, shape: Shape, report: Report
) -> tuple[Array, Array]:
    """Which rows have an origin and lie in the window; and which are invalid."""
    time, origin, scale = records.time, shape.spec.origin, shape.scale
    kept = np.ones(len(time), bool)

    def subject(rows: Array) -> str:
        return listing(ids[records.owners[rows][:1]])

    if origin:
        years = time * (NANOSECONDS[scale.unit] / NANOSECONDS["years"] if scale.unit else 0)
        for reason, lost, description in [
            ("missing_origin", np.isnan(time), f"Rows of subjects without an origin {origin!r}"),
            ("before_birth", (years < -1) & (origin == "birth"), "Rows dated before birth"),
        ]:
            if lost.any():
                report.problem(description, int(lost.sum()), f"of subject {subject(lost)}")
                report.drop(reason, int(lost.sum()))
                kept &= ~lost
        if origin == "birth" and (early := kept & (time < 0)).any():
            text = "{count} rows have a negative age, as for subject {example}."
            report.remark(
                f"{text} window=(0, None) leaves them out.", int(early.sum()), subject(early)
            )
    invalid = ~kept
    if window is not None:
        outside = kept & ~clock.in_window(time, scale, window)
        report.drop("outside_window", int(outside.sum()))
        kept &= ~outside
    if origin and (far := kept & (np.abs(years) > LONGEST_LIFE)).any():
        report.remark(
            f"{{count}} rows lie over {LONGEST_LIFE} years from their origin, as for subject "
            "{example}. A date may be a placeholder, or shifted to hide an age; window leaves such "
            "rows out.",
            int(far.sum()),
            subject(far),
        )
    return kept, invalid


def _runs(cells: Any) -> tuple[Array, Array]:
    """Where each run of equal cells starts, and its length."""
    new = np.ones(len(cells) + 1, bool)
    new[1:-1] = cells[1:] != cells[:-1]
    edges = np.flatnonzero(new)
    return edges[:-1], np.diff(edges)


def _numbered(subjects: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's place among the sorted ids; and those. A subject's rows mostly come together."""
    cells = subjects.array if subjects.dtype == TEXT else subjects.to_numpy()
    if cells.dtype.kind == "i":
        places, heads = places_of(cells)
        return places.astype(np.int32, copy=False), pd.Index(heads)
    starts, size = _runs(cells)
    heads = cells[starts]
    if (heads[1:] > heads[:-1]).all():
        places = np.arange(len(heads))
    else:
        places, heads = pd.factorize(heads, sort=True)
    places = places.astype(np.int32) if len(heads) < 2**31 else places  # half as much to read
    return np.repeat(places, size), pd.Index(heads, copy=False)


def _tied(owners: Array, time: Array) -> Array:
    """Which rows but the first have the subject and time of the row before."""
    tied: Array = time[1:] == time[:-1]
    return tied & (owners[1:] == owners[:-1]) if tied.any() else tied


def _in_order(records: Records, ties: list[str]) -> Records:
    """By subject, time and then these cells. The arrays are new, as the user may own the old."""
    owners, time, cells = records
    ticks = time if time.dtype.kind == "f" else time.view(np.int64)
    new = owners[1:] > owners[:-1]
    if (owners[1:] < owners[:-1]).any() or ((ticks[1:] < ticks[:-1]) & ~new).any():
        rows, same = _roughly_sorted(owners, ticks)
        owners, time, cells = records.only(rows)
    else:
        time, cells = time.copy(), {name: column.copy() for name, column in cells.items()}
        same = _tied(owners, time)
    if same.any():
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        visit = np.cumsum(~np.append(False, same)[tied])
        keys = [*(cells[name] for name in reversed(ties)), time.view(ticks.dtype)]
        rows = tied[np.lexsort([*(key[tied] for key in keys), visit])]
        for column in (time, *cells.values()):  # a time may be 0.0 or -0.0
            column[tied] = column[rows]
    return Records(owners, time, cells)


def _roughly_sorted(owners: Array, ticks: Array) -> tuple[Array, Array]:
    """The rows by subject and rounded time, and which of them but the first tie with the last.

    One integer holds both of those and the row, since numbers sort far faster than their indices.
    """
    row_bits = len(ticks).bit_length()
    time_bits = min(63 - row_bits - int(owners.max()).bit_length(), 52)
    low, high = float(ticks.min()) / 2, float(ticks.max()) / 2
    keys = ((ticks / 2 - low) / (high - low or 1) * (2**time_bits - 1)).astype(np.int64)
    keys |= np.left_shift(owners, time_bits, dtype=np.int64)
    keys <<= row_bits
    keys |= np.arange(len(keys))
    keys.sort()
    rows = keys & (2**row_bits - 1)
    keys >>= row_bits
    return rows, keys[1:] == keys[:-1]


def _visits(tied: Array, variable: Array) -> Array:
    """Each result's row: one for a subject's time, and more where a test was repeated at it."""
    counting, new_visit = np.arange(len(variable)), np.append(True, ~tied)
    new_test = new_visit | np.append(True, np.diff(variable) != 0)
    repeat = counting - np.maximum.accumulate(np.where(new_test, counting, 0))
    rows = np.maximum.reduceat(repeat, np.flatnonzero(new_visit)) + 1
    return np.asarray((np.cumsum(rows) - rows)[np.cumsum(new_visit) - 1] + repeat)


def _spread(results: Records, tied: Array, shape: Shape) -> Records:
    """A long table's results, with a column for each variable, and perhaps one for its sides."""
    variable, visits, cells = (
        results.cells[VARIABLE],
        results._replace(cells={}),
        dict[str, Array](),
    )
    places = rows = np.arange(len(variable))
    if tied.any() and not shape.spec.row_per_result:
        places = _visits(tied, variable)
        shown = np.zeros(places.max() + 1, np.int64)
        shown[places] = rows
        visits = visits.only(shown)
    names = {VALUE: list(shape.variables), side_of(VALUE): list(map(side_of, shape.variables))}
    for source in names.keys() & results.cells.keys():
        spread = np.full((len(shape.variables), len(visits.time)), np.nan)
        spread[variable, places] = results.cells[source]
        cells.update(zip(names[source], spread, strict=True))
    return visits._replace(cells=cells)
