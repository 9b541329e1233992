"""The reported components: those of the whole true curve, serial terms included.

The likelihood splits a curve into a low-rank part and serial terms, and either may hold most of a
subject. Components and scores therefore come from the sum of the two covariances. A score is the
inner product of the true curve with a component, as in PACE.
"""

from functools import cached_property

import numpy as np

from soapxr._core.algebra import principal_axes
from soapxr._core.basis import Basis
from soapxr._core.estimate import Estimate, signs
from soapxr._core.quadrature import Cells
from soapxr._types import Array

ENOUGH = 0.99  # of the variance that the splines can hold


class Covariance:
    """Of the true curves over a domain, in the fit's units."""

    def __init__(self, basis: Basis, estimate: Estimate, domain: tuple[float, float]) -> None:
        self.basis, self.estimate, self.domain = basis, estimate, domain
        self.cells, self.root = Cells([basis], domain), basis.root_over(domain)
        self.loadings = estimate.curves[:, 1:]

    @cached_property
    def _serial(self) -> Array:
        """Between the serial terms' averages over the cells."""
        residual = self.estimate.residual
        later = np.zeros((len(self.cells.widths),) * 2)
        for variance, reach in zip(residual.variances, residual.ranges, strict=True):
            later += variance * self.cells.decay(1 / (reach * self.basis.length))
        return np.asarray(later + later.T)

    @property
    def total(self) -> float:
        """The variance, integrated over the domain."""
        serial = sum(self.estimate.residual.variances) * np.ptp(self.domain) / self.basis.length
        return float(np.square(self.root @ self.loadings).sum() + serial)

    def leading(self, count: int, most: int, kept: Array) -> Array:
        """The span of some `kept` curves and of the main modes: `count`, or more up to `most`.

        The modes are found where subjects are seen. In plain time, a few late visits would decide
        them.
        """
        weight = np.sqrt(self.cells.visit_weights(self.basis))[:, None]
        axes, root = np.linalg.qr(weight * self.cells.splines(self.basis))
        loadings = root @ self.loadings
        whole = loadings @ loadings.T + (weight * axes).T @ self._serial @ (weight * axes)
        rotation, rest = np.linalg.qr(root @ kept, mode="complete")[0], slice(kept.shape[1], None)
        modes = np.linalg.eigh((rotation.T @ whole @ rotation)[rest, rest])[1]
        rotation[:, rest] = rotation[:, rest] @ modes[:, ::-1]
        held = np.cumsum(np.diag(rotation.T @ whole @ rotation))
        count = max(count, min(int(np.searchsorted(held, ENOUGH * held[-1])) + 1, most))
        return np.linalg.solve(root, rotation[:, :count])

    def widened(self, span: Array, curves: Array) -> Array:
        """With each shape that only the `curves` have."""
        ours, theirs = np.linalg.qr(self.root @ span)[0], self.root @ curves
        axes, sizes, _ = np.linalg.svd(theirs - ours @ (ours.T @ theirs), full_matrices=False)
        more = axes[:, sizes > 1e-9 * np.abs(theirs).max(initial=0)]
        return np.column_stack([span, np.linalg.solve(self.root, more)])

    def expansion(self, span: Array) -> Estimate:
        """The eigenfunctions of the curves' second moment in a span, and their scores' moments."""
        components = self.basis.orthonormalise(span, self.domain)[0]
        mixing = (self.root @ components).T @ self.root @ self.estimate.curves
        weights = self.cells.integrals(self.basis, components)
        variances, axes = np.linalg.eigh(weights.T @ self._serial @ weights)
        factor = np.column_stack([mixing[:, 1:], axes * np.sqrt(np.maximum(variances, 0))])
        axes, deviations, _ = np.linalg.svd(factor, full_matrices=False)
        found = Estimate(components, mixing[:, 0], axes * deviations, self.estimate.residual)
        found = found.rotated(principal_axes(found.mixing)[0])
        return found.rotated(np.diag(signs(self.basis, found.components)))

    def share_held(self, components: Array) -> float:
        """Of the variance where subjects are seen, by scores times orthonormal components."""
        splines, weight = self.cells.splines(self.basis), self.cells.visit_weights(self.basis)
        loadings, serial = splines @ self.loadings, sum(self.estimate.residual.variances)
        on_scores = self.cells.integrals(self.basis, components)
        shared = (loadings @ loadings.T + self._serial) @ on_scores
        curves = splines @ components
        saved = ((2 * shared - curves @ (on_scores.T @ shared)) * curves).sum(axis=1)
        return float(weight @ saved / (weight @ np.square(loadings).sum(axis=1) + serial + 1e-300))
