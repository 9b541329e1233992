"""Where an iteration stands: all that is needed to carry it on."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from soapxr._types import Array
from soapxr._updates.estimate import Estimate

T = TypeVar("T")


@dataclass(frozen=True)
class State:
    estimate: Estimate
    precision: Array  # the weight of each component's roughness in the objective
    damping: float = 0.01  # the larger, the more cautious the next step
    steps: int = 0
    objective: float = math.nan
    distance: float = math.nan  # still to go, in standard errors
    converged: bool = False


def run(iteration: Iterator[tuple[State, T]], passes: int) -> tuple[list[State], T]:
    """The state after each of at most so many passes, and what came with the last."""
    states = []
    for state, detail in islice(iteration, passes):  # noqa: B007
        states.append(state)
    return states, detail
