"""A study in an OMOP database, as one reading."""

from typing import Any

from soapxr._input.reading.plan import Reading
from soapxr._input.reading.sources import reusable
from soapxr._input.rows.follow_up import END, marked
from soapxr._input.rows.report import Report
from soapxr._input.standards.omop.database import Database, concept_ids
from soapxr._input.standards.omop.events import deaths, occurrences
from soapxr._input.standards.omop.people import People, people_of, periods_of, with_known_ends
from soapxr._input.standards.omop.person import add_births, covariate_tables, with_age
from soapxr._input.standards.omop.results import Results, with_coded
from soapxr._input.standards.omop.tables import Omop
from soapxr._input.standards.omop.variables import as_named, asked_in, codes_of
from soapxr._input.standards.omop.vocabulary import Vocabulary, union, with_descendants

INDEX_DATE = "cohort_start_date"


def study_of(
    database: Database, cohorts: dict[str, str], coded: dict[str, list[Any]], table: Any
) -> Reading:
    """`coded` has the concepts of the events and exposures, and `table` is the subject table."""
    spec, report, table = database.spec, Report(), reusable(table)
    dying = [name for name, own in coded.items() if own == ["death"]]
    roots = {n: concept_ids(own, repr(n)) for n, own in coded.items() if n not in dying}
    asked = asked_in(spec) if database.has_vocabulary else {}
    sets = with_descendants(database, asked | roots)
    vocabulary = Vocabulary(database, union([*roots.values(), *(sets[n] for n in asked)]), report)
    if roots and "concept_ancestor" not in database:
        report.warn("The database has no table CONCEPT_ANCESTOR, so no descendants were included.")
    people = people_of(database, cohorts, report) if cohorts else None
    if not people and database.whole and "person" in database:
        report.count("people_read", database.count("person", "person_id"))
    chosen = people.selection if people else {}

    spec, descriptions = as_named(spec, asked, sets, vocabulary, report)
    codes = None if spec.variables is None else codes_of(spec)
    results = Results.of(database, codes, union(asked.values()), vocabulary, chosen)
    spec, words = with_coded(results.opened(spec), spec, vocabulary, report)
    database.spec = spec = with_age(database, spec, table)
    reading = Reading(
        results.filtered(report).opened(spec),
        Omop(spec, vocabulary.units, words, people.fates if people else None),
        covariate_tables(database, table, vocabulary.names, chosen) or None,
        earlier=report,
        remote=database.remote,
        enrolled=bool(people),
        descriptions=descriptions,
    )

    _add_follow_up(reading, database, people, report)
    add_births(reading, database, chosen)
    passes = [*occurrences(database, vocabulary, {n: sets[n] for n in roots}, roots, chosen)]
    passes += deaths(database, dying, chosen) if people or spec.events else ()
    for rows, openers in passes:
        reading.add(rows, openers)
    return reading


def _add_follow_up(
    reading: Reading, database: Database, people: People | None, report: Report
) -> None:
    if people:
        if reading.spec.events and reading.spec.origin == "birth":
            report.warn(
                "With age as the time, a survival model takes the cohort to be the survivors of "
                "one population. If people enter it at a diagnosis or a treatment, that weakens "
                "hazard ratios; leave out origin and ask for the covariate 'age' instead."
            )
        constants = ["cohort"] * ("cohort" in reading.constants)
        constants += ["origin"] * (reading.spec.origin == INDEX_DATE)
        reading.give(list(people.rows(constants, report)), constants)
    elif reading.spec.events and (periods := periods_of(database, {}, report)) is not None:
        last = with_known_ends(periods.drop_duplicates("subject", keep="last"), report)
        reading.give([marked(last["subject"], last["end"], END, "the observation periods", report)])
