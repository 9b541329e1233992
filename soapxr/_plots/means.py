"""The data under groups' mean curves, and the axis that holds both."""

from typing import Any

import numpy as np

from soapxr._core.block import Block
from soapxr._core.intervals import within
from soapxr._covariates.design import Covariate
from soapxr._engine.sample import Sample
from soapxr._plots import style
from soapxr._types import Array

SHOWN = 0.005, 0.995  # the quantiles of the values between which the axis runs


def draw_values(
    ax: Any, sample: Sample, factor: Covariate | None, span: tuple[float, float], visits: Any
) -> None:
    """Those within the `span` of time. At shared `visits` the groups stand side by side."""
    block, count = sample.block, len(factor.levels or ()) if factor else 1
    places = np.zeros(len(block.time), int)
    if factor is not None:
        places = factor.places(sample.cohort()[factor.name].values)
        places = places if factor.varying else places[block.owners]
    places = np.where(within(block.time, span), places, -1)
    step = np.diff(visits).min() / (3 * count) if len(visits) else 0
    for k in range(count):
        own = places == k
        times = sample.time_scale.times(block.time[own] + (k - (count - 1) / 2) * step)
        look = style.dots(len(block.time)) | {"color": style.line(k)["color"], "alpha": 0.25}
        style.points(ax, times, block.value[own], block.sides[own], zorder=1, **look)


def with_values(curves: Array, block: Block) -> Array:
    """The heights that the axis should hold. A curve may lie beyond a limit of censored values."""
    low = -np.inf if -1 in block.sides else block.value.min()
    high = np.inf if 1 in block.sides else block.value.max()
    return np.append(np.quantile(block.value, SHOWN), np.clip(curves, low, high))


def show(heights: Array, log: bool, ax: Any) -> None:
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
