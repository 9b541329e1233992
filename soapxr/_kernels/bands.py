"""The variances behind pointwise bands, at times that all subjects share.

Each loop is tested against its statement in NumPy. The innermost one runs over the times.
"""

import numpy as np

from soapxr._kernels.jit import inline, kernel
from soapxr._types import Array


@kernel
def blup_variances(
    offsets: Array,
    time: Array,
    chain: tuple[Array, Array, Array, Array],
    solved: Array,
    score_variance: Array,
    variance: Array,
    rate: Array,
    at: Array,
    loadings: Array,
) -> Array:
    """(subject, time): the error variance of equation 11, at times in order.

    `chain` is the decay, gain, precision and state of a `serial.Chain`. `solved` is R^-1 [r, L],
    and `loadings` is L at those times, as (loading, time).
    """
    decay, gain, precision, state = chain
    rank, count = loadings.shape
    result, unexplained = np.empty((len(offsets) - 1, count)), np.empty((rank, count))
    steps, since, until = np.ones((2, count)), np.empty((2, count)), np.empty((2, count))
    for k in range(2):
        for t in range(1, count):
            steps[k, t] = np.exp(-rate[k] * (at[t] - at[t - 1]))
    earlier, later = np.zeros((len(time) + 1, 2, rank)), np.empty((2, rank))
    for row in range(len(time)):  # each term's covariance with the rows so far, times R^-1 L
        for k in range(2):
            kept = decay[row - 1, k] if row else 0.0
            for j in range(rank):
                earlier[row, k, j] = (
                    kept * earlier[row - 1, k, j] + variance[k] * solved[row, j + 1]
                )
    for i in range(len(offsets) - 1):
        out, high, m, n, x = result[i], count, 0.0, 0.0, 0.0
        later[:] = 0
        # The times from this row up to the next. One step before the first row, there is none.
        for row in range(offsets[i + 1] - 1, offsets[i] - 2, -1):
            seen, followed, low = row >= offsets[i], row + 1 < offsets[i + 1], high
            while low and (not seen or at[low - 1] >= time[row]):
                low -= 1
            if low < high:
                for k in range(2):
                    a = np.exp(-rate[k] * (at[low] - time[row])) if seen else 0.0
                    b = np.exp(-rate[k] * (time[row + 1] - at[high - 1])) if followed else 0.0
                    for t in range(low, high):
                        a = since[k, t] = a * steps[k, t] if t > low else a
                        until[k, high - 1 - t + low] = b
                        b *= steps[k, high - 1 - t + low]
                p = q = c = 0.0
                if seen:
                    p, q = state[row, 0] - variance[0], state[row, 1] - variance[1]
                    c = state[row, 2]
                for t in range(low, high):
                    both = since[0, t] * since[1, t] * c
                    first = variance[0] + since[0, t] ** 2 * p + both
                    second = variance[1] + since[1, t] ** 2 * q + both
                    u, v = first * until[0, t], second * until[1, t]
                    out[t] = first + second - (u * u * m + 2 * u * v * x + v * v * n)
                for j in range(rank):
                    e, f, g, h = earlier[row, 0, j], earlier[row, 1, j], later[0, j], later[1, j]
                    for t in range(low, high):
                        known = (
                            e * since[0, t] + f * since[1, t] + g * until[0, t] + h * until[1, t]
                        )
                        unexplained[j, t] = loadings[j, t] - known
            high = low
            if seen:  # de Jong's smoother, as in `serial.traces`
                a, b = decay[row, 0], decay[row, 1]
                m, n, x = a * a * m, b * b * n, a * b * x
                u, v = m * gain[row, 0] + x * gain[row, 1], x * gain[row, 0] + n * gain[row, 1]
                diagonal = precision[row] + u * gain[row, 0] + v * gain[row, 1]
                m, n, x = m + diagonal - 2 * u, n + diagonal - 2 * v, x + diagonal - u - v
                for k in range(2):
                    for j in range(rank):
                        later[k, j] = decay[row, k] * later[k, j] + variance[k] * solved[row, j + 1]
        for j in range(rank):
            for k in range(j + 1):
                weight = score_variance[i, j, k] * (1 if j == k else 2)
                for t in range(count):
                    out[t] += weight * unexplained[j, t] * unexplained[k, t]
    return result


@kernel
def fitting_corrections(
    offsets: Array, splines: tuple[Array, Array], gains: Array, moments: Array, covariances: Array
) -> tuple[Array, Array]:
    """G E and G E G' for each subject, where G = gains' B and E = moments @ covariances.

    `splines` has each row's first spline and its four values. Only the splines that a subject's
    rows touch are visited, which makes this cheap for short records on a fine basis.
    """
    (first, values), rank = splines, gains.shape[1]
    count, (size, pairs, _) = len(offsets) - 1, covariances.shape
    pushed, inner = np.zeros((count, rank, size)), np.zeros((count, rank, rank))
    G, row_of_error, touched = np.zeros((size, rank)), np.empty(size), np.empty(size, np.int64)
    for i in range(count):
        used = 0
        for row in range(offsets[i], offsets[i + 1]):
            for k in range(4):
                spline = first[row] + k
                if not used or spline > touched[used - 1]:
                    touched[used], G[spline], used = spline, 0.0, used + 1
                for j in range(rank):
                    G[spline, j] += values[row, k] * gains[row, j]
        for spline in touched[:used]:
            row_of_error[:] = 0
            for pair in range(pairs):
                weight = moments[i, pair]
                for s in range(size):
                    row_of_error[s] += weight * covariances[spline, pair, s]
            for j in range(rank):
                weight = G[spline, j]
                for s in range(size):
                    pushed[i, j, s] += weight * row_of_error[s]
        for spline in touched[:used]:
            for j in range(rank):
                for k in range(rank):
                    inner[i, j, k] += pushed[i, j, spline] * G[spline, k]
    return pushed, inner


@inline
def _deviation(
    true: float, fitting: float, factor: float, precision: float, hidden: float
) -> float:
    # A subject's own noise says little about times far from its values.
    total = true * factor / (1 + (factor - 1) * min(true * precision, 1.0)) + factor * hidden
    return np.sqrt(max(total + fitting, 0.0))  # type: ignore[no-any-return]


@kernel
def deviations(
    variance: Array, fitting: Array, factor: Array, precision: Array, hidden: Array
) -> Array:
    """(subject, time): the standard deviation behind a band, with a factor for each subject."""
    result = np.empty_like(variance)
    for i in range(len(variance)):
        own = factor[i]
        for t in range(variance.shape[1]):
            true = max(variance[i, t], 0.0)
            result[i, t] = _deviation(true, fitting[i, t], own, precision[t], hidden[i])
    return result


@kernel
def deviations_at_errors(
    errors: Array,
    variance: Array,
    fitting: Array,
    factors: Array,
    step: float,
    precision: Array,
    hidden: Array,
) -> Array:
    """`deviations` of the band that ends at each standardised error (subject, draw, time).

    `factors` (subject, size) is for errors of sizes 0, step, 2 step and so on.
    """
    result, last = np.empty_like(errors), factors.shape[1] - 1
    for i in range(len(errors)):
        for draw in range(errors.shape[1]):
            for t in range(errors.shape[2]):
                size = abs(errors[i, draw, t]) * (1 / step)
                size = size if size < last else last  # a NaN too
                below = min(int(size), last - 1)
                rise = factors[i, below + 1] - factors[i, below]
                own = factors[i, below] + (size - below) * rise
                result[i, draw, t] = _deviation(
                    variance[i, t], fitting[i, t], own, precision[t], hidden[i]
                )
    return result
