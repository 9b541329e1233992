"""What a fit found when it checked one of the model's assumptions."""

from typing import NamedTuple


class Check(NamedTuple):
    assumption: str  # a name that never changes, such as "equal_variances"
    covariate: str  # that it is about, if any
    size: float  # of the departure, in the units that `diagnostics` states
    p_value: float
    action: str  # what the fit did about it
