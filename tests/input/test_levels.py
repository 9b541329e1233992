"""Covariates as users mean them: levels, quantities and dates."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import refused, warns
from numpy.testing import assert_array_equal

import soapxr


def table_of(cells, first=0):
    ids = range(first, first + len(cells))
    return pd.DataFrame({"subject": ids, "time": 0, "value": 1.0, "x": cells})


def typed(cells, **options):
    return soapxr.from_dataframe(table_of(cells), covariates="x", **options)["x"]


def shown(variable):
    return variable.values.tolist(), variable.attrs.get("levels")


@pytest.fixture
def written(tmp_path):
    def write_and_read(*files, **options):
        for k, cells in enumerate(files):
            table_of(cells, 100 * k).to_csv(tmp_path / f"{k}.csv", index=False)
        paths = [tmp_path / f"{k}.csv" for k in range(len(files))]
        return soapxr.read_table(paths, covariates="x", **options)["x"]

    return write_and_read


@pytest.fixture(params=["sav", "dta"])
def labelled(request, tmp_path):
    def write_and_read(cells, labels, **options):
        path, write = tmp_path / f"t.{request.param}", getattr(pyreadstat, f"write_{request.param}")
        write(table_of(cells), path, variable_value_labels={"x": labels})
        return soapxr.read_table(path, covariates="x", **options)["x"]

    return write_and_read


def test_value_labels_give_levels_in_the_order_of_their_codes(labelled):
    labels = {10: "high", 2: "low", 0: "none", 99: "refused"}
    found = labelled([10, 0, 2, 99], labels, missing=99)
    assert shown(found) == (["high", "none", "low", ""], ["none", "low", "high"])
    assert shown(labelled([10, 0], labels, categories={"x": False})) == ([10, 0], None)
    assert shown(labelled([2, 3], labels, categories="x"))[0] == ["low", "3"]


@pytest.mark.parametrize("labelled", ["sav"], indirect=True)
def test_a_quantity_with_a_labelled_code_stays_a_number(labelled):
    with warns(r"read as a number.*99 \('unknown'\)"):
        assert shown(labelled([54, 99], {99: "unknown"})) == ([54, 99], None)
    assert_array_equal(labelled([54, 99], {99: "unknown"}, missing="unknown"), [54, np.nan])


def test_categories_survive_a_store_and_concat(tmp_path):
    table = table_of([3, 1]).assign(race_concept_id=8527, arm=["a", "b"], age=50)
    options = {"covariates": ["race_concept_id", "age"], "categories": {"x": [], "arm": "b"}}
    stored = soapxr.ingest(table, tmp_path / "c.zarr", **options)
    ds = soapxr.concat([stored, soapxr.from_dataframe(table_of([2], 5), categories="x")])
    assert shown(ds["x"]) == ([3, 1, 2], [])
    levels = [ds[name].attrs.get("levels") for name in ("race_concept_id", "arm", "age")]
    assert levels == [[], ["b"], None]
    with warns("No subject has the level 'A' of x, only 'a', 'b'"):
        typed(["a", "b"], categories={"x": ["A"]})


def test_none_is_a_level_among_words_and_missing_among_numbers(written):
    assert shown(written(["None", "mild", "NA"], ["none"]))[0] == ["None", "mild", "", "none"]
    assert_array_equal(written(["None", 2], ["none"]), [np.nan, 2, np.nan])
    assert shown(written(["none", 10], [20], categories="x"))[0] == ["none", "10", "20"]
    assert shown(typed(["none"]))[0] == ["none"]
    assert shown(typed(["None", "F"], missing="none"))[0] == ["", "F"]


def test_declared_levels_are_never_missing(written):
    cells = pd.Categorical(["NA", "EU", "nan", None], ["NA", "nan", "EU"])
    assert shown(typed(cells)) == (["NA", "EU", "", ""], ["NA", "EU"])
    assert shown(written(["EU", "NA"], categories={"x": ["NA"]})) == (["EU", "NA"], ["NA"])
    with warns(r"categories=\{'region': \['NA'\]\}"):
        soapxr.from_dataframe(
            table_of(["EU", "NA"]).assign(region=lambda t: t.x), covariates="region"
        )
    with warns("holds '-', which was read as missing"):
        typed(["+", "-"])


def test_a_subjects_spellings_of_one_level_agree():
    table = pd.DataFrame({"subject": [1, 1, 2], "time": [1, 0, 0], "value": 1})
    arms = table.assign(arm=["drug  a", "Drug A", "DRUG A"])
    assert shown(soapxr.from_dataframe(arms, covariates="arm")["arm"])[0] == ["Drug A", "DRUG A"]
    listed = soapxr.from_dataframe(table, covariates="arm", subject_table=arms)
    assert shown(listed["arm"])[0] == ["Drug A", "DRUG A"]


def test_dates_as_text_are_dates(written):
    expected = np.array(["2020-04-03", "2020-04-25"], "M8[ns]")
    assert_array_equal(written(["03/04/2020", "25/04/2020"]), expected)
    found = typed(pd.Categorical(["3 Apr 2020", "2020-04-25"]))
    assert (list(found.values), found.attrs) == (list(expected), {})
    with refused("ambiguous.*dayfirst.*categories"):
        typed(["03/04/2020"])
    assert shown(typed(["03/04/2020"], categories="x")) == (["03/04/2020"], [])


def test_a_top_coded_covariate_follows_inexact(written):
    ages = [*range(60, 80), "> 89", "90+"]
    with refused("'> 89' in row 22.*inexact='keep'"):
        written(ages)
    assert_array_equal(written(ages, inexact="keep"), [*range(60, 80), 89, 90])
    assert_array_equal(typed([54, ">89"], inexact="drop"), [54, np.nan])
    assert shown(written(["<65", ">=65"], inexact="keep"))[0] == ["<65", ">=65"]
    parts = dd.from_pandas(table_of(["54", "61.5", "70", ">89"]), 2)
    ds = soapxr.read_table(parts, covariates="x", inexact="keep")
    assert_array_equal(ds["x"], [54, 61.5, 70, 89])
    table = table_of([54, ">89"]).assign(crp=["<5", 7])
    ds = soapxr.from_dataframe(table, values=["value", "crp"], covariates="x", inexact="keep")
    assert ds.soap.to_dataframe()[["crp", "x"]].to_numpy().tolist() == [[5, 54], [7, 89]]
    assert ds.attrs["cells_kept_inexact"] == 2


def test_static_rows_of_meds_are_covariates(tmp_path):
    events = [
        (1, None, "GENDER//F", None),
        (1, None, "GENDER_IDENTITY//X", None),
        (1, None, "BODY//HEIGHT", 160),
        (1, None, "WEIGHT//kg", 60),
        (1, "2020-01-01", "HR", 70),
        (2, None, "GENDER//M", None),
        (2, None, "WEIGHT//lb", 180),
        (2, "2020-01-01", "HR", 80),
    ]
    table = pd.DataFrame(events, columns=["subject_id", "time", "code", "numeric_value"])
    table.to_csv(tmp_path / "events.csv", index=False)
    table["time"] = pd.to_datetime(table["time"])
    for source in (table, tmp_path / "events.csv"):
        ds = soapxr.read_meds(source, covariates=["GENDER", "BODY//HEIGHT"])
        assert (shown(ds["GENDER"])[0], shown(ds["HR"])[0]) == (["F", "M"], [70, 80])
        assert_array_equal(ds["BODY__HEIGHT"], [160, np.nan])
    with refused("'SEX' is not a column.*begin with 'GENDER'"):
        soapxr.read_meds(table, "HR", covariates="SEX")
    with refused("several codes.*'WEIGHT//kg', 'WEIGHT//lb'"):
        soapxr.read_meds(table, "HR", covariates="WEIGHT")
