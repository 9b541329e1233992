"""Ingestion, and health-record exports."""

import subprocess
import sys
import time

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_same_cohort, refused
from numpy.testing import assert_allclose

import soapxr
from soapxr._cohort.writing import CHUNKS


@pytest.fixture(autouse=True)
def small_partitions(monkeypatch):
    module = sys.modules["soapxr._input.reading.store"]
    monkeypatch.setattr(module, "PARTITION_ROWS", 400)
    monkeypatch.setitem(CHUNKS, "obs", 700)
    monkeypatch.setitem(CHUNKS, "subject", 100)


def scatter(table, folder):
    """Shuffled rows in three files of different formats."""
    folder.mkdir()
    table = table.sample(frac=1, random_state=0)
    table[::3].to_parquet(folder / "a.parquet")
    table[1::3].to_csv(folder / "b.csv.gz", index=False)
    table[2::3].to_csv(folder / "c.csv", index=False, sep=";", decimal=",")
    return folder


@pytest.mark.parametrize(
    ("ids", "times"), [("integers", "origin"), ("text", "dates"), ("mixed", "numbers")]
)
def test_ingest_and_read_table_agree(table, tmp_path, ids, times):
    options = {"covariates": ["age", "site"], "on_invalid": "drop"}
    table = table[:900]  # three ranges of ids, and two chunks of rows
    table = table.assign(site="s" + (table["subject"] % 3).astype(str), time=table["time"].round(1))
    table.loc[[5, 50], "time"] = np.nan
    if ids == "text":
        table["subject"] = "p" + table["subject"].astype(str)
    if times in ("dates", "origin"):
        table["time"] = pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(table["time"] * 100, "D")
        options["origin"] = "first" if times == "origin" else None
    folder = scatter(table, tmp_path / "rows")
    if ids == "mixed":
        (folder / "d.csv").write_text("subject,time,value,age,site\n007,0.5,1,,\n")
    ds = soapxr.ingest(f"{folder}/*", tmp_path / "c.zarr", **options)
    expected = soapxr.read_table(folder, **options)
    xr.testing.assert_identical(ds.compute(), expected)
    assert (
        ds.attrs["rows_read"] - ds.attrs["rows_kept"],
        ds.attrs["rows_dropped_missing_time"],
    ) == (2, 2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.zarr", "rows"]


def test_a_dask_dataframe_on_a_cluster(client, table, tmp_path):
    frame = dd.from_pandas(table.sample(frac=1, random_state=0), npartitions=5, sort=False)
    assert_same_cohort(soapxr.ingest(frame, tmp_path / "c.zarr"), soapxr.from_dataframe(table))


def test_a_failed_ingest_changes_nothing(table, tmp_path):
    folder, store = scatter(table[:60], tmp_path / "rows"), tmp_path / "c.zarr"
    before = soapxr.ingest(folder, store).compute()
    with refused("already exists"):
        soapxr.ingest(folder, store)
    (folder / "d.csv").write_text("subject,time,value\n1,2020-01-01,1\n")
    with refused("dates in .*d.csv but numbers in"):
        soapxr.ingest(folder, store, overwrite=True)
    assert xr.open_zarr(store).compute().identical(before)


@pytest.mark.parametrize("earlier", [True, False])
@pytest.mark.slow
def test_a_killed_ingest_leaves_no_cohort(cohort, tmp_path, earlier):
    rows, store = tmp_path / "rows.parquet", tmp_path / "c.zarr"
    rng = np.random.default_rng(0)
    pd.DataFrame(
        {"subject": rng.integers(10**4, size=10**6), "time": rng.random(10**6), "value": 1.0}
    ).to_parquet(rows)
    if earlier:
        cohort.to_zarr(store)
    script = (
        "import sys, soapxr; sys.modules['soapxr._cohort.writing'].CHUNKS['obs'] = 1000; "
        "soapxr.ingest(*sys.argv[1:], overwrite=True)"
    )
    with subprocess.Popen([sys.executable, "-c", script, rows, store]) as process:
        while not list(tmp_path.glob(".*/draft.zarr/*/c/*")) and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -9
    assert store.exists() == earlier
    if earlier:
        assert_same_cohort(xr.open_zarr(store), cohort)
    (draft,) = tmp_path.glob(".*/draft.zarr")
    with refused("not a cohort"):
        xr.open_zarr(draft, consolidated=False).soap.describe()


@pytest.fixture(params=["memory", "store"])
def target(request, tmp_path):
    return {"store": tmp_path / "c.zarr", "overwrite": True} if request.param == "store" else {}


@pytest.fixture
def meds(tmp_path):
    rows = [
        (1, None, "GENDER//F", None, None, None),
        (1, "1960-01-01", "MEDS_BIRTH", None, None, None),
        (1, "2020-01-01", "LAB//A1C", 6.5, None, "%"),
        (1, "2020-01-01", "LAB//CREA", 1.0, None, "mg/dL"),
        (1, "2021-01-01", "LAB//CREA", 88.4, None, "umol/L"),
        (2, "1980-01-01", "MEDS_BIRTH", None, None, None),
        (2, "2020-01-01", "LAB//A1C", 7.0, None, "%"),
        (2, "2020-06-01", "LAB//A1C", None, "haemolysed", None),
        (2, "2020-01-01", "LAB//CRP", None, "<0.5", "mg/L"),
        (2, "2021-01-01", "LAB//CRP", 4.0, None, "mg/L"),
        (3, "1990-01-01", "MEDS_BIRTH", None, None, None),
    ]
    table = pd.DataFrame(
        rows, columns=["subject_id", "time", "code", "numeric_value", "text_value", "unit"]
    )
    table = table.astype({"time": "datetime64[us]", "numeric_value": "float32"})
    for split, part in (("train", table[:5]), ("held_out", table[5:])):
        (tmp_path / "meds/data" / split).mkdir(parents=True)
        part.to_parquet(tmp_path / "meds/data" / split / "0.parquet")
    (tmp_path / "meds/metadata").mkdir()
    table[["code"]].to_parquet(tmp_path / "meds/metadata/codes.parquet")
    return tmp_path / "meds"


def test_meds(meds, target):
    ds = soapxr.read_meds(meds, {"a1c": "LAB//A1C"}, origin="birth", time_unit="years", **target)
    assert_allclose(ds.soap.to_dataframe(), [[1, 60, 6.5], [2, 40, 7]])
    assert [ds.attrs[f"rows_{n}"] for n in ("read", "kept", "dropped_no_number")] == [3, 2, 1]
    assert soapxr.read_meds(meds, "LAB//A1C", **target)["time"].values[0] == np.datetime64(
        "2020-01-01"
    )
    with refused("No row with a number has the code 'LAB//NONE'"):
        soapxr.read_meds(meds, "LAB//NONE", **target)


def test_a_standard_gives_a_reader_no_arguments_but_its_own(meds, tmp_path):
    with refused("Unknown options: 'store'"):
        soapxr.read_table(meds, standard="meds", store=tmp_path / "c.zarr")
    with refused("ingest needs a store"):
        soapxr.ingest(meds, None, standard="meds")


def test_a_listing_of_meds_takes_its_units_as_a_reading_does():
    table = pd.DataFrame({"subject_id": [1], "code": "HB", "numeric_value": 9, "uom": "g/dL"})
    assert soapxr.list_variables(table, standard="meds", unit_column="uom")["unit"][0] == "g/dL"


def test_mixed_units_and_inexact_values_need_a_choice(meds):
    def read(code, **options):
        return soapxr.read_meds(meds, {"x": code}, **options)

    with refused(r"mg/dL \(1 rows\), umol/L \(1 rows\)"):
        read("LAB//CREA")
    assert read("LAB//CREA", units="mg/dL").attrs["rows_dropped_other_unit"] == 1
    assert_allclose(
        read("LAB//CREA", units={"x": {"mg/dL": 88.4, "umol/L": 1}})["x"], 88.4, rtol=1e-6
    )
    with refused("1 results are inexact"):
        read("LAB//CRP")
    assert read("LAB//CRP", inexact="drop").attrs["rows_dropped_inexact"] == 1
    assert list(read("LAB//CRP", inexact="keep")["x"].values) == [0.5, 4]


def test_omop(tmp_path, target):
    (tmp_path / "measurement.csv").write_text(
        "MEASUREMENT_ID,PERSON_ID,MEASUREMENT_CONCEPT_ID,MEASUREMENT_DATE,MEASUREMENT_DATETIME,"
        "OPERATOR_CONCEPT_ID,VALUE_AS_NUMBER,UNIT_CONCEPT_ID\n"
        "1,1,3004410,2020-01-01,2020-01-01 12:00:00,4172703,6.5,8554\n"
        "2,2,3004410,2020-07-01,,,7,8554\n"
        "3,2,3004410,2021-07-01,,4171756,4,8554\n"
        "4,2,3000000,unknown,,,junk,\n"
    )
    (tmp_path / "person.csv").write_text(
        "person_id,year_of_birth,month_of_birth,day_of_birth,birth_datetime\n"
        "1,1960,1,1,1960-01-01 12:00:00\n2,1980,,,\n3,1990,2,,\n"
    )
    files = tmp_path / "measurement.csv", {"a1c": 3004410}
    with refused("1 results are inexact.*row 4"):
        soapxr.read_omop(*files, **target)
    ds = soapxr.read_omop(*files, person=tmp_path / "person.csv", inexact="drop", **target)
    assert_allclose(ds.soap.to_dataframe(), [[1, 60, 6.5], [2, 40, 7]])
    assert ds["time"].attrs == {"time_unit": "years", "time_origin": "birth"}


OMOP_HEADER = (
    "person_id,measurement_concept_id,measurement_date,value_as_number,"
    "operator_concept_id,unit_concept_id,unit_source_value\n"
)


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("4171756.0,8554.0,", "1 results are inexact"),
        ("<,8554,", "row 3: '<' in column 'operator_concept_id' is no concept id"),
        (",0.0,mmol/mol", r"8554 \(1 rows\), mmol/mol"),
        ("NULL,NULL,mmol/mol", r"8554 \(1 rows\), mmol/mol"),
    ],
)
def test_omop_concept_ids_as_exports_spell_them(tmp_path, rest, cause):
    rows = f"1,3004410,2020-01-01,6,,8554,%\n1,3004410.0,2021-01-01,4,{rest}\n"
    (tmp_path / "m.csv").write_text(OMOP_HEADER + rows)
    with refused(cause):
        soapxr.read_omop(tmp_path / "m.csv", 3004410)


def omop(date, moment=None, **options):
    columns = {"person_id": 1, "measurement_concept_id": 5, "value_as_number": 1.0}
    table = pd.DataFrame(columns | {"measurement_date": date, "measurement_datetime": moment})
    return soapxr.read_omop(table, 5, **options)


@pytest.mark.parametrize(
    ("date", "moment"),
    [
        ("2020-01-05", "1900-01-01 10:00"),
        ("2020-01-05", "1970-01-01 10:00"),
        ("1900-01-01", "2020-01-05 10:00"),
        ("2020-01-06", "2020-01-05 10:00"),
        (20200105, "2020-01-05 10:00"),
    ],
)
def test_omop_dates_and_datetimes_make_one_time(date, moment):
    later = "2021-01-01" if isinstance(date, str) else 20210101
    found = omop([date, later], [moment, None])["time"].values
    assert list(found) == [np.datetime64("2020-01-05T10:00"), np.datetime64("2021-01-01")]


def test_omop_times_that_disagree():
    fields = ["2020-01-05"] * 3, ["2019-03-01 10:00", "junk", None]
    with refused("disagree: 1, the first being 2020-01-05 and 2019-03-01.*'junk'"):
        omop(*fields)
    ds = omop(*fields, on_invalid="drop")
    assert (ds.sizes["obs"], ds.attrs["rows_read"]) == (2, 3)


@pytest.mark.parametrize(
    ("fields", "cause", "age"),
    [
        ((1980, 0, 0, "1900-01-01"), None, 40),
        ((1980, 2, 31, None), "impossible", 40.4),
        ((1980, 13, 1, None), "impossible", 40),
        ((1980, 7, 1, "1950-07-01"), "disagrees", 40),
        ((9999, 1, 1, None), "impossible", None),
        ((2050, 1, 1, None), "before birth", None),
    ],
)
def test_omop_births(fields, cause, age):
    names = ["person_id", "year_of_birth", "month_of_birth", "day_of_birth", "birth_datetime"]
    person = pd.DataFrame([(1, *fields), (2, 1980, 14, 1, None)], columns=names).assign(sex=8507)
    if cause:
        with refused(cause):
            omop(["2020-07-01"], person=person)
    if age:
        ds = omop(
            ["2020-07-01"], person=person, covariates="sex", on_invalid="drop" if cause else "error"
        )
        assert_allclose([ds["time"].item(), ds["sex"].item()], [age, 8507], atol=0.05)


def test_units_inside_codes_and_absent_values():
    codes = ["LAB//7//mg/dL", "LAB//7//umol/L", "LOINC//2160-0", "LOINC//38483-4"]
    table = pd.DataFrame({"subject_id": 1, "time": range(4), "code": codes, "numeric_value": 2.0})
    with refused("several units"):
        soapxr.read_meds(table, {"c": codes[:2]})
    ds = soapxr.read_meds(
        table, {"c": codes[:2], "d": codes[2:]}, units={"c": {"mg/dL": 88.4, "umol/L": 1}}
    )
    assert_allclose(ds["c"][:2], [176.8, 2])
    with refused("No file has the column 'numeric_value'"):
        soapxr.read_meds(table.drop(columns="numeric_value"), codes[0])
