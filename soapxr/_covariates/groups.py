"""The groups into which a design's covariates divide a cohort."""

import math
from collections.abc import Collection, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from soapxr._core.block import Block
from soapxr._covariates.design import Design
from soapxr._types import Array

Grouping = dict[str, tuple[Any, ...]]  # covariates, each with its levels or its two values
Group = dict[str, Any]


def groupings(design: Design) -> list[Grouping]:
    """None, then each covariate that divides the cohort, and then those that a term crosses."""
    mains = design.mains
    levels = {c.name: c.levels or c.pair for c in design.covariates if c.name in mains}
    levels = {name: own for name, own in levels.items() if own}
    crossed = [tuple(name for name in levels if name in each.names) for each in design.model]
    every = dict.fromkeys([(), *((name,) for name in levels), *crossed])
    return [{name: levels[name] for name in names} for names in every]


def groups_of(design: Design) -> list[Group]:
    """The cells of all `groupings`, beginning with the whole cohort."""
    return [
        dict(zip(g, cell, strict=True)) for g in groupings(design) for cell in product(*g.values())
    ]


def named_group(design: Design, given: Mapping[str, Any]) -> Group:
    """The part of `given` that names a group, as `groups_of` spells it."""
    named, values = Group(), design.values_of(given)
    for each in (each for each in design.covariates if each.name in given):
        if each.levels:
            named[each.name] = each.levels[int(values[each.name][0])]
        elif values[each.name][0] in each.pair:
            named[each.name] = float(values[each.name][0])
    return named


def effect_varies(design: Design, names: Collection[str]) -> bool:
    """Whether these covariates together have an effect that may change over time."""
    return not names or any(set(names) <= t.names and not t.constant for t in design.model)


def memberships(design: Design, block: Block) -> Iterator[tuple[Array, int, bool]]:
    """For each of `groupings`: the cells by subject or row, their number, and whether by row."""
    codes, sd, mains = {}, design.sd, design.mains
    centre = np.array([centre for each in design.model for centre in each.centre])
    for each in (c for c in design.covariates if (c.levels or c.pair) and c.name in mains):
        own = np.array(mains[each.name]) - 1
        terms = np.asarray(block.terms)[:, own]
        if each.varying:
            terms = terms[block.owners] + block.changes[:, own - len(sd)]
        high = terms * sd[own] + centre[own] > (np.mean(each.pair) if each.pair else 0.5)
        codes[each.name] = high @ np.arange(1, len(own) + 1)
    for grouping in groupings(design):
        by_row = set(grouping) & set(design.varying_names)
        cells = np.zeros(len(block.time) if by_row else block.n_subjects, np.int64)
        for name, levels in grouping.items():
            spread = by_row and name not in by_row
            cells = cells * len(levels) + (codes[name][block.owners] if spread else codes[name])
        yield cells, math.prod(map(len, grouping.values())), bool(by_row)
