"""Targets in the readers of health records."""

import json
import math
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from atheris import FuzzedDataProvider as Source

import soapxr
from fuzz.changes import changed_json, changed_text, pick
from fuzz.tables import DATES, MARKS, NUMBERS, SCRATCH, options_of

UNITS = ["mg/dL", "[degF]", "Cel", "10*3/uL", "mmol/mol", "%", "m[IU]/L", "mm[Hg]", "/mm3", "G/L"]
DATASET = {
    "datasetJSONVersion": "1.1.0",
    "records": 2,
    "columns": [
        {"name": "subject", "dataType": "string"},
        {"name": "value", "dataType": "decimal"},
        {"name": "time", "dataType": "date"},
    ],
    "rows": [["a", "1.5", "2020-03-04"], ["b", "1,000", "2020-03-05"]],
}
DATABASE = {
    "measurement": {
        "person_id": 1, "measurement_concept_id": 5, "measurement_date": "2020-03-04",
        "measurement_time": "10:30", "value_as_number": 7, "value_as_concept_id": 9191,
        "unit_concept_id": 8,
    },
    "person": {"person_id": 1, "year_of_birth": 1960, "gender_concept_id": 0},
    "cohort": {
        "cohort_definition_id": 7, "subject_id": 1, "cohort_start_date": "2020-01-01",
        "cohort_end_date": "2021-01-01",
    },
    "observation_period": {
        "person_id": 1, "observation_period_start_date": "2019-01-01",
        "observation_period_end_date": "2022-01-01",
    },
    "death": {"person_id": 1, "death_date": "2020-06-01"},
    "drug_exposure": {
        "person_id": 1, "drug_concept_id": 4, "drug_exposure_start_date": "2020-02-01",
        "drug_exposure_end_date": "", "days_supply": 30,
    },
    "concept": {"concept_id": 8, "concept_name": "g", "domain_id": "Unit", "concept_code": "g"},
    "concept_ancestor": {"ancestor_concept_id": 3, "descendant_concept_id": 4},
}  # fmt: skip


def units(source: Source) -> None:
    pieces = [*"/*[]{}.^%123e-( ", "10*", "mol", "deg", "Cel", "dB", "pi", "inf", "nan"]
    first, second = (changed_text(source, pick(source, UNITS), pieces) for _ in range(2))
    table = pd.DataFrame(
        {"subject": [1], "time": 0, "value": 1, "unit": pd.Series([first], dtype=object)}
    )
    soapxr.from_dataframe(table, unit_column="unit", convert={"value": second})


def dataset_json(source: Source) -> None:
    document, form = changed_json(source, DATASET, DATES + NUMBERS), pick(source, "abc")
    rows = document.pop("rows") if form != "a" and isinstance(document.get("rows"), list) else []
    text = changed_text(source, "\n".join(map(json.dumps, [document, *rows])), [*'[]{}",:\n'])
    content, path = (
        text.encode(errors="replace"),
        Path(SCRATCH.name, "a.dsjc" if form == "c" else "a.json"),
    )
    path.write_bytes(
        zlib.compress(content)[: pick(source, [None, None, -9])] if form == "c" else content
    )
    soapxr.read_table(path, **options_of(source))


def meds(source: Source) -> None:
    options = options_of(
        source,
        origin=["birth"],
        covariates=["SEX"],
        variables=["LAB//g"],
        events=[{"died": "death"}] * 3,
    )
    codes = ["LAB//g", "SEX//F", "MEDS_BIRTH", "MEDS_DEATH"]
    rows = {
        "subject_id": 1,
        "code": [*codes, changed_text(source, pick(source, codes), [*"/()", "//"])],
    }
    times = ["2020-03-04", None, "1960-01-01", "2021-01-01"]
    rows["time"] = np.array([*times, pick(source, [*times, "9999-12-31"])], "M8[us]")
    rows["numeric_value"] = [1, None, None, None, pick(source, [2, None, math.inf])]
    for name, cells in (("text_value", NUMBERS), ("valueuom", UNITS), ("fluid", ["blood"])):
        rows[name] = [None] * 4 + [changed_text(source, pick(source, cells), MARKS)]
    for name in ("code", "text_value", "valueuom", "fluid"):  # Parquet holds only valid text
        rows[name][-1] = rows[name][-1].encode(errors="replace").decode()
    root = Path(SCRATCH.name, "meds")
    for folder in ("data", "metadata"):
        (root / folder).mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).to_parquet(root / "data/0.parquet", row_group_size=pick(source, [2, 9]))
    about = changed_json(source, {"code_modifier_columns": ["fluid", "valueuom"]}, list(rows))
    (root / "metadata/dataset.json").write_text(json.dumps(about))
    soapxr.read_meds(root, inexact="censor", **options)


def omop(source: Source) -> None:
    options = options_of(source, origin=["birth"], timezone=["Europe/London"], cohort=[7] * 9)
    tables = {name: pd.DataFrame([row] * 2, dtype=object) for name, row in DATABASE.items()}
    for _ in range(source.ConsumeIntInRange(0, 3)):
        table, cell = tables[pick(source, list(tables))], pick(source, ["", "2", *DATES, *NUMBERS])
        rows = pick(source, [[0], [0, 1]])
        table.loc[rows, pick(source, list(table))] = changed_text(source, cell, MARKS)
    (folder := Path(SCRATCH.name, "cdm")).mkdir(exist_ok=True)
    for name, table in tables.items():
        text = table.to_csv(index=False, escapechar="\\")
        (folder / f"{name}.csv").write_bytes(text.encode(errors="replace"))
    study = {
        "events": {"death": "death"},
        "exposures": {"drug": 3},
        "covariates": ["age", "gender"],
    }
    soapxr.read_omop(folder, 5, **study, **options)
