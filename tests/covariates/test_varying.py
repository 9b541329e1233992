"""Covariates that change over time, against a known truth and a mixed model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import refused
from numpy.testing import assert_allclose

import soapxr
from soapxr._cli.arguments import main

EFFECT = -0.8
# For the tests that are not about the selection of the model.
LINES = {"n_components": 2, "residual_correlation": False}


def treated(n=300, seed=0):
    """The drug is prescribed just after the first value above 4, in a row of its own."""
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, 10, (n, 7)))
    values = rng.normal(3, 0.6, (n, 1)) + times * rng.normal(0.1, 0.05, (n, 1))
    values += rng.normal(0, 0.4, times.shape)
    high = np.maximum.accumulate(values > 4, axis=1)
    on = np.pad(high, [(0, 0), (1, 0)])[:, :-1]
    visits = pd.DataFrame({"subject": np.arange(n).repeat(7), "time": times.ravel()})
    visits = visits.assign(value=(values + EFFECT * on).ravel(), on=on.ravel() * 1.0)
    starts = visits.loc[(high & ~on).ravel(), ["subject", "time"]].assign(drug="yes")
    entries = pd.DataFrame({"subject": range(n), "time": 0.0, "drug": "no"})
    return visits, pd.concat([entries, visits, starts.assign(time=starts["time"] + 1e-6)])


def cohort_of(rows):
    return soapxr.from_dataframe(rows, time_varying=["drug"])


@pytest.fixture(scope="module")
def fitted():
    visits, rows = treated()
    ds = cohort_of(rows)
    return visits, ds, ds.soap.fit(covariates=["drug"])


def test_a_treatment_that_follows_high_values_agrees_with_a_mixed_model(fitted):
    visits, _, model = fitted
    # By statsmodels' mixedlm on these visits, with "value ~ time + on" and re_formula="~ time".
    peer, error = -0.7271, 0.0421
    ours = model.effects(visits["time"][visits["on"] > 0])["estimate"].mean()
    assert ours == pytest.approx(peer, abs=0.7 * error)
    assert ours == pytest.approx(EFFECT, abs=0.1)
    assert model.tests().loc["drug", "p_value"] < 1e-6
    assert any("not causal" in note for note in model.notes)


def test_rows_that_only_record_a_change_count_in_any_layout(fitted, tmp_path):
    visits, ds, model = fitted
    filled = soapxr.from_dataframe(visits, time_varying=["on"]).soap.fit(covariates=["on"])
    assert_allclose(filled.effects()["estimate"], model.effects()["estimate"], atol=1e-6)
    ds.to_zarr(tmp_path / "c.zarr")
    stored = xr.open_zarr(tmp_path / "c.zarr").chunk(obs=777).isel(subject=slice(None, None, -1))
    again = stored.soap.fit(covariates=["drug"], persist=False, block_size=1500)
    assert_allclose(again.effects()["upper"], model.effects()["upper"], atol=1e-6)
    model.save(tmp_path / "m.zarr")
    loaded = soapxr.load_model(tmp_path / "m.zarr").trajectories(
        stored[["value", "drug", "row_size"]], level=0.9
    )
    xr.testing.assert_allclose(loaded.sortby("subject"), model.trajectories(ds, level=0.9))


def test_a_curve_jumps_where_the_record_changes_and_predict_asks_what_if(fitted):
    _, ds, model = fitted
    table = ds.soap.to_dataframe()
    subject, time = table.loc[(table["drug"] == "yes") & (table["time"] > 4)].iloc[0, :2]
    effect, own = model.effects([time])["estimate"].item(), ds.soap.select([subject])
    for serial in (True, False):
        curve = model.trajectories(own, [time - 1e-7, time], serial=serial)["estimate"][0].values
        assert curve[1] - curve[0] == pytest.approx(effect, abs=1e-4)
    assert np.diff(model.draw(own, [time - 1e-7, time], 50)).mean() == pytest.approx(
        effect, abs=0.05
    )
    at = pd.DataFrame({"subject": subject, "time": time, "drug": ["no", "yes", None]})
    no, yes, recorded = model.predict(ds, at)["estimate"].values
    assert (yes - no, recorded) == pytest.approx((effect, yes))
    assert recorded == pytest.approx(model.trajectories(own, [time])["estimate"].item())
    with refused("never saw"):
        model.predict(ds, at.assign(drug="half"))


def test_a_value_before_the_first_record_is_refused_or_counted():
    rows = treated(60)[1]
    ds = cohort_of(rows[(rows["subject"] != 3) | rows["drug"].isna()])
    with refused("no record at or before"):
        ds.soap.fit(covariates=["drug"])
    model = ds.soap.fit(covariates=["drug"], missing_covariates="drop", **LINES)
    assert any("first record: 7 values" in note for note in model.notes)
    missing = model.trajectories(ds, [5])["estimate"].isnull()
    assert missing["subject"][missing[:, 0]].values.tolist() == [3]
    with refused("no record at or before"):
        cohort_of(rows).soap.fit(covariates=["drug"], **LINES).scores(ds)


def test_covariates_that_cannot_have_an_effect_are_refused(fitted):
    _, ds, model = fitted
    with refused("follows from the time alone"):
        ds.assign(clock=2 * ds["time"]).soap.fit("value", covariates=["clock"], **LINES)
    with refused("already uses it"):
        ds.soap.fit(covariates=["value"])
    with refused("takes no covariates"):
        ds.soap.fit(covariates=["drug"], method="least_squares")
    with refused("time_varying"):
        model.scores(ds.drop_vars("drug"))


def test_it_goes_with_other_covariates_clusters_weights_variables_and_limits():
    rows, rng = treated(120)[1], np.random.default_rng(0)
    rows = rows.assign(site=rows["subject"] % 15, weight=1.0 + rows["subject"] % 2)
    rows = rows.assign(age=rows["subject"] % 7, other=rows["value"] + rng.normal(0, 0.3, len(rows)))
    ds = soapxr.from_dataframe(
        rows, values=["value", "other"], covariates=["site", "weight", "age"], time_varying=["drug"]
    )
    options = {"cluster": "site", "weights": "weight", "detection_limits": {"value": (2.7, None)}}
    joint = ds.soap.fit(["value", "other"], covariates=["drug", "age"], **options, **LINES)
    assert_allclose(joint.effects([6])["estimate"].sel(term="drug[yes]"), EFFECT, atol=0.25)
    at = pd.DataFrame({"subject": 0, "time": 6.0, "drug": ["no", "yes"]})
    assert_allclose(
        joint.predict(ds, at)["estimate"].diff("row")[0],
        joint.effects([6])["estimate"].sel(term="drug[yes]")[:, 0],
    )


def test_the_command_line_fits_reports_and_predicts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    treated(50)[1].to_csv("t.csv")
    for line in (
        "fit t.csv --time-varying drug --out m.zarr --report r.html",
        "predict m.zarr t.csv --times 1,9 --out p.csv",
    ):
        result = CliRunner().invoke(main, line)
        assert result.exit_code == 0, result.output
    model = soapxr.load_model("m.zarr")
    expected = model.trajectories(cohort_of(treated(50)[1]), [1, 9])["estimate"].values.ravel()
    assert_allclose(pd.read_csv("p.csv")["estimate"], expected)


def test_the_means_misfit_is_no_effect_of_a_treatment_that_everyone_starts():
    p_values = []
    for rng in map(np.random.default_rng, range(6)):
        times = np.sort(rng.uniform(0, 5, (150, 6)))
        values = rng.normal(size=(150, 1)) + rng.normal(2 * np.sin(1.5 * times), 0.5)
        rows = {"time": times, "value": values, "drug": 1 * (times > rng.uniform(2, 3, (150, 1)))}
        table = pd.DataFrame({k: each.ravel() for k, each in rows.items()})
        ds = cohort_of(table.assign(subject=table.index // 6))
        model = ds.soap.fit(covariates=["drug"], n_components=2)
        p_values.append(model.tests()["p_value"].item())
    assert np.mean(np.log(p_values)) > -2  # it is -1 on average, with a deviation of 0.4


def test_what_if_columns_match_in_any_case(fitted):
    _, ds, model = fitted
    at = pd.DataFrame({"subject": 0, "time": 5.0, "Drug": ["no", "yes"]})
    assert np.diff(model.predict(ds, at)["estimate"]).item() == pytest.approx(EFFECT, abs=0.15)


@pytest.mark.parametrize("recorded", [np.asarray, np.floor])
def test_an_age_at_each_visit_advances_between_its_records(recorded, tmp_path):
    rng, n = np.random.default_rng(0), 150
    times = np.arange(6) + rng.uniform(0, 0.5, (n, 6))
    ages = rng.uniform(40, 75, (n, 1)) + times
    values = 150 - ages - times + rng.normal(0, 4, (n, 1)) + rng.normal(0, 1, (n, 6))
    columns = {"time": times, "value": values, "age": recorded(ages)}
    table = pd.DataFrame({name: own.ravel() for name, own in columns.items()})
    table = table.assign(subject=table.index // 6, age=table["age"].mask(table.index % 6 > 3))
    ds = soapxr.from_dataframe(table, time_varying=["age"])
    ds.soap.fit(covariates=["age"]).save(tmp_path / "model.zarr")
    model = soapxr.load_model(tmp_path / "model.zarr")
    assert "advancing_covariate" in [note.code for note in model.notes]
    slopes = model.trajectories(ds.chunk(obs=300), [1.7, 4.7], 1)["estimate"].mean("subject")
    assert_allclose(slopes, -2, atol=0.2)
    curves = model.trajectories(ds, [1.6, 1.8, 4.6, 4.8])["estimate"].values
    assert_allclose((curves[:, 1::2] - curves[:, ::2]).mean(axis=0) / 0.2, slopes, atol=0.02)
    at = pd.DataFrame({"subject": 0, "time": 5.0, "age": [np.nan, 5 + ages[0, 0] - times[0, 0]]})
    assert np.ptp(model.predict(ds, at)["estimate"].values) < (1 if recorded is np.floor else 1e-6)
