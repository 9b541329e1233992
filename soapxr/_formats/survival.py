"""A joint model's part of a model store."""

from typing import Any

import numpy as np

from soapxr._core.checks import Check
from soapxr._core.notes import Note
from soapxr._core.own_variances import Mixture
from soapxr._formats import codecs
from soapxr._survival.baseline import Baseline
from soapxr._survival.departures import Departures
from soapxr._survival.features import Latents
from soapxr._survival.joint import Agreement, JointFit
from soapxr._survival.likelihood import Parameters
from soapxr._survival.outcome import Outcome
from soapxr._types import Array

# The keys of arrays, in the order of the fields of their named tuples.
_PARTS: dict[str, tuple[Any, str]] = {
    "latents": (Latents, "edges centre unit weights extra"),
    "baseline": (Baseline, "splines offset offset_error"),
    "departures": (Departures, "changes knots bends"),
    "parameters": (Parameters, "association direct baseline departures shift by_terms root"),
    "agreement": (Agreement, "window predicted observed observed_error"),
}
_ARRAYS = ("covariance", "counts", "typical")
_SETTINGS: dict[str, Any] = {
    "outcome": Outcome,
    "notes": tuple[Note, ...],
    "checks": tuple[tuple[Check, ...], ...],
    "shape": str,
    "mixtures": tuple[Mixture, ...],
}


def write(joint: JointFit) -> tuple[dict[str, Any], dict[str, Array]]:
    arrays = {name: getattr(joint, name) for name in _ARRAYS} | {"df": np.array([joint.df])}
    for name, (_, keys) in _PARTS.items():
        arrays |= zip(keys.split(), getattr(joint, name), strict=True)
    settings = {name: codecs.write(getattr(joint, name)) for name in _SETTINGS}
    return settings, {f"survival.{key}": array for key, array in arrays.items()}


def read(settings: dict[str, Any], arrays: dict[str, Array]) -> JointFit:
    own = {key.removeprefix("survival."): a for key, a in arrays.items() if "survival." in key}
    if "shape" not in settings:
        own |= _of_linear(own)
    found = {name: codecs.read(_SETTINGS[name], saved) for name, saved in settings.items()}
    for name, (kind, keys) in _PARTS.items():
        found[name] = kind(*(own[key] for key in keys.split()))
    found |= {name: own[name] for name in _ARRAYS}
    return JointFit(**found, df=own["df"].item())


def _of_linear(own: dict[str, Array]) -> dict[str, Array]:
    """What a store lacks if it is from before hazards had strata or other shapes."""
    intervals, causes = len(own["splines"]), len(own["association"])
    found = dict.fromkeys(["offset", "offset_error"], np.zeros((1, intervals, causes)))
    for name, part in ("departures", Departures.none(intervals)), ("agreement", Agreement()):
        found |= zip(_PARTS[name][1].split(), part, strict=True)
    typical = np.tile([-2.0, 0.0, 2.0], (len(own["unit"]), 1))
    return found | {"departures": np.zeros((causes, 0)), "typical": typical}
