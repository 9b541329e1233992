"""The groups into which a design's covariates divide a cohort."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from soapxr._core.block import Block
from soapxr._core.variances import Cells
from soapxr._covariates.design import Design
from soapxr._types import Array

Grouping = dict[str, tuple[Any, ...]]  # covariates, each with its levels or its two values
Group = dict[str, Any]


def dividing(design: Design, varying: bool = False) -> Grouping:
    """The covariates that have their main effect, and levels or two values."""
    mains = design.mains
    own = (c for c in design.covariates if c.name in mains and (varying or not c.varying))
    return {c.name: c.levels or c.pair for c in own if c.levels or c.pair}


def cells_of(design: Design, names: Sequence[str]) -> Cells:
    """Those of the covariates' levels, crossed."""
    centre, sd = [centre for each in design.model for centre in each.centre], design.sd
    known, parts, stride = {each.name: each for each in design.covariates}, [], 1
    for each in map(known.__getitem__, reversed(names)):
        middle = np.mean(each.pair) if each.pair else 0.5
        for level, k in enumerate(own := np.array(design.mains[each.name]) - 1, 1):
            parts.append((int(k), float((middle - centre[k]) / sd[k]), level * stride))
        stride *= len(own) + 1
    return Cells(*zip(*parts, strict=True), names=tuple(names))  # type: ignore[misc]


def cells_within(
    design: Design, names: Sequence[str], given: Mapping[str, Any]
) -> Iterator[tuple[int, Group, float]]:
    """Each of `cells_of` that the `given` group spans, and its share, were the names unrelated."""
    named, shares = named_group(design, given), []
    for each in (next(c for c in design.covariates if c.name == name) for name in names):
        later = (
            np.array(each.centre)
            if each.levels
            else (each.centre - np.min(each.pair)) / np.ptp(each.pair)
        )
        levels = each.levels or each.pair
        own = (
            [x == named[each.name] for x in levels]
            if each.name in named
            else [1 - later.sum(), *later]
        )
        shares.append(list(zip(levels, own, strict=True)))
    for cell, parts in enumerate(product(*shares)):
        if share := math.prod(own for _, own in parts):
            group = {name: level for name, (level, _) in zip(names, parts, strict=True)}
            yield cell, {k: level for k, level in group.items() if k not in given}, float(share)


def sets_of(design: Design, names: Sequence[str]) -> Array:
    """(cell, set): a 1 for everyone, and for each level that the cell has."""
    cells = product(*(np.eye(len(dividing(design)[name])) for name in names))
    return np.array([np.hstack([1.0, *cell]) for cell in cells])


def groupings(design: Design) -> list[Grouping]:
    """None, then each covariate that divides the cohort, and then those that a term crosses."""
    levels = dividing(design, varying=True)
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
    codes, count = {}, len(design.terms)
    for name in dividing(design, varying=True):
        places, cuts, amounts, _ = cells_of(design, [name])
        terms = np.asarray(block.terms)[:, places]
        if name in design.varying_names:
            terms = terms[block.owners] + block.changes[:, np.array(places) - count]
        codes[name] = (terms > cuts) @ amounts
    for grouping in groupings(design):
        by_row = set(grouping) & set(design.varying_names)
        cells = np.zeros(len(block.time) if by_row else block.n_subjects, np.int64)
        for name, levels in grouping.items():
            spread = by_row and name not in by_row
            cells = cells * len(levels) + (codes[name][block.owners] if spread else codes[name])
        yield cells, math.prod(map(len, grouping.values())), bool(by_row)
