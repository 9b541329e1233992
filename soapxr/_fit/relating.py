"""The passes that show how the variables of a joint model go together."""

from collections.abc import Iterable, Sequence
from functools import partial, reduce

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.conditioning import Conditioned
from soapxr._blocks.effects import less_effects
from soapxr._blocks.graph import Blocks
from soapxr._blocks.survey import scramble
from soapxr._fit.fitted import Fitted
from soapxr._types import Array
from soapxr._updates.coupling import (
    CouplingSums,
    VisitSums,
    correlation,
    given_others,
    same_visit,
    slots_of,
)
from soapxr._updates.sums import Fields, added

CELLS = 2**18
REFINEMENTS, REFINING_WORK = 4, 2e8
FEW_VARIABLES, MOST_DOUBT = 4, 0.3
VISIT_SUBJECTS = 20_000  # enough to tell how errors at one visit go together
Both = tuple[CouplingSums, VisitSums]


def relate(blocks: Blocks, fits: list[Fitted], shapes: list[Array]) -> tuple[Array, Array]:
    """Sigma and N of equation 16."""
    specs = [each.specification for each in fits]
    stride = blocks.n_subjects // VISIT_SUBJECTS + 1
    sums, visits = blocks(partial(_sums, fits, shapes, stride), _added)
    latent = correlation(specs, shapes, sums)
    # That was one step from independence, which is enough where subjects are many.
    small = blocks.n_subjects * (1e4 + len(latent) ** 3) < REFINING_WORK
    for _ in range(REFINEMENTS if small else 0):
        sums = blocks(partial(_refining, fits, shapes, latent), added)
        latent = (latent + correlation(specs, shapes, sums)) / 2
    # Each pair's error is small, but over many variables they add up.
    doubt = max(1 - FEW_VARIABLES / len(fits), 0) * (len(latent) / blocks.n_subjects) ** 0.5
    doubt = min(doubt, MOST_DOUBT)
    return (1 - doubt) * latent + doubt * np.eye(len(latent)), same_visit(shapes, latent, visits)


def as_fitted(fits: list[Fitted], blocks: Sequence[Block]) -> list[Block]:
    """Each variable's rows as its fit saw them: screened, transformed and less any effects."""
    return [
        less_effects(f.basis, f.effects and f.effects.curves, f.screen.for_fitting(block))
        for f, block in zip(fits, blocks, strict=True)
    ]


def _refining(
    fits: list[Fitted], shapes: list[Array], latent: Array, *blocks: Block
) -> CouplingSums:
    return _part(fits, shapes, as_fitted(fits, blocks), latent)


def _added(parts: list[Both]) -> Both:
    return added([latent for latent, _ in parts]), added([visits for _, visits in parts])


def _sums(fits: list[Fitted], shapes: list[Array], stride: int, *blocks: Block) -> Both:
    screened = as_fitted(fits, blocks)
    most = max(CELLS // sum(1 + each.shape[1] ** 2 for each in shapes), 500)
    # Subjects are picked by a hash of their own rows, so that chunking plays no part.
    keys = np.sum([block.by_subject(block.time + block.value) for block in blocks], axis=0)
    picked = scramble(keys.view(np.uint64)) % np.uint64(stride) == 0
    few = [block.keep(picked[block.owners]) for block in screened]
    parts = zip(*(block.parts(most) for block in screened), strict=True)
    visits = zip(
        *(block.take(np.union1d(np.flatnonzero(picked), [0])).parts(500) for block in few),
        strict=True,
    )
    return _total(_part(fits, shapes, p) for p in parts), _total(
        _visits(fits, shapes, p) for p in visits
    )


def _total(parts: Iterable[Fields]) -> Fields:
    return reduce(lambda total, part: added([total, part]), parts)


def _visits(fits: list[Fitted], shapes: list[Array], blocks: Sequence[Block]) -> VisitSums:
    visits, slots = np.unique(np.concatenate([block.visits for block in blocks])), slots_of(shapes)
    errors, precision = np.zeros((2, len(visits), len(fits)))
    latent = np.zeros((len(visits), slots[-1].stop))
    for v, (fitted, block) in enumerate(zip(fits, blocks, strict=True)):
        given, rows = (
            Conditioned(fitted.specification, block),
            np.searchsorted(visits, block.visits),
        )
        miss, variance = given.held_out()
        errors[rows, v], precision[rows, v] = np.clip(miss / np.sqrt(variance), -4, 4), 1 / variance
        solved = given.whole_solve(fitted.basis.evaluate(block.time, shapes[v]))
        latent[rows, slots[v]] = solved * np.sqrt(variance)[:, None]
    weight, seen = blocks[0].weights[visits.real.astype(np.int64)], np.sign(precision)
    return VisitSums(
        (weight * errors.T) @ errors,
        (weight * latent.T) @ latent,
        (weight * seen.T) @ seen,
        weight @ precision,
    )


def _part(
    fits: list[Fitted], shapes: list[Array], blocks: Sequence[Block], latent: Array | None = None
) -> CouplingSums:
    pairs = [
        Conditioned(f.specification, block).against(f.basis.evaluate(block.time, H))
        for f, H, block in zip(fits, shapes, blocks, strict=True)
    ]
    weight = blocks[0].weights
    sizes = weight * np.array([np.square(own).sum(axis=1) for own, _ in pairs])
    traces = np.array([np.einsum("ijj->i", own) for _, own in pairs])
    u, Q, products = np.hstack([own for own, _ in pairs]), [own for _, own in pairs], np.zeros(1)
    if latent is not None:
        u, Q, rest = given_others(u, Q, latent)
        products = np.tensordot(weight, rest, 1)
    flat = np.hstack([own.reshape(len(u), -1) for own in Q])
    scatter = np.array([sizes @ sizes.T, weight * traces @ traces.T])
    return CouplingSums(products + weight * u.T @ u, weight * flat.T @ flat, scatter)
