"""The plot of subgroups."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from soapxr._classes.results import GroupResults
from soapxr._cohort.select import select
from soapxr._cohort.timescale import as_numbers
from soapxr._core.intervals import within
from soapxr._core.notes import codes_of
from soapxr._engine.sample import Sample
from soapxr._plots import style
from soapxr._plots.model import ModelPlots
from soapxr._prediction.model import FittedModel
from soapxr._prediction.results import Results
from soapxr._prediction.shared_results import Cohort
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
    parts = [ModelPlots(Results(FittedModel.of(fitted))) for fitted in groups._fits]
    curves, shares = groups.curves(), groups.shares.values
    times, slack = curves["time"].values, 1e-6 * np.ptp(groups._fits[0].domain)
    followed = [(first - slack, last + slack) for first, last in groups._classes.followed]
    multivariate = "variable" in curves.dims
    grid = style.panels(len(parts), ax if multivariate else style.axes(ax))
    title = "One group"
    if groups.n_groups > 1:
        title = f"{groups.n_groups} groups, separation {groups.separation:.2f}"
        doubts = [text for code, text in DOUBTS.items() if code in codes_of(groups.notes)]
        title += f"; may reflect {doubts[0]}" if doubts else ""
    for v, (part, panel) in enumerate(zip(parts, grid, strict=True)):
        for k, curve in enumerate(curves.values[:, v] if multivariate else curves.values):
            label = f"group {k + 1} ({shares[k]:.0%})"
            seen, look = within(as_numbers(times), followed[k]), style.line(k)
            panel.plot(times, curve, linewidth=1, alpha=0.6, **look)
            panel.plot(times[seen], curve[seen], label=label, linewidth=2.8, zorder=3, **look)
        if ds is not None:
            _draw_paths(groups, part._model, part._model._as_fitted(ds), seed, panel)
        part._over_time(panel, title, part._label, 3)
    return grid if multivariate else grid.item()


def _draw_paths(groups: GroupResults, model: Results, ds: Any, seed: int, ax: Any) -> None:
    """Some subjects' values, except excluded ones, in the colour of their likeliest group."""
    chosen = select(ds, Sample(ds, model.variable, PATHS, seed).ids).compute()
    likeliest = groups.membership(chosen, outside="nan").values.argmax(axis=1)
    checks = model.residuals(chosen, outside="nan")
    shown = checks["weight"].values > 0
    owners = np.repeat(np.arange(len(likeliest)), chosen["row_size"].values)
    for k, group in enumerate(likeliest):
        rows, colour = shown & (owners == k), style.line(group)["color"]
        points = chosen["time"].values[rows], chosen[model.variable].values[rows]
        ax.plot(*points, ".-", color=colour, alpha=0.25, linewidth=0.6, markersize=2)
        if "censored" in checks:
            style.arrows(ax, *points, checks["censored"].values[rows], color=colour, alpha=0.25)
