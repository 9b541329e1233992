"""The fast path of a shrinkage pass: LANES subjects per vector operation.

It gives the sums of `SubjectPosterior.sums`, which states the mathematics, by the
recursions of `serial`. Scratch arrays end in a lane axis, one subject to a lane. Curve 0 is the
residual about the mean, so a large offset in the values costs no accuracy.
"""

from typing import Any

import numpy as np

from soapxr._kernels.elementary import exp_minus, log, log1p
from soapxr._kernels.jit import inline, kernel
from soapxr._kernels.lanes import LANES, load, load4, powers4, prefetch, splat, store, where_less
from soapxr._kernels.splines import evaluate_lanes, locate_lanes
from soapxr._types import Array

# The second axis of `chain`, as in `serial.Chain`. Lags, decays, gains and states come by term.
PRECISION, LAG, DECAY, GAIN, STATE, DIAGONAL, ADDED, LINKS = 0, 1, 3, 5, 7, 10, 11, 12
# The first axis of `lanes`: one number per subject.
PER_SUBJECT = 8
COUNT, WEIGHT, LOG_DETERMINANT, PRODUCT, DISTANCE, T_WEIGHT, FURTHEST, ODDEST = range(PER_SUBJECT)


@inline
def _flush(lanes: Array) -> None:
    store(lanes, (LOG_DETERMINANT,), load(lanes, (LOG_DETERMINANT,)) + log(load(lanes, (PRODUCT,))))
    store(lanes, (PRODUCT,), splat(1.0))


@inline
def _deviance(student_t: tuple[float, float], lanes: Array, totals: Array) -> None:
    """Equation 6. An idle lane has no weight."""
    count, distance, share = load(lanes, (COUNT,)), load(lanes, (DISTANCE,)), load(lanes, (WEIGHT,))
    df = student_t[0] + student_t[1] * count
    t_weight = (df + count) / (df + distance)
    store(lanes, (T_WEIGHT,), t_weight)
    deviance = load(lanes, (LOG_DETERMINANT,)) + (df + count) * log1p(distance / df)
    terms = splat(1.0), count, deviance, distance, distance * t_weight
    for k in range(5):
        store(totals, (k,), load(totals, (k,)) + share * terms[k])


@inline
def _factor(
    times: Array, rows: int, noise: float, variance: Array, rate: Array, chain: Array, lanes: Array
) -> None:
    """`serial.factor`. A lane that has run out of rows sees nothing."""
    for k in range(2):
        for row in range(rows - 1 if variance[k] > 0 else 0):
            lag = (load(times, (row + 1,)) - load(times, (row,))) * rate[k]
            lag = where_less(lag, 40.0, where_less(lag, 0.0, 40.0, lag), 40.0)
            store(chain, (row, LAG + k), lag)
            store(chain, (row, DECAY + k), exp_minus(lag))
    first, second = variance[0], variance[1]
    p, q, c = splat(first), splat(second), splat(0.0)
    for row in range(rows):
        total = p + 2.0 * c + q + (noise + load(chain, (row, ADDED)))
        total = where_less(splat(row), load(lanes, (COUNT,)), total, 1.0)
        inverse = where_less(splat(row), load(lanes, (COUNT,)), 1.0 / total, 0.0)
        a, b = (p + c) * inverse, (q + c) * inverse
        p, q, c = p - a * (p + c), q - b * (q + c), c - a * (q + c)
        store(chain, (row, PRECISION), inverse)
        store(chain, (row, GAIN), a)
        store(chain, (row, GAIN + 1), b)
        store(chain, (row, STATE), p - first)
        store(chain, (row, STATE + 1), q - second)
        store(chain, (row, STATE + 2), c)
        a, b = load(chain, (row, DECAY)), load(chain, (row, DECAY + 1))
        p, q, c = first + a * a * (p - first), second + b * b * (q - second), a * b * c
        store(lanes, (PRODUCT,), load(lanes, (PRODUCT,)) * total)
        if row % 16 == 15:
            _flush(lanes)


@inline
def _whiten(chain: Array, rows: int, size: int, curves: Array) -> None:
    """Replace each curve by its surprises, the way out of `serial.solve`."""
    for j in range(size):
        a, b = splat(0.0), splat(0.0)
        for row in range(rows):
            surprise = load(curves, (row, j)) - a - b
            store(curves, (row, j), surprise)
            a = load(chain, (row, DECAY)) * (a + load(chain, (row, GAIN)) * surprise)
            b = load(chain, (row, DECAY + 1)) * (b + load(chain, (row, GAIN + 1)) * surprise)


@inline
def _posterior(
    chain: Array, rows: int, curves: Array, lower: Array, diagonal: Array, z: Array, lanes: Array
) -> None:
    """Equation 5, with Var(z) = lower' diag(spread) lower.

    Curve 0 becomes what z leaves over, and the loadings are turned by `lower`.
    """
    size = len(z)
    for j in range(1, size):  # Gram-Schmidt on the loadings, stacked over the prior's identity
        for k in range(1, size):
            store(lower, (j, k), splat(1.0 if j == k else 0.0))
        store(z, (j,), splat(0.0))
    for j in range(1, size):
        norm = splat(0.0)
        for k in range(1, j + 1):
            norm += load(lower, (j, k)) * load(lower, (j, k))
        for row in range(rows):
            norm += load(curves, (row, j)) * load(curves, (row, j)) * load(chain, (row, PRECISION))
        store(lanes, (PRODUCT,), load(lanes, (PRODUCT,)) * norm)
        inverse = 1.0 / norm
        store(diagonal, (j,), inverse)
        for later in range(j + 1, size + 1):
            m, overlap = later % size, splat(0.0)  # the residual comes last, with -z as its prior
            for k in range(1, j + 1):
                prior = load(lower, (m, k)) if m else 0.0 - load(z, (k,))
                overlap += prior * load(lower, (j, k))
            for row in range(rows):
                weighted = load(curves, (row, j)) * load(chain, (row, PRECISION))
                overlap += load(curves, (row, m)) * weighted
            overlap *= inverse
            for k in range(1, j + 1):
                if m:
                    store(lower, (m, k), load(lower, (m, k)) - overlap * load(lower, (j, k)))
                else:
                    store(z, (k,), load(z, (k,)) + overlap * load(lower, (j, k)))
            for row in range(rows):
                store(curves, (row, m), load(curves, (row, m)) - overlap * load(curves, (row, j)))
    distance = splat(0.0)
    for j in range(1, size):
        distance += load(z, (j,)) * load(z, (j,))
    for row in range(rows):
        distance += load(curves, (row, 0)) * load(curves, (row, 0)) * load(chain, (row, PRECISION))
    store(lanes, (DISTANCE,), distance)


@inline
def _back(chain: Array, rows: int, j: int, share: Any, curves: Array, slopes: Array) -> None:
    """Replace curve j by R^-1 of it, u, and add `share` times u' X u for each X of equation 7."""
    a, b, far_a, far_b = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    own, near_a, near_b, lag_a, lag_b = splat(0.0), splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for row in range(rows - 1, -1, -1):
        a, b = a * load(chain, (row, DECAY)), b * load(chain, (row, DECAY + 1))
        far_a = far_a * load(chain, (row, DECAY)) + a * load(chain, (row, LAG))
        far_b = far_b * load(chain, (row, DECAY + 1)) + b * load(chain, (row, LAG + 1))
        u = load(curves, (row, j)) * load(chain, (row, PRECISION))
        u = u - load(chain, (row, GAIN)) * a - load(chain, (row, GAIN + 1)) * b
        store(curves, (row, j), u)
        own, near_a, near_b = own + u * u, near_a + u * a, near_b + u * b
        lag_a, lag_b = lag_a + u * far_a, lag_b + u * far_b
        a, b = a + u, b + u
    terms = own, own + 2.0 * near_a, own + 2.0 * near_b, 2.0 * lag_a, 2.0 * lag_b
    for k in range(5):
        store(slopes, (k,), load(slopes, (k,)) + share * terms[k])


@inline
def _back_by_noise(
    chain: Array, rows: int, j: int, share: Any, curves: Array, slopes: Array
) -> None:
    """The same without serial terms."""
    own = splat(0.0)
    for row in range(rows):
        u = load(curves, (row, j)) * load(chain, (row, PRECISION))
        store(curves, (row, j), u)
        own += u * u
    store(slopes, (0,), load(slopes, (0,)) + share * own)


@inline
def _less_traces(chain: Array, rows: int, variance: Array, weight: Any, slopes: Array) -> None:
    """Take away `serial.traces`."""
    m, n, x = splat(0.0), splat(0.0), splat(0.0)
    own, near_a, near_b, lag_a, lag_b = splat(0.0), splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for row in range(rows - 1, -1, -1):
        a, b = load(chain, (row, DECAY)), load(chain, (row, DECAY + 1))
        m, n, x = a * a * m, b * b * n, a * b * x
        a, b = load(chain, (row, GAIN)), load(chain, (row, GAIN + 1))
        u, v, shared = m * a + x * b, x * a + n * b, load(chain, (row, STATE + 2)) * x
        diagonal = load(chain, (row, PRECISION)) + u * a + v * b
        store(chain, (row, DIAGONAL), diagonal)
        own, near_a, near_b = own + diagonal, near_a + u, near_b + v
        lag_a += load(chain, (row, LAG)) * (load(chain, (row, STATE)) * m + shared)
        lag_b += load(chain, (row, LAG + 1)) * (load(chain, (row, STATE + 1)) * n + shared)
        m, n, x = m + diagonal - 2.0 * u, n + diagonal - 2.0 * v, x + diagonal - u - v
    lag_a, lag_b = lag_a * (2 / (variance[0] + 1e-300)), lag_b * (2 / (variance[1] + 1e-300))
    terms = own, own - 2.0 * near_a, own - 2.0 * near_b, lag_a, lag_b
    for k in range(5):
        store(slopes, (k,), load(slopes, (k,)) - weight * terms[k])


@inline
def _furthest(rows: int, size: int, residual: float, curves: Array, lanes: Array) -> None:
    """The largest squared distance of a value from the mean curve, in the cohort's deviations."""
    most = splat(0.0)
    for row in range(rows):
        variance = splat(residual)
        for j in range(1, size):
            variance += load(curves, (row, j)) * load(curves, (row, j))
        square = load(curves, (row, 0)) * load(curves, (row, 0)) / variance
        square = where_less(splat(row), load(lanes, (COUNT,)), square, 0.0)
        most = where_less(most, square, square, most)
    store(lanes, (FURTHEST,), most)


@inline
def _oddest(chain: Array, rows: int, diagonal: Array, curves: Array, lanes: Array) -> None:
    """The largest squared standardised error of a value predicted from its subject's others."""
    most = splat(0.0)
    for row in range(rows):
        precision = load(chain, (row, DIAGONAL))
        for j in range(1, len(diagonal)):
            precision -= load(curves, (row, j)) * load(curves, (row, j)) * load(diagonal, (j,))
        square = load(curves, (row, 0)) * load(curves, (row, 0)) / (precision + 1e-300)
        most = where_less(most, square, square, most)
    store(lanes, (ODDEST,), most)


@inline
def _gradient_parts(
    rows: int, lower: Array, diagonal: Array, z: Array, lanes: Array, curves: Array
) -> None:
    """Each row's part in equation 7: for the mean, each loading, and the mean with t weights."""
    size, weight, t_weight = len(z), load(lanes, (WEIGHT,)), load(lanes, (T_WEIGHT,))
    for row in range(rows):
        alpha = load(curves, (row, 0)) * weight
        store(curves, (row, 0), alpha)
        alpha *= t_weight
        for j in range(1, size):
            store(curves, (row, j), load(curves, (row, j)) * load(diagonal, (j,)) * weight)
        for j in range(1, size):
            total = alpha * load(z, (j,))
            for k in range(j, size):
                total -= load(curves, (row, k)) * load(lower, (k, j))
            store(curves, (row, j), total)
        store(curves, (row, size), alpha)


@inline
def _scatter(spans: Array, xs: Array, rows: int, parts: Array, gradient: Array) -> None:
    """Add each row's parts, times x^0..x^3, to its span."""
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
                    store(gradient, (copy, j), old[k] + powers[k] * parts[row, j, at + k])


@kernel
def shrinkage_pass(
    offsets: Array,
    time: Array,
    value: Array,
    added: Array,
    weight: Array,
    order: Array,
    origin: float,
    rate: float,
    left: Array,
    cubics: Array,
    size: int,
    shrink: float,
    noise: float,
    variance: Array,
    rates: Array,
    student_t: tuple[float, float],
    extremes: Array,
    alpha: Array,
    only_mean: bool,
) -> tuple[Array, Array, Array]:
    """The gradients (4 copies of each span, size + 1, power), those in theta, and totals (5, lane).

    `order` lists the subjects to take, like counts together so that lanes stay full. `cubics` holds
    the mean and the loadings, `size` in all, padded to a multiple of four. The totals are those
    that end `LikelihoodSums`. If `extremes` (subject, 2) has rows, it gets `_furthest` and
    `_oddest` in place of any gradients. If `added` has rows, it is each row's added noise. If
    `alpha` has, it gets V^-1 r. If `only_mean`, the other gradients are left out.
    """
    most = 1
    for subject in order:
        most = max(most, offsets[subject + 1] - offsets[subject])
    gradient = np.zeros((4 * len(left), 1 if only_mean else size + 1, 4))
    curves, chain = np.zeros((most, cubics.shape[2] + 1, LANES)), np.zeros((most, LINKS, LANES))
    times, values, xs = np.zeros((most, LANES)), np.zeros((most, LANES)), np.zeros((most, LANES))
    spans, lanes = np.zeros((most, LANES), np.uint32), np.zeros((PER_SUBJECT, LANES))
    lower, diagonal = np.zeros((size, size, LANES)), np.zeros((size, LANES))
    z, slopes, totals = np.zeros((size, LANES)), np.zeros((5, LANES)), np.zeros((5, LANES))
    wanted = z[: 1 if only_mean else size]

    for done in range(0, len(order), LANES):
        used = min(LANES, len(order) - done)
        rows: Any = np.int64(0)  # a literal 0 would have every helper compiled twice
        for k in range(PER_SUBJECT):
            store(lanes, (k,), splat(1.0 if k == PRODUCT else 0.0))
        for lane in range(used):
            subject = order[done + lane]
            start, count = offsets[subject], offsets[subject + 1] - offsets[subject]
            lanes[COUNT, lane], rows = count, max(rows, count)
            lanes[WEIGHT, lane] = weight[subject] if len(weight) else 1.0
            for row in range(count):
                source = np.uint64(start + row)
                times[row, lane], values[row, lane] = time[source], value[source]
            for row in range(count if len(added) else 0):
                chain[row, ADDED, lane] = added[np.uint64(start + row)]
            # Subjects are taken out of storage order, which defeats the processor's own prefetch.
            coming = order[min(done + LANES + lane, len(order) - 1)]
            for row in (offsets[coming], offsets[coming + 1] - 1):
                prefetch(time, (row,))
                prefetch(value, (row,))

        locate_lanes(times, rows, origin, rate, left, spans, xs)
        evaluate_lanes(cubics, spans, xs, values, shrink, rows, curves)
        if len(extremes):
            _furthest(rows, size, noise + variance[0] + variance[1], curves, lanes)
        _factor(times, rows, noise, variance, rates, chain, lanes)
        if variance[0] + variance[1] > 0:
            _whiten(chain, rows, size, curves)
        _posterior(chain, rows, curves, lower, diagonal, z, lanes)
        _flush(lanes)
        _deviance(student_t, lanes, totals)
        for j in range(len(wanted)):
            part = (load(diagonal, (j,)) if j else load(lanes, (T_WEIGHT,))) * load(
                lanes, (WEIGHT,)
            )
            if variance[0] + variance[1] > 0:
                _back(chain, rows, j, part, curves, slopes)
            else:
                _back_by_noise(chain, rows, j, part, curves, slopes)
        if not only_mean:
            _less_traces(chain, rows, variance, load(lanes, (WEIGHT,)), slopes)
        if len(extremes):
            _oddest(chain, rows, diagonal, curves, lanes)
            for lane in range(used):
                extremes[order[done + lane], 0] = lanes[FURTHEST, lane]
                extremes[order[done + lane], 1] = lanes[ODDEST, lane]
            continue
        for lane in range(used if len(alpha) else 0):
            subject = order[done + lane]
            for row in range(offsets[subject + 1] - offsets[subject]):
                alpha[np.uint64(offsets[subject] + row)] = curves[row, 0, lane]
        _gradient_parts(rows, lower, diagonal, wanted, lanes, curves)
        _scatter(spans, xs, rows, curves, gradient)
    return gradient, slopes, totals
