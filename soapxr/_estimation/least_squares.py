"""The paper's alternating least squares."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.passes import Reducer, least_squares_sums, over
from soapxr._core.penalty import LEAST_WEIGHTS, Penalty
from soapxr._core.specification import Residual
from soapxr._core.sums import NormalSums
from soapxr._estimation.qcqp import update_components
from soapxr._estimation.state import State, run
from soapxr._types import Array

EXACT = 1e-18  # a loss this small, in units of the values' variance, is rounding error
# With sparse data the loss creeps down without end, by way of a few subjects' enormous scores. So
# "distance" is what this many more passes would gain, in standard errors of the loss itself.
HORIZON = 10
LONGEST_STRIDE = 8.0


def starting_state(components: Array, smoothing: Array) -> State:
    rank = components.shape[1]
    estimate = Estimate(components, np.zeros(rank), np.eye(rank), Residual(1.0))
    return State(estimate, Penalty(0 * LEAST_WEIGHTS, 0.1, smoothing=smoothing), damping=1.0)


def iterate(
    reduce: Reducer, basis: Basis, state: State, tolerance: float, held: int = 0
) -> Iterator[tuple[State, NormalSums]]:
    """Yield after every pass, until converged. The first `held` components stay as they are.

    Updates are lengthened (by 1 / damping) while that lowers the objective, and taken back if not.
    """
    smoothing = np.asarray(state.penalty.smoothing)

    def evaluate(components: Array) -> tuple[NormalSums, float]:
        sums = least_squares_sums(reduce, basis, components, literal=True)
        return sums, sums.loss + float(basis.roughness(components) @ smoothing)

    sums, objective = evaluate(state.estimate.components)
    state = replace(state, objective=objective)
    while True:
        yield state, sums
        if state.converged:
            return
        old, stride = state.estimate.components, 1 / state.damping
        new = update_components(basis, old, sums, smoothing, range(held, old.shape[1]))
        new = basis.orthonormalise(old + stride * (new - old))[0]
        trial_sums, objective = evaluate(new)
        reduction = state.objective - objective
        if reduction < 0 and stride > 1:
            state = replace(state, damping=1.0)
            continue
        error = max(objective, EXACT) * np.sqrt(2 / sums.n_observations)
        # Halving the last distance means that one short step alone cannot end the fit.
        distance = float(np.fmax(HORIZON * reduction / error, min(state.distance, 1) / 2))
        state = replace(
            state,
            damping=1 / min(stride * 1.5, LONGEST_STRIDE),
            distance=max(distance, 0),
            converged=reduction <= 0 or distance < tolerance or objective < EXACT,
        )
        if reduction > 0:
            estimate, sums = state.estimate._replace(components=new), trial_sums
            state = replace(state, estimate=estimate, objective=objective, steps=state.steps + 1)


def descend(
    sample: Block,
    basis: Basis,
    components: Array,
    smoothing: Array,
    held: int,
    limits: tuple[float, int],
) -> tuple[list[State], NormalSums]:
    tolerance, passes = limits
    start = starting_state(components, smoothing)
    return run(iterate(over(sample), basis, start, tolerance, held), passes)


def with_next(basis: Basis, components: Array, guide: Array) -> Array:
    """Add the direction of the guide's leading components that the present ones cover least."""
    root, leading = basis.gram_root, guide[:, : components.shape[1] + 1]
    free = basis.complement(components)
    direction = np.linalg.svd((root @ free).T @ (root @ leading))[0][:, 0]
    return np.column_stack([components, free @ direction])


def scores_of(basis: Basis, components: Array, block: Block, literal: bool) -> Array:
    from soapxr._kernels.least_squares import solve_scores

    design = basis.evaluate(block.time, components)
    return solve_scores(block.offsets, design, block.value / basis.scale, literal)


def held_out_error(sample: Block, basis: Basis, components: Array, literal: bool) -> float:
    """Mean squared error for each subject's first, middle and last value, each left out in turn."""
    subjects = sample.take(np.flatnonzero(sample.counts > 1))
    if not subjects.n_subjects:
        return 0.0
    errors = []
    for share in (0, 0.5, 1):
        rows = subjects.offsets[:-1] + (share * (subjects.counts - 1)).astype(np.int64)
        others = np.ones(len(subjects.time), bool)
        others[rows] = False
        scores = scores_of(basis, components, subjects.keep(others), literal)
        predicted = (basis.evaluate(subjects.time[rows], components) * scores).sum(axis=1)
        errors.append(np.mean((subjects.value[rows] / basis.scale - predicted) ** 2))
    return float(np.mean(errors))


def curve_validation_error(
    sample: Block,
    basis: Basis,
    start: Array,
    smoothing: Array,
    folds: int,
    limits: tuple[float, int],
) -> float:
    """The paper's CV of the last component's smoothing: true refits, the others held fixed."""
    held = start.shape[1] - 1
    warm = descend(sample, basis, start, smoothing, held, limits)[0][-1].estimate.components
    fold, total = np.arange(sample.n_subjects) % folds, 0.0
    for k in range(folds):
        training, left_out = (sample.take(np.flatnonzero(x)) for x in (fold != k, fold == k))
        refit = descend(training, basis, warm, smoothing, held, limits)[0][-1].estimate.components
        total += least_squares_sums(over(left_out), basis, refit, literal=True).mean_squares
    return total
