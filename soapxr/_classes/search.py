"""The number of latent classes, their kind of spread and a good optimum, found on a sample."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from soapxr._classes.criterion import best_of, bic, eligible, is_sizeable, n_parameters
from soapxr._classes.likelihood import MixtureFit, information, maximise
from soapxr._classes.mixture import Mixture, mixture_sums
from soapxr._classes.predictors import Predictors
from soapxr._classes.starts import starts
from soapxr._classes.statistics import SufficientStatistics
from soapxr._core.algebra import inverse, solve
from soapxr._types import Array

SCOUTS, SCOUT_DRAWS, START_PASSES = 1500, 8, 6  # enough to rank the starts
NEAR, FAR_PASSES = 2, 1  # with more classes than that beyond the best so far, ranking is brief
PASSES, TOLERANCE = 60, 0.3  # the tolerance is in standard errors, which is enough for BIC
CLOSE, FAR_BEHIND = 6.0, 30.0  # in BIC
LOOK_AHEAD = 6  # a search that would stop below so many classes tries one more


class Search:
    """Fits of one class, two classes and so on, which gather in `tried`."""

    def __init__(
        self,
        sample: SufficientStatistics,
        most: int,
        wanted: int | None,
        spreads: Sequence[str],
        contrasts: Array,
        effects: Array,
        seed: int,
    ) -> None:
        """`wanted` is a number of classes that the user chose; `most` limits an automatic one.

        `effects` is (contrast, direction): the model's own, along `Mixture.contrasts`.
        """
        self.most, self.wanted, self.spreads, self.effects = most, wanted, spreads, effects
        self.sample, self.contrasts, self.seed = sample, contrasts, seed
        self.rng = np.random.default_rng(seed)
        self.few = sample.take(slice(SCOUTS)).with_draws(SCOUT_DRAWS).parts()
        self.over_all = partial(mixture_sums, parts=sample.parts())
        single = Mixture.single(len(sample.gram), len(effects))._replace(contrasts=contrasts)
        self.tried = [maximise(self.over_all, single, PASSES, TOLERANCE)]
        self._by_count = False  # whether a fit competes only with those of as many classes

    def run(self, covariates: Predictors) -> None:
        """The `covariates` may predict the class, but only once the values alone show classes.

        A given number of classes starts from the automatic search, so it never fits worse.
        """
        if (self.wanted or self.most) == 1:
            return
        self._sweep(self.most + (self.most < LOOK_AHEAD), Predictors())
        if covariates.columns and (count := self.least.mixture.n_groups) > 1:
            self._sweep(min(count + 1, self.most), covariates)
        if self.wanted:
            self._finish(self.wanted, covariates)

    def repeated(self, like: Mixture) -> Search:
        """A search for as many classes, with the further effects that this mixture has."""
        assert like.contrasts is not None
        effects = np.pad(self.effects, [(0, len(like.effects) - len(self.effects)), (0, 0)])
        count = like.n_groups
        result = Search(self.sample, count, count, self.spreads, like.contrasts, effects, self.seed)
        result.run(Predictors())
        return result

    def leader(self, count: int) -> MixtureFit:
        return min((each for each in self.tried if each.mixture.n_groups == count), key=bic)

    @property
    def leaders(self) -> list[MixtureFit]:
        """One for each number of classes that could be chosen."""
        chosen, counts = self.chosen, range(1, (self.wanted or self.most) + 1)
        return [chosen if k == chosen.mixture.n_groups else self.leader(k) for k in counts]

    @property
    def least(self) -> MixtureFit:
        """By BIC alone."""
        return min(self.tried, key=bic)

    @property
    def supported(self) -> MixtureFit:
        return min(eligible(self.tried, self.wanted or self.most), key=bic)

    @property
    def chosen(self) -> MixtureFit:
        return self.leader(self.wanted) if self.wanted else self.supported

    def _sweep(self, most: int, predictors: Predictors) -> None:
        for count in range(1, most):
            self._grow(count, predictors, count >= self.least.mixture.n_groups + NEAR)
        # A class that was found late may serve better than one that was found early.
        for count in range(min(self.least.mixture.n_groups + 1, most), 2, -1):
            before = self.least
            self._prune(count)
            settled = count <= min(before.mixture.n_groups, self.most) and is_sizeable(before)
            if self.least is before and settled:
                break

    def _finish(self, wanted: int, covariates: Predictors) -> None:
        """The automatic search gives up on fits that cannot win, which these need not."""
        self._by_count, best = True, self.least.mixture.n_groups
        for count in range(best, wanted, -1):
            self._prune(count)
        for count in range(min(best, wanted - 1), wanted):
            self._grow(count, Predictors())
        if not (leader := self.leader(wanted)).converged:
            self._fitted(leader.mixture)
        if covariates.columns:
            self._settle([self.leader(wanted).mixture.with_predictors(covariates)])

    def _grow(self, count: int, predictors: Predictors, far: bool = False) -> None:
        parent = self.leader(count).mixture
        spread = parent.spread if count > 1 else self.spreads[0]
        self._settle(starts(parent, self.few, spread, predictors, self.effects, self.rng), far)

    def _prune(self, count: int) -> None:
        parent = self.leader(count).mixture
        self._settle(parent.take(np.delete(np.arange(count), k)) for k in range(count))

    def _settle(self, candidates: Iterable[Mixture], far: bool = False) -> None:
        """Fit the most promising of these starts, and then try it with the other spreads."""
        over_few = partial(mixture_sums, parts=self.few)
        passes = FAR_PASSES if far else START_PASSES
        scouted = sorted((maximise(over_few, each, passes, 1.0) for each in candidates), key=bic)
        found = self._fitted(scouted[0].mixture, scouted[0])
        if not self._by_count and not is_sizeable(found):
            for other in [each for each in scouted[1:] if is_sizeable(each)][:1]:
                found = best_of([found, self._fitted(other.mixture, other)])
        if (fewer := _telling(found)) != found.mixture.predictors:
            found = min(found, self._fitted(found.mixture.with_predictors(fewer)), key=bic)
        if far and bic(found) > bic(self.least) + FAR_BEHIND:
            return
        for spread in [each for each in self.spreads if each != found.mixture.spread]:
            found = min(found, self._fitted(found.mixture.with_spread(spread)), key=bic)

    def _fitted(self, start: Mixture, scout: MixtureFit | None = None) -> MixtureFit:
        if self._by_count:
            rivals = [each for each in self.tried if each.mixture.n_groups == start.n_groups]
        else:
            rivals = eligible(self.tried, self.most)
        enough = min(map(bic, rivals), default=np.inf) + CLOSE
        count = n_parameters(scout) if scout else start.n_parameters
        goal = (np.log(self.tried[0].sums.weight) * count - enough) / 2
        self.tried.append(maximise(self.over_all, start, PASSES, TOLERANCE, goal=goal))
        return self.tried[-1]


def _telling(found: MixtureFit) -> Predictors:
    """The predictors whose Wald statistics exceed their BIC penalties."""
    mixture, kept, columns = found.mixture, [], list[int]()
    if not (predictors := mixture.predictors).columns:
        return predictors
    covariance = inverse(information(mixture, found.sums))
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
