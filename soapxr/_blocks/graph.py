"""The Dask graphs over a cohort's blocks: reductions to the driver, and lazy results."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
import xarray as xr

from soapxr._blocks.block import Block
from soapxr._blocks.load import (
    Layout,
    Loaded,
    Span,
    beside,
    described,
    joined_spans,
    load,
    plan_spans,
)
from soapxr._blocks.resources import active_client, can_keep, homes, suitable_block_size
from soapxr._cohort.design import Design
from soapxr._cohort.layout import (
    REBUILD,
    RESERVED,
    check_layout,
    pick_variable,
    row_starts,
    subject_ids,
)
from soapxr._cohort.timescale import TimeScale
from soapxr._errors import SoapError, listing
from soapxr._types import Array

T = TypeVar("T")

SMALL = 2**18  # observations in memory that are quicker to handle without a scheduler
ROWS_PER_CHUNK = 2**20
SUBJECTS_PER_CHUNK = 2**20
FAN_IN = 8


def _call(function: Callable[..., T], *arguments: Any) -> T:
    return function(*arguments)


def _defer(function: Callable[..., Any], *arguments: Any) -> Any:
    return dask.delayed(function, pure=False)(*arguments)


def _on_block(task: Callable[..., T], loaded: Loaded) -> T:
    return task(loaded.block, *loaded.others)


def _prepared(task: Callable[[Block], tuple[Block, Any]], loaded: Loaded) -> Loaded:
    block, found = task(loaded.block)
    return loaded._replace(block=block, rows=None, found=found)


def _second(task: Callable[[Block], tuple[Block, T]], block: Block) -> T:
    return task(block)[1]


def _cut(chunk: Array, low: int, high: int) -> Array:
    return chunk[low:high].copy()  # a view would keep the whole chunk alive


class _Column:
    """One array of the cohort, served as the pieces that make up any stretch of it."""

    def __init__(self, data: Any) -> None:
        self.data, self.lazy = data, isinstance(data, da.Array)
        if self.lazy:
            self.chunks, self.edges = data.to_delayed(), np.cumsum([0, *data.chunks[0]])

    def pieces(self, low: int, high: int) -> list[Any]:
        if self.data is None or low == high:
            return []
        if not self.lazy:
            return [self.data[low:high]]
        pieces = []
        for k in range(
            np.searchsorted(self.edges, low, "right") - 1, np.searchsorted(self.edges, high)
        ):
            begin, end = map(int, self.edges[k : k + 2])
            whole = low <= begin and end <= high
            cut = max(low, begin) - begin, min(high, end) - begin
            pieces.append(self.chunks[k] if whole else _defer(_cut, self.chunks[k], *cut))
        return pieces


class Blocks:
    """One variable of a cohort as blocks of whole subjects. Building this reads no observations.

    Blocks follow storage order. `order` lists the cohort's subjects in that order where it differs.
    """

    def __init__(
        self,
        ds: xr.Dataset,
        variable: str | None,
        block_size: int | None = None,
        most_subjects: int | None = None,
        design: Design | None = None,
        others: Sequence[str] = (),
    ) -> None:
        """Tasks get the `others`' blocks as further arguments. Results give `most_subjects`."""
        check_layout(ds)
        self.variable = name = pick_variable(ds, variable)
        self.ids, self.time_scale = subject_ids(ds), TimeScale.of(ds["time"])
        self.attrs, n_rows = ds[name].attrs, ds.sizes["obs"]
        self.layout = Layout(name, n_rows, _stored_chunk(ds["time"]), _stored_chunk(ds[name]))
        self.spans: list[Span]
        self.most_subjects = most_subjects or SUBJECTS_PER_CHUNK
        rows = [_data(ds, key) for key in ("row_owner", "time", name)]
        self._design, self._for_results = design or Design(), most_subjects is not None
        columns = [subject_column(ds, each) for each in self._design.names]
        self._others = [
            (Layout(pick_variable(ds, each), n_rows, None, None), _Column(_data(ds, each)))
            for each in others
        ]
        self.lazy = any(isinstance(data, da.Array) for data in rows)
        self.lazy |= any(column.lazy for _, column in self._others)
        self._scheduled = self.lazy or n_rows > SMALL or block_size is not None
        suitable = suitable_block_size(n_rows, 1 + len(others)) if n_rows > SMALL else SMALL
        target = block_size or suitable
        with reading():
            self._plan(row_starts(ds), ds["row_size"].data, target)
        if most_subjects is None:
            self.spans = joined_spans(self.spans, target)
        self._rows = [_Column(data) for data in rows]
        if self.order is not None or not self.lazy:
            order = slice(None) if self.order is None else self.order
            columns = [np.asarray(column)[order] for column in columns]
        self._columns = [_Column(column) for column in columns]
        self._kept: Sequence[Any] | None = None
        self._streaming = False
        self._preparation: Callable[[Block], tuple[Block, Any]] | None = None

    def _plan(self, start: Any, size: Any, target: int) -> None:
        self.order: Array | None = None
        spans = self._spans(start, size, target)
        if spans is None:  # subjects were reordered: this alone needs their extents on the driver
            start, size = dask.compute(start, size)
            self.order = np.argsort(start, kind="stable")
            spans = self._spans(start[self.order], size[self.order], target)
        if spans is None:
            raise SoapError(f"row_size is inconsistent: subjects' observations overlap. {REBUILD}")
        self.spans = spans
        self.n_subjects = spans[-1].last

    def _spans(self, start: Any, size: Any, target: int) -> list[Span] | None:
        self._extents = [_Column(start), _Column(size)]
        lazy = any(column.lazy for column in self._extents)
        plan = partial(_plan_stretch, self.layout.n_rows, target)
        parts: Sequence[Any] = [
            (_defer if lazy else _call)(
                plan,
                low,
                *(c.pieces(low, min(low + self.most_subjects, len(size))) for c in self._extents),
            )
            for low in range(0, len(size), self.most_subjects)
        ]
        parts = dask.compute(*parts) if lazy else parts
        if any(part is None for part in parts):
            return None
        spans = [span for part in parts for span in part]
        filled = [span for span in spans if span.high]
        return spans if all(a.high <= b.low for a, b in pairwise(filled)) else None

    def _load(self, span: Span, deferred: bool, home: dict[str, Any] | None = None) -> Any:
        extents = [column.pieces(span.first, span.last) for column in self._extents]
        rows = [column.pieces(span.low, span.high) for column in self._rows]
        columns = [column.pieces(span.first, span.last) for column in self._columns]
        apply, extents = (_defer, extents) if deferred else (_call, _computed(extents))
        with dask.annotate(**home) if home else nullcontext():
            loads = [apply(partial(load, self.layout), span, *extents, *rows)]
            for layout, values in self._others:  # the first load has checked the rows' owners
                pieces: Any = [], rows[1], values.pieces(span.low, span.high)
                loads.append(apply(partial(load, layout), span, *extents, *pieces))
            if columns:
                describe = partial(described, self._design, self._for_results)
                loads = [apply(describe, loaded, *columns) for loaded in loads]
            loaded = apply(beside, *loads) if self._others else loads[0]
        if self._preparation:
            loaded = apply(partial(_prepared, self._preparation), loaded)
        return loaded

    def storage_positions(self, positions: Array) -> Array:
        return positions if self.order is None else np.argsort(self.order)[positions]

    @contextmanager
    def kept(self, persist: bool | None) -> Iterator[None]:
        """Hold the blocks in memory between reductions, by default if they fit; then let go."""
        client = active_client()
        if persist is None:
            size = 16 * self.layout.n_rows + (12 + 8 * len(self._design.terms)) * self.n_subjects
            persist = not self._scheduled or can_keep(size)
        places = homes(len(self.spans)) if persist else [{}] * len(self.spans)
        loads = [self._load(s, self._scheduled, p) for s, p in zip(self.spans, places, strict=True)]
        self._streaming = self._scheduled and not persist
        try:
            with reading():
                self._kept = dask.persist(*loads) if persist and self._scheduled else loads
            del loads
            yield
        finally:
            if client is not None and persist and self._scheduled:
                from distributed import futures_of

                client.cancel(futures_of(self._kept or []))  # a traceback may still refer to them
            self._kept, self._streaming, self._preparation = None, False, None

    def prepare(
        self, task: Callable[[Block], tuple[Block, T]], combine: Callable[[list[T]], T]
    ) -> T:
        """Within `kept`, have later reductions see the task's blocks; combine its findings."""
        if self._streaming:
            found = self(partial(_second, task), combine)
            self._preparation = task
            self._kept = [self._load(span, True) for span in self.spans]
            return found
        apply = _defer if self._scheduled else _call
        self._kept = [apply(partial(_prepared, task), loaded) for loaded in self._kept or []]
        if self._scheduled:
            self._kept = dask.persist(*self._kept, optimize_graph=False)
        return self.reduce_loaded(attrgetter("found"), combine)

    def reduce_loaded(self, task: Callable[[Loaded], T], combine: Callable[[list[T]], T]) -> T:
        apply = _defer if self._scheduled else _call
        loads = self._kept or [self._load(span, self._scheduled) for span in self.spans]
        level = [apply(task, loaded) for loaded in loads]
        while len(level) > 1:
            level = [apply(combine, level[k : k + FAN_IN]) for k in range(0, len(level), FAN_IN)]
        with reading():
            result: T = level[0].compute(optimize_graph=False) if self._scheduled else level[0]
        if self._streaming and self._rows[0].data is not None:
            # Every row's owner has now been checked, so later passes need not read it.
            self._rows[0] = _Column(None)
            self._kept = [self._load(span, True) for span in self.spans]
        return result

    def __call__(self, task: Callable[..., T], combine: Callable[[list[T]], T], /) -> T:
        return self.reduce_loaded(partial(_on_block, task), combine)

    def _mapped(self, task: Callable[[Loaded], Array], span: Span, shape: tuple[int, ...]) -> Any:
        if not self.lazy:
            return task(self._load(span, False))
        return da.from_delayed(_defer(task, self._load(span, True)), shape, np.float64)

    def per_subject(self, task: Callable[..., Array], width: int) -> Any:
        """The task's (subject, width) results, in the cohort's order."""
        on_block = partial(_on_block, task)
        parts = [self._mapped(on_block, s, (s.last - s.first, width)) for s in self.spans]
        inverse = None if self.order is None else np.argsort(self.order)
        return self._arranged(parts, inverse, self.most_subjects)

    def per_row(self, task: Callable[[Block], Array], width: int) -> Any:
        """The task's (observation, width) results; NaN for missing values and unselected rows."""
        blank = partial(da.full if self.lazy else np.full, fill_value=np.nan)
        parts, done = [], 0
        for span in self.spans:
            if span.high:
                parts += [blank((span.low - done, width))] if span.low > done else []
                shape = (span.high - span.low, width)
                parts.append(self._mapped(partial(_spread, task), span, shape))
                done = span.high
        parts.append(blank((self.layout.n_rows - done, width)))
        return self._arranged(parts, None, ROWS_PER_CHUNK)

    def per_request(
        self, task: Callable[..., Array], width: int, subjects: Array, times: Array
    ) -> Any:
        """task(subjects, times, block) for pairs of a position and a time, in their order."""
        subjects = self.storage_positions(subjects)
        order = np.argsort(subjects, kind="stable")
        cuts = np.searchsorted(subjects[order], [span.first for span in self.spans[1:]])
        parts = [np.zeros((0, width))]
        for span, asked in zip(self.spans, np.split(order, cuts), strict=True):
            if len(asked):
                on_block = partial(
                    _on_block, partial(task, subjects[asked] - span.first, times[asked])
                )
                parts.append(self._mapped(on_block, span, (len(asked), width)))
        return self._arranged(parts, np.argsort(order), ROWS_PER_CHUNK)

    def _arranged(self, parts: list[Any], order: Array | None, chunk: int) -> Any:
        joined: Any = np.concatenate(parts)
        if order is not None and (np.diff(order) < 0).any():
            joined = joined[order]
        return da.asarray(joined).rechunk((chunk, -1)) if self.lazy else joined  # uniform, for Zarr


def _plan_stretch(
    n_rows: int, target: int, first: int, start: list[Array], size: list[Array]
) -> list[Span] | None:
    return plan_spans(first, np.concatenate(start), np.concatenate(size), n_rows, target)


def _spread(task: Callable[[Block], Array], loaded: Loaded) -> Array:
    result = task(loaded.block)
    if loaded.rows is None:
        return result
    spread = np.full((loaded.span.high - loaded.span.low, result.shape[1]), np.nan)
    spread[loaded.rows] = result
    return spread


def _computed(pieces: list[list[Any]]) -> Any:
    lazy = any(dask.is_dask_collection(piece) for column in pieces for piece in column)
    return dask.compute(*pieces) if lazy else pieces


def _data(ds: xr.Dataset, name: str) -> Any:
    if name not in ds.variables:
        return None
    variable = ds.variables[name]
    # A store opened without Dask: reading .data would pull all of it onto the driver.
    if not variable.chunks and not getattr(variable, "_in_memory", True):
        variable = variable.chunk(ROWS_PER_CHUNK)
    return variable.data


def subject_column(ds: xr.Dataset, name: str) -> Any:
    known = [
        key for key, v in ds.variables.items() if v.dims == ("subject",) and key not in RESERVED
    ]
    if name not in known:
        cause = "varies by observation" if name in ds.variables else "is not in the cohort"
        cause = "is the subject's id" if name == "subject" else cause
        raise SoapError(
            f"{name!r} {cause}. Covariates and weights have one value per subject; this cohort "
            f"has {listing(known)}."
        )
    data = _data(ds, name)
    return data if isinstance(data, da.Array) else np.asarray(data)


def _stored_chunk(variable: xr.DataArray) -> int | None:
    chunks = variable.encoding.get("chunks")
    return int(chunks[0]) if isinstance(chunks, tuple | list) else chunks


@contextmanager
def reading() -> Iterator[None]:
    """Turn a failure inside Zarr into an error that says what it means."""
    try:
        yield
    except SoapError:
        raise
    except Exception as error:
        files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
        if not any("/zarr/" in file.replace("\\", "/") for file in files):
            raise
        raise SoapError(
            f"The cohort's store could not be read; a chunk may be corrupt ({error}). "
            "Restore the store or write it again."
        ) from error
