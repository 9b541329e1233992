"""A cohort as blocks of whole subjects: reductions to the driver, and lazy results."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from operator import attrgetter
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
import xarray as xr

from soapxr._cohort.censoring import sides_of
from soapxr._cohort.columns import (
    ROWS_PER_CHUNK,
    SUBJECTS_PER_CHUNK,
    data_of,
    row_column,
    subject_column,
)
from soapxr._cohort.layout import pick_variable, row_starts, subject_ids
from soapxr._cohort.outcomes import exposure_of
from soapxr._cohort.select import with_own_rows
from soapxr._cohort.timescale import TimeScale
from soapxr._cohort.watch import CHANGED, inspect, reading
from soapxr._core.block import Block
from soapxr._engine import tasks
from soapxr._engine.layers import new_layer
from soapxr._engine.load import Loaded, Loader, SubjectColumns
from soapxr._engine.resources import active_client, can_keep, check_room, homes, suitable_block_size
from soapxr._engine.shuffle import reordered
from soapxr._engine.spans import Span, joined_spans, plan_spans
from soapxr._errors import SoapError
from soapxr._types import Array

T = TypeVar("T")
SummaryReducer = Callable[[Callable[[int, Any], Any], Callable[[list[Any]], Any]], Any]

SMALL = 2**18  # observations in memory that are quicker to handle without a scheduler


class Blocks:
    """One variable of a cohort as blocks of whole subjects. Building this reads no observations.

    Blocks follow storage order. `order` lists the cohort's subjects in that order where it differs.
    """

    spans: list[Span]
    _extents: Sequence[Any]  # row_start and row_size

    def __init__(
        self,
        ds: xr.Dataset,
        variable: str | None,
        block_size: int | None = None,
        most_subjects: int | None = None,
        design: SubjectColumns | None = None,
        others: Sequence[str] = (),
    ) -> None:
        """Tasks get the `others`' blocks as further arguments. Results give `most_subjects`."""
        names = tuple(pick_variable(ds, each) for each in (variable, *others))
        self.variable, self.attrs = names[0], ds[names[0]].attrs
        columns, self._n_terms = (design.names, len(design.terms)) if design else ([], 0)
        varying = design.varying_names if design else []
        self._n_varying = max(self._n_terms - len(columns), len(varying)) if varying else 0
        self.ids, self.time_scale = subject_ids(ds), TimeScale.of(ds["time"])
        self.n_subjects, self.most_subjects = len(self.ids), most_subjects or SUBJECTS_PER_CHUNK
        exposures = {name: own for name in names if (own := exposure_of(ds, name))}
        n_rows, wanted = ds.sizes["obs"], [*columns, *varying, *exposures.values()]
        wanted = [name for name in wanted if name in ds.variables]
        suitable = suitable_block_size(n_rows, len(names)) if n_rows > SMALL else SMALL
        with reading():
            watch = inspect(ds, names, wanted)
        with reading(watch):
            self.cohort = ds = self._plan(ds, block_size or suitable)
        if most_subjects is None:
            self.spans = joined_spans(self.spans, block_size or suitable)

        time, value = (
            None if watch.modified else _stored_chunk(ds[name]) for name in ("time", names[0])
        )
        everyone = most_subjects is not None
        sides = {name: own for name in names if (own := sides_of(ds, name)) is not None}
        by_row = {name: own for name, own in exposures.items() if ds[own].dims == ("obs",)}
        by_subject = {name: own for name, own in exposures.items() if name not in by_row}
        exposed = tuple(by_row), tuple(by_subject)
        self.loader = Loader(
            names, tuple(sides), exposed, ds.sizes["obs"], design, everyone, watch, time, value
        )
        self._owner, *self._rows = (data_of(ds, name) for name in ("row_owner", "time", *names))
        self._rows += [*sides.values(), *(row_column(ds, name) for name in varying)]
        self._rows += [data_of(ds, name) for name in by_row.values()]
        self.lazy = any(isinstance(data, da.Array) for data in (self._owner, *self._rows))
        self._scheduled = self.lazy or n_rows > SMALL or block_size is not None
        self._columns = [subject_column(ds, name) for name in (*by_subject.values(), *columns)]
        if self.order is not None or not self.lazy:
            order = slice(None) if self.order is None else self.order
            self._columns = [np.asarray(column)[order] for column in self._columns]
            self._extents = dask.compute(*self._extents)
        self._kept: Any = None
        self._masks: Any = None  # of a streamed fit, with the function that applies them
        self._checksum: int | None = None

    def _plan(self, ds: xr.Dataset, target: int) -> xr.Dataset:
        self.order: Array | None = None
        self._extents = row_starts(ds), ds["row_size"].data
        plan = partial(plan_spans, n_rows=ds.sizes["obs"], target=target, most=self.most_subjects)
        if (spans := plan(*self._extents)) is None:
            # Subjects were reordered: this alone needs their extents on the driver.
            start, size = dask.compute(*self._extents)
            self.order = np.argsort(start, kind="stable")
            self._extents = start[self.order], size[self.order]
            if (spans := plan(*self._extents)) is None:
                return self._plan(with_own_rows(ds), target)
        self.spans = spans
        return ds

    def _stretches(self, layer: Any, span: Span) -> list[Any]:
        """The loader's arguments."""
        n_rows, owner = self.loader.n_rows, self._owner
        return [
            span,
            *(layer.stretch(data, span.first, span.last) for data in self._extents),
            layer.stretch(owner, max(n_rows - 1, 0), n_rows),
            *(layer.stretch(data, span.low, span.high) for data in (owner, *self._rows)),
            *(layer.stretch(data, span.first, span.last) for data in self._columns),
        ]

    def _mapped(self, label: str, task: Callable[[Loaded], Any]) -> Any:
        """A layer that runs the task on each block, kept or read anew."""
        if self._kept is not None:
            layer = new_layer(self._scheduled, label, task)
            for k in range(len(self.spans)):
                layer.add(layer.block(self._kept, k))
            return layer
        masks, keep = self._masks or (None, None)
        layer = new_layer(self._scheduled, label, partial(tasks.streamed, task, self.loader, keep))
        for k, span in enumerate(self.spans):
            layer.add(
                None if keep is None else layer.block(masks, k), *self._stretches(layer, span)
            )
        return layer

    def _persisted(self, layer: Any) -> Any:
        if not self._scheduled:
            return layer.stage()
        places = homes(layer.name, len(self.spans))
        with dask.annotate(**places) if places else nullcontext():
            stage = layer.stage()
        with reading(self.loader.watch):
            self._held.append(stage.persist(optimize_graph=False))
        return self._held[-1]

    def storage_positions(self, positions: Array) -> Array:
        return positions if self.order is None else np.argsort(self.order)[positions]

    @contextmanager
    def kept(self, persist: bool | None) -> Iterator[None]:
        """Hold the blocks in memory between reductions, by default if they fit; then let go."""
        if persist is None:
            size = (16 + 8 * self._n_varying) * len(self.loader.variables) * self.loader.n_rows
            size += (12 + 8 * self._n_terms) * self.n_subjects
            persist = not self._scheduled or can_keep(size)
        self._held, self._prepared = list[Any](), False
        try:
            if persist or not self._scheduled:
                self._kept = self._persisted(self._mapped("load", tasks.itself))
            yield
        finally:
            if self._held and (client := active_client()) is not None:
                from distributed import futures_of

                client.cancel(futures_of(self._held))  # a traceback may still refer to them
            self._kept, self._masks, self._held = None, None, []

    @contextmanager
    def summarised(self, summarise: Callable[..., Any], size: int) -> Iterator[SummaryReducer]:
        """For reductions of task(a block's first position, its summary).

        Summaries take `size` bytes a subject. They are kept if they fit, and else made anew.
        """
        with self.kept(False):
            summary = partial(tasks.summarised, summarise)
            if not self._scheduled or can_keep(size * self.n_subjects):
                self._kept = self._persisted(self._mapped("summary", summary))
                summary = partial(tasks.itself)
            yield lambda task, combine: self.reduce_loaded(
                partial(tasks.on_summary, summary, task), combine
            )

    def prepare(
        self,
        choose: Callable[[Block], tuple[Array, T]],
        keep: tasks.Keep,
        combine: Callable[[list[T]], T],
    ) -> T:
        """Within `kept`, have later reductions see `keep` of the chosen rows; combine findings.

        A streamed fit holds on to the choice, at one bit a row.
        """
        keeping = self._kept is not None
        if self._prepared:  # the blocks have lost rows that may be needed after all
            self._kept, self._masks, self._held = None, None, []
        self._prepared = True
        if keeping:
            task = partial(tasks.prepared, choose, keep)
            self._kept = self._persisted(self._mapped("filter", task))
            del self._held[:-1]
            return self.reduce_loaded(attrgetter("found"), combine)
        masks = self._persisted(self._mapped("filter", partial(tasks.packed, choose)))
        layer = new_layer(True, "tally", partial(tasks.checked, attrgetter("found")))
        for k in range(len(self.spans)):
            layer.add(layer.block(masks, k))
        self._masks = masks, keep
        return self._reduced(layer, combine)

    def _reduced(self, layer: Any, combine: Callable[[list[T]], T]) -> T:
        with reading(self.loader.watch):
            result, checksum = layer.reduced(partial(tasks.combined, combine))
        self.loader.watch.check()
        if self._checksum not in (None, checksum):
            raise SoapError(CHANGED)
        # Every row's owner has now been checked, so later passes need not read it.
        self._checksum, self._owner = checksum, None
        found: T = result
        return found

    def reduce_loaded(self, task: Callable[[Loaded], T], combine: Callable[[list[T]], T]) -> T:
        return self._reduced(self._mapped("pass", partial(tasks.checked, task)), combine)

    def __call__(self, task: Callable[..., T], combine: Callable[[list[T]], T], /) -> T:
        return self.reduce_loaded(partial(tasks.on_block, task), combine)

    def _result(
        self, task: Callable[..., Array], width: int, parts: list[tuple[Span, int, tuple[Any, ...]]]
    ) -> Any:
        """Each part is a span, the length of its result, and what else its task gets first."""
        if not self.lazy:
            check_room(8 * width * sum(length for _, length, _ in parts))
        layer = new_layer(self.lazy, "result", partial(tasks.answered, task, self.loader))
        for span, _, given in parts:
            layer.add(given, *self._stretches(layer, span), trailing=(0,))
        return layer.array([length for _, length, _ in parts], width)

    def per_subject(self, task: Callable[..., Array], width: int) -> Any:
        """The task's (subject, width) results, in the cohort's order."""
        return self.per_known_subject(partial(tasks.without_ids, task), width, None)

    def per_known_subject(self, task: Callable[..., Array], width: int, keys: Array | None) -> Any:
        """The same for task(keys, block), with a key for each of the cohort's subjects."""
        keys = keys if keys is None or self.order is None else keys[self.order]
        parts = [
            (s, s.last - s.first, (None if keys is None else keys[s.first : s.last],))
            for s in self.spans
        ]
        result = self._result(partial(tasks.by_subject, task), width, parts)
        inverse = None if self.order is None else np.argsort(self.order)
        return self._arranged(result, inverse, self.most_subjects)

    def per_row(self, task: Callable[..., list[Array]], width: int) -> Any:
        """The task's results by row for each variable, side by side; NaN where it has no value."""
        spans = [span for span in self.spans if span.high] or self.spans[:1]
        edges = [0, *(span.low for span in spans[1:]), self.loader.n_rows]
        stretches = zip(spans, edges, edges[1:], strict=False)
        parts = [(span, high - low, (low, high)) for span, low, high in stretches]
        return self._arranged(
            self._result(partial(tasks.scattered, task), width, parts), None, ROWS_PER_CHUNK
        )

    def per_request(
        self, task: Callable[..., Array], width: int, subjects: Array, times: Array
    ) -> Any:
        """task(subjects, times, block) for pairs of a position and a time, in their order."""
        subjects = self.storage_positions(subjects)
        order = np.argsort(subjects, kind="stable")
        cuts = np.searchsorted(subjects[order], [span.first for span in self.spans[1:]])
        parts = [
            (span, len(asked), (subjects[asked] - span.first, times[asked]))
            for span, asked in zip(self.spans, np.split(order, cuts), strict=True)
            if len(asked)
        ]
        task = partial(tasks.by_request, task)
        result = self._result(task, width, parts) if parts else np.zeros((0, width))
        return self._arranged(result, np.argsort(order), ROWS_PER_CHUNK)

    def _arranged(self, result: Any, order: Array | None, chunk: int) -> Any:
        if order is not None and (np.diff(order) < 0).any():
            if self.lazy:
                return reordered(result, order, chunk)
            result = result[order]
        return da.asarray(result).rechunk((chunk, -1)) if self.lazy else result  # uniform, for Zarr


def _stored_chunk(variable: xr.DataArray) -> int | None:
    chunks = variable.encoding.get("chunks")
    return int(chunks[0]) if isinstance(chunks, tuple | list) else chunks
