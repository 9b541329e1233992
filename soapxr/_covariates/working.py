"""The working covariance of a discrete variable's values: the latent model's, with adjustments.

See docs/methods/families.md.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._core.block import Block
from soapxr._core.families import Count, Family
from soapxr._core.specification import Specification
from soapxr._covariates.sums import regressors
from soapxr._types import Array

STEP = 0.4  # in the log of a factor: for its slope, and the prior's standard deviation for noise
LARGEST = 3.0  # log of the factor between a group's shared variance and the cohort's
SLACK = 0.5  # by which a latent variance may exceed what the counts' moments show
LEVEL = 0.05  # of the test that groups differ in their correlation


class Moments(NamedTuple):
    """Of each row, under the marginal model."""

    residual: Array
    mean: Array
    slope: Array  # of the mean in the curves
    size: Array  # the kernel's `mean`
    shared: Array  # the factor on the latent covariance between rows
    variance: Array
    margins: Array
    steps: Array


class Working(NamedTuple):
    family: Family
    spec: Specification  # of the latent values
    shared: Array  # (1 + term): the log of the kernel's factor on the covariances
    noise: float = 1.0  # a factor on the latent noise
    # Whether a count's variance is in proportion to its mean, so that the fitted counts add up.
    proportional: bool = False

    def moments(self, block: Block, linear: Array, average: Array, scale: float) -> Moments:
        """From the linear predictor, and the `average` subject's."""
        (scores, exposure), family = self.family.recorded(block), self.family
        linear, total = linear + exposure, self.spec.total_at(block.time)
        mean, slope = family.population(linear, total)
        shared = np.exp((regressors(block) @ self.shared).clip(-LARGEST, LARGEST))
        shared, size = shared.repeat(block.counts), mean
        variance, *rest = family.spread(linear, total)
        if isinstance(family, Count):  # an ordinal value's variance follows from its mean
            if self.proportional:
                size = np.sqrt(mean * family.population(average + exposure, total)[0])
            between = np.expm1(total - family.noise) * shared
            within = np.exp(total - family.noise) * np.expm1(family.noise * self.noise)
            variance = mean + size**2 * (between + within)
        return Moments(scores - mean, mean, slope * scale, size, shared, variance, *rest)

    def whiten(self, block: Block, moments: Moments, rows: Array) -> Array:
        from soapxr._kernels.discrete import whiten

        basis, curves, residual, _ = self.spec
        loadings = basis.evaluate(block.time, curves[:, 1:] * basis.scale)
        residual = residual._replace(noise=residual.noise * self.noise).scaled(basis.scale**2)
        theta = residual.for_kernels(basis.length)
        return whiten(block.offsets, block.time, loadings, theta, *moments[3:], rows)

    def moved(self, step: Array) -> Working:
        return self._replace(shared=self.shared + step)


MomentsOf = Callable[[Working], Moments]  # of the sample


def within_moments(working: Working, sample: Block, mean: Array) -> Working:
    """For counts. A long lower tail, as of subjects who never have an event, inflates the latent
    variance, and the lognormal variance then is vast.
    """
    counts, weights, pairs = sample.events, sample.weights[sample.owners], sample.followed

    def latent(first: Array, second: Array, means: Array, weights: Array) -> float:
        ratio = weights @ (first * second) / (weights @ means + 1e-300)
        return float(np.log(max(ratio, 1.0)))

    total = latent(counts, counts - 1, mean**2, weights)
    shared = latent(counts[:-1], counts[1:], mean[:-1] * mean[1:], weights[:-1] * pairs)
    noise = working.family.noise
    squares = weights * mean**2 / (weights @ mean**2)
    most = float(special.logsumexp(working.spec.total_at(sample.time), b=squares)) - noise
    shared = min(max(shared, 0 if pairs.any() else total) + SLACK, total + SLACK, most)
    left = max(total - shared, 0) + SLACK
    if shared >= most:
        return working._replace(noise=min(left / noise, 1.0))
    spec, factor = working.spec, shared / most
    residual = spec.residual.scaled(factor)._replace(noise=spec.residual.noise)
    curves = np.column_stack([spec.curves[:, 0], spec.curves[:, 1:] * factor**0.5])
    spec = spec._replace(curves=curves, residual=residual)
    return working._replace(spec=spec, noise=min(left / noise, 1.0))


def _errors(sample: Block, of: MomentsOf, *three: Working) -> tuple[Array, Array]:
    """By subject: the gradient and the curvature of the squared errors of one-step forecasts.

    They are by a `STEP`, from a lower, a higher and the present covariance.
    """
    errors = []
    for own in three:
        moments = of(own)
        deviations = own.whiten(sample, moments, rows := moments.residual[:, None].copy())
        errors.append(rows[:, 0] * deviations)
    lower, higher, now = np.array(errors) / deviations
    slope, weights = (higher - lower) / 2, sample.weights
    return weights * sample.by_subject(slope * now), weights * sample.by_subject(slope**2)


def with_tuned_noise(working: Working, sample: Block, of: MomentsOf) -> Working:
    """Under which earlier values best predict later ones.

    That is what corrects for drop-out, and the latent fit tends to find a little too much noise.
    """
    tried = (working._replace(noise=working.noise * np.exp(x)) for x in (-STEP, STEP, 0))
    gradient, curvature = _errors(sample, of, *tried)
    if (total := curvature.sum()) < 1e-9:
        return working
    step = -gradient.sum() / total
    step /= 1 + np.square(gradient + step * curvature).sum() / total**2
    return working._replace(noise=working.noise * float(np.exp(STEP * np.clip(step, -2, 2))))


def with_groups_apart(working: Working, sample: Block, of: MomentsOf) -> Working:
    """Likewise for the terms along which the correlation clearly differs, if there are any."""
    x, level = regressors(sample), STEP * np.eye(len(working.shared))[0]
    used = np.arange(len(level)) < len(level) - sample.changes.shape[1]
    for done in range(2 * (used.sum() > 1)):
        gradient, curvature = _errors(
            sample, of, working.moved(-level), working.moved(level), working
        )
        if not done:
            own = x - curvature @ x / (curvature.sum() + 1e-300)
            scores = (
                own * (gradient - curvature * gradient.sum() / (curvature.sum() + 1e-300))[:, None]
            )
            limit = special.ndtri(LEVEL / 2 / (used.sum() - 1)) ** 2
            clear = scores.sum(axis=0) ** 2 > limit * np.square(scores).sum(axis=0)
            used &= clear | (working.shared != 0)
            used[0] = True
            if used.sum() < 2:
                break
        step, own = 0 * level, x[:, used]
        normal = own.T * curvature @ own + STEP**2 * np.eye(used.sum())
        step[used] = -STEP * np.linalg.solve(normal, gradient @ own)
        working = working.moved(step / max(np.quantile(abs(x @ step), 0.95), 1))
    return working
