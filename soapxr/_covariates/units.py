"""The units of high leverage, whose matrices are held without a row for every coefficient."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._types import Array


class Roots(NamedTuple):
    """A matrix (error, coefficient) for each unit: its `terms` (x) `shared`, and then `rest`."""

    terms: Array  # (unit, term): the leading regressors, which are the same in all its rows
    shared: Array  # (unit, error, spline)
    rest: Array  # (unit, error, coefficient of the other terms)

    @classmethod
    def whole(cls, matrices: Array) -> Roots:
        return cls(np.zeros((len(matrices), 0)), matrices[:, :, :0], matrices)

    def take(self, units: Array | slice) -> Roots:
        return Roots(*(each[units] for each in self))

    def turned(self, by: Array) -> Roots:
        """With each unit's errors combined by its (combination, error)."""
        return Roots(self.terms, by @ self.shared, by @ self.rest)

    def scaled(self, factors: Array) -> Roots:
        """By unit."""
        return Roots(self.terms * factors[:, None], self.shared, self.rest * factors[:, None, None])

    def dense(self) -> Array:
        (count, errors, size), terms = self.shared.shape, self.terms.shape[1]
        leading = self.terms[:, None, :, None] * self.shared[:, :, None]
        leading = leading.reshape(count, errors, terms * size)
        return np.concatenate([leading, self.rest], axis=2) if self.rest.shape[2] else leading

    def times(self, matrix: Array) -> Array:
        """(unit, error, column)."""
        (count, errors, size), terms = self.shared.shape, self.terms.shape[1]
        width, others = matrix.shape[1], self.rest.shape[2]
        own = self.terms @ matrix[: terms * size].reshape(terms, size * width)
        result = self.shared @ own.reshape(count, size, width)
        if others:
            rest = self.rest.reshape(count * errors, others) @ matrix[terms * size :]
            result += rest.reshape(result.shape)
        return np.asarray(result)


class Units(NamedTuple):
    """A unit's gradient is residuals @ root. Under the model, its errors are standard normal."""

    root: Roots
    partner: Roots  # root' partner is the unit's part of the normal matrix
    residuals: Array  # (unit, error)


def roots_of(information: Array) -> tuple[Array, Array]:
    """(unit, error, coefficient): roots of semidefinite matrices, and their pseudo-inverses' roots.

    No error is 0 in every unit.
    """
    values, axes = np.linalg.eigh(information)
    seen = values > 1e-9 * values[:, -1:]
    used = seen.any(axis=0)
    roots = np.sqrt(np.where(seen, values, 1))[:, used, None]
    axes = axes.swapaxes(1, 2)[:, used] * seen[:, used, None]
    return axes * roots, axes / roots


def subject_units(partner: Roots, residuals: Array, weight: Array | None) -> Units:
    return Units(partner if weight is None else partner.scaled(weight), partner, residuals)


def units_of(block: Block, design: Array, solved: Array, alpha: Array) -> Units:
    """Of subjects, from the rows of X, V^-1 X and V^-1 r. A root lies in the span of those rows."""
    most = min(block.counts.max(initial=0), design.shape[1]) or 1
    frames = np.zeros((block.n_subjects, most, design.shape[1]))
    normals, gradients = np.zeros((len(frames), most, most)), np.zeros((len(frames), most))
    for i, rows in enumerate(map(slice, block.offsets, block.offsets[1:])):
        frame, within = np.linalg.qr(design[rows].T)
        own = slice(len(within))
        frames[i, own], gradients[i, own] = frame.T, within @ alpha[rows]
        normals[i, own, own] = within @ solved[rows] @ frame
    root, inverse = roots_of(normals)
    residuals = np.einsum("ijk,ik->ij", inverse, gradients)
    return subject_units(Roots.whole(root @ frames), residuals, block.weight)
