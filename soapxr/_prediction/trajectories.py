"""Subjects' curves and their bands, for one block. Results are in the user's units."""

from functools import partial

import numpy as np
from scipy import special

from soapxr._core.block import Block
from soapxr._prediction import bands
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._prediction.derivatives import derivatives_from
from soapxr._prediction.domain import Domain
from soapxr._prediction.error_paths import ErrorPaths
from soapxr._prediction.grid import Request
from soapxr._prediction.model import Curves, FittedModel
from soapxr._prediction.units import half_width, in_units
from soapxr._types import Array


def trajectories(
    model: FittedModel, domain: Domain, requests: dict[int, Request], *blocks: Block
) -> Array:
    """Side by side, for the variables at the places that have a request."""

    def of_run(found: Curves, _: slice) -> Array:
        parts = [trajectories_from(found[v], each) for v, each in requests.items()]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    times, splines, level, _, simultaneous = next(iter(requests.values()))
    paired = (simultaneous and not model.markov_paths) or len(splines) > 1
    variances = level is not None
    return model.by_runs(domain, blocks, of_run, variances, times=len(times), paired=paired)


def trajectories_from(curves: CurvePosterior, request: Request) -> Array:
    """The estimates, then with a level the lower and the upper bounds, side by side."""
    if len(request.splines) > 1:
        return derivatives_from(curves, request)
    fitted, row_filter, level = curves.fitted, curves.fitted.row_filter, request.level
    (splines,), times = request.splines, np.clip(request.times, *fitted.domain)

    def expanded() -> Array:
        return curves.with_changes(curves.coefficients @ splines.T, times, splines)

    if level is None:
        best_on = partial(curves.best_on, times, splines)
        return in_units(row_filter, fitted.estimator.prediction(best_on, expanded, request.serial))
    best, variance = curves.true_values(times, splines, request.serial)
    estimate = fitted.estimator.prediction(lambda: best, expanded, request.serial)
    fitting = bands.added_variance(curves, times, splines, variance)
    jumping, effect = curves.jumps_on(times)
    fitting[jumping] += effect.within**2
    factor, z = bands.variance_factor(curves, level), special.ndtri((1 + level) / 2)
    deviation = bands.band_deviation(fitted, splines, variance, fitting, factor)
    half = z * deviation if estimate is best else half_width(estimate - best, deviation, level)
    if request.simultaneous:
        if curves.markov_paths:
            with np.errstate(all="ignore"):
                parts = variance, fitting, deviation / half, (best - estimate) / half
                stretch = ErrorPaths(curves, times).stretches(splines, *parts, level)
        else:
            covariance = curves.covariance_on(times) * fitted.basis.scale**2
            left = np.asarray(bands.fitting_share(curves, variance))[..., None] * splines
            covariance += left @ bands.from_fitting(curves) @ left.swapaxes(-1, -2)
            covariance[jumping] += effect.within[:, :, None] * effect.within[:, None]
            covariance += bands.hidden_covariance(fitted, times[:, None] - times)
            stretch = bands.stretches(covariance, deviation, best - estimate, half, level)
        half, z = half * stretch, z * stretch[jumping]
    lower, upper = estimate - half, np.add(estimate, half, out=half)
    lower[jumping] += effect.skew(-z, deviation[jumping])
    upper[jumping] += effect.skew(z, deviation[jumping])
    result = np.empty((len(estimate), 3, len(times)))
    result[:, 0] = estimate = in_units(row_filter, estimate)
    floor, ceiling = row_filter.limits
    np.minimum(in_units(row_filter, lower, floor=floor), estimate, out=result[:, 1])
    np.maximum(in_units(row_filter, upper, ceiling=ceiling), estimate, out=result[:, 2])
    return result.reshape(len(estimate), -1)
