"""What is added to the deviance: equations 8 and 9 of docs/method.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import Estimate
from soapxr._updates.specification import NOISE_FLOOR, Residual

# Rows: mean, loadings. Columns: as Basis.penalty_roots. Tuning cannot go below these, so a
# curve cannot run away where few subjects are seen.
LEAST_WEIGHTS = np.array([[1e-9, 0.02, 1e-3], [1e-9, 2.0, 1e-3]])
STIFF_BENDING = 0.1
FIRST_WEIGHTS = np.array([[1e-2, 0.1, 0.1], [1e-1, 2.0, 0.5]])
# Shares of the support. A slow term takes over the subjects' levels, which belong in the scores, so
# one beyond the first of these needs good evidence.
LONG_RANGE, LONGEST_RANGE = 0.25, 1.0
ANCHOR_PRECISION = 10.0  # per subject that has the value, in the fit's units


class Anchor(NamedTuple):
    """A time at which this share of the subjects has this value by definition."""

    time: float
    value: float
    share: float


class Penalty(NamedTuple):
    weights: Array  # lambda, laid out as LEAST_WEIGHTS
    shortest_range: float  # a faster serial term could not be told from noise
    anchors: tuple[Anchor, ...] = ()
    smoothing: Array | None = None  # the paper's gamma per component, where it is not tuned
    stiff: bool = False  # the first try: few subjects' quirks cannot then pass for fine structure

    @property
    def floors(self) -> Array:
        return np.asarray(LEAST_WEIGHTS + np.array([STIFF_BENDING * self.stiff, 0, 0]))

    def limits(self, residual: Residual) -> tuple[Array, Array]:
        """The least and the most that theta may be."""
        terms = residual.terms
        low = [NOISE_FLOOR] + [NOISE_FLOOR / 100] * terms + [self.shortest_range] * terms
        return np.array(low), np.array([np.inf] * (1 + terms) + [LONGEST_RANGE] * terms)

    def on_residual(self, residual: Residual) -> tuple[float, Array, Array]:
        """Equation 9; half its slope in log theta; and a diagonal that stands for its curvature."""
        count, theta = 1 + residual.terms, residual.vector
        shares = theta[:count] / residual.total
        low, high = np.log(self.shortest_range), np.log(LONG_RANGE)
        spread = max((high - low) / 2, 1.0)
        off = (np.log(theta[count:]) - (low + high) / 2) / spread
        slow = 2 * np.maximum(np.log(theta[count:] / LONG_RANGE), 0)
        slope = np.concatenate([(count * shares - 1) / 2, off / spread + 2 * slow])
        curvature = np.concatenate([(1 - shares) / 2, spread**-2 + 4 * np.sign(slow)])
        return float(off @ off + slow @ slow - np.log(count * shares).sum()), slope, curvature

    def shape_roots(self, basis: Basis) -> list[Array]:
        """The basis's, except that from an anchor at an end a curve may leap for free."""
        if not self.anchors:
            return list(basis.penalty_roots)
        spans = np.ones(basis.size - 3)
        for anchor in self.anchors:
            spans[[0, -1]] *= np.not_equal(basis.support, anchor.time)
        return [r * np.repeat(spans, len(r) // len(spans))[:, None] for r in basis.penalty_roots]

    def roots(self, basis: Basis, n_subjects: float) -> tuple[list[Array], Array]:
        """For the mean and for a loading, D in |D curve - target|^2; and the mean's target."""
        times, values, shares = np.reshape(self.anchors, (-1, 3)).T
        strength, held = np.sqrt(ANCHOR_PRECISION * shares * n_subjects), np.zeros((0, basis.size))
        if self.anchors:
            held = strength[:, None] * basis.evaluate(np.array(times), np.eye(basis.size))
        shapes = self.shape_roots(basis)
        roots = [np.vstack([*map(np.multiply, row**0.5, shapes), held]) for row in self.weights]
        target = np.zeros(len(roots[0]))
        target[len(target) - len(held) :] = strength * values / basis.scale
        return roots, target

    def value(self, basis: Basis, estimate: Estimate, n_subjects: float, gamma: Array) -> float:
        """`gamma` multiplies each component's plain roughness."""
        (mean, loading), target = self.roots(basis, n_subjects)
        curves = estimate.curves
        total = np.square(mean @ curves[:, 0] - target).sum()
        total += np.square(loading @ curves[:, 1:]).sum()
        total += basis.roughness(estimate.components) @ gamma
        return float(total + self.on_residual(estimate.residual)[0])

    def as_smoothing(
        self, basis: Basis, estimate: Estimate, n_subjects: float, n_observations: float
    ) -> Array:
        """The gamma that charge each component what the tuned penalty does.

        A score counts with the noise in it, or a component without variance would go unsmoothed.
        """
        if self.smoothing is not None:
            return self.smoothing[: estimate.rank]
        weight = self.weights[0, 0] * estimate.mean**2
        noise = estimate.residual.total * n_subjects / n_observations
        weight = weight + self.weights[1, 0] * (np.square(estimate.factor).sum(axis=1) + noise)
        bent = np.square(basis.penalty_roots[0] @ estimate.components).sum(axis=0) + 1e-12
        weight *= bent / (basis.roughness(estimate.components) + 1e-12)
        return np.asarray(weight * estimate.residual.total / n_observations)
