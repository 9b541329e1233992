"""Each subject's splines against its own covariance."""

import numpy as np

from soapxr._kernels.jit import kernel
from soapxr._kernels.lanes import load8, store
from soapxr._kernels.splines import locate
from soapxr._types import Array

BATCH = 16  # rows whose products are added at once


@kernel
def spline_grams(
    offsets: Array,
    time: Array,
    origin: float,
    rate: float,
    left: Array,
    pieces: Array,
    extra: Array,
    decay: Array,
    gain: Array,
    precision: Array,
) -> Array:
    """X' R^-1 X for X = [B, extra]: (subject, column, column), padded to a multiple of 8."""
    size = len(left) + 3
    used = size + extra.shape[1]
    width = (used + 7) // 8 * 8
    result = np.zeros((len(offsets) - 1, width, width))
    state, surprise = np.zeros((2, width)), np.zeros((BATCH, width))
    blank = np.zeros(8)
    for i in range(len(result)):
        for low in range(offsets[i], offsets[i + 1], BATCH):
            count = min(BATCH, offsets[i + 1] - low)
            for b in range(count):
                for at in range(0, width, 8):
                    store(surprise, (b, at), load8(blank, (0,)))
                span, x = locate(time[low + b], origin, rate, left)
                for j in range(4):
                    high = pieces[span, 3, j] * x + pieces[span, 2, j]
                    surprise[b, span + j] = (high * x + pieces[span, 1, j]) * x + pieces[span, 0, j]
                for j in range(extra.shape[1]):
                    surprise[b, size + j] = extra[low + b, j]
            for at in range(0, width, 8):
                first, second = load8(state, (0, at)), load8(state, (1, at))
                for b in range(count):
                    new = load8(surprise, (b, at)) - first - second
                    first = (first + new * gain[low + b, 0]) * decay[low + b, 0]
                    second = (second + new * gain[low + b, 1]) * decay[low + b, 1]
                    store(surprise, (b, at), new)
                store(state, (0, at), first)
                store(state, (1, at), second)
            for j in range(0, used, 2):
                for at in range(0, width, 8):
                    first, second = load8(result, (i, j, at)), load8(result, (i, j + 1, at))
                    for b in range(count):
                        new = load8(surprise, (b, at)) * precision[low + b]
                        first += new * surprise[b, j]
                        second += new * surprise[b, j + 1]
                    store(result, (i, j, at), first)
                    store(result, (i, j + 1, at), second)
    return result
