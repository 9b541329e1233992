"""Summaries of each subject's true curve in a window of time, with their intervals."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from soapxr._core.block import Block
from soapxr._core.intervals import EVERYTHING, within
from soapxr._errors import SoapError, check_between, listing
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction import bands, draws
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._prediction.domain import Domain
from soapxr._prediction.error_paths import PATHS, ErrorPaths
from soapxr._prediction.grid import Grid, blocks_for, columns_for
from soapxr._prediction.model import Curves, FittedModel
from soapxr._prediction.units import in_units
from soapxr._types import Array

LINEAR, EXTREMES = ("mean", "slope", "change"), ("minimum", "maximum")
ABOVE = ("time_above", "ever_above", "first_above")
FEWEST_TIMES, MOST_TIMES = 33, 257  # in the window
PER_SPAN, PER_RANGE = 3, 4  # times in each span of the splines, and in a serial term's range
IN_EACH_TAIL = 12  # paths beyond each end of an interval, at least
# A rough path passes its highest point on a grid by so many standard deviations of one step
# (Broadie, Glasserman and Kou 1997).
OVERSHOOT = 0.5826


class _Window(NamedTuple):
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


def summarise(
    model: FittedModel,
    ds: xr.Dataset,
    window: Any,
    threshold: Any,
    level: float | None,
    statistics: Sequence[str] | str | None,
    outside: str,
) -> xr.Dataset:
    """With the dimensions (subject, variable, statistic)."""
    fits, bounds = model.fits, columns_for(level)
    grid, thresholds = _grid(fits, window, outside), _thresholds(fits, threshold)
    known = (*LINEAR, *EXTREMES, *(() if threshold is None else ABOVE))
    wanted = list(
        known if statistics is None else dict.fromkeys(np.atleast_1d(np.array(statistics)).tolist())
    )
    if not wanted or set(wanted) - set(known):
        more = f"; {listing(ABOVE)} need a threshold" * (threshold is None)
        raise SoapError(f"statistics must be among {listing(known, 8)}, not {statistics!r}{more}.")
    trapezoid = np.append(0.5, np.append(np.ones(len(grid.times) - 2), 0.5)) / (len(grid.times) - 1)
    centred, ends = grid.times - grid.times.mean(), np.eye(len(grid.times))[[0, -1]]
    weights = np.array(
        [trapezoid, trapezoid * centred / (trapezoid @ centred**2), ends[1] - ends[0]]
    )
    windows = [
        _Window(f, grid.times, grid.derivatives(0, f)[0], weights, own, level or 0.9)
        for f, own in zip(fits, thresholds, strict=True)
    ]
    # Two graphs, so that a lazy result's normal summaries cost no simulation.
    normal = [
        name for name in wanted if name in LINEAR and model.markov_paths and windows[0].is_linear
    ]
    simulated, parts = [name for name in wanted if name not in normal], []
    blocks = blocks_for(fits, ds, (fits[0].estimate.rank + 9) * len(grid.times) // 8)
    if normal:
        parts.append((partial(_normal, model, grid.domain, windows[0], normal), normal))
    if simulated and model.markov_paths:
        parts.append((partial(_from_paths, model, grid.domain, windows[0], simulated), simulated))
    elif simulated:
        task, cells = draws.sampler(model, grid, min(_count(windows[0].level), 512), 0)
        parts.append((partial(_from_draws, task, windows, simulated), simulated))
        blocks = blocks_for(fits, ds, cells)
    found = [
        xr.DataArray(
            blocks.per_subject(task, 3 * len(fits) * len(names)).reshape(
                -1, len(fits), len(names), 3
            ),
            {"statistic": np.array(names, object)},
            ("subject", "variable", "statistic", "bound"),
        )
        for task, names in parts
    ]
    whole = xr.concat(found, "statistic")
    whole = whole if normal + simulated == wanted else whole.sel(statistic=wanted)
    beyond = blocks.per_subject(
        partial(extrapolated, fits, grid.times[[0]], grid.times[[-1]]), len(fits)
    )
    coords = {
        "subject": blocks.ids,
        "variable": model.variables,
        "extrapolated": (("subject", "variable"), beyond),
    }
    result = xr.Dataset({name: whole.isel(bound=k) for k, name in enumerate(bounds)})
    return result.assign_coords(coords)


def extrapolated(fits: Sequence[VariableFit], starts: Array, ends: Array, *blocks: Block) -> Array:
    """(subject, variable * window): the share that lies before the first value or after the last.

    A window may be a single time.
    """
    shares = []
    for fitted, block in zip(fits, blocks, strict=True):
        block = block.keep(within(block.time, fitted.row_filter.window))
        times, seen = np.append(block.time, 0), block.counts > 0
        first = np.where(seen, times[block.offsets[:-1]], np.inf)[:, None]
        last = np.where(seen, times[block.offsets[1:] - 1], -np.inf)[:, None]
        inside = np.minimum(last, ends) - np.maximum(first, starts)
        slack = 1e-9 * np.ptp(fitted.domain)  # dates do not come back to the last bit
        shares.append(
            np.where(
                ends > starts,
                1 - inside.clip(0) / np.maximum(ends - starts, slack),
                inside < -slack,
            )
        )
    return np.hstack(shares)


def _grid(fits: Sequence[VariableFit], window: Any, outside: str) -> Grid:
    scale, domain = fits[0].time_scale, fits[0].domain
    ends = np.array(domain) if window is None else scale.numbers(window, "window")
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise SoapError(f"window must be (start, end) with start before end, not {window!r}.")
    if not Domain(fits[0], "nan").usable(ends).all():
        raise SoapError(
            f"window must lie within the fitted times, {' to '.join(map(scale.text, domain))}. "
            "Beyond them, curves are unknown."
        )
    ends, steps = np.clip(ends, *domain), []
    for fitted in fits:
        basis = fitted.basis
        steps.append(np.diff(np.union1d(np.clip(basis.knots, *ends), ends)).mean() / PER_SPAN)
        steps += [reach * basis.length / PER_RANGE for reach in fitted.estimate.residual.ranges]
    count = int(np.clip(np.ptp(ends) / min(steps) + 2, FEWEST_TIMES, MOST_TIMES))
    grid = Grid(fits[0], None, outside)
    grid.times = np.linspace(ends[0], ends[1], count)
    return grid


def _thresholds(fits: Sequence[VariableFit], given: Any) -> list[float]:
    names = [fitted.variable for fitted in fits]
    if given is not None and not isinstance(given, Mapping):
        if len(names) > 1:
            raise SoapError(
                f"With several variables, threshold is a dict, such as {{{names[0]!r}: 1}}."
            )
        given = {names[0]: given}
    if unknown := set(given or ()) - set(names):
        raise SoapError(f"threshold names {listing(unknown)}, which the model does not have.")
    found = []
    for fitted in fits:
        own, transform = (given or {}).get(fitted.variable), fitted.row_filter.transform
        own = np.array(np.nan if own is None else check_between("threshold", own, -np.inf, np.inf))
        low, high = fitted.row_filter.bounds
        if own >= high or own < low or not (np.isnan(own) or transform.takes(own)):
            found.append(np.inf if own >= high else -np.inf)
        else:
            found.append(float(transform.forward(own)))
    return found


def _count(level: float) -> int:
    """Of paths; a power of two, as Sobol points need."""
    return int(min(2 ** np.ceil(np.log2(max(2 * IN_EACH_TAIL / (1 - level), 256))), PATHS))


def _band(curves: CurvePosterior, window: _Window) -> tuple[Array, ...]:
    """The best curve, and the arguments of `ErrorPaths` that give its errors the band's widths."""
    times, splines = window.times, window.splines
    best, variance = curves.true_values(times, splines, True)
    fitting, (jumping, effect) = (
        bands.added_variance(curves, times, splines, variance),
        curves.jumps_on(times),
    )
    fitting[jumping] += effect.within**2
    factor = bands.variance_factor(curves, window.level)
    deviation = bands.band_deviation(curves.fitted, splines, variance, fitting, factor)
    deviation[jumping] = np.hypot(deviation[jumping], effect.between)
    return best, splines, variance, fitting, deviation


def _normal(
    model: FittedModel, domain: Domain, window: _Window, names: list[str], block: Block
) -> Array:
    weights = window.weights[[LINEAR.index(name) for name in names]]

    def of_run(found: Curves, _: slice) -> Array:
        best, *errors = _band(found[0], window)
        variance = ErrorPaths(found[0], window.times).variances(weights, *errors)
        half = special.ndtri((1 + window.level) / 2) * np.sqrt(variance)
        estimate = best @ weights.T
        return np.stack([estimate, estimate - half, estimate + half], axis=2).reshape(len(best), -1)

    return model.by_runs(domain, [block], of_run, times=32 * len(window.times))


def _from_paths(
    model: FittedModel, domain: Domain, window: _Window, names: list[str], block: Block
) -> Array:
    def of_run(found: Curves, _: slice) -> Array:
        best, *errors = _band(found[0], window)
        result = np.empty((len(best), len(names) * 3))
        paths: Iterator[tuple[Array, Array]] = ErrorPaths(found[0], window.times).paths(
            best, _count(window.level), *errors
        )
        for subjects, own in paths:
            result[subjects] = _summaries(window, names, own)
        return result

    return model.by_runs(domain, [block], of_run, times=32 * len(window.times))


def _from_draws(
    task: Callable[..., Array], windows: list[_Window], names: list[str], *blocks: Block
) -> Array:
    """Every subject gets the same random numbers, so that only its values decide its summaries."""
    count = blocks[0].n_subjects
    drawn = task(np.ones(count, np.uint64), *blocks).reshape(
        count, -1, len(windows), len(windows[0].times)
    )
    results = []
    for window, paths in zip(windows, drawn.transpose(2, 0, 3, 1), strict=True):
        transform = window.fitted.row_filter.transform
        paths = transform.forward(np.maximum(paths, 1e-300) if transform.name else paths)
        results.append(_summaries(window, names, paths))
    return np.hstack(results)


def _summaries(window: _Window, names: list[str], paths: Array) -> Array:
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
    lost = np.subtract(*spec.serial(np.array([0, times[1] - times[0]])))
    overshoot = float(OVERSHOOT * (2 * lost) ** 0.5 * fitted.basis.scale)
    if set(names) & set(LINEAR):
        with np.errstate(over="ignore", invalid="ignore"):
            found |= zip(LINEAR, (weights @ in_range(paths)).swapaxes(0, 1), strict=True)
    if set(names) - set(LINEAR):
        highest = paths.max(axis=1) + overshoot
        found |= {"minimum": in_range(paths.min(axis=1) - overshoot), "maximum": in_range(highest)}
    if set(names) & set(ABOVE):
        found["ever_above"] = highest > window.threshold
        found["time_above"] = np.ptp(times) * _share_above(paths, window.threshold)
        found["first_above"] = _first_above(
            paths, window.threshold, overshoot, times - fitted.time_scale.calendar * times[0]
        )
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


def _share_above(paths: Array, threshold: float) -> Array:
    """(subject, path), for paths that are straight between the times of the grid."""
    excess = paths - np.clip(threshold, -1e30, 1e30).astype(paths.dtype)
    above, sizes = np.maximum(excess, 0), np.abs(excess, out=excess)
    shares = above[:, 1:] + above[:, :-1]
    shares /= sizes[:, 1:] + sizes[:, :-1] + 1e-30
    return np.asarray(shares.sum(axis=1).astype(float) / shares.shape[1])


def _first_above(paths: Array, threshold: float, overshoot: float, times: Array) -> Array:
    """(subject, path), between the times of the grid; infinite where a path stays below."""
    barrier, first = threshold - overshoot, np.full(paths[:, 0].shape, len(times), np.int16)
    for k in range(len(times) - 1, 0, -1):
        first = np.minimum(first, np.int16(k) + (paths[:, k] <= barrier) * np.int16(len(times)))
    after = np.minimum(first, len(times) - 1)[:, None].astype(np.intp)
    low, high = (np.take_along_axis(paths, k, 1)[:, 0] for k in (after - 1, after))
    with np.errstate(all="ignore"):
        share = np.nan_to_num((barrier - low) / (high - low)).clip(0, 1)
    crossing = np.where(
        first < len(times), times[after[:, 0] - 1] + share * (times[1] - times[0]), np.inf
    )
    return np.where(
        paths[:, 0] > barrier,
        np.where(paths[:, 0] > threshold, times[0], times[:2].mean()),
        crossing,
    )
