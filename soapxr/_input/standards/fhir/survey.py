"""One pass over a FHIR file, which keeps the results that were asked for, and little else."""

from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from soapxr._errors import SoapError
from soapxr._input.cells.parts import from_arrow
from soapxr._input.files.ndjson import Malformed, check_size, lines_of, object_in
from soapxr._input.rows.choice import NO_UNIT
from soapxr._input.rows.report import Report
from soapxr._input.standards.fhir import lines, people, resources
from soapxr._storage.place import Place

FATES = (
    "",
    "withdrawn",
    "not_a_patient",
    "other_focus",
    "repeated",
    "conflicting_versions",
    "no_result_yet",
    "deleted",
)
CELLS = ["code", "comparator", "unit", "text", "status", "category", "focus"]
BATCH_CELLS = 2**19
_FACTS = {"line": "int64", "id": "large_string", "subject": "large_string", "updated": "double"}
_FACTS |= {"version": "double", "effective": "large_string", "fate": "int8", "results": "int32"}


class Codes(NamedTuple):
    """The variable of each code that was asked for, with or without its system."""

    variables: dict[str, str]
    everything: bool  # whether other tests are read too
    focused: bool = False  # whether Observations with a focus are read
    listing: bool = False  # whether a result counts under each of its codings
    events: dict[str, list[str]] | None = None  # by name, their codes

    def labels(self, tokens: list[str]) -> dict[str, str]:
        """The name that a result goes by in each of its variables, and the coding behind it."""
        found: dict[str, tuple[str, str]] = {}
        for token in tokens:
            for label in (token, token.partition("|")[2]):
                if label in self.variables:
                    found.setdefault(self.variables[label], (label, token))
        tokens = tokens if self.listing else tokens[:1]
        own = {token.removeprefix(f"{resources.LOINC}|").lstrip("|"): token for token in tokens}
        return dict(found.values()) or own

    def wants(self, resource: resources.Json) -> bool:
        """True also if that cannot be told."""
        try:
            return self.everything or any(
                self.labels(own).keys() & self.variables.keys()
                for own in resources.codes_in(resource)
            )
        except Malformed:
            return True


class _Form(NamedTuple):
    fate: int
    focus: str
    results: list[tuple[int, int, Any]]  # the place among the cells and the numbers, or the value


@dataclass
class Survey:
    """Of one file."""

    facts: list[pd.DataFrame] = field(default_factory=list)  # a row for each Observation
    results: list[pd.DataFrame] = field(default_factory=list)  # its line, cells and value
    cells: dict[tuple[str, ...], int] = field(default_factory=dict)  # of `CELLS`, and their places
    patients: list[tuple[tuple[float, float], people.Patient]] = field(default_factory=list)
    identifiers: set[tuple[str, str]] = field(default_factory=set)  # and their patients' ids
    happenings: list[people.Happening] = field(default_factory=list)
    subjects: set[resources.Subject] = field(default_factory=set)
    foci: set[str] = field(default_factory=set)  # of the Observations left out for having one
    codings: set[tuple[str, str]] = field(default_factory=set)  # label, and system|code
    descriptions: dict[str, str] = field(default_factory=dict)  # by label
    aliases: dict[str, str] = field(default_factory=dict)  # the same, from a preferred coding
    deleted: set[tuple[str, float]] = field(default_factory=set)  # by type and id, until when
    report: Report = field(default_factory=Report)

    def form_of(self, found: resources.Observation, codes: Codes, slots: bool) -> _Form:
        empty = all(x.value is None and not x.text for x in found.results)
        fate = "no_result_yet" * (found.status == "registered" and empty)
        fate = "withdrawn" if found.status in resources.WITHDRAWN else fate
        form = _Form(FATES.index(fate), found.focus, [])
        for result in found.results:
            for label, token in codes.labels(result.codes).items():
                if not (codes.everything or label in codes.variables):
                    self.report.codes[label] += 1
                    continue
                self.codings.add((label, token))
                # The description is that of the first coding.
                known = self.descriptions if token == result.codes[0] else self.aliases
                known[label] = known.get(label) or result.description
                cells = label, result.comparator, result.unit or NO_UNIT, result.text, *found[2:5]
                place, value = self.cells.setdefault(cells, len(self.cells)), result.value
                slot = (
                    int(value[1:])
                    if slots and isinstance(value, str) and value[:1] == lines.SLOT
                    else -1
                )
                form.results.append((place, slot, value))
        return form

    def other(self, line: str, codes: Codes, where: str) -> tuple[lines.Line, _Form] | None:
        """Read a line of any kind in full. It returns only an Observation."""
        kinds = "Observation", "Patient", "Bundle", *(people.DATES if codes.events else ())
        if (kind := lines.type_of(line, where)) not in kinds:
            return None
        if kind == "Bundle":
            self._delete(line, where)
            return None
        check_size(line, where)
        resource = object_in(line)
        for name in ("implicitRules", *["modifierExtension"] * (kind == "Patient")):
            if resource.get(name) and (kind != "Observation" or codes.wants(resource)):
                text = f"{{count}} resources have {name}, which may change their meaning"
                self.report.remark(f"{text} and was not used, as in {{example}}.", 1, where)
        if kind == "Patient":
            person, tokens = people.patient(resource), resources.identifiers_of(resource)
            self.patients.append((resources.version_of(resource), person))
            self.subjects.update(x for x in person.linked if x.server)
            self.identifiers.update((token, person.subject) for token in tokens)
        elif kind != "Observation":
            self.happenings += people.happenings(resource, codes.events or {})
        else:
            try:
                found = resources.observation(resource)
                own = resources.text_of(resource, "id"), resources.version_of(resource)
            except Malformed:
                if codes.wants(resource):
                    raise
            else:
                return lines.Line(*own, *found[:2], b"", []), self.form_of(found, codes, False)
        return None

    def _delete(self, line: str, where: str) -> None:
        """An export since a date lists what was deleted in Bundles."""
        if (gone := resources.deletions_in(bundle := object_in(line))) is None:
            raise SoapError(
                f"{where}, is a Bundle, whose entries are not read unless they are deletions. "
                "Give files that have one Observation or Patient on each line."
            )
        written = resources.version(resources.text_of(bundle, "timestamp"), "")
        until = max(resources.version_of(bundle), written)[0]
        for name in gone:
            self.deleted.add((name, np.inf if until == resources.FIRST[0] else until))

    def keep(self, facts: list[Any], results: list[Any]) -> None:
        """Move these cells, which lie row after row, into columns, which are far smaller."""
        if facts:
            kinds, width = enumerate(_FACTS.items()), len(_FACTS)
            columns = {n: pa.array(facts[k::width], kind) for k, (n, kind) in kinds}
            self.facts.append(pd.DataFrame({name: from_arrow(x) for name, x in columns.items()}))
        if values := results[2::3]:
            value = pd.Series(values, dtype=object if str in set(map(type, values)) else float)
            numbers, cells = np.array(results[::3]), np.array(results[1::3])
            self.results.append(pd.DataFrame({"line": numbers, "cells": cells, "value": value}))
        del facts[:], results[:]


def _form_in(survey: Survey, codes: Codes, text: bytes) -> _Form | None:
    try:
        return survey.form_of(lines.observation_in(text), codes, True)
    except Malformed:
        return None


def surveyed(file: Place, encoding: str | None, codes: Codes) -> Survey:
    survey, facts, results = Survey(), list[Any](), list[Any]()
    form_in = lru_cache(2**14)(partial(_form_in, survey, codes))
    for number, text in lines_of(file, encoding):
        if not (line := lines.quickly(text)) or not (form := form_in(line.form)):
            try:
                if not (found := survey.other(text, codes, f"{file}, row {number}")):
                    continue
            except Malformed as fault:
                example = f"in row {number} of {file} ({fault})"
                survey.report.problem("Unreadable resources", 1, example)
                continue
            line, form = found
        (own, version, subject, time, _, numbers), (fate, focus, kept) = line, form
        fate = fate or (0 if subject.is_patient else 2)
        if focus and not (fate or codes.focused):
            fate = FATES.index("other_focus")
            survey.foci.update([focus] * bool(kept))
        for cells, slot, value in kept:
            results += number, cells, value if slot < 0 else numbers[slot]
        if kept and not fate:
            survey.subjects.add(subject)
        facts += number, own, subject.id, version[0], version[1], time, fate, len(kept)
        if len(facts) >= BATCH_CELLS:
            survey.keep(facts, results)
    survey.keep(facts, results)
    survey.report.leave_out("invalid_resource", count := survey.report.problems.total())
    if count > sum(map(len, survey.facts)):  # a few may well be tests that nobody asked for
        survey.report.lose(count)
    return survey
