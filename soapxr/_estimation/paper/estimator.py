"""The paper's estimator, as the stages of a fit take it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.information import information
from soapxr._core.passes import Reducer, over
from soapxr._core.penalty import LEAST_WEIGHTS, Penalty
from soapxr._core.specification import NORMAL, Residual
from soapxr._driver.descent import EARLY_STEPS, descent, run
from soapxr._estimation.candidates import Candidate
from soapxr._estimation.estimator import Estimator, EstimatorResult
from soapxr._estimation.likelihood import Likelihood
from soapxr._estimation.newton import LocalModel
from soapxr._estimation.options import Options
from soapxr._estimation.paper import alternating
from soapxr._estimation.paper.selection import least_squares_sequence, pick
from soapxr._estimation.paper.sums import least_squares_sums, scores_of
from soapxr._estimation.search import Search
from soapxr._estimation.state import State
from soapxr._types import Array


class LeastSquares(Estimator):
    name, filters_rows, shrinks, progress = "least_squares", False, False, "gain of ten more passes"

    def choose(self, search: Search, sample: Block) -> Candidate:
        sequence = least_squares_sequence(search, search.best(serial=False)[0], sample)
        return pick(search, sequence, sample, "held_out_mse", self._loss)

    @staticmethod
    def _loss(fit: Candidate, sample: Block) -> float:
        return least_squares_sums(over(sample), fit.basis, fit.estimate.components, True).loss

    def iterate(
        self, reduce: Reducer, sample: Block, basis: Basis, state: State, tolerance: float
    ) -> Iterator[tuple[State, Any]]:
        return alternating.iterate(reduce, basis, state, tolerance)

    def can_resume(self, basis: Basis, state: State) -> bool:
        return (
            np.asarray(state.penalty.smoothing).shape == (state.estimate.rank,)
            and state.damping > 0
        )

    def conclude(
        self,
        reduce: Reducer,
        sample: Block,
        basis: Basis,
        state: State,
        detail: Any,
        domain: tuple[float, float],
        options: Options,
    ) -> EstimatorResult:
        components = state.estimate.components
        held = _moments_given(sample, basis, components)
        estimate = held.estimate.restated(*basis.orthonormalise(components, domain))
        literal = options.score_rule == "literal"
        sums = least_squares_sums(reduce, basis, estimate.components, literal)
        smoothing, spec = np.asarray(state.penalty.smoothing), held.estimate.specification(basis)
        local = LocalModel(
            basis,
            held.estimate,
            held.sums._replace(n_observations=sums.n_observations),
            information(spec, state.student_t, sample, sums.n_subjects),
            state.penalty._replace(weights=LEAST_WEIGHTS),
        )
        covariance, df = local.curve_covariance(), local.degrees_of_freedom()
        score_mean = sums.scores / sums.n_subjects
        return EstimatorResult(
            estimate, score_mean, sums.loss, smoothing, covariance, df, sums.n_subjects
        )

    def scores(
        self, linear: Array, block: Block, basis: Basis, estimate: Estimate, mean: Array, rule: str
    ) -> Array:
        scores = scores_of(basis, estimate.components, block, rule == "literal")
        scores[block.counts == 0] = mean
        return scores


def _moments_given(sample: Block, basis: Basis, components: Array) -> LocalModel:
    """The score moments and the noise that go with components found some other way."""
    design = basis.evaluate(sample.time, components)
    mean = np.linalg.lstsq(design, sample.value / basis.scale, rcond=1e-6)[0]
    variance = max(float(np.var(sample.value / basis.scale - design @ mean)), 1e-7)
    estimate = Estimate(components, mean, np.eye(len(mean)), Residual(0.1)).scaled(variance)
    state = State(estimate, Penalty(0 * LEAST_WEIGHTS, 0.1), steps=EARLY_STEPS)
    held = Likelihood(over(sample), sample, basis, NORMAL, hold_components=True)
    return run(descent(held, state, 0.1), 100)[1].model
