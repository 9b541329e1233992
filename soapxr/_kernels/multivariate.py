"""A Kalman filter and smoother for several variables whose residuals are correlated.

The state holds every variable's serial terms and its noise, which lasts for one visit. It may also
hold scores, which never decay. A row reads the states `members[row]`, times `weights[row]`. Subject
i owns rows offsets[i]:offsets[i + 1], in time order. Rows that are not seen are only predicted.
"""

import numpy as np

from soapxr._kernels.jit import inline, kernel
from soapxr._types import Array


@kernel
def factor(
    offsets: Array,
    time: Array,
    members: Array,
    weights: Array,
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
    shared, variance, decay = np.zeros((rows, size)), np.empty(rows), np.zeros((rows, size))
    state = stationary.copy()
    for i in range(len(offsets) - 1):
        for row in range(offsets[i], offsets[i + 1]):
            own, total = shared[row], 0.0
            for m in range(members.shape[1]):
                a, weight = members[row, m], weights[row, m]
                for j in range(size):
                    own[j] += weight * state[a, j]
            for m in range(members.shape[1]):
                total += weights[row, m] * own[members[row, m]]
            variance[row] = total + added[row]
            for j in range(size if seen[row] else 0):
                gain = own[j] / variance[row]
                for k in range(size):
                    state[j, k] -= gain * own[k]
            gap = time[row + 1] - time[row] if row + 1 < offsets[i + 1] else np.inf
            for j in range(size if gap < np.inf else 0):
                decay[row, j] = np.exp(-rate[j] * gap) if gap else 1.0
            for j in range(size if gap else 0):
                for k in range(size):
                    known = (state[j, k] - stationary[j, k]) * decay[row, j] * decay[row, k]
                    state[j, k] = stationary[j, k] + known
    return shared, variance, decay


@kernel
def smooth(
    members: Array,
    weights: Array,
    seen: Array,
    shared: Array,
    variance: Array,
    decay: Array,
    columns: Array,
) -> Array:
    """R^-1 @ columns at the rows seen. At the others, each column less its prediction."""
    (rows, width), size = columns.shape, shared.shape[1]
    result, state = columns.copy(), np.zeros((size, width))
    for row in range(rows):
        own = result[row]
        for m in range(members.shape[1]):
            a, weight = members[row, m], weights[row, m]
            for k in range(width if weight else 0):
                own[k] -= weight * state[a, k]
        for j in range(size):
            gain, fade = shared[row, j] / variance[row] if seen[row] else 0.0, decay[row, j]
            for k in range(width if gain or fade != 1 else 0):
                state[j, k] = fade * (state[j, k] + gain * own[k])
    for row in range(rows - 1, -1, -1):
        own = result[row]
        for j in range(size):
            link, fade = shared[row, j], decay[row, j]
            for k in range(width if link or fade != 1 else 0):
                state[j, k] *= fade
                own[k] -= link * state[j, k]
        for k in range(width if seen[row] else 0):
            own[k] /= variance[row]
        for m in range(members.shape[1] if seen[row] else 0):
            a, weight = members[row, m], weights[row, m]
            for k in range(width if weight else 0):
                state[a, k] += weight * own[k]
    return result


@inline
def _step_back(
    members: Array,
    weights: Array,
    seen: bool,
    shared: Array,
    variance: float,
    decay: Array,
    precision: Array,
    pushed: Array,
) -> float:
    """Take one row into the later rows' `precision` about the state. Gives what they explain."""
    size = len(shared)
    explained = 0.0
    for k in range(size):
        pushed[k] = 0.0
    for j in range(size):
        for k in range(size):
            precision[j, k] *= decay[j] * decay[k]
            pushed[k] += precision[j, k] * shared[j]
    for j in range(size):
        explained += pushed[j] * shared[j]
    for m in range(len(members) if seen else 0):
        j, part = members[m], weights[m] / variance
        for k in range(size):
            precision[j, k] -= part * pushed[k]
            precision[k, j] -= part * pushed[k]
        for n in range(len(members)):
            precision[j, members[n]] += part * weights[n] * (1 + explained / variance)
    return explained


@kernel
def error_variances(
    members: Array, weights: Array, seen: Array, shared: Array, variance: Array, decay: Array
) -> Array:
    """Of `smooth`'s predictions, at the rows that are not seen."""
    size = shared.shape[1]
    result, precision, pushed = variance.copy(), np.zeros((size, size)), np.zeros(size)
    for row in range(len(variance) - 1, -1, -1):
        result[row] -= _step_back(
            members[row], weights[row], seen[row], shared[row], variance[row], decay[row],
            precision, pushed,
        )  # fmt: skip
    return result


@kernel
def traces(
    offsets: Array,
    time: Array,
    members: Array,
    weights: Array,
    seen: Array,
    shared: Array,
    variance: Array,
    decay: Array,
    n_serial: int,
) -> Array:
    """Each subject's derivatives of its log determinant: (subject, state + 1, state).

    They are in the stationary covariance, and in the last row in the rates of the first `n_serial`
    states. All rows must be seen. See Koopman and Shephard (1992).
    """
    size = shared.shape[1]
    result, pushed = np.zeros((len(offsets) - 1, size + 1, size)), np.zeros(size)
    for i in range(len(result)):
        low, high, precision = offsets[i], offsets[i + 1], np.zeros((size, size))
        known = np.zeros((high - low, n_serial, size))  # what earlier rows take off the covariance
        for row in range(low, high - 1):
            for j in range(n_serial):
                gain = shared[row, j] / variance[row]
                for k in range(size):
                    after = known[row - low, j, k] + gain * shared[row, k]
                    known[row + 1 - low, j, k] = after * decay[row, j] * decay[row, k]
        for row in range(high - 1, low - 1, -1):
            _step_back(
                members[row], weights[row], seen[row], shared[row], variance[row], decay[row],
                precision, pushed,
            )  # fmt: skip
            if row == low:
                for j in range(size):
                    for k in range(size):
                        result[i, j, k] += precision[j, k]
            elif time[row] > time[row - 1]:
                gap = time[row] - time[row - 1]
                for j in range(size):
                    for k in range(size):
                        fresh = 1 - decay[row - 1, j] * decay[row - 1, k]
                        result[i, j, k] += fresh * precision[j, k]
                for j in range(n_serial):
                    for k in range(size):
                        result[i, size, j] += 2 * gap * precision[j, k] * known[row - low, j, k]
    return result


@kernel
def moved(
    time: Array, reads: Array, decay: Array, stationary: Array, n_serial: int, column: Array
) -> Array:
    """The covariance's derivatives, laid out as in `traces`, times a column: (row, ..., ...).

    `reads` (row, state) has each row's weights on all the states.
    """
    rows, size = reads.shape
    result = np.zeros((rows, size + 1, size))
    sums, lagged = np.zeros((size, size)), np.zeros((n_serial, size))
    for row in range(rows):
        gap = time[row + 1] - time[row] if row + 1 < rows else 0.0
        for j in range(size):
            for k in range(size):
                result[row, j, k] = reads[row, j] * sums[j, k]
                sums[j, k] = decay[row, j] * (sums[j, k] + reads[row, k] * column[row])
        for j in range(n_serial):
            for k in range(size):
                result[row, size, j] -= reads[row, j] * stationary[j, k] * lagged[j, k]
                lagged[j, k] = decay[row, j] * lagged[j, k] + gap * sums[j, k]
    later, waited = np.zeros(size), np.zeros(size)
    for row in range(rows - 1, -1, -1):
        gap = time[row + 1] - time[row] if row + 1 < rows else 0.0
        for k in range(size):
            waited[k] = decay[row, k] * (waited[k] + gap * later[k])
            later[k] = decay[row, k] * later[k] + reads[row, k] * column[row]
        for j in range(size):
            for k in range(size if reads[row, j] else 0):
                result[row, j, k] += reads[row, j] * later[k]
            for k in range(n_serial):
                result[row, size, k] -= reads[row, j] * stationary[j, k] * waited[k]
    return result
