"""Inverses of small positive definite matrices, by Gauss-Jordan sweeps."""

from typing import Any

import numpy as np

from soapxr._kernels.jit import inline
from soapxr._kernels.simd import load, splat, store
from soapxr._types import Array


@inline
def invert(matrix: Array) -> float:
    """Invert in place and return its log determinant."""
    size, determinant = len(matrix), 1.0
    for p in range(size):
        determinant *= matrix[p, p]
        inverse = 1.0 / matrix[p, p]
        matrix[p, p] = 1.0
        for k in range(size):
            matrix[p, k] *= inverse
        for j in range(size):
            if j != p:
                factor = matrix[j, p]
                matrix[j, p] = 0.0
                for k in range(size):
                    matrix[j, k] -= factor * matrix[p, k]
    return float(np.log(determinant))


@inline
def invert_lanes(matrix: Array, start: int) -> Any:
    """Invert matrix[start:, start:] in every lane, in place, and return the determinants."""
    size, determinant = len(matrix), splat(1.0)
    for p in range(start, size):
        determinant *= load(matrix, (p, p))
        inverse = 1.0 / load(matrix, (p, p))
        store(matrix, (p, p), splat(1.0))
        for k in range(start, size):
            store(matrix, (p, k), load(matrix, (p, k)) * inverse)
        for j in range(start, size):
            if j != p:
                factor = load(matrix, (j, p))
                store(matrix, (j, p), splat(0.0))
                for k in range(start, size):
                    store(matrix, (j, k), load(matrix, (j, k)) - factor * load(matrix, (p, k)))
    return determinant
