"""Products with the design matrix Z, whose row is each term times each spline.

A row's terms are its subject's, the last ones plus the row's `changes`. `splines` is a basis's
locator and its `pieces`.
"""

from typing import Any

import numpy as np

from soapxr._kernels.jit import inline, kernel
from soapxr._kernels.lanes import load4, load8, store
from soapxr._kernels.splines import four_cubics, locate
from soapxr._types import Array

Splines = tuple[float, float, Array, Array]


@kernel
def less_effects(
    offsets: Array,
    time: Array,
    value: Array,
    terms: Array,
    changes: Array,
    splines: Splines,
    effects: Array,
) -> Array:
    """value - Z @ effects (term, spline)."""
    origin, rate, left, pieces = splines
    result, own, parts = np.empty(len(time)), np.empty(effects.shape[1]), np.empty(4)
    constant = len(effects) - changes.shape[1]
    for i in range(len(terms)):
        for j in range(len(own)):
            total = 0.0
            for k in range(len(effects)):
                total += terms[i, k] * effects[k, j]
            own[j] = total
        for row in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
            span, x = locate(time[row], origin, rate, left)
            coefficients = load4(own, (span,))
            for k in range(changes.shape[1]):
                coefficients = coefficients + load4(effects, (constant + k, span)) * changes[row, k]
            store(parts, (0,), coefficients * four_cubics(pieces, span, 0, x))
            result[row] = value[row] - (parts[0] + parts[1] + (parts[2] + parts[3]))
    return result


@inline
def _whitened(rows: Array, first: int, end: int, chain: Any, state: Array) -> None:
    """The way out of `serial.solve`, scaled to unit variance."""
    decay, gain, precision = chain
    for row in range(first, end):
        root = np.sqrt(precision[row])
        for at in range(0, rows.shape[1], 8):
            a, b = load8(state, (0, at)), load8(state, (1, at))
            own = load8(rows, (row, at)) - a - b
            store(state, (0, at), (a + own * gain[row, 0]) * decay[row, 0])
            store(state, (1, at), (b + own * gain[row, 1]) * decay[row, 1])
            store(rows, (row, at), own * root)


@inline
def _less_loading(rows: Array, first: int, end: int, column: int, along: Array) -> None:
    """Multiply by (I + f f')^-1/2, where f is that column."""
    squares = 0.0
    for row in range(first, end):
        squares += rows[row, column] ** 2
    root = np.sqrt(1 + squares)
    for at in range(0, rows.shape[1], 8):
        total = load8(rows, (first, at)) * rows[first, column]
        for row in range(first + 1, end):
            total = total + load8(rows, (row, at)) * rows[row, column]
        store(along, (at,), total * (1 / (root * (1 + root))))
    for row in range(first, end):
        own = rows[row, column]
        for at in range(0, rows.shape[1], 8):
            store(rows, (row, at), load8(rows, (row, at)) - load8(along, (at,)) * own)


@kernel
def whitened_design(
    offsets: Array,
    time: Array,
    terms: Array,
    changes: Array,
    splines: Splines,
    columns: Array,
    chain: tuple[Array, Array, Array],
) -> Array:
    """Y, with X' V^-1 X = Y'Y in each subject's rows, for X = [Z, r].

    `columns` is [r, L], and `chain` the decay, gain and precision of a `serial.Chain`. Further
    columns of the result are scratch.
    """
    origin, rate, left, pieces = splines
    size, count, rank = len(left) + 3, terms.shape[1], columns.shape[1] - 1
    width, constant = -(-(size * count + 1 + rank) // 8) * 8, count - changes.shape[1]
    rows, state, along = np.zeros((len(time), width)), np.zeros((2, width)), np.zeros(width)
    for i in range(len(terms)):
        for row in range(offsets[i], offsets[i + 1]):
            span, x = locate(time[row], origin, rate, left)
            values = four_cubics(pieces, span, 0, x)
            for k in range(count):
                term = terms[i, k] + (changes[row, k - constant] if k >= constant else 0.0)
                store(rows, (row, k * size + span), values * term)
            for k in range(1 + rank):
                rows[row, size * count + k] = columns[row, k]
        _whitened(rows, offsets[i], offsets[i + 1], chain, state)
        for k in range(rank if offsets[i + 1] > offsets[i] else 0):
            _less_loading(rows, offsets[i], offsets[i + 1], size * count + 1 + k, along)
    return rows
