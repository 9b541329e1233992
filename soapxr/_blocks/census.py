"""What a screen did to a cohort, and how many subjects are followed when."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.outliers import Reason
from soapxr._blocks.screen import Screen
from soapxr._blocks.survey import content_keys
from soapxr._types import Array

EVEN_STEPS = 400  # a multiple of the default grid's, so that its counts are exact
MOST_SUSPECTS, SUSPECT_ROWS = 1000, 100_000


class FollowUp(NamedTuple):
    """Subjects whose first or last value lies before each of the times, and by each of them."""

    times: Array
    started: Array  # (2, time)
    ended: Array

    @staticmethod
    def grid(sample: Block, domain: tuple[float, float]) -> Array:
        """Even steps, steps that hold equally many values, and the visits that many share."""
        visits, counts = np.unique(sample.time, return_counts=True)
        shared = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts >= 5), 100)]
        middles = (visits[1:] + visits[:-1]) / 2  # so that no one's own time is kept
        middles = middles[:: len(middles) // 200 + 1]
        times = np.concatenate([np.linspace(*domain, EVEN_STEPS + 1), visits[shared], middles])
        return np.unique(np.clip(times, *domain))

    def followed(self, times: Array) -> Array:
        """Subjects with a value at or before each time, and one at or after it."""
        return np.asarray(
            np.rint(self._passed(self.started, times, 1) - self._passed(self.ended, times, 0))
        )

    def near(self, times: Array, reach: float) -> Array:
        """Subjects followed at some point within `reach` of each time."""
        low, high = (np.clip(times + r, self.times[0], self.times[-1]) for r in (-reach, reach))
        return np.asarray(self._passed(self.started, high, 1) - self._passed(self.ended, low, 0))

    def _passed(self, counts: Array, times: Array, by: int) -> Array:
        k = np.clip(np.searchsorted(self.times, times, "right") - 1, 0, len(self.times) - 1)
        following = np.minimum(k + 1, len(self.times) - 1)
        share = (times - self.times[k]) / np.maximum(self.times[following] - self.times[k], 1e-300)
        between = counts[1, k] + np.clip(share, 0, 1) * (counts[0, following] - counts[1, k])
        return np.asarray(np.where(times == self.times[k], counts[by, k], between))


class Census(NamedTuple):
    reasons: Array  # rows, by Reason
    at_limits: Array  # values at the floor, and at the ceiling
    started: Array
    ended: Array
    extremes: tuple[float, float]  # of the values kept
    n_suspects: int  # subjects with an outlier or an impossible value
    suspects: Block  # a random few of them, with all their rows

    @staticmethod
    def merge(parts: list[Census]) -> Census:
        *counts, extremes, n_suspects, suspects = zip(*parts, strict=True)
        reasons, at_limits, started, ended = (np.sum(each, axis=0) for each in counts)
        ends = min(low for low, _ in extremes), max(high for _, high in extremes)
        few = _few(Block.join(list(suspects)))
        return Census(reasons, at_limits, started, ended, ends, sum(n_suspects), few)


def has_outlier(block: Block, reasons: Array) -> Array:
    """By subject; an impossible value counts as one."""
    rows, result = np.flatnonzero(reasons), np.zeros(block.n_subjects, bool)
    rows = rows[reasons[rows] <= Reason.IMPOSSIBLE]
    result[np.searchsorted(block.offsets, rows, "right") - 1] = True
    return result


def _few(block: Block) -> Block:
    first = np.argsort(content_keys(block), kind="stable")[:MOST_SUSPECTS]
    return block.take(first).first(SUSPECT_ROWS)


def screened(screen: Screen, grid: Array, block: Block) -> tuple[Array, Census]:
    """The rows that a fit takes, and the block's part of the census."""
    reasons = screen.reasons(block)
    timed = block.keep(reasons != Reason.STRAY)
    filled = timed.counts > 0
    ends = timed.time[timed.offsets[:-1][filled]], timed.time[timed.offsets[1:][filled] - 1]
    started, ended = (
        np.array([np.searchsorted(each, grid, side) for side in ("left", "right")])
        for each in (np.sort(np.clip(end, grid[0], grid[-1])) for end in ends)
    )
    kept = block.value[reasons == Reason.KEPT]
    suspects = block.take(np.flatnonzero(has_outlier(block, reasons)))
    census = Census(
        np.bincount(reasons, minlength=len(Reason)),
        np.array([np.count_nonzero(block.value == limit) for limit in screen.limits]),
        started,
        ended,
        (kept.min(initial=np.inf), kept.max(initial=-np.inf)),
        suspects.n_subjects,
        _few(suspects),
    )
    return reasons == Reason.KEPT, census
