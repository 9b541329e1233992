"""An even stand-in for random numbers."""

import numpy as np

from soapxr._types import Array


def even_spread(count: int) -> Array:
    """Numbers in [0, 1) by the golden ratio: seedless, and in step with no schedule."""
    return np.asarray(np.arange(count) * (5**0.5 - 1) / 2 % 1)
