"""The step of any model whose parameters are one vector, with a normal prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from soapxr._core.algebra import solve
from soapxr._driver.descent import Local, Step, descent
from soapxr._driver.driver import Driver, VectorState
from soapxr._driver.secant import Secant, corrected
from soapxr._types import Array

LONGEST = 1.0  # of a step, in any one parameter; they are all standardised
MEMORY = 30  # the number of past steps that correct the information
# A fit is given up, after a few passes, if several times its predicted gain would not be enough.
FEWEST_PASSES, OPTIMISM = 2, 4.0


@dataclass(frozen=True)
class PenalisedLikelihood:
    sums: Callable[[Array], Any]  # which hold the log `likelihood` and its `gradient`
    information: Callable[[Any], Array]  # roughly, from those sums; with the prior
    prior: Array  # its precision
    centre: Array | float = 0.0  # and its mean
    free: Array | None = None  # the vector moves only along these columns

    def objective(self, vector: Array, sums: Any) -> float:
        return float(
            (vector - self.centre) @ self.prior @ (vector - self.centre) - 2 * sums.likelihood
        )

    def gradient(self, vector: Array, sums: Any) -> Array:
        """Of the log likelihood and prior."""
        return np.asarray(sums.gradient - self.prior @ (vector - self.centre))

    def about(self, state: VectorState, sums: Any) -> "Quadratic":
        return Quadratic(self, state, sums)

    def maximum(
        self,
        start: Array,
        tolerance: float,
        passes: int,
        driver: Driver | None = None,
        goal: float = -np.inf,
    ) -> tuple[VectorState, "Quadratic"]:
        """A `driver` shows and saves the passes. They end if the likelihood will miss `goal`."""
        follow = driver.carried_on if driver else descent
        for done, (state, local) in enumerate(
            follow(self, VectorState(start, damping=0), tolerance)
        ):
            hopeless = local.sums.likelihood + OPTIMISM * state.distance**2 / 2 < goal
            if done == passes or (hopeless and done >= FEWEST_PASSES):
                break
        return state, local


class Quadratic(Local[VectorState]):
    def __init__(self, problem: PenalisedLikelihood, state: VectorState, sums: Any) -> None:
        self.problem, self.sums = problem, sums
        self.gradient = gradient = problem.gradient(state.estimate, sums)
        self.hessian = hessian = corrected(problem.information(sums), state.secants)
        self._ridge = np.sort(hessian.diagonal())[len(hessian) // 2]
        if problem.free is not None:
            hessian, gradient = problem.free.T @ hessian @ problem.free, gradient @ problem.free
        self._free, self._newton = (hessian, gradient), solve(hessian, gradient)
        distance = max(float(gradient @ self._newton), 0) ** 0.5
        self.state = replace(
            state, objective=problem.objective(state.estimate, sums), distance=distance
        )

    def step(self, damping: float) -> Step:
        (hessian, gradient), free, change = self._free, self.problem.free, self._newton
        if damping:
            change = solve(hessian + damping * self._ridge * np.eye(len(hessian)), gradient)
        vector = self.state.estimate + (change if free is None else free @ change)
        reduction = float(change @ (2 * gradient - hessian @ change))
        return Step(vector, reduction, bool(np.abs(change).max() > LONGEST))

    def optimum(self, tolerance: float) -> Array:
        """The vector, after a last step that is taken unchecked if it is that short."""
        return np.asarray(
            (self.step(0) if self.state.distance < tolerance else self.state).estimate
        )

    def reduction(self, step: Step, sums: Any) -> float:
        return self.state.objective - self.problem.objective(step.estimate, sums)

    def moved(self, step: Step, sums: Any) -> VectorState:
        change = self.gradient - self.problem.gradient(step.estimate, sums)
        secants = *self.state.secants, Secant(step.estimate - self.state.estimate, change)
        return replace(self.state, estimate=step.estimate, secants=secants[-MEMORY:])
