"""Cutting a cohort into spans of whole subjects."""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from soapxr._cohort.layout import check_extents
from soapxr._engine.layers import in_stretches
from soapxr._types import Array


class Span(NamedTuple):
    """Subjects [first, last) in storage order, and the rows [low, high) that hold theirs."""

    first: int
    last: int
    low: int
    high: int
    checksum: int = 0  # of the subjects' extents when the span was planned


def extents_checksum(start: Array, size: Array) -> Array:
    """By subject; those of spans add."""
    start, size = start.astype(np.uint64), size.astype(np.uint64)
    return np.asarray((start * np.uint64(0x9E3779B97F4A7C15) ^ start >> np.uint64(3)) * size)


def plan_spans(start: Any, size: Any, n_rows: int, target: int, most: int) -> list[Span] | None:
    """Of about `target` rows and `most` subjects at most; None if they are not in storage order."""
    parts = in_stretches(partial(_plan, n_rows, target), most, start, size)
    spans = []
    for k, part in enumerate(parts):
        if part is None:
            return None
        spans += [s._replace(first=s.first + k * most, last=s.last + k * most) for s in part]
    filled = [span for span in spans if span.high]
    return spans if all(a.high <= b.low for a, b in pairwise(filled)) else None


def _plan(n_rows: int, target: int, start: Array, size: Array) -> list[Span] | None:
    start, size = check_extents(start, size, n_rows)
    filled = np.flatnonzero(size)
    if not len(filled):
        return [Span(0, len(size), 0, 0)]
    low, high = start[filled], start[filled] + size[filled]
    if (low[1:] < high[:-1]).any():
        return None
    cuts = np.concatenate([[0], np.flatnonzero(np.diff(low // target)) + 1, [len(filled)]])
    bounds = np.concatenate([[0], filled[cuts[1:-1]], [len(size)]])
    checksums = np.add.reduceat(extents_checksum(start, size), bounds[:-1])
    edges = zip(bounds[:-1], bounds[1:], low[cuts[:-1]], high[cuts[1:] - 1], checksums, strict=True)
    return [Span(*map(int, edge)) for edge in edges]


def joined_spans(spans: list[Span], target: int) -> list[Span]:
    """Undo the cuts that only planning in stretches of subjects made."""
    whole = spans[:1]
    for span in spans[1:]:
        last = whole[-1]
        if last.high and span.high and last.low // target == span.low // target:
            checksum = (last.checksum + span.checksum) % 2**64
            whole[-1] = Span(last.first, span.last, last.low, span.high, checksum)
        else:
            whole.append(span)
    return whole
