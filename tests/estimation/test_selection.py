"""Automatic choices, the paper's selectors, and cross-validation."""

import numpy as np
import pandas as pd
import pytest
import trials
from helpers import correlated_table, refused
from numpy.testing import assert_allclose

import soapxr
from soapxr.datasets import simulate

TRUE_MODEL = {"n_components": 3, "n_basis": 10, "residual_correlation": False}  # of `simulate`


def rows(model, choice):
    return model.selection[model.selection["choice"] == choice]


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_the_true_number_of_components_is_found(rank):
    model = simulate(500, n_components=rank).soap.fit()
    compared = rows(model, "n_components")
    assert model.n_components == rank
    assert compared.loc[compared["value"].idxmin(), "chosen"]
    assert list(compared["n_components"]) == list(range(max(min(rank - 1, 2), 1), rank + 2))


def test_the_basis_grows_for_fine_detail(table, method):
    table["value"] += 3 * np.sin(30 * table["time"])
    ds = soapxr.from_dataframe(table)
    model, coarse = (ds.soap.fit(method=method, n_basis=size) for size in ("auto", 10))
    assert model.n_basis > 15
    assert model.noise_variance < coarse.noise_variance / 2


def test_the_sample_depends_on_the_seed_but_not_on_storage():
    ds = simulate(1500).compute()
    shuffled = ds.soap.select(np.random.default_rng(0).permutation(1500)).chunk(obs=700)
    first, moved, other = (
        d.soap.fit(sample_size=300, seed=s) for d, s in [(ds, 0), (shuffled, 0), (ds, 1)]
    )
    assert_allclose(first.selection["value"], moved.selection["value"], atol=1e-6)
    assert first.selection["value"][0] != other.selection["value"][0]
    assert first.n_subjects == 1500


def test_a_rare_variable_still_fills_the_sample():
    ds = simulate(4000).compute()
    ds["value"] = ds["value"].where(np.repeat(ds["subject"].values % 20 == 0, ds["row_size"]))
    sampled, whole = ds.soap.fit(sample_size=200), ds.soap.fit()
    assert_allclose(sampled.selection["value"], whole.selection["value"], atol=1e-6)


def test_aic_is_the_papers_formula(cohort):
    model = cohort.soap.fit(method="least_squares", n_components="aic", max_components=4)
    compared, N = rows(model, "n_components"), cohort.sizes["obs"]
    assert list(compared["n_components"]) == [1, 2, 3, 4]
    expected = N * np.log(model.noise_variance) + N + 2 * 400 * model.n_components
    assert compared["value"].min() == pytest.approx(expected)


def test_leave_one_curve_out_matches_refits_from_scratch():
    ds, grid = simulate(6, n_observations=(5, 9), n_components=1).compute(), [1e-3, 10]
    shared = {
        "method": "least_squares",
        "n_components": 1,
        "n_basis": 4,
        "domain": (0, 1),
        "tolerance": 1e-3,
    }
    model = ds.soap.fit(smoothing="cv", smoothing_grid=grid, **shared)

    def error(smoothing, i):
        refit = ds.soap.select(ds["subject"] != i).soap.fit(smoothing=smoothing, **shared)
        return float((refit.residuals(ds.soap.select([i]))["residual"] ** 2).mean())

    expected = [sum(error(smoothing, i) for i in range(6)) for smoothing in grid]
    assert_allclose(rows(model, "smoothing")["value"], expected, rtol=1e-3)
    assert model.smoothing[0] == pytest.approx(grid[np.argmin(expected)])


def test_k_fold_smoothing_per_component(cohort, method):
    model = cohort.soap.fit(method=method, n_components=2, smoothing="cv", cv_folds=3)
    compared = rows(model, "smoothing")
    assert len(compared) == 10
    assert_allclose(model.smoothing, compared[compared["chosen"]]["smoothing"])


def test_residual_correlation_is_found_and_helps():
    table = correlated_table(500)
    held = table.groupby("subject").sample(1, random_state=0)
    ds = soapxr.from_dataframe(table.drop(held.index))
    model, plain = (
        ds.soap.fit(n_components=2, domain=(0, 1), residual_correlation=r) for r in (True, False)
    )
    truth = {"variance": 1, "range": 0.1, "noise_variance": 0.09}
    assert model.residual_correlation == pytest.approx(truth, rel=0.25)
    with_it, without = (
        ((m.predict(ds, held)["estimate"] - held["value"].values) ** 2).mean()
        for m in (model, plain)
    )
    assert with_it < 0.8 * without
    assert plain.residual_correlation is None


@pytest.mark.parametrize("subjects", [400, 20_000])
def test_residual_correlation_is_off_where_there_is_none(subjects):
    assert all(
        simulate(subjects, seed).soap.fit().residual_correlation is None for seed in range(3)
    )


@pytest.mark.parametrize("holdout", ["last", "random"])
def test_cross_validate(cohort, table, holdout):
    result = cohort.soap.cross_validate(holdout=holdout, folds=3, **TRUE_MODEL)
    table = table[table.duplicated("subject", keep=False)]
    values = table.groupby("subject")["value"]
    neighbours = table.assign(carried=values.shift().fillna(values.shift(-1))).set_index(
        ["subject", "time"]
    )
    held = neighbours.loc[list(zip(result["subject"].values, result["time"].values, strict=True))]
    assert len(held) == table["subject"].nunique()
    assert (held["value"].values == values.last().values).all() == (holdout == "last")
    mse = result["mse"].to_series()
    assert mse["last_value"] == pytest.approx(((held["value"] - held["carried"]) ** 2).mean())
    assert 0.25 < mse["soap"] < mse["last_value"] < mse["population_mean"]
    with refused("holdout"):
        cohort.soap.cross_validate(holdout="first")


@pytest.mark.parametrize("seed", range(4))
def test_gross_errors_buy_no_components(seed):
    ds = simulate(1000, seed).compute()
    ds["value"] = ds["value"] * np.where(np.arange(ds.sizes["obs"]) % 100 == 0, 10, 1)
    model = ds.soap.fit()
    assert (model.n_components, model.n_basis, model.n_observations) == (3, 10, ds.sizes["obs"])


def test_a_bootstraps_twins_buy_no_components():
    ds = soapxr.datasets.simulate(150, seed=3).compute()
    drawn = ds.isel(subject=np.random.default_rng(0).integers(150, size=3000))
    model = drawn.assign_coords(subject=range(3000)).soap.fit()
    assert (model.n_components, model.n_subjects) == (3, 3000)
    assert model.n_basis <= 15


def test_cross_validation_leaves_out_copies_and_placeholder_times(table):
    stray = table[:1].assign(time=9999.0)
    clean, raw = (
        soapxr.from_dataframe(rows).soap.cross_validate(folds=2, **TRUE_MODEL)
        for rows in (table, pd.concat([table, table[::3], stray]))
    )
    assert_allclose(raw["mse"], clean["mse"], rtol=1e-6)
    assert_allclose(clean["coverage"], 0.9, atol=0.05)
    assert clean["width"].argmin("predictor") == 0


@pytest.mark.parametrize("seed", [2, 6])
def test_two_weak_serial_terms_must_beat_none(seed):
    # In these smooth cohorts two terms beat one by chance.
    assert trials.rough_curves(seed, 0)[0].soap.fit().residual_correlation is None
