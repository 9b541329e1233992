"""What each subject's values say about its scores, in a few numbers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._blocks.block import Block
from soapxr._blocks.conditioning import gram_of
from soapxr._blocks.effects import less_effects
from soapxr._fit.fitted import Fitted
from soapxr._fit.joint import Joint, fits_of
from soapxr._model.domain import Domain
from soapxr._model.history import History
from soapxr._types import Array
from soapxr._updates.coupling import slots_of, where_seen
from soapxr._updates.specification import Specification

FEWEST_DIRECTIONS, MOST_DIRECTIONS = 3, 8
LEAST_SHARE = 5e-4  # of the scores' variance, for a direction in which groups may differ
CELLS = 2**17  # at once, so that they stay in cache


class Directions(NamedTuple):
    """All variables' z side by side are turn @ u, with u ~ (0, I). Groups differ in its first."""

    turn: Array
    size: int
    extra: Array  # (spline, shape): further loadings of a lone variable, after its own

    @classmethod
    def of(cls, model: Fitted | Joint) -> Directions:
        """The principal ones, each variable divided by its standard deviation."""
        factors = [
            e.factor / np.sqrt(np.square(e.factor).sum() + e.residual.total)
            for e in (fitted.estimate for fitted in fits_of(model))
        ]
        correlation = np.eye(sum(map(len, factors)))
        if isinstance(model, Joint):
            ours, theirs = (
                np.concatenate(
                    [s.start + np.arange(n) for s, n in zip(slots, model.loadings, strict=True)]
                )
                for slots in (slots_of(factors), slots_of(model.shapes))
            )
            correlation[np.ix_(ours, ours)] = model.correlation[np.ix_(theirs, theirs)]
        root = np.linalg.cholesky(correlation)
        _, spread, axes = np.linalg.svd(linalg.block_diag(*factors) @ root)
        count = np.count_nonzero(spread**2 > LEAST_SHARE * spread @ spread)
        turn, count = root @ axes.T, int(min(count, MOST_DIRECTIONS))
        first, *others = fits_of(model)
        wanted = 0 if others else max(FEWEST_DIRECTIONS - count, 0)
        extra = _smooth_shapes(first.specification, turn[:, :count], wanted)
        order = np.r_[:count, len(turn) : len(turn) + wanted, count : len(turn)]
        turn = linalg.block_diag(turn, np.eye(wanted))[:, order]
        return cls(turn, max(count + wanted, 1), extra)

    def of_each(self, fits: list[Fitted]) -> list[tuple[Specification, Array]]:
        """Each variable's model with the extra loadings, and its rows of `turn`."""
        first, *others = (fitted.specification for fitted in fits)
        specs = [first._replace(curves=np.hstack([first.curves, self.extra])), *others]
        slots = slots_of([spec.curves[:, 1:] for spec in specs])
        return [(spec, self.turn[slot]) for spec, slot in zip(specs, slots, strict=True)]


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


class Evidence(NamedTuple):
    """Subjects lie along the last axis, so that small matrices are worked on many at a time."""

    gram: Array  # [r, L]' R^-1 [r, L], with L the directions' loadings and the others part of R
    counts: Array
    weights: Array

    @classmethod
    def join(cls, parts: Sequence[Evidence]) -> Evidence:
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    def take(self, subjects: Array | slice) -> Evidence:
        return Evidence(*(np.ascontiguousarray(each[..., subjects]) for each in self))

    def parts(self) -> list[Evidence]:
        most = max(CELLS // len(self.gram) ** 2, 4096)
        if len(self.counts) <= most:
            return [self]
        return [self.take(slice(k, k + most)) for k in range(0, len(self.counts), most)]


def for_fitting(fits: list[Fitted], directions: Directions, *blocks: Block) -> Evidence:
    """From the values that would shape the population's curves."""
    kept = [
        less_effects(f.basis, f.effects and f.effects.curves, f.screen.for_fitting(block))
        for f, block in zip(fits, blocks, strict=True)
    ]
    return _evidence(fits, directions, kept)


def from_histories(
    fits: list[Fitted], directions: Directions, domain: Domain, *blocks: Block
) -> Evidence:
    """From the values that shape each subject's own curves."""
    kept = [History(f, domain, block).block for f, block in zip(fits, blocks, strict=True)]
    return _evidence(fits, directions, kept)


def _evidence(fits: list[Fitted], directions: Directions, blocks: list[Block]) -> Evidence:
    most = max(CELLS // (len(directions.turn) + 1) ** 2, 100)
    runs = zip(*(block.parts(most) for block in blocks), strict=True)
    gram = np.concatenate([_gram(fits, directions, run) for run in runs], axis=-1)
    counts = np.sum([block.counts for block in blocks], axis=0)
    return Evidence(gram, counts, blocks[0].weights * (counts > 0))


def _gram(fits: list[Fitted], directions: Directions, blocks: Sequence[Block]) -> Array:
    size, end = len(directions.turn) + 1, directions.size + 1
    gram = np.zeros((blocks[0].n_subjects, size, size))
    for (spec, turn), block in zip(directions.of_each(fits), blocks, strict=True):
        turn = linalg.block_diag(1, turn)
        half = np.tensordot(gram_of(spec, block), turn, (1, 0))
        gram += np.tensordot(half, turn, (1, 0))
    if end < size:
        others = np.linalg.solve(gram[:, end:, end:] + np.eye(size - end), gram[:, end:, :end])
        gram = gram[:, :end, :end] - gram[:, :end, end:] @ others
    return np.moveaxis(gram, 0, -1)
