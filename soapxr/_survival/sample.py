"""The first passes of a joint model: counts, and a sample that is rich in events."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from soapxr._core.block import Block
from soapxr._core.pseudorandom import scramble
from soapxr._core.sums import added
from soapxr._driver.subsample import Subsample
from soapxr._engine.graph import Blocks
from soapxr._engine.load import Loaded
from soapxr._survival.baseline import LifeTable, life_table
from soapxr._survival.outcome import CAUSE, ENTRY, EXIT, TERMS, Outcome
from soapxr._survival.summary import up_to
from soapxr._types import Array

SAMPLE = 5000  # subjects, shared equally among the causes and those without an event
KEYS = 2.0**64
BUCKETS = 2**14  # clusters are pooled at random into so many, which are still independent
FEW, VAST_GAP = 0.1, 3.0  # a share of the subjects; a multiple of the follow-up before the gap


class Survey(NamedTuple):
    counts: Array  # subjects without an event, and with each cause
    weights: Array  # their totals
    above: Array  # (cause, term): the events among subjects whose term is above its mean
    products: Array  # of (1, the terms)
    by_cluster: Array  # (bucket, 1 and the terms): their sums, as a sparse matrix
    values: Array  # up to the exits, and after them
    ends: Array  # the first entry and the last exit
    drawn: Subsample  # by cause; with the weights of the cohort, and as yet no more

    @property
    def sample(self) -> list[Block]:
        """One for each variable."""
        return self.drawn.parts

    @property
    def complete(self) -> bool:
        return bool(self.sample[0].n_subjects == self.counts.sum())

    @property
    def believed_end(self) -> float:
        """The last exit before a vast gap that only a few lie beyond; infinite without one."""
        exits = np.sort(np.append(np.asarray(self.sample[0].outcome)[:, EXIT], self.ends[1]))
        exits = exits[int((1 - FEW) * (len(exits) - 1)) :]
        vast = np.diff(exits) > VAST_GAP * (exits[:-1] - self.ends[0])
        vast &= exits[:-1] > self.ends[0]
        return float(exits[vast.argmax()]) if vast.any() else np.inf

    def between_clusters(self, n_terms: int) -> float:
        """How many of the first terms vary between clusters: the sum of their shares that do."""
        if self.by_cluster.shape == (0,):
            return 0.0
        totals: Any = self.by_cluster
        totals = totals[:, : 1 + n_terms].toarray()
        between = totals.T / np.maximum(totals[:, 0], 1) @ totals
        return float(
            np.linalg.solve(self.products[: 1 + n_terms, : 1 + n_terms], between).trace() - 1
        )

    def weighted(self) -> list[Block]:
        """The sample, whose weights make it stand for everyone."""
        (keys, causes, (first, *_)), count = self.drawn, len(self.counts)
        shares = np.array([keys[causes == c].max(initial=0) / KEYS for c in range(count)])
        shares[np.bincount(causes, minlength=count) == self.counts] = 1
        leverages = leverages_of(np.asarray(first.outcome)[:, TERMS])
        weights = first.weights / np.minimum(shares[causes] * leverages, 1)
        factors = self.weights / np.maximum(np.bincount(causes, weights, count), 1e-300)
        return [replace(block, weight=weights * factors[causes]) for block in self.sample]


def by_cluster(clusters: Array | None, rows: Array) -> Array:
    """(bucket, column): the rows' sums, as a sparse matrix; empty without clusters."""
    if clusters is None:
        return np.zeros(0)
    places = (clusters * BUCKETS).astype(int), np.arange(len(rows))
    members = sparse.csr_array((np.ones(len(rows)), places), (BUCKETS, len(rows)))
    totals: Array = members @ sparse.csr_array(rows)
    return totals


def counted(loaded: Loaded) -> tuple[Array, list[Block]]:
    """The subjects that take part, and their blocks."""
    blocks, taking = [loaded.block, *loaded.others], loaded.block.weights > 0
    subjects = np.flatnonzero(taking if loaded.left_out is None else taking & ~loaded.left_out)
    return subjects, blocks if len(subjects) == len(taking) else [b.take(subjects) for b in blocks]


def leverages_of(terms: Array) -> Array:
    """Whole multiples of the usual chance of being drawn, so that no rare level is left out."""
    leverages = (1 + np.square(terms).sum(axis=1)) / (1 + terms.shape[1])
    return np.asarray(np.maximum(leverages, 1), np.uint64)


def keyed(loaded: Loaded) -> tuple[Array, list[Block]]:
    """As `counted`, with keys that are uniform up to KEYS over each one's leverage.

    They are the same however the cohort is divided.
    """
    subjects, blocks = counted(loaded)
    keys = scramble((loaded.span.first + subjects + 1).astype(np.uint64))
    return keys // leverages_of(np.asarray(blocks[0].outcome)[:, TERMS]), blocks


def take_life_table(blocks: Blocks, survey: Survey, edges: Array, outcome: Outcome) -> LifeTable:
    if survey.complete:
        return life_table(edges, outcome, survey.sample[0])
    with blocks.kept(False):
        return blocks.reduce_loaded(partial(_life_table, edges, outcome), added)


def _life_table(edges: Array, outcome: Outcome, loaded: Loaded) -> LifeTable:
    return life_table(edges, outcome, counted(loaded)[1][0])


def take_survey(blocks: Blocks, n_causes: int) -> Survey:
    return blocks.reduce_loaded(partial(_survey, n_causes), _merged)


def _survey(n_causes: int, loaded: Loaded) -> Survey:
    keys, blocks = keyed(loaded)
    outcome = np.asarray(blocks[0].outcome)
    causes, exits = outcome[:, CAUSE].astype(int), outcome[:, EXIT]
    late = sum(len(block.time) - len(up_to(block, exits).time) for block in blocks)
    terms = np.column_stack([np.ones(len(outcome)), outcome[:, TERMS]])
    return Survey(
        np.bincount(causes, minlength=1 + n_causes),
        np.bincount(causes, blocks[0].weights, 1 + n_causes),
        (causes == np.arange(1, 1 + n_causes)[:, None]) @ (outcome[:, TERMS] > 0).astype(float),
        terms.T @ terms,
        by_cluster(blocks[0].cluster, terms),
        np.array([sum(len(block.time) for block in blocks) - late, late]),
        np.array([outcome[:, ENTRY].min(initial=np.inf), exits.max(initial=-np.inf)]),
        Subsample(keys, causes, blocks).least(SAMPLE // (1 + n_causes)),
    )


def _merged(parts: list[Survey]) -> Survey:
    *totals, ends, samples = zip(*parts, strict=True)
    counts, weights, above, products, clustered, values = (sum(x[1:], x[0]) for x in totals)
    span = np.array([np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]])
    drawn = Subsample.merged(SAMPLE // len(counts), samples)
    return Survey(counts, weights, above, products, clustered, values, span, drawn)
