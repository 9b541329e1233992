"""Damped Newton steps for the shrinkage estimator, and the smoothing that goes with them.

A pass gives the exact gradient, and a sample of subjects gives the curvature. The local parameters
are: each component's move orthogonal to all components, the change in the score mean, a triangular
change in the score factor, and the relative changes in theta.
"""

from typing import NamedTuple

import numpy as np

from soapxr._types import Array
from soapxr._updates.algebra import inverse, solve
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import Estimate
from soapxr._updates.penalty import Penalty
from soapxr._updates.specification import Residual
from soapxr._updates.sums import Sums

# Every penalty leaves this much freedom, or its weight could grow without bound.
LEAST_FREEDOM = 0.25
CAUTION = 1.4  # on the freedom used; errors that are not as modelled pass for detail
VARIANCE_STEP, RANGE_STEP = 5.0, 2.0  # the most that one step multiplies or divides them by


class Step(NamedTuple):
    estimate: Estimate
    expected_fall: float  # of deviance + penalty


class LocalModel:
    """The quadratic model of the penalised deviance about an estimate.

    `information` is about the estimate's curves, one after another, and then log theta. Slopes and
    curvatures here are those of the log likelihood, which is minus half the deviance.
    """

    def __init__(
        self,
        basis: Basis,
        estimate: Estimate,
        sums: Sums,
        information: Array,
        penalty: Penalty,
        hold_components: bool = False,
    ) -> None:
        self.basis, self.estimate, self.sums = basis, estimate, sums
        rank, size, self.theta = estimate.rank, basis.size, estimate.residual.vector
        self.free = basis.complement(estimate.components)
        self.free = self.free[:, :0] if hold_components else self.free
        self.moves = moves = rank * self.free.shape[1]
        self.axes, _, self.turn = np.linalg.svd(estimate.factor)
        self.lower = rows, columns = np.nonzero(np.tri(rank))
        self.shapes = shapes = moves + rank + len(rows)  # the parameters before theta

        self.jacobian = jacobian = np.zeros((len(information), shapes + len(self.theta)))
        self.curves = curves = jacobian[: size * (rank + 1)].reshape(rank + 1, size, -1)
        outer = estimate.mixing.T[:, None, :, None] * self.free[:, None, :]
        curves[:, :, :moves] = outer.reshape(rank + 1, size, moves)
        curves[0, :, moves : moves + rank] = estimate.components
        directions = (estimate.components @ self.axes)[:, rows]
        curves[1:, :, moves + rank : shapes] = self.turn.T[:, None, columns] * directions
        jacobian[size * (rank + 1) :, shapes:] = np.eye(len(self.theta))
        self.data_slope = np.append(sums.gradient.T, sums.residual_gradient) @ jacobian
        self.information = jacobian.T @ information @ jacobian
        self.design = information[:size, :size]  # the sum of B' V^-1 B

        self.gamma = np.zeros(rank)
        if penalty.smoothing is not None:
            self.gamma = penalty.smoothing[:rank] * sums.n_observations / estimate.residual.total
        self._penalise(penalty)

    def _through(self, mean: Array, loading: Array) -> Array:
        """A quadratic form on the mean and one on every loading, in the local parameters."""
        flat = self.curves[1:].reshape(-1, self.curves.shape[2])
        loadings = flat.T @ (loading @ self.curves[1:]).reshape(flat.shape)
        return np.asarray(self.curves[0].T @ mean @ self.curves[0] + loadings)

    def _penalise(self, penalty: Penalty) -> None:
        self.penalty, estimate, shapes = penalty, self.estimate, self.shapes
        (mean, loading), target = penalty.roots(self.basis, self.sums.n_subjects)
        now = estimate.curves
        pull = np.vstack([(mean @ now[:, 0] - target) @ mean, (loading @ now[:, 1:]).T @ loading])
        self.prior = self._through(mean.T @ mean, loading.T @ loading)
        self.slope = self.data_slope - pull.ravel() @ self.curves.reshape(pull.size, -1)
        if self.gamma.any():
            rough = self.basis.roughness_root @ self.free
            self.prior[: self.moves, : self.moves] += np.kron(np.diag(self.gamma), rough.T @ rough)
            bent = rough.T @ (self.basis.roughness_root @ estimate.components)
            self.slope[: self.moves] -= (bent * self.gamma).T.ravel()
        _, slope, curvature = penalty.on_residual(estimate.residual)
        self.slope[shapes:] -= slope
        self.prior[shapes:, shapes:] += np.diag(curvature)
        self.curvature = self.information + self.prior

    def penalty_at(self, estimate: Estimate) -> float:
        return self.penalty.value(self.basis, estimate, self.sums.n_subjects, self.gamma)

    def _solution(self, curvature: Array, bounded: bool) -> Array:
        """The best change that keeps theta within its limits, and if `bounded`, near its value."""
        shapes, (low, high) = self.shapes, self.penalty.limits(self.estimate.residual)
        ranges = np.arange(len(low)) > self.estimate.residual.terms
        rise = np.where(ranges, RANGE_STEP, VARIANCE_STEP) if bounded else np.inf
        low, high = (
            np.maximum(low / self.theta, 1 / rise) - 1,
            np.minimum(high / self.theta, rise) - 1,
        )
        mixed = curvature[:shapes, shapes:]
        solved = solve(curvature[:shapes, :shapes], np.column_stack([self.slope[:shapes], mixed]))
        small = curvature[shapes:, shapes:] - mixed.T @ solved[:, 1:]
        change = _within(small, self.slope[shapes:] - mixed.T @ solved[:, 0], low, high)
        return np.concatenate([solved[:, 0] - solved[:, 1:] @ change, change])

    def _fall(self, change: Array) -> float:
        return max(float(change @ (2 * self.slope - self.curvature @ change)), 0.0)

    def distance(self) -> float:
        """How far the optimum is, in standard errors, all parameters taken together."""
        return float(np.sqrt(self._fall(self._solution(self.curvature, bounded=False))))

    def degrees_of_freedom(self) -> float:
        """The components' moves count as far as the penalty leaves them free; the rest in full."""
        taken = (inverse(self.curvature) * self.prior).sum(axis=1)[: self.moves]
        return float(len(self.slope) - np.clip(taken.sum(), 0, self.moves))

    def curve_covariance(self) -> Array:
        """The sampling covariance of the estimate's curves, one after another."""
        curves = self.curves.reshape(-1, self.curves.shape[2])
        return np.asarray(curves @ inverse(self.curvature) @ curves.T)

    def tune(self, rounds: int = 2) -> None:
        """Fellner-Schall updates toward the weights that maximise the marginal likelihood."""
        shapes, curves = self.shapes, self.curves[:, :, : self.shapes]
        forms = np.array([root.T @ root for root in self.penalty.shape_roots(self.basis)])
        for _ in range(rounds if self.moves and self.penalty.weights.any() else 0):
            posterior = inverse(self.curvature)[:shapes, :shapes]
            prior = inverse((self.prior + 1e-7 * self.information)[:shapes, :shapes])
            change = self._solution(self.curvature, bounded=True)[:shapes]
            after = (self.estimate.curves.T + curves @ change)[:, :, None]
            moments = [curves @ each @ curves.swapaxes(1, 2) for each in (prior, posterior)]
            moments.append(after * after.swapaxes(1, 2))
            grouped = np.add.reduceat(moments, [0, 1], axis=1)  # the mean; all loadings
            weights = self.penalty.weights
            room, taken, cost = weights * np.einsum("mgjk,pjk->mgp", grouped, forms)
            ratio = CAUTION * (room - taken) / (cost + LEAST_FREEDOM * taken / (1 + taken) + 1e-300)
            weights = np.maximum(
                weights * np.clip(ratio, 0.2, 5), self.penalty.floors * (weights > 0)
            )
            self._penalise(self.penalty._replace(weights=weights))

    def step(self, damping: float) -> Step:
        """The Newton step; `damping` holds back the change in the curves and in theta."""
        old, moves, rank, shapes = self.estimate, self.moves, self.estimate.rank, self.shapes
        brake = self._through(self.design, self.design)
        brake[shapes:, shapes:] = np.diag(np.diag(self.information)[shapes:] + 10)
        change = self._solution(self.curvature + damping * brake, bounded=True)
        triangle = np.zeros((rank, rank))
        triangle[self.lower] = change[moves + rank : shapes]
        estimate = Estimate(
            old.components + self.free @ change[:moves].reshape(rank, -1).T,
            old.mean + change[moves : moves + rank],
            old.factor + self.axes @ triangle @ self.turn,
            Residual.of(self.theta * (1 + change[shapes:])),
        )
        return Step(estimate, self._fall(change))


def _within(curvature: Array, slope: Array, low: Array, high: Array) -> Array:
    """The maximum of a small concave quadratic within a box, by an active set."""
    change = np.clip(np.zeros(len(slope)), low, high)
    free = np.ones(len(slope), bool)
    for _ in range(4 * len(slope)):
        move = np.zeros(len(slope))
        if free.any():
            move[free] = solve(curvature[free][:, free], (slope - curvature @ change)[free])
        room = np.where(move > 0, high, low) - change
        shares = np.divide(room, move, out=np.full(len(move), np.inf), where=move != 0)
        first = int(np.argmin(shares))
        change = change + min(shares[first], 1) * move
        if shares[first] < 1:
            free[first] = False
            continue
        inward = (slope - curvature @ change) * np.where(change - low < high - change, 1, -1)
        if not (released := ~free & (inward > 1e-9)).any():
            break
        free[np.argmax(released * inward)] = True
    return change
