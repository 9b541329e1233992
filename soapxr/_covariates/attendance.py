"""How many subjects each group has at each time, and what follows where it has none."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from soapxr._core.block import Block
from soapxr._covariates.design import Design
from soapxr._covariates.groups import effect_varies, groups_of, memberships, named_group
from soapxr._covariates.inference import Inference
from soapxr._types import Array

POINTS = 101  # at which subjects are counted where there are no visits
# As shares of the fitted times: how far beyond a group's values, and how far into a gap between
# them, its mean is still reported.
BEYOND, WITHIN = 0.03, 0.125
GAP = -1  # the count where a group is out of reach of its values
SPARSE = 0.25  # of the cohort; empty levels that hold more leave the others' means unknown


def counts_of(design: Design, times: Array, scheduled: bool, block: Block) -> Array:
    """Those of subjects with a value at each time, and then without a schedule, under follow-up."""
    return np.array(
        [_counts(design, times, each, block) for each in (True, False)[: 2 - scheduled]]
    )


def attended(counts: Array, times: Array) -> Array:
    """From the sum of `counts_of`. Nobody counts in a long gap between a group's values."""
    result = counts[-1].copy()
    for own, seen in zip(result, counts[0, :, :-1] > 0, strict=True) if len(counts) > 1 else ():
        own[:-1][_out_of_reach(times[seen], times[counts[0, 0, :-1] > 0], times)] = GAP
    return np.asarray(result)


def _counts(design: Design, times: Array, scheduled: bool, block: Block) -> Array:
    """(group, time), for `groups_of`; the last column has each group's total.

    At a visit these are the subjects with a value. Otherwise they are those under follow-up.
    """
    owners, found = block.owners, []
    places = np.searchsorted((times[1:] + times[:-1]) / 2, block.time)
    new = np.diff(owners, prepend=-1) != 0
    apart = new | (np.diff(places, prepend=-1) != 0) if scheduled else new
    for codes, size, by_row in memberships(design, block):
        starts = np.flatnonzero(apart | (np.diff(codes, prepend=-1) != 0) if by_row else apart)
        own = codes[starts] if by_row else codes[owners[starts]]
        first, last = places[starts], places[np.append(starts[1:], len(places))[: len(starts)] - 1]
        cells = size * (len(times) + 1)
        entered, left = (
            np.bincount(own * (len(times) + 1) + k, minlength=cells) for k in (first, last + 1)
        )
        counts = (entered - left).reshape(size, -1).cumsum(axis=1)
        members = (
            np.unique(owners[starts] * size + own) % size if by_row else codes[block.counts > 0]
        )
        counts[:, -1] = np.bincount(members, minlength=size)
        found.append(counts)
    return np.vstack(found)


def bridges(design: Design, counts: Array, at_nodes: Array, scheduled: bool) -> Array:
    """The precision of a prior that carries a sparse group's effect to where it has no values.

    It bears only on what the data leave open. That group's own mean is not reported there, but
    without it no mean that averages over the group could be. `at_nodes` is (node, spline).
    """
    rows, groups = [np.zeros((1 + len(design.terms)) * at_nodes.shape[1])], groups_of(design)
    for group, own in zip(groups, counts, strict=True):
        seen = own[:-1] > 0 if scheduled else np.full(len(at_nodes), own[-1] > 0)
        alike = counts[[each.keys() == group.keys() for each in groups]]
        for node in np.flatnonzero(~seen):
            if alike[alike[:, node if scheduled else -1] == 0, -1].sum() <= SPARSE * counts[0, -1]:
                change = at_nodes[node].copy()
                if seen.any():
                    known = np.flatnonzero(seen)
                    change -= at_nodes[known[abs(known - node).argmin()]]
                rows.append(np.kron(np.append(0, design.at(group)), change))
    return np.asarray(np.transpose(rows) @ rows)


def attendance(
    design: Design, inference: Inference, given: Mapping[str, Any], times: Array
) -> tuple[Array, Array]:
    """The group's size at these times, or NaN if it was not counted; and where it is absent."""
    size, absent = np.full(len(times), np.nan), np.zeros(len(times), bool)
    grid, named = inference.count_times, named_group(design, given)
    for group, counts in zip(groups_of(design), inference.counts, strict=False):
        if not group.items() <= named.items():
            continue
        if len(inference.visits):
            place = np.interp(times, grid, np.arange(len(grid))).round(9)
            own = np.minimum(
                counts[np.floor(place).astype(int)], counts[np.ceil(place).astype(int)]
            )
            lacking = own == 0
        else:
            nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, times)
            own = np.maximum(counts[nearest], 0)
            lacking = _out_of_reach(
                grid[counts[:-1] > 0], grid[inference.counts[0, :-1] > 0], times
            )
            lacking |= counts[nearest] == GAP
        size = 1.0 * own if group == named else size
        # An effect that is the same at all times is known wherever the group was ever seen.
        absent |= (lacking & effect_varies(design, group)) | (counts[-1] == 0)
    return size, absent


def _out_of_reach(own: Array, everyone: Array, times: Array) -> Array:
    """Where a group's values are much further away than the cohort's."""
    if not len(own):
        return np.ones(len(times), bool)

    def distance(seen: Array) -> Array:
        after = np.searchsorted(seen, times).clip(max=len(seen) - 1)
        return np.asarray(abs(seen[[after, (after - 1).clip(0)]] - times).min(axis=0))

    reach = np.where((own[0] < times) & (times < own[-1]), WITHIN, BEYOND) * np.ptp(everyone)
    return np.asarray(distance(own) - distance(everyone) > reach)
