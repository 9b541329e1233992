"""The names of visits stand for their times, from the reader to a saved model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import soapxr

DAYS = {"Baseline": 0, "Week 2": 14, "Week 4": 28, "End": 28}


def read(days=DAYS, **options):
    rng = np.random.default_rng(0)
    df = pd.MultiIndex.from_product([range(40), list(days)[:3]], names=["subject", "time"])
    df = df.to_frame(index=False)
    df["arm"], df["value"] = df["subject"] % 2, df["subject"] % 5 + rng.normal(size=len(df))
    return soapxr.from_dataframe(df, categories="arm", visit_times=days, **options)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("labels")
    read(source_time_unit="days", time_unit="weeks").to_zarr(
        folder / "cohort.zarr", consolidated=False
    )
    ds = xr.open_zarr(folder / "cohort.zarr", consolidated=False)
    ds.soap.fit(covariates=["arm"], n_components=1).save(folder / "model.zarr")
    return soapxr.load_model(folder / "model.zarr")


def test_labels_give_the_results_of_their_times(model):
    groups = {"arm": 1}, {"arm": 0}
    found = model.contrast(*groups, ["week2", 3, "End"], since="Baseline")
    xr.testing.assert_identical(found, model.contrast(*groups, [2, 3, 4], since=0))
    assert found["visit"].values.tolist() == ["Week 2", "", "Week 4"]
    assert model.contrast(*groups)["visit"].values.tolist() == list(DAYS)[:3]
    assert "visit" not in model.mean().coords

    ds = read(source_time_unit="days", time_unit="weeks")
    at = pd.DataFrame({"subject": [3], "time": ["Week 4"]})
    xr.testing.assert_equal(model.predict(ds, at), model.predict(ds, at.assign(time=4.0)))
    assert model.trajectories(ds, "Week 2")["time"].item() == 2


def test_an_unknown_label_lists_the_known_ones(model):
    with pytest.raises(soapxr.SoapError, match=r"since names .*'Week 9'.*Baseline.*Week 2"):
        model.mean([2], since="Week 9")


def test_labels_are_kept_only_where_they_have_one_time():
    assert "visit_times" not in read(origin="first")["time"].attrs
    other = read({"Baseline": 0, "Week 2": 15, "Week 8": 56})
    merged = soapxr.concat([read(), other.assign_coords(subject=other["subject"] + 40)])
    labels = '{"Baseline": 0.0, "Week 4": 28.0, "End": 28.0, "Week 8": 56.0}'
    assert merged["time"].attrs["visit_times"] == labels


def test_a_number_that_is_also_a_label_gets_a_warning():
    rng, visits = np.random.default_rng(0), {1: 0, 2: 4, 3: 8, 5: 24}
    rows = {
        "subject": np.repeat(range(30), 4),
        "time": list(visits) * 30,
        "value": rng.normal(size=120),
    }
    model = soapxr.from_dataframe(pd.DataFrame(rows), visit_times=visits).soap.fit()
    with pytest.warns(soapxr.DataWarning, match="write '5'"):
        model.mean([5])
    assert model.mean(["5"])["time"] == model.mean([24])["time"]
