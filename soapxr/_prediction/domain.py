"""What happens to times outside the fitted domain."""

import threading
import uuid
from collections import deque
from typing import get_args

from soapxr._errors import DomainWarning, SoapError, check_choice, warn
from soapxr._estimation.fitted import VariableFit
from soapxr._types import Array, Outside

# The calls that have warned in this process. A lazy result meets its times block by block.
_warned: deque[str] = deque(maxlen=1024)
_lock = threading.Lock()


class Domain:
    """One call's policy: "clamp" with one warning, "nan" or "error"."""

    def __init__(self, fitted: VariableFit, outside: str) -> None:
        check_choice("outside", outside, get_args(Outside))
        self.outside, self.call = outside, uuid.uuid4().hex
        low, high = fitted.domain
        slack = 1e-6 * (high - low)
        self.low, self.high = low - slack, high + slack
        self.ends = "{} to {}".format(*fitted.time_scale.times([low, high]))

    def usable(self, times: Array) -> Array:
        """Which of the times give a result."""
        inside: Array = (self.low <= times) & (times <= self.high)
        if inside.all() or self.outside == "nan":
            return inside
        problem = f"Some times lie outside the fitted domain, {self.ends}"
        remedy = "Leave them out, or fit with a wider domain."
        self.complain(problem, "take the value at the boundary", remedy)
        return inside | True

    def complain(self, problem: str, result: str, remedy: str) -> None:
        """Raises an error, or warns once in this call of each kind of `result`."""
        if self.outside == "error":
            raise SoapError(f"{problem}. {remedy}")
        with _lock:
            first = (key := self.call + result) not in _warned
            if first:
                _warned.append(key)
        if first:
            advice = "Pass outside='nan' to get NaN for them, or outside='error' to raise an error."
            warn(f"{problem}, and {result}. {advice}", DomainWarning)
