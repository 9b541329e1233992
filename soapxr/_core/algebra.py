"""Solves with nearly singular positive definite matrices."""

import numpy as np
from scipy.linalg import lapack

from soapxr._types import Array


class Cholesky:
    """Of the matrix scaled to a unit diagonal, with the least ridge that allows one."""

    def __init__(self, matrix: Array) -> None:
        diagonal = matrix.diagonal()
        self.unit = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        scaled = matrix * self.unit
        scaled *= self.unit[:, None]
        for ridge in (1e-10, 1e-7, 1e-4, 1e-1, len(matrix)):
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
        change, count = self.solve(gradient), len(low)
        if ((low <= change[-count:]) & (change[-count:] <= high)).all():
            return change
        # The corner of the factor gives the Hessian in those entries, with the others profiled out.
        unit, forward = self.unit[-count:], lapack.dtrtrs(self.lower, self.unit * gradient, True)[0]
        corner = self.lower[-count:, -count:]
        root = corner / np.maximum(unit, 1e-150)[:, None]
        boxed = _within(root @ root.T, root @ forward[-count:], low, high)
        forward[-count:] = boxed @ root
        change = self.unit * lapack.dtrtrs(self.lower, forward, True, trans=1)[0]
        change[-count:] = boxed
        return np.asarray(change)


def solve(matrix: Array, vector: Array) -> Array:
    return Cholesky(matrix).solve(vector)


def inverse(matrix: Array) -> Array:
    return Cholesky(matrix).inverse()


def principal_axes(root: Array) -> tuple[Array, Array]:
    """The eigenvectors of root @ root' and their standard deviations.

    Axes without variance follow the order of the rows, where rounding would otherwise turn them.
    """
    order = np.diag(np.linspace(2, 1, len(root))) * 1e-6 * (np.abs(root).max(initial=0) or 1.0)
    axes = np.linalg.svd(np.column_stack([root, order]), full_matrices=False)[0]
    return axes, np.linalg.norm(axes.T @ root, axis=1)


def _within(hessian: Array, gradient: Array, low: Array, high: Array) -> Array:
    """The maximum of a small concave quadratic within a box, by an active set."""
    change, count = np.clip(0, low, high), len(gradient)
    free, ridged = np.ones(count, bool), np.diag(hessian.diagonal() * 1e-10 + 1e-300) + hessian
    for _ in range(4 * count):
        # A held entry gets the equation "its move is zero".
        system = np.where(free[:, None] & free, ridged, np.eye(count))
        move = lapack.dgesv(system, (gradient - hessian @ change) * free)[2]
        room = np.where(move > 0, high, low) - change
        shares = np.divide(room, move, out=np.full(count, np.inf), where=move != 0)
        first = shares.argmin()
        change = change + min(shares[first], 1) * move
        if shares[first] < 1:
            free[first] = False
            continue
        inward = (gradient - hessian @ change) * np.where(change - low < high - change, 1, -1)
        if not (released := ~free & (inward > 1e-9)).any():
            break
        free[(released * inward).argmax()] = True
    return np.asarray(change)
