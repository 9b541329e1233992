"""Small classes, direct effects, weights, and cohorts that are not the one the model saw."""

import numpy as np
import pytest
import trials
import xarray as xr
from helpers import refused, says
from numpy.testing import assert_allclose

import soapxr

TIMES = np.array([0, 2.5, 4.9])


def cohort(rng, n, course, visits=6, sd=(1, 0.1), **columns):
    t = np.sort(rng.uniform(0, 5, (n, visits)))
    t[:, 0] = 0
    y = course(t) + sd[0] * rng.normal(size=(n, 1)) + sd[1] * rng.normal(size=(n, 1)) * t
    return trials.cohort(t, {"value": y + 0.5 * rng.normal(size=t.shape)}, **columns)


def reloaded(groups, folder):
    groups.save(folder / "g.zarr")
    return soapxr.load_model(folder / "g.zarr")


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    declines = rng.random(500) < 0.3
    ds = cohort(rng, 500, lambda t: -t * declines[:, None])
    return ds, declines, ds.soap.fit()


@pytest.mark.parametrize("kind", [0, 1])
def test_one_class_has_the_curve_of_the_cohort_passed(study, kind):
    ds, declines, model = study
    groups = model.subgroups(ds.soap.select(declines == kind), 1, sample_size=200)
    assert_allclose(groups.curves(TIMES)[0], -kind * TIMES, atol=0.35)


def test_curves_follow_a_shifted_cohort(study):
    ds, _, model = study
    groups = model.subgroups(ds.assign(value=ds["value"] + 10), max_groups=2)
    assert_allclose(groups.curves(TIMES), [10 + 0 * TIMES, 10 - TIMES], atol=0.3)


def test_baseline_values_alone_are_noted(study):
    ds, _, model = study
    groups = model.subgroups(ds.assign(value=ds["value"].where(ds["time"] == 0)), 1)
    assert says(groups, "were measured near 0")


def test_a_class_that_drops_out_is_noted(study):
    ds, declines, model = study
    ds = ds.assign(value=ds["value"].where((ds["time"] < 3) | ~np.repeat(declines, 6)))
    assert says(model.subgroups(ds, max_groups=2), "only part of the domain: group 2")


def test_a_class_that_is_nobodys_likeliest_has_no_certainty(study):
    groups = study[2].subgroups(study[0], 1)
    groups._classes = groups._classes._replace(certainty=np.array([np.nan]))
    assert "not the likeliest group of any subject" in repr(groups)


@pytest.mark.parametrize("values", [np.ones(500), np.r_[np.nan, np.arange(499) % 7]])
def test_errors_call_a_predictor_a_predictor(study, values):
    with refused("The predictor z is missing"):
        study[2].subgroups(study[0].assign(z=("subject", values)), predictors="z")


def test_a_covariate_that_is_constant_in_the_cohort_keeps_its_effect(tmp_path):
    rng = np.random.default_rng(0)
    x, declines = rng.integers(0, 2, 800), rng.random((800, 1)) < 0.3
    ds = cohort(rng, 800, lambda t: 3 * x[:, None] - declines * t, x=x)
    groups = ds.soap.fit(covariates="x").subgroups(ds.soap.select(x == 1), max_groups=2)
    groups, truth = reloaded(groups, tmp_path), np.array([0 * TIMES, -TIMES])
    assert_allclose(groups.curves(TIMES, given={"x": 0}), truth, atol=0.3)
    assert_allclose(groups.curves(TIMES), truth + 3, atol=0.3)
    assert says(groups, "keep the model's effects")


@pytest.mark.filterwarnings("ignore:Extreme values")
@pytest.mark.parametrize(("seed", "options"), [(7, {"n_groups": 2}), (1, {"max_groups": 2})])
def test_a_small_class_that_heavy_tails_could_absorb(seed, options):
    rng = np.random.default_rng(seed)
    rare = rng.random((500, 1)) < 0.05
    ds = cohort(rng, 500, lambda t: 8 * rare * np.exp(-(((t - 2.5) / 0.6) ** 2)), visits=10)
    groups = ds.soap.fit().subgroups(ds, **options)
    assert np.mean(groups.membership(ds).values.argmax(axis=1) == rare[:, 0]) > 0.99


@pytest.mark.parametrize(("members", "shares"), [(14, [0.993, 0.007]), (7, [1])])
def test_a_rare_class_is_kept_or_left_out_but_splits_no_other(members, shares):
    ds = cohort(np.random.default_rng(2), 2000, lambda t: -2 * t * (np.c_[:2000] < members))
    groups = ds.soap.fit().subgroups(ds, max_groups=2)
    assert_allclose(groups.shares, shares, atol=0.001)
    assert says(groups, "too few to form a group") == (members == 7)


@pytest.mark.parametrize("effect", [0.08, 0.3])
def test_a_direct_effect_makes_no_odds_ratio(effect, tmp_path):
    rng = np.random.default_rng(100)
    declines, x = rng.random(500) < 0.3, rng.normal(size=500)
    ds = cohort(rng, 500, lambda t: (effect * x - 0.5 * declines)[:, None] * t, x=x)
    groups = ds.soap.fit().subgroups(ds, 2, max_groups=2, predictors="x")
    assert_allclose(groups.odds_ratios()["estimate"], 1, atol=0.15)
    assert says(groups, "direct effect")
    assert np.mean(groups.membership(ds).values.argmax(axis=1) == declines) > 0.88
    xr.testing.assert_allclose(reloaded(groups, tmp_path).membership(ds), groups.membership(ds))


@pytest.mark.parametrize("seed", [0, 2])
def test_differences_in_timing_are_noted(seed):
    rng = np.random.default_rng(seed)
    onset = rng.normal(2.5, 0.8, (500, 1))
    ds = cohort(rng, 500, lambda t: 6 / (1 + np.exp(2 * (onset - t))), sd=(0.3, 0))
    assert says(ds.soap.fit().subgroups(ds, max_groups=3), "timing: there is no clear gap")


def test_small_weights_hide_no_class():
    rng = np.random.default_rng(0)
    declines = rng.random(600) < 0.5
    w = np.where(declines, 1.0, 150)
    ds = cohort(rng, 600, lambda t: -t * declines[:, None], w=w)
    groups = ds.soap.fit(weights="w").subgroups(ds, max_groups=2)
    assert_allclose(groups.shares[1], np.average(declines, weights=w), rtol=0.25)
    assert_allclose(groups.curves(TIMES)[1], -TIMES, atol=0.5)


def test_an_oversampled_tail_is_no_class():
    rng = np.random.default_rng(0)
    z = rng.normal(size=20_000)
    z = z[(z > 1.5) | (rng.random(len(z)) < 0.02)][:600]
    ds = cohort(rng, 600, lambda t: 0.4 * z[:, None] * t, sd=(1, 0), w=np.where(z > 1.5, 1.0, 50))
    assert ds.soap.fit(weights="w").subgroups(ds, max_groups=2).n_groups == 1
