"""Solves with nearly singular positive definite matrices."""

import numpy as np
from scipy.linalg import lapack

from soapxr._types import Array


def _cholesky(matrix: Array) -> tuple[Array, Array]:
    """The factor of the matrix scaled to a unit diagonal, with the least ridge that allows one."""
    diagonal = np.diag(matrix)
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    scaled = matrix * unit * unit[:, None]
    for ridge in (1e-10, 1e-7, 1e-4, 1e-1, len(matrix)):
        np.fill_diagonal(scaled, 1 + ridge)
        factor, failed = lapack.dpotrf(scaled, lower=True)
        if not failed:
            break
    return factor, unit


def solve(matrix: Array, vector: Array) -> Array:
    factor, unit = _cholesky(matrix)
    return np.asarray((unit * lapack.dpotrs(factor, (unit * vector.T).T, lower=True)[0].T).T)


def inverse(matrix: Array) -> Array:
    factor, unit = _cholesky(matrix)
    root = lapack.dtrtri(factor, lower=True)[0] * unit
    return np.asarray(root.T @ root)
