"""Whether a related variable confirms an extreme value."""

from collections.abc import Sequence

import numpy as np

from soapxr._outliers.detector import from_cohort
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._types import Array

RELATED = 0.3  # the least correlation at which one variable says something of another's value
ONE_MEASUREMENT = 0.9  # residuals that correlate so share their errors, as weight and BMI do
# In standard deviations: a value that confirms another's jump, and one that contradicts it.
STRIKING, ORDINARY = 3.5, 2.0
CONFIRMED = 0.85  # the probability that such a jump is real, as a whole sample can be wrong
CODE = 10.0  # times the distance that is far from the cohort; such a value is no measurement
SAME_EVENT = 0.25  # of the gap to a value's nearest neighbour; labs are seldom timed exactly alike


def confirm(found: Sequence[CurvePosterior], values: Array, errors: Array) -> None:
    """An extreme value is likely real if a related variable moves with it, and else less so.

    `values` is the correlation of the measurements, and `errors` that of their residuals.
    """
    related = (np.abs(values) >= RELATED) & (errors < ONE_MEASUREMENT)
    counts = [each.raw.by_subject(each.flags.extreme) for each in found]
    subjects = np.flatnonzero(related.any(axis=1) @ np.array(counts))
    if not len(subjects):
        return
    surprises = [_Surprises(each, subjects) for each in found]
    confirmed = []
    for v, w in zip(*np.nonzero(related), strict=True):
        ours, theirs, correlation = surprises[v], surprises[w], values[v, w]
        if not (len(rows := ours.suspects) and len(theirs.block.time)):
            continue
        later = np.searchsorted(theirs.block.visits, ours.block.visits[rows])
        for other in np.clip([later - 1, later], 0, len(theirs.block.time) - 1):
            gap = theirs.block.visits[other] - ours.block.visits[rows]
            near = (gap.real == 0) & (np.abs(gap.imag) <= ours.reach[rows])
            along = theirs.sizes[other] * np.sign(ours.sizes[rows] * correlation)
            # A far larger jump than the other variable's is not explained by it.
            moves = along >= np.maximum(STRIKING, np.abs(ours.sizes[rows] * correlation) / 3)
            # The same number in both columns is a code for "unknown", or was entered twice.
            differs = theirs.block.value[other] != ours.block.value[rows]
            confirmed.append((v, ours.rows[rows[near & moves & differs]]))
            still = near & (along < ORDINARY) & (theirs.sizes[other] != 0)
            found[v].flags.real[ours.rows[rows[still]]] *= 1 - correlation**2
    for v, rows in confirmed:
        found[v].flags.real[rows] = np.maximum(found[v].flags.real[rows], CONFIRMED)
        found[v].confirmed = np.append(found[v].confirmed, rows)


class _Surprises:
    """Some subjects' measurements, each less its prediction from the subject's other values."""

    def __init__(self, curves: CurvePosterior, subjects: Array) -> None:
        flags, detector = curves.flags, curves.fitted.row_filter.detector
        rows, block = curves.raw.rows_of(subjects), curves.raw.take(subjects)
        tested = (flags.weight[rows] > 0) | (flags.extreme[rows] > 0)
        self.rows, self.block = rows[tested], block.keep(tested)
        extreme = flags.extreme[self.rows] > 0
        if detector is None:
            self.sizes = curves.serially(curves.fitted.preprocess(block, tested)).standardised()
        else:
            wrong = from_cohort(detector.posterior(self.block)) > CODE * detector.far
            wrong |= detector.collapsed(self.block)
            self.sizes = detector.posterior(self.block, ~extreme).standardised() * ~wrong
        self.suspects = np.flatnonzero(extreme & (self.sizes != 0) & (flags.real[self.rows] < 1))
        gaps = np.where(np.diff(self.block.owners) == 0, np.diff(self.block.time), np.inf)
        nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
        self.reach = SAME_EVENT * np.where(np.isfinite(nearest), nearest, 0)
