"""The intervals on which the hazard is constant, and the baseline's shape over them.

Both follow the events. A time at which many events are tied gets an interval of its own, an atom,
which has almost no length.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline

from soapxr._core.algebra import inverse, solve
from soapxr._core.block import Block
from soapxr._survival.outcome import CAUSE, ENTRY, EXIT, TERMS, Outcome
from soapxr._types import Array

INTERVALS = 32  # half by equal numbers of events, and half by equal lengths
ATOM = 1e-7  # an atom's length, as a share of the follow-up
MOST_ATOMS, FEWEST_TIED = 48, 5
SPLIT, ROUNDS = 7.0, 4  # the gain in log likelihood that splits an interval; how often it may
FEWEST_SPLINES, MOST_SPLINES = 5, 20  # between, a stratum has the cube root of its events
BEND_SD, LEVEL_SD = 0.7, 5.0  # priors: of a second difference; of a jump, or a stratum's own level
MOST_JUMPS, FALSE_JUMPS = 4, 0.02  # and the chance of one where the baseline is smooth
ROUGH = 2.0  # the gain in log marginal likelihood from which intervals depart from the spline


class Baseline(NamedTuple):
    """Its log is the `offset`, plus the `splines` times each cause's and stratum's parameters."""

    splines: Array  # (interval, spline): cubic ones, and then a step for each jump
    offset: Array  # (stratum, interval, cause)
    spread: Array  # the offset's standard error

    def logs(self, parameters: Array) -> Array:
        """(stratum, interval, cause)."""
        own = parameters.reshape(len(parameters), len(self.offset), -1)
        return np.asarray(self.offset + (own @ self.splines.T).transpose(1, 2, 0))


class LifeTable(NamedTuple):
    """Weighted."""

    events: Array  # (stratum, interval, cause)
    exposure: Array  # (stratum, interval), as a share of the mean interval


def is_atom(edges: Array) -> Array:
    return np.asarray(np.diff(edges) < 1.5 * ATOM * np.ptp(edges))


def exits_on(edges: Array, outcome: Array) -> tuple[Array, Array]:
    """The interval in which each subject leaves, and the time until which it counts as at risk.

    An event at an atom counts for half of it. That gives the likelihood of grouped times (Prentice
    and Gloeckler 1978) to the second order in the atom's hazard.
    """
    exits = outcome[:, EXIT]
    interval = np.clip(np.searchsorted(edges, exits) - 1, 0, len(edges) - 2)
    tied = is_atom(edges)[interval] & (outcome[:, CAUSE] > 0)
    middles = (edges[interval] + edges[interval + 1]) / 2
    return interval, np.where(tied, np.maximum(middles, outcome[:, ENTRY]), exits)


def edges_of(sample: Block, ends: Array) -> Array:
    outcome, (start, end) = np.asarray(sample.outcome), ends
    events, width = outcome[:, CAUSE] > 0, ATOM * (end - start)
    exits = outcome[events, EXIT]
    times, counts = np.unique(exits, return_counts=True)
    rounded = 2 * len(times) <= len(exits)
    tied = counts >= max(len(exits) / MOST_ATOMS, FEWEST_TIED)
    tied |= rounded and len(times) <= MOST_ATOMS
    atoms = np.maximum(times[tied], start + width)
    edges, times, counts = np.array([start, end]), times[~tied], counts[~tied]
    if len(times):
        edges = _spread_out(np.repeat(times, counts), start, end)
        if rounded:  # so that no interval ends between two times that could be recorded
            edges = np.append(times[np.searchsorted(times, edges).clip(max=len(times) - 1)], ends)
        edges = edges[abs(edges[:, None] - atoms).min(axis=1, initial=np.inf) > 3 * width]
    edges = np.unique(np.concatenate([edges, ends, atoms, np.maximum(atoms - width, start)]))
    for _ in range(ROUNDS if len(times) else 0):
        if not len(more := _changes(edges, times, counts, outcome, sample.weights)):
            break
        edges = np.union1d(edges, more)
    return edges


def _spread_out(events: Array, start: float, end: float) -> Array:
    grid = np.union1d(np.linspace(start, end, 4001), np.quantile(events, np.linspace(0, 1, 101)))
    # An even ramp through each event, or tied times would make intervals without a length.
    times, counts = np.unique(np.append(events, [start, end]), return_counts=True)
    reached = np.interp(grid, times, np.cumsum(counts) - counts / 2)
    warped = (reached - reached[0]) / np.ptp(reached) + (grid - start) / (end - start)
    return np.interp(np.linspace(0, 2, INTERVALS + 1), warped, grid)


def _changes(edges: Array, times: Array, counts: Array, outcome: Array, weights: Array) -> Array:
    """In each interval, the event time at which the rate clearly changes, if there is one."""
    turns = np.append(outcome[:, ENTRY], outcome[:, EXIT])
    order = np.argsort(turns)
    turns, at_risk = turns[order], np.cumsum(np.append(weights, -weights)[order])
    lived = np.append(0, np.cumsum(at_risk[:-1] * np.diff(turns)))
    k = np.clip(np.searchsorted(edges, times) - 1, 0, len(edges) - 2)
    low, middle, high = (np.interp(each, turns, lived) for each in (edges[k], times, edges[k + 1]))
    totals = np.bincount(k, counts, len(edges))
    before = np.cumsum(counts) - (np.cumsum(totals) - totals)[k]
    share = np.clip((middle - low) / np.maximum(high - low, 1e-300), 1e-9, 1 - 1e-9)
    gains = special.rel_entr(before, totals[k] * share)
    gains += special.rel_entr(totals[k] - before, totals[k] * (1 - share))
    gains[np.minimum(times - edges[k], edges[k + 1] - times) < 3 * ATOM * np.ptp(edges)] = 0
    best = np.zeros(len(edges))
    np.maximum.at(best, k, gains)
    return np.asarray(times[(gains == best[k]) & (gains > SPLIT)])


def life_table(edges: Array, outcome: Outcome, block: Block) -> LifeTable:
    table, weights, widths = np.asarray(block.outcome), block.weights, np.diff(edges)
    shape, strata = (len(outcome.stratum_labels), len(widths)), outcome.strata_of(table[:, TERMS])

    def counted(interval: Array, weights: Array) -> Array:
        return np.bincount(strata * shape[1] + interval, weights, np.prod(shape)).reshape(shape)

    def lived(times: Array) -> Array:
        k = np.clip(np.searchsorted(edges, times) - 1, 0, shape[1] - 1)
        leaving = counted(k, weights)
        staying = leaving[:, ::-1].cumsum(axis=1)[:, ::-1] - leaving
        return np.asarray(staying * widths + counted(k, weights * (times - edges[k])))

    interval, exits = exits_on(edges, table)
    causes = range(1, len(outcome.causes) + 1)
    events = np.dstack([counted(interval, weights * (table[:, CAUSE] == c)) for c in causes])
    return LifeTable(events, np.maximum(lived(exits) - lived(table[:, ENTRY]), 0) / widths.mean())


def baseline_of(edges: Array, table: LifeTable, events: int) -> tuple[Baseline, Array, Array]:
    """Also the parameters (cause, stratum * spline) that fit the table alone, and their penalty.

    Clear jumps in the table's rates are added one by one. `events` are the rarest cause's.
    """
    strata, intervals, causes = table.events.shape
    size = int(np.clip(2 + (events / strata) ** (1 / 3), FEWEST_SPLINES, MOST_SPLINES))
    knots, atoms = np.arange(-3, size + 1) * intervals / (size - 3), is_atom(edges)
    splines = BSpline.design_matrix(np.arange(intervals) + 0.5, knots, 3).toarray()
    bends = np.diff(np.eye(size), 2, axis=0) / BEND_SD
    stretch = np.where(atoms, np.diff(edges).mean() / np.diff(edges), 1)
    found, exposure = table.events.transpose(2, 0, 1), table.exposure * stretch
    usual = np.log(np.maximum(found.sum(axis=(1, 2)), 1e-3) / exposure.sum())[:, None, None]
    steps = np.column_stack([~atoms, np.tri(intervals, intervals - 1, -1) - 0.5])
    for jumps in range(MOST_JUMPS + 1):
        penalty = linalg.block_diag(bends.T @ bends, np.eye(jumps) / LEVEL_SD**2)
        cubic, each = (
            np.arange(size + jumps) < size,
            (exposure * np.exp(usual)).reshape(-1, intervals),
        )
        prior = penalty + np.diag(cubic) / LEVEL_SD**2
        fits = [
            _poisson(splines, prior, *own, steps)
            for own in zip(found.reshape(each.shape), each, strict=True)
        ]
        changes, statistics = map(np.array, zip(*fits, strict=True))
        p_value = special.chdtrc(len(fits), statistics.sum(axis=0).max()) * intervals
        if jumps == MOST_JUMPS or p_value > FALSE_JUMPS:
            break
        splines = np.column_stack([splines, steps[:, statistics.sum(axis=0).argmax()]])
    start = changes.reshape(causes, strata, -1) + usual * cubic
    rough = map(_roughness, found, exposure * np.exp(start @ splines.T))
    offset, spread = np.transpose(list(rough), (1, 2, 3, 0))
    penalty = np.kron(np.eye(strata), penalty)
    penalty += np.kron(np.eye(strata) - 1 / strata, np.diag(cubic)) / LEVEL_SD**2
    baseline = Baseline(splines, offset + np.log(stretch)[:, None], spread)
    return baseline, start.reshape(causes, -1), penalty


def _poisson(
    splines: Array, prior: Array, events: Array, exposure: Array, steps: Array
) -> tuple[Array, Array]:
    """A penalised regression's coefficients, and the score statistic of each further column."""
    change = np.zeros(len(prior))
    for _ in range(50):
        expected = exposure * np.exp(splines @ change)
        hessian = splines.T * expected @ splines + prior
        step = solve(hessian, (events - expected) @ splines - prior @ change)
        change += step / max(abs(step).max() / 2, 1)
        if abs(step).max() < 1e-3:
            break
    shared = splines.T * expected @ steps
    variances = expected @ steps**2 - (inverse(hessian) @ shared * shared).sum(axis=0)
    scores = (events - exposure * np.exp(splines @ change)) @ steps
    return change, scores**2 / (variances + LEVEL_SD**-2)


def _roughness(events: Array, expected: Array) -> Array:
    """Each interval's log factor and its standard error, which are zero if the splines suffice.

    The factors are gamma, with the variance of most marginal likelihood (Clayton and Kaldor 1987).
    """
    shape = np.geomspace(0.01, 1000, 51)[:, None, None]
    gains = special.gammaln(events + shape) - special.gammaln(shape) + shape * np.log(shape)
    gains = (gains - (events + shape) * np.log(expected + shape) + expected).sum(axis=(1, 2))
    events, expected = events + (best := shape[gains.argmax()]), expected + best
    found = np.array([np.log(events / expected), np.maximum(events, 1) ** -0.5])
    return np.asarray(found * (gains.max() > ROUGH))
