"""Several variables in one model."""

import io

import numpy as np
import pandas as pd
import pytest
import trials
import xarray as xr
from helpers import refused
from numpy.testing import assert_allclose
from scipy import linalg
from trials import GRID

import soapxr
from soapxr.sklearn import SoapTransformer

NAMES = ["a", "b", "c"]


@pytest.fixture(scope="module")
def labs():
    return trials.labs(0, 0.7)[0]


@pytest.fixture(scope="module")
def joint(labs):
    return labs.soap.fit(NAMES, domain=(0, 10))


def test_related_variables_help_and_unrelated_ones_do_no_harm():
    assert trials.joint_over_separate(0, 0.7) < 0.85
    assert np.mean([trials.joint_over_separate(seed, 0) for seed in range(3)]) < 1.02


def test_borrowing_matches_dense_conditioning():
    rng, n = np.random.default_rng(0), 150
    slow = rng.multivariate_normal(0 * GRID, np.exp(-abs(GRID - GRID[:, None]) / 2), (3, n))
    y = 10 + rng.normal(size=(n, 1)) + slow[0] + 0.7 * slow[1:] + rng.normal(0, 0.3, (2, n, 21))
    y[rng.random(y.shape) < 0.6] = np.nan
    ds = trials.cohort(np.tile(GRID, (n, 1)), {"a": y[0], "b": y[1]})
    model = ds.soap.fit(["a", "b"])
    inner, means, own, shapes = model._joint, [], [], []
    for fitted, H in zip(inner.fits, inner.shapes, strict=True):
        (noise, variances, ranges), scale = fitted.estimate.residual, fitted.basis.scale
        assert variances
        curves, gaps = (
            fitted.basis.evaluate(GRID, fitted.estimate.curves),
            abs(GRID - GRID[:, None]) / 10,
        )
        serial = sum(v * np.exp(-gaps / r) for v, r in zip(variances, ranges, strict=True))
        own.append(
            (scale**2 * (curves[:, 1:] @ curves[:, 1:].T + serial), np.full(21, noise * scale**2))
        )
        means.append(scale * curves[:, 0])
        shapes.append(scale * fitted.basis.evaluate(GRID, H))
    H, mean = linalg.block_diag(*shapes), np.concatenate(means)
    K = linalg.block_diag(own[0][0], own[1][0]) + H @ (inner.correlation - np.eye(H.shape[1])) @ H.T
    V, found = (
        K + np.diag(np.append(own[0][1], own[1][1])),
        model.trajectories(ds, GRID, serial=True),
    )
    for i in range(5):
        seen = ~np.isnan(values := y[:, i].ravel())
        expected = mean + K[:, seen] @ np.linalg.solve(V[seen][:, seen], (values - mean)[seen])
        assert_allclose(found["estimate"][i].values.ravel(), expected)


def test_a_variable_that_was_never_measured_is_borrowed(joint):
    ds, truth = trials.labs(1, 0.7)
    band = joint.trajectories(ds.assign(a=ds["a"] * np.nan), GRID, level=0.9).sel(variable="a")
    assert np.mean((band["estimate"].values - truth[0]) ** 2) < 0.6 * truth[0].var()
    assert ((band["lower"] < truth[0]) & (truth[0] < band["upper"])).mean() == pytest.approx(
        0.9, abs=0.04
    )


def test_errors_at_one_visit_are_borrowed():
    rng, t = np.random.default_rng(0), np.tile(np.arange(6.0), (400, 1))
    y = (
        10
        + rng.normal(size=(2, 400, 1))
        + rng.normal(size=t.shape)
        + rng.normal(0, 0.4, (2, 400, 6))
    )
    ds = trials.cohort(t, {"a": y[0], "b": y[1]})
    model, known = ds.soap.fit(["a", "b"]), ds.assign(a=ds["a"].where(ds["time"] != 3))
    at = pd.DataFrame({"subject": range(400), "time": 3.0, "variable": "a"})
    errors = [
        np.mean((m.predict(known, at)["estimate"] - y[0, :, 3]) ** 2) for m in (model, model["a"])
    ]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("centred", [False, True])
def test_scores_times_components_are_the_curves(labs, centred):
    model = labs.assign(b=labs["b"].where(labs["time"] < 6) * 100).soap.fit(NAMES, covariates="x")
    curves = xr.dot(
        model.scores(labs.assign(b=labs["b"] * 100), centred=centred),
        model.components(centred=centred),
        dim="component",
    )
    expected = model.trajectories(labs.assign(b=labs["b"] * 100))["estimate"]
    assert_allclose(curves + centred * model.mean(), expected)
    assert model.effects()["estimate"].dims == ("variable", "term", "time")


def test_correlations_and_shares(joint):
    assert_allclose(joint.correlation(5), 0.7 + 0.3 * np.eye(3), atol=0.1)
    assert joint.correlation(GRID).dims == ("time", "variable", "other_variable")
    assert joint.variance_explained()["share"][0] == pytest.approx(0.8 * 4 / 4.75, abs=0.06)


@pytest.mark.parametrize("chunks", [None, 500])
def test_predict_by_variable_or_by_row(labs, joint, chunks):
    ds = labs.chunk(chunks) if chunks else labs
    at = pd.DataFrame({"subject": [9, 2, 399, 2], "time": [1.0, 5, 5, 9], "variable": list("cabc")})
    wide, long = (joint.predict(ds, each, level=0.9) for each in (at[["subject", "time"]], at))
    assert wide["estimate"].dims == ("row", "variable")
    assert_allclose(wide["upper"].values[range(4), [2, 0, 1, 2]], long["upper"])
    assert_allclose(wide["estimate"][1], joint.trajectories(ds, [5])["estimate"][2, :, 0])
    with refused("names the variable 'z'"):
        joint.predict(ds, at.assign(variable="z"))


def test_options_by_variable_and_mistakes(labs, joint):
    model = labs.assign(a=np.exp(labs["a"])).soap.fit(["a", "b"], transform={"a": "log"})
    assert model.transform == {"a": "log", "b": None}
    assert_allclose(model.correlation(5), joint.correlation(5)[:2, :2], atol=0.05)
    for call, cause in [
        (lambda: labs.soap.fit(["a", "a"]), "each given once"),
        (lambda: labs.soap.fit([]), "list of names"),
        (lambda: labs.soap.fit(["a", "z"]), "Unknown variable 'z'"),
        (lambda: labs.soap.fit(NAMES, method="least_squares"), "one variable at a time"),
        (lambda: labs.soap.fit(NAMES, bounds={"z": (0, 1)}), "bounds names 'z'"),
        (lambda: labs.assign(b=labs["b"] * np.nan).soap.fit(NAMES), "b: The cohort is empty"),
        (lambda: joint["z"], "Unknown variable"),
    ]:
        with refused(cause):
            call()


def test_a_store_on_a_cluster_with_checkpoints(labs, client, tmp_path):
    ds, options = (
        labs.assign(w=abs(labs["x"]) + 1),
        {"covariates": "x", "weights": "w", "sample_size": 150},
    )
    ds.chunk(obs=900, subject=150).to_zarr(tmp_path / "c.zarr")
    lazy, expected = xr.open_zarr(tmp_path / "c.zarr"), ds.soap.fit(["a", "b"], **options)
    for _ in range(2):  # the second resumes
        found = lazy.soap.fit(
            ["a", "b"], **options, block_size=1500, checkpoint=tmp_path / "fit.json"
        )
        assert_allclose(found.correlation(), expected.correlation(), atol=1e-7)
    assert found.scores(lazy).chunks
    assert_allclose(
        found.trajectories(lazy)["estimate"], expected.trajectories(ds)["estimate"], atol=1e-6
    )


def test_saving_plots_and_the_transformer(labs, joint, tmp_path):
    joint.save(tmp_path / "m.zarr")
    loaded = soapxr.load_model(tmp_path / "m.zarr")
    assert repr(loaded) == repr(joint)
    xr.testing.assert_allclose(
        loaded.predict(labs, labs, level=0.9), joint.predict(labs, labs, level=0.9)
    )
    joint.plot.summary(labs).flat[0].figure.savefig(io.BytesIO())
    assert_allclose(
        joint.plot.components()[1].lines[0].get_ydata(), joint.components(centred=True)[0, 1]
    )
    transformer = SoapTransformer(labs, NAMES, domain=(0, 10))
    assert_allclose(
        transformer.fit_transform(labs["subject"].values), joint.scores(labs, centred=True)
    )
    assert transformer.get_feature_names_out()[0] == "joint_score1"
