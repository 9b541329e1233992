"""What each subject's values say about its scores, in a few numbers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.block import Block
from soapxr._core.parameter_layout import slots_of
from soapxr._core.posterior import gram_of, posterior_of
from soapxr._core.specification import Specification
from soapxr._estimation.calibration import NORMAL_DF
from soapxr._estimation.fitted import VariableFit
from soapxr._multivariate.cross_covariance import where_seen
from soapxr._prediction.curve_posterior import curves_of
from soapxr._prediction.domain import Domain
from soapxr._prediction.model import FittedModel
from soapxr._types import Array

FEWEST_DIRECTIONS, MOST_DIRECTIONS = 3, 8
LEAST_SHARE = 5e-4  # of the scores' variance, for a direction in which groups may differ
# Within a group; without it, noiseless values would cancel to no digits at all.
LEAST_SPREAD = 0.002
UNSEEN = 1e-4  # a precision so far below the scores' own that it shows nothing
CELLS = 2**18  # at once, so that they stay in cache


class Directions(NamedTuple):
    """All variables' z side by side are rotation @ u, u ~ (0, I). Classes differ in its first."""

    rotation: Array
    size: int
    extra: Array  # (spline, shape): further loadings of a lone variable, after its own

    @classmethod
    def of(cls, model: FittedModel) -> Directions:
        """The principal ones, each variable divided by its standard deviation."""
        factors = [
            e.factor / np.sqrt(np.square(e.factor).sum() + e.residual.total)
            for e in (fitted.estimate for fitted in model.fits)
        ]
        correlation = np.eye(sum(map(len, factors)))
        ours, theirs = (
            np.r_[*(slice(s.start, s.start + n) for s, n in zip(each, model.loadings, strict=True))]
            for each in (slots_of(factors), slots_of(model.shapes))
        )
        correlation[np.ix_(ours, ours)] = model.correlation[np.ix_(theirs, theirs)]
        root = np.linalg.cholesky(correlation)
        _, deviations, axes = np.linalg.svd(linalg.block_diag(*factors) @ root)
        count = int(np.sum(deviations**2 > LEAST_SHARE * deviations @ deviations))
        rotation, count = root @ axes.T, min(count, MOST_DIRECTIONS)
        first, *others = model.fits
        wanted = 0 if others else max(FEWEST_DIRECTIONS - count, 0)
        extra = _smooth_shapes(first.specification, rotation[: first.estimate.rank, :count], wanted)
        order = np.r_[:count, len(rotation) : len(rotation) + wanted, count : len(rotation)]
        rotation = linalg.block_diag(rotation, np.eye(wanted))[:, order]
        return cls(rotation, max(count + wanted, 1), extra)

    def of_each(self, fits: list[VariableFit]) -> list[tuple[Specification, Array]]:
        """Each variable's model with the extra loadings, and its rows of `rotation`."""
        first, *others = (fitted.specification for fitted in fits)
        specs = [first._replace(curves=np.hstack([first.curves, self.extra])), *others]
        slots = slots_of([spec.curves[:, 1:] for spec in specs])
        return [(spec, self.rotation[slot]) for spec, slot in zip(specs, slots, strict=True)]


def _smooth_shapes(spec: Specification, directions: Array, count: int) -> Array:
    """What the directions leave of a level, a slope and a bend.

    A shape can tell groups apart and still vary too little to earn a component.
    """
    seen, loadings = where_seen(spec), spec.curves[:, 1:] @ directions
    steps = np.linspace(-1, 1, spec.basis.size)
    shapes = np.polynomial.legendre.legvander(steps, FEWEST_DIRECTIONS - 1)
    shapes = shapes @ np.linalg.inv(np.linalg.qr(seen @ shapes, "r"))
    shapes -= loadings @ np.linalg.lstsq(seen @ loadings, seen @ shapes)[0]
    axes = np.linalg.svd(seen @ shapes, full_matrices=False)[2][:count]
    return np.asarray(shapes @ axes.T * (spec.residual.total / 10) ** 0.5)


class SufficientStatistics(NamedTuple):
    """Subjects lie along the last axis, so that small matrices are worked on many at a time."""

    gram: Array  # [r, L]' R^-1 [r, L] for the directions' loadings L, and the part of r along them
    weights: Array
    ends: Array  # the first and the last time

    @classmethod
    def join(cls, parts: Sequence[SufficientStatistics]) -> SufficientStatistics:
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    def take(self, subjects: Array | slice) -> SufficientStatistics:
        return SufficientStatistics(*(np.ascontiguousarray(each[..., subjects]) for each in self))

    def parts(self) -> list[SufficientStatistics]:
        most = max(CELLS // len(self.gram) ** 2, 4096)
        if len(self.weights) <= most:
            return [self]
        return [self.take(slice(k, k + most)) for k in range(0, len(self.weights), most)]


def for_fitting(
    fits: list[VariableFit], directions: Directions, *blocks: Block
) -> SufficientStatistics:
    """From the values that would shape the population's curves."""
    kept = [fitted.preprocess(block) for fitted, block in zip(fits, blocks, strict=True)]
    return _statistics(fits, directions, kept)


def from_curves(
    fits: list[VariableFit], directions: Directions, domain: Domain, *blocks: Block
) -> SufficientStatistics:
    """From the values that shape each subject's own curves."""
    kept = [curves_of(f, domain, block).block for f, block in zip(fits, blocks, strict=True)]
    return _statistics(fits, directions, kept)


def _statistics(
    fits: list[VariableFit], directions: Directions, blocks: list[Block]
) -> SufficientStatistics:
    most = max(CELLS // (len(directions.rotation) + 1) ** 2, 100)
    runs = zip(*(block.parts(most) for block in blocks), strict=True)
    gram = np.concatenate([_gram(fits, directions, run) for run in runs], axis=-1)
    ends = np.full((2, blocks[0].n_subjects), [[np.inf], [-np.inf]])
    for block in blocks:
        seen = np.flatnonzero(block.counts)
        ends[0, seen] = np.minimum(ends[0, seen], block.time[block.offsets[seen]])
        ends[1, seen] = np.maximum(ends[1, seen], block.time[block.offsets[seen + 1] - 1])
    return SufficientStatistics(gram, blocks[0].weights * np.isfinite(ends[0]), ends)


def _gram(fits: list[VariableFit], directions: Directions, blocks: Sequence[Block]) -> Array:
    size, end = len(directions.rotation) + 1, directions.size + 1
    gram = np.zeros((size, size, blocks[0].n_subjects))
    for fitted, (spec, rotation), block in zip(fits, directions.of_each(fits), blocks, strict=True):
        if (distribution := fitted.calibration.noise_distribution).df == NORMAL_DF:
            own = gram_of(spec, block)
        else:
            posterior = posterior_of(spec, block)
            own = posterior.gram / distribution.by_subject(posterior)[0][:, None, None]
        gram += between(
            linalg.block_diag(1, rotation).T, np.ascontiguousarray(own.transpose(1, 2, 0))
        )
    # The other directions become part of R, and so does the variance floor of the others.
    for j in range(size - 1, 0, -1):
        kept, variance = (j, 1) if j >= end else (end, LEAST_SPREAD)
        column = gram[:kept, j] / np.sqrt(np.maximum(gram[j, j], 0) + 1 / variance)
        gram = gram[:kept, :kept] - column[:, None] * column
    # Residuals that no scores could explain say nothing of a subject's group. A direction that its
    # values do not show counts as an average miss.
    inverse = invert(gram[1:, 1:] / UNSEEN + np.eye(end - 1)[..., None])[0]
    gram[0, 0] = np.einsum("in,ijn,jn->n", gram[0, 1:], inverse, gram[0, 1:]) / UNSEEN
    gram[0, 0] += np.einsum("iin->n", inverse)
    return gram


def between(left: Array, matrices: Array) -> Array:
    """left @ each of the symmetric (row, column, subject) @ left'."""
    return np.asarray(left @ (left @ matrices).swapaxes(0, 1))


def invert(matrices: Array) -> tuple[Array, Array]:
    """In place, for (row, column, subject) that exceed the identity; and log determinants."""
    determinant = np.ones(matrices.shape[2])
    for p in range(len(matrices)):
        pivot, column = np.maximum(matrices[p, p], 1), matrices[:, p].copy()
        determinant *= pivot
        matrices[:, p], matrices[p, p], column[p] = 0, 1, 0
        matrices[p] /= pivot
        matrices -= column[:, None] * matrices[p]
    return matrices, np.log(determinant)
