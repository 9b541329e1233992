from functools import cache

import numpy as np
import pytest
import trials
import xarray as xr
from helpers import refused
from numpy.testing import assert_allclose
from trials import GRID

import soapxr


@cache
def rough(serial_sd):
    ds, truth = trials.rough_curves(0, serial_sd)
    return ds.soap.fit(), ds, truth


@pytest.mark.parametrize("serial_sd", [0, 1])
def test_draws_reproduce_the_bands_and_cover_the_truth(serial_sd):
    model, ds, truth = rough(serial_sd)
    low, high = np.quantile(model.draw(ds, GRID, 200), [0.05, 0.95], axis=0)
    assert 0.86 < ((low <= truth) & (truth <= high)).mean() < 0.94
    few = ds.isel(subject=slice(30))
    low, high = np.quantile(model.draw(few, GRID, 2000), [0.05, 0.95], axis=0)
    band = model.trajectories(few, GRID, level=0.9)
    assert ((abs(low - band["lower"]) + abs(high - band["upper"])) / 2 / (high - low)).mean() < 0.02


def test_under_a_transform_with_unequal_noise_and_covariates():
    ds = soapxr.datasets.load_pbc()
    ds = ds.assign(log_bili=("obs", np.exp(ds["log_bili"].values)))
    model, few = ds.soap.fit(transform="log", covariates="age"), ds.soap.select(range(1, 13))
    draws = model.draw(few, [0, 2, 6], 20_000)
    assert draws.dims == ("draw", "subject", "time")
    for level in (0.5, 0.95):
        band = model.trajectories(few, [0, 2, 6], level=level)
        below = [(draws < band[end]).mean("draw") for end in ("lower", "estimate", "upper")]
        assert abs(np.transpose(below) - [(1 - level) / 2, 0.5, (1 + level) / 2]).max() < 0.02


def test_a_change_is_as_uncertain_as_the_draws_say():
    ds, truth = trials.rough_curves(1, 1, n=600)
    change = rough(1)[0].draw(ds, GRID[[8, 9]], 300).diff("time")[:, :, 0]
    errors = (truth[:, 9] - truth[:, 8] - change.mean("draw")) / change.std("draw")
    assert 0.88 < errors.std() < 1.15


def test_the_fits_own_error_is_shared_by_all_subjects():
    ds = trials.rough_curves(0, 0, n=60)[0]
    unseen = soapxr.from_lists([[1.0]] * 2000, [[np.nan]] * 1999 + [[20.0]])
    means = ds.soap.fit().draw(unseen, [5], 200).mean("subject")
    assert 0.7 < means.std() / (np.hypot(2, 1.5) / 60**0.5) < 1.4


def test_chunks_order_and_company_change_nothing(tmp_path):
    model, ds = rough(1)[0], rough(1)[1].soap.select(range(100))
    expected = model.draw(ds, GRID, 5, seed=3)
    ds.chunk(obs=700, subject=35).to_zarr(tmp_path / "c.zarr")
    found = model.draw(xr.open_zarr(tmp_path / "c.zarr").isel(subject=[90, 3, 41]), GRID, 5, seed=3)
    assert found.chunks
    found.to_zarr(tmp_path / "draws.zarr")
    assert_allclose(found, expected.sel(subject=found["subject"]), atol=1e-7)
    assert (model.draw(ds, GRID, 5, seed=4) != expected).all()


def test_bounds_and_times_outside(cohort):
    cohort["value"] = cohort["value"].clip(6, 14)
    draws = cohort.soap.fit(bounds=(6, 14), n_components=2, n_basis=5).draw(
        cohort, [0.5, 3], 50, outside="nan"
    )
    assert (draws[:, :, 0].min(), draws[:, :, 0].max()) == (6, 14)
    assert draws[:, :, 1].isnull().all()


def test_joint_draws_are_correlated_as_the_errors_are():
    ds, truth = trials.labs(0, 0.8, n=1200)
    joint = ds.soap.fit(["a", "b"], domain=(0, 10), n_components=2, n_basis=4)
    ds = ds.assign({name: ds[name].where(ds["time"] > 8) for name in "ab"})
    draws = joint.draw(ds, [GRID[4]], 200)
    assert draws.dims == ("draw", "subject", "variable", "time")
    errors = draws.values[..., 0] - draws.values[..., 0].mean(axis=0)
    real = truth[:2, :, 4] - draws.values[..., 0].mean(axis=0).T
    drawn = np.cov(errors.reshape(-1, 2).T)
    assert drawn[0, 1] > 0.15 * drawn[0, 0]
    assert_allclose(drawn, np.cov(real), atol=0.15 * drawn[0, 0])


def test_absurd_numbers_of_draws(cohort, model):
    for count, cause in [(0, "n_draws"), (10**9, "limit")]:
        with refused(cause):
            model.draw(cohort, None, count)


def test_at_a_precise_visit_the_fits_own_error_plays_no_part():
    rng, t = np.random.default_rng(0), np.tile(GRID[::2], (150, 1))
    truth = rng.multivariate_normal(0 * t[0], np.exp(-abs(t[0] - t[:1].T) / 2), len(t))
    twice = np.repeat(truth, 2, axis=1) + rng.normal(0, 0.03, (150, 22))
    ds = trials.cohort(np.repeat(t, 2, axis=1), {"value": 5 + twice})
    model, right = ds.soap.fit(), 0.03 / 2**0.5
    band = model.trajectories(ds, [4], level=0.683)
    assert_allclose((band["upper"] - band["estimate"]).mean(), right, rtol=0.15)
    assert_allclose(model.draw(ds, [4], 200).mean("subject").std(), right / 150**0.5, rtol=0.3)


def test_seeds_and_ids_do_not_share_their_numbers(cohort, model):
    first, second = (
        model.draw(cohort.sel(subject=[2 - k]), [0.5], 400, k).squeeze() for k in (0, 1)
    )
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.2


@pytest.mark.parametrize("serial_sd", [0, 1])
@pytest.mark.parametrize("times", [[3], [1, 6], [1, 3, 5, 7, 9]])
def test_simultaneous_bands_hold_their_share_of_the_draws(serial_sd, times):
    model, few = rough(serial_sd)[0], rough(serial_sd)[1].isel(subject=range(10))
    band, draws = (
        model.trajectories(few, times, level=0.9, simultaneous=True),
        model.draw(few, times, 4000),
    )
    held = ((band["lower"] <= draws) & (draws <= band["upper"])).all("time")
    assert held.mean() == pytest.approx(0.9, abs=0.01)
