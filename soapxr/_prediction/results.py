"""A fitted model's results as xarray objects."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import brentq

from soapxr._cohort.censoring import sides_of
from soapxr._cohort.layout import RESERVED, with_storage_encoding
from soapxr._cohort.shapes import as_cohort
from soapxr._cohort.writing import CHUNKS
from soapxr._core.notes import Note
from soapxr._estimation.candidates import SELECTION_COLUMNS
from soapxr._prediction import scoring
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import SCORE_CELLS, Grid, columns_for
from soapxr._prediction.requests import given_terms, read_requests
from soapxr._prediction.shared_results import Cohort, SharedResults, numbered, variance_table
from soapxr._types import Array, Outside


class Results(SharedResults):
    """What a fitted model computes, in the user's units."""

    @property
    def method(self) -> str:
        """The estimator: "shrinkage" or "least_squares"."""
        return self._fitted.method

    @property
    def variable(self) -> str:
        """The name of the variable fitted."""
        return self._fitted.variable

    @property
    def n_components(self) -> int:
        """The number of components that the model reports."""
        return self._fitted.reported.rank

    @property
    def n_basis(self) -> int:
        """The number of cubic B-splines."""
        return self._fitted.basis.size

    @property
    def smoothing(self) -> Array:
        """Each component's smoothing parameter, in the units that ``fit`` takes.

        Components that come from the serial terms repeat the value of the last fitted component.
        """
        fitted, own = self._fitted, self._fitted.smoothing
        more = max(self.n_components - len(own), 0) if fitted.serial_in_curves else 0
        return np.asarray(np.pad(own, (0, more), mode="edge") * fitted.basis.smoothing_unit())

    @property
    def noise_variance(self) -> float:
        """The variance of the measurement noise and the serial terms together.

        ``residual_correlation`` splits it into those two parts. The serial terms belong to the true
        curves. For least squares this is the mean squared residual.
        """
        return self._fitted.noise * self._fitted.basis.scale**2

    @property
    def residual_correlation(self) -> dict[str, float] | None:
        """The split of ``noise_variance`` as a dict, or None if there are no serial terms.

        ``"variance"`` is the variance of the serial terms, ``"range"`` is the time lag at which
        their correlation falls to 1/e, and ``"noise_variance"`` is the variance of the measurement
        noise alone.
        """
        residual, basis = self._fitted.predictor.residual, self._fitted.basis
        if not residual.n_serial:
            return None
        shares, ranges = np.array(residual.variances) / sum(residual.variances), residual.ranges
        gaps, lengths = (min(ranges) / 2, max(ranges) * 2), np.array(ranges)
        reach = brentq(lambda gap: shares @ np.exp(1 - gap / lengths) - 1, *gaps, xtol=1e-300)
        return {
            "variance": float(sum(residual.variances) * basis.scale**2),
            "range": float(reach * basis.length),
            "noise_variance": float(residual.noise * basis.scale**2),
        }

    @property
    def transform(self) -> str | None:
        """The scale of the components, scores and variances: ``"log"``, ``"sqrt"`` or None."""
        return self._fitted.row_filter.transform.name

    @property
    def bounds(self) -> tuple[float | None, float | None] | None:
        """The bounds ``(low, high)`` that were given to ``fit``, or None."""
        low, high = (end if np.isfinite(end) else None for end in self._fitted.row_filter.bounds)
        return None if low is None and high is None else (low, high)

    @property
    def notes(self) -> list[Note]:
        """A list of remarks to read before relying on this fit.

        The repr shows them. Those that put the results at risk were also issued as warnings.
        """
        return list(self._fitted.notes)

    @property
    def n_subjects(self) -> int:
        """The number of subjects that had at least one value."""
        return self._fitted.counts["subjects"]

    @property
    def n_observations(self) -> int:
        """The number of non-missing values in the fitted cohort, including excluded ones.

        ``notes`` says how many were excluded, and why.
        """
        return self._fitted.counts["observations"]

    @property
    def n_missing(self) -> int:
        """The number of missing (NaN) values, which the fit skipped."""
        return self._fitted.counts["missing"]

    @property
    def history(self) -> pd.DataFrame:
        """A DataFrame with one row for each pass over the whole cohort.

        The columns are ``objective``, ``distance`` (what remains to convergence, in standard
        errors) and ``seconds``. If the sample used for model selection was the whole cohort, the
        passes made during selection share one time stamp.
        """
        rows = self._fitted.history
        index = pd.RangeIndex(1, len(rows) + 1, name="pass")
        return pd.DataFrame(rows.copy(), index, ["objective", "distance", "seconds"])

    @property
    def selection(self) -> pd.DataFrame:
        """A DataFrame with one row for each candidate that model selection compared.

        The columns are ``choice``, ``n_components``, ``n_basis``, ``smoothing``, ``criterion``,
        ``value`` and ``chosen``.
        """
        table = pd.DataFrame(self._fitted.compared, columns=list(SELECTION_COLUMNS))
        return table.astype({"smoothing": float, "value": float, "chosen": bool})

    def components(
        self,
        times: Any = None,
        derivative: int = 0,
        *,
        centred: bool = False,
        outside: Outside = "clamp",
    ) -> xr.DataArray:
        """Return the component functions, which are orthonormal over the domain.

        By default they describe the curves themselves, so the first is close to the shape of the
        mean. Under a transform they are on the transformed scale.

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
            The components, with the dimensions ``(component, time)``, numbered from 1.

        See Also
        --------
        scores : Each subject's coefficients on the components.

        Examples
        --------
        >>> import soapxr
        >>> model = soapxr.datasets.simulate(200).soap.fit(n_components=2)
        >>> model.components(centred=True).shape
        (2, 101)
        """
        fitted = self._fitted
        grid = Grid(fitted, times, outside)
        values = grid.derivatives(derivative)[-1] @ fitted.reported.components / fitted.score_unit
        values = values @ fitted.centred_axes()[0] if centred else values
        coords = numbered("component", self.n_components) | grid.coords
        return self._scaled(
            xr.DataArray(values.T, coords, tuple(coords), "components"), transformed=True
        )

    def covariance(self, times: Any = None, *, outside: Outside = "clamp") -> xr.DataArray:
        """Return the covariance function of the true curves.

        It includes the serial terms but not the measurement noise. Under a transform it is on the
        transformed scale.

        Parameters
        ----------
        times : array-like, optional
            The times at which to evaluate; at most 10,000. The default is 101 evenly spaced times
            over the domain.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The covariances, with the dimensions ``(time, other_time)``.
        """
        fitted, grid = self._fitted, Grid(self._fitted, times, outside)
        grid.check_pairs()
        (splines,), time = grid.derivatives(0), grid.coords
        loadings = splines @ fitted.estimate.curves[:, 1:]
        values, inside = loadings @ loadings.T, np.clip(grid.times, *fitted.domain)
        if fitted.serial_in_curves:
            values += fitted.specification.serial(inside[:, None] - inside) * fitted.basis.scale**2
        coords = time | {"other_time": ("other_time", *time["time"][1:])}
        return self._scaled(
            xr.DataArray(values, coords, ("time", "other_time"), "covariance"), transformed=True
        )

    def correlation(self, times: Any = None, *, outside: Outside = "clamp") -> xr.DataArray:
        """Return the correlation function of the true curves.

        It includes the serial terms but not the measurement noise.

        Parameters
        ----------
        times : array-like, optional
            The times at which to evaluate; at most 10,000. The default is 101 evenly spaced times
            over the domain.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The correlations, with the dimensions ``(time, other_time)``. They are NaN at times
            where the curves have no variance.
        """
        covariance = self.covariance(times, outside=outside)
        deviation = np.sqrt(np.diag(covariance.values))
        deviation = np.where(deviation > 0, deviation, np.nan)
        return (
            (covariance / np.outer(deviation, deviation))
            .clip(-1, 1)
            .rename("correlation")
            .assign_attrs(covariance.attrs)
        )

    def variance_explained(self, *, centred: bool = True) -> xr.Dataset:
        """Return the variance that each component explains.

        Shares are relative to the total variance of the true curves, so they add up to less than 1
        if the serial terms vary faster than the components can.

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
        fitted = self._fitted
        squares = fitted.centred_axes()[1] ** 2 if centred else (fitted.reported.mixing**2).sum(1)
        return self._scaled(
            variance_table(squares, fitted.variance_left, fitted.score_unit), transformed=True
        )

    def scores(
        self, ds: Cohort, *, centred: bool = False, outside: Outside = "clamp"
    ) -> xr.DataArray:
        """Estimate each subject's component scores.

        A score is the expected inner product of the subject's true curve with a component, given
        the subject's values. A least-squares model gives least-squares scores instead. Under a
        transform, scores are on the transformed scale.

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

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds.soap.fit(n_components=2).scores(ds, centred=True).shape
        (200, 2)
        """
        task = partial(scoring.scores, self._fitted, Domain(self._fitted, outside), centred)
        blocks = self._blocks(ds, SCORE_CELLS if self._fitted.estimate.residual.n_serial else 0)
        coords = {"subject": blocks.ids} | numbered("component", self.n_components)
        data = blocks.per_subject(task, self.n_components)
        return self._scaled(
            xr.DataArray(data, coords, ("subject", "component"), "scores"), transformed=True
        )

    def predict(
        self, ds: Cohort, at: Any, level: float | None = None, *, outside: Outside = "clamp"
    ) -> xr.Dataset:
        """Predict measurements of given subjects at given times.

        Predictions are in the original units; under a transform they are medians.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that holds the subjects' known values. It need not be the cohort that was
            fitted.
        at : pandas.DataFrame or xarray.Dataset
            A table with the columns ``subject`` and ``time``, or a cohort. Times are on the model's
            time scale, or are dates, which are converted through each subject's origin. A column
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
            ``estimate``, and with a ``level`` also ``lower`` and ``upper``, along the dimension
            ``row`` in the order of ``at``. The result is lazy if the cohort is.

        See Also
        --------
        trajectories : Estimate the true curves on a common grid of times.

        Examples
        --------
        >>> import pandas as pd
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> at = pd.DataFrame({"subject": [3, 7], "time": [0.5, 0.9]})
        >>> ds.soap.fit().predict(ds, at, level=0.9)["upper"].shape
        (2,)
        """
        fitted, names, ds = self._fitted, columns_for(level), as_cohort(ds, self.variable)
        domain, blocks = Domain(fitted, outside), self._blocks(ds, 1)
        positions, times, shown = read_requests(ds, at, fitted.time_scale)
        domain.usable(times)  # warns or raises now, even if the result is lazy
        task = partial(scoring.predictions, fitted, domain, level)
        asked = np.column_stack([times, given_terms(at, fitted.design, len(times))])
        data = blocks.per_request(task, len(names), positions, asked)
        return self._scaled(
            xr.Dataset(
                {name: ("row", data[:, k], fitted.labels) for k, name in enumerate(names)},
                {"subject": ("row", blocks.ids[positions].to_numpy()), "time": ("row", shown)},
            )
        )

    def residuals(self, ds: Cohort, *, outside: Outside = "clamp") -> xr.Dataset:
        """Return the fitted value, residuals and outlier status of each observation.

        The result has these variables:

        * ``fitted``: the subject's trajectory at the time of the observation.
        * ``residual``: the observed value minus ``fitted``.
        * ``standardised``: the leave-one-out residual in standard deviations. It compares the value
          with its prediction from the subject's other values. Values beyond about 4 are worth
          checking.
        * ``weight``: the weight of the value in the subject's curve. It is 0 for an excluded value,
          and between 0 and 1 for a value that may be an error.
        * ``gross``: True for an outlier or an out-of-bounds value, which the fit excludes.
        * ``censored``, if the variable has censored values: -1 or 1 for a value below or above its
          limit, and otherwise 0. The residuals of such a value are their expectations.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.Dataset
            A cohort with those variables along ``obs``. It is lazy if ``ds`` is.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds["value"][10] = 1000
        >>> bool(ds.soap.fit().residuals(ds)["gross"][10])
        True
        """
        ds, names = as_cohort(ds, self.variable), scoring.RESIDUAL_COLUMNS
        task = partial(scoring.residuals, self._fitted, Domain(self._fitted, outside))
        blocks = self._blocks(ds, 1)
        ds, data = blocks.cohort, blocks.per_row(task, len(names))
        frame = ds[[name for name in RESERVED if name in ds.variables]]
        frame = frame.assign({name: ("obs", data[:, k]) for k, name in enumerate(names)})
        frame = frame.assign(gross=frame["gross"] == 1).copy()
        if (sides := sides_of(ds, self.variable)) is not None:
            frame["censored"] = "obs", np.sign(np.nan_to_num(sides)).astype(np.float32)
        return self._scaled(with_storage_encoding(frame.chunk(CHUNKS) if blocks.lazy else frame))

    def outlyingness(self, ds: Cohort, *, outside: Outside = "clamp") -> xr.DataArray:
        """Measure how unusual each subject's values are, taken together.

        Outliers count here, even though the fit excludes them.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            One score for each ``subject``, which is standard normal under the model. High scores
            are unusual. The result is lazy if the cohort is.
        """
        task = partial(scoring.outlyingness, self._fitted, Domain(self._fitted, outside))
        blocks = self._blocks(ds, 1)
        data = blocks.per_subject(task, 1)[:, 0]
        return xr.DataArray(data, {"subject": blocks.ids}, "subject", "outlyingness")
