"""Fits of censored values against a known truth and a Tobit model, and what they refuse."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import refused
from numpy.testing import assert_allclose
from scipy import stats

import soapxr
from soapxr._cli.arguments import main

VISITS, LIMIT = np.array([0.0, 1, 2, 4, 6, 8]), 1.5


def trial(n=400, seed=0):
    rng, arm = np.random.default_rng(seed), np.arange(n)[:, None] % 2
    true = rng.normal(3, 0.7, (n, 1)) - VISITS / 8 * rng.normal(1.2 + 0.6 * arm, 0.5)
    columns = {"subject": np.arange(n)[:, None], "time": VISITS, "arm": arm, "true": true}
    columns["whole"] = true + rng.normal(0, 0.3, true.shape)
    table = pd.DataFrame({k: np.broadcast_to(v, true.shape).ravel() for k, v in columns.items()})
    return table.assign(value=table["whole"].clip(lower=LIMIT))


def cohort_of(table, values="value", **options):
    return soapxr.from_dataframe(table, values=values, covariates=["arm"], **options)


@pytest.fixture(scope="module")
def fitted():
    table = trial()
    ds = cohort_of(table)
    return table, ds, ds.soap.fit(covariates=["arm"], detection_limits=(LIMIT, None))


def test_the_mean_and_the_effect_are_those_of_the_complete_values(fitted):
    table, ds, model = fitted
    whole = cohort_of(table, "whole").soap.fit(covariates=["arm"])
    assert_allclose(model.mean(VISITS), whole.mean(VISITS), atol=0.06)
    ours, best = (m.contrast({"arm": 1}, {"arm": 0}, [8]).squeeze() for m in (model, whole))
    assert abs(ours["estimate"] - best["estimate"]) < 0.1
    assert 1.03 < ours["standard_error"] / best["standard_error"] < 1.6
    assert any(note.startswith("Censored") for note in model.notes)
    naive = ds.soap.fit(covariates=["arm"])
    assert naive.contrast({"arm": 1}, {"arm": 0}, [8])["estimate"] > best["estimate"] + 0.25
    assert any("detection_limits=(1.5, None)" in note for note in naive.notes)


def test_bands_and_draws_cover_true_values_beyond_the_limit(fitted):
    table, ds, model = fitted
    true, bands = table["true"].values.reshape(-1, 6), model.trajectories(ds, VISITS, level=0.9)
    ends = np.quantile(model.draw(ds, VISITS, 200), [0.05, 0.95], axis=0)
    unseen = table["value"].values.reshape(-1, 6) == LIMIT
    for lower, upper in ((bands["lower"].values, bands["upper"].values), ends):
        assert 0.85 < ((lower < true) & (true < upper))[unseen].mean() < 0.95


def test_censored_values_are_kept_and_have_their_expected_residuals(fitted):
    table, ds, model = fitted
    checks, unseen = model.residuals(ds), table["value"].values == LIMIT
    assert (checks["censored"].values == -1.0 * unseen).all()
    assert (checks["weight"][unseen] == 1).all()
    expected = (checks["fitted"] + checks["residual"]).values[unseen]
    assert expected.max() < LIMIT
    assert expected.mean() == pytest.approx(table["whole"][unseen].mean(), abs=0.05)
    assert abs(checks["standardised"].mean()) < 0.05
    odd = ds.assign(value=ds["value"] + 20 * (np.arange(len(table)) < 5))
    odd["value"][2] = LIMIT
    assert not model.residuals(odd)["gross"][2]


def test_one_visit_agrees_with_a_tobit_model():
    """The two visits are independent, so each is its own Tobit model but for the variance."""
    rng, n = np.random.default_rng(0), 1500
    values = rng.normal(size=n)
    table = pd.DataFrame({"subject": range(n), "time": np.arange(n) % 2, "value": values})
    model = soapxr.from_dataframe(table).soap.fit(detection_limits=(0.3, None), n_components=1)
    found = model.mean([0, 1], level=0.95)
    for visit in (0, 1):
        own = values[visit::2]
        mean, sd = stats.norm.fit(stats.CensoredData.left_censored(own.clip(0.3), own < 0.3))
        z = (0.3 - mean) / sd
        density, below = stats.norm.pdf(z), stats.norm.cdf(z)
        a, b = (
            1 - below + z * density + density**2 / below,
            (1 + z**2 + z * density / below) * density,
        )
        error = sd / (len(own) * (a - b**2 / (2 * (1 - below) + z * b))) ** 0.5
        assert float(found["estimate"][visit]) == pytest.approx(mean, abs=0.6 * error)
        half = float(found["upper"][visit] - found["estimate"][visit])
        # The visits share one variance, so each bears half of the cost of not knowing it.
        shared = np.sqrt((error**2 + sd**2 / (len(own) * a)) / 2)
        assert half / 1.96 == pytest.approx(shared, rel=0.06)


def test_marks_limits_stores_and_checkpoints_give_one_fit(fitted, tmp_path):
    table, ds, model = fitted
    text = table["whole"].map(repr).where(table["whole"] > LIMIT, f"<{LIMIT}")
    marked = cohort_of(table.assign(value=text), inexact="censor")
    marked.to_zarr(tmp_path / "c.zarr")
    stored = xr.open_zarr(tmp_path / "c.zarr").chunk(obs=500)
    options = {"covariates": ["arm"], "checkpoint": tmp_path / "fit.json", "block_size": 900}
    with pytest.warns(soapxr.ConvergenceWarning):
        stored.soap.fit(max_passes=1, persist=False, **options)
    assert_allclose(stored.soap.fit(**options).mean(), model.mean(), atol=0.01)
    model.save(tmp_path / "m.zarr")
    stand_in = ds.assign(value=ds["value"].where(ds["value"] > LIMIT, 0).astype("float32"))
    assert_allclose(
        soapxr.load_model(tmp_path / "m.zarr").trajectories(stand_in, [8])["estimate"],
        model.trajectories(stored.isel(subject=slice(None, None, -1)), [8])["estimate"][::-1],
        atol=1e-5,
    )


def test_a_group_without_exact_values_gets_no_contrast_there():
    table = trial(100)
    table.loc[(table["arm"] == 1) & (table["time"] == 8), "value"] = LIMIT
    model = cohort_of(table).soap.fit(covariates=["arm"], detection_limits=(LIMIT, None))
    found = model.contrast({"arm": 1}, {"arm": 0})["estimate"]
    assert found.isnull().values.tolist() == [False] * 5 + [True]
    assert any("no exact values at 8" in note for note in model.notes)


def test_a_censored_variable_keeps_its_correlation_with_another():
    table = trial(600)
    table["other"] = table["true"] + np.random.default_rng(1).normal(0, 0.3, len(table))
    ds = cohort_of(table, ["value", "other"])
    joint = ds.soap.fit(["value", "other"], detection_limits={"value": (2.0, None)})
    assert joint.correlation(6)[0, 1] > 0.9
    errors = [
        np.std(curves["estimate"].values.ravel() - table["true"])
        for curves in (
            joint.trajectories(ds, VISITS).sel(variable="value"),
            joint["value"].trajectories(ds, VISITS),
        )
    ]
    assert errors[0] < 0.7 * errors[1]


def test_cross_validation_counts_only_what_falls_short_of_a_limit():
    found = cohort_of(trial(80)).soap.cross_validate(folds=2, detection_limits=(LIMIT, None))
    beyond = (found["censored"] == -1) & (found["predicted"].sel(predictor="soap") < LIMIT)
    assert beyond.sum() > 20
    assert not found["squared_error"].sel(predictor="soap")[beyond].any()


def test_what_cannot_take_censored_values_says_so(fitted):
    ds = fitted[1]
    marked = ds.assign_coords(value_censored=-1.0 * (ds["value"] == LIMIT))
    for options in ({"method": "least_squares"}, {"smoothing": "cv"}, {"n_components": "aic"}):
        with refused("cannot take censored values"):
            marked.soap.fit(**options)
    with refused("cannot take censored values"):
        ds.isel(subject=range(30)).soap.fit(method="least_squares", n_components=1).scores(marked)
    with refused("takes no detection_limits"):
        ds.soap.fit(method="least_squares", detection_limits=(LIMIT, None))
    with refused("too few distinct exact values"):
        ds.soap.fit(detection_limits=(4.5, None))
    with refused("detection_limits must be"):
        ds.soap.fit(detection_limits=LIMIT)


def test_plots_draw_arrows_and_the_command_line_takes_limits(fitted, tmp_path):
    table, ds, model = fitted
    ax = model.plot.trajectories(ds, table["subject"][table["value"] == LIMIT][:1])
    assert "censored" in ax.get_legend_handles_labels()[1]
    table[:360].to_csv(tmp_path / "t.csv")
    line = ["fit", str(tmp_path / "t.csv"), "--out", str(tmp_path / "m"), "--overwrite"]
    assert "floor of 1.5" in " ".join(CliRunner().invoke(main, line).output.split())
    assert (
        "Censored" in CliRunner().invoke(main, [*line, "--detection-limits", "1.5", "none"]).output
    )


def as_text(values, limit=LIMIT):
    return values.astype(str).where(values > limit, f"<{limit}")


def test_gross_values_at_one_visit_and_a_mistyped_limit_are_excluded():
    table = trial(150)
    table["value"], last = as_text(table["whole"]), table.index[table["time"] == 8]
    table.loc[last[:4], "value"], table.loc[[1, 8], "value"] = "14", [">30", "<-8"]
    ds = cohort_of(table, inexact="censor")
    with warnings.catch_warnings(action="ignore", category=soapxr.DataWarning):
        checks = ds.soap.fit(covariates=["arm"]).residuals(ds)
    assert np.flatnonzero(checks["gross"]).tolist() == sorted([1, 8, *last[:4]])
    assert checks["residual"][1] > 25


def test_a_stand_in_is_not_taken_for_the_limit():
    table = trial()
    ds = cohort_of(table.assign(value=table["whole"].where(table["whole"] > LIMIT, LIMIT / 2)))
    assert any("detection_limits=(1.5, None)" in note for note in ds.soap.fit().notes)
    with pytest.warns(soapxr.DataWarning, match="only a stand-in"):
        ds.soap.fit(detection_limits=(LIMIT / 2, None))


def test_a_file_whose_rows_are_all_doubled_gives_the_same_fit():
    table = trial(150).assign(value=lambda t: as_text(t["whole"], 2.3))
    once, twice = (
        cohort_of(pd.concat([table] * k), inexact="censor").soap.fit().mean([0, 8]) for k in (1, 2)
    )
    assert_allclose(twice, once, atol=0.01)


def test_censored_baselines_as_a_covariate_get_a_warning():
    table = trial().assign(value=lambda t: t["whole"].clip(lower=2.4))
    table["base"] = table.groupby("subject")["value"].transform("first")
    with pytest.warns(soapxr.DataWarning, match="baseline values are censored"):
        soapxr.from_dataframe(table, covariates=["base"]).soap.fit(
            covariates=["base"], detection_limits=(2.4, None)
        )
