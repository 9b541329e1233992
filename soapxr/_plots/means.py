"""Groups' means side by side, the data under them, and the axes that hold both."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._core.block import Block
from soapxr._core.families import Family
from soapxr._core.intervals import within
from soapxr._covariates.design import Covariate
from soapxr._engine.sample import Sample
from soapxr._plots import style
from soapxr._plots.outcomes import bins, observed
from soapxr._types import Array

SHOWN = 0.25, 0.75  # quantiles of the values; an axis that held them all would flatten the means
FEW_VISITS = 25  # more get a band, as their bars would be a thicket
REACH = 3  # usual half-widths of an interval, beyond which the axis cuts it
APART, CROWDED = 0.015, 0.04  # shares of the time axis: between two groups, and two labels


def are_few(visits: Any) -> bool:
    return visits is not None and 1 < len(visits) <= FEW_VISITS


def _shifts(visits: Any, scale: TimeScale, count: int) -> Array:
    """In time, for each group, so that they stand side by side at a visit."""
    if not are_few(visits):
        return np.zeros(count)
    times = scale.numbers(visits)
    step = min(APART * np.ptp(times), 0.7 * np.diff(times).min() / count)
    return np.asarray((np.arange(count) - (count - 1) / 2) * step)


def draw(
    ax: Any, groups: Mapping[str, Any], visits: Any, scale: TimeScale, first: int = 0
) -> Array:
    """Curves with bands, or at visits points with bars. Returns the heights for the axis."""
    heights, shifts = [], _shifts(visits, scale, len(groups))
    for k, (name, found) in enumerate(groups.items()):
        parts, label = getattr(found, "data_vars", {"estimate": found}), f" {style.literal(name)}"
        estimate, look = parts["estimate"].values, style.line(first + k) | {"zorder": 3}
        bounds = [parts[end].values for end in ("lower", "upper") if end in parts]
        if are_few(visits):
            times = scale.times(scale.numbers(visits) + shifts[k])
            ax.plot(
                times, estimate, label=label, marker="os^Dv"[(first + k) % 5], markersize=4, **look
            )
            ax.vlines(times, *bounds, color=look["color"], linewidth=1.2, zorder=3)
        else:
            style.curve(ax, found, label, look | {"linewidth": 2}, 0.2, zorder=2)
        heights.append(np.array([estimate, *bounds]))
    # An interval can be vast where few subjects are seen, and would flatten all else.
    every = np.hstack(heights)
    gaps = abs(every[1:] - every[0])
    reach = REACH * np.median(gaps[gaps > 0]) if (gaps > 0).any() else 0
    return np.asarray(np.clip(every, every[0] - reach, every[0] + reach).ravel())


def mark_visits(ax: Any, visits: Any, scale: TimeScale) -> None:
    """A tick at each visit, with its label or time where there is room."""
    if not are_few(visits) or scale.calendar:
        return
    names, texts, last = scale.labels(visits), [], np.inf
    for name, time in zip(names[::-1], visits[::-1], strict=True):  # the last visit matters most
        room = last - time >= CROWDED * np.ptp(visits)
        texts.append(style.literal(name[:24] or scale.text(time)) if room else "")
        last = time if room else last
    shown = visits[[bool(text) for text in texts[::-1]]]
    gap = np.diff(shown).min(initial=np.inf) / np.ptp(visits)
    slanted = max(map(len, texts)) > style.ACROSS * gap + 1
    look = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    ax.set_xticks(visits, texts[::-1], **look)
    if names.all():
        ax.set_xlabel("visit")


def draw_values(
    ax: Any,
    sample: Sample,
    factor: Covariate | None,
    span: tuple[float, float],
    visits: Any,
    family: Family | None,
) -> list[float]:
    """Those within the `span` of time. At shared `visits` the groups stand side by side.

    Discrete values would lie on each other, so their averages are drawn, and returned.
    """
    averages = list[float]()
    block, count = sample.block, len(factor.levels or ()) if factor else 1
    places = np.zeros(len(block.time), int)
    if factor is not None:
        places = factor.places(sample.cohort()[factor.name].values)
        places = places if factor.varying else places[block.owners]
    places = np.where(within(block.time, span), places, -1)
    for k, shift in enumerate(_shifts(visits, sample.time_scale, count)):
        own = places == k
        if family:
            part = block.keep(own & family.allows(block.value))
            found = {time + shift: observed(family, part, rows) for time, rows in bins(part)}
            look = {"color": style.line(k)["color"], "label": None if k else "observed"}
            ax.plot(sample.time_scale.times(list(found)), list(found.values()), "x", **look)
            averages += found.values()
            continue
        times = sample.time_scale.times(block.time[own] + shift)
        look = style.dots(len(block.time)) | {"color": style.line(k)["color"], "alpha": 0.25}
        style.points(ax, times, block.value[own], block.sides[own], zorder=1, **look)
    return averages


def with_values(curves: Array, block: Block) -> Array:
    """The heights that the axis should hold. A curve may lie beyond a limit of censored values."""
    low = -np.inf if -1 in block.sides else block.value.min()
    high = np.inf if 1 in block.sides else block.value.max()
    return np.append(np.quantile(block.value, SHOWN), np.clip(curves, low, high))


def show(heights: Array, log: bool, ax: Any) -> None:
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
