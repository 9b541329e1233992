"""The plot of subgroups."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from soapxr._classes.results import GroupResults
from soapxr._cohort.timescale import as_numbers
from soapxr._core.intervals import within
from soapxr._core.notes import codes_of
from soapxr._engine.sample import Sample
from soapxr._plots import style
from soapxr._plots.model import Plots
from soapxr._plots.variable import VariablePlots
from soapxr._prediction.grid import Cohort, MatchedCohort
from soapxr._prediction.interface import Results, VariableResults
from soapxr._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PATHS = 120

DOUBTS = {
    "may_be_scale": "the scale",
    "may_be_continuous": "skewness or timing",
    "may_be_skewness": "skewness",
}


def plot_groups(groups: GroupResults, ds: Cohort | None, seed: int, ax: Any) -> Axes | Array:
    model = Results(groups._whole)
    cohort = None if ds is None else model._as_fitted(ds)
    curves, shares = groups.curves(), groups.shares.values
    times, slack = curves["time"].values, 1e-6 * np.ptp(groups._fits[0].domain)
    followed = [(first - slack, last + slack) for first, last in groups._classes.followed]
    title = "One group"
    if groups.n_groups > 1:
        title = f"{groups.n_groups} groups, separation {groups.separation:.2f}"
        doubts = [text for code, text in DOUBTS.items() if code in codes_of(groups.notes)]
        title += f"; may reflect {doubts[0]}" if doubts else ""

    def draw(part: VariablePlots, panel: Any) -> None:
        for k, curve in enumerate(part.own(curves).values):
            label = f"group {k + 1} ({shares[k]:.0%})"
            seen, look = within(as_numbers(times), followed[k]), style.line(k)
            panel.plot(times, curve, linewidth=1, alpha=0.6, **look)
            panel.plot(times[seen], curve[seen], label=label, linewidth=2.8, zorder=3, **look)
        if cohort is not None:
            _draw_paths(groups, part.model, cohort, seed, panel)
        part.over_time(panel, title, part.label, 3)

    return Plots["Axes | Array"](model)._each(draw, ax)


def _draw_paths(
    groups: GroupResults, model: VariableResults, cohort: MatchedCohort, seed: int, ax: Any
) -> None:
    """Some subjects' values, except excluded ones, in the colour of their likeliest group."""
    sample = cohort.select(Sample(cohort.ds, model.variable, PATHS, seed).ids)
    chosen, checks = sample.ds, model.residuals(sample, outside="nan")
    likeliest = groups.membership(chosen, outside="nan").values.argmax(axis=1)
    shown = checks["weight"].values > 0
    owners = np.repeat(np.arange(len(likeliest)), chosen["row_size"].values)
    for k, group in enumerate(likeliest):
        rows, colour = shown & (owners == k), style.line(group)["color"]
        points = chosen["time"].values[rows], chosen[model.variable].values[rows]
        ax.plot(*points, ".-", color=colour, alpha=0.25, linewidth=0.6, markersize=2)
        if "censored" in checks:
            style.arrows(ax, *points, checks["censored"].values[rows], color=colour, alpha=0.25)
