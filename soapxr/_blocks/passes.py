"""One pass of each estimator: the task run on every block, and its result on the driver."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from soapxr._blocks.block import Block
from soapxr._types import Array
from soapxr._updates.basis import Basis, Locator
from soapxr._updates.estimate import Estimate
from soapxr._updates.sums import RawSums, Sums

T = TypeVar("T")


class Reducer(Protocol):
    """Maps a task over every block of a cohort and combines the results."""

    def __call__(self, task: Callable[[Block], T], combine: Callable[[list[T]], T], /) -> T: ...


def over(block: Block) -> Reducer:
    """The reducer of a single block held here."""
    return lambda task, _: task(block)


def shrinkage_sums(reduce: Reducer, basis: Basis, estimate: Estimate, normal: bool) -> Sums:
    """Without `normal`, the sum of plain B'B stands in for H, which only an EM update needs."""
    cubics = np.zeros((basis.size - 2, 4, 4 * (estimate.rank // 4 + 1)))  # padded for the kernel
    cubics[:-1, :, : estimate.rank + 1] = basis.cubics(estimate.curves)
    mixing = np.ascontiguousarray(estimate.mixing) if normal else np.eye(1, estimate.rank + 1)
    task = partial(_shrinkage, basis.locator, cubics, basis.scale, mixing, estimate.noise)
    return Sums.of(reduce(task, RawSums.add), basis)


def least_squares_sums(reduce: Reducer, basis: Basis, components: Array, literal: bool) -> Sums:
    """The normal equations always use literal scores; `literal` is for the scores' moments."""
    task = partial(_least_squares, basis.locator, basis.cubics(components), basis.scale, literal)
    return Sums.of(reduce(task, RawSums.add), basis)


def _shrinkage(
    locator: Locator, cubics: Array, scale: float, mixing: Array, noise: float, block: Block
) -> RawSums:
    from soapxr._kernels.shrinkage import shrinkage_pass

    rows = block.offsets, block.time, block.value, block.order
    *spread, moments, totals = shrinkage_pass(
        *rows, *locator, cubics, 1 / scale, mixing, float(noise)
    )
    products, gradient = (np.sum([copies[k::4] for k in range(4)], axis=0) for copies in spread)
    return RawSums(products, gradient, moments, *totals)


def _least_squares(
    locator: Locator, cubics: Array, scale: float, literal: bool, block: Block
) -> RawSums:
    from soapxr._kernels.least_squares import normal_sums, solve_scores
    from soapxr._kernels.splines import evaluate

    design, value = evaluate(block.time, *locator, cubics), block.value / scale
    scores = solve_scores(block.offsets, design, value, True)
    products, gradient, loss = normal_sums(
        block.offsets, block.time, value, design, scores, *locator
    )
    if not literal:
        scores = solve_scores(block.offsets, design, value, False)
    extended = np.column_stack([block.counts > 0, scores])
    return RawSums(products, gradient, extended.T @ extended, len(value), 0, 0, loss)
