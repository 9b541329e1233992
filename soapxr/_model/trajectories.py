"""Subjects' curves and their bands, for one block. Results are in the user's units."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from soapxr._blocks.block import Block
from soapxr._fit.fitted import Fitted
from soapxr._fit.joint import Joint
from soapxr._model.bands import (
    band_deviation,
    from_fitting,
    hidden_covariance,
    noisiness,
    stretches,
)
from soapxr._model.derivatives import derivatives_from
from soapxr._model.domain import Domain
from soapxr._model.grid import Request
from soapxr._model.histories import by_runs
from soapxr._model.history import History, quadratic
from soapxr._model.units import half_width, in_units
from soapxr._types import Array


def trajectories(
    model: Fitted | Joint, domain: Domain, requests: dict[int, Request], *blocks: Block
) -> Array:
    """Side by side, for the variables at the places that have a request."""

    def of_run(found: Sequence[History], _: slice) -> Array:
        return np.hstack([trajectories_from(found[v], each) for v, each in requests.items()])

    times, splines, level, _, simultaneous = next(iter(requests.values()))
    paired, variances = simultaneous or len(splines) > 1, level is not None
    return by_runs(model, domain, blocks, of_run, variances, times=len(times), paired=paired)


def trajectories_from(history: History, request: Request) -> Array:
    """The estimates, then with a level the lower and the upper bounds, side by side."""
    if len(request.splines) > 1:
        return derivatives_from(history, request)
    fitted, screen, level = history.fitted, history.fitted.screen, request.level
    (splines,), times = request.splines, np.clip(request.times, *fitted.domain)

    def expanded() -> Array:
        return np.asarray(history.coefficients @ splines.T)

    if level is None:
        best_on = partial(history.best_on, times, splines)
        return in_units(screen, fitted.estimator.prediction(best_on, expanded, request.serial))
    best, variance = history.true_values(times, splines, request.serial)
    estimate = fitted.estimator.prediction(lambda: best, expanded, request.serial)
    fitting, doubt = from_fitting(history), history.doubt_on(times)
    spread = quadratic(splines, fitting) + doubt.within**2
    deviation = band_deviation(fitted, splines, variance, spread, noisiness(history, level))
    half, z = half_width(estimate - best, deviation, level), special.ndtri((1 + level) / 2)
    if request.simultaneous:
        covariance = history.covariance_on(times) * fitted.basis.scale**2
        covariance += (
            splines @ fitting @ splines.T + doubt.within[:, :, None] * doubt.within[:, None]
        )
        covariance += hidden_covariance(fitted, times[:, None] - times)
        stretch = stretches(covariance, deviation, best - estimate, half, level)
        half, z = half * stretch, z * stretch
    lower, upper = (estimate + side * half + doubt.skew(side * z, deviation) for side in (-1, 1))
    estimate, lower, upper = (in_units(screen, each) for each in (estimate, lower, upper))
    lower, upper = np.maximum(lower, screen.limits[0]), np.minimum(upper, screen.limits[1])
    return np.hstack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])
