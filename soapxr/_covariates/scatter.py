"""The passes that collect the independent units' gradients, for the sandwich.

A unit is a subject or a cluster. Those of low leverage are only added up. The few others are
brought to the driver, where `sandwich` corrects each for its leverage.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.passes import Reducer, sums_and_alpha
from soapxr._core.posterior import posterior_of, with_sites
from soapxr._core.specification import Specification
from soapxr._covariates.sums import (
    ROWS,
    EffectSums,
    block_sums,
    constant_regressors,
    on_splines,
    regressors,
    regressors_by_spline,
    whitened,
)
from soapxr._covariates.units import Roots, Units, roots_of, subject_units
from soapxr._types import Array

LOW_LEVERAGE = 0.02  # below this, a unit's own correction would change no standard error by 1%
CELLS = 2**23  # numbers on the driver for the influential units, and for one pass over clusters


class Scatter(NamedTuple):
    ordinary: Array  # the sum of squares of the gradients of the units with low leverage
    pooled: Array  # that of B' alpha, over all subjects and without weights
    influential: Units
    n_units: int


class _Gradients(NamedTuple):
    """By unit."""

    keys: Array
    gradients: Array  # (unit, coefficient)
    leverages: Array  # (unit, spline): in a cross-sectional regression of those seen there


class Equations(Protocol):
    """The estimating equations of one variable's mean and effects, for a block."""

    def gradients(self, inverses: Array, block: Block, /) -> tuple[Array, Array, Array]:
        """Each subject's gradient and `leverages_of`, and `Scatter.pooled`."""

    def units(self, block: Block, /) -> Units: ...

    def matrices(self, block: Block, /) -> tuple[Array, Array]:
        """`normal` and `squared` of `EffectSums`."""


class OwnValues(NamedTuple):
    """Those that rest on the variable's own values."""

    spec: Specification

    def gradients(self, inverses: Array, block: Block) -> tuple[Array, Array, Array]:
        basis, x, alpha = self.spec.basis, regressors(block), sums_and_alpha(self.spec, block)[1]
        scores, weights = on_splines(basis, block, alpha)[0], block.weights[:, None]
        gradients = (weights * x)[:, :, None] * scores[0, :, None]
        if count := block.changes.shape[1]:
            gradients[:, -count:] += (weights * scores[1:]).swapaxes(0, 1)
        leverages = leverages_of(basis, inverses, block)
        return gradients.reshape(len(x), -1), leverages, scores[0].T @ scores[0]

    def units(self, block: Block) -> Units:
        return _subjects(self.spec, block)

    def matrices(self, block: Block) -> tuple[Array, Array]:
        sums = block_sums(self.spec, block)
        return sums.normal, sums.squared


def scatter_of(reduce: Reducer, equations: Equations, sums: EffectSums, n_clusters: int) -> Scatter:
    """About the curves that the `equations` and `reduce` take off the values."""
    ridge = 1e-9 * sums.n_subjects * np.eye(len(sums.terms))
    inverses = np.linalg.inv(sums.present + ridge)
    if n_clusters:
        return _of_clusters(reduce, equations, inverses, n_clusters, len(sums.normal))
    low = max(LOW_LEVERAGE, len(sums.normal) ** 2 / CELLS / 2)
    ordinary, pooled, block = reduce(partial(_subject_sums, equations, inverses, low), _added_up)
    return Scatter(ordinary, pooled, equations.units(block), sums.n_seen)


def _added_up(parts: list[tuple[Array, Array, Block]]) -> tuple[Array, Array, Block]:
    ordinary, pooled, blocks = zip(*parts, strict=True)
    return np.sum(ordinary, 0), np.sum(pooled, 0), Block.join(list(blocks))


def leverages_of(basis: Basis, inverses: Array, block: Block) -> Array:
    """`_Gradients.leverages` of subjects."""
    by_spline = zip(regressors_by_spline(basis, block), inverses, strict=True)
    found = [np.einsum("ij,ij->i", x @ inverse, x) * seen for (x, seen), inverse in by_spline]
    return np.asarray((np.array(found) * block.weights).T)


def _subject_sums(
    equations: Equations, inverses: Array, low: float, block: Block
) -> tuple[Array, Array, Block]:
    parts = []
    for part in block.runs(ROWS):
        gradients, leverages, pooled = equations.gradients(inverses, part)
        leverage = leverages.max(axis=1)
        gradients *= ((leverage <= low) / np.sqrt(1 - np.minimum(leverage, low)))[:, None]
        parts.append((gradients.T @ gradients, pooled, part.take(np.flatnonzero(leverage > low))))
    return _added_up(parts)


def _subjects(spec: Specification, block: Block) -> Units:
    if block.changes.shape[1] and block.n_subjects:
        return whitened_units(spec.basis.size, block, whitened(spec, with_sites(spec, block)[0]))
    splines = spec.basis.at(spec.basis.position(block.time))
    scores, information = posterior_of(spec, block).against(splines)
    root, inverse = roots_of(information)
    partner = Roots(regressors(block), root, root[:, :, :0])
    return subject_units(partner, np.einsum("ijk,ik->ij", inverse, scores), block.weight)


def whitened_units(size: int, block: Block, rows: Array) -> Units:
    """A subject's whitened rows are a root. Where they are many, a triangle stands for them."""
    most = min(block.counts.max(initial=1), rows.shape[1] - 1)
    roots = np.zeros((block.n_subjects, most, rows.shape[1]))
    for root, own in zip(roots, np.split(rows, block.offsets[1:-1]), strict=False):
        root[: len(own)] = own if len(own) <= most else np.linalg.qr(own, mode="r")[:most]
    partner = Roots(constant_regressors(block), roots[:, :, :size], roots[:, :, size:-1])
    return subject_units(partner, roots[:, :, -1], block.weight)


def _by_key(parts: list[_Gradients]) -> _Gradients:
    keys, *columns = (np.concatenate(each) for each in zip(*parts, strict=True))
    distinct, places = np.unique(keys, return_inverse=True)
    shape = len(distinct), len(keys)
    members = sparse.csc_array((np.ones(len(keys)), places, np.arange(len(keys) + 1)), shape)
    return _Gradients(distinct, *(members @ each for each in columns))


def _merged(parts: list[tuple[_Gradients, Array]]) -> tuple[_Gradients, Array]:
    found, pooled = zip(*parts, strict=True)
    return _by_key(list(found)), np.sum(pooled, 0)


def _cluster_gradients(
    equations: Equations, inverses: Array, turn: int, turns: int, block: Block
) -> tuple[_Gradients, Array]:
    parts = []
    for part in block.runs(ROWS):
        gradients, leverages, pooled = equations.gradients(inverses, part)
        keys = np.asarray(part.cluster)
        own = (np.floor(keys * turns) == turn) & (part.counts > 0)
        parts.append((_by_key([_Gradients(keys[own], gradients[own], leverages[own])]), pooled))
    return _merged(parts)


def _of_clusters(
    reduce: Reducer, equations: Equations, inverses: Array, n_clusters: int, size: int
) -> Scatter:
    """Millions of families take several passes, each for a range of their keys."""
    turns, most = -(-n_clusters * size // CELLS), max(CELLS // size**2, 32)
    ordinary, count = np.zeros((size, size)), 0
    top = _Gradients(np.zeros(0), np.zeros((0, size)), np.zeros((0, len(inverses))))
    for turn in range(turns):
        found, pooled = reduce(
            partial(_cluster_gradients, equations, inverses, turn, turns), _merged
        )
        count += len(found.keys)
        found = _Gradients(*map(np.concatenate, zip(top, found, strict=True)))
        leverage = found.leverages.max(axis=1)
        chosen = np.argsort(-leverage.round(9), kind="stable")[:most]
        chosen = chosen[leverage[chosen] > LOW_LEVERAGE]
        top = _Gradients(*(each[chosen] for each in found))
        # A cluster's leverage is spread over all the regressors.
        shares = np.minimum(leverage * len(inverses) / size, 0.5)
        rest = np.delete(found.gradients / np.sqrt(1 - shares)[:, None], chosen, axis=0)
        ordinary += rest.T @ rest
    matrices = np.zeros((2, 0, size, size))
    if len(top.keys):
        matrices = reduce(partial(_cluster_matrices, equations, top.keys, size), np.add.reduce)
    root, inverse = roots_of(matrices[1])
    residuals = np.einsum("ijk,ik->ij", inverse, top.gradients)
    units = Units(Roots.whole(root), Roots.whole(inverse @ matrices[0]), residuals)
    return Scatter(ordinary, pooled, units, count)


def _cluster_matrices(equations: Equations, keys: Array, size: int, block: Block) -> Array:
    """`Equations.matrices` of each of these clusters."""
    result, own = np.zeros((2, len(keys), size, size)), np.asarray(block.cluster)
    for k, key in enumerate(keys):
        if len(members := np.flatnonzero(own == key)):
            result[:, k] = equations.matrices(block.take(members))
    return result
