"""A model on disk: a Zarr group of plain arrays, with JSON attributes and a checksum."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from soapxr._classes.fit import LatentClasses
from soapxr._core.basis import Basis
from soapxr._core.estimate import Estimate
from soapxr._core.specification import Residual
from soapxr._core.state_space import Dependence
from soapxr._core.variances import Variances
from soapxr._covariates.effects import Effects
from soapxr._covariates.inference import Inference
from soapxr._covariates.population import Population
from soapxr._errors import SoapError, is_outage
from soapxr._estimation.fitted import VariableFit
from soapxr._formats import codecs, survival
from soapxr._formats.classes import read_classes, write_classes
from soapxr._formats.legacy import LegacyFit, LegacyMultivariateModel, from_format_1
from soapxr._formats.soundness import check, check_pair, decoding, values_of
from soapxr._multivariate.model import MultivariateModel
from soapxr._prediction.model import FittedModel
from soapxr._secrets import hiding_secrets
from soapxr._storage.place import UNFINISHED, Place
from soapxr._storage.replacing import replacing
from soapxr._survival.joint import JointFit
from soapxr._types import Array, PathLike, StorageOptions

FORMAT_VERSION = 8
Parts = tuple[dict[str, Any], dict[str, Array]]  # settings and arrays
# The keys of arrays. The first are fields of `VariableFit`; the others are in the order of the
# fields of their named tuples.
_ARRAYS = ("score_mean", "smoothing", "curve_covariance", "history")
_ESTIMATE = ("components", "mean", "factor")
_EFFECTS = ("effect_curves", "effect_covariance", "effect_p_values", "effect_freedom")
_UNSMOOTHED = ("visits", "curves", "covariance", "df", "p_values", "counts", "count_times")
_INFERENCE = tuple(f"unsmoothed_{key}" for key in _UNSMOOTHED)
_EXPANSION = ("expansion_components", "expansion_mean", "expansion_factor")
_POPULATION = ("population_curves", "population_shares", "population_profiles")
_DEPENDENCE = ("serial", "estimated_latent", "estimated_serial", "estimated_noise")
Addition = LatentClasses | JointFit | None  # what was fitted on top of a model
Saved = tuple[FittedModel, Addition]


def encoded(model: FittedModel, addition: Addition) -> Parts:
    """The attributes and the arrays of a store."""
    settings, arrays = (
        _joint_parts(model) if isinstance(model, MultivariateModel) else _parts(*model.fits)
    )
    if isinstance(addition, JointFit):
        settings["survival"], own = survival.write(addition)
        arrays |= own
    elif addition is not None:
        settings["groups"], own = write_classes(addition)
        arrays |= own
    attributes = {"soapxr_model": FORMAT_VERSION, "settings": settings, "arrays": sorted(arrays)}
    return attributes | {"sha256": _digest(settings, arrays)}, arrays


def save(parts: Parts, path: PathLike, overwrite: bool, options: StorageOptions) -> None:
    import zarr

    with replacing(path, overwrite, "model", options=options) as draft:
        group = zarr.create_group(**draft.for_zarr, zarr_format=3, attributes=parts[0])
        for name, array in parts[1].items():
            group.create_array(name, data=np.ascontiguousarray(array))


def _joint_parts(joint: MultivariateModel) -> Parts:
    """Each variable's arrays have its number before their names."""
    parts = [_parts(fitted) for fitted in joint.fits]
    arrays = {"correlation": joint.correlation, "same_visit": joint.same_visit}
    if not isinstance(joint, LegacyMultivariateModel):
        arrays |= zip(_DEPENDENCE, [joint.serial, *joint.estimated], strict=True)
    for k, ((_, own), shapes) in enumerate(zip(parts, joint.shapes, strict=True)):
        arrays |= {f"{k}.{name}": array for name, array in (own | {"shapes": shapes}).items()}
    return {"variables": [settings for settings, _ in parts], "loadings": joint.loadings}, arrays


def _parts(fitted: VariableFit) -> Parts:
    basis, residual = fitted.basis, codecs.write(fitted.estimate.residual)
    settings = {"support": list(basis.extent), "scale": basis.scale, "residual": residual}
    settings["variances"] = codecs.write(fitted.estimate.variances)
    arrays = {key: getattr(fitted, key) for key in _ARRAYS} | {"breaks": basis.breaks}
    reported = None if isinstance(fitted, LegacyFit) else fitted.reported
    named = (_ESTIMATE, fitted.estimate), (_EXPANSION, reported), (_EFFECTS, fitted.effects)
    for keys, parts in (*named, (_INFERENCE, fitted.inference), (_POPULATION, fitted.population)):
        arrays |= zip(keys, parts or (), strict=False)
    return codecs.write(fitted) | settings, arrays


@hiding_secrets()
def load(path: PathLike, options: StorageOptions) -> Saved:
    import zarr

    try:
        # Zarr format 2 lets a store name codecs that run code, such as pickle.
        store = Place.of(path, options, "model").for_zarr
        group: Any = zarr.open_group(**store, mode="r", zarr_format=3)
        attributes = dict(group.attrs)
    except Exception as error:
        if is_outage(error):
            raise
        raise SoapError(f"There is no readable model at {path}: {error}") from error
    return decoded(attributes, lambda name: values_of(group[name]), path)


def decoded(attributes: dict[str, Any], array: Callable[[str], Array], path: PathLike) -> Saved:
    """The model, and any latent classes or survival model that were saved with it."""
    if UNFINISHED in attributes:
        raise SoapError(f"{path} is not a whole model. {attributes[UNFINISHED]}")
    if not isinstance(version := attributes.get("soapxr_model"), int):
        raise SoapError(f"{path} is a Zarr store, but not a soapxr model.")
    if version > FORMAT_VERSION:
        raise SoapError(
            f"The model at {path} has format version {version}, newer than this soapxr reads "
            f"({FORMAT_VERSION}). Upgrade soapxr."
        )
    try:
        settings = attributes["settings"]
        arrays = {name: array(name) for name in attributes["arrays"]}
        if _digest(settings, arrays) != attributes["sha256"]:
            raise ValueError("its checksum does not match")
    except Exception as error:
        if is_outage(error):
            raise
        raise SoapError(
            f"The model at {path} is damaged ({error}). Restore it or refit."
        ) from error
    with decoding(f"The model at {path}", "Restore it or refit."):
        check(saved := _built(version, settings, arrays), tuple[Any, ...])
        check_pair(*saved)
    return saved


def _built(version: int, settings: dict[str, Any], arrays: dict[str, Array]) -> Saved:
    if version == 1:
        settings, arrays = from_format_1(settings, arrays)
    addition: Addition = read_classes(settings["groups"], arrays) if "groups" in settings else None
    if "survival" in settings:
        addition = survival.read(settings["survival"], arrays)
    if "variables" in settings:
        return _read_joint(settings, arrays), addition
    return FittedModel.of(_read(settings, arrays)), addition


def _read_joint(settings: dict[str, Any], arrays: dict[str, Array]) -> MultivariateModel:
    own = [
        {name.removeprefix(f"{k}."): a for name, a in arrays.items() if name.startswith(f"{k}.")}
        for k in range(len(settings["variables"]))
    ]
    fits, shapes = list(map(_read, settings["variables"], own)), [each["shapes"] for each in own]
    parts = fits, shapes, settings["loadings"], arrays["correlation"], arrays["same_visit"]
    if _DEPENDENCE[0] not in arrays:
        return LegacyMultivariateModel.of_parts(*parts)
    serial, *estimated = (arrays[key] for key in _DEPENDENCE)
    return MultivariateModel(*parts, serial, Dependence(*estimated))


def _read(settings: dict[str, Any], arrays: dict[str, Any]) -> VariableFit:
    residual = codecs.read(Residual, settings["residual"])
    variances = codecs.read(Variances | None, settings.get("variances"))
    estimate, expansion, effects, inference, population = (
        [arrays[key] for key in keys if key in arrays]
        for keys in (_ESTIMATE, _EXPANSION, _EFFECTS, _INFERENCE, _POPULATION)
    )
    return (VariableFit if expansion else LegacyFit)(
        **codecs.read_fields(VariableFit, settings),
        **{key: arrays[key] for key in _ARRAYS},
        basis=Basis(arrays["breaks"], tuple(settings["support"]), settings["scale"]),
        estimate=Estimate._make([*estimate, residual, variances]),
        reported=Estimate._make([*(expansion or estimate), residual, None]),
        effects=Effects(*effects) if effects else None,
        inference=Inference(*inference) if inference else None,
        population=Population(*population) if population else None,
    )


def _digest(settings: dict[str, Any], arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].shape}".encode())
        digest.update(np.ascontiguousarray(arrays[name], dtype="<f8").tobytes())
    return digest.hexdigest()
