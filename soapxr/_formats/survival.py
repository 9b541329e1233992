"""A joint model's part of a model store."""

from typing import Any

import numpy as np

from soapxr._core.notes import Note
from soapxr._formats import codecs
from soapxr._survival.features import Latents
from soapxr._survival.fit import JointFit
from soapxr._survival.likelihood import Parameters
from soapxr._survival.outcome import Outcome
from soapxr._types import Array

# The keys of arrays, in the order of the fields of their named tuples.
_LATENTS = ("edges", "centre", "unit", "weights", "extra")
_PARAMETERS = ("association", "direct", "baseline", "shift", "by_terms", "root")
_OTHERS = ("splines", "covariance", "df", "counts")
_KEYS = [f"survival.{key}" for key in (*_LATENTS, *_PARAMETERS, *_OTHERS)]


def write(joint: JointFit) -> tuple[dict[str, Any], dict[str, Array]]:
    others = joint.splines, joint.covariance, np.array([joint.df]), joint.counts
    arrays = dict(zip(_KEYS, [*joint.latents, *joint.parameters, *others], strict=True))
    return {"outcome": codecs.write(joint.outcome), "notes": codecs.write(joint.notes)}, arrays


def read(settings: dict[str, Any], arrays: dict[str, Array]) -> JointFit:
    *parts, splines, covariance, df, counts = (arrays[key] for key in _KEYS)
    latents, parameters = Latents(*parts[: len(_LATENTS)]), Parameters(*parts[len(_LATENTS) :])
    outcome, notes = (
        codecs.read(Outcome, settings["outcome"]),
        codecs.read(tuple[Note, ...], settings["notes"]),
    )
    return JointFit(outcome, latents, splines, parameters, covariance, df.item(), counts, notes)
