"""Index arithmetic for ragged rows."""

import numpy as np

from soapxr._types import Array


def offsets_of(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ranges(start: Array, size: Array) -> Array:
    """The rows start[i] .. start[i] + size[i] of each subject in turn."""
    offsets = offsets_of(size)
    rows: Array = np.repeat(start - offsets[:-1], size) + np.arange(offsets[-1])
    return rows
