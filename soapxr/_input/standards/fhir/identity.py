"""What no line of an export can say alone.

An Observation may be repeated, or withdrawn by a later version in another file, and a reference may
need a Patient resource to resolve it.
"""

from collections import defaultdict
from itertools import product

import numpy as np
import pandas as pd

from soapxr._errors import SoapError, listing
from soapxr._input.cells.text import cell_text
from soapxr._input.rows.report import Report
from soapxr._input.standards.fhir.people import Happening, Patient
from soapxr._input.standards.fhir.survey import FATES, Survey
from soapxr._storage.place import Place


def standing(surveys: list[Survey], files: list[Place], report: Report) -> pd.DataFrame:
    """The facts of the last version of each Observation that stands."""
    parts = [part.assign(file=k) for k, each in enumerate(surveys) for part in each.facts]
    table = pd.concat(parts, ignore_index=True)
    if len(again := table[(table["id"] != "") & table["id"].duplicated(keep=False)]):
        _settle_versions(table, again.assign(content=_contents(again, surveys)), files, report)
    if deleted := _deleted(surveys):
        gone = table["updated"] <= ("Observation/" + table["id"]).map(deleted).astype(float)
        gone |= table["subject"].isin(_deleted_patients(surveys))
        table.loc[gone & (table["fate"] == 0), "fate"] = FATES.index("deleted")
    for fate, count in table[table["fate"] > 0].groupby("fate")["results"].sum().items():
        report.leave_out(FATES[int(fate)], int(count))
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
    return table[table["fate"] == 0]


def _deleted(surveys: list[Survey]) -> dict[str, float]:
    """By type and id, the time of the last deletion. A later version is a new resource."""
    return dict(sorted(pair for survey in surveys for pair in survey.deleted))


def _deleted_patients(surveys: list[Survey]) -> set[str]:
    """But for records that were merged, whose results belong to the one that replaced them."""
    gone = {k[8:]: until for k, until in _deleted(surveys).items() if k.startswith("Patient/")}
    for version, person in (pair for survey in surveys for pair in survey.patients):
        kept = [person.subject] * (version[0] > gone.get(person.subject, np.inf))
        for own in (*kept, *(old for old, _ in person.merges)):
            gone.pop(own, None)
    return set(gone)


def _contents(facts: pd.DataFrame, surveys: list[Survey]) -> pd.Series:
    """A hash of what these Observations say, as far as it was asked for."""
    found = pd.util.hash_pandas_object(facts[["effective", "fate"]], index=False)
    for k, own in facts.groupby("file"):
        if surveys[k].results:
            rows = pd.concat(surveys[k].results)
            rows = rows[rows["line"].isin(own["line"])]
            cells = pd.Series(list(map(repr, surveys[k].cells)), dtype=object).take(rows["cells"])
            said = pd.DataFrame({"cells": cells.array, "value": rows["value"].map(cell_text).array})
            hashes = (
                pd.util.hash_pandas_object(said, index=False).groupby(rows["line"].to_numpy()).sum()
            )
            found[own.index] += hashes.reindex(own["line"], fill_value=0).to_numpy(np.uint64)
    return found


def _settle_versions(
    table: pd.DataFrame, again: pd.DataFrame, files: list[Place], report: Report
) -> None:
    """Set the fates of the rows whose id occurs `again`."""

    def place(rows: pd.DataFrame) -> str:
        return f"row {rows['line'].iloc[0]:.0f} of {files[rows['file'].iloc[0]]}"

    # Two servers may give one id to different Observations, so the patient is part of the key.
    key = ["id", "subject"]
    known = again.groupby("id")["subject"].transform("max")  # a withdrawn one may name nobody
    again = again.assign(subject=again["subject"].mask(again["subject"] == "", known))
    again = again.sort_values([*key, "updated", "version"], kind="stable")
    last = again.drop_duplicates(key, keep="last")
    rivals = again.merge(last, on=[*key, "updated", "version"], suffixes=("", " of last"))
    rivals = rivals[rivals["content"] != rivals["content of last"]]
    disputed = last[pd.MultiIndex.from_frame(last[key]).isin(pd.MultiIndex.from_frame(rivals[key]))]
    table.loc[again.index.difference(last.index), "fate"] = FATES.index("repeated")
    if count := int(disputed["results"].sum()):
        description = "Results of Observations whose copies differ, with no later meta.lastUpdated"
        report.problem(description, count, f"in {place(disputed[disputed['results'] > 0])}")
        report.lose(count)
    table.loc[disputed.index, "fate"] = FATES.index("conflicting_versions")
    moved = last[last["id"].duplicated(keep=False) & (last["results"] > 0) & (last["fate"] == 0)]
    if len(moved):
        report.remark(
            "{count} Observations have the id of one that refers to another subject, as in "
            "{example}. Each was kept. If it was moved to the right patient, remove the old copy.",
            len(moved),
            place(moved),
        )


def patients_of(surveys: list[Survey]) -> list[Patient]:
    """The last version of each. Copies that differ all stay, as in any subject table."""
    gone = _deleted_patients(surveys)
    everyone = [(v, p) for survey in surveys for v, p in survey.patients if p.subject not in gone]
    last = {person.subject: version for version, person in sorted(everyone)}
    return list(dict.fromkeys(p for version, p in everyone if version == last[p.subject]))


def happenings_of(surveys: list[Survey]) -> list[Happening]:
    """The last version of each, if it stands."""
    found = sorted(
        (x for each in surveys for x in each.happenings), key=lambda x: (x.version, not x.stands)
    )
    last = {(x.resource or k, x.subject): x for k, x in enumerate(found)}
    gone = _deleted(surveys)
    return [
        x for x in last.values() if x.stands and not x.version[0] <= gone.get(x.resource, np.nan)
    ]


def _links(patients: list[Patient], holders: dict[str, set[str]]) -> set[tuple[str, str]]:
    """From an old id to a new one. An identifier stands for the other Patients that have it."""
    return {
        (old, new)
        for each in patients
        for pair in each.merges
        for old, new in product(
            *(holders[x] - {each.subject} if x in holders else {x} for x in pair)
        )
    }


def _merged(pairs: set[tuple[str, str]], report: Report) -> dict[str, str]:
    """For each record that was replaced, the id of the one that is now in use."""
    links, others, final = dict[str, str](), dict[str, str](), dict[str, str]()
    for old, new in sorted(pairs):
        if links.setdefault(old, new) != new:
            others[old] = new  # settled below, if both lead to one record

    def last(own: str) -> str:
        passed = {own: None}
        while (own := final.get(own, own)) in links:
            if (own := links[own]) in passed:
                raise SoapError(f"The Patients {listing(passed)} each replace another in a circle.")
            passed[own] = None
        final.update({each: own for each in passed if each != own})
        return own

    for old in links:
        if last(old) != last(others.get(old, old)):
            raise SoapError(
                f"Patient/{old} is replaced by both {listing([links[old], others[old]])}."
            )
    report.count("records_merged", len(links))
    return final


def resolved_ids(surveys: list[Survey], patients: list[Patient], report: Report) -> dict[str, str]:
    """The id in use, for each record that was replaced and each identifier in a reference."""
    subjects = sorted({subject for survey in surveys for subject in survey.subjects})
    servers: dict[str, str] = {}
    for own, server, _ in subjects:
        if server and servers.setdefault(own, server) != server:
            raise SoapError(
                f"Patient/{own} is referred to on the servers {listing([servers[own], server])}, "
                "and may be two people. Read each server's files apart."
            )
    tokens = {subject.id for subject in subjects if "|" in subject.id}
    used = tokens | {x.subject for survey in surveys for x in survey.happenings if x.events}
    linked = {x.id for each in patients for x in each.linked if "|" in x.id}
    ids, holders = dict[str, str](), defaultdict[str, set[str]](set)
    for token, own in (pair for survey in surveys for pair in survey.identifiers):
        for name in {token, f"|{token.partition('|')[2]}"}:
            if name in used or name in linked:
                holders[name].add(own)
    merged = _merged(_links(patients, holders), report)
    for name in sorted(used & holders.keys()):
        ids[name], *others = own_ids = sorted({merged.get(own, own) for own in holders[name]})
        if others:
            raise SoapError(
                f"Observations refer to the identifier {name!r}, which the Patients "
                f"{listing(own_ids)} share. Remove it from one of them."
            )
    unknown = sorted(tokens - ids.keys() - merged.keys())
    if 0 < len(unknown) < len({subject.id for subject in subjects} - {""}):
        report.remark(
            "{count} subjects are known only by an identifier that no Patient has ({example}). "
            "If other Observations refer to them by id, each was read as two subjects.",
            len(unknown),
            listing(unknown, 3),
        )
    return ids | merged


def check_systems(surveys: list[Survey]) -> None:
    """A code means nothing without its system, so two systems' codes must not be pooled."""
    found: dict[str, str] = {}
    for label, token in sorted({pair for survey in surveys for pair in survey.codings}):
        if not token.startswith("|") and found.setdefault(label, token) != token:
            raise SoapError(
                f"The code {label!r} occurs in several systems. Name it with its system, as one "
                f"of {listing([found[label], token])}."
            )
