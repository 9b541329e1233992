"""Excluded values that cluster at a time or in a group of subjects.

Recording errors are scattered, so a cluster has a cause: a real event, or a fault to report.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._core.block import Block
from soapxr._core.intervals import EVERYTHING, within
from soapxr._covariates.design import Design
from soapxr._engine.overview import Overview
from soapxr._outliers.detector import OutlierDetector, Reason, from_cohort
from soapxr._outliers.row_filter import Group, RowFilter, SharedExtremes
from soapxr._outliers.scan_statistic import FEWEST, Scan
from soapxr._outliers.tally import Tally, has_outlier
from soapxr._types import Array

SIGNIFICANCE = 0.01  # over all the groups and windows of time that are tested
BRIEF = 10.0  # times the same subjects' rate at other times, for an event at that time
COMMON = 0.01  # of those seen at that time; rarer extremes may be one machine's faults
# Times the distance that is far from the cohort: a kept cluster beyond the first gets a warning,
# and beyond the second a cluster is kept only if a group explains it.
ABSURD, INCREDIBLE = 2.0, 5.0
DECIMAL_SLACK = 0.06  # in powers of ten; a ratio within 15% of one is a misplaced decimal point
ONE_CODE = 0.8  # if this share of a cluster's values are one number, it is a code for "unknown"
MOST_CLUSTERS = 6  # of each kind, which bounds the time and the number of notes
OTHER_ROWS = 15_000  # show well enough when everyone is seen, though not who
Window = tuple[float, float]


class ExclusionCluster(NamedTuple):
    shared: SharedExtremes
    real: bool  # whether the values should be kept after all
    common: bool  # whether they are enough of the values there to move the fit


def find_clusters(
    row_filter: RowFilter,
    tally: Tally,
    overview: Overview,
    reasons: Array,
    design: Design,
    scale: TimeScale,
) -> list[ExclusionCluster]:
    """The tally has subjects with exclusions, and the sample, with these `reasons`, the others."""
    if tally.n_suspects < FEWEST:
        return []
    others = overview.sample.take(np.flatnonzero(~has_outlier(overview.sample, reasons)))
    others = others if design.terms else others.first(OTHER_ROWS, 200)
    pool = Block.join([tally.suspects, others])
    sizes = [tally.suspects.n_subjects, others.n_subjects]
    totals = np.array([tally.n_suspects, overview.n_subjects - tally.n_suspects])
    stands_for, reasons = np.repeat(totals / np.maximum(sizes, 1), sizes), row_filter.reasons(pool)
    pool = pool.with_columns(reason=reasons).keep(reasons <= Reason.OUT_OF_BOUNDS)
    reasons = pool.columns["reason"]
    subjects = _Pool(pool, stands_for, row_filter.detector, design, scale)
    outlying = (reasons == Reason.FAR) | (reasons == Reason.OUTLIER)
    shifted = ((2 * pool.by_subject(outlying) > pool.counts) & (pool.counts > 1))[pool.owners]
    impossible = subjects.clusters(reasons == Reason.OUT_OF_BOUNDS, timed=True)
    found = [cluster._replace(real=False) for cluster in impossible]
    for side in (subjects.departure > 0, subjects.departure < 0):
        found += subjects.clusters(outlying & side & ~shifted, timed=True)
        found += subjects.clusters(outlying & side & shifted, timed=False)
    return found


class _Pool:
    def __init__(
        self,
        pool: Block,
        stands_for: Array,
        detector: OutlierDetector | None,
        design: Design,
        scale: TimeScale,
    ) -> None:
        self.pool, self.stands_for, self.detector = pool, stands_for, detector
        self.design, self.scale, self.owners = design, scale, pool.owners
        self.departure = self.unusual = np.zeros(len(pool.time))
        if detector is not None:
            posterior = detector.posterior(pool)
            self.departure, self.unusual = posterior.columns[:, 0], from_cohort(posterior)
        self.by_time = np.argsort(pool.time)

    def clusters(self, excluded: Array, timed: bool) -> Iterator[ExclusionCluster]:
        """The clearest first. Unless `timed`, whole subjects are far out, and only groups count."""
        for _ in range(MOST_CLUSTERS):
            rows = np.flatnonzero(excluded)
            rows = rows[np.argsort(-np.abs(self.departure[rows]), kind="stable")]
            events = rows[np.unique(self.owners[rows], return_index=True)[1]]  # one to a subject
            if len(events) < FEWEST:
                return
            groups = [Group(), *_groups(self.design, self.pool.take(self.owners[events]))]
            tests = [self._best_windows(events, excluded, group, timed) for group in groups]
            best = int(np.argmin([p for p, _ in tests]))
            if tests[best][0] * len(groups) > SIGNIFICANCE:
                return
            group, windows = groups[best], tests[best][1]
            members = group.members(self.pool)[self.owners]
            inside = members & np.any([within(self.pool.time, each) for each in windows], axis=0)
            for window in windows:
                yield self._described(group, window, members & ~inside, excluded)
            excluded = excluded & ~inside

    def _best_windows(
        self, events: Array, excluded: Array, group: Group, timed: bool
    ) -> tuple[float, list[Window]]:
        """The group at all times, in one window, or in several, as after each of several doses."""
        pool, members = self.pool, group.members(self.pool)[self.owners]
        times = np.sort(pool.time[events[members[events]]])
        if len(times) < FEWEST:
            return 1.0, []
        exposure = self.stands_for if timed else self.stands_for / pool.counts.clip(1)
        rows, total = self.by_time[members[self.by_time]], exposure @ pool.counts
        scan = Scan(pool.time[rows], exposure[self.owners[rows]] / total, times, len(events))
        found = [scan.always()]
        if timed:
            found += [scan.once(), scan.repeatedly(excluded[rows])]
        least, windows = min(found, key=lambda finding: finding[0])
        return least, [(start, end) for start, end in windows.tolist()]

    def _described(
        self, group: Group, window: Window, others: Array, excluded: Array
    ) -> ExclusionCluster:
        """The `others` are the group's rows outside all of the cluster's windows."""
        pool, exposure = self.pool, self.stands_for[self.owners]
        inside = group.members(pool)[self.owners] & within(pool.time, window)
        ours = inside & excluded
        count = self.stands_for[np.unique(self.owners[ours])].sum()
        place = _in_words(group, window, self.scale)
        rate = float(exposure[ours].sum() / exposure[inside].sum())
        if self.detector is None:
            shared = SharedExtremes(group, window, EVERYTHING, place, round(count), False)
            return ExclusionCluster(shared, False, rate >= COMMON)

        usual = (exposure[others & excluded].sum() + 0.5) / max(exposure[others].sum(), 1e-9)
        far = float(np.median(self.unusual[ours])) / self.detector.far
        seen = self.stands_for[np.unique(self.owners[inside])].sum()
        event = count >= COMMON * seen and rate >= BRIEF * usual and far < INCREDIBLE
        event &= not _is_decimal_error(self.detector, pool.keep(ours))
        event &= self.detector.collapsed(pool.keep(ours)).mean() < 0.5
        alike = self.departure / np.median(self.departure[ours]) > 0.5
        explained = 2 * exposure[inside & alike].sum() > exposure[inside].sum()
        code = np.unique(pool.value[ours], return_counts=True)[1].max() > ONE_CODE * ours.sum()

        # The cohort's extremes reach beyond the sample's, so the range of values is widened.
        low, high = np.quantile(self.detector.on_scale(pool).value[ours], [0.25, 0.75])
        deviations = np.abs(self.departure[ours]) / self.unusual[ours]
        reach = 3 * max(high - low, self.detector.spec.basis.scale * float(np.median(deviations)))
        low, high = self.detector.transform.back(np.array([low - reach, high + reach])).tolist()
        certain = bool(explained and far < ABSURD)
        shared = SharedExtremes(group, window, (low, high), place, round(count), certain)
        return ExclusionCluster(shared, bool((event or explained) and not code), rate >= COMMON)


def _in_words(group: Group, window: Window, scale: TimeScale) -> str:
    who = f"among subjects with {group.name}" if group.name else ""
    if window == EVERYTHING:
        return who
    start, end = map(scale.text, window)
    when = f"at time {start}" if start == end else f"at times from {start} to {end}"
    return f"{when} {who}".strip()


def _is_decimal_error(detector: OutlierDetector, rows: Block) -> bool:
    """Whether the values are a power of ten times the cohort's."""
    usual = detector.transform.back(detector.mean(rows))
    if not (ratio := np.median(rows.value) / (np.median(usual) or np.inf)) > 0:
        return False
    power = np.log10(ratio)
    return bool(round(power) and abs(power - round(power)) < DECIMAL_SLACK)


def _groups(design: Design, suspects: Block) -> Iterator[Group]:
    """Each level of a category; and a number's two tails, cut where the suspects' values are."""
    if suspects.terms is None:
        return
    for name, level, axis, offset in design.decodings():
        if level is not None:
            yield Group(f"{name} = {level}", tuple(axis.tolist()), 0.5 - offset)
            continue
        for side, word in ((1, "at least"), (-1, "at most")):
            cuts = np.quantile(suspects.terms @ (side * axis), [0, 0.1, 0.5], method="lower")
            for cut in np.unique(cuts).tolist():
                text = f"{name} {word} {round(side * cut + offset, 9) + 0.0:.4g}"
                yield Group(text, tuple((side * axis).tolist()), cut - 1e-9 * float(axis.max()))
