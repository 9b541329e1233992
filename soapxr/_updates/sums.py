"""What a pass adds up."""

from __future__ import annotations

from functools import cache
from math import isqrt
from typing import NamedTuple

import numpy as np

from soapxr._types import Array
from soapxr._updates.basis import Basis


class RawSums(NamedTuple):
    """Sums as the kernels write them. They have a fixed size and add across blocks."""

    products: Array  # (span, pair of components, power 0..7)
    gradient: Array  # (span, 1 + component, power 0..3)
    moments: Array
    n_observations: float
    deviance: float
    expected_squares: float
    mean_squares: float

    @classmethod
    def add(cls, parts: list[RawSums]) -> RawSums:
        return cls(*(np.sum(arrays, axis=0) for arrays in zip(*parts, strict=True)))


@cache
def pair_index(size: int) -> Array:
    """Where entry (j, k) of a symmetric matrix sits in its packed lower triangle."""
    j, k = np.indices((size, size))
    high = np.maximum(j, k)
    return np.asarray(high * (high + 1) // 2 + np.minimum(j, k))


class Sums(NamedTuple):
    """Sums in terms of B-splines. For least squares, z stands for the scores themselves."""

    normal: Array  # sum w E[a a'] B'B: (component, component, spline, spline)
    gradient: Array  # sum w E[B' residual (1, z)']: (spline, 1 + component)
    moments: Array  # sum E[(1, z)(1, z)']
    n_observations: float
    deviance: float  # -2 Gaussian log likelihood, less its constant
    expected_squares: float  # sum E|residual|^2
    mean_squares: float  # sum |residual|^2 / n_i

    @classmethod
    def of(cls, raw: RawSums, basis: Basis) -> Sums:
        rank, size = isqrt(2 * raw.products.shape[1]), basis.size
        pairs = raw.products.swapaxes(0, 1).reshape(raw.products.shape[1], -1)
        normal = (pairs @ basis.taylor_products).reshape(-1, size, size)[pair_index(rank)]
        pulls = raw.gradient.swapaxes(1, 2).reshape(-1, len(raw.moments))
        return cls(
            normal,
            basis.taylor.reshape(-1, size).T @ pulls,
            raw.moments,
            raw.n_observations,
            raw.deviance,
            raw.expected_squares,
            raw.mean_squares,
        )

    @property
    def n_subjects(self) -> float:
        return float(self.moments[0, 0])

    @property
    def loss(self) -> float:
        """The paper's loss: the mean over subjects of the mean squared residual."""
        return self.mean_squares / self.n_subjects


def stacked(blocks: Array) -> Array:
    """(m, k, row, column) blocks as one matrix."""
    side = blocks.shape[0] * blocks.shape[2]
    return blocks.swapaxes(1, 2).reshape(side, side)
