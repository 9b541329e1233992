"""Hazards that are curved, change with time, or lie at a few times, against the truth."""

import pickle
from unittest import mock

import hazards
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import refused
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import soapxr
from soapxr._cli.arguments import main
from soapxr._core.notes import codes_of

QUICK = {"domain": (0, 6), "n_components": 2, "n_basis": 4, "residual_correlation": False}


def both(x, t, arm):
    return hazards.SHAPES["U-shaped"](x, t, 0) + np.where(t < 2, 0.9, -0.7) * arm


@pytest.fixture(scope="module")
def curved():
    ds, reached = hazards.cohort(2, both, 1500)
    model = ds.soap.fit(**QUICK)
    return ds, reached, model, model.survival(ds, covariates="arm")


@pytest.fixture(scope="module")
def plain():
    ds = hazards.cohort(1, "linear", 1200, noise=0.01, drift=0)[0]
    return ds, ds.soap.fit(**QUICK | {"n_components": 1})


def test_a_curve_and_a_crossing_are_found_together(curved):
    ds, reached, _, survival = curved
    risk, true, covered = hazards.in_thirds(survival, ds, reached, 3, 2)
    assert_allclose(risk[:3] + risk[3:], true[:3] + true[3:], rtol=0.2)
    assert (risk[3:] < risk[:3]).all()
    assert covered.mean() > 0.8
    by_value = np.log(survival.hazard_ratios(at=[-2, -1, 1, 2])["estimate"])
    assert_allclose(by_value, [1.8, 0.45, 0.45, 1.8], atol=0.3)
    early, late = np.log(
        survival.hazard_ratios(0.99, times=[1, 4.5]).loc["arm", ["lower", "upper"]].values
    )
    assert late[0] < -0.7 < late[1] < early[0] < 0.9 < early[1]
    assert codes_of(survival.notes) == {"curved_hazard", "changing_effect"}
    assert "both low and high" in survival.notes[0]
    actions = ["fitted a curve", "none", "fitted a curve over time", "none", "none"]
    assert survival.diagnostics()["action"].tolist() == actions
    assert [ax.get_xlabel() for ax in survival.plot.hazard_ratios()] == ["value", "time"]


def test_a_shape_that_is_held_is_still_tested(curved):
    ds, _, model, _ = curved
    linear = model.survival(ds, covariates="arm", shape="linear")
    assert {"curved_hazard", "changing_effect"} <= codes_of(linear.notes)
    assert "do not allow" in linear.notes[0]
    assert np.ptp(linear.hazard_ratios(times=[1, 4]).loc["arm", "estimate"]) == 0
    held = model.survival(ds, formula="const(arm)")
    assert held.diagnostics()["action"].tolist()[:3] == ["fitted a curve", "none", "none"]
    assert "const()" in held.notes[1]


def test_a_curve_is_saved_reported_and_fitted_alike_on_a_cluster(curved, client, tmp_path):
    ds, _, model, survival = curved
    loaded, few = pickle.loads(pickle.dumps(survival)), ds.isel(subject=range(40))
    xr.testing.assert_allclose(loaded.risk(few, 1, 2, 0.9), survival.risk(few, 1, 2, 0.9))
    pd.testing.assert_frame_equal(loaded.diagnostics(), survival.diagnostics())
    model.report(few, tmp_path / "r.html", survival=loaded)
    page = (tmp_path / "r.html").read_text()
    assert "not linear in value" in page
    assert "fitted a curve over time" in page
    with mock.patch("soapxr._survival.sample.SAMPLE", 600):
        streamed = model.survival(ds.chunk(obs=2000, subject=500), covariates="arm")
    for asked in ({"at": [-2, 2]}, {"times": [1, 4]}):
        found, expected = (
            np.log(x.hazard_ratios(**asked).values[:, :3]) for x in (streamed, survival)
        )
        assert (abs(found - expected) < 0.25 * np.ptp(expected, axis=1)[:, None]).all()


def test_a_formula_with_strata_agrees_with_cox(plain):
    ds, model = plain
    ds = ds.assign(site=ds["subject"] // 2 % 3, age=60 + 9 * np.sin(ds["subject"]))
    ds["event_time"] = ds["event_time"] * (1 + ds["site"]) ** 0.7  # each has its own baseline
    ds["value"] = ds["value"].where(ds["time"] == 0)
    with pytest.warns(soapxr.DataWarning, match="held level"):
        survival = model.survival(ds, formula="arm * age", strata="site")
    x = np.column_stack([ds["level"], ds["arm"], ds["age"], ds["arm"] * ds["age"]])
    peer = PHReg(ds["event_time"].values, x, ds["event"].values, strata=ds["site"].values).fit()
    found = np.log(survival.hazard_ratios()["estimate"])
    assert found.index.tolist() == ["value", "arm", "age", "arm:age"]
    assert (abs(found - peer.params) < 0.3 * peer.bse).all()
    by_age = survival.hazard_ratios(at={"age": [70]}).iloc[0]
    expected = (70 - by_age["reference"]) * (found["age"] + found["arm:age"] / 2)
    assert np.log(by_age["estimate"]) == pytest.approx(expected)
    risks = survival.risk(ds, 0, 1.9)["estimate"].groupby(ds["site"]).mean()
    lived = 1.9 / (1 + ds["site"]) ** 0.7
    true = -np.expm1(-lived * np.exp(hazards.SHAPES["linear"](ds["level"], 0, ds["arm"])))
    assert_allclose(risks, true.groupby(ds["site"]).mean(), rtol=0.2)


def test_events_at_visits_have_their_hazard_there(plain):
    ds, model = plain
    ds = ds.assign(event_time=2 * np.ceil(ds["event_time"] / 2))
    survival = model.survival(ds, covariates="arm")
    assert "tied_events" in codes_of(survival.notes)
    assert survival.risk(ds, 0, 1.9)["estimate"].mean() < 0.002
    for start in (0, 4):
        free = ds.isel(subject=(ds["event_time"] > start).values)
        share = (free["event"] * (free["event_time"] == start + 2)).mean().item()
        assert survival.risk(free, start, 2)["estimate"].mean() == pytest.approx(share, rel=0.05)
    exact = model.survival(plain[0], covariates="arm").hazard_ratios()["estimate"]
    assert_allclose(survival.hazard_ratios()["estimate"], exact, rtol=0.03)


@pytest.mark.parametrize(("shape", "windows"), hazards.WINDOWS.items())
def test_the_baseline_follows_a_burst_and_a_late_start(shape, windows):
    ds, reached = hazards.cohort(1, shape, 1500)
    survival = ds.soap.fit(**QUICK).survival(ds, covariates="arm")
    for landmark, horizon in windows[:2]:
        free = (ds["event_time"] > landmark).values
        first, last = (round(t / hazards.STEP) for t in (landmark, landmark + horizon))
        true = -np.expm1(reached[free, first] - reached[free, last]).mean()
        found = survival.risk(ds.isel(subject=free), landmark, horizon)["estimate"].mean()
        assert abs(found - true) < 2 * (true / free.sum()) ** 0.5


def test_a_missing_interaction_shows_in_the_calibration():
    ds = hazards.cohort(0, lambda x, t, arm: -2.4 + np.where(arm, 2.2, -0.3) * x, 1500)[0]
    survival = ds.soap.fit(**QUICK).survival(ds, covariates="arm", shape="linear")
    assert "miscalibrated" in codes_of(survival.notes)
    (ax,) = survival.plot.calibration()
    predicted, observed = ax.lines[0].get_data()
    gap = survival.diagnostics().loc["calibration", "size"]
    assert abs(observed - predicted).mean() == pytest.approx(gap)


def test_only_covariates_of_clusters_use_up_their_degrees_of_freedom(plain):
    ds = plain[0].isel(subject=range(480))
    ds = ds.assign({f"x{k}": np.sin(ds["subject"] * (k + 1.3)) for k in range(4)})
    ds = ds.assign(site=ds["subject"] // 40, size=np.sin(ds["subject"] // 40))
    model = ds.soap.fit(cluster="site", **QUICK)
    survival = model.survival(ds, covariates=["x0", "x1", "x2", "x3", "size"])
    assert survival._joint.df == pytest.approx(12 - 2, abs=0.2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shape": "curved"}, "shape must be one of"),
        ({"covariates": "arm", "formula": "arm"}, "and not both"),
        ({"event": "arm", "censored": "event"}, "and not both"),
        ({"covariates": "arm", "strata": "arm"}, "distinct names"),
        ({"formula": "level * arm", "strata": "arm"}, "arm is both.* add a column"),
        ({"formula": "arm * time"}, "Leave time out"),
        ({"formula": "__import__('os')"}, "formula"),
    ],
)
def test_bad_options_are_named(plain, options, cause):
    with refused(cause):
        plain[1].survival(plain[0], **options)


def test_bad_requests_for_ratios_are_named(curved):
    for asked, cause in [
        ({"times": [7]}, "within the follow-up"),
        ({"at": {"age": 1}}, "at must map some of 'value', 'arm'"),
        ({"at": ["high"]}, "at needs numbers"),
        ({"at": [np.nan]}, "at needs numbers"),
    ]:
        with refused(cause):
            curved[3].hazard_ratios(**asked)


def test_the_command_has_the_same_options(curved, tmp_path, monkeypatch):
    ds, _, model, _ = curved
    monkeypatch.chdir(tmp_path)
    ds = ds.assign(CNSR=1 - ds["event"], site=ds["subject"] // 2 % 2).isel(subject=range(600))
    ds.soap.to_dataframe().to_csv("t.csv")
    model.save("m.zarr")
    for line in (
        "survival m.zarr t.csv --event-time event_time --censored CNSR --formula arm --strata site"
        " --out s.zarr --ratios r.csv --at -1,1 --at arm=1 --times 1,4 --diagnostics d.csv"
        " --plot p.png",
        "validate s.zarr t.csv --landmarks 2 --horizon 3 --folds 2",
    ):
        result = CliRunner().invoke(main, line)
        assert result.exit_code == 0, result.output
    survival = model.survival(ds, formula="arm", strata="site")
    expected = survival.hazard_ratios(at={"value": [-1, 1], "arm": 1}, times=[1, 4])
    assert_allclose(pd.read_csv("r.csv")["estimate"], expected["estimate"], rtol=1e-4)
    assert pd.read_csv("d.csv")["assumption"].tolist() == survival.diagnostics().index.tolist()
    line = "survival m.zarr t.csv --event-time event_time --event CNSR --shape linear"
    assert "Pass it as --censored CNSR" in " ".join(CliRunner().invoke(main, line).output.split())


def two_groups(rng, size):
    return rng.normal(-0.4, 0.4, size) + 2.5 * (rng.random(size) < 0.15)


def skewed(rng, size):
    return rng.exponential(size=size) - 1


@pytest.mark.parametrize("levels", [two_groups, skewed])
def test_a_marker_that_is_not_normal_is_not_taken_for_a_curve(levels):
    ds, reached = hazards.cohort(0, "linear", 2000, noise=0.7, drift=0.05, levels=levels)
    survival = ds.soap.fit(**QUICK, robust=False).survival(ds, covariates="arm")
    assert not survival.notes
    found = survival.hazard_ratios(at=[1, 2.5])
    assert_allclose(np.log(found["estimate"]), 0.7 * ([1, 2.5] - found["reference"]), rtol=0.15)
    risk, true, _ = hazards.in_thirds(pickle.loads(pickle.dumps(survival)), ds, reached, 0.5, 3)
    assert_allclose(risk, true, rtol=0.15)


def test_early_deaths_without_values_do_not_stretch_a_skewed_marker():
    ds = hazards.cohort(5, "linear", 4000, noise=0.8, levels=skewed)[0]
    seen = (np.random.default_rng(5).random(ds.sizes["obs"]) < 0.4) & (ds["time"] > 0)
    ds = ds.assign(value=ds["value"].where(seen))
    survival = ds.soap.fit(domain=(0, 6)).survival(ds, covariates="arm")
    assert not survival.notes
    assert np.log(survival.hazard_ratios()["estimate"]["value"]) == pytest.approx(0.7, abs=0.1)


def test_a_curve_is_found_in_a_skewed_marker():
    def log_hazard(x, t, arm):
        return -3 + np.minimum(0.8 * (x - 0.7) ** 2, 3)

    ds = hazards.cohort(0, log_hazard, 1500, levels=skewed)[0]
    survival = ds.soap.fit(**QUICK, robust=False).survival(ds)
    low, middle, high = np.log(survival.hazard_ratios(at=[-0.7, 0.7, 2.1])["estimate"])
    assert_allclose([low - middle, high - middle], 1.57, atol=0.5)
    assert "curved_hazard" in codes_of(survival.notes)


def test_subjects_without_values_bend_no_curve():
    """Their latents are wide, so a fit could put a high hazard where only their draws reach."""
    ds = hazards.cohort(0, "linear", 4000, drift=0.3)[0]
    seen = np.random.default_rng(0).random(ds.sizes["obs"]) < 0.3
    ds = ds.assign(value=ds["value"].where(seen & (ds["time"] > 0)))
    survival = ds.soap.fit(**QUICK, robust=False).survival(ds, covariates="arm")
    assert set(survival.diagnostics()["action"]) == {"none"}
    assert_allclose(np.log(survival.hazard_ratios()["estimate"]), [0.7, -0.5], atol=0.1)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_a_large_cohort_keeps_the_precision_of_its_ratios(cluster, monkeypatch):
    """Also for a level of which a plain sample would have three subjects."""
    ds = hazards.cohort(4, "crossing", 4000)[0]
    ds = ds.assign(rare=1 * (ds["subject"] % 67 == 0), site=ds["subject"] % 200 // 2)
    model, found = ds.soap.fit(**QUICK, robust=False, cluster=cluster), []
    for sample, drawn in (5000, 40_000), (400, 1200):
        monkeypatch.setattr("soapxr._survival.sample.SAMPLE", sample)
        monkeypatch.setattr("soapxr._survival.thinning.SUBJECTS", drawn)
        survival = model.survival(ds, covariates=["arm", "rare"])
        found.append(np.log(survival.hazard_ratios().values[:, :3]))
    widths = np.ptp(found, axis=2)
    assert_allclose(widths[1], widths[0], rtol=0.2)
    assert (abs(found[1] - found[0])[:, 0] < widths[0] / 4).all()
    early, late = np.log(
        survival.hazard_ratios(0.99, times=[1, 4.5]).loc["arm", ["lower", "upper"]].values
    )
    assert late[0] < -0.7 < late[1] < early[0] < 0.9 < early[1]
