"""Curves held as one cubic per span."""

from typing import Any

import numpy as np

from soapxr._kernels.jit import inline, kernel
from soapxr._kernels.lanes import LANES, load, load4, splat, store, transpose4, where_less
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
def four_cubics(cubics: Array, span: Any, at: int, x: float) -> Any:
    """Four curves from `at` on, as a vector. A basis's `pieces` give the splines alive there."""
    high = load4(cubics, (span, 3, at)) * x + load4(cubics, (span, 2, at))
    return (high * x + load4(cubics, (span, 1, at))) * x + load4(cubics, (span, 0, at))


@inline
def locate_lanes(
    times: Array, rows: int, origin: float, rate: float, left: Array, spans: Array, xs: Array
) -> None:
    """`locate` in every lane."""
    for row in range(rows):
        position = (load(times, (row,)) - origin) * rate
        position = where_less(position, 1.0, where_less(position, 0.0, 0.0, position), 1.0)
        span, knot = splat(0.0), splat(0.0)
        for k in range(1, len(left)):
            span = where_less(position, left[k], span, k)
            knot = where_less(position, left[k], knot, left[k])
        store(xs, (row,), span)
        for lane in range(LANES):
            spans[row, lane] = np.int32(xs[row, lane])
        store(xs, (row,), position - knot)


@inline
def evaluate_lanes(
    cubics: Array, spans: Array, xs: Array, values: Array, shrink: float, rows: int, curves: Array
) -> None:
    """Fill curves[row] with the residual about the mean, then the loadings."""
    for group in range(cubics.shape[2] // 4):
        at = 4 * group
        for row in range(rows):
            for quarter in range(LANES // 4):
                lane = 4 * quarter
                by_curve = transpose4(
                    (
                        four_cubics(cubics, spans[row, lane], at, xs[row, lane]),
                        four_cubics(cubics, spans[row, lane + 1], at, xs[row, lane + 1]),
                        four_cubics(cubics, spans[row, lane + 2], at, xs[row, lane + 2]),
                        four_cubics(cubics, spans[row, lane + 3], at, xs[row, lane + 3]),
                    )
                )
                for k in range(4):
                    store(curves, (row, at + k, lane), by_curve[k])
    for row in range(rows):
        store(curves, (row, 0), load(values, (row,)) * shrink - load(curves, (row, 0)))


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
            values, old = four_cubics(pieces, span, 0, x), load4(most, (i, span))
            store(most, (i, span), where_less(old, values, values, old))
            for k in range(len(sums)):
                factor = value[row] * changes[row, k - 1] if k else value[row]
                store(sums, (k, i, span), load4(sums, (k, i, span)) + values * factor)
    return sums, most
