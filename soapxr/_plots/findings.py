"""What happened to the subjects: groups' contrasts and the spread of slopes, drawn and in words."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from soapxr._cohort.select import select
from soapxr._core.follow_up import busy_stretch
from soapxr._covariates.design import Covariate
from soapxr._engine.sample import Sample
from soapxr._plots import style
from soapxr._prediction.results import Results
from soapxr._types import Array

SAMPLE = 3000
TYPICAL = 0.5  # of the most subjects that are ever followed at once; and of a window
LEVEL = 0.9


def typical_window(model: Results) -> tuple[float, float]:
    """The time over which at least half as many subjects are followed as at the most."""
    fitted = model._fitted
    start, end = busy_stretch(fitted.follow_up, TYPICAL) if fitted.follow_up else fitted.domain
    if fitted.inference and len(fitted.inference.visits):
        return start, end
    step = 10 ** np.floor(np.log10((end - start) / 10))  # to round numbers within it
    return float(np.ceil(start / step - 1e-9) * step), float(np.floor(end / step + 1e-9) * step)


class Slopes(NamedTuple):
    """Of the sampled subjects that were followed over much of the window."""

    window: tuple[float, float]
    estimates: Array
    rising: Array  # whether the whole interval lies above zero
    falling: Array

    @classmethod
    def of(cls, model: Results, ds: xr.Dataset, window: Any, seed: int) -> Slopes:
        scale = model._fitted.time_scale
        window = scale.times(typical_window(model)) if window is None else window
        sample = select(ds, Sample(ds, model.variable, SAMPLE, seed).ids).compute()
        found = model.summarise(
            sample, window, level=LEVEL, statistics="slope", outside="nan"
        ).isel(statistic=0)
        kept = found["estimate"].notnull().values
        if (followed := kept & (found["extrapolated"].values <= TYPICAL)).sum() >= 10:
            kept = followed
        estimates, lower, upper = (found[name].values[kept] for name in found.data_vars)
        start, end = scale.numbers(window)
        return cls((start, end), estimates, lower > 0, upper < 0)

    def draw(self, ax: Any) -> None:
        low, high = np.quantile(self.estimates, [0.02, 0.98]) if len(self.estimates) else (0, 0)
        low, high = (min(low, 0), max(high, 0)) if low < high else (low - 1, high + 1)
        width, groups = (
            (high - low) / 30,
            {
                "clearly fell": self.falling,
                "unclear": ~(self.rising | self.falling),
                "clearly rose": self.rising,
            },
        )
        ax.hist(
            [np.clip(self.estimates[members], low, high) for members in groups.values()],
            np.arange(np.floor(low / width), np.floor(high / width) + 2) * width,
            stacked=True,
            color=[style.COLOURS[0], "0.75", style.COLOURS[1]],
            label=[f"{name} ({members.sum():,})" for name, members in groups.items()],
        )
        ax.axvline(0, color="black", linewidth=0.8)
        ax.set_ylabel("subjects")
        style.legend(ax, 3)


def contrasts(model: Results, factor: Covariate, times: Any, level: float) -> dict[str, xr.Dataset]:
    """Each level against the reference."""
    reference, *others = factor.levels or ()
    return {
        f"{name} against {reference}": model.contrast(
            {factor.name: name}, {factor.name: reference}, times, level=level, outside="nan"
        )
        for name in others
    }


def draw_contrasts(found: dict[str, xr.Dataset], at_visits: bool, ax: Any) -> bool:
    """Returns whether they are ratios."""
    for k, (name, own) in enumerate(found.items()):
        look, times = (
            style.line(k) | {"marker": "o" if at_visits else None, "markersize": 4},
            own["time"].values,
        )
        ax.plot(times, own["estimate"].values, label=f" {style.literal(name)}", linewidth=2, **look)
        bounds = own["lower"].values, own["upper"].values
        ax.fill_between(times, *bounds, color=look["color"], alpha=0.2, linewidth=0)
    ratio = bool(own["scale"] == "ratio")
    ax.axhline(float(ratio), color=style.GREY, linewidth=0.8, zorder=1)
    if ratio:
        style.log_axis(ax)
    return ratio
