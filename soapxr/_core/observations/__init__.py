"""Observation models, which turn recorded rows into normal values that each have their own noise.

Such a value is a site. Every kernel takes sites, so a new kind needs a subclass of
`ObservationModel` in this folder, and an entry in `KINDS`.
"""

import numpy as np

from soapxr._core.block import ADDED_NOISE, Block
from soapxr._core.observations.censoring import Censoring
from soapxr._core.observations.discrete import Discrete
from soapxr._core.observations.model import ObservationModel
from soapxr._types import Array

KINDS: tuple[ObservationModel, ...] = (Discrete(), Censoring())
EXACT = ObservationModel()


def observation_of(block: Block) -> ObservationModel:
    """The kind that some of the block's rows need."""
    return next((kind for kind in KINDS if kind.applies(block)), EXACT)


def needs_sites(block: Block) -> bool:
    """Sites move with the parameters, so for such a block no step is linear."""
    return ADDED_NOISE not in block.columns and observation_of(block) is not EXACT


def exact_rows(block: Block) -> Array:
    """Those that are plain measurements."""
    return np.logical_not(observation_of(block).rows(block))
