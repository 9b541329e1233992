"""Where a fit of the curves stands."""

from dataclasses import dataclass

from soapxr._core.estimate import Estimate
from soapxr._core.penalty import Penalty
from soapxr._core.specification import NORMAL, StudentT
from soapxr._driver import descent


@dataclass(frozen=True)
class State(descent.State):
    estimate: Estimate
    penalty: Penalty
    student_t: StudentT = NORMAL
    informed: Estimate | None = None  # an earlier one whose information matrix still serves
