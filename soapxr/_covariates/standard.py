"""The standard contrasts, whose degrees of freedom a model keeps.

Satterthwaite's formula needs the subjects' covariates, which a saved model does not hold. So the
fit works it out for the mean, each level's mean, each slope, and differences between levels. Any
other contrast is a sum of those.
"""

from collections.abc import Callable, Mapping
from itertools import combinations, product
from typing import Any

import numpy as np

from soapxr._covariates.design import Design
from soapxr._covariates.groups import groupings, named_group
from soapxr._types import Array

ALL_PAIRS = 8  # a factor with more levels keeps only the differences from its reference level

# (): the mean; (name,): a slope; (names, cells): one cell's mean, or the difference of two
Key = tuple[Any, ...]


def standard_contrasts(design: Design) -> dict[Key, Array]:
    """Each one's weights on the mean and the effects. Saved models rely on their order."""

    def at(given: Mapping[str, Any]) -> Array:
        return np.append(1, design.at(given))

    result: dict[Key, Array] = {(): at({})}
    for each in design.covariates:
        if each.levels:
            result |= _of_cells({each.name: each.levels}, at)
        else:
            own = [
                r.start
                for t, r in zip(design.model, design.term_ranges, strict=True)
                if each.name in t.names and t.role != "mean"
            ]
            result[each.name,] = np.eye(1 + len(design.terms))[own[0]]
    for grouping in groupings(design)[1:]:
        result |= _of_cells(grouping, at)
    return result


def _of_cells(
    grouping: Mapping[str, Any], at: Callable[[Mapping[str, Any]], Array]
) -> dict[Key, Array]:
    names, cells = tuple(grouping), list(product(*grouping.values()))
    means = {cell: at(dict(zip(names, cell, strict=True))) for cell in cells}
    result: dict[Key, Array] = {(names, frozenset([cell])): x for cell, x in means.items()}
    for a, b in combinations(cells, 2):
        if len(cells) <= ALL_PAIRS or (a == cells[0] and len(names) == 1):
            result[names, frozenset([a, b])] = means[b] - means[a]
    return result


def standard_parts(
    design: Design, given: Mapping[str, Any], other: Mapping[str, Any] | None = None
) -> Array:
    """Each standard contrast, times its amount in a mean or in its difference from an `other`."""
    contrasts = standard_contrasts(design)
    result, covered = dict.fromkeys(contrasts, 0.0), set[str]()
    groups = [named_group(design, side) for side in (given, other) if side is not None]
    for names in sorted(map(tuple, groupings(design)[1:]), key=len, reverse=True):
        cells = [tuple(map(each.get, names)) for each in groups if set(names) <= set(each)]
        if not cells or covered & set(names) or (len(names) > 1 and len(cells) < len(groups)):
            continue
        covered |= set(names)
        if len(set(cells)) == len(cells):
            keys = (
                [frozenset(cells)]
                if (names, frozenset(cells)) in result
                else [frozenset([c]) for c in cells]
            )
            result |= {(names, key): 1.0 for key in keys}
    apart = design.at(given) - design.at(other or {})
    for each in (each for each in design.covariates if not (each.levels or each.name in covered)):
        if each.name in given or each.name in (other or {}):
            result[each.name,] = contrasts[each.name,][1:] @ apart
    result[()] = float(other is None and not covered)
    return np.array([amount * contrasts[key] for key, amount in result.items()])
