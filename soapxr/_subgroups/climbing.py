"""Damped Newton steps up the mixture's likelihood, on a sample or over everyone alike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from soapxr._subgroups.mixture import Mixture, MixtureSums
from soapxr._types import Array
from soapxr._updates.algebra import solve

# Weak normal priors, in Mixture.vector, so that an idle group or light tails do not run away.
PRECISION, FREEDOM_PRECISION, USUAL_FREEDOM = 0.01, 0.25, 50.0
MEMORY = 30


class Summit(NamedTuple):
    mixture: Mixture
    sums: MixtureSums
    height: float  # the log likelihood and prior
    gradient: Array
    converged: bool = False


def _precision(mixture: Mixture) -> Array:
    return np.append(np.full(len(mixture.vector) - 1, PRECISION), FREEDOM_PRECISION)


def _measured(mixture: Mixture, sums: MixtureSums) -> Summit:
    off = mixture.vector
    off[-1] -= np.log(USUAL_FREEDOM)
    pull = _precision(mixture) * off
    return Summit(mixture, sums, sums.likelihood - pull @ off / 2, sums.gradient - pull)


def _curvature(at: Summit, secants: list[tuple[Array, Array]]) -> Array:
    """The squares of the subjects' gradients, with BFGS corrections.

    Those vanish for a direction in which groups have no spread of their own. What then curves the
    likelihood is its fall with any spread there.
    """
    result = at.sums.squares + np.diag(_precision(at.mixture))
    spread, axes = np.linalg.eigh(at.sums.on_covariance)
    falling = axes * np.maximum(-2 * spread, 0) @ axes.T
    rows, columns = np.tril_indices(len(spread))
    root = slice(at.mixture.means.size, at.mixture.means.size + len(rows))
    result[root, root] += falling[np.ix_(rows, rows)] * (columns[:, None] == columns)
    for step, change in secants:
        expected = result @ step
        if (found := step @ change) > 0.05 * (step @ expected) > 0:
            result += np.outer(change, change) / found
            result -= np.outer(expected, expected) / (step @ expected)
    return np.asarray(result)


def climb(
    sums_of: Callable[[Mixture], MixtureSums],
    start: Mixture,
    passes: int,
    tolerance: float,
    free: Array | None = None,
) -> Summit:
    """Until within `tolerance` standard errors of the top, moving along the columns of `free`."""
    at, damping, secants = _measured(start, sums_of(start)), 0.0, list[tuple[Array, Array]]()
    free = np.eye(len(at.gradient)) if free is None else free
    for _ in range(passes):
        curvature, gradient = free.T @ _curvature(at, secants) @ free, at.gradient @ free
        if gradient @ solve(curvature, gradient) < tolerance**2:
            return at._replace(converged=True)
        ridge = at.sums.weight * np.eye(len(curvature))
        while np.abs(step := solve(curvature + damping * ridge, gradient)).max() > 1:
            damping = max(3 * damping, 1e-5)
        promised, step = step @ gradient - step @ curvature @ step / 2, free @ step
        if promised < 1e-3 * tolerance**2:  # a ridge along which the data do not care
            return at._replace(converged=True)
        mixture = at.mixture.at(at.mixture.vector + step)
        trial = _measured(mixture, sums_of(mixture))
        gain = (trial.height - at.height) / promised
        secants = [*secants, (step, at.gradient - trial.gradient)][-MEMORY:]
        at = trial if gain > 0 else at
        damping = damping / 5 if gain > 0.5 else damping if gain > 0.1 else max(8 * damping, 1e-3)
    return at
