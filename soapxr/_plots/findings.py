"""What happened to the subjects: groups' contrasts and the spread of slopes, drawn and in words."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from soapxr._cohort.select import select
from soapxr._covariates.design import Covariate
from soapxr._engine.sample import Sample
from soapxr._plots import style
from soapxr._prediction.results import Results
from soapxr._prediction.summaries import typical_window
from soapxr._types import Array

SAMPLE = 3000
FOLLOWED = 0.5  # of a window
LEVEL = 0.9


class Slopes(NamedTuple):
    """Of the sampled subjects that were followed over much of the window."""

    window: tuple[float, float]
    estimates: Array
    signs: Array  # 1 or -1 where the whole interval lies above or below zero, and otherwise 0
    changes: Array  # the same for the change from the window's start to its end
    weights: Array  # whose mean is 1
    sample: xr.Dataset  # with the subjects that were followed less

    @classmethod
    def of(cls, model: Results, ds: xr.Dataset, window: Any, seed: int) -> Slopes:
        scale, weighted = model._fitted.time_scale, model._fitted.design.weights
        window = scale.times(typical_window(model._fitted)) if window is None else window
        sample = select(ds, Sample(ds, model.variable, SAMPLE, seed).ids).compute()
        options: dict[str, Any] = {"statistics": ["slope", "change"], "outside": "nan"}
        found = model.summarise(sample, window, level=LEVEL, **options)
        weights = weights_of(sample, weighted)
        kept = found["estimate"][:, 0].notnull().values & (weights > 0)
        if (followed := kept & (found["extrapolated"].values <= FOLLOWED)).sum() >= 10:
            kept = followed
        estimates, lower, upper = found.to_dataarray().values[:, kept]
        (start, end), signs = scale.numbers(window), 1 * (lower > 0) - (upper < 0)
        weights = weights[kept] * kept.sum() / max(weights[kept].sum(), 1e-300)
        return cls((start, end), estimates[:, 0], signs[:, 0], signs[:, 1], weights, sample)

    def draw(self, ax: Any) -> None:
        low, high = np.quantile(self.estimates, [0.02, 0.98]) if len(self.estimates) else (0, 0)
        low, high = (min(low, 0), max(high, 0)) if low < high else (low - 1, high + 1)
        width, names = (high - low) / 30, {-1: "falling", 0: "unclear", 1: "rising"}
        groups = {name: self.signs == sign for sign, name in names.items()}
        ax.hist(
            [np.clip(self.estimates[members], low, high) for members in groups.values()],
            np.arange(np.floor(low / width), np.floor(high / width) + 2) * width,
            weights=[self.weights[members] for members in groups.values()],
            stacked=True,
            color=[style.COLOURS[0], "0.75", style.COLOURS[1]],
            label=[f"{name} ({self.weights @ own:,.0f})" for name, own in groups.items()],
        )
        ax.locator_params(axis="x", nbins=5)
        ax.axvline(0, ymax=0.88, color="black", linewidth=0.8)
        ax.set_ylabel("subjects")
        style.legend(ax, 3)


def weights_of(sample: xr.Dataset, name: str | None) -> Array:
    """A cohort other than the fitted one need not have them."""
    if name is None or name not in sample.variables:
        return np.ones(sample.sizes["subject"])
    return np.asarray(np.nan_to_num(sample[name].values.astype(float)))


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
    for k, (name, own) in enumerate(found.items(), 1):  # in the colours of their means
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
