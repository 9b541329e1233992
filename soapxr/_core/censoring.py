"""Censored values, by expectation propagation (Minka 2001): see docs/methods/censoring.md.

Each is replaced by its site: a normal value with added noise, which moves the subject's posterior
as the knowledge "beyond this limit" does. Everything else then works as for exact values, and the
gradient of the likelihood is that of the sites held fixed (Seeger 2005).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._core.block import ADDED_NOISE, Block
from soapxr._core.pseudorandom import golden_sequence
from soapxr._core.specification import Specification
from soapxr._types import Array

# Of the expected value beyond its limit, in standard deviations. Below the first, a site is an
# exact value at the limit; above the second, it says nothing.
Z_RANGE, CELLS_PER_UNIT = (-64.0, 6.0), 16
SWEEPS, SETTLED, DAMPING = 200, 1e-5, 0.6  # where all sites are updated at once

# From some subjects, and their sites' values and added noise, to each row's leave-one-out
# residual and its variance. Values are measured from their limits, in the fit's units.
LeaveOneOut = Callable[[Array, Array, Array], tuple[Array, Array]]


class Sites(NamedTuple):
    value: Array  # (row): measured from the limit
    added_noise: Array  # (row)
    correction: Array  # (subject): from the deviance of the sites to that of the censored values


def inverse_mills(z: Array) -> Array:
    return np.asarray(np.sqrt(2 / np.pi) / special.erfcx(-z / 2**0.5))


def _site(z: Array) -> Array:
    """For a standard normal cavity: a site's value, its precision, and part of its correction."""
    mills = inverse_mills(z)
    beyond, lost = z + mills, mills * (z + mills)
    return np.array([z + 1 / beyond, lost / (1 - lost), -2 * special.log_ndtr(z) - mills / beyond])


@cache
def site_table() -> tuple[Array, tuple[float, float]]:
    """`_site` as cubics (cell, power, function), with the first z and the cells in a unit of z."""
    nodes, starts = np.linspace(0, 1, 4), np.arange(*Z_RANGE, 1 / CELLS_PER_UNIT)
    values = _site(starts[:, None] + nodes / CELLS_PER_UNIT).transpose(1, 2, 0)
    cubics = np.linalg.solve(np.vander(nodes, increasing=True), values)
    return np.pad(cubics, [(0, 0), (0, 0), (0, 1)]), (Z_RANGE[0], float(CELLS_PER_UNIT))


def propagated(
    block: Block, start: Sites, leave_one_out: LeaveOneOut, settled: float = SETTLED
) -> Sites:
    """Update all sites at once, until each subject's have settled."""
    value, added, correction = (each.copy() for each in start)
    subjects = np.flatnonzero(block.by_subject(block.sides != 0))
    for _ in range(SWEEPS):
        if not len(subjects):
            break
        rows, part = block.rows_of(subjects), block.take(subjects)
        censored = part.sides != 0
        miss, total = (each[censored] for each in leave_one_out(subjects, value[rows], added[rows]))
        rows, side, owners = rows[censored], part.sides[censored], part.owners[censored]
        variance = np.maximum(total - added[rows], 1e-9 * total)
        mean, deviation = value[rows] - miss, np.sqrt(variance)
        place, ratio, own = _site(np.clip(side * mean / deviation, *Z_RANGE))
        correction[subjects] = np.bincount(owners, own - np.log(variance + variance / ratio))
        old = np.array([np.ones(len(rows)), value[rows]]) / added[rows]
        new = np.array([ratio / variance, ratio * place * side / deviation])
        change, known = new - old, variance / (1 + ratio)
        moves = (change[0] * known) ** 2 + (change[1] - change[0] * mean) ** 2 * known
        moving = np.bincount(owners, moves) > settled**2
        # The last step is whole, so that the sites are those of the correction.
        share = np.where(moving[owners], DAMPING, 1.0)
        precision, shift = (1 - share) * old + share * new
        added[rows], value[rows], subjects = 1 / precision, shift / precision, subjects[moving]
    return Sites(value, added, correction)


def short_sites(spec: Specification, block: Block) -> tuple[Block, Array, Array]:
    """The block with sites, each subject's correction, and the subjects too long to get them."""
    from soapxr._kernels import censoring

    basis, (order, counts) = spec.basis, censoring.censored_order(block.offsets, block.sides)
    value, added, correction = block.value.copy(), np.zeros(len(block.time)), np.zeros(len(counts))
    censoring.short_sites(
        block.offsets, block.time, block.sides, order, counts, *basis.locator,
        spec.padded_cubics(), spec.rank + 1, float(basis.scale),
        spec.residual.for_kernels(basis.length), *site_table(), value, added, correction,
    )  # fmt: skip
    long = np.flatnonzero((block.counts > censoring.SHORT) & (counts > 0))
    sited = replace(block, value=value, columns={**block.columns, ADDED_NOISE: added})
    # A probability, unlike a density, has no constant and no unit.
    return sited, correction - counts * np.log(2 * np.pi * basis.scale**2), long


def expected_errors(errors: Array, sides: Array) -> Array:
    """Standard normal errors. A censored one, given as its limit, becomes its expected value."""
    return np.where(sides != 0, sides * inverse_mills(-sides * errors), errors)


def randomised_errors(errors: Array, sides: Array) -> Array:
    """As `expected_errors`, but spread over the tail (Dunn and Smyth 1996)."""
    rows, result = np.flatnonzero(sides), errors.copy()
    shares = np.log(1 - golden_sequence(len(rows) + 1)[1:])
    tails = special.log_ndtr(-sides[rows] * errors[rows])
    result[rows] = -sides[rows] * special.ndtri_exp(tails + shares)
    return result
