"""Groups' means and the contrasts between them, with their intervals, in the user's units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special
from scipy.interpolate import make_interp_spline

from soapxr._covariates.inference import Inference
from soapxr._covariates.standard import amounts, standard_contrasts
from soapxr._errors import SoapError, check_between
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.grid import Grid
from soapxr._prediction.units import curve_in_units, derivative_in_units, in_units
from soapxr._types import Array

Given = Mapping[str, Any]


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
    lines, times = (
        make_interp_spline(visits, np.eye(len(visits)), 1),
        np.clip(grid.times, *visits[[0, -1]]),
    )
    inside = (times == grid.times)[:, None]
    return [
        lines(times, nu=min(k, 1)) * (k < 2) * (inside | (k == 0)) * fitted.basis.scale
        + 0 * each[:, :1]
        for k, each in enumerate(splines)
    ]


def _df(fitted: VariableFit, given: Given, other: Given | None, times: list[Array]) -> Array:
    contrasts = np.array(list(standard_contrasts(fitted.design).values()))
    return inference_of(fitted).df_of(
        contrasts * amounts(fitted.design, given, other)[:, None], times
    )


def _quantile(df: Array, level: float) -> Array:
    return np.asarray(special.stdtrit(df, (1 + check_between("level", level, 0, 1)) / 2))


def mean_band(
    fitted: VariableFit, grid: Grid, derivative: int, given: Given, level: float
) -> xr.Dataset:
    inference, x, row_filter = (
        inference_of(fitted),
        np.append(1, fitted.design.at(given)),
        fitted.row_filter,
    )
    nodes = _on_nodes(fitted, grid, derivative)
    df = _df(fitted, given, None, nodes[:1])
    curve = [np.where(df == 0, np.nan, inference.value((x, each))) for each in nodes]
    estimate, t = curve_in_units(row_filter, curve), _quantile(df, level)
    if derivative:  # by the delta method
        slopes = (
            derivative_in_units(row_filter, curve[: derivative - k + 1], 1)
            * special.comb(derivative, k)
            for k in range(derivative + 1)
        )
        weights = sum(slope[:, None] * each for slope, each in zip(slopes, nodes, strict=True))
        half = t * np.sqrt(inference.variance([(x, np.asarray(weights))]))
        bounds = estimate - half, estimate + half
    else:
        half = t * np.sqrt(inference.variance([(x, nodes[0])]))
        bounds = in_units(row_filter, curve[0] - half), in_units(row_filter, curve[0] + half)
    attrs = {} if derivative else fitted.labels
    columns = {"estimate": estimate, "lower": bounds[0], "upper": bounds[1]}
    return xr.Dataset(
        {name: ("time", values, attrs) for name, values in columns.items()}, grid.coords
    )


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
