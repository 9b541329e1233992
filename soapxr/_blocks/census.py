"""What a screen did to a cohort, and how many subjects are followed when."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.screen import Reason, Screen
from soapxr._types import Array
from soapxr._updates.sums import added

EVEN_STEPS = 400  # a multiple of the default grid's, so that its counts are exact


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

    @staticmethod
    def merge(parts: list[Census]) -> Census:
        lows, highs = zip(*(part.extremes for part in parts), strict=True)
        return added(parts)._replace(extremes=(min(lows), max(highs)))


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
    census = Census(
        np.bincount(reasons, minlength=len(Reason)),
        np.array([np.count_nonzero(block.value == limit) for limit in screen.limits]),
        started,
        ended,
        (kept.min(initial=np.inf), kept.max(initial=-np.inf)),
    )
    return reasons == Reason.KEPT, census
