"""Where an OMOP database has the variables, and which of them have coded results."""

from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from soapxr._errors import SoapError, listing
from soapxr._input.cells.table import Opener, Table
from soapxr._input.cells.text import as_text, present
from soapxr._input.reading.sources import Opened, here
from soapxr._input.rows.choice import Tests
from soapxr._input.rows.report import Report
from soapxr._input.rows.results import with_codes
from soapxr._input.spec import CODE, VALUE, Field, Spec
from soapxr._input.standards.omop.database import Among, Database, Selection, concept_ids, selected
from soapxr._input.standards.omop.tables import ANSWER, MEASUREMENT, yes_or_no
from soapxr._input.standards.omop.vocabulary import Vocabulary

STRAY = 0.05  # numbers for each coded result, with which a variable is still coded
_IN_OBSERVATION = {"operator_concept_id": "qualifier_concept_id"}
_IN_OBSERVATION |= {"value_source_value": "value_as_string"}


class Results(NamedTuple):
    """Where they are. Each table answers to the names of MEASUREMENT's columns."""

    database: Database
    concepts: dict[str, Selection]  # by table
    others: dict[str, Selection]  # which only a database applies; files are filtered later

    @classmethod
    def of(
        cls,
        database: Database,
        codes: list[str] | None,
        roots: pd.Index,
        vocabulary: Vocabulary,
        people: Selection,
    ) -> "Results":
        """OBSERVATION is passed over if every concept is known to be a measurement."""
        if not (tables := [name for name in ("measurement", "observation") if name in database]):
            database.require("measurement", "A cohort")
        if {vocabulary.domains.get(code) for code in codes or ()} == {"Measurement"}:
            tables = tables[:1]
        others = dict.fromkeys(tables, people)
        counted = database.spec.where and (database.whole or people)
        if codes is None or not (database.remote or counted):
            return cls(database, {name: {} for name in tables}, others)
        concepts = database.descendants(concept_ids(codes, "concepts"), Among(roots))
        return cls(database, {name: {f"{name}_concept_id": concepts} for name in tables}, others)

    def filtered(self, report: Report) -> "Results":
        """By `where` too. It counts the rows that a database leaves out, and that never arrive."""
        database, others = self.database, dict[str, Selection]()
        for name, own in self.concepts.items():
            people, where = self.others[name], {}
            for asked in database.spec.where:
                column = _column_in(name, str(asked))
                if kept := database.kept_by(name, column, asked, {**own, **people}, report):
                    where[column] = kept
            outside, unwanted = database.left_behind(name, own, people, where)
            report.leave_out("not_in_cohort", outside)
            report.leave_out("by_where", unwanted)
            others[name] = {**people, **where}
        return self._replace(others=others)

    def opened(self, spec: Spec) -> Opened:
        """The `concepts` are chosen before `where` sees a row, so that all sources count alike."""
        found = Opened()
        for name, concepts in self.concepts.items():
            own = self.database.narrowed(name, {**self.others[name], **concepts}, spec)
            own = selected(own, concepts) if spec.where else own
            found += own if name == "measurement" else [partial(_observation, x) for x in own]
        return found


def _column_in(table: str, column: str) -> str:
    if table == "measurement":
        return column
    return _IN_OBSERVATION.get(column, column.replace("measurement_", "observation_"))


def _observation(opener: Opener, fields: dict[str, Field]) -> Table:
    def renamed(field: Field) -> Field:
        column = _column_in("observation", str(field.column))
        return field._replace(column=column, optional=field.optional or column == "value_as_number")

    return here(opener)({name: renamed(field) for name, field in fields.items()})


def with_coded(
    sources: Opened, spec: Spec, vocabulary: Vocabulary, report: Report
) -> tuple[Spec, dict[str, str]]:
    """With the levels of coded variables; and the word for each of their concepts.

    A variable without numbers is binary if its concepts say yes or no.
    """
    answers, levels = _answers(sources, spec, report), {}
    asked = [str(level) for each in spec.levels.values() for level in each if str(level).isdigit()]
    found = {each for own in answers.values() for each in own}
    vocabulary.look_up(found | set(asked) if found else ())
    words = {each: vocabulary.names.get(each, each) for each in found}
    for name, own in answers.items():
        if name in spec.levels:
            levels[name] = [vocabulary.names.get(str(each), each) for each in spec.levels[name]]
            continue
        plain = sum(count for k, count in own.items() if yes_or_no(k, words[k]))
        if 2 * plain <= own.total():
            raise SoapError(
                f"The results of {name} are coded: {listing([words[k] for k in own], 20)}. Give "
                "their order from the lowest to the highest, as in "
                f"categories={{{name!r}: [...]}}."
            )
        levels[name] = ["no", "yes"]
    return replace(spec, levels=spec.levels | levels), words


def _answers(sources: Opened, spec: Spec, report: Report) -> dict[str, Counter[str]]:
    """The coded results of the variables that have levels, or hardly any numbers.

    The search ends once every variable has shown numbers, which is usually at once.
    """
    tests, found = Tests(spec), defaultdict[str, Counter[str]](Counter)
    left, numbers = set[Any](tests.names or ()), Counter[str]()

    def wanted(code: str) -> bool:
        return tests.variable_of(code) in left

    fields = {name: MEASUREMENT[name] for name in (CODE, VALUE, ANSWER)}
    for source in sources:
        if not left or ANSWER not in (table := here(source)(fields)).found:
            continue
        for batch in with_codes(table, wanted).batches():
            variables = batch[CODE].map(tests.variable_of).astype(object).reset_index(drop=True)
            cells = (
                table.plain(batch[VALUE]).reset_index(drop=True)
                if VALUE in batch
                else variables[:0]
            )
            given = (
                present(as_text(cells), spec.missing) if cells.dtype.kind == "O" else cells.dropna()
            )
            numbers.update(variables[given.index].value_counts().to_dict())
            pairs = pd.DataFrame({0: variables, 1: table.labels(batch, ANSWER).to_numpy()})
            for (name, answer), count in pairs[~pairs[1].isin(["", "0"])].value_counts().items():
                found[name][answer] += count
            for name in sorted(left - spec.levels.keys()):
                if numbers[name] > STRAY * found[name].total():
                    left.remove(name)
                if name not in left and found[name].total() > 2 * numbers[name]:
                    report.warn(
                        f"Most results of {name} are coded and have no number, and so were left "
                        "out. To read the codes, give their order in categories."
                    )
            if not left:
                break
    return {name: found[name] for name in sorted(left) if found[name]}
