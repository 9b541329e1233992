"""A model as users meet it: every kind of result, and the attributes of one variable's fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import brentq

from soapxr._core.notes import Note
from soapxr._estimation.candidates import SELECTION_COLUMNS
from soapxr._prediction.components import Components
from soapxr._prediction.diagnostics import Diagnostics
from soapxr._prediction.draws import Draws
from soapxr._prediction.means import Means
from soapxr._prediction.model import FittedModel
from soapxr._prediction.predictions import Predictions
from soapxr._prediction.residuals import Residuals
from soapxr._prediction.summaries import Summaries
from soapxr._prediction.trajectories import Trajectories
from soapxr._types import Array, Outside


class Results(
    Means, Components, Trajectories, Predictions, Draws, Summaries, Residuals, Diagnostics
):
    """What a model of one variable or of several computes."""

    @property
    def _parts(self) -> list[VariableResults]:
        """Each variable's model alone."""
        return [VariableResults(FittedModel.of(fitted)) for fitted in self._fits]


class VariableResults(Results):
    @property
    def method(self) -> str:
        """The estimator: "shrinkage" or "least_squares"."""
        return self._fitted.method

    @property
    def variable(self) -> str:
        """The name of the variable fitted."""
        return self._fitted.variable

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
        if not sum(residual.variances):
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
        return None if self._fitted.family else self._fitted.row_filter.transform.name

    @property
    def family(self) -> str:
        """The kind of values: ``"normal"``, ``"binary"``, ``"ordinal"`` or ``"count"``."""
        return self._fitted.family.kind if self._fitted.family else "normal"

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
        ``value`` and ``chosen``. A candidate is not finished once a comparison is decided, so the
        values of those that lost clearly are only rough.
        """
        table = pd.DataFrame(self._fitted.compared, columns=list(SELECTION_COLUMNS))
        return table.astype({"smoothing": float, "value": float, "chosen": bool})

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
        found = (covariance / np.outer(deviation, deviation)).clip(-1, 1)
        return found.rename("correlation").assign_attrs(covariance.attrs)
