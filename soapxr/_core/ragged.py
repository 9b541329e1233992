"""Index arithmetic for ragged rows."""

import numpy as np

from soapxr._types import Array


def offsets_of(counts: Array) -> Array:
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, dtype=np.int64, out=offsets[1:])
    return offsets


def ranges(start: Array, size: Array) -> Array:
    """The rows start[i] .. start[i] + size[i] of each subject in turn."""
    offsets = offsets_of(size)
    rows: Array = np.repeat(start - offsets[:-1], size) + np.arange(offsets[-1])
    return rows
