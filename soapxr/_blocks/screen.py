"""Which rows a fit or a subject's history leaves out, and why.

A screen is learnt once, on the sample. It then judges each subject by that subject's rows alone, so
the result cannot depend on how the cohort is cut.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.conditioning import Conditioned
from soapxr._blocks.passes import extremes
from soapxr._types import Array
from soapxr._updates.specification import Specification
from soapxr._updates.transform import NO_TRANSFORM, Transform

EVERYTHING = -np.inf, np.inf
CUT = 9.0  # standard deviations, from the subject's other values and from the cohort together
FAR = 10.0  # standard deviations from the cohort
NOISIEST = 9.0  # times the usual variance: the most that a subject's other values can excuse
PRIOR_VALUES = 4  # what the usual variance is worth beside them
ROUNDS = 30


class Reason(IntEnum):
    """The first two stay in a subject's history; only the first enters a fit."""

    KEPT = 0
    FAR = 1  # far from the cohort, but confirmed by the subject's other values
    GROSS = 2
    IMPOSSIBLE = 3  # beyond the bounds, or not taken by the transform
    CARRIED = 4
    COPY = 5
    FIXED = 6  # the same for everyone by definition
    STRAY = 7  # at a placeholder time


class Judge(NamedTuple):
    """Finds gross values, on a scale that makes the variable roughly symmetric."""

    spec: Specification
    transform: Transform
    least: float = -np.inf  # smaller values are judged as this one, which the transform takes
    far: float = FAR
    cut: float = CUT  # from the subject's other values alone; it depends on the errors' tails

    def on_scale(self, block: Block) -> Block:
        return block.with_values(self.transform.forward(np.maximum(block.value, self.least)))

    def reasons(self, block: Block) -> Array:
        """Set each subject's worst values aside, and judge the rest again without them."""
        block, rows = self.on_scale(block), np.arange(len(block.time))
        result = np.zeros(len(rows), np.uint8)
        for _ in range(ROUNDS):
            limits = self.far**2, min(CUT / 2, self.cut) ** 2  # `_worst` faults nothing below these
            suspects = np.flatnonzero((extremes(self.spec, block) > limits).any(axis=1))
            if not len(suspects):
                break
            block, rows = block.take(suspects), rows[block.rows_of(suspects)]
            gross, far = self._worst(Conditioned(self.spec, block))
            result[rows] = np.where(gross, Reason.GROSS, far * Reason.FAR)
            again = (block.by_subject(gross) > 0)[block.owners] & ~gross
            block, rows = block.keep(again).filled(), rows[again]
        return result

    def _worst(self, given: Conditioned) -> tuple[Array, Array]:
        """The rows to set aside in this round, and those far from the cohort."""
        block, owners, value = given.block, given.block.owners, given.columns[:, 0]
        count, (miss, variance) = block.counts[owners], given.held_out()
        squares, unusual = miss**2 / variance, from_cohort(given)
        capped = np.minimum(squares, 2 * NOISIEST)
        others = np.minimum(
            given.distance[owners] - squares, block.by_subject(capped)[owners] - capped
        )
        noisiness = np.clip((PRIOR_VALUES + others) / (PRIOR_VALUES + count - 1), 1, NOISIEST)

        step = np.where(np.diff(owners) == 0, np.abs(np.diff(value)), np.inf)
        nearest = np.minimum(np.append(step, np.inf), np.append(np.inf, step))
        outnumbered = 2 * block.by_subject(unusual > self.far)[owners] <= count
        absurd = (unusual > 2 * self.far) & outnumbered
        confirmed = (nearest < np.abs(miss) / 2) & ~absurd
        # Being unusual adds evidence only as far as the prediction was not the cohort's anyway.
        surprise, informed = squares / noisiness, 1 - variance / cohort_variance(given)
        failing = surprise + informed * unusual**2 > max(CUT, self.cut) ** 2
        failing &= absurd | (squares > CUT**2 / 4)
        # The lower cut was learnt from the noise, whose tails may be lighter than the scores'.
        failing |= (surprise > self.cut**2) & (variance < 5 * given.spec.residual.total)
        failing = (failing | ((count == 1) & (unusual > self.far))) & ~confirmed

        score = np.where(failing, squares + unusual**2, 0)
        worst = block.by_subject(score, np.maximum)[owners]
        # A gross value makes its neighbours look bad. In a long record, others lie clear of it.
        padded = np.pad(score, 1)
        peak = (score >= padded[2:]) & (score >= padded[:-2]) & (count > 20) & (score > worst / 4)
        return failing & ((score == worst) | peak), unusual > self.far


def cohort_variance(given: Conditioned) -> Array:
    """Of a value at each row's time."""
    return np.asarray(np.square(given.columns[:, 1:]).sum(axis=1) + given.spec.residual.total)


def from_cohort(given: Conditioned) -> Array:
    """Each row's distance from the mean curve, in the cohort's standard deviations."""
    return np.asarray(np.abs(given.columns[:, 0]) / np.sqrt(cohort_variance(given)))


class Screen(NamedTuple):
    transform: Transform = NO_TRANSFORM  # the fit's
    bounds: tuple[float, float] = EVERYTHING
    copies: bool = False
    carried: bool = False
    limits: tuple[float, float] = EVERYTHING  # a floor and a ceiling at which values pile up
    fixed: tuple[tuple[float, float], ...] = ()  # (time, value)
    window: tuple[float, float] = EVERYTHING  # of the times that are no placeholders
    judge: Judge | None = None

    def reasons(self, block: Block) -> Array:
        from soapxr._kernels.rows import mark_repeats

        time, value = block.time, block.value
        result = np.zeros(len(time), np.uint8)
        if self.copies:
            marks = mark_repeats(block.offsets, time, value)
            if self.carried:
                result[(marks == 2) & ~np.isin(value, self.limits)] = Reason.CARRIED
            result[marks == 1] = Reason.COPY
        if self.bounds != EVERYTHING or self.transform.name:
            result[~(within(value, self.bounds) & self.transform.takes(value))] = Reason.IMPOSSIBLE
        for at, fixed in self.fixed:
            result[(time == at) & (value == fixed)] = Reason.FIXED
        if self.window != EVERYTHING:
            result[~within(time, self.window)] = Reason.STRAY
        if self.judge is not None:
            kept = result == Reason.KEPT
            result[kept] = self.judge.reasons(block.keep(kept))
        return result

    def kept(self, block: Block, mask: Array) -> Block:
        """The masked rows on the fit's scale."""
        block = block.keep(mask)
        return block.with_values(self.transform.forward(block.value))

    def for_fitting(self, block: Block) -> Block:
        return self.kept(block, self.reasons(block) == Reason.KEPT)


def on_record(reasons: Array, value: Array, plausible: tuple[float, float]) -> Array:
    """A subject's history as the record has it: with the plausible values carried forward."""
    carried = (reasons == Reason.CARRIED) & within(value, plausible)
    return np.asarray((reasons <= Reason.FAR) | carried)


def within(numbers: Array, ends: tuple[float, float]) -> Array:
    return (ends[0] <= numbers) & (numbers <= ends[1])
