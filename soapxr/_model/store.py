"""A model on disk: a Zarr group of plain arrays, with JSON attributes and a checksum."""

import hashlib
import json
import os
from dataclasses import asdict
from typing import Any

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._errors import SoapError
from soapxr._fit.fitted import Fitted
from soapxr._storage import replacing
from soapxr._types import Array, PathLike
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import Estimate
from soapxr._updates.predictor import Predictor

FORMAT_VERSION = 1
_SETTINGS = (
    "method",
    "score_rule",
    "variable",
    "labels",
    "noise",
    "converged",
    "counts",
    "compared",
)
_ARRAYS = ("score_mean", "smoothing", "curve_covariance", "calibration", "history")


def save(fitted: Fitted, path: PathLike, overwrite: bool) -> None:
    import zarr

    estimate, basis = fitted.estimate, fitted.basis
    settings = {name: getattr(fitted, name) for name in _SETTINGS} | {
        "time_scale": asdict(fitted.time_scale),
        "domain": list(fitted.domain),
        "support": list(basis.support),
        "scale": basis.scale,
        "moment_noise": float(estimate.noise),
        "residual": [float(number) for number in fitted.predictor[1:]],
    }
    arrays = {name: getattr(fitted, name) for name in _ARRAYS} | {
        "knots": basis.cells,
        "components": estimate.components,
        "mean": estimate.mean,
        "factor": estimate.factor,
        "predictor_curves": fitted.predictor.curves,
    }
    attributes = {
        "soapxr_model": FORMAT_VERSION,
        "settings": settings,
        "arrays": sorted(arrays),
        "sha256": _digest(settings, arrays),
    }
    with replacing(path, overwrite, "model") as draft:
        group = zarr.create_group(draft, zarr_format=3, attributes=attributes)
        for name, array in arrays.items():
            group.create_array(name, data=np.ascontiguousarray(array))


def load(path: PathLike) -> Fitted:
    import zarr

    try:
        group: Any = zarr.open_group(os.path.expanduser(path), mode="r")
        version = group.attrs.get("soapxr_model")
    except Exception as error:
        raise SoapError(f"There is no readable model at {path}: {error}") from error
    if not isinstance(version, int):
        raise SoapError(f"{path} is a Zarr store, but not a soapxr model.")
    if version > FORMAT_VERSION:
        raise SoapError(
            f"The model at {path} has format version {version}, newer than this soapxr reads "
            f"({FORMAT_VERSION}). Upgrade soapxr."
        )
    try:
        settings = group.attrs["settings"]
        arrays = {name: group[name][...] for name in group.attrs["arrays"]}
        if _digest(settings, arrays) != group.attrs["sha256"]:
            raise ValueError("its checksum does not match")
    except Exception as error:
        raise SoapError(
            f"The model at {path} is damaged ({error}). Restore it or refit."
        ) from error
    return Fitted(
        **{name: settings[name] for name in _SETTINGS},
        **{name: arrays[name] for name in _ARRAYS},
        time_scale=TimeScale(**settings["time_scale"]),
        domain=tuple(settings["domain"]),
        basis=Basis(arrays["knots"], tuple(settings["support"]), settings["scale"]),
        estimate=Estimate(
            arrays["components"], arrays["mean"], arrays["factor"], settings["moment_noise"]
        ),
        predictor=Predictor(arrays["predictor_curves"], *settings["residual"]),
    )


def _digest(settings: dict[str, Any], arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].shape}".encode())
        digest.update(np.ascontiguousarray(arrays[name], dtype="<f8").tobytes())
    return digest.hexdigest()
