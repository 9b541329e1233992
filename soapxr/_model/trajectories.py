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
from soapxr._model.units import curve_in_units, derivative_in_units, half_width, in_units
from soapxr._types import Array


class Request(NamedTuple):
    times: Array
    splines: list[Array]  # the basis at the times, then its derivatives up to the one wanted
    level: float | None
    serial: bool


def trajectories(fitted: Fitted, domain: Domain, request: Request, block: Block) -> Array:
    """The estimates, then with a level the lower and the upper bounds, side by side."""
    history, screen, level = History(fitted, domain, block), fitted.screen, request.level
    curve = [history.scores @ (each @ fitted.estimate.components).T for each in request.splines]
    if level is None and not request.serial:
        return curve_in_units(screen, curve)
    if len(curve) > 1 and level is not None:
        return _derivative_band(history, request.splines, curve, level)

    spec, (splines,), (estimate,) = fitted.specification, request.splines, curve
    if (fitted.predictor if request.serial else spec).residual.terms:
        best, variance = _noiseless(history, request.times)
        best = np.where(np.isnan(estimate), np.nan, best)
    else:
        best = _extended(history) @ (splines @ spec.curves).T
        variance = _quadratic(splines @ spec.curves[:, 1:], history.given.variance)
    low, high = (end[:, None] for end in history.plausible)
    best = np.clip(best, low, high)
    estimate = fitted.estimator.prediction(best, estimate) if request.serial else estimate
    if level is None:
        return in_units(screen, estimate)
    # A subject's own noise says little about times far from its values.
    overall = np.square(splines @ spec.curves[:, 1:]).sum(axis=1)
    overall += sum(spec.residual.variances) * fitted.basis.scale**2
    unknown, factor = np.minimum(variance / (overall + 1e-300), 1), _noisiness(history, level)
    variance = variance * factor / (1 + (factor - 1) * unknown)
    variance = variance + _quadratic(splines, _from_fitting(history))
    half = half_width(estimate - best, np.sqrt(np.maximum(variance, 0)), level)
    lower, upper = np.maximum(estimate - half, low), np.minimum(estimate + half, high)
    ends = np.minimum(lower, estimate), np.maximum(upper, estimate)
    return in_units(screen, np.hstack([estimate, *ends]))


def _noiseless(history: History, times: Array) -> tuple[Array, Array]:
    count, scale = history.block.n_subjects, history.fitted.basis.scale
    given, rows = history.at(np.repeat(np.arange(count), len(times)), np.tile(times, count))
    departure, variance = (each[rows].reshape(count, len(times)) for each in given.noiseless())
    return (history.mean(times) + departure) * scale, variance * scale**2


def _derivative_band(
    history: History, splines: list[Array], curve: list[Array], level: float
) -> Array:
    """For the smooth curve, as the serial terms have no derivative; by the delta method."""
    fitted, order = history.fitted, len(curve) - 1
    screen, loadings = fitted.screen, fitted.estimate.curves[:, 1:]
    best = [_extended(history) @ (each @ fitted.estimate.curves).T for each in splines]
    covariance = loadings @ history.given.variance @ loadings.T
    covariance = covariance * _noisiness(history, level)[:, :, None] + _from_fitting(history)
    slope = sum(
        comb(order, k)
        * derivative_in_units(screen, best[: order - k + 1], 1)[:, :, None]
        * splines[k]
        for k in range(order + 1)
    )
    deviation = np.sqrt(np.maximum((slope @ covariance * slope).sum(axis=2), 0))
    estimate = derivative_in_units(screen, curve)
    half = half_width(estimate - derivative_in_units(screen, best), deviation, level)
    return np.hstack([estimate, estimate - half, estimate + half])


def _extended(history: History) -> Array:
    """(1, z) of each subject."""
    return np.column_stack([np.ones(history.block.n_subjects), history.given.z])


def _quadratic(rows: Array, matrices: Array) -> Array:
    """row' matrix row: (matrix, row)."""
    return np.asarray(np.einsum("itj,tj->it", rows @ matrices, rows))


def _noisiness(history: History, level: float) -> Array:
    """(subject, 1): the factor on a variance for the subject's own noise, and the doubt in it."""
    law = history.fitted.calibration.noisiness
    factor, freedom = law.given(history.given)
    if law.freedom != EQUAL:
        tail = (1 + level) / 2
        factor = factor * (special.stdtrit(freedom, tail) / special.ndtri(tail)) ** 2
    return factor[:, None]


def _from_fitting(history: History) -> Array:
    """Per subject, the covariance that the fitted curves' own error gives its spline coefficients.

    The part of that error which the subject's values correct is taken off.
    """
    fitted, given, extended = history.fitted, history.given, _extended(history)
    (size, width), loadings = fitted.estimate.curves.shape, fitted.estimate.curves[:, 1:]
    moments = extended[:, :, None] * extended[:, None, :]
    moments[:, 1:, 1:] += given.variance
    by_pair = fitted.curve_covariance.reshape(width, size, width, size).swapaxes(1, 2)
    error = (moments.reshape(-1, width**2) @ by_pair.reshape(width**2, -1)).reshape(-1, size, size)
    design = given.spline_grams(np.zeros((len(given.left), 0)))
    left = np.eye(size) - loadings @ given.variance @ (loadings.T @ design)
    return np.asarray(left @ error @ left.swapaxes(1, 2))
