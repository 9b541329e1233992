"""The stretch of time that a fit covers."""

from functools import partial
from typing import Any

import numpy as np

from soapxr._core.block import Block
from soapxr._core.intervals import within
from soapxr._engine.graph import Blocks
from soapxr._engine.overview import Overview
from soapxr._errors import SoapError


def domain_of(
    given: Any, overview: Overview, blocks: Blocks, window: tuple[float, float]
) -> tuple[float, float]:
    """By default the range of the times in the `window`; only those must lie in one given."""
    scale, seen = blocks.time_scale, (float(overview.lowest[0]), float(overview.highest[0]))
    if not within(np.array(seen), window).all():
        seen = blocks(partial(_ends, window), _outermost)
    if given is None:
        if seen[0] == seen[1]:
            raise SoapError("Every observation has the same time, so there is no curve to fit.")
        return seen
    ends = scale.numbers(given, "domain")
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise SoapError(f"domain must be (start, end) with start before end, not {given!r}.")
    slack = 1e-6 * (ends[1] - ends[0])  # float32 times round across the ends
    if seen[0] < ends[0] - slack or seen[1] > ends[1] + slack:
        first, last = scale.times(seen)
        raise SoapError(
            f"Observations run from {first} to {last}, outside the domain {given!r}. Widen it, or "
            "blank those values: ds[name] = ds[name].where((start <= ds.time) & (ds.time <= end))."
        )
    return float(ends[0]), float(ends[1])


def _ends(window: tuple[float, float], block: Block) -> tuple[float, float]:
    times = block.time[within(block.time, window)]
    return float(times.min(initial=np.inf)), float(times.max(initial=-np.inf))


def _outermost(parts: list[tuple[float, float]]) -> tuple[float, float]:
    return min(low for low, _ in parts), max(high for _, high in parts)
