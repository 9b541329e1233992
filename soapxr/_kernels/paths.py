"""Random paths of the error of a subject's curve, in time linear in the number of times.

Given the scores, the errors of the two serial terms are a Markov chain, which is simulated from the
last time back (Carter and Kohn 1994). Every other error is a loading times one normal number.
"""

from typing import Any

import numpy as np

from soapxr._kernels.jit import inline, kernel
from soapxr._kernels.lanes import load32, store, where_less
from soapxr._types import Array

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
BATCH = 32  # paths in one vector


@kernel
def backward_steps(
    offsets: Array, time: Array, state: Array, variance: Array, rate: Array, at: Array
) -> Array:
    """(subject, time, 7): J by rows and a lower root C, for x[t] = J x[t + 1] + C normal.

    x is the error of the two terms. `state` is that of a `serial.Chain`, and `at` is in order.
    """
    result = np.empty((len(offsets) - 1, len(at), 7))
    first, second, tiny = variance[0], variance[1], 1e-12 * (variance[0] + variance[1]) + 1e-100
    for i in range(len(result)):
        row, later = offsets[i + 1] - 1, np.inf
        for t in range(len(at) - 1, -1, -1):
            j, k, m, n = 1.0, 0.0, 0.0, 1.0  # J
            u = v = w = 0.0  # C C' = [[u, w], [w, v]]
            arrived = False
            while not arrived:  # back over the rows that lie between the two times
                p, q, c, now, arrived = first, second, 0.0, at[t], True
                if row >= offsets[i]:
                    now, arrived = max(time[row], at[t]), time[row] <= at[t]
                    a, b = np.exp(rate[0] * (time[row] - now)), np.exp(rate[1] * (time[row] - now))
                    p += a * a * (state[row, 0] - first)
                    q += b * b * (state[row, 1] - second)
                    c, row = a * b * state[row, 2], row - (not arrived)
                a = b = 0.0
                if later < np.inf:
                    a, b = np.exp(rate[0] * (now - later)), np.exp(rate[1] * (now - later))
                P, Q = first + a * a * (p - first) + tiny, second + b * b * (q - second) + tiny
                X, later = a * b * c, now
                unit = 1 / (P * Q - X * X)
                e, f = (p * a * Q - c * b * X) * unit, (c * b * P - p * a * X) * unit
                g, h = (c * a * Q - q * b * X) * unit, (q * b * P - c * a * X) * unit
                u, v, w = (
                    p - e * a * p - f * b * c + e * e * u + 2 * e * f * w + f * f * v,
                    q - g * a * c - h * b * q + g * g * u + 2 * g * h * w + h * h * v,
                    c - e * a * c - f * b * q + e * g * u + (e * h + f * g) * w + f * h * v,
                )
                j, k, m, n = e * j + f * m, e * k + f * n, g * j + h * m, g * k + h * n
            root = np.sqrt(max(u, 0.0))
            shared = w / root if u > tiny else 0.0
            for place, entry in enumerate((j, k, m, n, root, shared)):
                result[i, t, place] = entry
            result[i, t, 6] = np.sqrt(max(v - shared * shared, 0.0))
    return result


@inline
def _two_normals(counter: np.uint64) -> tuple[np.uint64, float, float]:
    """Marsaglia's polar method, on the two halves of a SplitMix64 number. Also the next counter."""
    x, y, square = 0.0, 0.0, 1.0
    while square >= 1:
        counter += GOLDEN
        bits = (counter ^ (counter >> np.uint64(30))) * MIXERS[0]
        bits = (bits ^ (bits >> np.uint64(27))) * MIXERS[1]
        bits ^= bits >> np.uint64(31)
        x = (np.uint32(bits >> np.uint64(32)) + 0.5) / 2**31 - 1
        y = (np.uint32(bits & np.uint64(2**32 - 1)) + 0.5) / 2**31 - 1
        square = x * x + y * y
    length = np.sqrt(-2 * np.log(square) / square)
    return counter, x * length, y * length


@kernel
def draw_paths(keys: Array, count: int, loadings: Array, steps: Array) -> tuple[Array, Array]:
    """Paths (subject, draw, time), and the normal numbers that went with the loadings.

    `loadings` is (subject, column, time). Without serial terms, `steps` has no times.
    """
    subjects, columns, times = loadings.shape
    paths, normals = np.zeros((subjects, count, times)), np.empty((subjects, count, columns))
    for i in range(subjects):
        counter = keys[i]
        for draw in range(count):
            a = b = y = 0.0
            for column in range(columns):
                x = y
                if column % 2 == 0:
                    counter, x, y = _two_normals(counter)
                normals[i, draw, column] = x
                for t in range(times):
                    paths[i, draw, t] += x * loadings[i, column, t]
            for t in range(steps.shape[1] - 1, -1, -1):
                counter, x, y = _two_normals(counter)
                a, b = (
                    steps[i, t, 0] * a + steps[i, t, 1] * b + steps[i, t, 4] * x,
                    steps[i, t, 2] * a + steps[i, t, 3] * b + steps[i, t, 5] * x,
                )
                b += steps[i, t, 6] * y
                paths[i, draw, t] += a + b
    return paths, normals


@inline
def _path_at(i: int, batch: int, t: Any, a: Any, b: Any, arrays: Any) -> tuple[Any, Any, Any]:
    """One step back, from the serial terms' errors a and b. Also the path there."""
    loadings, steps, unit, gap, normals, series = arrays
    x, y = load32(series, (batch, t, 0)), load32(series, (batch, t, 1))
    x, y = x * steps[i, t, 4], x * steps[i, t, 5] + y * steps[i, t, 6]
    a, b = x + b * steps[i, t, 1] + a * steps[i, t, 0], y + a * steps[i, t, 2] + b * steps[i, t, 3]
    path = load32(series, (batch, t, 2)) + a + b
    for column in range(loadings.shape[2]):
        path += load32(normals, (batch, column)) * loadings[i, t, column]
    return a, b, path * unit[i, t] + gap[i, t]


@kernel
def shared_paths(
    loadings: Array, steps: Array, unit: Array, gap: Array, normals: Array, series: Array
) -> Array:
    """(subject, time, path): gap + unit * path, for the arguments of `worst_misses`."""
    result = np.empty((*unit.shape, len(series) * BATCH), np.float32)
    zeros, arrays = np.zeros(BATCH, np.float32), (loadings, steps, unit, gap, normals, series)
    for i in range(len(unit)):
        for batch in range(len(series)):
            a = b = load32(zeros, (0,))
            for later in range(series.shape[1]):
                t = np.uint64(series.shape[1] - 1 - later)
                a, b, path = _path_at(i, batch, t, a, b, arrays)
                store(result, (i, t, batch * BATCH), path)
    return result


@kernel
def chain_variances(steps: Array, weights: Array) -> Array:
    """(subject, sum): of the serial terms' errors, added up with `weights` (subject, sum, time)."""
    result: Array = np.zeros(weights.shape[:2])
    for i in range(len(result)):
        for k in range(result.shape[1]):
            a = b = 0.0  # the weights on the two terms, with those that earlier times hand on
            for t in range(weights.shape[2]):
                a, b, step = a + weights[i, k, t], b + weights[i, k, t], steps[i, t]
                result[i, k] += (a * step[4] + b * step[5]) ** 2 + (b * step[6]) ** 2
                a, b = a * step[0] + b * step[2], a * step[1] + b * step[3]
    return result


@kernel
def worst_misses(
    loadings: Array, steps: Array, unit: Array, gap: Array, normals: Array, series: Array
) -> Array:
    """(subject, batch, BATCH): the largest (gap + unit * path)^2, with shared random numbers.

    `normals` (batch, column, BATCH) go with `loadings` (subject, time, column). `series` (batch,
    time, 3, BATCH) has the two normal numbers of each step, and then a path that is added as it is.
    All are float32.
    """
    result = np.zeros((len(unit), len(series), BATCH), np.float32)
    arrays = loadings, steps, unit, gap, normals, series
    for low in range(0, len(unit), 16):  # so that both their numbers and a batch's stay in cache
        for batch in range(len(series)):
            for i in range(low, min(low + 16, len(unit))):
                a = b = worst = load32(result, (i, batch))
                for later in range(series.shape[1]):
                    t = np.uint64(series.shape[1] - 1 - later)
                    a, b, miss = _path_at(i, batch, t, a, b, arrays)
                    worst = where_less(worst, miss * miss, miss * miss, worst)
                store(result, (i, batch), worst)
    return result


@kernel
def fitting_shifts(
    offsets: Array,
    splines: tuple[Array, Array],
    gains: Array,
    amounts: Array,
    errors: Array,
    on_times: Array,
    loadings: Array,
) -> Array:
    """(subject, draw, time): the curves amounts @ errors, less what the scores take up of them.

    `amounts` is (subject, draw, curve), `errors` (draw, curve, spline) and `on_times` their values.
    `splines` and `gains` are as in `bands.fitting_corrections`, and `loadings` is (loading, time).
    """
    (first, values), (rank, times) = splines, loadings.shape
    result, moves = np.zeros((len(amounts), len(errors), times)), np.zeros(rank)
    for i in range(len(amounts)):
        for draw in range(len(errors)):
            for row in range(offsets[i], offsets[i + 1]):
                total, at = 0.0, np.uint64(first[row])
                for curve in range(errors.shape[1]):
                    own = 0.0
                    for k in range(np.uint64(4)):
                        own += values[row, k] * errors[draw, curve, at + k]
                    total += own * amounts[i, draw, curve]
                for j in range(rank):
                    moves[j] += total * gains[row, j]
            for curve in range(errors.shape[1]):
                amount = amounts[i, draw, curve]
                for t in range(times):
                    result[i, draw, t] += amount * on_times[draw, curve, t]
            for j in range(rank):
                amount, moves[j] = moves[j], 0.0
                for t in range(times):
                    result[i, draw, t] -= amount * loadings[j, t]
    return result


@kernel
def excursions(paths: Array, overshoot: Array, steps: Array, thresholds: Array) -> Array:
    """(6, subject, batch, BATCH), for float32 paths (subject, time, batch, BATCH).

    First come the lowest and highest values with their `overshoot`, and the time above the
    subject's threshold. Then the first later time whose overshoot passes that, or 0, and the
    excesses before and at that time. A path is straight between the times.
    """
    result = np.zeros((6, len(paths), paths.shape[2], BATCH), np.float32)
    for i in range(len(paths)):
        for batch in range(paths.shape[2]):
            zero = total = first = before = after = load32(result, (0, i, batch))
            start, threshold = load32(paths, (i, 0, batch)), thresholds[i]
            lowest, highest = start - overshoot[0], start + overshoot[0]
            for t in range(paths.shape[1] - 1, 0, -1):
                later = load32(paths, (i, t, batch))
                low, high = later - overshoot[t], later + overshoot[t]
                lowest = where_less(low, lowest, low, lowest)
                highest = where_less(highest, high, high, highest)
                a, b = load32(paths, (i, t - 1, batch)) - threshold, later - threshold
                above = where_less(a, zero, zero, a) + where_less(b, zero, zero, b)
                below = where_less(a, zero, a, zero) + where_less(b, zero, b, zero)
                total = total + above / (above - below + 1e-30) * steps[t - 1]
                a, b = a + overshoot[t - 1], b + overshoot[t]
                first = where_less(zero, b, zero + np.float32(t), first)
                before, after = where_less(zero, b, a, before), where_less(zero, b, b, after)
            for k, each in enumerate((lowest, highest, total, first, before, after)):
                store(result, (k, i, batch), each)
    return result
