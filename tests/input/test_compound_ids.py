"""A subject that several columns name."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import soapxr
from soapxr._input.reading import store

BOTH = ["patient", "eye"]


@pytest.fixture
def eyes():
    levels = [range(30), ["left", "right"], [0.0, 1, 2]]
    df = pd.MultiIndex.from_product(levels, names=[*BOTH, "time"]).to_frame(index=False)
    noise = np.random.default_rng(0).normal(size=len(df))
    return df.assign(value=(df["patient"] % 7 + noise).round(3))


def test_each_combination_is_a_subject_that_results_find_by_its_parts(eyes):
    ds = soapxr.from_dataframe(eyes.sample(frac=1, random_state=0), BOTH)
    table = ds.soap.to_dataframe().sort_values([*BOTH, "time"])
    assert table[list(eyes)].values.tolist() == eyes.values.tolist()
    assert ds.soap.select([(12, "right"), (3, "left")])["subject"].values.tolist() == [
        "12|right",
        "3|left",
    ]
    model = ds.soap.fit(covariates=["eye"], cluster="patient", n_components=1)
    at = pd.DataFrame({"patient": [12], "eye": "right", "time": 1.5})
    by_id = model.predict(ds, at[["time"]].assign(subject="12|right"))
    xr.testing.assert_allclose(model.predict(ds, at), by_id)

    halves = [soapxr.from_dataframe(own, BOTH) for _, own in eyes.groupby(eyes["time"] > 0)]
    merged = soapxr.concat(halves).soap.select([(12, "right")])
    xr.testing.assert_equal(merged, ds.soap.select("12|right"))
    wide = eyes.pivot(index=BOTH, columns="time", values="value").reset_index()
    xr.testing.assert_equal(soapxr.from_wide(wide, BOTH), ds)


def test_ids_never_collide_and_their_parts_come_back():
    parts = [("a|b", "c"), ("a", "b|c"), ("a%7Cb", "c"), ("007", "c"), ("8", "c"), ("a\nb", "%")]
    df = pd.DataFrame(parts, columns=BOTH).assign(time=0, value=range(6))
    ds = soapxr.from_dataframe(df, BOTH).soap.select(parts)
    assert ds["value"].values.tolist() == list(range(6))
    assert list(zip(ds["patient"].values, ds["eye"].values, strict=True)) == parts


def test_a_row_without_a_part_is_invalid(eyes):
    with pytest.raises(soapxr.SoapError, match="missing subject id"):
        soapxr.from_dataframe(eyes.assign(eye=eyes["eye"].mask(eyes.index == 4)), BOTH)


@pytest.mark.parametrize("spelling", ["Left", "left.", "\uff4ceft"])
def test_another_spelling_does_not_split_a_curve_unsaid(eyes, spelling):
    with pytest.warns(soapxr.InputWarning, match="'eye' has .* different subjects"):
        soapxr.from_dataframe(eyes.assign(eye=eyes["eye"].mask(eyes.index == 1, spelling)), BOTH)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [["patient"], BOTH])
def test_streamed_rows_share_a_subject_table(eyes, keys, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "PARTITION_ROWS", 40)
    eyes.to_csv(path := tmp_path / "eyes.csv", index=False)
    table = eyes[keys].drop_duplicates().assign(age=lambda x: 50 + x["patient"])
    options = {"subject_table": table.assign(kept=table["patient"] != 3), "where": {"kept": True}}
    ds = soapxr.ingest(path, tmp_path / "eyes.zarr", BOTH, covariates="age", **options).compute()
    assert ds.sizes["subject"] == 58
    assert (ds["age"] == 50 + ds["patient"]).all()
    xr.testing.assert_equal(ds, soapxr.read_table(path, BOTH, covariates="age", **options))


def test_repeated_times_name_the_column_that_tells_them_apart(eyes):
    eyes = eyes.assign(
        eye=1 + (eyes["eye"] == "left"), other=eyes["value"] + 1, grade=eyes.index % 5
    )
    long = eyes.melt([*BOTH, "time"], ["value", "other"], "test", "result")
    for df, options in [
        (eyes, {}),
        (eyes, {"values": ["value", "other"]}),
        (long, {"values": "result", "variable_column": "test"}),
    ]:
        with pytest.warns(soapxr.InputWarning, match=r"subject=\['patient', 'eye'\]"):
            soapxr.from_dataframe(df, "patient", **options)
    soapxr.from_dataframe(eyes.drop(columns=["eye", "grade"]), "patient")  # mere replicates
