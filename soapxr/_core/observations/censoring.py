"""Censored values, of which only a limit is known: see docs/methods/censoring.md."""

from functools import cache

import numpy as np
from scipy import special

from soapxr._core.block import ADDED_NOISE, SIDE, Block
from soapxr._core.observations.model import ObservationModel, Sites
from soapxr._core.pseudorandom import golden_sequence
from soapxr._core.specification import Specification
from soapxr._types import Array

# Of the expected value beyond its limit, in standard deviations. Below the first, a site is an
# exact value at the limit; above the second, it says nothing.
Z_RANGE, CELLS_PER_UNIT = (-64.0, 6.0), 16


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


class Censoring(ObservationModel):
    """A censored row's recorded value is its limit, and its SIDE says where the real one lies."""

    def applies(self, block: Block) -> bool:
        return SIDE in block.columns and bool(block.sides.any())

    def rows(self, block: Block) -> Array:
        return np.asarray(block.sides != 0)

    def details(self, block: Block) -> tuple[Array, Array]:
        """For the vector kernel: each row's WIDTH and COUNT, if any has one."""
        return np.zeros(0), np.zeros(0)

    def standard_sites(self, block: Block, rows: Array, mean: Array, variance: Array) -> Array:
        return _site(np.clip(block.sides[rows] * mean / np.sqrt(variance), *Z_RANGE))

    def sites(self, spec: Specification, block: Block, course: Array) -> Sites:
        """The vector kernel settles those of all but very long records."""
        from soapxr._kernels import censoring

        basis, (order, counts) = spec.basis, censoring.censored_order(block.offsets, block.sides)
        value, added, correction = (
            block.value.copy(),
            np.zeros(len(block.time)),
            np.zeros(len(counts)),
        )
        width, count = self.details(block)
        censoring.settle_sites(
            block.offsets, block.time, block.sides, width, count, order, counts,
            *basis.locator, spec.padded_cubics(), spec.rank + 1, float(basis.scale),
            spec.residual.for_kernels(basis.length), course, *site_table(),
            value, added, correction,
        )  # fmt: skip
        long = np.flatnonzero((block.counts > censoring.LONGEST) & (counts > 0))
        if len(long):
            rows = block.rows_of(long)
            added[rows] = np.abs(block.sides[rows]) * spec.residual.total
            value[rows] += block.sides[rows] * np.sqrt(added[rows]) * basis.scale
        # A probability, unlike a density, has no constant and no unit.
        correction -= counts * np.log(2 * np.pi * basis.scale**2)
        return Sites(
            block.with_values(value).with_columns(**{ADDED_NOISE: added}), correction, long
        )

    def site(self, block: Block, rows: Array, mean: Array, variance: Array) -> Array:
        side, deviation = block.sides[rows], np.sqrt(variance)
        place, ratio, own = self.standard_sites(block, rows, mean, variance)
        correction = own - np.log(variance + variance / ratio)
        return np.array([ratio / variance, ratio * place * side / deviation, correction])

    def errors(self, block: Block, rows: Array, errors: Array, randomised: bool) -> Array:
        """Randomised errors are those of Dunn and Smyth (1996)."""
        sides, result = block.sides[rows], errors.copy()
        censored, sides = np.flatnonzero(sides), sides[sides != 0]
        within = -sides * errors[censored]
        if randomised:
            shares = np.log(1 - golden_sequence(len(sides) + 1)[1:])
            result[censored] = -sides * special.ndtri_exp(special.log_ndtr(within) + shares)
        else:
            result[censored] = sides * inverse_mills(within)
        return result
