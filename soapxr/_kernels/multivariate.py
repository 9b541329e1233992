"""A Kalman filter and smoother for several variables whose residuals are correlated.

The state holds every variable's serial terms and its noise, which lasts for one visit. A row reads
three states, `members[row]`; the last is its noise, which it reads times `noise[row]`. Subject i
owns rows offsets[i]:offsets[i + 1], in time order. Rows that are not seen are only predicted.
"""

import numpy as np

from soapxr._kernels.jit import kernel
from soapxr._types import Array


@kernel
def factor(
    offsets: Array,
    time: Array,
    members: Array,
    noise: Array,
    seen: Array,
    added: Array,
    stationary: Array,
    rate: Array,
) -> tuple[Array, Array, Array]:
    """Given the earlier rows: each row's covariance with the state, and its variance.

    Also the state's decay until the next row, which is zero after a subject's last. A row's
    `added` noise is its own.
    """
    rows, size = len(time), len(rate)
    shared, variance, decay = np.empty((rows, size)), np.empty(rows), np.zeros((rows, size))
    state = stationary.copy()
    for i in range(len(offsets) - 1):
        for row in range(offsets[i], offsets[i + 1]):
            a, b, c, own = members[row, 0], members[row, 1], members[row, 2], shared[row]
            for j in range(size):
                own[j] = state[a, j] + state[b, j] + noise[row] * state[c, j]
            variance[row] = own[a] + own[b] + noise[row] * own[c] + added[row]
            for j in range(size if seen[row] else 0):
                gain = own[j] / variance[row]
                for k in range(size):
                    state[j, k] -= gain * own[k]
            gap = time[row + 1] - time[row] if row + 1 < offsets[i + 1] else np.inf
            for j in range(size):
                decay[row, j] = np.exp(-rate[j] * gap) if gap else 1.0
            for j in range(size if gap else 0):
                for k in range(size):
                    known = (state[j, k] - stationary[j, k]) * decay[row, j] * decay[row, k]
                    state[j, k] = stationary[j, k] + known
    return shared, variance, decay


@kernel
def smooth(
    members: Array,
    noise: Array,
    seen: Array,
    shared: Array,
    variance: Array,
    decay: Array,
    columns: Array,
) -> Array:
    """R^-1 @ columns at the rows seen. At the others, each column less its prediction."""
    (rows, width), size = columns.shape, shared.shape[1]
    result, state = np.empty((rows, width)), np.zeros((size, width))
    for row in range(rows):
        a, b, c, own = members[row, 0], members[row, 1], members[row, 2], result[row]
        for k in range(width):
            own[k] = columns[row, k] - state[a, k] - state[b, k] - noise[row] * state[c, k]
        for j in range(size):
            gain, fade = shared[row, j] / variance[row] if seen[row] else 0.0, decay[row, j]
            for k in range(width if gain or fade != 1 else 0):
                state[j, k] = fade * (state[j, k] + gain * own[k])
    for row in range(rows - 1, -1, -1):
        a, b, c, own = members[row, 0], members[row, 1], members[row, 2], result[row]
        for j in range(size):
            link, fade = shared[row, j], decay[row, j]
            for k in range(width if link or fade != 1 else 0):
                state[j, k] *= fade
                own[k] -= link * state[j, k]
        for k in range(width if seen[row] else 0):
            own[k] /= variance[row]
            state[a, k] += own[k]
            state[b, k] += own[k]
            state[c, k] += noise[row] * own[k]
    return result


@kernel
def error_variances(
    members: Array, noise: Array, seen: Array, shared: Array, variance: Array, decay: Array
) -> Array:
    """Of `smooth`'s predictions, at the rows that are not seen."""
    size = shared.shape[1]
    result, precision, pushed = variance.copy(), np.zeros((size, size)), np.zeros(size)
    for row in range(len(variance) - 1, -1, -1):
        pushed[:], explained = 0.0, 0.0
        for j in range(size):
            for k in range(size):
                precision[j, k] *= decay[row, j] * decay[row, k]
                pushed[k] += precision[j, k] * shared[row, j]
        for j in range(size):
            explained += pushed[j] * shared[row, j]
        result[row] -= explained
        for m in range(3 if seen[row] else 0):
            j, part = members[row, m], (noise[row] if m == 2 else 1.0) / variance[row]
            for k in range(size):
                precision[j, k] -= part * pushed[k]
                precision[k, j] -= part * pushed[k]
            for n in range(3):
                other = noise[row] if n == 2 else 1.0
                precision[j, members[row, n]] += part * other * (1 + explained / variance[row])
    return result
