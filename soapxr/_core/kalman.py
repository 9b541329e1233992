"""The covariance of several variables' rows, factorised by the Kalman filter."""

from typing import NamedTuple

import numpy as np

from soapxr._types import Array


class Reads(NamedTuple):
    """By row: the states that add up to it, their weights, and whether it has a value."""

    members: Array
    weights: Array
    seen: Array


class Filter:
    """R is the covariance of what the rows read, plus the noise that is `added` to each."""

    def __init__(
        self,
        offsets: Array,
        time: Array,
        reads: Reads,
        added: Array,
        stationary: Array,
        rates: Array,
    ) -> None:
        from soapxr._kernels import multivariate

        self._kernels, self.offsets, self.time, self.reads = multivariate, offsets, time, reads
        self.stationary = stationary
        chain = multivariate.factor(offsets, time, *reads, added, stationary, rates)
        _, self.variance, self._decay = chain  # each row's, given the earlier ones
        self._parts = *reads, *chain

    def smooth(self, columns: Array) -> Array:
        """R^-1 @ columns at the rows seen. At the others, each column less its prediction."""
        return self._kernels.smooth(*self._parts, columns)

    def error_variances(self) -> Array:
        """Of those predictions."""
        return self._kernels.error_variances(*self._parts)

    def precisions(self) -> Array:
        """The diagonal of R^-1, at the rows seen."""
        return np.asarray((2 - self.error_variances() / self.variance) / self.variance)

    def dense_reads(self) -> Array:
        """(row, state): the weights."""
        (members, weights, _), rows = self.reads, np.arange(len(self.time))
        result = np.zeros((len(rows), len(self.stationary)))
        for member, weight in zip(members.T, weights.T, strict=True):
            result[rows, member] += weight
        return result

    def traces(self, n_serial: int) -> Array:
        """(subject, state + 1, state): tr(R^-1 dR), for the stationary covariance and the rates."""
        return self._kernels.traces(self.offsets, self.time, *self._parts, n_serial)

    def moved(self, n_states: int, n_serial: int, column: Array) -> Array:
        """(row, state + 1, state): dR @ column likewise, for the first states alone."""
        parts = self.dense_reads(), self._decay, self.stationary[:n_states]
        reads, decay, stationary = (each[:, :n_states] for each in parts)
        return self._kernels.moved(self.time, reads, decay, stationary, n_serial, column)
