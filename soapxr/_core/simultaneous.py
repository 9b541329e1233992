"""Bands that hold a whole curve at once."""

from functools import lru_cache

import numpy as np

from soapxr._types import Array

DRAWS = 2000


@lru_cache(4)
def _draws(size: int) -> Array:
    """The same for every subject and every call, so that no result depends on chunks or on luck."""
    return np.random.default_rng(0).standard_normal((size, DRAWS)).astype(np.float32)


def stretch(covariance: Array, deviation: Array, gap: Array, half: Array, level: float) -> float:
    """The factor on pointwise half widths with which they hold `level` of whole curves.

    The curve's error about the band's centre has mean `gap`, these deviations, and the correlation
    of `covariance` (time, time).
    """
    used = (half > 0) & (np.diag(covariance) > 0)
    if used.sum() < 2:
        return 1.0
    unit = 1 / np.sqrt(np.diag(covariance)[used])
    eigenvalues, axes = np.linalg.eigh(covariance[used][:, used] * np.outer(unit, unit))
    kept = eigenvalues > 1e-6
    axes = axes[:, kept] * np.sign(axes[0, kept] + 1e-300)  # so that rounding cannot flip one
    root = (axes * np.sqrt(eigenvalues[kept]))[:, ::-1] * (deviation[used] / half[used])[:, None]
    errors = root.astype(np.float32) @ _draws(len(deviation))[: kept.sum()]
    worst = np.abs(errors + (gap[used] / half[used]).astype(np.float32)[:, None]).max(axis=0)
    return max(float(np.quantile(worst, level)), 1.0)
