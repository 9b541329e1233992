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
    row_filter, spec, weights = (
        fitted.row_filter,
        fitted.specification,
        window.weights.astype(paths.dtype),
    )
    in_range = partial(
        in_units, row_filter, floor=row_filter.limits[0], ceiling=row_filter.limits[1]
    )
    lost = spec.serial(np.zeros(1)) - spec.serial(np.diff(times))
    steps = np.pad(OVERSHOOT * np.sqrt(2 * lost) * fitted.basis.scale, 1, "edge")
    overshoot = np.minimum(steps[1:], steps[:-1]).astype(paths.dtype)[:, None]
    if set(names) & set(LINEAR):
        with np.errstate(over="ignore", invalid="ignore"):
            found |= zip(LINEAR, (weights @ in_range(paths)).swapaxes(0, 1), strict=True)
    if set(names) - set(LINEAR):
        lowest, highest = (paths - overshoot).min(axis=1), (raised := paths + overshoot).max(axis=1)
        found |= {"minimum": in_range(lowest), "maximum": in_range(highest)}
    if set(names) & set(ABOVE):
        found["ever_above"] = highest > window.threshold
        found["time_above"] = _time_above(paths, window.threshold, times)
        times = times - fitted.time_scale.calendar * times[0]
        first = _first_above(raised, window.threshold, times)
        found["first_above"] = np.where(paths[:, 0] > window.threshold, times[0], first)
    tails = np.array([0.5, (1 - window.level) / 2, (1 + window.level) / 2])
    places = np.minimum((tails * paths.shape[2]).astype(int), paths.shape[2] - 1)
    result = np.stack([np.sort(found[name], axis=1)[:, places] for name in names], axis=1).astype(
        float
    )
    for k, name in enumerate(names):
        if name == "ever_above":
            result[:, k, 0] = found[name].mean(axis=1)
        if name in ABOVE and np.isnan(window.threshold):
            result[:, k] = np.nan
    result[np.isnan(paths[:, :, 0]).any(axis=1)] = np.nan
    return result.reshape(len(paths), -1)


def _time_above(paths: Array, threshold: float, times: Array) -> Array:
    """(subject, path), for paths that are straight between the times of the grid."""
    excess = paths - np.clip(threshold, -1e30, 1e30).astype(paths.dtype)
    above, sizes = np.maximum(excess, 0), np.abs(excess, out=excess)
    shares = above[:, 1:] + above[:, :-1]
    shares /= sizes[:, 1:] + sizes[:, :-1] + 1e-30
    steps = np.diff(times).astype(paths.dtype)
    share = (steps @ shares).astype(float) / steps.sum()
    return np.asarray(np.where(shares.min(axis=1) == 1, 1, share.clip(max=1)) * np.ptp(times))


def _first_above(paths: Array, threshold: float, times: Array) -> Array:
    """(subject, path), after the start of the grid; infinite where a path stays below."""
    first = np.full(paths[:, 0].shape, len(times), np.int16)
    for k in range(len(times) - 1, 0, -1):
        first = np.minimum(first, np.int16(k) + (paths[:, k] <= threshold) * np.int16(len(times)))
    after = np.minimum(first, len(times) - 1).astype(np.intp)
    low, high = (np.take_along_axis(paths, k[:, None], 1)[:, 0] for k in (after - 1, after))
    with np.errstate(all="ignore"):
        share = np.nan_to_num((threshold - low) / (high - low)).clip(0, 1)
    crossing = np.where(
        first < len(times), times[after - 1] + share * np.diff(times)[after - 1], np.inf
    )
    return np.where(paths[:, 0] > threshold, times[:2].mean(), crossing)
