"""Best linear prediction with a short-range residual, linear in a subject's observations.

The residual has covariance `local` * exp(-|s - t| / `reach`) plus white `noise`. One scalar Kalman
filter whitens all columns of a subject at once: column 0 is the value less the mean curve, the
others are the loadings of z ~ (0, I). With `local` zero this is the plain shrinkage estimator.
Rows are in time order within a subject, and a row whose column 0 is NaN is one to predict.
"""

import numpy as np

from soapxr._kernels.dense import invert
from soapxr._kernels.jit import inline, kernel
from soapxr._types import Array


@inline
def _filter(
    start: int,
    stop: int,
    time: Array,
    columns: Array,
    local: float,
    reach: float,
    noise: float,
    states: Array,
    steps: Array,
    gram: Array,
) -> float:
    """Fill the whitened Gram matrix, the predicted states and (variance, decay, 1 / total) per row.

    Returns the log determinant of the residual's covariance.
    """
    width = columns.shape[1]
    for j in range(width):
        states[0, j] = 0.0
        for k in range(width):
            gram[j, k] = 0.0
    variance, log_determinant, product = local, 0.0, 1.0
    for row in range(start, stop):
        at, inverse, decay = row - start, 0.0, 0.0
        if local > 0.0 and row + 1 < stop:
            decay = np.exp((time[row] - time[row + 1]) / reach)
        seen = not np.isnan(columns[row, 0])
        if seen:
            inverse = 1.0 / (variance + noise)
            product *= variance + noise
            if not 1e-100 < product < 1e100:
                log_determinant, product = log_determinant + np.log(product), 1.0
        steps[at, 0], steps[at, 1], steps[at, 2] = variance, decay, inverse
        for j in range(width):
            surprise = (columns[row, j] - states[at, j]) * inverse if seen else 0.0
            states[at + 1, j] = decay * (states[at, j] + variance * surprise)
            if seen:
                for k in range(j + 1):
                    gram[j, k] += surprise * (columns[row, k] - states[at, k])
        variance = local + decay * decay * (variance - variance * variance * inverse - local)
    return float(log_determinant + np.log(product))


@inline
def _posterior(gram: Array, variance: Array, z: Array) -> tuple[float, float]:
    """Fill z and its variance. Returns log det Var(z)^-1 and the squared Mahalanobis distance."""
    rank = len(z)
    for j in range(rank):
        for k in range(j + 1):
            variance[j, k] = variance[k, j] = gram[j + 1, k + 1] + (j == k)
    log_determinant, distance = invert(variance), gram[0, 0]
    for j in range(rank):
        z[j] = 0.0
        for k in range(rank):
            z[j] += variance[j, k] * gram[k + 1, 0]
        distance -= z[j] * gram[j + 1, 0]
    return log_determinant, distance


@inline
def _scratch(offsets: Array, width: int) -> tuple[Array, Array, Array]:
    longest = 0
    for subject in range(len(offsets) - 1):
        longest = max(longest, offsets[subject + 1] - offsets[subject])
    return np.zeros((longest + 1, width)), np.zeros((longest, 3)), np.zeros((width, width))


@kernel
def posteriors(
    offsets: Array, time: Array, columns: Array, local: float, reach: float, noise: float
) -> tuple[Array, Array, Array, Array]:
    """Per subject: z, its variance, the squared Mahalanobis distance and the deviance."""
    subjects, rank = len(offsets) - 1, columns.shape[1] - 1
    states, steps, gram = _scratch(offsets, rank + 1)
    z, variance = np.zeros((subjects, rank)), np.zeros((subjects, rank, rank))
    distance, deviance = np.zeros(subjects), np.zeros(subjects)
    for i in range(subjects):
        start, stop = offsets[i], offsets[i + 1]
        residual = _filter(start, stop, time, columns, local, reach, noise, states, steps, gram)
        scores, distance[i] = _posterior(gram, variance[i], z[i])
        deviance[i] = residual + scores + distance[i]
    return z, variance, distance, deviance


@kernel
def held_out(
    offsets: Array, time: Array, columns: Array, local: float, reach: float, noise: float
) -> tuple[Array, Array]:
    """Each row's prediction of column 0 from the subject's other rows, and its error variance."""
    width = columns.shape[1]
    states, steps, gram = _scratch(offsets, width)
    z, variance = np.zeros(width - 1), np.zeros((width - 1, width - 1))
    carried, part = np.zeros(width), np.zeros(width)
    prediction, error = np.zeros(len(time)), np.zeros(len(time))
    for i in range(len(offsets) - 1):
        start, stop = offsets[i], offsets[i + 1]
        _filter(start, stop, time, columns, local, reach, noise, states, steps, gram)
        _posterior(gram, variance, z)
        carried[:] = 0.0
        carried_precision = 0.0
        for row in range(stop - 1, start - 1, -1):  # de Jong's disturbance smoother
            at = row - start
            prior, decay, inverse = steps[at, 0], steps[at, 1], steps[at, 2]
            gain, seen = decay * prior * inverse, inverse > 0.0
            precision = inverse + gain * gain * carried_precision
            carried_precision = inverse + (decay - gain) ** 2 * carried_precision
            for j in range(width):
                if seen:  # this row of (residual covariance)^-1 @ columns
                    part[j] = (columns[row, j] - states[at, j]) * inverse - gain * carried[j]
                    carried[j] = part[j] + decay * carried[j]
                else:  # what the smoothed residual leaves unexplained
                    carried[j] *= decay
                    part[j] = (columns[row, j] if j else 0.0) - states[at, j] - prior * carried[j]
            left, spread = part[0], 0.0
            for j in range(1, width):
                left -= part[j] * z[j - 1]
                for k in range(1, width):
                    spread += part[j] * variance[j - 1, k - 1] * part[k]
            if seen:
                error[row] = 1.0 / max(precision - spread, 1e-14 * precision)
                prediction[row] = columns[row, 0] - left * error[row]
            else:
                error[row] = prior - prior * prior * carried_precision + spread + noise
                prediction[row] = -left
    return prediction, error
