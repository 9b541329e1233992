"""Covariates that keep a value for each row."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import assert_same_cohort, refused, warns
from numpy.testing import assert_array_equal

import soapxr
from soapxr._cli.arguments import main
from soapxr._cohort.layout import measured
from soapxr._input.reading import store

NAN = np.nan
VISITS = pd.DataFrame(
    [
        (2, 0, 4.0, None, "none"),
        (1, 5, None, 20, "b"),
        (1, 0, 1.0, 10, "a"),
        (1, 9, 3.0, None, None),
        (3, 4, None, 5, None),
    ],
    columns=["subject", "time", "value", "dose", "drug"],
)
BOTH = ["dose", "drug"]


@pytest.mark.parametrize(
    ("reader", "inexact"),
    [("frame", None), ("csv", "censor"), ("ingest", None)],
    indirect=["reader"],
)
def test_cells_stay_as_recorded(reader, inexact):
    ds = reader(VISITS, time_varying=BOTH, categories={"drug": ["none"]}, inexact=inexact)
    assert_array_equal(ds["row_size"], [3, 1, 1])
    assert_array_equal(ds["value"], [1, NAN, 3, 4, NAN])
    assert_array_equal(ds["dose"], [10, 20, NAN, NAN, 5])
    assert list(ds["drug"].values) == ["a", "b", "", "none", ""]
    assert ds["drug"].attrs["levels"] == ["none"]
    assert measured(ds) == ["value"]
    again = soapxr.from_dataframe(ds.soap.to_dataframe(), time_varying=BOTH, inexact=inexact)
    assert_same_cohort(again[[*ds.data_vars, "row_size"]], ds)


def test_whole_numbers_truths_and_labelled_codes(tmp_path):
    pytest.importorskip("pyreadstat")
    table = pd.DataFrame({"subject": 1, "time": [0, 1], "value": 1.0, "dose": [1, 2]})
    table = table.assign(on=[False, True], drug=pd.Categorical(["z", "a"], ["z", "a"]))
    table.to_stata(tmp_path / "visits.dta", write_index=False)
    for source, read in [
        (table, soapxr.from_dataframe),
        (tmp_path / "visits.dta", soapxr.read_table),
    ]:
        ds = read(source, time_varying=["dose", "on", "drug"])
        assert ds["dose"].dtype == ds["on"].dtype == np.float64
        assert list(ds["drug"].values) == ds["drug"].attrs["levels"] == ["z", "a"]


def test_rows_of_other_tests_and_of_none(reader):
    rows = [(0, "Na", 140, None), (0, "K", 4, 10), (0, "Na", 141, None), (3, None, None, 20)]
    rows += [(4, "K", 5, 30), (4, "K", 5, 30), (5, "K", 5, None), (-2, None, None, 5)]
    table = pd.DataFrame(rows, columns=["time", "test", "value", "dose"]).assign(subject=1)
    ds = reader(table, variable_column="test", variables="Na", time_varying="dose", origin="first")
    assert_array_equal(ds["time"], [-2, 0, 0, 3, 4])
    assert_array_equal(ds["Na"], [NAN, 140, 141, NAN, NAN])
    assert_array_equal(ds["dose"], [5, 10, 10, 20, 30])
    assert ds.attrs["rows_added_for_covariates"] == 3


def test_a_test_can_be_a_covariate(reader):
    rows = [(0, "Na", 140, "mM"), (0, "WT", 70, "kg"), (2, "WT", 71000, "g")]
    table = pd.DataFrame(rows, columns=["time", "test", "value", "unit"]).assign(subject=1)
    options = {"variable_column": "test", "unit_column": "unit", "time_varying": {"weight": "WT"}}
    ds = reader(table, **options, units={"weight": {"kg": 1, "g": 0.001}})
    assert_array_equal(ds["weight"], [70, 71])
    assert (measured(ds), ds["weight"].attrs["units"]) == (["Na"], "kg")
    assert ds.attrs["rows_read"] == ds.attrs["rows_kept"] == 1
    with refused("weight comes in several units"):
        reader(table, **options)


def test_the_value_that_holds_when_the_window_opens_is_kept():
    table = pd.DataFrame(
        {"subject": 1, "time": range(6), "value": 1.0, "dose": [1, 2, 3, NAN, NAN, 6]}
    )
    table = pd.concat([table.assign(drug=["a"] + [None] * 5), VISITS[:1]])
    ds = soapxr.from_dataframe(table, time_varying=BOTH, window=(4, 4))
    assert_array_equal(ds["time"], [0, 2, 4])
    assert_array_equal(ds["value"], [NAN, NAN, 1])
    assert_array_equal(ds["dose"], [1, 3, NAN])


@pytest.mark.parametrize("reader", ["frame", "ingest"], indirect=True)
def test_two_values_at_one_time(reader):
    table = pd.concat([VISITS, VISITS[2:3].assign(drug="c")])
    with refused("two values of drug: 1, the first being 'a', 'c' for subject 1 at time 0"):
        reader(table, time_varying=BOTH)
    ds = reader(table, time_varying=BOTH, on_invalid="drop")
    assert list(ds["drug"].values[:3]) == ["", "", "b"]


def test_a_change_outlives_its_rows_unreadable_result():
    table = VISITS.assign(value=["4", "clotted", "1", "3", ""])
    ds = soapxr.from_dataframe(table, time_varying="dose", on_invalid="drop")
    assert_array_equal(ds["dose"], [10, 20, NAN, NAN, 5])


def test_mistakes():
    with refused("both in covariates and in time_varying"):
        soapxr.from_dataframe(VISITS, covariates="Dose", time_varying="dose")
    with warns("list it under time_varying"):
        soapxr.from_dataframe(VISITS, covariates="dose")
    with refused("holds dates"):
        soapxr.from_dataframe(VISITS.assign(dose=pd.Timestamp("2020")), time_varying="dose")
    with refused("time-varying covariate without a subject id or a time"):
        soapxr.from_dataframe(
            VISITS.replace({"time": {5: NAN}}), time_varying="dose", inexact="keep"
        )
    with refused("A wide table"):
        soapxr.from_wide(VISITS, time_varying="dose")
    with refused("dose is a time-varying covariate"):
        soapxr.from_dataframe(VISITS, time_varying="dose").soap.fit("dose")


def test_meds_codes_and_columns(tmp_path):
    rows = [(1, "HR", 70, "icu"), (0, "DRUG//a", None, None), (2, "DRUG//b", None, None)]
    rows += [(1, "DOSE//mg", 5, None), (3, "HR", 80, "ward")]
    events = pd.DataFrame(rows, columns=["time", "code", "numeric_value", "place"])
    events = events.assign(subject_id=1, time=pd.to_datetime(events["time"], unit="D"))
    for target in (None, tmp_path / "meds.zarr"):
        ds = soapxr.read_meds(events, time_varying=["DRUG", "DOSE", "place"], store=target)
        assert measured(ds) == ["HR"]
        assert list(ds["DRUG"].values) == ["a", "", "b", ""]
        assert list(ds["place"].values) == ["", "icu", "", "ward"]
        assert_array_equal(ds["DOSE"], [NAN, 5, NAN, NAN])
    with refused("'DRUGS' is not a column.*'DRUG'"):
        soapxr.read_meds(events, time_varying="DRUGS")


def test_omop_concepts_and_columns():
    measurement = pd.DataFrame(
        {
            "person_id": 1,
            "measurement_date": ["2020-01-01", "2020-01-01", "2020-02-01"],
            "measurement_datetime": ["2020-01-01 08:00", "2020-01-01 08:00", None],
            "measurement_concept_id": [7, 8, 8],
            "value_as_number": [1, 70, 72],
            "provider_id": [4, None, 5],
        }
    )
    person = pd.DataFrame({"person_id": [1], "year_of_birth": 1960})
    options = {"time_varying": [8, "provider_id"], "categories": "provider_id"}
    ds = soapxr.read_omop(measurement, person=person, **options)
    assert measured(ds) == ["7"]
    assert_array_equal(ds["8"], [70, 72])
    assert_array_equal(ds["provider_id"], [4, 5])
    assert "levels" in ds["provider_id"].attrs


def test_the_command_ingests_shuffled_files_in_many_ranges(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "PARTITION_ROWS", 40)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"subject": np.arange(90) // 3, "time": np.arange(90) % 3})
    table["value"], table["drug"] = rng.choice(["<1", "2", ">3"], 90), rng.choice(["a", "b"], 90)
    table.loc[:44, "value"] = ""
    shuffled = table.sample(frac=1, random_state=0)
    shuffled[:50].to_csv(tmp_path / "a.csv", index=False)
    shuffled[50:].to_parquet(tmp_path / "b.parquet")
    flags = ["--value", "value", "--inexact", "censor", "--time-varying", "drug"]
    paths = [str(tmp_path / name) for name in ("a.csv", "b.parquet", "c.zarr")]
    result = CliRunner().invoke(main, ["ingest", *paths[:2], *flags, "--out", paths[2]])
    assert result.exit_code == 0, result.output
    found = xr.open_zarr(paths[2]).soap.to_dataframe()
    assert list(found["drug"]) == list(table["drug"])
    assert list(found["value_censored"]) == list(table["value"].str.strip("123"))


def test_the_file_to_predict_at_may_ask_what_if(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"subject": np.repeat(range(40), 5), "time": np.tile(range(5), 40)})
    table = table.assign(dose=rng.integers(0, 3, 200), drug=rng.choice(["none", "AZT"], 200))
    table["value"] = 5 * table["dose"] + 20 * (table["drug"] == "AZT") + rng.normal(0, 0.1, 200)
    table.loc[2, ["dose", "drug", "value"]] = 1, "AZT", 25
    table.to_csv("visits.csv", index=False)
    ds = soapxr.from_dataframe(table, time_varying=["dose", "drug"])
    ds.soap.fit(covariates=["dose", "drug"], n_components=1, n_basis=4).save("m.zarr")
    line = (
        "predict m.zarr visits.csv --time-varying dose --time-varying drug --at at.csv --out o.csv"
    )

    def predict(rows):
        (tmp_path / "at.csv").write_text(f"subject;time;Dose;drug\n{rows}")
        return CliRunner().invoke(main, f"{line} --overwrite").output

    predict("0;2;;\n0;2;1,5;\n0;2;;none\n0;2;0;none\n")
    assert np.allclose(pd.read_csv("o.csv")["estimate"], [25, 27.5, 5, 0], atol=0.3)
    assert "'high' in row 3" in predict("0;2;1;\n0;2;high;\n")
    assert "missing time" in predict("0;2;1;\n0;;2;\n")
