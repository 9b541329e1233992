"""Fits of binary values, ordinal values and counts, against known truths and plain averages."""

import pickle

import discrete
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from discrete import cohort, fit, simulate, true_mean
from numpy.testing import assert_allclose
from scipy import special

import soapxr
from soapxr._cli.arguments import main

KINDS = ["binary", "ordinal", "count"]
ARMS = {"arm": "b"}, {"arm": "a"}


def codes(model):
    return {note.code for note in model.notes}


@pytest.fixture(scope="module", params=KINDS)
def trial(request):
    table = simulate(request.param, 300, 0, effect=-1.0, base=0.5)
    return table, fit(table, request.param, covariates="arm")


def test_a_complete_trial_gives_its_averages_and_welchs_errors(trial):
    table, model = trial
    groups = table[table["time"] == 1].groupby("arm")["y"]
    (a, b), errors = groups.mean(), groups.sem()
    found = model.contrast(*ARMS, [1], measure="difference").isel(time=0)
    assert_allclose([found["estimate"], found["standard_error"]], [b - a, np.hypot(*errors)], 0.02)
    assert_allclose(model.contrast(*ARMS, [1], measure="ratio")["estimate"], b / a, 0.01)
    assert_allclose(model.mean([1], level=0.95)["estimate"], (a + b) / 2, 0.01)
    assert model.contrast(*ARMS)["scale"] == ("ratio" if model.family == "count" else "difference")
    if model.family == "binary":
        cells = 150 * np.array([b, 1 - b, a, 1 - a])
        odds = model.contrast(*ARMS, [1], measure="odds_ratio").isel(time=0)
        assert_allclose(odds["estimate"], cells[0] * cells[3] / cells[1] / cells[2], 0.01)
        assert_allclose(odds["standard_error"] / odds["estimate"], np.sum(1 / cells) ** 0.5, 0.02)


def test_averages_changes_and_slopes_are_those_of_the_means(trial):
    _, model = trial
    means = model.mean(discrete.VISITS, given={"arm": ["b", "a"]}, level=0.9)["estimate"].values
    difference = {"measure": "difference"}
    ratio = model.contrast(*ARMS, over="mean", measure="ratio")["estimate"]
    assert_allclose(ratio, means[0].mean() / means[1].mean())
    change = model.contrast(*ARMS, [1], 0, **difference)["estimate"]
    assert_allclose(change, np.diff(means[1] - means[0], prepend=0)[1:].sum() * -1)
    slope = model.contrast(*ARMS, over="slope", **difference)["estimate"]
    assert_allclose(slope, np.polyfit(discrete.VISITS, means[0] - means[1], 1)[0])
    assert_allclose(model.mean([0.4], 1), np.diff(model.mean([0.399, 0.401])) / 0.002, 1e-3)


def test_subjects_results_agree_with_each_other(trial):
    table, model = trial
    ds, at = (
        cohort(table).isel(subject=range(40)),
        pd.DataFrame({"subject": range(40), "time": 0.6}),
    )
    chances, expected = model.probabilities(ds, at), model.predict(ds, at, 0.9)
    assert chances.dims == ("obs", "outcome")
    assert_allclose(chances.sum("outcome"), 1, 1e-3)
    assert_allclose(chances @ chances["outcome"], expected["estimate"], 0.1)
    assert_allclose(model.trajectories(ds, [0.6])["estimate"][:, 0], expected["estimate"], 1e-6)
    drawn, bands = model.draw(ds, [0.6], 2000), model.trajectories(ds, [0.6], level=0.8)
    assert_allclose(drawn.mean("draw"), bands["estimate"], 0.06)
    assert_allclose((drawn < bands["upper"]).mean(), 0.9, 0, 0.01)
    assert_allclose(model.probabilities(ds.chunk(), at).compute(), chances)
    assert_allclose(pickle.loads(pickle.dumps(model)).probabilities(ds, at), chances)
    checks = model.residuals(cohort(table))
    assert_allclose(checks["fitted"] + checks["residual"], table["y"], 0, 1e-9)
    assert abs(checks["standardised"].mean()) < 0.06


def test_cross_validation_scores_probabilities(trial):
    table, model = trial
    scores = cohort(table).soap.cross_validate(family=model.family, folds=2)
    ours, _, population = scores["log_loss"].values
    last = table[table["time"] == 1]["y"].value_counts(normalize=True)
    assert ours < population - 0.03
    assert_allclose(population, -last @ np.log(last), 0.06)
    assert scores["mse"].idxmin() == "soap"


def test_plots_and_the_report_show_shares_and_calibration(trial, tmp_path):
    table, model = trial
    fitted, seen = model.plot.shares(ds := cohort(table)).lines[:2]
    first = table.assign(y=table["y"] == (model.family == "binary")).groupby("time")["y"].mean()
    assert_allclose(seen.get_ydata(), first)
    assert_allclose(fitted.get_ydata(), first, 0, 3 * (0.25 / 300) ** 0.5)
    dots = model.plot.calibration(ds).lines[1]
    assert_allclose(dots.get_ydata(), dots.get_xdata(), 0.35, 0.1)
    model.plot.summary(ds)
    model.report(
        ds.isel(subject=range(80)), tmp_path / "page.html", individuals=model.family == "count"
    )
    assert "Shares observed" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("family", "design", "tolerance"),
    [
        ("binary", {"spread": 1.5}, 0.04),
        ("ordinal", {"spread": 1.5, "irregular": True}, 0.03),
        ("gamma", {"base": -1, "spread": 1.4}, 0.07),
    ],
)
def test_means_allow_for_drop_out_after_bad_values(family, design, tolerance):
    table, truth = (
        simulate(family, 12_000, 1, dropout=0.25, **design),
        true_mean(family, 0.75, **design),
    )
    assert table[table["time"].between(0.7, 0.8)]["y"].mean() < 0.85 * truth
    assert_allclose(fit(table, family).mean([0.75]), truth, tolerance)


def test_an_adjusted_mean_averages_over_the_covariates():
    rng, n = np.random.default_rng(0), 3000
    table = simulate("count", n, 0)
    age = rng.normal(size=n)[table["subject"]]
    slope = np.where(table["arm"] == "b", 0.9, 0.3)
    table = table.assign(age=age, y=rng.poisson(np.exp(slope * age)))
    model = fit(table, "count", formula="arm * age")
    truth = [np.exp(each * age).mean() for each in (0.3, 0.9)]
    assert_allclose(model.mean([0.5], given={"arm": ["a", "b"]})[:, 0], truth, 0.04)
    assert_allclose(model.mean([0.5], given={"arm": "b", "age": 1}), np.exp(0.9), 0.04)
    assert not np.isin(model._fitted.population.profiles, age).any()


def test_a_changing_treatment_weights_and_clusters():
    rng, table = np.random.default_rng(0), simulate("binary", 2000, 0)
    own = table["subject"]
    dose, level = rng.random(len(own)) < 0.5, rng.normal(size=2000)[own]
    y = rng.random(len(own)) < special.ndtr(0.8 * dose + level + np.where(own % 2, 1, -1))
    table = table.assign(y=y, dose=dose, site=own % 100, w=np.where(own % 2, 3.0, 1.0))
    ds = soapxr.from_dataframe(table, values="y", covariates=["site", "w"], time_varying="dose")
    model = ds.soap.fit(family="binary", formula="const(dose)", weights="w", cluster="site")
    truth = [special.ndtr((x + np.array([1, -1])) / 2**0.5) @ [0.75, 0.25] for x in (0.8, 0)]
    found = model.contrast({"dose": 1}, {"dose": 0}, over="mean")
    assert abs(found["estimate"] + np.diff(truth)[0]) < 2.5 * found["standard_error"] < 0.04
    assert found["df"] < 100


@pytest.mark.parametrize("by_subject", [False, True])
def test_an_exposure_gives_rates(by_subject):
    rng, table = np.random.default_rng(0), simulate("count", 600, 0)
    days = (
        rng.choice([0, 10, 300], 600)[table["subject"]]
        if by_subject
        else rng.choice([0, 10, 300], len(table))
    )
    table = table.assign(days=days, y=rng.poisson(0.02 * days))
    reading = {"covariates": "days", "values": "y"} if by_subject else {"values": ["y", "days"]}
    ds = soapxr.from_dataframe(table, **reading)
    model = ds.chunk(500).soap.fit(family="count", exposure="days", block_size=700)
    assert_allclose(model.mean([0.5]), 0.02, 0.04)
    assert model.n_missing == (days == 0).sum()
    at = pd.DataFrame({"subject": 1, "time": 0.5, "days": [1, 100]})
    assert_allclose(model.predict(ds, at)["estimate"], [0.02, 2], 0.1)
    assert_allclose(model.probabilities(ds, at, [0])[:, 0], np.exp([-0.02, -2]), 0.15)
    assert ds.soap.cross_validate(family="count", exposure="days", folds=2)["mse"][0] < 4
    with pytest.raises(soapxr.SoapError, match="must be above zero"):
        ds.assign(days=ds["days"] - 10).soap.fit("y", family="count", exposure="days")
    with pytest.raises(soapxr.SoapError, match="exposure 'days' must be a number in the cohort"):
        model.trajectories(ds.drop_vars("days"))


def test_thresholds_are_found():
    rng, cuts = np.random.default_rng(0), np.array([-3, -0.5, 0, 0.2, 2.5])
    table = simulate("binary", 1500, 0)
    latent = 3 * (table["arm"] == "b") - 1.5 + rng.normal(size=1500)[table["subject"]]
    model = fit(
        table.assign(y=np.digitize(latent + rng.normal(size=len(table)), cuts)),
        "ordinal",
        covariates="arm",
    )
    found = np.diff(model._fitted.family.thresholds) / model.noise_variance**0.5
    assert_allclose(found, np.diff(cuts), 0.1)


def test_values_that_never_go_back_are_forecast_so():
    table = simulate("ordinal", 400, 0, spread=0.3)
    table["y"] = table.groupby("subject")["y"].cummax()
    model, known = fit(table, "ordinal"), table[table["time"] == 0.5].set_index("subject")["y"]
    at = pd.DataFrame({"subject": known.index, "time": 0.75})
    chances = model.probabilities(cohort(table[table["time"] <= 0.5]), at)
    assert "persistent_levels" in codes(model)
    assert (
        chances.where(chances["outcome"] < xr.DataArray(known.values, dims="obs")).sum()
        < 0.01 * 400
    )


@pytest.mark.parametrize("family", ["binary", "count"])
def test_a_group_without_events_gets_finite_and_honest_results(family):
    table = simulate(family, 60, 0)
    model = fit(table.assign(y=table["y"] * (table["arm"] == "a")), family, covariates="arm")
    found = model.contrast(*ARMS, measure="ratio")
    assert "no_events" in codes(model)
    assert model.converged
    assert ((found["lower"] > 1e-5) & (found["upper"] > 0.03) & (found["estimate"] < 0.1)).all()
    assert (model.mean(discrete.VISITS, given=ARMS[0], level=0.95)["upper"] > 1 / 30).all()
    assert model.tests()["p_value"].item() < 0.01


def test_subjects_who_never_change_do_not_run_away():
    table = simulate("binary", 200, 0)
    model = fit(table.assign(y=table["subject"] % 4 == 0), "binary")
    assert model.converged
    assert model.covariance([0.5]).item() < 25**2
    assert_allclose(model.mean([0.5]), 0.25, 0.03)


def test_a_level_that_nobody_has_keeps_its_place():
    table = simulate("ordinal", 200, 0)
    model = fit(table.assign(y=table["y"] + (table["y"] > 1)), "ordinal")
    chances = model.probabilities(cohort(table), table[:20])
    assert "empty_level" in codes(model)
    assert list(chances["outcome"]) == [0, 1, 2, 3, 4]
    assert 0 < chances.sel(outcome=2).max() < 0.01


@pytest.mark.parametrize(("family", "value"), [("binary", 2), ("count", -1), ("count", 0.5)])
def test_a_value_outside_the_family_is_refused(family, value):
    table = simulate(family, 60, 0)
    model, table.loc[7, "y"] = fit(table, family), value
    for call in (lambda: fit(table, family), lambda: model.trajectories(cohort(table))):
        with pytest.raises(soapxr.SoapError, match=f"has the values '{value}', but family"):
            call()


def test_codes_get_a_warning_and_bounds_exclude_them():
    table = simulate("ordinal", 200, 0)
    ds = cohort(table.assign(y=table["y"].where(table.index % 51 > 0, 99)))
    for family in ("ordinal", "count"):
        with pytest.warns(soapxr.DataWarning, match="missing-value code"):
            ds.soap.fit(family=family)
    model = ds.soap.fit(family="ordinal", bounds=(0, 3))
    assert_allclose(model.mean([0.5]), table["y"].mean(), 0.05)
    assert model.residuals(ds)["gross"].sum() == 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, "family"),
        ({"family": "binary", "transform": "log"}, "only for normal values"),
        ({"family": "binary", "method": "least_squares"}, "only for normal values"),
        ({"family": "binary", "exposure": "y"}, "needs family='count'"),
        ({"family": "binary", "bounds": (None, 0.5)}, "Every value of y is 0"),
        ({"family": "binary", "covariates": "age"}, "repeats the value of y at time 0"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    table = simulate("binary", 60, 0)
    with pytest.raises(soapxr.SoapError, match=message):
        cohort(table.assign(age=table.groupby("subject")["y"].transform("first"))).soap.fit(
            **options
        )


def test_only_a_faulty_join_makes_duplicates():
    table = simulate("binary", 100, 0)
    assert "duplicates" in codes(fit(pd.concat([table, table]), "binary"))
    assert "duplicates" not in codes(fit(pd.concat([table, simulate("binary", 100, 1)]), "binary"))


@pytest.mark.parametrize("family", KINDS)
def test_the_default_family_names_the_right_one(family):
    model = fit(simulate(family, 200, 0), "normal")
    (note,) = (each for each in model.notes if each.code in ("discrete", "floor", "ceiling"))
    assert f"family={family!r}" in note


def observed(family, latent, rng):
    if family == "count":
        return rng.poisson(np.exp(0.6 * latent))
    return np.digitize(
        latent + rng.normal(size=latent.shape), [0] if family == "binary" else [-1, 0, 1]
    )


@pytest.mark.parametrize("family", KINDS)
def test_a_laboratory_value_informs_a_discrete_one(family):
    rng, table = np.random.default_rng(0), simulate("binary", 600, 0, irregular=True)
    u, v = rng.normal(size=(2, 600))[:, table["subject"]]
    table = table.assign(
        y=observed(family, 1.3 * u, rng), lab=0.8 * u + 0.6 * v + rng.normal(0, 0.5, len(u))
    )
    ds = soapxr.from_dataframe(table, values=["y", "lab"])
    model = ds.soap.fit(["lab", "y"], family={"y": family})
    assert model.family == {"lab": "normal", "y": family}
    assert_allclose(model.correlation(0.5)[0, 1], 0.8, 0, 0.08)
    at, hidden = table.groupby("subject").head(1), ds.assign(y=ds["y"].where(False))
    chances = model.probabilities(hidden, at)
    assert np.corrcoef(chances @ chances["outcome"], u[::5])[0, 1] > 0.6


@pytest.mark.parametrize("family", KINDS)
def test_latent_classes(family):
    rng, table = np.random.default_rng(0), simulate("binary", 900, 0, irregular=True)
    own, rising = table["subject"], rng.random(900) < 0.35
    level = rng.normal(size=900)[own]
    one = table.assign(y=observed(family, 1.3 * level, rng))
    assert fit(one, family).subgroups(cohort(one), max_groups=2).n_groups == 1
    two = table.assign(
        y=observed(family, 0.3 * level + np.where(rising[own], 5 * table["time"] - 1, -1), rng)
    )
    groups = fit(two, family).subgroups(cohort(two), max_groups=3)
    truth = [observed(family, x + 0.3 * rng.normal(size=10**5), rng).mean() for x in (-1, 3)]
    assert_allclose(groups.curves([0.8])[:, 0], truth, 0.12, 0.07)
    assert np.mean(groups.membership(cohort(two)).argmax("group") == rising) > 0.93


@pytest.mark.parametrize("family", ["binary", "count"])
def test_a_hazard_follows_the_latent_value(family):
    rng, table = np.random.default_rng(0), simulate("binary", 1500, 0, irregular=True)
    level, own = 1.3 * rng.normal(size=1500), table["subject"]
    end = np.minimum(rng.exponential(1 / (0.7 * np.exp(0.7 * level))), 1)
    table = table.assign(
        y=np.where(table["time"] < end[own], observed(family, level[own], rng), np.nan)
    )
    ds = cohort(table).assign(event_time=("subject", end), event=("subject", end < 1))
    model = ds.soap.fit(family=family, domain=(0, 1))
    survival, truth = model.survival(ds, shape="linear"), observed(family, level, rng).mean()
    ratio = np.log(survival.hazard_ratios()["estimate"].item()) * (0.6 if family == "count" else 1)
    assert_allclose(ratio, 0.7, 0.2)
    assert abs(survival.mean([0.8]) - truth) < 0.6 * abs(model.mean([0.8]) - truth)


def test_a_fit_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    table, path = simulate("ordinal", 200, 0), tmp_path / "fit.json"
    first = fit(table, "ordinal", checkpoint=path)
    monkeypatch.setattr("soapxr._estimation.families._likeliest", None)  # they are not sought again
    again = fit(table, "ordinal", checkpoint=path)
    assert_allclose(again.mean(), first.mean(), 1e-3)
    with pytest.raises(soapxr.SoapError, match="other family"):
        fit(table, "count", checkpoint=path)


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, words = simulate("count", 100, 0).assign(days=7), ["none", "some", "many"]
    table["stage"] = np.array(words)[np.minimum(table["y"], 2).astype(int)]
    table.to_csv("visits.csv", index=False)
    table[:3].to_csv("at.csv", index=False)
    for line in [
        "fit visits.csv --value y --family count --exposure days --covariate arm --out y.zarr",
        "contrast y.zarr --given arm=b --reference arm=a --measure difference --out d.csv",
        "predict y.zarr visits.csv --at at.csv --out y.csv",
        "fit visits.csv --value stage --category stage=none,some,many --family ordinal --out s",
        "predict s visits.csv --at at.csv --probabilities --out s.csv",
    ]:
        assert (result := CliRunner().invoke(main, line)).exit_code == 0, result.output
    means = table.pivot_table("y", "time", "arm")
    assert_allclose(pd.read_csv("d.csv")["estimate"], (means["b"] - means["a"]) / 7, 0, 1e-3)
    expected = soapxr.load_model("y.zarr").predict(cohort(table), table[:3])["estimate"]
    assert_allclose(pd.read_csv("y.csv")["estimate"], expected)
    assert list(pd.read_csv("s.csv", keep_default_na=False)["outcome"]) == words * 3


@pytest.mark.slow
def test_a_streamed_fit_on_a_cluster_is_the_same(client, tmp_path):
    table = simulate("ordinal", 3000, 0, dropout=0.2)
    cohort(table).to_zarr(tmp_path / "cohort.zarr")
    options = {"family": "ordinal", "covariates": "arm", "sample_size": 500}
    streamed = xr.open_zarr(tmp_path / "cohort.zarr").soap.fit(
        persist=False, block_size=4000, **options
    )
    xr.testing.assert_allclose(
        streamed.contrast(*ARMS), fit(table, **options).contrast(*ARMS), 1e-4, 1e-6
    )


@pytest.mark.slow
def test_the_discrete_protocol(reference):
    mixed, best = np.exp(np.log(discrete.loss_ratios()[["mixed", "best"]]).mean())
    assert mixed < 0.96
    assert best < 1.04


def balanced(y, **covariates):
    subject, time = np.indices(y.shape)
    table = {"subject": subject, "time": time, "y": y, "arm": np.array(["a", "b"])[subject % 2]}
    table |= {name: values[subject] for name, values in covariates.items()}
    return pd.DataFrame({name: column.ravel() for name, column in table.items()}).dropna()


@pytest.mark.parametrize(
    "rates",
    [
        lambda rng: 20.0 * (rng.random(200) < 0.5),
        lambda rng: 5.0 * (rng.random(200) < 0.2),
        lambda rng: rng.gamma(0.2, 25, 200),
        lambda rng: rng.lognormal(0, 3, 200),
    ],
)
def test_counts_far_from_lognormal_keep_their_plain_means(rates):
    rng = np.random.default_rng(0)
    table = balanced(y := rng.poisson(rates(rng)[:, None], (200, 6)))
    model = fit(table, "count", covariates="arm")
    assert not codes(model) & {"not_converged", "no_events"}
    assert_allclose(model.mean(range(6), level=0.95)["estimate"], y.mean(axis=0), 0.01)
    ratios = y[1::2].mean(axis=0) / y[::2].mean(axis=0)
    assert_allclose(model.contrast(*ARMS, range(6))["estimate"], ratios, 0.01)
    unseen = model.trajectories(cohort(table.assign(y=np.nan)), [2])
    assert 1 / 3 < unseen.mean() / y.mean() < 3


def test_the_mean_count_is_right_where_the_terms_are_wrong():
    rng = np.random.default_rng(1)
    age = rng.lognormal(size=400)
    y = rng.poisson(3 * (age * rng.lognormal(0, 0.5, 400))[:, None], (400, 4))
    for formula, noted in ("age", True), ("log(age)", False):
        model = fit(balanced(y, age=age), "count", formula=formula)
        assert_allclose(model.mean(range(4), level=0.95)["estimate"], y.mean(axis=0), 0.06)
        assert ("count_misfit" in codes(model)) == noted


def test_arms_that_differ_only_in_correlation_show_no_effect_after_drop_out():
    rng, n = np.random.default_rng(0), 6000
    levels = np.tile([0.5, 2.5], n // 2)[:, None] * rng.normal(size=(n, 1))
    y = 1.0 * (levels + rng.normal(size=(n, 4)) > 0)
    leaves = (y == 1) & (rng.random(y.shape) < 0.4)
    table = balanced(np.where(leaves.cumsum(axis=1) == leaves, y, np.nan))
    assert np.ptp(table[table["time"] == 3].groupby("arm")["y"].mean()) > 0.15
    assert abs(fit(table, "binary", covariates="arm").contrast(*ARMS, [3])["estimate"]) < 0.04


def test_many_cells_without_events_do_not_raise_the_prevalence():
    rng = np.random.default_rng(1)
    y = 1.0 * (rng.normal(size=(160, 1)) + rng.normal(size=(160, 4)) > 2)
    model = fit(balanced(y, site=(np.arange(160) // 8).astype(str)), "binary", covariates="site")
    assert_allclose(model.mean(range(4), level=0.95)["estimate"], y.mean(axis=0), 0, 2 / 160)
