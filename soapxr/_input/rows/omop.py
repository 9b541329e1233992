"""OMOP's fields, several of which say the same thing and may disagree."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from soapxr._cohort.censoring import ABOVE, BELOW
from soapxr._errors import SoapError
from soapxr._input.cells.dates import in_zone
from soapxr._input.cells.text import TEXT
from soapxr._input.cells.typed import Typed, typed_batches
from soapxr._input.rows.clock import middle_of
from soapxr._input.rows.report import Report
from soapxr._input.rows.validation import described, faults_of
from soapxr._input.spec import CODE, INEXACT, UNIT, VALUE, WRITTEN, Field, Opener, Spec

DATE = "date"
MEASUREMENT = {
    "subject": Field("person_id", "id"),
    DATE: Field("measurement_date", "time"),
    "time": Field("measurement_datetime", "time", True),
    CODE: Field("measurement_concept_id", "concept"),
    VALUE: Field("value_as_number", "number"),
    WRITTEN: Field("value_source_value", "text", True),
    "operator": Field("operator_concept_id", "concept", True),
    UNIT: Field("unit_concept_id", "concept", True),
    "source_unit": Field("unit_source_value", "text", True),
}
PERSON = {
    "subject": Field("person_id", "id"),
    "year": Field("year_of_birth", "number"),
    "month": Field("month_of_birth", "number", True),
    "day": Field("day_of_birth", "number", True),
    "origin": Field("birth_datetime", "time", True),
}
SIDES = {"4171756": BELOW, "4171754": BELOW, "4172704": ABOVE, "4171755": ABOVE}  # <, <=, >, >=
_DAY = pd.Timedelta(days=1)  # by which zones can set a date and its datetime apart


def adapt(typed: Typed, report: Report) -> Typed:
    batch = typed.values
    if "time" in batch:
        typed = _with_times(typed, report)
    else:
        typed = _as_time(typed, batch[DATE], typed.unreadable[DATE], DATE)
    return with_units(typed)


def with_units(typed: Typed) -> Typed:
    batch, blank = typed.values, pd.Series("", typed.values.index, TEXT)
    unit = batch.get(UNIT, blank).astype(TEXT)
    unit = unit.mask(unit.isin(["", "0"]), batch.get("source_unit", blank).astype(TEXT))
    operator = batch.get("operator", blank)
    inexact = np.select([operator.isin([concept]) for concept in SIDES], list(SIDES.values()))
    return typed._replace(values=batch.assign(**{UNIT: unit.astype("category"), INEXACT: inexact}))


def _as_time(typed: Typed, time: pd.Series, unreadable: pd.Series, column: str) -> Typed:
    return typed._replace(
        values=typed.values.assign(time=time),
        unreadable=typed.unreadable | {"time": unreadable},
        columns=typed.columns | {"time": typed.columns[column]},
    )


def _with_times(typed: Typed, report: Report) -> Typed:
    """The datetime where there is one. On a placeholder's day, only its clock is real."""
    zone = typed.columns[DATE].spec.timezone
    date, moment = (_dates(typed, name) for name in (DATE, "time"))
    if date.count() and moment.count() and date.dtype != moment.dtype:
        if moment.dt.tz is None:
            date = date.dt.tz_localize(None)
        elif (date.notna() & moment.isna()).any():
            raise SoapError(
                f"{typed.source} has times with a zone beside dates without. Pass timezone."
            )
        else:
            date = date.dt.tz_localize("UTC")
    if not moment.count() or not date.count():
        time, clash = moment if moment.count() else date, np.zeros(len(date), bool)
    else:
        day, clock = _wall(date, zone).dt.normalize(), _wall(moment, zone)
        apart = _days_apart(day, clock) > 1
        mended = in_zone(day + (clock - clock.dt.normalize()), zone or (moment.dt.tz and "UTC"))
        time = moment.mask(apart & _is_placeholder(clock), mended).fillna(date)
        clash = (apart & ~_is_placeholder(clock) & ~_is_placeholder(day)).to_numpy()
    if clash.any():
        row = date.index[clash][0]
        example = f"being {date[row]:%Y-%m-%d} and {moment[row]} in row {row} of {typed.source}"
        description = "Rows whose measurement_date and measurement_datetime disagree"
        report.problem(description, int(clash.sum()), example)
        report.drop("contradictory_time", int(clash.sum()))
        report.counts["rows_read"] += int(clash.sum())
        report.lose(int(clash.sum()))
    for name in ("time", DATE):  # the other field stands in for an unreadable one
        cells = typed.unreadable[name]
        if len(spare := cells.index.intersection(time.dropna().index)):
            description, example = typed.fault(name, spare[0])
            report.problem(description, len(spare), example)
            report.counts["cells_blanked_invalid"] += len(spare)
    blamed = DATE if len(typed.unreadable[DATE]) else "time"
    typed = _as_time(typed, time, typed.unreadable[blamed], blamed)
    return typed._replace(values=typed.values[~clash])


def _dates(typed: Typed, name: str) -> pd.Series:
    column = typed.values[name]
    if column.dtype.kind != "M" and column.count():
        raise SoapError(
            f"{typed.columns[name].where} holds {typed.columns[name].kind}, not dates. "
            "If they stand for dates, pass date_format; for a spreadsheet's count of days, 'excel'."
        )
    return column if column.dtype.kind == "M" else pd.Series(index=column.index, dtype="M8[ns]")


def _wall(dates: pd.Series, zone: str | None) -> pd.Series:
    return dates.dt.tz_convert(zone or "UTC").dt.tz_localize(None) if dates.dt.tz else dates


def _days_apart(first: pd.Series, second: pd.Series) -> pd.Series:
    return (
        first.dt.as_unit("s").dt.normalize() - second.dt.as_unit("s").dt.normalize()
    ).abs() / _DAY


def _is_placeholder(dates: pd.Series) -> pd.Series:
    """The days that databases and spreadsheets count from."""
    return (dates < "1900-01-03") | dates.dt.normalize().isin(pd.to_datetime(["1960", "1970"]))


def births(open_table: Opener, spec: Spec, report: Report) -> Iterator[pd.DataFrame]:
    """birth_datetime where it agrees with the year, month and day; else the middle of those."""
    for typed in typed_batches(open_table(PERSON), PERSON, spec):
        given = typed.values.reindex(columns=["year", "month", "day"]).replace(0, np.nan)
        year = given["year"].where(given["year"].isin(range(1700, 2260)))
        month = given["month"].where(given["month"].isin(range(1, 13)))
        middle = middle_of(year, month)
        day = given["day"].where(given["day"].isin(range(1, 32)))
        day = day.where(~(day > middle.dt.days_in_month) | month.isna())
        stated = middle + pd.to_timedelta((day - 15).where(month.notna()).fillna(0), "D")
        invalid = (given.notna() & pd.concat([year, month, day], axis=1).isna()).any(axis=1)

        birth, clash = in_zone(stated, spec.timezone), pd.Series(False, year.index)
        if "origin" in typed.values and (exact := _dates(typed, "origin")).count():
            wall = _wall(exact, spec.timezone)
            slack = np.select([month.isna(), day.isna()], [185, 17], 1)
            apart = _days_apart(stated, wall) > slack
            clash = apart & ~_is_placeholder(wall)
            birth = in_zone(stated, spec.timezone or (exact.dt.tz and "UTC"))
            birth, invalid = exact.mask(apart).fillna(birth), invalid & exact.mask(apart).isna()

        faults = faults_of(typed, PERSON)
        for rows, description in [
            (invalid, "People whose year, month or day of birth is impossible"),
            (clash, "People whose birth_datetime disagrees with their year, month or day of birth"),
        ]:
            places = rows.index[rows].astype(str)
            faults[rows] = f"{description}\nin row " + places + f" of {typed.source}"
        yield described(
            typed.values[["subject"]].assign(origin=birth), faults, typed.source, report
        )
