"""Fits tried on the sample, and the record of what was compared."""

from collections.abc import Iterable
from dataclasses import dataclass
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
