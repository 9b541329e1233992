"""The chance of reaching a delayed entry without an event, which divides a subject's likelihood.

It is an integral over fixed points. A lower bound would not do: it is subtracted, so the fit would
move to wherever the bound is loosest.
"""

import numpy as np

from soapxr._survival.baseline import Baseline
from soapxr._survival.features import Shapes
from soapxr._survival.likelihood import (
    Parameters,
    Subjects,
    by_cell,
    curve_gradients,
    hazard_gradients,
    log_hazards,
    normal_rule,
    shifts_of,
)
from soapxr._survival.summary import Summary
from soapxr._types import Array

POINTS = 512


def without_values(shapes: Shapes, means: Array) -> Summary:
    """Of subjects as they were known before any value. They differ only in their `means`."""
    centre, unit = (np.repeat(each, len(shapes.features.times)) for each in shapes.latents[1:3])
    moves, size = shapes.on_features.T / unit, shapes.size
    left = np.diag(shapes.features.covariance) / unit**2 - (moves[:size] ** 2).sum(0)
    residual, nothing = np.maximum(left, 0) * shapes.features.serial, np.zeros((len(moves),) * 2)
    parts = nothing[0], nothing, np.eye(size), 0.0, unit, moves, moves[:size], residual
    alike = Summary(*(np.broadcast_to(each, (len(means), *np.shape(each))) for each in parts))
    return alike._replace(mean=(means - centre) / unit)


def log_survival(
    parameters: Parameters, baseline: Baseline, entrants: Subjects
) -> tuple[Array, Array]:
    """Of each entrant under a linear model, and its gradient (subject, parameter)."""
    (summary, terms, _, exposure, _), alpha = entrants, parameters.association
    mean, moves, residual = summary.mean, summary.moves[0], summary.residual[0]
    (count, intervals), factor = exposure.shape, parameters.factor(size := len(summary.slopes[0]))
    features = (mean + shifts_of(parameters, terms) @ moves).reshape(count, -1, intervals)
    residual, slopes = residual.reshape(1, -1, intervals), moves[:size].reshape(size, -1, intervals)
    eta, a = log_hazards(parameters, baseline, entrants, features, residual), by_cell(slopes, alpha)
    rates = np.exp(np.minimum(eta, 100)) * np.repeat(exposure, len(alpha), axis=1)
    points, weights = normal_rule(POINTS, size)
    frailties = np.exp(np.minimum(points @ factor.T @ a, 100))  # (point, cell)

    chances = rates @ frailties.T
    least = chances.min(axis=1)
    np.exp(np.subtract(least[:, None], chances, out=chances), out=chances)
    total = chances @ weights
    with_one = np.column_stack([np.ones(len(points)), points]) * weights[:, None]
    moments = chances @ (with_one[:, :, None] * frailties[:, None]).reshape(len(points), -1)
    # Minus each cell's expected hazard, alone and times each coordinate of the points.
    moments = moments.reshape(count, size + 1, -1) * (-rates / total[:, None])[:, None]
    left, pushed = moments[:, 0].reshape(count, intervals, -1).swapaxes(1, 2), moments[:, 1:]

    on_alpha = np.einsum("ick,ifk->icf", left, features) + left @ residual[0].T * alpha
    along = np.einsum("jq,jfk->qfk", factor, slopes)
    on_alpha += np.einsum("iqkc,qfk->icf", pushed.reshape(count, size, intervals, -1), along)
    on_shift = np.einsum("ick,cf->ifk", left, alpha).reshape(count, -1) @ moves.T
    rows, columns = parameters.triangle
    on_root = (pushed @ a.T)[:, columns, rows]
    on_hazard = hazard_gradients(parameters, baseline, entrants, left, on_alpha)
    on_curves = curve_gradients(parameters, terms, on_shift, on_root)
    return np.log(total) - least, np.hstack([on_hazard, on_curves])
