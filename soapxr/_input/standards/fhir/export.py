"""A FHIR Bulk Data export as a long table of results, a table of patients, and dated marks."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from soapxr._cohort.censoring import ABOVE, BELOW
from soapxr._errors import SoapError, listing
from soapxr._input.cells.dates import in_zone, parse_dates
from soapxr._input.cells.table import Table
from soapxr._input.cells.text import TEXT, matching, replaced
from soapxr._input.files.header import folded, locate_fields
from soapxr._input.files.streams import expand
from soapxr._input.reading.sources import Opened
from soapxr._input.rows.batches import Batch
from soapxr._input.rows.choice import Tests, label
from soapxr._input.rows.follow_up import EARLIEST_BIRTH, END, SEEN, marked, occurring
from soapxr._input.rows.report import Report
from soapxr._input.rows.schema import Schema
from soapxr._input.spec import AS_TEXT, CODE, INEXACT, UNIT, VALUE, WRITTEN, Field, Spec
from soapxr._input.standards.fhir import identity, survey
from soapxr._input.standards.fhir.people import COVARIATES, UNDATED, Happening, Patient
from soapxr._input.standards.fhir.survey import CELLS, Codes, Survey
from soapxr._storage.place import Place

FIELDS = {
    "subject": Field("subject", "id"),
    "time": Field("effective", "time"),
    CODE: Field("code", "text"),
    VALUE: Field("value", "number"),
    "comparator": Field("comparator", "text"),
    UNIT: Field("unit", "text"),
    WRITTEN: Field("text", "text"),
}
_NAME = re.compile(r"(?!(log|manifest|metadata)\.).*\.(ndjson|jsonl?)(\.(gz|bz2|xz|zst|zip))?")
BATCH_ROWS = 2**18


class Fhir(Schema):
    def adapt(self, batch: Batch) -> None:
        """Each comparator is a side, and a number in a valueString is marked as text."""
        signs = batch.values["comparator"]
        sides = np.select([signs.isin(["<", "<="]), signs.isin([">", ">="])], [BELOW, ABOVE])
        batch.set({INEXACT: sides, AS_TEXT: batch.values[WRITTEN] != ""})


class Export(NamedTuple):
    observations: Opened
    patients: Opened  # empty if there is none
    marks: list[pd.DataFrame]
    descriptions: dict[str, str]  # by code
    report: Report  # of the resources that are in neither table
    spec: Spec  # with the zone of the dates, if the results show it


class _Context(NamedTuple):
    spec: Spec
    ids: dict[str, str]  # for identifiers, and for records that were merged into others

    def subjects(self, ids: pd.Series) -> pd.Series:
        return ids.map(self.ids).astype(TEXT).fillna(ids) if self.ids else ids

    def times(self, texts: pd.Series) -> pd.Series:
        """Beside results that have no zone, only the dates can be compared."""
        return texts if self.spec.timezone else replaced(texts, {r"[T ]\d.*": ""})

    def dated(self, subjects: Any, texts: Any) -> pd.DataFrame:
        """NaT where a date is unreadable."""
        rows = pd.DataFrame({"subject": subjects, "time": texts}, dtype=TEXT).reset_index(drop=True)
        parts = parse_dates(self.times(rows["time"]), False, None)
        found = [in_zone(x, self.spec.timezone) for x in parts.values() if len(x)]
        time = pd.concat(found).reindex(rows.index) if found else pd.NaT
        return rows.assign(subject=self.subjects(rows["subject"]).replace("", None), time=time)


def _offsets(times: pd.Series) -> list[str]:
    """The commonest first. FHIR gives one to every clock time, but a date is a local day."""
    clock = r".{8,10}[T ]\d\d:\d\d[\d:.]*"
    clocks = times[matching(times, rf"{clock} ?(?:[Zz]|[-+](?:0\d|1[0-4])(?::?[0-5]\d)?)")]
    if not len(clocks) or matching(times, clock).any():
        return []
    forms = {"[Zz]$": "+00", r"^.*([-+]\d\d):?(\d\d)?$": r"\1:\2", ":$": ":00"}
    counts = replaced(clocks.iloc[:: len(clocks) // 10_000 + 1], forms).value_counts()
    return sorted(counts.index, key=lambda offset: (-counts[offset], offset))


def export_of(
    source: Any,
    spec: Spec,
    parallel: bool = False,
    listed: bool = False,
    events: dict[str, list[Any]] | None = None,
) -> Export:
    files, tests = expand(source, spec.storage_options, _holds_resources), Tests(spec)
    events = {name: list(map(label, own)) for name, own in (events or {}).items()}
    focused = "focus" in map(folded, spec.where)
    codes = Codes(tests.codes, tests.names is None, focused, listed, events)
    calls = [partial(survey.surveyed, file, spec.encoding, codes) for file in files]
    if parallel:
        surveys = list(dask.compute(*(dask.delayed(call, pure=False)() for call in calls)))
    else:
        surveys = [call() for call in calls]
    report = Report.merged(each.report for each in surveys)
    if not any(each.facts for each in surveys):
        names = listing(map(str, files), 3)
        raise SoapError(f"No Observation can be read from {names}.{report.causes}")
    identity.check_systems(surveys)
    standing, patients = identity.standing(surveys, files, report), identity.patients_of(surveys)
    ids = identity.resolved_ids(surveys, patients, report)
    offsets = [] if spec.timezone else _offsets(standing["effective"][standing["results"] > 0])
    dates = [x.time for each in surveys for x in each.happenings if x.events]
    if events and offsets[1:] and any(len(x) == 10 for x in (*dates, *(p.death for p in patients))):
        report.warn(
            f"The results have the offsets {listing(offsets)}, and the dates of events were taken "
            f"as days at {offsets[0]}. A result near midnight may then lie on the wrong side of an "
            "event. Pass timezone, such as 'America/New_York', if the clocks follow one zone."
        )
    zone = offsets[0] if offsets else spec.timezone
    context = _Context(spec := replace(spec, timezone=zone), ids)
    tables = Opened(
        partial(_table, str(f), spec, _results(each, standing[standing["file"] == k], context))
        for k, (f, each) in enumerate(zip(files, surveys, strict=True))
        if each.facts
    )
    described = [each.aliases for each in surveys] + [each.descriptions for each in surveys]
    descriptions = {code: x for each in described for code, x in each.items() if x}
    people = partial(_table, "the Patient resources", spec, _people(patients, context))
    marks = list(_marks(surveys, standing, patients, events, context, report))
    return Export(tables, Opened([people] * bool(patients)), marks, descriptions, report, spec)


def _holds_resources(file: Place) -> bool:
    return bool(_NAME.fullmatch(PurePosixPath(file.path).name.lower()))


def _people(patients: list[Patient], context: _Context) -> pd.DataFrame:
    """A record that was merged counts only if the one that replaced it is absent."""
    rows = pd.DataFrame([each[: len(COVARIATES)] for each in patients], None, COVARIATES, TEXT)
    own, copy = rows["subject"].array, rows.groupby("subject").cumcount()
    names = (
        "Patient/"
        + rows["subject"]
        + (" (copy " + (copy + 1).astype(TEXT) + ")").where(copy > 0, "")
    )
    rows.index = pd.Index(names.to_numpy(object))
    rows = rows.assign(
        subject=context.subjects(rows["subject"]), birth=context.times(rows["birth"])
    )
    return rows[(rows["subject"] == own) | ~rows["subject"].isin(own)]


def _results(found: Survey, facts: pd.DataFrame, context: _Context) -> pd.DataFrame:
    none = pd.DataFrame({"line": 0, "cells": 0, "value": 0.0}, index=[])
    rows, facts = pd.concat(found.results or [none], ignore_index=True), facts.set_index("line")
    rows = rows[rows["line"].isin(facts.index)]
    visits = facts[["subject", "effective"]].reindex(rows["line"])
    cells = pd.DataFrame(list(found.cells), columns=CELLS, dtype=TEXT).astype("category")
    table = cells.take(rows["cells"].to_numpy()).assign(
        subject=context.subjects(visits["subject"]).array,
        effective=visits["effective"].array,
        value=rows["value"].to_numpy(),
    )
    names = rows["line"]
    if (several := names.duplicated(keep=False)).any():
        places = (names.groupby(names).cumcount() + 1).astype(TEXT)
        names = names.astype(TEXT) + (" (result " + places + ")").where(several, "")
    return table.set_axis(pd.Index(names.array))


def _table(name: str, spec: Spec, rows: pd.DataFrame, fields: dict[str, Field]) -> Table:
    positions = locate_fields(header := list(rows.columns), fields, name)
    own = rows.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)

    def batches() -> Iterator[pd.DataFrame]:
        return (own.iloc[k : k + BATCH_ROWS] for k in range(0, len(own), BATCH_ROWS))

    return Table(name, spec, fields, header, list(positions), batches, dated=True)


def _marks(
    surveys: list[Survey],
    observations: pd.DataFrame,
    patients: list[Patient],
    events: dict[str, list[str]],
    context: _Context,
    report: Report,
) -> Iterator[pd.DataFrame]:
    spec, source, people = context.spec, "the export", [each.subject for each in patients]
    if spec.origin == "birth":
        rows = context.dated(people, [each.earliest_birth for each in patients])
        yield marked(rows["subject"], rows["time"], EARLIEST_BIRTH, source, report)
    if not events:
        return
    if not patients:
        raise SoapError("events needs the export's Patient resources, which say who has died.")
    happenings = identity.happenings_of(surveys)
    seen = context.dated([x.subject for x in happenings], [x.time for x in happenings])
    for rows in (seen, context.dated(observations["subject"], observations["effective"])):
        if len(rows := rows.dropna()):
            last = rows.groupby("subject")["time"].max()
            yield marked(last.index, last.array, SEEN, source, report)
    births = context.dated(people, [each.birth for each in patients])
    seen["time"] = _onsets(happenings, seen, births.dropna(), report)
    # Others are left out unless a subject table gives their index date.
    measured = context.subjects(observations["subject"][observations["results"] > 0]).unique()
    dead = [each for each in patients if each.death]
    deaths = context.dated([x.subject for x in dead], [x.death.replace(UNDATED, "") for x in dead])
    yield marked(deaths["subject"], deaths["time"], END, source, report)
    for name, codes in events.items():
        rows = (
            deaths
            if codes == ["death"]
            else seen[np.array([name in x.events for x in happenings], bool)]
        )
        lost = rows.isna().any(axis=1)
        if (
            lost := lost & (spec.indexed | rows["subject"].isna() | rows["subject"].isin(measured))
        ).any():
            example = f"being of Patient {listing(rows['subject'][lost].fillna(''), 1)}"
            report.problem(
                f"Records of {name!r} without a patient or a date", int(lost.sum()), example
            )
            report.count("records_dropped_invalid", int(lost.sum()))
        yield occurring(name, rows.dropna(), source, spec, report)


def _onsets(
    happenings: list[Happening], rows: pd.DataFrame, births: pd.DataFrame, report: Report
) -> pd.Series:
    """The `rows`' times, but by the age at the onset where that is given."""
    days, time = pd.Series([x.age for x in happenings], dtype=float), rows["time"]
    days = days.where(days.between(0, 50_000) & rows["subject"].isin(births["subject"]))
    if days.count():
        born = (
            births.groupby("subject")["time"].first().reindex(rows["subject"]).set_axis(rows.index)
        )
        ages = pd.to_timedelta(days.round(), "D").dt.as_unit("us")
        onset = in_zone(born.dt.as_unit("us") + ages, None)
        time = onset.fillna(time) if time.count() else onset
    vague = np.array([bool(x.events and x.vague) for x in happenings], bool)
    if (vague := np.flatnonzero(vague & days.isna() & rows["time"].notna())).size:
        report.remark(
            "{count} records of events have an onset that gives no date, as in {example}. They "
            "count when they were recorded or ended, so an old condition may pass for a new one.",
            len(vague),
            f"the {happenings[vague[0]].vague} of Patient {listing(rows['subject'][vague[:1]])}",
        )
    return time
