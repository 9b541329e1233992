"""Quasi-Newton steps up the joint model's likelihood, and the covariance of its estimates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from soapxr._core.algebra import inverse, solve
from soapxr._survival.sums import Sums
from soapxr._types import Array

FIRST_STEP = 1.0  # at most, in any standardised parameter, while nothing is known of the Hessian
LEAST_CURVATURE = 0.2  # along a step, as a share of the expected one (Powell's damping)
PROBE, PROBING_ROUNDS = 0.05, 2  # the length of a probe in standard errors
CORRECTIONS, SMALL = 5, 0.3  # the most steps, and the length of a last one in standard errors

SumsAt = Callable[[Array], Sums]


class Optimum(NamedTuple):
    vector: Array
    sums: Sums
    excess: Array  # of the Hessian over `sums.squares`, as far as steps have shown it
    converged: bool


def hessian_of(sums: Sums, excess: Array, prior: Array) -> Array:
    """The excess was learnt elsewhere, so it may take away no more than most of the squares."""
    base = sums.squares + prior
    root = np.linalg.cholesky(base + 1e-12 * np.diag(base.diagonal()))
    relative = np.linalg.solve(root, np.linalg.solve(root, excess).T)
    values, axes = np.linalg.eigh(relative)
    return np.asarray((root @ axes) * np.maximum(1 + values, 0.02) @ (root @ axes).T)


def updated(hessian: Array, steps: Array, changes: Array) -> Array:
    """The BFGS update for several steps at once, which are columns."""
    pushed = hessian @ steps
    expected = steps.T @ pushed
    whitening = np.linalg.inv(np.linalg.cholesky(expected + 1e-12 * np.diag(expected.diagonal()))).T
    found = whitening.T @ steps.T @ changes @ whitening
    values, axes = np.linalg.eigh((found + found.T) / 2)
    pushed, changes = pushed @ whitening @ axes, changes @ whitening @ axes
    share = (1 - LEAST_CURVATURE) / np.maximum(1 - values, 1 - LEAST_CURVATURE)
    changes = share * changes + (1 - share) * pushed
    return np.asarray(
        hessian + changes / np.maximum(values, LEAST_CURVATURE) @ changes.T - pushed @ pushed.T
    )


def maximise(
    sums_at: SumsAt, start: Array, excess: Array, prior: Array, tolerance: float, passes: int
) -> Optimum:
    """Until a step is under `tolerance` standard errors. That last one is taken unchecked."""
    vector, sums, reach = start, sums_at(start), np.inf if excess.any() else FIRST_STEP
    for _ in range(passes):
        hessian, gradient = hessian_of(sums, excess, prior), sums.gradient - prior @ vector
        step = solve(hessian, gradient)
        if step @ gradient < tolerance**2:
            return Optimum(vector + step, sums, excess, True)
        step *= min(1, reach / np.abs(step).max())
        trial = sums_at(vector + step)
        gain = trial.likelihood - sums.likelihood - step @ prior @ (vector + step / 2)
        if not gain > 0:
            reach = np.abs(step).max() / 3
            continue
        change = sums.gradient - trial.gradient + prior @ step
        hessian = updated(hessian_of(trial, excess, prior), step[:, None], change[:, None])
        excess = hessian - trial.squares - prior
        vector, sums, reach = vector + step, trial, 1.5 * reach
    return Optimum(vector, sums, excess, False)


def probed(sums_at: SumsAt, vector: Array, excess: Array, prior: Array, wanted: int) -> Array:
    """The excess, made exact along the influence of the first `wanted` parameters."""
    sums = sums_at(vector)
    hessian = hessian_of(sums, excess, prior)
    for _ in range(PROBING_ROUNDS if wanted < len(vector) else 1):
        steps = inverse(hessian)[:, :wanted]
        steps = PROBE * np.linalg.solve(np.linalg.cholesky(steps[:wanted]), steps.T).T
        changes = np.column_stack([sums.gradient - sums_at(vector + s).gradient for s in steps.T])
        hessian = updated(hessian, steps, changes + prior @ steps)
    return np.asarray(hessian - sums.squares - prior)


def unbiased(sums_at: Callable[[Array, bool], Sums], found: Optimum, prior: Array) -> Array:
    """From the bound's maximum, which understates a strong association, to the likelihood's.

    Only the two gradients' difference is needed, and a sample shows that well.
    """
    hessian, vector = hessian_of(found.sums, found.excess, prior), found.vector
    start, best = sums_at(vector, False).gradient - prior @ vector, (np.inf, vector)
    for _ in range(CORRECTIONS):
        gradient = sums_at(vector, True).gradient - prior @ vector - start
        step = solve(hessian, gradient)
        if not (length := step @ gradient) < best[0]:
            return best[1]
        if length < max(SMALL**2, 0.02 * best[0] if np.isfinite(best[0]) else 0):
            return np.asarray(vector + step)
        best, vector = (length, vector), vector + step
    return vector
