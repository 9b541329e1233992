"""BFGS corrections to the information, from how the gradient changed over the last steps.

Real errors are not normal, so the information differs from the Hessian, and steps on it alone
converge slowly.
"""

from typing import NamedTuple

import numpy as np

from soapxr._types import Array

LEAST = 0.2  # the least curvature along a step, as a share of what the information expects


class Secant(NamedTuple):
    step: Array
    gradient_change: Array  # the old gradient less the new one


def corrected(information: Array, secants: tuple[Secant, ...]) -> Array:
    """With Powell's damping, which keeps the result positive."""
    for step, gradient_change in secants:
        pushed = information @ step
        expected, found = step @ pushed, step @ gradient_change
        if not expected > 1e-12:
            continue
        if found < LEAST * expected:
            share = (1 - LEAST) * expected / (expected - found)
            gradient_change = share * gradient_change + (1 - share) * pushed
            found = LEAST * expected
        information = information + np.outer(gradient_change, gradient_change / found)
        information -= np.outer(pushed, pushed / expected)
    return information


def block_corrected(hessian: Array, steps: Array, changes: Array) -> Array:
    """The same for several steps at once, which are columns."""
    pushed = hessian @ steps
    expected = steps.T @ pushed
    whitening = np.linalg.inv(np.linalg.cholesky(expected + 1e-12 * np.diag(expected.diagonal()))).T
    found = whitening.T @ steps.T @ changes @ whitening
    values, axes = np.linalg.eigh((found + found.T) / 2)
    pushed, changes = pushed @ whitening @ axes, changes @ whitening @ axes
    share = (1 - LEAST) / np.maximum(1 - values, 1 - LEAST)
    changes = share * changes + (1 - share) * pushed
    return np.asarray(hessian + changes / np.maximum(values, LEAST) @ changes.T - pushed @ pushed.T)
