"""A study in an OMOP database, as one reading."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from soapxr._errors import SoapError, listing
from soapxr._input.cells.table import Opener, Table
from soapxr._input.cells.text import TEXT
from soapxr._input.files.header import folded
from soapxr._input.reading.plan import Reading
from soapxr._input.reading.sources import Opened, here, probed, subject_tables
from soapxr._input.rows.choice import label, variable_name
from soapxr._input.rows.follow_up import END, marked
from soapxr._input.rows.report import Report
from soapxr._input.spec import Field, Spec, as_list
from soapxr._input.standards.omop import events as recorded
from soapxr._input.standards.omop.database import Among, Database, concept_ids
from soapxr._input.standards.omop.people import people_of, periods_of, with_known_ends
from soapxr._input.standards.omop.results import result_tables, selection_of, tables_of, with_coded
from soapxr._input.standards.omop.tables import Omop, births
from soapxr._input.standards.omop.vocabulary import Vocabulary, union, with_descendants

INDEX_DATE = "cohort_start_date"
_SEXES = {"8507": "MALE", "8532": "FEMALE"}
_NAMED = ("gender", "race", "ethnicity")  # covariates whose levels are concepts' names


def study_of(
    database: Database, spec: Spec, cohorts: dict[str, str], coded: dict[str, list[Any]], table: Any
) -> Reading:
    """`coded` has the concepts of the events and exposures, and `table` is the subject table."""
    report, dying = Report(), [name for name, own in coded.items() if own == ["death"]]
    roots = {n: concept_ids(own, repr(n)) for n, own in coded.items() if n not in dying}
    asked, people = _tests(spec) if database.has_vocabulary else {}, None
    sets = with_descendants(database, asked | roots)
    vocabulary = Vocabulary(database, union([*roots.values(), *(sets[n] for n in asked)]), report)
    if roots and "concept_ancestor" not in database:
        report.warn("The database has no table CONCEPT_ANCESTOR, so no descendants were included.")
    if cohorts:
        people = people_of(database, cohorts, report)
    elif database.whole and "person" in database:
        report.count("people_read", database.count("person", "person_id"))
    chosen = people.selection if people else {}

    for name, ids in asked.items():
        if len(others := sets[name].difference(ids).intersection(union(asked.values()))):
            report.warn(
                f"The concepts {listing(others)} descend from those of {name!r}, but you named "
                "them for another variable, which alone has their results."
            )
    spec, descriptions = _named(spec, asked, sets, vocabulary)
    codes = [
        label(x) for own in [*_variables(spec).values(), *spec.time_varying.values()] for x in own
    ]
    concepts = None
    if spec.variables is not None and database.remote:
        concepts = database.descendants(
            concept_ids(codes, "concepts"), Among(union(asked.values()))
        )
    domains = {vocabulary.domains.get(code, "") for code in codes} if spec.variables else {""}
    tables = tables_of(database, domains)
    spec, words = with_coded(
        result_tables(database, tables, concepts, chosen, spec), spec, vocabulary, report
    )
    for name in tables:
        count = database.left_behind(name, selection_of(name, concepts), chosen)
        report.leave_out("not_in_cohort", count)

    if "age" in spec.covariates and "person" in database:
        others = [*subject_tables(table, spec), *database.opened("person", {})[:1]]
        if not any(probed(each, {}, ["age"])[1] for each in others):
            spec = replace(spec, aged=True, covariates=[x for x in spec.covariates if x != "age"])
    database.spec, listed = spec, subject_tables(table, spec)
    if "person" in database and (wanted := [*spec.covariates, *spec.where]):
        own = [
            partial(_person, _SEXES | vocabulary.names, x)
            for x in database.opened("person", chosen)
        ]
        taken = {column for each in listed for column in probed(each, {}, wanted)[1]}
        listed += own if set(probed(own[0], {}, wanted)[1]) - taken else []

    schema = Omop(spec, vocabulary.units, words, None if people is None else people.fates)
    reading = Reading(
        result_tables(database, tables, concepts, chosen, spec), schema, Opened(listed) or None
    )
    reading.earlier, reading.on_driver, reading.descriptions = report, database.remote, descriptions
    if people:
        reading.enrolled = True
        constants = ["cohort"] * ("cohort" in reading.constants)
        constants += ["origin"] * (spec.origin == INDEX_DATE)
        reading.give(list(people.rows(constants, report)), constants)
    elif spec.events and (periods := periods_of(database, {}, report)) is not None:
        last = with_known_ends(periods.drop_duplicates("subject", keep="last"), report)
        reading.give([marked(last["subject"], last["end"], END, "the observation periods", report)])
    if "person" in database and reading.constants.keys() - {"origin"}:
        _check_columns(reading, database)
    if (born := bool(reading.constants.pop("origin", None))) and spec.origin != "birth":
        raise SoapError(f"origin={spec.origin!r} needs a subject_table that has this column.")
    if born or spec.aged:
        database.require("person", "origin='birth'")
        reading.add(partial(births, born), database.opened("person", chosen))
    passes = [
        *recorded.occurrences(database, vocabulary, {n: sets[n] for n in roots}, roots, chosen)
    ]
    passes += recorded.deaths(database, dying, chosen) if people or spec.events else ()
    for rows, openers in passes:
        reading.add(rows, openers)
    return reading


def _check_columns(reading: Reading, database: Database) -> None:
    columns = [x.column for name, x in reading.constants.items() if name != "origin"]
    if absent := set(columns) - set(probed(reading.sources[0], {}, columns)[1]):
        header = probed(database.opened("person", {})[0], {"id": Field("person_id", "id")}, [])[
            0
        ].header
        raise SoapError(
            f"No table has the covariate {listing(absent)}. It may be a column of a subject_table, "
            f"or one of {listing(['age', *_NAMED, *header], 30)}."
        )


def _variables(spec: Spec) -> dict[str, list[Any]]:
    if isinstance(spec.variables, Mapping):
        return {str(name): as_list(codes) for name, codes in spec.variables.items()}
    return {variable_name(code): [code] for code in as_list(spec.variables)}


def _tests(spec: Spec) -> dict[str, pd.Index]:
    named = _variables(spec) | {name: own for name, own in spec.time_varying.items() if own}
    return {name: concept_ids(own, "concepts") for name, own in named.items()}


def _named(
    spec: Spec, asked: dict[str, pd.Index], sets: dict[str, pd.Index], vocabulary: Vocabulary
) -> tuple[Spec, dict[str, str]]:
    """With descendants, and with names and units as CONCEPT has them; and what each variable is."""
    if not asked:
        return spec, {}
    explicit, names = union(asked.values()), {name: name for name in asked}
    # A concept under two variables goes to the narrower one, if that is part of the other.
    narrower = {
        n: union(sets[k] for k in asked if k != n and asked[k].isin(sets[n]).all()) for n in asked
    }
    codes = {
        n: [*ids, *sets[n].difference(explicit).difference(narrower[n])] for n, ids in asked.items()
    }
    shown = {n: vocabulary.names.get(str(ids[0])) for n, ids in asked.items() if len(ids) == 1}
    if not isinstance(spec.variables, Mapping):
        own = {name: variable_name(shown.get(name) or name) for name in _variables(spec)}
        names |= own if len(set(own.values())) == len(own) else {}

    def units(given: Any) -> Any:
        if isinstance(given, Mapping):
            return {vocabulary.units.get(label(unit), unit): x for unit, x in given.items()}
        return [vocabulary.units.get(label(unit), unit) for unit in as_list(given)] or None

    by_name = isinstance(spec.units, Mapping)
    spec = replace(
        spec,
        unit_column="unit_concept_id" if vocabulary.units else None,
        variables={names[n]: codes[n] for n in _variables(spec)} or None,
        time_varying={name: codes.get(name, []) for name in spec.time_varying},
        levels={names.get(name, name): own for name, own in spec.levels.items()},
        units={names.get(str(n), n): units(x) for n, x in spec.units.items()}
        if by_name
        else units(spec.units),
        convert={names.get(n, n): units(x)[0] for n, x in spec.convert.items()},
    )
    return spec, {names[name]: text for name, text in shown.items() if text}


def _person(names: dict[str, str], opener: Opener, fields: dict[str, Field]) -> Table:
    """The concept 0 is no value. A name such as gender stands for its concepts' names."""
    table = here(opener)({name: field._replace(optional=True) for name, field in fields.items()})
    worded = [n for n, x in fields.items() if n not in table.found and folded(x.column) in _NAMED]
    own = {n: fields[n]._replace(column=f"{fields[n].column}_concept_id") for n in worded}
    subject = {"subject": Field("person_id", "id")} if "subject" in fields else {}
    table = here(opener)(fields | own | subject)

    def choose(batch: pd.DataFrame, _: bool) -> pd.DataFrame:
        for name in table.found:
            if folded(table.fields[name].column).endswith(" concept id"):
                ids = table.labels(batch, name).astype(TEXT).str.removesuffix(".0")
                cells = (
                    ids.map(lambda x: names.get(x, x and f"concept {x}")).astype(TEXT)
                    if name in own
                    else table.plain(batch[name])
                )
                cells = cells.astype("Int64") if cells.dtype.kind in "iu" else cells
                batch = batch.assign(**{name: cells.mask(ids == "0")})
        return batch

    return replace(table.only(choose), fields=fields | subject)
