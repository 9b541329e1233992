"""Latent classes and survival models show progress and resume, as fits of curves do."""

import json
from functools import partial

import events
import hazards
import kinds
import numpy as np
import pytest
from helpers import on_message, on_pass, refused
from numpy.testing import assert_allclose

from soapxr._formats import checkpoint


def interrupt():
    raise KeyboardInterrupt


@pytest.fixture(scope="module")
def classes():
    ds = kinds.predicted(0, n=900)[0]
    model, usual = ds.soap.fit(), {"max_groups": 2, "sample_size": 200, "predictors": ["sex"]}
    return lambda **options: model.subgroups(ds, 2, **usual | options).odds_ratios()


@pytest.fixture(scope="module")
def survival():
    ds = events.simulated(0, 600)
    model = ds.soap.fit(domain=(0, 8))
    usual = {"covariates": ["arm"], "shape": "linear"}
    return lambda **options: model.survival(ds, **usual | options).hazard_ratios()


@pytest.fixture(params=["classes", "survival"])
def call(request, monkeypatch):
    monkeypatch.setattr("soapxr._survival.sample.SAMPLE", 400)
    return request.getfixturevalue(request.param)


def test_an_interrupted_call_goes_on_from_its_last_pass(call, tmp_path, capsys):
    path, whole, resumed = tmp_path / "c.json", [], []
    with on_message("pass", lambda: whole.append(1)):
        expected = call(progress=True)
    assert "soapxr: pass" in capsys.readouterr().err
    with pytest.raises(KeyboardInterrupt), on_pass(len(whole) - 1, interrupt):
        call(checkpoint=path)
    with on_message("pass", lambda: resumed.append(1)):
        assert_allclose(call(checkpoint=path), expected, rtol=1e-9)
    assert len(resumed) <= 3 < len(whole)


def test_a_curved_hazard_goes_on_too(tmp_path):
    ds, path, whole, resumed = hazards.cohort(0, "U-shaped", 400)[0], tmp_path / "c.json", [], []
    call = partial(ds.soap.fit(domain=(0, 6), n_components=1, n_basis=4).survival, ds)
    with on_message("pass", lambda: whole.append(1)):
        expected = call(progress=True)
    assert expected.notes[0].code == "curved_hazard"
    with pytest.raises(KeyboardInterrupt), on_pass(len(whole) - 1, interrupt):
        call(checkpoint=path)
    with on_message("pass", lambda: resumed.append(1)):
        found = call(checkpoint=path).hazard_ratios(at=[-2, 2])
    assert_allclose(found, expected.hazard_ratios(at=[-2, 2]), rtol=1e-9)
    assert len(resumed) < len(whole) / 2
    with refused("other shape"):
        call(checkpoint=path, shape="linear")


def test_another_calls_checkpoint_is_refused_and_kept(classes, survival, cohort, tmp_path):
    survival(checkpoint=(path := tmp_path / "c.json"))
    saved = path.read_bytes()
    with refused(r"a checkpoint of survival\(\)"):
        classes(checkpoint=path)
    with refused(r"a checkpoint of survival\(\)"):
        cohort.soap.fit(checkpoint=path)
    with refused("other slope"):
        survival(checkpoint=path, slope=True)
    assert path.read_bytes() == saved


@pytest.mark.parametrize("damage", [[1.0], "x", [np.nan] * 3])
def test_a_state_of_the_wrong_shape_is_refused(survival, tmp_path, damage):
    survival(checkpoint=(path := tmp_path / "c.json"))
    document = json.loads(path.read_text())
    document["body"]["states"][0]["estimate"] = damage
    path.write_text(json.dumps(document | {"sha256": checkpoint._digest(document["body"])}))
    with refused("is damaged"):
        survival(checkpoint=path)


def test_a_checkpoint_of_other_data_is_refused(tmp_path):
    ds = events.simulated(0, 300)
    model, halved = ds.soap.fit(domain=(0, 8)), ds.assign(value=ds["value"] / 2)
    calls = (
        partial(model.survival, checkpoint=tmp_path / "s.json"),
        partial(model.subgroups, n_groups=2, checkpoint=tmp_path / "g.json"),
    )
    for call in calls:
        call(ds)
        call(ds.chunk(obs=500))
        with refused("other data"):
            call(halved)
    with refused("other data"):
        calls[0](ds.assign(event=("subject", ds["event"].values[::-1])))


def test_curves_that_are_fitted_again_have_a_checkpoint_too(tmp_path):
    ds = events.simulated(0, 300)
    ds["event_time"] = ds["event_time"] * 0.95
    ds.soap.fit(domain=(0, 8)).survival(ds, checkpoint=tmp_path / "c.json")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["c.json", "c.json.curves"]
