"""Plots of a multivariate model."""

from __future__ import annotations

from itertools import combinations
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from soapxr._cohort.select import select
from soapxr._engine.sample import Sample
from soapxr._errors import SoapError, check_integer
from soapxr._multivariate.results import JointResults
from soapxr._plots import style
from soapxr._plots.model import ModelPlots
from soapxr._prediction.shared_results import Cohort
from soapxr._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MOST_PAIRS = 6


class JointPlots:
    """Plots of a ``JointModel``, available as ``joint.plot``.

    For the plots of one variable alone, use ``joint[name].plot``.
    """

    def __init__(self, joint: JointResults) -> None:
        self._joint, self._parts = joint, [ModelPlots(part) for part in joint._parts]
        self._widest = max(self._parts, key=lambda part: np.ptp(part._shown))
        self._times = self._widest._times

    def components(self, n_components: int = 3, *, centred: bool = True, ax: Any = None) -> Array:
        """Plot the leading multivariate components, with one panel for each variable.

        Parameters
        ----------
        n_components : int, default 3
            The number of components to show.
        centred : bool, default True
            Whether to use the principal components of the curves about their mean, as in PACE,
            rather than the uncentred components.
        ax : sequence of matplotlib.axes.Axes, optional
            One axes for each variable. By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The axes, one for each variable.
        """
        joint, grid = self._joint, style.panels(len(self._parts), ax)
        found = joint.components(self._times, centred=centred)[
            : check_integer("n_components", n_components, 1)
        ]
        shares = joint.variance_explained(centred=centred)["share"].values
        for v, (part, panel) in enumerate(zip(self._parts, grid.flat, strict=True)):
            for k, curve in enumerate(found.values[:, v]):
                label = f"component {k + 1} ({shares[k]:.0%})"
                panel.plot(found["time"].values, curve, label=label, **style.line(k))
            panel.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
            part._over_time(
                panel,
                "Multivariate components",
                f"{part._name} per unit of score",
                2,
                self._widest._shown,
            )
        return grid

    def correlation(self, time: Any = None, *, ax: Axes | None = None) -> Axes:
        """Plot the correlations between the variables' true values.

        Parameters
        ----------
        time : scalar, optional
            A time at which to show all pairs as a heat map. By default the six most strongly
            correlated pairs are shown over time.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        found, ax = self._joint.correlation(self._times if time is None else time), style.axes(ax)
        names = [style.literal(name) for name in self._joint.variables]
        if time is not None:
            if found.ndim != 2:
                raise SoapError("Give a single time, or no time to plot correlations over time.")
            scale = self._joint._fits[0].time_scale
            image = ax.imshow(found.values, cmap="RdBu_r", vmin=-1, vmax=1)
            short = [
                fill(name, 18, max_lines=3 if len(names) < 6 else 1, placeholder="…")
                for name in names
            ]
            ax.set_xticks(range(len(names)), short, rotation=90, fontsize="small")
            ax.set_yticks(range(len(names)), short, fontsize="small")
            ax.figure.colorbar(image, ax=ax, label="correlation")
            ax.set_title(f"Correlation at {style.literal(scale.with_unit(scale.numbers(time)[0]))}")
            return ax
        pairs = list(combinations(range(len(names)), 2))
        pairs.sort(key=lambda pair: -np.abs(found.values[:, pair[0], pair[1]]).mean())
        for k, (v, w) in enumerate(pairs[:MOST_PAIRS]):
            label = f" {names[v]}, {names[w]}"
            ax.plot(found["time"].values, found.values[:, v, w], label=label, **style.line(k))
        ax.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
        ax.set(ylim=(-1, 1), yticks=np.linspace(-1, 1, 5))
        return self._widest._over_time(ax, "Correlation of true values", "correlation", 2)

    def trajectories(
        self,
        ds: Cohort,
        subjects: Any = None,
        *,
        level: float | None = 0.9,
        serial: bool = True,
        seed: int = 0,
        ax: Any = None,
    ) -> Array:
        """Plot some subjects' curves, bands and values, with one panel for each variable.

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
        ax : sequence of matplotlib.axes.Axes, optional
            One axes for each variable. By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The axes, one for each variable.
        """
        joint, ds, grid = (
            self._joint,
            self._joint._as_fitted(ds),
            style.panels(len(self._parts), ax),
        )
        if subjects is None:
            subjects = Sample(ds, joint.variables[0], 3, seed).ids
        chosen = select(ds, subjects).compute()
        times = self._widest._times_for(chosen) if serial else None
        curves = joint.trajectories(chosen, times, level=level, serial=serial)
        for v, (part, panel) in enumerate(zip(self._parts, grid.flat, strict=True)):
            part._draw_trajectories(chosen, curves.isel(variable=v), level, panel)
        return grid

    def means(
        self,
        ds: Cohort | None = None,
        by: str | None = None,
        *,
        level: float | None = 0.95,
        seed: int = 0,
        ax: Any = None,
    ) -> Array:
        """Plot the groups' mean curves over their data, with one panel for each variable.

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
        ax : sequence of matplotlib.axes.Axes, optional
            One axes for each variable. By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The axes, one for each variable.
        """
        grid = style.panels(len(self._parts), ax)
        for part, panel in zip(self._parts, grid.flat, strict=True):
            part.means(ds, by, level=level, seed=seed, ax=panel)
        return grid

    def summary(self, ds: Cohort, *, seed: int = 0) -> Array:
        """Draw the means over the data, some trajectories and the correlations in one new figure.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        seed : int, default 0
            The seed of the random sample of subjects.

        Returns
        -------
        numpy.ndarray
            The axes in two columns, with one row for each variable and a last row for the
            correlations.
        """
        count = len(self._parts)
        grid = style.subplots(count + 1, 2, (12, 3.6 * (count + 1)))
        level = 0.95 if self._joint._fitted.inference else None
        self.means(ds, level=level, seed=seed, ax=grid[:-1, 0])
        self.trajectories(ds, seed=seed, ax=grid[:-1, 1])
        self.correlation(ax=grid[-1, 0])
        times = self._joint.mean(self._times)["time"].values
        self.correlation(times[len(times) // 4], ax=grid[-1, 1])
        return np.asarray(grid)
