import numpy as np
import pbc_outcome
from helpers import refused
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline

from soapxr.sklearn import SoapTransformer


def test_rows_are_the_subjects_scores(cohort, table, model):
    ids, expected = cohort["subject"].values, model.scores(cohort, centred=True).values
    transformer = SoapTransformer(cohort, domain=(0, 1)).fit(ids)
    assert_allclose(transformer.transform([7, 3, 7]), expected[[7, 3, 7]])
    lists = table.groupby("subject")[["time", "value"]].agg(list)
    found = SoapTransformer(domain=(0, 1)).set_output(transform="pandas").fit_transform(lists)
    assert_allclose(found, expected)
    assert list(found.columns) == ["value_score1", "value_score2", "value_score3"]
    with refused("one row per subject"):
        transformer.transform(table)


def test_searches_split_by_subject(cohort):
    ids, age = cohort["subject"].values, cohort["age"].values
    quick = {"domain": (0, 1), "n_basis": 6}
    pipeline = make_pipeline(SoapTransformer(cohort, **quick), LinearRegression())
    result = cross_validate(pipeline, ids, age, cv=2, return_estimator=True)
    assert [fitted[0].model_.n_subjects for fitted in result["estimator"]] == [200] * 2
    assert result["test_score"].min() > 0.7
    search = GridSearchCV(pipeline, {"soaptransformer__n_components": [1, 3]}, cv=2, refit=False)
    search.fit(ids, age)
    assert search.best_params_ == {"soaptransformer__n_components": 3}


def test_the_landmark_example_uses_nothing_after_the_landmark():
    ds, event = pbc_outcome.landmark_cohort()
    assert ds.soap.describe()["time_max"] <= pbc_outcome.LANDMARK < ds["follow_up"].min()
    assert np.all(ds["status"].values[event] > 0)


def test_the_transform_option_does_not_hide_the_method(cohort):
    cohort["value"], ids = np.exp(cohort["value"] / 4), cohort["subject"].values
    options = {"bounds": (0, None), "n_components": 2, "n_basis": 5}
    transformer = clone(SoapTransformer(cohort, **options).set_params(transform="log"))
    expected = cohort.soap.fit(transform="log", **options).scores(cohort, centred=True)
    assert_allclose(transformer.fit(ids).transform(ids), expected)
