"""OMOP's fields, several of which say the same thing and may disagree."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from soapxr._cohort.censoring import ABOVE, BELOW
from soapxr._cohort.outcomes import truth_of
from soapxr._cohort.timescale import NANOSECONDS
from soapxr._errors import SoapError
from soapxr._input.cells.counted import parse_elapsed
from soapxr._input.cells.dates import in_zone
from soapxr._input.cells.ids import places_among
from soapxr._input.cells.table import Opener, Table
from soapxr._input.cells.text import TEXT, as_text, categorical, distinct, matching, present
from soapxr._input.rows.batches import Batch
from soapxr._input.rows.choice import Tests
from soapxr._input.rows.report import Report
from soapxr._input.rows.schema import Schema
from soapxr._input.spec import CODE, INEXACT, UNIT, VALUE, WRITTEN, Field, Spec


def _concept_ids(labels: pd.Series, column: Hashable, source: str) -> pd.Series:
    """A column with gaps is often saved as floats."""
    text, places = distinct(labels)
    if all(
        each.isdecimal() and each.isascii() and len(each) < 19 for each in text.tolist() if each
    ):
        return labels
    text = present(text, []).reindex(text.index, fill_value="")
    text = text.str.replace(r"[.,]0+$", "", regex=True)
    if (other := text[~matching(text, r"(-?\d{1,18})?")]).size:
        raise SoapError(
            f"{source}, row {labels.index[np.argmax(places == other.index[0])]}: "
            f"{other.iloc[0]!r} in column {column!r} is no concept id. "
            "Export concept ids as whole numbers."
        )
    return categorical(text, places, labels.index)


def concept_field(column: str, optional: bool = False) -> Field:
    return Field(column, "text", optional, _concept_ids)


DATE, CLOCK, ANSWER = "date", "clock", "answer"
MEASUREMENT = {
    "subject": Field("person_id", "id"),
    DATE: Field("measurement_date", "time"),
    "time": Field("measurement_datetime", "time", True),
    CODE: concept_field("measurement_concept_id"),
    VALUE: Field("value_as_number", "number"),
    WRITTEN: Field("value_source_value", "text", True),
    "operator": concept_field("operator_concept_id", True),
    UNIT: concept_field("unit_concept_id", True),
    ANSWER: concept_field("value_as_concept_id", True),
    CLOCK: Field("measurement_time", "text", True),
    "source_unit": Field("unit_source_value", "text", True),
}
SIDES = {"4171756": BELOW, "4171754": BELOW, "4172704": ABOVE, "4171755": ABOVE}  # <, <=, >, >=
# Yes, positive, detected and present, and their opposites, for a database without a vocabulary.
ANSWERS = dict.fromkeys(["4188539", "9191", "45884084", "4126681", "45877985", "4181412"], "yes")
ANSWERS |= dict.fromkeys(["4188540", "9189", "45878583", "9190", "45880296", "4132135"], "no")
OPEN_END = "2250-01-01"  # stands for a placeholder such as 9999-12-31
REASONS = "not_in_cohort", "in_several_cohorts", "index_not_observed"


class Omop(Schema):
    """`units` and `words` are by concept. `fates` are those of `People`."""

    def __init__(
        self,
        spec: Spec,
        units: dict[str, str],
        words: dict[str, str] | None = None,
        fates: pd.Series | None = None,
    ) -> None:
        super().__init__(
            spec, {name: x for name, x in MEASUREMENT.items() if name != ANSWER or words}
        )
        self._units, self._words, self._fates = units, words or {}, fates

    def open(self, open_table: Opener, others: dict[str, Field]) -> Table:
        table = super().open(open_table, others)
        if ANSWER not in table.found:
            return table
        fields, found = (
            table.fields | {WRITTEN: MEASUREMENT[WRITTEN]},
            {*table.found, WRITTEN, VALUE},
        )
        return replace(table.only(partial(self._worded, table)), fields=fields, found=sorted(found))

    def before_where(self, open_table: Opener, report: Report) -> Opener:
        """The cohort comes first, as in a database. Without `where`, `adapt` is quicker at it."""
        if (fates := self._fates) is None or not self.spec.where:
            return open_table

        def opened(fields: dict[str, Field]) -> Table:
            table = open_table(fields)

            def choose(batch: pd.DataFrame, new: bool) -> pd.DataFrame:
                kept = places_among(table.plain(batch["subject"]), fates.index) >= 0
                report.leave_out(REASONS[0], new * int(np.count_nonzero(~kept)))
                return batch[kept]

            return table.only(choose)

        return opened

    def _worded(self, table: Table, batch: pd.DataFrame, _: bool) -> pd.DataFrame:
        """A coded variable's text is its concept's name."""
        text = table.labels(batch, WRITTEN).astype(object) if WRITTEN in batch else ""
        words, tests = pd.Series(text, batch.index, object), Tests(self.spec)
        variables, answers = (
            table.labels(batch, CODE).map(tests.variable_of),
            table.labels(batch, ANSWER),
        )
        for name, levels in self.spec.levels.items():
            own = self._words
            if levels == ["no", "yes"]:
                own = {k: yes_or_no(k, word) or word for k, word in own.items()}
            rows = (variables == name) & answers.isin(list(own))
            words[rows] = answers[rows].astype(object).map(own)
        return batch.assign(**{WRITTEN: words.astype(TEXT), VALUE: batch.get(VALUE, np.nan)})

    def adapt(self, batch: Batch) -> None:
        report = batch.report
        if self._fates is not None:
            places = places_among(batch.values["subject"], self._fates.index)
            fates = np.append(self._fates, 0).astype(np.int8).take(places)
            for fate, reason in enumerate(REASONS):
                report.leave_out(reason, int(np.count_nonzero(fates == fate)))
            batch.keep(fates < 0)
        if self.spec.variables is None and DATE in batch.values:
            _drop_unmapped(batch)
        if CLOCK in batch.values and DATE in batch.values:
            _add_clock(batch)
        if "time" in batch.values:
            _join_times(batch)
        elif DATE in batch.values:
            _set_time(batch, batch.values[DATE], DATE)
        operators, places = distinct(batch.labels("operator"))
        sides = np.array([SIDES.get(each, 0) for each in operators], np.int8)
        batch.set(
            {
                UNIT: self._units_in(batch),
                INEXACT: sides.take(places) if sides.any() else np.int8(0),
            }
        )

    def _units_in(self, batch: Batch) -> pd.Series:
        concepts, places = distinct(batch.labels(UNIT))
        units = concepts.map(lambda x: self._units.get(x, x)).astype(TEXT)
        if (unmapped := concepts.isin(["", "0"]).to_numpy()).any():
            sources, others = distinct(batch.labels("source_unit"))
            places = np.where(unmapped[places], len(units) + others.astype(int), places)
            units = pd.concat([units, sources])
        return categorical(units, places, batch.values.index)


def _drop_unmapped(batch: Batch) -> None:
    if (rows := (batch.labels(CODE) == "0") & batch.filled(VALUE)).any():
        batch.report.remark(
            "{count} results have the concept 0, as in {example}, and were left out because it "
            "stands for any test without a mapping. To read one, ask for 0 with "
            "where={'measurement_source_value': ...}.",
            int(rows.sum()),
            batch.place(rows),
        )
        batch.report.leave_out("unmapped", int(rows.sum()))
        batch.keep(~rows)


def yes_or_no(concept: str, word: str) -> str | None:
    """What a coded result says, by its id or else by its name."""
    return ANSWERS.get(concept) or {True: "yes", False: "no", None: None}[truth_of(word)]


def dated(batch: Batch) -> pd.DataFrame:
    """The rows that have a person and a day. An "end" may be missing, or the `OPEN_END`."""
    names = [name for name in ("time", "end") if name in batch.table.fields]
    dates = {name: _days(batch, name) for name in names if name in batch.values}
    if "end" in names:
        zone, end = dates["time"].dt.tz, dates.get("end", dates["time"].shift(len(batch.values)))
        if end.dt.tz is None or zone is None:
            end = in_zone(wall_clock(end, None), zone and "UTC")
        far = matching(as_text(cells := batch.unread("end")), r"(2[3-9]|[3-9]\d)\d\d-.*")
        far_rows = end.index.isin(cells.index[far]) | (
            wall_clock(end, batch.spec.timezone) == "2099-12-31"
        )
        dates["end"], batch.unreadable["end"] = (
            end.mask(far_rows, pd.Timestamp(OPEN_END, tz=zone)),
            cells[~far],
        )
    rows = batch.values.assign(**dates)
    wrong = np.any([batch.spoilt(name) for name in names], axis=0)
    for name in dates.keys() & batch.columns.keys():
        batch.blame(name, batch.unread(name).index)
    empty = (rows["subject"].isna() | rows["time"].isna()).to_numpy() & ~wrong
    batch.problem(f"Rows without a person_id or a {batch.table.fields['time'].column}", empty)
    if "end" in rows:
        wrong |= (backwards := (rows["end"] < rows["time"]).to_numpy())
        batch.problem("Rows that end before they start", backwards)
    batch.report.count("records_dropped_invalid", int((wrong | empty).sum()))
    return rows[~(wrong | empty)]


def _days(batch: Batch, name: str) -> pd.Series:
    """Some databases have a time of day in a field for dates."""
    dates, zone = dates_in(batch, name), batch.spec.timezone
    if dates.dt.tz and not zone:
        return dates
    return (
        in_zone(wall_clock(dates, zone).dt.normalize(), zone).fillna(dates)
        if dates.count()
        else in_zone(dates, zone)
    )


def _add_clock(batch: Batch) -> None:
    """Older versions of the model have the time of day in a field of its own."""
    texts, places = distinct(batch.values[CLOCK])
    if not (valid := matching(texts, r"([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d+)?)?")).any():
        return
    clock = parse_elapsed(texts[valid]).reindex(places).set_axis(batch.values.index)
    date = dates_in(batch, DATE)
    day = wall_clock(date, batch.spec.timezone)
    found = in_zone(day.where(day == day.dt.normalize()) + clock, batch.spec.timezone)
    given = dates_in(batch, "time") if "time" in batch.values else found
    if not given.count() or given.dtype == found.dtype:
        batch.columns.setdefault("time", batch.columns[DATE])
        batch.set(
            {
                "time": given.mask(given == date).fillna(found).fillna(given)
                if given.count()
                else found
            }
        )


def _set_time(batch: Batch, time: pd.Series, blamed: str) -> None:
    """`blamed` is the field whose unreadable cells explain a missing time."""
    batch.unreadable["time"], batch.columns["time"] = batch.unread(blamed), batch.columns[blamed]
    batch.set({"time": time})


def _join_times(batch: Batch) -> None:
    """The datetime where there is one. On a placeholder's day, only its clock is real."""
    zone, report, source = batch.spec.timezone, batch.report, batch.table.name
    date, moment = (dates_in(batch, name) for name in (DATE, "time"))
    if date.count() and moment.count() and date.dtype != moment.dtype:
        if moment.dt.tz is None:
            date = date.dt.tz_localize(None)
        elif (date.notna() & moment.isna()).any():
            raise SoapError(f"{source} has times with a zone beside dates without. Pass timezone.")
        else:
            date = date.dt.tz_localize("UTC")
    if not moment.count() or not date.count():
        time, clash = moment if moment.count() else date, np.zeros(len(date), bool)
    elif _agree(date, moment):
        time, clash = moment.fillna(date) if moment.hasnans else moment, np.zeros(len(date), bool)
    else:
        day, clock = wall_clock(date, zone).dt.normalize(), wall_clock(moment, zone)
        apart = days_apart(day, clock) > 1  # zones can set them a day apart
        mended = in_zone(day + (clock - clock.dt.normalize()), zone or (moment.dt.tz and "UTC"))
        time = moment.mask(apart & is_placeholder(clock), mended).fillna(date)
        clash = (apart & ~is_placeholder(clock) & ~is_placeholder(day)).to_numpy()
    if count := int(clash.sum()):
        row = date.index[clash][0]
        example = f"being {date[row]:%Y-%m-%d} and {moment[row]} in {batch.place(clash)}"
        description = "Rows whose measurement_date and measurement_datetime disagree"
        report.problem(description, count, example)
        report.leave_out("contradictory_time", count)
        report.lose(count)
    for name in ("time", DATE):  # the other field stands in for an unreadable one
        if len(rows := batch.unread(name).index):
            report.count("cells_blanked_invalid", batch.blame(name, rows[time[rows].notna()]))
    _set_time(batch, time, DATE if len(batch.unread(DATE)) else "time")
    batch.keep(~clash)


def _agree(date: pd.Series, moment: pd.Series) -> bool:
    """Whether no datetime lies outside the day of its date, which is usual and quick to see."""
    gap = moment.array.asi8 - date.array.asi8
    return not ((gap.view(np.uint64) >= NANOSECONDS["days"]) & ~moment.array.isna()).any()


def dates_in(batch: Batch, name: str) -> pd.Series:
    column = batch.values[name]
    if column.dtype.kind != "M" and column.count():
        raise SoapError(
            f"{batch.columns[name].where} holds {batch.columns[name].kind}, not dates. "
            "If they stand for dates, pass date_format; for a spreadsheet's count of days, 'excel'."
        )
    return column if column.dtype.kind == "M" else pd.Series(index=column.index, dtype="M8[ns]")


def wall_clock(dates: pd.Series, zone: str | None) -> pd.Series:
    return dates.dt.tz_convert(zone or "UTC").dt.tz_localize(None) if dates.dt.tz else dates


def days_apart(first: pd.Series, second: pd.Series) -> pd.Series:
    first, second = (dates.dt.as_unit("s").dt.normalize() for dates in (first, second))
    return (first - second).abs() / pd.Timedelta(days=1)


def is_placeholder(dates: pd.Series) -> pd.Series:
    """The days that databases and spreadsheets count from."""
    return (dates < "1900-01-03") | dates.dt.normalize().isin(pd.to_datetime(["1960", "1970"]))
