"""What each subject's values say about its scores, in a few numbers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from soapxr._classes.directions import Directions
from soapxr._classes.imputation import FITTING_DRAWS, Imputed, imputed, imputed_rows
from soapxr._classes.predictors import Inputs
from soapxr._classes.shared_errors import with_shared_errors
from soapxr._core.block import Block
from soapxr._core.own_variances import NORMAL_DF
from soapxr._core.posterior import gram_of, posterior_of, with_sites
from soapxr._core.specification import Specification
from soapxr._core.sums import added
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.curve_posterior import curves_of
from soapxr._prediction.domain import Domain
from soapxr._types import Array

# Within a group; without it, noiseless values would cancel to no digits at all.
LEAST_SPREAD = 0.002
UNSEEN = 1e-4  # a precision so far below the scores' own that it shows nothing
CELLS = 2**17  # at once, so that they stay in cache


class SufficientStatistics(NamedTuple):
    """Subjects lie along the last axis, so that small matrices are worked on many at a time.

    L has the directions' loadings. There is one draw, unless some values are censored.
    """

    square: Array  # (draw): r' R^-1 r, for the part of r along L
    moment: Array  # (draw, direction): L' R^-1 r
    log_weight: Array  # (draw): importance weights, whose mean is 1
    gram: Array  # L' R^-1 L
    terms: Array  # (term): the model's constant covariates, then the other predictors
    weights: Array
    cluster: Array  # no rows, or one with `Block.cluster`
    ends: Array  # the first and the last time

    @classmethod
    def join(cls, parts: Sequence[SufficientStatistics]) -> SufficientStatistics:
        return cls(*map(_joined, zip(*parts, strict=True)))

    def take(self, subjects: Array | slice) -> SufficientStatistics:
        return SufficientStatistics(*(np.ascontiguousarray(each[..., subjects]) for each in self))

    def with_draws(self, count: int) -> SufficientStatistics:
        return self._replace(
            square=self.square[:count],
            moment=self.moment[:count],
            log_weight=self.log_weight[:count],
        )

    def runs(self) -> Iterator[tuple[Array, SufficientStatistics]]:
        """Some subjects at a time, with their places. Those without censoring have one draw."""
        if len(self.square) == 1:
            most, places = max(CELLS // len(self.gram) ** 2, 4096), np.arange(len(self.weights))
            for start in range(0, len(places), most):
                yield places[start : start + most], self.take(slice(start, start + most))
            return
        exact, most = self.square[0] == self.square[-1], CELLS // 8 // len(self.square)
        places = np.flatnonzero(exact)
        yield from ((places[own], part) for own, part in self.with_draws(1).take(places).runs())
        places = np.flatnonzero(~exact)
        for start in range(0, len(places), most):
            yield places[start : start + most], self.take(places[start : start + most])

    def parts(self) -> list[SufficientStatistics]:
        return [part for _, part in self.runs()]


def _joined(arrays: Sequence[Array]) -> Array:
    """Along the subjects. One draw is repeated where others have several."""
    shape = max(each.shape[:-1] for each in arrays)
    return np.concatenate([np.broadcast_to(a, (*shape, a.shape[-1])) for a in arrays], axis=-1)


class Summary(NamedTuple):
    """All that a fit keeps of a block."""

    statistics: SufficientStatistics
    # (variable, 3, subject): the first, a middle and the last value as they were recorded. A
    # censored value is infinite, and a subject without values has NaN.
    examples: Array

    @classmethod
    def join(cls, parts: Sequence[Summary]) -> Summary:
        statistics, examples = zip(*parts, strict=True)
        return cls(SufficientStatistics.join(statistics), _joined(examples))

    def take(self, subjects: Array) -> Summary:
        return Summary(self.statistics.take(subjects), self.examples[..., subjects])


def for_fitting(
    fits: list[VariableFit], directions: Directions, inputs: Inputs, *blocks: Block
) -> Summary:
    """From the values that would shape the population's curves."""
    own, terms, keys = inputs.split(blocks)
    pairs = zip(fits, own, strict=True)
    kept = [fitted.preprocess(block.with_columns(recorded=block.value)) for fitted, block in pairs]
    return Summary(
        _statistics(fits, directions, kept, terms, keys), np.array([*map(_examples, kept)])
    )


def from_curves(
    fits: list[VariableFit], directions: Directions, inputs: Inputs, domain: Domain, *blocks: Block
) -> SufficientStatistics:
    """From the values that shape each subject's own curves."""
    own, terms, keys = inputs.split(blocks)
    kept = [curves_of(f, domain, block).block for f, block in zip(fits, own, strict=True)]
    return _statistics(fits, directions, kept, terms, keys)


def _examples(block: Block) -> Array:
    result, seen = np.full((3, block.n_subjects), np.nan), np.flatnonzero(block.counts)
    first, last = block.offsets[seen], block.offsets[seen + 1] - 1
    rows = np.array([first, (first + last) // 2, last])
    result[:, seen] = np.where(block.sides[rows], np.inf, block.columns["recorded"][rows])
    return result


def _statistics(
    fits: list[VariableFit],
    directions: Directions,
    blocks: list[Block],
    terms: Array,
    keys: Array | None,
) -> SufficientStatistics:
    size, first = len(directions.rotation) + 1, blocks[0]
    draws = FITTING_DRAWS if any(imputed_rows(block).any() for block in blocks) else 0
    most = max(2 * CELLS // (size * (size + draws)), 100)
    runs = zip(*(block.parts(most) for block in blocks), strict=True)
    found = [
        _reduced(fits, directions, run, None if keys is None else keys[k * most : (k + 1) * most])
        for k, run in enumerate(runs)
    ]
    ends = np.full((2, first.n_subjects), [[np.inf], [-np.inf]])
    for block in blocks:
        seen = np.flatnonzero(block.counts)
        ends[0, seen] = np.minimum(ends[0, seen], block.time[block.offsets[seen]])
        ends[1, seen] = np.maximum(ends[1, seen], block.time[block.offsets[seen + 1] - 1])
    cluster = np.zeros((0, first.n_subjects)) if first.cluster is None else first.cluster[None]
    weights = first.weights * np.isfinite(ends[0])
    return SufficientStatistics._make(
        [*map(_joined, zip(*found, strict=True)), terms, weights, cluster, ends]
    )


def _noisiness(fitted: VariableFit, spec: Specification, block: Block) -> Array:
    """Each subject's variance over the model's."""
    if (distribution := fitted.calibration.noise_distribution).df == NORMAL_DF:
        return np.ones(block.n_subjects)
    return distribution.by_subject(posterior_of(spec, block))[0]


def _of_variable(
    spec: Specification,
    rotation: Array,
    block: Block,
    noisiness: Array,
    keys: Array | None,
    place: int,
) -> Imputed:
    if imputed_rows(block).any():
        sited, solved = with_sites(spec, block)[0], partial(posterior_of, spec)
        own = imputed(solved, spec.basis.scale, block, sited, noisiness, keys, place)
    else:
        own = Imputed.exact(gram_of(spec, block) / noisiness[:, None, None])
    return own._replace(moment=rotation.T @ own.moment, gram=between(rotation.T, own.gram))


def _reduced(
    fits: list[VariableFit], directions: Directions, blocks: Sequence[Block], keys: Array | None
) -> tuple[Array, Array, Array, Array]:
    """The first four fields of `SufficientStatistics`."""
    variables = directions.of_each(fits)
    noisiness = np.array([*map(_noisiness, fits, (spec for spec, _ in variables), blocks)])
    if (errors := directions.errors(fits)) is None:
        parts = [
            _of_variable(*variables[v], blocks[v], noisiness[v], keys, v) for v in range(len(fits))
        ]
    else:
        noisiness = errors.pooled_noise(noisiness)
        parts = [with_shared_errors(errors, variables, blocks, noisiness, keys)]
    square, moment, gram, log_density = added(parts)
    serial = [spec.variances_of(b).serial for (spec, _), b in zip(variables, blocks, strict=True)]
    quietest = np.minimum((noisiness * serial).min(axis=0), 1)

    # The other directions become part of R, and so does the variance floor of these.
    size = directions.size
    for j in range(len(gram) - 1, -1, -1):
        kept, variance = (j, 1) if j >= size else (size, LEAST_SPREAD)
        divisor = np.maximum(gram[j, j], 0) + 1 / variance
        column, along = gram[:kept, j], moment[:, j]
        square, moment, gram = _less(
            square, moment[:, :kept], gram[:kept, :kept], along, column, divisor
        )
    # R gives up the part of the serial terms that the scores now hold.
    for axis in directions.serial.T:
        column = axis @ gram
        divisor = np.minimum(axis @ column - 1 / quietest, -0.02 / quietest)
        square, moment, gram = _less(square, moment, gram, axis @ moment, column, divisor)

    # Residuals that no scores could explain say nothing of a subject's group, but they do weigh the
    # draws. A direction that its values do not show counts as an average miss.
    inverse = invert(gram / UNSEEN + np.eye(size)[..., None])[0]
    explained = np.einsum("min,ijn,mjn->mn", moment, inverse, moment) / UNSEEN
    logs = (explained - square) / 2 - log_density
    logs -= logs.max(axis=0)
    logs -= np.log(np.exp(logs).mean(axis=0))
    return explained + np.einsum("iin->n", inverse), moment, logs, gram


def _less(
    square: Array, moment: Array, gram: Array, along: Array, column: Array, divisor: Array
) -> tuple[Array, Array, Array]:
    """The Sherman-Morrison formula, for a change of rank one to R."""
    scaled = column / divisor
    return (
        square - along**2 / divisor,
        moment - along[:, None] * scaled,
        gram - column[:, None] * scaled,
    )


def between(left: Array, matrices: Array) -> Array:
    """left @ each of the symmetric (..., row, column, subject) @ left'."""
    return np.asarray(left @ (left @ matrices).swapaxes(-3, -2))


def invert(matrices: Array) -> tuple[Array, Array]:
    """In place, for (row, column, ...) that exceed the identity; and log determinants."""
    determinant = np.ones(matrices.shape[2:])
    for p in range(len(matrices)):
        pivot, column = np.maximum(matrices[p, p], 1), matrices[:, p].copy()
        determinant *= pivot
        matrices[:, p], matrices[p, p], column[p] = 0, 1, 0
        matrices[p] /= pivot
        matrices -= column[:, None] * matrices[p]
    return matrices, np.log(determinant)
