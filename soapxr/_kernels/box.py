"""The maximum of a small concave quadratic within a box."""

import numpy as np

from soapxr._kernels.jit import kernel
from soapxr._types import Array


@kernel
def box_maximum(hessian: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Of gradient' x - x' hessian x / 2, by an active set."""
    count = len(gradient)
    x, free, system = np.zeros(count), np.zeros(count), np.zeros((count, count + 1))
    for j in range(count):
        x[j], free[j] = min(max(0.0, low[j]), high[j]), 1.0
    settled = False  # whether x is the maximum over the free entries
    for _ in range(8 * count):
        first, most = -1, 1e-9
        for j in range(count):
            slope = gradient[j]
            for k in range(count):
                slope -= hessian[j, k] * x[k]
                system[j, k] = hessian[j, k] * free[j] * free[k]
            # A held entry gets the equation "its move is zero".
            system[j, j] += hessian[j, j] * 1e-10 + 1e-300 if free[j] else 1.0
            system[j, count] = slope * free[j]
            inward = slope if x[j] - low[j] < high[j] - x[j] else -slope
            if not free[j] and inward > most:
                first, most = j, inward
        if settled:
            if first < 0:
                break
            free[first], settled = 1.0, False
            continue
        for pivot in range(count):  # Gauss-Jordan
            for j in range(count):
                factor = system[j, pivot] / system[pivot, pivot] if j != pivot else 0.0
                for k in range(count + 1):
                    system[j, k] -= factor * system[pivot, k]
        first, share = -1, 1.0
        for j in range(count):
            move = system[j, count] = system[j, count] / system[j, j]
            room = (high[j] if move > 0 else low[j]) - x[j]
            if move and room / move < share:
                first, share = j, room / move
        for j in range(count):
            x[j] += share * system[j, count]
            free[j] *= j != first
        settled = first < 0
    return x
