"""Damped Fisher scoring for the shrinkage estimator, and the smoothing that goes with it.

EM needs hundreds of passes where noise is low. The same sums also give the exact gradient, and a
sample of subjects gives the curvature, so a few Newton steps do instead. The local parameters are:
each component's move orthogonal to all components, the change in the score mean, a triangular
change in the score factor, and the relative change in the noise variance.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import NOISE_FLOOR, Estimate
from soapxr._updates.sums import Sums, stacked

# Every component keeps this much freedom beyond a straight line, or its smoothing parameter
# could grow without bound.
LEAST_FREEDOM = 0.25


class Step(NamedTuple):
    estimate: Estimate
    penalty: float
    expected_fall: float  # of deviance + penalty


class LocalModel:
    """The quadratic model of the penalised deviance about an estimate.

    `precision[k]` multiplies component k's roughness in the deviance. `information` is about the
    estimate's curves, one after another, and then its log noise variance.
    """

    def __init__(
        self,
        basis: Basis,
        estimate: Estimate,
        sums: Sums,
        information: Array,
        hold_components: bool = False,
    ) -> None:
        self.basis, self.estimate, self.sums = basis, estimate, sums
        rank, size = estimate.rank, basis.size
        self.free = basis.complement(estimate.components)
        self.free = self.free[:, :0] if hold_components else self.free
        width = self.free.shape[1]
        self.moves = moves = rank * width
        self.axes = np.linalg.svd(estimate.factor)[0]
        self.lower = rows, columns = np.nonzero(np.tri(rank))

        count = moves + rank + len(rows) + 1
        jacobian = np.zeros((len(information), count))
        curves = jacobian[:-1].reshape(rank + 1, size, count)
        outer = estimate.mixing.T[:, None, :, None] * self.free[:, None, :]
        curves[:, :, :moves] = outer.reshape(rank + 1, size, moves)
        curves[0, :, moves : moves + rank] = estimate.components
        directions = (estimate.components @ self.axes).T
        curves[1 + columns, :, np.arange(moves + rank, count - 1)] = directions[rows]
        noise_slope = (sums.expected_squares / estimate.noise - sums.n_observations) / 2
        jacobian[-1, -1] = estimate.noise > NOISE_FLOOR or noise_slope > 0
        self.jacobian = jacobian
        self.slope = np.append(sums.gradient.T / estimate.noise, noise_slope) @ jacobian
        self.information = jacobian.T @ information @ jacobian

        self.rough_free = basis.roughness_root @ self.free
        self.rough_now = basis.roughness_root @ estimate.components
        self.stiffness = self.rough_free.T @ self.rough_free
        self.slots = [slice(k * width, (k + 1) * width) for k in range(rank)]

    def _system(self, precision: Array) -> tuple[Array, Array]:
        curvature, slope = self.information.copy(), self.slope.copy()
        for slot, weight in zip(self.slots, precision, strict=True):
            curvature[slot, slot] += weight * self.stiffness
        slope[: self.moves] -= (self.rough_free.T @ self.rough_now * precision).T.ravel()
        return curvature, slope

    def _move(self, change: Array) -> Array:
        return change[: self.moves].reshape(self.estimate.rank, -1).T

    def _roughness_after(self, change: Array) -> Array:
        rough = self.rough_now + self.rough_free @ self._move(change)
        return np.asarray(np.square(rough).sum(axis=0))

    def _freedom(self, precision: Array, covariance: Array) -> Array:
        taken = [np.vdot(covariance[slot, slot], self.stiffness) for slot in self.slots]
        return np.asarray(np.maximum(len(self.stiffness) - precision * taken, 0))

    def penalty(self, precision: Array) -> float:
        return float(np.square(self.rough_now).sum(axis=0) @ precision)

    def distance(self, precision: Array) -> float:
        """How far the optimum is, in standard errors, all parameters taken together."""
        curvature, slope = self._system(precision)
        return float(np.sqrt(max(float(slope @ _solve(curvature, slope)), 0)))

    def degrees_of_freedom(self, precision: Array) -> float:
        covariance = _inverse(self._system(precision)[0])
        return float(self._freedom(precision, covariance).sum() + len(self.slope) - self.moves)

    def curve_covariance(self, precision: Array) -> Array:
        """The sampling covariance of the estimate's curves, one after another."""
        curves = self.jacobian[:-1]
        return np.asarray(curves @ _inverse(self._system(precision)[0]) @ curves.T)

    def tuned(self, precision: Array, rounds: int = 2) -> Array:
        """Fellner-Schall updates toward the precisions that maximise the marginal likelihood."""
        unpenalised = self.estimate.rank == 1  # a line orthogonal to the one component
        for _ in range(rounds if self.moves else 0):
            curvature, slope = self._system(precision)
            covariance = _inverse(curvature)
            cost = precision * self._roughness_after(covariance @ slope) + LEAST_FREEDOM
            freedom = self._freedom(precision, covariance) - unpenalised
            precision = precision * np.clip(freedom / cost, 0.2, 5)
        return precision

    def step(self, precision: Array, damping: float) -> Step:
        """The Newton step, pulled toward the EM step by `damping`."""
        old, moves, rank = self.estimate, self.moves, self.estimate.rank
        curvature, slope = self._system(precision)
        brake = np.diag(np.diag(self.information))
        second = old.mixing @ self.sums.moments @ old.mixing.T / self.sums.n_subjects
        design = self.free.T @ self.sums.normal[0, 0] @ self.free / old.noise
        brake[:moves, :moves] = stacked(second[:, :, None, None] * design)
        change = _solve(curvature + damping * brake, slope)
        triangle = np.zeros((rank, rank))
        triangle[self.lower] = change[moves + rank : -1]
        estimate = Estimate(
            old.components + self.free @ self._move(change),
            old.mean + change[moves : moves + rank],
            old.factor + self.axes @ triangle,
            max(old.noise * max(1 + float(change[-1]), 0.1), NOISE_FLOOR),
        )
        penalty = float(self._roughness_after(change) @ precision)
        return Step(estimate, penalty, float(change @ (2 * slope - curvature @ change)))


def _cholesky(matrix: Array) -> tuple[Array, Array]:
    """The factor of the matrix scaled to a unit diagonal, with the least ridge that allows one."""
    diagonal = np.diag(matrix)
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    scaled = matrix * unit * unit[:, None]
    for ridge in (1e-10, 1e-7, 1e-4, 1e-1, len(matrix)):
        np.fill_diagonal(scaled, 1 + ridge)
        factor, failed = lapack.dpotrf(scaled, lower=True)
        if not failed:
            break
    return factor, unit


def _solve(matrix: Array, vector: Array) -> Array:
    factor, unit = _cholesky(matrix)
    return np.asarray(unit * lapack.dpotrs(factor, unit * vector, lower=True)[0])


def _inverse(matrix: Array) -> Array:
    factor, unit = _cholesky(matrix)
    root = lapack.dtrtri(factor, lower=True)[0] * unit
    return np.asarray(root.T @ root)
