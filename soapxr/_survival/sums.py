"""One pass of a joint model: from blocks to sums of a fixed size."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._core.own_variances import Mixture
from soapxr._core.sums import added
from soapxr._engine.load import Loaded
from soapxr._prediction.domain import Domain
from soapxr._survival.baseline import Baseline, exits_on
from soapxr._survival.departures import Layout
from soapxr._survival.drawn import Drawn
from soapxr._survival.entry import log_survival, without_values
from soapxr._survival.features import Shapes
from soapxr._survival.likelihood import Parameters, Posterior, Subjects, exposure_of, normal_rules
from soapxr._survival.outcome import CAUSE, ENTRY, EXIT, TERMS, Outcome
from soapxr._survival.sample import by_cluster
from soapxr._survival.summary import summaries, up_to
from soapxr._types import Array

CELLS = 2**19  # of subjects' summaries at once
POINTS, ENTRY_POINTS = 32, 128  # of importance sampling; an entrant's latents vary more


class Sums(NamedTuple):
    likelihood: float
    gradient: Array
    squares: Array  # sum w g g', which is the information if the model is right
    meat: Array  # sum w^2 g g'
    by_cluster: Array  # (bucket, parameter): sum w g, as a sparse matrix
    information: Array  # in the hazard's parameters; only a pass over draws has it

    def robust(self, between: float) -> tuple[Array, float]:
        """The gradient's variance and its degrees of freedom, of which terms use up `between`."""
        if self.by_cluster.shape == (0,):
            return self.meat, np.inf
        totals: Any = self.by_cluster
        count = int(np.count_nonzero(np.diff(totals.indptr)))
        df = max(count - 1 - between, 1)
        return ((totals.T @ totals).toarray() * count - np.outer(*[self.gradient] * 2)) / df, df


class Part(NamedTuple):
    """Some subjects, ready for any parameters."""

    subjects: Subjects
    weights: Array
    clusters: Array | None
    keys: Array  # see `keyed`
    delayed: Array  # those who had to survive to their entry
    to_entry: Subjects | None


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
    shapes: Shapes, domain: Domain, outcome: Outcome, keys: Array, blocks: Sequence[Block]
) -> Iterator[Part]:
    edges, n_causes = shapes.latents.edges, len(outcome.causes)
    columns = n_causes * (20 + 13 * len(shapes.latents.unit))  # about; see `Layout`
    for own, places, run in runs(shapes, blocks, columns**2 // 8):
        table = np.asarray(run[0].outcome)
        entries, causes, terms = table[:, ENTRY], table[:, CAUSE].astype(int), table[:, TERMS]
        summary, priors = summaries(own, domain, [up_to(block, table[:, EXIT]) for block in run])
        (interval, exits), start = exits_on(edges, table), start_of(shapes, entries)
        cell, strata = (
            np.where(causes, interval * n_causes + causes - 1, -1),
            outcome.strata_of(terms),
        )
        subjects = Subjects(summary, terms, strata, exposure_of(edges, start, exits), cell)
        delayed, to_entry = np.flatnonzero(entries > start), None
        if len(delayed):
            unseen, before = (
                without_values(own, priors[delayed]),
                exposure_of(edges, start, entries[delayed]),
            )
            to_entry = Subjects(unseen, terms[delayed], strata[delayed], before, 0 * delayed - 1)
        yield Part(subjects, run[0].weights, run[0].cluster, keys[places], delayed, to_entry)


def linear_sums(
    parameters: Parameters, baseline: Baseline, part: Part, skewed: bool = False
) -> Sums:
    return summed(part, *linear_terms(parameters, baseline, part, skewed), np.zeros(0))


def linear_terms(
    parameters: Parameters, baseline: Baseline, part: Part, skewed: bool = False
) -> tuple[Array, Array]:
    """Each subject's log likelihood and its gradient."""
    posterior = Posterior(parameters, baseline, part.subjects)
    likelihoods, gradients = posterior.likelihoods(), posterior.gradients(skewed)
    if part.to_entry is not None:
        reached = log_survival(parameters, baseline, part.to_entry)
        likelihoods[part.delayed] -= reached[0]
        gradients[part.delayed] -= reached[1]
    return likelihoods, gradients


def drawn_terms(
    parameters: Parameters,
    layout: Layout,
    linear: Parameters,
    part: Part,
    mixtures: Sequence[Mixture] = (),
) -> tuple[Array, Array, Array]:
    """The same for a hazard of any shape, and everyone's information in its parameters.

    The hazard of the `linear` model places the draws.
    """
    linear = Parameters._make([*linear[:4], *parameters[4:]])

    def of(subjects: Subjects, who: Array | slice, points: int) -> tuple[Array, Array, Array]:
        proposal = Posterior(linear, layout.baseline, subjects)
        rules = normal_rules(points // 2 if mixtures else points, proposal.mean.shape[1])
        own = part.keys[who] % np.uint64(len(rules[0]))
        rule = rules[0][own], rules[1][own]
        drawn = Drawn(parameters, layout, proposal, rule, mixtures=mixtures)
        return drawn.likelihoods(), drawn.gradients(), drawn.information(part.weights[who])

    likelihoods, gradients, information = of(part.subjects, slice(None), POINTS)
    if part.to_entry is not None:
        reached = of(part.to_entry, part.delayed, ENTRY_POINTS)
        likelihoods[part.delayed] -= reached[0]
        gradients[part.delayed] -= reached[1]
        information -= reached[2]
    return likelihoods, gradients, information


def summed(part: Part, likelihoods: Array, gradients: Array, information: Array) -> Sums:
    weighted = gradients * (weights := part.weights)[:, None]
    squares, totals = weighted.T @ gradients, by_cluster(part.clusters, weighted)
    meat = squares if (weights == 1).all() else weighted.T @ weighted
    likelihood = float(weights @ likelihoods)
    return Sums(likelihood, weighted.sum(axis=0), squares, meat, totals, information)


def block_sums(
    shapes: Shapes,
    domain: Domain,
    outcome: Outcome,
    task: Callable[[Part], Sums],
    chosen: Callable[[Loaded], tuple[Array, list[Block]]],
    loaded: Loaded,
) -> list[Sums]:
    """Empty if none of its subjects takes part."""
    total: list[Sums] = []
    for part in parts_of(shapes, domain, outcome, *chosen(loaded)):
        total = together([total, [task(part)]])
    return total


def together(parts: list[list[Sums]]) -> list[Sums]:
    found = [each for part in parts for each in part]
    return [added(found)] if found else []
