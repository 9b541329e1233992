"""Which rows a fit or a subject's history leaves out, and why.

A screen is learnt once. It then judges each subject by that subject's rows and covariates alone,
so the result cannot depend on how the cohort is cut.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.carried import Carrying
from soapxr._blocks.effects import less_effects
from soapxr._blocks.outliers import Judge, Reason, Verdict
from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.transform import NO_TRANSFORM, Transform

EVERYTHING = -np.inf, np.inf


class Group(NamedTuple):
    """The subjects whose terms reach `cut` along a direction; without a direction, everyone."""

    name: str = ""
    direction: tuple[float, ...] = ()
    cut: float = 0.0

    def members(self, block: Block) -> Array:
        if not self.direction or block.terms is None:
            return np.full(block.n_subjects, not self.direction)
        return np.asarray(block.terms @ np.array(self.direction) >= self.cut)


class Excursion(NamedTuple):
    """Extreme values that several subjects share, at one time or in one group. They are real."""

    group: Group
    times: tuple[float, float]
    values: tuple[float, float]
    place: str  # in words
    n_subjects: int  # about so many have one
    certain: bool  # a covariate explains them, and they are not absurd

    def holds(self, block: Block) -> Array:
        inside = within(block.time, self.times) & within(block.value, self.values)
        return np.asarray(inside & self.group.members(block)[block.owners])


class Screen(NamedTuple):
    transform: Transform = NO_TRANSFORM  # the fit's
    bounds: tuple[float, float] = EVERYTHING
    copies: bool = False
    carried: bool = False
    limits: tuple[float, float] = EVERYTHING  # a floor and a ceiling at which values pile up
    fixed: tuple[tuple[float, float], ...] = ()  # (time, value)
    window: tuple[float, float] = EVERYTHING  # of the times that are no placeholders
    judge: Judge | None = None
    carrying: Carrying | None = None  # which repeats are `carried`; before format 4, all were
    excursions: tuple[Excursion, ...] = ()
    effects: tuple[Basis, Array] | None = None  # the covariates', which can explain a value

    def reasons(self, block: Block) -> Array:
        return self.verdict(block, weighed=False).reasons

    def verdict(self, block: Block, weighed: bool = True) -> Verdict:
        reasons = self._by_rule(block)
        kept = reasons == Reason.KEPT
        if self.judge is not None and kept.all():
            return self._outliers(self.judge, block, weighed)
        result = Verdict.clear(len(reasons))._replace(reasons=reasons)
        if self.judge is not None:
            found = self._outliers(self.judge, block.keep(kept), weighed)
            marked = np.flatnonzero(found.reasons | (found.extreme > 0))
            result.put(np.flatnonzero(kept)[marked], Verdict(*(each[marked] for each in found)))
        return result

    def _by_rule(self, block: Block) -> Array:
        from soapxr._kernels.rows import mark_repeats

        time, value = block.time, block.value
        result = np.zeros(len(time), np.uint8)
        if self.copies:
            marks = mark_repeats(block.offsets, time, value)
            if self.carried:
                repeats = marks == 2
                if self.carrying is not None:
                    repeats[marks != 1] = self.carrying.marks(block.keep(marks != 1))
                result[repeats & ~np.isin(value, self.limits)] = Reason.CARRIED
            result[marks == 1] = Reason.COPY
        if self.bounds != EVERYTHING or self.transform.name:
            result[~(within(value, self.bounds) & self.transform.takes(value))] = Reason.IMPOSSIBLE
        for at, fixed in self.fixed:
            result[(time == at) & (value == fixed)] = Reason.FIXED
        if self.window != EVERYTHING:
            result[~within(time, self.window)] = Reason.STRAY
        return result

    def _outliers(self, judge: Judge, block: Block, weighed: bool) -> Verdict:
        """A value is none if its covariates explain it, or if other subjects do the same."""
        found = judge.verdict(block, weighed)
        if self.effects is not None and block.terms is not None:
            suspects = np.flatnonzero(block.by_subject(found.reasons + found.extreme))
            rows, part = block.rows_of(suspects), block.take(suspects)
            part = less_effects(*self.effects, part.with_values(self.transform.forward(part.value)))
            adjusted = judge.verdict(part.with_values(self.transform.back(part.value)), weighed)
            found.reasons[rows] = np.minimum(found.reasons[rows], adjusted.reasons)
            found.extreme[rows] = np.minimum(found.extreme[rows], adjusted.extreme)
        for excursion in self.excursions:
            rows = excursion.holds(block) & (found.reasons + found.extreme > 0)
            found.reasons[rows], found.real[rows] = Reason.KEPT, 1
        return found

    def kept(self, block: Block, mask: Array) -> Block:
        """The masked rows on the fit's scale."""
        block = block.keep(mask)
        return block.with_values(self.transform.forward(block.value))

    def for_fitting(self, block: Block) -> Block:
        return self.kept(block, self.reasons(block) == Reason.KEPT)


def still_plausible(reasons: Array, value: Array, plausible: tuple[float, float]) -> Array:
    """The values carried forward that count in a subject's history as the record has it."""
    return np.asarray((reasons == Reason.CARRIED) & within(value, plausible))


def within(numbers: Array, ends: tuple[float, float]) -> Array:
    return (ends[0] <= numbers) & (numbers <= ends[1])
