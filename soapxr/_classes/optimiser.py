"""Damped Newton steps up the mixture's likelihood, on a sample or over everyone alike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from soapxr._classes.mixture import Mixture, MixtureSums, lower
from soapxr._core.algebra import solve
from soapxr._types import Array

# Weak normal priors, in Mixture.vector, so that an idle group or light tails do not run away.
PRECISION, DF_PRECISION, USUAL_DF = 0.01, 0.25, 50.0
MEMORY = 30
# A fit is given up, after a few passes, if several times its predicted gain would not be enough.
FEWEST_PASSES, OPTIMISM = 2, 4.0


class OptimiserResult(NamedTuple):
    mixture: Mixture
    sums: MixtureSums
    objective: float  # the log likelihood and prior
    gradient: Array
    converged: bool = False


def prior_precision(mixture: Mixture) -> Array:
    layout = mixture.layout
    result = np.full(layout.df.stop, PRECISION)
    result[layout.slopes] = np.tile(mixture.predictors.precision, mixture.n_groups)
    result[layout.df] = DF_PRECISION
    return result


def measured(mixture: Mixture, sums: MixtureSums) -> OptimiserResult:
    off = mixture.vector
    off[-1] -= np.log(USUAL_DF)
    prior_gradient = prior_precision(mixture) * off
    return OptimiserResult(
        mixture, sums, sums.likelihood - prior_gradient @ off / 2, sums.gradient - prior_gradient
    )


def approximate_hessian(at: OptimiserResult, secants: list[tuple[Array, Array]]) -> Array:
    """The squares of the subjects' gradients, with BFGS corrections.

    Those vanish for a direction in which groups have no spread of their own. What then curves the
    likelihood is its fall with any spread there.
    """
    result = at.sums.squares + np.diag(prior_precision(at.mixture))
    eigenvalues, axes = np.linalg.eigh(at.sums.on_covariance)
    negative_parts = axes * np.maximum(-2 * eigenvalues, 0)[:, None] @ axes.swapaxes(1, 2)
    (rows, columns), start = lower(eigenvalues.shape[1]), at.mixture.layout.roots.start
    for part in negative_parts[:, rows[:, None], rows] * (columns[:, None] == columns):
        root = slice(start, start := start + len(rows))
        result[root, root] += part
    for step, change in secants:
        expected = result @ step
        if (found := step @ change) > 0.05 * (step @ expected) > 0:
            result += np.outer(change, change) / found
            result -= np.outer(expected, expected) / (step @ expected)
    return np.asarray(result)


def maximise(
    sums_of: Callable[[Mixture], MixtureSums],
    start: Mixture,
    passes: int,
    tolerance: float,
    free: Array | None = None,
    goal: float = -np.inf,
) -> OptimiserResult:
    """Until within `tolerance` standard errors of the top, moving along the columns of `free`.

    It stops early if the log likelihood is unlikely to reach `goal`.
    """
    at, damping, secants = measured(start, sums_of(start)), 0.0, list[tuple[Array, Array]]()
    for done in range(passes):
        hessian, gradient = approximate_hessian(at, secants), at.gradient
        if free is not None:
            hessian, gradient = free.T @ hessian @ free, gradient @ free
        if (decrement := gradient @ solve(hessian, gradient)) < tolerance**2:
            return at._replace(converged=True)
        if done >= FEWEST_PASSES and at.sums.likelihood + OPTIMISM * decrement / 2 < goal:
            break
        ridge = at.sums.weight * np.eye(len(hessian))
        while np.abs(step := solve(hessian + damping * ridge, gradient)).max() > 1:
            damping = max(3 * damping, 1e-5)
        predicted_gain = step @ gradient - step @ hessian @ step / 2
        step = step if free is None else free @ step
        if predicted_gain < 1e-3 * tolerance**2:  # a ridge along which the data do not care
            return at._replace(converged=True)
        mixture = at.mixture.at(at.mixture.vector + step)
        trial = measured(mixture, sums_of(mixture))
        gain = (trial.objective - at.objective) / predicted_gain
        secants = [*secants, (step, at.gradient - trial.gradient)][-MEMORY:]
        at = trial if gain > 0 else at
        damping = damping / 5 if gain > 0.5 else damping if gain > 0.1 else max(8 * damping, 1e-3)
    return at
