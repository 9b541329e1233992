"""A model's results and diagnostics."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import GRID, component_errors, curves, refused, warns
from numpy.testing import assert_allclose
from scipy.stats import mannwhitneyu

import soapxr
from soapxr.datasets import simulate, true_components

SMALL = {"n_components": 2, "n_basis": 5, "residual_correlation": False}


def test_trajectories_are_scores_times_components(cohort, model, method):
    model = model if method == "shrinkage" else cohort.soap.fit(method=method, domain=(0, 1))
    assert_allclose(
        curves(model, cohort), model.scores(cohort).values @ model.components(GRID).values
    )
    centred = (
        model.scores(cohort, centred=True).values @ model.components(GRID, centred=True).values
    )
    assert_allclose(curves(model, cohort), model.mean(GRID).values + centred)
    assert_allclose(curves(model, cohort).mean(axis=0), model.mean(GRID), atol=0.02)


@pytest.mark.parametrize("derivative", [1, 2])
def test_derivatives_are_in_the_users_units(cohort, derivative):
    ds = cohort.assign_coords(time=cohort["time"] * 50)
    model, times = ds.soap.fit(**SMALL), np.array([10.0, 30.0])
    below, above = (
        model.trajectories(ds, times + h, derivative - 1)["estimate"].values for h in (-1e-4, 1e-4)
    )
    assert_allclose(
        model.trajectories(ds, times, derivative)["estimate"], (above - below) / 2e-4, atol=1e-7
    )


@pytest.mark.parametrize("chunks", [None, 150])
def test_predict_keeps_the_order_of_at(cohort, model, chunks):
    rng = np.random.default_rng(0)
    at = pd.DataFrame(
        {"subject": rng.integers(400, size=60), "time": rng.choice(GRID, 60)}, rng.permutation(60)
    )
    ds = cohort.chunk(chunks) if chunks else cohort
    expected = model.trajectories(cohort, GRID)["estimate"].sel(at.to_xarray())
    for form in (at, at.to_xarray()):
        found = model.predict(ds.sortby("age"), form)
        assert_allclose(found["estimate"], expected)
        assert list(found["subject"].values) == list(at["subject"])
    assert model.predict(ds, at[:0])["estimate"].size == 0


def test_times_outside_the_domain(cohort, model):
    beyond, ends = [-1, 0.5, 2], [0, 0.5, 1]
    at = pd.DataFrame({"subject": 3, "time": beyond})
    calls = {
        "trajectories": lambda times, **o: model.trajectories(cohort, times, **o)["estimate"][3],
        "components": lambda times, **o: model.components(times, **o)[0],
        "mean": lambda times, **o: model.mean(times, **o),
        "predict": lambda times, **o: model.predict(cohort, at.assign(time=times), **o)["estimate"],
    }
    for call in calls.values():
        with warns("outside the fitted domain") as caught:
            assert_allclose(call(beyond), call(ends))
        assert [warning.filename for warning in caught] == [__file__]
        assert list(np.isnan(call(beyond, outside="nan").values)) == [True, False, True]
        with refused("outside the fitted domain"):
            call(beyond, outside="error")


def test_observations_outside_the_domain_warn_once_even_when_lazy(model):
    ds = simulate(60_000)
    late = ds.assign_coords(time=ds["time"] * 1.1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.scores(late).compute()
    assert len(caught) == 1
    blanked = late.assign(value=late["value"].where(late["time"] <= 1 + 1e-6))
    assert_allclose(model.scores(late, outside="nan"), model.scores(blanked))


def test_mistakes_are_named(cohort, model):
    at = pd.DataFrame({"subject": [1], "time": [0.5]})
    for call, cause in [
        (lambda: model.predict(cohort, at.assign(subject=999)), "Unknown subjects.*999"),
        (lambda: model.predict(cohort, at.assign(subject="1")), "Unknown subjects"),
        (lambda: model.predict(cohort, at.assign(time=np.nan)), "missing"),
        (lambda: model.predict(cohort, at.rename(columns={"time": "t"})), "'subject' and 'time'"),
        (lambda: model.predict(cohort, at, level=90), "level"),
        (lambda: model.scores(cohort.rename(value="other")), "Unknown variable"),
        (lambda: model.scores(at), "from_dataframe"),
        (lambda: model.components(derivative=4), "derivative"),
        (lambda: model.mean(pd.to_datetime(["2020-01-01"])), "must be numbers"),
        (lambda: model.mean(outside="wrap"), "outside"),
    ]:
        with refused(cause):
            call()


def test_other_units_of_the_variable_are_refused(cohort):
    cohort["value"].attrs["units"] = "mg/dl"
    model = cohort.soap.fit(**SMALL)
    with refused("in mg/dl but the cohort in mmol/l"):
        model.scores(cohort.assign(value=cohort["value"].assign_attrs(units="mmol/l")))


def test_centred_components_are_the_covariances_eigenfunctions():
    model = simulate(20_000, mean=[2, 6, -4]).soap.fit(domain=(0, 1))
    assert component_errors(model, centred=True).max() < 2e-3
    assert component_errors(model).min() > 0.05
    assert_allclose(model.variance_explained()["variance"], [9, 2.25, 1], rtol=0.05)
    loadings = true_components(GRID).values.T * [3, 1.5, 1]
    covariance = loadings @ loadings.T
    assert_allclose(model.covariance(GRID), covariance, atol=0.6)
    deviation = np.sqrt(np.diag(covariance))
    assert_allclose(model.correlation(GRID), covariance / np.outer(deviation, deviation), atol=0.03)


def test_residuals_find_unit_slips(method):
    ds = simulate(1500).compute()
    slipped = np.random.default_rng(0).random(ds.sizes["obs"]) < 0.01
    ds["value"] = ds["value"] * np.where(slipped, 10, 1)
    model = ds.soap.fit(method=method)

    def auc(score, truth):
        return mannwhitneyu(score[truth], score[~truth]).statistic / truth.sum() / (~truth).sum()

    assert auc(np.abs(model.residuals(ds)["standardised"].values), slipped) >= 0.95
    affected = np.add.reduceat(slipped, ds["row_start"].values) > 0
    assert auc(model.outlyingness(ds).values, affected) >= 0.95


def test_diagnostics_are_standard_on_clean_data(cohort, model):
    residuals = model.residuals(cohort)
    assert_allclose(residuals["fitted"] + residuals["residual"], cohort["value"])
    for score in (residuals["standardised"], model.outlyingness(cohort)):
        assert abs(score.mean()) < 0.1
        assert abs(score.std() - 1) < 0.1


@pytest.mark.parametrize("chunks", [None, 100])
def test_residuals_stay_on_their_rows(cohort, model, chunks):
    cohort["value"][::7] = np.nan
    expected = model.residuals(cohort).soap.to_dataframe()
    assert (
        expected["fitted"]
        .isna()
        .equals(cohort["value"].isnull().to_series().reset_index(drop=True))
    )
    ds = (cohort.chunk(chunks) if chunks else cohort).sel(subject=[300, 7, 120])
    found = model.residuals(ds).soap.to_dataframe()
    expected = expected.set_index("subject").loc[[300, 7, 120]].reset_index()
    pd.testing.assert_frame_equal(found, expected)


def test_the_html_repr_keeps_names_as_text(cohort):
    html = cohort.rename(value="<script>x</script>").soap.fit(**SMALL)._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
    assert "400 subjects" in html


def test_describe():
    ds = soapxr.from_lists([[0, 1, 1, 4], [2, 9], []], [[1, 2, 3, np.nan], [5, 8], []])
    for form in (ds, ds.chunk(2)):
        assert form.soap.describe().to_dict() == {
            "subjects": 3, "subjects_without_values": 1, "observations": 5, "missing_values": 1,
            "per_subject_min": 0, "per_subject_median": 2, "per_subject_max": 3,
            "time_scale": "time", "time_min": 0, "time_max": 9, "repeated_times": 1,
            "gap_mean": 4, "gap_max": 7, "longest_uncovered": 7, "value_min": 1, "value_max": 8,
        }  # fmt: skip


def test_results_carry_the_users_ids(table, model):
    ds = soapxr.from_dataframe(table.assign(subject="p" + table["subject"].astype(str)))
    found, expected = (
        model.scores(ds).sel(subject="p17"),
        model.scores(soapxr.from_dataframe(table))[17],
    )
    xr.testing.assert_allclose(found.drop_vars("subject"), expected.drop_vars("subject"))
