"""Fits tried on the sample, and the record of what was compared."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.estimate import Estimate
from soapxr._core.specification import Specification
from soapxr._estimation.state import State

SELECTION_COLUMNS = (
    "choice",
    "n_components",
    "n_basis",
    "smoothing",
    "criterion",
    "value",
    "chosen",
)
Rows = list[dict[str, Any]]


@dataclass
class Candidate:
    basis: Basis
    trace: list[State]
    criterion: float
    deviance: float = np.nan
    df: float = np.nan  # the effective number of parameters
    scale: float = 1.0  # the factor that makes the estimate's variances those of the data
    doubt: float = 0.0  # by how much the deviance may still fall
    further: Iterator["Candidate"] | None = None  # the same fit after each further pass

    def advance(self) -> None:
        if self.further is None or (later := next(self.further, None)) is None:
            self.doubt = 0.0
        else:
            vars(self).update(vars(later), further=self.further)

    def within(self, doubt: float) -> "Candidate":
        while self.doubt > doubt:
            self.advance()
        return self

    @property
    def state(self) -> State:
        return self.trace[-1]

    @property
    def estimate(self) -> Estimate:
        return self.state.estimate

    @property
    def specification(self) -> Specification:
        """With the variances of the data, and not the scale of the t distribution."""
        return self.estimate.scaled(self.scale).specification(self.basis)

    def row(self, choice: str, criterion: str, value: float, chosen: bool) -> dict[str, Any]:
        return selection_row(
            choice, self.estimate.rank, self.basis.size, None, criterion, value, chosen
        )


def selection_row(*cells: Any) -> dict[str, Any]:
    plain = [cell.item() if isinstance(cell, np.generic) else cell for cell in cells]
    return dict(zip(SELECTION_COLUMNS, plain, strict=True))


def beats(
    one: Candidate,
    other: Candidate,
    score: Callable[[Candidate], float] = attrgetter("criterion"),
    margins: tuple[float, float] = (0, 0),
) -> bool:
    """Whether the score of `one` is lower by the first margin.

    They take further passes only while its lead may end up between the two margins.
    """
    while True:
        lead = score(other) - score(one)
        least, most = lead - other.doubt, lead + one.doubt
        if not (one.doubt or other.doubt) or least > max(margins) or most < min(margins):
            return lead > margins[0]
        # Each can only improve, so it is the one behind that could overturn the result.
        behind, ahead = (other, one) if lead > margins[0] else (one, other)
        (behind if behind.doubt else ahead).advance()


def best_of(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.criterion)


def until_worse(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Those up to and including the first that fails to improve."""
    tried: list[Candidate] = []
    for candidate in candidates:
        tried.append(candidate)
        if best_of(tried) is not candidate:
            break
    return tried


def rank_rows(tried: list[Candidate], criterion: str, rank: int) -> Rows:
    return [c.row("n_components", criterion, c.criterion, c.estimate.rank == rank) for c in tried]
