"""Damped Newton steps for the shrinkage estimator, and the smoothing that goes with them.

A pass gives the exact gradient, and a sample of subjects gives the Hessian. The local parameters
are: each component's move orthogonal to all components, the change in the score mean, a triangular
change in the score factor, and the relative changes in theta.
"""

import numpy as np

from soapxr._core.algebra import Cholesky
from soapxr._core.basis import Basis
from soapxr._core.estimate import Estimate
from soapxr._core.parameter_layout import ParameterLayout, slots
from soapxr._core.penalty import Penalty
from soapxr._core.specification import Residual
from soapxr._core.sums import LikelihoodSums
from soapxr._driver.descent import Step
from soapxr._types import Array

# Every penalty leaves so many degrees of freedom, or its weight could grow without bound.
LEAST_DF = 0.25
# Degrees of freedom count so many times, as errors that are not as modelled look like detail.
DF_INFLATION = 1.4
MOST_WEIGHT = 1e4  # beside a component without variance, the updates would go on rising
VARIANCE_STEP, RANGE_STEP = 5.0, 2.0  # the most that one step multiplies or divides them by
# At most so many degrees of freedom move in a round: not worth making; not worth a further one.
SETTLED, UNSETTLED = 0.1, 1.0
ROUNDS, FAR = 5, 5.0  # so many standard errors from the optimum, a step has only one round


class LocalModel:
    """The quadratic model of the penalised deviance about an estimate.

    `information` is in the order of `ParameterLayout`. Gradients and Hessians here are those of the
    log likelihood, which is minus half the deviance.
    """

    def __init__(
        self,
        basis: Basis,
        estimate: Estimate,
        sums: LikelihoodSums,
        information: Array,
        penalty: Penalty,
        hold_components: bool = False,
    ) -> None:
        self.basis, self.estimate, self.sums = basis, estimate, sums
        rank, size, self.values = estimate.rank, basis.size, estimate.residual.vector
        self.free = basis.complement(estimate.components)
        self.free = self.free[:, :0] if hold_components else self.free
        self.axes, _, self.rotation = np.linalg.svd(estimate.factor)
        self.lower = rows, columns = np.nonzero(np.tri(rank))
        sizes = rank * self.free.shape[1], rank, len(rows), len(self.values)
        self.moves, self.means, self.factors, self.theta = slots(sizes)  # the local parameters

        layout = ParameterLayout.of(estimate.specification(basis))
        self.jacobian = jacobian = np.zeros((len(information), sum(sizes)))
        self.curves = curves = jacobian[layout.curves].reshape(rank + 1, size, -1)
        outer = estimate.mixing.T[:, None, :, None] * self.free[:, None, :]
        curves[:, :, self.moves] = outer.reshape(rank + 1, size, sizes[0])
        curves[0, :, self.means] = estimate.components
        directions = (estimate.components @ self.axes)[:, rows]
        curves[1:, :, self.factors] = self.rotation.T[:, None, columns] * directions
        jacobian[layout.theta, self.theta] = np.eye(len(self.values))
        self.data_gradient = layout.vector(sums.gradient, sums.residual_gradient) @ jacobian
        self.information = jacobian.T @ information @ jacobian
        self.mean_information = information[layout.mean, layout.mean]  # the sum of B' V^-1 B

        self.gamma = np.zeros(rank)
        if penalty.smoothing is not None:
            self.gamma = penalty.smoothing[:rank] * sums.n_observations / estimate.residual.total
        self._roughness = penalty.roughness(basis, sums.n_subjects)
        self._now = estimate.curves
        self._misses, self._flat = self._roughness.misses(self._now), jacobian[layout.curves]
        self._untuned(penalty)
        self._penalise(penalty)

    def _untuned(self, penalty: Penalty) -> None:
        """What does not depend on the penalty's weights."""
        estimate, theta, moves = self.estimate, self.theta, self.moves
        self._gradient, self._prior = self.data_gradient.copy(), np.zeros_like(self.information)
        if self.gamma.any():
            rough = self.basis.roughness_root @ self.free
            self._prior[moves, moves] = np.kron(np.diag(self.gamma), rough.T @ rough)
            bent = rough.T @ (self.basis.roughness_root @ estimate.components)
            self._gradient[moves] -= (bent * self.gamma).T.ravel()
        _, gradient, hessian = penalty.on_residual(estimate.residual)
        self._gradient[theta] -= gradient
        self._prior[theta, theta] = np.diag(hessian)
        low, high = (limit / self.values for limit in penalty.limits(estimate.residual))
        rise = np.where(np.arange(len(low)) > estimate.residual.n_serial, RANGE_STEP, VARIANCE_STEP)
        self._limits = low - 1, high - 1  # of the relative change in theta
        self._near = np.maximum(low, 1 / rise) - 1, np.minimum(high, rise) - 1

    def _through(self, mean: Array, loading: Array) -> Array:
        """A quadratic form on the mean and one on every loading, in the local parameters."""
        pushed = loading @ self.curves
        pushed[0] = mean @ self.curves[0]
        return np.asarray(self._flat.T @ pushed.reshape(self._flat.shape))

    def _penalise(self, penalty: Penalty) -> None:
        self.penalty, roughness, size = penalty, self._roughness, self.basis.size
        forms = (roughness.by_part(penalty.weights) @ roughness.forms).reshape(2, size, size)
        weights = roughness.by_row(penalty.weights)
        penalty_gradient = self._misses.T * weights[1]
        penalty_gradient[0] = self._misses[:, 0] * weights[0]
        self.gradient = self._gradient - (penalty_gradient @ roughness.root).ravel() @ self._flat
        self.prior = self._through(*forms) + self._prior
        self.hessian = self.information + self.prior
        self._factor = Cholesky(self.hessian)

    def penalty_at(self, estimate: Estimate) -> float:
        return self.penalty.value(self.basis, estimate, self.sums.n_subjects, self.gamma)

    def _reduction(self, change: Array) -> float:
        return max(float(change @ (2 * self.gradient - self.hessian @ change)), 0.0)

    def distance(self) -> float:
        """How far the optimum is, in standard errors, all parameters taken together."""
        self._whole = self._factor.maximum(self.gradient, *self._limits)
        return float(np.sqrt(self._reduction(self._whole)))

    def deviance_lost(self) -> float:
        """On the way that `distance` measured, where the curves must yield to a heavier penalty."""
        return max(
            float(self._whole @ (self.information @ self._whole - 2 * self.data_gradient)), 0
        )

    def degrees_of_freedom(self) -> float:
        """The components' moves count as far as the penalty leaves them free; the rest in full."""
        taken = (self._factor.inverse() * self.prior).sum(axis=1)[self.moves]
        return len(self.gradient) - min(max(float(taken.sum()), 0), len(taken))

    def curve_covariance(self) -> Array:
        """The sampling covariance of the estimate's curves, one after another."""
        curves = self.curves.reshape(-1, self.curves.shape[2])
        return np.asarray(curves @ self._factor.inverse() @ curves.T)

    def noise_uncertainty(self) -> float:
        """The sampling variance of the log of the noise variance."""
        return float(self._factor.inverse()[self.theta, self.theta][0, 0])

    def tune(self) -> None:
        """Fellner-Schall updates toward the weights that maximise the marginal likelihood."""
        shapes, curves = self.theta.start, self.curves[:, :, : self.theta.start]
        forms, before = self._roughness.forms[:3].T, np.zeros((2, 3))
        for _ in range(ROUNDS if self.free.size and self.penalty.weights.any() else 0):
            prior = Cholesky((self.prior + 1e-7 * self.information)[:shapes, :shapes])
            change = self._factor.maximum(self.gradient, *self._near)
            far, change = self._reduction(change) > FAR**2, change[:shapes]
            roots = (
                curves @ prior.inverse_root().T,
                curves @ self._factor.inverse_root()[:, :shapes].T,
                (self._now.T + curves @ change)[:, :, None],
            )
            moments = np.array([root @ root.swapaxes(1, 2) for root in roots])
            grouped = np.add.reduceat(moments, [0, 1], axis=1)  # the mean; all loadings
            weights = self.penalty.weights
            room, taken, cost = weights * (grouped.reshape(3, 2, -1) @ forms)
            ratio = DF_INFLATION * (room - taken) / (cost + LEAST_DF * taken / (1 + taken) + 1e-300)
            # A weight that keeps moving one way, and has much to take, goes twice as far.
            logs = np.log(ratio.clip(0.2, 5))
            found = np.minimum(
                weights * np.exp(logs * (1 + ((logs * before > 0) & (room - taken > 1)))),
                MOST_WEIGHT,
            )
            found = np.maximum(found, self.penalty.floors) * (weights > 0)
            before = np.log((found + 1e-300) / (weights + 1e-300))
            if (moved := np.abs(before * (room - taken)).sum()) > SETTLED:
                self._penalise(self.penalty._replace(weights=found))
            if far or moved < UNSETTLED:
                break

    def step(self, damping: float) -> Step:
        """The Newton step; `damping` holds back the change in the curves and in theta."""
        old, rank, theta = self.estimate, self.estimate.rank, self.theta
        metric = self._through(self.mean_information, self.mean_information)
        metric[theta, theta] = np.diag(np.diag(self.information)[theta] + 10)
        change = Cholesky(self.hessian + damping * metric).maximum(self.gradient, *self._near)
        triangle = np.zeros((rank, rank))
        triangle[self.lower] = change[self.factors]
        estimate = Estimate(
            old.components + self.free @ change[self.moves].reshape(rank, -1).T,
            old.mean + change[self.means],
            old.factor + self.axes @ triangle @ self.rotation,
            Residual.of(self.values * (1 + change[theta])),
        )
        return Step(estimate, self._reduction(change))
