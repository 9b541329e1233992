"""Solves with nearly singular positive definite matrices."""

import numpy as np
from scipy.linalg import lapack

from soapxr._types import Array


class Cholesky:
    """Of the matrix scaled to a unit diagonal, with the least ridge that allows one."""

    def __init__(self, matrix: Array, least: float = 1e-10) -> None:
        diagonal = matrix.diagonal()
        self.unit = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        scaled = matrix * self.unit
        scaled *= self.unit[:, None]
        for ridge in (least, 1e-7, 1e-4, 1e-1, len(matrix)):
            scaled.flat[:: len(matrix) + 1] = 1 + ridge
            self.lower, failed = lapack.dpotrf(scaled.T, lower=True)
            if not failed:
                break

    def solve(self, vector: Array) -> Array:
        unit = self.unit
        return np.asarray(
            (unit * lapack.dpotrs(self.lower, (unit * vector.T).T, lower=True)[0].T).T
        )

    def inverse_root(self) -> Array:
        """root' root is the inverse."""
        return np.asarray(lapack.dtrtri(self.lower, lower=True)[0] * self.unit)

    def inverse(self) -> Array:
        root = self.inverse_root()
        return np.asarray(root.T @ root)

    def maximum(self, gradient: Array, low: Array, high: Array) -> Array:
        """Of gradient' x - x' matrix x / 2, with the last entries of x within a box."""
        from soapxr._kernels.box import box_maximum

        count, forward = len(low), lapack.dtrtrs(self.lower, self.unit * gradient, True)[0]
        # The corner of the factor gives the Hessian in those entries, with the others profiled out.
        root = self.lower[-count:, -count:] / np.maximum(self.unit[-count:, None], 1e-150)
        boxed = box_maximum(root @ root.T, root @ forward[-count:], low, high)
        forward[-count:] = boxed @ root
        change = self.unit * lapack.dtrtrs(self.lower, forward, True, trans=1)[0]
        change[-count:] = boxed
        return np.asarray(change)


def solve(matrix: Array, vector: Array) -> Array:
    return Cholesky(matrix).solve(vector)


def inverse(matrix: Array, least_ridge: float = 1e-10) -> Array:
    return Cholesky(matrix, least_ridge).inverse()


def principal_axes(root: Array) -> tuple[Array, Array]:
    """The eigenvectors of root @ root' and their standard deviations.

    Axes without variance follow the order of the rows, where rounding would otherwise turn them.
    """
    order = np.diag(np.linspace(2, 1, len(root))) * 1e-6 * (np.abs(root).max(initial=0) or 1.0)
    axes = np.linalg.svd(np.column_stack([root, order]), full_matrices=False)[0]
    return axes, np.linalg.norm(axes.T @ root, axis=1)
