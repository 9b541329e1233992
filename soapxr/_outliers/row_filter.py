"""Which rows a fit or a subject's history leaves out, and why.

A row filter is learnt once. It then treats each subject by that subject's rows and covariates
alone, so the result cannot depend on how the cohort is chunked.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._core.families import Family
from soapxr._core.intervals import EVERYTHING, within
from soapxr._core.transform import NO_TRANSFORM, Transform
from soapxr._covariates.baseline import Baseline
from soapxr._covariates.offset import Offset
from soapxr._outliers.detector import OutlierDetector, OutlierFlags, Reason
from soapxr._outliers.locf import LocfRule
from soapxr._types import Array


class Group(NamedTuple):
    """The subjects whose terms reach `cut` along a direction; without a direction, everyone."""

    name: str = ""
    direction: tuple[float, ...] = ()
    cut: float = 0.0

    def members(self, block: Block) -> Array:
        if not self.direction or block.terms is None:
            return np.full(block.n_subjects, not self.direction)
        return np.asarray(block.terms @ np.array(self.direction) >= self.cut)


class SharedExtremes(NamedTuple):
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


class RowFilter(NamedTuple):
    transform: Transform = NO_TRANSFORM  # the fit's
    bounds: tuple[float, float] = EVERYTHING
    drops_duplicates: bool = False
    drops_locf: bool = False
    limits: tuple[float, float] = EVERYTHING  # a floor and a ceiling at which values pile up
    fixed: tuple[tuple[float, float], ...] = ()  # (time, value)
    window: tuple[float, float] = EVERYTHING  # of the times that are no placeholders
    detector: OutlierDetector | None = None
    locf: LocfRule | None = None  # which repeats are carried; before format 4, all were
    shared_extremes: tuple[SharedExtremes, ...] = ()
    offset: Offset | None = None  # the covariates' effects, which can explain a value
    baselines: tuple[Baseline, ...] = ()
    doubled: bool = False  # whether so many exact rows are copies that censored ones are too

    @property
    def family(self) -> Family | None:
        """None for normal values."""
        return self.transform if isinstance(self.transform, Family) else None

    def reasons(self, block: Block) -> Array:
        return self.flags(block, weighed=False).reasons

    def flags(self, block: Block, weighed: bool = True) -> OutlierFlags:
        reasons = self._by_rule(block)
        kept = reasons == np.uint8(Reason.KEPT)  # or NumPy would widen every row to compare it
        if self.detector is not None and kept.all():
            return self._outliers(self.detector, block, weighed)
        result = OutlierFlags.clear(len(reasons))._replace(reasons=reasons)
        if self.detector is not None:
            found = self._outliers(self.detector, block.keep(kept), weighed)
            marked = np.flatnonzero((found.reasons > 0) | (found.extreme > 0))
            gone = np.flatnonzero(~kept)
            rows = marked + np.searchsorted(gone - np.arange(len(gone)), marked, "right")
            result.put(rows, OutlierFlags(*(each[marked] for each in found)))
        return result

    def _by_rule(self, block: Block) -> Array:
        time, value = block.time, block.value
        result = np.zeros(len(time), np.uint8)
        if self.drops_duplicates:
            marks = _repeats(block, self.doubled)
            if self.drops_locf:
                repeats = marks == 2
                if self.locf is not None:
                    fresh = (marks != 1) & (block.sides == 0)
                    repeats[fresh] = self.locf.marks(block.keep(fresh))
                result[repeats & ~np.isin(value, self.limits)] = Reason.LOCF
            result[marks == 1] = Reason.DUPLICATE
        if self.bounds != EVERYTHING or self.transform.name:
            bounded, taken = within(value, self.bounds), self.transform.allows(value)
            self.transform.check(value[bounded & ~taken])
            result[~(bounded & taken)] = Reason.OUT_OF_BOUNDS
        for at, fixed in self.fixed:
            result[(time == at) & (value == fixed) & (block.sides == 0)] = Reason.FIXED
        for baseline in self.baselines:
            result[baseline.marks(block)] = Reason.FIXED
        if self.window != EVERYTHING:
            result[~within(time, self.window)] = Reason.PLACEHOLDER_TIME
        return result

    def _outliers(self, detector: OutlierDetector, block: Block, weighed: bool) -> OutlierFlags:
        """A value is no outlier if its covariates explain it, or if other subjects share it."""
        found = detector.flags(block, weighed)
        if self.offset is not None and block.terms is not None:
            suspects = np.flatnonzero(block.by_subject(found.reasons + found.extreme))
            rows, part = block.rows_of(suspects), block.take(suspects)
            part = self.offset.subtract(part.with_values(self.transform.forward(part.value)))
            adjusted = detector.flags(part.with_values(self.transform.back(part.value)), weighed)
            found.reasons[rows] = np.minimum(found.reasons[rows], adjusted.reasons)
            found.extreme[rows] = np.minimum(found.extreme[rows], adjusted.extreme)
        for shared in self.shared_extremes:
            rows = shared.holds(block) & (found.reasons + found.extreme > 0)
            found.reasons[rows], found.real[rows] = Reason.KEPT, 1
        return found

    def kept(self, block: Block, mask: Array) -> Block:
        """The masked rows on the fit's scale."""
        return self.transform.on_scale(block.keep(mask))

    def for_fitting(self, block: Block) -> Block:
        return self.kept(block, self.reasons(block) == Reason.KEPT)


def _repeats(block: Block, doubled: bool) -> Array:
    """`mark_repeats`. Censored values repeat anyway, so they are copies only beside exact ones."""
    from soapxr._kernels.rows import mark_repeats

    if not block.is_censored:
        return mark_repeats(block.offsets, block.time, block.value)
    exact = block.sides == 0
    # The last bit sets a limit apart from an exact value of the same size.
    apart = (block.value.view(np.int64) ^ (block.sides & 3)).view(np.float64)
    marks = mark_repeats(block.offsets, block.time, apart)
    copies = (marks == 1) & doubled
    if not doubled and (marks[exact] == 1).any():
        copies = (marks == 1) & (block.by_subject((marks == 1) & exact) > 0)[block.owners]
    return np.asarray(marks * (exact | copies))


def still_plausible(reasons: Array, value: Array, plausible: tuple[float, float]) -> Array:
    """The values carried forward that count in a subject's history as the record has it."""
    return np.asarray((reasons == Reason.LOCF) & within(value, plausible))
