"""Values that are words, or numbers with labels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from discrete import simulate
from numpy.testing import assert_allclose, assert_array_equal

import soapxr

ORDER = ["none", "mild", "severe"]
CODES = {"none": 0, "mild": 1, "severe": 2}


def table_of(values):
    return pd.DataFrame({"subject": 1, "time": range(len(values)), "value": values})


@pytest.mark.parametrize(
    "values",
    [
        [True, False, None],
        ["Yes", " no", ""],
        ["Y", "N", "NA"],
        ["TRUE", "FALSE", None],
        ["positive", "Negative", None],
    ],
)
@pytest.mark.parametrize("suffix", [None, "csv", "parquet", "xlsx"])
def test_yes_and_no(values, suffix, tmp_path):
    table, path = table_of([*values, values[0]]), tmp_path / f"visits.{suffix}"
    if suffix:
        getattr(table, {"xlsx": "to_excel"}.get(suffix, f"to_{suffix}"))(path, index=False)
    ds = soapxr.read_table(path) if suffix else soapxr.from_dataframe(table)
    assert_array_equal(ds["value"].dropna("obs"), [1, 0, 1])


def test_a_word_among_numbers_is_still_unreadable():
    with pytest.raises(soapxr.SoapError, match="being 'no'"):
        soapxr.from_dataframe(table_of(["1.5", "no", "2"]))


def test_an_order_is_never_guessed():
    for values in (ORDER[1:], pd.Categorical(ORDER[1:])):
        with pytest.raises(soapxr.SoapError, match="give their order"):
            soapxr.from_dataframe(table_of(values))


def test_an_order_comes_from_the_type_or_the_user(tmp_path):
    typed = table_of(pd.Categorical(["severe", "none", "mild"], ORDER, ordered=True))
    typed.to_parquet(tmp_path / "visits.parquet")
    table_of(["Severe", "none", "mild"]).to_csv(tmp_path / "visits.csv", index=False)
    soapxr.ingest(tmp_path / "visits.csv", tmp_path / "cohort.zarr", categories={"value": ORDER})
    for ds in [
        soapxr.from_dataframe(typed),
        soapxr.read_table(tmp_path / "visits.parquet"),
        soapxr.concat([xr.open_zarr(tmp_path / "cohort.zarr")]),
    ]:
        assert_array_equal(ds["value"], [2, 0, 1])
        assert ds["value"].attrs["codes"] == CODES


@pytest.mark.parametrize("stray", ["worse", "1"])
def test_a_cell_outside_the_given_levels_is_invalid(stray):
    with pytest.raises(soapxr.SoapError, match=f"being '{stray}'"):
        soapxr.from_dataframe(table_of(["mild", stray]), categories={"value": ORDER})


def test_a_long_table_has_levels_by_test():
    table = table_of(["7.5", "none", "severe", "none"]).assign(test=["lab", "pain", "pain", "lab"])
    reading = {"variable_column": "test", "variables": ["lab", "pain"]}
    ds = soapxr.from_dataframe(table, categories={"pain": ORDER}, **reading)
    assert_array_equal(ds["pain"], [np.nan, 0, 2])
    assert_array_equal(ds["lab"], [7.5, np.nan, np.nan])
    assert ds["pain"].attrs["codes"] == CODES


def test_parts_must_agree_on_their_labels(tmp_path):
    parts = [table_of(pd.Categorical(x, x, ordered=True)) for x in (ORDER, ORDER[1:])]
    for k, part in enumerate([*parts, table_of(["no"]), table_of([5.0])]):
        part.to_parquet(tmp_path / f"{k}.parquet")
    for call in (
        lambda: soapxr.concat(list(map(soapxr.from_dataframe, parts))),
        lambda: soapxr.read_table([tmp_path / "0.parquet", tmp_path / "1.parquet"]),
        lambda: soapxr.read_table([tmp_path / "2.parquet", tmp_path / "3.parquet"]),
    ):
        with pytest.raises(soapxr.SoapError, match="categories="):
            call()


def test_a_survey_that_codes_yes_as_1_and_no_as_2(tmp_path):
    table = simulate("binary", 100, 0, base=-1).rename(columns={"y": "value"})
    coded = table.assign(value=(2 - table["value"]).where(table.index != 3, 9).astype(int))
    labels = {"value": {1: "Yes", 2: "No", 9: "Refused"}}
    coded.to_stata(tmp_path / "survey.dta", write_index=False, value_labels=labels)
    ds = soapxr.read_table(tmp_path / "survey.dta", missing="Refused")
    model, at = ds.soap.fit(family="binary"), table[5:10]
    assert_allclose(model.mean(over="mean"), table["value"].mean(), 0.03)
    chances = model.probabilities(ds, at)
    assert list(chances["label"]) == ["No", "Yes"]
    words = soapxr.from_dataframe(table.assign(value=table["value"].map({0: "n", 1: "y"})))
    assert_allclose(model.probabilities(words, at, ["Yes"])[:, 0], chances[:, 1])


def test_a_later_cohort_is_matched_by_its_labels():
    table = simulate("ordinal", 100, 0)
    table["value"] = np.array(ORDER)[np.minimum(table["y"], 2).astype(int)]
    ours, theirs = (
        soapxr.from_dataframe(table, categories={"value": x}) for x in (ORDER, ORDER[::-1])
    )
    model = ours.soap.fit(family="ordinal")
    assert_allclose(model.scores(theirs), model.scores(ours))
    with pytest.raises(soapxr.SoapError, match="has the level 'worse'"):
        model.scores(
            soapxr.from_dataframe(table_of(["worse"]), categories={"value": [*ORDER, "worse"]})
        )


def test_none_among_grades_is_pointed_out():
    table = table_of(["none", "1", "2", "none"])
    with pytest.warns(soapxr.InputWarning, match=r"categories={'value': \['none', '1', '2'\]}"):
        soapxr.from_dataframe(table)
    ds = soapxr.from_dataframe(table, categories={"value": ["none", "1", "2"]})
    assert_array_equal(ds["value"], [0, 1, 2, 0])
    assert soapxr.from_dataframe(table, missing=["none"])["value"].count() == 2


def test_only_an_ordered_factor_of_r_has_an_order():
    path = Path(__file__).parents[1] / "fixtures/r/grades.rds"
    assert_array_equal(soapxr.read_table(path, values="ranked")["ranked"], [2, 0, 1])
    with pytest.raises(soapxr.SoapError, match="give their order"):
        soapxr.read_table(path, values="plain")
