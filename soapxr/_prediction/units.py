"""From the fit's scale back to the user's units."""

from functools import cache
from math import comb

import numpy as np
from scipy import special

from soapxr._core.intervals import EVERYTHING
from soapxr._outliers.row_filter import RowFilter
from soapxr._types import Array


def in_units(
    row_filter: RowFilter, curve: Array, floor: float = -np.inf, ceiling: float = np.inf
) -> Array:
    values, (low, high) = row_filter.transform.back(curve), row_filter.bounds
    ends = max(low, floor), min(high, ceiling)
    return values if ends == EVERYTHING else np.asarray(np.clip(values, *ends))


def derivative_in_units(row_filter: RowFilter, curve: list[Array], outer: int = 0) -> Array:
    """The last of a curve's derivatives, given from the 0th on, by Faa di Bruno's formula.

    With `outer`, it is that of the back-transform's derivative along the curve.
    """
    f, order = curve, len(curve) - 1
    h = [row_filter.transform.back(f[0], outer + k) for k in range(order + 1)]
    if order == 0:
        result = h[0]
    elif order == 1:
        result = h[1] * f[1]
    elif order == 2:
        result = h[2] * f[1] ** 2 + h[1] * f[2]
    else:
        result = h[3] * f[1] ** 3 + 3 * h[2] * f[1] * f[2] + h[1] * f[3]
    value = row_filter.transform.back(f[0])
    return np.where((value < row_filter.bounds[0]) | (value > row_filter.bounds[1]), 0.0, result)


def delta_weights(row_filter: RowFilter, curve: list[Array]) -> Array:
    """How `derivative_in_units` moves with each of the curve's derivatives on the fit's scale."""
    order = len(curve) - 1
    outer = (derivative_in_units(row_filter, curve[: order - k + 1], 1) for k in range(order + 1))
    return np.array([comb(order, k) * each for k, each in enumerate(outer)])


def curve_in_units(row_filter: RowFilter, curve: list[Array]) -> Array:
    if len(curve) == 1:
        return in_units(row_filter, curve[0])
    return derivative_in_units(row_filter, curve)


@cache
def _margins(level: float) -> tuple[Array, Array]:
    gaps = np.linspace(0, 6, 121)
    return gaps, np.sqrt(special.chndtrix(level, 1, gaps**2)) - gaps


def half_width(gap: Array, deviation: Array, level: float) -> Array:
    """Of an interval that covers `level` of a normal distribution centred `gap` away from it."""
    gap = np.abs(gap)
    return np.asarray(
        gap + deviation * np.interp(gap / np.maximum(deviation, 1e-300), *_margins(level))
    )
