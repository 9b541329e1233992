"""Plots of a fitted model."""

from __future__ import annotations

from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from soapxr._cohort.layout import positions_of
from soapxr._cohort.select import select, to_dataframe
from soapxr._cohort.timescale import as_numbers
from soapxr._core.follow_up import busy_stretch, thin_stretches
from soapxr._core.intervals import within
from soapxr._engine.sample import Sample
from soapxr._errors import SoapError, check_integer
from soapxr._plots import style
from soapxr._plots.findings import Slopes, contrasts, draw_contrasts
from soapxr._plots.means import draw_means
from soapxr._prediction.grid import GRID_POINTS
from soapxr._prediction.results import Results
from soapxr._prediction.shared_results import Cohort
from soapxr._prediction.units import in_units
from soapxr._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MOST_MODES = 3  # more cannot be told apart in one panel
SAMPLE = 3000
LEAST_SHARE = 5e-3  # of the variance; a component with less is not shown
# Axes hold the times when this share of the subjects, and so many, are followed; and a margin.
FOLLOWED, FEWEST, MARGIN, WORTH_CUTTING = 0.02, 10, 0.08, 0.85


def varying_components(model: Results, centred: bool) -> int:
    whole, own = (model.variance_explained(centred=c)["variance"].values for c in (True, centred))
    return max(int(np.count_nonzero(own >= LEAST_SHARE * whole.sum())), 1)


class ModelPlots:
    """Plots of a ``SoapModel``, available as ``model.plot``.

    Plots of a cohort show at most 3,000 random subjects. Plots over time leave out a long tail in
    which few subjects are followed, and shade other such periods. Components without variance are
    left out.
    """

    def __init__(self, model: Results) -> None:
        self._model, self._scale = model, model._fitted.time_scale
        self._label = style.name_of(model.variable, model._fitted.labels)
        self._name = style.name_of(model.variable, model._fitted.labels, units=False)
        self._name = f"{model.transform} {self._name}" if model.transform else self._name
        self._shown, self._times = model._fitted.domain, None  # by default, the default grid
        if follow_up := model._fitted.follow_up:
            start, end = busy_stretch(follow_up, FOLLOWED, FEWEST)
            ends = np.clip(
                np.add([start, end], MARGIN * (end - start) * np.array([-1, 1])), *self._shown
            )
            if np.ptp(ends) < WORTH_CUTTING * np.ptp(self._shown):
                self._shown, self._times = (
                    (ends[0], ends[1]),
                    self._scale.times(self._grid(*ends)),
                )

    def _grid(self, start: float, end: float) -> Array:
        """Even steps, and more where the splines are narrow."""
        fine = self._model._fitted.basis.divided(4).knots
        return np.union1d(np.linspace(start, end, GRID_POINTS), fine[within(fine, (start, end))])

    def components(self, *, centred: bool = False, ax: Axes | None = None) -> Axes:
        """Plot the orthonormal components.

        Parameters
        ----------
        centred : bool, default False
            Whether to use the principal components of the curves about their mean, as in PACE,
            rather than the uncentred components.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        components, ax = self._model.components(self._times, centred=centred), style.axes(ax)
        for k, curve in enumerate(components.values[: varying_components(self._model, centred)]):
            ax.plot(components["time"].values, curve, label=f"component {k + 1}", **style.line(k))
        ax.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
        title = "Centred components" if centred else "Components (uncentred)"
        return self._over_time(ax, title, f"{self._name}, scaled to unit norm", 3)

    def modes(self, component: int | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the modes of variation about the mean curve.

        Each mode is the mean plus and minus two standard deviations of a centred component. Curves
        end where they would go far beyond the range of the fitted values.

        Parameters
        ----------
        component : int, optional
            The component to show, counting from 1. The default is the first three.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        model, rank = self._model, self._model.n_components
        shown = list(range(min(varying_components(model, True), MOST_MODES)))
        if component is not None:
            shown = [check_integer("component", component, 1, rank) - 1]
        mean, explained, ax = model.mean(self._times), model.variance_explained(), style.axes(ax)
        reach = (
            2 * explained["variance"] ** 0.5 * model.components(self._times, centred=True)
        ).values
        fitted = model._fitted
        centre = fitted.score_unit * fitted.centre @ model.components(self._times).values
        times = mean["time"].values
        ax.plot(times, mean.values, color="black", linewidth=2.2, label="mean", zorder=3)
        for k in shown:
            name = f"component {k + 1} ({float(explained['share'][k]):.0%})"
            for sign, marker, label in ((1, "^", name), (-1, "v", None)):
                look = {"marker": marker, "markevery": (4 + 4 * k, 20), **style.line(k)}
                curve = in_units(fitted.row_filter, centre + sign * reach[k])
                curve = np.where(within(curve, fitted.plausible), curve, np.nan)
                ax.plot(times, curve, label=label, markersize=5, **look)
        if model.transform == "log":  # or the upper curve would flatten all others
            style.log_axis(ax)
        return self._over_time(
            ax, "Modes of variation: mean + (\u25b2) and - (\u25bc) 2 sd", self._label, 2
        )

    def scree(self, *, centred: bool = True, ax: Axes | None = None) -> Axes:
        """Plot each component's share of the variance, and the cumulative share.

        Parameters
        ----------
        centred : bool, default True
            Whether to use the principal components of the curves about their mean, as in PACE,
            rather than the uncentred components.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        explained, ax = self._model.variance_explained(centred=centred), style.axes(ax)
        explained = explained.isel(component=slice(varying_components(self._model, centred)))
        numbers = explained["component"].values
        bars = ax.bar(
            numbers, 100 * explained["share"].values, color=style.COLOURS[5], label="per component"
        )
        ax.bar_label(bars, fmt="%.1f", fontsize="small", padding=4)
        cumulative = 100 * explained["cumulative"].values
        ax.plot(numbers, cumulative, "o-", color="black", markersize=4, label="cumulative")
        kind, what = ("centred", "variance") if centred else ("uncentred", "mean square")
        ax.set(xticks=numbers, xlabel=f"{kind} component")
        ax.set(yticks=range(0, 101, 20), ylim=(0, 112))
        style.labelled(ax, f"{what.capitalize()} of {self._name} explained", f"share of {what} (%)")
        style.legend(ax, 2)
        return ax

    def trajectories(
        self,
        ds: Cohort,
        subjects: Any = None,
        *,
        level: float | None = 0.9,
        serial: bool = True,
        seed: int = 0,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot some subjects' estimated curves, with their bands and observed values.

        Censored values are arrows, and excluded outliers are crosses. A cross beyond the range of
        the plot is drawn at its edge, and labelled with its value.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        subjects : array-like, optional
            The ids of the subjects to show, or a boolean mask. The default is three random
            subjects.
        level : float or None, default 0.9
            The coverage of the pointwise bands, or None for no bands.
        serial : bool, default True
            True draws the best estimate, and False the scores times the components.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        model, ds = self._model, self._model._as_fitted(ds)
        if subjects is None:
            subjects = Sample(ds, model.variable, 3, seed).ids
        chosen = select(ds, subjects).compute()
        times = self._times_for(chosen) if serial else None
        curves = model.trajectories(chosen, times, level=level, serial=serial)
        return self._draw_trajectories(chosen, curves, level, style.axes(ax))

    def _times_for(self, chosen: xr.Dataset) -> Any:
        """The default grid and the subjects' own times, at which curves can have corners."""
        own, domain = chosen["time"].values, self._model._fitted.domain
        seen = np.clip(as_numbers(own), *domain)
        ends = np.append(seen, self._shown)
        if len(seen) and 0 < np.ptp(seen) < np.ptp(ends) / 4:  # or their values would be a blot
            ends = np.clip(np.append(seen, seen.max() + np.ptp(seen) / 4), *domain)
        times = self._scale.times(np.linspace(ends.min(), ends.max(), GRID_POINTS))
        if self._model._fitted.design.varying:  # curves jump where such a covariate changes
            own = np.append(own, own - (times[1] - times[0]) / 1000)
        return np.union1d(times, own[(times[0] <= own) & (own <= times[-1])])

    def _draw_trajectories(
        self, chosen: xr.Dataset, curves: xr.Dataset, level: float | None, ax: Axes
    ) -> Axes:
        checks, times = self._model.residuals(chosen), curves["time"].values
        shown = as_numbers(times)
        table = to_dataframe(checks.assign(value=chosen[self._model.variable].variable))
        table["time"] = chosen["time"].values  # without a time zone, as the curves' are
        for k, name in enumerate(chosen["subject"].values):
            curve, look, own = curves.isel(subject=k), style.line(k), table["subject"] == name
            # A multivariate curve follows a value that another variable confirms.
            drawn = np.interp(
                as_numbers(table["time"][own].values), shown, curve["estimate"].values
            )
            ignored = 2 * abs(table["value"][own] - drawn) >= abs(table["residual"][own])
            table.loc[own, "gross"] &= ignored
            ax.plot(times, curve["estimate"].values, label=style.literal(f"id {name}"), **look)
            if level is not None:
                bounds = curve["lower"].values, curve["upper"].values
                ax.fill_between(times, *bounds, color=look["color"], alpha=0.15, linewidth=0)
            rows = table[own & ~table["gross"]]
            points = rows["time"].values, rows["value"].values
            sides = rows["censored"].values if "censored" in rows else np.zeros(len(rows))
            style.points(
                ax, *points, sides, s=18, color=look["color"], marker="os^Dv"[k % 5], zorder=3
            )
        if self._model.transform == "log":
            style.log_axis(ax)
        outliers = table[table["gross"]]
        colours = [style.line(k)["color"] for k in positions_of(chosen, outliers["subject"])]
        style.crosses(ax, outliers["time"].values, outliers["value"].values, colours)
        title = "Trajectories" if level is None else f"Trajectories with {100 * level:g}% bands"
        return self._over_time(ax, title, self._label, 3, (shown.min(), shown.max()))

    def means(
        self,
        ds: Cohort | None = None,
        by: str | None = None,
        *,
        level: float | None = 0.95,
        seed: int = 0,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the groups' mean curves and their confidence bands, over their data.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray, optional
            A cohort whose values are drawn as dots, for at most 600 random subjects. They are not
            adjusted for other covariates or for drop-out, as the means are.
        by : str, optional
            A categorical covariate. The default is the model's first, or else no grouping.
        level : float or None, default 0.95
            The confidence level of the pointwise bands. None draws the smooth means without bands.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        model, factor, ax = self._model, self._model._factor(by), style.axes(ax)
        ds = None if ds is None else model._as_fitted(ds)
        draw_means(model, ds, factor, self._compared_at(level), self._shown, level, seed, ax)
        title = "Median" if model.transform else "Mean"
        title += f" by {style.literal(factor.name)}" if factor else ""
        title += f", with {100 * level:g}% bands" if level else ""
        return self._over_time(ax, title, self._label, 3)

    def _compared_at(self, level: float | None) -> tuple[Any, bool]:
        """The times for unsmoothed estimates, and whether they are visits."""
        visits = None if level is None else self._model._visits()
        return (self._times, False) if visits is None else (visits, True)

    def contrast(
        self, by: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Plot each group's contrast with the reference group, with its confidence band.

        Parameters
        ----------
        by : str, optional
            A categorical covariate. The default is the model's first.
        level : float, default 0.95
            The confidence level of the pointwise bands.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        if (factor := self._model._factor(by)) is None:
            raise SoapError(
                "This model has no categorical covariate whose groups could be compared."
            )
        (times, at_visits), ax = self._compared_at(level), style.axes(ax)
        ratio = draw_contrasts(contrasts(self._model, factor, times, level), at_visits, ax)
        plain = style.name_of(self._model.variable, self._model._fitted.labels, units=False)
        title = f"Contrast by {style.literal(factor.name)}, with {100 * level:g}% bands"
        return self._over_time(
            ax, title, f"ratio of {plain}" if ratio else f"difference in {self._label}", 3
        )

    def slopes(
        self,
        ds: Cohort,
        window: tuple[Any, Any] | None = None,
        *,
        seed: int = 0,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot a histogram of the subjects' slopes, marked by whether their sign is clear.

        It holds the subjects that were followed over half the window, if there are at least ten.
        The bars at its ends also hold the 2% of slopes beyond them.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale.
        window : tuple, optional
            The times ``(start, end)``. The default is the stretch over which at least half as many
            subjects are followed as at the most.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        slopes = Slopes.of(self._model, self._model._as_fitted(ds), window, seed)
        return self._draw_slopes(slopes, style.axes(ax))

    def _draw_slopes(self, slopes: Slopes, ax: Axes) -> Axes:
        slopes.draw(ax)
        ax.set_xlabel(
            fill(f"change in {self._label} per {style.literal(self._scale.one_unit)}", style.ACROSS)
        )
        style.labelled(
            ax,
            f"Subjects' slopes, {style.literal(self._scale.stretch(*slopes.window))}",
            "subjects",
        )
        return ax

    def effects(self, *, level: float = 0.95, simultaneous: bool = False, ax: Any = None) -> Array:
        """Plot the effect of each covariate term, with its confidence band.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the bands.
        simultaneous : bool, default False
            Whether each band covers the whole curve at once, rather than each time separately.
        ax : sequence of matplotlib.axes.Axes, optional
            One axes for each term. By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The axes, one for each term.
        """
        found = self._model.effects(self._times, level, simultaneous)
        grid = style.panels(found.sizes["term"], ax)
        kind = f"{100 * level:g}% {'simultaneous' if simultaneous else 'pointwise'} band"
        for k, panel in enumerate(grid.flat):
            self._draw_effect(found.isel(term=k), kind, panel)
        return grid

    def _draw_effect(self, term: xr.Dataset, kind: str, ax: Any) -> None:
        times, bounds = term["time"].values, (term["lower"].values, term["upper"].values)
        ax.plot(times, term["estimate"].values, label="effect", **style.line(0))
        ax.fill_between(times, *bounds, color=style.COLOURS[0], alpha=0.15, linewidth=0, label=kind)
        ax.axhline(0, color=style.GREY, linewidth=0.6, zorder=1)
        title = style.literal(f"{term['term'].item()}: p = {float(term['p_value']):.2g}")
        self._over_time(ax, title, f"difference in {self._name}", 3)

    def support(self, *, ax: Axes | None = None) -> Axes:
        """Plot the number of subjects under follow-up over time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        support, ax = self._model.support(self._times), style.axes(ax)
        ax.plot(support["time"].values, support.values, label="subjects", **style.line(0))
        ax.set_ylim(bottom=0)
        return self._over_time(ax, "Subjects under follow-up", "subjects", 2)

    def scores(
        self, ds: Cohort, *, centred: bool = True, seed: int = 0, ax: Axes | None = None
    ) -> Axes:
        """Plot the first two scores against each other, or a histogram if there is only one.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        centred : bool, default True
            Whether to use the principal components of the curves about their mean, as in PACE,
            rather than the uncentred components.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        sample, ax = self._sample(ds, seed), style.axes(ax)
        scores = self._model.scores(sample.cohort(), centred=centred).values
        kind = "centred" if centred else "uncentred"
        if scores.shape[1] == 1:
            ax.hist(scores[:, 0], bins=30, color=style.COLOURS[0])
        else:
            ax.scatter(scores[:, 0], scores[:, 1], **style.dots(len(scores)))
        ax.set_xlabel(f"{kind} score 1 of {self._name}")
        ax.set_ylabel("subjects" if scores.shape[1] == 1 else f"{kind} score 2")
        ax.set_title(f"Scores, {style.share(len(scores), sample.overview.n_subjects)}")
        return ax

    def residuals(self, ds: Cohort, *, seed: int = 0, ax: Axes | None = None) -> Axes:
        """Plot the standardised leave-one-out residuals over time, with their running mean.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        sample, ax = self._sample(ds, seed), style.axes(ax)
        checks, all_times = self._model.residuals(sample.cohort()), sample.block.time
        shown = within(all_times, self._shown) | (self._times is None)
        counted, outliers = (checks["weight"].values > 0) & shown, checks["gross"].values & shown
        values, time = checks["standardised"].values[counted], all_times[counted]
        sides = sample.block.sides[counted]
        style.points(
            ax, self._scale.times(time), values, sides, rasterized=True, **style.dots(len(values))
        )
        far = np.nan_to_num(checks["standardised"].values[outliers], nan=-np.inf)
        style.crosses(
            ax, self._scale.times(all_times[outliers]), far.round(1), style.COLOURS[3], len(far) < 6
        )
        groups = np.array_split(np.argsort(time), min(12, len(time)))
        middle, means = np.transpose([(time[g].mean(), values[g].mean()) for g in groups])
        times = self._scale.times(middle)
        ax.plot(times, means, color=style.COLOURS[1], linewidth=2, label="running mean")
        for bound, label in ((-2, None), (2, "\u00b12 sd")):
            ax.axhline(bound, color="black", linestyle=":", linewidth=1, label=label)
        title = f"Residuals, {style.share(len(sample.ids), sample.overview.n_subjects)}"
        return self._over_time(ax, title, f"standardised residual of {self._name}", 2)

    def convergence(self, *, ax: Axes | None = None) -> Axes:
        """Plot the distance from convergence after each pass of the fit.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        distance, ax = self._model.history["distance"], style.axes(ax)
        ax.semilogy(
            distance.index, distance.clip(lower=1e-6), "o-", markersize=4, color=style.COLOURS[0]
        )
        what = self._model._fitted.estimator.progress
        ax.set(xlabel="pass", ylabel=f"{what} (standard errors)")
        ax.set_title(
            f"Fit of {self._name}: {'converged' if self._model.converged else 'NOT converged'}"
        )
        style.whole_numbers(ax.xaxis)
        return ax

    def summary(self, ds: Cohort, *, seed: int = 0, ax: Any = None) -> Array:
        """Draw what happened to the subjects, and under that the model, in six plots.

        The first row has ``means``, ``contrast`` if there are groups, and ``slopes``. Then come
        ``trajectories``, ``modes``, ``components`` if there is room, and ``residuals``.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : sequence of matplotlib.axes.Axes, optional
            Six axes to draw on. By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The six axes.
        """
        grid = style.subplots(2, 3, (15, 8.5)) if ax is None else np.asarray(ax)
        if grid.size != 6:
            raise SoapError(f"summary draws on six axes, not {grid.size}.")
        panels, inferred = iter(grid.flat), self._model._fitted.inference is not None
        grouped = inferred and self._model._factor(None) is not None
        self.means(ds, level=0.95 if inferred else None, seed=seed, ax=next(panels))
        if grouped:
            self.contrast(ax=next(panels))
        self.slopes(ds, seed=seed, ax=next(panels))
        self.trajectories(ds, seed=seed, ax=next(panels))
        self.modes(ax=next(panels))
        if not grouped:
            self.components(centred=True, ax=next(panels))
        self.residuals(ds, seed=seed, ax=next(panels))
        if ax is None:
            model = self._model
            state = "" if model.converged else ", NOT converged"
            counts = f"{model.n_subjects:,} subjects, {model.n_observations:,} values"
            grid.flat[0].figure.suptitle(f"{self._label}: {counts}{state}")
        return grid

    def _sample(self, ds: Cohort, seed: int) -> Sample:
        model = self._model
        return Sample(model._as_fitted(ds), model.variable, SAMPLE, seed, model.covariates)

    def _over_time(
        self,
        ax: Axes,
        title: str,
        label: str,
        legend_columns: int,
        shown: tuple[float, float] | None = None,
    ) -> Axes:
        style.labelled(ax, title, label)
        follow_up, shown = self._model._fitted.follow_up, shown or self._shown
        thin = [np.clip(ends, *shown) for ends in (thin_stretches(follow_up) if follow_up else [])]
        for k, ends in enumerate(ends for ends in thin if np.ptp(ends)):
            named = None if k else "few subjects"
            ax.axvspan(*self._scale.times(ends), color="0.92", zorder=0, linewidth=0, label=named)
        style.time_axis(ax.xaxis, self._scale)
        style.legend(ax, legend_columns)
        return ax
