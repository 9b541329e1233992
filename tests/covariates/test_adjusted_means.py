"""Adjusted means, slopes and families of contrasts, against textbook formulas."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
import trials
import xarray as xr
from helpers import refused, warns
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

from soapxr._plots.findings import slopes_of
from soapxr._prediction.grid import MatchedCohort

VISITS = np.array([0.0, 2, 4, 12, 24])
QUICK = {"n_components": 2, "n_basis": 6, "residual_correlation": False, "robust": False}
ARMS = np.array(["placebo", "low", "mid", "high"])
DOSES, PLACEBO = {"arm": ["low", "mid", "high"]}, {"arm": "placebo"}


def values(n=120, seed=0):
    rng, arm = np.random.default_rng(seed), np.arange(n) % 4
    slopes = rng.normal(0.02 * arm - 0.1, 0.08)[:, None]
    return rng.normal(20, 2, (n, 1)) + slopes * VISITS + rng.normal(size=(n, 5)), ARMS[arm]


def fitted(y, arm, formula="arm", options=(), **columns):
    ds = trials.cohort(np.tile(VISITS, (len(y), 1)), {"value": y}, arm=arm, **columns)
    return ds.soap.fit(formula=formula, **QUICK | dict(options))


@pytest.fixture(scope="module")
def model():
    return fitted(*values())


def slope(y):
    return np.polyfit(VISITS, y.T, 1)[0]


@pytest.mark.parametrize(
    ("asked", "summary"),
    [
        ({"times": [24]}, lambda y: y[:, -1]),
        ({"times": [24], "since": 0}, lambda y: y[:, -1] - y[:, 0]),
        ({"times": [4, 12, 24], "over": "mean"}, lambda y: y[:, 2:].mean(1)),
        ({"since": 0, "over": "mean"}, lambda y: y[:, 1:].mean(1) - y[:, 0]),
        ({"over": "slope"}, slope),
    ],
)
def test_with_every_visit_each_figure_is_a_t_test_of_subjects_summaries(model, asked, summary):
    y, arm = values()
    high, placebo = (summary(y[arm == each]) for each in ("high", "placebo"))
    mean = model.mean(given={"arm": "high"}, level=0.95, **asked).squeeze()
    expected = [
        high.mean(),
        stats.sem(high),
        29,
        30,
        *stats.ttest_1samp(high, 0).confidence_interval(),
    ]
    names = ["estimate", "standard_error", "df", "n", "lower", "upper"]
    assert_allclose([mean[name] for name in names], expected, rtol=0.01)
    found, test = model.contrast({"arm": "high"}, PLACEBO, **asked), stats.ttest_ind(high, placebo)
    assert_allclose(found["p_value"], test.pvalue, rtol=0.05)
    assert_allclose(found["estimate"], high.mean() - placebo.mean(), rtol=0.01)
    smooth = model.mean(given={"arm": "high"}, **asked).squeeze()
    assert abs(smooth - mean["estimate"]) < mean["standard_error"]


def test_under_a_log_a_slope_is_a_ratio_for_each_unit_of_time():
    y, arm = values()
    model = fitted(np.exp(y / 10), arm, options={"transform": "log"})
    found = model.mean(given=PLACEBO, level=0.95, over="slope")
    assert found["scale"] == "ratio"
    assert_allclose(np.log(found["estimate"]), slope(y[arm == "placebo"]).mean() / 10, rtol=0.01)


def test_a_list_adds_a_dimension(model):
    found = model.contrast(DOSES, PLACEBO)
    assert found["estimate"].dims == ("arm", "time")
    alone = model.contrast({"arm": "mid"}, PLACEBO)
    xr.testing.assert_allclose(found.sel(arm="mid", drop=True), alone)
    assert list(model.mean([0], given=DOSES)["arm"]) == DOSES["arm"]
    with refused("one length"):
        model.contrast(DOSES, {"arm": ["low", "mid"]})


def test_several_arms_against_one_control(model):
    plain = model.contrast(DOSES, PLACEBO, over="slope")
    holm = model.contrast(DOSES, PLACEBO, over="slope", adjust="holm")
    assert_allclose(holm["p_value"], multipletests(plain["p_value"], method="holm")[1])
    found = model.contrast(DOSES, PLACEBO, over="slope", adjust="dunnett")
    y, arm = values()
    variances = np.array([stats.sem(slope(y[arm == each])) ** 2 for each in ARMS])
    covariance = variances[0] + np.diag(variances[1:])
    t = stats.multivariate_t(
        shape=covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2)), df=58
    )

    def inside(limit):
        return t.cdf(
            np.full(3, limit), lower_limit=np.full(3, -limit), maxpts=30_000, random_state=0
        )

    statistics = abs(found["estimate"] / found["standard_error"]).values
    assert_allclose(found["p_value"], [1 - inside(each) for each in statistics], atol=2e-3)
    half = (found["upper"] - found["estimate"]) / found["standard_error"]
    assert_allclose(inside(float(half[0])), 0.95, atol=2e-3)


def test_n_counts_the_subjects_seen_at_each_visit():
    y, arm = values()
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    found = fitted(y, arm).contrast({"arm": "low"}, PLACEBO)
    assert list(found["n"]) == list(np.isfinite(y[arm == "low"]).sum(0))
    assert list(found["n_reference"]) == list(np.isfinite(y[arm == "placebo"]).sum(0))


@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_sparse_site_blanks_only_its_own_results(rare):
    y, arm = values()
    site = np.where(np.arange(120) < 6, rare, np.where(np.arange(120) % 3, "m", "n"))
    y[:6, 3:] = np.nan
    model = fitted(y, arm, "arm + site", site=site)
    found = model.mean([24], given=PLACEBO, level=0.95).squeeze()
    assert abs(found["estimate"] - np.nanmean(y[arm == "placebo", -1])) < found["standard_error"]
    assert found["standard_error"] < 1.3 * stats.sem(y[arm == "placebo", -1], nan_policy="omit")
    sites = model.contrast({"site": [rare, "n"]}, {"site": "m"})["estimate"]
    assert sites.notnull().values.tolist() == [[True] * 3 + [False] * 2, [True] * 5]


def test_no_contrast_where_a_group_is_no_longer_followed():
    rng, case = np.random.default_rng(0), np.arange(150) < 50
    t = np.sort(rng.uniform(-8, np.where(case, 0, 7)[:, None], (150, 5)))
    y = rng.normal(size=(150, 1)) + case[:, None] * 0.2 * (t + 8) + rng.normal(0, 0.3, t.shape)
    ds = trials.cohort(t, {"value": y}, group=np.where(case, "case", "control"))
    model, groups = ds.soap.fit(formula="group", **QUICK), ({"group": "case"}, {"group": "control"})
    found = model.contrast(*groups, [-4, -0.5, 2])
    assert found["estimate"].notnull().values.tolist() == [True, True, False]
    assert found["n"][-1] == 0
    assert model.contrast(*groups, [-4, 2], over="mean")["estimate"].isnull()
    assert model.mean([2], given=groups[1], level=0.95)["estimate"].notnull()
    constant = ds.soap.fit(formula="const(group)", **QUICK).contrast(*groups, [2])
    assert constant["estimate"].notnull()
    assert constant["n"] == 0


def test_a_slope_at_irregular_times_is_that_of_a_mixed_model():
    rng, drug = np.random.default_rng(1), np.arange(200) % 2
    t = np.sort(rng.uniform(0, 4, (200, 6)))
    y = rng.normal(60, 10, (200, 1)) + rng.normal(drug - 3, 2)[:, None] * t
    ds = trials.cohort(t, {"value": y + rng.normal(0, 3, t.shape)}, drug=drug)
    table = ds.soap.to_dataframe()
    peer = smf.mixedlm("value ~ time * drug", table, "time", groups="subject").fit()
    found = ds.soap.fit(formula="drug").contrast({"drug": 1}, {"drug": 0}, over="slope")
    assert abs(found["estimate"] - peer.params["time:drug"]) < 0.3 * peer.bse["time:drug"]
    assert_allclose(found["standard_error"], peer.bse["time:drug"], rtol=0.15)


def test_what_cannot_be_asked(model):
    with refused("at least 2 distinct times"):
        model.mean([4], over="slope")
    with refused("neither since nor over"):
        model.mean([4], 1, since=0)
    with refused("since must be a single time"):
        model.mean([4], since=99)
    with refused("adjust"):
        model.contrast(DOSES, PLACEBO, adjust="tukey")


def test_a_few_long_records_do_not_decide_the_default_slope():
    rng, drug = np.random.default_rng(2), np.arange(200) % 2
    t = np.sort(rng.uniform(0, 4, (200, 5)))
    t[[0, 2], -1] = 11, 12  # both in one arm
    y = rng.normal(60, 10, (200, 1)) + rng.normal(drug - 3, 1)[:, None] * t
    ds = trials.cohort(t, {"value": y + rng.normal(0, 1, t.shape)}, drug=drug)
    model = ds.soap.fit(formula="drug", **QUICK)
    found = model.contrast({"drug": 1}, {"drug": 0}, over="slope")
    assert found["lower"] < 1 < found["upper"] < found["lower"] + 0.8
    assert 3.8 < float(found.attrs["over"].split()[-1]) < 4


def test_a_smooth_mean_is_missing_where_its_group_is():
    y, arm = values()
    y[arm == "high", 3:] = np.nan
    found = fitted(y, arm).mean([4, 24], given={"arm": ["low", "high"]})
    assert found.notnull().values.tolist() == [[True, True], [True, False]]


def test_an_average_change_leaves_out_a_run_in(model):
    found, expected = (model.mean(t, given=PLACEBO, since=4, over="mean") for t in (None, [12, 24]))
    assert found == expected


def test_no_contrast_in_a_long_gap_of_one_group():
    rng, late = np.random.default_rng(0), np.arange(120) < 60
    t = np.sort(rng.uniform(0, 4, (120, 6)))
    y = np.where(late[:, None] & (abs(t - 2) < 1), np.nan, rng.normal(size=t.shape))
    model = trials.cohort(t, {"value": y}, late=1 * late).soap.fit(formula="late", **QUICK)
    found = model.contrast({"late": 1}, {"late": 0}, [0.9, 2, 3.1])
    assert found["estimate"].notnull().values.tolist() == [True, False, True]
    assert found["n"][1] == 0


def test_a_change_from_baseline_is_not_taken_for_true_change(tmp_path):
    y = np.random.default_rng(0).normal(0, 3, (150, 5))
    ds = trials.cohort(np.tile(VISITS, (150, 1)), {"value": y - y[:, :1]})
    model = ds.soap.fit()
    with warns("regression to the mean"):
        model.summarise(ds, (0, 24))
    model.summarise(ds, (2, 24))
    slopes = slopes_of(model, MatchedCohort.of(model._fits, ds), (0, 24), 0)["value"]
    assert slopes.window == (2, 24)
    assert np.mean(slopes.changes != 0) < 0.1
