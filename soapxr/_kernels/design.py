"""The design matrix of covariates that change within a subject, against its covariance."""

import numpy as np

from soapxr._kernels.jit import kernel
from soapxr._kernels.lanes import load8, store
from soapxr._kernels.splines import locate
from soapxr._types import Array


@kernel
def whitened_design(
    offsets: Array,
    time: Array,
    terms: Array,
    changes: Array,
    chain: tuple[Array, Array, Array],
    gains: Array,
    splines: tuple[float, float, Array, Array],
) -> tuple[Array, Array]:
    """A (row, column) and C (subject, loading, column), with Z' V^-1 Z = A'A - C'C.

    A row of Z is its subject's `terms`, the last ones plus `changes`, each times the splines, and
    padded to a multiple of 8. `chain` is the decay, gain and precision of a `serial.Chain`, and
    `gains` is R^-1 L times a root of S.
    """
    (decay, gain, precision), (origin, rate, left, pieces) = chain, splines
    size, count, rank = len(left) + 3, terms.shape[1], gains.shape[1]
    width, constant = -(-size * count // 8) * 8, count - changes.shape[1]
    rows, scores = np.zeros((len(time), width)), np.zeros((len(terms), rank, width))
    state = np.zeros((2, width))
    for i in range(len(terms)):
        for row in range(offsets[i], offsets[i + 1]):
            span, x = locate(time[row], origin, rate, left)
            for j in range(4):
                high = pieces[span, 3, j] * x + pieces[span, 2, j]
                spline = (high * x + pieces[span, 1, j]) * x + pieces[span, 0, j]
                for k in range(count):
                    term = terms[i, k] + (changes[row, k - constant] if k >= constant else 0.0)
                    rows[row, np.uint64(k * size + span + j)] = term * spline
        for row in range(offsets[i], offsets[i + 1]):
            root = np.sqrt(precision[row])
            for at in range(0, width, 8):
                own, first, second = (
                    load8(rows, (row, at)),
                    load8(state, (0, at)),
                    load8(state, (1, at)),
                )
                for m in range(rank):
                    store(scores, (i, m, at), load8(scores, (i, m, at)) + own * gains[row, m])
                own = own - first - second
                store(state, (0, at), (first + own * gain[row, 0]) * decay[row, 0])
                store(state, (1, at), (second + own * gain[row, 1]) * decay[row, 1])
                store(rows, (row, at), own * root)
    return rows, scores
