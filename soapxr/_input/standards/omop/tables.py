"""OMOP's fields, several of which say the same thing and may disagree."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from soapxr._cohort.censoring import ABOVE, BELOW
from soapxr._errors import SoapError
from soapxr._input.cells.dates import in_zone
from soapxr._input.cells.table import Opener
from soapxr._input.cells.text import TEXT, categorical, distinct, matching, present
from soapxr._input.rows.batches import Batch, batches_of
from soapxr._input.rows.clock import middle_of
from soapxr._input.rows.report import Report
from soapxr._input.rows.schema import Schema
from soapxr._input.rows.validation import Rows, described, faults_of
from soapxr._input.spec import CODE, INEXACT, UNIT, VALUE, WRITTEN, Field


def _concept_ids(labels: pd.Series, column: Hashable, source: str) -> pd.Series:
    """A column with gaps is often saved as floats."""
    text, places = distinct(labels)
    text = present(text, []).reindex(text.index, fill_value="")
    text = text.str.replace(r"[.,]0+$", "", regex=True)
    if (other := text[~matching(text, r"(-?\d+)?")]).size:
        raise SoapError(
            f"{source}, row {labels.index[np.argmax(places == other.index[0])]}: "
            f"{other.iloc[0]!r} in column {column!r} is no concept id. "
            "Export concept ids as whole numbers."
        )
    return categorical(text, places, labels.index)


DATE = "date"
MEASUREMENT = {
    "subject": Field("person_id", "id"),
    DATE: Field("measurement_date", "time"),
    "time": Field("measurement_datetime", "time", True),
    CODE: Field("measurement_concept_id", "text", False, _concept_ids),
    VALUE: Field("value_as_number", "number"),
    WRITTEN: Field("value_source_value", "text", True),
    "operator": Field("operator_concept_id", "text", True, _concept_ids),
    UNIT: Field("unit_concept_id", "text", True, _concept_ids),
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


class Omop(Schema):
    def adapt(self, batch: Batch) -> None:
        if "time" in batch.values:
            _join_times(batch)
        elif DATE in batch.values:
            _set_time(batch, batch.values[DATE], DATE)
        unit = batch.labels(UNIT).astype(TEXT)
        unit = unit.mask(unit.isin(["", "0"]), batch.labels("source_unit").astype(TEXT))
        operator = batch.labels("operator")
        inexact = np.select([operator.isin([concept]) for concept in SIDES], list(SIDES.values()))
        batch.set({UNIT: unit.astype("category"), INEXACT: inexact})


def _set_time(batch: Batch, time: pd.Series, blamed: str) -> None:
    """`blamed` is the field whose unreadable cells explain a missing time."""
    batch.unreadable["time"], batch.columns["time"] = batch.unread(blamed), batch.columns[blamed]
    batch.set({"time": time})


def _join_times(batch: Batch) -> None:
    """The datetime where there is one. On a placeholder's day, only its clock is real."""
    zone, report, source = batch.spec.timezone, batch.report, batch.table.name
    date, moment = (_dates(batch, name) for name in (DATE, "time"))
    if date.count() and moment.count() and date.dtype != moment.dtype:
        if moment.dt.tz is None:
            date = date.dt.tz_localize(None)
        elif (date.notna() & moment.isna()).any():
            raise SoapError(f"{source} has times with a zone beside dates without. Pass timezone.")
        else:
            date = date.dt.tz_localize("UTC")
    if not moment.count() or not date.count():
        time, clash = moment if moment.count() else date, np.zeros(len(date), bool)
    else:
        day, clock = _wall(date, zone).dt.normalize(), _wall(moment, zone)
        apart = _days_apart(day, clock) > 1  # zones can set them a day apart
        mended = in_zone(day + (clock - clock.dt.normalize()), zone or (moment.dt.tz and "UTC"))
        time = moment.mask(apart & _is_placeholder(clock), mended).fillna(date)
        clash = (apart & ~_is_placeholder(clock) & ~_is_placeholder(day)).to_numpy()
    if count := int(clash.sum()):
        row = date.index[clash][0]
        example = f"being {date[row]:%Y-%m-%d} and {moment[row]} in {batch.place(clash)}"
        description = "Rows whose measurement_date and measurement_datetime disagree"
        report.problem(description, count, example)
        report.leave_out("contradictory_time", count)
        report.lose(count)
    for name in ("time", DATE):  # the other field stands in for an unreadable one
        spare = batch.unread(name).index.intersection(time.dropna().index)
        report.count("cells_blanked_invalid", batch.blame(name, spare))
    _set_time(batch, time, DATE if len(batch.unread(DATE)) else "time")
    batch.keep(~clash)


def _dates(batch: Batch, name: str) -> pd.Series:
    column = batch.values[name]
    if column.dtype.kind != "M" and column.count():
        raise SoapError(
            f"{batch.columns[name].where} holds {batch.columns[name].kind}, not dates. "
            "If they stand for dates, pass date_format; for a spreadsheet's count of days, 'excel'."
        )
    return column if column.dtype.kind == "M" else pd.Series(index=column.index, dtype="M8[ns]")


def _wall(dates: pd.Series, zone: str | None) -> pd.Series:
    return dates.dt.tz_convert(zone or "UTC").dt.tz_localize(None) if dates.dt.tz else dates


def _days_apart(first: pd.Series, second: pd.Series) -> pd.Series:
    first, second = (dates.dt.as_unit("s").dt.normalize() for dates in (first, second))
    return (first - second).abs() / pd.Timedelta(days=1)


def _is_placeholder(dates: pd.Series) -> pd.Series:
    """The days that databases and spreadsheets count from."""
    return (dates < "1900-01-03") | dates.dt.normalize().isin(pd.to_datetime(["1960", "1970"]))


def births(open_table: Opener, report: Report) -> Rows:
    """birth_datetime where it agrees with the year, month and day; else the middle of those."""
    for batch in batches_of(open_table(PERSON), report):
        zone = batch.spec.timezone
        given = batch.values.reindex(columns=["year", "month", "day"]).replace(0, np.nan)
        year = given["year"].where(given["year"].isin(range(1700, 2260)))
        month = given["month"].where(given["month"].isin(range(1, 13)))
        middle = middle_of(year, month)
        day = given["day"].where(given["day"].isin(range(1, 32)))
        day = day.where(~(day > middle.dt.days_in_month) | month.isna())
        stated = middle + pd.to_timedelta((day - 15).where(month.notna()).fillna(0), "D")
        invalid = (given.notna() & pd.concat([year, month, day], axis=1).isna()).any(axis=1)

        birth, clash = in_zone(stated, zone), pd.Series(False, year.index)
        if "origin" in batch.values and (exact := _dates(batch, "origin")).count():
            wall = _wall(exact, zone)
            slack = np.select([month.isna(), day.isna()], [185, 17], 1)
            apart = _days_apart(stated, wall) > slack
            clash = apart & ~_is_placeholder(wall)
            birth = in_zone(stated, zone or (exact.dt.tz and "UTC"))
            birth, invalid = exact.mask(apart).fillna(birth), invalid & exact.mask(apart).isna()

        faults = faults_of(batch, PERSON)
        for rows, description in [
            (invalid, "People whose year, month or day of birth is impossible"),
            (clash, "People whose birth_datetime disagrees with their year, month or day of birth"),
        ]:
            places = rows.index[rows].astype(str)
            faults[rows] = f"{description}\nin row " + places + f" of {batch.table.name}"
        batch.values = batch.values[["subject"]].assign(origin=birth)
        yield described(batch, faults)
