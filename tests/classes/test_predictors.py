import kinds
import numpy as np
import pytest
import xarray as xr
from helpers import refused
from numpy.testing import assert_allclose
from scipy import special

import soapxr

NAMES = ["sex", "age"]


@pytest.fixture(scope="module")
def study():
    """The classes are so far apart that they are as good as known."""
    ds, declines = kinds.predicted(0, 600, decline=1.5, sites=60)
    return ds, declines, ds.soap.fit()


def logistic_regression(ds, outcome, weights, units):
    """The log odds ratios, and their sandwich standard errors."""
    x, beta = np.column_stack([np.ones(len(outcome)), ds["sex"] == "M", ds["age"]]), np.zeros(3)
    for _ in range(20):
        p = special.expit(x @ beta)
        bread = np.linalg.inv(x.T * weights * p * (1 - p) @ x)
        beta += bread @ x.T @ (weights * (outcome - p))
    sums = (units == np.unique(units)[:, None]) @ (x * (weights * (outcome - p))[:, None]) @ bread
    return beta[1:], np.linalg.norm(sums, axis=0)[1:]


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "site"}])
def test_odds_ratios_of_clear_classes_are_those_of_a_logistic_regression(study, options):
    ds, declines, _ = study
    found = ds.soap.fit(**options).subgroups(ds, 2, max_groups=2, predictors=NAMES).odds_ratios()
    assert found.index.tolist() == [(2, "sex[M]"), (2, "age")]
    weights = ds["w"].values if "weights" in options else np.ones(600)
    units = ds["site" if "cluster" in options else "subject"].values
    beta, errors = logistic_regression(ds, declines, weights, units)
    assert_allclose(np.log(found["estimate"]), beta, 0.03)
    widths = np.log(found["upper"] / found["lower"]) / (2 * 1.96 * errors)
    assert widths.between(0.97, 1.25 if "cluster" in options else 1.1).all()


def test_membership_uses_the_predictors(study):
    ds, declines, model = study
    groups = model.subgroups(ds, 2, predictors="sex")
    new = soapxr.from_lists([[1], [1]], [[np.nan], [np.nan]]).assign(sex=("subject", ["F", "M"]))
    expected = [declines[ds["sex"] == each].mean() for each in "FM"]
    assert_allclose(groups.membership(new)[:, 1], expected, atol=0.01)
    assert_allclose(groups.shares[1], declines.mean(), atol=0.005)
    with refused("'sex' is not in the cohort"):
        groups.membership(new.drop_vars("sex"))
    assert model.subgroups(ds, 1, predictors="sex").odds_ratios().empty


def test_separation_gives_a_finite_odds_ratio_and_a_note(study):
    ds, declines, model = study
    groups = model.subgroups(
        ds.assign(ill=("subject", np.where(declines, "yes", "no"))), 2, predictors="ill"
    )
    found = groups.odds_ratios().iloc[0]
    assert 100 < found["lower"] < found["estimate"] < 1e6
    assert "weak prior" in " ".join(groups.notes)


def test_predictors_that_are_missing_or_collinear(study):
    ds, _, model = study
    with refused("age, months follow from one another|'age'.*'months' follow"):
        model.subgroups(ds.assign(months=12 * ds["age"]), predictors=["age", "months"])
    ds = ds.assign(age=ds["age"].where(np.arange(600) > 9))
    with refused("age is missing"):
        model.subgroups(ds, predictors="age")
    groups = ds.soap.fit(missing_covariates="drop").subgroups(ds, 2, predictors="age")
    assert "590 subjects" in repr(groups)
    assert np.isnan(groups.membership(ds)[:, 0]).sum() == 10


def test_chunks_change_nothing(study):
    ds = study[0]
    model = ds.soap.fit(detection_limits=(14, None), cluster="site", covariates="age")
    options = {"n_groups": 2, "predictors": NAMES, "sample_size": 500, "spread": "proportional"}
    lazy = ds.chunk(obs=2000)
    ours, theirs = (model.subgroups(each, max_groups=2, **options) for each in (ds, lazy))
    assert_allclose(theirs.odds_ratios(), ours.odds_ratios(), 1e-4)
    xr.testing.assert_allclose(theirs.membership(lazy).compute(), ours.membership(ds), atol=1e-6)
