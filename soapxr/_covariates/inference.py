"""What a model keeps for the intervals of means and contrasts, and for its tests."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from soapxr._types import Array

Part = tuple[Array, Array]  # weights on the mean and the effects; weights (time, node)


class Inference(NamedTuple):
    """The unsmoothed mean and effects, in the fit's units.

    The nodes are the `visits`, between which curves are straight. Without visits, they are the
    model's splines.
    """

    visits: Array
    curves: Array  # (node, 1 + term)
    covariance: Array  # of the curves, one after another
    df: Array  # (standard contrast, node); 0 where a group has no values, NaN without an error
    p_values: Array  # for each of `Design.model`
    # See `attendance`. Formats 5 and 6 have no counts, nor has a plain fit of a large cohort.
    counts: Array = np.zeros((0, 0))
    count_times: Array = np.zeros(0)

    def value(self, part: Part) -> Array:
        return np.asarray(part[1] @ (self.curves @ part[0]))

    def variance(self, parts: Sequence[Part]) -> Array:
        """Of the sum of their values."""
        return np.asarray(np.maximum(self.between(parts, parts), 0))

    def between(self, parts: Sequence[Part], others: Sequence[Part]) -> Array:
        """The covariance of two such sums."""
        count, nodes = self.curves.T.shape
        x, y = (np.array([part[0] for part in each]) for each in (parts, others))
        left, right = (np.hstack([part[1] for part in each]) for each in (parts, others))
        inner = np.tensordot(x, self.covariance.reshape(count, nodes, count, nodes), 1)
        inner = (y @ inner).reshape(left.shape[1], right.shape[1])
        return np.asarray((left @ inner * right).sum(axis=1))

    def df_of(self, contrasts: Array, times: Sequence[Array]) -> Array:
        """Of a sum of the standard contrasts, given as multiples, at one or two sets of times.

        Their variances are taken to rest on the same subjects, which errs toward fewer.
        """
        (total, spread), empty = np.zeros((2, len(times[0]))), np.zeros(len(times[0]), bool)
        for x, df in zip(contrasts, self.df, strict=True):
            for weights in times if x.any() else ():
                variance = self.variance([(x, weights)])
                shares = weights**2 * self.variance([(x, np.eye(len(df)))]) + 1e-300
                shares /= shares.sum(axis=1, keepdims=True)
                root = shares @ np.fmax(df, 1) ** -0.5
                root[shares @ np.isnan(df) > 0.1] = np.nan
                empty |= abs(weights) @ (df == 0) > 1e-9 * abs(weights).sum(axis=1)
                total, spread = total + variance, spread + variance * root
        return np.where(empty, 0, ((total + 1e-200) / (spread + 1e-203)) ** 2)
