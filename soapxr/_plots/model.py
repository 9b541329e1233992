"""The plots of a fitted model, as users call them. `variable.py` draws their panels."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import numpy as np

from soapxr._engine.sample import Sample
from soapxr._errors import SoapError, check_integer
from soapxr._plots import style
from soapxr._plots.assumptions import AssumptionPlots, drawable
from soapxr._plots.comparison import Comparison
from soapxr._plots.findings import SAMPLE, slopes_of
from soapxr._plots.variable import VariablePlots
from soapxr._prediction.grid import Cohort, MatchedCohort
from soapxr._prediction.interface import Results
from soapxr._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawn = TypeVar("Drawn")  # one axes, or an array with one for each variable
MOST_MODES = 3  # more cannot be told apart in one panel
LEAST_SHARE = 5e-3  # of the variance; a component with less is not shown


def varying_components(model: Results, centred: bool) -> int:
    whole, own = (model.variance_explained(centred=c)["variance"].values for c in (True, centred))
    return max(int(np.count_nonzero(own >= LEAST_SHARE * whole.sum())), 1)


class Plots(Generic[Drawn]):
    """Those of one variable or of several."""

    def __init__(self, model: Results) -> None:
        self._model, self._parts = model, list(map(VariablePlots, model._parts))
        self._single = bool(model._whole.indexer)
        self._widest = max(self._parts, key=lambda part: np.ptp(part.shown))
        self._times = self._widest.times
        self._name = self._widest.name if self._single else "all variables"

    def _each(self, draw: Callable[..., None], ax: Any, *arguments: Any) -> Drawn:
        """draw(a variable's plots, its axes, *arguments), for each variable."""
        grid = style.panels(len(self._parts), style.axes(ax) if self._single else ax)
        for part, panel in zip(self._parts, grid.flat, strict=True):
            draw(part, panel, *arguments)
        return cast("Drawn", grid.item() if self._single else grid)

    def _sample(self, ds: Cohort, seed: int) -> tuple[MatchedCohort, int]:
        model = self._model
        return model._as_fitted(ds).sample(model.variables, SAMPLE, seed, model.covariates)

    def _with_shares(self, centred: bool) -> list[str]:
        shares = self._model.variance_explained(centred=centred)["share"].values
        return [f"component {k} ({share:.0%})" for k, share in enumerate(shares, 1)]

    def modes(self, component: int | None = None, *, ax: Any = None) -> Drawn:
        """Plot the modes of variation about the mean curve.

        Each mode is the mean plus and minus two standard deviations of a centred component. Curves
        end where they would go far beyond the range of the fitted values.

        Parameters
        ----------
        component : int, optional
            The component to show, counting from 1. The default is the first three.
        ax : matplotlib.axes.Axes or sequence of Axes, optional
            The axes to draw on; for a ``JointModel``, one for each variable. By default a new
            figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes; for a ``JointModel``, an array with one for each variable.
        """
        model, names = self._model, self._with_shares(centred=True)
        shown = list(range(min(varying_components(model, True), MOST_MODES)))
        if component is not None:
            shown = [check_integer("component", component, 1, model.n_components) - 1]
        deviations = model.variance_explained()["variance"] ** 0.5
        reach = 2 * deviations * model.components(self._times, centred=True)
        return self._each(VariablePlots.modes, ax, self._times, reach, {k: names[k] for k in shown})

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
        ax: Any = None,
    ) -> Drawn:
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
        ax : matplotlib.axes.Axes or sequence of Axes, optional
            The axes to draw on; for a ``JointModel``, one for each variable. By default a new
            figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes; for a ``JointModel``, an array with one for each variable.
        """
        model, cohort = self._model, self._model._as_fitted(ds)
        if subjects is None:
            subjects = Sample(cohort.ds, model.variables[0], 3, seed).ids
        chosen = cohort.select(subjects)
        times = self._widest.times_for(chosen.ds) if serial else None
        curves = model.trajectories(chosen, times, level=level, serial=serial)
        checks = model.residuals(chosen)
        return self._each(VariablePlots.trajectories, ax, chosen.ds, curves, checks, level)

    def means(
        self,
        ds: Cohort | None = None,
        by: str | None = None,
        *,
        level: float | None = 0.95,
        seed: int = 0,
        ax: Any = None,
    ) -> Drawn:
        """Plot the groups' mean curves and their confidence bands, over their data.

        With a schedule of up to 25 visits, the groups stand side by side at each, with bars for
        their intervals, and the ticks have the visits' labels. The axis fits the means.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray, optional
            A cohort whose values are drawn as dots, for at most 600 random subjects. They are not
            adjusted for other covariates or for drop-out, as the means are. The axis then also
            holds the middle half of the values, and others may lie beyond it.
        by : str, optional
            A categorical covariate. The default is the model's first, or else no grouping. One that
            has only a constant effect comes last.
        level : float or None, default 0.95
            The confidence level of the pointwise bands. None draws the smooth means without bands.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : matplotlib.axes.Axes or sequence of Axes, optional
            The axes to draw on; for a ``JointModel``, one for each variable. By default a new
            figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes; for a ``JointModel``, an array with one for each variable.
        """
        factor, cohort = self._model._factor(by), None if ds is None else self._model._as_fitted(ds)
        compared = Comparison.of_levels(factor) if factor else None
        return self._each(VariablePlots.means, ax, cohort, compared, level, seed)

    def contrast(self, by: str | None = None, *, level: float = 0.95, ax: Any = None) -> Drawn:
        """Plot each group's contrast with the reference group, with its confidence band.

        Parameters
        ----------
        by : str, optional
            A categorical covariate. The default is that of ``means``.
        level : float, default 0.95
            The confidence level of the pointwise bands.
        ax : matplotlib.axes.Axes or sequence of Axes, optional
            The axes to draw on; for a ``JointModel``, one for each variable. By default a new
            figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes; for a ``JointModel``, an array with one for each variable.
        """
        if (factor := self._model._factor(by)) is None:
            raise SoapError(
                "This model has no categorical covariate whose groups could be compared."
            )
        return self._each(VariablePlots.contrast, ax, Comparison.of_levels(factor), level)

    def slopes(
        self, ds: Cohort, window: tuple[Any, Any] | None = None, *, seed: int = 0, ax: Any = None
    ) -> Drawn:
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
        ax : matplotlib.axes.Axes or sequence of Axes, optional
            The axes to draw on; for a ``JointModel``, one for each variable. By default a new
            figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes; for a ``JointModel``, an array with one for each variable.
        """
        slopes = slopes_of(self._model, self._model._as_fitted(ds), window, seed)
        return self._each(VariablePlots.slopes, ax, slopes)

    def effects(self, *, level: float = 0.95, simultaneous: bool = False, ax: Any = None) -> Array:
        """Plot the effect of each covariate term, with its confidence band.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the bands.
        simultaneous : bool, default False
            Whether each band covers the whole curve at once, rather than each time separately.
        ax : sequence of matplotlib.axes.Axes, optional
            One axes for each term; for a ``JointModel``, for each variable's terms in turn. By
            default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The axes, one for each variable and term.
        """
        self._model._need_covariates()
        grid = style.panels(len(self._parts) * len(self._model._fitted.design.terms), ax)
        for part, row in zip(self._parts, grid.reshape(len(self._parts), -1), strict=True):
            part.effects(row, level, simultaneous)
        return grid

    def support(self, *, ax: Any = None) -> Drawn:
        """Plot the number of subjects under follow-up over time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of Axes, optional
            The axes to draw on; for a ``JointModel``, one for each variable. By default a new
            figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes; for a ``JointModel``, an array with one for each variable.
        """
        return self._each(VariablePlots.support, ax, not self._single)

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
        (sample, total), ax = self._sample(ds, seed), style.axes(ax)
        scores = self._model.scores(sample, centred=centred).values
        kind = "centred" if centred else "uncentred"
        if scores.shape[1] == 1:
            ax.hist(scores[:, 0], bins=30, color=style.COLOURS[0])
        else:
            ax.scatter(scores[:, 0], scores[:, 1], **style.dots(len(scores)))
        ax.set_xlabel(f"{kind} score 1 of {self._name}")
        ax.set_ylabel("subjects" if scores.shape[1] == 1 else f"{kind} score 2")
        ax.set_title(f"Scores, {style.share(len(scores), total)}")
        return ax

    def residuals(self, ds: Cohort, *, seed: int = 0, ax: Any = None) -> Drawn:
        """Plot the standardised leave-one-out residuals over time, with their running mean.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : matplotlib.axes.Axes or sequence of Axes, optional
            The axes to draw on; for a ``JointModel``, one for each variable. By default a new
            figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes; for a ``JointModel``, an array with one for each variable.
        """
        sample, total = self._sample(ds, seed)
        return self._each(VariablePlots.residuals, ax, self._model.residuals(sample), total)

    def shares(self, ds: Cohort, *, seed: int = 0, ax: Any = None) -> Drawn:
        """Plot the observed shares of a discrete variable's values over time, and the fitted ones.

        The fitted shares are those of the subjects seen at each time, given their other values, so
        drop-out does not part the two. Many levels, and counts, are shown in up to five bands.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : matplotlib.axes.Axes or sequence of Axes, optional
            The axes to draw on; for a ``JointModel``, one for each discrete variable. By default a
            new figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes; for a ``JointModel``, an array with one for each discrete variable.
        """
        return self._each_discrete(VariablePlots.shares, ds, seed, ax)

    def calibration(self, ds: Cohort, *, seed: int = 0, ax: Any = None) -> Drawn:
        """Plot the observed mean of a discrete variable against the predicted one.

        Each value is predicted from its subject's other values, and the values are then grouped by
        their predictions. The dots of a good model lie on the diagonal.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : matplotlib.axes.Axes or sequence of Axes, optional
            The axes to draw on; for a ``JointModel``, one for each discrete variable. By default a
            new figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes; for a ``JointModel``, an array with one for each discrete variable.
        """
        return self._each_discrete(VariablePlots.calibration, ds, seed, ax)

    def _each_discrete(self, draw: Callable[..., None], ds: Cohort, seed: int, ax: Any) -> Drawn:
        (own := copy(self))._parts = [part for part in self._parts if part.fitted.family]
        if not own._parts:
            raise SoapError("This plot is for family='binary', 'ordinal' or 'count'.")
        return own._each(draw, ax, self._sample(ds, seed)[0])

    def diagnostics(self, ds: Cohort, *, seed: int = 0, ax: Any = None) -> Array:
        """Plot the data against the fit, with a panel for each of the checks in ``diagnostics``.

        Dots are averages over many subjects, with 95% intervals, and lines are what the fit
        expects. Values are on the fitted scale. Checks that have no p value get no panel, and
        neither do those of the covariance at visits and of other variables. The two panels of
        quantiles count all subjects alike, whatever their weights.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : sequence of Axes, optional
            The axes to draw on, one for each panel. By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The axes, in the order of the rows of ``diagnostics``.
        """
        self._model.diagnostics()  # refuses a model that has none
        sample, panels = self._sample(ds, seed)[0], []
        for part in self._parts:
            plots = AssumptionPlots(part, sample)
            panels += [(plots, each) for each in drawable(part.fitted.checks)]
        if not panels:
            raise SoapError("The fitted cohort was too small for any check, so none can be drawn.")
        for (plots, check), panel in zip(
            panels, grid := style.panels(len(panels), ax), strict=True
        ):
            plots.draw(panel, check)
        return grid

    def convergence(self, *, ax: Any = None) -> Drawn:
        """Plot the distance from convergence after each pass of the fit.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of Axes, optional
            The axes to draw on; for a ``JointModel``, one for each variable. By default a new
            figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes; for a ``JointModel``, an array with one for each variable.
        """
        return self._each(VariablePlots.convergence, ax)


class ModelPlots(Plots["Axes"]):
    """Plots of a ``SoapModel``, available as ``model.plot``.

    Plots of a cohort show at most 3,000 random subjects. Plots over time leave out a long tail in
    which few subjects are followed, and shade other such periods. Components without variance are
    left out.
    """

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
        found = self._model.components(self._times, centred=centred)
        names = [f"component {k + 1}" for k in range(varying_components(self._model, centred))]
        title = "Centred components" if centred else "Components (uncentred)"
        return self._each(
            VariablePlots.components, ax, found, names, title, ", scaled to unit norm", 3
        )

    def summary(self, ds: Cohort, *, seed: int = 0, ax: Any = None) -> Array:
        """Draw what happened to the subjects, and under that the model, in six plots.

        The first row has ``means``, ``contrast`` if there are groups, and ``slopes``. Then come
        ``trajectories``, ``modes``, ``components`` if there is room, and ``residuals``, or for a
        discrete family ``calibration``.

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
        ds = self._model._as_fitted(ds)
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
        last = self.calibration if self._model._fitted.family else self.residuals
        last(ds, seed=seed, ax=next(panels))
        if ax is None:
            model = self._widest.model
            state = "" if model.converged else ", NOT converged"
            counts = f"{model.n_subjects:,} subjects, {model.n_observations:,} values"
            grid.flat[0].figure.suptitle(f"{self._widest.label}: {counts}{state}")
        return grid
