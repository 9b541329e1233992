"""The paper's alternating least squares."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.passes import Reducer, over
from soapxr._core.penalty import LEAST_WEIGHTS, Penalty
from soapxr._core.specification import Residual
from soapxr._driver.descent import run
from soapxr._estimation.paper.qcqp import update_components
from soapxr._estimation.paper.sums import NormalSums, least_squares_sums
from soapxr._estimation.state import State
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

    sums, least = evaluate(state.estimate.components)
    while True:
        yield replace(state, objective=least * basis.scale**2), sums
        if state.converged:
            return
        old, stride = state.estimate.components, 1 / state.damping
        new = update_components(basis, old, sums, smoothing, range(held, old.shape[1]))
        new = basis.orthonormalise(old + stride * (new - old))[0]
        trial_sums, objective = evaluate(new)
        reduction = least - objective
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
            estimate, sums, least = state.estimate._replace(components=new), trial_sums, objective
            state = replace(state, estimate=estimate, steps=state.steps + 1)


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
