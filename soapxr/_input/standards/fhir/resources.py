"""FHIR's Observation and Patient resources as rows."""

import re
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

from soapxr._input.cells.text import cell_text
from soapxr._input.files.ndjson import Malformed

T = TypeVar("T")
Json = dict[str, Any]

LOINC, UCUM = "http://loinc.org", "http://unitsofmeasure.org"
COMPARATORS = ("<", "<=", ">=", ">")
WITHDRAWN = {"cancelled", "entered-in-error", "cannot-be-obtained"}
FIRST = float("-inf"), float("-inf")  # the version of a resource that names none
_STANDING = {"final", "amended", "corrected", "appended", "preliminary", "registered"}
_STANDING |= {"specimen-in-process", "unknown", ""}
_LITERAL = re.compile(r"(?:(.*)/)?([A-Z][A-Za-z]+)/([^/?#]+)(?:/_history/[^/]+)?")
_CONDITIONAL = re.compile(r"(?:.*/)?([A-Z][A-Za-z]+)\?identifier=([^&]+)")
_BARE = re.compile(r"(?:urn:uuid:|urn:oid:)?([\w.-]+)")
_NUMERAL = re.compile(r"[-+]?(?:\d+(?:[.,]\d+)*|\.\d+)(?:[eE][-+]?\d+)?")
_NO_NUMBER = {f"value{x}" for x in ("Range", "Ratio", "SampledData", "CodeableConcept", "Boolean")}
_KINDS: dict[type, str] = {str: "text", dict: "an object", list: "a list"}


class Subject(NamedTuple):
    id: str  # or system|value for an identifier; empty if there is none
    server: str = ""
    is_patient: bool = True


class Result(NamedTuple):
    codes: list[str]  # as system|code, the preferred one first
    description: str
    value: float | str | None
    comparator: str
    unit: str
    text: str


class Observation(NamedTuple):
    subject: Subject
    time: str
    status: str
    category: str
    focus: str  # what it is about, if that is not the subject
    results: list[Result]


def part_of(parent: Json, name: str, kind: type[T]) -> T:
    """Empty if it is absent."""
    if isinstance(found := parent.get(name), kind):
        return found
    if found is None:
        return kind()
    raise Malformed(f"{name} is not {_KINDS[kind]}")


def text_of(parent: Json, name: str) -> str:
    return cell_text(part_of(parent, name, str)).strip()


def each_of(parent: Json, name: str) -> list[Json]:
    if not all(isinstance(item, dict) for item in part_of(parent, name, list)):
        raise Malformed(f"{name} is not a list of objects")
    return part_of(parent, name, list)


def version_of(resource: Json) -> tuple[float, float]:
    meta = part_of(resource, "meta", dict)
    return version(text_of(meta, "lastUpdated"), text_of(meta, "versionId"))


def version(updated: str, number: str) -> tuple[float, float]:
    """When a resource was last changed, and its version's number."""
    moment = FIRST[0]
    if updated:
        try:
            when = datetime.fromisoformat(updated)
        except ValueError:
            raise Malformed(f"lastUpdated is {updated[:40]!r}") from None
        moment = (when if when.tzinfo else when.replace(tzinfo=UTC)).timestamp()
    return moment, float(number) if number.strip().isdecimal() else FIRST[1]


def codes_in(resource: Json) -> list[list[str]]:
    """Of an Observation and its components."""
    return [_codes(part_of(x, "code", dict)) for x in [resource, *each_of(resource, "component")]]


def _codes(concept: Json) -> list[str]:
    if not (found := tokens_of(concept) or [f"|{described(concept)}"])[0][1:]:
        raise Malformed("it has no code")
    return found


def observation(resource: Json) -> Observation:
    status = text_of(resource, "status").lower().replace(" ", "-")
    if status not in _STANDING and status not in WITHDRAWN:
        raise Malformed(f"the status {status[:40]!r} is not one of FHIR's")
    components = each_of(resource, "component")
    # A panel such as blood pressure has its values in its components alone.
    own = not components or any(name.startswith("value") for name in resource)
    own = own and (status not in WITHDRAWN or "code" in resource)  # it may have been emptied
    if any(part.get("modifierExtension") for part in [resource, *components]):
        raise Malformed("a modifierExtension may change what it means")
    subject = subject_of(resource)
    return Observation(
        subject,
        _time(resource),
        status,
        _category(resource),
        focus_of(resource, subject),
        [_result(part) for part in [resource] * own + components],
    )


def subject_of(resource: Json) -> Subject:
    return _subject(part_of(resource, "subject", dict))


def _subject(reference: Json) -> Subject:
    target, is_patient = text_of(reference, "reference"), True
    if kind := text_of(reference, "type"):
        is_patient = kind.rpartition("/")[2] == "Patient"
    if found := _CONDITIONAL.fullmatch(target):
        token = unquote(found[2])
        return Subject(token if "|" in token else f"|{token}", "", found[1] == "Patient")
    if found := _LITERAL.fullmatch(target):
        return Subject(found[3], (found[1] or "").rpartition("://")[2], found[2] == "Patient")
    if found := _BARE.fullmatch(target):
        return Subject(found[1], "", is_patient)
    token = _token(part_of(reference, "identifier", dict), "value")
    if target and not token:  # such as #p, which means nothing outside its own resource
        raise Malformed(f"the subject {target[:60]!r} is no reference to a Patient's id")
    return Subject(token, "", is_patient)


def focus_of(resource: Json, subject: Subject) -> str:
    """The type of the resource, or else its description."""
    one = isinstance(resource.get("focus"), dict)
    for focus in [resource["focus"]] if one else each_of(resource, "focus"):
        found = _LITERAL.fullmatch(target := text_of(focus, "reference"))
        if (found or _BARE.fullmatch(target)) and _is_same(_subject(focus), subject):
            continue
        return found[2] if found else text_of(focus, "type") or text_of(focus, "display") or "other"
    for extension in each_of(resource, "extension"):  # for a focus that has no resource
        if text_of(extension, "url").endswith(("/observation-focusCode", "-focal-subject")):
            return described(part_of(extension, "valueCodeableConcept", dict)) or "other"
    return ""


def _is_same(one: Subject, other: Subject) -> bool:
    return one.is_patient and one.id == other.id and one.server in ("", other.server)


def _token(parent: Json, name: str) -> str:
    value = text_of(parent, name)
    return value and f"{text_of(parent, 'system')}|{value}"


def _time(resource: Json) -> str:
    """Never `issued`, which is when the result was reported."""
    if moment := text_of(resource, "effectiveDateTime") or text_of(resource, "effectiveInstant"):
        return moment
    timing = part_of(resource, "effectiveTiming", dict)
    if len(events := part_of(timing, "event", list)) == 1:
        return text_of({"event": events[0]}, "event")
    period = part_of(resource, "effectivePeriod", dict)
    return text_of(period, "start") or text_of(period, "end")


def _category(resource: Json) -> str:
    one = isinstance(resource.get("category"), dict)  # before STU3
    concepts = [resource["category"]] if one else each_of(resource, "category")
    tokens = [token for concept in concepts for token in tokens_of(concept)]
    standard = [token for token in tokens if "observation-category|" in token]
    return next(iter(standard + tokens), "").partition("|")[2]


def _codings(concept: Json) -> list[Json]:
    return sorted(each_of(concept, "coding"), key=lambda coding: coding.get("system") != LOINC)


def tokens_of(concept: Json) -> list[str]:
    return [token for coding in _codings(concept) if (token := _token(coding, "code"))]


def described(concept: Json) -> str:
    shown = (text_of(coding, "display") for coding in _codings(concept))
    return text_of(concept, "text") or next(filter(None, shown), "")


def _off_scale(part: Json) -> str:
    """The interpretations "<" and ">" say that the number is the assay's limit."""
    given = part.get("interpretation")  # a list since R4
    for concept in given if isinstance(given, list) else [given]:
        codings = concept.get("coding") if isinstance(concept, dict) else None
        for coding in codings if isinstance(codings, list) else ():
            if isinstance(coding, dict) and coding.get("code") in ("<", ">"):
                return str(coding["code"])
    return ""


def _result(part: Json) -> Result:
    concept, quantity = part_of(part, "code", dict), part_of(part, "valueQuantity", dict)
    codes = _codes(concept)
    value = quantity.get("value", part.get("valueInteger", part.get("valueDecimal")))
    if isinstance(value, str):
        value = cell_text(value)
    elif not isinstance(value, float | None):
        raise Malformed("value is not a number")
    if value is not None and part.get("dataAbsentReason"):
        raise Malformed("it has both a value and a dataAbsentReason")
    if (comparator := text_of(quantity, "comparator")) not in ("", "=", *COMPARATORS):
        raise Malformed(f"the comparator {comparator[:40]!r} gives no limit")
    if value is not None and comparator in ("", "="):
        comparator = _off_scale(part) or comparator
    text = text_of(part, "valueString") or described(part_of(part, "valueCodeableConcept", dict))
    if value is None and _NUMERAL.fullmatch(text_of(part, "valueString")):
        value = text
    elif value is None and isinstance(part.get("valueBoolean"), bool):
        text = "yes" if part["valueBoolean"] else "no"
    elif value is None and not text:  # such as a range, whose loss must be noticed too
        text = next((cell_text(name) for name in part if name in _NO_NUMBER), "")
    coded, shown = text_of(quantity, "code"), text_of(quantity, "unit")
    unit = (coded or shown) if text_of(quantity, "system") in ("", UCUM) else (shown or coded)
    return Result(codes, described(concept), value, comparator, unit, text)


def identifiers_of(resource: Json) -> list[str]:
    return [token for each in each_of(resource, "identifier") if (token := _token(each, "value"))]


def deletions_in(bundle: Json) -> list[str] | None:
    """The type and id of each resource. None if the Bundle has anything else."""
    requests = [part_of(entry, "request", dict) for entry in each_of(bundle, "entry")]
    found = [
        text_of(x, "method") == "DELETE" and _LITERAL.fullmatch(text_of(x, "url")) for x in requests
    ]
    gone = [f"{each[2]}/{each[3]}" for each in found if each]
    return gone if 0 < len(gone) == len(found) else None
