"""A schedule of visits: finding one, and curves that have a free value at each visit."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._types import Array

MOST_VISITS = 60
# A visit is a time that this share of the subjects have, and a schedule holds this share of rows.
ATTENDED, SCHEDULED = 0.1, 0.9
# Days around a nominal visit are no schedule: nobody has two neighbouring ones. In a schedule, at
# least the first share of one visit's subjects have the next, for the second share of the visits.
RETURNING, CONNECTED = 0.1, 0.75


class Hats(Basis):
    """Straight lines between the knots, in the layout that the kernels take for cubic splines.

    The first and the last function are zero; each other one is 1 at its own knot.
    """

    def __init__(self, breaks: Array, extent: tuple[float, float], scale: float) -> None:
        super().__init__(breaks, extent, scale)
        self._splines = BSpline(np.pad(self.breaks, 1, mode="edge"), np.eye(self.size)[1:-1], 1)

    def at(self, position: Array, derivative: int = 0) -> Array:
        if derivative > 1:  # SciPy 1.14 writes beyond its buffer when asked for these zeros
            return np.zeros((len(position), self.size))
        return super().at(position, derivative)

    def sparse(self, times: Array) -> Any:
        position = self.position(times)
        span = np.clip(np.searchsorted(self.breaks, position, "right") - 1, 0, self.size - 4)
        rise = (position - self.breaks[span]) / np.diff(self.breaks)[span]
        values = np.column_stack([0 * rise, 1 - rise, rise, 0 * rise]).ravel()
        places = (span[:, None] + np.arange(4)).ravel()
        starts = 4 * np.arange(len(span) + 1)
        return sparse.csr_array((values, places, starts), (len(span), self.size))


def schedule_of(sample: Block, regressors: int) -> Array:
    """The visits, with the first and last time if those lie well beyond them; or none."""
    times, counts = np.unique(sample.time, return_counts=True)
    attended = counts >= max(ATTENDED * sample.n_subjects, 2)
    if counts[attended].sum() < SCHEDULED * counts.sum() or attended.sum() > MOST_VISITS:
        return np.zeros(0)
    if attended.sum() == 1:
        return times if len(times) == 1 else np.zeros(0)
    on_time = sample.keep(np.isin(sample.time, times[attended]))
    visit = np.searchsorted(times[attended], on_time.time)
    returning = visit[1:][(np.diff(visit) == 1) & (np.diff(on_time.owners) == 0)]
    returns = np.bincount(returning, minlength=attended.sum())[1:]
    fewer = np.minimum(counts[attended][1:], counts[attended][:-1])
    if sample.counts.max() > 1 and np.mean(returns >= RETURNING * fewer) < CONNECTED:
        return np.zeros(0)
    visits = times[attended | (counts >= max(2 * regressors, 3))]
    if len(visits) > MOST_VISITS:  # a large cohort shares many days by chance
        visits = times[attended]
    gaps, beyond = np.diff(visits)[[0, -1]], abs(visits[[0, -1]] - times[[0, -1]])
    return np.union1d(visits, times[[0, -1]][beyond > gaps / 4])
