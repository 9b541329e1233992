"""Values that are missing because of another variable's, and errors that latent classes share."""

from dataclasses import replace
from functools import partial

import missing
import numpy as np
import pandas as pd
import pytest
import trials
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg, stats

import soapxr
from soapxr._classes.shared_errors import with_shared_errors
from soapxr._core.basis import Basis
from soapxr._core.block import SIDE, Block
from soapxr._core.interleaved import by_visit, interleaved
from soapxr._core.passes import over
from soapxr._core.specification import Residual, Specification
from soapxr._core.state_space import StateSpace
from soapxr._core.variances import Cells, Variances
from soapxr._multivariate.likelihood import Likelihood
from soapxr._multivariate.parameters import Dictionary, Parameters

NAMES, CHECK = ["a", "b"], "missing_given_own_values"
STATED = {"n_components": 2, "n_basis": 4, "residual_correlation": False, "robust": False}
BASIS = Basis(np.array([0, 1.0]), (0, 4), 1.0)


def small_case(sides=(0, 0, 0, 0, 0)):
    """Two specifications, and blocks of three subjects: one has replicates and one lacks b."""
    rng = np.random.default_rng(0)
    residuals = Residual(0.3, (0.4, 0.2), (0.1, 0.6)), Residual(0.5, (0.3,), (0.3,))
    specs = [Specification(BASIS, rng.normal(size=(4, 2)), each) for each in residuals]
    rows = [([0, 4, 6, 8], [0, 1, 1, 3, 0.5, 2, 1, 4]), ([0, 3, 3, 5], [0, 1, 2.5, 1, 3.0])]
    blocks = [
        Block(np.array(offsets), np.array(time), rng.normal(size=len(time)), np.array([1, 2, 0.5]))
        for offsets, time in rows
    ]
    blocks[1] = blocks[1].with_columns(**{SIDE: np.array(sides, np.int8)})
    return specs, blocks


def dense_errors(states, blocks):
    """R of all subjects' rows, one variable after the other; and each row's subject."""
    owner, time = (np.concatenate([getattr(b, k) for b in blocks]) for k in ("owners", "time"))
    variable = np.repeat([0, 1], [len(b.time) for b in blocks])
    same, gap = owner[:, None] == owner, time[:, None] - time
    visit, alike = same & (gap == 0), variable[:, None] == variable
    noise = states.stationary[np.ix_(*[states.members[variable, 2]] * 2)]
    share = (visit & alike).sum(axis=1) ** -0.5
    noise *= np.where(alike, np.eye(len(time)), visit * np.outer(share, share))
    return same * states.serial_between(variable[:, None], variable, gap) + noise, owner


def test_the_likelihood_and_its_derivatives_are_those_of_dense_matrices():
    specs, blocks = small_case()
    groups = Cells((0,), (0.0,), (1,)), np.array([[[0.7]], [[1.4]]]), *np.ones((2, 2))
    specs[0] = specs[0]._replace(variances=Variances(*groups, *np.zeros((2, 0))))
    own = zip(specs, np.array([[0, 1], [0, 0]]), strict=True)
    parameters = Parameters([Dictionary.of(s, specs).divided(groups[0], k) for s, k in own])
    count, likelihood = (
        len(parameters.start),
        Likelihood(parameters, [BASIS] * 2, np.zeros(8), np.eye(8)),
    )
    grouped = [replace(each, terms=np.array([[-1.0], [1], [1]])) for each in blocks]
    visits = [replace(each, terms=None) for each in map(by_visit, parameters.specs, grouped)]
    block = interleaved(visits, [1, 1])
    sums = partial(likelihood.evaluated, over(block))
    X = linalg.block_diag(*(BASIS.at(BASIS.position(block.time)) for block in blocks))
    H = X @ linalg.block_diag(*(each.shapes for each in parameters.dictionaries))

    def dense(vector):
        R, owner = dense_errors(parameters.states(vector[:count]), blocks)
        own = zip(*(each.stretches for each in parameters.dictionaries), strict=True)
        stretches = [linalg.block_diag(*x) for x in own] @ parameters.stretches(vector[:count])
        L = np.where(owner[:, None], H @ stretches[1], H @ stretches[0]) @ parameters.root(
            vector[:count]
        )
        r = np.concatenate([block.value for block in blocks]) - X @ vector[count:]
        return sum(
            w * stats.multivariate_normal.logpdf(r[own], cov=(R + L @ L.T)[own][:, own])
            for w, own in zip(blocks[0].weights, owner == np.arange(3)[:, None], strict=True)
        )

    rng = np.random.default_rng(1)
    first, second = likelihood.start + rng.normal(0, 0.4, (2, count + 8))
    found, steps = sums(first), 1e-6 * np.eye(count + 8)
    assert_allclose(found.likelihood - sums(second).likelihood, dense(first) - dense(second))
    slopes = [(dense(first + step) - dense(first - step)) / 2e-6 for step in steps]
    assert_allclose(found.gradient, slopes, atol=1e-4)
    bends = [(found.gradient - sums(first + 100 * step).gradient) / 1e-4 for step in steps[count:]]
    assert_allclose(np.hstack([found.sums.cross, found.sums.normal[0]]), bends, atol=2e-3)


def test_classes_summarise_subjects_as_dense_matrices_do():
    specs, blocks = small_case()
    serial = np.array([[1, 0, 0.5], [0, 1, 0.4], [0.5, 0.4, 1]])
    states = StateSpace.of_errors(specs, serial, np.array([[1, 0.9], [0.9, 1]]))
    variables, ones = list(zip(specs, np.eye(2)[:, None], strict=True)), np.ones((2, 3))
    columns = [spec.columns(b.time, b.value) for spec, b in zip(specs, blocks, strict=True)]
    r, L = np.vstack(columns)[:, 0], linalg.block_diag(*(each[:, 1:] for each in columns))
    R, owner = dense_errors(states, blocks)
    found = with_shared_errors(states, variables, blocks, ones, None)
    for i, own in enumerate(owner == np.arange(3)[:, None]):
        assert_allclose(found.moment[0, :, i], L[own].T @ np.linalg.solve(R, r)[own])
        assert_allclose(found.gram[..., i], L[own].T @ np.linalg.solve(R, L)[own], atol=1e-12)

    # With the last subject's first b censored, the draws give the likelihood ratio of some scores.
    found = with_shared_errors(states, variables, small_case([0, 0, 0, 1, 0])[1], ones, None)
    scores, logs = np.array([0.4, -0.3]), -found.square[:, 2] / 2 - found.log_density[:, 2]
    gains = found.moment[..., 2] @ scores - scores @ found.gram[..., 2] @ scores / 2
    values = r[owner == 2] + np.outer(np.arange(0.005, 8, 0.01), [0, 0, 1, 0])
    density = stats.multivariate_normal(cov=R[owner == 2][:, owner == 2]).pdf
    ratio = density(values - L[owner == 2] @ scores).sum() / density(values).sum()
    assert_allclose(np.average(np.exp(gains), weights=np.exp(logs)), ratio, rtol=0.03)


@pytest.fixture(scope="module")
def ordered():
    ds, _ = missing.cohort(0, 1500, "ordered")
    return ds, ds.soap.fit(NAMES, formula="arm", **STATED)


def test_a_test_that_follows_another_gets_the_results_of_complete_data(ordered):
    (ds, joint), times = ordered, [0.0, 4.0]
    whole = missing.cohort(0, 1500, None)[0].soap.to_dataframe().query("time in @times")
    truth = whole.groupby([whole["subject"] % 2, "time"])["b"].mean().to_numpy().reshape(2, 2)
    alone = ds.soap.fit("b", formula="arm", **STATED)
    assert (alone.mean(times, given={"arm": [0, 1]}).values - truth).min() > 0.15
    for level in (None, 0.95):
        found = joint.mean(times, given={"arm": [0, 1]}, level=level).sel(variable="b")
        assert_allclose(found["estimate"] if level else found, truth, atol=0.12)
    assert_allclose(joint["b"].mean(times), joint.mean(times).sel(variable="b"))
    assert_allclose(joint.effects([4])["estimate"].sel(variable="b").item(), 0.5, atol=0.2)
    variances = 0.49 + 0.09 * np.square(times)
    correlations = 0.8 * variances / np.sqrt(variances * (0.64 * variances + 0.25))
    assert_allclose(joint.correlation(times).values[:, 0, 1], correlations, atol=0.05)
    checks = joint.diagnostics().loc[CHECK].set_index("variable")
    assert checks.loc["b", "p_value"] < 1e-9 < checks.loc["a", "p_value"]
    assert "missing_given_others" in [note.code for note in joint["b"].notes]
    assert "missing_given_others" not in [note.code for note in joint["a"].notes]


@pytest.mark.slow
def test_the_fit_is_the_same_lazily_and_after_saving(ordered, tmp_path):
    ds, joint = ordered
    lazy = ds.chunk(obs=2000).soap.fit(NAMES, formula="arm", block_size=4000, **STATED)
    joint.save(tmp_path / "model")
    for other, tolerance in [(lazy, 1e-3), (soapxr.load_model(tmp_path / "model"), 0)]:
        for result in (lambda m: m.tests(), lambda m: m.diagnostics().loc[CHECK]):
            pd.testing.assert_frame_equal(result(other), result(joint), atol=tolerance + 1e-12)
        found, expected = (m.trajectories(ds, [2], level=0.9) for m in (other, joint))
        xr.testing.assert_allclose(found, expected, atol=tolerance)


@pytest.mark.slow
def test_variables_that_are_related_in_one_arm_only_give_the_contrast_of_complete_data(tmp_path):
    ds, whole = (missing.cohort(0, 6000, lost, unrelated=True)[0] for lost in ("drop-out", None))
    last = whole.soap.to_dataframe().query("time == 4")
    truth = last.groupby(last["subject"] % 2)["b"].mean().diff().iloc[1]
    errors = []
    for variance in ("pooled", "auto"):
        ds.soap.fit(NAMES, formula="arm", variance=variance, **STATED).save(tmp_path / variance)
        found = soapxr.load_model(tmp_path / variance)["b"].contrast({"arm": 1}, {"arm": 0}, [4])
        errors.append(abs(found["estimate"].item() - truth))
    assert errors[1] < 0.08 < 0.2 < errors[0]


def test_values_that_are_missing_by_chance_leave_each_fit_as_it_is():
    ds, _ = missing.cohort(0, 300, "chance")
    joint = ds.soap.fit(NAMES, **STATED)
    assert list(joint.diagnostics().loc[CHECK, "action"]) == ["none", "none"]
    assert_allclose(joint["b"].mean(), ds.soap.fit("b", **STATED).mean())


@pytest.mark.slow
def test_whole_blocks_may_lack_one_variable_or_both(ordered):
    owners = xr.DataArray(np.repeat(range(1500), ordered[0]["row_size"].values), dims="obs")
    ds = ordered[0].assign(
        a=ordered[0]["a"].where(owners < 1100), b=ordered[0]["b"].where(owners < 700)
    )
    whole, cut = (ds.soap.fit(NAMES, formula="arm", block_size=n, **STATED) for n in (None, 1500))
    assert (cut.diagnostics().loc[CHECK, "action"] != "none").all()
    xr.testing.assert_allclose(cut.mean([4], level=0.9), whole.mean([4], level=0.9), atol=1e-3)


@pytest.mark.slow
def test_one_marker_can_decide_for_more_tests_than_one_likelihood_takes():
    rng, n, time = np.random.default_rng(0), 1000, np.tile(np.arange(4.0), (1000, 1))
    state = rng.normal(size=(n, 1)) + rng.normal(0, 0.6, (n, 4))
    values = {"marker": state + rng.normal(0, 0.2, (n, 4)), "other": rng.normal(size=(n, 4))}
    for name in "abcd":
        taken = rng.logistic(size=(n, 4)) < 2 * values["marker"]
        own = 0.8 * state + rng.normal(0, 0.4, (n, 1)) + rng.normal(0, 0.5, (n, 4))
        values[name] = np.where(taken, own, np.nan)
    joint = trials.cohort(time, values).soap.fit(list(values), **STATED)
    assert_allclose(joint.mean([1.5]).sel(variable=list("abcd")), 0.8 * state.mean(), atol=0.08)
    actions = joint.diagnostics().loc[CHECK].set_index("variable")["action"]
    assert actions[list("abcd")].str.contains("marker").all()
    assert actions["other"] == "none"


@pytest.mark.slow
@pytest.mark.parametrize("design", missing.DESIGNS.values(), ids=missing.DESIGNS)
def test_a_large_trial_finds_the_true_contrast_and_mean(design):
    runs = [missing.trial(seed, 4000, **design) for seed in range(2)]
    contrast, error, _, mean, mean_error, _, together = np.mean(runs, axis=0)
    assert together == 1
    assert abs(contrast) < 3 * error / 2**0.5 < 0.2
    assert abs(mean) < 3 * mean_error / 2**0.5


@pytest.mark.parametrize("limit", [None, pytest.param(-2.0, marks=pytest.mark.slow)])
def test_classes_show_in_the_difference_of_two_tests_of_one_sample(limit, tmp_path):
    rng, n = np.random.default_rng(0), 300
    time, high = np.sort(rng.uniform(0, 4, (n, 4))), rng.random(n) < 0.5
    shared = rng.normal(size=(n, 1)) + rng.normal(0, 1.5, (n, 4))
    a, b = shared + rng.normal(0, 0.25, (2, n, 4))
    ds = trials.cohort(time, {"a": a, "b": b + high[:, None]})
    limits = {"detection_limits": {"b": (limit, None)}} if limit else {}
    groups = ds.soap.fit(NAMES, **STATED | {"n_components": 1}, **limits).subgroups(
        ds, max_groups=2
    )
    groups.save(tmp_path / "classes")
    found = soapxr.load_model(tmp_path / "classes").membership(ds)
    xr.testing.assert_allclose(found, groups.membership(ds))
    assert abs(np.mean(found.argmax("group") == high) - 0.5) > 0.45
