"""The number of latent classes, their kind of spread and a good optimum, found on a sample."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from soapxr._classes.mixture import Mixture, mixture_sums
from soapxr._classes.optimiser import OptimiserResult, approximate_hessian, maximise
from soapxr._classes.predictors import Predictors
from soapxr._classes.starts import starts
from soapxr._classes.statistics import SufficientStatistics
from soapxr._core.algebra import inverse, solve
from soapxr._types import Array

SCOUTS, SCOUT_DRAWS, START_PASSES = 1500, 8, 6  # enough to rank the starts
NEAR, FAR_PASSES = 2, 1  # with more classes than that beyond the best so far, ranking is brief
PASSES, TOLERANCE = 60, 0.3  # the tolerance is in standard errors, which is enough for BIC
LEAST_SHARE, FEWEST = 0.01, 5  # an automatic class is more than a handful of odd subjects
CLOSE, FAR_BEHIND = 6.0, 30.0  # in BIC


def bic(found: OptimiserResult) -> float:
    return float(np.log(found.sums.weight) * found.mixture.n_parameters - 2 * found.sums.likelihood)


def is_sizeable(found: OptimiserResult) -> bool:
    least = max(LEAST_SHARE, FEWEST / found.sums.weight)
    return found.mixture.n_groups == 1 or found.sums.shares.min() >= least


def best_of(tried: Iterable[OptimiserResult]) -> OptimiserResult:
    return min(tried, key=lambda each: (not is_sizeable(each), bic(each)))


class Search:
    """Fits of one class, two classes and so on up to `most`, which gather in `tried`."""

    def __init__(
        self,
        sample: SufficientStatistics,
        most: int,
        automatic: bool,
        spreads: Sequence[str],
        effects: Array,
        seed: int,
    ) -> None:
        """`effects` is (term, direction), for the model's constant covariates."""
        self.most, self.automatic, self.spreads, self.effects = most, automatic, spreads, effects
        self.rng = np.random.default_rng(seed)
        self.few = sample.take(slice(SCOUTS)).with_draws(SCOUT_DRAWS).parts()
        self.over_all = partial(mixture_sums, parts=sample.parts())
        single = Mixture.single(len(sample.gram), len(effects))
        self.tried = [maximise(self.over_all, single, PASSES, TOLERANCE)]

    def run(self, covariates: Predictors) -> None:
        """The `covariates` may predict the class, but only once the values alone show classes."""
        self._sweep(self.most, Predictors())
        if covariates.columns and (least := min(self.tried, key=bic)).mixture.n_groups > 1:
            self._sweep(min(least.mixture.n_groups + 1, self.most), covariates)
        if covariates.columns and not self.automatic and self.most > 1:
            self._settle([self.chosen.mixture.with_predictors(covariates)])

    def leader(self, count: int) -> OptimiserResult:
        own = [each for each in self.tried if each.mixture.n_groups == count]
        return best_of(own) if self.automatic else min(own, key=bic)

    @property
    def leaders(self) -> list[OptimiserResult]:
        return [self.leader(count) for count in range(1, self.most + 1)]

    @property
    def chosen(self) -> OptimiserResult:
        return best_of(self.tried) if self.automatic else self.leader(self.most)

    def _sweep(self, most: int, predictors: Predictors) -> None:
        for count in range(1, most):
            parent = self.leader(count).mixture
            spread = parent.spread if count > 1 else self.spreads[0]
            found = starts(parent, self.few, spread, predictors, self.effects, self.rng)
            far = self.automatic and count >= self.chosen.mixture.n_groups + NEAR
            self._settle(found, far)
        # A class that was found late may serve better than one that was found early.
        for count in range(min(self.chosen.mixture.n_groups + 1, most), 2, -1):
            parent, before = self.leader(count).mixture, self.chosen
            self._settle(parent.take(np.delete(np.arange(count), k)) for k in range(count))
            if self.chosen is before and count <= before.mixture.n_groups:
                break

    def _settle(self, candidates: Iterable[Mixture], far: bool = False) -> None:
        """Fit the most promising of these starts, and then try it with the other spreads."""
        over_few = partial(mixture_sums, parts=self.few)
        passes = FAR_PASSES if far else START_PASSES
        scouted = [maximise(over_few, each, passes, 1.0) for each in candidates]
        scouted.sort(key=lambda each: -each.objective)
        found = self._fitted(scouted[0].mixture)
        if self.automatic and not is_sizeable(found):
            for other in [each for each in scouted[1:] if is_sizeable(each)][:1]:
                found = best_of([found, self._fitted(other.mixture)])
        if (fewer := _telling(found)) != found.mixture.predictors:
            found = min(found, self._fitted(found.mixture.with_predictors(fewer)), key=bic)
        if far and bic(found) > bic(self.chosen) + FAR_BEHIND:
            return
        for spread in [each for each in self.spreads if each != found.mixture.spread]:
            found = min(found, self._fitted(found.mixture.with_spread(spread)), key=bic)

    def _fitted(self, start: Mixture) -> OptimiserResult:
        rivals = [t for t in self.tried if self.automatic or t.mixture.n_groups == start.n_groups]
        enough = bic(best_of(rivals)) + CLOSE if rivals else np.inf
        goal = (np.log(self.tried[0].sums.weight) * start.n_parameters - enough) / 2
        self.tried.append(maximise(self.over_all, start, PASSES, TOLERANCE, goal=goal))
        return self.tried[-1]


def _telling(found: OptimiserResult) -> Predictors:
    """The predictors whose Wald statistics exceed their BIC penalties."""
    mixture, kept, columns = found.mixture, [], list[int]()
    if not (predictors := mixture.predictors).columns:
        return predictors
    covariance = inverse(approximate_hessian(found, []))
    rows = np.eye(len(covariance))[mixture.layout.slopes].reshape(*mixture.slopes.shape, -1)
    for each, own in zip(predictors.covariates, predictors.design.term_ranges, strict=True):
        terms = slice(own.start - 1, own.stop - 1)
        contrasts = (rows[1:, terms] - rows[:1, terms]).reshape(-1, len(covariance))
        estimate = contrasts @ mixture.vector
        wald = estimate @ solve(contrasts @ covariance @ contrasts.T, estimate)
        if wald > len(estimate) * np.log(found.sums.weight):
            kept.append(each)
            columns += predictors.columns[terms]
    return Predictors(tuple(kept), tuple(columns))
