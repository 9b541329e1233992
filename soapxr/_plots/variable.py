"""The plots of one variable, each on one axes. Several variables get a panel each."""

from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr

from soapxr._cohort.layout import positions_of
from soapxr._cohort.outcomes import exposures_of
from soapxr._cohort.select import to_dataframe
from soapxr._cohort.timescale import as_numbers
from soapxr._core.follow_up import busy_stretch, thin_stretches
from soapxr._core.intervals import within
from soapxr._engine.sample import Sample
from soapxr._plots import means, outcomes, style
from soapxr._plots.comparison import Comparison
from soapxr._plots.findings import Slopes
from soapxr._prediction.base import Labelled, part_of
from soapxr._prediction.grid import GRID_POINTS, MatchedCohort
from soapxr._prediction.interface import VariableResults
from soapxr._prediction.units import in_units
from soapxr._types import Array

AVERAGED = 20_000  # subjects behind the observed means of a discrete variable
DOTTED = 600  # subjects under the means; more would hide the curves
# Axes hold the times when this share of the subjects, and so many, are followed; and a margin.
FOLLOWED, FEWEST, MARGIN, WORTH_CUTTING = 0.02, 10, 0.08, 0.85


class VariablePlots:
    """The results that its methods take are the whole model's, of which it draws its own part."""

    def __init__(self, model: VariableResults) -> None:
        self.model, self.fitted, self.scale = model, model._fitted, model._fitted.time_scale
        self.label = style.name_of(model.variable, self.fitted.labels)
        self.plain = style.name_of(model.variable, self.fitted.labels, units=False)
        self.name = f"{self.fitted.scale_name} {self.plain}".lstrip()
        if family := self.fitted.family:
            self.label = f"{self.plain}, {style.literal(family.quantity)}"
        self.centre = "Median" if model.transform else "Mean"
        self.shown, self.times = self.fitted.domain, None  # by default, the default grid
        if follow_up := self.fitted.follow_up:
            start, end = busy_stretch(follow_up, FOLLOWED, FEWEST)
            margin = MARGIN * (end - start)
            start, end = np.clip([start - margin, end + margin], *self.shown)
            if end - start < WORTH_CUTTING * np.ptp(self.shown):
                self.shown, self.times = (start, end), self.scale.times(self._grid(start, end))

    def _grid(self, start: float, end: float) -> Array:
        """Even steps, and more where the splines are narrow."""
        fine = self.fitted.basis.divided(4).knots
        return np.union1d(np.linspace(start, end, GRID_POINTS), fine[within(fine, (start, end))])

    def times_for(self, chosen: xr.Dataset) -> Any:
        """The default grid and the subjects' own times, at which curves can have corners."""
        own, domain = chosen["time"].values, self.fitted.domain
        seen = np.clip(as_numbers(own), *domain)
        ends = np.append(seen, self.shown)
        if len(seen) and 0 < np.ptp(seen) < np.ptp(ends) / 4:  # or their values would be a blot
            ends = np.clip(np.append(seen, seen.max() + np.ptp(seen) / 4), *domain)
        times = self.scale.times(np.linspace(ends.min(), ends.max(), GRID_POINTS))
        if self.fitted.design.varying:  # curves jump where such a covariate changes
            own = np.append(own, own - (times[1] - times[0]) / 1000)
        return np.union1d(times, own[(times[0] <= own) & (own <= times[-1])])

    def own(self, result: Labelled) -> Labelled:
        return part_of(result, self.model.variable)

    def components(
        self, ax: Any, found: xr.DataArray, names: list[str], title: str, label: str, columns: int
    ) -> None:
        for k, name in enumerate(names):
            style.curve(ax, self.own(found)[k], name, style.line(k))
        ax.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
        self.over_time(ax, title, f"{self.name}{label}", columns, found["time"])

    def modes(self, ax: Any, times: Any, reach: xr.DataArray, names: dict[int, str]) -> None:
        """`reach` is two standard deviations of each component, of which those named are drawn."""
        fitted, mean = self.fitted, self.model.mean(times)
        centre = fitted.score_unit * fitted.centre @ self.model.components(times).values
        if fitted.family:  # the modes lie about the median subject
            mean = mean.copy(data=in_units(fitted.row_filter, centre))
        style.curve(
            ax,
            mean,
            "median" if fitted.family else "mean",
            {"color": "black", "linewidth": 2.2, "zorder": 3},
        )
        for k, name in names.items():
            for sign, marker, label in ((1, "^", name), (-1, "v", None)):
                look = {"marker": marker, "markevery": (4 + 4 * k, 20), **style.line(k)}
                curve = in_units(fitted.row_filter, centre + sign * self.own(reach).values[k])
                curve = np.where(within(curve, fitted.plausible), curve, np.nan)
                ax.plot(mean["time"].values, curve, label=label, markersize=5, **look)
        if self.model.transform == "log":  # or the upper curve would flatten all others
            style.log_axis(ax)
        title = "Modes of variation: mean + (\u25b2) and - (\u25bc) 2 sd"
        self.over_time(ax, title, self.label, 2, mean["time"])

    def trajectories(
        self, ax: Any, ds: xr.Dataset, curves: xr.Dataset, checks: xr.Dataset, level: float | None
    ) -> None:
        """`checks` are the cohort's residuals."""
        table = to_dataframe(self.own(checks).assign(value=ds[self.model.variable].variable))
        table["time"] = ds["time"].values  # without a time zone, as the curves' are
        if family := self.fitted.family:
            table["value"] = (table["fitted"] + table["residual"]) / exposures_of(
                ds, self.model.variable
            )
        for k, name in enumerate(ds["subject"].values):
            look, rows = style.line(k), table[(table["subject"] == name) & ~table["gross"]]
            style.curve(ax, self.own(curves).isel(subject=k), style.literal(f"id {name}"), look)
            sides = rows["censored"].values if "censored" in rows else np.zeros(len(rows))
            look = {"s": 18, "color": look["color"], "marker": "os^Dv"[k % 5], "zorder": 3}
            style.points(ax, rows["time"].values, rows["value"].values, sides, **look)
        if self.model.transform == "log":
            style.log_axis(ax)
        outcomes.name_levels(ax, family)
        outliers = table[table["gross"]]
        colours = [style.line(k)["color"] for k in positions_of(ds, outliers["subject"])]
        style.crosses(ax, outliers["time"].values, outliers["value"].values, colours)
        title = "Trajectories" if level is None else f"Trajectories with {100 * level:g}% bands"
        self.over_time(ax, title, self.label, 3, curves["time"])

    def means(
        self,
        ax: Any,
        cohort: MatchedCohort | None,
        compared: Comparison | None,
        level: float | None,
        seed: int,
    ) -> None:
        model, visits = self.model, self._visits(level)
        times = self.times if visits is None else visits
        if compared:
            found = compared.means(model, times, level)
        else:
            found = {self.centre.lower(): model.mean(times, level=level, outside="nan")}
        shown = means.draw(ax, found, visits, self.scale)
        if cohort is not None:
            family = self.fitted.family
            sample = Sample(
                cohort.ds, model.variable, AVERAGED if family else DOTTED, seed, model.covariates
            )
            factor = compared.covariate if compared else None
            drawn = means.draw_values(ax, sample, factor, self.shown, self._visits(True), family)
            shown = np.append(shown, drawn) if family else means.with_values(shown, sample.block)
        means.show(shown, model.transform == "log", ax)
        title = self.centre + (f" by {style.literal(compared.covariate.name)}" if compared else "")
        self._by_visit(ax, title, self.label, level)

    def _visits(self, unsmoothed: object) -> Any:
        """Where unsmoothed estimates are made, if there was a schedule."""
        return self.model._visits() if unsmoothed and self.fitted.inference else None

    def _by_visit(self, ax: Any, title: str, label: str, level: float | None) -> None:
        kind = "intervals" if means.are_few(self._visits(level)) else "bands"
        self.over_time(ax, title + (f", with {100 * level:g}% {kind}" if level else ""), label, 3)
        means.mark_visits(ax, self._visits(True), self.scale)

    def contrast(self, ax: Any, compared: Comparison, level: float) -> None:
        visits = self._visits(level)
        found = compared.contrasts(self.model, self.times if visits is None else visits, level)
        shown = means.draw(ax, found, visits, self.scale, 1)  # in the colours of their means
        ratio = bool(next(iter(found.values()))["scale"] == "ratio")
        ax.axhline(float(ratio), color=style.GREY, linewidth=0.8, zorder=1)
        means.show(np.append(shown, float(ratio)), ratio, ax)
        label = f"ratio of {self.plain}" if ratio else f"difference in {self.label}"
        self._by_visit(ax, f"Contrast by {style.literal(compared.covariate.name)}", label, level)

    def slopes(self, ax: Any, by_variable: dict[str, Slopes]) -> None:
        (slopes := by_variable[self.model.variable]).draw(ax)
        unit, window = self.scale.one_unit, self.scale.stretch(*slopes.window)
        ax.set_xlabel(fill(f"change in {self.label} per {style.literal(unit)}", style.ACROSS))
        style.labelled(ax, f"Subjects' slopes, {style.literal(window)}", "subjects")

    def effects(
        self, axes: Any, level: float, simultaneous: bool, terms: Any = slice(None)
    ) -> None:
        """On one axes for each of the terms at these places."""
        found = self.model.effects(self.times, level, simultaneous).isel(term=terms)
        kind = f"{100 * level:g}% {'simultaneous' if simultaneous else 'pointwise'} band"
        for k, ax in enumerate(axes):
            term = found.isel(term=k)
            style.curve(ax, term, "effect", style.line(0), named=kind)
            ax.axhline(0, color=style.GREY, linewidth=0.6, zorder=1)
            title = style.literal(f"{term['term'].item()}: p = {float(term['p_value']):.2g}")
            own = self.fitted.family and f"{self.fitted.family.name} of {self.plain}"
            self.over_time(ax, title, f"difference in {own or self.name}", 3)

    def shares(self, ax: Any, sample: MatchedCohort) -> None:
        outcomes.Predicted.of(self.model, sample).shares(ax, self.scale)
        self.over_time(ax, "Shares observed (dots) and fitted (lines)", f"share of {self.plain}", 5)

    def calibration(self, ax: Any, sample: MatchedCohort) -> None:
        outcomes.Predicted.of(self.model, sample).calibration(ax)
        ax.set_xlabel("predicted from the subject's other values")
        style.labelled(ax, "Calibration", f"observed mean of {self.plain}")
        style.legend(ax, 3)

    def support(self, ax: Any, named: bool = False) -> None:
        style.curve(ax, self.model.support(self.times), "subjects", style.line(0))
        ax.set_ylim(bottom=0)
        label = f"subjects followed for {self.plain}" if named else "subjects"
        self.over_time(ax, "Subjects under follow-up", label, 2)

    def residuals(self, ax: Any, checks: xr.Dataset, total: int) -> None:
        """Of a sample from so many subjects."""
        checks, times = self.own(checks), checks["time"].values
        shown = within(as_numbers(times), self.shown) | (self.times is None)
        counted, outliers = (checks["weight"].values > 0) & shown, checks["gross"].values & shown
        values, time = checks["standardised"].values[counted], as_numbers(times[counted])
        sides = checks["censored"].values[counted] if "censored" in checks else 0 * values
        style.points(ax, times[counted], values, sides, rasterized=True, **style.dots(len(values)))
        far = np.nan_to_num(checks["standardised"].values[outliers], nan=-np.inf)
        style.crosses(ax, times[outliers], far.round(1), style.COLOURS[3], len(far) < 6)
        groups = np.array_split(np.argsort(time), min(12, len(time))) if len(time) else []
        middle = self.scale.times([time[rows].mean() for rows in groups])
        averages = [values[rows].mean() for rows in groups]
        ax.plot(middle, averages, color=style.COLOURS[1], linewidth=2, label="running mean")
        for bound, label in ((-2, None), (2, "\u00b12 sd")):
            ax.axhline(bound, color="black", linestyle=":", linewidth=1, label=label)
        title = f"Residuals, {style.share(checks.sizes['subject'], total)}"
        self.over_time(ax, title, f"standardised residual of {self.name}", 2)

    def convergence(self, ax: Any) -> None:
        distance = self.model.history["distance"].clip(lower=1e-6)
        ax.semilogy(distance.index, distance, "o-", markersize=4, color=style.COLOURS[0])
        ax.set(xlabel="pass", ylabel=f"{self.fitted.estimator.progress} (standard errors)")
        ax.set_title(f"Fit of {self.name}: {'' if self.model.converged else 'NOT '}converged")
        style.whole_numbers(ax.xaxis)

    def over_time(self, ax: Any, title: str, label: str, columns: int, times: Any = None) -> None:
        """Label the axes, and shade where few subjects are followed, among any `times` given."""
        style.labelled(ax, title, label)
        shown = self.shown if times is None else as_numbers(times.values[[0, -1]])
        thin = thin_stretches(self.fitted.follow_up) if self.fitted.follow_up else []
        for k, ends in enumerate(filter(np.ptp, (np.clip(ends, *shown) for ends in thin))):
            named = None if k else "few subjects"
            ax.axvspan(*self.scale.times(ends), color="0.92", zorder=0, linewidth=0, label=named)
        style.time_axis(ax.xaxis, self.scale)
        style.legend(ax, columns)
