"""The normal equations of the mean and the effects, summed over subjects: equation 14."""

from functools import partial
from typing import NamedTuple

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.information import mean_information
from soapxr._core.passes import Reducer, over, shrinkage_sums, sums_and_alpha
from soapxr._core.posterior import chain_of, posterior_of, with_sites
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
    parts = block.parts(CELLS // (spec.basis.size + 6) ** 2)
    if block.changes.shape[1]:
        parts = block.runs(max(CELLS // (spec.basis.size * regressors(block).shape[1]), 2000))
    return added([_part(spec, with_sites(spec, part)[0]) for part in parts])


def regressors(block: Block) -> Array:
    """x, by subject."""
    ones = np.ones((block.n_subjects, 1))
    return ones if block.terms is None else np.hstack([ones, block.terms])


def on_splines(basis: Basis, block: Block, rows: Array) -> tuple[Array, Array]:
    """B' rows, and the same with the rows times each change: (1 + change, subject, spline).

    Also how far each subject is seen on each spline, from 0 to 1.
    """
    from soapxr._kernels.splines import spline_sums

    return spline_sums(block.offsets, block.time, rows, block.changes, basis.for_kernels)


def total_gradient(basis: Basis, block: Block, alpha: Array) -> Array:
    """`EffectSums.gradient`."""
    scores = on_splines(basis, block, alpha)[0]
    result = (block.weights[:, None] * regressors(block)).T @ scores[0]
    result[len(result) + 1 - len(scores) :] += block.weights @ scores[1:]
    return np.asarray(result.ravel())


def gradient_of(spec: Specification, block: Block) -> Array:
    """`total_gradient` by the vector kernel, without the other sums."""
    if block.terms is None:  # needs no alpha
        return shrinkage_sums(over(block), spec, NORMAL).gradient[:, 0]
    parts = [total_gradient(spec.basis, x, sums_and_alpha(spec, x)[1]) for x in block.runs(ROWS)]
    return np.asarray(np.sum(parts, axis=0))


def regressors_by_spline(basis: Basis, block: Block) -> tuple[Array, Array]:
    """(1 + term, subject, spline): the mean of x under each spline; and how far it is seen."""
    totals, seen = on_splines(basis, block, np.ones(len(block.time)))
    result = np.repeat(regressors(block).T[:, :, None], basis.size, axis=2)
    result[len(result) + 1 - len(totals) :] += totals[1:] / (totals[0] + 1e-300)
    return result, seen


def whitened(spec: Specification, block: Block) -> tuple[Array, Array]:
    """See `whitened_design`. The block has no limits, but may have their sites."""
    from soapxr._kernels.dense import apply
    from soapxr._kernels.design import whitened_design

    x, chain = regressors(block), chain_of(spec, block, np.ones(len(block.time), bool))
    design = block.offsets, block.time, x, block.changes, spec.basis.for_kernels
    columns = spec.columns(block.time, block.value)
    if spec.variances is not None:
        own = spec.variances_of(block)
        columns[:, 1:] = apply(block.offsets, columns[:, 1:].copy(), own.roots[own.cells])
    rows, scores = whitened_design(*design, columns, chain[1:4])
    width = x.shape[1] * spec.basis.size + 1
    return rows[:, :width], scores[:, :, :width]


def _present(basis: Basis, block: Block) -> Array:
    x, seen = regressors_by_spline(basis, block)
    return np.asarray((x * (seen * block.weights[:, None])).transpose(2, 0, 1) @ x.T)


def _constant_sums(spec: Specification, block: Block) -> list[Array]:
    """The first four of `EffectSums`."""
    if block.terms is None and block.weight is None:  # needs no matrix for each subject
        normal = mean_information(spec, block)
        return [normal, gradient_of(spec, block), normal, normal]
    posterior, size = posterior_of(spec, block), spec.basis.size
    gradient = total_gradient(spec.basis, block, posterior.alpha)
    x, W = regressors(block), posterior.spline_information().reshape(block.n_subjects, -1)
    products = ((block.weights[:, None] * x)[:, :, None] * x[:, None]).reshape(len(x), -1)
    normal = stacked((products.T @ W).reshape(x.shape[1], -1, size, size))
    if block.weight is None:
        return [normal, gradient, normal, normal[:size, :size]]
    squared = stacked((block.weight * products.T @ W).reshape(x.shape[1], -1, size, size))
    return [normal, gradient, squared, W.sum(axis=0).reshape(size, size)]


def _changing_sums(spec: Specification, block: Block) -> list[Array]:
    """The same where the subjects' matrices are no Kronecker products."""
    (rows, scores), size = whitened(spec, block), spec.basis.size

    def gram(root: Array | None) -> Array:
        A = rows if root is None else rows * root[block.owners, None]
        C = (scores if root is None else scores * root[:, None, None]).reshape(-1, A.shape[1])
        return np.asarray(A.T @ A - C.T @ C)

    normal = squared = pooled = gram(None)
    if block.weight is not None:
        normal, squared = gram(np.sqrt(block.weight)), gram(block.weight)
    return [normal[:-1, :-1], normal[-1, :-1], squared[:-1, :-1], pooled[:size, :size]]


def _part(spec: Specification, block: Block) -> EffectSums:
    x, weight = regressors(block), block.weights * (block.counts > 0)
    terms, present = (weight[:, None] * x).T @ x, _present(spec.basis, block)
    if count := block.changes.shape[1]:
        shares = np.repeat(weight / np.maximum(block.counts, 1), block.counts)
        terms[-count:, -count:] += block.changes.T * shares @ block.changes
    normal, gradient, squared, pooled = (_changing_sums if count else _constant_sums)(spec, block)
    exact = _present(spec.basis, block.keep(block.sides == 0)) if block.sides.any() else present
    counts = int(np.count_nonzero(weight)), float(weight @ block.counts)
    return EffectSums(normal, gradient, squared, pooled, present, exact, terms, *counts)
