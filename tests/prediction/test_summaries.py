"""Summaries of subjects' curves, against a known truth and against draws."""

import numpy as np
import pandas as pd
import pytest
import summaries
import xarray as xr
from helpers import refused
from numpy.testing import assert_allclose
from released import serial_cohort

import soapxr


@pytest.fixture(scope="module")
def fitted():
    ds = summaries.simulated(0, serial=True, n=150)[0]
    return ds, ds.soap.fit(domain=(0, 10))


@pytest.mark.parametrize(("serial", "log"), [(False, False), (True, False), (True, True)])
def test_intervals_cover_the_true_summaries(serial, log):
    found = summaries.covered(1, serial, log, n=600)
    assert ((found[:5] > 0.85) & (found[:5] < 0.95)).all()
    assert (found[8:10] > 0.88).all()
    assert abs(found[10]) < 0.04


def test_they_agree_with_summaries_of_draws(fitted):
    ds, model = fitted
    few, times = ds.isel(subject=range(5)), np.linspace(2, 8, 601)
    drawn = model.draw(few, times, 1000).values
    by_hand = [
        drawn.mean(axis=2),
        (drawn * (times - 5)).mean(axis=2) / times.var(),
        drawn[..., -1] - drawn[..., 0],
        drawn.min(axis=2),
        drawn.max(axis=2),
    ]
    expected = np.quantile(by_hand, [0.5, 0.05, 0.95], axis=1).swapaxes(1, 2)
    found = model.summarise(few, (2, 8)).to_dataarray().values
    assert (abs(found - expected) < 0.15 * (expected[2] - expected[1])).all()


def test_a_lazy_cohort_and_a_choice_of_statistics_change_nothing(fitted):
    ds, model = fitted
    whole = model.summarise(ds, (2, 8), 1.0)
    lazy = model.summarise(ds.chunk(obs=100).isel(subject=slice(40, 3, -1)), (2, 8), 1.0)
    assert lazy["estimate"].chunks
    xr.testing.assert_allclose(lazy, whole.isel(subject=slice(40, 3, -1)), atol=1e-5)
    names = ["maximum", "slope"]
    some = model.summarise(ds, (2, 8), level=None, statistics=names)
    xr.testing.assert_allclose(some, whole[["estimate"]].sel(statistic=names))


def test_a_summary_says_how_much_of_its_window_lies_beyond_the_follow_up(fitted):
    ds = soapxr.from_lists([[0, 9], [1, 5], [8.5, 9], [4], [3]], [[1, 2]] * 3 + [[1], [np.nan]])
    assert_allclose(fitted[1].summarise(ds, (2, 8))["extrapolated"], [0, 0.5, 1, 1, 1])


def test_thresholds_that_are_always_or_never_passed(fitted):
    ds, model = fitted
    for threshold, expected in ((-50, [6, 1, 2]), (50, [0, 0, np.inf])):
        found = model.summarise(ds.isel(subject=[0]), (2, 8), threshold).isel(statistic=[5, 6, 7])
        assert (found.to_dataarray() == expected).all()


def test_several_variables_and_dates():
    table = serial_cohort().soap.to_dataframe()
    table["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["time"], "D")
    ds = soapxr.from_dataframe(table, values=["a", "b"])
    joint, few, window = (
        ds.soap.fit(["a", "b"], n_components=2, n_basis=4),
        ds.isel(subject=[9, 20]),
        ("2020-01-03", "2020-01-07"),
    )
    found = joint.summarise(few, window, {"a": -1e3})
    curves = joint.trajectories(few, pd.date_range(*window, periods=101))["estimate"]
    width = (found["upper"] - found["lower"]).sel(statistic="mean")
    assert (abs(found["estimate"].sel(statistic="mean") - curves.mean("time")) < 0.1 * width).all()
    above = found["estimate"].sel(statistic=["time_above", "first_above"]).values[0]
    assert_allclose(above, [[4, 0], [np.nan, np.nan]])
    with refused("threshold is a dict"):
        joint.summarise(ds, threshold=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": (5, 2)}, "start before end"),
        ({"window": (5, 12)}, "within the fitted times"),
        ({"statistics": "time_above"}, "need a threshold"),
        ({"threshold": "high"}, "threshold"),
        ({"threshold": {"other": 1}}, "does not have"),
    ],
)
def test_bad_arguments_are_named(fitted, options, cause):
    with refused(cause):
        fitted[1].summarise(fitted[0], **options)


def test_a_long_window_misses_no_peak_that_was_seen():
    """The serial term fades within a day, and the window spans 2,000."""
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 1990, (80, 1)) + np.arange(20) / 4
    root = np.linalg.cholesky(np.exp(-abs(times[0] - times[0, :, None])))
    values = rng.normal(size=times.shape) @ root.T + rng.normal(0, 0.05, times.shape)
    model = soapxr.from_lists(times, values).soap.fit(domain=(0, 2000), robust=False)
    peak = soapxr.from_lists([[700.1, 700.4, 700.7, 701]], [[3, 6, 6, 3]])
    found = model.summarise(peak, (0, 2000), 5).squeeze()
    assert found["lower"].sel(statistic="maximum") > 5.5
    assert 700.1 < found["estimate"].sel(statistic="first_above") < 700.4
    assert found["estimate"].sel(statistic="time_above") == pytest.approx(0.5, abs=0.2)


def test_the_default_window_is_where_most_subjects_are_followed():
    ds = summaries.simulated(0, serial=False)[0]
    ds["value"] = ds["value"].where((ds["time"] < 4) | (ds["row_owner"] < 100))
    found = ds.soap.fit(n_components=1, n_basis=4).summarise(ds, statistics="mean")
    assert 2.5 < float(found.attrs["window"].split(" to ")[1]) < 4
