"""Per-subject pieces of the Fisher information, LANES subjects per vector operation."""

import numpy as np

from soapxr._kernels.dense import invert_lanes
from soapxr._kernels.jit import kernel
from soapxr._kernels.simd import LANES, load, splat, store
from soapxr._kernels.splines import locate
from soapxr._types import Array


@kernel
def spline_sums(
    offsets: Array,
    time: Array,
    value: Array,
    origin: float,
    rate: float,
    table: Array,
    left: Array,
    pieces: Array,
) -> tuple[Array, Array]:
    """Each subject's B'B as (row, distance from the diagonal, subject), and B'y as (row, subject).

    The subject axis is padded with zeros to a multiple of LANES.
    """
    subjects = len(offsets) - 1
    padded = (subjects + LANES - 1) // LANES * LANES
    bands, cross = np.zeros((len(left) + 3, 4, padded)), np.zeros((len(left) + 3, padded))
    local = np.zeros(4)
    for subject in range(subjects):
        for row in range(offsets[subject], offsets[subject + 1]):
            span, x = locate(time[row], origin, rate, table, left)
            for j in range(4):
                high = pieces[span, 3, j] * x + pieces[span, 2, j]
                local[j] = (high * x + pieces[span, 1, j]) * x + pieces[span, 0, j]
                cross[span + j, subject] += local[j] * value[row]
                for k in range(j + 1):
                    bands[span + j, j - k, subject] += local[j] * local[k]
    return bands, cross


@kernel
def information_terms(
    bands: Array,
    cross: Array,
    curves: Array,
    noise: float,
    weight: Array,
    weighted_loadings: Array,
    variance: Array,
    score: Array,
) -> None:
    """Fill the last four arrays, whose last axis is the subject.

    With V the subject's covariance, C the loadings (`curves[1:]`) and r the residual about the mean
    (`curves[0]`), they are the lower triangle of W = B' V^-1 B, C'W, Var(z) and B' V^-1 r.
    """
    size, rank, precision = len(bands), len(curves) - 1, 1.0 / noise
    applied, inverse = np.zeros((rank + 1, size, LANES)), np.zeros((rank, rank, LANES))
    gain, z = np.zeros((rank, size, LANES)), np.zeros((rank, LANES))
    for at in range(0, bands.shape[2], LANES):
        for c in range(rank + 1):
            for j in range(size):
                total = splat(0.0)
                for k in range(max(j - 3, 0), min(j + 4, size)):
                    total += load(bands, (max(j, k), abs(j - k), at)) * curves[c, k]
                if c == 0:
                    total = load(cross, (j, at)) - total
                store(applied, (c, j), total * precision)
        for m in range(rank):
            for n in range(rank):
                total = splat(1.0 if m == n else 0.0)
                for j in range(size):
                    total += load(applied, (m + 1, j)) * curves[n + 1, j]
                store(inverse, (m, n), total)
        invert_lanes(inverse, 0)
        for m in range(rank):
            for n in range(rank):
                store(variance, (m, n, at), load(inverse, (m, n)))
            total = splat(0.0)
            for j in range(size):
                entry = splat(0.0)
                for n in range(rank):
                    entry += load(inverse, (m, n)) * load(applied, (n + 1, j))
                store(gain, (m, j), entry)
                store(weighted_loadings, (m, j, at), entry)
                total += load(applied, (0, j)) * curves[m + 1, j]
            store(z, (m,), total)
        pair = 0
        for j in range(size):
            total = load(applied, (0, j))
            for m in range(rank):
                total -= load(gain, (m, j)) * load(z, (m,))
            store(score, (j, at), total)
            for k in range(j + 1):
                total = load(bands, (j, j - k, at)) * precision if j - k < 4 else splat(0.0)
                for m in range(rank):
                    total -= load(gain, (m, j)) * load(applied, (m + 1, k))
                store(weight, (pair, at), total)
                pair += 1
