"""Stand-ins for random numbers that need no generator, so that chunking changes no result."""

import numpy as np

from soapxr._types import Array


def golden_sequence(count: int) -> Array:
    """Numbers in [0, 1) by the golden ratio: seedless, and in step with no schedule."""
    return np.asarray(np.arange(count) * (5**0.5 - 1) / 2 % 1)


def scramble(keys: Array) -> Array:
    """The SplitMix64 finaliser."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(keys ^ (keys >> np.uint64(31)))
