"""From random paths of a curve on a grid to the quantiles of its summaries."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from soapxr._core.intervals import EVERYTHING
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.units import in_units
from soapxr._types import Array

LINEAR, EXTREMES = ("mean", "slope", "change"), ("minimum", "maximum")
ABOVE = ("time_above", "ever_above", "first_above")
BELOW = ("time_below", "ever_below", "first_below")
RATIOS = ("relative_change", "doubling_time")
# A rough path passes its highest point on a grid by so many standard deviations of one step
# (Broadie, Glasserman and Kou 1997).
OVERSHOOT = 0.5826
CALM_STEP = 4  # one path in so many gets a calm reading, which has few dimensions
NEAR_ZERO = 0.025  # of the paths; if more start at zero or beyond it, a ratio has no bounds
ByPath = dict[str, Array]  # each is (subject, reading, path), on which see `_readings`
# How those of two stretches of time are joined, if not by adding them.
JOINS: dict[str, Callable[[Array, Array], Array]] = {
    "maximum": np.maximum,
    "minimum": np.minimum,
    "ever_above": np.maximum,
    "ever_below": np.maximum,
    "first_above": np.minimum,
    "first_below": np.minimum,
}


class Window(NamedTuple):
    """For one variable. The `times` may be only a stretch of the window."""

    fitted: VariableFit
    ends: tuple[float, float]
    times: Array
    weights: Array  # (LINEAR and then the start, time)
    threshold: float  # in the user's units; NaN without one
    level: float

    @classmethod
    def of(cls, fitted: VariableFit, times: Array, threshold: float, level: float) -> Window:
        first = np.eye(1, len(times))[0]
        trapezoid = np.convolve(np.diff(times), [0.5, 0.5]) / np.ptp(times)
        centred = times - trapezoid @ times
        slope = trapezoid * centred / (trapezoid @ centred**2)
        weights = np.array([trapezoid, slope, first[::-1] - first, first])
        return cls(fitted, (times[0], times[-1]), times, weights, threshold, level)

    def over(self, stretch: slice) -> Window:
        weights = self.weights[:, stretch].copy()
        weights[:, 0] *= not stretch.start  # the stretch before has counted that time
        return self._replace(times=self.times[stretch], weights=weights)

    @property
    def is_linear(self) -> bool:
        """Whether curves are never bent or cut off, so that the LINEAR summaries are normal."""
        row_filter = self.fitted.row_filter
        return (
            not row_filter.transform.name and row_filter.bounds == row_filter.limits == EVERYTHING
        )

    @property
    def shares(self) -> Array:
        """Those that lie below an estimate and its two bounds."""
        return np.array([0.5, (1 - self.level) / 2, (1 + self.level) / 2])

    def in_range(self, curve: Array) -> Array:
        return in_units(self.fitted.row_filter, curve, *self.fitted.row_filter.limits)

    def to_pass(self, sign: int) -> float:
        """What sign * curve must exceed, on the fit's scale. No curve passes its own limits."""
        row_filter = self.fitted.row_filter
        ends = self.in_range(np.array(EVERYTHING))
        ends[ends > 1e300] = np.inf
        nearest, furthest = np.sort(sign * ends)
        if sign * self.threshold >= furthest or sign * self.threshold < nearest:
            return np.inf if sign * self.threshold >= furthest else -np.inf
        with np.errstate(divide="ignore"):
            return sign * float(row_filter.transform.forward(np.array(self.threshold)))


def by_path(window: Window, names: list[str], paths: Array) -> ByPath:
    """From paths (subject, time, path) on the fit's scale, whose extremes stay on that scale."""
    weights, found = window.weights.astype(paths.dtype), {"any": paths[:, :1]}
    if set(names) & {*LINEAR, "relative_change"}:
        with np.errstate(over="ignore", invalid="ignore"):
            sums = (weights @ window.in_range(paths)).swapaxes(0, 1)[:, :, None]
        found |= zip((*LINEAR, "start"), sums, strict=True)
    if "doubling_time" in names:
        found["rate"] = weights[1:2] @ (paths - paths[:, :1]) + weights[1].sum() * paths[:, :1]
    signs = [1] * bool(set(names) & {*EXTREMES, *ABOVE}) + [-1] * bool(set(names) & set(BELOW))
    readings = _readings(window, paths) if signs else []
    for sign in signs:
        parts = [_of_excursions(window, sign, *reading) for reading in readings]
        for name, own in parts[0].items():
            calm = [np.tile(part[name], CALM_STEP) for part in parts[1:]]
            found[name] = np.stack([own, *calm], axis=1) if calm else own[:, None]
    return found


def joined(stretches: Sequence[ByPath]) -> ByPath:
    """The stretches share their random numbers, so each is shuffled to make them independent."""
    whole = dict(stretches[0])
    for place, stretch in enumerate(stretches[1:]):
        order = np.random.default_rng(place).permutation(stretch["any"].shape[2])
        for name, own in stretch.items():
            whole[name] = JOINS.get(name, np.add)(whole[name], own[:, :, order])
    return whole


def quantiles(window: Window, names: list[str], found: ByPath) -> Array:
    """(subject, statistic, bound). The first reading gives an estimate, and all give its bounds."""
    with np.errstate(all="ignore"):
        if "relative_change" in names:
            found["relative_change"] = found["change"] / abs(found["start"])
        if "doubling_time" in names:
            found["doubling_time"] = np.where(found["rate"] > 0, np.log(2) / found["rate"], np.inf)
    result = np.empty((len(found["any"]), len(names), 3))
    for name, out in zip(names, result.swapaxes(0, 1), strict=True):
        own = found[name]
        out[:] = _sorted_at(own[:, 0], window.shares)
        if own.shape[1] > 1:
            bounds = _sorted_at(own.reshape(len(own), -1), window.shares[1:])
            out[:, 1] = np.minimum(bounds[:, 0], out[:, 0])
            out[:, 2] = np.maximum(bounds[:, 1], out[:, 0])
        if name.startswith("ever"):
            out[:, 0] = own[:, 0].mean(axis=1)
        elif name.startswith("time"):
            # Or rounding would leave a path that is always beyond the threshold just short.
            out[:] = np.where(out > 1 - 1e-5, 1, out) * np.ptp(window.ends)
        elif name in EXTREMES:
            out[:] = window.in_range(out)
        elif name == "relative_change":
            start = found["start"][:, 0]
            sure = np.maximum((start > 0).mean(axis=1), (start < 0).mean(axis=1))
            out[(sure < 1 - NEAR_ZERO) | _starts_at_zero(window)] = np.nan, -np.inf, np.inf
        if (name in ABOVE + BELOW and np.isnan(window.threshold)) or (
            name == "doubling_time" and window.fitted.row_filter.transform.name != "log"
        ):
            out[:] = np.nan
    result[np.isnan(found["any"][:, 0, 0])] = np.nan
    return result


def _starts_at_zero(window: Window) -> bool:
    """By definition, as a change from baseline does."""
    return (window.ends[0], 0) in window.fitted.row_filter.fixed


def _sorted_at(values: Array, shares: Array) -> Array:
    count = values.shape[1]
    return np.sort(values, axis=1)[:, np.minimum((shares * count).astype(int), count - 1)]


def _readings(window: Window, paths: Array) -> list[tuple[Array, Array]]:
    """Paths and their overshoots: as rough between visits as the serial terms, and then calm.

    Visits cannot tell those two apart. A calm path has the shape of the estimated curve. Its error
    runs straight between the window's ends and the times of that curve's extremes.
    """
    fitted, times = window.fitted, window.times
    lost = fitted.specification.serial(np.zeros(1)) - fitted.specification.serial(np.diff(times))
    steps = np.pad(OVERSHOOT * np.sqrt(2 * lost) * fitted.basis.scale, 1, "edge")
    overshoot = np.minimum(steps[1:], steps[:-1])
    if (share := fitted.calibration.between_visits) is None or not lost.any():
        return [(paths, overshoot)]
    best = paths @ np.full(paths.shape[2], 1 / paths.shape[2], paths.dtype)
    knots = np.zeros((len(paths), 4), np.intp)
    knots[:, 1:3], knots[:, 3] = np.sort([best.argmin(axis=1), best.argmax(axis=1)], 0).T, -1
    at, subjects = times[knots][:, None], np.arange(len(paths))[:, None]
    ramps = ((times[:, None] - at[..., :-1]) / np.maximum(np.diff(at), 1e-300)).clip(0, 1)
    errors = paths[subjects, knots] - best[subjects, knots][:, :, None]
    ones = np.ones_like(errors[:, :1])
    shapes = np.dstack([best, np.ones_like(best), ramps.astype(paths.dtype)])
    amounts, rough = np.hstack([ones, errors[:, :1], np.diff(errors, axis=1)]), paths
    if share < 1:
        rough = (1 - share**0.5) * (shapes @ amounts) + share**0.5 * paths
    # The first of each half, which for one variable are evenly spread and mirror each other.
    few = np.arange(paths.shape[2]).reshape(2, CALM_STEP, -1)[:, 0].ravel()
    calm = shapes @ amounts[:, :, few]
    return [(rough, overshoot * share**0.5), (calm, 0 * overshoot)]


def _of_excursions(window: Window, sign: int, paths: Array, overshoot: Array) -> dict[str, Array]:
    """(subject, path) for the extremes, and for one side of the threshold."""
    from soapxr._kernels.paths import BATCH, excursions

    paths, threshold = paths if sign > 0 else -paths, window.to_pass(sign)
    times = window.times - window.fitted.time_scale.calendar * window.ends[0]
    # Single precision holds a curve's variation, but not that beside a vast offset.
    level = np.zeros((len(paths), 1), np.float32) if paths.itemsize == 4 else paths[:, 0, :1]
    batches = paths if paths.itemsize == 4 else paths - level[:, None]
    batches, gaps = batches.reshape(*paths.shape[:2], -1, BATCH), np.diff(times)
    steps, limits = gaps / np.ptp(window.ends), (threshold - level[:, 0]).clip(-1e30, 1e30)
    given = batches, overshoot, steps, limits
    found = excursions(*(np.ascontiguousarray(each, np.float32) for each in given))
    lowest, highest, share, first, before, after = found.reshape(6, len(paths), -1)
    lowest, highest = lowest + level, highest + level
    if np.isnan(threshold):
        crossing = share
    else:
        place, start = first.astype(np.intp) - 1, paths[:, 0]
        with np.errstate(all="ignore"):
            crossing = times[place] + (before / (before - after)).clip(0, 1) * gaps[place]
        crossing[place < 0] = np.inf
        crossing[start + overshoot[0] > threshold] = times[:2].mean()
        crossing[start > threshold] = times[0]
    passing = share, (highest > threshold).astype(np.float32), crossing
    if sign < 0:
        return dict(zip(BELOW, passing, strict=True))
    return dict(zip(EXTREMES + ABOVE, (lowest, highest, *passing), strict=True))
