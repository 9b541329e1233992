"""The standard contrasts, whose degrees of freedom a model keeps.

Satterthwaite's formula needs the subjects' covariates, which a saved model does not hold. So the
fit works it out for the mean, each level's mean, each slope, and differences between levels. Any
other contrast is a sum of those.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from soapxr._covariates.design import Design
from soapxr._types import Array

ALL_PAIRS = 8  # a factor with more levels keeps only the differences from its reference level
# (): the mean; (name,): a slope; (name, level): its mean; (name, level, level): a difference
Key = tuple[Any, ...]


def standard_contrasts(design: Design) -> dict[Key, Array]:
    """Each one's weights on the mean and the effects."""
    result: dict[Key, Array] = {(): np.append(1, design.at({}))}
    for each in design.covariates:
        if each.levels is None:
            result[each.name,] = np.eye(1 + len(design.terms))[1 + design.numbers[each.name]]
            continue
        means = [np.append(1, design.at({each.name: level})) for level in each.levels]
        result |= {(each.name, k): mean for k, mean in enumerate(means)}
        for j, k in combinations(range(len(means)), 2):
            if j == 0 or len(means) <= ALL_PAIRS:
                result[each.name, j, k] = means[k] - means[j]
    return result


def amounts(design: Design, given: Mapping[str, Any], other: Mapping[str, Any] | None) -> Array:
    """How much of each standard contrast is in a mean, or in its difference from an `other`."""
    result = dict.fromkeys(standard_contrasts(design), 0.0)
    for each in design.covariates:
        sides = [side for side in (given, other) if side is not None and each.name in side]
        if each.levels is None:
            place = design.numbers[each.name]
            result[each.name,] = design.at(given)[place] - design.at(other or {})[place]
            continue
        levels = sorted(int(each.places(np.array([side[each.name]]))[0]) for side in sides)
        if len(levels) == 2 and (each.name, *levels) in result:
            result[each.name, *levels] = 1.0
        elif len(set(levels)) == len(levels):
            result |= {(each.name, level): 1.0 for level in levels}
    result[()] = float(other is None and not any(x for key, x in result.items() if len(key) == 2))
    return np.array(list(result.values()))
