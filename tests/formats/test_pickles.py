"""Pickles of models, and of scikit-learn pipelines that hold one."""

import copy
import io
import pickle
import pickletools
import sys
from pathlib import Path

import cloudpickle
import joblib
import pandas as pd
import pytest
from helpers import refused, warns
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import soapxr
from soapxr.sklearn import SoapTransformer

KINDS = ["SoapModel", "JointModel", "Subgroups", "Survival"]


@pytest.fixture(scope="module")
def released():
    """Small models that release 0.2.0 pickled, with the numbers that they gave then.

    It also names the class of `ds.soap`, as a transformer's cohort did in that release.
    """
    return pickle.loads((Path(__file__).parents[1] / "fixtures/pickles/0.2.0.pickle").read_bytes())


def curves(saved):
    return (saved.curves if isinstance(saved, soapxr.Subgroups) else saved.mean)([0.3, 0.7])


def copies(thing):
    """By every route; none may name a private module of ours, or a private attribute."""
    joblib.dump(thing, file := io.BytesIO())
    assert b"soapxr._" not in file.getvalue()
    yield joblib.load(io.BytesIO(file.getvalue()))
    for pickled in (pickle.dumps(thing), cloudpickle.dumps(thing)):
        words = {word for _, word, _ in pickletools.genops(pickled) if isinstance(word, str)}
        assert {word for word in words if word.startswith("soapxr.")} <= {"soapxr.sklearn"}
        assert "_transform_option" not in words
        yield pickle.loads(pickled)
    yield copy.deepcopy(thing)


@pytest.mark.parametrize("kind", KINDS)
def test_a_released_pickle_opens_and_pickles_again(released, kind):
    saved = released["objects"][kind]
    for each in (saved, *copies(saved)):
        assert type(each) is getattr(soapxr, kind)
        assert [note.code for note in each.notes] == [note.code for note in saved.notes]
        assert_allclose(curves(each), released["curves"][kind], rtol=1e-10)


def test_a_released_transformer(released):
    records = pd.DataFrame(dict(enumerate(released["records"])))
    for each in (released["transformer"], *copies(released["transformer"])):
        assert each.get_params()["transform"] == "log"
        assert_allclose(each.transform(records), released["scores"], rtol=1e-8)


def test_a_pipeline_with_a_cohort_goes_through_the_model_format(cohort, monkeypatch):
    ids = cohort.soap.select(range(80))["subject"].values  # which leaves an accessor in the cohort
    transformer = SoapTransformer(cohort, n_components=2, n_basis=5)
    pipeline = make_pipeline(transformer, LinearRegression()).fit(ids, cohort["age"][:80])
    for each in copies(pipeline):
        assert_allclose(each.predict(ids), pipeline.predict(ids), rtol=1e-12)
    pickled = pickle.dumps(pipeline)
    monkeypatch.setattr("soapxr._formats.model_store.FORMAT_VERSION", 3)
    with refused("newer"):
        pickle.loads(pickled)


def test_a_lazy_cohort_whose_tasks_were_renamed_does_not_cost_the_model(monkeypatch):
    lazy, ids = soapxr.datasets.simulate(80), range(80)
    transformer = SoapTransformer(lazy, n_components=2, n_basis=5).fit(ids)
    pickled, expected, loaded = (
        pickle.dumps(transformer),
        transformer.transform(ids),
        lazy.compute(),
    )
    assert pickle.loads(pickled).cohort.chunks
    assert_allclose(pickle.loads(pickled).transform(ids), expected)
    monkeypatch.setitem(sys.modules, "soapxr._cohort.simulation", None)
    with warns("could not be restored.*set_params"):
        restored = pickle.loads(pickled)
    assert_allclose(restored.set_params(cohort=loaded).transform(ids), expected)
