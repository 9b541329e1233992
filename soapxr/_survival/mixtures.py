"""Latents that are not normal, which a normal model would take for a curved association.

Along a direction or two of the whitened latents, a mixture replaces the standard normal.
"""

from collections.abc import Sequence

import numpy as np

from soapxr._core.own_variances import Mixture, tilted
from soapxr._survival.likelihood import Posterior
from soapxr._types import Array

MOST_VARIANCE = 2.0
FURTHEST, WEAK = 8.0, 0.2  # standard deviations of a latent; a precision, where the prior's is 1


def whitened(posterior: Posterior) -> tuple[Array, Array]:
    """The moments of the latents, in the units in which their prior is standard normal."""
    lift, mean = np.linalg.inv(posterior.factor), posterior.mean
    return (posterior.score[:, : len(lift)] + mean) @ lift.T, lift @ posterior.covariance @ lift.T


def by_part(mixtures: Sequence[Mixture]) -> list[Sequence[Mixture]]:
    """With the first replaced by each of its parts, whose posteriors are nearly normal."""
    if not mixtures:
        return [()]
    (cell, direction, *parts), *others = mixtures
    return [[Mixture(cell, direction, *own), *others] for own in np.transpose(parts)[:, :, None]]


def moments_under(mixtures: Sequence[Mixture], posterior: Posterior) -> tuple[Array, Array]:
    """In place of the posterior's own mean and covariance."""
    if not mixtures:
        return posterior.mean, posterior.covariance
    z, covariance = tilted(mixtures, *whitened(posterior), np.ones(len(posterior.mean)))
    factor = posterior.factor
    return z @ factor.T - posterior.score[:, : len(factor)], factor @ covariance @ factor.T


def log_ratios(mixtures: Sequence[Mixture], z: Array) -> tuple[Array, Array]:
    """Of the mixtures' density to the normal one at z (subject, latent, draw); and its gradient."""
    total, gradient = np.zeros(z[:, 0].shape), np.zeros(z.shape)
    for _, direction, *parts in mixtures:
        weights, means, variances = (each[:, None, None] for each in parts)
        along = direction @ z[:, : len(direction)]
        pulls = (means - along) / variances
        logs = np.log(weights / np.sqrt(variances)) - pulls * pulls * (variances / 2)
        density = (shares := np.exp(logs - (top := logs.max(axis=0)))).sum(axis=0)
        total += top + np.log(density) + along * along / 2
        slope = along + (shares * pulls).sum(axis=0) / density
        gradient[:, : len(direction)] += direction[:, None] * slope[:, None]
    return total, gradient


def within_reach(z: Array, covariance: Array) -> tuple[Array, Array]:
    """The moments, with no weak likelihood that peaks beyond FURTHEST.

    Where no value shows a latent, an early event's normal approximation peaks far beyond the true
    likelihood, and would draw a part of the mixture out there.
    """
    precision = np.linalg.inv(covariance)
    pulls, (sizes, axes) = (precision @ z[:, :, None]), np.linalg.eigh(precision)
    least = np.minimum(abs(axes.swapaxes(1, 2) @ pulls)[:, :, 0] / FURTHEST, WEAK)
    covariance = axes / np.maximum(sizes, 1 + least)[:, None] @ axes.swapaxes(1, 2)
    return (covariance @ pulls)[:, :, 0], covariance


def is_standard(mixture: Mixture) -> bool:
    """Roughly, as the latents are. Otherwise it ran away where only events speak of them."""
    return bool(mixture.weights @ (mixture.means**2 + mixture.variances) < MOST_VARIANCE)


def centred(mixture: Mixture) -> Mixture:
    """So that the mean curve is still the cohort's."""
    return mixture._replace(means=mixture.means - mixture.weights @ mixture.means)
