"""Plots as inline SVG, and the plots that show a cohort without showing anyone in it."""

import io
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure as Canvas
from matplotlib.layout_engine import TightLayoutEngine
from scipy import special

from soapxr._core.block import Block
from soapxr._plots import style
from soapxr._plots.outcomes import FEWEST, bins
from soapxr._plots.variable import VariablePlots
from soapxr._types import Array

_SETTINGS: Any = {"figure.autolayout": False, "figure.constrained_layout.use": False}
# Text stays text, for the browser to set in any script.
_SETTINGS |= {"svg.fonttype": "none", "svg.hashsalt": "soapxr", "text.usetex": False}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


class Figure(NamedTuple):
    svg: Markup
    caption: str


def figure(draw: Callable[..., Any], *given: Any, caption: str = "", height: float = 3.7) -> Figure:
    """What draw(ax, *given) draws."""
    return panels(lambda axes: draw(axes[0], *given), 1, height)[0]._replace(caption=caption)


def panels(draw: Callable[[Any], Any], count: int, height: float = 3.7) -> list[Figure]:
    """A figure for each of the axes that `draw` gets."""
    with matplotlib.rc_context(_SETTINGS):
        canvases = [Canvas((5.2, height)) for _ in range(count)]
        draw([canvas.subplots() for canvas in canvases])
        return list(map(_inline, canvases))


def _inline(canvas: Canvas) -> Figure:
    # A layout that belonged to the figure would draw it twice, and measure it twice.
    TightLayoutEngine(pad=0.4).execute(FigureCanvasSVG(canvas).figure)
    canvas.savefig(file := io.StringIO(), format="svg", metadata=_NO_METADATA)
    # Matplotlib escapes all text, so a bracket here opens a tag of its own.
    box, body = re.split(r"<svg [^>]*(viewBox=\"[^\"]*\")[^>]*>", file.getvalue())[1:]
    body = re.sub(r'<g id="[^"]*"', "<g", body)  # these would repeat from plot to plot
    return Figure(Markup(f"<svg {box}>{body}"), "")


def _bars(plots: VariablePlots, ax: Any, rows: list[Any], label: str, middle: str) -> None:
    if rows:
        times, centre, low, high = np.transpose(rows)
        times = plots.scale.times(times)
        ax.vlines(times, low, high, color=style.COLOURS[5], linewidth=3, label=label)
        ax.plot(times, centre, "o", color=style.COLOURS[0], markersize=4, label=middle)


def mean_and_data(ax: Any, plots: VariablePlots, kept: Block, fitted: Array) -> None:
    """`fitted` lies on the subjects' own curves, at the rows that were `kept`."""
    fitted = np.where(kept.sides * (fitted - kept.value) > 0, kept.value, fitted)  # as it is seen
    stretches, transform = list(bins(kept)), plots.fitted.row_filter.transform

    def centre(values: Array) -> float:
        return float(transform.back(transform.forward(values).mean()))

    rows = [
        (t, centre(kept.value[r]), *np.quantile(kept.value[r], [0.1, 0.9])) for t, r in stretches
    ]
    _bars(plots, ax, rows, "middle 80% of values", "their average")
    times, own = (
        plots.scale.times([t for t, _ in stretches]),
        [centre(fitted[r]) for _, r in stretches],
    )
    ax.plot(times, own, label="fitted, subjects observed", **style.line(1))
    look = {"color": "black", "linewidth": 2}
    style.curve(ax, plots.model.mean(plots.times), "fitted, all subjects", look)
    plots.over_time(ax, f"{plots.centre} curve", plots.label, 2)


def residuals_over_time(ax: Any, plots: VariablePlots, residuals: Block) -> None:
    rows = [(t, *np.quantile(residuals.value[r], [0.5, 0.05, 0.95])) for t, r in bins(residuals)]
    _bars(plots, ax, rows, "middle 90%", "median")
    for k, bound in enumerate(special.ndtri([0.05, 0.5, 0.95])):
        label = None if k else "expected"
        ax.axhline(bound, color="black", linestyle=":", linewidth=1, label=label)
    plots.over_time(ax, "Residuals over time", "standardised residual", 2)


def residual_quantiles(ax: Any, residuals: Block) -> None:
    least = min(max(0.005, FEWEST / 2 / len(residuals.value)), 0.25)
    normal = np.linspace(-1, 1, 41) * special.ndtri(1 - least)
    found = np.quantile(residuals.value, special.ndtr(normal))
    ax.plot(normal, normal, color="black", linestyle=":", linewidth=1, label="normal")
    ax.plot(normal, found, "o", color=style.COLOURS[0], markersize=3, label="residuals")
    ax.set(
        title="Normal Q-Q plot of the residuals", xlabel="normal quantile", ylabel="quantile (sd)"
    )
    style.legend(ax, 2)
