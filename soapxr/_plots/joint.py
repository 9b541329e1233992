"""The plots that only a multivariate model has."""

from __future__ import annotations

from itertools import combinations
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from soapxr._errors import SoapError, check_integer
from soapxr._multivariate.interface import JointResults
from soapxr._plots import style
from soapxr._plots.model import Plots
from soapxr._plots.variable import VariablePlots
from soapxr._prediction.grid import Cohort
from soapxr._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MOST_PAIRS = 6


class JointPlots(Plots[Array]):
    """Plots of a ``JointModel``, available as ``joint.plot``.

    They use the values of all variables. For the plots of one alone, use ``joint[name].plot``.
    """

    _model: JointResults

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
        found = self._model.components(self._times, centred=centred)
        names = self._with_shares(centred)[: check_integer("n_components", n_components, 1)]
        title, label = "Multivariate components", " per unit of score"
        return self._each(VariablePlots.components, ax, found, names, title, label, 2)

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
        found, ax = self._model.correlation(self._times if time is None else time), style.axes(ax)
        names = [style.literal(name) for name in self._model.variables]
        if time is not None:
            if found.ndim != 2:
                raise SoapError("Give a single time, or no time to plot correlations over time.")
            scale = self._widest.scale
            image = ax.imshow(found.values, cmap="RdBu_r", vmin=-1, vmax=1)
            lines = 3 if len(names) < 6 else 1
            short = [fill(name, 18, max_lines=lines, placeholder="…") for name in names]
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
        self._widest.over_time(ax, "Correlation of true values", "correlation", 2)
        return ax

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
        ds, count = self._model._as_fitted(ds), len(self._parts)
        grid = style.subplots(count + 1, 2, (12, 3.6 * (count + 1)))
        level = 0.95 if self._model._fitted.inference else None
        self.means(ds, level=level, seed=seed, ax=grid[:-1, 0])
        self.trajectories(ds, seed=seed, ax=grid[:-1, 1])
        self.correlation(ax=grid[-1, 0])
        times = self._model.mean(self._times)["time"].values
        self.correlation(times[len(times) // 4], ax=grid[-1, 1])
        return np.asarray(grid)
