"""Curves held as one cubic per span."""

from typing import Any

import numpy as np

from soapxr._kernels.jit import inline, kernel
from soapxr._kernels.lanes import load4, store, where_less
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


@inline
def spline_values(pieces: Array, span: Any, x: float) -> Any:
    """The four splines that are alive on a span, as a vector."""
    high = load4(pieces, (span, 3)) * x + load4(pieces, (span, 2))
    return (high * x + load4(pieces, (span, 1))) * x + load4(pieces, (span, 0))


@kernel
def spline_sums(
    offsets: Array,
    time: Array,
    value: Array,
    changes: Array,
    splines: tuple[float, float, Array, Array],
) -> tuple[Array, Array]:
    """(1 + change, subject, spline): B' value, and the same with the value times each change.

    Also (subject, spline): the largest of the spline's values in the subject's rows.
    """
    origin, rate, left, pieces = splines
    most = np.zeros((len(offsets) - 1, len(left) + 3))
    sums = np.zeros((1 + changes.shape[1], *most.shape))
    for i in range(len(most)):
        for row in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
            span, x = locate(time[row], origin, rate, left)
            values, old = spline_values(pieces, span, x), load4(most, (i, span))
            store(most, (i, span), where_less(old, values, values, old))
            for k in range(len(sums)):
                factor = value[row] * changes[row, k - 1] if k else value[row]
                store(sums, (k, i, span), load4(sums, (k, i, span)) + values * factor)
    return sums, most
