"""Changes of coordinates among all the curves' coefficients, without their dense matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from soapxr._types import Array


class Lift(NamedTuple):
    """The matrix L = (axes (x) I) @ block_diag(shapes), from parts' shapes to columns' splines."""

    axes: Array  # (column, part)
    shapes: Sequence[Array]  # (spline, shape) for each part

    @classmethod
    def alike(cls, count: int, shapes: Array) -> Lift:
        """Of so many curves, each on its own."""
        return cls(np.eye(count), [shapes] * count)

    @property
    def owners(self) -> Array:
        """The part of each shape."""
        return np.repeat(range(len(self.shapes)), [each.shape[1] for each in self.shapes])

    def down(self, matrix: Array) -> Array:
        """L' @ matrix."""
        parts = self.axes.T @ matrix.reshape(len(self.axes), -1)
        parts = parts.reshape(len(parts), -1, *matrix.shape[1:])
        return np.concatenate([own.T @ x for own, x in zip(self.shapes, parts, strict=True)])

    def up(self, matrix: Array) -> Array:
        """L @ matrix."""
        parts = np.split(matrix, np.cumsum([each.shape[1] for each in self.shapes[:-1]], dtype=int))
        curves = np.array([own @ x for own, x in zip(self.shapes, parts, strict=True)])
        return np.tensordot(self.axes, curves, 1).reshape(-1, *matrix.shape[1:])

    def inner(self, symmetric: Array) -> Array:
        """L' @ symmetric @ L."""
        return self.down(self.down(symmetric).T)

    def outer(self, symmetric: Array) -> Array:
        """L @ symmetric @ L'."""
        return self.up(self.up(symmetric).T)
