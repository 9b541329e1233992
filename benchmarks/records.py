"""Reading health records: a large OMOP database, and a FHIR export."""

import json
import shutil
import warnings

import numpy as np
from measure import in_fresh_process, in_turns, ratio, timed

import soapxr

STUDY = {"cohort": 7, "events": {"death": "death"}, "covariates": "gender_concept_id"}


def write_database(folder, rows):
    """In no order. Four people in five are in the cohort."""
    import duckdb

    people = max(rows // 40, 10)
    everyone, day = f"from range({people}) t(k)", "date '2015-01-01'"
    tables = {
        "person": f"""k person_id, 8507 + 25 * (k % 2) gender_concept_id,
            1930 + k % 60 year_of_birth {everyone}""",
        "observation_period": f"""k person_id, {day} observation_period_start_date,
            {day} + 3000 observation_period_end_date {everyone}""",
        "cohort": f"""7 cohort_definition_id, k subject_id, {day} + 2800 cohort_end_date,
            {day} + (k % 400)::int cohort_start_date {everyone} where k % 5 > 0""",
        "death": f"""k person_id, {day} + 1000 + (k % 1999)::int death_date
            {everyone} where k % 7 = 0""",
        "measurement": f"""k measurement_id, (hash(k) % {people})::bigint person_id,
            3000 + (k % 4)::int measurement_concept_id, moment::date measurement_date,
            moment measurement_datetime, (hash(k, 2) % 999) / 10 value_as_number,
            0 operator_concept_id, 0 value_as_concept_id, 8840 unit_concept_id,
            'mg/dL' unit_source_value, value_as_number::text value_source_value
            from (select k, {day} + to_minutes((hash(k, 1) % 4320000)::int) moment
                from range({rows}) t(k))""",
    }
    (folder / "cdm").mkdir()
    with duckdb.connect(folder / "cdm.duckdb") as connection:
        for name, query in tables.items():
            connection.execute(f"create table {name} as select {query}")
            connection.execute(f"copy {name} to '{folder}/cdm/{name}.parquet'")


def _read(source, concepts, store):
    if source.suffix:
        import ibis.backends.duckdb  # noqa: F401 (DuckDB's import is not timed either)
    shutil.rmtree(store, ignore_errors=True)
    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: soapxr.read_omop(source, {"y": concepts}, store=store, **STUDY))[0]


def _by_duckdb(source, concepts, out):
    import duckdb

    own = source.suffix == ".duckdb"
    table, cohort = (x if own else f"'{source}/{x}.parquet'" for x in ("measurement", "cohort"))
    query = f"""select person_id, measurement_concept_id, measurement_datetime, value_as_number
        from {table} where measurement_concept_id in {tuple(concepts)}
        and person_id in (select subject_id from {cohort}) order by 1, 3"""
    with duckdb.connect(source if own else ":memory:") as connection:
        return timed(lambda: connection.execute(f"copy ({query}) to '{out}'"))[0]


def omop(folder, million):
    in_fresh_process(write_database, folder, 20 * million)
    for name, source in [("Parquet", folder / "cdm"), ("DuckDB", folder / "cdm.duckdb")]:
        for concepts in ([3000, 3001, 3002, 3003], [3000]):
            ours, theirs = [], []
            for _ in range(3):
                ours.append(in_fresh_process(_read, source, concepts, folder / "study.zarr"))
                theirs.append(
                    in_fresh_process(_by_duckdb, source, concepts, folder / "a.parquet")[0]
                )
            (seconds, peak), times = (
                np.median(ours, axis=0),
                np.median(np.array(ours)[:, 0] / theirs),
            )
            yield (
                f"{len(concepts)} of 4 concepts in 20M rows from {name}: time over DuckDB's; "
                "memory",
                "4; 1 GB",
                f"{times:.2g} ({seconds:.1f} s); {peak:.2f} GB",
            )


def write_export(path, count):
    """Observations as Synthea writes them, whose times and values all differ."""
    rng = np.random.default_rng(0)
    times = np.datetime64("2015-01-01T00:00:00") + rng.integers(0, 10**8, count)
    category = {
        "system": "http://terminology.hl7.org/CodeSystem/observation-category",
        "code": "laboratory",
    }
    with path.open("w") as file:
        for k, (time, value) in enumerate(zip(times, rng.lognormal(size=count), strict=True)):
            coding = {
                "system": "http://loinc.org",
                "code": f"{2160 + k % 3}-0",
                "display": "A test",
            }
            resource = {
                "resourceType": "Observation",
                "id": f"{k:036x}",
                "meta": {"versionId": "1", "lastUpdated": f"{time}.123+00:00"},
                "status": "final",
                "category": [{"coding": [category]}],
                "code": {"coding": [coding], "text": "A test"},
                "subject": {"reference": f"Patient/{rng.integers(count // 20):036x}"},
                "encounter": {"reference": f"Encounter/{k // 3:036x}"},
                "effectiveDateTime": f"{time}-05:00",
                "issued": f"{time}.123-05:00",
                "valueQuantity": {
                    "value": value,
                    "unit": "mg/dL",
                    "system": "http://unitsofmeasure.org",
                    "code": "mg/dL",
                },
            }
            print(json.dumps(resource), file=file)


def fhir(folder, million):
    write_export(path := folder / "Observation.ndjson", count := max(million // 10, 100))

    def decode():
        with path.open() as file:
            return sum(len(json.loads(line)) for line in file)

    seconds = in_turns(3, ours=lambda: soapxr.read_fhir(path), json=decode)
    rate = count / np.median(seconds["ours"])
    found = f"{ratio(seconds, 'ours', 'json'):.2g} ({rate:,.0f} a second)"
    yield "FHIR Observations: time over that of decoding their lines with json", "", found
