"""Elementary functions of a vector of LANES numbers."""

from typing import Any

import numpy as np

from soapxr._kernels.jit import inline
from soapxr._kernels.lanes import splat, split_float, where_less


@inline
def exp_minus(lag: Any) -> Any:
    """exp(-lag) for lags up to 40, as the 128th power of a short series."""
    x, total = lag * (-1 / 128), splat(1.0)
    for k in range(12, 0, -1):
        total = 1.0 + total * (x * (1 / k))
    for _ in range(7):
        total *= total
    return total


@inline
def log1p(x: Any) -> Any:
    """log(1 + x) for x not negative; a small x keeps its digits."""
    return where_less(x, 0.4, _twice_atanh(x / (2.0 + x)), log(1.0 + x))


@inline
def log(x: Any) -> Any:
    mantissa, exponent = split_float(x)
    half = where_less(mantissa, 2**0.5, 0.0, 1.0)
    mantissa = mantissa - 0.5 * half * mantissa
    found = (exponent + half) * np.log(2) + _twice_atanh((mantissa - 1.0) / (mantissa + 1.0))
    return found + 0.0 * x  # so that an overflow shows


@inline
def _twice_atanh(x: Any) -> Any:
    """For x up to 0.172."""
    square, total = x * x, splat(0.0)
    for k in range(19, 0, -2):
        total = total * square + 2 / k
    return total * x
