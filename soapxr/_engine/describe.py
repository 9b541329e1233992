"""A cohort in a few numbers."""

from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._core.block import Block
from soapxr._engine.graph import Blocks
from soapxr._engine.overview import take_overview
from soapxr._types import Array

BINS = 4096


class _Tally(NamedTuple):
    counts: Counter[int]  # subjects by their number of values
    repeats: int
    gaps: int
    gap_total: float
    longest_gap: float
    first: Array  # the earliest and the latest time in each of BINS bins
    last: Array


def describe(ds: xr.Dataset, variable: str | None) -> pd.Series:
    blocks = Blocks(ds, variable)
    with blocks.kept(None):
        overview, _ = take_overview(blocks, 10, 0)
        start, end = overview.lowest[0], overview.highest[0]
        tally = blocks(partial(_tally, start, end), _merge)
    sizes, subjects = np.array(sorted(tally.counts.items())).T
    middle = np.searchsorted(
        subjects.cumsum(), [(subjects.sum() - 1) // 2, subjects.sum() // 2], "right"
    )
    seen = np.isfinite(tally.first)
    first_time, last_time = pd.Series(blocks.time_scale.times([start, end]))
    facts: dict[str, Any] = {
        "subjects": blocks.n_subjects,
        "subjects_without_values": tally.counts[0],
        "observations": overview.n_values,
        "missing_values": overview.n_missing,
        "per_subject_min": int(sizes[0]),
        "per_subject_median": float(sizes[middle].mean()),
        "per_subject_max": int(sizes[-1]),
        "time_scale": blocks.time_scale.label,
        "time_min": first_time,
        "time_max": last_time,
        "repeated_times": tally.repeats,
        "gap_mean": tally.gap_total / tally.gaps if tally.gaps else np.nan,
        "gap_max": tally.longest_gap if tally.gaps else np.nan,
        "longest_uncovered": float((tally.first[seen][1:] - tally.last[seen][:-1]).max(initial=0)),
        "value_min": float(overview.lowest[1]),
        "value_max": float(overview.highest[1]),
    }
    return pd.Series(facts, name=blocks.variable, dtype=object)


def _tally(start: float, end: float, block: Block) -> _Tally:
    gaps = np.diff(block.time)[np.diff(block.owners) == 0]
    bins = ((block.time - start) / (end - start or 1) * (BINS - 1)).astype(np.int64)
    first, last = np.full(BINS, np.inf), np.full(BINS, -np.inf)
    np.minimum.at(first, bins, block.time)
    np.maximum.at(last, bins, block.time)
    sizes, subjects = np.unique(block.counts, return_counts=True)
    counts = Counter(dict(zip(sizes.tolist(), subjects.tolist(), strict=True)))
    real = int(np.count_nonzero(gaps))
    return _Tally(
        counts, len(gaps) - real, real, float(gaps.sum()), float(gaps.max(initial=0)), first, last
    )


def _merge(parts: list[_Tally]) -> _Tally:
    counts, repeats, gaps, totals, longest, first, last = zip(*parts, strict=True)
    added = sum(counts, Counter[int]()), sum(repeats), sum(gaps), sum(totals)
    return _Tally(*added, max(longest), np.min(first, axis=0), np.max(last, axis=0))
