"""Products with a subject's residual covariance R and its inverse, linear in its rows.

R is equation 3 of docs/methods/curves.md: noise, plus two terms
variance[k] * exp(-rate[k] * |s - t|). Their states make a Kalman filter; the way back is de Jong's
disturbance smoother. Subject i owns rows offsets[i]:offsets[i + 1], in time order.
"""

from typing import NamedTuple

import numpy as np

from soapxr._kernels.jit import kernel
from soapxr._types import Array


class Chain(NamedTuple):
    """The factorisation of R, row by row. A row that is not seen has no precision and no gain."""

    lag: Array  # (row, term): rate times the gap to the subject's next row
    decay: Array  # (row, term): exp(-lag), and zero on a subject's last row
    gain: Array  # (row, term)
    precision: Array  # (row): 1 / the variance of the row given the earlier ones
    state: Array  # (row, 3): the variances of the two terms given rows so far; their covariance
    log_determinant: Array  # (subject)


@kernel
def factor(
    offsets: Array,
    time: Array,
    seen: Array,
    added: Array,
    noise: float,
    variance: Array,
    rate: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The fields of a Chain. If `added` has rows, it is each row's added noise."""
    rows, first, second = len(time), variance[0], variance[1]
    lag, decay, gain = np.zeros((rows, 2)), np.zeros((rows, 2)), np.zeros((rows, 2))
    precision, state = np.zeros(rows), np.zeros((rows, 3))
    log_determinant = np.zeros(len(offsets) - 1)
    for i in range(len(offsets) - 1):
        p, q, c, product = first, second, 0.0, 1.0
        for row in range(offsets[i], offsets[i + 1]):
            if seen[row]:
                total = p + 2 * c + q + (noise + added[row] if len(added) else noise)
                precision[row] = inverse = 1 / total
                gain[row, 0], gain[row, 1] = a, b = (p + c) * inverse, (q + c) * inverse
                p, q, c = p - a * (p + c), q - b * (q + c), c - a * (q + c)
                product *= total
                if not 1e-100 < product < 1e100:
                    log_determinant[i], product = log_determinant[i] + np.log(product), 1.0
            state[row, 0], state[row, 1], state[row, 2] = p, q, c
            if row + 1 < offsets[i + 1]:
                for k in range(2):
                    if variance[k] > 0:
                        lag[row, k] = min((time[row + 1] - time[row]) * rate[k], 700.0)
                        decay[row, k] = np.exp(-lag[row, k])
            a, b = decay[row, 0], decay[row, 1]
            p, q, c = first + a * a * (p - first), second + b * b * (q - second), a * b * c
        log_determinant[i] += np.log(product)
    return lag, decay, gain, precision, state, log_determinant


@kernel
def solve(decay: Array, gain: Array, precision: Array, columns: Array) -> Array:
    """R^-1 @ columns (row, column). The zero decay after a subject keeps subjects apart."""
    rows, width = columns.shape
    result, state = np.empty((rows, width)), np.zeros((2, width))
    for row in range(rows):
        for j in range(width):
            result[row, j] = surprise = columns[row, j] - state[0, j] - state[1, j]
            for k in range(2):
                state[k, j] = decay[row, k] * (state[k, j] + gain[row, k] * surprise)
    for row in range(rows - 1, -1, -1):
        for j in range(width):
            a, b = decay[row, 0] * state[0, j], decay[row, 1] * state[1, j]
            solved = result[row, j] * precision[row] - gain[row, 0] * a - gain[row, 1] * b
            result[row, j], state[0, j], state[1, j] = solved, solved + a, solved + b
    return result


@kernel
def correlate(
    lag: Array, decay: Array, columns: Array, k: int, variance: float, result: Array, slope: Array
) -> None:
    """Add term k's covariance @ columns to `result`.

    If `slope` has rows, add the derivative of that in the log of the term's range to it.
    """
    rows, width = columns.shape
    for j in range(width):
        near = far = 0.0
        for row in range(rows):
            near += variance * columns[row, j]
            result[row, j] += near
            if len(slope):
                slope[row, j] += far
            near, far = decay[row, k] * near, decay[row, k] * (far + lag[row, k] * near)
        for row in range(rows - 1, -1, -1):
            near, far = decay[row, k] * near, decay[row, k] * (far + lag[row, k] * near)
            result[row, j] += near
            if len(slope):
                slope[row, j] += far
            near += variance * columns[row, j]


@kernel
def traces(
    lag: Array, decay: Array, gain: Array, precision: Array, state: Array, variance: Array
) -> tuple[Array, Array]:
    """(row, 5): the diagonal of R^-1, then terms that sum to tr(R^-1 X) for four X.

    Those are each term's correlations, and then their derivatives in the log of its range.

    Also (row): the variance of the serial terms' sum, given all rows seen.
    """
    result, unknown = np.empty((len(precision), 5)), np.empty(len(precision))
    m = n = x = 0.0  # the variances and the covariance of the smoother's two states
    for row in range(len(precision) - 1, -1, -1):
        a, b, p, q, c = decay[row, 0], decay[row, 1], state[row, 0], state[row, 1], state[row, 2]
        m, n, x = a * a * m, b * b * n, a * b * x
        u, v = m * gain[row, 0] + x * gain[row, 1], x * gain[row, 0] + n * gain[row, 1]
        result[row, 0] = diagonal = precision[row] + u * gain[row, 0] + v * gain[row, 1]
        result[row, 1], result[row, 2] = diagonal - 2 * u, diagonal - 2 * v
        result[row, 3] = 2 * lag[row, 0] * ((p - variance[0]) * m + c * x) / (variance[0] + 1e-300)
        result[row, 4] = 2 * lag[row, 1] * ((q - variance[1]) * n + c * x) / (variance[1] + 1e-300)
        p, q = p + c, q + c
        unknown[row] = p + q - (p * p * m + 2 * p * q * x + q * q * n)
        m, n, x = m + diagonal - 2 * u, n + diagonal - 2 * v, x + diagonal - u - v
    return result, unknown


@kernel
def add_decayed(
    offsets: Array,
    time: Array,
    weight: Array,
    rate: float,
    forward: bool,
    starts: Array,
    at: Array,
    result: Array,
) -> None:
    """At other times, add the sum of weight * exp(-rate * gap) over the subject's earlier rows.

    Those include rows at that very time. If not `forward`, the sum is over the later rows. Subject
    i is asked for at[starts[i]:starts[i + 1]], in order; without `starts`, for all of `at`.
    """
    decay, step = np.exp(-rate * np.abs(at[1:] - at[:-1])), 1 if forward else -1
    for i in range(len(offsets) - 1):
        low, high = (starts[i], starts[i + 1]) if len(starts) else (0, len(at))
        place = 0 if len(starts) else i * len(at)
        row, end = (offsets[i], offsets[i + 1]) if forward else (offsets[i + 1] - 1, offsets[i] - 1)
        first, state = low if forward else high - 1, 0.0
        for k in range(first, first + step * (high - low), step):
            if k != first:
                state *= decay[k - 1 if forward else k]
            while row != end and (time[row] <= at[k]) == forward:
                state += weight[row] * np.exp(-rate * abs(at[k] - time[row]))
                row += step
            result[place + k] += state
