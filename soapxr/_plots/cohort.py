"""Plots of the raw data."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import sparse

from soapxr._cohort.select import select
from soapxr._cohort.shapes import as_cohort
from soapxr._engine.sample import Sample
from soapxr._errors import check_integer
from soapxr._plots import scans, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CohortPlots:
    """Plots of the observed data, available as ``ds.soap.plot``.

    Calling ``ds.soap.plot()`` is the same as calling ``ds.soap.plot.paths()``.
    """

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    @cached_property
    def _ds(self) -> xr.Dataset:
        return as_cohort(self._data)

    def __call__(self, variable: str | None = None, **options: Any) -> Axes:
        """Draw the plot that ``paths`` draws.

        Parameters
        ----------
        variable : str, optional
            The variable to use. It is needed only if the cohort has several.
        **options
            The other arguments of ``paths``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return self.paths(variable, **options)

    def manhattan(self, test: str = "level", ax: Axes | None = None) -> Axes:
        """Draw the p values from ``model.scan`` along the genome, with a line at 5e-8.

        Parameters
        ----------
        test : {"level", "slope", "any", "variability"}, default "level"
            The test whose p values are drawn.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return scans.manhattan(self._data, test, ax)

    def qq(self, test: str = "level", ax: Axes | None = None) -> Axes:
        """Draw the p values from ``model.scan`` against uniform ones, with a 95% band.

        Parameters
        ----------
        test : {"level", "slope", "any", "variability"}, default "level"
            The test whose p values are drawn.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return scans.qq(self._data, test, ax)

    def paths(
        self,
        variable: str | None = None,
        *,
        subjects: Any = None,
        max_subjects: int = 100,
        seed: int = 0,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a spaghetti plot of the observed values, with five subjects highlighted.

        Parameters
        ----------
        variable : str, optional
            The variable to use. It is needed only if the cohort has several.
        subjects : array-like, optional
            The ids of the subjects to show, or a boolean mask. The default is a random sample.
        max_subjects : int, default 100
            The size of the sample, if ``subjects`` is not given.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        ds = self._ds if subjects is None else select(self._ds, subjects)
        size = ds.sizes["subject"]
        if subjects is None:
            size = check_integer("max_subjects", max_subjects, 1)
        sample, ax = Sample(ds, variable, size, seed), style.axes(ax)
        block, times = sample.block, sample.time_scale.times(sample.block.time)
        for k, name in enumerate(sample.ids):
            rows = slice(*block.offsets[k : k + 2])
            look: dict[str, Any] = {"color": style.GREY, "alpha": 0.5, "lw": 0.6, "markersize": 2}
            if k < 5:
                label = style.literal(f"id {name}")
                look = {"zorder": 3, "markersize": 4, "label": label, **style.line(k)}
            ax.plot(times[rows], block.value[rows], marker="o", **look)
            censored = times[rows], block.value[rows], block.sides[rows]
            style.arrows(ax, *censored, color=look["color"], zorder=look.get("zorder", 2))
        ax.set_title(f"Observed values, {style.share(len(sample.ids), sample.overview.n_subjects)}")
        ax.set_ylabel(style.name_of(sample.variable, sample.attrs))
        style.time_axis(ax.xaxis, sample.time_scale)
        style.legend(ax, 3)
        return ax

    def design(
        self,
        variable: str | None = None,
        *,
        bins: int = 30,
        max_subjects: int = 20_000,
        seed: int = 0,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the design plot: how often each pair of times is observed in one subject.

        Where the plot is blank, the covariance can only be extrapolated.

        Parameters
        ----------
        variable : str, optional
            The variable to use. It is needed only if the cohort has several.
        bins : int, default 30
            The number of time bins along each axis; at most 2,000.
        max_subjects : int, default 20000
            A larger cohort is sampled down to this many subjects.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from matplotlib.colors import LogNorm

        sample = Sample(self._ds, variable, check_integer("max_subjects", max_subjects, 1), seed)
        block, ax = sample.block, style.axes(ax)
        edges = np.histogram_bin_edges(block.time, check_integer("bins", bins, 1, 2000))
        cells = np.minimum(np.searchsorted(edges, block.time, "right") - 1, bins - 1)
        visits = sparse.csr_array(
            (np.ones(len(cells)), (block.owners, cells)), (block.n_subjects, bins)
        )
        pairs = (visits.T @ visits).toarray() - np.diag(visits.sum(axis=0))
        times = sample.time_scale.times(edges)
        norm = LogNorm(1, max(pairs.max(), 10))
        mesh = ax.pcolormesh(
            times, times, np.ma.masked_equal(pairs, 0), cmap="viridis_r", norm=norm
        )
        name = style.name_of(sample.variable, sample.attrs, units=False)
        ax.figure.colorbar(mesh, ax=ax, label=f"pairs of {name} values")
        ax.set_title(f"Design plot\n{style.share(block.n_subjects, sample.overview.n_subjects)}")
        ax.set_aspect("equal")
        for axis in (ax.xaxis, ax.yaxis):
            style.time_axis(axis, sample.time_scale)
        return ax
