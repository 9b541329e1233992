"""Refits keep the subjects that they cannot do without, and score the others."""

import numpy as np
import pandas as pd
import pytest

import soapxr
from soapxr.sklearn import SoapTransformer

pytestmark = pytest.mark.filterwarnings("ignore::soapxr.SoapWarning")
QUICK = {"n_components": 1, "n_basis": 4, "robust": False}
N = 60


@pytest.fixture(scope="module")
def ds():
    rng = np.random.default_rng(0)
    df = pd.MultiIndex.from_product([range(N), [0.0, 1, 2]], names=["subject", "time"])
    df = df.to_frame(index=False)
    k = df["subject"]
    df = df.assign(
        value=rng.normal(size=N)[k] + rng.normal(0, 0.4, len(df)),
        arm=np.where(k < 30, "a", "b"),
        sex=np.where((k < 15) | (k == 40), "f", "m"),  # arm b has one woman
        race=np.where(k == 7, "other", "usual"),
        site=np.where(k.isin([8, 9]), "small", "large"),
        flag=1.0 * (k == 11),
        age=rng.uniform(40, 80, N)[k],
        end=rng.uniform(2.1, 5, N)[k],
        died=k % 3 > 0,
        drug=np.where((k == 12) & (df["time"] > 0), "rare", "none"),
    )
    constant = list(df.columns.drop(["subject", "time", "value", "drug"]))
    return soapxr.from_dataframe(df, covariates=constant, time_varying="drug")


@pytest.mark.parametrize(
    ("options", "unscored"),
    [
        ({"covariates": ["race", "flag", "drug"]}, {7, 11, 12}),
        ({"formula": "arm * sex"}, {40}),
        ({"formula": "site * age"}, {8, 9}),  # a slope within the site needs both
    ],
)
def test_only_the_members_of_rare_cells_go_unscored(ds, options, unscored):
    found = ds.soap.cross_validate(folds=2, **options, **QUICK)
    assert set(range(N)) - set(found["subject"].values) == unscored
    assert found["mse"].sel(predictor="soap") < 0.5


def test_a_sample_that_misses_a_level_gets_a_member(ds):
    found = ds.soap.cross_validate(folds=2, max_subjects=20, formula="race + flag", **QUICK)
    assert found.sizes["subject"] in (18, 19, 20)


@pytest.mark.slow
def test_risks_are_scored_without_the_rare_level(ds):
    survival = ds.soap.fit(formula="race", **QUICK).survival(ds, "end", "died")
    assert survival.cross_validate(ds, [1], 2, folds=2)["at_risk"].item() == N - 1
    with pytest.raises(soapxr.SoapError, match="No fold can be held out"):
        survival.cross_validate(ds, [1], 2, folds="race")


def test_the_transformer_takes_a_formula(ds):
    fitted = SoapTransformer(ds, formula="arm + const(age)", **QUICK).fit(range(N))
    assert list(fitted.model_.tests().index) == ["arm", "const(age)"]
