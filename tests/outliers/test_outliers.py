"""Exclusions that must never remove a real signal."""

import numpy as np
import pytest
import trials
import xarray as xr
from helpers import warns
from numpy.testing import assert_allclose

import soapxr

# The model of `visits`, for the tests that are not about its selection.
LINES = {"n_components": 2, "residual_correlation": False}


def visits(seed=0, n=400, count=7, fixed=True):
    """Times, and noisy lines about 50."""
    rng = np.random.default_rng(seed)
    t = np.tile(np.arange(count, dtype=float), (n, 1))
    t = t if fixed else np.sort(rng.uniform(0, count - 1, t.shape))
    return t, rng.normal(50, 1.5, (n, 1)) + rng.normal(0, 0.15, (n, 1)) * t + rng.normal(
        size=t.shape
    )


@pytest.mark.parametrize(("exposed", "rise"), [(20, 10), (4, -12), (40, 7), (20, 300)])
def test_a_groups_reaction_at_one_visit_is_an_effect(exposed, rise, recwarn):
    t, y = visits()
    y[:exposed, 3] += rise
    slipped = np.random.default_rng(1).random(y.shape) < 0.005
    y[slipped] *= 20
    ds = trials.cohort(t, {"value": y}, arm=np.where(np.arange(400) < exposed, "a", "b"))
    model = ds.soap.fit(covariates="arm", **LINES)
    plain = np.ma.array(y, mask=slipped)[:, 3]
    expected = plain[exposed:].mean() - plain[:exposed].mean()
    assert model.effects([3])["estimate"].item() == pytest.approx(expected, rel=0.1)
    assert list(model.residuals(ds)["gross"].values) == list(slipped.ravel())
    assert len(recwarn) == (rise == 300) + (exposed < 5)  # which is a small reference level


@pytest.mark.parametrize("fixed", [True, False])
def test_a_reaction_that_others_share_needs_no_covariate(fixed, tmp_path):
    t, y = visits(fixed=fixed)
    reacting = (np.arange(400) < 40)[:, None] & (abs(t - 3) < 0.2)
    ds = trials.cohort(t, {"value": y + 12 * reacting})
    with warns("were kept, as other subjects share them"):
        ds.soap.fit().save(tmp_path / "m.zarr")
    model = soapxr.load_model(tmp_path / "m.zarr")
    checks = model.residuals(ds)
    assert not checks["gross"].any()
    assert (checks["fitted"].values.reshape(t.shape) - y)[reacting].mean() > 8


@pytest.mark.parametrize("persist", [True, False])
def test_a_reaction_that_the_sample_missed(persist, tmp_path):
    t, y = visits(n=3000)
    y[:8, 3] += 12
    ds = trials.cohort(t, {"value": y}, exposed=np.arange(3000) < 8).chunk(4000)
    options = LINES | {"sample_size": 150, "persist": persist, "checkpoint": tmp_path / "fit.json"}
    for _ in range(2):  # the second resumes
        effect = ds.soap.fit(covariates="exposed", block_size=5000, **options).effects([3])
        assert effect["estimate"].item() == pytest.approx(y[:8, 3].mean() - 50, abs=1)


@pytest.mark.parametrize("labels", [(1, 0), ("case", "control")])
def test_a_small_group_far_from_the_cohort(labels):
    t, y = visits()
    y[:10] += 30
    ds = trials.cohort(t, {"value": y}, x=np.where(np.arange(400) < 10, *labels))
    model = ds.soap.fit(covariates="x", **LINES)
    assert_allclose(abs(model.effects([1, 5])["estimate"]), 30, atol=1.5)


def test_one_extreme_subject_whose_covariate_explains_it():
    t, y = visits()
    dose = np.append(30, np.random.default_rng(1).exponential(size=399))
    ds = trials.cohort(t, {"value": y + np.outer(dose, t[0] == 3)}, dose=dose)
    assert ds.soap.fit(covariates="dose", **LINES).residuals(ds)["weight"].min() == 1


@pytest.mark.parametrize(
    ("wrong", "place"),
    [
        (lambda y, t, i: np.where((t == 2) & (i % 20 == 0), 999, y), "at time 2"),
        (lambda y, t, i: np.where((t == 5) & (i % 20 == 0), y / 10, y), "at time 5"),
        (lambda y, t, i: np.where((t == 4) & (i % 20 == 0), y / 18, y), "at time 4"),
        (lambda y, t, i: np.where((t == i % 7) & (i < 40), 2 * y, y), "with site = 1"),
    ],
)
def test_errors_that_cluster_stay_out_and_warn(wrong, place):
    t, y = visits()
    values = wrong(y, t, np.arange(400)[:, None])
    ds = trials.cohort(t, {"value": values}, site=np.where(np.arange(400) < 50, "1", "2"))
    ds["site"].attrs["levels"] = [1, 2]
    with warns(f"excluded values cluster.*{place}"):
        model = ds.soap.fit(covariates="site", **LINES)
    assert list(model.residuals(ds)["weight"].values == 0) == list((values != y).ravel())


def test_a_doubtful_last_value_moves_the_curve_smoothly_and_widens_the_band():
    t, y = visits()
    model = trials.cohort(t, {"value": y}).soap.fit()
    rises = np.append(np.arange(0, 30, 0.25), 450)
    ds = soapxr.from_lists([range(7)] * len(rises), [[50] * 6 + [50 + rise] for rise in rises])
    weight = model.residuals(ds)["weight"].values[6::7]
    band = model.trajectories(ds, [6], level=0.9).squeeze()
    assert (weight[0], weight[-1]) == (1, 0)
    assert (np.diff(weight) <= 0).all()
    assert np.abs(np.diff(band["estimate"])).max() < 0.8
    half = np.abs(weight - 0.5).argmin()
    assert band["estimate"][half] - 50 == pytest.approx(weight[half] * rises[half], rel=0.1)
    assert 48 < band["lower"][half] < 50 < 50 + rises[half] < band["upper"][half]
    assert band["estimate"][-1] == pytest.approx(50, abs=0.3)
    draws = model.draw(ds.isel(subject=[half]), [6], 4000)
    assert_allclose(
        np.quantile(draws, [0.05, 0.95]), [band[end][half] for end in ("lower", "upper")], atol=0.5
    )


def test_the_cohorts_other_jumps_say_how_likely_a_last_one_is_real():
    new, weights = soapxr.from_lists([range(7)], [[50] * 6 + [59]]), []
    start = np.where(np.arange(400) < 16, 2 + np.arange(400) % 4, 99)[:, None]
    for lasting in (np.greater_equal, np.equal):
        t, y = visits()
        model = trials.cohort(t, {"value": y + 13 * lasting(t, start)}).soap.fit(**LINES)
        weights.append(
            model.residuals(new.assign(value=new["value"] + 3 * (new["time"] == 6)))["weight"][-1]
        )
    assert weights[0] > 0.4
    assert weights[1] < 0.05


def test_nothing_depends_on_the_order_of_replicates():
    t, y = visits(n=120, count=12)
    y[range(0, 120, 9), np.arange(14) % 9] += 25
    ds = trials.cohort(t // 3, {"value": y.round(1)})
    shuffled = np.random.default_rng(0).permuted(ds["value"].values.reshape(-1, 3), axis=1)
    results = []
    for cohort in (ds, ds.assign(value=("obs", shuffled.ravel()))):
        model = cohort.soap.fit()
        assert model.residuals(cohort)["gross"].sum() >= 10
        checked = cohort.soap.cross_validate(folds=2, **LINES)
        checked = checked.drop_vars("squared_error")  # near zero, it magnifies rounding
        results.append(
            (model.trajectories(cohort, level=0.9), model.predict(cohort, ds, 0.9), checked)
        )
    for first, second in zip(*results, strict=True):
        xr.testing.assert_allclose(first, second)
    highest = ds["value"].values.reshape(120, 12)[:, -1]
    assert np.mean(results[0][2]["observed"] == highest) == pytest.approx(1 / 3, abs=0.12)


@pytest.mark.filterwarnings("ignore:Extreme values")
@pytest.mark.parametrize("covariates", ["exposed", None])
def test_a_reaction_after_each_of_several_doses(covariates):
    t, y = visits()
    y[:8, 1::2] += 16
    y[100:107][np.eye(7, dtype=bool)] *= 20
    ds = trials.cohort(t, {"value": y}, exposed=np.arange(400) < 8)
    gross = ds.soap.fit(covariates=covariates, **LINES).residuals(ds)["gross"].values
    assert list(gross) == list(y.ravel() > 500)
