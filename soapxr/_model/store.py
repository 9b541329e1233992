"""A model on disk: a Zarr group of plain arrays, with JSON attributes and a checksum."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

import numpy as np

from soapxr._blocks.census import FollowUp
from soapxr._blocks.screen import EVERYTHING, Screen
from soapxr._cohort.design import Design
from soapxr._cohort.timescale import TimeScale
from soapxr._errors import SoapError, is_outage
from soapxr._fit.calibration import EQUAL, Calibration, Noisiness
from soapxr._fit.encoding import (
    plain,
    read_design,
    read_pair,
    read_residual,
    read_screen,
    read_specification,
)
from soapxr._fit.fitted import Fitted
from soapxr._fit.joint import Joint
from soapxr._storage import UNFINISHED, Place, replacing
from soapxr._types import Array, PathLike, StorageOptions
from soapxr._updates.basis import Basis
from soapxr._updates.effects import Effects
from soapxr._updates.estimate import Estimate
from soapxr._updates.specification import Residual, Specification
from soapxr._updates.states import Dependence

FORMAT_VERSION = 4
Parts = tuple[dict[str, Any], dict[str, Array]]  # settings and arrays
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
_PARTS = (
    "screen",
    "design",
    "plausible",
    "calibration",
    "notes",
    "follow_up",
    "recorded",
    "late_predictor",
    "options",
    "versions",
    "resolution",
)
_ARRAYS = ("score_mean", "smoothing", "curve_covariance", "history")
_EXPANSION = ("expansion_components", "expansion_mean", "expansion_factor")
_ESTIMATED = ("estimated_latent", "estimated_serial", "estimated_noise")
_GROUPS = "groups."  # begins the names of the subgroups' arrays


def save(
    model: Fitted | Joint,
    path: PathLike,
    overwrite: bool,
    options: StorageOptions,
    groups: Parts | None = None,
) -> None:
    import zarr

    settings, arrays = _joint_parts(model) if isinstance(model, Joint) else _parts(model)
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


def _joint_parts(joint: Joint) -> Parts:
    """Each variable's arrays have its number before their names."""
    parts = [_parts(fitted) for fitted in joint.fits]
    arrays = {"correlation": joint.correlation, "same_visit": joint.same_visit}
    if joint.serial is not None and joint.estimated is not None:
        arrays["serial"] = joint.serial
        arrays |= dict(zip(_ESTIMATED, joint.estimated, strict=True))
    for k, ((_, own), shapes) in enumerate(zip(parts, joint.shapes, strict=True)):
        arrays |= {f"{k}.{name}": array for name, array in (own | {"shapes": shapes}).items()}
    return {"variables": [settings for settings, _ in parts], "loadings": joint.loadings}, arrays


def _parts(fitted: Fitted) -> Parts:
    estimate, basis = fitted.estimate, fitted.basis
    settings = {name: getattr(fitted, name) for name in _SETTINGS} | {
        "time_scale": asdict(fitted.time_scale),
        "domain": list(fitted.domain),
        "support": list(basis.support),
        "scale": basis.scale,
        "residual": plain(estimate.residual),
        **{name: plain(getattr(fitted, name)) for name in _PARTS},
    }
    arrays = {name: getattr(fitted, name) for name in _ARRAYS} | {
        "breaks": basis.breaks,
        "components": estimate.components,
        "mean": estimate.mean,
        "factor": estimate.factor,
    }
    if fitted.expansion is not None:
        arrays |= dict(zip(_EXPANSION, fitted.expansion[:3], strict=True))
    if fitted.effects:
        arrays |= {f"effect_{name}": array for name, array in fitted.effects._asdict().items()}
    return settings, arrays


def load(path: PathLike, options: StorageOptions) -> tuple[Fitted | Joint, Parts | None]:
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


def _read_joint(settings: dict[str, Any], arrays: dict[str, Array]) -> Joint:
    own = [_under(f"{k}.", arrays) for k in range(len(settings["variables"]))]
    fits, shapes = list(map(_read, settings["variables"], own)), [each["shapes"] for each in own]
    serial = arrays.get("serial")
    estimated = None if serial is None else Dependence(*(arrays[name] for name in _ESTIMATED))
    correlations = arrays["correlation"], arrays["same_visit"], serial, estimated
    return Joint(fits, shapes, settings["loadings"], *correlations)


def _read(settings: dict[str, Any], arrays: dict[str, Any]) -> Fitted:
    effects = [arrays[key] for name in Effects._fields if (key := f"effect_{name}") in arrays]
    calibration, follow_up, late = (
        settings[k] for k in ("calibration", "follow_up", "late_predictor")
    )
    residual, expansion = read_residual(settings["residual"]), None
    if _EXPANSION[0] in arrays:
        components, mean, factor = (arrays[name] for name in _EXPANSION)
        expansion = Estimate(components, mean, factor, residual)
    return Fitted(
        **{name: settings[name] for name in _SETTINGS},
        **{name: arrays[name] for name in _ARRAYS},
        time_scale=TimeScale(**settings["time_scale"]),
        domain=tuple(settings["domain"]),
        basis=Basis(arrays["breaks"], tuple(settings["support"]), settings["scale"]),
        estimate=Estimate(
            arrays["components"],
            arrays["mean"],
            arrays["factor"],
            residual,
        ),
        expansion=expansion,
        resolution=settings.get("resolution"),
        screen=read_screen(settings["screen"]),
        design=read_design(settings["design"]),
        effects=Effects(*effects) if effects else None,
        plausible=read_pair(settings["plausible"]),
        calibration=Calibration(
            np.array(calibration["below"]),
            np.array(calibration["above"]),
            np.array(calibration["slopes"]),
            Noisiness(**calibration["noisiness"]),
            calibration.get("freedom", EQUAL),
            read_pair(calibration.get("hidden", (0, 1))),
        ),
        notes=tuple(settings["notes"]),
        follow_up=follow_up
        and FollowUp(**{name: np.array(part) for name, part in follow_up.items()}),
        recorded=settings["recorded"] and read_specification(settings["recorded"]),
        late_predictor=late and read_specification(late),
        options=settings.get("options"),
        versions=settings.get("versions"),
    )


def _from_format_1(settings: dict[str, Any], arrays: dict[str, Array]) -> Parts:
    """It screened nothing, had symmetric intervals, and kept its knots on a grid of 1024 cells."""
    breaks, (noise, variance, reach) = arrays["knots"] / 1024, settings["residual"]
    residual = Residual(noise, (variance,), (reach,)) if variance else Residual(noise)
    basis = Basis(breaks, tuple(settings["support"]), settings["scale"])
    parts: dict[str, Any] = {
        "residual": Residual(settings["moment_noise"]),
        "screen": Screen(),
        "design": Design(),
        "plausible": EVERYTHING,
        "calibration": Calibration(arrays["calibration"], arrays["calibration"]),
        "notes": [],
        "follow_up": None,
        "recorded": None,
        "late_predictor": Specification(basis, arrays["predictor_curves"], residual),
    }
    return settings | plain(parts), arrays | {"breaks": breaks}


def _digest(settings: dict[str, Any], arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].shape}".encode())
        digest.update(np.ascontiguousarray(arrays[name], dtype="<f8").tobytes())
    return digest.hexdigest()
