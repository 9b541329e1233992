"""The shrinkage estimator's start and iteration."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.passes import Reducer, over, shrinkage_sums
from soapxr._fit.information import Information
from soapxr._fit.state import State, run
from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.em import em_update
from soapxr._updates.estimate import Estimate
from soapxr._updates.newton import LocalModel

PILOT_STEPS = 10
ROUGH_START = 1e-3  # precision per unit of a score's second moment: little smoothing
# After so many steps the components are no longer rescaled or re-sorted, nor the smoothing tuned.
# Each of those changes the objective a little, and can go on doing so long after the fit has
# stopped gaining. From then on one objective falls at every step.
ADAPTIVE_STEPS = 12


def pilot(sample: Block, basis: Basis, rank: int) -> Estimate:
    """A few EM steps with many components. Cut down, it starts smaller fits in the right basin."""
    mean = np.zeros(rank)
    mean[0] = sample.value.mean() / basis.scale
    estimate = Estimate(basis.smoothest(rank), mean, np.diag(0.6 ** np.arange(rank)), 0.1)
    for _ in range(PILOT_STEPS):
        sums = shrinkage_sums(over(sample), basis, estimate, normal=True)
        estimate = em_update(basis, estimate, sums, 10 * rough_precision(estimate) * estimate.noise)
    return estimate


def rough_precision(estimate: Estimate) -> Array:
    return np.asarray(ROUGH_START * (np.square(estimate.mixing).sum(axis=1) + 1e-2))


def moments_given(sample: Block, basis: Basis, components: Array, n_subjects: int) -> LocalModel:
    """The score moments and the noise that go with components found some other way."""
    rank, information = components.shape[1], Information(sample, basis)
    design = basis.evaluate(sample.time, components)
    mean = np.linalg.lstsq(design, sample.value / basis.scale, rcond=1e-6)[0]
    start = State(Estimate(components, mean, np.eye(rank), 0.1), np.zeros(rank))
    steps = iterate(over(sample), information, basis, start, None, 0.1, hold_components=True)
    _, held = run(steps, 100)
    return LocalModel(basis, held.estimate, held.sums, information.at(held.estimate, n_subjects))


def iterate(
    reduce: Reducer,
    information: Information,
    basis: Basis,
    state: State,
    smoothing: Array | None,
    tolerance: float,
    hold_components: bool = False,
) -> Iterator[tuple[State, LocalModel]]:
    """Yield after every pass, until converged. Smoothing is tuned as it goes unless given."""
    sums = shrinkage_sums(reduce, basis, state.estimate, normal=False)
    # What the sample cannot see is worth about one of its subjects.
    least_damping = (1 - information.n_subjects / sums.n_subjects) / information.n_subjects
    while True:
        estimate, damping = state.estimate, max(state.damping, least_damping)
        curvature = information.at(estimate, sums.n_subjects)
        local = LocalModel(basis, estimate, sums, curvature, hold_components)
        adaptive = state.steps < ADAPTIVE_STEPS and not hold_components
        if smoothing is None:
            precision = local.tuned(state.precision) if adaptive else state.precision
        else:
            precision = smoothing * sums.n_observations / estimate.noise
        objective, distance = sums.deviance + local.penalty(precision), local.distance(precision)
        step = local.step(precision, damping)
        rounding = 1e-13 * sums.n_observations / np.sqrt(estimate.noise)
        # Late on, a bold step that gains nothing means a ridge along which the data do not care.
        negligible = tolerance**2 * (1 if not adaptive and damping < 0.01 else 1e-4)
        converged = distance < tolerance or step.expected_fall < max(rounding, negligible)
        report = replace(state, objective=objective / sums.n_observations, distance=distance)
        if converged:
            yield replace(report, precision=precision, converged=True), local
            return
        yield replace(report, converged=False), local

        trial = step.estimate
        trial = (
            trial.principal(basis)
            if adaptive
            else trial.transformed(trial.components, np.eye(trial.rank))
        )
        trial_sums = shrinkage_sums(reduce, basis, trial, normal=False)
        gain = (objective - trial_sums.deviance - step.penalty) / step.expected_fall
        if gain > 0:
            sums = trial_sums
            state = replace(state, estimate=trial, precision=precision, steps=state.steps + 1)
        if gain > 0.6:
            damping /= 5
        elif not gain > 0.25:
            damping = max(damping * (3 if gain > 0 else 8), 1e-3)
        state = replace(state, damping=damping)
