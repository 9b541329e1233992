"""How many subjects are under follow-up at each time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._core.intervals import within
from soapxr._types import Array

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

    def counts_at(self, times: Array) -> Array:
        """`followed`, as whole numbers, and zero beyond the domain."""
        slack = 1e-9 * np.ptp(self.times)  # dates do not come back to the last bit
        nearest = self.times[np.searchsorted(self.times[:-1], times - slack)]
        times = np.where(np.abs(nearest - times) <= slack, nearest, times)
        return (self.followed(times) * within(times, tuple(self.times[[0, -1]]))).astype(np.int64)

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


def busy_stretch(follow_up: FollowUp, share: float, fewest: float = 0) -> tuple[float, float]:
    """From the first to the last time when so many are followed, as a share of the most."""
    times = follow_up.times
    for reach in (0, np.ptp(times) / 50):  # subjects with one value are followed for no time
        count = follow_up.near(times, reach)
        busy = times[count >= max(share * count.max(), min(fewest, count.max() / 4), 1e-9)]
        if len(busy) > 1:
            return float(busy[0]), float(busy[-1])
    return float(times[0]), float(times[-1])


def thin_stretches(follow_up: FollowUp) -> list[tuple[float, float]]:
    """Where under ten subjects are followed, or under a quarter of a smaller cohort."""
    times = follow_up.times
    near = follow_up.near(times, (times[-1] - times[0]) / 50)
    thin = np.pad(near < min(10, follow_up.started[1, -1] / 4), 1)
    edges = np.flatnonzero(np.diff(thin)).reshape(-1, 2)
    return [(float(times[low]), float(times[high - 1])) for low, high in edges if high - low > 1]
