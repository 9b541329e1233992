"""Derivatives of subjects' curves and their bands, for one block, in the user's units.

A curve's rough part has corners at the visits and no derivative. It is replaced by Schoenberg's
spline: the cubic B-splines on an even lattice, with the curve's values there as coefficients.
"""

import numpy as np
from numpy.polynomial import polynomial

from soapxr._core.smoother import Functional
from soapxr._core.varying import PACE, changes_at
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.bands import changes_variance, from_fitting, stretches, variance_factor
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._prediction.grid import Request
from soapxr._prediction.units import delta_weights, derivative_in_units, half_width
from soapxr._types import Array

# The four B-splines that are alive on a step of the lattice: (power, spline).
CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def lattice(fitted: VariableFit, times: Array, order: int) -> tuple[Array, Array]:
    """Nodes (time, 4), and their weights (order + 1, time, 4) for the value and its derivatives."""
    (start, end), scale = fitted.domain, fitted.basis.scale
    count = max(np.ceil((end - start) / (fitted.resolution or np.inf)), 1)
    step = (end - start) / count
    position = (np.clip(times, start, end) - start) / step
    left = np.minimum(np.floor(position), count - 1)
    cubics = (polynomial.polyder(CUBICS, k, 1 / step) for k in range(order + 1))
    weights = np.array([polynomial.polyval(position - left, each).T for each in cubics])
    # Beyond the domain, the curve is continued as a straight line.
    weights += weights[:, :, :1] * np.outer(left == 0, [-1, 2, -1, 0])
    weights += weights[:, :, 3:] * np.outer(left == count - 1, [0, -1, 2, -1])
    return start + (left[:, None] + np.arange(-1, 3)) * step, weights * scale


def derivatives_from(curves: CurvePosterior, request: Request) -> Array:
    """The estimates, then with a level the lower and the upper bounds, side by side."""
    fitted, splines, level = curves.fitted, request.splines, request.level
    row_filter, order = fitted.row_filter, len(splines) - 1
    nodes, weights = lattice(fitted, request.times, order)
    times = np.clip(request.times, *fitted.domain)

    def of(coefficients: Array) -> list[Array]:
        found = [curves.with_changes(coefficients @ each.T, times, each) for each in splines]
        if (records := curves.raw.records) is not None and PACE in records.columns:
            pace = changes_at(records, *curves.everyone_at(times), PACE)
            pace = pace.reshape(curves.n_subjects, len(times), -1)
            for k in range(1, order + 1):  # by the product rule
                effects = splines[k - 1] @ fitted.effect_curves[:, -pace.shape[2] :]
                found[k] = found[k] + k * (pace * effects).sum(axis=2)
        return found

    best = of(curves.smooth)
    if curves.is_rough:
        rough = curves.rough_on(nodes.ravel()).reshape(-1, *nodes.shape)
        best = [b + (rough * w).sum(axis=2) for b, w in zip(best, weights, strict=True)]
    best[0], moving = curves.limited(best[0], times, splines[0])
    centre = derivative_in_units(row_filter, best)
    estimate = fitted.estimator.prediction(
        lambda: centre * moving,
        lambda: derivative_in_units(row_filter, of(curves.coefficients)),
        request.serial,
    )
    if level is None:
        return estimate

    slopes = delta_weights(row_filter, best)
    on_splines = np.einsum("kit,ktj->itj", slopes, np.array(splines))
    functional = Functional(on_splines, nodes, np.einsum("kit,ktj->itj", slopes, weights))
    factor, pushed = variance_factor(curves, level), on_splines @ from_fitting(curves)
    jumps = np.zeros_like(centre)
    if curves.jumps is not None:
        effect = curves.jump_effect_on(nodes.ravel()).deviation / fitted.basis.scale
        jumps = (effect.reshape(functional.weights.shape) * functional.weights).sum(axis=2)
    variance = curves.covariance_of(functional, pairs=False) * factor
    variance += changes_variance(curves, times, splines[-1]) * slopes[-1] ** 2
    deviation = np.sqrt(np.maximum(variance + (pushed * on_splines).sum(axis=2) + jumps**2, 0))
    half = half_width(centre - estimate, deviation, level)
    if request.simultaneous:
        covariance = curves.covariance_of(functional, pairs=True) * factor[:, :, None]
        covariance += pushed @ on_splines.swapaxes(1, 2) + jumps[:, :, None] * jumps[:, None]
        half *= stretches(covariance, deviation, centre - estimate, half, level)
    return np.hstack([estimate, estimate - half, estimate + half])
