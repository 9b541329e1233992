"""Scores, predictions and diagnostics for one block of subjects, in the user's units."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from soapxr._blocks.block import Block
from soapxr._blocks.outliers import Reason
from soapxr._fit.fitted import Fitted
from soapxr._fit.joint import Joint
from soapxr._model import legacy
from soapxr._model.borrowing import JointHistory
from soapxr._model.domain import Domain
from soapxr._model.histories import by_runs, history_of
from soapxr._model.history import History
from soapxr._model.units import half_width, in_units
from soapxr._types import Array

RESIDUAL_COLUMNS = ("fitted", "residual", "standardised", "weight", "gross")


def scores(fitted: Fitted, domain: Domain, centred: bool, block: Block) -> Array:
    found = history_of(fitted, domain, block).scores
    if centred:
        found = (found - fitted.centre) @ fitted.centred_axes()[0]
    return np.asarray(found * fitted.score_unit)


def joint_scores(joint: Joint, domain: Domain, *blocks: Block) -> Array:
    """All variables' own scores side by side, in the fits' units."""
    return by_runs(
        joint, domain, blocks, lambda found, _: np.hstack([h.scores for h in found]), False
    )


def predictions(
    fitted: Fitted, domain: Domain, level: float | None, subjects: Array, times: Array, block: Block
) -> Array:
    needed, subjects = np.unique(subjects, return_inverse=True)
    history = history_of(fitted, domain, block.take(needed), as_recorded=True)
    return _predictions(history, level, subjects, times)


def joint_predictions(
    joint: Joint, domain: Domain, level: float | None, subjects: Array, asked: Array, *blocks: Block
) -> Array:
    """A row of `asked` is a time and a variable's number. The `subjects` are in order."""
    needed, subjects = np.unique(subjects, return_inverse=True)
    task = partial(_of_each_variable, joint, level, subjects, asked)
    return by_runs(joint, domain, [block.take(needed) for block in blocks], task)


def _of_each_variable(
    joint: Joint,
    level: float | None,
    subjects: Array,
    asked: Array,
    found: Sequence[History],
    run: slice,
) -> Array:
    rows = slice(*np.searchsorted(subjects, [run.start, run.stop]))
    subjects, times, variables = subjects[rows] - run.start, asked[rows, 0], asked[rows, 1]
    times, variables, first = times.copy(), variables.astype(np.int64), found[0]
    result = np.empty((len(times), 1 if level is None else 3))
    expected, errors = None, np.zeros(len(times))
    if isinstance(first, JointHistory):
        inside = np.clip(times, *first.fitted.domain)
        expected = np.array(first.whole.at(subjects, inside, variables, True, level is not None))
    else:
        errors = legacy.visit_errors(joint, found, subjects, times)[range(len(times)), variables]
    for v in np.unique(variables):
        history, mine = found[v], variables == v
        asked, known = (
            (subjects[mine], times[mine]),
            None if expected is None else expected[:, mine],
        )
        if history.fitted.recorded:
            record = history_of(history.fitted, history.domain, history.raw, as_recorded=True)
            gain = 0.0 if known is None else _borrowed(history, record, known[0], *asked)
            result[mine] = _predictions(record, level, *asked, None, gain)
        else:
            result[mine] = _predictions(history, level, *asked, known, errors[mine])
    return result


def _borrowed(
    history: History, record: History, departure: Array, subjects: Array, times: Array
) -> Array:
    """What the other variables add to the true value, as far as the record leaves it open.

    A record with values carried forward has a model of its own, and may stay put as others move.
    """
    alone, unknown = history.noiseless(*history.at(subjects, times))
    left_open = record.noiseless(*record.at(subjects, times))[1]
    return np.asarray((departure - alone) * np.minimum(left_open / (unknown + 1e-300), 1))


def _predictions(
    history: History,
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
    fitted, domain, scale = history.fitted, history.domain, history.fitted.basis.scale
    given, rows = history.at(subjects, times)
    departure, variance = history.noiseless(given, rows) if expected is None else expected
    best = history.best_at(subjects, times, departure + error)
    estimate = fitted.estimator.prediction(lambda: best, lambda: history.on_curve(subjects, times))
    columns = [estimate]
    if level is not None:
        doubt, z = history.doubt_at(subjects, times), special.ndtri((1 + level) / 2)
        sides = fitted.calibration.deviations(given, rows, departure + doubt.jump, variance, level)
        for side, deviation in zip((-1, 1), np.hypot(sides, doubt.within), strict=True):
            half = half_width(estimate - best, deviation * scale, level)
            half += side * doubt.skew(side * z, deviation) * scale
            columns.append(estimate + side * np.maximum(half, 0))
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
    history, transform = history_of(fitted, domain, block), fitted.screen.transform
    raw, verdict = history.raw, history.verdict
    curve = in_units(fitted.screen, history.fitted_values())
    taken = transform.takes(raw.value)
    values = history.less_effects(raw.with_values(transform.forward(np.where(taken, raw.value, 1))))
    # An extreme value would make its neighbours look wrong.
    standardised = history.serially(
        values, history.counted & (verdict.extreme < 0.5)
    ).standardised()
    gross = np.isin(verdict.reasons, [Reason.GROSS, Reason.IMPOSSIBLE])
    result = np.full((len(block.time), len(RESIDUAL_COLUMNS)), np.nan)
    columns = [curve, raw.value - curve, np.where(taken, standardised, np.nan), verdict.weight]
    result[history.usable] = np.column_stack([*columns, gross])
    return result


def outlyingness(fitted: Fitted, domain: Domain, block: Block) -> Array:
    """The Mahalanobis distance of a subject's values as a normal score (Wilson and Hilferty's).

    Gross values count here: they are what makes a record unusual.
    """
    history = history_of(fitted, domain, block)
    measured = fitted.screen.kept(history.raw, history.verdict.reasons <= Reason.GROSS)
    given = history.serially(history.less_effects(measured))
    count = np.where(given.counts > 0, given.counts, np.nan)
    spread = 2 / (9 * count)
    return np.asarray((np.cbrt(given.distance / count) - 1 + spread) / np.sqrt(spread))[:, None]
