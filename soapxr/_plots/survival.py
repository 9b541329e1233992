"""Plots of a joint model of curves and events."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from soapxr._cohort.timescale import as_numbers
from soapxr._errors import SoapError
from soapxr._plots import style
from soapxr._plots.model import Plots
from soapxr._plots.variable import VariablePlots
from soapxr._prediction.grid import Cohort, MatchedCohort
from soapxr._prediction.interface import Results
from soapxr._survival.ratios import typical_values
from soapxr._survival.results import SurvivalResults
from soapxr._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMES = {"joint": "joint model", "landmark_cox": "Cox on last values"}


class SurvivalPlots:
    """Plots of a ``Survival``, available as ``survival.plot``."""

    def __init__(self, survival: SurvivalResults, model: Results) -> None:
        self._survival, self._model, self._scale = survival, model, survival._scale
        self._plots: Plots[Axes | Array] = Plots(model)

    def subject(
        self,
        ds: Cohort,
        subject: Any,
        landmark: Any,
        horizon: Any = None,
        *,
        level: float | None = 0.9,
        ax: Any = None,
    ) -> Array:
        """Plot one subject's curve up to a landmark, and its survival from there on.

        Parameters
        ----------
        ds : xarray.Dataset
            A cohort that has the subject. Its values after the landmark are not used or shown.
        subject : scalar
            The subject's id.
        landmark : scalar
            The time from which to predict.
        horizon : scalar, optional
            How far to predict. The default is half of what remains of the cohort's follow-up.
        level : float or None, default 0.9
            The coverage of the pointwise bands, or None for no bands.
        ax : sequence of matplotlib.axes.Axes, optional
            One axes for each variable, and one more. By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The axes of each variable, and last those of the survival. With several causes, those
            show each one's cumulative incidence.
        """
        survival, scale, model = self._survival, self._scale, self._model
        if horizon is None:
            left = survival._joint.latents.edges[-1] - scale.numbers(landmark).max()
            horizon = max(left, 1e-6) / 2
        (start,), length = survival._window(landmark, horizon, single=True)
        own, ends = model._as_fitted(ds).select([subject]).ds, start + np.linspace(0, length, 41)
        risks = survival._risks(own, start, ends, level, "clamp").isel(subject=0)
        seen = as_numbers(own["time"].values)
        known = xr.DataArray(seen <= start, dims="obs")
        past = MatchedCohort(own.assign({name: own[name].where(known) for name in model.variables}))
        first, last = np.clip([seen.min(initial=start), start], *model._fitted.domain)
        times = scale.times(np.union1d(np.linspace(first, last, 60), np.clip(seen, first, last)))
        curves = model.trajectories(past, times, level=level, serial=True)
        grid, checks = style.panels(len(model.variables) + 1, ax), model.residuals(past)
        for part, panel in zip(self._plots._parts, grid, strict=False):
            part.trajectories(panel, past.ds, curves, checks, level)
            panel.set_title(f"Up to the landmark, {style.literal(scale.with_unit(start))}")
        self._draw_risks(risks.assign_coords(time=("end", scale.times(ends))), level, grid[-1])
        return grid

    def _draw_risks(self, risks: xr.Dataset, level: float | None, ax: Any) -> None:
        causes = self._survival.causes
        for k, cause in enumerate(causes):
            own = risks.isel(cause=k) if len(causes) > 1 else 1 - risks.isel(cause=k)
            label = style.literal(f"cause {cause}") if len(causes) > 1 else None
            style.curve(ax, own, label, style.line(k))
        title = "Cumulative incidence" if len(causes) > 1 else "Survival"
        title += "" if level is None else f" with {100 * level:g}% band" + "s" * (len(causes) > 1)
        label = "probability of the event" if len(causes) > 1 else "probability of no event"
        ax.set(title=title, ylabel=label, ylim=(0, 1.02), yticks=np.linspace(0, 1, 6))
        style.time_axis(ax.xaxis, self._scale)
        if len(causes) > 1:
            style.legend(ax, 3)

    def hazard_ratios(self, *, level: float = 0.95, ax: Any = None) -> Array:
        """Plot each variable's hazard ratio by its value, and by time each ratio that changes.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the pointwise bands.
        ax : sequence of matplotlib.axes.Axes, optional
            One axes for each variable, and one for each ratio that the model lets change with time.
            By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The axes of the variables, and then those of the changing ratios.
        """
        survival, changing = self._survival, self._changing()
        grid = style.panels(len(survival._fits) + len(changing), ax)
        for v, (fitted, panel) in enumerate(zip(survival._fits, grid, strict=False)):
            low, median, high = typical_values(survival._joint, v, fitted)
            logged = fitted.row_filter.transform.name == "log"
            values = np.union1d((np.geomspace if logged else np.linspace)(low, high, 100), median)
            self._draw_ratios(
                panel, survival.hazard_ratios(level, {fitted.variable: values}), "value"
            )
            style.labelled(
                panel,
                f"By true value, with {100 * level:g}% band",
                f"hazard ratio, relative to {median:.3g}",
            )
            panel.set_xlabel(style.name_of(fitted.variable, fitted.labels))
            if logged:
                panel.set_xscale("log")
                panel.xaxis.set_major_formatter("{x:g}")
        edges = survival._joint.latents.edges
        times = np.union1d(edges[[0, -1]], (edges[1:] + edges[:-1]) / 2)
        table = survival.hazard_ratios(level, times=self._scale.times(times))
        for term, panel in zip(changing, grid[len(survival._fits) :], strict=True):
            self._draw_ratios(panel, table.xs(term, level="term"), "time")
            title = style.literal(f"{term} by time, with {100 * level:g}% band")
            style.labelled(panel, title, "hazard ratio")
            style.time_axis(panel.xaxis, self._scale)
        return grid

    def _changing(self) -> list[str]:
        """The terms whose ratio changes with time, for any cause."""
        joint = self._survival._joint
        terms = self._survival._shapes.features.names + joint.outcome.direct.terms
        own = joint.parameters.departures[:, : len(terms) * joint.departures.changes.shape[1]]
        changes = own.reshape(len(own), len(terms), -1 if own.size else 0)
        return [term for k, term in enumerate(terms) if changes[:, k].any()]

    def _draw_ratios(self, ax: Any, table: Any, along: str) -> None:
        causes = self._survival.causes
        for k, cause in enumerate(causes):
            own = (table.loc[cause] if len(causes) > 1 else table).reset_index()
            curve = own.set_index(own[along].rename("time"))[["estimate", "lower", "upper"]]
            style.curve(ax, curve.to_xarray(), style.literal(f"cause {cause}"), style.line(k))
        ax.axhline(1, color=style.GREY, linewidth=1, zorder=0)
        style.log_axis(ax)
        if len(causes) > 1:
            style.legend(ax, 3)

    def calibration(self, validation: xr.Dataset | None = None, *, ax: Any = None) -> Array:
        """Plot the observed risk against the predicted one, in fifths of the subjects.

        Parameters
        ----------
        validation : xarray.Dataset, optional
            The result of ``survival.cross_validate``, whose subjects are held out. By default, the
            plot shows the check of the fitted subjects that is in ``survival.diagnostics()``.
        ax : sequence of matplotlib.axes.Axes, optional
            One axes for each landmark and cause. By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The axes, one for each landmark and cause.
        """
        if validation is None:
            return self._draw_agreement(ax)
        if not isinstance(validation, xr.Dataset) or not {"predicted", "brier"} <= set(validation):
            raise SoapError("calibration draws the result of survival.cross_validate.")
        lacking = [name for name in ("cause", "landmark") if name not in validation.dims]
        whole = validation.expand_dims(lacking)
        cells = list(np.ndindex(whole.sizes["cause"], whole.sizes["landmark"]))
        grid = style.panels(len(cells), ax)
        for (cause, landmark), panel in zip(cells, grid, strict=True):
            self._draw_calibration(whole.isel(cause=cause, landmark=landmark), panel)
        return grid

    def _draw_agreement(self, ax: Any) -> Array:
        (window, *groups), causes = self._survival._joint.agreement, self._survival.causes
        if not len(window):
            raise SoapError(
                "This model has too few events for its own check of calibration, or was saved by "
                "an earlier release. Pass the result of survival.cross_validate."
            )
        grid = style.panels(len(causes), ax)
        for cause, predicted, observed, error, panel in zip(causes, *groups, grid, strict=True):
            bars = np.minimum(1.96 * error, [observed, 1 - observed])
            label = "fifths of the fitted subjects, with 95% intervals"
            panel.errorbar(predicted, observed, bars, marker="o", label=label, **style.line(0))
            top = max(predicted.max(), observed.max())
            self._frame(panel, top, cause if len(causes) > 1 else None, window[0], np.ptp(window))
        return grid

    def _draw_calibration(self, cell: xr.Dataset, ax: Any) -> None:
        for k, (name, label) in enumerate(NAMES.items()):
            own = cell.sel(predictor=name)
            label += f", Brier {float(own['brier']):.3f}"
            ax.plot(own["predicted"], own["observed"], marker="os"[k], label=label, **style.line(k))
        top = float(max(cell["predicted"].max(), cell["observed"].max()))
        cause = cell["cause"].item() if "cause" in cell.coords else None
        start = self._scale.numbers(cell["landmark"].values[()])[0]
        self._frame(ax, top, cause, start, float(cell["horizon"]))

    def _frame(self, ax: Any, top: float, cause: str | None, start: float, horizon: float) -> None:
        ax.plot([0, 1.05 * top], [0, 1.05 * top], color="black", linestyle=":", linewidth=1)
        unit = "days" if self._scale.calendar else self._scale.unit
        title = "Event" if cause is None else f"Cause {cause}"
        title += f" within {horizon:.4g}" + f" {unit}" * bool(unit)
        style.labelled(
            ax, style.literal(f"{title}, from {self._scale.with_unit(start)}"), "observed risk"
        )
        ax.set_xlabel("predicted risk")
        style.legend(ax)

    def mean(self, *, ax: Any = None) -> Axes | Array:
        """Plot the mean curve as it was fitted, and as corrected for drop-out by the event.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of Axes, optional
            One axes for each variable. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes; for several variables, an array with one for each.
        """

        def draw(part: VariablePlots, panel: Any) -> None:
            corrected, fitted = self._survival.mean(part.times), part.model.mean(part.times)
            means = {"corrected for drop-out": part.own(corrected), "as fitted": fitted}
            for k, (label, mean) in enumerate(means.items()):
                style.curve(panel, mean, label, style.line(k) | {"linewidth": 2})
            title = f"{part.centre} of all subjects, had none dropped out"
            part.over_time(panel, title, part.label, 2)

        return self._plots._each(draw, ax)
