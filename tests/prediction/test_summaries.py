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
    found = np.mean([summaries.covered(seed, serial, log, n=600) for seed in (1, 2)], axis=0)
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
    gaps = (found - expected) / (expected[2] - expected[1])
    # The extremes' inner bounds also allow for curves that are calm between visits.
    assert (gaps[2, :, 3] > 0).all()
    assert (gaps[1, :, 4] < 0).all()
    gaps[2, :, 3] = gaps[1, :, 4] = 0
    assert (abs(gaps) < 0.2).all()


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
        ({"statistics": "first_below"}, "need a threshold"),
        ({"statistics": "doubling_time"}, "transform='log'"),
        ({"statistics": "median"}, "must be among"),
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


def test_the_statistics_that_are_given_by_name_cover_the_truth():
    found = summaries.named_covered(0, serial=True, unequal=True)
    assert (found > 0.8).all()
    assert (found[[0, 2]] < 0.96).all()


def test_below_a_threshold_mirrors_above_it(fitted):
    ds, model = fitted
    names = [f"{kind}_{side}" for side in ("above", "below") for kind in ("time", "ever", "first")]
    lazy = ds.isel(subject=range(30)).chunk(obs=50)
    found = model.summarise(lazy, (2, 8), 0.5, statistics=[*names, "minimum"])["estimate"]
    found = found.to_pandas()
    assert_allclose(found["time_above"] + found["time_below"], 6, atol=0.15)
    assert ((found["ever_below"] > 0.5) == (found["minimum"] < 0.5)).all()
    assert (np.isfinite(found["first_below"]) == (found["minimum"] < 0.5)).all()
    for threshold, expected in ((50, [6, 1, 2]), (-50, [0, 0, np.inf])):
        found = model.summarise(ds.isel(subject=[0]), (2, 8), threshold, statistics=names[3:])
        assert (found.to_dataarray() == expected).all()


def test_ratios_and_noise_at_their_edges(fitted):
    rng, times = np.random.default_rng(0), np.linspace(0, 10, 12)
    logs = rng.normal(size=(60, 1)) + rng.normal(0, 0.2, (60, 1)) * times
    cohort = soapxr.from_lists([times] * 60, np.exp(logs + rng.normal(0, 0.02, logs.shape)))
    model = cohort.soap.fit(transform="log", bounds=(0, np.inf))
    values = [2 ** (times / 4), 2 ** (-times / 4), [1.0], [np.nan]]
    new = soapxr.from_lists([times, times, [5], [5]], values)
    names = ["doubling_time", "relative_change", "noise", "ever_below"]
    found = model.summarise(new, (0, 8), 0, statistics=names)
    estimate, lower, upper = found.to_dataarray().values
    assert_allclose(estimate[:2, :2], [[4, 3], [np.inf, -0.75]], 0.03)
    assert ((lower[2:, 2] < 0.02) & (upper[2:, 2] > 0.02)).all()
    assert found.attrs["noise_scale"] == "log"
    assert not upper[:, 3].any()
    around = soapxr.from_lists([[1.9, 2.1]] * 2, [[0, 0], [-2, -2]])
    found = fitted[1].summarise(around, (2, 8), statistics="relative_change").to_dataarray()
    assert_allclose(found[:, 0, 0], [np.nan, -np.inf, np.inf])
    assert np.isfinite(found[:, 1]).all()


def test_a_dense_record_is_followed_to_every_peak_in_any_company(fitted):
    model = fitted[1]
    times = np.linspace(2, 8, 5000)
    wave = 2 * np.sin(2 * np.pi * (times - 2) * 32 / 6) ** 2  # zero at the shared grid's times
    lists = [times, [3, 4]], [wave + np.random.default_rng(0).normal(0, 0.3, 5000), [0, 1]]
    both, options = soapxr.from_lists(*lists), {"window": (2, 8), "threshold": 1}
    found = model.summarise(both, **options)
    curve = model.trajectories(both, times)["estimate"].values[0]
    own = found["estimate"].to_pandas().iloc[0]
    assert own["mean"] == pytest.approx(1, abs=0.02)
    assert own["time_above"] == pytest.approx(3, abs=0.15)
    assert curve.max() < own["maximum"] < curve.max() + 0.3
    for subject in (0, 1):
        alone = model.summarise(both.isel(subject=[subject]), **options)
        xr.testing.assert_allclose(alone, found.isel(subject=[subject]), atol=1e-5)


def test_the_unsteadiness_of_close_visits_is_not_spread_over_calm_years():
    ds, true = summaries.after_transplant(0, n=60)
    model, lowest = ds.soap.fit(), true[:15, 365:3601].min(axis=1)
    found = model.summarise(ds.isel(subject=range(15)), (365, 3600), statistics="minimum").squeeze()
    assert abs(np.mean(found["estimate"] - lowest)) < 4
    assert np.mean((found["lower"] < lowest) & (lowest < found["upper"])) >= 0.8


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_baselines_noise_is_no_change(transform):
    rng, times = np.random.default_rng(0), [0, 8, 16, 24]
    true = rng.normal(3, 0.4, 200)
    values = true[:, None] + rng.normal(0, 0.15, (200, 4))
    true, values = (np.exp(each) if transform else each for each in (true, values))
    ds = soapxr.from_lists([times] * 200, values).assign(base=("subject", values[:, 0]))
    model = ds.soap.fit(formula="log(base)" if transform else "base", transform=transform)
    names = ["change", "slope", "relative_change", "maximum"]
    for window in ((0, 24), (2, 6)):
        estimate, lower, upper = model.summarise(ds, window, statistics=names).to_dataarray().values
        assert ((lower[:, :3] > 0) | (upper[:, :3] < 0)).mean() < 0.05
        assert np.std(estimate[:, 3] / true) < 0.65 * np.std(values[:, 0] / true)


def test_a_slope_through_three_visits_is_as_certain_as_the_change():
    rng, times = np.random.default_rng(0), np.array([8, 16, 24])
    values = rng.normal(1, 3.5, (240, 1)) + rng.normal(0, 3.3, (240, 3))
    ds = soapxr.from_lists([times] * 240, values)
    ds = ds.assign(site=("subject", [f"s{k % 11}" for k in range(240)]))
    found = ds.soap.fit(covariates=["site"]).summarise(ds, statistics=["slope", "change"])
    slope, change = (found["upper"] - found["lower"]).median("subject").values
    assert 16 * slope == pytest.approx(change, rel=0.05)
