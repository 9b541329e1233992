"""A model on disk: a Zarr group of plain arrays, with JSON attributes and a checksum."""

import hashlib
import json
from typing import Any

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.estimate import Estimate
from soapxr._core.follow_up import FollowUp
from soapxr._core.intervals import EVERYTHING
from soapxr._core.state_space import Dependence
from soapxr._covariates.effects import Effects
from soapxr._errors import SoapError, is_outage
from soapxr._estimation.calibration import Calibration, NoiseDistribution
from soapxr._estimation.fitted import VariableFit
from soapxr._formats import codecs
from soapxr._formats.codecs import ARRAY, NUMBERS, RESIDUAL, SPECIFICATION, TUPLE, Codec, record
from soapxr._multivariate.model import MultivariateModel
from soapxr._storage import UNFINISHED, Place, replacing
from soapxr._types import Array, PathLike, StorageOptions

FORMAT_VERSION = 4
Parts = tuple[dict[str, Any], dict[str, Array]]  # settings and arrays
_CALIBRATION = record(
    Calibration,
    below=("below", ARRAY),
    above=("above", ARRAY),
    slopes=("slopes", ARRAY),
    noise_distribution=("noisiness", record(NoiseDistribution, df="freedom", scale="scale")),
    df="freedom",
    hidden=("hidden", NUMBERS),
)
_FOLLOW_UP = record(
    FollowUp, times=("times", ARRAY), started=("started", ARRAY), ended=("ended", ARRAY)
)
_SETTINGS = record(
    dict,
    method="method",
    score_rule="score_rule",
    variable="variable",
    labels="labels",
    noise="noise",
    converged="converged",
    counts="counts",
    compared=("compared", Codec(list, list)),
    time_scale=("time_scale", codecs.TIME_SCALE),
    domain=("domain", NUMBERS),
    row_filter=("screen", codecs.ROW_FILTER),
    design=("design", codecs.DESIGN),
    plausible=("plausible", NUMBERS),
    calibration=("calibration", _CALIBRATION),
    notes=("notes", TUPLE),
    follow_up=("follow_up", _FOLLOW_UP),
    recorded=("recorded", SPECIFICATION),
    late_predictor=("late_predictor", SPECIFICATION),
    options="options",
    versions="versions",
    resolution="resolution",
)
# These are stored as arrays. A tuple of keys is in the order of a named tuple's fields.
_KEPT = Codec(np.asarray, np.asarray)
_ARRAYS = record(
    dict,
    score_mean=("score_mean", _KEPT),
    smoothing=("smoothing", _KEPT),
    curve_covariance=("curve_covariance", _KEPT),
    history=("history", _KEPT),
)
_ESTIMATE = ("components", "mean", "factor")
_EFFECTS = ("effect_curves", "effect_covariance", "effect_p_values", "effect_freedom")
_EXPANSION = ("expansion_components", "expansion_mean", "expansion_factor")
_ESTIMATED = ("estimated_latent", "estimated_serial", "estimated_noise")
_GROUPS = "groups."  # begins the names of the subgroups' arrays


def save(
    model: VariableFit | MultivariateModel,
    path: PathLike,
    overwrite: bool,
    options: StorageOptions,
    groups: Parts | None = None,
) -> None:
    import zarr

    settings, arrays = (
        _joint_parts(model) if isinstance(model, MultivariateModel) else _parts(model)
    )
    if groups:
        settings["groups"] = groups[0]
        arrays |= {_GROUPS + name: array for name, array in groups[1].items()}
    attributes = {
        "soapxr_model": FORMAT_VERSION,
        "settings": settings,
        "arrays": sorted(arrays),
        "sha256": _digest(settings, arrays),
    }
    with replacing(path, overwrite, "model", options=options) as draft:
        group = zarr.create_group(**draft.for_zarr, zarr_format=3, attributes=attributes)
        for name, array in arrays.items():
            group.create_array(name, data=np.ascontiguousarray(array))


def _joint_parts(joint: MultivariateModel) -> Parts:
    """Each variable's arrays have its number before their names."""
    parts = [_parts(fitted) for fitted in joint.fits]
    arrays = {"correlation": joint.correlation, "same_visit": joint.same_visit}
    if joint.serial is not None and joint.estimated is not None:
        arrays["serial"] = joint.serial
        arrays |= dict(zip(_ESTIMATED, joint.estimated, strict=True))
    for k, ((_, own), shapes) in enumerate(zip(parts, joint.shapes, strict=True)):
        arrays |= {f"{k}.{name}": array for name, array in (own | {"shapes": shapes}).items()}
    return {"variables": [settings for settings, _ in parts], "loadings": joint.loadings}, arrays


def _parts(fitted: VariableFit) -> Parts:
    basis, residual = fitted.basis, RESIDUAL.write(fitted.estimate.residual)
    settings = {"support": list(basis.extent), "scale": basis.scale, "residual": residual}
    arrays = _ARRAYS.write(fitted) | {"breaks": basis.breaks}
    named = (_ESTIMATE, fitted.estimate), (_EXPANSION, fitted.expansion), (_EFFECTS, fitted.effects)
    for keys, parts in named:
        arrays |= zip(keys, parts or (), strict=False)
    return _SETTINGS.write(fitted) | settings, arrays


def load(
    path: PathLike, options: StorageOptions
) -> tuple[VariableFit | MultivariateModel, Parts | None]:
    """The model, and its subgroups if they were saved with it."""
    import zarr

    try:
        group: Any = zarr.open_group(**Place.of(path, options, "model").for_zarr, mode="r")
        version = group.attrs.get("soapxr_model")
    except Exception as error:
        if is_outage(error):
            raise
        raise SoapError(f"There is no readable model at {path}: {error}") from error
    if UNFINISHED in group.attrs:
        raise SoapError(f"{path} is not a whole model. {group.attrs[UNFINISHED]}")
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
        if is_outage(error):
            raise
        raise SoapError(
            f"The model at {path} is damaged ({error}). Restore it or refit."
        ) from error
    if version == 1:
        settings, arrays = _from_format_1(settings, arrays)
    groups = (settings["groups"], _under(_GROUPS, arrays)) if "groups" in settings else None
    return (_read_joint if "variables" in settings else _read)(settings, arrays), groups


def _under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _read_joint(settings: dict[str, Any], arrays: dict[str, Array]) -> MultivariateModel:
    own = [_under(f"{k}.", arrays) for k in range(len(settings["variables"]))]
    fits, shapes = list(map(_read, settings["variables"], own)), [each["shapes"] for each in own]
    serial = arrays.get("serial")
    estimated = None if serial is None else Dependence(*(arrays[name] for name in _ESTIMATED))
    correlations = arrays["correlation"], arrays["same_visit"], serial, estimated
    return MultivariateModel(fits, shapes, settings["loadings"], *correlations)


def _read(settings: dict[str, Any], arrays: dict[str, Any]) -> VariableFit:
    residual = RESIDUAL.read(settings["residual"])
    estimate, expansion, effects = (
        [arrays[key] for key in keys if key in arrays] for keys in (_ESTIMATE, _EXPANSION, _EFFECTS)
    )
    return VariableFit(
        **_SETTINGS.read(settings),
        **_ARRAYS.read(arrays),
        basis=Basis(arrays["breaks"], tuple(settings["support"]), settings["scale"]),
        estimate=Estimate._make([*estimate, residual]),
        expansion=Estimate._make([*expansion, residual]) if expansion else None,
        effects=Effects(*effects) if effects else None,
    )


def _from_format_1(settings: dict[str, Any], arrays: dict[str, Array]) -> Parts:
    """It screened nothing, had symmetric intervals, and kept its knots on a grid of 1024 cells."""
    breaks, (noise, variance, reach) = arrays["knots"] / 1024, settings["residual"]
    serial = {"variances": [variance], "ranges": [reach]} if variance else {}
    basis = {"breaks": breaks, "support": settings["support"], "scale": settings["scale"]}
    predictor = {"curves": arrays["predictor_curves"], "residual": {"noise": noise} | serial}
    added = {
        "residual": {"noise": settings["moment_noise"]},
        "screen": {},
        "design": {},
        "plausible": EVERYTHING,
        "calibration": dict.fromkeys(["below", "above"], arrays["calibration"]),
        "notes": [],
        "late_predictor": predictor | {"basis": basis},
    }
    return settings | added, arrays | {"breaks": breaks}


def _digest(settings: dict[str, Any], arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].shape}".encode())
        digest.update(np.ascontiguousarray(arrays[name], dtype="<f8").tobytes())
    return digest.hexdigest()
