"""A first pass over FHIR files, for what no line can say alone.

An Observation may be repeated, or withdrawn by a later version in another file, and a reference may
need a Patient resource to resolve it.
"""

import hashlib
import re
from array import array
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from soapxr._errors import SoapError, listing
from soapxr._input.files.ndjson import Malformed, lines_of, object_in
from soapxr._input.rows.report import Report
from soapxr._input.standards.fhir import resources
from soapxr._storage.place import Place
from soapxr._types import Array

_FACTS = ("id", "subject", "updated", "version", "content", "line", "results", "fate")
_FATES = ("", "withdrawn", "not_a_patient", "other_focus", "repeated", "conflicting_versions")
_ZONED = re.compile(r"[T ]\d.{0,40}[-+Zz]")
_TYPE = re.compile(r"[A-Z][a-z][A-Za-z]*")  # a misspelt Observation must not pass for another type


class Codes(NamedTuple):
    """The variable of each code that was asked for, with or without its system."""

    variables: dict[str, str]
    everything: bool  # whether other tests are read too
    focused: bool = False  # whether Observations with a focus are read
    listing: bool = False  # whether a result counts under each of its codings

    def labels(self, result: resources.Result) -> dict[str, str]:
        """The name that the result goes by in each of its variables, and the coding behind it."""
        found: dict[str, tuple[str, str]] = {}
        for token in result.codes:
            for label in (token, token.partition("|")[2]):
                if label in self.variables:
                    found.setdefault(self.variables[label], (label, token))
        tokens = result.codes if self.listing else result.codes[:1]
        own = {token.removeprefix(f"{resources.LOINC}|").lstrip("|"): token for token in tokens}
        return dict(found.values()) or own


@dataclass
class Survey:
    """Of one file."""

    facts: "array[float]" = field(default_factory=lambda: array("d"))  # _FACTS, by Observation
    patients: list[tuple[tuple[float, float], resources.Patient]] = field(default_factory=list)
    identifiers: set[tuple[str, str]] = field(default_factory=set)  # and their patients' ids
    subjects: set[resources.Subject] = field(default_factory=set)
    foci: set[str] = field(default_factory=set)  # of the Observations left out for having one
    codings: set[tuple[str, str]] = field(default_factory=set)  # label, and system|code
    descriptions: dict[str, str] = field(default_factory=dict)  # by label
    aliases: dict[str, str] = field(default_factory=dict)  # the same, from a preferred coding
    zoned: bool = False
    report: Report = field(default_factory=Report)

    def add(self, number: int, resource: resources.Json, codes: Codes) -> None:
        found, results = resources.observation(resource), 0
        version, own = resources.version_of(resource), resources.text_of(resource, "id")
        for result in found.results:
            for label, token in codes.labels(result).items():
                if codes.everything or label in codes.variables:
                    results += 1
                    self.codings.add((label, token))
                    # The description is that of the first coding.
                    known = self.descriptions if token == result.codes[0] else self.aliases
                    known[label] = known.get(label) or result.description
        fate = 1 if found.status in resources.WITHDRAWN else 0 if found.subject.is_patient else 2
        if found.focus and not (fate or codes.focused):
            fate = _FATES.index("other_focus")
            self.foci.update([found.focus] * bool(results))
        if results and not fate:
            self.subjects.add(found.subject)
            self.zoned = self.zoned or bool(_ZONED.search(found.time))
        content = _digest(repr(found[1:]))
        subject = _digest(found.subject.id)
        self.facts.extend((_digest(own), subject, *version, content, number, results, fate))


def _digest(text: str) -> float:
    """Of 53 bits, which a float holds exactly; 0 for no text."""
    digest = hashlib.blake2b(text.encode(), digest_size=8).digest()
    return int.from_bytes(digest) >> 11 if text else 0


def surveyed(file: Place, encoding: str | None, codes: Codes) -> Survey:
    survey = Survey()
    for number, line in lines_of(file, encoding):
        try:
            resource = object_in(line)
            if not _TYPE.fullmatch(kind := resources.text_of(resource, "resourceType")):
                raise Malformed(f"its resourceType is {repr(kind[:40]) if kind else 'missing'}")
            if kind == "Observation":
                survey.add(number, resource, codes)
            elif kind == "Patient":
                person, tokens = resources.patient(resource), resources.identifiers_of(resource)
                survey.patients.append((resources.version_of(resource), person))
                survey.identifiers.update((token, person.subject) for token in tokens)
            elif kind == "Bundle":
                raise SoapError(
                    f"{file}, row {number}, is a Bundle, whose entries and deletions are not read. "
                    "Give files that have one Observation or Patient on each line."
                )
        except Malformed as fault:
            survey.report.problem("Unreadable resources", 1, f"in row {number} of {file} ({fault})")
    survey.report.leave_out("invalid_resource", count := survey.report.problems.total())
    if count * len(_FACTS) > len(survey.facts):  # a few may well be tests that nobody asked for
        survey.report.lose(count)
    return survey


def lines_to_read(surveys: list[Survey], files: list[Place], report: Report) -> list[Array]:
    """Each file's lines that hold the last version of an Observation that stands."""
    sizes = [len(survey.facts) // len(_FACTS) for survey in surveys]
    facts = np.concatenate([survey.facts for survey in surveys]).reshape(-1, len(_FACTS))
    table = pd.DataFrame(facts, columns=_FACTS, copy=False)
    table["file"] = np.repeat(np.arange(len(files)), sizes)
    if len(again := table[(table["id"] != 0) & table["id"].duplicated(keep=False)]):
        _settle_versions(table, again, files, report)
    for fate, count in table[table["fate"] > 0].groupby("fate")["results"].sum().items():
        report.leave_out(_FATES[int(fate)], int(count))
    if count := report.counts["rows_dropped_other_focus"]:
        foci = sorted({focus for survey in surveys for focus in survey.foci})
        report.remark(
            "{count} results were left out because they have a focus, and so describe something "
            "other than the subject, such as a fetus. {example}",
            count,
            f"To read them, pass where={{'focus': ...}} with any of {listing(foci)}.",
        )
        report.hints.append(
            f"{count:,} results were left out because they have a focus, which is not the "
            "subject; where={'focus': ...} reads them."
        )
    standing = table[table["fate"] == 0]
    edges = np.searchsorted(standing["file"], np.arange(1, len(files)))
    return np.split(standing["line"].to_numpy(np.int64), edges)


def _settle_versions(
    table: pd.DataFrame, again: pd.DataFrame, files: list[Place], report: Report
) -> None:
    """Set the fates of the rows whose id occurs `again`."""

    def place(rows: pd.DataFrame) -> str:
        return f"row {rows['line'].iloc[0]:.0f} of {files[rows['file'].iloc[0]]}"

    # Two servers may give one id to different Observations, so the patient is part of the key.
    key = ["id", "subject"]
    known = again.groupby("id")["subject"].transform("max")  # a withdrawn one may name nobody
    again = again.assign(subject=again["subject"].mask(again["subject"] == 0, known))
    again = again.sort_values([*key, "updated", "version"], kind="stable")
    last = again.drop_duplicates(key, keep="last")
    rivals = again.merge(last, on=[*key, "updated", "version"], suffixes=("", " of last"))
    rivals = rivals[rivals["content"] != rivals["content of last"]]
    disputed = last[pd.MultiIndex.from_frame(last[key]).isin(pd.MultiIndex.from_frame(rivals[key]))]
    table.loc[again.index.difference(last.index), "fate"] = _FATES.index("repeated")
    if count := int(disputed["results"].sum()):
        description = "Results of Observations whose copies differ, with no later meta.lastUpdated"
        report.problem(description, count, f"in {place(disputed[disputed['results'] > 0])}")
        report.lose(count)
    table.loc[disputed.index, "fate"] = _FATES.index("conflicting_versions")
    moved = last[last["id"].duplicated(keep=False) & (last["results"] > 0) & (last["fate"] == 0)]
    if len(moved):
        report.remark(
            "{count} Observations have the id of one that refers to another subject, as in "
            "{example}. Each was kept. If it was moved to the right patient, remove the old copy.",
            len(moved),
            place(moved),
        )


def patients_of(surveys: list[Survey]) -> list[resources.Patient]:
    """The last version of each. Copies that differ all stay, as in any subject table."""
    everyone = [pair for survey in surveys for pair in survey.patients]
    last = {person.subject: version for version, person in sorted(everyone)}
    return list(dict.fromkeys(p for version, p in everyone if version == last[p.subject]))


def resolved_ids(surveys: list[Survey], report: Report) -> dict[str, str]:
    """For each identifier that stands for a reference, the id of the one Patient that has it."""
    subjects = sorted({subject for survey in surveys for subject in survey.subjects})
    servers: dict[str, str] = {}
    for own, server, _ in subjects:
        if server and servers.setdefault(own, server) != server:
            raise SoapError(
                f"Patient/{own} is referred to on the servers {listing([servers[own], server])}, "
                "and may be two people. Read each server's files apart."
            )
    tokens = {subject.id for subject in subjects if "|" in subject.id}
    ids: dict[str, str] = {}
    for token, own in sorted({pair for survey in surveys for pair in survey.identifiers}):
        for name in tokens & {token, f"|{token.partition('|')[2]}"}:
            if ids.setdefault(name, own) != own:
                raise SoapError(
                    f"Observations refer to the identifier {name!r}, which the Patients "
                    f"{listing([ids[name], own])} share. Remove it from one of them."
                )
    unknown = sorted(tokens - ids.keys())
    if 0 < len(unknown) < len({subject.id for subject in subjects} - {""}):
        report.remark(
            "{count} subjects are known only by an identifier that no Patient has ({example}). "
            "If other Observations refer to them by id, each was read as two subjects.",
            len(unknown),
            listing(unknown, 3),
        )
    return ids


def check_systems(surveys: list[Survey]) -> None:
    """A code means nothing without its system, so two systems' codes must not be pooled."""
    found: dict[str, str] = {}
    for label, token in sorted({pair for survey in surveys for pair in survey.codings}):
        if not token.startswith("|") and found.setdefault(label, token) != token:
            raise SoapError(
                f"The code {label!r} occurs in several systems. Name it with its system, as one "
                f"of {listing([found[label], token])}."
            )
