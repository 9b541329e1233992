"""The tails of a sum of scores with fixed coefficients, if the scores are drawn from the cohort's.

Coefficients and tilts lie on geometric grids, so that a cumulant function is one matrix product.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._types import Array

BINS = 40  # of each sign, a quarter of an octave wide; smaller coefficients add a normal term
_SIZES = -2 * np.arange(BINS) - 1  # eighths of an octave, as the tilts are
_TILTS = np.arange(-32, 96)
_COEFFICIENTS = np.outer([1, -1], 2 ** (_SIZES / 8)).ravel()
EXACT, GROUPS = 300, 1000  # scores at each end, and groups of those between


def binned(residuals: Array) -> Array:
    """(variant, bin): how many coefficients of each size add up to its squares, which sum to 1."""
    squares = np.square(residuals, order="C")
    squares /= squares.sum(axis=1, keepdims=True)
    # The exponent of a float and its first digit count half octaves.
    places = (253 - (squares.view(np.int32) >> 22)).clip(0, BINS - 1)
    places += (residuals < 0) * np.int32(BINS)
    sums = [np.bincount(*pair, 2 * BINS) for pair in zip(places, squares, strict=True)]
    return np.reshape(sums, (-1, 2 * BINS)) / _COEFFICIENTS**2


class Tails(NamedTuple):
    table: Array  # (bin, derivative and tilt): a coefficient's part in the cumulant function

    @classmethod
    def of(cls, scores: Array) -> Tails:
        scores = np.sort(scores - scores.mean()) / (scores.std() + 1e-300)
        ends, count = np.arange(min(EXACT, len(scores))), len(scores)
        starts = np.unique(
            [*ends, *np.linspace(0, count - 1, GROUPS).astype(int), *(count - 1 - ends)]
        )
        sizes = np.diff(starts, append=count)
        values, steps = np.add.reduceat(scores, starts) / sizes, _SIZES[:, None] + _TILTS
        tilts = np.outer([1, -1], 2 ** (np.arange(steps.min(), steps.max() + 1) / 8))[:, :, None]
        logs = tilts * values
        weights = np.exp(logs - (top := logs.max(axis=2, keepdims=True))) * sizes / count
        mean = weights @ values / (total := weights.sum(axis=2))
        variance = (weights * (values - mean[:, :, None]) ** 2).sum(axis=2) / total
        parts = np.log(total) + top[:, :, 0], mean, variance
        columns = (x[:, steps - steps.min()].reshape(2 * BINS, -1) for x in parts)
        return cls(np.hstack([x * _COEFFICIENTS[:, None] ** k for k, x in enumerate(columns)]))

    def normal_scores(self, counts: Array, z: Array) -> Array:
        """Barndorff-Nielsen's r*: the normal quantile of the tail beyond each standardised sum."""
        counts = np.where(z[:, None] < 0, np.roll(counts, BINS, axis=1), counts)
        cumulant, mean, variance = np.split(counts @ self.table, 3, axis=1)
        tilt, rows = 2 ** (_TILTS / 8), np.arange(len(z))
        after = (mean < abs(z)[:, None]).sum(axis=1).clip(1, len(tilt) - 1)
        ends = []
        for k in (after - 1, after):
            root = np.sqrt(np.maximum(2 * (tilt[k] * mean[rows, k] - cumulant[rows, k]), 1e-12))
            # At the edge of what the scores can add up to, the correction would be infinite.
            spread = np.maximum(tilt[k] * np.sqrt(variance[rows, k]), 0.4)
            ends.append(
                (
                    mean[rows, k],
                    root
                    + np.log(
                        np.where(root > 1, spread, tilt[k] * np.sqrt(variance[rows, k]) + 1e-12)
                        / root
                    )
                    / root,
                )
            )
        (low, first), (high, second) = ends
        share = ((abs(z) - low) / np.maximum(high - low, 1e-300)).clip(0, 1)
        return np.asarray(np.copysign((first + share * (second - first)).clip(0), z))
