"""A subject's likelihood of its time to an event, as a weighted sum over draws of its latents.

The log hazard is linear in its sources, which are a constant, the features and the bends of the
values. A column is one source times one function of time. LANES draws are taken at once.
"""

from typing import Any

import numpy as np

from soapxr._kernels.elementary import exp_minus
from soapxr._kernels.jit import inline, kernel
from soapxr._kernels.lanes import LANES, load, splat, store, where_less
from soapxr._types import Array


@inline
def _total(vector: Any, scratch: Array) -> float:
    store(scratch, (0,), vector)
    total = 0.0
    for lane in range(0, LANES, 4):
        total += scratch[lane] + scratch[lane + 1] + (scratch[lane + 2] + scratch[lane + 3])
    return total


@inline
def _inner(left: Array, right: Array, scratch: Array) -> float:
    total = splat(0.0)
    for d in range(0, len(left), LANES):
        total += load(left, (d,)) * load(right, (d,))
    return _total(total, scratch)


@inline
def _sources(y: Array, k: int, subject: Any, errors: Array, shapes: Any, cubes: Array) -> None:
    """Of one interval. `bends` weigh 1, the value, and its cubes beyond the knots."""
    (latents, features, slopes, spread), (knots, bends) = subject, shapes
    for d in range(0, y.shape[1], LANES):
        for f in range(len(features)):
            x = features[f, k] + spread[f, k] * load(errors, (f, k, d))
            for j in range(len(latents)):
                x += slopes[j, f, k] * load(latents, (j, d))
            store(y, (1 + f, d), x)
        for v in range(len(bends)):
            x = load(y, (1 + v, d))
            for m in range(knots.shape[1]):
                beyond = where_less(x, knots[v, m], 0.0, x - knots[v, m])
                store(cubes, (m,), beyond * beyond * beyond)
            for j in range(bends.shape[1]):
                total = bends[v, j, 0] + bends[v, j, 1] * x
                for m in range(knots.shape[1]):
                    total += bends[v, j, 2 + m] * load(cubes, (m,))
                store(y, (1 + len(features) + v * bends.shape[1] + j, d), total)


@inline
def _hazards(
    y: Array, offset: float, coefficients: Array, exposure: float, event: float, into: Any
) -> None:
    """Of one cell, whose part of the log likelihood is added to each draw's."""
    hazards, logs = into
    for d in range(0, len(logs), LANES):
        eta = splat(offset)
        for q in range(1, len(y)):
            eta += coefficients[q] * load(y, (q, d))
        lag = where_less(eta, 40.0, where_less(eta, -40.0, 40.0, 0.0 - eta), -40.0)
        hazard = exp_minus(lag) * exposure
        store(hazards, (d,), hazard)
        store(logs, (d,), load(logs, (d,)) + event * eta - hazard)


@inline
def _normalised(weights: Array) -> float:
    """From their logs, in place. Gives the log of their sum."""
    most, total = -np.inf, 0.0
    for d in range(len(weights)):
        most = max(most, weights[d])
    for d in range(len(weights)):
        weights[d] = np.exp(weights[d] - most)
        total += weights[d]
    for d in range(len(weights)):
        weights[d] /= total
    return float(most + np.log(total))


@inline
def _pulls(y: Array, left: Array, shape: Any, into: Array, scratch: Array) -> None:
    """Add one cell's gradient in the features. `left` are the draws' weighted residuals."""
    coefficients, knots, curves = shape
    for f in range(len(into)):
        total, bent = splat(0.0), f < len(curves)
        for d in range(0, len(left), LANES):
            x, slope = (
                load(y, (1 + f, d)),
                splat(coefficients[1 + f] + (curves[f, 1] if bent else 0.0)),
            )
            for m in range(knots.shape[1] if bent else 0):
                beyond = where_less(x, knots[f, m], 0.0, x - knots[f, m])
                slope += 3.0 * curves[f, 2 + m] * beyond * beyond
            total += slope * load(left, (d,))
        into[f] += _total(total, scratch)


@inline
def _known(y: Array, cell: Any, source: Array, times: Array, into: Any, work: Any) -> None:
    """Add one cell's score for each draw, and its mean information, with the latents known."""
    (hazards, weights, event), (scores, information) = cell, into
    left, weighted, products, rows, scratch = work
    for d in range(0, len(weights), LANES):
        residual = event - load(hazards, (d,))
        store(left, (d,), residual * load(weights, (d,)))
        for r in range(len(source)):
            own = times[r] * residual * load(y, (source[r], d))
            store(scores, (r, d), load(scores, (r, d)) + own)
    for q in range(len(y)):
        for d in range(0, len(weights), LANES):
            store(weighted, (d,), load(weights, (d,)) * load(hazards, (d,)) * load(y, (q, d)))
        for p in range(q + 1):
            products[q, p] = _inner(weighted, y[p], scratch)
    for s in range(len(source)):
        for q in range(source[s], len(y)):  # the lower triangle, as the sources are in order
            rows[q, s] = times[s] * products[q, source[s]]
    for r in range(len(source)):
        for s in range(0, r + 1, LANES):
            own = times[r] * load(rows, (source[r], s))
            store(information, (r, s), load(information, (r, s)) + own)


@inline
def _observed(weights: Array, sums: Any, columns: int, into: Any, work: Any) -> None:
    """The mean score, and the mean information less the score's variance. Clears the `sums`."""
    (scores, known), (gradient, information), weighted, scratch = sums, into, work[1], work[4]
    for r in range(len(gradient)):
        gradient[r] = mean = _inner(weights, scores[r], scratch)
        for d in range(0, len(weights), LANES):
            store(weighted, (d,), load(weights, (d,)) * (load(scores, (r, d)) - mean))
        first = r - r % columns
        for s in range(r + 1):
            own = known[r, s - first] if s >= first else 0.0
            information[r, s] = information[s, r] = own - _inner(weighted, scores[s], scratch)
    for r in range(len(gradient)):
        for d in range(0, len(weights), LANES):
            store(scores, (r, d), splat(0.0))
        for s in range(0, known.shape[1], LANES):
            store(known, (r, s), splat(0.0))


@kernel
def drawn_likelihoods(
    logs: Array,
    latents: Array,
    features: Array,
    slopes: Array,
    spread: Array,
    errors: Array,
    offset: Array,
    exposure: Array,
    cell: Array,
    knots: Array,
    bends: Array,
    coefficients: Array,
    curves: Array,
    source: Array,
    times: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Log likelihoods and the draws' weights. Then the gradient in the features, and the gradient
    and the information (Louis 1982) in each cause's columns.

    A draw has the log weight `logs`, and `features` + `latents` @ `slopes` + `spread` * `errors`.
    The `coefficients` of the sources are (interval, cause, source), and `curves` are those of the
    bends, multiplied out. A column has its `source`, and its function in `times`.
    """
    (subjects, draws), (intervals, causes, count) = logs.shape, coefficients.shape
    columns, width, padded = len(source), causes * len(source), -(-len(source) // LANES) * LANES
    likelihoods, weights, on_features = np.empty(subjects), logs.copy(), np.zeros(features.shape)
    gradients, information = np.zeros((subjects, width)), np.zeros((subjects, width, width))
    y, hazards = np.ones((intervals, count, draws)), np.zeros((intervals, causes, draws))
    scores, known = np.zeros((width, draws)), np.zeros((width, padded))
    left, scratch, cubes = np.zeros(draws), np.zeros(LANES), np.zeros((knots.shape[1], LANES))
    work = left, np.zeros(draws), np.zeros((count, count)), np.zeros((count, padded)), scratch
    for i in range(subjects):
        subject, w = (latents[i], features[i], slopes[i], spread[i]), weights[i]
        for k in range(intervals):
            if exposure[i, k] > 0 or cell[i] // causes == k:
                _sources(y[k], k, subject, errors, (knots, bends), cubes)
                for c in range(causes):
                    event, into = 1.0 * (cell[i] == k * causes + c), (hazards[k, c], w)
                    _hazards(y[k], offset[i, k, c], coefficients[k, c], exposure[i, k], event, into)
        likelihoods[i] = _normalised(w)
        for k in range(intervals if columns else 0):
            for c in range(causes if exposure[i, k] > 0 or cell[i] // causes == k else 0):
                event, own = (
                    1.0 * (cell[i] == k * causes + c),
                    slice(c * columns, (c + 1) * columns),
                )
                _known(
                    y[k],
                    (hazards[k, c], w, event),
                    source,
                    times[k],
                    (scores[own], known[own]),
                    work,
                )
                _pulls(
                    y[k],
                    left,
                    (coefficients[k, c], knots, curves[c]),
                    on_features[i, :, k],
                    scratch,
                )
        _observed(w, (scores, known), columns, (gradients[i], information[i]), work)
    return likelihoods, weights, on_features, gradients, information


@kernel
def add_curves(logs: Array, values: Array, knots: Array, curves: Array) -> None:
    """To log hazards (subject, draw, interval, cause), the `curves` (draw, cause, power)."""
    for i, d, k, c in np.ndindex(logs.shape):
        x = values[i, d, k]
        total = curves[d, c, 0] + curves[d, c, 1] * x
        for m in range(len(knots)):
            beyond = max(x - knots[m], 0.0)
            total += curves[d, c, 2 + m] * beyond * beyond * beyond
        logs[i, d, k, c] += total
