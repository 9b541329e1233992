"""Subjects' curves and their bands, for one block. Results are in the user's units."""

from functools import partial

import numpy as np
from scipy import special

from soapxr._core.block import Block
from soapxr._prediction import bands
from soapxr._prediction.curve_posterior import CurvePosterior, quadratic
from soapxr._prediction.derivatives import derivatives_from
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import Request
from soapxr._prediction.model import Curves, FittedModel
from soapxr._prediction.units import half_width, in_units
from soapxr._types import Array


def trajectories(
    model: FittedModel, domain: Domain, requests: dict[int, Request], *blocks: Block
) -> Array:
    """Side by side, for the variables at the places that have a request."""

    def of_run(found: Curves, _: slice) -> Array:
        return np.hstack([trajectories_from(found[v], each) for v, each in requests.items()])

    times, splines, level, _, simultaneous = next(iter(requests.values()))
    paired, variances = simultaneous or len(splines) > 1, level is not None
    return model.by_runs(domain, blocks, of_run, variances, times=len(times), paired=paired)


def trajectories_from(curves: CurvePosterior, request: Request) -> Array:
    """The estimates, then with a level the lower and the upper bounds, side by side."""
    if len(request.splines) > 1:
        return derivatives_from(curves, request)
    fitted, row_filter, level = curves.fitted, curves.fitted.row_filter, request.level
    (splines,), times = request.splines, np.clip(request.times, *fitted.domain)

    def expanded() -> Array:
        return np.asarray(curves.coefficients @ splines.T)

    if level is None:
        best_on = partial(curves.best_on, times, splines)
        return in_units(row_filter, fitted.estimator.prediction(best_on, expanded, request.serial))
    best, variance = curves.true_values(times, splines, request.serial)
    estimate = fitted.estimator.prediction(lambda: best, expanded, request.serial)
    fitting, effect = bands.from_fitting(curves), curves.jump_effect_on(times)
    variance_part = quadratic(splines, fitting) + effect.within**2
    deviation = bands.band_deviation(
        fitted, splines, variance, variance_part, bands.variance_factor(curves, level)
    )
    half, z = half_width(estimate - best, deviation, level), special.ndtri((1 + level) / 2)
    if request.simultaneous:
        covariance = curves.covariance_on(times) * fitted.basis.scale**2
        covariance += (
            splines @ fitting @ splines.T + effect.within[:, :, None] * effect.within[:, None]
        )
        covariance += bands.hidden_covariance(fitted, times[:, None] - times)
        stretch = bands.stretches(covariance, deviation, best - estimate, half, level)
        half, z = half * stretch, z * stretch
    lower, upper = (estimate + side * half + effect.skew(side * z, deviation) for side in (-1, 1))
    estimate, lower, upper = (in_units(row_filter, each) for each in (estimate, lower, upper))
    lower, upper = np.maximum(lower, row_filter.limits[0]), np.minimum(upper, row_filter.limits[1])
    return np.hstack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])
