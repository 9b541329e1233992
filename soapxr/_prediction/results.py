"""A fitted model's results as xarray objects."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import brentq

from soapxr._cohort.layout import RESERVED
from soapxr._cohort.shapes import as_cohort
from soapxr._core.intervals import within
from soapxr._covariates.results import effect_curves
from soapxr._engine.graph import Blocks
from soapxr._errors import SoapError
from soapxr._estimation.candidates import SELECTION_COLUMNS
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction import draws, scoring
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import SCORE_CELLS, Grid, blocks_for, columns_for
from soapxr._prediction.requests import read_requests
from soapxr._prediction.trajectories import trajectories
from soapxr._prediction.units import curve_in_units
from soapxr._types import Array

Cohort = xr.Dataset | xr.DataArray


class Results:
    """What a fitted model computes, in the user's units."""

    def __init__(self, fitted: VariableFit) -> None:
        self._fitted = fitted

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
    def domain(self) -> tuple[Any, Any]:
        """The first and last time covered."""
        start, end = self._fitted.time_scale.times(self._fitted.domain)
        return (start, end) if self._fitted.time_scale.calendar else (float(start), float(end))

    @property
    def smoothing(self) -> Array:
        """Each component's smoothing parameter, as `fit` takes it.

        Components that come from the serial terms repeat the last one's.
        """
        fitted, own = self._fitted, self._fitted.smoothing
        more = 0 if fitted.is_old else max(self.n_components - len(own), 0)
        return np.asarray(np.pad(own, (0, more), mode="edge") * fitted.basis.smoothing_unit())

    @property
    def converged(self) -> bool:
        """Whether the fit met its tolerance."""
        return self._fitted.converged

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
    def covariates(self) -> list[str]:
        """The names of the covariates in the model."""
        return [each.name for each in self._fitted.design.covariates]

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
        return xr.DataArray(
            values.T, self._numbered() | grid.coords, ("component", "time"), "components"
        )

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
        fitted, grid = self._fitted, Grid(self._fitted, times, outside)
        mean = fitted.mean_curve + fitted.effect_curves @ fitted.design.at(given or {})
        values = curve_in_units(
            fitted.row_filter, [each @ mean for each in grid.derivatives(derivative)]
        )
        return xr.DataArray(values, grid.coords, "time", "mean", self._labels(derivative))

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
        return effect_curves(self._fitted, Grid(self._fitted, times, outside), level, simultaneous)

    def support(self, times: Any = None) -> xr.DataArray:
        """How many subjects are under follow-up (time): between their first and last value.

        Counts are exact on the default grid and at shared visits, and interpolated elsewhere.
        """
        if (follow_up := self._fitted.follow_up) is None:
            raise SoapError("A model saved in format 1 did not record its support. Fit it again.")
        grid = Grid(self._fitted, times)
        numbers, time = grid.times, grid.coords
        slack = 1e-9 * np.ptp(self._fitted.domain)  # dates do not come back to the last bit
        nearest = follow_up.times[np.searchsorted(follow_up.times[:-1], numbers - slack)]
        numbers = np.where(np.abs(nearest - numbers) <= slack, nearest, numbers)
        counts = follow_up.followed(numbers) * within(numbers, tuple(follow_up.times[[0, -1]]))
        return xr.DataArray(counts.astype(np.int64), time, "time", "support")

    def covariance(self, times: Any = None, *, outside: str = "clamp") -> xr.DataArray:
        """The covariance (time, other_time) of the true curves: serial terms, but no noise."""
        fitted, grid = self._fitted, Grid(self._fitted, times, outside)
        grid.check_pairs()
        (splines,), time = grid.derivatives(0), grid.coords
        loadings = splines @ fitted.estimate.curves[:, 1:]
        values, inside = loadings @ loadings.T, np.clip(grid.times, *fitted.domain)
        if not fitted.is_old:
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
        share = squares / (squares.sum() + fitted.variance_left or 1.0)
        columns = {
            "variance": squares * fitted.score_unit**2,
            "share": share,
            "cumulative": share.cumsum(),
        }
        return xr.Dataset({name: ("component", v) for name, v in columns.items()}, self._numbered())

    def scores(self, ds: Cohort, *, centred: bool = False, outside: str = "clamp") -> xr.DataArray:
        """Each subject's scores (subject, component) on the components, or on the centred ones."""
        task = partial(scoring.scores, self._fitted, Domain(self._fitted, outside), centred)
        rough = bool(self._fitted.estimate.residual.n_serial)
        blocks = self._blocks(ds, self.n_components**2 + rough * SCORE_CELLS)
        coords = {"subject": blocks.ids} | self._numbered()
        data = blocks.per_subject(task, self.n_components)
        return xr.DataArray(data, coords, ("subject", "component"), "scores")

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
        grid, names = Grid(self._fitted, times, outside), columns_for(level)
        request, cells = grid.request(self._fitted, derivative, level, serial, simultaneous)
        count, width, time = len(grid.times), len(names) * len(grid.times), grid.coords
        blocks = self._blocks(ds, cells)
        task = partial(trajectories, self._fitted, grid.domain, {0: request})
        data, attrs = blocks.per_subject(task, width), self._labels(derivative)
        variables = {
            name: (("subject", "time"), data[:, k * count : (k + 1) * count], attrs)
            for k, name in enumerate(names)
        }
        return xr.Dataset(variables, {"subject": blocks.ids} | time)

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
        found = draws.draw(
            self._fitted, as_cohort(ds, self.variable), times, n_draws, seed, outside
        )
        return found.isel(variable=0, drop=True).assign_attrs(self._labels(0))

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
        blocks = self._blocks(ds, self.n_components**2)
        ds, data = blocks.cohort, blocks.per_row(task, len(names))
        frame = ds[[name for name in RESERVED if name in ds.variables]]
        frame = frame.assign({name: ("obs", data[:, k]) for k, name in enumerate(names)})
        return frame.assign(gross=frame["gross"] == 1)

    def outlyingness(self, ds: Cohort, *, outside: str = "clamp") -> xr.DataArray:
        """How unusual each subject's values are together (subject), as a standard normal score."""
        task = partial(scoring.outlyingness, self._fitted, Domain(self._fitted, outside))
        blocks = self._blocks(ds, self.n_components**2)
        data = blocks.per_subject(task, 1)[:, 0]
        return xr.DataArray(data, {"subject": blocks.ids}, "subject", "outlyingness")

    def _blocks(self, ds: Cohort, cells_per_subject: int) -> Blocks:
        return blocks_for([self._fitted], as_cohort(ds, self.variable), cells_per_subject)

    def _numbered(self) -> dict[str, Any]:
        return {"component": np.arange(1, self.n_components + 1)}

    def _labels(self, derivative: int) -> dict[str, str]:
        return {} if derivative else dict(self._fitted.labels)
