"""The choices made on a sample: the basis, the number of components and the smoothing."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.passes import over
from soapxr._errors import SoapError
from soapxr._fit import least_squares, shrinkage
from soapxr._fit.information import Information
from soapxr._fit.options import Options
from soapxr._fit.state import State, run
from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import Estimate

BASIS_SIZES = (10, 15, 22, 33, 48)
PILOT_RANK = 8
COMPARISON_TOLERANCE = 0.5  # standard errors: enough to rank candidates
COMPARISON_PASSES = 40
GRID = (0, 0.1, 1, 10, 100)  # the default cross-validation grid, times the automatic smoothing
MOST_SINGLE_FOLDS = 300  # beyond so many subjects, ten folds replace leave-one-curve-out


@dataclass
class Candidate:
    basis: Basis
    trace: list[State]
    smoothing: Array  # per component, in the fit's units
    loss: float
    criterion: float

    @property
    def estimate(self) -> Estimate:
        return self.trace[-1].estimate


class Selector:
    """Makes the choices, and keeps a row in `compared` for everything that it tried."""

    def __init__(self, sample: Block, domain: tuple[float, float], scale: float, options: Options):
        self.sample, self.domain, self.scale, self.options = sample, domain, scale, options
        self.distinct = len(np.unique(sample.time))
        self.compared: list[dict[str, Any]] = []
        self.limits = options.tolerance, options.max_passes
        rank, limit = options.n_components, min(self.distinct, sample.n_subjects)
        if isinstance(rank, int) and rank > limit:
            raise SoapError(
                f"n_components={rank} needs at least as many subjects and distinct times; there are "
                f"{sample.n_subjects} and {self.distinct}. Ask for fewer components."
            )

    def choose(self) -> Candidate:
        options = self.options
        guide = self._shrinkage_with_basis()
        if options.method == "least_squares":
            return self._best(self._least_squares(guide))
        if options.smoothing == "cv":
            smoothing = [*self._least_squares(guide)][-1].smoothing
            return self._best(self._shrinkage(guide.basis, smoothing))
        return self._best(self._shrinkage(guide.basis)) if options.n_components == "aic" else guide

    def _ranks(self, basis: Basis) -> range:
        if isinstance(rank := self.options.n_components, int):
            return range(rank, rank + 1)
        room = min(basis.size, self.distinct, max(self.sample.n_subjects - 1, 1))
        return range(1, min(self.options.max_components, room) + 1)

    def _shrinkage_with_basis(self) -> Candidate:
        """The best shrinkage fit by BIC, the basis growing while that pays."""
        rank, size = self.options.n_components, self.options.n_basis
        least = max(4, rank if isinstance(rank, int) else 0)
        sizes = sorted({max(min(s, self.distinct), least) for s in BASIS_SIZES})
        bases = (
            Basis.spanning(self.sample.time, s, self.domain, self.scale)
            for s in ([size] if isinstance(size, int) else sizes)
        )

        def priced(candidate: Candidate) -> float:
            # Effective parameters undercount what a richer basis can overfit, so each spline
            # coefficient also pays AIC's price.
            return candidate.criterion + 2 * candidate.estimate.components.size

        best = _first_minimum(tried := self._until_worse(self._shrinkage(next(bases))))
        scores = {best.basis.size: (best, priced(best))}
        for basis in bases:
            old = best.estimate
            start = old._replace(components=basis.project(best.basis, old.components))
            state = State(start.principal(basis), best.trace[-1].precision)
            larger = self._fit_shrinkage(basis, Information(self.sample, basis), state, None)
            if better := priced(larger) < priced(best):
                best = _first_minimum(tried := self._until_worse(self._shrinkage(basis)))
                larger = best
            scores[basis.size] = larger, priced(larger)
            if not better:
                break
        for candidate, score in scores.values() if len(scores) > 1 else ():
            self._record("n_basis", candidate, "bic", score, candidate is best)
        options = self.options
        if rank == "auto" and options.method == "shrinkage" and options.smoothing != "cv":
            for candidate in tried:
                self._record(
                    "n_components", candidate, "bic", candidate.criterion, candidate is best
                )
        return best

    def _shrinkage(self, basis: Basis, smoothing: Array | None = None) -> Iterator[Candidate]:
        ranks, information = self._ranks(basis), Information(self.sample, basis)
        room = min(basis.size, max(PILOT_RANK, ranks[-1]))
        pilot = shrinkage.pilot(self.sample, basis, room)
        for rank in ranks:
            start = pilot.principal(basis, rank)
            state = State(start, shrinkage.rough_precision(start))
            yield self._fit_shrinkage(basis, information, state, smoothing)

    def _fit_shrinkage(
        self, basis: Basis, information: Information, state: State, smoothing: Array | None
    ) -> Candidate:
        rank, rows = state.estimate.rank, len(self.sample.time)
        if smoothing is None:
            smoothing = self.options.given_smoothing(rank, basis.smoothing_unit())
        smoothing = None if smoothing is None else smoothing[:rank]
        steps = shrinkage.iterate(
            over(self.sample), information, basis, state, smoothing, COMPARISON_TOLERANCE
        )
        trace, local = run(steps, COMPARISON_PASSES)
        last, sums = trace[-1], local.sums
        bic = sums.deviance + np.log(rows) * local.degrees_of_freedom(last.precision)
        bic += rows * np.log(2 * np.pi * self.scale**2)
        if smoothing is None:
            smoothing = last.precision * last.estimate.noise / rows
        return Candidate(basis, trace, smoothing, sums.loss, float(bic))

    def _least_squares(self, chosen: Candidate) -> Iterator[Candidate]:
        """The paper's sequence: each further component with the earlier ones held, then all."""
        basis, sample, options = chosen.basis, self.sample, self.options
        ranks, guides = self._ranks(basis), self._shrinkage(basis)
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
            tried = self._until_worse(candidates)
            name = "bic" if self.options.method == "shrinkage" else "held_out_mse"
        best = _first_minimum(tried)
        for candidate in tried if isinstance(rule, str) else ():
            self._record("n_components", candidate, name, candidate.criterion, candidate is best)
        return best

    @staticmethod
    def _until_worse(candidates: Iterable[Candidate]) -> list[Candidate]:
        tried: list[Candidate] = []
        for candidate in candidates:
            tried.append(candidate)
            if _first_minimum(tried) is not candidate:
                break
        return tried

    def _record(
        self, choice: str, candidate: Candidate, name: str, value: float, chosen: bool
    ) -> None:
        rank, size = candidate.estimate.rank, candidate.basis.size
        self.compared.append(selection_row(choice, rank, size, None, name, value, chosen))


def _first_minimum(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.criterion)


SELECTION_COLUMNS = (
    "choice",
    "n_components",
    "n_basis",
    "smoothing",
    "criterion",
    "value",
    "chosen",
)


def selection_row(*cells: Any) -> dict[str, Any]:
    plain = [cell.item() if isinstance(cell, np.generic) else cell for cell in cells]
    return dict(zip(SELECTION_COLUMNS, plain, strict=True))
