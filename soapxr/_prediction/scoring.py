"""Scores, predictions and diagnostics for one block of subjects, in the user's units."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from soapxr._core.block import Block
from soapxr._estimation.fitted import VariableFit
from soapxr._formats import legacy
from soapxr._multivariate.curve_posterior import MultivariateCurvePosterior
from soapxr._multivariate.model import MultivariateModel
from soapxr._outliers.detector import Reason
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._prediction.domain import Domain
from soapxr._prediction.model import by_runs, history_of
from soapxr._prediction.units import half_width, in_units
from soapxr._types import Array

RESIDUAL_COLUMNS = ("fitted", "residual", "standardised", "weight", "gross")


def scores(fitted: VariableFit, domain: Domain, centred: bool, block: Block) -> Array:
    found = history_of(fitted, domain, block).scores
    if centred:
        found = (found - fitted.centre) @ fitted.centred_axes()[0]
    return np.asarray(found * fitted.score_unit)


def multivariate_scores(joint: MultivariateModel, domain: Domain, *blocks: Block) -> Array:
    """All variables' own scores side by side, in the fits' units."""
    return by_runs(
        joint, domain, blocks, lambda found, _: np.hstack([h.scores for h in found]), False
    )


def predictions(
    fitted: VariableFit,
    domain: Domain,
    level: float | None,
    subjects: Array,
    times: Array,
    block: Block,
) -> Array:
    needed, subjects = np.unique(subjects, return_inverse=True)
    curves = history_of(fitted, domain, block.take(needed), as_recorded=True)
    return _predictions(curves, level, subjects, times)


def multivariate_predictions(
    joint: MultivariateModel,
    domain: Domain,
    level: float | None,
    subjects: Array,
    asked: Array,
    *blocks: Block,
) -> Array:
    """A row of `asked` is a time and a variable's number. The `subjects` are in order."""
    needed, subjects = np.unique(subjects, return_inverse=True)
    task = partial(_of_each_variable, joint, level, subjects, asked)
    return by_runs(joint, domain, [block.take(needed) for block in blocks], task)


def _of_each_variable(
    joint: MultivariateModel,
    level: float | None,
    subjects: Array,
    asked: Array,
    found: Sequence[CurvePosterior],
    run: slice,
) -> Array:
    rows = slice(*np.searchsorted(subjects, [run.start, run.stop]))
    subjects, times, variables = subjects[rows] - run.start, asked[rows, 0], asked[rows, 1]
    times, variables, first = times.copy(), variables.astype(np.int64), found[0]
    result = np.empty((len(times), 1 if level is None else 3))
    expected, errors = None, np.zeros(len(times))
    if isinstance(first, MultivariateCurvePosterior):
        inside = np.clip(times, *first.fitted.domain)
        expected = np.array(first.whole.at(subjects, inside, variables, True, level is not None))
    else:
        errors = legacy.visit_errors(joint, found, subjects, times)[range(len(times)), variables]
    for v in np.unique(variables):
        curves, mine = found[v], variables == v
        requests = subjects[mine], times[mine]
        known = None if expected is None else expected[:, mine]
        if curves.fitted.recorded:
            record = history_of(curves.fitted, curves.domain, curves.raw, as_recorded=True)
            gain = 0.0 if known is None else _borrowed(curves, record, known[0], *requests)
            result[mine] = _predictions(record, level, *requests, None, gain)
        else:
            result[mine] = _predictions(curves, level, *requests, known, errors[mine])
    return result


def _borrowed(
    curves: CurvePosterior, record: CurvePosterior, departure: Array, subjects: Array, times: Array
) -> Array:
    """What the other variables add to the true value, as far as the record leaves it open.

    A record with values carried forward has a model of its own, and may stay put as others move.
    """
    alone, unknown = curves.blup(*curves.at(subjects, times))
    left_open = record.blup(*record.at(subjects, times))[1]
    return np.asarray((departure - alone) * np.minimum(left_open / (unknown + 1e-300), 1))


def _predictions(
    curves: CurvePosterior,
    level: float | None,
    subjects: Array,
    times: Array,
    expected: Array | None = None,
    error: Array | float = 0.0,
) -> Array:
    """(request, [estimate, lower, upper]), the bounds only with a level.

    `expected` replaces the departures and variances that the history's own values give. `error` is
    what is expected of the measurement beyond those, in the fit's units.
    """
    fitted, domain, scale = curves.fitted, curves.domain, curves.fitted.basis.scale
    posterior, rows = curves.at(subjects, times)
    departure, variance = curves.blup(posterior, rows) if expected is None else expected
    best = curves.best_at(subjects, times, departure + error)
    estimate = fitted.estimator.prediction(lambda: best, lambda: curves.on_curve(subjects, times))
    columns = [estimate]
    if level is not None:
        jump_effect, z = curves.jump_effect_at(subjects, times), special.ndtri((1 + level) / 2)
        sides = fitted.calibration.deviations(
            posterior, rows, departure + jump_effect.jump, variance, level
        )
        for side, deviation in zip((-1, 1), np.hypot(sides, jump_effect.within), strict=True):
            half = half_width(estimate - best, deviation * scale, level)
            half += side * jump_effect.skew(side * z, deviation) * scale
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
    curves, transform = history_of(fitted, domain, block), fitted.row_filter.transform
    raw, flags = curves.raw, curves.flags
    curve = in_units(fitted.row_filter, curves.fitted_values())
    taken = transform.takes(raw.value)
    values = curves.less_effects(raw.with_values(transform.forward(np.where(taken, raw.value, 1))))
    # An extreme value would make its neighbours look wrong.
    standardised = curves.serially(values, curves.counted & (flags.extreme < 0.5)).standardised()
    gross = np.isin(flags.reasons, [Reason.OUTLIER, Reason.OUT_OF_BOUNDS])
    result = np.full((len(block.time), len(RESIDUAL_COLUMNS)), np.nan)
    columns = [curve, raw.value - curve, np.where(taken, standardised, np.nan), flags.weight]
    result[curves.usable] = np.column_stack([*columns, gross])
    return result


def outlyingness(fitted: VariableFit, domain: Domain, block: Block) -> Array:
    """The Mahalanobis distance of a subject's values as a normal score (Wilson and Hilferty's).

    Gross values count here: they are what makes a record unusual.
    """
    curves = history_of(fitted, domain, block)
    measured = fitted.row_filter.kept(curves.raw, curves.flags.reasons <= Reason.OUTLIER)
    posterior = curves.serially(curves.less_effects(measured))
    count = np.where(posterior.counts > 0, posterior.counts, np.nan)
    variance = 2 / (9 * count)
    return np.asarray((np.cbrt(posterior.distance / count) - 1 + variance) / np.sqrt(variance))[
        :, None
    ]
