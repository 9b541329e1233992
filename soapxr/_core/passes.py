"""One pass of the shrinkage likelihood: the task run on every block, and its sums."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from soapxr._core.block import ADDED_NOISE, Block
from soapxr._core.posterior import posterior_of, with_sites
from soapxr._core.specification import NORMAL, Specification, StudentT
from soapxr._core.sums import LikelihoodSums, added
from soapxr._types import Array

T = TypeVar("T")
NO_ROWS = np.zeros(0)


class Reducer(Protocol):
    """Maps a task over every block of a cohort and combines the results."""

    def __call__(self, task: Callable[[Block], T], combine: Callable[[list[T]], T], /) -> T: ...


def over(block: Block) -> Reducer:
    """The reducer of a single block held here."""
    return lambda task, _: task(block)


def shrinkage_sums(reduce: Reducer, spec: Specification, student_t: StudentT) -> LikelihoodSums:
    return reduce(partial(_shrinkage, spec, student_t), added)


def mean_gradient(spec: Specification, block: Block, alpha: Array = NO_ROWS) -> Array:
    """For normal errors, in about half the time of all the sums. `alpha` gets V^-1 r, by row."""
    return np.asarray(_shrinkage(spec, NORMAL, block, alpha, only_mean=True).gradient[:, 0])


def extremes(spec: Specification, block: Block) -> Array:
    """Per subject, how far its worst value is from the cohort, and from its own other values.

    Both are squared and standardised, and infinite for a subject too long for the vector kernel.
    """
    from soapxr._kernels.rows import LONG

    result = np.zeros((block.n_subjects, 2))
    result[block.counts > LONG] = np.inf
    _vector_kernel(spec, NORMAL, with_sites(spec, block)[0], result, NO_ROWS, False)
    return result


def sums_and_alpha(spec: Specification, block: Block) -> tuple[LikelihoodSums, Array]:
    """For normal errors. alpha is V^-1 r, by row."""
    alpha = np.empty(len(block.time))
    return _shrinkage(spec, NORMAL, block, alpha), alpha


def _vector_kernel(
    spec: Specification,
    student_t: StudentT,
    block: Block,
    extremes: Array,
    alpha: Array,
    only_mean: bool,
) -> tuple[Array, Array, Array]:
    from soapxr._kernels.shrinkage import shrinkage_pass

    basis = spec.basis
    weight = np.zeros(0) if block.weight is None else block.weight
    origin, rate, left = basis.locator
    noise, variance, rates = spec.residual.for_kernels(basis.length)
    return shrinkage_pass(
        block.offsets, block.time, block.value, block.added_noise, weight, block.order,
        origin, rate, left, spec.padded_cubics(), spec.rank + 1, 1 / basis.scale, noise,
        variance, rates, (float(student_t.base), float(student_t.per_value)), extremes, alpha,
        only_mean,
    )  # fmt: skip


def _by_cell(
    spec: Specification, student_t: StudentT, block: Block, alpha: Array
) -> LikelihoodSums:
    """Of these sums, only the gradient in the mean holds for all cells together."""
    assert spec.variances is not None
    parts = []
    for own, subjects, part in spec.by_cell(block):
        if len(spec.variances.times):
            course = spec.variances.noise_at(part.time, spec.variances.cells.of(part)[:1])
            added_noise = own.residual.noise * (course - 1)
            part = part.with_columns(
                **{ADDED_NOISE: added_noise + part.columns.get(ADDED_NOISE, 0)}
            )
        parts.append(
            _shrinkage(own, student_t, part, found := np.empty(len(alpha) and len(part.time)), True)
        )
        if len(alpha):
            alpha[block.rows_of(subjects)] = found
    return added(parts)


def _shrinkage(
    spec: Specification,
    student_t: StudentT,
    block: Block,
    alpha: Array = NO_ROWS,
    only_mean: bool = False,
) -> LikelihoodSums:
    """The vector kernel's sums, and the plain kernel's for subjects too long for it."""
    from soapxr._kernels.rows import LONG

    basis, residual, (block, correction) = spec.basis, spec.residual, with_sites(spec, block)
    if spec.variances is not None:
        return _by_cell(spec, student_t, block, alpha)
    gradients, slopes, totals = _vector_kernel(
        spec, student_t, block, np.zeros((0, 2)), alpha, only_mean
    )
    gradient = basis.from_powers(gradients.reshape(basis.size - 3, 4, -1, 4).sum(axis=1))
    gradient = np.pad(gradient, [(0, 0), (0, spec.rank + 1)]) if only_mean else gradient
    slope = slopes.sum(axis=1)[residual.slots] * residual.multipliers / 2
    sums = LikelihoodSums(gradient[:, :-1], gradient[:, -1], slope, *totals.sum(axis=1))
    sums = sums._replace(deviance=sums.deviance + correction)
    if len(block.order) == block.n_subjects or not len(long := np.flatnonzero(block.counts > LONG)):
        return sums
    posterior = posterior_of(spec, block.take(long))
    if len(alpha):
        alpha[block.rows_of(long)] = posterior.alpha
    return added([sums, posterior.sums(student_t)])
