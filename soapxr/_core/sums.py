"""What a pass adds up. Sums have a fixed size, and add across blocks."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

from soapxr._types import Array

Fields = TypeVar("Fields", bound=tuple[Any, ...])


def added(parts: list[Fields]) -> Fields:
    """Named tuples, added field by field."""
    return type(parts[0])(*(sum(column[1:], column[0]) for column in zip(*parts, strict=True)))


class LikelihoodSums(NamedTuple):
    """A shrinkage pass: equations 6 and 7."""

    gradient: Array  # G_0, then G_k of each loading: (spline, 1 + rank)
    t_weighted_gradient: Array  # G_0 with each subject's Student-t weight, as in the deviance
    residual_gradient: Array  # G_theta
    n_subjects: float
    n_observations: float
    deviance: float
    distance: float  # the sum of d
    t_weighted_distance: float  # the sum of omega * d

    @property
    def variance_scale(self) -> float:
        """The variance of the data over the squared scale of their t distribution."""
        return self.distance / self.t_weighted_distance if self.t_weighted_distance else 1.0


def stacked(blocks: Array) -> Array:
    """(m, k, row, column) blocks as one matrix."""
    side = blocks.shape[0] * blocks.shape[2]
    return blocks.swapaxes(1, 2).reshape(side, side)
