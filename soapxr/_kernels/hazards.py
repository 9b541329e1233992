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
def _inner(left: Array, right: Array, k: int, q: int, scratch: Array) -> float:
    """Of `left` and right[k, q]. A view of that would cost more than the sum."""
    total = splat(0.0)
    for d in range(0, len(left), LANES):
        total += load(left, (d,)) * load(right, (k, q, d))
    return _total(total, scratch)


@inline
def _bent(y: Array, k: int, knots: Array, bends: Array, cubes: Array) -> None:
    """Fill in the last sources. `bends` weigh 1, the value, and its cubes beyond the knots."""
    first = y.shape[1] - bends.shape[0] * bends.shape[1]
    for v in range(len(bends)):
        for d in range(0, y.shape[2], LANES):
            x = load(y, (k, 1 + v, d))
            for m in range(knots.shape[1]):
                beyond = where_less(x, knots[v, m], 0.0, x - knots[v, m])
                store(cubes, (m,), beyond * beyond * beyond)
            for j in range(bends.shape[1]):
                total = bends[v, j, 0] + bends[v, j, 1] * x
                for m in range(knots.shape[1]):
                    total += bends[v, j, 2 + m] * load(cubes, (m,))
                store(y, (k, first + v * bends.shape[1] + j, d), total)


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
    (subjects, size, draws), (intervals, causes, count) = latents.shape, coefficients.shape
    n_features, columns = features.shape[1], len(source)
    likelihoods, weights = np.empty(subjects), np.empty((subjects, draws))
    on_features, width = np.zeros(features.shape), causes * columns
    gradients, information = np.zeros((subjects, width)), np.zeros((subjects, width, width))
    y, hazards = np.ones((intervals, count, draws)), np.zeros((intervals, causes, draws))
    scores, left, products = np.zeros((1, width, draws)), np.zeros(draws), np.zeros((count, count))
    weighted, scratch, cubes = np.zeros(draws), np.zeros(LANES), np.zeros((knots.shape[1], LANES))
    padded = -(-columns // LANES) * LANES
    rows, complete = np.zeros((count, padded)), np.zeros((width, padded))
    for i in range(subjects):
        w = weights[i]
        for d in range(draws):
            w[d] = logs[i, d]
        for k in range(intervals):
            if exposure[i, k] == 0 and cell[i] // causes != k:
                continue
            for f in range(n_features):
                for d in range(0, draws, LANES):
                    x = features[i, f, k] + spread[i, f, k] * load(errors, (f, k, d))
                    for j in range(size):
                        x += slopes[i, j, f, k] * load(latents, (i, j, d))
                    store(y, (k, 1 + f, d), x)
            _bent(y, k, knots, bends, cubes)
            for c in range(causes):
                happened = 1.0 if cell[i] == k * causes + c else 0.0
                for d in range(0, draws, LANES):
                    eta = splat(offset[i, k, c])
                    for q in range(1, count):
                        eta += coefficients[k, c, q] * load(y, (k, q, d))
                    lag = where_less(eta, 40.0, where_less(eta, -40.0, 40.0, 0.0 - eta), -40.0)
                    hazard = exp_minus(lag) * exposure[i, k]
                    store(hazards, (k, c, d), hazard)
                    store(w, (d,), load(w, (d,)) + happened * eta - hazard)
        most, total = -np.inf, 0.0
        for d in range(draws):
            most = max(most, w[d])
        for d in range(draws):
            w[d] = np.exp(w[d] - most)
            total += w[d]
        for d in range(draws):
            w[d] /= total
        likelihoods[i] = most + np.log(total)
        for r in range(width):
            for d in range(0, draws, LANES):
                store(scores, (0, r, d), splat(0.0))
            for s in range(0, padded, LANES):
                store(complete, (r, s), splat(0.0))

        for k in range(intervals if columns else 0):
            if exposure[i, k] == 0 and cell[i] // causes != k:
                continue
            for c in range(causes):
                happened, first = 1.0 if cell[i] == k * causes + c else 0.0, c * columns
                for d in range(0, draws, LANES):
                    residual = happened - load(hazards, (k, c, d))
                    store(left, (d,), residual * load(w, (d,)))
                    for r in range(columns):
                        own = times[k, r] * residual * load(y, (k, source[r], d))
                        store(scores, (0, first + r, d), load(scores, (0, first + r, d)) + own)
                expected = _inner(left, y, k, 0, scratch)
                for f in range(n_features):
                    on_features[i, f, k] += coefficients[k, c, 1 + f] * expected
                for v in range(len(bends)):
                    pull = splat(0.0)
                    for d in range(0, draws, LANES):
                        x, slope = load(y, (k, 1 + v, d)), splat(curves[c, v, 1])
                        for m in range(knots.shape[1]):
                            beyond = where_less(x, knots[v, m], 0.0, x - knots[v, m])
                            slope += 3.0 * curves[c, v, 2 + m] * beyond * beyond
                        pull += slope * load(left, (d,))
                    on_features[i, v, k] += _total(pull, scratch)
                for q in range(count):
                    for d in range(0, draws, LANES):
                        own = load(w, (d,)) * load(hazards, (k, c, d)) * load(y, (k, q, d))
                        store(weighted, (d,), own)
                    for p in range(q + 1):
                        products[q, p] = _inner(weighted, y, k, p, scratch)
                for s in range(columns):
                    time, p = times[k, s], source[s]
                    for q in range(p, count):  # the sources are in order
                        rows[q, s] = time * products[q, p]
                for r in range(columns):
                    time, q = times[k, r], source[r]
                    for s in range(0, r + 1, LANES):
                        own = load(complete, (first + r, s)) + time * load(rows, (q, s))
                        store(complete, (first + r, s), own)
        for r in range(width):
            gradients[i, r] = mean = _inner(w, scores, 0, r, scratch)
            for d in range(0, draws, LANES):
                store(weighted, (d,), load(w, (d,)) * (load(scores, (0, r, d)) - mean))
            first = r - r % columns
            for s in range(r + 1):
                missing = _inner(weighted, scores, 0, s, scratch)
                known = complete[r, s - first] if s >= first else 0.0
                information[i, r, s] = information[i, s, r] = known - missing
    return likelihoods, weights, on_features, gradients, information
