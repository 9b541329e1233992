"""Whether the variances differ between groups or over time, from the pooled fit's gradients.

The tests take the gradients' variance from the subjects, so they do not assume normal values. Each
direction counts as far as it is known beside its prior, so an idle component costs no power.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from soapxr._core.algebra import Cholesky, solve
from soapxr._core.posterior import SubjectPosterior
from soapxr._core.specification import StudentT
from soapxr._estimation.variances.likelihood import scores_of, symmetric_axes, time_prior
from soapxr._types import Array

USUAL_SD = 0.5  # of the log of a variance, among the differences that the tests look for


class Departure(NamedTuple):
    p_value: float
    size: float  # the largest ratio of two standard deviations, after one step
    loss: float  # of deviance for each subject, where it is largest


class ScoreTests:
    def __init__(self, posterior: SubjectPosterior, student_t: StudentT, times: Array) -> None:
        omega, self.weights = posterior.t_weight(student_t), posterior.block.weights
        self.weights = self.weights / self.weights.mean()
        self.scores = scores = scores_of(posterior, omega, times)
        self.rank, self.times = posterior.spec.rank, times
        self.gradients = scores.gradient * self.weights[:, None]
        self.information = scores.information(self.weights * omega)
        # From the local parameters to those that leave the noise's course in time as it is.
        count = len(symmetric_axes(self.rank)) + 1
        self.level = linalg.block_diag(np.eye(count), np.ones((max(len(times), 1), 1)))

    def of_groups(self, codes: Array) -> Departure:
        p_value, steps, loss = self._between(codes, self.level)
        logs = steps[:, :-2] @ symmetric_axes(self.rank)[:, :: self.rank + 1], steps[:, -2:]
        return Departure(p_value, float(np.exp(np.ptp(np.hstack(logs), axis=0).max() / 2)), loss)

    def of_courses(self, codes: Array) -> Departure:
        """Whether the groups differ in the trend or the bend of their noise over time."""
        count = len(self.times)
        shapes = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), min(count - 1, 2))
        p_value, steps, loss = self._between(codes, self._of_times() @ shapes[:, 1:])
        size = np.exp(np.ptp(steps @ shapes[:, 1:].T, axis=0).max() / 2)
        return Departure(p_value, float(size), loss)

    def _between(self, codes: Array, axes: Array) -> tuple[float, Array, float]:
        each = axes.T @ self.information @ axes / len(codes)
        return between_groups(codes, self.gradients @ axes, each, self.weights)

    def of_time(self) -> Departure:
        p_value, step, loss = self._along(
            self._of_times(), time_prior(len(self.times)) / USUAL_SD**2
        )
        return Departure(p_value, float(np.exp(np.ptp(step) / 2)), loss)

    def _of_times(self) -> Array:
        """The noise at each, with the other variances free, as they would take up some of it."""
        information, level, count = self.information, self.level, len(self.times)
        others = level.T @ information @ level + np.eye(level.shape[1])
        taken = level @ solve(others, level.T @ information[:, -count:])
        return np.asarray(np.eye(len(level))[:, -count:] - taken)

    def of_all(self) -> Departure:
        """Of the covariance of z."""
        axes = symmetric_axes(self.rank)
        p_value, step, loss = self._along(
            self.level[:, : len(axes)], np.eye(len(axes)) / USUAL_SD**2
        )
        logs = np.linalg.eigvalsh((step @ axes).reshape(self.rank, -1))
        return Departure(p_value, float(np.exp(abs(logs).max() / 2)), loss)

    def _along(self, axes: Array, prior: Array) -> tuple[float, Array, float]:
        """The p value, one step, and what that would save for each subject."""
        own = axes.T @ self.information @ axes
        root = Cholesky(own + prior).inverse_root()
        whitened = self.gradients @ (axes @ root.T)
        squares, total = np.square(whitened).sum(axis=1), whitened.sum(axis=0)
        variance = 2 * (np.square(whitened.T @ whitened).sum() - squares @ squares)
        step = total @ root
        return _tail(total @ total, squares.sum(), variance), step, step @ own @ step / len(squares)


def between_groups(
    codes: Array, gradients: Array, each: Array, weights: Array
) -> tuple[float, Array, float]:
    """A permutation test of subjects' gradients, through its first two moments.

    `each` is one subject's information. Also the groups' steps, and the largest loss.
    """
    members = np.equal.outer(np.unique(codes), codes)
    sizes, n = members @ weights, len(codes)
    if len(members) < 2:
        return 1.0, np.zeros((1, len(each))), 0.0
    gradients = gradients - np.outer(weights, gradients.mean(axis=0))
    ridge, totals = np.eye(len(each)) / USUAL_SD**2, members @ gradients
    whitened = gradients @ Cholesky(each + ridge * len(members) / n).inverse_root().T
    statistic = np.square(members @ whitened).sum(axis=1) @ (1 / members.sum(axis=1))
    covariance, df = whitened.T @ whitened / (n - 1), len(members) - 1
    spread, trace = np.square(covariance).sum(), np.trace(covariance)
    excess = np.mean(np.square(whitened).sum(axis=1) ** 2) - trace**2 - 2 * spread
    uneven = (1 / members.sum(axis=1)).sum() - (len(members) ** 2 + 2 * df) / n
    p_value = _tail(statistic, df * trace, 2 * df * spread + max(excess * uneven, 0))
    steps = np.array([solve(each * k + ridge, g) for k, g in zip(sizes, totals, strict=True)])
    return p_value, steps, float((steps @ each * steps).sum(axis=1).max())


def _tail(statistic: float, mean: float, variance: float) -> float:
    """Of a multiple of chi-squared with these moments."""
    if not min(mean, variance) > 1e-12:
        return 1.0
    return float(special.gammaincc(mean**2 / variance, statistic * mean / variance))
