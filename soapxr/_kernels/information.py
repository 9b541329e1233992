"""Each subject's splines against its own covariance. Rows are padded to a multiple of 8."""

from typing import Any

import numpy as np

from soapxr._kernels.jit import inline, kernel
from soapxr._kernels.lanes import load8, store
from soapxr._kernels.splines import four_cubics, locate
from soapxr._types import Array

BATCH = 16  # rows whose products are added at once


@inline
def _gram(first_row: int, end: int, rows: Any, splines: Any, scratch: Array, result: Array) -> None:
    """X' R^-1 X for one subject's X = [B, extra]. Scratch: BATCH surprises, 2 states, zeros."""
    (time, extra, decay, gain, precision), (origin, rate, left, pieces) = rows, splines
    size, width, blank = len(left) + 3, len(result), load8(scratch, (BATCH + 2,))
    for j in range(width):
        for at in range(0, width, 8):
            store(result, (j, at), blank)
    for low in range(first_row, end, BATCH):
        count = min(BATCH, end - low)
        for b in range(count):
            for at in range(0, width, 8):
                store(scratch, (b, at), blank)
            span, x = locate(time[low + b], origin, rate, left)
            store(scratch, (b, span), four_cubics(pieces, span, 0, x))
            for j in range(extra.shape[1]):
                scratch[b, size + j] = extra[low + b, j]
        for at in range(0, width, 8):
            first, second = load8(scratch, (BATCH, at)), load8(scratch, (BATCH + 1, at))
            for b in range(count):
                new = load8(scratch, (b, at)) - first - second
                first = (first + new * gain[low + b, 0]) * decay[low + b, 0]
                second = (second + new * gain[low + b, 1]) * decay[low + b, 1]
                store(scratch, (b, at), new)
            store(scratch, (BATCH, at), first)
            store(scratch, (BATCH + 1, at), second)
        for j in range(0, size + extra.shape[1], 2):
            for at in range(0, width, 8):
                first, second = load8(result, (j, at)), load8(result, (j + 1, at))
                for b in range(count):
                    new = load8(scratch, (b, at)) * precision[low + b]
                    first += new * scratch[b, j]
                    second += new * scratch[b, j + 1]
                store(result, (j, at), first)
                store(result, (j + 1, at), second)


@inline
def _on_loadings(gram: Array, end: int, C: Array, S: Array, own: Array, pushed: Array) -> None:
    """Fill `own` with L' R^-1 X and `pushed` with L' V^-1 X, for X's first columns."""
    size, rank = C.shape
    for at in range(0, end, 8):
        for m in range(rank):
            total = load8(gram, (0, at)) * C[0, m]
            for j in range(1, size):
                total = total + load8(gram, (j, at)) * C[j, m]
            store(own, (m, at), total)
        for m in range(rank):
            total = load8(own, (0, at)) * S[m, 0]
            for k in range(1, rank):
                total = total + load8(own, (k, at)) * S[m, k]
            store(pushed, (m, at), total)


@kernel
def spline_information(offsets: Array, width: int, C: Array, S: Array, *parts: Any) -> Array:
    """B' V^-1 B of each subject, from its `rows` and then its `splines`."""
    size, rank = C.shape
    result, scratch = np.empty((len(S), size, size)), np.zeros((BATCH + 3, width))
    gram, own, pushed = np.zeros((width, width)), np.zeros((rank, width)), np.zeros((rank, width))
    for i in range(len(S)):
        _gram(offsets[i], offsets[i + 1], parts[:5], parts[5:], scratch, gram)
        _on_loadings(gram, size, C, S[i], own, pushed)
        for j in range(size):
            for at in range(0, size, 8):
                W = load8(gram, (j, at))
                for m in range(rank):
                    W = W - load8(pushed, (m, at)) * own[m, j]
                store(gram, (j, at), W)
            for k in range(size):
                result[i, j, k] = gram[j, k]
    return result


@kernel
def information_sums(
    offsets: Array, width: int, C: Array, z: Array, S: Array, shares: Array, *parts: Any
) -> tuple[Array, Array, Array]:
    """The sums of `_core.information`, for extra = [w, r - L z]; s is the last row of the Gram.

    `shares` (subject, 3) holds the weight, half of that times omega, and 1 / (nu + d). The results
    are by pair of loadings, for the later one first; by loading; and three that need no loading.
    """
    size, rank = C.shape
    last = size + parts[1].shape[1] - 1
    gram, scratch = np.zeros((width, width)), np.zeros((BATCH + 3, width))
    on_loadings, WC = np.zeros((rank, width)), np.zeros((rank, width))
    pairs, mixed = np.zeros((rank, rank, size, width)), np.zeros((rank, width, width))
    plain = np.zeros((3, width, width))
    for i in range(len(z)):
        _gram(offsets[i], offsets[i + 1], parts[:5], parts[5:], scratch, gram)
        weight, half, absorbed = shares[i, 0], shares[i, 1], shares[i, 2]
        _on_loadings(gram, last, C, S[i], on_loadings, WC)
        for at in range(0, last, 8):
            s = load8(gram, (last, at))
            for j in range(last):
                W, s_j = load8(gram, (j, at)), gram[last, j]
                for m in range(rank):  # from R^-1 to V^-1
                    W = W - load8(WC, (m, at)) * on_loadings[m, j]
                store(gram, (j, at), W)
                if j < size:
                    store(plain, (0, j, at), load8(plain, (0, j, at)) + W * weight)
                    store(plain, (1, j, at), load8(plain, (1, j, at)) + s * (2 * half * s_j))
                    continue
                theta = (W - s * (absorbed * s_j)) * half
                store(plain, (2, j, at), load8(plain, (2, j, at)) + theta)
                for m in range(rank):
                    both = W * z[i, m] + s * (WC[m, j] - 2 * absorbed * z[i, m] * s_j)
                    store(mixed, (m, j, at), load8(mixed, (m, j, at)) + both * half)
            for m in range(rank if at < size else 0):
                for k in range(m + 1):
                    zz = half * z[i, m] * z[i, k]
                    with_ss = half * ((m == k) - S[i, m, k]) - 4 * absorbed * zz
                    by_s = s * with_ss + load8(WC, (m, at)) * (half * z[i, k])
                    by_WC = s * (half * z[i, m])
                    for j in range(size):
                        total = load8(pairs, (m, k, j, at)) + load8(gram, (j, at)) * zz
                        store(pairs, (m, k, j, at), total + by_s * gram[last, j] + by_WC * WC[k, j])
    return pairs, mixed, plain
