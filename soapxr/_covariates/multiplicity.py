"""P values and intervals that hold for a family of comparisons together."""

from functools import cache

import numpy as np
from scipy import special
from scipy.optimize import brentq

from soapxr._types import Array

DIRECTIONS, NODES = 2**14, 256


def adjusted(
    method: str, t: Array, df: Array, covariance: Array, level: float
) -> tuple[Array, Array]:
    """Each comparison's p value, and its interval's half width in standard errors."""
    count, plain = len(t), 2 * special.stdtr(df, -abs(t))
    bonferroni = special.stdtrit(df, 1 - (1 - level) / 2 / count)
    if count == 1:
        return plain, bonferroni
    if method == "holm":  # which has no intervals of its own
        order, p_values = np.argsort(plain), np.empty(count)
        p_values[order] = np.maximum.accumulate(plain[order] * np.arange(count, 0, -1))
        return np.minimum(p_values, 1), bonferroni
    reaches = _reaches(covariance)

    def tail(t: float, df: float) -> float:
        return float(special.fdtrc(count, df, t**2 / (count * reaches**2)).mean())

    quantiles = [
        brentq(lambda t, df: tail(t, df) - (1 - level), 0, 2 * most, args=(own,))
        for own, most in zip(df, bonferroni, strict=True)
    ]
    return np.clip(list(map(tail, t, df)), plain, count * plain), np.array(quantiles)


def _reaches(covariance: Array) -> Array:
    """The largest statistic along directions on a sphere, for Dunnett's (1955) test.

    The length along each has an F distribution, which keeps small p values accurate (Genz and
    Bretz 2002).
    """
    deviations = np.sqrt(covariance.diagonal())
    values, axes = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    root = axes * np.sqrt(np.maximum(values, 0)) @ axes.T
    return np.asarray(
        np.sort(abs(_directions(len(root)) @ root).max(axis=1)).reshape(NODES, -1).mean(axis=1)
    )


@cache
def _directions(size: int) -> Array:
    from scipy.stats import qmc

    points = special.ndtri(qmc.Sobol(size, seed=0).random(DIRECTIONS).clip(1e-12))
    return np.asarray(points / np.linalg.norm(points, axis=1, keepdims=True))
