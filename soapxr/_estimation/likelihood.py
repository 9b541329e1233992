"""The shrinkage estimator as the driver takes it: its sums, and its step."""

import math
from dataclasses import dataclass, replace

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.information import information
from soapxr._core.parameter_layout import ParameterLayout
from soapxr._core.passes import Reducer, shrinkage_sums
from soapxr._core.specification import StudentT
from soapxr._core.sums import LikelihoodSums
from soapxr._driver.descent import EARLY_STEPS, Local, Step
from soapxr._driver.secant import Secant, corrected
from soapxr._estimation.newton import LocalModel
from soapxr._estimation.state import State
from soapxr._types import Array

MEMORY = 8  # the number of past steps that correct the information
# A step that gains less deviance, in all or for each value, leaves the information much as it was.
NEAR, NEAR_PER_VALUE = 30.0, 0.02
PASSES_PER_INFORMATION = 20  # over the same rows; it is reused only where it costs more than a pass


@dataclass
class Likelihood:
    reduce: Reducer
    sample: Block  # which gives the information matrix
    basis: Basis
    student_t: StudentT
    hold_components: bool = False
    _known: tuple[Estimate, Array] | None = None

    def sums(self, estimate: Estimate) -> LikelihoodSums:
        return shrinkage_sums(self.reduce, estimate.specification(self.basis), self.student_t)

    def about(self, state: State, sums: LikelihoodSums) -> "Newton":
        informed = state.informed or state.estimate
        if self._known is None or self._known[0] is not informed:
            spec = informed.specification(self.basis)
            self._known = informed, information(spec, self.student_t, self.sample, sums.n_subjects)
        return Newton(self, state, sums, corrected(self._known[1], state.secants))


class Newton(Local[State]):
    def __init__(
        self, problem: Likelihood, state: State, sums: LikelihoodSums, hessian: Array
    ) -> None:
        basis, sample, held = problem.basis, problem.sample, problem.hold_components
        self.problem, self.sums = problem, sums
        self.model = model = LocalModel(basis, state.estimate, sums, hessian, state.penalty, held)
        # Tuning the smoothing, or re-sorting the components under a given one, changes the
        # objective a little, and can go on doing so long after the fit has stopped gaining.
        adaptive = state.steps < EARLY_STEPS and not held
        self._sorts = adaptive or (not held and state.penalty.smoothing is None)
        if adaptive:
            model.tune()
        self._objective = sums.deviance + model.penalty_at(state.estimate)
        per_value = self._objective / sums.n_observations + math.log(2 * math.pi * basis.scale**2)
        self.state = replace(state, objective=per_value, distance=model.distance())
        # What the sample cannot see is worth about one of its subjects.
        self.least_damping = (1 - sample.weights.sum() / sums.n_subjects) / sample.n_subjects
        self.rounding = 1e-13 * sums.n_observations / np.sqrt(state.estimate.residual.noise)

    def step(self, damping: float) -> Step:
        return self.model.step(damping)

    def reduction(self, step: Step, sums: LikelihoodSums) -> float:
        reduction = self._objective - sums.deviance - self.model.penalty_at(step.estimate)
        # The mean counts every subject in full, which the deviance does not: add the difference.
        extra = sum(s.gradient[:, 0] - s.t_weighted_gradient for s in (self.sums, sums))
        return float(reduction + extra @ (step.estimate.curves - self.state.estimate.curves)[:, 0])

    def moved(self, step: Step, sums: LikelihoodSums) -> State:
        state, sample = self.final(), self.problem.sample
        new = step.estimate.principal(self.problem.basis) if self._sorts else step.estimate
        near = max(NEAR, NEAR_PER_VALUE * len(sample.time))
        if step.predicted_reduction >= near * self.sums.n_subjects / sample.weights.sum():
            return replace(state, estimate=new, secants=(), informed=None)
        secants = *state.secants, _secant(state.estimate, self.sums, new, sums)
        cheap = self.sums.n_observations > PASSES_PER_INFORMATION * len(sample.time)
        stale = cheap or (state.steps + 1) % MEMORY == 0
        informed = None if stale else state.informed or state.estimate
        return replace(state, estimate=new, secants=secants[-MEMORY:], informed=informed)

    def final(self) -> State:
        return replace(self.state, penalty=self.model.penalty)


def _secant(old: Estimate, old_sums: LikelihoodSums, new: Estimate, sums: LikelihoodSums) -> Secant:
    ratios = new.residual.vector / old.residual.vector
    step = ParameterLayout.vector(new.curves - old.curves, np.log(ratios))
    # Steps are linear in theta, so its gradient is compared in units of the middle theta.
    middle = np.sqrt(ratios)
    theta = old_sums.residual_gradient * middle - sums.residual_gradient / middle
    return Secant(step, ParameterLayout.vector(old_sums.gradient - sums.gradient, theta))
