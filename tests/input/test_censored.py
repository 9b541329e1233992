"""Results such as "<5", read as a limit and a side."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import refused, warns
from numpy.testing import assert_allclose, assert_array_equal

import soapxr

censor = partial(soapxr.from_dataframe, inexact="censor")


def visits(cells, **others):
    return pd.DataFrame({"subject": 1, "time": range(len(cells)), "value": cells, **others})


def results(ds, name="value"):
    marks = ds.coords[f"{name}_censored"]
    assert marks.dtype == np.float32
    return [x for x in zip(ds[name].values, marks.values, strict=True) if not np.isnan(x[0])]


@pytest.mark.parametrize("values", ["value", ["value", "other"]])
def test_each_spelling_keeps_its_limit_and_side(reader, values):
    cells = ["<5", "<= 4", "\u22643", "7.5", ">100", "\u2265 90", "\uff1c2", "<-1", "80+"]
    ds = reader(visits(cells, other=1.0), values=values, inexact="censor")
    assert_array_equal(ds["value"], [5, 4, 3, 7.5, 100, 90, 2, -1, 80])
    assert_array_equal(ds["value_censored"], [-1, -1, -1, 0, 1, 1, -1, -1, 1])
    assert ds.attrs["cells_censored"] == 8
    assert ds.attrs["rows_read"] == ds.attrs["rows_kept"] == 9


def test_marks_are_made_only_when_asked_for():
    assert "value_censored" not in censor(visits(["<5", "6"]), inexact="keep").variables
    for options in ({}, {"inexact": "error"}):
        with refused("[Pp]ass inexact='censor'"):
            soapxr.from_dataframe(visits(["<5", "6"]), **options)


@pytest.mark.parametrize("reader", ["frame", "ingest"], indirect=True)
def test_tests_units_and_repeats(reader):
    rows = [("a/b c", "5", "g"), ("a/b c", "<5", "g"), ("a/b c", ">2", "kg"), ("k", "<3", "minus")]
    table = pd.DataFrame(rows, columns=["test", "value", "unit"]).assign(subject=1, time=0)
    options = {"variable_column": "test", "unit_column": "unit", "inexact": "censor"}
    options["variables"] = {"a/b c": "a/b c", "k": "k"}
    options["units"] = {"a/b c": {"g": 1, "kg": 1000}, "k": {"minus": -1}}
    for ds in (reader(table, **options), reader(table[::-1], **options)):
        assert results(ds, "a/b c") == [(5, -1), (5, 0), (2000, 1)]
        assert results(ds, "k") == [(-3, 1)]


@pytest.mark.parametrize("word", ["undetectable", "BLQ", "<LOD", "Not detected"])
def test_a_word_gives_no_limit(word):
    with refused("write the limit in its place"):
        censor(visits([word, "6"]))
    events = {"subject_id": 1, "time": [0, 1], "code": "RNA", "numeric_value": [None, 6]}
    with refused("without a limit: 1.*write the limit"):
        soapxr.read_meds(pd.DataFrame(events | {"text_value": [word, ""]}), inexact="censor")


def test_a_limit_that_may_have_thousands_is_not_guessed():
    with refused("ambiguous"):
        censor(visits([">100,000", "6"]))
    assert results(censor(visits([">100.000", "<0.5", "6,5"])))[:2] == [(1e5, 1), (0.5, -1)]


def test_a_covariates_bound_is_kept():
    ds = censor(
        visits(["<5", "6"], age=">89", dose=["1", ">3"]), covariates="age", time_varying="dose"
    )
    assert_array_equal(ds["dose"], [1, 3])
    assert set(ds.coords) & {"age_censored", "dose_censored"} == set()


def test_a_taken_name_is_refused():
    with refused("'value_censored' marks censored values"):
        censor(visits(["<5"], value_censored="<"), covariates="value_censored")
    with refused("'a_censored' marks censored values"):
        censor(visits(["<5", "1"], test=["a", "a_censored"]), variable_column="test")


def test_a_table_carries_the_marks_back(reader):
    ds = censor(visits(["<5", "5", ">9"]))
    table = ds.soap.to_dataframe()
    assert list(table["value_censored"]) == ["<", "", ">"]
    assert results(reader(table, inexact="censor")) == results(ds)
    blanked = ds.assign(value=ds["value"].where(ds["time"] > 0)).soap.to_dataframe()
    assert list(blanked["value_censored"]) == ["", "", ">"]
    with warns("'value_censored' was not read"):
        reader(table)


def test_unclear_flags_are_refused():
    with refused("holds '1', which does not say on which side"):
        censor(visits([5, 6], value_censored=[1, 0]))
    with refused("both below and above"):
        censor(visits(["<5", "6"], value_censored=[">", ""]))
    with refused("without a limit"):
        censor(visits([None, 6], value_censored=["<", ""]))


@pytest.mark.parametrize(
    "names", [("AVAL", "AVALC"), ("AVAL", "PCSTRESC"), ("LBSTRESN", "LBSTRESC")]
)
def test_a_trials_text_result_carries_the_sign(names):
    number, text = names
    table = visits([0] * 4, **{number: [None, 2.5, 7, 90], text: ["<4", "<5", "", ">90"]})
    with warns("1 censored results have a number other.*from the text"):
        ds = censor(table, values=number)
    assert results(ds, number) == [(4, -1), (5, -1), (7, 0), (90, 1)]
    with refused("without a limit: 1, the first being 'BLQ'"):
        censor(visits([0, 0], **{number: [0, 7], text: ["BLQ", "7"]}), values=number)


def test_meds_and_omop(tmp_path):
    events = pd.DataFrame({"subject_id": 1, "time": range(3), "code": "CRP"}).assign(
        numeric_value=np.float32([np.nan, 0.3, 7]), text_value=[">90", "<0.3", None]
    )
    ds = soapxr.read_meds(events, inexact="censor", store=tmp_path / "meds.zarr")
    assert_allclose(results(ds, "CRP"), [(90, 1), (0.3, -1), (7, 0)])
    measurement = pd.DataFrame(
        {
            "person_id": 1,
            "measurement_date": pd.date_range("2020", periods=6),
            "measurement_concept_id": 7,
            "value_as_number": [1, 2, 3, 4, 5, None],
            "operator_concept_id": [4171756, 4171754, 4172704, 4171755, 4172703, None],
            "value_source_value": [None] * 5 + ["<6"],
        }
    )
    ds = soapxr.read_omop(measurement, {"y": 7}, inexact="censor")
    assert results(ds, "y") == [(1, -1), (2, -1), (3, 1), (4, 1), (5, 0), (6, -1)]


def test_wide_tables_and_lists():
    wide = pd.DataFrame({"week_0": ["<5", "6"], "week_4": [7.0, None]})
    assert results(soapxr.from_wide(wide, inexact="censor")) == [(5, -1), (7, 0), (6, 0)]
    ds = soapxr.from_lists([[1, 0], [0], [2]], [["<5", 6], [np.nan], [">7"]], inexact="censor")
    assert results(ds) == [(6, 0), (5, -1), (7, 1)]
    assert_array_equal(ds["row_size"], [2, 0, 1])
