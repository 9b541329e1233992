"""Results that are given as text, and their units, in every kind of long table."""

import json

import pandas as pd
import pytest
from helpers import refused, warns
from numpy.testing import assert_allclose, assert_array_equal

import soapxr

KINDS = ["csv", "meds", "omop", "fhir"]


def observation(row):
    own = {"resourceType": "Observation", "subject": {"reference": "Patient/1"}}
    own |= {"code": {"coding": [{"code": "7"}]}, "effectiveDateTime": row.time}
    if row.text:
        return own | {"valueString": row.text}
    return own | {"valueQuantity": {"value": row.number, "code": row.unit}}


class Source:
    """Each result is a text, or a number and its unit."""

    def __init__(self, kind, folder):
        self.kind, self.folder = kind, folder

    def write(self, results, files=1):
        for earlier in self.folder.glob("[01].*"):
            earlier.unlink()
        rows = [(None, "", x) if isinstance(x, str) else (*x, "") for x in results]
        table = pd.DataFrame(rows, columns=["number", "unit", "text"])
        table["time"] = pd.date_range("2020", periods=len(rows)).strftime("%Y-%m-%d")
        for k, part in table.groupby(table.index * files // len(rows)):
            if self.kind == "fhir":
                lines = (json.dumps(observation(row)) for row in part.itertuples())
                (self.folder / f"{k}.ndjson").write_text("\n".join(lines))
                continue
            if self.kind == "meds":
                names = ["numeric_value", "unit", "text_value", "time"]
                part = part.set_axis(names, axis=1).assign(subject_id=1, code="7")
            elif self.kind == "omop":
                names = ["value_as_number", "unit_source_value", "value_source_value"]
                part = part.set_axis([*names, "measurement_date"], axis=1)
                part = part.assign(person_id=1, measurement_concept_id=7)
            else:
                value = part["text"].where(part["text"] != "", part["number"])
                part = part[["time", "unit"]].assign(value=value, subject=1, test=7)
            part.to_csv(self.folder / f"{k}.csv", index=False)
        if self.kind in ("csv", "store"):
            return self.folder / "*.csv", {"variable_column": "test", "unit_column": "unit"}
        return self.folder / ("*.ndjson" if self.kind == "fhir" else "*.csv"), {
            "standard": self.kind
        }

    def read(self, *results, files=1, **options):
        path, layout = self.write(results, files)
        options = layout | {"variables": {"y": 7}} | options
        if self.kind == "store":
            return soapxr.ingest(path, self.folder / "c.zarr", overwrite=True, **options).compute()
        return soapxr.read_table(path, **options)

    def listed(self, *results):
        path, layout = self.write(results, 2)
        return soapxr.list_variables(path, **layout)[["unit", "rows", "numbers", "inexact"]]


@pytest.fixture(params=KINDS)
def source(request, tmp_path):
    return Source(request.param, tmp_path)


def test_a_number_with_a_unit_is_read(source):
    results = (1, "mg/dL"), "1.2 mg/dL", "<0.2mg/dL", "88.4 \u00b5mol/L"
    with refused("several units: mg/dL .3 rows, 1 censored., \u00b5mol/L"):
        source.read(*results, inexact="censor")
    units = {"y": {"mg/dL": 88.4, "\u00b5mol/L": 1}}
    for inexact in ("keep", "censor"):
        ds = source.read(*results, inexact=inexact, units=units)
        assert_allclose(ds["y"], [88.4, 106.08, 17.68, 88.4])
    assert_array_equal(ds["y_censored"], [0, 0, -1, 0])
    assert source.listed(*results).values.tolist()[0] == ["mg/dL", 3, 2, 1]


def test_thousands_before_a_unit_are_not_guessed(source):
    with refused("ambiguous: '1,200'"):
        source.read((5, "U/L"), "1,200 U/L", files=2)  # or 5.0 would show the mark
    with refused("ambiguous: '1,200'"):
        source.read("5 U/L", ">1,200", inexact="censor")
    assert list(source.read("5 U/L", ">1,200", inexact="censor", decimal=",")["y"]) == [5, 1.2]
    assert list(source.read("5 U/L", "1,200 U/L", decimal=",")["y"]) == [5, 1.2]
    assert list(source.read("5 U/L", "-999 U/L", "6 U/L", missing=-999)["y"]) == [5, 6]


def test_only_a_unit_may_follow_the_number():
    def read(cell):
        table = pd.DataFrame({"subject": 1, "time": [0], "test": "y", "value": cell})
        return soapxr.from_dataframe(table, variable_column="test")

    for cell in [
        "45%",
        "45 mL/min/1.73 m2",
        "45 x10^9/L",
        "45 10*3/uL",
        "4.5e1 kg/m\u00b2",
        "45/min",
    ]:
        assert read(cell)["y"] == 45
    for cell in ["2 million", "2M", "3-5 mg", "1:160", "120/80 mmHg", "5 L", "2 mg twice", "1/2"]:
        with refused("Unreadable"):
            read(cell)


# A store's files are read apart, and the unit of a text is known only after all of them.
in_stores_too = pytest.mark.parametrize("source", [*KINDS, "store"], indirect=True)


@in_stores_too
def test_a_text_takes_its_variables_only_unit(source):
    results = ">60", ">60", (40, "mL/min"), (50, "mL/min")
    for units, factor in [(None, 1), ("mL/min", 1), ({"mL/min": -2, "x": 1}, -2)]:
        ds = source.read(*results, inexact="censor", units=units and {"y": units}, files=2)
        assert_array_equal(ds["y"] / factor, [60, 60, 40, 50])
        assert_array_equal(ds["y_censored"] * factor > 0, [True, True, False, False])
    assert source.listed(*results).values.tolist() == [["mL/min", 4, 2, 2]]


@in_stores_too
def test_units_that_discard_most_censored_values_or_rows_say_so(source):
    results = ">60", (40, "mL/min"), (50, "mL/min"), (55, "mL/min"), (1, "mL/s")
    with refused(r"only mL/min would discard most of the censored values \(1 of 1\)"):
        source.read(*results, inexact="censor")
    units = {"y": {"mL/min": 1, "mL/s": 60}}
    with warns(r"discarded most of the censored values \(1 of 1\).*'none'"):
        ds = source.read(*results, inexact="censor", units=units, files=2)
    assert list(ds["y"]) == [40, 50, 55, 60]
    assert [ds.attrs[f"rows_{x}"] for x in ("read", "kept", "dropped_other_unit")] == [5, 4, 1]
    with warns(r"discarded most of the rows \(4 of 5\)"):
        assert list(source.read(*results, inexact="censor", units="none")["y"]) == [60]


def test_a_column_without_units_says_how_to_read_them():
    table = pd.DataFrame({"subject": 1, "time": [0, 1], "value": ["2 kg", "3"]})
    with refused(r"units=\['kg', 'none'\]"):
        soapxr.from_dataframe(table)
    assert list(soapxr.from_dataframe(table, units=["kg", "none"])["value"]) == [2, 3]


def test_a_covariates_text_takes_its_unit_too():
    table = pd.DataFrame({"test": list("yww"), "value": [1, "<2", 3], "unit": ["", "", "kg"]})
    ds = soapxr.from_dataframe(
        table.assign(subject=1, time=[0, 0, 1]),
        variable_column="test",
        unit_column="unit",
        time_varying={"w": "w"},
        units={"w": {"kg": 1000}},
        inexact="keep",
    )
    assert (ds["y"][0], list(ds["w"])) == (1, [2000, 3000])


@pytest.mark.parametrize("kind", ["meds", "omop", "fhir"])
def test_a_variable_that_is_mostly_words_says_so(kind, tmp_path):
    source = Source(kind, tmp_path)
    with warns("discarded most results of 'y': 2 of 3 .*'about 2'"):
        source.read((1, "g"), "about 2", "high")
    with refused("text that gives no number, such as 'about 2'"):
        source.read("about 2", "high")
