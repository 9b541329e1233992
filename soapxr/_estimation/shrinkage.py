"""The shrinkage estimator's starts and iteration."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from soapxr._core.algebra import solve
from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.information import information, information_sums_of
from soapxr._core.observations import exact_rows
from soapxr._core.passes import Reducer, over, shrinkage_sums
from soapxr._core.penalty import FIRST_WEIGHTS, LEAST_WEIGHTS, LONG_RANGE, Anchor, Penalty
from soapxr._core.specification import NORMAL, Residual, StudentT
from soapxr._core.sums import LikelihoodSums
from soapxr._estimation.newton import LocalModel
from soapxr._estimation.secant import MEMORY, Secant, corrected
from soapxr._estimation.state import State, run
from soapxr._types import Array

# After so many steps the smoothing is no longer tuned, nor the components re-sorted under a given
# one. Each of those changes the objective a little, and can go on doing so long after the fit has
# stopped gaining. From then on one objective decreases at every step.
ADAPTIVE_STEPS = 12
# Any of these numbers of (rows, subjects) gives the information matrix accurately enough.
ENOUGH = ((12_000, 50), (3600, 600), (0, 1200))
RETREAT = 0.5  # after a failed step, the next may predict at most this share of its reduction
NEAR = 30.0  # deviance; a step that gains less leaves the information much as it was
PASSES_PER_INFORMATION = 20  # over the same rows; it is reused only where it costs more than a pass
# The degrees of freedom of the t distribution are the first, plus one per value for so many
# subjects. No one subject then decides a small cohort's fit, and a large cohort's is nearly normal.
BASE_DF, SUBJECTS_PER_DF = 4.0, 200
# The sites of censored values need the variances of the data, which a t distribution understates.
FEW_CENSORED = 0.03
START_DEVIATIONS = np.array([0.8, 0.4, 0.2, 0.1, 0.1])  # of the level, the slope and so on


def for_information(sample: Block) -> Block:
    for rows, fewest in ENOUGH:
        sample = sample.first(rows, fewest)
    return sample


def start(
    sample: Block, basis: Basis, rank: int, serial: bool, anchors: tuple[Anchor, ...]
) -> State:
    """A smooth of all values, with levels and slopes about it."""
    gaps = np.diff(basis.position(sample.time))[np.diff(sample.owners) == 0]
    gaps = gaps[gaps > 0]
    short, usual = np.quantile(gaps, [0.25, 0.5]) if len(gaps) else (0.1, 0.1)
    penalty = Penalty(FIRST_WEIGHTS, min(short / 2, LONG_RANGE / 5), anchors)

    design, value = basis.at(basis.position(sample.time)), sample.value / basis.scale
    root, centre = penalty._replace(anchors=()).roots(basis, 0)[0][0], value.mean()
    mean = centre + solve(design.T @ design + root.T @ root, (value - centre) @ design)
    variance = max(float(np.mean((value - design @ mean) ** 2)), 1e-6)
    residual = Residual(0.2 * variance)
    if serial and sample.counts.max() > 2:  # pairs cannot tell a serial term from components
        fast = float(np.clip(usual, penalty.shortest_range, LONG_RANGE / 5))
        ranges = fast, float(np.sqrt(fast * LONG_RANGE) * 1.5)
        residual = Residual(0.1 * variance, (0.1 * variance, 0.1 * variance), ranges)
    shapes = np.polynomial.legendre.legvander(basis.line, 4) * START_DEVIATIONS * variance**0.5
    estimate = Estimate.of(basis, np.column_stack([mean, shapes]), residual, rank)
    student_t = NORMAL if np.mean(~exact_rows(sample)) > FEW_CENSORED else student_t_for(sample)
    return State(estimate, penalty, student_t, damping=0.1)


def student_t_for(sample: Block) -> StudentT:
    return StudentT(BASE_DF, sample.n_subjects / SUBJECTS_PER_DF)


def widened(sample: Block, basis: Basis, state: State) -> State:
    """With one more component, along which the mean or the variance fits worst."""
    estimate, spec = state.estimate, state.estimate.specification(basis)
    # Weights tuned to plainer loadings would shrink the new one to nothing, for good.
    weights = np.minimum(state.penalty.weights, FIRST_WEIGHTS + np.array([[np.inf], [0]]))
    state = replace(state, penalty=state.penalty._replace(weights=weights))
    part = for_information(sample)
    sums, count = information_sums_of(spec, state.student_t, part), part.weights.sum()
    free = basis.complement(estimate.components)
    mean_root, root = (r @ free for r in state.penalty.roots(basis, count)[0])
    design, observed = free.T @ sums.expected @ free, free.T @ sums.observed @ free
    metric = design + root.T @ root * count**0.5
    metric += 1e-10 * np.trace(metric) * np.eye(len(metric))
    direction = linalg.eigh(observed - design, metric)[1][:, -1]
    seen = max(float(direction @ design @ direction), 1e-12)
    excess = max(float(direction @ observed @ direction) / seen - 1, count**-0.5)
    mean, deviation = 0.0, (excess * count / seen / 2) ** 0.5

    # The mean has no curve of its own, so its misfit may gain more from the new component.
    gradient = free.T @ shrinkage_sums(over(part), spec, state.student_t).gradient[:, 0]
    shift = solve(design + mean_root.T @ mean_root, gradient)
    if shift @ gradient > count * excess**2 / 4:
        direction, mean = shift, 1.0
        deviation = (count**0.5 / max(float(shift @ design @ shift), 1e-12)) ** 0.5
    wider = Estimate(
        np.column_stack([estimate.components, free @ direction]),
        np.append(estimate.mean, mean),
        linalg.block_diag(estimate.factor, deviation),
        estimate.residual,
    )
    return restarted(state, wider.principal(basis))


def restarted(state: State, estimate: Estimate) -> State:
    return State(estimate, state.penalty, state.student_t)


def with_smoothing(state: State, smoothing: Array | None) -> State:
    """With the paper's penalty, if given, for the tuned one on bending. Zero means no penalty."""
    if smoothing is None:
        return state
    weights = np.column_stack([[0, 0], state.penalty.weights[:, 1:] * smoothing.any()])
    return replace(state, penalty=state.penalty._replace(weights=weights, smoothing=smoothing))


def moments_given(sample: Block, basis: Basis, components: Array) -> LocalModel:
    """The score moments and the noise that go with components found some other way."""
    design = basis.evaluate(sample.time, components)
    mean = np.linalg.lstsq(design, sample.value / basis.scale, rcond=1e-6)[0]
    variance = max(float(np.var(sample.value / basis.scale - design @ mean)), 1e-7)
    estimate = Estimate(components, mean, np.eye(len(mean)), Residual(0.1)).scaled(variance)
    state = State(estimate, Penalty(0 * LEAST_WEIGHTS, 0.1))
    _, held = run(iterate(over(sample), sample, basis, state, 0.1, hold_components=True), 100)
    return held


def iterate(
    reduce: Reducer,
    sample: Block,
    basis: Basis,
    state: State,
    tolerance: float,
    hold_components: bool = False,
) -> Iterator[tuple[State, LocalModel]]:
    """Yield after every pass, until converged. `sample` gives the information matrix."""
    student_t, given = state.student_t, state.penalty.smoothing is not None
    sums = shrinkage_sums(reduce, state.estimate.specification(basis), student_t)
    # What the sample cannot see is worth about one of its subjects.
    least_damping = (1 - sample.weights.sum() / sums.n_subjects) / sample.n_subjects
    local = known = None
    while True:
        estimate, damping = state.estimate, max(state.damping, least_damping)
        adaptive = state.steps < ADAPTIVE_STEPS and not hold_components
        if local is None:
            if known is None:
                spec = (state.informed or estimate).specification(basis)
                known = information(spec, student_t, sample, sums.n_subjects)
            hessian = corrected(known, state.secants)
            local = LocalModel(basis, estimate, sums, hessian, state.penalty, hold_components)
            if adaptive:
                local.tune()
        objective, distance = sums.deviance + local.penalty_at(estimate), local.distance()
        step = local.step(damping)
        rounding = 1e-13 * sums.n_observations / np.sqrt(estimate.residual.noise)
        # Late on, an undamped step that gains nothing means that the likelihood has a ridge.
        negligible = tolerance**2 * (1 if not adaptive and damping < 0.01 else 1e-4)
        converged = distance < tolerance or step.predicted_reduction < max(rounding, negligible)
        report = replace(state, objective=objective / sums.n_observations, distance=distance)
        if converged:
            yield replace(report, penalty=local.penalty, converged=True), local
            return
        yield replace(report, converged=False), local

        trial = step.estimate
        trial_sums = shrinkage_sums(reduce, trial.specification(basis), student_t)
        gain = _reduction(local, objective, trial, trial_sums) / step.predicted_reduction
        if gain > 0:
            if not hold_components and (adaptive or not given):
                trial = trial.principal(basis)
            near = step.predicted_reduction < NEAR * sums.n_subjects / sample.weights.sum()
            secants = *state.secants, Secant.between(estimate, sums, trial, trial_sums)
            state = replace(state, estimate=trial, penalty=local.penalty, steps=state.steps + 1)
            state = replace(state, secants=secants[-MEMORY:] if near else ())
            cheap = sums.n_observations > PASSES_PER_INFORMATION * len(sample.time)
            known = known if near and state.steps % MEMORY and not cheap else None
            informed = None if known is None else state.informed or estimate
            state = replace(state, informed=informed)
            sums, local = trial_sums, None
        if gain > 0.6:
            damping /= 5
        elif not gain > 0.25:
            damping = max(damping * 3, 1e-3)
        if local and state.secants:  # they misled, as they do along a valley that bends
            state, local = replace(state, secants=()), None
        # After a failed step, a pass is not worth making for much the same one.
        while local and damping < 1e6:
            if local.step(damping).predicted_reduction <= RETREAT * step.predicted_reduction:
                break
            damping *= 3
        state = replace(state, damping=damping)


def _reduction(
    local: LocalModel, objective: float, trial: Estimate, trial_sums: LikelihoodSums
) -> float:
    """Of the objective, from the local model's estimate to the trial."""
    old, sums = local.estimate, local.sums
    reduction = objective - trial_sums.deviance - local.penalty_at(trial)
    # The mean counts every subject in full, which the deviance does not: add the difference.
    extra = sum(s.gradient[:, 0] - s.t_weighted_gradient for s in (sums, trial_sums))
    return float(reduction + extra @ (trial.curves - old.curves)[:, 0])
