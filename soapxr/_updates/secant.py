"""BFGS corrections to the information, from how the gradient changed over the last steps.

Real errors are not normal, so the information misjudges the curvature, and steps on it alone
converge slowly.
"""

from typing import NamedTuple

import numpy as np

from soapxr._types import Array
from soapxr._updates.estimate import Estimate
from soapxr._updates.sums import Sums

MEMORY = 8
LEAST = 0.2  # of the expected curvature


class Secant(NamedTuple):
    """In the information's parameters: the curves, then log theta."""

    step: Array
    bend: Array  # the fall in the gradient

    @classmethod
    def between(cls, old: Estimate, old_sums: Sums, new: Estimate, new_sums: Sums) -> "Secant":
        ratios = new.residual.vector / old.residual.vector
        step = np.append((new.curves - old.curves).T, np.log(ratios))
        # Steps are linear in theta, so its gradient is compared in units of the middle theta.
        middle = np.sqrt(ratios)
        theta = old_sums.residual_gradient * middle - new_sums.residual_gradient / middle
        return cls(step, np.append((old_sums.gradient - new_sums.gradient).T, theta))


def corrected(information: Array, secants: tuple[Secant, ...]) -> Array:
    """With Powell's damping, which keeps the result positive."""
    for step, bend in secants:
        pushed = information @ step
        expected, found = step @ pushed, step @ bend
        if not expected > 1e-12:
            continue
        if found < LEAST * expected:
            share = (1 - LEAST) * expected / (expected - found)
            bend, found = share * bend + (1 - share) * pushed, LEAST * expected
        information = (
            information + np.outer(bend, bend / found) - np.outer(pushed, pushed / expected)
        )
    return information
