"""One pass of the paper's estimator: each subject's scores, and the normal equations."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.passes import Reducer
from soapxr._core.sums import added
from soapxr._types import Array


class NormalSums(NamedTuple):
    """A least-squares pass: equation 13."""

    normal: Array  # (component, component, spline, spline)
    gradient: Array  # sum B' residual a' / n_i: (spline, component)
    scores: Array  # their sum, by the score rule
    n_subjects: float
    n_observations: float
    mean_squares: float  # sum |residual|^2 / n_i

    @property
    def loss(self) -> float:
        """The paper's loss: the mean over subjects of the mean squared residual."""
        return self.mean_squares / self.n_subjects


def scores_of(basis: Basis, components: Array, block: Block, literal: bool) -> Array:
    from soapxr._kernels.least_squares import solve_scores

    design = basis.evaluate(block.time, components)
    return solve_scores(block.offsets, design, block.value / basis.scale, literal)


def least_squares_sums(
    reduce: Reducer, basis: Basis, components: Array, literal: bool
) -> NormalSums:
    """The normal equations always use literal scores; `literal` is for the scores' sum."""
    return reduce(partial(_least_squares, basis, components, literal), added)


def _least_squares(basis: Basis, components: Array, literal: bool, block: Block) -> NormalSums:
    from soapxr._kernels.least_squares import normal_sums, solve_scores

    design, value = basis.evaluate(block.time, components), block.value / basis.scale
    scores = solve_scores(block.offsets, design, value, True)
    products, gradients, squares = normal_sums(
        block.offsets, block.time, value, design, scores, *basis.locator
    )
    if not literal:
        scores = solve_scores(block.offsets, design, value, False)
    pairs = products.swapaxes(0, 1).reshape(products.shape[1], -1) @ basis.taylor_products
    return NormalSums(
        pairs.reshape(-1, basis.size, basis.size)[pair_index(components.shape[1])],
        basis.from_powers(gradients),
        scores.sum(axis=0),
        int(np.count_nonzero(block.counts)),
        len(value),
        squares,
    )


@cache
def pair_index(size: int) -> Array:
    """Where entry (j, k) of a symmetric matrix sits in its packed lower triangle."""
    j, k = np.indices((size, size))
    high = np.maximum(j, k)
    return np.asarray(high * (high + 1) // 2 + np.minimum(j, k))
