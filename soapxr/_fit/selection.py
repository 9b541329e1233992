"""The choices for either method, with the paper's sequence of components, its AIC and its CV."""

from collections.abc import Iterable, Iterator

import numpy as np

from soapxr._blocks.block import Block
from soapxr._errors import SoapError
from soapxr._fit import least_squares
from soapxr._fit.candidates import Candidate, Rows, best_of, rank_rows, selection_row, until_worse
from soapxr._fit.options import Options
from soapxr._fit.search import Search
from soapxr._types import Array
from soapxr._updates.basis import Basis

GRID = (0, 0.1, 1, 10, 100)  # the default cross-validation grid, times the automatic smoothing
MOST_SINGLE_FOLDS = 300  # beyond so many subjects, ten folds replace leave-one-curve-out


class Selector:
    """Makes the choices on a sample, and keeps a row in `compared` for everything that it tried."""

    def __init__(self, sample: Block, domain: tuple[float, float], scale: float, options: Options):
        self.sample, self.scale, self.options = sample, scale, options
        self.search = Search(sample, domain, scale, options)
        self.compared: Rows = []
        self.limits = options.tolerance, options.max_passes
        rank, distinct = options.n_components, self.search.distinct
        if isinstance(rank, int) and rank > min(distinct, sample.n_subjects):
            raise SoapError(
                f"n_components={rank} needs at least as many subjects and distinct times; there "
                f"are {sample.n_subjects} and {distinct}. Ask for fewer components."
            )

    def choose(self) -> Candidate:
        options = self.options
        guide, tried, self.compared = self.search.best()
        if options.method == "least_squares":
            return self._best(self._least_squares(guide))
        if options.smoothing == "cv":
            smoothing = [*self._least_squares(guide)][-1].smoothing
            return self._best(self.search.candidates(guide.basis, smoothing))
        if options.n_components == "aic":
            return self._best(self.search.candidates(guide.basis))
        self.compared += rank_rows(tried, "bic") if options.n_components == "auto" else []
        return guide

    def _least_squares(self, chosen: Candidate) -> Iterator[Candidate]:
        """The paper's sequence: each further component with the earlier ones held, then all."""
        basis, sample, options = chosen.basis, self.sample, self.options
        ranks, guides = self.search.ranks(basis), self.search.candidates(basis)
        components, smoothing, guide = np.zeros((basis.size, 0)), np.zeros(0), chosen
        for rank in range(1, ranks[-1] + 1):
            guide = next(guides) if len(ranks) > 1 else guide
            lead = chosen if rank <= chosen.estimate.rank else guide
            start = least_squares.with_next(basis, components, lead.estimate.components)
            smoothing = np.append(smoothing, lead.smoothing[rank - 1])
            if options.smoothing == "cv":
                smoothing[-1] = self._cross_validated(basis, start, smoothing)
            for held in sorted({rank - 1, 0}, reverse=True):
                trace, sums = least_squares.descend(
                    sample, basis, start, smoothing, held, self.limits
                )
                start = components = trace[-1].estimate.components
            if rank in ranks:
                literal = options.score_rule == "literal"
                error = least_squares.held_out_error(sample, basis, components, literal)
                yield Candidate(basis, trace, smoothing, sums.loss, error * self.scale**2)

    def _cross_validated(self, basis: Basis, start: Array, smoothing: Array) -> float:
        options, count, unit = self.options, self.sample.n_subjects, basis.smoothing_unit()
        if count < 2:
            raise SoapError("smoothing='cv' needs at least two subjects.")
        folds = min(options.cv_folds or (count if count <= MOST_SINGLE_FOLDS else 10), count)
        grid = options.smoothing_grid or [factor * smoothing[-1] * unit for factor in GRID]
        errors = [
            least_squares.curve_validation_error(
                self.sample,
                basis,
                start,
                np.append(smoothing[:-1], value / unit),
                folds,
                self.limits,
            )
            for value in grid
        ]
        best = int(np.argmin(errors))
        for k, (value, error) in enumerate(zip(grid, errors, strict=True)):
            row = "smoothing", len(smoothing), basis.size, value, "cv", error * self.scale**2
            self.compared.append(selection_row(*row, k == best))
        return float(grid[best] / unit)

    def _best(self, candidates: Iterable[Candidate]) -> Candidate:
        rule = self.options.n_components
        if rule == "aic":
            tried, name = list(candidates), "aic"
            rows, subjects = len(self.sample.time), self.sample.n_subjects
            for c in tried:
                variance = max(c.loss, least_squares.EXACT) * self.scale**2
                c.criterion = rows * np.log(variance) + rows + 2 * subjects * c.estimate.rank
        else:
            tried = until_worse(candidates)
            name = "bic" if self.options.method == "shrinkage" else "held_out_mse"
        self.compared += rank_rows(tried, name) if isinstance(rule, str) else []
        return best_of(tried)
