"""What happened to the subjects: the spread of their slopes, drawn and in words."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from soapxr._estimation.fitted import VariableFit
from soapxr._plots import style
from soapxr._prediction.base import part_of
from soapxr._prediction.baseline_noise import starts_from_noise
from soapxr._prediction.grid import MatchedCohort
from soapxr._prediction.interface import Results
from soapxr._prediction.summary_grids import typical_window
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
    sample: MatchedCohort  # with the subjects that were followed less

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
        style.legend(ax, 3)


def slopes_of(model: Results, cohort: MatchedCohort, window: Any, seed: int) -> dict[str, Slopes]:
    """By variable."""
    scale, found = model._fitted.time_scale, {}
    window = scale.times(typical_window(model._fitted)) if window is None else window
    sample = cohort.select(cohort.sample(model.variables, SAMPLE, seed, [])[0].ds["subject"].values)
    start, end = scale.numbers(window)
    for fitted in (each for each in model._fits if starts_from_noise(each, np.array([start, end]))):
        start = _after_baseline(fitted, end)  # whose noise would count as change
        window = scale.times(np.array([start, end]))
    whole = model.summarise(
        sample, window, None, LEVEL, statistics=["slope", "change"], outside="nan"
    )
    weights = weights_of(sample.ds, model._fitted.design.weights)
    for name in model.variables:
        own = part_of(whole, name)
        kept = own["estimate"][:, 0].notnull().values & (weights > 0)
        if (followed := kept & (own["extrapolated"].values <= FOLLOWED)).sum() >= 10:
            kept = followed
        estimates, lower, upper = own.to_dataarray().values[:, kept]
        signs, changes = (1 * (lower > 0) - (upper < 0)).T
        shares = weights[kept] * kept.sum() / max(weights[kept].sum(), 1e-300)
        found[name] = Slopes((start, end), estimates[:, 0], signs, changes, shares, sample)
    return found


def _after_baseline(fitted: VariableFit, end: float) -> float:
    """The next visit, or knot, that leaves a stretch before the `end`."""
    baseline = max(time for time, _ in fitted.row_filter.fixed if time <= end)
    visits = fitted.inference.visits if fitted.inference else ()
    times = np.array(visits if len(visits) else fitted.basis.knots)
    later = times[(baseline < times) & (times < end)]
    return float(later[0] if len(later) else (baseline + end) / 2)


def weights_of(sample: xr.Dataset, name: str | None) -> Array:
    """A cohort other than the fitted one need not have them."""
    if name is None or name not in sample.variables:
        return np.ones(sample.sizes["subject"])
    return np.asarray(np.nan_to_num(sample[name].values.astype(float)))
