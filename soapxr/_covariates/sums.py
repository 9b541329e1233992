"""The normal equations of the mean and the effects, summed over subjects: equation 14."""

from functools import partial
from typing import NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._core.information import mean_information
from soapxr._core.passes import Reducer
from soapxr._core.posterior import SubjectPosterior, posterior_of
from soapxr._core.specification import Specification
from soapxr._core.sums import added, stacked
from soapxr._covariates.offset import Offset
from soapxr._types import Array

CELLS = 2**19  # of subjects' matrices at once


class EffectSums(NamedTuple):
    """Over subjects, for x = (1, terms), the weight w, and W = B' V^-1 B."""

    normal: Array  # sum w x x' (x) W
    gradient: Array  # sum w x (x) B' alpha
    squared: Array  # sum w^2 x x' (x) W, which is the gradient's variance under the model
    pooled: Array  # sum W
    present: Array  # (spline, 1 + term, 1 + term): sum w x x', as far as the subject is seen there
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
    return added([_part(posterior_of(spec, part)) for part in block.parts(most)])


def regressors(block: Block) -> Array:
    """x, by subject."""
    ones = np.ones((block.n_subjects, 1))
    return ones if block.terms is None else np.hstack([ones, block.terms])


def on_splines(posterior: SubjectPosterior) -> tuple[Array, Array]:
    """(subject, spline): B' alpha; and how far the subject is seen on the spline, from 0 to 1."""
    from soapxr._kernels.splines import spline_sums

    basis, block = posterior.spec.basis, posterior.block
    return spline_sums(block.offsets, block.time, posterior.alpha, *basis.locator, basis.pieces)


def _part(posterior: SubjectPosterior) -> EffectSums:
    block, size = posterior.block, posterior.spec.basis.size
    x, weight = regressors(block), block.weights * (block.counts > 0)
    (scores, seen), wx = on_splines(posterior), weight[:, None] * x
    products = (wx[:, :, None] * x[:, None]).reshape(len(x), -1)
    if block.terms is None and block.weight is None:  # needs no matrix for each subject
        normal = squared = pooled = mean_information(posterior.spec, block)
    else:
        W, shape = posterior.spline_information().reshape(len(x), -1), (x.shape[1], -1, size, size)
        normal = squared = stacked((products.T @ W).reshape(shape))
        pooled = normal[:size, :size]
        if block.weight is not None:
            squared = stacked((weight * products.T @ W).reshape(shape))
            pooled = W.sum(axis=0).reshape(size, size)
    return EffectSums(
        normal,
        (wx.T @ scores).ravel(),
        squared,
        pooled,
        (seen.T @ products).reshape(size, x.shape[1], -1),
        wx.T @ x,
        int(np.count_nonzero(weight)),
        float(weight @ block.counts),
    )
