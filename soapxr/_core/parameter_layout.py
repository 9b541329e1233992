"""The order of the likelihood's parameters in gradients, steps and information matrices."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from soapxr._core.specification import Specification
from soapxr._types import Array


class ParameterLayout(NamedTuple):
    mean: slice  # its spline coefficients
    loadings: slice  # theirs, one loading after another
    curves: slice  # those two together
    theta: slice  # the logs of `Residual.vector`

    @classmethod
    def of(cls, spec: Specification) -> ParameterLayout:
        mean, loadings, theta = slots(
            [spec.basis.size, spec.curves[:, 1:].size, len(spec.residual.vector)]
        )
        return cls(mean, loadings, slice(0, loadings.stop), theta)

    @staticmethod
    def vector(curves: Array, theta: Array) -> Array:
        """From a column for the mean and for each loading, and the entries for theta."""
        return np.append(curves.T, theta)


def slots(sizes: Iterable[int]) -> list[slice]:
    """Where parts of these sizes lie when they stand side by side."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def slots_of(matrices: Iterable[Array]) -> list[slice]:
    return slots(each.shape[1] for each in matrices)
