"""From stretches of a cohort's arrays to a checked block."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np
from dask.sizeof import sizeof

from soapxr._cohort.censoring import censoring_name
from soapxr._cohort.layout import MISALIGNED, check_last_owner, is_lost
from soapxr._cohort.timescale import as_numbers
from soapxr._cohort.watch import CHANGED, Watch
from soapxr._core.block import EXPOSURE, SIDE, Block
from soapxr._core.parameter_layout import slots
from soapxr._core.ragged import offsets_of, ranges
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
    other_rows: tuple[Array | None, ...] = ()  # `rows` of the others; only results keep them
    found: Any = None  # what the task that prepared the block had to report
    left_out: Array | None = None  # the subjects that lack a covariate, and have lost their rows

    def __sizeof__(self) -> int:
        """Dask places, moves and spills kept blocks by this."""
        blocks = [
            [b.offsets, b.time, b.value, *b.subject_columns.values(), *b.columns.values()]
            for b in (self.block, *self.others)
        ]
        return int(sizeof(self.rows) + sizeof(self.found) + sum(map(sizeof, blocks)))


class SubjectColumns(Protocol):
    """Turns the cohort's variables with these `names` into a block's columns by subject.

    `encode` also says which subjects lack one, and are left out. `encode_rows` adds the covariates
    with `varying_names`. Those are the columns of `every` row, among which the block's are at
    `rows`. It also says which of these rows have them all, and which subjects never do.
    """

    @property
    def varying_names(self) -> list[str]: ...

    def encode_rows(
        self, block: Block, rows: Array | slice, every: Block, everyone: bool
    ) -> tuple[Block, Array, Array]: ...

    @property
    def names(self) -> list[str]: ...
    @property
    def terms(self) -> list[str]: ...
    def encode(self, columns: Pieces, needed: Array) -> tuple[dict[str, Array], Array]: ...


class Loader(NamedTuple):
    variables: tuple[str, ...]
    censored: tuple[str, ...]  # those that have sides
    exposed: tuple[tuple[str, ...], tuple[str, ...]]  # those with an exposure by row; by subject
    n_rows: int
    design: SubjectColumns | None
    everyone: bool  # or else a subject without values needs no covariates
    watch: Watch
    time_chunk: int | None  # rows per stored chunk, where only their content can show a loss
    value_chunk: int | None

    def __call__(self, span: Span, *stretches: Pieces) -> Loaded:
        """The pieces of row_start, row_size, the last row_owner, row_owner and time; then those of
        each variable, of the sides, of the design's columns by row, of the exposures, and of the
        design's columns by subject.
        """
        self.watch.check()
        start, size, last, owner, time, *rest = map(_joined, stretches)
        varying, constant = (
            (self.design.varying_names, self.design.names) if self.design else ([], [])
        )
        exposures = ([f"the exposure of {name}" for name in each] for each in self.exposed)
        names = self.variables, [*map(censoring_name, self.censored)], varying, *exposures, constant
        values, sides, by_row, *exposed, columns = (rest[own] for own in slots(map(len, names)))
        every_row = [time, *values, *sides, *by_row, *exposed[0]]
        start, size = _extents(span, start, size, every_row, owner, columns + exposed[1])
        check_last_owner(last, self.n_rows)
        for name, data in zip(["time", *chain(*names)], [time, *rest], strict=True):
            if (data.dtype.kind != "f" or name in (*names[1], *varying)) and is_lost(data):
                raise SoapError(f"A chunk of {name} is missing from the store. Restore it.")
        blank = _blank_chunks("time", time, span.low, self.time_chunk)
        blank += _blank_chunks("value", values[0], span.low, self.value_chunk)
        time, owner = as_numbers(time), owner.astype(np.int64, copy=False)
        parts = {
            name: _load(name, span, start, size, owner if k == 0 else owner[:0], time, value)
            for k, (name, value) in enumerate(zip(self.variables, values, strict=True))
        }
        for name, column in zip(self.censored, sides, strict=True):
            parts[name] = _with_sides(parts[name], name, column)
        for name, column in zip(self.exposed[0], exposed[0], strict=True):
            own = parts[name]
            parts[name] = _with_exposure(
                own, name, column if own.rows is None else column[own.rows]
            )
        for name, column in zip(self.exposed[1], exposed[1], strict=True):
            parts[name] = _with_exposure(parts[name], name, column[parts[name].block.owners])
        loaded = list(parts.values())
        if self.design and columns:
            loaded = self._with_constants(self.design, loaded, columns)
        if self.design and by_row:
            every, order = _every_row(span, start, size, time, by_row)
            loaded = [self._with_varying(self.design, each, every, order) for each in loaded]
        others, checksum = tuple(e.block for e in loaded[1:]), sum(e.checksum for e in loaded)
        rows = tuple(each.rows for each in loaded[1:] if self.everyone)
        return replace(loaded[0], others=others, other_rows=rows, blank=blank, checksum=checksum)

    def _with_constants(
        self, design: SubjectColumns, loaded: list[Loaded], columns: Pieces
    ) -> list[Loaded]:
        needed = self.everyone | np.any([each.block.counts > 0 for each in loaded], axis=0)
        found, left_out = design.encode(columns, needed)
        checksum, result = sum(map(_checksum, found.values())), []
        for each in loaded:
            block = replace(each.block, **found)  # type: ignore[arg-type]
            each = replace(each, block=block, checksum=each.checksum + checksum)
            if not (counted := ~left_out & (block.weights > 0)).all():
                each = _only(each, counted[block.owners], left_out)
            result.append(each)
        return result

    def _with_varying(
        self, design: SubjectColumns, loaded: Loaded, every: Block, order: Array | None
    ) -> Loaded:
        rows: Array | slice = slice(None) if loaded.rows is None else loaded.rows
        if order is not None:
            places = np.zeros(loaded.span.high - loaded.span.low, np.int64)
            places[order] = np.arange(len(order))
            rows = places[rows]
        block, known, left_out = design.encode_rows(loaded.block, rows, every, self.everyone)
        if not known.all() or left_out.any():
            loaded = _only(loaded, known, left_out)
        return replace(loaded, block=block, checksum=loaded.checksum + _checksum(block.changes))


def _checksum(numbers: Array) -> int:
    return int(numbers.view(np.uint64).sum())


def _only(loaded: Loaded, mask: Array, left_out: Array | None) -> Loaded:
    rows = np.flatnonzero(mask) if loaded.rows is None else loaded.rows[mask]
    left_out = left_out if loaded.left_out is None else loaded.left_out | left_out
    return replace(loaded, block=loaded.block.keep(mask), rows=rows, left_out=left_out)


def _with_sides(loaded: Loaded, name: str, column: Array) -> Loaded:
    column = column if loaded.rows is None else column[loaded.rows]
    if column.dtype.kind not in "fi" or not (np.isnan(column) | (column == np.sign(column))).all():
        raise SoapError(
            f"{censoring_name(name)} must be -1 where {name} lies below its limit, 1 where it lies "
            "above, and 0 where it is exact."
        )
    sides = (column > 0).view(np.int8) - (column < 0).view(np.int8)
    checksum = loaded.checksum + int(np.count_nonzero(sides)) + (int(sides.sum()) << 32)
    return replace(loaded, block=loaded.block.with_columns(**{SIDE: sides}), checksum=checksum)


def _with_exposure(loaded: Loaded, name: str, exposure: Array) -> Loaded:
    """A row without time at risk says nothing, and counts as missing."""
    block, exposure = loaded.block, exposure.astype(np.float64)
    idle = (exposure == 0) & (block.value == 0)
    if (wrong := ~(idle | ((exposure > 0) & (exposure < np.inf)))).any():
        raise SoapError(
            f"A count of {name} of {block.value[wrong][0]:g} has the exposure "
            f"{exposure[wrong][0]:g}, which must be above zero. Correct it, or blank such counts."
        )
    checksum, missing = loaded.checksum + _checksum(exposure), loaded.n_missing + int(idle.sum())
    block = block.with_columns(**{EXPOSURE: exposure})
    loaded = replace(loaded, block=block, checksum=checksum, n_missing=missing)
    return _only(loaded, ~idle, None) if idle.any() else loaded


def _every_row(
    span: Span, start: Array, size: Array, time: Array, columns: Pieces
) -> tuple[Block, Array | None]:
    """Also rows without a value; and where they lie in the span, unless they are all of it."""
    offsets, order = offsets_of(size), None
    if offsets[-1] != len(time):
        order = ranges(start - span.low, size)
    own = time if order is None else time[order]
    if not np.isin(np.flatnonzero(own[1:] < own[:-1]) + 1, offsets, kind="table").all():
        by_time = np.lexsort((own, np.repeat(np.arange(len(size)), size)))
        order = by_time if order is None else order[by_time]
    rows = slice(None) if order is None else order
    named = {str(k): column[rows] for k, column in enumerate(columns)}
    return Block(offsets, time[rows], time[rows], columns=named), order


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
