"""The normal equations of the mean and the effects, summed over subjects: equation 14."""

from functools import partial
from typing import NamedTuple

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.information import mean_information
from soapxr._core.passes import Reducer, over, shrinkage_sums, sums_and_alpha
from soapxr._core.posterior import SubjectPosterior, posterior_of
from soapxr._core.specification import NORMAL, Specification
from soapxr._core.sums import added, stacked
from soapxr._covariates.offset import Offset
from soapxr._types import Array

CELLS = 2**19  # of subjects' matrices at once
ROWS = 2**15  # at once, where there are no such matrices


class EffectSums(NamedTuple):
    """Over subjects, for x = (1, terms), the weight w, and W = B' V^-1 B.

    Where x changes within a subject, each row of B has its own.
    """

    normal: Array  # sum w x x' (x) W
    gradient: Array  # sum w x (x) B' alpha
    squared: Array  # sum w^2 x x' (x) W, which is the gradient's variance under the model
    pooled: Array  # sum W
    present: Array  # (spline, 1 + term, 1 + term): sum w x x', as far as the subject is seen there
    exact: Array  # the same for the values that are not censored
    terms: Array  # sum w x x'
    n_seen: int  # subjects, without weights
    n_values: float  # weighted

    @property
    def n_subjects(self) -> float:
        """Weighted."""
        return float(self.terms[0, 0])


def effect_sums(reduce: Reducer, spec: Specification, effects: Array) -> EffectSums:
    return Offset(spec.basis, effects).before(reduce)(partial(block_sums, spec), added)


def block_sums(spec: Specification, block: Block) -> EffectSums:
    most = CELLS // (spec.basis.size + 6) ** 2
    parts = block.parts(most)
    if block.changes.shape[1]:
        parts = block.runs(max(CELLS // (2 * spec.basis.size * regressors(block).shape[1]), 2000))
    return added([_part(posterior_of(spec, part)) for part in parts])


def regressors(block: Block) -> Array:
    """x, by subject."""
    ones = np.ones((block.n_subjects, 1))
    return ones if block.terms is None else np.hstack([ones, block.terms])


def on_splines(basis: Basis, block: Block, rows: Array) -> tuple[Array, Array]:
    """(subject, spline): B' rows; and how far the subject is seen on the spline, from 0 to 1."""
    from soapxr._kernels.splines import spline_sums

    return spline_sums(block.offsets, block.time, rows, *basis.locator, basis.pieces)


def of_changes(basis: Basis, block: Block, rows: Array) -> list[Array]:
    """For each term that changes, B' (its change times the rows)."""
    return [on_splines(basis, block, rows * each)[0] for each in block.changes.T]


def total_gradient(basis: Basis, block: Block, alpha: Array) -> Array:
    """`EffectSums.gradient`."""
    result = (block.weights[:, None] * regressors(block)).T @ on_splines(basis, block, alpha)[0]
    for k, each in enumerate(of_changes(basis, block, alpha), -block.changes.shape[1]):
        result[k] += block.weights @ each
    return np.asarray(result.ravel())


def gradient_of(spec: Specification, block: Block) -> Array:
    """`total_gradient` by the vector kernel, without the other sums."""
    if block.terms is None:  # needs no alpha
        return shrinkage_sums(over(block), spec, NORMAL).gradient[:, 0]
    return np.add.reduce(  # type: ignore[no-any-return]
        [
            total_gradient(spec.basis, part, sums_and_alpha(spec, part)[1])
            for part in block.runs(ROWS)
        ]
    )


def regressors_by_spline(basis: Basis, block: Block) -> Array:
    """(spline, subject, 1 + term): the mean of x over the rows under each spline."""
    x, ones = regressors(block), np.ones(len(block.time))
    result, total = np.tile(x, (basis.size, 1, 1)), on_splines(basis, block, ones)[0] + 1e-300
    for k, each in enumerate(of_changes(basis, block, ones), -block.changes.shape[1]):
        result[:, :, k] += (each / total).T
    return result


def whitened(posterior: SubjectPosterior) -> tuple[Array, Array]:
    """See `whitened_design`."""
    from soapxr._kernels.dense import apply, lower_roots
    from soapxr._kernels.design import whitened_design

    block, basis, chain = posterior.block, posterior.spec.basis, posterior.chain
    x, solved = regressors(block), np.ascontiguousarray(posterior.solved[:, 1:])
    gains = apply(block.offsets, solved, lower_roots(posterior.variance))
    parts = (chain.decay, chain.gain, chain.precision), gains, (*basis.locator, basis.pieces)
    rows, scores = whitened_design(block.offsets, block.time, x, block.changes, *parts)
    return rows[:, : x.shape[1] * basis.size], scores[:, :, : x.shape[1] * basis.size]


def _present(basis: Basis, block: Block) -> Array:
    x, seen = regressors(block), on_splines(basis, block, block.value)[1]
    if block.changes.shape[1]:
        x = regressors_by_spline(basis, block)
        return np.asarray((x * (seen.T * block.weights)[:, :, None]).swapaxes(1, 2) @ x)
    products = ((block.weights[:, None] * x)[:, :, None] * x[:, None]).reshape(len(x), -1)
    return np.asarray((seen.T @ products).reshape(basis.size, x.shape[1], -1))


def _normal(posterior: SubjectPosterior, weight: Array) -> list[Array]:
    """`normal`, `squared` and `pooled`."""
    block, size = posterior.block, posterior.spec.basis.size
    if block.terms is None and block.weight is None:  # needs no matrix for each subject
        return [mean_information(posterior.spec, block)] * 3
    powers = [1] if block.weight is None else [1, 2, 0]
    if block.changes.shape[1]:
        (rows, scores), found = whitened(posterior), []
        for power in powers:
            A, C, root = rows, scores, weight ** (power / 2)
            if block.weight is not None:
                A, C = A * root[block.owners, None], C * root[:, None, None]
            C = C.reshape(-1, A.shape[1])
            found.append(A.T @ A - C.T @ C)
    else:
        x, W = regressors(block), posterior.spline_information().reshape(len(weight), -1)
        products = (x[:, :, None] * x[:, None]).reshape(len(x), -1).T
        shape = x.shape[1], -1, size, size
        found = [stacked((products * weight**power @ W).reshape(shape)) for power in powers[:2]]
        found += [] if block.weight is None else [W.sum(axis=0).reshape(size, size)]
    return [found[0], found[len(found) // 2], found[-1][:size, :size]]


def _part(posterior: SubjectPosterior) -> EffectSums:
    block, basis = posterior.block, posterior.spec.basis
    x, weight = regressors(block), block.weights * (block.counts > 0)
    (normal, squared, pooled), present = _normal(posterior, weight), _present(basis, block)
    terms = (weight[:, None] * x).T @ x
    if count := block.changes.shape[1]:
        shares = np.repeat(weight / np.maximum(block.counts, 1), block.counts)
        terms[-count:, -count:] += block.changes.T * shares @ block.changes
    return EffectSums(
        normal,
        total_gradient(basis, block, posterior.alpha),
        squared,
        pooled,
        present,
        _present(basis, block.keep(block.sides == 0)) if len(block.added_noise) else present,
        terms,
        int(np.count_nonzero(weight)),
        float(weight @ block.counts),
    )
