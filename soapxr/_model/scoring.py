"""Scores, predictions and diagnostics for one block of subjects, in the user's units."""

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.screen import Reason
from soapxr._fit.fitted import Fitted
from soapxr._model.domain import Domain
from soapxr._model.history import History
from soapxr._model.units import half_width, in_units
from soapxr._types import Array

RESIDUAL_COLUMNS = ("fitted", "residual", "standardised", "weight", "gross")


def scores(fitted: Fitted, domain: Domain, centred: bool, block: Block) -> Array:
    found = History(fitted, domain, block).scores
    if centred:
        found = (found - fitted.score_mean) @ fitted.centred_axes()[0]
    return np.asarray(found * fitted.score_unit)


def predictions(
    fitted: Fitted, domain: Domain, level: float | None, subjects: Array, times: Array, block: Block
) -> Array:
    needed, subjects = np.unique(subjects, return_inverse=True)
    history = History(fitted, domain, block.take(needed), as_recorded=True)
    return predictions_from(history, level, subjects, times)


def predictions_from(
    history: History, level: float | None, subjects: Array, times: Array, error: Array | float = 0.0
) -> Array:
    """(request, [estimate, lower, upper]), the bounds only with a level.

    `error` is what is expected of the measurement beyond the true value, in the fit's units.
    """
    fitted, domain, scale = history.fitted, history.domain, history.fitted.basis.scale
    given, rows = history.at(subjects, times)
    departure, variance = history.noiseless(given, rows)
    best = (history.mean(subjects, times) + departure + error) * scale
    best = np.clip(best, *(end[subjects] for end in history.plausible))
    columns = [estimate := fitted.estimator.prediction(best, history.on_curve(subjects, times))]
    if level is not None:
        below, above = fitted.calibration.deviations(given, rows, departure, variance, level)
        columns.append(estimate - half_width(estimate - best, below * scale, level))
        columns.append(estimate + half_width(estimate - best, above * scale, level))
    result = np.clip(in_units(fitted.screen, np.column_stack(columns)), *_limits(history, subjects))
    return np.where(domain.usable(times)[:, None], result, np.nan)


def _limits(history: History, subjects: Array) -> tuple[Array, Array]:
    """A measurement cannot pass a floor or a ceiling, unless the subject's own values did."""
    raw, (low, high) = history.raw.keep(history.counted), history.fitted.screen.limits
    under, over = (
        raw.by_subject(beyond)[subjects, None] > 0 for beyond in (raw.value < low, raw.value > high)
    )
    return np.where(under, -np.inf, low), np.where(over, np.inf, high)


def residuals(fitted: Fitted, domain: Domain, block: Block) -> Array:
    """(observation, RESIDUAL_COLUMNS)."""
    history, transform = History(fitted, domain, block), fitted.screen.transform
    raw, counted = history.raw, history.counted
    curve = in_units(fitted.screen, history.on_curve(raw.owners, raw.time))
    taken = transform.takes(raw.value)
    values = transform.forward(np.where(taken, raw.value, 1))
    given = history.serially(history.less_effects(raw.with_values(values)), counted)
    miss, variance = given.held_out()
    if not counted.all():
        departure, unknown = given.noiseless()
        aside = values / fitted.basis.scale - history.mean(raw.owners, raw.time) - departure
        miss = np.where(counted, miss, np.where(taken, aside, np.nan))
        variance = np.where(counted, variance, unknown + given.spec.residual.noise)
    gross = np.isin(history.reasons, [Reason.GROSS, Reason.IMPOSSIBLE])
    result = np.full((len(block.time), len(RESIDUAL_COLUMNS)), np.nan)
    columns = [curve, raw.value - curve, miss / np.sqrt(variance), counted, gross]
    result[history.usable] = np.column_stack(columns)
    return result


def outlyingness(fitted: Fitted, domain: Domain, block: Block) -> Array:
    """The Mahalanobis distance of a subject's values as a normal score (Wilson and Hilferty's).

    Gross values count here: they are what makes a record unusual.
    """
    history = History(fitted, domain, block)
    given = history.serially(
        history.less_effects(fitted.screen.kept(history.raw, history.reasons <= Reason.GROSS))
    )
    count = np.where(given.counts > 0, given.counts, np.nan)
    spread = 2 / (9 * count)
    return np.asarray((np.cbrt(given.distance / count) - 1 + spread) / np.sqrt(spread))[:, None]
