"""Subjects' curves and their bands, for one block. Results are in the user's units."""

from math import comb
from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._blocks.block import Block
from soapxr._fit.calibration import EQUAL
from soapxr._fit.fitted import Fitted
from soapxr._model.domain import Domain
from soapxr._model.history import History
from soapxr._model.simultaneous import stretch
from soapxr._model.units import curve_in_units, derivative_in_units, half_width, in_units
from soapxr._types import Array


class Request(NamedTuple):
    times: Array
    splines: list[Array]  # the basis at the times, then its derivatives up to the one wanted
    level: float | None
    serial: bool
    simultaneous: bool


def trajectories(fitted: Fitted, domain: Domain, request: Request, block: Block) -> Array:
    return trajectories_from(History(fitted, domain, block), request)


def trajectories_from(history: History, request: Request) -> Array:
    """The estimates, then with a level the lower and the upper bounds, side by side."""
    fitted, screen, level = history.fitted, history.fitted.screen, request.level
    curve = [history.coefficients @ each.T for each in request.splines]
    if level is None and not request.serial:
        return curve_in_units(screen, curve)
    if len(curve) > 1 and level is not None:
        return _derivative_band(history, request, curve, level)

    (splines,), (estimate,) = request.splines, curve
    best, variance = true_values(history, request)
    estimate = fitted.estimator.prediction(best, estimate) if request.serial else estimate
    if level is None:
        return in_units(screen, estimate)
    fitting = from_fitting(history)
    spread = quadratic(splines, fitting)
    deviation = band_deviation(fitted, splines, variance, spread, noisiness(history, level))
    half = half_width(estimate - best, deviation, level)
    if request.simultaneous:
        covariance = history.given.noiseless_covariance(np.clip(request.times, *fitted.domain))
        covariance = covariance * fitted.basis.scale**2 + splines @ fitting @ splines.T
        half *= _stretches(covariance, deviation, best - estimate, half, level)
    estimate, lower, upper = [in_units(screen, estimate + side * half) for side in (0, -1, 1)]
    lower, upper = np.maximum(lower, screen.limits[0]), np.minimum(upper, screen.limits[1])
    return np.hstack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])


def true_values(history: History, request: Request) -> tuple[Array, Array]:
    """(subject, time) on the fit's scale: the best linear prediction, and its error variance."""
    fitted, splines = history.fitted, request.splines[0]
    spec = fitted.specification
    if (fitted.predictor if request.serial else spec).residual.terms:
        best, variance = _noiseless(history, request.times)
        best = np.where(np.isnan(splines[:, 0]), np.nan, best)
    else:
        best = _best_smooth(history) @ splines.T
        variance = quadratic(splines @ spec.curves[:, 1:], history.posterior[1])
    low, high = (end[:, None] for end in history.plausible)
    return np.clip(best, low, high), variance


def band_deviation(
    fitted: Fitted, splines: Array, variance: Array, fitting: Array, factor: Array
) -> Array:
    """From the variances of `true_values` and of fitting, and `noisiness`; time comes last."""
    # A subject's own noise says little about times far from its values.
    overall = np.square(splines @ fitted.estimate.curves[:, 1:]).sum(axis=1)
    overall += sum(fitted.estimate.residual.variances) * fitted.basis.scale**2
    unknown = np.minimum(variance / (overall + 1e-300), 1)
    variance = variance * factor / (1 + (factor - 1) * unknown)
    return np.asarray(np.sqrt(np.maximum(variance + fitting, 0)))


def _stretches(covariance: Array, deviation: Array, gap: Array, half: Array, level: float) -> Array:
    subjects = zip(covariance, deviation, gap, half, strict=True)
    return np.array([stretch(*subject, level) for subject in subjects])[:, None]


def _noiseless(history: History, times: Array) -> tuple[Array, Array]:
    count, scale = history.block.n_subjects, history.fitted.basis.scale
    asked = history.everyone_at(times)
    departure, variance = history.noiseless(*history.at(*asked))
    best = (history.mean(*asked) + departure) * scale
    return best.reshape(count, len(times)), variance.reshape(count, len(times)) * scale**2


def _derivative_band(history: History, request: Request, curve: list[Array], level: float) -> Array:
    """For the smooth curve, as the serial terms have no derivative; by the delta method."""
    fitted, order, splines = history.fitted, len(curve) - 1, request.splines
    screen, loadings = fitted.screen, fitted.estimate.curves[:, 1:]
    best = [_best_smooth(history) @ each.T for each in splines]
    covariance = loadings @ history.posterior[1] @ loadings.T
    covariance = covariance * noisiness(history, level)[:, :, None] + from_fitting(history)
    parts = [derivative_in_units(screen, best[: order - k + 1], 1) for k in range(order + 1)]
    slope = np.sum(
        [comb(order, k) * part[:, :, None] * splines[k] for k, part in enumerate(parts)], axis=0
    )
    deviation = np.sqrt(np.maximum((slope @ covariance * slope).sum(axis=2), 0))
    estimate = derivative_in_units(screen, curve)
    gap = derivative_in_units(screen, best) - estimate
    half = half_width(gap, deviation, level)
    if request.simultaneous:
        half *= _stretches(slope @ covariance @ slope.swapaxes(1, 2), deviation, gap, half, level)
    return np.hstack([estimate, estimate - half, estimate + half])


def _extended(history: History) -> Array:
    """(1, z) of each subject."""
    return np.column_stack([np.ones(history.block.n_subjects), history.posterior[0]])


def _best_smooth(history: History) -> Array:
    """(subject, spline): the best linear prediction of the curve, without serial terms."""
    return np.asarray(_extended(history) @ history.fitted.estimate.curves.T + history.own_mean)


def quadratic(rows: Array, matrices: Array) -> Array:
    """row' matrix row: (matrix, row)."""
    return np.asarray(np.einsum("itj,tj->it", rows @ matrices, rows))


def noisiness(history: History, levels: Array | float) -> Array:
    """(subject, level): the factor on a variance for a subject's own noise and its doubt."""
    law, tails = history.fitted.calibration.noisiness, (1 + np.atleast_1d(levels)) / 2
    factor, freedom = (each[:, None] for each in law.given(history.given))
    if law.freedom == EQUAL:
        return np.asarray(factor + 0 * tails)
    return np.asarray(factor * (special.stdtrit(freedom, tails) / special.ndtri(tails)) ** 2)


def from_fitting(history: History) -> Array:
    """Per subject, the covariance that the fitted curves' own error gives its coefficients."""
    fitted, given, extended = history.fitted, history.given, _extended(history)
    size, width = fitted.estimate.curves.shape
    moments = extended[:, :, None] * extended[:, None, :]
    moments[:, 1:, 1:] += given.variance
    by_pair = fitted.curve_covariance.reshape(width, size, width, size).swapaxes(1, 2)
    error = (moments.reshape(-1, width**2) @ by_pair.reshape(width**2, -1)).reshape(-1, size, size)
    if fitted.effects:
        x, count = history.terms, history.terms.shape[1]
        by_pair = fitted.effects.covariance.reshape(count, size, count, size).swapaxes(1, 2)
        error += np.tensordot(x[:, :, None] * x[:, None], by_pair, 2)
    left = uncorrected(history)
    return np.asarray(left @ error @ left.swapaxes(1, 2))


def uncorrected(history: History) -> Array:
    """(subject, spline, spline): what a subject's values leave of an error in its fitted curve."""
    given, loadings = history.given, history.fitted.estimate.curves[:, 1:]
    design = given.spline_grams(np.zeros((len(given.left), 0)))
    return np.asarray(np.eye(len(loadings)) - loadings @ given.variance @ (loadings.T @ design))
