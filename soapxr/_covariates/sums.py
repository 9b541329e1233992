"""Covariates' effects on blocks: taking them off, and the sums that estimate them."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.passes import Reducer
from soapxr._core.posterior import SubjectPosterior
from soapxr._core.specification import Specification
from soapxr._core.sums import added, stacked
from soapxr._covariates.effects import EffectSums
from soapxr._types import Array

T = TypeVar("T")
CELLS = 2**19  # of subjects' matrices at once


def less_effects(basis: Basis, effects: Array | None, block: Block) -> Block:
    from soapxr._kernels.dense import apply

    if effects is None or block.terms is None:
        return block
    shift = apply(block.offsets, basis.evaluate(block.time, effects), block.terms[:, :, None])
    return block.with_values(block.value - shift[:, 0] * basis.scale)


def without_effects(reduce: Reducer, basis: Basis, effects: Array | None) -> Reducer:
    """The reducer whose tasks see values less their effects."""
    if effects is None:
        return reduce
    return lambda task, combine: reduce(partial(_after, task, basis, effects), combine)


def _after(task: Callable[[Block], T], basis: Basis, effects: Array, block: Block) -> T:
    return task(less_effects(basis, effects, block))


def effect_sums(reduce: Reducer, spec: Specification, effects: Array) -> EffectSums:
    return without_effects(reduce, spec.basis, effects)(partial(_sums, spec), added)


def _sums(spec: Specification, block: Block) -> EffectSums:
    most = CELLS // (spec.basis.size + 6) ** 2
    return added([_part(SubjectPosterior(spec, part)) for part in block.parts(most)])


def _part(posterior: SubjectPosterior) -> EffectSums:
    block, C, size = posterior.block, posterior.spec.curves[:, 1:], posterior.spec.basis.size
    count, weight = block.n_subjects, block.weights * (block.counts > 0)
    x = np.column_stack([np.ones(count), np.asarray(block.terms)])
    gram, wx = posterior.spline_grams(posterior.left[:, None].copy()), weight[:, None] * x
    on_loadings = (gram[:, :size, :size].reshape(-1, size) @ C).reshape(count, size, -1)
    W = gram[:, :size, :size] - on_loadings @ posterior.variance @ on_loadings.swapaxes(1, 2)
    normal = (wx[:, :, None] * x[:, None]).reshape(count, -1).T @ W.reshape(count, -1)
    parts = (wx[:, :, None] * gram[:, None, :size, size]).reshape(count, -1)
    return EffectSums(
        stacked(normal.reshape(x.shape[1], x.shape[1], size, size)),
        parts.sum(axis=0),
        parts.T @ parts,
        wx.T @ x,
        np.array([(wx[:, 1:] ** power).sum(axis=0) for power in (2, 4)]),
        weight.sum(),
    )
