"""What record keeping leaves in the data, found in the sample without any model."""

import numpy as np

from soapxr._core.block import Block
from soapxr._core.families import Family
from soapxr._core.intervals import EVERYTHING
from soapxr._core.pseudorandom import scramble
from soapxr._covariates.baseline import baselines, repeating_covariates
from soapxr._covariates.design import Design
from soapxr._errors import SoapError
from soapxr._outliers.detector import Reason
from soapxr._outliers.locf import LocfRule
from soapxr._outliers.row_filter import RowFilter
from soapxr._types import Array

# Gaps, in ranges of all other times. Dates, unlike times since an event, seldom thin out.
STRAY_GAP, STRAY_DATE_GAP = 3.0, 1.0
VAST_GAP = 100.0  # beyond this, even a late time that many share is no visit
FEWEST = 8  # values that can show a pattern
RARE = 0.01  # of the subjects; a far time that no more of them have is no scheduled visit
TWINS = 0.8  # of the subjects who share their times; chance does not make so many identical
AGREEING = 0.98  # of the values at a time when one is fixed by definition; the rest are mistyped
DOUBLED = 0.45  # of the exact rows are copies where a join has repeated every row
PILE, BEYOND_PILE = 0.02, 0.002  # of the values: the least at a limit, and the most mistyped beyond


def patterns(sample: Block, window: tuple[float, float], design: Design | None = None) -> RowFilter:
    row_filter = RowFilter(drops_duplicates=True, window=window)
    if sample.is_censored and (exact := sample.sides == 0).any():
        copies = np.mean(row_filter.reasons(sample)[exact] == Reason.DUPLICATE)
        row_filter = row_filter._replace(doubled=bool(copies > DOUBLED))
    row_filter = row_filter._replace(fixed=_fixed(_exact(row_filter.for_fitting(sample))))
    rest = row_filter.for_fitting(sample)
    if design and (found := baselines(rest, design)):
        row_filter = row_filter._replace(baselines=found)
        rest = row_filter.for_fitting(sample)
    # Exact values stop short at a detection limit, which is no floor for the curves.
    floor, ceiling = (
        side * np.inf
        if np.count_nonzero(rest.sides == side) > BEYOND_PILE * len(rest.time)
        else limit
        for side, limit in zip((-1, 1), _limits(_exact(rest).value), strict=True)
    )
    row_filter = row_filter._replace(limits=(floor, ceiling))
    locf = LocfRule.of(_exact(rest), row_filter.limits)
    return row_filter._replace(drops_locf=locf is not None, locf=locf)


def discrete_patterns(
    sample: Block, window: tuple[float, float], design: Design, family: Family
) -> RowFilter:
    """Discrete values repeat anyway, so rows are copies only if replicates never differ."""
    same, followed = sample.value[1:] == sample.value[:-1], sample.followed
    tied = followed & (sample.time[1:] == sample.time[:-1])
    by_chance = tied.sum() * np.mean(~same[followed & ~tied]) if (followed & ~tied).any() else 0
    copies = by_chance >= FEWEST and np.sum(tied & ~same) <= (1 - AGREEING) * by_chance
    for name, time in repeating_covariates(sample, design):
        raise SoapError(
            f"The covariate {name} repeats the value of {family.variable} at time {time:g}, which "
            f"it would predict perfectly. Leave {name} out, or blank those values: "
            f"ds[{family.variable!r}] = ds[{family.variable!r}].where(ds.time != {time:g})."
        )
    return RowFilter(family, drops_duplicates=bool(copies), window=window)


def _exact(sample: Block) -> Block:
    return sample.keep(sample.sides == 0)


def without_twins(sample: Block) -> Block:
    """One of each set of identical subjects, as in a bootstrap. Their noise would pass for shape.

    On a shared schedule subjects agree by chance, but then more of them share only their times,
    or the records are made of a few schedules and a few values.
    """
    rows = scramble(sample.time.view(np.uint64)), scramble(sample.value.view(np.uint64))
    times, both = (
        np.add.reduceat(keys, sample.offsets[:-1])
        for keys in (rows[0], scramble(rows[0] + 3 * rows[1]))
    )
    unmeasured = np.flatnonzero(sample.by_subject(sample.sides == 0) == 0)
    both[unmeasured] += unmeasured.astype(np.uint64)  # records that are all censored agree anyway
    first = np.unique(both, return_index=True)[1]
    twins = sample.n_subjects - len(first)
    several = sample.counts > 1
    alike, same = (several.sum() - len(np.unique(keys[several])) for keys in (times, both))
    discrete = 2 * (len(np.unique(times)) + len(np.unique(sample.value))) < len(first)
    if not twins or discrete or len(first) < 2 * FEWEST or not same > TWINS * alike:
        return sample
    return sample.take(np.sort(first))


def believed_times(sample: Block, calendar: bool) -> tuple[float, float]:
    """The times that are believed: the bulk, and all that follow on from it without a vast gap."""
    order = np.argsort(sample.time)
    times, owners = sample.time[order], sample.owners[order]
    low, high = len(times) // 8, len(times) - 1 - len(times) // 8
    if sample.n_subjects < 2 * FEWEST or len(np.unique(times[low : high + 1])) < 3:
        return EVERYTHING
    gap = STRAY_DATE_GAP if calendar else STRAY_GAP

    def is_stray(rows: slice, ratio: float, early: bool) -> bool:
        share = len(np.unique(owners[rows])) / sample.n_subjects
        if share <= max(RARE, 2 / sample.n_subjects):
            return True
        # A late visit of a fixed schedule lies far out too, but not on one date, nor vastly far.
        one_date = calendar and len(np.unique(times[rows])) <= 3
        return share < 0.5 and (one_date or ratio > (STRAY_GAP if early else VAST_GAP))

    first, last, gaps = 0, len(times) - 1, np.diff(times)
    ratios = gaps[high:] / (times[high:-1] - times[low])
    for k in high + np.flatnonzero(ratios > gap):
        if is_stray(slice(k + 1, None), ratios[k - high], early=False):
            last = int(k)
            break
    ratios = gaps[:low] / (times[last] - times[1 : low + 1])
    for k in np.flatnonzero(ratios > gap)[::-1]:
        if is_stray(slice(k + 1), ratios[k], early=True):
            first = int(k) + 1
            break
    margin = 0.7 * gap * (times[last] - times[first])
    return float(times[first] - margin), float(times[last] + margin)


def _fixed(sample: Block) -> tuple[tuple[float, float], ...]:
    """Times at which everyone has one value, as a change from baseline does at baseline."""
    order = np.lexsort((sample.value, sample.time))
    time, value = sample.time[order], sample.value[order]
    times, first, counts = np.unique(time, return_index=True, return_counts=True)
    usual = value[first + counts // 2]
    agreeing = np.add.reduceat(value == np.repeat(usual, counts), first, dtype=np.int64)
    fixed = (counts >= FEWEST) & (agreeing >= AGREEING * counts)
    if len(np.unique(value[~np.repeat(fixed, counts)])) < FEWEST or fixed.sum() > 2:
        return ()  # the variable itself hardly varies
    return tuple(zip(times[fixed].tolist(), usual[fixed].tolist(), strict=True))


def _limits(values: Array) -> tuple[float, float]:
    """The least and the greatest value, each only if values pile up there."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2:
        return EVERYTHING
    ends = []
    for side, inward in ((-1, slice(None)), (1, slice(None, None, -1))):
        k = int(np.searchsorted(counts[inward].cumsum(), BEYOND_PILE * len(values), "right"))
        pile, beside = counts[inward][k], counts[inward][k + 1 : k + 4].max(initial=0)
        # The last step of a tail that thins out is no pile.
        piled = pile >= max(FEWEST, PILE * len(values), beside / 3)
        ends.append(float(distinct[inward][k]) if piled else side * np.inf)
    return (ends[0], ends[1]) if ends[0] < ends[1] else EVERYTHING
