"""From stretches of a cohort's arrays to a checked block."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from soapxr._blocks.block import Block
from soapxr._cohort.design import Design
from soapxr._cohort.layout import REBUILD, check_extents
from soapxr._cohort.ragged import ranges
from soapxr._cohort.timescale import as_numbers
from soapxr._errors import SoapError
from soapxr._types import Array


class Span(NamedTuple):
    """Subjects [first, last) in storage order, and the rows [low, high) that hold theirs."""

    first: int
    last: int
    low: int
    high: int


class Layout(NamedTuple):
    variable: str
    n_rows: int
    time_chunk: int | None  # rows per stored chunk, where the cohort came from a store
    value_chunk: int | None


class Loaded(NamedTuple):
    block: Block
    span: Span
    n_missing: int
    blank: Counter[tuple[str, int]]  # rows seen in each stored chunk that was all fill value here
    rows: Array | None  # where the block's rows lie within the span; None for all of it, in order
    others: tuple[Block, ...] = ()  # the same subjects' other variables
    found: Any = None  # what the task that prepared the block had to report


def plan_spans(
    first: int, start: Array, size: Array, n_rows: int, target: int
) -> list[Span] | None:
    """Cut subjects into spans of about `target` rows; None if they are not in storage order."""
    start, size = check_extents(start, size, n_rows)
    filled = np.flatnonzero(size)
    if not len(filled):
        return [Span(first, first + len(size), 0, 0)]
    low, high = start[filled], start[filled] + size[filled]
    if (low[1:] < high[:-1]).any():
        return None
    cuts = np.concatenate([[0], np.flatnonzero(np.diff(low // target)) + 1, [len(filled)]])
    bounds = np.concatenate([[0], filled[cuts[1:-1]], [len(size)]]) + first
    edges = zip(bounds[:-1], bounds[1:], low[cuts[:-1]], high[cuts[1:] - 1], strict=True)
    return [Span(*map(int, edge)) for edge in edges]


def joined_spans(spans: list[Span], target: int) -> list[Span]:
    """Undo the cuts that only planning in stretches of subjects made."""
    whole = spans[:1]
    for span in spans[1:]:
        last = whole[-1]
        if last.high and span.high and last.low // target == span.low // target:
            whole[-1] = Span(last.first, span.last, last.low, span.high)
        else:
            whole.append(span)
    return whole


def load(layout: Layout, span: Span, *stretches: list[Array]) -> Loaded:
    """`stretches` are the pieces of row_start, row_size, row_owner, time and the values."""
    from soapxr._kernels.rows import inspect_rows

    start, size, owner, time, value = (_joined(pieces) for pieces in stretches)
    blank = _blank_chunks("time", time, span.low, layout.time_chunk)
    blank += _blank_chunks("value", value, span.low, layout.value_chunk)
    start, size, owner = (np.require(a, np.int64, ["C", "W"]) for a in (start, size, owner))
    time, value = (np.require(a, np.float64, ["C", "W"]) for a in (as_numbers(time), value))

    offsets, misplaced, bad_time, infinite, ordered = inspect_rows(
        start, size, owner, span.low, time, value
    )
    if misplaced >= 0:
        raise SoapError(f"The observations no longer line up with their subjects. {REBUILD}")
    if bad_time >= 0:
        raise SoapError(
            f"time is missing or infinite near observation {start[bad_time]}. Remove such rows "
            "before building the cohort. If it came from a store, a chunk may be missing."
        )
    if infinite >= 0:
        name = layout.variable
        raise SoapError(
            f"{name} is infinite near observation {start[infinite]}. "
            f"To skip such values: ds[{name!r}] = ds[{name!r}].where(np.isfinite(ds[{name!r}]))."
        )
    rows = None
    if offsets[-1] != len(time) or not ordered:
        rows = ranges(start - span.low, size)
        rows = rows[~np.isnan(value[rows])]
        if not ordered:
            owners = np.repeat(np.arange(len(size)), np.diff(offsets))
            rows = rows[np.lexsort((time[rows], owners))]
        time, value = time[rows], value[rows]
    return Loaded(Block(offsets, time, value), span, int(size.sum()) - len(time), blank, rows)


def described(design: Design, everyone: bool, loaded: Loaded, *columns: list[Array]) -> Loaded:
    """With covariates and weights. Unless `everyone`, a subject without values needs none."""
    block = loaded.block
    terms, weight = design.encode(
        [_joined(each) for each in columns], everyone | (block.counts > 0)
    )
    block = replace(block, terms=terms, weight=weight)
    if weight is not None and not weight.all():
        block = block.keep(weight[block.owners] > 0)
    return loaded._replace(block=block)


def beside(first: Loaded, *others: Loaded) -> Loaded:
    return first._replace(others=tuple(other.block for other in others))


def _joined(pieces: list[Array]) -> Array:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces or [np.zeros(0)])


def _blank_chunks(name: str, data: Array, low: int, chunk: int | None) -> Counter[tuple[str, int]]:
    """Zarr reads a missing chunk as its fill value: NaN for floats, zero for integers."""
    if not chunk or not len(data) or data.dtype.kind not in "fiu":
        return Counter()
    cuts = np.maximum(np.arange(-(low % chunk), len(data), chunk), 0)
    empty = np.logical_and.reduceat(np.isnan(data) if data.dtype.kind == "f" else data == 0, cuts)
    lengths = np.diff(cuts, append=len(data))
    return Counter({(name, low // chunk + int(k)): int(lengths[k]) for k in np.flatnonzero(empty)})
