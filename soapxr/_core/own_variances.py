"""What a subject's curve takes from beyond the normal model: see docs/methods/variances.md.

Subjects differ in their noise, and their scores need not be normal. The likelihood of the fit
ignores both, which costs it little. A subject's own curve and band do not.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._core.posterior import SubjectPosterior
from soapxr._types import Array

NORMAL_DF = 1e9  # degrees of freedom that mean equal noise
LEAST_NOISE_DF = 2.0
USUAL_TAIL = 0.95  # at which a subject's variance makes a normal quantile equal that of its t
FACTORS = np.exp(np.arange(-7, 6.1, 0.4))  # on the noise variance, of which a subject has one
ROUNDS = 2  # of a subject's noise and its curve, in turn


class NoiseDistribution(NamedTuple):
    """Subjects' residual variances over the model's, as a scaled inverse chi-squared."""

    df: float = NORMAL_DF
    scale: float = 1.0

    def by_subject(self, posterior: SubjectPosterior) -> tuple[Array, Array]:
        """Each subject's variance over the model's, and the degrees of freedom of that figure."""
        df = self.df + posterior.residual_df
        if self.df == NORMAL_DF:
            return np.ones(len(df)), df
        return (self.df * self.scale + posterior.residual_squares) / df, df


def noise_logs(squares: Array, count: Array) -> Array:
    """(factor, subject): the log likelihoods of chi-squared sums."""
    return np.asarray(
        np.transpose([np.log(FACTORS), 1 / FACTORS]) @ np.array([count, squares]) / -2
    )


def noise_likelihoods(squares: Array, count: Array) -> Array:
    """Each subject's over its largest."""
    logs = noise_logs(squares, count)
    return np.asarray(np.exp(np.maximum(logs - logs.max(axis=0), -60)))


def noise_shares(prior: Array, squares: Array, count: Array) -> Array:
    """(factor, subject): the posterior."""
    shares = prior[:, None] * noise_likelihoods(squares, count)
    return np.asarray(shares / shares.sum(axis=0))


def usual_widening(df: Array) -> Array:
    """The squared ratio of the t quantile to the normal one, at USUAL_TAIL."""
    known = np.linspace(1e-9, 1 / LEAST_NOISE_DF, 33)
    ratios = special.stdtrit(1 / known, USUAL_TAIL) / special.ndtri(USUAL_TAIL)
    return np.asarray(np.exp(2 * np.interp(1 / df, known, np.log(ratios))))


class Mixture(NamedTuple):
    """In one cell, direction @ z is a mixture of normals in place of a standard normal."""

    cell: int
    direction: Array
    weights: Array
    means: Array
    variances: Array

    def parts(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """(part, subject): each one's log weight, mean and variance, from the normal posterior.

        The weights add up to the likelihood's ratio to that under the normal model.
        """
        centre, spread = self.means[:, None], self.variances[:, None]
        stretch = variance + spread * (1 - variance)
        means = (variance * centre + spread * mean) / stretch
        squares = mean**2 * (spread - 1) + centre * (2 * mean - centre * (1 - variance))
        logs = np.log(self.weights)[:, None] + (squares / stretch - np.log(stretch)) / 2
        return logs, means, variance * spread / stretch


def tilted(
    mixtures: Sequence[Mixture], z: Array, covariance: Array, units: Array
) -> tuple[Array, Array]:
    """The moments of subjects' z under one cell's mixtures, from those under the normal model.

    Every combination of parts is followed: one value may be due to a long tail in either direction.
    """
    directions = np.array(
        [np.pad(m.direction, (0, z.shape[1] - len(m.direction))) for m in mixtures]
    )
    gains = covariance @ directions.T / units[:, None, None]
    centres, among = (z @ directions.T).T / units, (directions @ gains).T / units
    # By combination, z moves by gains @ shift, and its covariance by gains @ change @ gains'.
    logs = np.zeros((1, len(z)))
    shift, change = np.zeros((1, *centres.shape)), np.zeros((1, *among.shape))
    for k, mixture in enumerate(mixtures):
        lever = (change * among[k]).sum(axis=2)
        lever[:, k] += 1
        mean = centres[k] + (shift * among[k]).sum(axis=1)
        variance = np.clip((lever * among[k]).sum(axis=1), 1e-12, 1)
        found = mixture.parts(mean.ravel(), variance.ravel())
        more, means, variances = (each.reshape(-1, *mean.shape) for each in found)
        if mixture is mixtures[-1]:  # no later one tells its parts apart
            top = more.max(axis=0, keepdims=True)
            total = (shares := np.exp(more - top)).sum(axis=0, keepdims=True)
            more, middle = top + np.log(total), (shares * means).sum(axis=0, keepdims=True) / total
            means, variances = (
                middle,
                (shares * (variances + (means - middle) ** 2)).sum(axis=0) / total,
            )
        lever /= variance[:, None]
        logs = (logs + more).reshape(-1, len(z))
        shift = (shift + lever * (means - mean)[:, :, None]).reshape(-1, *centres.shape)
        change = (
            change + lever[:, :, None] * lever[:, None] * (variances - variance)[:, :, None, None]
        )
        change = change.reshape(-1, *among.shape)
    weights = special.softmax(logs, axis=0)[:, None]
    apart = shift - (centre := (weights * shift).sum(axis=0))
    spread = (weights[:, None] * (change + apart[:, :, None] * apart[:, None])).sum(axis=0)
    moved = np.einsum("ijk,ki->ij", gains, centre)
    return z + moved, covariance + gains @ spread.T @ gains.swapaxes(1, 2)


class Individuals(NamedTuple):
    noise: Array | None = None  # the shares of subjects whose noise is each of FACTORS; or equal
    serial_too: bool = True  # whether a subject's serial terms grow with its noise
    power: float = 0.0  # of its factor, by which the covariance of its z grows
    follows: bool = False  # whether its curve follows those variances, and not only its band
    mixtures: tuple[Mixture, ...] = ()

    def refined(self, posterior: SubjectPosterior) -> SubjectPosterior:
        """With each subject's own noise, and the moments of z under the mixtures."""
        found = posterior.tilted(self.tilt) if self.mixtures else posterior
        # Where all variances grow together, the curve does not move, and one round is exact.
        rounds = 0 if self.noise is None else 1 if self.power == 1 and not self.mixtures else ROUNDS
        for left in reversed(range(rounds)):
            scale, df = self.own_noise(found)
            factor = scale * (1 if left else usual_widening(df))
            if left or self.follows:
                found = posterior.with_noise(factor, self.serial_too, self.power, self.tilt)
            else:
                found = posterior.erring_with(factor, self.power)
            found.noise_df = df
        return found

    def own_noise(self, posterior: SubjectPosterior) -> tuple[Array, Array]:
        """As `NoiseDistribution.by_subject`, from a posterior that may have a noise of its own."""
        shares = noise_shares(
            np.asarray(self.noise), *posterior.squares_of(self.serial_too, self.power)
        )
        inverse, logs = np.array([1 / FACTORS, np.log(FACTORS)]) @ shares
        # The scaled inverse chi-squared that has the same means of the inverse and of the log.
        return 1 / inverse, 1 / np.clip(logs + np.log(inverse), 1e-4, 1 / LEAST_NOISE_DF)

    def tilt(self, z: Array, covariance: Array, cells: Array, spread: Array | None) -> None:
        units = np.ones(len(z)) if spread is None else np.sqrt(spread)
        for cell in {each.cell for each in self.mixtures}:
            if (own := cells == cell).any():
                mixtures = [each for each in self.mixtures if each.cell == cell]
                z[own], covariance[own] = tilted(mixtures, z[own], covariance[own], units[own])
