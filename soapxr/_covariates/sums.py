"""The normal equations of the mean and the effects, summed over subjects: equation 14."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.information import mean_information
from soapxr._core.passes import Reducer, mean_gradient, sums_and_alpha
from soapxr._core.posterior import chain_of, posterior_of, with_sites
from soapxr._core.specification import Specification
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
        parts = runs_for(spec.basis, block)
    return added([_part(spec, with_sites(spec, part)[0]) for part in parts])


def runs_for(basis: Basis, block: Block) -> Iterator[Block]:
    """Those whose `whitened` rows fit in the cache."""
    return block.runs(max(CELLS // (basis.size * (1 + block.changes.shape[1])), 2000))


def regressors(block: Block) -> Array:
    """x, by subject."""
    ones = np.ones((block.n_subjects, 1))
    return ones if block.terms is None else np.hstack([ones, block.terms])


def row_regressors(block: Block) -> Array:
    x = regressors(block).repeat(block.counts, axis=0)
    x[:, x.shape[1] - block.changes.shape[1] :] += block.changes
    return x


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
        return mean_gradient(spec, block)
    parts = [total_gradient(spec.basis, x, sums_and_alpha(spec, x)[1]) for x in block.runs(ROWS)]
    return np.asarray(np.sum(parts, axis=0))


def regressors_by_spline(basis: Basis, block: Block) -> Iterator[tuple[Array, Array]]:
    """For each spline, the subjects' means of x under it, and how far they are seen there."""
    totals, seen = on_splines(basis, block, np.ones(len(block.time)))
    x, changes = regressors(block), (totals[1:] / (totals[0] + 1e-300)).T
    for k, change in enumerate(changes):
        yield (
            (x + np.pad(change, [(0, 0), (x.shape[1] - len(change.T), 0)]) if change.size else x),
            seen[:, k],
        )


def whitened(spec: Specification, block: Block) -> Array:
    """Y, with X' V^-1 X = Y'Y in each subject's rows. The block may have sites, but no limits.

    X holds the splines, their products with each term that changes, and the residual. The
    products with any other term are multiples of the splines.
    """
    from soapxr._kernels.dense import apply
    from soapxr._kernels.design import whitened_design

    x, chain = regressors(block), chain_of(spec, block, np.ones(len(block.time), bool))
    x = np.delete(x, slice(1, x.shape[1] - block.changes.shape[1]), axis=1)
    design = block.offsets, block.time, x, block.changes, spec.basis.for_kernels
    columns = spec.columns(block.time, block.value)
    if spec.variances is not None:
        own = spec.variances_of(block)
        columns[:, 1:] = apply(block.offsets, columns[:, 1:].copy(), own.roots[own.cells])
    return whitened_design(*design, columns, chain[1:4])[:, : x.shape[1] * spec.basis.size + 1]


def constant_regressors(block: Block) -> Array:
    x = regressors(block)
    return x[:, : x.shape[1] - block.changes.shape[1]]


def _present(basis: Basis, block: Block) -> Array:
    by_spline = regressors_by_spline(basis, block)
    return np.array([x.T * (seen * block.weights) @ x for x, seen in by_spline])


def _kronecker_sum(x: Array, weights: Array, W: Array) -> Array:
    """sum w x x' (x) W, for W (subject, spline, spline)."""
    count, size, upper = x.shape[1], W.shape[1], np.triu_indices(W.shape[1])
    columns, W, places = x.T.copy(), W[:, upper[0], upper[1]], np.empty((size, size), int)
    result = np.empty((count, count, W.shape[1]))
    for k in range(count):
        result[k, k:] = result[k:, k] = columns[k:] * (columns[k] * weights) @ W
    places[upper] = places.T[upper] = range(W.shape[1])
    return stacked(result[:, :, places])


def _constant_sums(spec: Specification, block: Block) -> list[Array]:
    """The first four of `EffectSums`."""
    if block.terms is None and block.weight is None:  # needs no matrix for each subject
        normal = mean_information(spec, block)
        return [normal, gradient_of(spec, block), normal, normal]
    posterior, size = posterior_of(spec, block), spec.basis.size
    gradient = total_gradient(spec.basis, block, posterior.alpha)
    x, W = regressors(block), posterior.spline_information()
    normal = _kronecker_sum(x, block.weights, W)
    if block.weight is None:
        return [normal, gradient, normal, normal[:size, :size]]
    return [normal, gradient, _kronecker_sum(x, block.weight**2, W), W.sum(axis=0)]


def _from_rows(size: int, block: Block, rows: Array) -> list[Array]:
    """The same from `whitened` rows. Only a corner of a subject's matrix is a Kronecker product."""
    rows, x = np.ascontiguousarray(rows), constant_regressors(block)
    members, rest = (np.arange(len(rows)), block.offsets), rows[:, size:]
    W, mixed = np.empty((len(x), size, size)), np.empty((len(x), size, rest.shape[1]))
    for k in range(size):
        own = sparse.csr_array((rows[:, k].copy(), *members), (len(x), len(rows))) @ rows
        W[:, k], mixed[:, k] = own[:, :size], own[:, size:]

    def gram(weights: Array) -> Array:
        side = np.tensordot(x.T * weights, mixed, 1).reshape(-1, rest.shape[1])
        scaled = rest * np.sqrt(weights)[block.owners, None]
        return np.block([[_kronecker_sum(x, weights, W), side], [side.T, scaled.T @ scaled]])

    normal = gram(block.weights)
    squared = normal if block.weight is None else gram(block.weight**2)
    return [normal[:-1, :-1], normal[-1, :-1], squared[:-1, :-1], W.sum(axis=0)]


def whitened_sums(basis: Basis, block: Block, rows: Array) -> EffectSums:
    return _with_counts(basis, block, _from_rows(basis.size, block, rows))


def _part(spec: Specification, block: Block) -> EffectSums:
    if block.changes.shape[1]:
        sums = whitened_sums(spec.basis, block, whitened(spec, block))
    else:
        sums = _with_counts(spec.basis, block, _constant_sums(spec, block))
    if block.sides.any():
        return sums._replace(exact=_present(spec.basis, block.keep(block.sides == 0)))
    return sums


def _with_counts(basis: Basis, block: Block, sums: list[Array]) -> EffectSums:
    x, weight = regressors(block), block.weights * (block.counts > 0)
    terms, present = (weight[:, None] * x).T @ x, _present(basis, block)
    if count := block.changes.shape[1]:
        shares = np.repeat(weight / np.maximum(block.counts, 1), block.counts)
        terms[-count:, -count:] += block.changes.T * shares @ block.changes
    counts = int(np.count_nonzero(weight)), float(weight @ block.counts)
    return EffectSums._make([*sums, present, present, terms, *counts])
