"""Scores, predictions and diagnostics for one block of subjects, in the user's units."""

import numpy as np
from scipy import special

from soapxr._core.block import Block
from soapxr._estimation.fitted import VariableFit
from soapxr._outliers.detector import Reason
from soapxr._prediction.curve_posterior import CurvePosterior, curves_of
from soapxr._prediction.domain import Domain
from soapxr._prediction.units import half_width, in_units
from soapxr._types import Array

RESIDUAL_COLUMNS = ("fitted", "residual", "standardised", "weight", "gross")


def scores(fitted: VariableFit, domain: Domain, centred: bool, block: Block) -> Array:
    found = curves_of(fitted, domain, block).scores
    if centred:
        found = (found - fitted.centre) @ fitted.centred_axes()[0]
    return np.asarray(found * fitted.score_unit)


def predictions(
    fitted: VariableFit,
    domain: Domain,
    level: float | None,
    subjects: Array,
    asked: Array,
    block: Block,
) -> Array:
    """A row of `asked` is a time, and then the `given` of `CurvePosterior.what_if`."""
    needed, subjects = np.unique(subjects, return_inverse=True)
    curves = curves_of(fitted, domain, block.take(needed), as_recorded=True)
    times = asked[:, 0].copy()
    return predicted(
        curves, level, subjects, times, None, curves.what_if(subjects, times, asked[:, 1:])
    )


def predicted(
    curves: CurvePosterior,
    level: float | None,
    subjects: Array,
    times: Array,
    expected: Array | None = None,
    error: Array | float = 0.0,
) -> Array:
    """(request, [estimate, lower, upper]), the bounds only with a level.

    `expected` replaces the departures and variances that the subject's own values give. `error` is
    what is expected of the measurement beyond those, in the fit's units.
    """
    fitted, domain, scale = curves.fitted, curves.domain, curves.fitted.basis.scale
    posterior, rows = curves.at(subjects, times)
    departure, variance = curves.blup(posterior, rows) if expected is None else expected
    best = curves.best_at(subjects, times, departure + error)
    estimate = fitted.estimator.prediction(lambda: best, lambda: curves.on_curve(subjects, times))
    columns = [estimate]
    if level is not None:
        effect, z = curves.jump_effect_at(subjects, times), special.ndtri((1 + level) / 2)
        sides = fitted.calibration.deviations(
            posterior, rows, departure + effect.jump, variance, level
        )
        for side, deviation in zip((-1, 1), np.hypot(sides, effect.within), strict=True):
            half = half_width(estimate - best, deviation * scale, level)
            half += side * effect.skew(side * z, deviation) * scale
            columns.append(estimate + side * np.maximum(half, 0))
    result = np.clip(
        in_units(fitted.row_filter, np.column_stack(columns)), *_limits(curves, subjects)
    )
    return np.where(domain.usable(times)[:, None], result, np.nan)


def _limits(curves: CurvePosterior, subjects: Array) -> tuple[Array, Array]:
    """A measurement cannot pass a floor or a ceiling, unless the subject's own values did."""
    raw, (low, high) = curves.raw.keep(curves.counted), curves.fitted.row_filter.limits
    under, over = (
        raw.by_subject(beyond)[subjects, None] > 0 for beyond in (raw.value < low, raw.value > high)
    )
    return np.where(under, -np.inf, low), np.where(over, np.inf, high)


def residuals(fitted: VariableFit, domain: Domain, block: Block) -> Array:
    """(observation, RESIDUAL_COLUMNS)."""
    curves, transform = curves_of(fitted, domain, block), fitted.row_filter.transform
    raw, flags = curves.raw, curves.flags
    curve = in_units(fitted.row_filter, on_scale := curves.fitted_values())
    taken = transform.takes(raw.value)
    values = fitted.preprocess(raw.with_values(np.where(taken, raw.value, 1)), np.ones_like(taken))
    # An extreme value would make its neighbours look wrong.
    posterior = curves.serially(values, curves.counted & (flags.extreme < 0.5))
    standardised, measured = posterior.standardised(), raw.value
    if raw.is_censored:  # such a value counts as what it is expected to be
        error = posterior.alpha * posterior.spec.residual.noise * fitted.basis.scale
        expected = in_units(fitted.row_filter, on_scale + error)
        measured = np.where(raw.sides * (expected - measured) > 0, expected, measured)
    outliers = np.isin(flags.reasons, [Reason.OUTLIER, Reason.OUT_OF_BOUNDS])
    result = np.full((len(block.time), len(RESIDUAL_COLUMNS)), np.nan)
    columns = [curve, measured - curve, np.where(taken, standardised, np.nan), flags.weight]
    result[curves.usable] = np.column_stack([*columns, outliers])
    return result


def outlyingness(fitted: VariableFit, domain: Domain, block: Block) -> Array:
    """The Mahalanobis distance of a subject's values as a normal score (Wilson and Hilferty's).

    Outliers count here: they are what makes a record unusual.
    """
    curves = curves_of(fitted, domain, block)
    measured = fitted.preprocess(curves.raw, curves.flags.reasons <= Reason.OUTLIER)
    posterior = curves.serially(measured)
    count = np.where(posterior.counts > 0, posterior.counts, np.nan)
    variance = 2 / (9 * count)
    return np.asarray((np.cbrt(posterior.distance / count) - 1 + variance) / np.sqrt(variance))[
        :, None
    ]
