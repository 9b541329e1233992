"""Summaries of each subject's true curve in a window of time, with their intervals."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from soapxr._core.block import Block
from soapxr._core.follow_up import busy_stretch
from soapxr._core.intervals import within
from soapxr._errors import SoapError, check_between, listing
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction import bands, draws
from soapxr._prediction.base import ModelBase
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._prediction.domain import Domain
from soapxr._prediction.error_paths import PATHS, ErrorPaths
from soapxr._prediction.grid import Cohort, Grid, columns_for
from soapxr._prediction.model import Curves, FittedModel
from soapxr._prediction.path_summaries import (
    ABOVE,
    EXTREMES,
    LINEAR,
    Window,
    summaries_of,
    windows_of,
)
from soapxr._types import Array, Outside

FEWEST_TIMES, MOST_TIMES = 33, 257  # in the window
PER_SPAN, PER_RANGE = 3, 4  # times in each span of the splines, and in a serial term's range
NEAR = np.array([-2, -1, -0.3, 0.3, 1, 2])  # ranges from a value, on a subject's own grid
MOST_SEEN, SIZE_STEP = 1500, 64  # of such a grid
SLACK = 0.02  # of a window, which is cut off if it lies beyond the domain
TYPICAL = 0.5
IN_EACH_TAIL = 12  # paths beyond each end of an interval, at least
Task = Callable[..., Array]  # on one block for each variable


class Summaries(ModelBase):
    def summarise(
        self,
        ds: Cohort,
        window: tuple[Any, Any] | None = None,
        threshold: float | Mapping[str, float] | None = None,
        level: float | None = 0.9,
        *,
        statistics: str | Sequence[str] | None = None,
        outside: Outside = "clamp",
    ) -> xr.Dataset:
        """Summarise each subject's true curve in a window of time, with intervals.

        The statistics are in the original units, and those of calendar time are in days.

        * ``mean``, ``minimum`` and ``maximum`` are those of the curve in the window.
        * ``slope`` is that of the straight line that fits the curve best, per unit of time.
        * ``change`` is the value at the window's end less that at its start.
        * ``time_above`` is the total time for which the curve lies above the threshold.
        * ``ever_above`` has as its estimate the probability that the curve passes the threshold.
          Its bounds are 0 or 1.
        * ``first_above`` is the time at which it first does, and infinite if it never does in the
          window. For calendar time it counts from the window's start.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        window : tuple, optional
            The times ``(start, end)``, within the model's domain. The default is the stretch over
            which at least half as many subjects are followed as at the most. The result's attribute
            ``window`` says what was used.
        threshold : float or dict, optional
            The value that the last three statistics refer to. A ``JointModel`` takes a dict by
            variable. Without a threshold, they are left out.
        level : float or None, default 0.9
            The coverage of the intervals, or None for no intervals.
        statistics : str or sequence of str, optional
            The statistics to give. The default is all of them.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat values outside the fitted domain. ``"clamp"`` moves them to the nearest
            boundary and issues one ``DomainWarning``, and ``"nan"`` ignores them.

        Returns
        -------
        xarray.Dataset
            ``estimate``, which is a posterior median, and ``lower`` and ``upper``, with the
            dimensions ``(subject, statistic)``. A ``JointModel`` gives ``(subject, variable,
            statistic)``. The coordinate ``extrapolated`` is the share of the window that lies
            before a subject's first value or after its last. The result is lazy if the cohort is.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds.soap.fit().summarise(ds, (0, 0.5), threshold=12)["estimate"].shape
        (200, 8)
        """
        model, fits, bounds = self._whole, self._fits, columns_for(level)
        grid, thresholds = _grid(fits, window, outside), _thresholds(fits, threshold)
        windows = windows_of(fits, grid, thresholds, level or 0.9)
        wanted = _statistics(statistics, threshold is not None)
        tasks, cells = _tasks(model, grid, windows, wanted)
        blocks = self._blocks(ds, cells or (fits[0].estimate.rank + 9) * len(grid.times) // 8)
        parts = [
            blocks.per_subject(task, 3 * len(fits) * len(names)).reshape(
                -1, len(fits), len(names), 3
            )
            for task, names in tasks
        ]
        data, order = np.concatenate(parts, axis=2), [name for _, names in tasks for name in names]
        data = data if order == wanted else data[:, :, [order.index(name) for name in wanted]]
        dims, ends = ("subject", "variable", "statistic"), grid.times[[0, -1]]
        beyond = blocks.per_subject(partial(extrapolated, fits, ends[:1], ends[1:]), len(fits))
        found = xr.Dataset(coords={"statistic": np.array(wanted, object)})
        found = found.assign({name: (dims, data[..., k]) for k, name in enumerate(bounds)})
        coords = {"subject": blocks.ids, "variable": model.variables}
        found = found.assign_coords(coords | {"extrapolated": (dims[:2], beyond)})
        return self._scaled(found.assign_attrs(window=fits[0].time_scale.stretch(*ends)))


def _statistics(given: str | Sequence[str] | None, has_threshold: bool) -> list[str]:
    known = [*LINEAR, *EXTREMES, *(ABOVE if has_threshold else ())]
    wanted = list(dict.fromkeys(np.ravel(known if given is None else given).tolist()))
    if not wanted or set(wanted) - set(known):
        more = "" if has_threshold else f"; {listing(ABOVE)} need a threshold"
        raise SoapError(
            f"statistics must be among {listing(known, 8)}, not {listing(wanted)}{more}."
        )
    return wanted


def _tasks(
    model: FittedModel, grid: Grid, windows: list[Window], wanted: list[str]
) -> tuple[list[tuple[Task, list[str]]], int]:
    """Each with the statistics that it gives; and the cells of `_simulation`.

    There are up to two, so that a lazy result's normal summaries cost no simulation.
    """
    exact = model.markov_paths and windows[0].is_linear
    normal = [name for name in wanted if name in LINEAR and exact]
    tasks: list[tuple[Task, list[str]]] = []
    if normal:
        tasks.append((partial(_normal, model, grid.domain, windows[0], normal), normal))
    if not (simulated := [name for name in wanted if name not in normal]):
        return tasks, 0
    task, cells = _simulation(model, grid, windows, simulated)
    if len(grid.times) == MOST_TIMES and _ranges(model.fits):
        task = partial(_on_own_grids, model, grid, windows, simulated)
    return [*tasks, (task, simulated)], cells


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


def _simulation(
    model: FittedModel, grid: Grid, windows: list[Window], names: list[str]
) -> tuple[Task, int]:
    """A task on blocks, and the cells that a subject takes in it, if that limits a block."""
    if model.markov_paths:
        return partial(_from_paths, model, grid.domain, windows[0], names), 0
    task, cells = draws.sampler(model, grid, min(_count(windows[0].level), 512), 0)
    return partial(_from_draws, task, windows, names), cells


def _on_own_grids(
    model: FittedModel, grid: Grid, windows: list[Window], names: list[str], *blocks: Block
) -> Array:
    """Where serial terms fade within a step of any shared grid, which would miss seen peaks."""
    results = [np.zeros((0, 3 * len(windows) * len(names)))]
    thresholds = [window.threshold for window in windows]
    reach, (start, end) = min(_ranges(model.fits)), grid.times[[0, -1]]
    for subject in range(blocks[0].n_subjects):
        own, grid = [block.take(np.array([subject])) for block in blocks], copy(grid)
        seen = np.unique(np.concatenate([block.time for block in own]))
        seen = seen[within(seen, (start, end))]
        near = np.unique(np.round((seen[:, None] + reach * NEAR) * PER_RANGE / reach))
        near = near[:: -(-len(near) // MOST_TIMES) or 1] * reach / PER_RANGE
        times = np.union1d(
            seen[:: -(-len(seen) // MOST_SEEN) or 1], near[within(near, (start, end))]
        )
        # Few sizes of grid occur, so that their random numbers are made once.
        even = FEWEST_TIMES + SIZE_STEP + -len(times) % SIZE_STEP
        grid.times = np.union1d(times, np.linspace(start, end, even))
        fine = windows_of(model.fits, grid, thresholds, windows[0].level)
        results.append(_simulation(model, grid, fine, names)[0](*own))
    return np.vstack(results)


def _ranges(fits: Sequence[VariableFit]) -> list[float]:
    """Of the serial terms, in the user's time."""
    return [reach * f.basis.length for f in fits for reach in f.estimate.residual.ranges]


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
        share = 1 - inside.clip(0) / np.maximum(ends - starts, slack)
        shares.append(np.where(ends > starts, share, inside < -slack))
    return np.hstack(shares)


def _grid(fits: Sequence[VariableFit], window: Any, outside: str) -> Grid:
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


def _band(curves: CurvePosterior, window: Window) -> tuple[Array, ...]:
    """The best curve, and the arguments of `ErrorPaths` that give its errors the band's widths."""
    times, splines = window.times, window.splines
    best, variance = curves.true_values(times, splines, True)
    fitting, jumping, effect = bands.added_variance(curves, times, splines, variance)
    factor = bands.variance_factor(curves, window.level)
    deviation = bands.band_deviation(curves.fitted, splines, variance, fitting, factor)
    deviation[jumping] = np.hypot(deviation[jumping], effect.between)
    return best, splines, variance, fitting, deviation


def _normal(
    model: FittedModel, domain: Domain, window: Window, names: list[str], block: Block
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
    model: FittedModel, domain: Domain, window: Window, names: list[str], block: Block
) -> Array:
    def of_run(found: Curves, _: slice) -> Array:
        best, *errors = _band(found[0], window)
        result = np.empty((len(best), len(names) * 3))
        paths = ErrorPaths(found[0], window.times).paths(best, _count(window.level), *errors)
        for subjects, own in paths:
            result[subjects] = summaries_of(window, names, own)
        return result

    return model.by_runs(domain, [block], of_run, times=32 * len(window.times))


def _from_draws(task: Task, windows: list[Window], names: list[str], *blocks: Block) -> Array:
    """Every subject gets the same random numbers, so that only its values decide its summaries."""
    count = blocks[0].n_subjects
    shape = count, -1, len(windows), len(windows[0].times)
    drawn = task(np.ones(count, np.uint64), *blocks).reshape(shape)
    results = []
    for window, paths in zip(windows, drawn.transpose(2, 0, 3, 1), strict=True):
        transform = window.fitted.row_filter.transform
        paths = transform.forward(np.maximum(paths, 1e-300) if transform.name else paths)
        results.append(summaries_of(window, names, paths))
    return np.hstack(results)
