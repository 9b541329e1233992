"""Adjusted means and their contrasts: at times, as changes, or as one figure for a stretch."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from scipy.interpolate import make_interp_spline

from soapxr._core.follow_up import busy_stretch
from soapxr._core.transform import TRANSFORMS
from soapxr._covariates.attendance import attendance
from soapxr._covariates.inference import Inference, Part
from soapxr._covariates.multiplicity import adjusted
from soapxr._covariates.standard import standard_parts
from soapxr._errors import SoapError, check_between, check_choice, check_length
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.grid import GRID_POINTS, Grid
from soapxr._prediction.groups import averaged, linked, measure_for
from soapxr._prediction.units import curve_in_units, delta_weights, in_units
from soapxr._types import Array

Given = Mapping[str, Any]
MOST_GROUPS = 1000
FOLLOWED = 0.1  # of the most subjects at any time
TAKEN = (
    "time",
    "visit",
    "variable",
    "scale",
    "estimate",
    "standard_error",
    "lower",
    "upper",
    "p_value",
    "df",
    "n",
)


class Timing:
    """What is asked about time. The result has a row for each time, or with `over` a single one."""

    def __init__(self, grid: Grid, since: Any, over: str | None, derivative: int = 0) -> None:
        check_choice("over", over, (None, "mean", "slope"))
        fitted, times = grid.fitted, grid.times
        self.grid, self.over, self.derivative = grid, over, derivative
        self.since = None if since is None else Grid(fitted, since, "nan", "since")
        if self.since and (
            len(self.since.times) != 1 or not self.since.domain.usable(self.since.times).all()
        ):
            ends = " to ".join(map(fitted.time_scale.text, fitted.domain))
            raise SoapError(f"since must be a single time within the fitted times, {ends}.")
        if derivative and (over or self.since):
            raise SoapError(
                "A derivative takes neither since nor over. over='slope' gives a slope."
            )
        if over and len(np.unique(times)) < (least := 1 + (over == "slope")):
            raise SoapError(f"over={over!r} needs at least {least} distinct times.")
        if over == "slope":
            if (np.clip(times, *fitted.domain) != times).any() and grid.domain.outside == "clamp":
                raise SoapError("A slope's times must lie within the fitted times.")
            self.since, times = None, times - times.mean()  # a change has the same slope
            self.weights = times / (times @ times)
        else:
            self.weights = np.full(len(times), 1 / max(len(times), 1))

    @property
    def is_change(self) -> bool:
        return self.since is not None or self.over == "slope"

    def rows(self, by_time: Array) -> Array:
        return np.asarray(self.weights @ by_time)[None] if self.over else by_time

    def labelled(self, columns: Mapping[str, Array], units: Given) -> xr.Dataset:
        figures = ("estimate", "standard_error", "lower", "upper")
        if self.over == "slope" and "units" in units:
            per = self.grid.fitted.time_scale.unit or "unit of time"
            units = {"units": f"{units['units']} per {per}"}
        found = xr.Dataset(
            {k: ("time", x, dict(units) if k in figures else {}) for k, x in columns.items()}
        )
        if not self.over:
            return found.assign_coords(self.grid.labelled)
        first, last = map(self.grid.fitted.time_scale.text, np.sort(self.grid.times)[[0, -1]])
        stretch = {"over": f"{self.over} from {first} to {last}"}
        found["estimate"].attrs |= stretch
        return found.isel(time=0).assign_attrs(stretch)


def well_followed(fits: Sequence[VariableFit]) -> Any:
    """Even times without the thin ends, where a few subjects would decide a slope or blank it."""
    ends = [busy_stretch(f.follow_up, FOLLOWED) if f.follow_up else f.domain for f in fits]
    return fits[0].time_scale.times(np.linspace(np.min(ends), np.max(ends), GRID_POINTS))


class Listed(NamedTuple):
    """The groups that lists among some `given`s stand for."""

    coords: dict[str, pd.Index]
    groups: list[list[Given]]  # for each cell of the coords, one for each side

    @classmethod
    def of(cls, *sides: Given) -> "Listed":
        coords: dict[str, pd.Index] = {}
        for side in sides:
            if not isinstance(side, Mapping):
                raise SoapError(f"A group is a dict such as {{'arm': 'drug'}}, not {side!r}.")
            for name, values in ((k, x) for k, x in side.items() if np.ndim(x)):
                check_length(name, values, MOST_GROUPS)
                if name in TAKEN or np.ndim(values) > 1 or not len(values):
                    raise SoapError(f"{name} cannot take that list. Give one value in each call.")
                if len(coords.setdefault(name, pd.Index(list(values), name=name))) != len(values):
                    raise SoapError(f"The two lists of {name} are paired, so they need one length.")
        shape = [len(each) for each in coords.values()]
        check_length("The list of groups", range(int(np.prod(shape))), MOST_GROUPS)
        cells = (dict(zip(coords, cell, strict=True)) for cell in np.ndindex(*shape))
        groups: list[list[Given]] = [
            [{k: list(x)[cell[k]] if np.ndim(x) else x for k, x in side.items()} for side in sides]
            for cell in cells
        ]
        return cls(coords, groups)

    def joined(self, found: list[Any]) -> Any:
        for index in reversed(self.coords.values()):
            starts = range(0, len(found), len(index))
            found = [xr.concat(found[k : k + len(index)], index) for k in starts]
        return found[0]


class Estimand(NamedTuple):
    """By row of a `Timing`. A ratio is its logarithm, and all else is in the user's units."""

    estimate: Array
    parts: list[Part]  # its gradient in the curves
    error: Array
    df: Array
    sizes: list[Array]  # of each side's group


def inference_of(fitted: VariableFit) -> Inference:
    if fitted.inference is None:
        cause = (
            "A model saved by an earlier release" if fitted.estimator.shrinks else "Least squares"
        )
        raise SoapError(
            f"{cause} has no contrasts, no tests of whole factors and no interval for the mean. "
            "Fit the model again, with the default method."
        )
    return fitted.inference


def smooth_mean(fitted: VariableFit, timing: Timing, given: Given) -> xr.DataArray:
    mean = fitted.mean_curve + fitted.effect_curves @ fitted.design.at(given)
    back, measure = fitted.row_filter.transform.back, _measure_of_mean(fitted, timing)
    curve = [each @ mean for each in timing.grid.derivatives(timing.derivative, fitted)]
    if fitted.population:
        splines = partial(Grid.derivatives, derivative=0, fitted=fitted)
        values = _by_delta(fitted, timing, [given], measure, fitted.population.curves, splines)[0]
        values = values if measure == "difference" else np.exp(values)
    elif not (timing.over or timing.since):
        values = curve_in_units(fitted.row_filter, curve)
    else:
        inner, outer = (np.asarray, back) if _is_log(fitted) else (back, np.asarray)
        start = inner(timing.since.derivatives(0, fitted)[0] @ mean) if timing.since else 0
        values = outer(timing.rows(inner(curve[0]) - start))
    if given and fitted.inference is not None:
        values = np.where(_attendance(fitted, timing, given)[1], np.nan, values)
    found = _labelled(fitted, timing, {"estimate": values}, measure if timing.is_change else None)
    return found["estimate"].rename("mean")


def _measure_of_mean(fitted: VariableFit, timing: Timing) -> str:
    """A change has the measure of a contrast."""
    return "difference" if fitted.family and not timing.is_change else measure_for(fitted, None)


def mean_band(fitted: VariableFit, timing: Timing, given: Given, level: float) -> xr.Dataset:
    found = _estimand(fitted, timing, [given], measure := _measure_of_mean(fitted, timing))
    t, sizes = _quantile(found.df, level), {"df": found.df, "n": found.sizes[0]}
    if timing.over or timing.since or fitted.family:
        columns = _interval(measure, found, t) | sizes
        if (family := fitted.family) and not (timing.is_change or timing.derivative):
            centre, slope = family.link(found.estimate)
            ends = family.unlink(centre + np.outer([-1, 1], t * found.error * slope))
            columns |= zip(["lower", "upper"], ends, strict=True)
        return _labelled(fitted, timing, columns, measure if timing.is_change else None)
    inference, row_filter = inference_of(fitted), fitted.row_filter
    x, nodes = (
        np.append(1, fitted.design.at(given)),
        _on_nodes(fitted, timing.grid, timing.derivative),
    )
    curve = [np.where(np.isnan(found.estimate), np.nan, inference.value((x, n))) for n in nodes]
    weights = np.einsum("kt,ktj->tj", delta_weights(row_filter, curve), np.array(nodes))
    estimate, error = curve_in_units(row_filter, curve), np.sqrt(inference.variance([(x, weights)]))
    lower, upper = estimate - t * error, estimate + t * error
    if not timing.derivative:  # the interval is symmetric on the fit's scale
        half = t * np.sqrt(inference.variance([(x, nodes[0])]))
        lower, upper = in_units(row_filter, curve[0] - half), in_units(row_filter, curve[0] + half)
    columns = {
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
        "standard_error": error + 0 * t,
    }
    return _labelled(fitted, timing, columns | sizes, None)


def contrasts(
    fitted: VariableFit,
    timing: Timing,
    pairs: list[list[Given]],
    level: float,
    adjust: str | None,
    measure: str | None,
) -> list[xr.Dataset]:
    """In each row, the pairs are one family."""
    measure = measure_for(fitted, measure)
    found = [_estimand(fitted, timing, pair, measure) for pair in pairs]
    estimate, error, df = (
        np.array([getattr(e, k) for e in found]) for k in ("estimate", "error", "df")
    )
    t = estimate / np.where(error > 0, error, np.nan)
    p_values, quantiles = 2 * special.stdtr(df, -abs(t)), _quantile(df, level)
    if adjust:
        between = np.array(
            [[inference_of(fitted).between(a.parts, b.parts) for a in found] for b in found]
        )
        for row in np.flatnonzero(np.isfinite(t).any(axis=0)):
            own = np.flatnonzero(np.isfinite(t[:, row]))
            family = t[own, row], df[own, row], between[:, :, row][np.ix_(own, own)]
            p_values[own, row], quantiles[own, row] = adjusted(adjust, *family, level)
    results = []
    for each, p_value, quantile in zip(found, p_values, quantiles, strict=True):
        columns = _interval(measure, each, quantile) | {"p_value": p_value, "df": each.df}
        if fitted.family and measure == "difference" and not timing.is_change:
            widest = np.ptp(fitted.family.ends)
            columns |= {end: columns[end].clip(-widest, widest) for end in ("lower", "upper")}
        columns |= zip(["n", "n_reference"], each.sizes, strict=True)
        results.append(_labelled(fitted, timing, columns, measure))
    return results


def _is_log(fitted: VariableFit) -> bool:
    return fitted.row_filter.transform.name == "log"


def _labelled(
    fitted: VariableFit, timing: Timing, columns: dict[str, Array], measure: str | None
) -> xr.Dataset:
    if measure is None:
        return timing.labelled(columns, {} if timing.derivative else fitted.labels)
    units = {
        k: text for k, text in fitted.labels.items() if k == "units" and measure == "difference"
    }
    return timing.labelled(columns, units).assign_coords(scale=measure)


def _interval(measure: str, found: Estimand, quantile: Array) -> dict[str, Array]:
    estimate, error, half = found.estimate, found.error, quantile * found.error
    lower, upper = estimate - half, estimate + half
    if measure != "difference":
        estimate, lower, upper = map(TRANSFORMS["log"].back, (estimate, lower, upper))
        error = error * estimate
    return {"estimate": estimate, "standard_error": error, "lower": lower, "upper": upper}


def _by_delta(
    fitted: VariableFit,
    timing: Timing,
    sides: Sequence[Given],
    measure: str,
    curves: Array,
    nodes_at: Callable[[Grid], list[Array]],
) -> tuple[Array, list[Part]]:
    """An estimate that is not linear in the `curves`, and its gradient.

    An average over time is taken of the means themselves, and a slope on the measure's scale.
    """
    grids = timing.grid.stencil(timing.derivative)
    if timing.since:
        grids.append((timing.since.at(timing.since.times.repeat(len(grids[0][1]))), -grids[0][1]))
    found = [
        (
            sign * weights,
            nodes,
            *averaged(fitted, side, nodes @ curves, grid.times, measure == "odds_ratio"),
        )
        for grid, weights in grids
        for nodes in nodes_at(grid)
        for side, sign in zip(sides, (1, -1), strict=False)
    ]
    means = [timing.rows(mean) if timing.over == "mean" else mean for _, _, mean, _ in found]
    # The odds ratios at an ordinal variable's thresholds are pooled as a common one would be.
    shares = np.mean(means, axis=0) if measure == "odds_ratio" else 0 * means[0] + 0.5
    shares = shares * (1 - shares) / (shares * (1 - shares)).sum(axis=1, keepdims=True)
    value, gradient = np.zeros(1), np.zeros(1)
    for (weights, nodes, _, slopes), mean in zip(found, means, strict=True):
        own, steepness = (shares * each * weights[:, None] for each in linked(measure, mean))
        value = value + timing.rows(own.sum(axis=1))
        slopes = np.einsum("tl,tlk->tk", steepness, slopes)
        gradient = gradient + np.array([timing.rows(each[:, None] * nodes) for each in slopes.T])
    return np.asarray(value), list(zip(np.eye(curves.shape[1]), np.asarray(gradient), strict=True))


def _estimand(
    fitted: VariableFit, timing: Timing, sides: Sequence[Given], measure: str
) -> Estimand:
    """The mean of one side, or the first less the second."""
    inference, design, transform = inference_of(fitted), fitted.design, fitted.row_filter.transform
    terms = [
        sign * np.append(1, design.at(side)) for side, sign in zip(sides, (1, -1), strict=False)
    ]
    if not (whole := np.sum(terms, axis=0)).any():
        raise SoapError(f"The two sides of the contrast are the same: {dict(sides[0])}.")
    times = _on_nodes(fitted, timing.grid)
    if timing.since:
        times.append(np.broadcast_to(_on_nodes(fitted, timing.since)[0], times[0].shape))
    if transform.name == {"difference": None, "ratio": "log"}.get(measure, ""):
        parts = [(x * whole, timing.rows(nodes)) for nodes, x in zip(times, (1, -1), strict=False)]
        estimate = np.sum([inference.value(part) for part in parts], axis=0)
    else:
        nodes_at = partial(_on_nodes, fitted)
        estimate, parts = _by_delta(fitted, timing, sides, measure, inference.curves, nodes_at)
    error = np.sqrt(inference.variance(parts))
    standard = standard_parts(design, *sides)
    df = inference.df_of(standard, [timing.rows(each) for each in times])
    sizes, absent = zip(*(_attendance(fitted, timing, side) for side in sides), strict=True)
    empty = (df == 0) | np.any(absent, axis=0)
    if len(sides) > 1 or timing.since:
        # At a time that defines the baseline, or at `since`, there is nothing to test.
        typical = np.median(np.diag(inference.covariance)) ** 0.5 * fitted.basis.scale
        typical *= np.abs(timing.weights).sum() if timing.over else 1
        exact = error < (1e-12 if fitted.family else 1e-4) * typical * np.abs(whole).max()
        estimate[exact & (abs(estimate) < 1e-2 * typical)], error[exact] = 0, 0
    estimate[empty], df[empty] = np.nan, np.nan
    return Estimand(estimate, parts, np.where(df > 0, error, np.nan), df, list(sizes))


def _attendance(fitted: VariableFit, timing: Timing, given: Given) -> tuple[Array, Array]:
    inference, times = inference_of(fitted), timing.grid.times
    size, absent = attendance(fitted.design, inference, given, times)
    if not inference.counts.size and fitted.follow_up and not fitted.design.covariates:
        size = 1.0 * fitted.follow_up.counts_at(times)
    if timing.since:
        absent |= attendance(fitted.design, inference, given, timing.since.times)[1]
    return (size.max(keepdims=True), np.array([absent.any()])) if timing.over else (size, absent)


def _on_nodes(fitted: VariableFit, grid: Grid, derivative: int = 0) -> list[Array]:
    """As `Grid.derivatives`, for the nodes of the unsmoothed curves."""
    splines, visits = grid.derivatives(derivative, fitted), inference_of(fitted).visits
    if not len(visits):
        return splines
    lines = make_interp_spline(visits, np.eye(len(visits)), 1)
    times = np.clip(grid.times, *visits[[0, -1]])
    inside = (times == grid.times)[:, None]
    return [
        lines(times, nu=min(k, 1)) * (k < 2) * (inside | (k == 0)) * fitted.basis.scale
        + 0 * each[:, :1]
        for k, each in enumerate(splines)
    ]


def _quantile(df: Array, level: float) -> Array:
    return np.asarray(special.stdtrit(df, (1 + check_between("level", level, 0, 1)) / 2))
