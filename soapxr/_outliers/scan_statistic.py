"""A scan statistic for events among one group's rows: binomial tests, Bonferroni-corrected."""

import numpy as np
from scipy import special

from soapxr._core.intervals import EVERYTHING
from soapxr._types import Array

FEWEST = 3  # subjects in a cluster
CLUSTERED = 5.0  # times the rate elsewhere; in a large cohort, milder excesses are significant too
MOST_TIMES = 24  # at which windows begin and end, which bounds the number of tests
LONGEST = 0.51  # of a group's rows, in its windows; one visit of two is brief enough
Finding = tuple[float, Array]  # a p value, and windows as rows of (start, end)


class Scan:
    """The group's rows are at `times`, in order, and make up these `shares` of the cohort's.

    It has `events` at these times, in order, of the cohort's `total`.
    """

    def __init__(self, times: Array, shares: Array, events: Array, total: int) -> None:
        self.times, self.events, self.total = times, events, total
        self.reached = np.append(0, np.cumsum(shares))

    def always(self) -> Finding:
        windows = np.array([EVERYTHING])
        return float(self._tails(*self._held(windows), longest=np.inf)[0]), windows

    def once(self) -> Finding:
        marks = np.unique(np.quantile(self.events, np.linspace(0, 1, MOST_TIMES), method="nearest"))
        windows = marks[np.transpose(np.triu_indices(len(marks)))]
        p = self._tails(*self._held(windows)) * len(windows)
        return float(p.min()), windows[[p.argmin()]]

    def repeatedly(self, marked: Array) -> Finding:
        """As after each of several doses. A subject has one event, but maybe more rows marked."""
        times, starts = self.times, np.unique(self.times, return_index=True)[1]
        if len(starts) > 2 * MOST_TIMES:  # no shared visits, so bins of equally many rows
            starts = np.unique(np.searchsorted(times, times[:: len(times) // MOST_TIMES + 1]))
        ends, counts = np.append(starts[1:], len(times)), np.add.reduceat(marked * 1, starts)
        bins = np.column_stack([times[starts], times[ends - 1]])
        order = np.argsort(-counts / (ends - starts), kind="stable")
        order = order[counts[order] >= FEWEST]
        tried = special.comb(len(bins), np.arange(len(order)) + 1) * len(bins)
        events, shares = self._held(bins[order])
        p = np.append(self._tails(events.cumsum(), shares.cumsum()) * tried, 1)
        chosen = np.isin(np.arange(len(bins)), order[: p.argmin() + 1])
        first, after = np.flatnonzero(np.diff(np.pad(chosen, 1))).reshape(-1, 2).T
        return float(p.min()), np.column_stack([bins[first, 0], bins[after - 1, 1]])

    def _held(self, windows: Array) -> tuple[Array, Array]:
        """The events in each window, and its share of the cohort's rows."""
        (first, last), (low, high) = (
            (np.searchsorted(each, windows[:, 0]), np.searchsorted(each, windows[:, 1], "right"))
            for each in (self.events, self.times)
        )
        return last - first, self.reached[high] - self.reached[low]

    def _tails(self, counts: Array, shares: Array, longest: float = LONGEST) -> Array:
        brief, shares = shares <= longest * self.reached[-1], np.minimum(shares, 1)
        # One event is not counted, as it decided where to look.
        p = special.bdtrc(np.maximum(counts - 2, 0), self.total - 1, shares)
        dense = counts * (1 - shares) >= CLUSTERED * (self.total - counts + 1) * shares
        # Where p underflows, the narrowest window is the best.
        return np.where(brief & dense & (counts >= FEWEST), p + 1e-300 * shares, 1)
