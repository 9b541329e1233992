"""Summaries of each subject's true curve in a window of time, with their intervals."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, special

from soapxr._core.block import Block
from soapxr._core.intervals import within
from soapxr._errors import DataWarning, SoapError, check_between, listing, warn
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction import bands, draws, summary_grids
from soapxr._prediction.base import ModelBase
from soapxr._prediction.baseline_noise import approaches, starts_from_noise
from soapxr._prediction.curve_posterior import CurvePosterior, curves_of
from soapxr._prediction.error_paths import PATHS, ErrorPaths
from soapxr._prediction.grid import Cohort, Grid, columns_for
from soapxr._prediction.model import Curves, FittedModel
from soapxr._prediction.path_summaries import (
    ABOVE,
    BELOW,
    EXTREMES,
    LINEAR,
    RATIOS,
    ByPath,
    Window,
    by_path,
    joined,
    quantiles,
)
from soapxr._prediction.subject_noise import noise_quantiles
from soapxr._types import Array, Outside

IN_EACH_TAIL = 12  # paths beyond each end of an interval, at least
MOST_DRAWS = 512  # where paths come from whole covariance matrices
ROWS_PER_TIME = 32  # the room that a subject's paths take, in values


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

        The following are given only if ``statistics`` names them.

        * ``time_below``, ``ever_below`` and ``first_below`` are the same for falling below the
          threshold.
        * ``relative_change`` is the change over the size of the value at the start, so -0.4 is a
          fall by 40%. If that value may be zero, the estimate is NaN and the bounds are infinite.
        * ``doubling_time`` is log(2) over the slope of the curve's logarithm, and infinite for a
          curve that does not rise. It needs ``transform="log"``.
        * ``noise`` is the standard deviation of the subject's measurements about its true curve,
          from all its values, whatever the window. It is on the fitted scale, which the attribute
          ``noise_scale`` names, so under a log 0.1 means about 10%. A subject with few values gets
          about the cohort's noise.

        Where a covariate repeats the baseline value, summaries start from the true value at that
        time, and not from the measured one through which ``trajectories`` passes.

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
            The value that a curve may lie above or below. A ``JointModel`` takes a dict by
            variable, and gives NaN for the others. Without one, those statistics are left out.
        level : float or None, default 0.9
            The coverage of the intervals, or None for no intervals.
        statistics : str or sequence of str, optional
            The statistics to give. The default is those of the first list.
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
        fits, bounds = self._fits, columns_for(level)
        model = replace(self._whole, fits=list(map(_plain_between_visits, fits)))
        grid = Grid(fits[0], None, outside)
        grid = grid.at(summary_grids.shared_times(fits, window))
        pairs = zip(model.fits, _thresholds(fits, threshold), strict=True)
        plan = _Plan(model, grid, [Window.of(f, grid.times, own, level or 0.9) for f, own in pairs])
        wanted = _statistics(fits, statistics, threshold is not None)
        tasks, cells = _tasks(plan, wanted)
        blocks = self._blocks(ds, cells)
        parts = [
            blocks.per_subject(partial(task, plan, names), 3 * len(fits) * len(names)).reshape(
                -1, len(fits), len(names), 3
            )
            for task, names in tasks
        ]
        data, order = np.concatenate(parts, axis=2), [name for _, names in tasks for name in names]
        data = data if order == wanted else data[:, :, [order.index(name) for name in wanted]]
        dims, ends = ("subject", "variable", "statistic"), grid.times[[0, -1]]
        for fitted in (each for each in fits if starts_from_noise(each, ends)):
            warn(
                f"{fitted.variable} looks like a change from baseline. The noise of the baseline "
                "then counts as true change, which is regression to the mean. For subjects' true "
                "changes, fit the values themselves, with the baseline as a covariate.",
                DataWarning,
            )
        beyond = blocks.per_subject(partial(extrapolated, fits, ends[:1], ends[1:]), len(fits))
        found = xr.Dataset(coords={"statistic": np.array(wanted, object)})
        found = found.assign({name: (dims, data[..., k]) for k, name in enumerate(bounds)})
        coords = {"subject": blocks.ids, "variable": model.variables}
        found = found.assign_coords(coords | {"extrapolated": (dims[:2], beyond)})
        if "noise" in wanted:
            found.attrs["noise_scale"] = self._scaled(xr.Dataset(), True).attrs["scale"]
        return self._scaled(found.assign_attrs(window=fits[0].time_scale.stretch(*ends)))


class _Plan(NamedTuple):
    model: FittedModel
    grid: Grid
    windows: list[Window]  # one for each variable


Task = Callable[..., Array]  # of a plan, the statistics' names, and one block for each variable


def _statistics(
    fits: Sequence[VariableFit], given: str | Sequence[str] | None, has_threshold: bool
) -> list[str]:
    usual = [*LINEAR, *EXTREMES, *(ABOVE if has_threshold else ())]
    known = [*LINEAR, *EXTREMES, *ABOVE, *BELOW, *RATIOS, "noise"]
    wanted = list(dict.fromkeys(np.ravel(usual if given is None else given).tolist()))
    if (unknown := [name for name in wanted if name not in known]) or not wanted:
        raise SoapError(
            f"statistics must be among {listing(known, len(known))}, not "
            f"{listing(unknown) if unknown else 'empty'}."
        )
    if not has_threshold and (lacking := [name for name in wanted if name in ABOVE + BELOW]):
        raise SoapError(f"For {listing(lacking, 6)}, you need a threshold.")
    if "noise" in wanted and any(fitted.family for fitted in fits):
        raise SoapError("The statistic 'noise' is only for normal values.")
    if "doubling_time" in wanted and all(f.row_filter.transform.name != "log" for f in fits):
        raise SoapError("doubling_time needs a model that was fitted with transform='log'.")
    return wanted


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
    found = ((given or {}).get(name) for name in names)
    return [np.nan if x is None else check_between("threshold", x, -np.inf, np.inf) for x in found]


def _plain_between_visits(fitted: VariableFit) -> VariableFit:
    """Between scheduled visits, the fitted curves' errors only join those at the visits.

    Otherwise a slope would be as uncertain as the prior on wiggles that no visit can show.
    """
    if fitted.inference is None or fitted.calibration.between_visits is None:
        return fitted  # formats 1 to 6 keep their numbers
    basis, visits = fitted.basis, fitted.inference.visits
    if not len(visits) or not (unseen := linalg.null_space(basis.at(basis.position(visits)))).size:
        return fitted
    bends = basis.roughness_root
    plain = np.eye(basis.size) - unseen @ np.linalg.lstsq(bends @ unseen, bends)[0]

    def of(covariance: Array) -> Array:
        each = np.kron(np.eye(len(covariance) // basis.size), plain)
        return np.asarray(each @ covariance @ each.T)

    effects = fitted.effects and fitted.effects._replace(covariance=of(fitted.effects.covariance))
    return replace(fitted, effects=effects, curve_covariance=of(fitted.curve_covariance))


def _tasks(plan: _Plan, wanted: list[str]) -> tuple[list[tuple[Task, list[str]]], int]:
    """Each with the statistics that it gives; and the cells that a subject takes in a block.

    They are kept apart, so that a lazy result's normal summaries cost no simulation.
    """
    (model, grid, (first, *_)), tasks = plan, dict[Task, list[str]]()
    exact = model.markov_paths and first.is_linear and not approaches(first.fitted, grid.times)
    normal, simulated = (partial(_by_density, task) for task in (_normal, _simulated))
    for name in wanted:
        task = _noise if name == "noise" else normal if exact and name in LINEAR else simulated
        tasks.setdefault(task, []).append(name)
    cells = (first.fitted.estimate.rank + 9) * len(grid.times) // 8
    if simulated in tasks and not model.markov_paths:
        cells = draws.sampler(model, grid, min(_count(first.level), MOST_DRAWS), 0)[1]
    return list(tasks.items()), cells


def _by_density(task: Task, plan: _Plan, names: list[str], *blocks: Block) -> Array:
    """The task on the shared grid, except for subjects whose records are too dense for that."""
    fits, shared = plan.model.fits, plan.grid.times
    dense = summary_grids.needs_own_times(fits, shared, task is _simulated, blocks)
    if not dense.any():
        return task(plan, names, *blocks)
    result = np.empty((len(dense), 3 * len(fits) * len(names)))
    if len(others := np.flatnonzero(~dense)):
        result[others] = task(plan, names, *(block.take(others) for block in blocks))
    for subject in np.argwhere(dense):
        result[subject] = _on_own_grid(plan, names, [block.take(subject) for block in blocks])
    return result


def _on_own_grid(plan: _Plan, names: list[str], blocks: Sequence[Block]) -> Array:
    """For one subject. A long record is simulated a stretch at a time, which bounds the memory."""
    times = summary_grids.own_times(plan.model.fits, plan.grid.times, blocks)
    windows = [Window.of(each.fitted, times, each.threshold, each.level) for each in plan.windows]
    parts: list[list[ByPath]] = [[] for _ in windows]
    for stretch in summary_grids.stretches(len(times), not plan.model.markov_paths):
        own = plan._replace(windows=[window.over(stretch) for window in windows])
        for _, variable, found in _by_path(own, names, blocks):
            parts[variable].append(found)
    pairs = zip(windows, parts, strict=True)
    return np.ravel([quantiles(window, names, joined(each)) for window, each in pairs])


def _simulated(plan: _Plan, names: list[str], *blocks: Block) -> Array:
    result = np.empty((blocks[0].n_subjects, len(blocks), len(names), 3))
    for subjects, variable, found in _by_path(plan, names, blocks):
        result[subjects, variable] = quantiles(plan.windows[variable], names, found)
    return result.reshape(len(result), -1)


def _by_path(
    plan: _Plan, names: list[str], blocks: Sequence[Block]
) -> Iterator[tuple[Array, int, ByPath]]:
    """Some subjects, a variable, and the summaries of their paths."""
    model, grid, windows = plan
    asked = windows[0].times
    near = [approaches(fitted, asked) for fitted in model.fits]
    grid = grid.at(np.unique(np.concatenate([asked, *(a.ends for each in near for a in each)])))
    truths = [
        [(a, a.truths(curves_of(fitted, grid.domain, block), a.nodes(grid.times))) for a in own]
        for fitted, block, own in zip(model.fits, blocks, near, strict=True)
    ]
    source = _markov_paths if model.markov_paths else _drawn_paths
    for subjects, variable, paths in source(model, grid, windows[0].level, blocks):
        for approach, parts in truths[variable]:
            paths = approach.straightened(grid.times, paths, *(each[subjects] for each in parts))
        if len(asked) < len(grid.times):
            paths = paths[:, np.searchsorted(grid.times, asked)]
        yield subjects, variable, by_path(windows[variable], names, paths)


def _markov_paths(
    model: FittedModel, grid: Grid, level: float, blocks: Sequence[Block]
) -> Iterator[tuple[Array, int, Array]]:
    """Some subjects, a variable, and paths (subject, time, path) on the fit's scale."""
    room, splines = ROWS_PER_TIME * len(grid.times), grid.derivatives(0)[0]
    for (curves,), run in model.runs(grid.domain, blocks, True, room, False):
        best, *errors = _band(curves, grid.times, splines, level)
        for subjects, paths in ErrorPaths(curves, grid.times).paths(best, _count(level), *errors):
            yield run.start + subjects, 0, paths


def _drawn_paths(
    model: FittedModel, grid: Grid, level: float, blocks: Sequence[Block]
) -> Iterator[tuple[Array, int, Array]]:
    """Every subject gets the same random numbers, so that only its values decide its summaries."""
    task = draws.sampler(model, grid, min(_count(level), MOST_DRAWS), 0)[0]
    count = blocks[0].n_subjects
    drawn = task(np.ones(count, np.uint64), *blocks).reshape(
        count, -1, len(blocks), len(grid.times)
    )
    for variable, paths in enumerate(drawn.transpose(2, 0, 3, 1)):
        transform = model.fits[variable].row_filter.transform
        paths = transform.forward(np.maximum(paths, 1e-300) if transform.name else paths)
        yield np.arange(count), variable, paths


def _normal(plan: _Plan, names: list[str], block: Block) -> Array:
    model, grid, (window,) = plan
    weights = window.weights[[LINEAR.index(name) for name in names]]
    splines = grid.derivatives(0)[0]

    def of_run(found: Curves, _: slice) -> Array:
        best, *errors = _band(found[0], grid.times, splines, window.level)
        variance = ErrorPaths(found[0], grid.times).variances(weights, *errors)
        half = special.ndtri((1 + window.level) / 2) * np.sqrt(variance)
        estimate = best @ weights.T
        return np.stack([estimate, estimate - half, estimate + half], axis=2).reshape(len(best), -1)

    return model.by_runs(grid.domain, [block], of_run, times=ROWS_PER_TIME * len(grid.times))


def _noise(plan: _Plan, _: list[str], *blocks: Block) -> Array:
    def of_run(found: Curves, _: slice) -> Array:
        return np.hstack([noise_quantiles(curves, plan.windows[0].shares) for curves in found])

    return plan.model.by_runs(plan.grid.domain, blocks, of_run, False)


def _count(level: float) -> int:
    """Of paths; a power of two, as Sobol points need."""
    return int(min(2 ** np.ceil(np.log2(max(2 * IN_EACH_TAIL / (1 - level), 256))), PATHS))


def _band(curves: CurvePosterior, times: Array, splines: Array, level: float) -> tuple[Array, ...]:
    """The best curve, and the arguments of `ErrorPaths` that give its errors the band's widths."""
    best, variance = curves.true_values(times, splines, True)
    fitting, jumping, effect = bands.added_variance(curves, times, splines, variance)
    factor = bands.variance_factor(curves, level)
    deviation = bands.band_deviation(curves, splines, variance, fitting, factor)
    deviation[jumping] = np.hypot(deviation[jumping], effect.between)
    return best, splines, variance, fitting, deviation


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
