"""What is added to the deviance: equations 8 and 9 of docs/methods/curves.md."""

from __future__ import annotations

from functools import lru_cache
from math import inf, log
from typing import NamedTuple

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.estimate import Estimate
from soapxr._core.specification import NOISE_FLOOR, Residual
from soapxr._types import Array

# Rows: mean, loadings. Columns: as Basis.penalty_roots. Tuning cannot go below these, so a
# curve cannot run away where few subjects are seen.
LEAST_WEIGHTS = np.array([[1e-9, 0.02, 1e-3], [1e-9, 2.0, 1e-3]])
STIFF_BENDING = 0.1  # added to the least weight on curvature while the penalty is `stiff`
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
    effects: tuple[float, ...] = ()  # of the terms, where the value is that of a covariate


class RoughnessForms(NamedTuple):
    """Equation 8 without its weights: three roots, the anchors' rows and those of `spread`."""

    root: Array
    part: Array  # which of those five each row belongs to
    target: Array  # of the mean
    forms: Array  # (part, spline * spline)

    def by_part(self, weights: Array) -> Array:
        padded = np.ones((2, 5))
        padded[:, :3], padded[0, 4] = weights, 0
        return padded

    def by_row(self, weights: Array) -> Array:
        return np.asarray(self.by_part(weights)[:, self.part])

    def misses(self, curves: Array) -> Array:
        misses = self.root @ curves
        misses[:, 0] -= self.target
        return np.asarray(misses)


def _shape_roots(basis: Basis, anchors: tuple[Anchor, ...]) -> list[Array]:
    spans = np.ones(basis.size - 3)
    for anchor in anchors:
        spans[[0, -1]] *= np.not_equal(basis.extent, anchor.time)
    return [r * np.repeat(spans, len(r) // len(spans))[:, None] for r in basis.penalty_roots]


@lru_cache(8)
def _roughness(
    basis: Basis, anchors: tuple[Anchor, ...], n_subjects: float, spread: float
) -> RoughnessForms:
    times, values, shares = np.reshape([anchor[:3] for anchor in anchors], (-1, 3)).T
    strength = np.sqrt(ANCHOR_PRECISION * shares * n_subjects)
    held = strength[:, None] * basis.at(basis.position(times))
    roots = [*_shape_roots(basis, anchors), held]
    roots.append(basis.gram_root / spread if spread < inf else held[:0])
    part = np.repeat(range(5), [len(root) for root in roots])
    target = np.zeros(len(part))
    target[part == 3] = strength * values / basis.scale
    forms = np.array([(root.T @ root).ravel() for root in roots])
    return RoughnessForms(np.vstack(roots), part, target, forms)


class Penalty(NamedTuple):
    weights: Array  # lambda, laid out as LEAST_WEIGHTS
    shortest_range: float  # a faster serial term could not be told from noise
    anchors: tuple[Anchor, ...] = ()
    smoothing: Array | None = None  # the paper's gamma per component, where it is not tuned
    stiff: bool = False  # on the first basis, so that noise is not mistaken for fine structure
    # For latent values: the scale of a normal prior on their standard deviations, and the least and
    # the most noise. Where those two are equal, they set the latent unit.
    spread: float = inf
    noise: tuple[float, float] = (NOISE_FLOOR, inf)

    @property
    def floors(self) -> Array:
        return np.asarray(LEAST_WEIGHTS + np.array([STIFF_BENDING * self.stiff, 0, 0]))

    def limits(self, residual: Residual) -> tuple[Array, Array]:
        """The least and the most that theta may be."""
        n_serial = residual.n_serial
        low = [self.noise[0]] + [NOISE_FLOOR / 100] * n_serial + [self.shortest_range] * n_serial
        high = [self.noise[1]] + [inf] * n_serial + [LONGEST_RANGE] * n_serial
        return np.array(low), np.array(high)

    def held(self, estimate: Estimate) -> Estimate:
        """With a latent noise that is within its limits."""
        (least, most), noise = self.noise, estimate.residual.noise
        if least == most:
            return estimate.rescaled((least / noise) ** 0.5)
        if noise < least and self.spread < inf:
            return estimate._replace(residual=estimate.residual._replace(noise=least))
        return estimate

    def on_residual(self, residual: Residual) -> tuple[float, Array, Array]:
        """Equation 9, half its gradient in log theta, and a diagonal approximate Hessian."""
        variances, total = (residual.noise, *residual.variances), residual.total
        count, low, high = len(variances), log(self.shortest_range), log(LONG_RANGE)
        width, shares = max((high - low) / 2, 1.0), [variance / total for variance in variances]
        value = -sum(log(count * share) if share > 0 else -inf for share in shares)
        gradient = [(count * share - 1) / 2 for share in shares]
        hessian = [(1 - share) / 2 for share in shares]
        for k, variance in enumerate(variances if self.spread < inf else ()):
            value += (size := variance / self.spread**2)
            gradient[k], hessian[k] = gradient[k] + size / 2, hessian[k] + size / 2
        for reach in map(log, residual.ranges):
            off, slow = (reach - (low + high) / 2) / width, 2 * max(reach - high, 0)
            value += off**2 + slow**2
            gradient.append(off / width + 2 * slow)
            hessian.append(width**-2 + 4 * (slow > 0))
        return value, np.array(gradient), np.array(hessian)

    def shape_roots(self, basis: Basis) -> list[Array]:
        """The basis's, except that from an anchor at an end a curve may jump without penalty."""
        return _shape_roots(basis, self.anchors)

    def roots(self, basis: Basis, n_subjects: float) -> tuple[list[Array], Array]:
        """For the mean and for a loading, D in |D curve - target|^2; and the mean's target."""
        roughness = self.roughness(basis, n_subjects)
        weights = roughness.by_row(self.weights)
        return list(np.sqrt(weights)[:, :, None] * roughness.root), roughness.target

    def roughness(self, basis: Basis, n_subjects: float) -> RoughnessForms:
        return _roughness(basis, self.anchors, n_subjects, self.spread)

    def value(self, basis: Basis, estimate: Estimate, n_subjects: float, gamma: Array) -> float:
        """`gamma` multiplies each component's plain roughness."""
        roughness = self.roughness(basis, n_subjects)
        squares, weights = roughness.misses(estimate.curves) ** 2, roughness.by_row(self.weights)
        total = weights[0] @ squares[:, 0] + (weights[1] @ squares[:, 1:]).sum()
        if self.smoothing is not None:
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
