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
from soapxr._kernels.splines import blank_sums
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
def _gather(
    first: Array,
    count: Array,
    skip: int,
    rows: int,
    time: Array,
    value: Array,
    xs: Array,
    values: Array,
) -> None:
    """Copy each lane's next times and values. Lanes that have run out get the value zero."""
    for row in range(rows):
        store(values, (row,), splat(0.0))
    for lane in range(LANES):
        start = first[lane] + skip
        for row in range(min(count[lane] - skip, rows)):
            source = np.uint64(start + row)
            xs[row, lane], values[row, lane] = time[source], value[source]


@inline
def _place(
    count: Array,
    skip: int,
    rows: int,
    origin: float,
    rate: float,
    table: Array,
    left: Array,
    spans: Array,
    xs: Array,
) -> None:
    """`splines.locate` for a slab, in two loops so that the first is vectorised."""
    for row in range(rows):
        for lane in range(LANES):
            xs[row, lane] = min(max((xs[row, lane] - origin) * rate, 0.0), 1.0)
            spans[row, lane] = np.int32(xs[row, lane] * (len(table) - 1))
    for row in range(rows):
        for lane in range(LANES):
            spans[row, lane] = span = table[spans[row, lane]]
            xs[row, lane] -= left[span]
    for lane in range(LANES):
        for row in range(max(count[lane] - skip, 0), rows):
            spans[row, lane] = len(left)


@inline
def _cubic(cubics: Array, span: int, at: int, x: float) -> Any:
    """Four curves at one time."""
    high = load4(cubics, (span, 3, at)) * x + load4(cubics, (span, 2, at))
    return (high * x + load4(cubics, (span, 1, at))) * x + load4(cubics, (span, 0, at))


@inline
def _evaluate(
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
                        _cubic(cubics, spans[row, lane], at, xs[row, lane]),
                        _cubic(cubics, spans[row, lane + 1], at, xs[row, lane + 1]),
                        _cubic(cubics, spans[row, lane + 2], at, xs[row, lane + 2]),
                        _cubic(cubics, spans[row, lane + 3], at, xs[row, lane + 3]),
                    )
                )
                for k in range(4):
                    store(curves, (row, at + k, lane), by_curve[k])
    for row in range(rows):
        store(curves, (row, 0), load(values, (row,)) * shrink - load(curves, (row, 0)))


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
            # Four lanes at a time, each into its own copy of the sums, so no load waits on a store.
            at = 4 * quarter
            a, b = 4 * spans[row, at], 4 * spans[row, at + 1] + 1
            c, d = 4 * spans[row, at + 2] + 2, 4 * spans[row, at + 3] + 3
            x = xs[row, at], xs[row, at + 1], xs[row, at + 2], xs[row, at + 3]
            powers = powers4(x[0]), powers4(x[1]), powers4(x[2]), powers4(x[3])
            for j in range(gradient.shape[1]):
                first_two = load4(gradient, (a, j)), load4(gradient, (b, j))
                old = (*first_two, load4(gradient, (c, j)), load4(gradient, (d, j)))
                for k, copy in enumerate((a, b, c, d)):
                    store(gradient, (copy, j), old[k] + powers[k] * pulls[row, j, at + k])
            long = powers8(x[0]), powers8(x[1]), powers8(x[2]), powers8(x[3])
            for j in range(products.shape[1]):
                held = load8(products, (a, j)), load8(products, (b, j))
                store(products, (a, j), held[0] + long[0] * second[j, at])
                store(products, (b, j), held[1] + long[1] * second[j, at + 1])
                held = load8(products, (c, j)), load8(products, (d, j))
                store(products, (c, j), held[0] + long[2] * second[j, at + 2])
                store(products, (d, j), held[1] + long[3] * second[j, at + 3])


@inline
def _tally(
    z: Array, variance: Array, rss: Array, count: Array, observed: Array, tallies: Array
) -> None:
    """Add |z|^2, z's variance explained, the squared residuals and their mean. Row 4 is scratch."""
    norm, explained, weight = splat(0.0), splat(0.0), load(observed, (0,))
    for j in range(1, len(z)):
        norm += load(z, (j,)) * load(z, (j,))
        explained += 1.0 - load(variance, (j, j))
    for lane in range(LANES):
        tallies[4, lane] = max(count[lane], 1)
    squares = load(rss, (0,))
    for k, term in enumerate((norm, explained, squares, squares / load(tallies, (4,)))):
        store(tallies, (k,), load(tallies, (k,)) + weight * term)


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
    """A block's `_updates.sums.RawSums`, but with four rows to add up for each span.

    `order` lists the subjects that have values, like counts together so that lanes stay full.
    `cubics` has a multiple of four curves, and ends in a span of zeros for the lanes that are not.
    """
    size = mixing.shape[1]
    products, gradient = blank_sums(4 * len(cubics), len(mixing), size)
    first, count = np.zeros(LANES, np.int64), np.zeros(LANES, np.int64)
    curves, pulls = np.zeros((SLAB, cubics.shape[2], LANES)), np.zeros((SLAB, size, LANES))
    spans = np.zeros((SLAB, LANES), np.uint32)
    xs, values = np.zeros((SLAB, LANES)), np.zeros((SLAB, LANES))
    gram, variance = np.zeros((size, size, LANES)), np.zeros((size, size, LANES))
    work, lane_moments = np.zeros((2, size, size, LANES)), np.zeros((size, size, LANES))
    z, second = np.ones((size, LANES)), np.zeros((products.shape[1], LANES))
    observed, determinant, rss = np.zeros(LANES), np.zeros(LANES), np.zeros(LANES)
    tallies, deviance, product = np.zeros((5, LANES)), 0.0, 1.0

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
                    _gather(first, count, skip, rows, time, value, xs, values)
                    _place(count, skip, rows, origin, rate, table, left, spans, xs)
                    _evaluate(cubics, spans, xs, values, shrink, rows, curves)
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

        if shared:
            _pool(rss)
            count[0] = offsets[order[done - 1] + 1] - first[0]
        _tally(z, variance, rss, count, observed, tallies)
        for lane in range(used):  # one logarithm for many subjects
            product *= determinant[lane]
            if product > 1e100:
                deviance, product = deviance + np.log(product), 1.0

    for k in range(len(tallies)):
        _pool(tallies[k])
    norms, explained, squares, mean_squares = (
        tallies[0, 0],
        tallies[1, 0],
        tallies[2, 0],
        tallies[3, 0],
    )
    moments, totals = np.zeros((size, size)), np.zeros(4)
    for j in range(size):
        for k in range(size):
            for lane in range(LANES):
                moments[j, k] += lane_moments[max(j, k), min(j, k), lane]
    totals[0] = offsets[-1]
    totals[1] = deviance + np.log(product) + norms + squares / noise + offsets[-1] * np.log(noise)
    totals[2] = squares + noise * explained
    totals[3] = mean_squares
    return products[:-4], gradient[:-4], moments, totals
