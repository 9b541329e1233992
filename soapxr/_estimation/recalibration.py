"""What a discrete variable's forecasts learn from the sample's own leave-one-out errors."""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from soapxr._core.block import Block
from soapxr._core.families import LATENT_ALONE, Count, Family, Ordinal
from soapxr._core.posterior import posterior_of
from soapxr._core.pseudorandom import golden_sequence
from soapxr._core.specification import Specification
from soapxr._covariates.offset import Offset
from soapxr._types import Array

ROWS, CELLS = 60_000, 60_000  # for counts; and rows times levels
PRIOR_SD = np.array([0.3, 1.5, 1.5, 1.5, 1.5, 1.5])  # of the weights, about the latent model's
TOO_HIGH = 1.5  # the mean rate that the latent model implies, over the observed one
LEAST_GAIN = 12.0, 0.01  # of deviance, in all and for each value


def recalibrated(family: Family, spec: Specification, offset: Offset, sample: Block) -> Family:
    """With the fitted noise too. The `sample` is as it was recorded."""
    family = replace(family, noise=spec.residual.noise * spec.basis.scale**2)
    sample = sample.first(CELLS // len(family.levels) if isinstance(family, Ordinal) else ROWS)
    sample = _with_forecasts(sample)
    block = offset.subtract(family.on_scale(sample))
    mean, variance = family.left_out(posterior_of(spec, block), block, sample)
    if isinstance(family, Ordinal):
        return replace(family, persistence=_persistence(family, sample, mean, variance))
    assert isinstance(family, Count)
    rates = family.on_scale(sample).value
    linear = (
        rates
        - block.value
        + spec.basis.evaluate(block.time, spec.curves[:, :1] * spec.basis.scale)[:, 0]
    )
    if np.exp(linear + spec.total_at(block.time) / 2).mean() > TOO_HIGH * np.exp(rates).mean():
        family = replace(family, ceiling=float(rates.max()))
    return replace(family, smearing=_smearing(family, sample, family.expected(mean, variance)))


def _with_forecasts(sample: Block) -> Block:
    """With copies that are cut short at random, and a weight by row in the column "counted".

    A subject's own last value may be why it left, so the copies' last values stand for those.
    """
    place, longest = (
        np.arange(len(sample.time)) - sample.offsets[sample.owners],
        np.quantile(sample.counts, 0.9),
    )
    last = (1 + golden_sequence(sample.n_subjects) * max(longest - 1, 0)).astype(int)[sample.owners]
    weights = sample.weights[sample.owners]
    whole = sample.with_columns(counted=weights * np.append(sample.followed, False))
    return Block.join(
        [whole, sample.with_columns(counted=weights * (place == last)).keep(place <= last)]
    )


def _persistence(family: Ordinal, sample: Block, mean: Array, variance: Array) -> tuple[float, ...]:
    """Values that are carried forward, or move one way, are stickier than any latent curve.

    This is a conditional logit model of the level, which is kept only if it is clearly better.
    """
    features = family.features(mean, variance, family.neighbours(sample))
    weights, seen = sample.columns["counted"], sample.value[:, None] == family.outcomes

    def loss(off: Array) -> tuple[float, Array]:
        logs = special.log_softmax(features @ (LATENT_ALONE + PRIOR_SD * off), axis=1)
        slope = np.tensordot(weights[:, None] * (np.exp(logs) - seen), features, 2)
        return float(off @ off / 2 - weights @ logs[seen]), off + PRIOR_SD * slope

    found = optimize.minimize(loss, 0 * PRIOR_SD, jac=True, method="L-BFGS-B", tol=1e-6)
    # Neighbouring rows predict each other, so the sum counts their evidence about twice.
    saved = loss(0 * PRIOR_SD)[0] - found.fun
    needed = saved > max(LEAST_GAIN[0], LEAST_GAIN[1] * weights.sum())
    return tuple((LATENT_ALONE + PRIOR_SD * found.x).tolist()) if needed else ()


def _smearing(family: Count, sample: Block, expected: Array) -> float:
    """Duan's (1983), as far as it is not chance. Without the weights, the largest would decide."""
    weights = sample.columns["counted"] / (1 + expected * family.noise) + 1e-12
    found, total = sample.by_subject(weights * sample.value), sample.by_subject(weights * expected)
    ratio = max(found.sum() / total.sum(), 1e-3)
    unsure = np.square(found / ratio - total).sum() / total.sum() ** 2
    return float(np.log(ratio) * max(1 - unsure / (np.log(ratio) ** 2 + 1e-300), 0))
