"""The parameters being estimated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.specification import Residual, Specification
from soapxr._core.variances import Variances
from soapxr._types import Array


class Estimate(NamedTuple):
    """A subject's curve is components @ a; a has this mean, and covariance factor @ factor'."""

    components: Array  # (spline, component)
    mean: Array
    factor: Array
    residual: Residual
    variances: Variances | None = None

    @classmethod
    def of(cls, basis: Basis, curves: Array, residual: Residual, rank: int) -> Estimate:
        """The nearest estimate of this rank to a mean curve and any number of loadings."""
        axes = np.linalg.svd(basis.gram_root @ curves)[0][:, :rank]
        mixing = axes.T @ basis.gram_root @ curves
        rotation, deviations, _ = np.linalg.svd(np.pad(mixing[:, 1:], [(0, 0), (0, rank)]), False)
        return cls(basis.gram_root_inverse @ axes, mixing[:, 0], rotation * deviations, residual)

    @property
    def rank(self) -> int:
        return len(self.mean)

    @property
    def mixing(self) -> Array:
        """a = mixing @ (1, z) with z ~ (0, I)."""
        return np.concatenate((self.mean[:, None], self.factor), axis=1)

    @property
    def curves(self) -> Array:
        """The mean curve, then the loadings of z."""
        return np.asarray(self.components @ self.mixing)

    def specification(self, basis: Basis) -> Specification:
        return Specification(basis, self.curves, self.residual, self.variances)

    def restated(self, components: Array, change: Array) -> Estimate:
        """The same model in other components, whose scores are change @ a."""
        return Estimate(components, change @ self.mean, change @ self.factor, *self[3:])

    def rotated(self, axes: Array) -> Estimate:
        return self.restated(self.components @ axes, axes.T)

    def principal(self, basis: Basis) -> Estimate:
        """The same model in the eigenfunctions of the curves' second moment."""
        estimate = self.restated(*basis.orthonormalise(self.components))
        return estimate.rotated(np.linalg.svd(estimate.mixing)[0])

    def rescaled(self, factor: float) -> Estimate:
        """For values that are so many times larger."""
        return self.scaled(factor**2)._replace(mean=self.mean * factor)

    def scaled(self, factor: float) -> Estimate:
        """With every variance so many times larger, which changes no prediction."""
        return self._replace(
            factor=self.factor * factor**0.5, residual=self.residual.scaled(factor)
        )


def signs(basis: Basis, components: Array) -> Array:
    """The sign rule: a component's integral against a weight that fades over time is positive.

    A level is then positive, and a contrast is positive early in the domain.
    """
    grid = np.linspace(0, 1, 201)
    return np.where(np.exp(-3 * grid) @ basis.at(grid) @ components < 0, -1.0, 1.0)
