"""Damped Newton steps (Levenberg 1944, Marquardt 1963), one pass each, until a fit has converged.

A model is a `Problem`: it gives the sums of a pass, and from those its step. Objectives are on the
scale of a deviance, and fall.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from itertools import islice
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from soapxr._driver.secant import Secant

EARLY_STEPS = 12  # after so many, a step that gains little is taken to be on a ridge
# A step's true reduction over the predicted one: above the first, the next step is bolder, and
# below the second it is more cautious.
GOOD, POOR = 0.6, 0.25
RETREAT = 0.5  # after a failed step, the next may predict at most this share of its reduction


@dataclass(frozen=True)
class State:
    """Where a descent stands: all that is needed to carry it on."""

    estimate: Any
    _: KW_ONLY
    damping: float = 0.01  # the larger, the more cautious the next step
    steps: int = 0
    objective: float = math.nan  # as the user sees it
    distance: float = math.nan  # still to go, in standard errors
    converged: bool = False
    secants: tuple[Secant, ...] = ()


class Step(NamedTuple):
    estimate: Any
    predicted_reduction: float
    too_long: bool = False  # for the quadratic model to be trusted


S = TypeVar("S", bound=State)
T = TypeVar("T")


class Local(ABC, Generic[S]):
    """The quadratic model of the objective about a state."""

    state: S  # with its objective and distance
    least_damping = 0.0
    rounding = 0.0  # a reduction that the sums cannot show

    @abstractmethod
    def step(self, damping: float) -> Step: ...

    @abstractmethod
    def reduction(self, step: Step, sums: Any) -> float:
        """The true one, from the sums at the step's end."""

    @abstractmethod
    def moved(self, step: Step, sums: Any) -> S:
        """The state there, with what the step has shown of the curvature."""

    def final(self) -> S:
        return self.state


L = TypeVar("L", bound=Local[Any], covariant=True)


class Problem(Protocol[L]):
    def sums(self, estimate: Any, /) -> Any:
        """One pass, whose result has a fixed size."""

    def about(self, state: Any, sums: Any, /) -> L: ...


def descent(problem: Problem[L], state: S, tolerance: float) -> Iterator[tuple[S, L]]:
    """Yield after every pass, until within `tolerance` standard errors of the optimum."""
    sums, local = problem.sums(state.estimate), None
    while True:
        local = local or problem.about(state, sums)
        damping = max(state.damping, local.least_damping)
        while (step := local.step(damping)).too_long:
            damping = max(damping * 3, 1e-5)
        # Late on, an undamped step that gains nothing means that the likelihood has a ridge.
        late = state.steps >= EARLY_STEPS and damping < 0.01
        negligible = max(local.rounding, tolerance**2 * (1 if late else 1e-4))
        if local.state.distance < tolerance or step.predicted_reduction < negligible:
            yield replace(local.final(), damping=state.damping, converged=True), local
            return
        yield replace(local.state, damping=state.damping, converged=False), local

        trial = problem.sums(step.estimate)
        gain = local.reduction(step, trial) / step.predicted_reduction
        damping = damping / 5 if gain > GOOD else damping if gain > POOR else max(damping * 3, 1e-3)
        if gain > 0:
            state = replace(local.moved(step, trial), steps=state.steps + 1)
            sums, local = trial, None
        elif state.secants:  # they misled, as they do along a valley that bends
            state, local = replace(state, secants=()), None
        else:  # a pass is not worth making for much the same step
            most = RETREAT * step.predicted_reduction
            while damping < 1e6 and not local.step(damping).predicted_reduction <= most:
                damping *= 3
        state = replace(state, damping=damping)


def run(passes: Iterator[tuple[S, T]], most: int) -> tuple[list[S], T]:
    """The state after each of at most so many passes, and what came with the last."""
    states = []
    for state, detail in islice(passes, most):  # noqa: B007
        states.append(state)
    return states, detail
