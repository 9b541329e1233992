"""Closed intervals of times or values."""

import numpy as np

from soapxr._types import Array

EVERYTHING = -np.inf, np.inf


def within(numbers: Array, ends: tuple[float, float]) -> Array:
    return (ends[0] <= numbers) & (numbers <= ends[1])


BOUNDS = ("estimate", "lower", "upper")  # the parts of a result that has an interval
