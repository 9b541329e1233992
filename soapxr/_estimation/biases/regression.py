"""Score tests of columns that the mean might lack, which need no variance to be right."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._types import Array

FEWEST_UNITS = 5  # subjects or clusters that a test needs
ALIASED = 1e-6  # a column that keeps less of its sum of squares follows from the others


class Finding(NamedTuple):
    estimate: float = np.nan
    p_value: float = np.nan


class Regression:
    """Weighted least squares of an outcome on any subset of some columns."""

    def __init__(self, outcome: Array, columns: Array, weights: Array, units: Array) -> None:
        self.outcome, self.columns, self.weights, self.units = outcome, columns, weights, units
        weighted = columns.T * weights
        self._gram, self._moments = weighted @ columns, weighted @ outcome

    def coefficients(self, given: Sequence[int]) -> Array:
        return self._solved(given, self._moments[:, None])[:, 0]

    def _solved(self, given: Sequence[int], targets: Array) -> Array:
        """With zeros for the columns that are not given. Those given may be collinear."""
        gram, result = self._gram[np.ix_(given, given)], np.zeros(targets.shape)
        ridge = np.diag(1e-10 * np.diag(gram) + 1e-14 * np.median(np.diag(gram)) + 1e-300)
        result[given] = np.linalg.solve(gram + ridge, targets[given])
        return result

    def test(self, factors: dict[int, float], given: Sequence[int]) -> Finding:
        """Of the sum of some columns' coefficients times their factors; NaN if nothing shows it.

        It is a t test of the units' scores, taken where those coefficients are zero.
        """
        own = np.array(list(factors))
        fits = self._solved(given, np.column_stack([self._gram[:, own], self._moments]))
        free = np.eye(len(fits))[:, own] - fits[:, :-1]
        information = free.T @ self._gram @ free
        shown = np.diag(information) > ALIASED * self._gram[own, own] + 1e-12 * self.weights.sum()
        if not shown.any():
            return Finding()
        inverse = np.linalg.pinv(information[np.ix_(shown, shown)], 1e-9, hermitian=True)
        direction = free[:, shown] @ inverse @ np.array(list(factors.values()))[shown]
        column, explained = (self.columns @ np.column_stack([direction, fits[:, -1]])).T
        weighted = self.weights * column
        telling = np.bincount(self.units, weighted * column) > 0
        if (count := np.count_nonzero(telling)) < FEWEST_UNITS:
            return Finding()
        scores = np.bincount(self.units, weighted * (self.outcome - explained))[telling]
        estimate, error = float(scores.sum()), float(count * scores.var(ddof=1)) ** 0.5 + 1e-300
        return Finding(estimate, float(2 * special.stdtr(count - 1, -abs(estimate) / error)))
