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

    def calibration(self, validation: xr.Dataset, *, ax: Any = None) -> Array:
        """Plot the observed risk against the predicted one, in fifths of the held-out subjects.

        Parameters
        ----------
        validation : xarray.Dataset
            The result of ``survival.cross_validate``.
        ax : sequence of matplotlib.axes.Axes, optional
            One axes for each landmark and cause. By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The axes, one for each landmark and cause.
        """
        if not isinstance(validation, xr.Dataset) or not {"predicted", "brier"} <= set(validation):
            raise SoapError("calibration draws the result of survival.cross_validate.")
        lacking = [name for name in ("cause", "landmark") if name not in validation.dims]
        whole = validation.expand_dims(lacking)
        cells = list(np.ndindex(whole.sizes["cause"], whole.sizes["landmark"]))
        grid = style.panels(len(cells), ax)
        for (cause, landmark), panel in zip(cells, grid, strict=True):
            self._draw_calibration(whole.isel(cause=cause, landmark=landmark), panel)
        return grid

    def _draw_calibration(self, cell: xr.Dataset, ax: Any) -> None:
        top = 1.05 * float(max(cell["predicted"].max(), cell["observed"].max()))
        ax.plot([0, top], [0, top], color="black", linestyle=":", linewidth=1)
        for k, (name, label) in enumerate(NAMES.items()):
            own = cell.sel(predictor=name)
            label += f", Brier {float(own['brier']):.3f}"
            ax.plot(own["predicted"], own["observed"], marker="os"[k], label=label, **style.line(k))
        start = self._scale.with_unit(self._scale.numbers(cell["landmark"].values[()])[0])
        cause = f"Cause {cell['cause'].item()}" if "cause" in cell.coords else "Event"
        unit = "days" if self._scale.calendar else self._scale.unit
        length = f"{float(cell['horizon']):g}" + f" {unit}" * bool(unit)
        style.labelled(ax, style.literal(f"{cause} within {length}, from {start}"), "observed risk")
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
