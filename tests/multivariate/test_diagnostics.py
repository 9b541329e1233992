"""Residuals, outlyingness, covariances and cross-validation of several variables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import trials
import xarray as xr
from helpers import refused
from numpy.testing import assert_allclose
from released import serial_cohort
from scipy import stats

import soapxr

NAMES, SMALL = ["a", "b"], {"n_components": 1, "n_basis": 4}
PLAIN = SMALL | {"residual_correlation": False, "robust": False}


def covariance(s, t):
    """Of each variable's true curve in `simulated`."""
    return 0.5 + np.exp(-abs(s[..., :, None] - t[..., None, :]) / 2)


def simulated(seed, n):
    """Curves that correlate by 0.8, errors that do by 0.7, replicates, and a covariate."""
    rng, visits = np.random.default_rng(seed), np.arange(8.0)
    truth = rng.multivariate_normal(
        np.zeros(16), np.kron([[1, 0.8], [0.8, 1]], covariance(visits, visits)), n
    )
    errors = rng.multivariate_normal([0, 0], [[0.49, 0.34], [0.34, 0.49]], (n, 8))
    x, truth = rng.normal(size=n), truth.reshape(n, 2, 8).swapaxes(0, 1)
    y = np.dstack([truth + errors.transpose(2, 0, 1), truth[:, :, :1]]) + x[:, None]
    y[0, :, 8], y[1, :, 8] = np.where(np.arange(n) < 8, rng.normal(y[0, :, 8], 0.7), np.nan), np.nan
    y[rng.random(y.shape) < 0.25] = np.nan
    times = np.tile(np.append(visits, 0), (n, 1))
    return trials.cohort(times, {"a": 10 + y[0], "b": np.exp(y[1])}, x=x)


def fit_of(ds):
    return ds.soap.fit(
        NAMES, transform={"b": "log"}, covariates="x", robust=False, bounds={"a": (0, 30)}
    )


@pytest.fixture(scope="module")
def pair():
    return (ds := simulated(0, 400)), fit_of(ds)


def dense(joint, ds):
    """For one subject: its rows, and on the fit's scales their means, values and covariances."""
    model, table = joint._whole, ds.soap.to_dataframe()
    own = [table.dropna(subset=name) for name in NAMES]
    rows = np.concatenate([each.index for each in own])
    place = np.repeat([0, 1], [len(each) for each in own])
    terms = [
        (v, variance, 1 / (reach * fitted.basis.length))
        for v, fitted in enumerate(model.fits)
        for variance, reach in zip(*fitted.estimate.residual[1:], strict=True)
    ]
    time, shapes, modes = table["time"].values[rows], [], []
    for v, (fitted, H) in enumerate(zip(model.fits, model.shapes, strict=True)):
        shapes.append(fitted.basis.evaluate(time, H) * (place == v)[:, None])
        modes += [k >= model.loadings[v] for k in range(H.shape[1])]
    true = np.hstack(shapes) @ (model.correlation - np.diag(modes)) @ np.hstack(shapes).T
    gap = time[:, None] - time
    for (j, k), correlation in np.ndenumerate(model.serial):
        (v, a, r), (w, b, s) = terms[j], terms[k]
        size = correlation * 2 * np.sqrt(a * b * r * s) / (r + s)
        true += (
            np.outer(place == v, place == w) * size * np.exp(-np.where(gap > 0, r, s) * abs(gap))
        )
    noise = np.sqrt([fitted.estimate.residual.noise for fitted in model.fits])[place]
    same = place[:, None] == place
    shared = noise / np.sqrt((same & (gap == 0)).sum(axis=1))
    errors = np.diag(noise**2) + (~same & (gap == 0)) * model.same_visit[0, 1] * np.outer(
        shared, shared
    )
    scale = np.array([fitted.basis.scale for fitted in model.fits])[place]
    means = joint.mean(time, given={"x": float(ds["x"][0])}).values[place, range(len(time))]
    means, values = (
        np.where(place, np.log(each), each) for each in (means, table[NAMES].values[rows, place])
    )
    return (rows, place), means, values, *(each * np.outer(scale, scale) for each in (true, errors))


def test_they_are_those_of_dense_matrices(pair):
    ds, joint = pair
    assert abs(joint._whole.same_visit[0, 1]) > 0.2
    assert ds.soap.select(range(6))["a"][ds.soap.select(range(6))["time"] == 0].count() > 6
    for subject in range(6):
        one = ds.soap.select([subject])
        cells, means, values, true, errors = dense(joint, one)
        precision, found = np.linalg.inv(true + errors), joint.residuals(one)
        alpha = precision @ (values - means)
        fitted = np.where(cells[1], np.exp(means + true @ alpha), means + true @ alpha)
        assert_allclose(found["fitted"].values[cells], fitted, rtol=1e-7)
        assert_allclose(found["fitted"] + found["residual"], one[NAMES].to_dataarray().T)
        assert_allclose(
            found["standardised"].values[cells], alpha / np.diag(precision) ** 0.5, atol=1e-6
        )
        n, distance = len(alpha), alpha @ (values - means)
        exact = stats.norm.isf(stats.chi2.sf(distance, n))
        assert joint.outlyingness(one).item() == pytest.approx(exact, abs=0.02)
        root = ((distance / n) ** (1 / 3) - 1 + 2 / (9 * n)) / (2 / (9 * n)) ** 0.5
        assert joint.outlyingness(one).item() == pytest.approx(root, abs=1e-6)


def test_a_censored_value_has_the_residuals_of_a_truncated_normal(pair):
    ds, joint = pair
    one = ds.soap.select([20])
    cells, means, values, true, errors = dense(joint, one)
    one.coords["a_censored"] = "obs", -1.0 * (np.arange(one.sizes["obs"]) == cells[0][2])
    precision = np.linalg.inv(true + errors)
    deviation = precision[2, 2] ** -0.5
    limit = precision[2] @ (values - means) * deviation
    expected = stats.truncnorm.mean(-np.inf, limit)
    values[2] += (expected - limit) * deviation
    curve = means + true @ precision @ (values - means)
    found = joint.residuals(one)
    assert found["censored"].values[cells].tolist() == [0, 0, -1] + [0] * (len(values) - 3)
    assert found["standardised"].values[cells][2] == pytest.approx(expected, abs=0.01)
    assert found["residual"].values[cells][2] == pytest.approx(values[2] - curve[2], abs=0.01)


def test_an_excluded_value_is_predicted_from_all_others(pair):
    ds, joint = pair
    one = ds.soap.select([20])
    one["a"][np.flatnonzero(one["a"].notnull())[2]] = 40
    cells, means, values, true, errors = dense(joint, one)
    precision, found = np.linalg.inv(true + errors), joint.residuals(one)
    expected = precision[2] @ (values - means) / precision[2, 2] ** 0.5
    assert found["standardised"].values[cells][2] == pytest.approx(expected, rel=1e-6)
    assert np.flatnonzero(found["gross"].values[cells]).tolist() == [2]


def test_they_are_standard_normal_for_new_subjects(pair):
    joint, new = pair[1], simulated(1, 1500)
    for score in (*joint.residuals(new)["standardised"].T, joint.outlyingness(new)):
        assert abs(score.mean()) < 0.12
        assert abs(score.std() - 1) < 0.07


def test_values_can_be_unusual_only_together(pair):
    y = np.full((1, 8), 1.7)
    apart = trials.cohort(np.arange(8.0)[None], {"a": 10 + y, "b": np.exp(-y)}, x=[0.0])
    assert max(pair[1][name].outlyingness(apart) for name in NAMES) < 0.5
    assert pair[1].outlyingness(apart) > 1.5


def test_a_list_of_one_variable_gives_that_variables_results():
    ds = serial_cohort()
    joint = ds.soap.fit(["a"], **SMALL, detection_limits=(float(ds["a"].quantile(0.2)), None))
    for name in ("residuals", "outlyingness"):
        found, expected = (getattr(model, name)(ds) for model in (joint, joint["a"]))
        xr.testing.assert_allclose(found.squeeze(drop=True), expected, atol=1e-4)
    assert_allclose(joint.covariance().squeeze(), joint["a"].covariance(), atol=1e-9)


def test_lazy_and_reordered_cohorts_keep_each_result_on_its_row(pair, tmp_path):
    (ds, joint), subjects = pair, [300, 7, 120, 2]
    ds = ds.assign(b=ds["b"].where(ds["row_owner"] != ds["row_owner"][7 * 9]))
    lazy = ds.chunk(obs=500).sel(subject=subjects)
    found, scores = joint.residuals(lazy), joint.outlyingness(lazy)
    assert found["fitted"].chunks
    assert scores.chunks
    found.to_zarr(tmp_path / "residuals.zarr")
    few, found = ds.soap.select(subjects), xr.open_zarr(tmp_path / "residuals.zarr")
    assert_allclose(scores, joint.outlyingness(few))
    for name in NAMES:
        ours, expected = (
            x.sel(variable=name).soap.to_dataframe() for x in (found, joint.residuals(few))
        )
        pd.testing.assert_frame_equal(ours, expected, check_like=True)
        assert (ours["fitted"].isna() == few[name].isnull()).all()


def test_a_model_of_format_3_has_them_too():
    ds, joint = (
        serial_cohort(),
        soapxr.load_model(Path(__file__).parents[1] / "fixtures/v3/serial.zarr"),
    )
    found, one = joint.residuals(ds), ds.soap.select([30])
    assert 0.85 < found["standardised"].where(found["weight"] == 1).std() < 1.25
    curves = joint.trajectories(one, one["time"].values)["estimate"][0].T
    assert_allclose(joint.residuals(one)["fitted"], curves.values + 0 * one[NAMES].to_dataarray().T)


def test_covariances_between_variables(pair):
    times = np.array([1.0, 2, 5])
    found = pair[1].covariance(times)
    assert found.dims == ("variable", "other_variable", "time", "other_time")
    # One cohort's true curves can themselves be 0.2 from the population's covariance.
    mean = (found + fit_of(simulated(1, 400)).covariance(times)) / 2
    true = np.multiply.outer([[1, 0.8], [0.8, 1]], covariance(times, times))
    assert_allclose(mean, true, atol=0.15)
    assert_allclose(found[1, 1], pair[1]["b"].covariance(times))
    at_once = found[0, 1] / np.sqrt(found[0, 0] * found[1, 1])
    assert_allclose(np.diag(at_once), pair[1].correlation(times)[:, 0, 1])


def test_cross_validation_uses_the_other_variables():
    ds = trials.serial_pair(0, 0.9, n=240, seen=(0.15, 0.6))[0]
    options = {"folds": 2, "holdout": "random", "robust": False, **SMALL}
    found = ds.soap.cross_validate(NAMES, **options, detection_limits={"b": (8.5, None)})
    ours, alone = found.sel(variable="a").dropna("subject"), ds.soap.cross_validate("a", **options)
    assert found["mse"].dims == ("variable", "predictor")
    assert ours.sizes["subject"] < found.sizes["subject"]
    assert_allclose(ours["observed"], alone["observed"])
    assert_allclose(ours["mse"], ours["squared_error"].mean("subject"))
    assert ours["mse"][0] < 0.8 * alone["mse"][0]
    assert_allclose(found["coverage"].sel(predictor="soap"), 0.9, atol=0.06)
    assert (found["censored"] < 0).any("subject").values.tolist() == [False, True]


def test_mistakes_in_cross_validation(pair):
    ds = pair[0].isel(subject=slice(40))
    for variables, cause in [(["a", "a"], "each given once"), (["a", "z"], "Unknown variable 'z'")]:
        with refused(cause):
            ds.soap.cross_validate(variables)
    with refused("two values of 'b'"):
        ds.assign(b=ds["b"].where(ds["time"] == ds["row_owner"] % 8)).soap.cross_validate(
            NAMES, folds=2, **PLAIN
        )


@pytest.mark.filterwarnings("ignore::soapxr.SoapWarning")
def test_covariates_that_change_or_are_missing():
    table = trials.labs(0, 0.7, n=50, count=2)[0].soap.to_dataframe()
    table["dose"] = 1.0 * (table["time"] > table["subject"] % 9)
    table = table.assign(b=table["b"] + 5 * table["dose"], x=table["x"].where(table["subject"] > 0))
    ds = soapxr.from_dataframe(table, values=NAMES, covariates="x", time_varying=["dose"])
    options = {
        "covariates": ["x", "dose"],
        "missing_covariates": "drop",
        **PLAIN,
        "n_components": 2,
    }
    joint = ds.soap.fit(NAMES, **options)
    found, known = joint.residuals(ds), table["subject"].values > 0
    assert (found["fitted"].notnull() == table[NAMES].notna().values * known[:, None]).all()
    assert found["residual"].std("obs").max() < 1.2  # the dose adds 5
    assert (joint.outlyingness(ds).isnull() == (ds["subject"] == 0)).all()
    errors = ds.soap.cross_validate(NAMES, folds=2, **options)["mse"].sel(variable="b")
    assert errors.sel(predictor="soap") < 0.5 * errors.sel(predictor="last_value")
