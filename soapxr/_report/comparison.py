"""The comparison of interest: which it is, its headline, and its table by visit."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from soapxr._covariates.design import Covariate
from soapxr._covariates.formula import read_formula
from soapxr._covariates.groups import effect_varies
from soapxr._engine.sample import Sample
from soapxr._errors import SoapError, listing
from soapxr._input.spec import as_list
from soapxr._plots.comparison import Comparison
from soapxr._plots.findings import SAMPLE
from soapxr._prediction.grid import GRID_POINTS, MatchedCohort
from soapxr._prediction.interface import Results, VariableResults
from soapxr._prediction.summary_grids import typical_window
from soapxr._report.tables import Table, number, p_value
from soapxr._types import Array

LEVEL = 0.95
MOST_CONTRASTS = 4  # in words
FEWEST_SHARED = 5  # a smaller group's mean would tell of its members
MOST_ROWS, MOST_GROUPS = 48, 50
# The share of its greatest size at which a group counts as followed. A trial's last visit is its
# endpoint even after heavy drop-out, while without visits there is no reason to go so far.
AT_VISITS, BETWEEN_VISITS = 0.25, 0.5


def chosen(model: Results, cohort: MatchedCohort, compare: Any, seed: int) -> Comparison | None:
    """By default the first covariate. A baseline is passed over: its groups only converge."""
    design = model._fitted.design
    known = {each.name: each for each in design.covariates}
    if compare is None:
        options = model._fitted.options or {}
        formula, named = options.get("formula"), as_list(options.get("covariates"))
        baselines = {each.name for fitted in model._fits for each in fitted.row_filter.baselines}
        for name in [*(read_formula(formula).names if formula else named), *known]:
            if name in known and name not in baselines:
                with suppress(SoapError):  # as for a number that enters only with another
                    return chosen(model, cohort, name, seed)
        return None
    asked = compare if isinstance(compare, Mapping) else {str(compare): None}
    if len(asked) != 1 or (name := next(iter(asked))) not in known:
        raise SoapError(
            f"compare must name one covariate of the model ({listing(known) or 'it has none'}), "
            f"not {compare!r}."
        )
    own, values = known[name], as_list(asked[name])
    values = values or list(own.levels or own.pair or _quartiles(model, cohort, own, seed))
    codes = [design.values_of({name: value})[name].item() for value in values]
    values = [own.levels[int(code)] for code in codes] if own.levels else codes
    if len(values) == 1:
        values += [each for each in own.levels or own.pair if each != values[0]]
    if not 1 < len(set(values)) == len(values) <= MOST_GROUPS:
        raise SoapError(f"compare must give 2 to {MOST_GROUPS} different values of {name}.")
    for value in values:
        design.at({name: value})  # refuses now what could not be estimated later
    return Comparison(own, tuple(values))


def _quartiles(model: Results, cohort: MatchedCohort, own: Covariate, seed: int) -> list[float]:
    """Rounded. Where most subjects have one value, the quartiles of the distinct values."""
    sample = Sample(cohort.ds, model.variables[0], SAMPLE, seed, [own.name]).cohort()
    values = own.values(sample[own.name].values)
    values = values[np.isfinite(values)]
    for among in (values, np.unique(values)):
        if len(among) and np.ptp(ends := np.quantile(among, [0.25, 0.75], method="nearest")):
            digits = 1 - int(np.floor(np.log10(min(np.ptp(ends), *abs(ends[ends != 0])))))
            return [round(float(each), digits) for each in ends]
    return []


def _when(model: VariableResults, time: float) -> str:
    scale = model._fitted.time_scale
    return str(scale.labels([time])[0] or scale.with_unit(time))


def _candidates(model: VariableResults) -> tuple[Array, float]:
    """The times that a headline may quote, and the share of a group that is to be followed."""
    if (visits := model._visits()) is not None:
        return model._fitted.time_scale.numbers(visits), AT_VISITS
    start, end = model._fitted.domain[0], typical_window(model._fitted)[1]
    step = 10 ** np.floor(np.log10((end - start) / GRID_POINTS * 10))
    round_times = np.arange(np.ceil(start / step), np.ceil(end / step - 1e-9)) * step
    return np.append(round_times, end), BETWEEN_VISITS


def _last_followed(found: xr.Dataset, share: float) -> int | None:
    """The place of the last time at which both groups are followed, or else both are known."""
    known = found["p_value"].notnull().values
    sizes = np.nan_to_num([found["n"].values, found["n_reference"].values], nan=1)
    followed = known & (sizes >= share * sizes.max(axis=1, keepdims=True)).all(axis=0)
    places = np.flatnonzero(followed if followed.any() else known)
    return int(places[-1]) if len(places) else None


class Compared:
    """One variable's groups, side by side."""

    def __init__(self, model: VariableResults, comparison: Comparison) -> None:
        self.model, self.comparison, self.scale = model, comparison, model._fitted.time_scale
        self.times, share = _candidates(model)
        self.found = comparison.contrasts(model, self.scale.times(self.times), LEVEL)
        self.places = {name: _last_followed(own, share) for name, own in self.found.items()}

    def sentences(self) -> Iterator[str]:
        fitted, name = self.model._fitted, self.comparison.covariate.name
        terms = [each for each in fitted.design.model if name in each.names]
        # Under a square root or a probit, a constant effect is no constant difference.
        constant = not effect_varies(fitted.design, [name]) and fitted.scale_name in (
            "",
            "log",
            "log rate",
        )
        always = "all times" + " after the baseline" * bool(fitted.row_filter.baselines)
        for pair, place in list(self.places.items())[:MOST_CONTRASTS]:
            if place is None:
                yield f"For {name} {pair}, the groups never both have enough values."
                continue
            own = self.found[pair].isel(time=place)
            estimate, low, high = (number(own[k].item()) for k in ("estimate", "lower", "upper"))
            unit = f" {units}" if (units := own["estimate"].attrs.get("units")) else ""
            when = always if constant else _when(self.model, self.times[place])
            p = p_value(own["p_value"].item())
            yield (
                f"At {when}, the {own['scale'].item()} for {name} {pair} was {estimate}{unit} "
                f"({LEVEL:.0%} interval {low} to {high}, p {'= ' * (p[0] != '<')}{p})."
            )
        if (more := len(self.places) - MOST_CONTRASTS) > 0:
            yield f"The table has {more} more of the groups."
        if others := sorted({x for each in terms for x in each.names} - {name}):
            yield f"That is averaged over {' and '.join(others)}, on which the effect may depend."
        if any(each.role for each in terms):
            yield f"That is the effect of a change in {name} within a subject."
        tests = self.model.tests()["p_value"]
        said = [f"{p_value(tests[each.name])} for {each.name}" for each in terms]
        yield f"The p value for no effect at any time is {', '.join(said)}."

    def _tabled(self) -> Array:
        """The visits, or else a few round times; as many as fit, with those of the headline."""
        quoted = self.times[[place for place in self.places.values() if place is not None]]
        quoted = quoted if len(self.places) <= MOST_CONTRASTS else np.sort(quoted)[-1:]
        times, most = self.times, max(MOST_ROWS // len(self.comparison.values), 2)
        if self.model._visits() is None:
            ticks = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(
                times[0], end := quoted.max(initial=times[0])
            )
            times = np.array([x for x in ticks if times[0] <= x < end - 0.05 * (end - times[0])])
        if len(times) > most:
            times = times[np.linspace(0, len(times) - 1, most).round().astype(int)]
        return np.union1d(times, quoted)

    def table(self) -> Table:
        model, comparison, times = self.model, self.comparison, self._tabled()
        asked = self.scale.times(times)
        means = comparison.means(model, asked, LEVEL)
        contrasts = list(comparison.contrasts(model, asked, LEVEL).values())
        scale, rows = contrasts[0]["scale"].item(), []
        digits = _decimals(means.values()), _decimals(contrasts)
        digits = (max(digits),) * 2 if scale == "difference" else digits
        for k, time in enumerate(times):
            for (label, mean), own in zip(means.items(), [None, *contrasts], strict=True):
                size = mean["n"].values[k]
                tested = own is not None and np.isfinite(own["p_value"].values[k])
                rows.append(
                    (
                        _when(model, time) if own is None else "",
                        label,
                        f"{size:,.0f}" if np.isfinite(size) else "",
                        _with_interval(mean, k, digits[0]),
                        _with_interval(own, k, digits[1]) if own is not None and tested else "",
                        p_value(own["p_value"].values[k]) if own is not None and tested else "",
                    )
                )
        centre = {None: "mean", "log": "geometric mean"}.get(model.transform, "median")
        centre = family.quantity if (family := model._fitted.family) else centre
        header = (
            "Time" if model._visits() is None else "Visit",
            comparison.covariate.name,
            "n",
            f"Adjusted {centre} ({LEVEL:.0%} interval)",
            f"{scale.capitalize()} against {next(iter(means))}",
            "p",
        )
        return Table(header, rows)


def _decimals(results: Iterable[xr.Dataset]) -> int:
    """As many as the intervals' usual width supports, so that a column lines up."""
    widths = np.concatenate([(each["upper"] - each["lower"]).values for each in results])
    width = np.median(widths[widths > 0]) if (widths > 0).any() else 1
    return int(np.clip(np.ceil(1.5 - np.log10(width)), 0, 12))


def _with_interval(found: xr.Dataset, place: int, decimals: int) -> str:
    figures = [found[name].values[place] for name in ("estimate", "lower", "upper")]
    if not np.isfinite(figures).all():
        return "too few to show" if found["n"].values[place] > 0 else "no values"
    estimate, low, high = (f"{each:z,.{decimals}f}" for each in figures)
    return estimate if low == high else f"{estimate} ({low} to {high})"
