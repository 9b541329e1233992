"""From random paths of a curve on a grid to the quantiles of its summaries."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from soapxr._core.intervals import EVERYTHING
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.grid import Grid
from soapxr._prediction.units import in_units
from soapxr._types import Array

LINEAR, EXTREMES = ("mean", "slope", "change"), ("minimum", "maximum")
ABOVE = ("time_above", "ever_above", "first_above")
# A rough path passes its highest point on a grid by so many standard deviations of one step
# (Broadie, Glasserman and Kou 1997).
OVERSHOOT = 0.5826


class Window(NamedTuple):
    """For one variable."""

    fitted: VariableFit
    times: Array
    splines: Array
    weights: Array  # (LINEAR, time)
    threshold: float  # on the fit's scale; NaN without one
    level: float

    @property
    def is_linear(self) -> bool:
        """Whether curves are never bent or cut off, so that the LINEAR summaries are normal."""
        row_filter = self.fitted.row_filter
        return (
            not row_filter.transform.name and row_filter.bounds == row_filter.limits == EVERYTHING
        )


def windows_of(
    fits: Sequence[VariableFit], grid: Grid, thresholds: list[float], level: float
) -> list[Window]:
    times, ends = grid.times, np.eye(1, len(grid.times))[0]
    trapezoid = np.convolve(np.diff(times), [0.5, 0.5]) / np.ptp(times)
    centred = times - trapezoid @ times
    slope = trapezoid * centred / (trapezoid @ centred**2)
    weights = np.array([trapezoid, slope, ends[::-1] - ends])
    return [
        Window(fitted, times, grid.derivatives(0, fitted)[0], weights, threshold, level)
        for fitted, threshold in zip(fits, thresholds, strict=True)
    ]


def summaries_of(window: Window, names: list[str], paths: Array) -> Array:
    """(subject, statistic * bound), from paths (subject, time, path) on the fit's scale."""
    fitted, times, found = window.fitted, window.times, dict[str, Array]()
    row_filter, spec = fitted.row_filter, fitted.specification
    weights, (floor, ceiling) = window.weights.astype(paths.dtype), row_filter.limits
    in_range = partial(in_units, row_filter, floor=floor, ceiling=ceiling)
    lost = spec.serial(np.zeros(1)) - spec.serial(np.diff(times))
    steps = np.pad(OVERSHOOT * np.sqrt(2 * lost) * fitted.basis.scale, 1, "edge")
    overshoot = np.minimum(steps[1:], steps[:-1])
    if set(names) & set(LINEAR):
        with np.errstate(over="ignore", invalid="ignore"):
            found |= zip(LINEAR, (weights @ in_range(paths)).swapaxes(0, 1), strict=True)
    if set(names) - set(LINEAR):
        since = times - fitted.time_scale.calendar * times[0]
        found |= _of_excursions(paths, overshoot, window.threshold, since)
    tails = np.array([0.5, (1 - window.level) / 2, (1 + window.level) / 2])
    places = np.minimum((tails * paths.shape[2]).astype(int), paths.shape[2] - 1)
    quantiles = [np.sort(found[name], axis=1)[:, places] for name in names]
    result = np.stack(quantiles, axis=1, dtype=float)
    for k, name in enumerate(names):
        if name == "ever_above":
            result[:, k, 0] = found[name].mean(axis=1)
        if name in EXTREMES:
            result[:, k] = in_range(result[:, k])
        if name == "time_above":
            result[:, k] *= np.ptp(times)
        if name in ABOVE and np.isnan(window.threshold):
            result[:, k] = np.nan
    result[np.isnan(paths[:, :, 0]).any(axis=1)] = np.nan
    return result.reshape(len(paths), -1)


def _of_excursions(
    paths: Array, overshoot: Array, threshold: float, times: Array
) -> dict[str, Array]:
    """(subject, path) for each summary that is not linear. The extremes are on the fit's scale."""
    from soapxr._kernels.paths import BATCH, excursions

    # Single precision holds a curve's variation, but not that beside a vast offset.
    level = np.zeros((len(paths), 1), np.float32) if paths.itemsize == 4 else paths[:, 0, :1]
    batches = paths if paths.itemsize == 4 else paths - level[:, None]
    batches, gaps = batches.reshape(*paths.shape[:2], -1, BATCH), np.diff(times)
    given = batches, overshoot, gaps / np.ptp(times), (threshold - level[:, 0]).clip(-1e30, 1e30)
    found = excursions(*(np.ascontiguousarray(each, np.float32) for each in given))
    lowest, highest, share, first, before, after = found.reshape(6, len(paths), -1)
    lowest, highest = lowest + level, highest + level
    place, start = first.astype(np.intp) - 1, paths[:, 0]
    with np.errstate(all="ignore"):
        crossing = times[place] + (before / (before - after)).clip(0, 1) * gaps[place]
    crossing[place < 0] = np.inf
    crossing[start + overshoot[0] > threshold] = times[:2].mean()
    crossing[start > threshold] = times[0]
    share[share > 1 - 1e-5] = 1  # or rounding would leave a path that is always above just short
    return {
        "minimum": lowest,
        "maximum": highest,
        "time_above": share,
        "ever_above": (highest > threshold).astype(np.float32),
        "first_above": crossing,
    }
