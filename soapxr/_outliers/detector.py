"""The outlier detector: how far each value lies from its subject's others and from the cohort."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._core.intervals import EVERYTHING, within
from soapxr._core.passes import extremes
from soapxr._core.posterior import SubjectPosterior, posterior_of
from soapxr._core.specification import Specification
from soapxr._core.transform import Transform
from soapxr._types import Array

CUT = 9.0  # standard deviations, from the subject's other values and from the cohort together
NORMAL_CUT = 5.5  # standard deviations; normal errors pass it once in 25 million
FAR = 10.0  # standard deviations from the cohort
NOISIEST = 9.0  # times the usual variance: the most that a subject's other values can excuse
PRIOR_VALUES = 4  # the usual variance counts as so many values in the estimate of a subject's own
WELL_PREDICTED = 5.0  # times the residual variance; a larger error is mostly that of the scores
ROUNDS = 30  # of excluding each subject's worst values, which bounds the time for one subject
LONG_RECORD = 20  # values; a longer record can lose several outliers in one round
HEAVIEST_TAIL = 6.0  # the least power of an error's size by which the odds that it is real fall
NEGLIGIBLE = 0.05  # a probability that counts as none


class Reason(IntEnum):
    """The first two stay in a subject's history; only the first enters a fit."""

    KEPT = 0
    FAR = 1  # far from the cohort, but confirmed by the subject's other values
    OUTLIER = 2
    OUT_OF_BOUNDS = 3  # beyond the bounds, or not taken by the transform
    LOCF = 4
    DUPLICATE = 5
    FIXED = 6  # the same for everyone by definition, or the same as a covariate
    PLACEHOLDER_TIME = 7  # at a placeholder time


class OutlierFlags(NamedTuple):
    """By row. An extreme value is an ordinary one, a real jump, or an error."""

    reasons: Array
    extreme: Array  # the probability that it is no ordinary value
    real: Array  # given that, the probability that it is a real jump; 1 where others share it

    @classmethod
    def clear(cls, rows: int) -> OutlierFlags:
        return cls(np.zeros(rows, np.uint8), np.zeros(rows), np.zeros(rows))

    @property
    def weight(self) -> Array:
        """The probability that the value is no error."""
        return np.where(self.reasons <= Reason.OUTLIER, 1 - self.extreme * (1 - self.real), 0.0)

    def put(self, rows: Array, other: OutlierFlags) -> None:
        for ours, theirs in zip(self, other, strict=True):
            ours[rows] = theirs


class OutlierDetector(NamedTuple):
    """Finds outliers, on a scale that makes the variable roughly symmetric."""

    spec: Specification
    transform: Transform
    least: float = -np.inf  # smaller values count as this one, which the transform takes
    far: float = FAR
    cut: float = CUT  # from the subject's other values alone; it depends on the errors' tails
    # The share of sudden jumps that the next value confirms. A model saved before format 4 has
    # none, and gives every value a weight of 0 or 1.
    persistence: float | None = 0.5
    usual: tuple[float, float] = EVERYTHING  # on its scale; holds every common detection limit

    def on_scale(self, block: Block) -> Block:
        value = block.value if self.least == -np.inf else np.maximum(block.value, self.least)
        return block.with_values(self.transform.forward(value))

    def posterior(self, block: Block, seen: Array | None = None) -> SubjectPosterior:
        return posterior_of(self.spec, self.on_scale(block), seen)

    def mean(self, block: Block) -> Array:
        """The cohort's, at each row's time and on the detector's scale."""
        return self.spec.basis.evaluate(block.time, self.spec.curves)[:, 0] * self.spec.basis.scale

    def reasons(self, block: Block) -> Array:
        return self.flags(block, weighed=False).reasons

    def flags(self, block: Block, weighed: bool) -> OutlierFlags:
        """Exclude each subject's worst values, and test the rest again without them.

        If `weighed`, values near the threshold get probabilities between 0 and 1.
        """
        block, result = self.on_scale(block), OutlierFlags.clear(len(block.time))
        weighed = weighed and self.persistence is not None
        mildest = np.exp(-2 / self._steepness) if weighed else 1.0
        # `_severity` stays under `mildest` for a subject below both of these.
        limits = (mildest * np.array([self.far, min(CUT / 2, self.cut)])) ** 2
        for done in range(ROUNDS):
            furthest, oddest = extremes(self.spec, block).T
            if not len(suspects := np.flatnonzero((furthest > limits[0]) | (oddest > limits[1]))):
                break
            rows = block.rows_of(suspects)
            block = block.take(suspects).with_columns(
                row=block.columns["row"][rows] if done else rows
            )
            if self.persistence is not None:
                block = block.with_sorted_ties()
            rare = ~within(block.value, self.usual)
            found = self._round(posterior_of(self.spec, block), rare, mildest)
            result.put(block.columns["row"], found)
            outlier = found.reasons == Reason.OUTLIER
            block = block.keep((block.by_subject(outlier) > 0)[block.owners] & ~outlier).filled()
            if not block.n_subjects:
                break
        return result

    def collapsed(self, block: Block) -> Array:
        """The values that dropped toward zero by a far greater factor than the variable varies.

        A wrong unit or an unplugged monitor does that, to several variables or subjects at once.
        """
        posterior, mean, scale = self.posterior(block), self.mean(block), self.spec.basis.scale
        usual = np.maximum(self.transform.back(mean), 1e-300)
        deviation = np.sqrt(cohort_variance(posterior)) * scale * self.transform.back(mean, 1)
        least = usual * np.exp(-self.far * np.minimum(deviation, 50 * usual) / usual)
        return np.asarray((block.value >= 0) & (block.value < least))

    @property
    def _steepness(self) -> float:
        """The slope of the log odds of an error in the log of its size, at the threshold.

        For normal errors that is the squared cut. A higher cut means heavier tails.
        """
        return max(NORMAL_CUT**2 * (NORMAL_CUT / self.cut) ** 3, HEAVIEST_TAIL)

    def _round(self, posterior: SubjectPosterior, rare: Array, mildest: float) -> OutlierFlags:
        block, owners = posterior.block, posterior.block.owners
        severity, score, unusual = self._severity(posterior)
        # A censored value is judged only if its limit is rare and far out, as a mistyped one is.
        # Otherwise it is kept, and its neighbours are not blamed where it is the odd one.
        outward = (block.sides * posterior.columns[:, 0] > 0) & (unusual > NORMAL_CUT)
        judged = (block.sides == 0) | (outward & rare)
        outlier = _worst(block, np.where(severity > 1, score, 0)) & judged
        reasons = np.where(outlier, Reason.OUTLIER, (unusual > self.far) * judged * Reason.FAR)
        if mildest == 1:
            return OutlierFlags(reasons, outlier, np.zeros(len(outlier)))
        settled = block.by_subject(outlier)[owners] == 0
        uncertain = outlier | _worst(block, np.where(settled & (severity > mildest), score, 0))
        uncertain &= judged
        # The logistic curve, straightened so that it reaches 0 and 1.
        extreme = np.clip(0.5 + np.log(np.maximum(severity, 1e-9)) * self._steepness / 4, 0, 1)
        # Nothing follows a last value that could confirm it.
        last = np.append(np.diff(owners) != 0, True) & ~block.tied
        believable = np.clip(2 - 2 * unusual / self.far, 0, 1)  # the cohort could show it
        real = np.maximum(last * believable * self.persistence - NEGLIGIBLE, 0)
        return OutlierFlags(reasons, extreme * uncertain, real * uncertain / (1 - NEGLIGIBLE))

    def _severity(self, posterior: SubjectPosterior) -> tuple[Array, Array, Array]:
        """Each row's size in thresholds, a score to rank it by, and `from_cohort`."""
        block, owners, value = posterior.block, posterior.block.owners, posterior.columns[:, 0]
        count, (miss, variance) = block.counts[owners], posterior.leave_one_out()
        squares, unusual = miss**2 / variance, from_cohort(posterior)
        # A noisy subject gets more room, but its other outliers must not mask this one.
        capped = np.minimum(squares, 2 * NOISIEST)
        others = np.minimum(
            posterior.distance[owners] - squares, block.by_subject(capped)[owners] - capped
        )
        noisiness = np.clip((PRIOR_VALUES + others) / (PRIOR_VALUES + count - 1), 1, NOISIEST)

        # A close neighbour confirms a value, unless both are absurd and most others are not.
        step = np.where(np.diff(owners) == 0, np.abs(np.diff(value)), np.inf)
        nearest = np.minimum(np.append(step, np.inf), np.append(np.inf, step))
        outnumbered = 2 * block.by_subject(unusual > self.far)[owners] <= count
        absurd = (unusual > 2 * self.far) & outnumbered
        confirmed = (nearest < np.abs(miss) / 2) & ~absurd
        # Being unusual adds evidence only as far as the prediction was not the cohort's anyway.
        surprise, informed = squares / noisiness, 1 - variance / cohort_variance(posterior)
        together = (surprise + informed * unusual**2) / max(CUT, self.cut) ** 2
        together = np.where(absurd, together, np.minimum(together, squares / (CUT / 2) ** 2))
        # The lower cut was learnt from the noise, whose tails may be lighter than the scores'.
        alone = surprise / self.cut**2 * (variance < WELL_PREDICTED * posterior.spec.residual.total)
        single = (count == 1) * (unusual / self.far) ** 2
        severity = np.sqrt(np.maximum(np.maximum(together, alone), single)) * ~confirmed
        return severity, squares + unusual**2, unusual


def _worst(block: Block, score: Array) -> Array:
    """Each subject's row with the highest positive score."""
    worst, count = block.by_subject(score, np.maximum)[block.owners], block.counts[block.owners]
    # An outlier inflates its neighbours' scores, but not those of distant values in a long record.
    padded = np.pad(score, 1)
    peak = (score >= padded[2:]) & (score >= padded[:-2]) & (count > LONG_RECORD)
    peak &= score > worst / 4
    return np.asarray((score > 0) & ((score == worst) | peak))


def cohort_variance(posterior: SubjectPosterior) -> Array:
    """Of a value at each row's time."""
    loadings = posterior.columns[:, 1:]
    return np.asarray(np.square(loadings).sum(axis=1) + posterior.spec.residual.total)


def from_cohort(posterior: SubjectPosterior) -> Array:
    """Each row's distance from the mean curve, in the cohort's standard deviations."""
    return np.asarray(np.abs(posterior.columns[:, 0]) / np.sqrt(cohort_variance(posterior)))
