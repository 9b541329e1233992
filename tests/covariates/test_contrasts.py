"""Contrasts, means and tests, against textbook formulas and MMRM."""

from pathlib import Path

import calibration
import numpy as np
import pandas as pd
import pytest
import trials
import xarray as xr
from calibration import DRUG, PLACEBO
from helpers import refused
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.api import OLS

import soapxr
from soapxr._covariates import scatter

VISITS = np.array([0.0, 2, 4, 12, 24])
QUICK = {"n_components": 2, "n_basis": 6, "residual_correlation": False, "robust": False}


def trial(n, treated, seed=0):
    """Values with an effect at one visit, which smoothing would flatten; and who is treated."""
    rng, drug = np.random.default_rng(seed), np.arange(n) < treated
    y = rng.normal(20, 2, (n, 1)) + rng.normal(0, 0.1, (n, 1)) * VISITS + rng.normal(size=(n, 5))
    y[drug, 2] += 3
    return y, drug


def cohort(y, drug, **columns):
    arm = np.where(drug, "drug", "control")
    return trials.cohort(np.tile(VISITS, (len(y), 1)), {"value": y}, arm=arm, **columns)


def fitted(y, drug, covariates=("arm",), columns=None, **options):
    return cohort(y, drug, **columns or {}).soap.fit(covariates=covariates, **QUICK | options)


@pytest.mark.parametrize(("n", "treated"), [(16, 8), (60, 6)])
def test_without_missed_visits_a_contrast_is_welchs(n, treated):
    y, drug = trial(n, treated)
    model = fitted(y, drug)
    for since, values in [(None, y), (2, y - y[:, [1]])]:
        found = model.contrast(DRUG, PLACEBO, since=since)
        assert_allclose(found["estimate"], values[drug].mean(0) - values[~drug].mean(0), atol=3e-3)
        error = np.hypot(stats.sem(values[drug]), stats.sem(values[~drug]))
        assert_allclose(found["standard_error"], error, rtol=3e-3)
    sizes = np.array([treated, n - treated])
    df = (1 / sizes).sum() ** 2 / (1 / sizes**2 / (sizes - 1)).sum()
    assert df - 0.01 < found["df"][-1] < 1.1 * df
    assert np.isnan(found["p_value"].sel(time=2))
    mean = model.mean(VISITS, given=DRUG, level=0.9)
    expected = stats.t.interval(0.9, treated - 1, y[drug].mean(0), stats.sem(y[drug]))
    assert_allclose([mean["lower"], mean["upper"]], expected, atol=0.01)


def test_the_mean_of_a_cohort_without_covariates():
    y, drug = trial(15, 0)
    mean = cohort(y, drug).soap.fit(**QUICK).mean(VISITS, level=0.95)
    expected = stats.t.interval(0.95, 14, y.mean(0), stats.sem(y))
    assert_allclose([mean["lower"], mean["upper"]], expected, atol=0.01)
    y, drug = trial(3000, 0)
    mean = cohort(y, drug).soap.fit(**QUICK, sample_size=500).mean(VISITS, level=0.95)
    assert_allclose(mean["upper"] - mean["estimate"], 1.96 * stats.sem(y), rtol=0.1)


def cr2(y, X, cluster, contrast):
    """Bell and McCaffrey's standard error and degrees of freedom for least squares."""
    bread = np.linalg.inv(X.T @ X)
    left, columns = np.eye(len(X)) - X @ bread @ X.T, []
    for own in (cluster == each for each in np.unique(cluster)):
        values, axes = np.linalg.eigh(left[own][:, own])
        columns.append(left[:, own] @ axes * values**-0.5 @ axes.T @ X[own] @ bread @ contrast)
    G = np.transpose(columns)
    return np.linalg.norm(y @ G), np.trace(G.T @ G) ** 2 / np.square(G.T @ G).sum()


def test_clusters_agree_with_the_formulas_of_cr2(monkeypatch, tmp_path):
    rng = np.random.default_rng(1)
    site = np.repeat(np.arange(24), rng.integers(2, 9, 24))
    y, x, drug = (
        trial(len(site), 0)[0] + rng.normal(size=(24, 1))[site],
        rng.normal(size=len(site)),
        site % 2 == 0,
    )
    ds = cohort(y, drug, x=x, site=np.char.add("s", site.astype(str)))
    options = QUICK | {"covariates": ["arm", "x"], "cluster": "site"}
    found = ds.soap.fit(**options).contrast(DRUG, PLACEBO)
    error, df = cr2(y[:, -1], np.column_stack([drug, x, np.ones(len(x))]), site, [1, 0, 0])
    assert_allclose([found["standard_error"][-1], found["df"][-1]], [error, df], rtol=5e-3)

    # Clusters cut across blocks, and taken in several turns.
    monkeypatch.setattr(scatter, "CELLS", 200)
    ds.isel(subject=rng.permutation(len(x))).soap.select(np.ones(len(x), bool)).chunk(
        obs=100, subject=30
    ).to_zarr(tmp_path / "c.zarr")
    model = xr.open_zarr(tmp_path / "c.zarr").soap.fit(**options, block_size=200)
    model.save(tmp_path / "m.zarr")
    xr.testing.assert_allclose(
        soapxr.load_model(tmp_path / "m.zarr").contrast(DRUG, PLACEBO), found, rtol=1e-4
    )
    assert model.trajectories(ds.drop_vars("site"), [1])["estimate"].notnull().all()


def test_an_arm_at_one_site_has_no_standard_error():
    y, drug = trial(60, 6)
    with pytest.warns(soapxr.DataWarning, match="one cluster has no standard error"):
        model = fitted(y, drug, columns={"site": np.arange(60) // 6}, cluster="site")
    assert model.contrast(DRUG, PLACEBO)["p_value"].isnull().all()
    assert model.tests()["p_value"].isna().all()


def test_a_factor_is_tested_whole_whichever_level_is_the_reference():
    y, drug = trial(45, 0)
    site, p = np.arange(45) % 3, []
    y[site == 2, 3] += 1.2
    for order in ([0, 1, 2], [2, 0, 1]):
        ds = cohort(y, drug, site=site)
        ds["site"].attrs["levels"] = order
        tests = ds.soap.fit(covariates="site", **QUICK).tests()
        p.append(tests.loc["site", "p_value"])
    assert tests.loc["site", "df"] == 2
    assert p[0] == pytest.approx(p[1], rel=0.02)
    assert p[0] < 0.05


def test_scales():
    y, drug = trial(40, 20)
    ds = cohort(y, drug).assign(root=lambda ds: ds["value"], plain=lambda ds: ds["value"])
    joint = ds.soap.fit(
        ["value", "root", "plain"],
        covariates="arm",
        transform={"value": "log", "root": "sqrt"},
        **QUICK,
    )
    found = joint.contrast(DRUG, PLACEBO, [4]).squeeze("time")
    assert list(found["scale"].values) == ["ratio", "difference", "difference"]
    logs, roots = np.log(y[:, 2]), np.sqrt(y[:, 2])
    ratio = np.exp(stats.ttest_ind(logs[drug], logs[~drug]).confidence_interval())
    assert_allclose([found["lower"][0], found["upper"][0]], ratio, rtol=1e-3)
    assert_allclose(
        found["estimate"][1], roots[drug].mean() ** 2 - roots[~drug].mean() ** 2, rtol=2e-3
    )
    assert_allclose(found["standard_error"][1], found["standard_error"][2], rtol=0.05)
    assert joint.tests().index.names == ["variable", "covariate"]
    assert joint.effects()["scale"][0] == "difference of logs"
    assert joint["value"].scores(ds).attrs["scale"] == "log"
    assert joint.trajectories(ds).attrs["scale"] == "original"
    line = joint.plot.means(ds)[2].lines[1]
    assert_allclose(line.get_ydata(), y[drug].mean(0), atol=0.01)
    slope = joint["plain"].mean([3], 1, given=DRUG, level=0.95).squeeze()
    own = stats.ttest_1samp((y[drug, 2] - y[drug, 1]) / 2, 0).confidence_interval()
    assert_allclose([slope["lower"], slope["upper"]], own, atol=0.01)


@pytest.mark.parametrize("kind", ["exact", "rounded logs", "own days"])
def test_a_baseline_as_covariate_gives_the_analysis_of_covariance(kind):
    y, drug = trial(80, 40)
    base, times = y[:, 0], np.tile(VISITS, (80, 1))
    if kind == "own days":
        times[:, 0] = -np.random.default_rng(0).integers(0, 3, 80)
    ds = trials.cohort(times, {"value": y}, arm=np.where(drug, "drug", "control"), base=base)
    if kind == "rounded logs":
        ds["base"] = np.log(ds["base"]).round(3)
    model = ds.soap.fit(covariates=["arm", "base"])
    centred = y - np.where(drug[:, None], y[drug].mean(axis=0), y[~drug].mean(axis=0))
    about_lines = np.polyfit(VISITS[1:], centred.T[1:], 1, full=True)[1].sum() / (2 * 78)
    assert model.noise_variance == pytest.approx(about_lines, rel=0.12)
    assert any("covariate base repeats" in note for note in model.notes)
    X = np.column_stack([drug, ds["base"], np.ones(80)])
    found = model.contrast(DRUG, PLACEBO, VISITS)
    assert_allclose(found["estimate"][1:], np.linalg.lstsq(X, y[:, 1:])[0][0], atol=0.01)
    if kind == "exact":
        xr.testing.assert_allclose(model.contrast(DRUG, PLACEBO, since=0), found, rtol=1e-3)
        assert_allclose(model.trajectories(ds, [0])["estimate"][:, 0], base, atol=0.15)


def test_uneven_visits_a_sparse_one_and_an_empty_cell():
    (y, drug), hours = trial(60, 30), np.array([0, 1, 4, 168, 9000.0])
    y[4:56, 1], y[drug, 3] = np.nan, np.nan
    ds = trials.cohort(np.tile(hours, (60, 1)), {"value": y}, arm=np.where(drug, "drug", "control"))
    model = ds.soap.fit(covariates="arm", **QUICK)
    found = model.contrast(DRUG, PLACEBO)
    whole = y[:, [0, 2, 4]]
    assert_allclose(
        found["estimate"][[0, 2, 4]], whole[drug].mean(0) - whole[~drug].mean(0), atol=3e-3
    )
    assert 6 <= found["df"][1] < 15
    assert list(found["estimate"].isnull()) == [False, False, False, True, False]
    assert model.mean([168], given=PLACEBO, level=0.95)["lower"].notnull()
    assert any("no values at 168" in note for note in model.notes)


@pytest.mark.parametrize(("visits", "jitter"), [([0, 28, 56, 84], 3), ([0, 84], 5), ([0, 84], 0)])
def test_days_around_nominal_visits_lose_little_to_the_analysis_of_covariance(visits, jitter):
    (y, drug), rng = trial(120, 60), np.random.default_rng(0)
    y = y[:, : len(visits)]
    days = visits + rng.integers(-jitter, jitter + 1, y.shape) * np.sign(visits)
    ds = trials.cohort(days, {"value": y}, arm=np.where(drug, "drug", "control"), base=y[:, 0])
    found = ds.soap.fit(covariates=["arm", "base"], **QUICK).contrast(DRUG, PLACEBO, [84])
    peer = OLS(y[:, -1], np.column_stack([drug, y[:, 0], np.ones(120)])).fit(cov_type="HC2")
    assert abs(found["estimate"] - peer.params[0]) < peer.bse[0]
    assert_allclose(found["standard_error"], peer.bse[0], rtol=0.4 if jitter else 0.01)


def test_spellings_small_levels_and_placeholders():
    y, drug = trial(60, 30)
    ds = cohort(y, drug, age=np.arange(30, 90), gene=np.resize(["AA", "Aa", "aa"], 60))
    expected = ds.soap.fit(covariates="arm", **QUICK).tests()
    odd = ds.assign(arm=ds["arm"].where(ds["subject"] != 40, "CON TROL"))
    with pytest.warns(soapxr.DataWarning, match="'CON TROL' .1. and 'control' .29."):
        model = odd.soap.fit(covariates="arm", **QUICK)
    pd.testing.assert_frame_equal(model.tests(), expected)
    ds["gene"].attrs["levels"] = ["AA", "Aa", "aa"]
    assert ds.soap.fit(covariates="gene", **QUICK).tests().loc["gene", "df"] == 2
    for name, column, text in [
        ("age", ds["age"].where(ds["age"] < 87, 300), "'300' for 3 of the subjects"),
        ("arm", ds["arm"].where(ds["subject"] > 1, "Aachen"), "'Aachen' .2.. The first is the ref"),
    ]:
        with pytest.warns(soapxr.DataWarning, match=text):
            ds.assign({name: column}).soap.fit(covariates=name, **QUICK)
    for form in ("2020-01-{}", "{}JAN2020", "Jan {}, 2020"):
        dated = ds.assign(day=("subject", [form.format(k % 20 + 1) for k in range(60)]))
        with refused("dates as text"):
            dated.soap.fit(covariates="day")
    coded = ds.assign(site=("subject", [f"2020010{k % 4 + 1}" for k in range(60)]))
    assert coded.soap.fit(covariates="site", **QUICK).tests().loc["site", "df"] == 3
    weighted = ds.assign(w=1 + 49 * (ds["subject"] < 2)).soap.fit(weights="w", **QUICK)
    assert any("5 effective subjects of 60" in note for note in weighted.notes)


def test_subjects_that_lack_a_covariate_can_be_dropped(tmp_path):
    y, drug = trial(60, 30)
    ds = cohort(y, drug, age=np.where(np.arange(60) % 10, np.arange(60) % 17, np.nan))
    options, known = QUICK | {"covariates": ["arm", "age"]}, ds["age"].notnull().values
    model = ds.chunk(obs=90, subject=25).soap.fit(**options, missing_covariates="drop")
    expected = ds.soap.select(known).soap.fit(**options)
    xr.testing.assert_allclose(
        model.contrast(DRUG, PLACEBO), expected.contrast(DRUG, PLACEBO), rtol=1e-4
    )
    assert "6 of 60 subjects (age for 6)" in " ".join(model.notes)
    assert (model.scores(ds).notnull().all("component") == known).all()
    for rows in (model.predict(ds, ds)["estimate"], model.residuals(ds)["fitted"]):
        assert (rows.notnull() == np.repeat(known, 5)).all()
    assert model.plot.summary(ds).size == 6
    errors = ds.soap.cross_validate(folds=2, missing_covariates="drop", **options)["squared_error"]
    assert errors.count() == 3 * 54


def test_a_model_of_a_files_codes_still_reads_that_file(tmp_path):
    y, drug = trial(40, 20)
    table = cohort(y, drug).soap.to_dataframe().astype({"arm": "category"})
    table.to_stata(tmp_path / "t.dta", write_index=False)
    coded = soapxr.from_dataframe(table.assign(arm=table["arm"].cat.codes), covariates=["arm"])
    model, labelled = (
        coded.soap.fit(covariates="arm", **QUICK),
        soapxr.read_table(tmp_path / "t.dta", covariates=["arm"]),
    )
    assert labelled["arm"][0] == "drug"
    xr.testing.assert_allclose(model.trajectories(labelled), model.trajectories(coded))


def test_refusals():
    model = fitted(*trial(20, 10))
    old = soapxr.load_model(Path(__file__).parents[1] / "fixtures/v4/serial.zarr")
    for call, cause in [
        (lambda: model.contrast(DRUG, DRUG), "are the same"),
        (lambda: model.contrast(DRUG, {"arm": "other"}), "never saw"),
        (lambda: model.contrast(DRUG, PLACEBO, since=[0, 2]), "single time"),
        (lambda: model.contrast(DRUG, PLACEBO, since=-1), "within the fitted times"),
        (lambda: model.mean(level=95), "level"),
        (lambda: model.plot.means(by="sex"), "categorical covariate"),
        (old.tests, "earlier release"),
        (lambda: fitted(*trial(20, 10), columns={"s": np.ones(20)}, cluster="s"), "1 cluster"),
    ]:
        with refused(cause):
            call()


@pytest.mark.slow
def test_a_seeded_part_of_the_calibration():
    found = np.array([calibration.checks(family, 0) for family in calibration.FAMILIES])
    assert (found[:, 0] < 0.05).sum() <= 2
    assert stats.kstest(found[:, 0], "uniform").pvalue > 0.05
    assert found[:, 2:].mean() > 0.9
    planned = pd.DataFrame(
        [calibration.planned_checks(family, 1) for family in calibration.PLANNED]
    )
    assert planned[[key for key in planned if key[0] == "coverage"]].mean(axis=None) > 0.8
    assert sum(calibration.power("20 to 40 subjects", "crossing", k)[0] for k in range(6)) >= 3
