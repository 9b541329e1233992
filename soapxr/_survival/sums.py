"""One pass of a joint model: from blocks to sums of a fixed size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from soapxr._core.block import Block
from soapxr._core.sums import added
from soapxr._engine.load import Loaded
from soapxr._prediction.domain import Domain
from soapxr._survival.entry import Entrants, log_survival
from soapxr._survival.features import Shapes
from soapxr._survival.likelihood import Parameters, Posterior, Subjects, exposure_of
from soapxr._survival.outcome import CAUSE, ENTRY, EXIT, TERMS
from soapxr._survival.sample import counted
from soapxr._survival.summary import summaries, up_to
from soapxr._types import Array

CELLS = 2**19  # of subjects' summaries at once
BUCKETS = 2**14  # clusters are pooled at random into so many, which are still independent


class Sums(NamedTuple):
    likelihood: float
    gradient: Array
    squares: Array  # sum w g g', which is the information if the model is right
    meat: Array  # sum w^2 g g'
    by_cluster: Array  # (bucket, parameter): sum w g, as a sparse matrix


class Part(NamedTuple):
    """Some subjects, ready for any parameters."""

    subjects: Subjects
    weights: Array
    clusters: Array | None
    delayed: Array  # those who had to survive to their entry
    to_entry: Entrants | None


def runs(
    shapes: Shapes, blocks: Sequence[Block], width: int = 0
) -> Iterator[tuple[Shapes, Array, Sequence[Block]]]:
    """Of subjects that share their variances: their shapes, their places and their blocks."""
    most = max(CELLS // max(shapes.on_features.size, width), 50)
    cells = shapes.features.states.cells_of(blocks[0])
    for cell in np.unique(cells):
        own, members = shapes.in_cell(cell), np.flatnonzero(cells == cell)
        whole = blocks if len(members) == len(cells) else [each.take(members) for each in blocks]
        for k, run in enumerate(zip(*(block.parts(most) for block in whole), strict=True)):
            yield own, members[k * most : (k + 1) * most], run


def start_of(shapes: Shapes, entries: Array) -> Array | float:
    """On the calendar, a subject's hazard begins at its entry. Otherwise it began before."""
    calendar = shapes.features.fits[0].time_scale.calendar
    return entries if calendar else float(shapes.latents.edges[0])


def parts_of(
    shapes: Shapes, domain: Domain, n_causes: int, blocks: Sequence[Block]
) -> Iterator[Part]:
    edges = shapes.latents.edges
    for own, _, run in runs(shapes, blocks):
        outcome = np.asarray(run[0].outcome)
        entries, exits, causes = outcome[:, ENTRY], outcome[:, EXIT], outcome[:, CAUSE].astype(int)
        summary, priors = summaries(own, domain, [up_to(block, exits) for block in run])
        interval = np.clip(np.searchsorted(edges, exits) - 1, 0, len(edges) - 2)
        cell, start = (
            np.where(causes, interval * n_causes + causes - 1, -1),
            start_of(shapes, entries),
        )
        subjects = Subjects(summary, outcome[:, TERMS], exposure_of(edges, start, exits), cell)
        delayed, to_entry = np.flatnonzero(entries > start), None
        if len(delayed):
            before = exposure_of(edges, start, entries[delayed])
            to_entry = Entrants.of(own, priors[delayed], outcome[delayed, TERMS], before)
        yield Part(subjects, run[0].weights, run[0].cluster, delayed, to_entry)


def sums_of(parameters: Parameters, splines: Array, part: Part, skewed: bool = False) -> Sums:
    posterior, weights = Posterior(parameters, splines, part.subjects), part.weights
    likelihoods, gradients = posterior.likelihoods(), posterior.gradients(skewed)
    if part.to_entry is not None:
        reached = log_survival(parameters, splines, part.to_entry, posterior.mean.shape[1])
        likelihoods[part.delayed] -= reached[0]
        gradients[part.delayed] -= reached[1]
    weighted, by_cluster = gradients * weights[:, None], np.zeros(0)
    if part.clusters is not None:
        places = (part.clusters * BUCKETS).astype(int), np.arange(len(weights))
        members = sparse.csr_array((np.ones(len(weights)), places), (BUCKETS, len(weights)))
        by_cluster = members @ sparse.csr_array(weighted)
    squares = weighted.T @ gradients
    meat = squares if (weights == 1).all() else weighted.T @ weighted
    return Sums(float(weights @ likelihoods), weighted.sum(axis=0), squares, meat, by_cluster)


def block_sums(
    shapes: Shapes, domain: Domain, parameters: Parameters, splines: Array, loaded: Loaded
) -> list[Sums]:
    """Empty if none of its subjects takes part."""
    parts = parts_of(shapes, domain, len(parameters.baseline), counted(loaded)[1])
    total: list[Sums] = []
    for part in parts:
        total = together([total, [sums_of(parameters, splines, part)]])
    return total


def together(parts: list[list[Sums]]) -> list[Sums]:
    found = [each for part in parts for each in part]
    return [added(found)] if found else []
