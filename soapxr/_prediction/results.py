"""A fitted model's results as xarray objects."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import brentq

from soapxr._cohort.layout import RESERVED
from soapxr._cohort.shapes import as_cohort
from soapxr._estimation.candidates import SELECTION_COLUMNS
from soapxr._prediction import scoring
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import SCORE_CELLS, Grid, columns_for
from soapxr._prediction.requests import read_requests
from soapxr._prediction.shared_results import Cohort, SharedResults, numbered, variance_table
from soapxr._types import Array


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
        """The number of components."""
        return self._fitted.reported.rank

    @property
    def n_basis(self) -> int:
        """The number of cubic B-splines."""
        return self._fitted.basis.size

    @property
    def smoothing(self) -> Array:
        """Each component's smoothing parameter, as `fit` takes it.

        Components that come from the serial terms repeat the last one's.
        """
        fitted, own = self._fitted, self._fitted.smoothing
        more = max(self.n_components - len(own), 0) if fitted.serial_in_curves else 0
        return np.asarray(np.pad(own, (0, more), mode="edge") * fitted.basis.smoothing_unit())

    @property
    def noise_variance(self) -> float:
        """The variance of the noise and the serial terms; for least squares, the mean square.

        `residual_correlation` splits it. The serial terms are part of the true curves.
        """
        return self._fitted.noise * self._fitted.basis.scale**2

    @property
    def residual_correlation(self) -> dict[str, float] | None:
        """The serial part of `noise_variance` (variance, range, noise_variance), or None.

        The range is the gap at which its correlation falls to 1 / e.
        """
        residual, basis = self._fitted.predictor.residual, self._fitted.basis
        if not residual.n_serial:
            return None
        shares, ranges = np.array(residual.variances) / sum(residual.variances), residual.ranges
        reach = brentq(
            lambda gap: shares @ np.exp(1 - gap / np.array(ranges)) - 1,
            min(ranges) / 2,
            max(ranges) * 2,
            xtol=1e-300,
        )
        return {
            "variance": float(sum(residual.variances) * basis.scale**2),
            "range": float(reach * basis.length),
            "noise_variance": float(residual.noise * basis.scale**2),
        }

    @property
    def transform(self) -> str | None:
        """The scale of the components, scores and variances: "log", "sqrt" or None."""
        return self._fitted.row_filter.transform.name

    @property
    def bounds(self) -> tuple[float | None, float | None] | None:
        """The bounds given to `fit`."""
        low, high = (end if np.isfinite(end) else None for end in self._fitted.row_filter.bounds)
        return None if low is None and high is None else (low, high)

    @property
    def notes(self) -> list[str]:
        """What to know before relying on this fit, a sentence or two each."""
        return list(self._fitted.notes)

    @property
    def n_subjects(self) -> int:
        """How many subjects had a value to fit."""
        return self._fitted.counts["subjects"]

    @property
    def n_observations(self) -> int:
        """How many values were fitted."""
        return self._fitted.counts["observations"]

    @property
    def n_missing(self) -> int:
        """How many NaN values were skipped."""
        return self._fitted.counts["missing"]

    @property
    def history(self) -> pd.DataFrame:
        """One row per pass over the whole cohort: objective, distance and seconds."""
        rows = self._fitted.history
        index = pd.RangeIndex(1, len(rows) + 1, name="pass")
        return pd.DataFrame(rows.copy(), index, ["objective", "distance", "seconds"])

    @property
    def selection(self) -> pd.DataFrame:
        """One row per candidate compared, with its criterion and whether it was chosen."""
        table = pd.DataFrame(self._fitted.compared, columns=list(SELECTION_COLUMNS))
        return table.astype({"smoothing": float, "value": float, "chosen": bool})

    def components(
        self,
        times: Any = None,
        derivative: int = 0,
        *,
        centred: bool = False,
        outside: str = "clamp",
    ) -> xr.DataArray:
        """The components (component, time), orthonormal over the domain.

        They describe the curves themselves, so the first is mostly the mean. With `centred`, they
        are the principal components of the curves about their mean, as in PACE.
        """
        fitted = self._fitted
        grid = Grid(fitted, times, outside)
        values = grid.derivatives(derivative)[-1] @ fitted.reported.components / fitted.score_unit
        values = values @ fitted.centred_axes()[0] if centred else values
        coords = numbered("component", self.n_components) | grid.coords
        return xr.DataArray(values.T, coords, tuple(coords), "components")

    def covariance(self, times: Any = None, *, outside: str = "clamp") -> xr.DataArray:
        """The covariance (time, other_time) of the true curves: serial terms, but no noise."""
        fitted, grid = self._fitted, Grid(self._fitted, times, outside)
        grid.check_pairs()
        (splines,), time = grid.derivatives(0), grid.coords
        loadings = splines @ fitted.estimate.curves[:, 1:]
        values, inside = loadings @ loadings.T, np.clip(grid.times, *fitted.domain)
        if fitted.serial_in_curves:
            values += fitted.specification.serial(inside[:, None] - inside) * fitted.basis.scale**2
        coords = time | {"other_time": ("other_time", *time["time"][1:])}
        return xr.DataArray(values, coords, ("time", "other_time"), "covariance")

    def correlation(self, times: Any = None, *, outside: str = "clamp") -> xr.DataArray:
        """The correlation (time, other_time) of the true curves."""
        covariance = self.covariance(times, outside=outside)
        deviation = np.sqrt(np.diag(covariance.values))
        deviation = np.where(deviation > 0, deviation, np.nan)
        return (covariance / np.outer(deviation, deviation)).clip(-1, 1).rename("correlation")

    def variance_explained(self, *, centred: bool = True) -> xr.Dataset:
        """Per component: variance, share and cumulative share of the true curves' variance.

        The shares add up to less than 1 where serial terms move faster than the components. By
        default they belong to the centred components. Otherwise "variance" is the mean square of
        each uncentred score, the mean included.
        """
        fitted = self._fitted
        squares = fitted.centred_axes()[1] ** 2 if centred else (fitted.reported.mixing**2).sum(1)
        return variance_table(squares, fitted.variance_left, fitted.score_unit)

    def scores(self, ds: Cohort, *, centred: bool = False, outside: str = "clamp") -> xr.DataArray:
        """Each subject's scores (subject, component) on the components, or on the centred ones."""
        task = partial(scoring.scores, self._fitted, Domain(self._fitted, outside), centred)
        rough = bool(self._fitted.estimate.residual.n_serial)
        blocks = self._blocks(ds, rough * SCORE_CELLS)
        coords = {"subject": blocks.ids} | numbered("component", self.n_components)
        data = blocks.per_subject(task, self.n_components)
        return xr.DataArray(data, coords, ("subject", "component"), "scores")

    def predict(
        self, ds: Cohort, at: Any, level: float | None = None, *, outside: str = "clamp"
    ) -> xr.Dataset:
        """A measurement for each row of `at` (subject, time), given the subjects' values in `ds`.

        A `level` such as 0.9 adds lower and upper, an interval for the measurement, noise included.
        """
        fitted, names, ds = self._fitted, columns_for(level), as_cohort(ds, self.variable)
        domain, blocks = Domain(fitted, outside), self._blocks(ds, 1)
        positions, times, shown = read_requests(ds, at, fitted.time_scale)
        domain.usable(times)  # speaks up now, even if the result is lazy
        task = partial(scoring.predictions, fitted, domain, level)
        data = blocks.per_request(task, len(names), positions, times)
        return xr.Dataset(
            {name: ("row", data[:, k], fitted.labels) for k, name in enumerate(names)},
            {"subject": ("row", blocks.ids[positions].to_numpy()), "time": ("row", shown)},
        )

    def residuals(self, ds: Cohort, *, outside: str = "clamp") -> xr.Dataset:
        """A cohort of fitted, residual, standardised, weight and gross, by observation.

        fitted lies on the subject's trajectory. standardised is the value less its prediction from
        the subject's other values, in standard deviations; beyond about 4 it deserves a look.
        weight is the value's weight in the subject's curve: 0 if it is left out, and between 0 and
        1 if it may or may not be real. gross marks the outliers that the fit left out.
        """
        ds, names = as_cohort(ds, self.variable), scoring.RESIDUAL_COLUMNS
        task = partial(scoring.residuals, self._fitted, Domain(self._fitted, outside))
        blocks = self._blocks(ds, 1)
        ds, data = blocks.cohort, blocks.per_row(task, len(names))
        frame = ds[[name for name in RESERVED if name in ds.variables]]
        frame = frame.assign({name: ("obs", data[:, k]) for k, name in enumerate(names)})
        return frame.assign(gross=frame["gross"] == 1)

    def outlyingness(self, ds: Cohort, *, outside: str = "clamp") -> xr.DataArray:
        """How unusual each subject's values are together (subject), as a standard normal score."""
        task = partial(scoring.outlyingness, self._fitted, Domain(self._fitted, outside))
        blocks = self._blocks(ds, 1)
        data = blocks.per_subject(task, 1)[:, 0]
        return xr.DataArray(data, {"subject": blocks.ids}, "subject", "outlyingness")
