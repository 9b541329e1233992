"""The checks of what no fit can correct, on cohorts whose truth is known."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import refused

import soapxr
from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.specification import Residual, Specification
from soapxr._estimation.biases.innovations import Innovations
from soapxr._kernels.innovations import innovations

CODES = {"informative_visits", "cohort_effect", "within_between"}
SMALL = {"n_components": 2, "n_basis": 5, "robust": False}


def notes_of(model):
    return {note.code: note for note in model.notes if note.code in CODES}


def numbers_in(note):
    return [float(each) for each in re.findall(r"-?\d+(?:\.\d+)?", note)]


def cohort_of(time, value, kept=True, **columns):
    columns |= {"subject": np.arange(len(value))[:, None], "time": time, "value": value}
    kept = np.broadcast_to(kept, value.shape)
    table = pd.DataFrame({k: np.broadcast_to(v, value.shape)[kept] for k, v in columns.items()})
    covariates = [name for name in ("entry", "weight", "site") if name in columns]
    varying = ["dose"] if "dose" in columns else None
    return soapxr.from_dataframe(table, covariates=covariates, time_varying=varying)


def records(n=500, unwell=0.0, level=0.0, seen=0.0, noise=0.5, swings=0.7, shape=np.asarray):
    """The mean is 0. Visits follow a passing state, the level, or a high value that was seen."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 5, 201)
    state, own, last = rng.normal(size=n), rng.normal(size=n), np.zeros(n)
    values, visits = np.zeros((n, len(grid))), np.ones((n, len(grid)), bool)
    for k in range(len(grid)):
        state = 0.95 * state + (1 - 0.95**2) ** 0.5 * rng.normal(size=n)
        values[:, k] = own + swings * state + rng.normal(0, noise, n)
        rate = 1.2 * np.exp(unwell * state + level * own) * (1 + seen * (last > 1))
        visits[:, k] = (rng.random(n) < rate * grid[1]) | (k == 0)
        last = np.where(visits[:, k], values[:, k], last)
    return cohort_of(grid, shape(values), visits)


def generations(effect, n=600):
    """Subjects lose 0.3 a year, and each later year of entry takes off the `effect`."""
    rng = np.random.default_rng(1)
    entry = rng.uniform(60, 85, (n, 1))
    age = entry + 2 * np.arange(4) + rng.uniform(0, 0.3, (n, 4))
    values = (
        50 - 0.3 * age - effect * entry + rng.normal(0, 5, (n, 1)) + rng.normal(0, 3, age.shape)
    )
    return cohort_of(age, values, entry=entry)


def untreated(n=400):
    rng = np.random.default_rng(2)
    level = rng.normal(size=(n, 1))
    return rng, level, level + rng.normal(0, 0.7, (n, 6))


def confounded(**columns):
    """A unit of dose adds 0.2, and subjects with a higher level take more."""
    rng, level, values = untreated()
    dose = 0.7 * level + rng.normal(0, 0.7, level.shape) + rng.normal(0, 0.4, values.shape)
    return cohort_of(np.arange(6.0), values + 0.2 * dose, dose=dose, **columns)


def test_surprises_are_those_of_dense_matrices():
    rng, basis = np.random.default_rng(0), Basis(np.linspace(0, 1, 3), (0.0, 1.0), 1.0)
    spec = Specification(basis, rng.normal(size=(5, 3)), Residual(0.3, (0.5, 0.2), (0.1, 0.6)))
    times = np.sort(rng.random((2, 7)))
    times[0, 3] = times[0, 2]
    found = Innovations(spec, Block(np.array([0, 7, 14]), times.ravel(), rng.normal(size=14)))
    for rows, own in zip(np.arange(14).reshape(2, 7), times, strict=True):
        loadings = basis.evaluate(own, spec.curves[:, 1:])
        root = np.linalg.cholesky(
            loadings @ loadings.T + spec.serial(own[:, None] - own) + 0.3 * np.eye(7)
        )
        expected = np.linalg.solve(root, found.residual[rows]) * np.diag(root)
        assert np.allclose(found.surprise[rows], expected)
        assert np.allclose(found.weights[rows], np.diag(root) ** -2.0)


def test_the_pull_of_visits_is_that_of_a_tilted_normal_distribution():
    times, rate, variance = np.array([0, 0.3, 0.4, 1.0]), 2.0, 0.5
    gaps, loadings = np.diff(times, prepend=0), np.tile([1, 1, 0.8], (4, 1))
    model = np.array([[variance, 0]]), np.array([rate, 0]), np.full(4, 0.3)
    found = innovations(np.array([0, 4]), gaps, 3 * gaps, loadings, *model, np.zeros((4, 1)))[2]
    kinds = (lambda lag: variance * np.exp(-rate * abs(lag))), (lambda lag: 0.64 + 0 * lag)
    whole = sum(kind(times[:, None] - times) for kind in kinds) + 0.3 * np.eye(4)
    meanwhile = (np.arange(10_000) + 0.5) / 10_000
    for kind, last in zip(kinds, found[-1], strict=True):
        shifts = kind(times[:, None] - times[1:]).sum(1) - 3 * kind(
            times[:, None] - meanwhile
        ).mean(1)
        expected = shifts[-1] - whole[-1, :-1] @ np.linalg.solve(whole[:-1, :-1], shifts[:-1])
        assert last == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("design", "side"),
    [({"unwell": -0.8}, "low"), ({"level": 0.7, "noise": 2.0, "swings": 0, "n": 800}, "high")],
)
def test_visits_that_follow_what_was_not_seen_get_a_note_with_their_bias(design, side):
    model = records(**design).soap.fit(**SMALL)
    note, bias = notes_of(model)["informative_visits"], model.mean([1, 2, 3, 4]).mean().item()
    least, most = numbers_in(note)
    assert f"too {side}" in note
    assert (bias > 0) == (side == "high")
    assert least < abs(bias) < 1.5 * most


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({}, {}),
        pytest.param({"n": 2500, "shape": lambda y: np.exp(y / 2)}, {}, marks=pytest.mark.slow),
        pytest.param(
            {"n": 2500, "shape": lambda y: y.clip(-0.5)},
            {"detection_limits": (-0.5, None)},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_return_after_a_high_value_that_was_seen_gets_no_note(design, options):
    model = records(seen=5, **design).soap.fit(**SMALL, **options)
    assert not notes_of(model)
    assert model.diagnostics().loc["ignorable_visits", "action"] == "none"


def test_a_trial_with_drop_out_on_seen_values_and_a_drifting_covariate_gets_no_note():
    rng, level, values = untreated(1500)
    kept = np.cumsum(np.roll(values, 1, axis=1) * (np.arange(6) > 0) > 1, axis=1) == 0
    dose = rng.normal(size=level.shape) + rng.normal(0, 0.3, values.shape) + 0.6 * np.arange(6)
    ds = cohort_of(np.array([0, 1, 2, 4, 8, 16.0]), values, kept, dose=dose)
    table = ds.soap.fit(covariates=["dose"], **SMALL).diagnostics()
    assert table.loc["same_effect_within", "p_value"] > 0.01
    assert table.loc[["ignorable_visits", "no_cohort_effect"], "p_value"].isna().all()


def test_a_cohort_effect_gets_a_note_whose_advice_works():
    ds = generations(0.4)
    model, advised = ds.soap.fit(**SMALL), ds.soap.fit(formula="const(entry)", **SMALL)
    slopes = [np.diff(each.mean([66, 86])).item() / 20 for each in (model, advised)]
    note = notes_of(model)["cohort_effect"]
    assert "later are lower" in note
    assert slopes[0] < -0.4
    assert numbers_in(note) == pytest.approx(slopes[::-1], abs=0.03)
    assert slopes[1] == pytest.approx(-0.3, abs=0.06)
    assert not notes_of(advised)
    assert not notes_of(generations(0).soap.fit(**SMALL))


def test_the_note_on_a_changing_covariate_has_the_effects_that_within_finds():
    ds = confounded()
    model = ds.soap.fit(formula="const(dose)", **SMALL)
    advised = ds.soap.fit(formula="const(within(dose))", **SMALL)
    (excess, within), (blend,) = (m.effects([0])["estimate"].values[:, 0] for m in (advised, model))
    found = numbers_in(notes_of(model)["within_between"])
    assert found == pytest.approx([within, within + excess, blend], abs=0.03)
    assert not notes_of(advised)
    assert "same_effect_within" not in advised.diagnostics().index


def test_a_treatment_that_starts_after_a_seen_value_gets_no_note():
    values = untreated()[2]
    dose = 1.0 * (np.cumsum(values > 1, axis=1) - (values > 1) > 0)
    model = cohort_of(np.arange(6.0), values, dose=dose).soap.fit(covariates=["dose"], **SMALL)
    found = model.diagnostics().loc["same_effect_within"]
    assert found["p_value"] < 1e-10
    assert "earlier values" in found["action"]
    assert not notes_of(model)


def test_a_clear_but_slight_difference_gets_no_note():
    rng, level, _ = untreated()
    dose = level + rng.normal(size=(len(level), 6))
    values = level + dose + rng.normal(0, 0.1, dose.shape)
    model = cohort_of(np.arange(6.0), values, dose=dose).soap.fit(covariates=["dose"], **SMALL)
    assert model.diagnostics().loc["same_effect_within", "p_value"] < 1e-6
    assert not notes_of(model)


@pytest.mark.slow
def test_a_difference_between_a_few_clusters_is_judged_by_their_number():
    rng, level, values = untreated()
    site = np.arange(len(level))[:, None] % 12
    common = rng.normal(size=(2, 12))[:, site]
    dose = common[0] + rng.normal(0, 0.4, values.shape)
    ds = cohort_of(np.arange(6.0), values + common[1] + common[0] / 2, dose=dose, site=site)
    alone, clustered = (
        ds.soap.fit(covariates=["dose"], cluster=name, **SMALL) for name in (None, "site")
    )
    assert notes_of(alone)
    assert not notes_of(clustered)


@pytest.mark.slow
def test_subjects_count_by_their_weights():
    rng, level, values = untreated(800)
    linked = np.arange(800)[:, None] % 2
    dose = linked * level + rng.normal(0, 0.7, level.shape) + rng.normal(0, 0.4, values.shape)
    ds = cohort_of(np.arange(6.0), values, dose=dose, weight=np.where(linked, 1e-3, 1))
    alike, weighted = (
        ds.soap.fit(covariates=["dose"], weights=name, **SMALL) for name in (None, "weight")
    )
    assert notes_of(alike)
    assert not notes_of(weighted)


@pytest.mark.slow
def test_the_table_is_the_same_when_lazy_or_saved_and_names_several_variables():
    ds, options = confounded(), {"covariates": ["dose"], **SMALL}
    table = ds.soap.fit(**options).diagnostics()
    assert list(table) == ["covariate", "size", "p_value", "action"]
    lazy = ds.chunk(obs=700).soap.fit(**options)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(lazy)).diagnostics(), table, rtol=1e-3)
    other = ds["value"].copy(data=np.random.default_rng(0).normal(size=ds.sizes["obs"]))
    joint = ds.assign(other=other).soap.fit(["value", "other"], **options).diagnostics()
    found = joint.loc["same_effect_within"].set_index("variable")["p_value"]
    assert found["value"] < 1e-6 < found["other"]


def test_models_without_checks_say_why():
    with refused("earlier release"):
        soapxr.load_model(Path(__file__).parents[1] / "fixtures/v6/model.zarr").diagnostics()
    with refused("Least squares"):
        generations(0, 60).soap.fit(method="least_squares", **SMALL).diagnostics()
