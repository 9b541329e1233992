"""What a model computes for one block of subjects. Results are in the user's units."""

from functools import cache

import numpy as np
from scipy import special

from soapxr._blocks.block import Block
from soapxr._cohort.ragged import offsets_of
from soapxr._fit.fitted import CALIBRATION_LEVELS, Fitted
from soapxr._fit.least_squares import scores_of
from soapxr._model.domain import Domain
from soapxr._types import Array
from soapxr._updates.predictor import Predictor


def _within(domain: Domain, block: Block) -> tuple[Block, Array]:
    usable = domain.usable(block.time)
    return block if usable.all() else block.keep(usable), usable


def _scores(fitted: Fitted, block: Block) -> tuple[Array, Array, Array]:
    """The method's scores; and z with its variance, from the best linear predictor."""
    estimate = fitted.estimate
    z, variance, _, _ = Predictor.of(estimate).posteriors(fitted.basis, *block[:3])
    if fitted.method == "shrinkage":
        return estimate.mean + z @ estimate.factor.T, z, variance
    scores = scores_of(fitted.basis, estimate.components, block, fitted.score_rule == "literal")
    scores[block.counts == 0] = fitted.score_mean
    return scores, z, variance


def scores(fitted: Fitted, domain: Domain, centred: bool, block: Block) -> Array:
    found = _scores(fitted, _within(domain, block)[0])[0]
    if centred:
        found = (found - fitted.score_mean) @ fitted.centred_axes()[0]
    return np.asarray(found * fitted.score_unit)


def trajectories(
    fitted: Fitted, domain: Domain, splines: Array, level: float | None, block: Block
) -> Array:
    """The estimates, then with a level the lower and the upper bounds, side by side.

    `splines` is the basis, or a derivative of it, at the times wanted, in the user's units.
    """
    block, _ = _within(domain, block)
    found, z, variance = _scores(fitted, block)
    estimate = found @ (splines @ fitted.estimate.components).T
    if level is None:
        return np.asarray(estimate)
    extended = np.column_stack([np.ones(len(z)), z])
    best = extended @ (splines @ fitted.estimate.curves).T
    covariance = _coefficient_covariance(fitted, block, extended, variance)
    squares = (splines[:, :, None] * splines[:, None, :]).reshape(len(splines), covariance.shape[1])
    deviation = np.sqrt(np.maximum(covariance @ squares.T, 0))
    return np.hstack(_interval(estimate, best, deviation, level))


def _coefficient_covariance(
    fitted: Fitted, block: Block, extended: Array, variance: Array
) -> Array:
    """Per subject, the flattened error covariance of its curve's spline coefficients.

    To the scores' uncertainty this adds that of the fitted curves, less the part of it that the
    subject's own values correct.
    """
    from soapxr._kernels.information import spline_sums

    basis, estimate, count = fitted.basis, fitted.estimate, block.n_subjects
    size, width, loadings = basis.size, estimate.rank + 1, estimate.curves[:, 1:]
    from_scores = loadings @ variance @ loadings.T

    moments = extended[:, :, None] * extended[:, None, :]
    moments[:, 1:, 1:] += variance
    by_pair = fitted.curve_covariance.reshape(width, size, width, size).swapaxes(1, 2)
    from_curves = (moments.reshape(count, -1) @ by_pair.reshape(width**2, -1)).reshape(
        -1, size, size
    )

    bands, _ = spline_sums(block.offsets, block.time, block.value, *basis.locator, basis.pieces)
    design = np.zeros((count, size, size))
    for gap in range(4):
        rows = np.arange(gap, size)
        design[:, rows, rows - gap] = design[:, rows - gap, rows] = bands[gap:, gap, :count].T
    left = np.eye(size) - from_scores @ design / estimate.noise
    return np.asarray(from_scores + left @ from_curves @ left.swapaxes(1, 2)).reshape(count, -1)


@cache
def _margins(level: float) -> tuple[Array, Array]:
    gaps = np.linspace(0, 6, 121)
    return gaps, np.sqrt(special.chndtrix(level, 1, gaps**2)) - gaps


def _interval(estimate: Array, best: Array, deviation: Array, level: float) -> list[Array]:
    """Bounds about the estimate that hold `level` of a normal law about the best prediction."""
    gap = np.abs(estimate - best)
    half = gap + deviation * np.interp(gap / np.maximum(deviation, 1e-300), *_margins(level))
    return [estimate, estimate - half, estimate + half]


def predictions(
    fitted: Fitted, domain: Domain, level: float | None, subjects: Array, times: Array, block: Block
) -> Array:
    """(request, [estimate, lower, upper]), the bounds only with a level."""
    needed, subjects = np.unique(subjects, return_inverse=True)
    block, _ = _within(domain, block.take(needed))
    owners, time = np.concatenate([block.owners, subjects]), np.concatenate([block.time, times])
    value = np.concatenate([block.value, np.full(len(times), np.nan)])
    order = np.lexsort((time, owners))
    asked = np.argsort(order)[len(block.time) :]
    offsets = offsets_of(np.bincount(owners))
    best, deviation = fitted.predictor.held_out(fitted.basis, offsets, time[order], value[order])
    estimate = best = best[asked]
    if fitted.method == "least_squares":
        design = fitted.basis.evaluate(times, fitted.estimate.components)
        estimate = (design * _scores(fitted, block)[0][subjects]).sum(axis=1) * fitted.basis.scale
    columns = [estimate]
    if level is not None:
        columns = _interval(estimate, best, deviation[asked] * _widening(fitted, level), level)
    return np.where(domain.usable(times)[:, None], np.column_stack(columns), np.nan)


def _widening(fitted: Fitted, level: float) -> float:
    """How much wider than normal the held-out errors were at this level."""
    ratios = fitted.calibration / special.ndtri((1 + CALIBRATION_LEVELS) / 2)
    return float(np.interp(level, CALIBRATION_LEVELS, ratios))


def residuals(fitted: Fitted, domain: Domain, block: Block) -> Array:
    """(observation, [fitted, residual, standardised leave-one-out residual])."""
    result = np.full((len(block.time), 3), np.nan)
    block, usable = _within(domain, block)
    design = fitted.basis.evaluate(block.time, fitted.estimate.components)
    curve = (design * _scores(fitted, block)[0][block.owners]).sum(axis=1) * fitted.basis.scale
    predicted, deviation = fitted.predictor.held_out(fitted.basis, *block[:3])
    result[usable] = np.column_stack(
        [curve, block.value - curve, (block.value - predicted) / deviation]
    )
    return result


def outlyingness(fitted: Fitted, domain: Domain, block: Block) -> Array:
    """The Mahalanobis distance of a subject's values as a normal score (Wilson and Hilferty's)."""
    block, _ = _within(domain, block)
    distance = np.maximum(fitted.predictor.posteriors(fitted.basis, *block[:3])[2], 0)
    count = np.where(block.counts > 0, block.counts, np.nan)
    spread = 2 / (9 * count)
    return np.asarray((np.cbrt(distance / count) - 1 + spread) / np.sqrt(spread))[:, None]
