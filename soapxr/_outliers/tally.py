"""What a row filter did to a cohort, and how many subjects are followed when."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._core.block import Block, content_keys
from soapxr._outliers.detector import Reason
from soapxr._outliers.row_filter import RowFilter
from soapxr._types import Array

MOST_SUSPECTS, SUSPECT_ROWS = 1000, 100_000  # enough to find clusters, in bounded memory


class Tally(NamedTuple):
    reasons: Array  # rows, by Reason
    at_limits: Array  # values at the floor, and at the ceiling
    started: Array
    ended: Array
    extremes: tuple[float, float]  # of the values kept
    n_suspects: int  # subjects with an outlier or an impossible value
    suspects: Block  # a random few of them, with all their rows

    @staticmethod
    def merge(parts: list[Tally]) -> Tally:
        *counts, extremes, n_suspects, suspects = zip(*parts, strict=True)
        reasons, at_limits, started, ended = (np.sum(each, axis=0) for each in counts)
        ends = min(low for low, _ in extremes), max(high for _, high in extremes)
        few = _few(Block.join(list(suspects)))
        return Tally(reasons, at_limits, started, ended, ends, sum(n_suspects), few)


def has_outlier(block: Block, reasons: Array) -> Array:
    """By subject; an impossible value counts as one."""
    rows, result = np.flatnonzero(reasons > 0), np.zeros(block.n_subjects, bool)
    rows = rows[reasons[rows] <= Reason.OUT_OF_BOUNDS]
    result[np.searchsorted(block.offsets, rows, "right") - 1] = True
    return result


def _few(block: Block) -> Block:
    first = np.argsort(content_keys(block), kind="stable")[:MOST_SUSPECTS]
    return block.take(first).first(SUSPECT_ROWS)


def tallied(row_filter: RowFilter, grid: Array, block: Block) -> tuple[Array, Tally]:
    """The rows that a fit takes, and the block's part of the tally."""
    reasons = row_filter.reasons(block)
    timed = block.keep(reasons != np.uint8(Reason.PLACEHOLDER_TIME))
    filled = timed.counts > 0
    ends = timed.time[timed.offsets[:-1][filled]], timed.time[timed.offsets[1:][filled] - 1]
    started, ended = (
        np.array([np.searchsorted(each, grid, side) for side in ("left", "right")])
        for each in (np.sort(np.clip(end, grid[0], grid[-1])) for end in ends)
    )
    marked = reasons[~(mask := reasons == np.uint8(Reason.KEPT))]
    kept, counts = (
        block.value[mask] if len(marked) else block.value,
        np.bincount(marked, minlength=len(Reason)),
    )
    counts[Reason.KEPT] = len(kept)
    suspects = block.take(np.flatnonzero(has_outlier(block, reasons)))
    tally = Tally(
        counts,
        np.array([np.count_nonzero(block.value == limit) for limit in row_filter.limits]),
        started,
        ended,
        (kept.min(initial=np.inf), kept.max(initial=-np.inf)),
        suspects.n_subjects,
        _few(suspects),
    )
    return mask, tally
