"""Groups' mean curves with their intervals, over their data."""

from typing import Any

import numpy as np
import xarray as xr

from soapxr._core.intervals import within
from soapxr._covariates.design import Covariate
from soapxr._engine.sample import Sample
from soapxr._plots import style
from soapxr._prediction.interface import VariableResults
from soapxr._types import Array

SAMPLE = 600  # subjects; more would hide the curves
SHOWN = 0.005, 0.995  # the quantiles of the values between which the axis runs


def draw_means(
    model: VariableResults,
    ds: xr.Dataset | None,
    factor: Covariate | None,
    compared_at: tuple[Any, dict[str, Any]],
    span: tuple[float, float],
    level: float | None,
    seed: int,
    ax: Any,
) -> None:
    groups: dict[str, Any] = {"median" if model.transform else "mean": None}
    if factor is not None:
        groups = {name: {factor.name: name} for name in factor.levels or ()}
    heights, (times, look) = [], compared_at
    for k, (name, given) in enumerate(groups.items()):
        found: Any = model.mean(times, given=given, level=level, outside="nan")
        label = f" {style.literal(name)}"
        style.curve(ax, found, label, style.line(k) | look | {"zorder": 3}, 0.2, zorder=2)
        heights.append((found if level is None else found["estimate"]).values)
        if level is not None and ds is None:
            bounds = found["lower"].values, found["upper"].values
            heights += [np.clip(each, *np.nanquantile(each, [0.1, 0.9])) for each in bounds]
    shown = np.concatenate(heights)
    if ds is not None:
        shown = _draw_values(model, ds, factor, span, seed, ax, shown)
    _show(shown, model.transform == "log", ax)


def _draw_values(
    model: VariableResults,
    ds: xr.Dataset,
    factor: Covariate | None,
    span: tuple[float, float],
    seed: int,
    ax: Any,
    curves: Array,
) -> Array:
    """Returns the heights that the axis should hold."""
    sample = Sample(ds, model.variable, SAMPLE, seed, model.covariates)
    block, count = sample.block, len(factor.levels or ()) if factor else 1
    places = np.zeros(len(block.time), int)
    if factor is not None:
        places = factor.places(sample.cohort()[factor.name].values)
        places = places if factor.varying else places[block.owners]
    places = np.where(within(block.time, span), places, -1)
    visits = model._fitted.inference.visits if model._fitted.inference else ()
    # At shared visits the groups stand side by side.
    step = np.diff(visits).min() / (3 * count) if len(visits) else 0
    for k in range(count):
        times = sample.time_scale.times(block.time[places == k] + (k - (count - 1) / 2) * step)
        look = style.dots(len(block.time)) | {"color": style.line(k)["color"], "alpha": 0.25}
        style.points(
            ax, times, block.value[places == k], block.sides[places == k], zorder=1, **look
        )
    ends = np.quantile(block.value, SHOWN)
    low, high = (
        side * np.inf if side in block.sides else end
        for side, end in [(-1, block.value.min()), (1, block.value.max())]
    )
    return np.append(ends, np.clip(curves, low, high))


def _show(heights: Array, log: bool, ax: Any) -> None:
    """A band can be vast where few subjects are seen, and would flatten all else."""
    heights = heights[np.isfinite(heights) & ((heights > 0) | (not log))]
    if not len(heights) or not np.ptp(heights):
        return
    low, high = heights.min(), heights.max()
    if log and high > 10 * low:
        ax.dataLim.intervaly = low, high
        style.log_axis(ax)
        ax.set_ylim(low / 1.2, high * 1.2)
    else:
        ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
