"""The joint model of curves and events, as users call it."""

import pickle
from unittest import mock

import events
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import refused
from numpy.testing import assert_allclose

import soapxr
from soapxr._cli.arguments import main


@pytest.fixture(scope="module")
def fitted():
    ds = events.simulated(3, 400)
    model = ds.soap.fit(domain=(0, 8))
    return ds, model, model.survival(ds, covariates=["arm"])


@pytest.mark.parametrize("design", events.DESIGNS.values(), ids=list(events.DESIGNS))
def test_the_ratios_and_the_corrected_mean_are_near_the_truth(design):
    (errors, _), (corrected, fitted) = events.trial(0, n=4000, **design)
    assert abs(errors[0]) < 0.08
    assert abs(errors[1:]).max() < 0.35
    assert abs(corrected) < max(abs(fitted) / 3, 0.06)


def test_no_later_value_and_no_event_enters_a_risk(fitted):
    ds, _, survival = fitted
    found = survival.risk(ds, 2, 3, 0.9)
    changed = ds.assign(value=ds["value"].where(ds["time"] <= 2, 1e6)).drop_vars(
        ["event", "event_time"]
    )
    xr.testing.assert_identical(survival.risk(changed, 2, 3, 0.9), found)
    lazy = survival.risk(ds.chunk(obs=300).isel(subject=slice(90, 0, -1)), 2, 3)
    assert lazy["estimate"].chunks
    assert_allclose(lazy["estimate"], found["estimate"][90:0:-1], atol=1e-5)
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()


def test_cumulative_incidences_match_the_observed_ones():
    ds = events.simulated(0, 1500, causes=(1.0, -0.5))
    ds["event"] = "subject", np.array(["censored", "death", "transplant"], object)[ds["event"]]
    survival = ds.soap.fit(domain=(0, 8)).survival(ds, covariates=["arm"])
    assert survival.hazard_ratios().index[2] == ("transplant", "value")
    found = survival.cross_validate(ds, [1], 4, folds=2)
    joint = found.sel(predictor="joint")
    assert_allclose(joint["predicted"], joint["observed"], atol=0.07)
    assert (joint["brier"] < found["brier"].sel(predictor="kaplan_meier")).all()
    assert len(survival.plot.calibration(found)) == 2
    ax = survival.plot.subject(ds, 5, 1, 4)[-1]
    assert_allclose(
        [line.get_ydata()[-1] for line in ax.lines],
        survival.risk(ds, 1, 4)["estimate"].sel(subject=5),
        atol=1e-5,
    )


def test_passes_over_a_store_on_a_cluster_reach_the_same_fit(fitted, client, tmp_path):
    ds, model, survival = fitted
    ds.to_zarr(tmp_path / "c.zarr")
    stored = xr.open_zarr(tmp_path / "c.zarr").chunk(obs=400, subject=90)
    with mock.patch("soapxr._survival.fit.SUBJECTS_PER_CHUNK", 150):
        whole = model.survival(stored, covariates=["arm"])
    assert_allclose(whole.hazard_ratios(), survival.hazard_ratios(), rtol=1e-5, atol=1e-12)


def test_a_sample_only_steers_the_fit(monkeypatch):
    ds = events.simulated(0, 3000)
    model = ds.soap.fit(domain=(0, 8))
    expected = np.log(model.survival(ds, covariates=["arm"]).hazard_ratios().values[:, :3])
    monkeypatch.setattr("soapxr._survival.sample.SAMPLE", 1000)
    found = np.log(model.survival(ds, covariates=["arm"]).hazard_ratios().values[:, :3])
    assert (abs(found - expected) < 0.1 * np.ptp(expected, axis=1)[:, None]).all()


def test_weights_count_as_repeats_and_clusters_as_units(fitted):
    ds = fitted[0]
    table = ds.soap.to_dataframe().assign(
        site=lambda t: t["subject"], weight=lambda t: 1 + 2 * t["arm"]
    )
    columns = ["event_time", "event", "arm", "site", "weight"]
    copies = [table.assign(subject=table["subject"] + 1000 * k) for k in range(3)]

    def ratios(rows, **options):
        ds = soapxr.from_dataframe(rows, covariates=columns)
        return np.log(
            ds.soap.fit(domain=(0, 8), **options).survival(ds).hazard_ratios().iloc[0, :3]
        )

    repeated = pd.concat([table, *(each[each["arm"] == 1] for each in copies[1:])])
    weighted, clustered = ratios(table, weights="weight"), ratios(repeated, cluster="site")
    assert_allclose(weighted, clustered, atol=0.04)
    assert np.ptp(ratios(repeated)) < 0.8 * np.ptp(clustered)


def test_event_times_may_be_dates(fitted):
    ds, _, survival = fitted
    table = ds.soap.to_dataframe()
    start = pd.Timestamp("2001") + pd.to_timedelta(table["subject"], "D")
    dates = {k: start + pd.to_timedelta(table[k] * 365.25, "D") for k in ("time", "event_time")}
    table, columns = table.assign(**dates, start=start), ["event_time", "event", "arm"]
    dated = soapxr.from_dataframe(table, covariates=columns, origin="start", time_unit="years")
    found = dated.soap.fit(domain=(0, 8)).survival(dated, covariates=["arm"])
    assert_allclose(found.hazard_ratios(), survival.hazard_ratios(), rtol=1e-3, atol=1e-6)
    calendar = soapxr.from_dataframe(table, covariates=[*columns, "start"])
    model = calendar.soap.fit()
    with refused("entry= must name"):
        model.survival(calendar)
    found = model.survival(calendar, entry="start")
    assert np.log(found.hazard_ratios()["estimate"].item()) == pytest.approx(1, abs=0.2)
    assert found.risk(calendar, "2003-01-01", pd.Timedelta(days=700))["horizon"] == 700


def test_values_after_the_event_are_left_out_and_counted(fitted):
    ds, model, survival = fitted
    table = ds.soap.to_dataframe()
    late = (
        table.groupby("subject")
        .head(1)[:30]
        .assign(time=lambda t: t["event_time"] + 0.01, value=9.0)
    )
    more = soapxr.from_dataframe(
        pd.concat([table, late]), covariates=["event_time", "event", "arm"]
    )
    found = model.survival(more, covariates=["arm"])
    assert_allclose(found.hazard_ratios(), survival.hazard_ratios())
    assert "30 values" in found.notes[0]
    for cohort in (more, more.chunk(obs=500)):
        found = more.soap.fit(domain=(0, 8), robust=False).survival(cohort, covariates=["arm"])
        expected = ds.soap.fit(domain=(0, 8), robust=False).survival(ds, covariates=["arm"])
        assert_allclose(found.hazard_ratios(), expected.hazard_ratios(), rtol=1e-4, atol=1e-9)


def test_a_placeholder_time_is_censored(fitted):
    ds, model, survival = fitted
    odd = ds.assign(event_time=ds["event_time"].where(ds["subject"] != 7, 9999))
    with pytest.warns(soapxr.DataWarning, match="censored at 7.98"):
        found = model.survival(odd, covariates=["arm"]).hazard_ratios()
    assert_allclose(found["estimate"], survival.hazard_ratios()["estimate"], rtol=0.05)


def test_a_risk_says_when_it_takes_the_latest_value_for_an_error(fitted):
    new = soapxr.from_lists([[0, 1, 2]] * 2, [[0, 0.2, 0.5], [0, 0.2, 30]])
    with pytest.warns(soapxr.DataWarning, match="latest value of 1 of"):
        found = fitted[2].risk(new.assign(arm=("subject", [0, 0])), 2, 3)
    assert found["last_excluded"].values.tolist() == [False, True]


def test_covariates_that_follow_from_one_another_are_refused(fitted):
    ds, model, _ = fitted
    with refused("follow from one another"):
        model.survival(ds.assign(other=1 - ds["arm"]), covariates=["arm", "other"])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda ds: {"event": ds["event"] + 1}, "means that there was no event"),
        (lambda ds: {"event": 0 * ds["event"]}, "No subject has an event"),
        (lambda ds: {"event": ds["event"] * (ds["subject"] < 9)}, "needs at least 10"),
        (lambda ds: {"event": ds["event_time"]}, "must be 0 without an event"),
        (lambda ds: {"event": ds["event"].where(ds["subject"] > 0)}, "event is missing"),
        (lambda ds: {"event_time": ds["event_time"] - 1}, "lies before time 0"),
        (lambda ds: {"event_time": ds["event_time"].astype(str)}, "must hold numbers"),
        (lambda ds: {"arm": ds["time"]}, "changes over time"),
    ],
)
def test_bad_events_are_named(fitted, change, cause):
    ds, model, _ = fitted
    with refused(cause):
        model.survival(ds.assign(change(ds)), covariates=["arm"])


def test_a_risk_stays_within_the_follow_up(fitted):
    for landmark, horizon, cause in ((6, 3, "must lie within"), (2, 0, "above zero")):
        with refused(cause):
            fitted[2].risk(fitted[0], landmark, horizon)


def test_it_is_saved_and_pickled_whole(fitted, tmp_path):
    ds, model, survival = fitted
    for own in (survival, model.survival(ds)):
        own.save(tmp_path / "s.zarr", overwrite=True)
        for loaded in (soapxr.load_model(tmp_path / "s.zarr"), pickle.loads(pickle.dumps(own))):
            assert repr(loaded) == repr(own)
            xr.testing.assert_allclose(loaded.risk(ds, 1, 2, 0.9), own.risk(ds, 1, 2, 0.9))
            xr.testing.assert_allclose(loaded.mean(), own.mean())


def test_the_command_line_converts_event_times_with_the_others(fitted, tmp_path, monkeypatch):
    ds, _, survival = fitted
    monkeypatch.chdir(tmp_path)
    table = ds.soap.to_dataframe()
    table.assign(time=table["time"] * 12, event_time=table["event_time"] * 12).to_csv("t.csv")
    for line in (
        "fit t.csv --time-unit years --domain 0 8 --out m.zarr",
        "survival m.zarr t.csv --event-time event_time --event event --covariate arm --out s.zarr"
        " --checkpoint resume.json",
        "survival s.zarr t.csv --landmark 2 --horizon 3 --risks risks.csv --ratios ratios.csv",
        "validate s.zarr t.csv --landmarks 2 --horizon 3 --folds 2 --out scores.csv",
    ):
        result = CliRunner().invoke(main, f"{line} --source-time-unit months")
        assert result.exit_code == 0, result.output
    assert "soapxr_checkpoint" in (tmp_path / "resume.json").read_text()
    assert_allclose(
        pd.read_csv("risks.csv")["estimate"], survival.risk(ds, 2, 3)["estimate"], atol=1e-3
    )
    assert pd.read_csv("ratios.csv")["term"].tolist() == ["value", "arm"]
    assert pd.read_csv("scores.csv").set_index("predictor")["brier"].idxmax() == "kaplan_meier"


def test_a_pandas_column_of_text_can_be_the_event(fitted):
    ds, model, survival = fitted
    ds = ds.assign(event=ds["event"].to_series().map({0: "alive", 1: "dead"}).astype("string"))
    found = model.survival(ds, covariates=["arm"])
    assert_allclose(found.hazard_ratios(), survival.hazard_ratios())
    assert found.cross_validate(ds, 2, 3, folds=2)["events"] > 0
