"""Whether a variable's own values explain which of them are missing.

If they do, its mean and effects are the same, but for chance, with and without the other variables.
The test is Hausman's (1978), for a level and a slope in each of those curves.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._core.algebra import inverse
from soapxr._core.block import Block
from soapxr._core.posterior import posterior_of
from soapxr._core.smoother import multivariate_posterior, together
from soapxr._core.state_space import StateSpace
from soapxr._core.sums import stacked
from soapxr._covariates.sums import regressors
from soapxr._types import Array

SIGNIFICANCE = 0.04  # for all the variables together
LEAST_SHIFT = 0.01  # in standard deviations of the values
RIDGE = 0.01  # for a level that has no values of a variable


class Shift(NamedTuple):
    """Of the curve in which it is clearest: a root mean square, in standard deviations."""

    size: float
    p_value: float

    def matters(self, n_variables: int) -> bool:
        return self.size > LEAST_SHIFT and self.p_value < SIGNIFICANCE / n_variables


def clearest(found: Iterable[Shift], counts: Iterable[int]) -> Shift:
    """Of those that are large enough, if any are. Bonferroni's `counts` multiply the p values."""
    pairs = zip(found, counts, strict=True)
    adjusted = (Shift(float(size), min(float(p * count), 1.0)) for (size, p), count in pairs)
    return min(adjusted, key=lambda each: (each.size <= LEAST_SHIFT, each.p_value))


def shifts(states: StateSpace, blocks: Sequence[Block]) -> list[Shift]:
    """What the other variables change in each one's curves, in a preprocessed sample."""
    clocks = np.array([(b.time.mean(), b.time.std()) if len(b.time) else (0, 0) for b in blocks])
    width = len(states.prior) + 4 * len(blocks)
    runs = [_by_subject(states, run, clocks) for run in together(blocks, width)]
    joint, own = (np.concatenate(each) for each in zip(*runs, strict=True))
    x, weights = regressors(blocks[0]), blocks[0].weights
    jointly, result = _influences(joint, x, weights), []
    for v in range(len(blocks)):
        moves = jointly[:, :, 2 * v : 2 * v + 2] - _influences(own[:, v], x, weights)
        total, squares = moves.sum(axis=0), np.einsum("itj,itk->tjk", moves, moves)
        wald = np.linalg.solve(squares + 1e-14 * np.eye(2), total[:, :, None])[:, :, 0] * total
        # The mean has half of the test's level, and the effects share the rest.
        counts = np.append(min(len(total), 2), np.full(len(total) - 1, 2 * len(total) - 2))
        found = map(Shift, np.linalg.norm(total, axis=1), special.chdtrc(2, wald.sum(axis=1)))
        result.append(clearest(found, counts))
    return result


def _by_subject(states: StateSpace, blocks: list[Block], clocks: Array) -> tuple[Array, Array]:
    """X' V^-1 [X, r] for the levels and slopes X: of all variables together, and of each alone."""
    from soapxr._kernels.dense import cross

    def lines(v: int, time: Array) -> Array:
        return np.column_stack([np.ones(len(time)), (time - clocks[v, 0]) / (clocks[v, 1] or 1)])

    whole = multivariate_posterior(states, blocks)
    columns, own = np.zeros((len(whole.alpha), 2 * len(blocks))), []
    for v, (spec, block, rows) in enumerate(zip(states.specs, blocks, whole.places, strict=True)):
        columns[rows, 2 * v : 2 * v + 2] = lines(v, whole.rows.time[rows])
        gradient, normal = posterior_of(spec, block).against(lines(v, block.time))
        own.append(np.dstack([normal, gradient]))
    solved = np.column_stack([whole.solved_with_latents(columns)[0], whole.alpha])
    joint = [
        cross(block.offsets, columns[rows, 2 * v : 2 * v + 2], solved[rows])
        for v, (block, rows) in enumerate(zip(whole.blocks, whole.places, strict=True))
    ]
    return np.hstack(joint), np.stack(own, axis=1)


def _influences(sums: Array, x: Array, weights: Array) -> Array:
    """(subject, term, line): each subject's part in a step of generalised least squares."""
    (count, size), weighted = sums.shape[:2], weights[:, None] * x
    products = (weighted[:, :, None] * x[:, None]).reshape(count, -1)
    normal = products.T @ sums[:, :, :-1].reshape(count, -1)
    normal = stacked(normal.reshape(x.shape[1], -1, size, size))
    gradients = (weighted[:, :, None] * sums[:, None, :, -1]).reshape(count, -1)
    bread = inverse(normal + RIDGE * np.eye(len(normal)))
    return np.asarray(gradients @ bread).reshape(count, -1, size)
