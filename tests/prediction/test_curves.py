"""Curves, components and scores where serial terms hold much of the subject."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import trials
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from trials import GRID

import soapxr
from soapxr._cli.arguments import main

FINE = np.linspace(0, 10, 1001)


def true_covariance(t):
    """Of `trials.rough_curves`."""
    return 4 + 0.09 * np.outer(t, t) + 4 * np.exp(-abs(t - t[:, None]))


@pytest.fixture(scope="module")
def rough():
    ds, truth = trials.rough_curves(0, 2, n=800)
    return ds.soap.fit(), ds, truth


def test_the_default_curve_is_nearly_the_true_models(rough):
    model, ds, truth = rough
    K, best = true_covariance(GRID), []
    for values in ds["value"].values.reshape(truth.shape) - 20:
        seen = ~np.isnan(values)
        V = K[seen][:, seen] + 0.25 * np.eye(seen.sum())
        best.append(20 + K[:, seen] @ np.linalg.solve(V, values[seen]))
    found = model.trajectories(ds, GRID)["estimate"].values
    assert np.mean((found - truth) ** 2) < 1.02 * np.mean((best - truth) ** 2)


@pytest.mark.parametrize("serial", [None, False])
def test_bands_lie_about_the_curve_and_hold_the_truth(rough, serial):
    model, ds, truth = rough
    band = model.trajectories(ds, GRID, level=0.9, serial=serial)
    assert_allclose(band["estimate"], model.trajectories(ds, GRID, serial=serial)["estimate"])
    assert_allclose(band["lower"] + band["upper"], 2 * band["estimate"])
    assert ((band["lower"] < truth) & (truth < band["upper"])).mean() == pytest.approx(
        0.9, abs=0.03
    )


def test_plots_predictions_residuals_and_the_command_give_that_curve(rough, tmp_path):
    model, ds, _ = rough
    one, times = ds.soap.select([7]), GRID[::-1]
    curve = model.trajectories(one, times)["estimate"].values[0]
    assert_allclose(
        model.predict(one, pd.DataFrame({"subject": 7, "time": times}))["estimate"], curve
    )
    assert_allclose(np.interp(times, *model.plot.trajectories(ds, [7]).lines[0].get_data()), curve)
    seen = one["value"].notnull().values
    assert_allclose(model.residuals(one)["fitted"][seen], curve[::-1][seen])

    model.save(tmp_path / "m.zarr")
    one.to_zarr(tmp_path / "c.zarr")
    for flags, serial in [([], True), (["--serial"], True), (["--no-serial"], False)]:
        line = ["predict", *(str(tmp_path / name) for name in ("m.zarr", "c.zarr")), "--overwrite"]
        CliRunner().invoke(main, [*line, "--out", str(tmp_path / "out.csv"), *flags])
        expected = model.trajectories(one, serial=serial)["estimate"][0]
        assert_allclose(pd.read_csv(tmp_path / "out.csv")["estimate"], expected)


@pytest.mark.parametrize("centred", [False, True])
def test_scores_are_the_curves_inner_products_with_the_components(rough, centred):
    model, ds = rough[0], rough[1].isel(subject=range(50))
    components, scores = model.components(FINE, centred=centred), model.scores(ds, centred=centred)
    mean, curves = model.mean(FINE) * centred, model.trajectories(ds, FINE)["estimate"]
    assert_allclose(scores, ((curves - mean) * components).integrate("time"), atol=0.03)
    assert_allclose(
        xr.dot(scores, components, dim="component") + mean,
        model.trajectories(ds, FINE, serial=False)["estimate"],
    )


def test_covariance_and_components_are_those_of_the_whole_curve(rough):
    model, K = rough[0], true_covariance(FINE[5::10])
    assert_allclose(model.covariance(FINE[5::10]), K, atol=1.2)
    variances, shapes = np.linalg.eigh(K / 10)
    explained = model.variance_explained()
    assert_allclose(explained["variance"][:5], variances[:-6:-1], rtol=0.15)
    assert_allclose(explained["share"][:5], variances[:-6:-1] / variances.sum(), atol=0.025)
    found = model.components(FINE[5::10], centred=True).values[:3] / 10**0.5
    assert np.abs(np.diag(found @ shapes[:, :-4:-1])).min() > 0.97
    assert len(model.smoothing) == model.n_components == 8


@pytest.fixture(scope="module")
def pbc():
    ds = soapxr.datasets.load_pbc()
    return ds, ds.soap.fit()


def test_a_note_says_when_the_components_cannot_hold_the_subject(rough, pbc):
    model, variances = rough[1].soap.fit(n_components=2), np.linalg.eigvalsh(true_covariance(GRID))
    assert model.n_components == 2
    (note,) = (note for note in model.notes if "2 components hold only" in note)
    held = int(note.split("only ")[1].split("%")[0]) / 100
    assert held == pytest.approx(variances[-2:].sum() / variances.sum(), abs=0.04)
    assert not any("hold only" in note for note in pbc[1].notes)


def test_limits_cut_curves_and_leave_scores_alone(pbc):
    ds, model = pbc
    levels = np.array([0.0, 1, 2, 3])
    new = soapxr.from_lists(
        [[0, 0.5, 1]] * 4, [[k, k + 0.1, k + 0.3] for k in levels], name="log_bili"
    )
    new["time"].attrs.update(ds["time"].attrs)
    unlimited = type(model)(model._whole.of(replace(model._fitted, plausible=(-np.inf, np.inf))))
    assert_allclose(model.scores(new), unlimited.scores(new))
    ends = [model.trajectories(new, [14], serial=s)["estimate"][-1].item() for s in (True, False)]
    assert ends[0] == pytest.approx(float(ds["log_bili"].max() + np.ptp(ds["log_bili"].values) / 3))
    assert ends[1] > ends[0] + 1
    assert model.trajectories(new, [14], derivative=1)["estimate"][-1] == 0


@pytest.mark.parametrize("transform", [None, "log"])
def test_slopes_follow_the_subject_and_their_bands_hold_the_truth(transform):
    ds, slopes = trials.waves(0)
    ds = ds.assign(value=np.exp(ds["value"] / 5)) if transform else ds
    model = ds.soap.fit(domain=(0, 10), max_components=2, transform=transform)
    band = model.trajectories(ds, GRID, derivative=1, level=0.9)
    if transform:  # back to the scale of the truth
        band = 5 * band / model.trajectories(ds, GRID)["estimate"]
    assert np.corrcoef(band["estimate"].values.ravel(), slopes.ravel())[0, 1] > 0.75
    assert 0.85 < ((band["lower"] < slopes) & (slopes < band["upper"])).mean() < 0.97


def test_derivatives_add_up_to_the_curve(rough):
    model, ds = rough[0], rough[1].isel(subject=range(40))
    curve, first, second = (model.trajectories(ds, FINE, k)["estimate"] for k in range(3))
    assert_allclose(first.integrate("time"), curve[:, -1] - curve[:, 0], atol=1e-3)
    assert_allclose(second.cumulative_integrate("time"), first - first[:, 0], atol=1e-2)


@pytest.fixture(scope="module")
def parabolas():
    rng, sds = np.random.default_rng(0), np.array([2, 0.4, 0.08])
    t = np.sort(rng.uniform(0, 10, (1500, 6)))
    scores, design = rng.normal(0, sds, (1500, 3)), (t[:, :, None] - 5) ** np.arange(3)
    values = 20 + (design @ scores[:, :, None])[:, :, 0] + rng.normal(0, 0.5, t.shape)
    ds = trials.cohort(t, {"value": values})
    return ds.soap.fit(), ds.isel(subject=slice(600)), sds, scores[:600], design[:600]


@pytest.mark.parametrize(("derivative", "widest"), [(1, 1.15), (2, 1.4)])
def test_bands_of_derivatives_are_near_those_of_the_true_model(parabolas, derivative, widest):
    """They also hold the error of the fitted curves, which each derivative magnifies."""
    (model, ds, sds, scores, design), times = parabolas, np.linspace(2, 8, 7)
    each, whole = (
        model.trajectories(ds, times, derivative, 0.9, simultaneous=s) for s in (False, True)
    )

    shapes = np.polynomial.polynomial.polyval(
        times - 5, np.polynomial.polynomial.polyder(np.eye(3), derivative)
    )
    posterior = np.linalg.inv(np.diag(sds**-2.0) + design.swapaxes(1, 2) @ design / 0.5**2)
    expected = 1.645 * np.sqrt(np.einsum("jt,ijk,kt->it", shapes, posterior, shapes))
    ratios = (each["upper"] - each["estimate"]).values / expected
    assert 0.95 < np.median(ratios) < widest
    truth = scores @ shapes
    assert 0.86 < ((each["lower"] < truth) & (truth < each["upper"])).mean() < 0.96
    assert 0.85 < ((whole["lower"] < truth) & (truth < whole["upper"])).all("time").mean() < 0.97


@pytest.mark.slow
def test_bands_of_a_small_cohort_allow_for_doubt_about_the_variances():
    each, whole = np.mean([trials.small_cohort(seed) for seed in range(25)], axis=0)
    assert 0.86 < each < 0.94
    assert 0.82 < whole < 0.95


def test_a_band_on_a_fine_grid_needs_no_matrix_for_each_time():
    ds = soapxr.datasets.simulate(200).compute()
    model, one = ds.soap.fit(n_basis=32, n_components=3), ds.soap.select(ds["subject"].values[:1])
    times = np.linspace(*model.domain, 20_001)
    coarse = model.trajectories(one, times[::100], level=0.9)
    tracemalloc.start()
    fine = model.trajectories(one, times, level=0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * times.nbytes * 32
    xr.testing.assert_allclose(fine.isel(time=slice(None, None, 100)), coarse)
    assert model.trajectories(one, [], level=0.9).sizes["time"] == 0
