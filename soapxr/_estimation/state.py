"""Where an iteration stands: all that is needed to carry it on."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from soapxr._core.estimate import Estimate
from soapxr._core.penalty import Penalty
from soapxr._core.specification import NORMAL, StudentT
from soapxr._estimation.secant import Secant

T = TypeVar("T")


@dataclass(frozen=True)
class State:
    estimate: Estimate
    penalty: Penalty
    student_t: StudentT = NORMAL
    damping: float = 0.01  # the larger, the more cautious the next step
    steps: int = 0
    objective: float = math.nan
    distance: float = math.nan  # still to go, in standard errors
    converged: bool = False
    secants: tuple[Secant, ...] = ()
    informed: Estimate | None = None  # an earlier one whose information matrix still serves


def run(iteration: Iterator[tuple[State, T]], passes: int) -> tuple[list[State], T]:
    """The state after each of at most so many passes, and what came with the last."""
    states = []
    for state, detail in islice(iteration, passes):  # noqa: B007
        states.append(state)
    return states, detail
