"""Whether visits depend on the part of the curve that earlier values did not show.

A return visit after a high value that was seen biases nothing, and passes this check.
"""

import numpy as np
from scipy import sparse

from soapxr._core.posterior import posterior_of
from soapxr._covariates.schedule import MOST_VISITS
from soapxr._estimation.biases.innovations import Innovations
from soapxr._estimation.biases.regression import Finding, Regression
from soapxr._types import Array

FEWEST_GAPS = 30
PERIODS, ROWS_IN_PERIOD = 30, 40  # in which gaps are compared: the most, and their least size
# Gaps' squared coefficient of variation is 1 for visits at random, and on a schedule about the
# share that are missed. Below the first, visits are fixed; below the second, they are planned.
FIXED, PLANNED = 1e-3, 0.5
SENSITIVITY_ROWS = 2000


def bias_by_visits(sample: Innovations) -> Finding:
    """Of the mean, in the fit's units."""
    if np.count_nonzero(returns := sample.gaps > 0) < FEWEST_GAPS:
        return Finding()
    periods = _periods(sample.block.time, returns)
    gaps = sample.gaps[returns]
    usual = _period_means(periods[returns], sample.row_weights[returns], gaps)
    irregularity = np.average((gaps / usual - 1) ** 2, weights=sample.row_weights[returns])
    if irregularity < FIXED:
        return Finding()
    # The prediction and the last value, with bends, as the best line does not fit skewed values.
    last = np.roll(sample.residual, 1) * ~sample.first
    known = np.column_stack([sample.residual - sample.surprise, last])
    bends = np.sqrt(known**2 + sample.deviation**2) - sample.deviation
    columns = np.column_stack([sample.by_visits, sample.by_first, sample.by_design, known, bends])
    outcome, weights = sample.surprise, sample.weights
    if irregularity < PLANNED:  # the plan's own gaps say nothing, so only departures from it count
        outcome, columns = (x - _period_means(periods, weights, x) for x in (outcome, columns))
    factors = dict(enumerate(_sensitivities(sample) * min(irregularity, 1)))
    found = Regression(outcome, columns, weights, sample.units)
    return found.test(factors, range(len(factors), columns.shape[1]))


def _periods(times: Array, returns: Array) -> Array:
    """Of each row. First visits have their own, and so does every visit of a schedule."""
    ordered = np.sort(times[returns])
    if len(edges := np.unique(ordered)) > MOST_VISITS:
        count = min(PERIODS, len(ordered) // ROWS_IN_PERIOD + 1)
        edges = ordered[np.arange(1, count + 1) * len(ordered) // count - 1]
    return np.asarray((1 + np.searchsorted(edges, times)) * returns)


def _period_means(periods: Array, weights: Array, columns: Array) -> Array:
    """By row."""
    shares = weights / np.bincount(periods, weights)[periods]
    means = sparse.csc_array((shares, periods, np.arange(len(periods) + 1))) @ columns
    return np.asarray(means[periods])


def _sensitivities(sample: Innovations) -> Array:
    """The bias of the mean for each of the two dependences in `by_visits`.

    A visit adds its weight in the mean, times the covariance of its value with the state that drew
    it, given the subject's other values.
    """
    posterior = posterior_of(sample.spec, block := sample.block.first(SENSITIVITY_ROWS))
    rows = len(block.time)
    weights = posterior.whole_solve(np.ones((rows, 1)))[:, 0] * sample.row_weights[:rows]
    variance = posterior.leave_one_out()[1]
    of_scores = variance * np.einsum("ij,ij->i", posterior.score_gains(), posterior.columns[:, 1:])
    of_serial = variance - sample.noise[:rows] - of_scores
    drawn = weights * (sample.gaps[:rows] > 0) / weights.sum()
    return np.array([drawn @ of_serial, drawn @ of_scores])
