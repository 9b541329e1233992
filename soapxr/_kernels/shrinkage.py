"""One pass of the shrinkage estimator over a block, LANES subjects per vector operation.

A subject's curve is mean + loadings @ z with z ~ (0, I). Curve 0 is the mean, and everything is
computed from residuals about it, so a large offset in the values costs no accuracy.
Scratch arrays end in a lane axis, one subject to a lane.
"""

from typing import Any

import numpy as np

from soapxr._kernels.dense import invert_lanes
from soapxr._kernels.jit import inline, kernel
from soapxr._kernels.simd import (
    LANES,
    load,
    load4,
    load8,
    powers4,
    powers8,
    prefetch,
    splat,
    store,
    transpose4,
)
from soapxr._kernels.splines import blank_sums, locate
from soapxr._types import Array

SLAB = 32  # observations per subject held at once; longer subjects are evaluated twice
SHARED = 256  # a subject with more observations than this is spread over all lanes


@inline
def _seat(offsets: Array, order: Array, done: int, first: Array, count: Array) -> tuple[int, bool]:
    """Give the next subjects a lane each, or a long one all lanes. Returns how many, and which."""
    start, stop = offsets[order[done]], offsets[order[done] + 1]
    if stop - start > SHARED:
        for lane in range(LANES):
            first[lane] = start + (stop - start) * lane // LANES
            count[lane] = start + (stop - start) * (lane + 1) // LANES - first[lane]
        return 1, True
    count[:] = 0
    for lane in range(min(LANES, len(order) - done)):
        start, stop = offsets[order[done + lane]], offsets[order[done + lane] + 1]
        if stop - start > SHARED:
            return lane, False
        first[lane], count[lane] = start, stop - start
    return min(LANES, len(order) - done), False


@inline
def _pool(lanes: Array) -> None:
    """Replace every lane by the sum over lanes."""
    total = 0.0
    for lane in range(LANES):
        total += lanes[lane]
    lanes[:] = total


@inline
def _cubic(cubics: Array, span: int, at: int, x: float) -> Any:
    """Four curves at one time."""
    high = load4(cubics, (span, 3, at)) * x + load4(cubics, (span, 2, at))
    return (high * x + load4(cubics, (span, 1, at))) * x + load4(cubics, (span, 0, at))


@inline
def _evaluate(
    cubics: Array, spans: Array, xs: Array, values: Array, rows: int, curves: Array
) -> None:
    """Fill curves[row] with the residual about the mean, then the loadings."""
    for group in range(cubics.shape[2] // 4):
        at = 4 * group
        for row in range(rows):
            for quarter in range(LANES // 4):
                lane = 4 * quarter
                by_curve = transpose4(
                    (
                        _cubic(cubics, spans[row, lane], at, xs[row, lane]),
                        _cubic(cubics, spans[row, lane + 1], at, xs[row, lane + 1]),
                        _cubic(cubics, spans[row, lane + 2], at, xs[row, lane + 2]),
                        _cubic(cubics, spans[row, lane + 3], at, xs[row, lane + 3]),
                    )
                )
                for k in range(4):
                    store(curves, (row, at + k, lane), by_curve[k])
    for row in range(rows):
        store(curves, (row, 0), load(values, (row,)) - load(curves, (row, 0)))


@inline
def _add_gram(curves: Array, rows: int, gram: Array) -> None:
    for j in range(1, len(gram)):
        for k in range(j + 1):
            total = load(gram, (j, k))
            for row in range(rows):
                total += load(curves, (row, j)) * load(curves, (row, k))
            store(gram, (j, k), total)


@inline
def _solve(gram: Array, noise: float, variance: Array, z: Array, determinant: Array) -> None:
    """Invert I + gram / noise, and solve for z."""
    size, precision = len(gram), 1.0 / noise
    for j in range(1, size):
        for k in range(1, j + 1):
            entry = load(gram, (j, k)) * precision + (1.0 if j == k else 0.0)
            store(variance, (j, k), entry)
            store(variance, (k, j), entry)
    store(determinant, (0,), invert_lanes(variance, 1))
    for j in range(1, size):
        total = splat(0.0)
        for k in range(1, size):
            total += load(variance, (j, k)) * load(gram, (k, 0))
        store(z, (j,), total * precision)


@inline
def _score_moments(
    z: Array, variance: Array, mixing: Array, observed: Array, work: Array, sums: Array, out: Array
) -> None:
    """Add E[(1, z)(1, z)'] to sums, and put E[a a'] with a = mixing @ (1, z) in out."""
    size = len(z)
    for k in range(size):
        for j in range(k + 1):
            moment = load(z, (j,)) * load(z, (k,)) + load(variance, (j, k))
            store(work, (0, j, k), moment)
            store(work, (0, k, j), moment)
            store(sums, (k, j), load(sums, (k, j)) + moment * load(observed, (0,)))
    pair = 0
    for m in range(len(mixing)):
        for k in range(size):
            total = splat(0.0)
            for j in range(size):
                total += load(work, (0, j, k)) * mixing[m, j]
            store(work, (1, 0, k), total)
        for n in range(m + 1):
            total = splat(0.0)
            for k in range(size):
                total += load(work, (1, 0, k)) * mixing[n, k]
            store(out, (pair,), total)
            pair += 1


@inline
def _pull(curves: Array, rows: int, z: Array, variance: Array, pulls: Array, rss: Array) -> None:
    """Each observation's E[residual * (1, z)], and the squared residuals."""
    size = len(z)
    for row in range(rows):
        residual = load(curves, (row, 0))
        for j in range(1, size):
            residual -= load(curves, (row, j)) * load(z, (j,))
        store(rss, (0,), load(rss, (0,)) + residual * residual)
        store(pulls, (row, 0), residual)
        for j in range(1, size):
            total = residual * load(z, (j,))
            for k in range(1, size):
                total -= load(variance, (j, k)) * load(curves, (row, k))
            store(pulls, (row, j), total)


@inline
def _scatter(
    spans: Array,
    xs: Array,
    rows: int,
    second: Array,
    pulls: Array,
    products: Array,
    gradient: Array,
) -> None:
    """Add each observation to its span: E[a a'] times x^0..x^7, and its pulls times x^0..x^3."""
    for row in range(rows):
        for quarter in range(LANES // 4):
            # Reading four spans before any store keeps the stores from waiting on each other.
            at = 4 * quarter
            span = spans[row, at], spans[row, at + 1], spans[row, at + 2], spans[row, at + 3]
            x = xs[row, at], xs[row, at + 1], xs[row, at + 2], xs[row, at + 3]
            long = powers8(x[0]), powers8(x[1]), powers8(x[2]), powers8(x[3])
            short = powers4(x[0]), powers4(x[1]), powers4(x[2]), powers4(x[3])
            for pair in range(products.shape[1]):
                for k in range(4):
                    place = span[k], pair
                    store(products, place, load8(products, place) + long[k] * second[pair, at + k])
            for curve in range(gradient.shape[1]):
                for k in range(4):
                    place, pull = (span[k], curve), pulls[row, curve, at + k]
                    store(gradient, place, load4(gradient, place) + short[k] * pull)


@kernel
def shrinkage_pass(
    offsets: Array,
    time: Array,
    value: Array,
    order: Array,
    origin: float,
    rate: float,
    table: Array,
    left: Array,
    cubics: Array,
    shrink: float,
    mixing: Array,
    noise: float,
) -> tuple[Array, Array, Array, Array]:
    """A block's `_updates.sums.RawSums`.

    `order` lists the subjects that have values, like counts together so that lanes stay full.
    `cubics` has a multiple of four curves, and ends in a span of zeros for the lanes that are not.
    """
    size = mixing.shape[1]
    products, gradient = blank_sums(len(cubics), len(mixing), size)
    first, count = np.zeros(LANES, np.int64), np.zeros(LANES, np.int64)
    curves, pulls = np.zeros((SLAB, cubics.shape[2], LANES)), np.zeros((SLAB, size, LANES))
    spans = np.zeros((SLAB, LANES), np.uint32)
    xs, values = np.zeros((SLAB, LANES)), np.zeros((SLAB, LANES))
    gram, variance = np.zeros((size, size, LANES)), np.zeros((size, size, LANES))
    work, lane_moments = np.zeros((2, size, size, LANES)), np.zeros((size, size, LANES))
    z, second = np.ones((size, LANES)), np.zeros((products.shape[1], LANES))
    observed, determinant, rss = np.zeros(LANES), np.zeros(LANES), np.zeros(LANES)
    deviance = squares = mean_squares = expected = 0.0

    done = 0
    while done < len(order):
        used, shared = _seat(offsets, order, done, first, count)
        done, longest = done + used, 0
        for lane in range(LANES):
            observed[lane] = lane < used
            longest = max(longest, count[lane])
            # Subjects are taken out of storage order, which defeats the processor's own prefetch.
            coming = order[min(done + lane, len(order) - 1)]
            for row in (offsets[coming], offsets[coming + 1] - 1):
                prefetch(time, (row,))
                prefetch(value, (row,))
        for j in range(size):
            for k in range(j + 1):
                store(gram, (j, k), splat(0.0))
        store(rss, (0,), splat(0.0))

        for scatter in (False, True):
            for skip in range(0, longest, SLAB):
                rows = min(SLAB, longest - skip)
                if not scatter or longest > SLAB:
                    for lane in range(LANES):
                        present = max(min(count[lane] - skip, rows), 0)
                        for row in range(present):
                            source = np.uint64(first[lane] + skip + row)
                            xs[row, lane], values[row, lane] = time[source], value[source]
                    for row in range(rows):
                        for lane in range(LANES):
                            span, xs[row, lane] = locate(xs[row, lane], origin, rate, table, left)
                            spans[row, lane] = span if skip + row < count[lane] else len(left)
                            values[row, lane] *= shrink if skip + row < count[lane] else 0.0
                    _evaluate(cubics, spans, xs, values, rows, curves)
                if not scatter:
                    _add_gram(curves, rows, gram)
                    continue
                _pull(curves, rows, z, variance, pulls, rss)
                _scatter(spans, xs, rows, second, pulls, products, gradient)
            if not scatter:
                for j in range(size if shared else 0):
                    for k in range(j + 1):
                        _pool(gram[j, k])
                _solve(gram, noise, variance, z, determinant)
                _score_moments(z, variance, mixing, observed, work, lane_moments, second)

        norm, spread = splat(0.0), splat(0.0)
        for j in range(1, size):
            norm += load(z, (j,)) * load(z, (j,))
            spread += 1.0 - load(variance, (j, j))
        store(work, (0, 0, 0), norm)
        store(work, (1, 0, 0), spread)
        if shared:
            _pool(rss)
            count[0] = offsets[order[done - 1] + 1] - first[0]
        for lane in range(used):
            deviance += np.log(determinant[lane]) + work[0, 0, 0, lane]
            expected += work[1, 0, 0, lane]
            squares += rss[lane]
            mean_squares += rss[lane] / count[lane]

    moments, totals = np.zeros((size, size)), np.zeros(4)
    for j in range(size):
        for k in range(size):
            for lane in range(LANES):
                moments[j, k] += lane_moments[max(j, k), min(j, k), lane]
    totals[0] = offsets[-1]
    totals[1] = deviance + squares / noise + offsets[-1] * np.log(noise)
    totals[2] = squares + noise * expected
    totals[3] = mean_squares
    return products[:-1], gradient[:-1], moments, totals
