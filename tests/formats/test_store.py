"""Saved models, and the files of every released format version."""

import json
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from helpers import correlated_table, refused
from numpy.testing import assert_allclose
from released import (
    carried_cohort,
    curved_cohort,
    discrete_cohort,
    event_cohort,
    results_of,
    results_of_curved,
    results_of_discrete,
    results_of_survival,
    results_of_varied,
    serial_cohort,
    varied_cohort,
)

import soapxr

RELEASED = sorted(p.parent for p in Path(__file__).parents[1].glob("fixtures/v*/expected.json"))


def test_a_saved_model_gives_the_same_results(method, tmp_path):
    ds = soapxr.from_dataframe(correlated_table(60), time_unit="years")
    model = ds.soap.fit(method=method, n_components=2)
    model.save(tmp_path / "m.zarr")
    loaded = soapxr.load_model(tmp_path / "m.zarr")
    assert repr(loaded) == repr(model)
    assert loaded.selection.equals(model.selection)
    assert loaded.history.equals(model.history)
    xr.testing.assert_allclose(
        loaded.trajectories(ds, level=0.8), model.trajectories(ds, level=0.8), rtol=1e-12
    )
    xr.testing.assert_allclose(
        loaded.predict(ds, ds, level=0.8), model.predict(ds, ds, level=0.8), rtol=1e-12
    )


def test_a_saved_model_holds_no_subjects_data(table, tmp_path):
    soapxr.from_dataframe(
        table.assign(subject="patient" + table["subject"].astype(str))
    ).soap.fit().save(tmp_path / "m")
    group = zarr.open_group(tmp_path / "m", mode="r")
    assert "patient" not in json.dumps(dict(group.attrs))
    for _, array in group.arrays():
        assert array.dtype.kind in "fi"
        assert max(array.shape) < 100 or "unsmoothed_count" in array.path  # on the default grid
        assert not np.isin(array[...], table["value"]).any()


def test_nothing_is_overwritten_unless_asked(model, tmp_path, monkeypatch):
    path = tmp_path / "m.zarr"
    model.save(path)
    with refused("already exists"):
        model.save(path)
    model.save(path, overwrite=True)
    with refused("folder of other files"):
        model.save(tmp_path, overwrite=True)

    def disk_full(*args, **kwargs):
        raise OSError("disk full")

    monkeypatch.setattr(zarr.Group, "create_array", disk_full)
    with pytest.raises(OSError, match="disk full"):
        model.save(path, overwrite=True)
    assert repr(soapxr.load_model(path)) == repr(model)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda p: shutil.rmtree(p / "components/c"), "damaged"),
        (lambda p: shutil.rmtree(p / "factor"), "damaged"),
        (lambda p: (p / "mean/c/0").write_bytes(b"junk"), "damaged"),
        (lambda p: (p / "zarr.json").write_text("{"), "no readable model"),
        (lambda p: zarr.open_group(p).attrs.update(soapxr_model=99), "version 99, newer"),
        (lambda p: zarr.open_group(p).attrs.put({}), "not a soapxr model"),
        (shutil.rmtree, "no readable model"),
    ],
)
def test_damaged_or_newer_models(model, tmp_path, damage, cause):
    model.save(tmp_path / "m.zarr")
    damage(tmp_path / "m.zarr")
    with refused(cause):
        soapxr.load_model(tmp_path / "m.zarr")


def test_a_newer_cohort_is_refused(cohort):
    with refused("version 99, newer"):
        cohort.assign_attrs(soapxr_format=99).soap.fit()


@pytest.mark.parametrize("folder", RELEASED, ids=lambda folder: folder.name)
def test_released_files_still_open(folder, tmp_path):
    expected = json.loads((folder / "expected.json").read_text())
    ds = xr.open_zarr(RELEASED[0] / "cohort.zarr")  # the cohort that all were fitted to
    model = soapxr.load_model(folder / "model.zarr")
    assert ds.soap.to_dataframe().head(3).to_dict("list") == expected["rows"]
    assert_allclose(
        model.trajectories(ds, [0.5], level=0.9).to_dataarray()[:, :3, 0], expected["trajectories"]
    )
    assert_allclose(model.predict(ds, ds, level=0.9).to_dataarray()[:, :3], expected["predictions"])

    if not (folder / "checkpoint.json").exists():  # that format did not change in this version
        return
    checkpoint = shutil.copy(folder / "checkpoint.json", tmp_path)
    resumed = ds.soap.fit(n_components=2, checkpoint=checkpoint)
    assert resumed.history["seconds"].iloc[0] == expected["first_seconds"]
    assert resumed.converged
    assert_allclose(resumed.mean(), model.mean(), atol=0.1)


def test_a_released_joint_model_with_covariates_gives_the_same_numbers():
    folder = Path(__file__).parents[1] / "fixtures/v2"
    expected = json.loads((folder / "expected.json").read_text())["joint"]
    joint, table = soapxr.load_model(folder / "joint.zarr"), pd.read_csv(folder / "labs.csv")
    ds = soapxr.from_dataframe(table, values=["a", "b"], covariates=["arm"])
    assert_allclose(
        joint.predict(ds, ds, level=0.9).to_dataarray("bound")[:, :12], expected["predictions"]
    )
    assert_allclose(joint.effects([5])["upper"], expected["effects"])
    assert list(joint["a"].residuals(ds)["weight"].values[:12] == 0) == expected["aside"]


def test_released_subgroups_still_open():
    folder = Path(__file__).parents[1] / "fixtures/v3"
    expected = json.loads((folder / "expected.json").read_text())
    groups, ds = (
        soapxr.load_model(folder / "groups.zarr"),
        xr.open_zarr(RELEASED[0] / "cohort.zarr"),
    )
    assert_allclose(groups.membership(ds)[:3], expected["membership"])
    assert_allclose(groups.curves([0.5]), expected["curves"])


def test_subgroups_with_predictors_and_spreads_give_the_same_numbers():
    """Their model has a covariate, a serial term and a detection limit."""
    folder = Path(__file__).parents[1] / "fixtures/v6"
    expected = json.loads((folder / "groups.json").read_text())
    groups = soapxr.load_model(folder / "groups.zarr")
    ds = soapxr.from_lists([[1, 4], [2, 3], [1, 8]], [[25, 23], [24, 22.5], [21, 15]])
    ds = ds.assign(sex=("subject", ["F", "M", "F"]), age=("subject", [50, 60, 70]))
    assert_allclose(groups.membership(ds), expected["membership"], 1e-6)
    assert_allclose(groups.curves([5], given={"sex": "M"}), expected["curves"])
    assert_allclose(groups.odds_ratios(), expected["odds_ratios"])
    assert_allclose(groups.shares, expected["shares"])


@pytest.mark.parametrize("folder", RELEASED[2:7], ids=lambda folder: folder.name)
def test_a_released_model_with_serial_terms_gives_the_same_numbers(folder, tmp_path):
    """Also after it has been saved again, in today's format."""
    soapxr.load_model(folder / "serial.zarr").save(tmp_path / "m.zarr")
    found = results_of(soapxr.load_model(tmp_path / "m.zarr"), serial_cohort())
    for name, expected in json.loads((folder / "serial.json").read_text()).items():
        single = name.endswith(("whole", "simultaneous effects"))  # simulated in float32
        assert_allclose(found[name], expected, 1e-6, 1e-4 if single else 1e-8, err_msg=name)


@pytest.mark.parametrize(
    ("model", "results", "cohort"),
    [
        # Its curves have a detection limit and a covariate that changes over time.
        ("v6/survival", results_of_survival, event_cohort),
        ("v7/curved", results_of_curved, curved_cohort),
        ("v8/discrete", results_of_discrete, discrete_cohort),
    ],
)
def test_a_released_survival_or_discrete_model_gives_the_same_numbers(model, results, cohort):
    path = Path(__file__).parents[1] / "fixtures" / model
    with warnings.catch_warnings(action="ignore", category=soapxr.DataWarning):
        found = results(soapxr.load_model(path.with_suffix(".zarr")), cohort())
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        assert_allclose(found[name], expected, 1e-4, 1e-4, err_msg=name)


def test_a_released_formula_with_unequal_variances_gives_the_same_numbers():
    folder = Path(__file__).parents[1] / "fixtures/v7"
    found = results_of_varied(soapxr.load_model(folder / "varied.zarr"), varied_cohort())
    for name, expected in json.loads((folder / "varied.json").read_text()).items():
        assert_allclose(found[name], expected, 1e-5, 1e-6, err_msg=name)


def test_a_released_checkpoint_of_a_survival_model_resumes(tmp_path):
    folder = Path(__file__).parents[1] / "fixtures/v7"
    path, model = (
        shutil.copy(folder / "descents.json", tmp_path),
        soapxr.load_model(folder / "varied.zarr"),
    )
    seconds = json.loads(Path(path).read_text())["body"]["history"][0][2]
    ratios = model.survival(varied_cohort(), checkpoint=path).hazard_ratios()
    assert json.loads(Path(path).read_text())["body"]["history"][0][2] == seconds
    assert_allclose(ratios, model.survival(varied_cohort()).hazard_ratios(), rtol=0.05)


def test_a_released_row_filter_still_weighs_the_same():
    folder = Path(__file__).parents[1] / "fixtures/v4"
    weights = soapxr.load_model(folder / "screen.zarr").residuals(carried_cohort())["weight"]
    assert_allclose(weights, json.loads((folder / "screen.json").read_text()), atol=1e-6)


@pytest.mark.parametrize("name", ["v3/groups.zarr", "v3/serial.zarr", "v4/model.zarr"])
def test_a_pickle_names_no_private_module(name):
    saved = soapxr.load_model(RELEASED[0].parent / name)
    pickled = pickle.dumps(saved)
    assert b"soapxr." not in pickled
    again = pickle.loads(pickled)
    assert (type(again), repr(again)) == (type(saved), repr(saved))
    xr.testing.assert_identical(*(getattr(x, "model", x).mean() for x in (again, saved)))


def test_a_released_pickle_still_opens():
    """The call that a pickle of format 4 makes, with the contents of that format's fixture."""
    group = zarr.open_group(RELEASED[3] / "model.zarr", mode="r")
    parts = dict(group.attrs), {name: array[...] for name, array in group.arrays()}
    pickled = b"csoapxr\n_unpickle\n" + pickle.dumps(parts, 0)[:-1] + b"R."
    assert repr(pickle.loads(pickled)) == repr(soapxr.load_model(RELEASED[3] / "model.zarr"))
