"""A fit as its user watches it: progress, the history of its passes, and its checkpoint."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from soapxr._driver.descent import L, Problem, S, State, T, descent
from soapxr._driver.progress import reporting
from soapxr._driver.threads import single_threaded_blas
from soapxr._types import Array

History = list[tuple[float, float, float]]  # the objective, distance and seconds of each pass


class Checkpoint(Protocol):
    """Its file format belongs to a higher layer."""

    def beside(self, suffix: str) -> Self: ...
    def load(
        self, identity: dict[str, Any], kind: type[T], try_out: Callable[[T], None] | None
    ) -> tuple[T | None, History]: ...
    def save(self, record: object, history: History) -> None: ...


@dataclass(frozen=True)
class VectorState(State):
    estimate: Array


class Descents(NamedTuple):
    """The checkpoint of a model that makes several descents in turn, each of one vector."""

    starts: list[Array]
    states: list[VectorState]


class Driver:
    def __init__(self, report: Callable[[str], None], checkpoint: Checkpoint | None) -> None:
        self.report, self.checkpoint = report, checkpoint
        self.history: History = []
        self._began, self._known = time.perf_counter(), 0  # the passes that the checkpoint had
        self._descents, self._begun = Descents([], []), 0

    def resume(
        self, identity: dict[str, Any], kind: type[T], try_out: Callable[[T], None] | None = None
    ) -> T | None:
        """What the checkpoint holds. One with another `identity`, or that fails, is refused."""
        if self.checkpoint is None:
            return None
        record, self.history = self.checkpoint.load(identity, kind, try_out)
        self._known = len(self.history)
        self._began -= self.history[-1][2] if self.history else 0
        return record

    def begin(self, record: object, earlier: Iterable[State] = ()) -> None:
        """Save the start. `earlier` are the states of passes that led there unwatched."""
        self.history[self._known :] = map(self._row, earlier)
        self._save(record)

    def _save(self, record: object) -> None:
        if self.checkpoint:
            self.checkpoint.save(record, self.history)

    def _row(self, state: State) -> tuple[float, float, float]:
        return state.objective, state.distance, time.perf_counter() - self._began

    def watched(
        self, passes: Iterator[tuple[S, T]], record: Callable[[S], object]
    ) -> Iterator[tuple[S, T]]:
        """The same passes, each saved as its `record` and reported."""
        for state, detail in passes:
            self._save(record(state))  # before it joins the history, since resuming repeats it
            self.history.append(self._row(state))
            self.report(f"pass {len(self.history)}, objective {state.objective:.8g}")
            yield state, detail

    def resume_descents(self, identity: dict[str, Any], *sample: Array) -> None:
        """Before the first `carried_on`. Other numbers in the `sample` mean other data."""
        flat = (
            np.nan_to_num(each.ravel(), posinf=0, neginf=0) for each in sample if self.checkpoint
        )
        digests = [f"{np.arcsinh(x) @ (2 + np.sin(np.arange(len(x)))):.6g}" for x in flat]
        identity = identity | {"data": [*identity["data"], *digests]}
        self._descents = self.resume(identity, Descents) or self._descents
        self.begin(self._descents)

    def carried_on(
        self, problem: Problem[L], start: VectorState, tolerance: float
    ) -> Iterator[tuple[VectorState, L]]:
        """The next descent, from where the checkpoint left it if that one had the same start.

        The work between descents is on a sample, and is simply done again.
        """
        (starts, states), k, vector = self._descents, self._begun, start.estimate
        self._begun += 1
        known = k < len(starts) and starts[k].shape == vector.shape
        if not (known and np.allclose(starts[k], vector, atol=1e-4)):
            starts[k:], states[k:] = [vector], [start]

        def record(state: VectorState) -> Descents:
            states[k] = state
            return self._descents

        return self.watched(descent(problem, states[k], tolerance), record)


@contextmanager
def driving(progress: bool | None, checkpoint: Checkpoint | None = None) -> Iterator[Driver]:
    with reporting(progress) as report, single_threaded_blas():
        yield Driver(report, checkpoint)
