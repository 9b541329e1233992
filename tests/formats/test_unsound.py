"""Files whose checksum is right and whose content is not, as fuzzing makes them."""

import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import refused

import soapxr
from soapxr._formats import checkpoint, model_store

FIXTURES = Path(__file__).parents[1] / "fixtures"


@cache
def parts():
    group = zarr.open_group(FIXTURES / "v5/model.zarr", mode="r")
    return dict(group.attrs), {name: array[...] for name, array in group.arrays()}


@pytest.mark.parametrize(
    ("settings", "arrays", "cause"),
    [
        ({"residual": 3}, {}, ""),
        ({"screen": {"transform": "x"}}, {}, "'x' is missing or unknown"),
        ({"notes": [None]}, {}, "notes cannot be None"),
        ({"domain": [0]}, {}, "domain must have 2 parts"),
        ({"variable": "\ud800"}, {}, "variable cannot be"),
        ({"detection_limits": ["nan", "inf"]}, {}, "VariableFit"),
        ({"counts": {}}, {}, "VariableFit"),
        ({"residual": {"noise": 1, "variances": [1], "ranges": []}}, {}, "Residual"),
        ({}, {"components": np.ones((10, 2))}, "VariableFit"),
        ({}, {"factor": np.full((2, 2), np.nan)}, "Estimate"),
    ],
)
def test_a_model(settings, arrays, cause):
    settings, arrays = parts()[0]["settings"] | settings, parts()[1] | arrays
    signed = {"settings": settings, "sha256": model_store._digest(settings, arrays)}
    with refused(f"is damaged .*{cause}"):
        soapxr._unpickle(parts()[0] | signed, arrays)


@pytest.mark.parametrize("part", ["cut", "p_values"])
def test_the_outlier_rule_and_the_tests_of_a_model(part):
    group = zarr.open_group(FIXTURES / "v7/varied.zarr", mode="r")
    settings, arrays = group.attrs["settings"], {name: x[...] for name, x in group.arrays()}
    if part == "cut":
        settings["screen"]["judge"]["cut"] = 0
    else:
        arrays["unsmoothed_p_values"] = np.tile(arrays["unsmoothed_p_values"], 2)
    signed = {"settings": settings, "sha256": model_store._digest(settings, arrays)}
    with refused("is damaged"):
        soapxr._unpickle(dict(group.attrs) | signed, arrays)


def test_groups_with_more_predictors_than_odds():
    group = zarr.open_group(FIXTURES / "v6/groups.zarr", mode="r")
    settings, arrays = group.attrs["settings"], {name: x[...] for name, x in group.arrays()}
    settings["groups"]["predictors"].append(settings["groups"]["predictors"][0] | {"name": "other"})
    signed = {"settings": settings, "sha256": model_store._digest(settings, arrays)}
    with refused("is damaged .*LatentClasses"):
        soapxr._unpickle(dict(group.attrs) | signed, arrays)


def test_a_survival_model_of_other_curves():
    group = zarr.open_group(FIXTURES / "v6/survival.zarr", mode="r")
    arrays = {name: x[...] for name, x in group.arrays()}
    (name,) = (name for name in arrays if name.endswith("extra"))
    arrays[name] = arrays[name][:-1]
    signed = {"sha256": model_store._digest(group.attrs["settings"], arrays)}
    with refused("does not fit its curves"):
        soapxr._unpickle(dict(group.attrs) | signed, arrays)


def test_an_array_that_claims_to_be_vast(tmp_path):
    path = shutil.copytree(FIXTURES / "v5/model.zarr", tmp_path / "m.zarr")
    zarr.create_array(path / "factor", shape=(10**8, 10**8), dtype=float, overwrite=True)
    with refused("factor has the shape"):
        soapxr.load_model(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda body: body["state"]["estimate"]["components"].pop(),
        lambda body: body["screen"].update(window=[8, 9]),
        lambda body: body["state"]["penalty"]["weights"].pop(),
        lambda body: body["state"]["penalty"].update(smoothing=True),
        lambda body: body["state"]["penalty"].update(smoothing=[]),
        lambda body: body["state"]["tail"].update(per_value="nan"),
        lambda body: body["state"].update(damping=-1),
        lambda body: body["state"].update(secants=[{"step": [1.0], "bend": [1.0]}]),
        lambda body: body["state"]["estimate"]["components"][0].__setitem__(0, 1e9),
        None,
    ],
)
def test_a_checkpoint(tmp_path, change):
    ds, path = xr.open_zarr(FIXTURES / "v1/cohort.zarr").compute(), tmp_path / "c.json"
    document = json.loads((FIXTURES / "v4/checkpoint.json").read_text())
    if change:
        change(document["body"])
    document["sha256"] = checkpoint._digest(document["body"])
    path.write_text(json.dumps(document) if change else "[" * 100_000)
    with refused("is damaged"):
        ds.soap.fit(n_components=2, checkpoint=path)
