"""Covariates and weights."""

import numpy as np
import pandas as pd
import pytest
import trials
import xarray as xr
from helpers import refused
from numpy.testing import assert_allclose
from scipy import stats
from trials import GRID

import soapxr

# For the tests that are not about the selection of the model.
LINES = {"n_components": 2, "residual_correlation": False}


@pytest.fixture(scope="module")
def trial():
    return trials.two_arms(0, 1.5)[0]


@pytest.fixture(scope="module")
def fitted(trial):
    return trial.soap.fit(covariates=["arm", "age"])


@pytest.mark.slow
def test_bands_cover_an_effect_of_a_shape_of_its_own():
    each, whole, p = np.transpose([trials.arm_effect(seed, 1.5) for seed in range(10)])
    assert 0.9 <= each.mean() <= 0.995
    assert whole.sum() >= 8
    assert p.max() < 1e-6


@pytest.mark.slow
def test_p_values_are_even_without_an_effect():
    p = np.array([trials.arm_effect(seed, 0)[2] for seed in range(20)])
    assert (p < 0.05).sum() <= 3
    assert 0.3 < p.mean() < 0.7


def test_standard_errors_hold_where_one_arm_varies_far_more():
    rng, t = np.random.default_rng(0), np.tile(np.arange(5.0), (300, 1))
    wild = np.arange(300) < 50
    y = np.where(wild, 3, 1)[:, None] * (rng.normal(size=(300, 1)) + rng.normal(size=t.shape) / 2)
    model = trials.cohort(t, {"value": y + t}, wild=wild).soap.fit(covariates="wild", **LINES)
    effect, means = model.effects([2], level=0.683), y.mean(axis=1)
    # Welch's standard error. One that pooled the arms' variances would be about half as large.
    error = np.hypot(stats.sem(means[wild]), stats.sem(means[~wild]))
    assert (effect["upper"] - effect["estimate"]).item() == pytest.approx(error, rel=0.1)
    expected = means[wild].mean() - means[~wild].mean()
    assert effect["estimate"].item() == pytest.approx(expected, abs=error / 4)


# Effects at years 1, 3 and 6, and their standard errors, by statsmodels' mixedlm with the formula
# "log_bili ~ time * (treatment + age + sex)" and re_formula="~time".
PBC_MIXED_MODEL = {
    "treatment": ([-0.15464, -0.17197, -0.19797], [0.12558, 0.15399, 0.21284]),
    "age": ([0.00144, 0.00291, 0.00513], [0.00608, 0.00749, 0.01042]),
    "sex[m]": ([0.3495, 0.48755, 0.69462], [0.19909, 0.24343, 0.335]),
}


def test_effects_on_pbc_agree_with_a_mixed_model():
    model = soapxr.datasets.load_pbc().soap.fit(covariates=["treatment", "age", "sex"])
    for term, (estimate, error) in PBC_MIXED_MODEL.items():
        effect = model.effects([1, 3, 6], level=0.683).sel(term=term)
        assert (np.abs(effect["estimate"] - estimate) < error).all()
        assert_allclose(effect["upper"] - effect["estimate"], error, rtol=0.35)


def test_means_scores_and_predictions_use_the_covariates(trial, fitted):
    effect = fitted.effects(GRID)["estimate"]
    drug, control = (
        fitted.mean(GRID, given={"arm": arm, "age": 70}) for arm in ("drug", "control")
    )
    assert_allclose(drug - control, effect.sel(term="arm[drug]"))
    assert_allclose(effect.sel(term="age"), 0.1, atol=0.05)
    curves = fitted.trajectories(trial, GRID)["estimate"]
    assert_allclose(curves, fitted.scores(trial).values @ fitted.components(GRID).values)
    assert_allclose(curves.mean("subject"), fitted.mean(GRID), atol=0.03)

    new = soapxr.from_lists([[1.0]], [[np.nan]]).assign(
        arm=("subject", ["drug"]), age=("subject", [70])
    )
    assert_allclose(fitted.trajectories(new, GRID)["estimate"][0], drug)
    assert_allclose(
        fitted.predict(new, pd.DataFrame({"subject": 0, "time": GRID}))["estimate"], drug
    )
    assert abs(fitted.residuals(trial)["standardised"].std() - 1) < 0.1
    assert "arm[drug]: p = " in repr(fitted)


def test_a_given_number_of_components_is_kept(trial, fitted):
    model = trial.soap.fit(covariates=["arm", "age"], n_components=2)
    assert model.n_components == 2
    xr.testing.assert_allclose(model.trajectories(trial), fitted.trajectories(trial), atol=0.15)


def test_the_first_level_is_the_reference(trial, fitted):
    table = trial.soap.to_dataframe()
    table["arm"] = pd.Categorical(table["arm"], ["drug", "control"])
    model = soapxr.from_dataframe(table, covariates=["arm", "age"]).soap.fit(
        covariates=["arm", "age"]
    )
    expected = -fitted.effects()["estimate"].sel(term="arm[drug]").values
    assert_allclose(model.effects()["estimate"].sel(term="arm[control]"), expected, atol=1e-6)


def test_bad_covariates_and_weights_are_named(trial, fitted):
    age, n = trial["age"], trial.sizes["subject"]
    ds = trial.assign(
        months=12 * age + 1,
        one=0 * age + 1,
        site=("subject", ["a"] * n),
        holes=age.where(age < 75),
        blank=trial["arm"].where(age < 75, ""),
        number=trial["subject"] + 0,
        name=("subject", [f"p{k}" for k in range(n)]),
        negative=age - 50,
    )
    for options, cause in [
        ({"covariates": ["age", "months"]}, "'age', 'months' follow from one another"),
        ({"covariates": ["one"]}, "the same for every subject"),
        ({"covariates": ["site"]}, "the same for every subject"),
        ({"covariates": ["holes"]}, "holes is missing"),
        ({"covariates": ["blank"]}, "blank is missing"),
        ({"covariates": ["number"]}, "subject's id"),
        ({"covariates": ["subject"]}, "subject's id"),
        ({"covariates": ["name"]}, "looks like an id"),
        ({"covariates": ["value"]}, "already uses it"),
        ({"covariates": ["height"]}, "not in the cohort"),
        ({"covariates": ["age"], "method": "least_squares"}, "takes no covariates"),
        ({"weights": "age", "method": "least_squares"}, "takes no covariates or weights"),
        ({"weights": "negative"}, "none negative"),
        ({"weights": "holes"}, "missing"),
        ({"weights": "arm"}, "must be numbers"),
    ]:
        with refused(cause):
            ds.soap.fit(**options)
    for call, cause in [
        (lambda: fitted.scores(ds.assign(arm=ds["site"])), "level 'a', which the fit never saw"),
        (lambda: fitted.scores(ds.assign(age=ds["holes"])), "age is missing"),
        (lambda: fitted.scores(ds.drop_vars("age")), "not in the cohort"),
        (lambda: fitted.mean(given={"sex": "f"}), "model's covariates"),
        (lambda: fitted.mean(given={"age": "old"}), "was a number"),
        (lambda: trial.soap.fit(**LINES).effects(), "no covariates"),
    ]:
        with refused(cause):
            call()


def test_weights_undo_unequal_chances():
    ds = trials.unequal_chances(0, 18_000)
    weighted, plain = (
        ds.soap.fit(weights=w, domain=(0, 10), sample_size=500).mean(GRID) for w in ("w", None)
    )
    assert_allclose(weighted, 10 - 0.2 * GRID, atol=0.15)
    assert plain[-1] > 9


def test_the_scale_of_weights_changes_nothing():
    ds = trials.unequal_chances(0)
    first, second = (
        ds.assign(w=ds["w"] * k).soap.fit(weights="w", covariates="x", **LINES) for k in (1, 1e6)
    )
    xr.testing.assert_allclose(first.effects(), second.effects(), atol=1e-6)


def test_whole_weights_are_repeated_subjects(trial):
    times = np.random.default_rng(0).integers(0, 4, trial.sizes["subject"])
    table = trial.soap.to_dataframe()
    copies = [
        table[times[table["subject"]] > k].eval(f"subject = subject + {1000 * k}") for k in range(3)
    ]
    repeated = soapxr.from_dataframe(pd.concat(copies), covariates=["age"])
    options = {
        "n_components": 2,
        "n_basis": 4,
        "smoothing": 0,
        "robust": False,
        "residual_correlation": False,
        "tolerance": 1e-3,
        "variance": "pooled",  # to a test, copies of a subject are further evidence
    }
    expected = repeated.soap.fit(**options)
    found = trial.assign(w=("subject", times)).soap.fit(weights="w", **options)
    assert_allclose(found.mean(), expected.mean(), atol=1e-4)
    assert_allclose(found.covariance(), expected.covariance(), atol=1e-3)
    assert found.n_subjects == np.count_nonzero(times)


def test_a_store_in_another_order_gives_the_same_effects(trial, tmp_path):
    ds = trial.assign(w=trial["age"] / 10)
    options = LINES | {"covariates": ["arm", "age"], "weights": "w", "sample_size": 120}
    ds.chunk(obs=1000, subject=110).to_zarr(tmp_path / "c.zarr")
    stored, expected = xr.open_zarr(tmp_path / "c.zarr"), ds.soap.fit(**options)
    for persist, lazy in [(True, stored.sortby("age")), (False, stored)]:
        path = tmp_path / f"{persist}.json"
        for _ in range(2):  # the second resumes
            found = lazy.soap.fit(**options, persist=persist, block_size=800, checkpoint=path)
            xr.testing.assert_allclose(found.effects(), expected.effects(), atol=1e-7)
        scores = found.scores(lazy).sortby("subject")
        xr.testing.assert_allclose(scores, expected.scores(ds), atol=1e-6)
        with refused("other data"):
            ds.assign(age=ds["age"][::-1].variable).soap.fit(**options, checkpoint=path)


def test_saving_plots_and_cross_validation(trial, fitted, tmp_path):
    fitted.save(tmp_path / "m.zarr")
    loaded = soapxr.load_model(tmp_path / "m.zarr")
    xr.testing.assert_allclose(loaded.effects(simultaneous=True), fitted.effects(simultaneous=True))
    xr.testing.assert_allclose(
        loaded.trajectories(trial, level=0.9), fitted.trajectories(trial, level=0.9)
    )
    assert_allclose(fitted.plot.effects()[0].lines[0].get_ydata(), fitted.effects()["estimate"][0])
    assert fitted.plot.summary(trial).size == 6
    errors = [
        trial.soap.cross_validate(holdout="random", folds=2, covariates=c, **LINES)["mse"][0]
        for c in ("arm", None)
    ]
    assert errors[0] < errors[1]


@pytest.mark.parametrize("serial_sd", [0, 1])
@pytest.mark.slow
def test_simultaneous_bands_hold_whole_curves(serial_sd):
    assert (
        0.86 <= np.mean([trials.whole_curves_held(seed, serial_sd) for seed in range(10)]) <= 0.94
    )
