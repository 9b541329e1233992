"""Where the splines go: evenly in a warped time that runs fast where subjects are seen."""

from collections.abc import Collection

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.pseudorandom import golden_sequence
from soapxr._types import Array

PLAIN_SHARE = 0.25  # of the warped time; the rest is the times' distribution function
STRAY_SHARE = 0.001  # of the times at either end, which do not count toward their range
MARGIN = 0.25  # of that range: how far the splines may reach beyond it
NARROWEST = 1e-5  # span, as a share of the support
GRADE = 1.1  # the most that the log of the spans' width changes from one span to the next
ROWS, NODES = 2000, 120  # from which, and at which, the distribution function is worked out


class Knots:
    """Bases of any size for subjects with these numbers of rows, and these times in order.

    Where an end is among the `fixed` times, its span reaches no further than the next visit.
    """

    def __init__(
        self,
        counts: Array,
        times: Array,
        domain: tuple[float, float],
        fixed: Collection[float] = (),
        weights: Array | None = None,
    ) -> None:
        self.extent = start, end = _extent(times, domain)
        self.fixed = start in fixed, end in fixed
        positions = np.clip((times - start) / (end - start), 0, 1)
        self.visits = np.unique(np.round(positions, 9))
        weights = np.ones(len(counts)) if weights is None else weights
        self._nodes, warped = _warp(counts, positions, weights)
        self._pace = np.diff(self._nodes) / np.diff(warped)

    def size_for(self, size: int) -> int:
        """With the splines that it takes to grade the spans of a basis of this size."""
        return 3 + int(self._spans(size)[-1] + 0.01)

    def basis(self, size: int, scale: float, nominal: int | None = None) -> Basis:
        reached = self._spans(nominal or size)
        breaks = np.interp(np.linspace(0, reached[-1], size - 2), reached, self._nodes)
        if size > 5:
            breaks[1] = min(breaks[1], self.visits[1]) if self.fixed[0] else breaks[1]
            breaks[-2] = max(breaks[-2], self.visits[-2]) if self.fixed[1] else breaks[-2]
        breaks[[0, -1]], least = (0, 1), NARROWEST * np.arange(len(breaks))
        breaks = np.minimum(np.maximum.accumulate(breaks - least), 1 - least[-1]) + least
        breaks[-1] = 1
        return Basis(breaks, self.extent, scale)

    def _spans(self, size: int) -> Array:
        """How many spans lie before each node. A wide span beside a narrow one would ring."""
        middle = GRADE * (self._nodes[1:] + self._nodes[:-1]) / 2
        width = self._pace / (size - 3)
        rising = np.minimum.accumulate(width - middle) + middle
        falling = np.minimum.accumulate((width + middle)[::-1])[::-1] - middle
        return np.append(0, np.cumsum(np.diff(self._nodes) / np.minimum(rising, falling)))


def _warp(counts: Array, positions: Array, weights: Array) -> tuple[Array, Array]:
    """Nodes, and the warped time at each.

    Subjects count equally. A value stands for the stretch halfway to its subject's neighbouring
    values, so a visit that everyone attends at about one time attracts no crowd of knots.
    """
    owners = np.repeat(np.arange(len(counts)), counts)
    half = np.where(np.diff(owners) == 0, np.diff(positions) / 2, 0)
    before, after = np.append(0, half), np.append(half, 0)
    alone = before + after < NARROWEST
    before[alone] = after[alone] = np.median(half[half > 0]) if half.any() else 0.05
    rows = np.arange(len(owners))
    if len(rows) > ROWS:
        rows = (golden_sequence(ROWS) * len(rows)).astype(np.int64)
    first, last = positions.min(), max(positions.max(), positions.min() + NARROWEST)
    low = np.maximum(positions - before, first)[rows]
    high = np.minimum(positions + after, last)[rows]
    width, weight = np.maximum(high - low, NARROWEST), weights[owners[rows]] / counts[owners[rows]]

    # Even steps through the cells' ends, whose gaps are then filled by steps that grow outward.
    ends = np.unique(np.quantile(np.append(low, high), np.linspace(0, 1, NODES // 4)))
    steps = (1 - np.cos(np.linspace(0, np.pi, 10))) / 2
    filled = ends[:-1, None] + np.diff(ends)[:, None] * steps
    nodes = np.unique(np.round(np.append(filled, np.linspace(first, last, NODES)), 9))
    # Each value's stretch adds a ramp, which is the difference of two hinges.
    corners, slopes = np.append(low, low + width), np.append(weight, -weight) / np.tile(width, 2)
    corners, slopes = corners[order := np.argsort(corners)], np.cumsum(slopes[order])
    heights = np.append(0, np.cumsum(np.maximum(slopes[:-1], 0) * np.diff(corners)))
    reached = np.interp(nodes, corners, heights) / weight.sum()
    return nodes, (1 - PLAIN_SHARE) * reached + PLAIN_SHARE * (nodes - first) / (last - first)


def _extent(times: Array, domain: tuple[float, float]) -> tuple[float, float]:
    """The part of the domain near the times.

    Given a long empty stretch, a component would move its norm there to escape the penalty.
    """
    first = float(np.quantile(times, STRAY_SHARE, method="lower"))
    last = float(np.quantile(times, 1 - STRAY_SHARE, method="higher"))
    margin = MARGIN * (last - first) or np.inf
    return max(domain[0], first - margin), min(domain[1], last + margin)
