"""BFGS corrections to the information, from how the gradient changed over the last steps.

Real errors are not normal, so the information differs from the Hessian, and steps on it alone
converge slowly.
"""

from typing import NamedTuple

import numpy as np

from soapxr._core.estimate import Estimate
from soapxr._core.parameter_layout import ParameterLayout
from soapxr._core.sums import LikelihoodSums
from soapxr._types import Array

MEMORY = 8  # the number of past steps that are used
LEAST = 0.2  # the least curvature along a step, as a share of what the information expects


class Secant(NamedTuple):
    """In the order of `ParameterLayout`."""

    step: Array
    gradient_change: Array  # the old gradient less the new one

    @classmethod
    def between(
        cls, old: Estimate, old_sums: LikelihoodSums, new: Estimate, new_sums: LikelihoodSums
    ) -> "Secant":
        ratios = new.residual.vector / old.residual.vector
        step = ParameterLayout.vector(new.curves - old.curves, np.log(ratios))
        # Steps are linear in theta, so its gradient is compared in units of the middle theta.
        middle = np.sqrt(ratios)
        theta = old_sums.residual_gradient * middle - new_sums.residual_gradient / middle
        return cls(step, ParameterLayout.vector(old_sums.gradient - new_sums.gradient, theta))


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
