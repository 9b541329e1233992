"""Targets in the readers."""

import json
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from atheris import FuzzedDataProvider as Source

import soapxr
from fuzz.changes import changed_json, changed_text, pick

SCRATCH = tempfile.TemporaryDirectory()
MARKS = [*"0123456789 .,:-+/eETZ<>\u2212\u0663\uff11\xb2\xa0\0\n", "99", "00", "un", "-un"]
DATES = ["2020-03-04", "13/03/2020", "4 Mar 2020", "04MAR2020:10:30", "20200304", "202003041030"]
DATES += ["2020-03-29T01:30:00.5+01:00", "Wed, March 4th, 2020 1:30 pm", "26:30", "43894.5", "2020"]
DATES += ["1 day, 2:30:00", "2259-12-31T23:59:59-12:00", "1700-01-02", "9999-12-31T23:59:59Z"]
DATES += ["2020-03-04T-:15", "2020-03-04T10", "-P1DT2.5H"]
NUMBERS = ["1", "1,234.5", "1.234,5", "1e308", "-0", "<0.5", ">= 1,000", "90+", "1.5-", "(3)"]
NUMBERS += ["9223372036854775807", "BLQ", "none", "inf", "007", "1 000", "2020-03-04"]
TABLE = 'Title\nsubject,time,value,site\n1,0,5,"a, b"\nsubject,time,value,site\n2,1,7,c\n'
WORDS = ["Müller", "Łódź", "µmol/L", "Иван", "東京", "çğş", "5°", "plain"]
PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "utf-8", "utf-16", "utf-16-be", "utf-32", "utf-7"]
QUANTITY = {"value": 1.5, "comparator": "<", "unit": "mg", "system": "s", "code": "mg"}
RESULT = {"code": {"coding": [{"system": "s", "code": "c"}]}, "valueQuantity": QUANTITY}
OBSERVATION = RESULT | {
    "resourceType": "Observation",
    "id": "x",
    "meta": {"versionId": "1", "lastUpdated": "2020-03-04T10:00:00Z"},
    "status": "final",
    "category": [{"coding": [{"code": "laboratory"}]}],
    "subject": {"reference": "Patient/a", "identifier": {"system": "s", "value": "7"}},
    "effectiveDateTime": "2020-03-04T10:00:00Z",
    "effectivePeriod": {"start": "2020-03-04"},
    "component": [{"code": {"text": "t"}, "valueString": "5"}],
}
PATIENT = {"resourceType": "Patient", "id": "a", "birthDate": "1960-03", "gender": "male"}
PATIENT |= {"identifier": [{"system": "s", "value": "7"}]}
PATIENT |= {"deceasedDateTime": "2021", "link": [{"type": "replaces", "other": {"reference": "b"}}]}
CONDITION = {
    "resourceType": "Condition",
    "subject": {"reference": "Patient/a"},
    "code": RESULT["code"],
}
CONDITION |= {
    "onsetPeriod": {"start": "2020-05-01"},
    "verificationStatus": {"coding": [{"code": "x"}]},
}
PROCEDURE = CONDITION | {
    "resourceType": "Procedure",
    "id": "p",
    "focus": {"reference": "Patient/a"},
}
PROCEDURE |= {
    "occurrenceRange": {"low": {"value": 40, "code": "a"}},
    "occurrenceTiming": {"event": ["2020-06"]},
}
DELETION = {
    "resourceType": "Bundle",
    "entry": [{"request": {"method": "DELETE", "url": "Observation/y"}}],
}
OLDER = PATIENT | {
    "id": "c",
    "link": [{"type": "replaced-by", "other": {"identifier": PATIENT["identifier"][0]}}],
}
REFERENCES = ["Patient?identifier=s|7", "http://h/Patient/a/_history/1", "Group/a", "cancelled"]


def options_of(source: Source, **choices: list[Any]) -> dict[str, Any]:
    """Each is more often left out."""
    choices["on_invalid"] = ["drop"] * 6
    chosen = {name: pick(source, [None] * 3 + values) for name, values in choices.items()}
    return {name: value for name, value in chosen.items() if value is not None}


def _cells(source: Source, examples: list[str]) -> pd.Series:
    usual = pick(source, examples)
    cells = [changed_text(source, pick(source, [usual, *examples]), MARKS) for _ in range(2)]
    return pd.Series([usual, changed_text(source, usual, MARKS), *cells], dtype=object)


def _file(content: bytes) -> Path:
    (path := Path(SCRATCH.name, "input")).write_bytes(content)
    return path


def dates(source: Source) -> None:
    options = options_of(
        source,
        dayfirst=[True, False],
        date_format=["excel", "sas", "%d/%m/%y", "%Y%m%d%H%M", "%Y-%m-%dT%H:%M:%S.%f%z"],
        timezone=["Europe/London"] * 3,
        origin=["first", "start"],
        missing=["1900-01-01", "99"],
        covariates=["start"],
    )
    table = {"subject": 1, "time": _cells(source, DATES), "value": 1}
    start = changed_text(source, pick(source, DATES), MARKS)
    soapxr.from_dataframe(
        pd.DataFrame(table).assign(start=pd.Series([start], dtype=object)), **options
    )


def numbers(source: Source) -> None:
    options = options_of(
        source, decimal=[".", ","], inexact=["censor", "keep", "drop"], missing=["-999", "1e999"]
    )
    table = pd.DataFrame({"subject": [1, 2, 3, 4], "time": 0, "value": 1, "age": 1})
    table[pick(source, ["value", "value", "age", "time", "subject"])] = _cells(source, NUMBERS)
    path = _file(table.to_csv(index=False, escapechar="\\").encode(errors="replace"))
    soapxr.read_table(path, covariates="age", **options)


def labels(source: Source) -> None:
    options = options_of(
        source, where=[{"test": ["K", 1]}], visit_times=[{"1.0": 0}], variables=["K"]
    )
    examples, pieces = ["K", "LAB//50912//mg/dL", "Urea (mmol/L)", "1.0"], [*"/()[]0%", "ab/", "//"]
    cells = [changed_text(source, pick(source, examples), pieces) for _ in range(2)]
    table = pd.DataFrame({"subject": 1, "time": "1.0", "value": [1, 2], "test": "K"})
    table[pick(source, ["test", "test", "time"])] = pd.Series(cells, dtype=object)
    soapxr.from_dataframe(table, variable_column="test", **options)


def headers(source: Source) -> None:
    options = options_of(
        source, header_row=[1, 2, 9], delimiter=[";", '"', "\n"], covariates=["site"]
    )
    pieces = [*',;\t|"\r\n \0\x1a\ufeff1', "\r\n", "time", "value,", "subject,time,value\n"]
    text = changed_text(source, changed_text(source, TABLE, pieces), pieces)
    text = text.replace(",", pick(source, ",,;\t|"))
    soapxr.read_table(_file(text.encode(errors="replace")), **options)


def encodings(source: Source) -> None:
    options = options_of(source, encoding=[*PAGES, "hex", "idna", "ascii"])
    name, *words = (changed_text(source, pick(source, WORDS), WORDS) for _ in range(3))
    text = f"subject,time,value,{name}\n1,0,5,{words[0]}\n{words[1]},1,7,a\n"
    content = text.encode(pick(source, PAGES), "replace")
    place = source.ConsumeIntInRange(0, len(content))
    content = (
        content[:place] + source.ConsumeBytes(source.ConsumeIntInRange(0, 4)) + content[place:]
    )
    soapxr.read_table(_file(content), covariates=pick(source, [name, None]), **options)


def fhir(source: Source) -> None:
    options = options_of(source, origin=["birth"], covariates=["gender"], variables=["c", "s|c"])
    resources = [PATIENT, CONDITION, OBSERVATION, OBSERVATION | {"id": pick(source, "xy")}]
    resources += pick(source, [[], [PROCEDURE], [DELETION], [OLDER]])
    value = changed_text(source, pick(source, DATES + REFERENCES), [*MARKS, "Patient/"])
    lines = [json.dumps(changed_json(source, each, [value])) for each in resources]
    lines.append(changed_text(source, pick(source, ["", "", *lines]), [*'[]{}",:\\', '\\"']))
    path = _file("\n".join(lines).encode(errors="replace"))
    if source.ConsumeIntInRange(0, 3) == 3:
        soapxr.list_variables(path, standard="fhir", on_invalid="drop")
    else:
        events = pick(source, [None, {"death": "death", "ill": "c"}])
        soapxr.read_fhir(path, events=events, inexact="censor", **options)
