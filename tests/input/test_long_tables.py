"""A row for each result, a column that names the test, and a second table of patients."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import refused, warns
from numpy.testing import assert_allclose, assert_array_equal

import soapxr
from soapxr._cli.arguments import main

LABS = pd.DataFrame(
    [
        (1, 0, "Na", "140", "mmol/L"),
        (1, 0, "K", "4.1", "mmol/L"),
        (1, 0, "K", "4.3", "mmol/L"),
        (1, 90, "Na", "138", "mmol/L"),
        (1, 90, "group", "AB", ""),
        (2, 30, "crea", "1.5", "mg/dL"),
        (2, 30, "Na", "131", "mmol/L"),
        (2, 600, "CREA_POC", "88.4", "umol/L"),
        (2, 600, "CRP", "<0.5", "mg/L"),
        (3, 60, "CRP", "7", "mg/L"),
    ],
    columns=["id", "minute", "test", "result", "unit"],
)
PATIENTS = pd.DataFrame(
    {"id": [1, 2, 3, 4], "age": [54, 61, 70, 80], "unit": list("abab"), "admitted": [-60, 0, 0, 0]}
)
COLUMNS = {"subject": "id", "time": "minute", "values": "result", "variable_column": "test"}


@pytest.fixture
def read(reader):
    return lambda labs=LABS, **options: reader(labs, **COLUMNS | options)


def test_results_at_one_time_share_a_row_and_repeats_are_kept(read):
    ds = read(variables=["Na", "K"], unit_column="unit")
    expected = [[1, 0, 140, 4.1], [1, 0, np.nan, 4.3], [1, 90, 138, np.nan], [2, 30, 131, np.nan]]
    assert_array_equal(ds.soap.to_dataframe()[["subject", "time", "Na", "K"]], expected)
    assert (ds.attrs["rows_read"], ds.attrs["rows_kept"]) == (5, 5)
    assert ds["Na"].attrs == {"units": "mmol/L"}


def test_every_test_with_a_number_is_read_by_default(read):
    with refused("1 results are inexact"):
        read()
    with refused("'AB' in row"):
        read(inexact="keep")
    ds = read(inexact="keep", on_invalid="drop")
    assert set(ds.data_vars) == {"CREA_POC", "CRP", "K", "Na", "crea"}
    assert list(ds["CRP"].dropna("obs")) == [0.5, 7]


def test_codes_are_pooled_only_in_one_unit(read):
    options = {"variables": {"c": ["crea", "CREA_POC"]}, "unit_column": "unit"}
    with refused(r"several units: mg/dL \(1 rows\), umol/L"):
        read(**options)
    ds = read(**options, units={"c": {"mg/dL": 88.4, "umol/L": 1}})
    assert_allclose(ds["c"], [132.6, 88.4])
    assert ds["c"].attrs["units"] == "umol/L"


@pytest.mark.parametrize("reader", ["frame", "ingest"], indirect=True)
def test_the_subject_table_gives_covariates_and_the_origin(read):
    ds = read(
        variables="Na",
        unit_column="unit",
        subject_table=PATIENTS,
        covariates=["age", "unit"],
        origin="admitted",
        source_time_unit="minutes",
        time_unit="hours",
        window=(0.5, 2),
    )
    table = ds.soap.to_dataframe()[["subject", "time", "Na", "age", "unit"]]
    assert table.to_numpy().tolist() == [[1, 1, 140, 54, "a"], [2, 0.5, 131, 61, "b"]]
    assert ds.attrs["rows_dropped_outside_window"] == 1
    assert ds["time"].attrs == {
        "time_unit": "hours",
        "time_origin": "admitted",
        "source_time_unit": "minutes",
    }


@pytest.mark.parametrize("reader", ["frame", "ingest"], indirect=True)
def test_subject_tables_that_do_not_fit(read):
    options = {"variables": "Na", "covariates": "age"}
    with warns(r"1 subjects with measurements are not in the subject table \(2\)"):
        assert_array_equal(read(subject_table=PATIENTS[:1], **options)["age"], [54, np.nan])
    with refused("write ids alike"):
        read(subject_table=PATIENTS.assign(id=["01", "02", "03", "04"]), **options)
    with refused("gives 1 more than one 'age'"):
        read(subject_table=PATIENTS.assign(id=[1, 1, 2, 3]), **options)
    with refused("Nothing would be taken"):
        read(subject_table=PATIENTS, variables="Na")


def test_a_fault_in_the_subject_table_counts_only_for_the_cohort():
    patients = PATIENTS.assign(admitted=["0", "0", "soon", "0"])
    options = COLUMNS | {"subject_table": patients, "origin": "admitted"}
    assert soapxr.from_dataframe(LABS, variables="Na", **options).sizes["subject"] == 2
    with refused("'soon' in row 2 of the subject table"):
        soapxr.from_dataframe(LABS, variables="CRP", inexact="drop", **options)


def test_a_covariate_on_another_tests_row_is_kept(read):
    labs = LABS.assign(age=[None, None, None, None, 54, 61, None, None, None, 70])
    assert_array_equal(read(labs, variables="Na", covariates="age")["age"], [54, 61])


def test_numeric_codes_match_however_they_are_saved(read):
    labs = pd.DataFrame({"id": 1, "minute": [0, 1, 2], "test": [5, 6, None], "result": [1, 2, 3]})
    assert list(read(labs, variables={"x": [5, "6"]})["x"]) == [1, 2]
    with refused("Rows that name no test"):
        read(labs)


def test_a_code_that_is_absent_or_spelt_twice(read):
    with refused("No row with a number has the code 'Crea'. The table has 'crea'"):
        read(variables="Crea")
    with warns("'Na', 'NA' differ only in case"):
        read(LABS.replace("group", "NA"), variables="Na")


def test_other_tests_settle_the_decimal_mark(tmp_path):
    (tmp_path / "t.csv").write_text("id;minute;test;result\n1;0;gravity;1,015\n1;0;pH;7,35\n")
    assert soapxr.read_table(tmp_path / "t.csv", **COLUMNS, variables="gravity")["gravity"] == 1.015


@pytest.mark.parametrize(
    ("reader", "column", "shift"),
    [("ingest", "test", 0), ("frame", "what", 0), ("frame", "analyte", 0.1)],
    indirect=["reader"],
)
def test_pooled_tests_are_noticed(read, column, shift):
    rng = np.random.default_rng(0)
    labs = pd.MultiIndex.from_product(
        [range(20), range(4), ["Na", "K"]], names=["id", "minute", column]
    ).to_frame(index=False)
    sodium = labs[column] == "Na"
    labs = labs.assign(
        result=rng.normal(4 + 136 * sodium),
        minute=labs["minute"] + shift * sodium,
        flag=np.where(sodium, "H", "L"),
    )
    with warns(f"Pass variable_column='{column}'"):
        read(labs.sort_values(column), variable_column=None)
    # Both eyes of one test, and the name of a patient, are no such thing.
    eyes = labs.rename(columns={column: "eye"}).assign(result=rng.normal(size=len(labs)))
    with nullcontext() if shift else warns("'eye' .* tells them apart"):
        read(eyes.assign(name=eyes["id"].astype(str) + "x"), variable_column=None)


def test_listing(tmp_path):
    LABS[:6].to_csv(tmp_path / "a.csv")
    LABS[6:].to_parquet(tmp_path / "b.parquet")
    found = soapxr.list_variables(
        tmp_path, "id", "result", variable_column="test", unit_column="unit"
    ).set_index("variable")
    assert found.loc["Na"].tolist() == ["mmol/L", 3, 2, 3, 0, 131, 140]
    assert found.loc["CRP"].tolist() == ["mg/L", 2, 2, 1, 1, 7, 7]
    assert (found.index[0], found.loc["group", "numbers"], len(found)) == ("Na", 0, 6)


def test_intensive_care_as_pandas_reads_it(reference, tmp_path):
    labs = pd.read_parquet(reference / "icu/measurements.parquet")[:300_000]
    patients = pd.read_csv(reference / "icu/patients.csv", index_col="id")
    labs.to_csv(tmp_path / "labs.csv", sep=";", decimal=",", index=False)
    ds = soapxr.read_table(
        tmp_path / "labs.csv",
        "id",
        "minute",
        variable_column="name",
        variables=["Na", "pH"],
        subject_table=reference / "icu/patients.csv",
        covariates=["height", "unit"],
        source_time_unit="minutes",
        time_unit="hours",
    )
    table = ds.soap.to_dataframe()
    for name in ("Na", "pH"):
        rows = labs[labs["name"] == name].sort_values(["id", "minute", "value"])
        expected = rows.assign(minute=rows["minute"] / 60)[["id", "minute", "value"]]
        assert_array_equal(table[["subject", "time", name]].dropna(), expected)
    for name in ("height", "unit"):
        assert_array_equal(ds[name], patients.loc[ds["subject"].values, name])


def test_one_command_goes_from_an_export_to_a_plotted_fit(table, tmp_path, monkeypatch):
    def run(line):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    monkeypatch.chdir(tmp_path)
    table = table[table["subject"] < 60]
    doubled = table.assign(test=7, value=2 * table["value"], unit="half")
    labs = pd.concat([table.assign(test=5, unit="one")[::2], doubled[1::2], table.assign(test=9)])
    labs.drop(columns="age").assign(time=labs["time"] * 60).to_csv("labs.csv", index=False)
    table[["subject", "age"]].drop_duplicates().to_csv("patients.csv")
    flags = "labs.csv --variable-column test --unit-column unit --value value"
    assert "half" in run(f"variables {flags}")
    flags += " --variables x=5,7 --units x=one:1,half:0.5 --subject-table patients.csv"
    flags += " --source-time-unit minutes --time-unit hours --window 0 none"
    run(f"fit {flags} --covariate age --out m.zarr --plot fit.png")
    run(f"predict m.zarr {flags} --times 0.5 --out curves.csv")
    run(f"ingest {flags} --covariate age --out c.zarr")
    assert_allclose(xr.open_zarr("c.zarr")["x"], table["value"])
    assert (tmp_path / "fit.png").stat().st_size > 10_000
    assert len(pd.read_csv("curves.csv")) == 60

    meds = labs.rename(columns={"subject": "subject_id", "test": "code", "value": "numeric_value"})
    meds.to_parquet("meds.parquet")
    assert "half" in run("variables meds.parquet --standard meds")
    run("fit meds.parquet --standard meds --variables 9 --out m.zarr --overwrite")
    assert soapxr.load_model("m.zarr").n_observations == len(table)


@pytest.mark.parametrize("codes", [[1, 2, 3], ["a", " b", "c"]])
def test_parquet_leaves_out_other_tests_early_and_reads_the_same(codes, tmp_path):
    table = pd.DataFrame(
        {"subject": np.arange(90) // 7, "time": pd.date_range("2020", periods=90), "value": 1.5}
    )
    table["test"] = np.repeat(codes, 30)[np.argsort(np.arange(90) % 40, kind="stable")]
    table.loc[table["test"] != codes[1], "value"] = np.inf

    def read(**options):
        table.to_parquet(path := tmp_path / "a.parquet", row_group_size=2)
        return soapxr.read_table(path, variable_column="test", **options)

    wanted = {"variables": {"y": str(codes[1]).strip()}}
    expected = soapxr.from_dataframe(table, variable_column="test", **wanted)
    assert read(**wanted).identical(expected)
    assert expected["y"].count() == 30
    with refused(f"The table has .*'{codes[2]}'"):
        read(variables="other")
    table.loc[row := table.index[table["test"] == codes[1]][-1], "value"] = np.inf
    with refused(f"in row {row + 1} of"):
        read(**wanted)


@pytest.mark.parametrize("extreme", [1.0, 1e15, 1e300])
def test_rows_are_sorted_however_close_their_times_are(extreme):
    rng = np.random.default_rng(0)
    time = np.append(1 + 2.0**-52 * rng.integers(0, 40, 998), [-extreme, extreme])
    table = pd.DataFrame(
        {"subject": rng.integers(-9, 9, 1000), "time": time, "value": rng.random(1000)}
    )
    rows = soapxr.from_dataframe(table, time_unit="days").soap.to_dataframe()
    assert_array_equal(rows[list(table)], table.sort_values(list(table)))
