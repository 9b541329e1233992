"""The chance of reaching a delayed entry without an event, which divides a subject's likelihood.

It is an integral over fixed points. A lower bound would not do: it is subtracted, so the fit would
move to wherever the bound is loosest.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from soapxr._survival.features import Shapes
from soapxr._survival.likelihood import (
    Parameters,
    by_cell,
    log_hazards,
    normal_points,
    shifts_of,
    spread_over,
)
from soapxr._types import Array

POINTS = 256  # and their mirror images
WIDER, WIDENED = 1.5, 2  # the first latents' points reach further, since few may survive


class Entrants(NamedTuple):
    """Subjects as they were known before any value. Features are standardised."""

    mean: Array  # (subject, feature * interval)
    moves: Array  # (shape, feature * interval)
    residual: Array  # (feature * interval): the variance that the latents leave
    terms: Array
    exposure: Array  # before entry

    @classmethod
    def of(cls, shapes: Shapes, means: Array, terms: Array, exposure: Array) -> "Entrants":
        centre, unit = (np.repeat(each, exposure.shape[1]) for each in shapes.latents[1:3])
        moves = shapes.on_features.T / unit
        left = np.diag(shapes.features.covariance) / unit**2 - (moves[: shapes.size] ** 2).sum(0)
        residual = np.maximum(left, 0) * shapes.features.serial
        return cls((means - centre) / unit, moves, residual, terms, exposure)


@cache
def _points(size: int) -> tuple[Array, Array]:
    """(point, latent) and their weights, with the exact mean and covariance."""
    half = normal_points(POINTS, size)
    points, widths = np.vstack([half, -half]), np.where(np.arange(size) < WIDENED, WIDER, 1)
    weights = np.exp(points**2 @ (1 - widths**2) / 2)
    points, weights = points * widths, weights / weights.sum()
    root = np.linalg.cholesky(points.T * weights @ points)
    return np.linalg.solve(root, points.T).T, weights


def log_survival(
    parameters: Parameters, splines: Array, entrants: Entrants, size: int
) -> tuple[Array, Array]:
    """Of each entrant, and its gradient (subject, parameter). There are `size` latents."""
    (mean, moves, residual, terms, exposure), alpha = entrants, parameters.association
    (count, intervals), factor = exposure.shape, parameters.factor(size)
    features = (mean + shifts_of(parameters, terms) @ moves).reshape(count, -1, intervals)
    residual, slopes = residual.reshape(1, -1, intervals), moves[:size].reshape(size, -1, intervals)
    eta, a = log_hazards(parameters, splines, terms, features, residual), by_cell(slopes, alpha)
    rates = np.exp(np.minimum(eta, 100)) * np.repeat(exposure, len(alpha), axis=1)
    points, weights = _points(size)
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
    gradients = spread_over(parameters, splines, terms, left, on_alpha, on_shift, on_root)
    return np.log(total) - least, gradients
