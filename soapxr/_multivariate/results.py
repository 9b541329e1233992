"""A multivariate model's results as xarray objects."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.shapes import as_cohort
from soapxr._core.notes import Note, codes_of
from soapxr._core.parameter_layout import slots_of
from soapxr._errors import SoapError, listing
from soapxr._multivariate.components import score_sizes
from soapxr._multivariate.model import MultivariateModel
from soapxr._multivariate.scoring import each_prediction, own_scores
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import SCORE_CELLS, Grid, blocks_for, columns_for
from soapxr._prediction.model import FittedModel
from soapxr._prediction.requests import given_terms, read_requests
from soapxr._prediction.results import Results
from soapxr._prediction.shared_results import Cohort, SharedResults, numbered, variance_table
from soapxr._types import Outside


class JointResults(SharedResults):
    """What a multivariate model computes, in the user's units."""

    _whole: MultivariateModel

    @property
    def _parts(self) -> list[Results]:
        return [Results(FittedModel.of(fitted)) for fitted in self._fits]

    @property
    def variables(self) -> list[str]:
        """The names of the variables fitted."""
        return [fitted.variable for fitted in self._fits]

    @property
    def n_components(self) -> int:
        """The number of multivariate components, which is the sum over the variables."""
        return sum(part.n_components for part in self._parts)

    @property
    def transform(self) -> dict[str, str | None]:
        """A dict of each variable's transform: ``"log"``, ``"sqrt"`` or None."""
        return {part.variable: part.transform for part in self._parts}

    @property
    def notes(self) -> list[Note]:
        """The notes of every variable's fit, each beginning with the variable's name."""
        notes = [Note(n.code, f"{f.variable}: {n}") for f in self._fits for n in f.notes]
        if self._whole.confirms_extremes and "outliers" in codes_of(notes):
            text = (
                "Those counts are for each variable alone. If a related variable confirms an "
                "outlier, the multivariate curves follow it, and the plots draw it as a dot."
            )
            notes.append(Note("confirmed_outliers", text))
        return notes

    def components(
        self,
        times: Any = None,
        derivative: int = 0,
        *,
        centred: bool = False,
        outside: Outside = "clamp",
    ) -> xr.DataArray:
        """Return the multivariate components, which have one part for each variable.

        Each part is on its variable's own scale, after any transform. The components are
        orthonormal once each variable is divided by its standard deviation. Scores times components
        approximate the curves or, with ``centred``, the curves minus their means.

        Parameters
        ----------
        times : array-like, optional
            The times at which to evaluate, on the model's time scale; at most 2 million. The
            default is 101 evenly spaced times over the domain.
        derivative : int, default 0
            The order of the derivative with respect to time, from 0 to 3. For calendar time,
            derivatives are per day.
        centred : bool, default False
            Whether to use the principal components of the curves about their mean, as in PACE,
            rather than the uncentred components.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The components, with the dimensions ``(component, variable, time)``, numbered from 1.
        """
        grid, (axes, _, sizes) = Grid(self._fitted, times, outside), self._whole.axes(centred)
        weights = axes / sizes[:, None]
        slots = slots_of([fitted.reported.components for fitted in self._fits])
        values = [
            grid.derivatives(derivative, f)[-1] @ f.reported.components @ weights[slot]
            for f, slot in zip(self._fits, slots, strict=True)
        ]
        coords = numbered("component", self.n_components) | {"variable": self._whole.variables}
        coords |= grid.coords
        return self._scaled(
            xr.DataArray(np.transpose(values, (2, 0, 1)), coords, tuple(coords), "components"),
            transformed=True,
        )

    def variance_explained(self, *, centred: bool = True) -> xr.Dataset:
        """Return the variance that each multivariate component explains.

        Each variable is first divided by its standard deviation.

        Parameters
        ----------
        centred : bool, default True
            Whether to use the centred components. If False, ``variance`` is the mean square of each
            uncentred score, which includes its mean.

        Returns
        -------
        xarray.Dataset
            ``variance``, ``share`` and ``cumulative`` share, with the dimension ``component``.
        """
        left = score_sizes(self._fits) ** 2 @ [fitted.variance_left for fitted in self._fits]
        return self._scaled(
            variance_table(self._whole.axes(centred)[1] ** 2, float(left)), transformed=True
        )

    def correlation(self, time: Any = None, *, outside: Outside = "clamp") -> xr.DataArray:
        """Return the correlations between the variables' true values at the same time.

        Covariates are held fixed, and measurement noise is not included.

        Parameters
        ----------
        time : scalar or array-like, optional
            One time or several. The default is 101 evenly spaced times over the domain.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The correlations, with the dimensions ``(time, variable, other_variable)``. A scalar
            ``time`` gives no time dimension.
        """
        grid = Grid(self._fitted, time, outside)
        values = self._whole.covariance_at(grid.times)
        unit = (np.einsum("ijj->ij", values) + 1e-300) ** -0.5
        values = values * unit[:, :, None] * unit[:, None]
        values[:, range(len(self._fits)), range(len(self._fits))] = 1
        values = self._whole.nearest_correlation(values)
        values[~grid.domain.usable(grid.times)] = np.nan
        coords = grid.coords | dict.fromkeys(["variable", "other_variable"], self._whole.variables)
        result = xr.DataArray(values, coords, tuple(coords), "correlation")
        return self._scaled(
            result if time is None or np.ndim(time) else result.isel(time=0), transformed=True
        )

    def scores(
        self, ds: Cohort, *, centred: bool = False, outside: Outside = "clamp"
    ) -> xr.DataArray:
        """Estimate each subject's scores on the multivariate components.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        centred : bool, default False
            Whether to use the principal components of the curves about their mean, as in PACE,
            rather than the uncentred components.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The scores, with the dimensions ``(subject, component)``. The result is lazy if the
            cohort is.
        """
        task = partial(own_scores, self._whole, Domain(self._fitted, outside))
        blocks, (axes, _, sizes) = self._blocks(ds, SCORE_CELLS), self._whole.axes(centred)
        own = blocks.per_subject(task, self.n_components)
        own = own - np.concatenate([f.centre for f in self._fits]) if centred else own
        coords = {"subject": blocks.ids} | numbered("component", self.n_components)
        return self._scaled(
            xr.DataArray(own @ (sizes[:, None] * axes), coords, tuple(coords), "scores"),
            transformed=True,
        )

    def predict(
        self, ds: Cohort, at: Any, level: float | None = None, *, outside: Outside = "clamp"
    ) -> xr.Dataset:
        """Predict measurements of given subjects at given times, using all variables.

        Parameters
        ----------
        ds : xarray.Dataset
            A cohort that holds the subjects' known values. It need not be the cohort that was
            fitted.
        at : pandas.DataFrame or xarray.Dataset
            A table with the columns ``subject`` and ``time``, or a cohort. An optional ``variable``
            column names the one variable to predict in each row. Times are on the model's time
            scale, or are dates, which are converted through each subject's origin. A column
            for a covariate that changes over time asks what the value would be with that covariate
            at that time; an empty cell keeps the recorded one.
        level : float, optional
            The coverage of a prediction interval, such as 0.9, which includes the measurement
            noise. By default there is no interval.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.Dataset
            ``estimate``, and with a ``level`` also ``lower`` and ``upper``, in the original units.
            The dimensions are ``(row, variable)``, or only ``row`` if ``at`` has a ``variable``
            column. The result is lazy if the cohort is.
        """
        names, ds, first = columns_for(level), as_cohort(ds), self._fitted
        domain, blocks = Domain(first, outside), blocks_for(self._fits, ds, len(self._fits))
        positions, times, shown = read_requests(ds, at, first.time_scale)
        domain.usable(times)  # warns or raises now, even if the result is lazy
        task = partial(each_prediction, self._whole, domain, level)
        given = given_terms(at, first.design, len(times))
        coords = {"subject": ("row", blocks.ids[positions].to_numpy()), "time": ("row", shown)}
        if "variable" in (at.columns if isinstance(at, pd.DataFrame) else at.variables):
            wanted = np.asarray(at["variable"], object)
            if ((places := pd.Index(self.variables).get_indexer(wanted)) < 0).any():
                raise SoapError(
                    f"at names the variable {listing(pd.unique(wanted[places < 0]))}; the model "
                    f"has {listing(self.variables)}."
                )
            data = blocks.per_request(
                task, len(names), positions, np.column_stack([times, places, given])
            )
            rows = {name: ("row", data[:, k]) for k, name in enumerate(names)}
            return self._scaled(xr.Dataset(rows, coords | {"variable": ("row", wanted)}))
        shape = len(times), len(self._fits)
        row, places = np.indices(shape).reshape(2, -1)
        asked = positions[row], np.column_stack([times[row], places, given[row]])
        data, dims = blocks.per_request(task, len(names), *asked), ("row", "variable")
        columns = {name: (dims, data[:, k].reshape(shape)) for k, name in enumerate(names)}
        return self._scaled(xr.Dataset(columns, coords | {"variable": self._whole.variables}))
