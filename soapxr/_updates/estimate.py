"""The parameters being estimated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._types import Array
from soapxr._updates.basis import Basis

NOISE_FLOOR = 1e-8  # of the values' variance; keeps noiseless data well conditioned


class Estimate(NamedTuple):
    """A subject's curve is components @ a; a has this mean, and covariance factor @ factor'."""

    components: Array  # (spline, component)
    mean: Array
    factor: Array
    noise: float

    @property
    def rank(self) -> int:
        return len(self.mean)

    @property
    def mixing(self) -> Array:
        """a = mixing @ (1, z) with z ~ (0, I)."""
        return np.column_stack([self.mean, self.factor])

    @property
    def curves(self) -> Array:
        """The mean curve, then the loadings of z."""
        return np.asarray(self.components @ self.mixing)

    def transformed(self, components: Array, change: Array) -> Estimate:
        """The model in other components, whose scores are change @ a, with a new z."""
        axes, spread, _ = np.linalg.svd(change @ self.factor, full_matrices=False)
        return Estimate(components, change @ self.mean, axes * spread, self.noise)

    def restated(self, components: Array, change: Array) -> Estimate:
        """As `transformed`, but z keeps its meaning."""
        return Estimate(components, change @ self.mean, change @ self.factor, self.noise)

    def rotated(self, axes: Array) -> Estimate:
        return self.restated(self.components @ axes, axes.T)

    def principal(self, basis: Basis, rank: int | None = None) -> Estimate:
        """The same model in the leading eigenfunctions of the curves' second moment."""
        components, change = basis.orthonormalise(self.components)
        axes = np.linalg.svd(change @ self.mixing)[0][:, :rank]
        return self.transformed(components @ axes, axes.T @ change)


def signs(basis: Basis, components: Array) -> Array:
    """The sign rule: a component's integral against a weight that fades over time is positive.

    A level is then positive, and a contrast is positive early in the domain.
    """
    grid = np.linspace(0, 1, 201)
    return np.where(np.exp(-3 * grid) @ basis.at(grid) @ components < 0, -1.0, 1.0)
