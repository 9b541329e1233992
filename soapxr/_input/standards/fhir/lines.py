"""An export's lines, decoded quickly.

Observations differ mostly in their id, subject, time and numbers. What remains without those is
read once for each form that it takes, by `resources`, as is any line that is out of the ordinary.
"""

import re
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
from msgspec import Raw, Struct

from soapxr._input.files.ndjson import Malformed, check_size, object_in
from soapxr._input.standards.fhir import resources
from soapxr._input.standards.fhir.resources import Observation, Subject

_NONE = Raw()
_TYPE = re.compile(r"[A-Z][a-z][A-Za-z]*")  # a misspelt Observation must not pass for another type
SLOT = "\0"  # begins a value that stands for one of a line's numbers


class _Quantity(Struct, omit_defaults=True, gc=False):
    value: Any = None
    comparator: Raw = _NONE
    unit: Raw = _NONE
    system: Raw = _NONE
    code: Raw = _NONE


class _Part(Struct, omit_defaults=True, gc=False):
    code: Raw = _NONE
    valueQuantity: _Quantity | None = None
    valueInteger: float | None = None
    valueDecimal: float | None = None
    valueString: Raw = _NONE
    valueCodeableConcept: Raw = _NONE
    valueBoolean: Raw = _NONE
    valueRange: Raw = _NONE
    valueRatio: Raw = _NONE
    valueSampledData: Raw = _NONE
    dataAbsentReason: Raw = _NONE
    interpretation: Raw = _NONE
    modifierExtension: Raw = _NONE


class _Meta(Struct, gc=False):
    lastUpdated: str = ""
    versionId: str = ""


class _Line(_Part, omit_defaults=True, gc=False):
    resourceType: str = ""
    id: str = ""
    meta: _Meta | None = None
    subject: Raw = _NONE
    effectiveDateTime: str = ""
    effectiveInstant: str = ""
    effectivePeriod: dict[str, str] | None = None
    effectiveTiming: Raw = _NONE
    status: Raw = _NONE
    category: Raw = _NONE
    implicitRules: Raw = _NONE
    focus: Raw = _NONE
    extension: Raw = _NONE
    component: list[_Part] | None = None


class _Typed(Struct):
    resourceType: str = ""


_decode, _encode = msgspec.json.Decoder(_Line).decode, msgspec.json.Encoder().encode
_REFUSALS = msgspec.DecodeError, RecursionError, UnicodeError


class Line(NamedTuple):
    """An Observation, whose `form` is the same for many."""

    id: str
    version: tuple[float, float]
    subject: Subject
    time: str
    form: bytes
    numbers: list[float]


def quickly(line: str) -> Line | None:
    """None unless it is an ordinary Observation."""
    try:
        found, numbers = _decode(line), list[float]()
        rare = found.focus or found.effectiveTiming or found.implicitRules
        if found.resourceType != "Observation" or rare:
            return None
        for part in (found, *found.component) if found.component else (found,):
            if (quantity := part.valueQuantity) and (value := quantity.value) is not None:
                if type(value) not in (float, int):
                    return None
                quantity.value = f"{SLOT}{len(numbers)}"
                numbers.append(float(value))
        own, meta, subject = found.id.strip(), found.meta, _subject(bytes(found.subject))
        time = found.effectiveDateTime.strip() or found.effectiveInstant.strip()
        if period := found.effectivePeriod:
            time = time or period.get("start", "").strip() or period.get("end", "").strip()
        version = resources.version(meta.lastUpdated, meta.versionId) if meta else resources.FIRST
    except (*_REFUSALS, OverflowError, Malformed):
        return None
    found.id = found.effectiveDateTime = found.effectiveInstant = ""
    found.meta, found.effectivePeriod, found.subject = None, None, _NONE
    return tuple.__new__(Line, (own, version, subject, time, _encode(found), numbers))


@lru_cache(2**16)
def _subject(text: bytes) -> Subject:
    return resources.subject_of(object_in(f'{{"subject": {text.decode() or "null"}}}'))


def observation_in(form: bytes) -> Observation:
    return resources.observation(object_in(form.decode()))


def type_of(line: str, where: str) -> str:
    """Without building the rest, which may be a large document."""
    try:
        kind = msgspec.json.decode(line, type=_Typed).resourceType
    except _REFUSALS:
        check_size(line, where)
        kind = resources.text_of(object_in(line), "resourceType")
    if not _TYPE.fullmatch(kind := kind.strip()):
        raise Malformed(f"its resourceType is {repr(kind[:40]) if kind else 'missing'}")
    return kind
