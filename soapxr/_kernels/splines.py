"""Curves held as one cubic per span."""

import numpy as np

from soapxr._kernels.jit import inline, kernel
from soapxr._types import Array


@inline
def locate(time: float, origin: float, rate: float, left: Array) -> tuple[int, float]:
    """The span of a time, clamped to the support, and the distance from that span's left knot."""
    position, span = min(max((time - origin) * rate, 0.0), 1.0), 0
    for k in range(1, len(left)):  # counted, not searched: a branch here would be mispredicted
        span += position >= left[k]
    return span, position - left[span]


@kernel
def evaluate(time: Array, origin: float, rate: float, left: Array, cubics: Array) -> Array:
    """Every curve at every time: (time, curve)."""
    result = np.empty((len(time), cubics.shape[2]))
    for row in range(len(time)):
        span, x = locate(time[row], origin, rate, left)
        for curve in range(cubics.shape[2]):
            high = cubics[span, 3, curve] * x + cubics[span, 2, curve]
            result[row, curve] = (high * x + cubics[span, 1, curve]) * x + cubics[span, 0, curve]
    return result


@kernel
def spline_sums(
    offsets: Array,
    time: Array,
    value: Array,
    origin: float,
    rate: float,
    left: Array,
    pieces: Array,
) -> tuple[Array, Array]:
    """(subject, spline): B' value, and the largest of the spline's values in the subject's rows."""
    sums, most = (
        np.zeros((len(offsets) - 1, len(left) + 3)),
        np.zeros((len(offsets) - 1, len(left) + 3)),
    )
    for i in range(len(sums)):
        for row in range(offsets[i], offsets[i + 1]):
            span, x = locate(time[row], origin, rate, left)
            for j in range(4):
                high = pieces[span, 3, j] * x + pieces[span, 2, j]
                spline = (high * x + pieces[span, 1, j]) * x + pieces[span, 0, j]
                sums[i, span + j] += spline * value[row]
                most[i, span + j] = max(most[i, span + j], spline)
    return sums, most
