"""What a fit must get right, and what it must not depend on."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import GRID, component_errors, curves, refused, warns
from numpy.testing import assert_allclose

import soapxr
from soapxr.datasets import simulate, true_components, true_trajectories


def fit(table, **options):
    ds = soapxr.from_dataframe(table)
    return ds.soap.fit(**options), ds


@pytest.mark.parametrize("smoothing", [0, [1e-2, 1e-4, 1e-5]])
def test_the_papers_objective_never_rises(cohort, smoothing):
    model = cohort.soap.fit(
        method="least_squares", n_components=3, smoothing=smoothing, score_rule="literal"
    )
    objective = model.history["objective"]
    assert len(objective) > 3
    assert (objective.diff().dropna() <= 0).all()

    squares = model.residuals(cohort).soap.to_dataframe().eval("residual ** 2")
    loss = squares.groupby(cohort.soap.to_dataframe()["subject"]).mean().mean()
    fine = np.linspace(*model.domain, 5001)
    roughness = (model.components(fine, 2) ** 2).integrate("time").values
    assert objective.iloc[-1] == pytest.approx(loss + roughness @ np.resize(smoothing, 3), rel=1e-5)


def test_components_are_orthonormal_and_signed(cohort, method):
    model = cohort.assign_coords(time=cohort["time"] * 7).soap.fit(method=method, domain=(0, 7))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    times = ((np.arange(1024)[:, None] + (nodes + 1) / 2) * 7 / 1024).ravel()
    values = model.components(times).values
    gram = values * np.tile(weights, 1024) * 7 / 2048 @ values.T
    assert_allclose(gram, np.eye(model.n_components), atol=1e-10)
    assert (values @ np.exp(-3 * times / 7) > 0).all()


def test_dense_noiseless_curves_give_the_eigenfunctions_of_the_second_moment(method):
    rng, times = np.random.default_rng(0), (np.arange(400) + 0.5) / 400
    values = rng.normal([2, 1, -1], [2, 1, 0.5], (60, 3)) @ np.array(
        [times**0, times, 4 * times**3]
    )
    ds = soapxr.from_lists([times] * 60, values)
    model = ds.soap.fit(method=method, n_components=3, smoothing=0, domain=(0, 1), tolerance=1e-3)
    expected = np.linalg.svd(values, full_matrices=False)[2][:3] * 20
    found = model.components(times).values
    assert_allclose(found * np.sign((found * expected).sum(1, keepdims=True)), expected, atol=1e-3)


@pytest.mark.slow
def test_component_error_falls_as_the_cohort_grows(method):
    def error(n, seed):
        ds = simulate(n, seed, n_observations=(6, 14)).compute()
        return component_errors(ds.soap.fit(method=method, n_components=3, domain=(0, 1))).sum()

    small, medium, large = (np.mean([error(n, seed) for seed in range(3)]) for n in (60, 600, 6000))
    assert small > 2 * medium > 4 * large


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.sample(frac=1, random_state=0),
        lambda t: t.assign(subject=t["subject"] * 7919 % 1009),
        lambda t: t.assign(subject="p" + t["subject"].astype(str)),
        lambda t: t.astype({"time": "float32", "value": "float32"}),
        lambda t: t.astype({"subject": "Int64", "time": "Float64", "value": "Float64"}),
        lambda t: t.astype({"subject": "category"}),
    ],
    ids=["shuffled", "unordered ids", "string ids", "float32", "nullable", "categorical"],
)
def test_the_form_of_the_table_does_not_matter(table, cohort, method, change):
    table = table.astype({"time": "float32", "value": "float32"}).astype(
        {"time": float, "value": float}
    )
    expected, found = (fit(t, method=method, domain=(0, 1))[0] for t in (table, change(table)))
    assert_allclose(curves(found, cohort), curves(expected, cohort), atol=1e-6)


@pytest.mark.parametrize("given", [False, True])
def test_other_units_give_the_same_fit_in_those_units(table, method, given):
    year, origin = 3.15576e7, 1.7e9
    smoothing = [1e-4, 1e-4 * 1e12 * year**4] if given else ["auto", "auto"]
    plain, ds = fit(table, method=method, smoothing=smoothing[0], domain=(0, 1))
    other_table = table.assign(value=table["value"] * 1e6, time=origin + table["time"] * year)
    other, other_ds = fit(
        other_table, method=method, smoothing=smoothing[1], domain=(origin, origin + year)
    )
    assert_allclose(
        curves(other, other_ds, origin + GRID * year) / 1e6, curves(plain, ds), atol=1e-5
    )
    assert_allclose(other.smoothing / 1e12 / year**4, plain.smoothing, rtol=1e-4)
    assert other.noise_variance / 1e12 == pytest.approx(plain.noise_variance)
    assert_allclose(other.scores(other_ds) / 1e6 / year**0.5, plain.scores(ds), atol=1e-5)


def test_a_large_offset_costs_no_accuracy(method):
    ds = simulate(500, n_observations=(8, 14), mean=0, noise=0.3).compute()
    truth, errors = true_trajectories(ds, GRID).values, []
    for offset in (1e3, 1e6):
        moved = ds.assign(value=ds["value"] + offset)
        model = moved.soap.fit(method=method, n_components=3, domain=(0, 1))
        errors.append(np.median((curves(model, moved) - offset - truth) ** 2))
    unshifted = np.median((curves(ds.soap.fit(method=method, domain=(0, 1)), ds) - truth) ** 2)
    assert errors[1] == pytest.approx(errors[0], rel=0.02)
    assert errors[1] < 1.15 * unshifted


AWKWARD = {
    "repeated times": lambda t: pd.concat([t, t.assign(value=t["value"] + 0.3)]),
    "one value each": lambda t: t.drop_duplicates("subject"),
    "uncovered stretch": lambda t: t[~t["time"].between(0.3, 0.7)],
    "five visit times": lambda t: t.assign(time=(t["time"] * 4).round() / 4),
    "two visit times": lambda t: t.assign(time=t["time"].round()),
    "data on a tenth of the domain": lambda t: t.assign(time=t["time"] / 10 + 0.2),
    "one subject": lambda t: t.assign(subject=0),
    "three rows": lambda t: t.iloc[[0, 30, 31]],
    "mostly baseline": lambda t: t.assign(time=t["time"].where(t["time"] > 0.9, 0)),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_designs_give_finite_results(table, method, case):
    model, ds = fit(AWKWARD[case](table), method=method, domain=(0, 1))
    bands = model.trajectories(ds, level=0.9)
    assert np.isfinite(bands.to_dataarray()).all()
    assert np.isfinite(model.predict(ds, ds, level=0.9).to_dataarray()).all()
    assert abs(bands["estimate"].median() - 10) < 5


@pytest.mark.parametrize("constant", [0.0, 7.3])
@pytest.mark.parametrize("n_components", ["auto", 2])
def test_constant_values(table, method, constant, n_components):
    model, ds = fit(
        table.assign(value=constant), method=method, n_components=n_components, domain=(0, 1)
    )
    assert_allclose(model.trajectories(ds, level=0.9).to_dataarray(), constant, atol=1e-2)


def test_twenty_dense_curves(method):
    ds = simulate(20, n_observations=(3000, 3000)).compute()
    model = ds.soap.fit(method=method, domain=(0, 1))
    assert np.abs(curves(model, ds) - true_trajectories(ds, GRID).values).mean() < 0.03


def test_one_component(method):
    ds = simulate(300, n_components=1).compute()
    model = ds.soap.fit(method=method, n_components=1, domain=(0, 1))
    assert component_errors(model)[0] < 1e-3


def test_subjects_with_one_value_or_none(table, method):
    table.loc[table["subject"] < 5, "value"] = np.nan
    model, ds = fit(table, method=method, domain=(0, 1))
    assert model.n_missing == table["value"].isna().sum() > 0
    assert (model.n_subjects, model.n_observations) == (395, table["value"].count())
    assert_allclose(
        curves(model, ds), curves(fit(table.dropna(), method=method, domain=(0, 1))[0], ds)
    )
    empty = ds.soap.select(range(5))
    assert_allclose(curves(model, empty), np.tile(model.mean(GRID), (5, 1)))
    single = soapxr.from_lists([[0.5], []], [[14.0], []])
    estimate = model.trajectories(single, [0.5], level=0.9).isel(time=0)
    assert abs(estimate["estimate"][0] - 14) < 0.2
    assert (estimate["upper"] - estimate["lower"]).diff("subject") > 0


def test_an_unconverged_fit_warns(cohort, method):
    with warns("did not converge in 1 passes"):
        model = cohort.soap.fit(method=method, max_passes=1)
    assert not model.converged
    assert "NOT converged" in repr(model)


def test_the_stopping_rule_ends_well_inside_the_sampling_error():
    ds = simulate(30_000).compute()
    model, tight = (ds.soap.fit(domain=(0, 1), tolerance=t) for t in (0.1, 1e-4))
    assert len(model.history) <= 8
    gap = component_errors(model, tight.components(GRID).values).sum()
    assert gap < 0.01 * component_errors(tight).sum()


def test_reported_smoothing_reproduces_the_fit(cohort, model):
    again = cohort.soap.fit(smoothing=model.smoothing, n_basis=model.n_basis, domain=(0, 1))
    truth, found = true_trajectories(cohort, GRID).values, curves(model, cohort)
    assert np.mean((curves(again, cohort) - found) ** 2) < 1e-3 * np.mean((found - truth) ** 2)


def test_more_smoothing_gives_smoother_components(cohort, method):
    def roughness(smoothing):
        model = cohort.soap.fit(method=method, n_components=2, smoothing=smoothing, domain=(0, 1))
        return float((model.components(GRID, 2) ** 2).integrate("time").sum())

    assert roughness(0) > 2 * roughness(1e-2) > 4 * roughness(1e2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"variable": "cd4"}, "Unknown variable 'cd4'.*'value'"),
        ({"method": "pace"}, "method must be one of"),
        ({"n_components": 0}, "n_components"),
        ({"n_components": 2.5}, "n_components"),
        ({"n_components": True}, "n_components"),
        ({"n_components": 16}, "from 1 to 15"),
        ({"n_components": 6, "n_basis": 5}, "cannot exceed n_basis"),
        ({"n_basis": 65}, "from 4 to 64"),
        ({"smoothing": -1}, "negative"),
        ({"smoothing": np.nan}, "finite"),
        ({"smoothing": "gcv"}, "smoothing"),
        ({"smoothing": [1, 2], "n_components": 3}, "2 entries for 3"),
        ({"smoothing_grid": [1]}, "smoothing='cv' only"),
        ({"domain": (1, 0)}, "start before end"),
        ({"domain": (0, 0.5)}, "outside the domain"),
        ({"domain": (0, np.inf)}, "infinite"),
        ({"tolerance": 0}, "tolerance"),
        ({"seed": -1}, "seed"),
        ({"persist": "yes"}, "persist"),
    ],
)
def test_impossible_options(cohort, options, cause):
    with refused(cause):
        cohort.soap.fit(**options)


def test_impossible_data(cohort):
    for change, cause in [
        (cohort.assign(value=cohort["value"].where(cohort["value"] < 20, np.inf)), "infinite"),
        (cohort.assign(value=cohort["value"] * np.nan), "empty"),
        (cohort.isel(subject=[]), "empty"),
        (cohort.assign_coords(time=cohort["time"].where(cohort["time"] < 0.9)), "time is missing"),
        (cohort.assign_coords(time=cohort["time"] * 0), "same time"),
        (cohort.assign(other=cohort["value"]), "Name the variable"),
        (cohort.drop_vars("row_size"), "dropped the cohort's subjects"),
    ]:
        with refused(cause):
            change.soap.fit()


def test_simulated_data_do_not_depend_on_chunks_and_follow_the_truth():
    whole, cut = simulate(9000, seed=4), simulate(9000, seed=4, chunks=7001)
    assert whole["value"].chunks is not None
    assert whole.compute().identical(cut.compute())
    assert set(whole["row_size"].values) == set(range(1, 12))
    scores = np.repeat(whole["true_scores"].values, whole["row_size"].values, axis=0)
    noise = whole["value"].values - (true_components(whole["time"].values).values.T * scores).sum(1)
    assert noise.std() == pytest.approx(0.5, rel=0.02)


@pytest.mark.slow
def test_importing_and_fitting_change_no_global_setting():
    script = """
import logging, os, sys, dask, dask.array, numpy, pandas, scipy.linalg, threadpoolctl, xarray, zarr
def settings():
    pools = sorted(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
    return repr([dask.config.config, xarray.get_options(), zarr.config.config, numpy.geterr(),
                 dict(os.environ), logging.root.handlers, pools])
before = settings()
import soapxr
assert "numba" not in sys.modules and "matplotlib" not in sys.modules
assert settings() == before
soapxr.from_lists([[0, 1, 2]] * 3, [[1, 2, 3], [2, 2, 5], [0, 1, 1]]).soap.fit()
assert settings() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_domain_or_a_stray_time_costs_little(seed):
    ds = simulate(400, seed=seed).compute()
    stray = ds.soap.to_dataframe()
    stray.loc[0, "time"] = 50
    models = ds.soap.fit(domain=(0, 1)), ds.soap.fit(domain=(-5, 20)), fit(stray, domain=(0, 50))[0]
    truth = true_trajectories(ds, GRID).values
    plain, *others = (np.mean((curves(m, ds) - truth) ** 2) for m in models)
    assert max(others) < 1.1 * plain


def test_curves_are_level_far_from_the_data(cohort, method, tmp_path):
    cohort.soap.fit(method=method, domain=(-5, 20)).save(tmp_path / "m.zarr")
    model = soapxr.load_model(tmp_path / "m.zarr")
    assert model.domain == (-5, 20)
    assert "constant outside -0.2" in repr(model)
    fine = np.linspace(-5, 20, 50_001)
    values = model.components(fine).values
    assert_allclose(np.trapezoid(values[:, None] * values, fine), np.eye(len(values)), atol=1e-5)
    assert np.ptp(model.mean([1.3, 7, 20]).values) == 0
    assert list(model.mean([-5, -0.3, 0.5, 1.3, 20], derivative=1) != 0) == [0, 0, 1, 0, 0]
