"""Results say where short, late or coarse follow-up does not bear them out."""

import re

import hazards
import numpy as np
import pandas as pd
import pytest
from helpers import refused
from scipy import optimize

import soapxr
from soapxr._core.notes import codes_of

QUICK = {"n_components": 1, "n_basis": 4, "residual_correlation": False}


def fitted(level, entry, exits, event, last=0.9):
    """Each subject's true value is constant, and is seen at entry, halfway and near its exit."""
    rng, who = np.random.default_rng(0), np.repeat(np.arange(len(level)), 3)
    table = pd.DataFrame({"entry": entry, "event_time": exits, "event": event}).iloc[who]
    time = table["entry"] + np.resize([0, 0.5, last], len(who)) * (exits - entry)[who]
    table = table.assign(subject=who, time=time, value=rng.normal(level[who], 0.1))
    ds = soapxr.from_dataframe(table, covariates=["entry", "event_time", "event"])
    return ds.soap.fit(**QUICK).survival(ds, entry="entry", shape="linear")


def test_calibration_ends_while_those_at_risk_are_followed():
    rng = np.random.default_rng(0)
    level, entry = rng.normal(size=1500), rng.uniform(0, 30, 1500)
    ends, limits = entry + rng.exponential(20 * np.exp(-0.6 * level)), entry + 6
    survival = fitted(level, entry, np.minimum(ends, limits), ends < limits)
    assert 2 < np.ptp(survival._joint.agreement.window) < 6
    assert survival.diagnostics().loc["calibration", "p_value"] > 0.01


def test_the_shrinkage_by_tied_times_is_stated():
    rng = np.random.default_rng(0)
    level = rng.normal(size=4000)
    visit = np.ceil(rng.exponential(2 * np.exp(-0.8 * level)))
    survival = fitted(level, 0, np.minimum(visit, 3), visit <= 3, last=0.999)
    (note,) = (each for each in survival.notes if each.code == "shrunk_ratios")

    def exact(x):  # the likelihood of grouped times
        hazard = np.exp(x[0] + x[1] * level)
        return hazard @ np.minimum(visit - 1, 3) - np.log(-np.expm1(-hazard)) @ (visit <= 3)

    truth = optimize.minimize(exact, [0, 0]).x[1]
    shrunk = 1 - np.log(survival.hazard_ratios()["estimate"].item()) / truth
    assert int(re.search(r"(\d+)%", note)[1]) / 100 == pytest.approx(shrunk, abs=0.03)
    assert "events_beyond_curves" not in codes_of(survival.notes)


@pytest.fixture(scope="module")
def stratified():
    ds = hazards.cohort(0, "linear", 300)[0]
    short = (ds["arm"] == 1) & (ds["event_time"] > 2)
    ds = ds.assign(event_time=ds["event_time"].where(~short, 2), event=ds["event"].where(~short, 0))
    ds["age"] = 50 + ds["subject"] % 20
    table = ds.soap.to_dataframe().query("time < event_time")
    ds = soapxr.from_dataframe(table, covariates=["event_time", "event", "arm", "age"])
    return ds, ds.soap.fit(domain=(0, 6), **QUICK).survival(ds, covariates="age", strata="arm")


def test_risks_beyond_a_stratum_follow_the_policy_for_outside(stratified, tmp_path):
    ds, survival = stratified
    survival.save(tmp_path / "s.zarr")
    survival = soapxr.load_model(tmp_path / "s.zarr")
    assert survival.risk(ds, 1, 1, outside="error")["estimate"].notnull().all()
    survival.risk(ds.soap.select([0, 2]), 1, 3, outside="error")
    assert (survival.risk(ds, 1, 3, outside="nan")["estimate"].isnull() == ds["arm"]).all()
    with pytest.warns(soapxr.DomainWarning, match="'1' were not followed over all of 1 to 4"):
        survival.risk(ds, 1, 3)
    with refused("not followed"):
        survival.risk(ds, 1, 3, outside="error")


@pytest.mark.parametrize(("name", "near", "far"), [("value", 2, 45), ("age", 70, 700)])
def test_ratios_far_from_the_fitted_values_get_a_warning(stratified, name, near, far):
    with pytest.warns(soapxr.DomainWarning, match=rf"{name} \({far}\) lie far outside"):
        stratified[1].hazard_ratios(at={name: [near, far]})
