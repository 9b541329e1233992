"""Random OMOP databases in three homes, and the study in them by hand-written SQL."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

EGFR, EGFR_CHILD, SODIUM, SMOKES, DIALYSIS, STROKE, ACE = 100, 101, 110, 120, 200, 300, 400
CONCEPTS = [
    (EGFR, "Filtration rate", "Measurement", "62238-1"),
    (EGFR_CHILD, "Filtration rate by cystatin", "Measurement", "50210-4"),
    (SODIUM, "Sodium [Moles/volume]", "Measurement", "2951-2"),
    (SMOKES, "Smokes", "Observation", "1"),
    (DIALYSIS, "Dialysis", "Procedure", "2"),
    (STROKE, "Stroke", "Condition", "3"),
    (ACE, "Lisinopril", "Drug", "4"),
    (8795, "milliliter per minute", "Unit", "mL/min"),
    (8507, "MALE", "Gender", "M"),
    (8532, "FEMALE", "Gender", "F"),
    (501, "Yes", "Meas Value", "5"),
    (502, "No", "Meas Value", "6"),
]
STUDY = {
    "cohort": 7,
    "events": {"death": "death", "dialysis": [DIALYSIS], "stroke": STROKE},
    "exposures": {"ace": [ACE]},
    "covariates": ["gender", "age"],
}


def generate(seed, n=60):
    """Its dates span few days, so that many of them coincide."""
    rng = np.random.default_rng(seed)
    people = np.sort(rng.choice(10**12, n, replace=False))

    def days(offsets):
        return pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(offsets, "D")).dt.date

    def records(count, concept, date, ids):
        return pd.DataFrame(
            {
                "person_id": rng.choice(people, count),
                concept: rng.choice(ids, count),
                date: days(rng.integers(0, 40, count)),
            }
        )

    def later(dates, most):
        return (
            pd.to_datetime(dates) + pd.to_timedelta(rng.integers(0, most, len(dates)), "D")
        ).dt.date

    measurement = records(
        12 * n, "measurement_concept_id", "measurement_date", [EGFR, EGFR_CHILD, SODIUM, 0]
    )
    clock = pd.to_timedelta(rng.integers(0, 24 * 60, 12 * n), "min")
    measurement["measurement_datetime"] = (
        pd.to_datetime(measurement["measurement_date"]) + clock
    ).where(rng.random(12 * n) < 0.5)
    measurement["value_as_number"] = np.where(
        rng.random(12 * n) < 0.9, rng.integers(80, 400, 12 * n) / 4, np.nan
    )
    measurement["unit_concept_id"] = 8795
    observation = records(4 * n, "observation_concept_id", "observation_date", [SMOKES, 121])
    observation["value_as_concept_id"] = rng.choice([501, 502], 4 * n)
    drugs = records(3 * n, "drug_concept_id", "drug_exposure_start_date", [401, 402, 410])
    drugs["drug_exposure_end_date"] = later(drugs["drug_exposure_start_date"], 8).where(
        rng.random(3 * n) < 0.8
    )
    drugs["days_supply"] = pd.array(rng.integers(1, 9, 3 * n), "Int64")
    cohort = records(2 * n, "cohort_definition_id", "cohort_start_date", [7, 8]).rename(
        columns={"person_id": "subject_id"}
    )
    cohort = cohort.drop_duplicates(
        ["subject_id", "cohort_definition_id", "cohort_start_date"], ignore_index=True
    )
    cohort["cohort_end_date"] = later(cohort["cohort_start_date"], 30)
    edges = np.cumsum(rng.integers([0, 0, 2, 0], [6, 25, 5, 25], (n, 4)), axis=1)
    pairs = [(EGFR, EGFR_CHILD), (DIALYSIS, 201), (STROKE, 301), (ACE, 401), (ACE, 402), (411, 410)]
    pairs += [(each[0], each[0]) for each in CONCEPTS[:7]]
    return {
        "person": pd.DataFrame(
            {
                "person_id": people,
                "gender_concept_id": rng.choice([8507, 8532, 0], n),
                "year_of_birth": rng.integers(1930, 1990, n),
            }
        ),
        "observation_period": pd.DataFrame(
            {
                "person_id": people.repeat(2),
                "observation_period_start_date": days(edges[:, ::2].ravel()),
                "observation_period_end_date": days(edges[:, 1::2].ravel()),
            }
        ),
        "measurement": measurement,
        "observation": observation,
        "condition_occurrence": records(
            2 * n, "condition_concept_id", "condition_start_date", [STROKE, 301, 310]
        ),
        "procedure_occurrence": records(n, "procedure_concept_id", "procedure_date", [201, 210]),
        "drug_exposure": drugs,
        "death": pd.DataFrame(
            {"person_id": people[::3], "death_date": days(rng.integers(5, 45, n // 3))}
        ),
        "cohort": cohort,
        "concept": pd.DataFrame(
            CONCEPTS, columns=["concept_id", "concept_name", "domain_id", "concept_code"]
        ),
        "concept_ancestor": pd.DataFrame(
            pairs, columns=["ancestor_concept_id", "descendant_concept_id"]
        ),
        "care_site": pd.DataFrame({"care_site_id": [1]}),
    }


def to_folder(tables, folder, suffix="csv"):
    folder.mkdir()
    for name, table in tables.items():
        if suffix == "csv":
            table.rename(columns=str.upper).to_csv(folder / f"{name.upper()}.csv", index=False)
        else:
            table.to_parquet(folder / f"{name}.parquet")
    return folder


def load(connection, tables):
    """By the column types of the standard's own definitions, through any DB-API connection."""
    ends = {"_date": "date", "_datetime": "timestamp", "_number": "numeric", "_name": "text"}
    ends |= {"domain_id": "text", "_code": "text", "": "bigint"}
    for name, table in tables.items():
        types = [next(kind for end, kind in ends.items() if x.endswith(end)) for x in table]
        connection.execute(f"drop table if exists {name}")
        connection.execute(f"create table {name} ({', '.join(map('{} {}'.format, table, types))})")
        cells = table.astype(object).map(lambda x: "null" if pd.isna(x) else f"'{x}'")
        rows = ", ".join(f"({', '.join(row)})" for row in cells.to_numpy())
        connection.execute(f"insert into {name} values {rows}")


@contextmanager
def postgres(password):
    """The address of a new server on loopback, or None if there is no program for it."""
    places = os.pathsep.join(
        [os.environ["PATH"], *map(str, Path("/usr/lib/postgresql").glob("*/bin"))]
    )
    if not (initdb := shutil.which("initdb", path=places)):
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port, user = (
            probe.getsockname()[1],
            "nobody" if os.geteuid() == 0 else None,
        )  # it refuses root
        probe.close()
        Path(folder, "password").write_text(password)
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [Path(initdb).resolve().with_name(program), "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        run(
            "initdb",
            "-U",
            "reader",
            "-A",
            "scram-sha-256",
            "--pwfile=password",
            "-N",
            "-E",
            "UTF8",
            "--locale=C",
        )
        run("pg_ctl", "-w", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k '' -F", "start")
        try:
            yield f"postgres://reader:{password}@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


_FOLLOWED = """
with entered as (
    select *, row_number() over (partition by subject_id order by cohort_start_date) as k
    from cohort where cohort_definition_id = 7
), followed as (
    select subject_id as id, cohort_start_date as index_date,
        observation_period_start_date as since,
        least(cohort_end_date, observation_period_end_date, death_date) as until
    from entered
    join observation_period p on p.person_id = subject_id
        and cohort_start_date between observation_period_start_date and observation_period_end_date
    left join death d on d.person_id = subject_id
    where k = 1
)"""
_UNDER = "in (select descendant_concept_id from concept_ancestor where ancestor_concept_id = {})"
RESULTS = f"""{_FOLLOWED}
select id,
    epoch(coalesce(measurement_datetime, measurement_date) - index_date::timestamp) / 86400 as time,
    value_as_number::double as egfr,
    exists (
        select 1 from drug_exposure where person_id = id and drug_concept_id {_UNDER.format(ACE)}
        and measurement_date between drug_exposure_start_date
        and coalesce(drug_exposure_end_date, drug_exposure_start_date + days_supply::int - 1)
    )::int as ace
from followed join measurement on person_id = id
where measurement_concept_id {_UNDER.format(EGFR)} and value_as_number is not null
    and measurement_date between since and until
order by 1, 2, 3
"""
_EVENTS = {
    "death": "select person_id, death_date from death",
    "dialysis": f"select person_id, procedure_date from procedure_occurrence "
    f"where procedure_concept_id {_UNDER.format(DIALYSIS)}",
    "stroke": f"select person_id, condition_start_date from condition_occurrence "
    f"where condition_concept_id {_UNDER.format(STROKE)}",
}


def events_by_sql(name):
    return f"""{_FOLLOWED}
    select id, count(day) filter (day > index_date and day <= until) > 0 as happened,
        coalesce(min(day) filter (day > index_date and day <= until), greatest(until, index_date))
            - index_date as time,
        count(day) filter (day <= index_date) > 0 as before
    from followed left join ({_EVENTS[name]}) e (person_id, day) on person_id = id
    group by id, index_date, until order by id
    """
