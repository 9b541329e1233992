"""Vectors of floats for the kernels: compiled, or NumPy's where NUMBA_DISABLE_JIT is set.

load(array, (i, j)) reads the vector that starts at array[i, j, 0, ...], and store writes one.
where_less(a, b, x, y) is x where a < b, else y.
"""

from typing import Any

import numpy as np

from soapxr._kernels import simd
from soapxr._kernels.jit import INTERPRETED
from soapxr._types import Array

LANES = 16  # subjects solved at once: enough independent work to hide the divisions' latency


def _at(array: Array, index: tuple[int, ...], width: int) -> Array:
    start = np.ravel_multi_index((*map(int, index), *[0] * (array.ndim - len(index))), array.shape)
    return array.reshape(-1)[start : start + width]


def _loader(width: int) -> Any:
    return (lambda a, index: _at(a, index, width).copy()) if INTERPRETED else simd.loader(width)


def _powers(width: int) -> Any:
    return (lambda x: x ** np.arange(width)) if INTERPRETED else simd.power_series(width)


load, load4, load8, load32 = _loader(LANES), _loader(4), _loader(8), _loader(32)
powers4, powers8 = _powers(4), _powers(8)
splat: Any = simd.splatter(LANES)
store: Any = simd.store
transpose4: Any = simd.transpose
where_less: Any = simd.where_less
prefetch: Any = simd.prefetch
split_float: Any = simd.split_float
sqrt: Any = np.sqrt if INTERPRETED else simd.sqrt
if INTERPRETED:
    split_float, splat, store, transpose4, where_less, prefetch = (
        lambda vector: (2 * np.frexp(vector)[0], np.frexp(vector)[1] - 1.0),
        lambda value: np.full(LANES, float(value)),
        lambda array, index, vector: np.copyto(_at(array, index, len(vector)), vector),
        lambda rows: tuple(np.transpose(rows)),
        lambda a, b, x, y: np.asarray(np.where(a < b, x, y), float),
        lambda array, index: array[index],
    )
