"""The paper's sequence of components, its cross-validation and its AIC."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.passes import over
from soapxr._errors import SoapError
from soapxr._estimation.candidates import Candidate, best_of, rank_rows, selection_row, until_worse
from soapxr._estimation.paper.alternating import EXACT, descend
from soapxr._estimation.paper.sums import least_squares_sums, scores_of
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
        start = _with_next(basis, components, guide.estimate.components)
        guiding = guide.state.penalty.as_smoothing(
            basis, guide.estimate, search.sample.n_subjects, rows
        )
        smoothing = np.append(smoothing, guiding[rank - 1])
        if options.smoothing == "cv":
            smoothing[-1] = _cross_validated(search, sample, basis, start, smoothing)
        for held in sorted({rank - 1, 0}, reverse=True):
            trace, _ = descend(sample, basis, start, smoothing, held, limits)
            start = components = trace[-1].estimate.components
        if rank in ranks:
            literal = options.score_rule == "literal"
            error = _held_out_error(sample, basis, components, literal)
            yield Candidate(basis, trace, error * basis.scale**2)


def _by_aic(
    candidates: Iterable[Candidate], sample: Block, loss: Callable[[Candidate], float]
) -> list[Candidate]:
    """All the candidates, under the paper's criterion."""
    tried, rows = list(candidates), len(sample.time)
    for c in tried:
        variance = max(loss(c), EXACT) * c.basis.scale**2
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
        _curve_validation_error(sample, basis, start, each, folds, limits)
        for each in (np.append(smoothing[:-1], value / unit) for value in grid)
    ]
    best = int(np.argmin(errors))
    for k, (value, error) in enumerate(zip(grid, errors, strict=True)):
        row = "smoothing", len(smoothing), basis.size, value, "cv", error * basis.scale**2
        search.compared.append(selection_row(*row, k == best))
    return float(grid[best] / unit)


def pick(
    search: Search, candidates: Iterator[Candidate], sample: Block, criterion: str, loss: Any
) -> Candidate:
    """By the paper's AIC if it was asked for, and else by the candidates' own `criterion`."""
    rule = search.options.n_components
    if rule == "aic":
        tried, criterion = _by_aic(candidates, sample, lambda c: loss(c, sample)), "aic"
    else:
        tried = until_worse(candidates)
    best = best_of(tried)
    if isinstance(rule, str):
        search.compared += rank_rows(tried, criterion, best.estimate.rank)
    return best


def _with_next(basis: Basis, components: Array, guide: Array) -> Array:
    """Add the direction of the guide's leading components that the present ones cover least."""
    root, leading = basis.gram_root, guide[:, : components.shape[1] + 1]
    free = basis.complement(components)
    direction = np.linalg.svd((root @ free).T @ (root @ leading))[0][:, 0]
    return np.column_stack([components, free @ direction])


def _held_out_error(sample: Block, basis: Basis, components: Array, literal: bool) -> float:
    """Mean squared error for each subject's first, middle and last value, each left out in turn."""
    subjects = sample.take(np.flatnonzero(sample.counts > 1))
    if not subjects.n_subjects:
        return 0.0
    errors = []
    for share in (0, 0.5, 1):
        rows = subjects.offsets[:-1] + (share * (subjects.counts - 1)).astype(np.int64)
        others = np.ones(len(subjects.time), bool)
        others[rows] = False
        scores = scores_of(basis, components, subjects.keep(others), literal)
        predicted = (basis.evaluate(subjects.time[rows], components) * scores).sum(axis=1)
        errors.append(np.mean((subjects.value[rows] / basis.scale - predicted) ** 2))
    return float(np.mean(errors))


def _curve_validation_error(
    sample: Block,
    basis: Basis,
    start: Array,
    smoothing: Array,
    folds: int,
    limits: tuple[float, int],
) -> float:
    """The paper's CV of the last component's smoothing: true refits, the others held fixed."""
    held = start.shape[1] - 1
    warm = descend(sample, basis, start, smoothing, held, limits)[0][-1].estimate.components
    fold, total = np.arange(sample.n_subjects) % folds, 0.0
    for k in range(folds):
        training, left_out = (sample.take(np.flatnonzero(x)) for x in (fold != k, fold == k))
        refit = descend(training, basis, warm, smoothing, held, limits)[0][-1].estimate.components
        total += least_squares_sums(over(left_out), basis, refit, literal=True).mean_squares
    return total
