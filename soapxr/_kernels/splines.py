"""Curves held as one cubic per span, and sums held as powers of time per span."""

import numpy as np

from soapxr._kernels.jit import inline, kernel
from soapxr._types import Array


@inline
def locate(time: float, origin: float, rate: float, table: Array, left: Array) -> tuple[int, float]:
    """The span of a time, clamped to the support, and the distance from that span's left knot."""
    position = min(max((time - origin) * rate, 0.0), 1.0)
    span = table[np.uint32(np.int32(position * (len(table) - 1)))]
    return span, position - left[span]


@inline
def blank_sums(spans: int, scores: int, curves: int) -> tuple[Array, Array]:
    """Zeroed products and gradient. Numba aligns them for vector stores; NumPy would not."""
    return np.zeros((spans, scores * (scores + 1) // 2, 8)), np.zeros((spans, curves, 4))


@kernel
def evaluate(
    time: Array, origin: float, rate: float, table: Array, left: Array, cubics: Array
) -> Array:
    """Every curve at every time: (time, curve)."""
    result = np.empty((len(time), cubics.shape[2]))
    for row in range(len(time)):
        span, x = locate(time[row], origin, rate, table, left)
        for curve in range(cubics.shape[2]):
            high = cubics[span, 3, curve] * x + cubics[span, 2, curve]
            result[row, curve] = (high * x + cubics[span, 1, curve]) * x + cubics[span, 0, curve]
    return result
