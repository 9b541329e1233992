"""What all plots share. No Matplotlib setting is changed."""

from __future__ import annotations

from collections.abc import Mapping
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._errors import SoapError
from soapxr._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Okabe and Ito's palette, safe for colour blindness; its yellow is too faint for lines.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
GREY = "0.6"
MOST_LABELS = 12
ACROSS, UPRIGHT = 52, 38  # characters that fit along a panel's width, and along its height


def subplots(rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.4)) -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]


def axes(ax: Axes | None) -> Axes:
    return subplots() if ax is None else ax


def panels(count: int, ax: Any) -> Array:
    """So many axes: those given, or new ones in rows of three."""
    if ax is None:
        rows, columns = -(-count // 3), min(count, 3)
        ax = np.ravel(subplots(rows, columns, (5.2 * columns, 3.9 * rows)))
        for spare in ax[count:]:
            spare.remove()
        return np.asarray(ax[:count])
    if np.size(ax) != count:
        raise SoapError(f"This draws on {count} axes, not {np.size(ax)}.")
    return np.atleast_1d(ax)


def line(number: int) -> dict[str, Any]:
    """Colour and dash together, so that lines differ in greyscale too."""
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number % len(DASHES)]}


def curve(
    ax: Any, found: Any, label: str | None, look: dict[str, Any], alpha: float = 0.15, **band: Any
) -> None:
    """A DataArray over time; or a Dataset's `estimate`, with its band if it has one."""
    times, parts = found["time"].values, getattr(found, "data_vars", {"estimate": found})
    ax.plot(times, parts["estimate"].values, label=label, **look)
    if "lower" in parts:
        bounds = parts["lower"].values, parts["upper"].values
        shading = {"color": look["color"], "alpha": alpha, "linewidth": 0}
        ax.fill_between(times, *bounds, label=band.pop("named", None), **shading, **band)


def dots(count: int) -> dict[str, Any]:
    crowded = count > 1500
    size, alpha = (5, 0.3) if crowded else (12, 0.6)
    return {"s": size, "alpha": alpha, "color": COLOURS[0], "linewidths": 0}


def crosses(ax: Any, times: Any, values: Any, colours: Any, labelled: bool = True) -> None:
    """Draw outliers. One beyond the present limits stays at their edge, labelled with its value."""
    if not len(values):
        return
    low, high = ax.get_ylim()
    held = np.clip(values, low, high)
    ax.scatter(times, held, s=30, c=colours, marker="x", zorder=4, label="excluded")
    beyond = np.flatnonzero((held != values) & np.isfinite(values))
    for k in beyond[:MOST_LABELS] if labelled else ():
        text = f"{'↑' if values[k] > high else '↓'}{values[k]:.6g}"
        look = {"textcoords": "offset points", "fontsize": "small", "va": "center"}
        ax.annotate(text, (times[k], held[k]), (6, 0), **look)


def points(ax: Any, times: Any, values: Array, sides: Array, **look: Any) -> None:
    """A scatter plot, in which a censored value is an arrow from its limit."""
    exact = np.nan_to_num(sides) == 0
    ax.scatter(times[exact], values[exact], **look)
    arrows(ax, times, values, sides, **look)


def arrows(ax: Any, times: Any, values: Array, sides: Array, **look: Any) -> None:
    from matplotlib.path import Path

    for side in (-1, 1):
        if (own := sides == side).any():
            corners = np.array([(0, 0), (0, 1), (-0.3, 0.6), (0, 1), (0.3, 0.6)]) * side
            shape = Path(corners, [Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.LINETO])
            size = 320 if len(values) < 100 else 80
            look = look | {"marker": shape, "s": size, "facecolors": "none", "linewidths": 1}
            ax.scatter(times[own], values[own], **look)
            if "censored" not in ax.get_legend_handles_labels()[1]:
                ax.scatter([], [], **look | {"color": "black", "alpha": 1}, label="censored")
            ax.margins(y=0.08)


def literal(text: object) -> str:
    """Users' text as it is: between dollar signs Matplotlib would typeset it."""
    return str(text).replace("$", r"\$")


def labelled(ax: Any, title: str, label: str) -> None:
    """Long text gets smaller, and longer text wraps."""
    for put, text, room, size in (
        (ax.set_title, title, 0.85 * ACROSS, 12),
        (ax.set_ylabel, label, UPRIGHT, 10),
    ):
        small = {"fontsize": size * max(room / len(text), 0.7)} if len(text) > room else {}
        put(fill(text, int(room / 0.68), max_lines=3), **small)


def name_of(variable: str, attrs: Mapping[Any, Any], units: bool = True) -> str:
    name = attrs.get("long_name", variable)
    return literal(f"{name} ({attrs['units']})" if units and attrs.get("units") else name)


def time_axis(axis: Any, scale: TimeScale) -> None:
    axis.set_label_text(literal(scale.label))
    if scale.calendar:
        from matplotlib import dates

        axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def log_axis(ax: Any) -> None:
    """With plain numbers at 1, 2 and 5; over less than a factor of ten, a plain axis does."""
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = ax.dataLim.intervaly
    if 0 < 10 * low < high:
        ax.set_yscale("log")
        ax.autoscale(axis="y")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())


def whole_numbers(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def legend(ax: Any, columns: int = 1) -> None:
    """A legend in room made for it above the data."""
    handles, labels = ax.get_legend_handles_labels()
    columns = int(np.clip((ACROSS + 16) // (max(map(len, labels), default=0) + 6), 1, columns))
    labels = [fill(each, ACROSS, max_lines=2) for each in labels]
    rows = -(-sum(1 + each.count("\n") for each in labels) // columns)
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.get_ylim())
    ax.set_ylim(scale.inverted().transform([low, high + 0.075 * rows * (high - low)]))
    spacing = {"columnspacing": 1, "handletextpad": 0.4}
    look = {"frameon": False, "fontsize": "small", "ncols": columns, "loc": "upper center"}
    ax.legend(handles, labels, **look, **spacing)


def share(shown: int, total: int) -> str:
    return f"{shown:,} subjects" if shown == total else f"{shown:,} of {total:,} subjects"
