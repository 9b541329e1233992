"""From stretches of a cohort's arrays to a checked block."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from dask.sizeof import sizeof

from soapxr._cohort.layout import MISALIGNED, check_last_owner, is_lost
from soapxr._cohort.timescale import as_numbers
from soapxr._cohort.watch import CHANGED, Watch
from soapxr._core.block import Block
from soapxr._core.ragged import ranges
from soapxr._engine.spans import Span, extents_checksum
from soapxr._errors import SoapError
from soapxr._types import Array

Pieces = list[Array]


@dataclass(frozen=True)
class Loaded:
    block: Block
    span: Span
    n_missing: int
    checksum: int  # of all that was read
    blank: Counter[tuple[str, int]]  # rows seen in each stored chunk that was all fill value here
    rows: Array | None  # where the block's rows lie within the span; None for all of it, in order
    others: tuple[Block, ...] = ()  # the same subjects' other variables
    found: Any = None  # what the task that prepared the block had to report
    left_out: Array | None = None  # the subjects that lack a covariate, and have lost their rows

    def __sizeof__(self) -> int:
        """Dask places, moves and spills kept blocks by this."""
        blocks = [
            [b.offsets, b.time, b.value, *b.subject_columns.values()]
            for b in (self.block, *self.others)
        ]
        return int(sizeof(self.rows) + sizeof(self.found) + sum(map(sizeof, blocks)))


class SubjectColumns(Protocol):
    """Turns the cohort's variables with these `names` into a block's columns by subject.

    `encode` also says which subjects lack one, and are left out.
    """

    @property
    def names(self) -> list[str]: ...
    @property
    def terms(self) -> list[str]: ...
    def encode(self, columns: Pieces, needed: Array) -> tuple[dict[str, Array], Array]: ...


class Loader(NamedTuple):
    variables: tuple[str, ...]
    n_rows: int
    design: SubjectColumns | None
    everyone: bool  # or else a subject without values needs no covariates
    watch: Watch
    time_chunk: int | None  # rows per stored chunk, where only their content can show a loss
    value_chunk: int | None

    def __call__(self, span: Span, *stretches: Pieces) -> Loaded:
        """The pieces of row_start, row_size, the last row_owner, row_owner and time; then those of
        each variable, and of each of the design's columns.
        """
        self.watch.check()
        start, size, last, owner, time, *rest = map(_joined, stretches)
        values, columns = rest[: len(self.variables)], rest[len(self.variables) :]
        start, size = _extents(span, start, size, [time, *values], owner, columns)
        check_last_owner(last, self.n_rows)
        names = "time", *self.variables, *(self.design.names if self.design else ())
        for name, data in zip(names, [time, *rest], strict=True):
            if data.dtype.kind != "f" and is_lost(data):
                raise SoapError(f"A chunk of {name} is missing from the store. Restore it.")
        blank = _blank_chunks("time", time, span.low, self.time_chunk)
        blank += _blank_chunks("value", values[0], span.low, self.value_chunk)
        time, owner = as_numbers(time), owner.astype(np.int64, copy=False)
        first, *others = (
            _load(name, span, start, size, owner if k == 0 else owner[:0], time, value)
            for k, (name, value) in enumerate(zip(self.variables, values, strict=True))
        )
        blocks = [each.block for each in (first, *others)]
        checksum = sum(each.checksum for each in (first, *others))
        if self.design and columns:
            needed = self.everyone | np.any([block.counts > 0 for block in blocks], axis=0)
            found, left_out = self.design.encode(columns, needed)
            blocks = [replace(block, **found) for block in blocks]  # type: ignore[arg-type]
            checksum += sum(int(each.view(np.uint64).sum()) for each in found.values())
            if not (counted := ~left_out & (blocks[0].weights > 0)).all():
                kept = np.flatnonzero(counted[blocks[0].owners])
                rows = kept if first.rows is None else first.rows[kept]
                first = replace(first, rows=rows, left_out=left_out)
                blocks = [block.keep(counted[block.owners]) for block in blocks]
        return replace(
            first, block=blocks[0], others=tuple(blocks[1:]), blank=blank, checksum=checksum
        )


def _extents(
    span: Span, start: Array, size: Array, rows: list[Array], owner: Array, columns: list[Array]
) -> tuple[Array, Array]:
    """The compiled loops trust these, and the store may no longer be the one that was planned."""
    shapes = all(data.shape == (span.high - span.low,) for data in [*rows, *[owner][: len(owner)]])
    shapes &= all(data.shape == (span.last - span.first,) for data in [start, size, *columns])
    if shapes and np.isfinite(start).all() and np.isfinite(size).all():
        start, size = start.astype(np.int64, copy=False), size.astype(np.int64, copy=False)
        inside = (start >= span.low) & (size > 0) & (size <= span.high - np.maximum(start, 0))
        if (inside | (size == 0)).all() and extents_checksum(start, size).sum() == span.checksum:
            return start, size
    raise SoapError(CHANGED)


def _load(
    name: str, span: Span, start: Array, size: Array, owner: Array, time: Array, value: Array
) -> Loaded:
    from soapxr._kernels.rows import inspect_rows

    time, value = (np.require(a, np.float64, ["C", "A", "W"]) for a in (time, value))
    offsets, misplaced, bad_time, infinite, ordered, checksum = inspect_rows(
        start, size, owner, span.low, time, value
    )
    if misplaced >= 0:
        raise SoapError(MISALIGNED)
    if bad_time >= 0:
        raise SoapError(
            f"time is missing or infinite near observation {start[bad_time]}. Remove such rows "
            "before building the cohort. If it came from a store, a chunk may be missing."
        )
    if infinite >= 0:
        raise SoapError(
            f"{name} is infinite near observation {start[infinite]}. If it came from a store, a "
            "chunk may be missing. Otherwise, to skip such values: "
            f"ds[{name!r}] = ds[{name!r}].where(np.isfinite(ds[{name!r}]))."
        )
    rows = None
    if offsets[-1] != len(time) or not ordered:
        rows = ranges(start - span.low, size)
        rows = rows[~np.isnan(value[rows])]
        if not ordered:
            owners = np.repeat(np.arange(len(size)), np.diff(offsets))
            rows = rows[np.lexsort((time[rows], owners))]
        time, value = time[rows], value[rows]
    missing = int(size.sum()) - len(time)
    return Loaded(Block(offsets, time, value), span, missing, int(checksum), Counter(), rows)


def _joined(pieces: Pieces) -> Array:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces or [np.zeros(0)])


def _blank_chunks(name: str, data: Array, low: int, chunk: int | None) -> Counter[tuple[str, int]]:
    """Zarr reads a missing chunk as its fill value: by default NaN, or zero for integers."""
    if not chunk or not len(data) or data.dtype.kind not in "fiu":
        return Counter()
    cuts = np.maximum(np.arange(-(low % chunk), len(data), chunk), 0)
    empty = np.logical_and.reduceat(np.isnan(data) if data.dtype.kind == "f" else data == 0, cuts)
    lengths = np.diff(cuts, append=len(data))
    return Counter({(name, low // chunk + int(k)): int(lengths[k]) for k in np.flatnonzero(empty)})
