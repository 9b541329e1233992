"""The results that a model of one variable and a model of several compute alike."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.shapes import as_cohort
from soapxr._covariates.results import effect_curves
from soapxr._engine.graph import Blocks
from soapxr._errors import SoapError, check_flag
from soapxr._prediction import draws
from soapxr._prediction.grid import Grid, blocks_for, columns_for
from soapxr._prediction.model import FittedModel
from soapxr._prediction.trajectories import trajectories
from soapxr._prediction.units import curve_in_units
from soapxr._types import Array

Cohort = xr.Dataset | xr.DataArray
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


class SharedResults:
    def __init__(self, model: FittedModel) -> None:
        self._whole, self._fits, self._fitted = model, model.fits, model.fits[0]

    @property
    def domain(self) -> tuple[Any, Any]:
        """The first and last time covered."""
        start, end = self._fitted.time_scale.times(self._fitted.domain)
        return (start, end) if self._fitted.time_scale.calendar else (float(start), float(end))

    @property
    def covariates(self) -> list[str]:
        """The names of the covariates in the model."""
        return [each.name for each in self._fitted.design.covariates]

    @property
    def converged(self) -> bool:
        """Whether the fit met its tolerance."""
        return all(fitted.converged for fitted in self._fits)

    def mean(
        self,
        times: Any = None,
        derivative: int = 0,
        *,
        given: Mapping[str, Any] | None = None,
        outside: str = "clamp",
    ) -> xr.DataArray:
        """The population's mean curve (time); under a transform, its median.

        `given` fixes covariates, as in {"arm": "drug"}. The others stay at the cohort's average.
        """
        grid, found = Grid(self._fitted, times, outside), []
        for fitted in self._fits:
            mean = fitted.mean_curve + fitted.effect_curves @ fitted.design.at(given or {})
            curve = [each @ mean for each in grid.derivatives(derivative, fitted)]
            values, attrs = (
                curve_in_units(fitted.row_filter, curve),
                None if derivative else fitted.labels,
            )
            found.append(xr.DataArray(values, grid.coords, "time", "mean", attrs))
        return self._stacked(found)

    def effects(
        self,
        times: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        outside: str = "clamp",
    ) -> xr.Dataset:
        """The covariates' effects: estimate, lower and upper (term, time), and p_value (term).

        A number's effect is per unit, and a level's is against the first level; under a transform,
        on its scale. `simultaneous` bands hold a term's whole curve at once. The p value is for no
        effect at any time.
        """
        grid, found = Grid(self._fitted, times, outside), []
        if check_flag("simultaneous", simultaneous):
            grid.check_pairs()
        for fitted in self._fits:
            if fitted.effects is None:
                raise SoapError("This model has no covariates. Name them in fit(covariates=[...]).")
            (splines,) = grid.derivatives(0, fitted)
            found.append(effect_curves(fitted.effects, fitted.design, splines, level, simultaneous))
        return self._stacked(found).assign_coords(grid.coords)

    def support(self, times: Any = None) -> xr.DataArray:
        """How many subjects are under follow-up (time): between their first and last value.

        Counts are exact on the default grid and at shared visits, and interpolated elsewhere.
        """
        grid, found = Grid(self._fitted, times), []
        for fitted in self._fits:
            if fitted.follow_up is None:
                raise SoapError(
                    "A model saved in format 1 did not record its support. Fit it again."
                )
            counts = fitted.follow_up.counts_at(grid.times)
            found.append(xr.DataArray(counts, grid.coords, "time", "support"))
        return self._stacked(found)

    def trajectories(
        self,
        ds: Cohort,
        times: Any = None,
        derivative: int = 0,
        level: float | None = None,
        *,
        serial: bool | None = None,
        simultaneous: bool = False,
        outside: str = "clamp",
    ) -> xr.Dataset:
        """The best estimate of each subject's true curve: estimate (subject, time).

        Parameters
        ----------
        ds
            A cohort with the fitted variable.
        times
            By default, 101 even steps over the domain.
        derivative
            0 to 3. The curve has corners at the visits, so it is first smoothed over about one
            typical gap between them.
        level
            Such as 0.9: adds lower and upper, a band for the true noiseless value.
        serial
            False gives scores times components, which miss what is too fast for the components.
            That is the default for a model saved in formats 1 to 3, and True for any other.
        simultaneous
            Make the band hold the curve at all the times at once.
        outside
            "clamp", "nan" or "error", for times beyond the domain.

        Returns
        -------
        xarray.Dataset
            Lazy where the cohort is.
        """
        grid, places = Grid(self._fitted, times, outside), range(len(self._fits))
        found = self._curves(ds, grid, places, derivative, level, serial, simultaneous)
        return found.isel(self._whole.indexer, drop=True)

    def draw(
        self,
        ds: Cohort,
        times: Any = None,
        n_draws: int = 100,
        seed: int = 0,
        *,
        outside: str = "clamp",
    ) -> xr.DataArray:
        """Curves that each subject's true noiseless one could be (draw, subject, time).

        Their quantiles are the bands of `trajectories`. The fit's own error is drawn once for all
        subjects, so each draw is one possible cohort. A subject's draws depend on the
        seed and its id, and not on chunks or on the other subjects.
        """
        return draws.draw(
            self._whole, as_cohort(ds, self._fitted.variable), times, n_draws, seed, outside
        )

    def _curves(
        self, ds: Cohort, grid: Grid, places: Sequence[int], derivative: int, *options: Any
    ) -> xr.Dataset:
        """Of the variables at some places. The `options` are level, serial and simultaneous."""
        names, attrs = columns_for(options[0]), {} if derivative else self._whole.labels
        requests, cells = zip(
            *(grid.request(self._fits[v], derivative, *options) for v in places), strict=True
        )
        blocks, shape = self._blocks(ds, sum(cells)), (len(places), len(names), len(grid.times))
        task = partial(
            trajectories, self._whole, grid.domain, dict(zip(places, requests, strict=True))
        )
        data = blocks.per_subject(task, math.prod(shape)).reshape(blocks.n_subjects, *shape)
        coords = {"subject": blocks.ids, "variable": self._whole.variables[places]} | grid.coords
        bounds = {name: (tuple(coords), data[:, :, k], attrs) for k, name in enumerate(names)}
        return xr.Dataset(bounds, coords)

    def _blocks(self, ds: Cohort, cells_per_subject: int) -> Blocks:
        cells = cells_per_subject + self._whole.correlation.size
        return blocks_for(self._fits, as_cohort(ds, self._fitted.variable), cells)

    def _stacked(self, found: list[Labelled]) -> Labelled:
        names = pd.Index(self._whole.variables, object, name="variable")
        whole = xr.concat(found, names, combine_attrs="drop_conflicts")
        return whole.isel(self._whole.indexer, drop=True)


def numbered(name: str, count: int) -> dict[str, Any]:
    """A coordinate that counts from 1."""
    return {name: np.arange(1, count + 1)}


def variance_table(squares: Array, left: float, unit: float = 1.0) -> xr.Dataset:
    """From the components' variances, and the variance that they leave."""
    share = squares / (squares.sum() + left or 1.0)
    columns = {"variance": squares * unit**2, "share": share, "cumulative": share.cumsum()}
    table = {name: ("component", column) for name, column in columns.items()}
    return xr.Dataset(table, numbered("component", len(squares)))
