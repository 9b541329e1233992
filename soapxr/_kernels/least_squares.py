"""The paper's scores, and one pass of its estimator over a block."""

import numpy as np

from soapxr._kernels.jit import inline, kernel
from soapxr._kernels.lanes import load4, load8, powers4, powers8, store
from soapxr._kernels.splines import locate
from soapxr._types import Array

RANK_TOLERANCE = 1e-10  # singular values below this share of the largest count as zero


@inline
def _absorb(triangle: Array, row: Array, size: int) -> None:
    """Rotate one row of (design, value) into a QR factor; normal equations would lose digits."""
    for j in range(size):
        if row[j] != 0.0:
            length = np.sqrt(triangle[j, j] ** 2 + row[j] ** 2)
            cos, sin = triangle[j, j] / length, row[j] / length
            for k in range(j, size + 1):
                kept = triangle[j, k]
                triangle[j, k], row[k] = cos * kept + sin * row[k], cos * row[k] - sin * kept


@inline
def _minimum_norm(triangle: Array, size: int, scores: Array, subject: int) -> None:
    """Make the rows orthogonal by Jacobi rotations; the solution is then a sum over rows."""
    largest = 0.0
    for j in range(size):
        for k in range(size):
            largest += triangle[j, k] ** 2
    negligible = RANK_TOLERANCE**2 * largest
    for _ in range(30):
        settled = True
        for p in range(size):
            for q in range(p):
                pp = qq = pq = 0.0
                for k in range(size):
                    pp += triangle[p, k] ** 2
                    qq += triangle[q, k] ** 2
                    pq += triangle[p, k] * triangle[q, k]
                if min(pp, qq) <= negligible or pq * pq <= 1e-30 * pp * qq:
                    continue
                settled = False
                ratio = (qq - pp) / (2 * pq)
                tan = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(1 + ratio * ratio))
                cos = 1 / np.sqrt(1 + tan * tan)
                for k in range(size + 1):
                    a, b = triangle[p, k], triangle[q, k]
                    triangle[p, k], triangle[q, k] = cos * (a - tan * b), cos * (tan * a + b)
        if settled:
            break
    for j in range(size):
        square = 0.0
        for k in range(size):
            square += triangle[j, k] ** 2
        if square > negligible:
            for k in range(size):
                scores[subject, k] += triangle[j, k] * triangle[j, size] / square


@kernel
def solve_scores(offsets: Array, design: Array, value: Array, literal: bool) -> Array:
    """Minimum-norm least-squares scores; unless literal, of the first max(1, n_i - 2) only."""
    components = design.shape[1]
    scores = np.zeros((len(offsets) - 1, components))
    triangle, row = np.zeros((components, components + 1)), np.zeros(components + 1)
    for subject in range(len(scores)):
        count = offsets[subject + 1] - offsets[subject]
        size = components if literal else min(components, max(1, count - 2))
        triangle[:] = 0.0
        for source in range(offsets[subject], offsets[subject + 1]):
            for k in range(size):
                row[k] = design[source, k]
            row[size] = value[source]
            _absorb(triangle, row, size)
        smallest, largest = np.inf, 0.0
        for j in range(size):
            smallest, largest = min(smallest, triangle[j, j]), max(largest, triangle[j, j])
        if smallest <= 1e-4 * largest:
            _minimum_norm(triangle, size, scores, subject)
            continue
        for j in range(size - 1, -1, -1):
            total = triangle[j, size]
            for k in range(j + 1, size):
                total -= triangle[j, k] * scores[subject, k]
            scores[subject, j] = total / triangle[j, j]
    return scores


@kernel
def normal_sums(
    offsets: Array,
    time: Array,
    value: Array,
    design: Array,
    scores: Array,
    origin: float,
    rate: float,
    left: Array,
) -> tuple[Array, Array, float]:
    """A block's products, gradient and squared residuals, each weighted by 1 / n_i.

    products is (span, pair of components, power 0..7); gradient is (span, component, power 0..3).
    """
    components = design.shape[1]
    products = np.zeros((len(left), components * (components + 1) // 2, 8))
    gradient = np.zeros((len(left), components, 4))
    loss = 0.0
    for subject in range(len(scores)):
        weight = 1.0 / max(offsets[subject + 1] - offsets[subject], 1)
        for source in range(offsets[subject], offsets[subject + 1]):
            residual = value[source]
            for m in range(components):
                residual -= design[source, m] * scores[subject, m]
            loss += weight * residual * residual
            span, x = locate(time[source], origin, rate, left)
            long, short, pair = powers8(x), powers4(x), 0
            for m in range(components):
                weighted, place = weight * scores[subject, m], (span, m)
                store(gradient, place, load4(gradient, place) + short * (weighted * residual))
                for k in range(m + 1):
                    moment, place = weighted * scores[subject, k], (span, pair)
                    store(products, place, load8(products, place) + long * moment)
                    pair += 1
    return products, gradient, loss
