"""Shrinkage fits of a sample, over numbers of components and sizes of basis, compared by BIC."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.passes import over
from soapxr._fit import shrinkage
from soapxr._fit.candidates import Candidate, Rows, best_of, until_worse
from soapxr._fit.information import Information
from soapxr._fit.options import Options
from soapxr._fit.state import State, run
from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import Estimate
from soapxr._updates.predictor import Predictor

BASIS_SIZES = (10, 15, 22, 33, 48)
PILOT_RANK = 8
TOLERANCE = 0.5  # standard errors: enough to rank candidates
PASSES = 40
GROSS = 9.0  # median absolute residuals, or six normal standard deviations
MOST_GROSS = 0.03  # of the values in one round; more than this is a feature of the data


class Search:
    def __init__(
        self, sample: Block, domain: tuple[float, float], scale: float, options: Options
    ) -> None:
        self.sample, self.domain, self.scale, self.options = sample, domain, scale, options
        self.distinct = len(np.unique(sample.time))
        self._pilots: dict[Basis, Estimate] = {}

    def ranks(self, basis: Basis) -> range:
        if isinstance(rank := self.options.n_components, int):
            return range(rank, rank + 1)
        room = min(basis.size, self.distinct, max(self.sample.n_subjects - 1, 1))
        return range(1, min(self.options.max_components, room) + 1)

    def candidates(self, basis: Basis, smoothing: Array | None = None) -> Iterator[Candidate]:
        """One fit for each number of components in turn."""
        information = Information(self.sample, basis)
        for rank in self.ranks(basis):
            start = self._pilot(basis).principal(basis, rank)
            yield self._fit(
                basis, information, State(start, shrinkage.rough_precision(start)), smoothing
            )

    def best(self) -> tuple[Candidate, list[Candidate], Rows]:
        """The best fit, the numbers of components tried on its basis, and a row for each basis.

        Gross errors are left out while comparing, or each would buy a component of its own.
        """
        rank, size = self.options.n_components, self.options.n_basis
        least = max(4, rank if isinstance(rank, int) else 0)
        sizes = (
            [size]
            if isinstance(size, int)
            else sorted({max(min(s, self.distinct), least) for s in BASIS_SIZES})
        )
        bases = [Basis.spanning(self.sample.time, s, self.domain, self.scale) for s in sizes]
        clean = self._cleaned(bases[0])._cleaned(bases[0])  # the largest errors hide smaller ones
        best, tried, rows = clean._grow(bases)
        if clean is self:
            return best, tried, rows
        # They return for the fit itself, under the smoothing chosen without them.
        state = replace(best.trace[-1], steps=shrinkage.ADAPTIVE_STEPS)
        return self._fit(best.basis, Information(self.sample, best.basis), state, None), tried, rows

    def _grow(self, bases: list[Basis]) -> tuple[Candidate, list[Candidate], Rows]:
        best = best_of(tried := until_worse(self.candidates(bases[0])))
        by_basis = [best]
        for basis in bases[1:]:
            old = best.estimate
            start = old._replace(components=basis.project(best.basis, old.components))
            state = State(start.principal(basis), best.trace[-1].precision)
            by_basis.append(self._fit(basis, Information(self.sample, basis), state, None))
            if _priced(by_basis[-1]) >= _priced(best):
                break
            by_basis[-1] = best = best_of(tried := until_worse(self.candidates(basis)))
        rows = [c.row("n_basis", "bic", _priced(c), c is best) for c in by_basis]
        return best, tried, rows if len(rows) > 1 else []

    def _pilot(self, basis: Basis) -> Estimate:
        if basis not in self._pilots:
            rank = min(basis.size, max(PILOT_RANK, self.ranks(basis)[-1]))
            self._pilots[basis] = shrinkage.pilot(self.sample, basis, rank)
        return self._pilots[basis]

    def _cleaned(self, basis: Basis) -> "Search":
        """This search, or one without the values that lie grossly far from their prediction."""
        predicted, deviation = Predictor.of(self._pilot(basis)).held_out(basis, *self.sample[:3])
        sizes = np.abs(self.sample.value - predicted) / deviation
        typical, high = np.quantile(sizes, [0.5, 1 - MOST_GROSS], method="higher")
        if not (gross := sizes > max(GROSS * typical, high)).any():
            return self
        clean = self.sample.keep(~gross)
        return Search(
            clean.take(np.flatnonzero(clean.counts)), self.domain, self.scale, self.options
        )

    def _fit(
        self, basis: Basis, information: Information, state: State, smoothing: Array | None
    ) -> Candidate:
        rank, rows = state.estimate.rank, len(self.sample.time)
        if smoothing is None:
            smoothing = self.options.given_smoothing(rank, basis.smoothing_unit())
        smoothing = None if smoothing is None else smoothing[:rank]
        steps = shrinkage.iterate(
            over(self.sample), information, basis, state, smoothing, TOLERANCE
        )
        trace, local = run(steps, PASSES)
        last, sums = trace[-1], local.sums
        bic = sums.deviance + np.log(rows) * local.degrees_of_freedom(last.precision)
        bic += rows * np.log(2 * np.pi * self.scale**2)
        if smoothing is None:
            smoothing = last.precision * last.estimate.noise / rows
        return Candidate(basis, trace, smoothing, sums.loss, float(bic))


def _priced(candidate: Candidate) -> float:
    """Effective parameters undercount what a richer basis overfits: each coefficient pays 2."""
    return candidate.criterion + 2 * candidate.estimate.components.size
