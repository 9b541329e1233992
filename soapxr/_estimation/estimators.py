"""The default estimator, and the table of both."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.information import information
from soapxr._core.parameter_layout import ParameterLayout
from soapxr._core.passes import Reducer
from soapxr._core.posterior import posterior_of
from soapxr._driver.descent import descent
from soapxr._estimation.candidate_fitter import CandidateFitter
from soapxr._estimation.candidates import Candidate
from soapxr._estimation.estimator import Estimator, EstimatorResult
from soapxr._estimation.likelihood import Likelihood, Newton
from soapxr._estimation.newton import LocalModel
from soapxr._estimation.options import Options
from soapxr._estimation.paper.estimator import LeastSquares
from soapxr._estimation.paper.selection import least_squares_sequence, pick
from soapxr._estimation.search import Search
from soapxr._estimation.state import State
from soapxr._types import Array

STEERING = 12_000, 200  # rows and subjects of the sample, which give the information


class Shrinkage(Estimator):
    name, filters_rows, shrinks, progress = "shrinkage", True, True, "distance to the optimum"

    def choose(self, search: Search, sample: Block) -> Candidate:
        options = search.options
        best, rows = search.best(options.residual_correlation is not False)
        if options.smoothing != "cv" and options.n_components != "aic":
            if options.n_components == "auto":
                search.compared += rows
            return best
        fitter = search.fitter
        if options.smoothing == "cv":
            *_, last = least_squares_sequence(search, best, search.sample)
            fitter = CandidateFitter(search.sample, last.state.penalty.smoothing)
        candidates = search.each_rank(best, fitter)
        return pick(search, candidates, search.sample, "bic", self._loss)

    @staticmethod
    def _loss(fit: Candidate, sample: Block) -> float:
        left = posterior_of(fit.estimate.specification(fit.basis), sample).left
        return float(np.mean(sample.by_subject(left**2) / sample.counts))

    def iterate(
        self, reduce: Reducer, sample: Block, basis: Basis, state: State, tolerance: float
    ) -> Iterator[tuple[State, Newton]]:
        likelihood = Likelihood(reduce, sample.first(*STEERING), basis, state.student_t)
        return descent(likelihood, state, tolerance)

    def can_resume(self, basis: Basis, state: State) -> bool:
        estimates = state.estimate, state.informed or state.estimate
        sizes = {ParameterLayout.of(each.specification(basis)).theta.stop for each in estimates}
        smoothed = (
            state.penalty.smoothing is None or len(state.penalty.smoothing) >= estimates[0].rank
        )
        return smoothed and len(sizes | {len(each.step) for each in state.secants}) == 1

    def conclude(
        self,
        reduce: Reducer,
        sample: Block,
        basis: Basis,
        state: State,
        detail: Newton,
        domain: tuple[float, float],
        options: Options,
    ) -> EstimatorResult:
        sums, estimate = detail.sums, state.estimate
        # The penalty leaves the subjects' z a little off zero on average; centre the mean on them.
        off = sums.gradient[:, 0] @ estimate.curves[:, 1:] / sums.n_subjects
        estimate = estimate._replace(mean=estimate.mean + estimate.factor @ off)
        estimate = estimate.scaled(sums.variance_scale)
        spec = state.estimate.specification(basis)
        known = information(spec, state.student_t, sample.first(*STEERING), sums.n_subjects)
        local = LocalModel(
            basis, state.estimate, sums, known, detail.model.penalty
        )  # without secants
        estimate = estimate.restated(*basis.orthonormalise(estimate.components, domain))
        estimate = estimate.rotated(np.linalg.svd(estimate.mixing)[0])
        counts = sums.n_subjects, sums.n_observations
        return EstimatorResult(
            estimate,
            estimate.mean,
            estimate.residual.total,
            local.penalty.as_smoothing(basis, state.estimate, *counts),
            local.curve_covariance() * sums.variance_scale,
            local.degrees_of_freedom(),
            sums.n_subjects,
            domain,
            local.noise_uncertainty(),
        )

    def scores(
        self, linear: Array, block: Block, basis: Basis, estimate: Estimate, mean: Array, rule: str
    ) -> Array:
        return linear


ESTIMATORS: dict[str, Estimator] = {each.name: each for each in (Shrinkage(), LeastSquares())}
