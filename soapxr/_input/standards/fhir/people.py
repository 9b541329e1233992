"""FHIR's Patient resources, and those that record what happened to a patient."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from soapxr._input.files.ndjson import Malformed
from soapxr._input.standards.fhir.resources import (
    Json,
    Subject,
    described,
    each_of,
    focus_of,
    part_of,
    subject_of,
    text_of,
    tokens_of,
    version_of,
)

COVARIATES = ("subject", "birth", "gender", "maritalStatus", "race", "ethnicity")
# By type, where a resource may have its date, in the order of preference.
DATES = {
    "Condition": ("onsetDateTime", "onsetPeriod", "recordedDate", "assertedDate"),
    "Procedure": (
        "performedDateTime",
        "performedPeriod",
        "occurrenceDateTime",
        "occurrencePeriod",
        "occurrenceTiming",
        "recorded",
    ),
    "Encounter": ("period", "actualPeriod"),
}
_DAYS = {"a": 365.25, "years": 365.25, "yr": 365.25, "mo": 30.4375, "wk": 7.0, "d": 1.0}
_ONSETS = "onset", "performed", "occurrence"  # how the names of its forms begin
UNDATED = "?"
_NOT_SO = {"refuted", "entered-in-error", "unconfirmed", "provisional", "differential"}
_NOT_SO |= {"not-done", "preparation", "planned", "cancelled"}


class Patient(NamedTuple):
    subject: str
    birth: str
    gender: str
    maritalStatus: str
    race: str
    ethnicity: str
    earliest_birth: str  # where only the year or the month is known
    death: str  # or UNDATED
    merges: tuple[tuple[str, str], ...]  # a record that is no longer used, and the one that is
    linked: tuple[Subject, ...]  # the other records among those


class Happening(NamedTuple):
    resource: str  # its type and id, if it has one
    version: tuple[float, float]
    subject: str
    time: str
    events: tuple[str, ...]
    stands: bool
    age: float  # in days at the onset, if the resource gives that in place of a date
    vague: str  # the field that gives the onset, if that is no date


def middle(date: str) -> str:
    """Of a year or a month, so that times are not biased."""
    partial = re.fullmatch(r"\d{4}(-\d\d)?", date)
    return date + ("-15" if partial[1] else "-07-01") if partial else date


def patient(resource: Json) -> Patient:
    if not (own := text_of(resource, "id")):
        raise Malformed("the Patient has no id")
    birth, marital = text_of(resource, "birthDate"), part_of(resource, "maritalStatus", dict)
    for extension in each_of(part_of(resource, "_birthDate", dict), "extension"):
        if text_of(extension, "url").endswith("/patient-birthTime"):
            birth = text_of(extension, "valueDateTime") or birth
    death = middle(text_of(resource, "deceasedDateTime"))
    links = list(_links(resource, own))
    return Patient(
        own,
        middle(birth),
        text_of(resource, "gender"),
        next(iter(tokens_of(marital)), "").partition("|")[2] or described(marital),
        next(_us_core(resource, "race"), ""),
        next(_us_core(resource, "ethnicity"), ""),
        f"{birth}-01-01"[:10] if middle(birth) != birth else "",
        death or UNDATED * (resource.get("deceasedBoolean") is True),
        tuple((other.id, own) if older else (own, other.id) for other, older in links),
        tuple(other for other, _ in links),
    )


def _links(resource: Json, own: str) -> Iterator[tuple[Subject, bool]]:
    """Each other record of the same person, and whether this one replaces it."""
    for link in each_of(resource, "link"):
        if (kind := text_of(link, "type")) in ("replaced-by", "replace", "replaces"):
            other = subject_of({"subject": link.get("other")})
            if other.is_patient and other.id not in ("", own):
                yield other, kind == "replaces"


def _us_core(resource: Json, name: str) -> Iterator[str]:
    for extension in each_of(resource, "extension"):
        if text_of(extension, "url").endswith(f"/us-core-{name}"):
            parts = each_of(extension, "extension")
            yield from (text_of(p, "valueString") for p in parts if text_of(p, "url") == "text")


def happenings(resource: Json, events: dict[str, list[str]]) -> list[Happening]:
    """One, unless the resource is unreadable and was not asked for."""
    kind, own = resource["resourceType"].strip(), ()
    try:
        tokens = tokens_of(part_of(resource, "code", dict))
        labels = {*tokens, *(token.partition("|")[2] for token in tokens)}
        own = tuple(name for name, codes in events.items() if labels & set(codes))  # type: ignore[assignment]
        if resource.get("modifierExtension"):
            raise Malformed("a modifierExtension may change what it means")
        verified = resource.get("verificationStatus")
        verified = {"coding": [{"code": verified}]} if isinstance(verified, str) else verified
        states = {x.partition("|")[2] for x in tokens_of(part_of({"x": verified}, "x", dict))}
        subject, name = subject_of(resource), text_of(resource, "id")
        stands = subject.is_patient and not _NOT_SO & {*states, text_of(resource, "status")}
        stands = stands and not (kind == "Procedure" and focus_of(resource, subject))
        time = middle(next(filter(None, (_date(resource, each) for each in DATES[kind])), ""))
        ended = middle(text_of(resource, "abatementDateTime") or _date(resource, "abatementPeriod"))
        time = min(time, ended or time) or ended  # it may have been recorded long after it was over
        forms = (start + end for start in _ONSETS for end in ("Age", "Range", "String"))
        vague = next((each for each in forms if each in resource), "")
        age = (
            _days(part_of(resource, vague, dict)) if vague.endswith(("Age", "Range")) else math.nan
        )
        name = name and f"{kind}/{name}"
        return [Happening(name, version_of(resource), subject.id, time, own, stands, age, vague)]
    except Malformed:
        if own:
            raise
        return []


def _days(age: Json) -> float:
    """Of an age, or the middle of a range of ages."""
    ends = [part_of(age, name, dict) for name in ("low", "high") if name in age] or [age]
    units = [_DAYS.get(text_of(x, "code") or text_of(x, "unit"), math.nan) for x in ends]
    numbers = [x["value"] if isinstance(x.get("value"), float) else math.nan for x in ends]
    return float(sum(a * b for a, b in zip(numbers, units, strict=True)) / len(ends))


def _date(resource: Json, name: str) -> str:
    """An Encounter shows that its patient was seen until its end."""
    if name.endswith("Timing"):
        events = part_of(part_of(resource, name, dict), "event", list)
        return min((text_of({"event": each}, "event") for each in events), default="")
    if not name.endswith("eriod"):
        return text_of(resource, name)
    ends = [text_of(part_of(resource, name, dict), each) for each in ("start", "end")]
    return next(filter(None, reversed(ends) if name in DATES["Encounter"] else ends), "")
