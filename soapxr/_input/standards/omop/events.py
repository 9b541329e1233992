"""Deaths, diagnoses, procedures and drugs in an OMOP database, as marks of follow-up."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from soapxr._input.cells.table import Opener
from soapxr._input.reading.plan import Pass
from soapxr._input.reading.sources import Opened
from soapxr._input.rows.batches import batches_of
from soapxr._input.rows.follow_up import END, mark_of, marked, occurring
from soapxr._input.rows.report import Report
from soapxr._input.rows.validation import Rows
from soapxr._input.spec import CODE, Field
from soapxr._input.standards.omop.database import DOMAINS, Among, Database, Selection
from soapxr._input.standards.omop.tables import ANSWER, concept_field, dated, yes_or_no
from soapxr._input.standards.omop.vocabulary import Sets, Vocabulary, union

_SUBJECT = {"subject": Field("person_id", "id")}
_DRUG = {
    "end": Field("drug_exposure_end_date", "time", True),
    "supply": Field("days_supply", "number", True),
}
_LARGE = {"Measurement", "Drug", "Visit"}  # searched only for concepts that may be theirs
_UNSURE = {"inconclusive", "indeterminate", "equivocal", "invalid", "unknown", "normal"}


def deaths(
    database: Database, names: list[str], people: Selection
) -> Iterator[tuple[Pass, Opened]]:
    """Version 6 of the model has them in PERSON."""
    if "death" in database:
        field = Field("death_date", "time")
        yield partial(_deaths, field, names), database.opened("death", people)
    elif "person" in database and database.has_column("person", "death_datetime"):
        field = Field("death_datetime", "time")
        yield partial(_deaths, field, names), database.opened("person", people)
    elif names:
        database.require("death", f"The event {names[0]!r}")


def _deaths(field: Field, names: list[str], open_table: Opener, report: Report) -> Rows:
    for batch in batches_of(open_table(_SUBJECT | {"time": field}), report):
        if field.column == "death_datetime":
            batch.keep(batch.filled("time"))
        rows = dated(batch)
        yield marked(rows["subject"], rows["time"], END, batch.table.name, report)
        yield from (occurring(x, rows, batch.table.name, batch.spec, report) for x in names)


def occurrences(
    database: Database, vocabulary: Vocabulary, sets: Sets, roots: Sets, people: Selection
) -> Iterator[tuple[Pass, Opened]]:
    """Of the events and exposures, whose `sets` of concepts descend from the `roots`."""
    exposures, ancestors = database.spec.exposures, Among(union(roots.values()))
    for name, ids in roots.items():
        for domain in (
            {"Drug"} if name in exposures else vocabulary.domains_of(ids) & DOMAINS.keys()
        ):
            database.require(DOMAINS[domain][0], repr(name))
    for domain, (table, concept, start) in DOMAINS.items():
        own = {
            name: ids
            for name, ids in sets.items()
            if (
                domain == "Drug"
                if name in exposures
                else _may_hold(domain, vocabulary, roots[name])
            )
        }
        if not own or table not in database:
            continue
        fields = _SUBJECT | {CODE: concept_field(f"{concept}_concept_id")}
        fields |= {"time": Field(f"{start}_date", "time")}
        fields |= _DRUG if own.keys() & set(exposures) else {}
        among = database.descendants(union(own.values()), ancestors)
        selection, denials = {str(fields[CODE].column): among, **people}, []
        if domain in ("Measurement", "Observation"):
            fields |= {ANSWER: concept_field("value_as_concept_id", True)}
            batches = database.batches(
                table, _SUBJECT | {ANSWER: fields[ANSWER]}, selection, Report()
            )
            denials = _denials(
                {x for each in batches for x in each.labels(ANSWER).unique()}, vocabulary
            )
        yield partial(_occurrences, fields, own, denials), database.opened(table, selection)


def _denials(answers: set[str], vocabulary: Vocabulary) -> list[str]:
    """The coded results with which a record does not say that something happened."""
    vocabulary.look_up(answers)
    words = {each: vocabulary.names.get(each, "").lower() for each in answers}
    return [k for k, word in words.items() if yes_or_no(k, word) == "no" or word in _UNSURE]


def _may_hold(domain: str, vocabulary: Vocabulary, ids: pd.Index) -> bool:
    return domain not in _LARGE or bool(vocabulary.domains_of(ids) & {domain, ""})


def _occurrences(
    fields: dict[str, Field], sets: Sets, denials: list[str], open_table: Opener, report: Report
) -> Rows:
    for batch in batches_of(open_table(fields), report):
        batch.keep(~batch.labels(ANSWER).isin(denials))
        rows, source, day = dated(batch), batch.table.name, pd.Timedelta(days=1)
        for name, ids in sets.items():
            own, mark = rows[rows[CODE].isin(ids.astype(str))], mark_of(name, batch.spec)
            yield occurring(name, own, source, batch.spec, report)
            if name in batch.spec.exposures:
                supply = batch.numbers("supply")[own.index].clip(1, 36_500).fillna(1)
                stop = (own["end"] + day).fillna(own["time"] + pd.to_timedelta(supply, "D"))
                yield marked(own["subject"], stop, -mark, source, report)
