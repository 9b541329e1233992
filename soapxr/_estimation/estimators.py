"""The two estimators, behind one interface."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.information import information
from soapxr._core.passes import Reducer, least_squares_sums, over
from soapxr._core.posterior import posterior_of
from soapxr._estimation import least_squares, paper, shrinkage
from soapxr._estimation.candidate_fitter import CandidateFitter
from soapxr._estimation.candidates import Candidate, best_of, rank_rows, until_worse
from soapxr._estimation.newton import LocalModel
from soapxr._estimation.options import Options
from soapxr._estimation.search import Search
from soapxr._estimation.state import State
from soapxr._types import Array

STEERING_ROWS = 50_000  # of the sample; more would save no pass over everyone


class EstimatorResult(NamedTuple):
    """What an estimator leaves, with components orthonormal over the domain and in their order."""

    estimate: Estimate  # the moments behind bands and intervals
    score_mean: Array  # these two by the method's own definition
    noise: float
    smoothing: Array
    curve_covariance: Array
    df: float  # the effective number of parameters
    n_subjects: float  # with weights, Kish's effective number
    noise_uncertainty: float = 0.0  # the sampling variance of the log of the noise variance


class Estimator(ABC):
    name: ClassVar[str]
    filters_rows: ClassVar[bool]  # whether it leaves any value out
    shrinks: ClassVar[bool]  # whether its curves are the best linear predictions
    progress: ClassVar[str]  # what a state's distance measures

    @abstractmethod
    def choose(self, search: Search, sample: Block) -> Candidate:
        """A fit of the sample. The search has that sample without its outliers."""

    @abstractmethod
    def iterate(
        self, reduce: Reducer, sample: Block, basis: Basis, state: State, tolerance: float
    ) -> Iterator[tuple[State, Any]]:
        """The state after every pass, with a detail for `conclude`."""

    @abstractmethod
    def objective(self, basis: Basis, state: State) -> float:
        """In the user's units."""

    @abstractmethod
    def conclude(
        self,
        reduce: Reducer,
        sample: Block,
        basis: Basis,
        state: State,
        detail: Any,
        domain: tuple[float, float],
        options: Options,
    ) -> EstimatorResult: ...

    @abstractmethod
    def scores(
        self, linear: Array, block: Block, basis: Basis, estimate: Estimate, mean: Array, rule: str
    ) -> Array:
        """Each subject's scores, given their best `linear` prediction and the outcome's `mean`."""

    def prediction(
        self, best: Callable[[], Array], expanded: Callable[[], Array], serial: bool = True
    ) -> Array:
        """The method's pick between the best estimate, and scores times components."""
        return best() if serial and self.shrinks else expanded()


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
            *_, last = paper.least_squares_sequence(search, best, search.sample)
            fitter = CandidateFitter(search.sample, last.state.penalty.smoothing)
        candidates = search.each_rank(best, fitter)
        return _pick(search, candidates, search.sample, "bic", self._loss)

    @staticmethod
    def _loss(fit: Candidate, sample: Block) -> float:
        left = posterior_of(fit.estimate.specification(fit.basis), sample).left
        return float(np.mean(sample.by_subject(left**2) / sample.counts))

    def iterate(
        self, reduce: Reducer, sample: Block, basis: Basis, state: State, tolerance: float
    ) -> Iterator[tuple[State, LocalModel]]:
        return shrinkage.iterate(reduce, sample.first(STEERING_ROWS), basis, state, tolerance)

    def objective(self, basis: Basis, state: State) -> float:
        return state.objective + math.log(2 * math.pi * basis.scale**2)

    def conclude(
        self,
        reduce: Reducer,
        sample: Block,
        basis: Basis,
        state: State,
        detail: LocalModel,
        domain: tuple[float, float],
        options: Options,
    ) -> EstimatorResult:
        sums, estimate = detail.sums, detail.estimate
        # The penalty leaves the subjects' z a little off zero on average; centre the mean on them.
        off = sums.gradient[:, 0] @ estimate.curves[:, 1:] / sums.n_subjects
        estimate = estimate._replace(mean=estimate.mean + estimate.factor @ off)
        estimate = estimate.scaled(sums.variance_scale)
        spec = state.estimate.specification(basis)
        known = information(spec, state.student_t, sample, sums.n_subjects)
        detail = LocalModel(basis, detail.estimate, sums, known, detail.penalty)  # without secants
        estimate = estimate.restated(*basis.orthonormalise(estimate.components, domain))
        estimate = estimate.rotated(np.linalg.svd(estimate.mixing)[0])
        counts = sums.n_subjects, sums.n_observations
        return EstimatorResult(
            estimate,
            estimate.mean,
            estimate.residual.total,
            detail.penalty.as_smoothing(basis, detail.estimate, *counts),
            detail.curve_covariance() * sums.variance_scale,
            detail.degrees_of_freedom(),
            sums.n_subjects,
            detail.noise_uncertainty(),
        )

    def scores(
        self, linear: Array, block: Block, basis: Basis, estimate: Estimate, mean: Array, rule: str
    ) -> Array:
        return linear


class LeastSquares(Estimator):
    name, filters_rows, shrinks, progress = "least_squares", False, False, "gain of ten more passes"

    def choose(self, search: Search, sample: Block) -> Candidate:
        sequence = paper.least_squares_sequence(search, search.best(serial=False)[0], sample)
        return _pick(search, sequence, sample, "held_out_mse", self._loss)

    @staticmethod
    def _loss(fit: Candidate, sample: Block) -> float:
        return least_squares_sums(over(sample), fit.basis, fit.estimate.components, True).loss

    def iterate(
        self, reduce: Reducer, sample: Block, basis: Basis, state: State, tolerance: float
    ) -> Iterator[tuple[State, Any]]:
        return least_squares.iterate(reduce, basis, state, tolerance)

    def objective(self, basis: Basis, state: State) -> float:
        return state.objective * basis.scale**2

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
        held = shrinkage.moments_given(sample, basis, components)
        estimate = held.estimate.restated(*basis.orthonormalise(components, domain))
        literal = options.score_rule == "literal"
        sums = least_squares_sums(reduce, basis, estimate.components, literal)
        smoothing, spec = np.asarray(state.penalty.smoothing), held.estimate.specification(basis)
        local = LocalModel(
            basis,
            held.estimate,
            held.sums._replace(n_observations=sums.n_observations),
            information(spec, state.student_t, sample, sums.n_subjects),
            state.penalty._replace(weights=shrinkage.LEAST_WEIGHTS),
        )
        covariance, df = local.curve_covariance(), local.degrees_of_freedom()
        score_mean = sums.scores / sums.n_subjects
        return EstimatorResult(
            estimate, score_mean, sums.loss, smoothing, covariance, df, sums.n_subjects
        )

    def scores(
        self, linear: Array, block: Block, basis: Basis, estimate: Estimate, mean: Array, rule: str
    ) -> Array:
        scores = least_squares.scores_of(basis, estimate.components, block, rule == "literal")
        scores[block.counts == 0] = mean
        return scores


ESTIMATORS: dict[str, Estimator] = {each.name: each for each in (Shrinkage(), LeastSquares())}


def _pick(
    search: Search, candidates: Iterator[Candidate], sample: Block, criterion: str, loss: Any
) -> Candidate:
    rule = search.options.n_components
    if rule == "aic":
        tried, criterion = paper.by_aic(candidates, sample, lambda c: loss(c, sample)), "aic"
    else:
        tried = until_worse(candidates)
    best = best_of(tried)
    if isinstance(rule, str):
        search.compared += rank_rows(tried, criterion, best.estimate.rank)
    return best
