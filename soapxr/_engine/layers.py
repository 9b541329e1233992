"""One value for each block of a cohort, as a single layer of a Dask graph.

A layer's function is stored once, under a key of its own, so a task holds only a few references.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

T = TypeVar("T")
FAN_IN = 8


def _call(function: Callable[..., T], *arguments: Any) -> T:
    return function(*arguments)


def _cut(chunk: Any, low: int, high: int) -> Any:
    return chunk[low:high].copy()  # a view would keep the whole chunk alive


class Layer:
    """Add a task for each block; then `stage`, `array` or `reduced` gives the collection."""

    def __init__(self, label: str, function: Callable[..., Any]) -> None:
        self.name, self.count = f"{label}-{uuid.uuid4().hex}", 0
        self._tasks: dict[Any, Any] = {}
        self._needs: dict[str, Any] = {}
        self._edges: dict[str, Any] = {}
        self._cuts: dict[Any, int] = {}
        self._function = self._shared("function", function)

    def _shared(self, role: str, value: Any) -> TaskRef:
        key = f"{role}-of-{self.name}"
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def block(self, stage: da.Array, *numbers: int) -> TaskRef:
        self._needs[stage.name] = stage
        return TaskRef((stage.name, *numbers))

    def stretch(self, data: Any, low: int, high: int) -> Any:
        """What stands for the list of pieces that make up data[low:high]."""
        if data is None or low == high:
            return []
        if not isinstance(data, da.Array):
            return [data[low:high]]
        if data.name not in self._edges:
            self._edges[data.name] = np.cumsum([0, *data.chunks[0]])
        edges, pieces = self._edges[data.name], []
        for k in range(np.searchsorted(edges, low, "right") - 1, np.searchsorted(edges, high)):
            begin, end = int(edges[k]), int(edges[k + 1])
            piece = self.block(data, k)
            if begin < low or high < end:
                cut = max(low, begin) - begin, min(high, end) - begin
                key = f"cut-{self.name}", self._cuts.setdefault((piece.key, cut), len(self._cuts))
                self._tasks[key], piece = Task(key, _cut, piece, *cut), TaskRef(key)
            pieces.append(piece)
        return List(*pieces)

    def add(self, *arguments: Any, trailing: tuple[int, ...] = ()) -> None:
        key = self.name, self.count, *trailing
        self._tasks[key] = Task(key, _call, self._function, *arguments)
        self.count += 1

    def _graph(self) -> HighLevelGraph:
        return HighLevelGraph.from_collections(self.name, self._tasks, list(self._needs.values()))

    def stage(self) -> da.Array:
        """Its chunks are the tasks' results, whatever their type."""
        return da.Array(self._graph(), self.name, ((1,) * self.count,), meta=np.empty(0, object))

    def array(self, lengths: Sequence[int], width: int) -> da.Array:
        """Of tasks that were added with trailing=(0,)."""
        return da.Array(self._graph(), self.name, (tuple(lengths), (width,)), meta=np.empty((0, 0)))

    def reduced(self, combine: Callable[[list[T]], T]) -> T:
        """Combine the results in a tree, and compute."""
        level: list[Any] = [(self.name, k) for k in range(self.count)]
        function = self._shared("combine", combine)
        while len(level) > 1:
            groups = [level[k : k + FAN_IN] for k in range(0, len(level), FAN_IN)]
            level = [(f"combine-{self.name}", len(self._tasks) + k) for k in range(len(groups))]
            for key, group in zip(level, groups, strict=True):
                self._tasks[key] = Task(key, _call, function, List(*map(TaskRef, group)))
        result: T = Delayed(level[0], self._graph(), layer=self.name).compute(optimize_graph=False)
        return result


class Immediate:
    """A Layer for data in memory that needs no scheduler: each task runs as it is added."""

    def __init__(self, label: str, function: Callable[..., Any]) -> None:
        self._function, self._results = function, list[Any]()

    def block(self, stage: list[Any], number: int) -> Any:
        return stage[number]

    def stretch(self, data: Any, low: int, high: int) -> list[Any]:
        return [] if data is None or low == high else [np.asarray(data[low:high])]

    def add(self, *arguments: Any, trailing: tuple[int, ...] = ()) -> None:
        self._results.append(self._function(*arguments))

    def stage(self) -> list[Any]:
        return self._results

    def array(self, lengths: Sequence[int], width: int) -> Any:
        return np.concatenate(self._results)

    def reduced(self, combine: Callable[[list[T]], T]) -> T:
        result: T = self._results[0] if len(self._results) == 1 else combine(self._results)
        return result


def new_layer(scheduled: bool, label: str, function: Callable[..., Any]) -> Any:
    return (Layer if scheduled else Immediate)(label, function)


def _listed(task: Callable[..., T], *stretches: list[Any]) -> list[T]:
    return [task(*(np.concatenate(pieces) for pieces in stretches))]


def chained(parts: list[list[T]]) -> list[T]:
    return [item for part in parts for item in part]


def in_stretches(task: Callable[..., T], length: int, *columns: Any) -> list[T]:
    """The task's result for each stretch of that length of the columns."""
    lazy = any(isinstance(column, da.Array) for column in columns)
    layer, total = new_layer(lazy, "scan", partial(_listed, task)), len(columns[0])
    for low in range(0, total, length):
        layer.add(*(layer.stretch(column, low, min(low + length, total)) for column in columns))
    found: list[T] = layer.reduced(chained)
    return found
