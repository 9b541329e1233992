"""Targets in the stored formats. A change gets a new checksum, so that it reaches the decoder."""

import json
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from atheris import FuzzedDataProvider as Source

import soapxr
from fuzz.changes import changed_json, pick
from soapxr._formats import checkpoint, model_store

FIXTURES = Path(__file__).parents[1] / "tests/fixtures"
MODELS = sorted(path for path in FIXTURES.glob("v*/*.zarr") if path.stem != "cohort")
CHECKPOINTS = sorted(FIXTURES.glob("v*/checkpoint.json"))
SCRATCH = tempfile.TemporaryDirectory()
CHANGES = [
    lambda array: array[:-1],
    lambda array: array[..., :-1],
    lambda array: array[:0],
    lambda array: array[::-1],
    lambda array: array[None],
    lambda array: array.T,
    lambda array: array.ravel(),
    lambda array: np.concatenate([array, array]),
    lambda array: array.astype(np.int8),
    lambda array: array.astype(str),
    *(lambda array, k=k: array * k for k in (0, -1, 1e300, np.nan)),
]


@cache
def _parts(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    group = zarr.open_group(path, mode="r")
    return dict(group.attrs), {name: array[...] for name, array in group.arrays()}


@cache
def _cohort() -> xr.Dataset:
    """The one that the fixtures were fitted to."""
    return xr.open_zarr(FIXTURES / "v1/cohort.zarr").compute()


def models(source: Source) -> None:
    attributes, arrays = _parts(pick(source, MODELS))
    settings, arrays = changed_json(source, attributes["settings"]), dict(arrays)
    if source.ConsumeBool():
        name, change = pick(source, sorted(arrays)), pick(source, [*CHANGES, None])
        array = arrays.pop(name)
        arrays |= {name: change(array)} if change else {}
    attributes = attributes | {"settings": settings, "arrays": sorted(arrays)}
    attributes["sha256"] = model_store._digest(settings, arrays)
    if source.ConsumeIntInRange(0, 15) == 15:
        attributes["soapxr_model"] = source.ConsumeIntInRange(-1, 9)
    loaded = soapxr._unpickle(attributes, arrays)  # as load_model does, without the disk
    repr(loaded)
    model = getattr(loaded, "model", loaded)
    model.mean()
    if isinstance(model, soapxr.SoapModel):
        model.trajectories(_cohort(), [0.5], level=0.9)


def checkpoints(source: Source) -> None:
    document = json.loads(pick(source, CHECKPOINTS).read_text())
    document["body"] = changed_json(source, document["body"])
    document["sha256"] = checkpoint._digest(document["body"])
    (path := Path(SCRATCH.name, "checkpoint.json")).write_text(json.dumps(document))
    _cohort().soap.fit(n_components=2, checkpoint=path)
