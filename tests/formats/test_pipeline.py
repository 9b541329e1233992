"""A scikit-learn pipeline that holds a model."""

import pickle

from helpers import refused
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from soapxr.sklearn import SoapTransformer


def test_a_pickled_pipeline_goes_through_the_model_format(cohort, monkeypatch):
    ids = cohort["subject"].values
    pipeline = make_pipeline(SoapTransformer(cohort), LinearRegression()).fit(ids, cohort["age"])
    pickled = pickle.dumps(pipeline)
    assert b"soapxr._" not in pickled
    assert_allclose(pickle.loads(pickled).predict(ids), pipeline.predict(ids), rtol=1e-12)
    monkeypatch.setattr("soapxr._formats.model_store.FORMAT_VERSION", 3)
    with refused("newer"):
        pickle.loads(pickled)
