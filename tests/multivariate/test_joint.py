"""Several variables in one model."""

import numpy as np
import pandas as pd
import pytest
import trials
import xarray as xr
from helpers import refused
from numpy.testing import assert_allclose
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


def test_related_variables_help(joint):
    ds, truth = trials.labs(1000, 0.7)
    together = joint.trajectories(ds, GRID)["estimate"].values.swapaxes(0, 1)
    apart = np.array([joint[name].trajectories(ds, GRID)["estimate"] for name in joint])
    assert np.mean((together - truth) ** 2) < 0.85 * np.mean((apart - truth) ** 2)


@pytest.mark.slow
def test_unrelated_variables_do_no_harm():
    assert np.mean([trials.joint_over_separate(seed, 0) for seed in range(3)]) < 1.02


@pytest.fixture(scope="module")
def pair():
    """One variable is measured often, and the other seldom."""
    ds, truth = trials.serial_pair(0, 0.8, n=600, seen=(0.2, 0.7))
    return ds.soap.fit(["a", "b"]), ds, truth


def test_serial_terms_carry_the_correlation(pair):
    assert_allclose(pair[0].correlation([1, 5, 9])[:, 0, 1], 0.8, atol=0.06)


def test_serial_curves_borrow_nearly_as_the_true_model_does(pair):
    model, ds, truth = pair
    own = 0.36 + 0.01 * np.outer(GRID - 5, GRID - 5) + np.exp(-abs(GRID - GRID[:, None]))
    K, best = np.kron([[1, 0.8], [0.8, 1]], own), []
    for values in np.hstack([ds[name].values.reshape(-1, 21) for name in "ab"]) - 10:
        seen = ~np.isnan(values)
        V = K[seen][:, seen] + 0.25 * np.eye(seen.sum())
        best.append(10 + K[:21, seen] @ np.linalg.solve(V, values[seen]))
    band = model.trajectories(ds, GRID, level=0.9).sel(variable="a")
    ours, alone, least = (
        float(np.mean((found - truth[0]) ** 2))
        for found in (band["estimate"], model["a"].trajectories(ds, GRID)["estimate"], best)
    )
    assert ours < 1.05 * least < 0.8 * alone
    assert ((band["lower"] < truth[0]) & (truth[0] < band["upper"])).mean() == pytest.approx(
        0.9, abs=0.03
    )


def test_serial_draws_are_correlated_as_the_errors_are(pair):
    model, ds, truth = pair
    draws = model.draw(ds, GRID[4:17:4], 100).values
    errors = np.moveaxis(draws - draws.mean(axis=0), 2, 0).reshape(2, -1)
    real = (truth[:, :, 4:17:4] - draws.mean(axis=0).swapaxes(0, 1)).reshape(2, -1)
    assert np.corrcoef(errors)[0, 1] == pytest.approx(np.corrcoef(real)[0, 1], abs=0.07)
    assert np.corrcoef(real)[0, 1] > 0.25


def test_joint_components_hold_the_serial_terms(pair):
    model, ds, truth = pair
    root = np.sqrt(np.convolve(np.diff(GRID), [0.5, 0.5]))
    spectrum = np.linalg.svd(np.hstack(list((truth - 10) * root)), compute_uv=False) ** 2
    assert_allclose(
        model.variance_explained()["share"][:3], spectrum[:3] / spectrum.sum(), atol=0.03
    )
    curves = xr.dot(model.scores(ds), model.components(GRID), dim="component")
    assert_allclose(curves, model.trajectories(ds, GRID, serial=False)["estimate"], atol=0.02)


@pytest.mark.parametrize("serial_sd", [0, 1])
def test_one_sample_in_three_units_counts_once(serial_sd):
    ds, truth = trials.rough_curves(0, serial_sd)
    rounding = np.random.default_rng(1).normal(0, 0.03, (2, ds.sizes["obs"]))
    ds = ds.assign(b=3 * (ds["value"] + rounding[0]), c=(ds["value"] + rounding[1]) / 3)
    model = ds.soap.fit(["value", "b", "c"], n_components=2, n_basis=4)
    together = model.trajectories(ds, GRID, level=0.9).sel(variable="value", drop=True)
    alone = model["value"].trajectories(ds, GRID, level=0.9)
    widths = [float((band["upper"] - band["lower"]).mean()) for band in (together, alone)]
    errors = [float(((band["estimate"] - truth) ** 2).mean()) for band in (together, alone)]
    assert widths[0] == pytest.approx(widths[1], rel=0.05)
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


def test_a_related_variable_confirms_a_spike_but_not_a_slip_or_a_code():
    rng, t = np.random.default_rng(0), np.tile(np.arange(7.0), (250, 1))
    shared = rng.normal(0, 0.25, (250, 1)) + rng.normal(0, 0.12, t.shape)
    y = 20 * np.exp(shared + rng.normal(0, 0.15, (2, 250, 1)) + rng.normal(0, 0.1, (2, 250, 7)))
    usual = np.median(y[0, :3], axis=1)
    y[:, 0, 2] *= 8
    y[0, 1, 3] *= 8
    y[:, 2, 4] = 999
    ds = trials.cohort(t, {"a": y[0], "b": y[1]})
    model = ds.soap.fit(["a", "b"], transform="log")
    curves = model.trajectories(ds, [2, 3, 4])["estimate"].values[:3, 0] / usual[:, None]
    assert_allclose(curves, [[y[0, 0, 2] / usual[0], 1, 1], [1, 1, 1], [1, 1, 1]], rtol=0.35)
    panel = model.plot.trajectories(ds, [0]).flat[0]
    assert len(panel.collections[1].get_offsets()) == 7  # as dots, and none as a cross
    assert [
        m.residuals(ds)["gross"].values.reshape(250, 7, -1)[0, 2, 0] for m in (model, model["a"])
    ] == [False, True]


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


def test_scores_times_components_are_the_curves(labs):
    ds = labs.assign(b=labs["b"] * 100)
    model = ds.assign(b=ds["b"].where(ds["time"] < 6)).soap.fit(
        ["a", "b"], covariates="x", n_basis=5
    )
    expected = model.trajectories(ds, serial=False)["estimate"]
    for centred in (False, True):
        scores, components = model.scores(ds, centred=centred), model.components(centred=centred)
        curves = xr.dot(scores, components, dim="component")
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
    model = labs.assign(a=np.exp(labs["a"])).soap.fit(
        ["a", "b"], transform={"a": "log"}, n_components=2, n_basis=4
    )
    assert model.transform == {"a": "log", "b": None}
    assert_allclose(model.correlation(5), joint.correlation(5)[:2, :2], atol=0.05)
    for call, cause in [
        (lambda: labs.soap.fit(["a", "a"]), "each given once"),
        (lambda: labs.soap.fit([]), "list of names"),
        (lambda: labs.soap.fit(["a", "z"]), "Unknown variable 'z'"),
        (lambda: labs.soap.fit(NAMES, method="least_squares"), "one variable at a time"),
        (lambda: labs.soap.fit(NAMES, bounds={"z": (0, 1)}), "bounds names 'z'"),
        (lambda: labs.assign(b=labs["b"] * np.nan).soap.fit(["b", "a"]), "b: The cohort is empty"),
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
    xr.testing.assert_allclose(found.residuals(lazy), expected.residuals(ds), atol=1e-5)
    assert_allclose(
        found.trajectories(lazy)["estimate"], expected.trajectories(ds)["estimate"], atol=1e-6
    )


def test_saving_plots_and_the_transformer(labs, joint, tmp_path):
    joint.save(tmp_path / "m.zarr")
    loaded = soapxr.load_model(tmp_path / "m.zarr")
    assert repr(loaded) == repr(joint)
    few = labs.soap.select(range(20))
    xr.testing.assert_allclose(loaded.predict(few, few, 0.9), joint.predict(few, few, 0.9))
    assert all(ax.has_data() for ax in joint.plot.summary(labs).flat)
    assert_allclose(
        joint.plot.components()[1].lines[0].get_ydata(), joint.components(centred=True)[0, 1]
    )
    transformer = SoapTransformer(labs, ["a", "b"], n_components=1, n_basis=4)
    found = transformer.fit_transform(labs["subject"].values)
    assert_allclose(found, transformer.model_.scores(labs, centred=True))
    assert transformer.model_.variables == ["a", "b"]
    assert transformer.get_feature_names_out()[0] == "joint_score1"


@pytest.mark.parametrize(("own_noise", "factor"), [(0.02, 2.2), (2, 0.1)], ids=["derived", "unit"])
def test_a_slip_in_both_variables_confirms_nothing(own_noise, factor):
    rng, t = np.random.default_rng(0), np.tile(np.arange(7.0), (200, 1))
    truth = rng.normal(80, 10, (200, 1))
    y = truth + rng.normal(0, 2, t.shape) + rng.normal(0, own_noise, (2, *t.shape))
    y[:, range(3), [1, 3, 4]] *= factor
    ds = trials.cohort(t, {"a": y[0], "b": y[1] / rng.normal(3, 0.2, (200, 1))})
    curves = ds.soap.fit(["a", "b"]).trajectories(ds, [1, 3, 4])["estimate"][:3, 0]
    assert_allclose(np.diag(curves), truth[:3, 0], atol=3)
