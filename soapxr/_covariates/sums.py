"""The sums over subjects from which the covariates' effects are estimated."""

from functools import partial

import numpy as np

from soapxr._core.block import Block
from soapxr._core.passes import Reducer
from soapxr._core.posterior import SubjectPosterior, posterior_of
from soapxr._core.specification import Specification
from soapxr._core.sums import added, stacked
from soapxr._covariates.effects import EffectSums
from soapxr._covariates.offset import Offset
from soapxr._types import Array

CELLS = 2**19  # of subjects' matrices at once


def effect_sums(reduce: Reducer, spec: Specification, effects: Array) -> EffectSums:
    return Offset(spec.basis, effects).before(reduce)(partial(_sums, spec), added)


def _sums(spec: Specification, block: Block) -> EffectSums:
    most = CELLS // (spec.basis.size + 6) ** 2
    return added([_part(posterior_of(spec, part)) for part in block.parts(most)])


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
