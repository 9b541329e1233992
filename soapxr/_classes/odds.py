"""The uncertainty of the predictors' log odds ratios: see docs/methods/classes.md."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from soapxr._classes.likelihood import prior_precision
from soapxr._classes.mixture import ClassPosterior, Mixture
from soapxr._classes.statistics import SufficientStatistics
from soapxr._core.sums import added
from soapxr._types import Array

STEP = 1e-5  # of the forward differences
# Clusters are merged at random into so many units. Those are independent too, and the sums then
# have a fixed size.
UNITS = 4096
Reducer = Callable[[Callable[[list[SufficientStatistics]], Any], Callable[[list[Any]], Any]], Any]


class Uncertainty(NamedTuple):
    """(group, term) for each group but the first, in standardised terms."""

    errors: Array
    df: Array


class _Influence(NamedTuple):
    """Sums over subjects; with clusters, by unit. The last axis has the log odds ratios."""

    total: Array
    squares: Array
    present: Array  # (unit): the number of subjects


def uncertainty(mixture: Mixture, reduce: Reducer) -> Uncertainty:
    """The larger of the sandwich's standard error and that of the observed information."""
    shape = mixture.n_groups - 1, mixture.slopes.shape[1]
    if not mixture.predictors.columns:
        return Uncertainty(np.zeros(shape), np.zeros(shape))
    observed, prior = reduce(partial(_information, mixture), sum), prior_precision(mixture)
    values, axes = np.linalg.eigh((observed + observed.T) / 2 + np.diag(prior))
    rows = np.eye(len(prior))[mixture.layout.slopes].reshape(*mixture.slopes.shape, -1)
    contrasts = (rows[1:] - rows[:1]).reshape(-1, len(prior))
    # Along a ridge, the optimiser may stop where the likelihood curves slightly the wrong way.
    bread = contrasts @ axes / np.maximum(np.abs(values), prior.min()) @ axes.T
    total, squares, present = reduce(partial(_influence, mixture, bread), added)
    if len(present) == 1:
        meat, df = squares[0], np.full(len(bread), max(present[0] - len(prior), 1))
    else:
        # A unit's share of the variance stands for its leverage, and the shares give the
        # effective number of clusters.
        shares = squares / np.maximum(squares.sum(axis=0), 1e-300)
        meat = (total**2 / np.maximum(1 - 2 * shares, 0.25)).sum(axis=0)
        df = np.maximum(1 / np.maximum(np.square(shares).sum(axis=0), 1 / UNITS) - 1, 1)
    variances = np.maximum(meat + bread**2 @ prior, (bread * contrasts).sum(axis=1))
    return Uncertainty(np.sqrt(variances).reshape(shape), df.reshape(shape))


def _information(mixture: Mixture, parts: list[SufficientStatistics]) -> Array:
    vector = mixture.vector
    moved = [mixture, *(mixture.at(vector + step) for step in STEP * np.eye(len(vector)))]
    gradients = np.zeros((len(moved), len(vector)))
    for part in parts:
        gradients += [ClassPosterior(each, part).gradients @ part.weights for each in moved]
    return np.asarray((gradients[0] - gradients[1:]) / STEP)


def _influence(mixture: Mixture, bread: Array, parts: list[SufficientStatistics]) -> _Influence:
    count = UNITS if len(parts[0].cluster) else 1
    sums = _Influence._make([*np.zeros((2, count, len(bread))), np.zeros(count)])
    for part in parts:
        own = (bread @ ClassPosterior(mixture, part).gradients * part.weights).T
        units = (part.cluster.sum(axis=0) * count).astype(np.int64)
        for each, values in zip(sums, (own, own**2, part.weights > 0), strict=True):
            np.add.at(each, units, values)
    return sums
