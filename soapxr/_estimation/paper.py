"""The paper's sequence of components, its cross-validation and its AIC."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._errors import SoapError
from soapxr._estimation import least_squares
from soapxr._estimation.candidates import Candidate, selection_row
from soapxr._estimation.search import Search
from soapxr._types import Array

GRID = (0, 0.1, 1, 10, 100)  # the default cross-validation grid, times the automatic smoothing
MOST_SINGLE_FOLDS = 300  # beyond so many subjects, ten folds replace leave-one-curve-out


def least_squares_sequence(search: Search, chosen: Candidate, sample: Block) -> Iterator[Candidate]:
    """Each further component with the earlier ones held, then all. `chosen` gives the starts."""
    basis, options, rows = chosen.basis, search.options, len(search.sample.time)
    ranks, limits = search.ranks(basis), (options.tolerance, options.max_passes)
    components, smoothing, guide = np.zeros((basis.size, 0)), np.zeros(0), chosen
    for rank in range(1, ranks[-1] + 1):
        guide = search.fitter.with_next_component(guide) if rank > guide.estimate.rank else guide
        start = least_squares.with_next(basis, components, guide.estimate.components)
        guiding = guide.state.penalty.as_smoothing(
            basis, guide.estimate, search.sample.n_subjects, rows
        )
        smoothing = np.append(smoothing, guiding[rank - 1])
        if options.smoothing == "cv":
            smoothing[-1] = _cross_validated(search, sample, basis, start, smoothing)
        for held in sorted({rank - 1, 0}, reverse=True):
            trace, _ = least_squares.descend(sample, basis, start, smoothing, held, limits)
            start = components = trace[-1].estimate.components
        if rank in ranks:
            literal = options.score_rule == "literal"
            error = least_squares.held_out_error(sample, basis, components, literal)
            yield Candidate(basis, trace, error * basis.scale**2)


def by_aic(
    candidates: Iterable[Candidate], sample: Block, loss: Callable[[Candidate], float]
) -> list[Candidate]:
    """All the candidates, under the paper's criterion."""
    tried, rows = list(candidates), len(sample.time)
    for c in tried:
        variance = max(loss(c), least_squares.EXACT) * c.basis.scale**2
        c.criterion = rows * np.log(variance) + rows + 2 * sample.n_subjects * c.estimate.rank
    return tried


def _cross_validated(
    search: Search, sample: Block, basis: Basis, start: Array, smoothing: Array
) -> float:
    options, count, unit = search.options, sample.n_subjects, basis.smoothing_unit()
    if count < 2:
        raise SoapError("smoothing='cv' needs at least two subjects.")
    folds = min(options.cv_folds or (count if count <= MOST_SINGLE_FOLDS else 10), count)
    grid = options.smoothing_grid or [factor * smoothing[-1] * unit for factor in GRID]
    limits = options.tolerance, options.max_passes
    errors = [
        least_squares.curve_validation_error(sample, basis, start, each, folds, limits)
        for each in (np.append(smoothing[:-1], value / unit) for value in grid)
    ]
    best = int(np.argmin(errors))
    for k, (value, error) in enumerate(zip(grid, errors, strict=True)):
        row = "smoothing", len(smoothing), basis.size, value, "cv", error * basis.scale**2
        search.compared.append(selection_row(*row, k == best))
    return float(grid[best] / unit)
