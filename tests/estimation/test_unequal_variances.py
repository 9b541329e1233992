"""Cohorts that one normal covariance does not fit, against their known truth."""

import numpy as np
import pandas as pd
import pytest
import trials
import variances
import xarray as xr
from helpers import refused
from numpy.testing import assert_allclose
from variances import CONTROL, DRUG

import soapxr


def acted(model):
    checks = model.diagnostics()
    return set(checks.index[checks["action"] != "none"].intersection(variances.RICHER))


@pytest.mark.parametrize(
    ("kind", "design", "least"),
    [
        ("group", {}, 0.84),
        ("group", {"serial": 0.4, "visits": 8}, 0.84),
        ("noisy group", {}, 0.84),
        ("opposite groups", {}, 0.83),
        ("early", {}, 0.8),
        ("quiet", {"visits": 8}, 0.85),
        ("fast", {}, 0.75),
    ],
)
def test_bands_and_slopes_cover_in_each_kind_of_subject(kind, design, least):
    shares = variances.held(kind, 1200, 0, **design)
    assert least < shares.min() <= shares.max() < 0.96


@pytest.mark.parametrize("growth", [5, 30])
def test_noise_that_grows_over_a_schedule_is_not_taken_for_components(growth):
    rng, t = np.random.default_rng(0), np.arange(10.0)
    true = rng.normal(0, 1, (300, 1)) + rng.normal(1, 0.2, (300, 1)) * t
    y = true + rng.normal(size=true.shape) * 2 * growth ** (t / 9 - 1)
    ds = trials.cohort(np.tile(t, (300, 1)), {"value": y})
    band = (model := ds.soap.fit()).trajectories(ds, t, level=0.9)
    assert ((band["lower"] < true) & (true < band["upper"])).mean("subject").min() > 0.82
    assert model.n_components <= 3
    assert not model.notes


def test_a_small_cohort_is_not_sure_of_its_slopes():
    shares = np.mean(
        [variances.held("plain", 30, seed, visits=3) for seed in range(12)], axis=(0, 1)
    )
    assert shares.min() > 0.8


def test_a_cohort_that_satisfies_the_model_keeps_it():
    assert not acted(variances.cohort("plain", 600, 0).ds.soap.fit(covariates=["arm"]))


def last_mean(y):
    """By maximum likelihood under monotone drop-out: one regression for each visit."""
    means = []
    for j, seen in enumerate(np.isfinite(y).T):
        means.append(
            np.linalg.lstsq(np.c_[np.ones(len(y)), y[:, :j]][seen], y[seen, j])[0] @ [1, *means]
        )
    return means[-1]


def by_visit(ds):
    return ds.soap.to_dataframe().pivot(index="subject", columns="time", values="value").to_numpy()


def test_under_drop_out_each_arm_has_its_own_covariance(tmp_path, small_chunks):
    ds = variances.trial(2000, 0)
    y, model = by_visit(ds), ds.soap.fit(covariates=["arm"])
    assert acted(model) == {"equal_variances"}
    expected, found = last_mean(y[:1000]) - last_mean(y[1000:]), model.contrast(DRUG, CONTROL, [5])
    assert abs(found["estimate"] - expected) < 0.4 * found["standard_error"]
    pooled = ds.soap.fit(covariates=["arm"], variance="pooled").contrast(DRUG, CONTROL, [5])
    assert abs(pooled["estimate"] - expected) > found["standard_error"]

    ds.chunk(obs=3000).to_zarr(tmp_path / "c.zarr")
    lazy = xr.open_zarr(tmp_path / "c.zarr")
    lazy.soap.fit(covariates=["arm"], variance="arm", sample_size=800).save(tmp_path / "m.zarr")
    loaded = soapxr.load_model(tmp_path / "m.zarr")
    assert (
        abs(loaded.contrast(DRUG, CONTROL, [5])["estimate"] - expected)
        < 0.4 * found["standard_error"]
    )
    new = ds.assign(value=ds["value"] * np.nan).soap.select([0, 1999])
    spreads = loaded.draw(new, [5], 2000).std("draw").values.ravel()
    assert_allclose(spreads, np.hypot(1, [2.4, 0.6]), rtol=0.1)


def test_censored_values_use_their_groups_variances():
    ds = variances.trial(2000, 1, leaving=False)
    y = by_visit(ds)[:, -1]
    found = ds.soap.fit(covariates=["arm"], detection_limits=(9, None)).contrast(DRUG, CONTROL, [5])
    assert abs(found["estimate"] - y[:1000].mean() + y[1000:].mean()) < found["standard_error"]


def test_a_component_that_only_a_small_group_has():
    rng, marked = np.random.default_rng(0), np.arange(1500) < 90
    t, size = np.sort(rng.uniform(0, 5, (1500, 8))), rng.normal(0, 1.0, (1500, 1)) * marked[:, None]
    level = rng.normal(size=(1500, 1))
    y = level + size * np.sin(1.5 * t) + rng.normal(0, 0.5, t.shape)
    ds = trials.cohort(t, {"value": y}, arm=np.where(marked, "drug", "control"))
    band = ds.soap.fit(covariates=["arm"]).trajectories(ds, [1, 3.1], level=0.9)
    true = level + size * np.sin(1.5 * np.array([1, 3.1]))
    inside = ((band["lower"] < true) & (true < band["upper"])).values
    assert 0.82 < inside[marked].mean() < 0.97
    assert 0.86 < inside[~marked].mean() < 0.95


def test_visits_that_no_smooth_covariance_fits():
    rng = np.random.default_rng(0)
    shapes = np.array(
        [[1, 1, 1, 1, 1, 1, 1, 1], [1, -1, 0, 1, -1, 0, -2, 2], [0, 1, -1, -1, 0, 2, 1, 1]]
    )
    y = rng.normal(size=(400, 3)) @ shapes + rng.normal(0, [0.3, 1] * 4, (400, 8))
    y[y[:, 6] < -0.5, 7] = np.nan
    ds = trials.cohort(np.tile(np.arange(8.0), (400, 1)), {"value": y})
    model = ds.soap.fit(n_components=1, robust=False)
    assert "covariance_at_visits" in acted(model)
    found = model.mean([7], level=0.95)
    assert abs(found["estimate"] - last_mean(y)) < 0.5 * found["standard_error"]


def test_a_subject_without_values_gets_the_populations_range():
    rng, age = np.random.default_rng(0), np.arange(2, 18.1, 1)
    y = rng.normal(80, 4, (100, 1)) + rng.normal(5, 0.3, (100, 1)) * age
    y += rng.normal(0, 3, (100, 1)) * np.tanh(age - rng.normal(12, 1, (100, 1))) + rng.normal(
        0, 0.1, y.shape
    )
    ds = trials.cohort(np.tile(age, (100, 1)), {"value": y})
    new, at = ds.assign(value=ds["value"] * np.nan), pd.DataFrame({"subject": 0, "time": age[::5]})
    found = ds.soap.fit().predict(new, at, 0.9)
    assert_allclose(found["upper"] - found["lower"], 3.29 * y.std(axis=0)[::5], rtol=0.12)


def test_risks_use_the_groups_variances():
    """The hazard is 0.1 exp(true value / 2). Pooled variances would shrink both groups alike."""
    ds, curves, slopes, marked = variances.cohort("group", 2000, 0, visits=3)
    rate, rise = 0.1 * np.exp(curves[:, 1] / 2 - 1.25 * slopes), slopes / 2
    needed = np.random.default_rng(1).exponential(size=2000) * rise / rate
    death = np.minimum(np.log(np.maximum(1 + needed, 1e-300)) / rise, 5)
    ds = ds.assign(event_time=("subject", death), event=("subject", death < 5))
    ds["value"] = ds["value"].where(ds["time"] <= np.repeat(death, 3))
    survival = ds.soap.fit(covariates=["arm"], domain=(0, 5)).survival(ds)
    ratio = survival.hazard_ratios().iloc[0]
    assert ratio["lower"] < np.exp(0.5) < ratio["upper"]
    risks = survival.risk(ds, 2.5, 2.5)["estimate"].values.ravel()
    true = -np.expm1(-rate * (np.exp(5 * rise) - np.exp(2.5 * rise)) / rise)
    for group in (marked & (death > 2.5), ~marked & (death > 2.5)):
        assert abs(risks[group].mean() - true[group].mean()) < 0.04
        assert 0.85 < np.polyfit(risks[group], true[group], 1)[0] < 1.15
    means = survival.mean([5], given=DRUG).item(), survival.mean([5]).item()
    assert_allclose(means, 0, atol=0.5)


def test_what_variance_cannot_name():
    ds = variances.trial(40, 0).assign(age=("subject", np.arange(40.0) + 20))
    with refused("variance names 'age'"):
        ds.soap.fit(covariates=["arm", "age"], variance=["age"])
    with refused("variance names 'arm'.*Add it to the model"):
        ds.soap.fit(variance="arm")
    with refused("variance must be"):
        ds.soap.fit(variance=3)
    with refused("one variance for everyone"):
        ds.soap.fit(variance="arm", method="least_squares")
