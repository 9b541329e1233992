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


class JointTails(NamedTuple):
    """Of several uncorrelated scores. Some subjects stand for the far ones; the rest are normal."""

    atoms: Array  # (atom, score)
    shares: Array  # of those, and then of the rest
    mean: Array
    covariance: Array

    @classmethod
    def of(cls, scores: Array) -> JointTails:
        order, count = np.argsort(-np.square(scores).sum(axis=1)), len(scores)
        edges = np.unique(np.geomspace(1, count // 8 + 1, 2 * EXACT).astype(int)) - 1
        atoms, shares = scores[order[edges[:-1]]], np.diff(edges) / count
        rest = 1 - shares.sum()
        mean = -shares @ atoms / rest
        moments = (np.eye(scores.shape[1]) - atoms.T * shares @ atoms) / rest
        return cls(atoms, np.append(shares, rest), mean, moments - np.outer(mean, mean))

    def statistics(self, counts: Array, z: Array) -> Array:
        """Robinson, Ronchetti and Young's, which is chi-squared; along each sum's own direction."""
        size = np.linalg.norm(z, axis=1)
        way, steps = z / size[:, None], np.arange(1 - BINS, 49)
        own = np.outer([1, -1], 2 ** (steps / 4 - 1 / 8))
        near = (steps >= -16) & (steps <= 16)  # smaller tilts are normal, and larger ones too far
        tilts = own[:, near, None]
        spread = np.einsum("ij,jk,ik->i", way, self.covariance, way).clip(0)
        rest = tilts * (way @ self.mean) + tilts**2 * spread / 2 + np.log(self.shares[-1])
        far = np.exp(np.minimum(tilts[..., None] * (way @ self.atoms.T), 700)) @ self.shares[:-1]
        cumulants = np.repeat(own[:, :, None] ** 2 / 2, len(z), axis=2)
        cumulants[:, near] = np.logaddexp(rest, np.log(far))
        places = np.arange(49) - np.arange(BINS)[:, None] + BINS - 1
        totals = np.einsum("sbti,isb->it", cumulants[:, places], counts.reshape(-1, 2, BINS))
        gains = 2 ** (np.arange(49) / 4) * size[:, None] - totals
        best = gains.argmax(axis=1).clip(1, 47)[:, None] + [-1, 0, 1]
        low, top, high = np.take_along_axis(gains, best, 1).T
        between = np.clip((high - low) ** 2 / (8 * (2 * top - low - high)), 0, abs(top) / 100)
        return np.asarray(2 * np.maximum(top + between, 0))
