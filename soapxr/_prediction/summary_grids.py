"""The times at which curves are worked out for their summaries."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from soapxr._core.block import Block
from soapxr._core.follow_up import busy_stretch
from soapxr._core.intervals import within
from soapxr._errors import SoapError
from soapxr._estimation.fitted import VariableFit
from soapxr._types import Array

FEWEST_TIMES, MOST_TIMES = 33, 257  # of the grid that subjects share
PER_SPAN, PER_RANGE = 3, 4  # times in each span of the splines, and in a serial term's range
NEAR = np.array([-2, -1, -0.3, 0.3, 1, 2])  # ranges from a value, on a subject's own grid
SIZE_STEP = 64  # of such a grid
BURST = 5  # visits within one step of the shared grid, which can hold a whole peak
AT_ONCE, PAIRED_AT_ONCE = 2048, 512  # times; the second where every pair of them counts
SLACK = 0.02  # of a window, which is cut off if it lies beyond the domain
TYPICAL = 0.5


def typical_window(fitted: VariableFit) -> tuple[float, float]:
    """The time over which at least half as many subjects are followed as at the most."""
    start, end = busy_stretch(fitted.follow_up, TYPICAL) if fitted.follow_up else fitted.domain
    if not start < end:
        return fitted.domain
    if fitted.inference and len(fitted.inference.visits):
        return start, end
    step = 10 ** np.floor(np.log10((end - start) / 10))  # to round numbers within it
    low, high = np.ceil(start / step - 1e-9) * step, np.floor(end / step + 1e-9) * step
    return max(float(low), start), min(float(high), end)


def shared_times(fits: Sequence[VariableFit], window: Any) -> Array:
    scale, domain = fits[0].time_scale, fits[0].domain
    ends = np.array(typical_window(fits[0])) if window is None else scale.numbers(window, "window")
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise SoapError(f"window must be (start, end) with start before end, not {window!r}.")
    if abs(ends - np.clip(ends, *domain)).max() > SLACK * np.ptp(ends):
        raise SoapError(
            f"window must lie within the fitted times, {' to '.join(map(scale.text, domain))}. "
            "Beyond them, curves are unknown."
        )
    ends, steps = np.clip(ends, *domain), [reach / PER_RANGE for reach in _ranges(fits)]
    for fitted in fits:
        basis = fitted.basis
        steps.append(np.diff(np.union1d(np.clip(basis.knots, *ends), ends)).mean() / PER_SPAN)
    count = int(np.clip(np.ptp(ends) / min(steps) + 2, FEWEST_TIMES, MOST_TIMES))
    return np.linspace(ends[0], ends[1], count)


def needs_own_times(
    fits: Sequence[VariableFit], shared: Array, peaks: bool, blocks: Sequence[Block]
) -> Array:
    """By subject, whether the shared grid would miss what its values show.

    An average needs only as many times as there are visits. The `peaks` can also lie in a burst of
    visits, or fade within one step.
    """
    result = np.full(
        blocks[0].n_subjects, peaks and len(shared) == MOST_TIMES and any(_ranges(fits))
    )
    for fitted, block in zip(fits, blocks, strict=True):
        if not fitted.estimate.residual.n_serial:
            continue
        seen = within(block.time, (shared[0], shared[-1])) & (
            np.diff(block.visits, prepend=-1) != 0
        )
        times, owners, lag = block.time[seen], block.owners[seen], BURST - 1
        result |= np.bincount(owners, minlength=len(result)) > len(shared)
        if peaks:
            close = times[lag:] - times[:-lag] < shared[1] - shared[0]
            result[owners[lag:][close & (owners[lag:] == owners[:-lag])]] = True
    return result


def own_times(fits: Sequence[VariableFit], shared: Array, blocks: Sequence[Block]) -> Array:
    """For one subject: all its visits, times near those, and even steps."""
    reach, (start, end) = min(_ranges(fits)), shared[[0, -1]]
    seen = np.unique(np.concatenate([block.time for block in blocks]))
    seen = seen[within(seen, (start, end))]
    near = np.unique(np.round((seen[:, None] + reach * NEAR) * PER_RANGE / reach))
    near = near[:: -(-len(near) // MOST_TIMES) or 1] * reach / PER_RANGE
    times = np.union1d(seen, near[within(near, (start, end))])
    # Few sizes of grid occur, so that their random numbers are made once.
    even = FEWEST_TIMES + SIZE_STEP + -len(times) % SIZE_STEP
    return np.union1d(times, np.linspace(start, end, even))


def stretches(count: int, paired: bool) -> Iterator[slice]:
    """Of so many times, to be simulated one after another. Each begins where the last ended."""
    step = PAIRED_AT_ONCE if paired and count > AT_ONCE else AT_ONCE
    return (slice(low, low + step + 1) for low in range(0, count - 1, step))


def _ranges(fits: Sequence[VariableFit]) -> list[float]:
    """Of the serial terms, in the user's time."""
    return [reach * f.basis.length for f in fits for reach in f.estimate.residual.ranges]
