"""Small dense matrices, one to a subject. Subject i owns rows offsets[i]:offsets[i + 1]."""

import numpy as np

from soapxr._kernels.jit import kernel
from soapxr._types import Array


@kernel
def cross(offsets: Array, left: Array, right: Array) -> Array:
    """Each subject's left' @ right: (subject, column of left, column of right)."""
    result = np.zeros((len(offsets) - 1, left.shape[1], right.shape[1]))
    for i in range(len(result)):
        low, high = np.uint64(offsets[i]), np.uint64(offsets[i + 1])  # unsigned indices are faster
        for row in range(low, high):
            for j in range(left.shape[1]):
                factor = left[row, j]
                for k in range(right.shape[1]):
                    result[i, j, k] += factor * right[row, k]
    return result


@kernel
def apply(offsets: Array, rows: Array, matrices: Array) -> Array:
    """Each row times its subject's matrix (subject, column of rows, column of the result)."""
    result = np.empty((len(rows), matrices.shape[2]))
    for i in range(len(matrices)):
        for row in range(np.uint64(offsets[i]), np.uint64(offsets[i + 1])):
            for k in range(matrices.shape[2]):
                total = 0.0
                for j in range(matrices.shape[1]):
                    total += rows[row, j] * matrices[i, j, k]
                result[row, k] = total
    return result


@kernel
def invert(matrices: Array) -> Array:
    """Invert positive definite matrices in place, by Gauss-Jordan; gives log determinants."""
    size, result = matrices.shape[1], np.empty(len(matrices))
    for i in range(len(matrices)):
        determinant, result[i] = 1.0, 0.0
        for p in range(size):
            determinant *= matrices[i, p, p]
            if determinant > 1e200:
                result[i], determinant = result[i] + np.log(determinant), 1.0
            inverse = 1.0 / matrices[i, p, p]
            matrices[i, p, p] = 1.0
            for k in range(size):
                matrices[i, p, k] *= inverse
            for j in range(size):
                if j != p:
                    factor = matrices[i, j, p]
                    matrices[i, j, p] = 0.0
                    for k in range(size):
                        matrices[i, j, k] -= factor * matrices[i, p, k]
        result[i] += np.log(determinant)
    return result


@kernel
def lower_roots(matrices: Array) -> Array:
    """Cholesky factors of semidefinite matrices. A pivot lost to rounding gives a zero column."""
    roots = np.zeros(matrices.shape)
    for i in range(len(matrices)):
        for j in range(matrices.shape[1]):
            for k in range(j + 1):
                left = matrices[i, j, k]
                for m in range(k):
                    left -= roots[i, j, m] * roots[i, k, m]
                if k == j and left > 1e-10 * abs(matrices[i, j, j]):
                    roots[i, j, j] = np.sqrt(left)
                elif k < j and roots[i, k, k]:
                    roots[i, j, k] = left / roots[i, k, k]
    return roots
