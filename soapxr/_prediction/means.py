"""The population and its groups: means, contrasts, effects and tests, and the support for them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, overload

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from scipy.interpolate import make_interp_spline

from soapxr._core.intervals import BOUNDS
from soapxr._covariates.design import Covariate
from soapxr._covariates.inference import Inference
from soapxr._covariates.results import effect_curves
from soapxr._covariates.standard import amounts, standard_contrasts
from soapxr._errors import SoapError, check_between, check_flag, listing
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.base import ModelBase
from soapxr._prediction.grid import Grid
from soapxr._prediction.units import curve_in_units, delta_weights, in_units
from soapxr._types import Array, Outside

Given = Mapping[str, Any]


class Means(ModelBase):
    @overload
    def mean(
        self,
        times: Any = ...,
        derivative: int = ...,
        *,
        given: Given | None = ...,
        level: None = ...,
        outside: Outside = ...,
    ) -> xr.DataArray: ...
    @overload
    def mean(
        self,
        times: Any = ...,
        derivative: int = ...,
        *,
        given: Given | None = ...,
        level: float,
        outside: Outside = ...,
    ) -> xr.Dataset: ...
    def mean(
        self,
        times: Any = None,
        derivative: int = 0,
        *,
        given: Given | None = None,
        level: float | None = None,
        outside: Outside = "clamp",
    ) -> xr.DataArray | xr.Dataset:
        """Return the population mean curve, or the mean of a group with its confidence interval.

        Under a transform the curve is transformed back to the original units, where it is the
        median. With a ``level``, the estimate is the unsmoothed one that ``contrast`` uses, so it
        differs a little from the smooth curve.

        Parameters
        ----------
        times : array-like, optional
            The times at which to evaluate, on the model's time scale; at most 2 million. The
            default is 101 evenly spaced times over the domain.
        derivative : int, default 0
            The order of the derivative with respect to time, from 0 to 3. For calendar time,
            derivatives are per day.
        given : dict, optional
            Values at which to fix covariates, such as ``{"arm": "drug"}``. Other covariates are
            held at the cohort's average.
        level : float, optional
            The confidence level of pointwise intervals, such as 0.95. By default there are none.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            The curve, with the dimension ``time``. A ``JointModel`` gives ``(variable, time)``.
            With a ``level``, a Dataset of ``estimate``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import soapxr
        >>> model = soapxr.datasets.simulate(200).soap.fit()
        >>> model.mean([0.25, 0.5, 0.75]).shape
        (3,)
        """
        grid, found = Grid(self._fitted, times, outside), []
        if level is not None:
            bands = [mean_band(f, grid, derivative, given or {}, level) for f in self._fits]
            return self._scaled(self._stacked(bands))
        for fitted in self._fits:
            mean = fitted.mean_curve + fitted.effect_curves @ fitted.design.at(given or {})
            curve = [each @ mean for each in grid.derivatives(derivative, fitted)]
            values = curve_in_units(fitted.row_filter, curve)
            attrs = None if derivative else fitted.labels
            found.append(xr.DataArray(values, grid.coords, "time", "mean", attrs))
        return self._scaled(self._stacked(found))

    def contrast(
        self,
        given: Given,
        reference: Given,
        times: Any = None,
        since: Any = None,
        level: float = 0.95,
        *,
        outside: Outside = "clamp",
    ) -> xr.Dataset:
        """Compare the means of two groups at given times.

        The estimates are not smoothed. At a scheduled visit they stand in for those of a mixed
        model for repeated measures (MMRM). Standard errors come from the bias-reduced sandwich
        (CR2), with Satterthwaite's degrees of freedom. No p value is adjusted for multiplicity.

        Parameters
        ----------
        given : dict
            The covariates of the first group, such as ``{"arm": "drug"}``. A covariate that a group
            does not name is held at the cohort's average.
        reference : dict
            The covariates of the group that it is compared with, such as ``{"arm": "placebo"}``.
        times : array-like, optional
            The times at which to compare. The default is the visits, if the cohort had a schedule
            of them, and otherwise 101 evenly spaced times over the domain.
        since : scalar, optional
            A time, such as 0. The groups' changes from that time are then compared.
        level : float, default 0.95
            The confidence level of the pointwise intervals.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times.
            ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``standard_error``, ``lower``, ``upper``, ``p_value`` and the degrees of
            freedom ``df``, with the dimension ``time``. A ``JointModel`` gives ``(variable,
            time)``. The coordinate ``scale`` is ``"difference"``, in the variable's own units, or
            under a log transform ``"ratio"``.

        See Also
        --------
        tests : Test for an effect at any time.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds["arm"] = "subject", ["control", "drug"] * 100
        >>> model = ds.soap.fit(covariates=["arm"])
        >>> model.contrast({"arm": "drug"}, {"arm": "control"}, [0.5])["scale"].item()
        'difference'
        """
        self._need_covariates()
        times = self._visits() if times is None else times
        grid, start = Grid(self._fitted, times, outside), None
        if since is not None:
            start = Grid(self._fitted, since, "nan")
            if len(start.times) != 1 or not start.domain.usable(start.times).all():
                ends = " to ".join(map(self._fitted.time_scale.text, self._fitted.domain))
                raise SoapError(f"since must be a single time within the fitted times, {ends}.")
        found = [contrast(f, grid, start, given, reference, level) for f in self._fits]
        return self._stacked(found)

    def tests(self) -> pd.DataFrame:
        """Test each covariate for an effect at any time, with all levels of a factor at once.

        Returns
        -------
        pandas.DataFrame
            One row for each covariate, or in a ``JointModel`` for each variable and covariate.
            ``df`` is the number of terms that are tested together, and ``p_value`` is for the
            hypothesis that none of them has an effect at any time.

        See Also
        --------
        contrast : Compare two groups at one time.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(300).compute()
        >>> ds["arm"] = "subject", ["control", "low", "high"] * 100
        >>> int(ds.soap.fit(covariates=["arm"]).tests().loc["arm", "df"])
        2
        """
        self._need_covariates()
        index = pd.Index(self.covariates, name="covariate")
        df = [len(each.terms) for each in self._fitted.design.covariates]
        tables = [
            pd.DataFrame({"df": df, "p_value": inference_of(each).p_values}, index, copy=True)
            for each in self._fits
        ]
        if self._whole.indexer:
            return tables[0]
        return pd.concat(tables, keys=self.variables, names=["variable"])

    def effects(
        self,
        times: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        outside: Outside = "clamp",
    ) -> xr.Dataset:
        """Return the time-varying effects of the covariates, with confidence bands.

        A numeric covariate's effect is per unit. A categorical covariate has one term for each
        level other than its reference level, which is the first, and effects are relative to that
        level. Under a transform, effects are on the transformed scale. A model without covariates
        raises a ``SoapError``.

        Parameters
        ----------
        times : array-like, optional
            The times at which to evaluate, on the model's time scale; at most 2 million. The
            default is 101 evenly spaced times over the domain.
        level : float, default 0.95
            The confidence level of the bands, between 0 and 1.
        simultaneous : bool, default False
            Whether each band covers its term's curve at all ``times`` at once, rather than at each
            time separately. At most 10,000 times are then allowed.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper`` with the dimensions ``(term, time)``, and for each
            term the ``p_value`` for the hypothesis of no effect at any time. A ``JointModel`` adds
            a first dimension, ``variable``. The coordinate ``scale`` is ``"difference"``,
            ``"difference of logs"`` or ``"difference of sqrts"``.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds["arm"] = "subject", ["control", "drug"] * 100
        >>> ds.soap.fit(covariates=["arm"]).effects()["estimate"].dims
        ('term', 'time')
        """
        grid, found = Grid(self._fitted, times, outside), []
        self._need_covariates()
        if check_flag("simultaneous", simultaneous):
            grid.check_pairs()
        for fitted in self._fits:
            assert fitted.effects is not None
            (splines,) = grid.derivatives(0, fitted)
            own = effect_curves(fitted.effects, fitted.design, splines, level, simultaneous)
            name = fitted.row_filter.transform.name
            scale = f"difference of {name}s" if name else "difference"
            found.append(own.assign_coords(scale=scale))
        return self._stacked(found).assign_coords(grid.coords)

    def support(self, times: Any = None) -> xr.DataArray:
        """Return the number of subjects under follow-up at each time.

        A subject of the fitted cohort is under follow-up between its first and last observation.
        The counts are exact on the default grid and at visit times that subjects share, and are
        interpolated elsewhere.

        Parameters
        ----------
        times : array-like, optional
            The times at which to evaluate, on the model's time scale; at most 2 million. The
            default is 101 evenly spaced times over the domain.

        Returns
        -------
        xarray.DataArray
            The counts, with the dimension ``time``. A ``JointModel`` gives ``(variable, time)``.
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

    def _visits(self) -> Any:
        """Of all variables, or None if one had no schedule."""
        visits = [inference_of(each).visits for each in self._fits]
        times = self._fitted.time_scale.times(np.unique(np.concatenate(visits)))
        return times if all(map(len, visits)) else None

    def _factor(self, by: str | None) -> Covariate | None:
        """By default the first categorical covariate, if there is one."""
        factors = {each.name: each for each in self._fitted.design.covariates if each.levels}
        if by is not None and by not in factors:
            raise SoapError(
                f"by must be a categorical covariate of the model ({listing(factors)}), not {by!r}."
            )
        return next(iter(factors.values()), None) if by is None else factors[by]

    def _need_covariates(self) -> None:
        if not self.covariates:
            raise SoapError("This model has no covariates. Name them in fit(covariates=[...]).")


def inference_of(fitted: VariableFit) -> Inference:
    if fitted.inference is None:
        cause = (
            "A model saved by an earlier release" if fitted.estimator.shrinks else "Least squares"
        )
        raise SoapError(
            f"{cause} has no contrasts, no tests of whole factors and no interval for the mean. "
            "Fit the model again, with the default method."
        )
    return fitted.inference


def _on_nodes(fitted: VariableFit, grid: Grid, derivative: int = 0) -> list[Array]:
    """As `Grid.derivatives`, for the nodes of the unsmoothed curves."""
    splines, visits = grid.derivatives(derivative, fitted), inference_of(fitted).visits
    if not len(visits):
        return splines
    lines = make_interp_spline(visits, np.eye(len(visits)), 1)
    times = np.clip(grid.times, *visits[[0, -1]])
    inside = (times == grid.times)[:, None]
    return [
        lines(times, nu=min(k, 1)) * (k < 2) * (inside | (k == 0)) * fitted.basis.scale
        + 0 * each[:, :1]
        for k, each in enumerate(splines)
    ]


def _df(fitted: VariableFit, given: Given, other: Given | None, times: list[Array]) -> Array:
    contrasts = np.array(list(standard_contrasts(fitted.design).values()))
    contrasts = contrasts * amounts(fitted.design, given, other)[:, None]
    return inference_of(fitted).df_of(contrasts, times)


def _quantile(df: Array, level: float) -> Array:
    return np.asarray(special.stdtrit(df, (1 + check_between("level", level, 0, 1)) / 2))


def mean_band(
    fitted: VariableFit, grid: Grid, derivative: int, given: Given, level: float
) -> xr.Dataset:
    inference, row_filter = inference_of(fitted), fitted.row_filter
    x = np.append(1, fitted.design.at(given))
    nodes = _on_nodes(fitted, grid, derivative)
    df = _df(fitted, given, None, nodes[:1])
    curve = [np.where(df == 0, np.nan, inference.value((x, each))) for each in nodes]
    estimate, t = curve_in_units(row_filter, curve), _quantile(df, level)
    if derivative:  # by the delta method
        weights = np.einsum("kt,ktj->tj", delta_weights(row_filter, curve), np.array(nodes))
        half = t * np.sqrt(inference.variance([(x, weights)]))
        bounds = estimate - half, estimate + half
    else:
        half = t * np.sqrt(inference.variance([(x, nodes[0])]))
        bounds = in_units(row_filter, curve[0] - half), in_units(row_filter, curve[0] + half)
    attrs = {} if derivative else fitted.labels
    columns = zip(BOUNDS, (estimate, *bounds), strict=True)
    return xr.Dataset({name: ("time", values, attrs) for name, values in columns}, grid.coords)


def contrast(
    fitted: VariableFit, grid: Grid, since: Grid | None, given: Given, other: Given, level: float
) -> xr.Dataset:
    inference, design, transform = inference_of(fitted), fitted.design, fitted.row_filter.transform
    first, second = (np.append(1, design.at(each)) for each in (given, other))
    if np.array_equal(first, second):
        raise SoapError(f"The two sides of the contrast are the same: {dict(given)}.")
    times = _on_nodes(fitted, grid)
    if since is not None:
        times.append(np.broadcast_to(_on_nodes(fitted, since)[0], times[0].shape))
    estimate, parts = np.zeros(len(grid.times)), []
    for nodes, sign in zip(times, (1, -1), strict=False):
        if transform.name != "sqrt":
            parts.append((sign * (first - second), nodes))
            estimate += inference.value(parts[-1])
            continue
        # A difference of roots means little, so the medians are compared, by the delta method.
        for x, side in ((first, sign), (second, -sign)):
            root = inference.value((x, nodes))
            estimate += side * transform.back(root)
            parts.append((side * x, nodes * transform.back(root, 1)[:, None]))
    error, df = np.sqrt(inference.variance(parts)), _df(fitted, given, other, times)
    # At a time that defines the baseline, or at `since`, there is nothing to test.
    typical = np.median(np.diag(inference.covariance)) ** 0.5 * fitted.basis.scale
    exact = error < 1e-4 * typical * np.abs(first - second).max()
    estimate[exact & (abs(estimate) < 1e-2 * typical)], error[exact] = 0, 0
    estimate[df == 0], error[~(df > 0)], df[df == 0] = np.nan, np.nan, np.nan
    p_value = 2 * special.stdtr(df, -abs(estimate) / np.where(exact, np.nan, error))
    half = _quantile(df, level) * error
    lower, upper = estimate - half, estimate + half
    ratio = transform.name == "log"
    if ratio:
        estimate, lower, upper = map(transform.back, (estimate, lower, upper))
        error = error * estimate
    units = {} if ratio else {key: text for key, text in fitted.labels.items() if key == "units"}
    values = {"estimate": estimate, "standard_error": error, "lower": lower, "upper": upper}
    columns = {name: ("time", each, units) for name, each in values.items()}
    columns |= {"p_value": ("time", p_value, {}), "df": ("time", df, {})}
    return xr.Dataset(columns, grid.coords | {"scale": "ratio" if ratio else "difference"})
