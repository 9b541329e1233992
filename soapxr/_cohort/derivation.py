"""Whether a variable rises (1) or falls (-1) with a censored one, judged from its first rows.

The direction is 0 if those do not show it.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import dask
import numpy as np

from soapxr._types import Array

STRETCHES = (0, 2**16, 2**20, 2**22)  # later ones are read only if the earlier show too little
LEAST_VALUES = 8  # so many distinct ones are in order by chance once in 20,000 times
MANY_EXACT = 100  # fewer may all lie under an old assay's limit, having come from a better one
MOSTLY = 0.5  # of the concordance, at which three pairs in four agree


def direction_by_source(values: Any, source: Any, sides: Any, derived: bool) -> int:
    """If the values are a monotone function of the source. A few suffice if known as `derived`."""
    direction = 0
    for y, x, side in _stretches(values, source, sides):
        order = np.argsort(x)
        run, rise = np.diff(x[order]), np.diff(y[order])
        if np.isnan(x).any() or rise[run == 0].any() or ((rise > 0).any() and (rise < 0).any()):
            return 0
        distinct = 1 + np.count_nonzero(rise)
        if distinct >= LEAST_VALUES or (derived and distinct > np.count_nonzero(run)):
            direction = int(np.sign(rise.sum())) or int(not side.any())
        else:
            direction = 0
        if distinct >= LEAST_VALUES and side.any():
            break
    return direction


def direction_by_limits(values: Any, sides: Any) -> int:
    """Without the source: lower limits lie under most exact values, and upper limits over them."""
    for stretch in _stretches(values, sides):
        y, side = stretch
        if side.any() and np.count_nonzero(side == 0) >= MANY_EXACT:
            break
    if not side.any():
        return int(len(values) <= STRETCHES[-1])
    concordance = _concordance(y, side)
    if concordance < 0:
        return -int(_all_reversed(y, side) and np.count_nonzero(side == 0) >= LEAST_VALUES)
    return int(concordance > MOSTLY)


def looks_reversed(values: Any, sides: Any) -> bool:
    """Only of arrays in memory, since building a lazy result reads no observations."""
    if not (isinstance(values, np.ndarray) and isinstance(sides, np.ndarray)):
        return False
    y, side = next(_stretches(values, sides))
    return bool(np.count_nonzero(side == 0) >= MANY_EXACT) and _all_reversed(y, side)


def _stretches(*columns: Any) -> Iterator[list[Array]]:
    """Ever more of the rows that have a value. The values come first, and the sides last."""
    found = [np.zeros(0)] * len(columns)
    for start, stop in pairwise(STRETCHES):
        if start and start >= len(columns[0]):
            return
        parts = [np.asarray(x, float) for x in dask.compute(*(c[start:stop] for c in columns))]
        parts[-1], given = np.nan_to_num(parts[-1]), np.isfinite(parts[0])
        found = [np.append(old, new[given]) for old, new in zip(found, parts, strict=True)]
        yield found


def _concordance(y: Array, side: Array) -> float:
    """From -1 to 1, over pairs of a limit and an exact value that differ."""
    exact, limits, side = np.sort(y[side == 0]), y[side != 0], side[side != 0]
    under = np.searchsorted(exact, limits)
    over = len(exact) - np.searchsorted(exact, limits, "right")
    return float(side @ (under - over) / max((under + over).sum(), 1))


def _all_reversed(y: Array, side: Array) -> bool:
    return _concordance(y, side) < -0.99
