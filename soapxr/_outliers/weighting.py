"""Extreme values in a subject's history, weighed by the probability that they are real.

Such a value is an ordinary one, an error, or a real jump that the normal model would smooth away.
The curve is the mean over those three, and its variance includes their disagreement.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._core.block import Block
from soapxr._core.posterior import posterior_of
from soapxr._core.specification import Specification
from soapxr._types import Array

BISECTIONS = 30  # for a quantile of the mixture, to nine digits


class JumpEffect(NamedTuple):
    """What extreme values do to the true curve somewhere."""

    jump: Array  # the mean of the real jumps, which is added to the curve
    move: Array  # how far the curve lies from where it would be if the values were errors
    between: Array  # the standard deviation of that move, over what the values may be
    within: Array  # what the standard deviation gains, whatever they are

    @property
    def deviation(self) -> Array:
        return np.asarray(np.hypot(self.between, self.within))

    def skew(self, z: Array | float, deviation: Array) -> Array:
        """What to add to a quantile of the error that would otherwise be z * deviation.

        The move is taken as none or all, so the band stretches toward the value and not both ways.
        """
        z, deviation, move, between = np.broadcast_arrays(z, deviation, self.move, self.between)
        result = np.zeros(z.shape)
        cells = (between > 1e-6 * deviation) & (move != 0) & (deviation > 0)
        z, deviation, move, between = (each[cells] for each in (z, deviation, move, between))
        probability, size = move**2 / (move**2 + between**2), (move**2 + between**2) / move
        low, high, wanted = np.minimum(size, 0), np.maximum(size, 0), special.ndtr(z)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            unmoved, moved = (special.ndtr(z + (middle - x) / deviation) for x in (0, size))
            short = (1 - probability) * unmoved + probability * moved < wanted
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        result[cells] = (low + high) / 2 - move
        return result


class Jumps(NamedTuple):
    """What extreme values add to their subjects' curves, at those subjects' visits."""

    visits: Array  # as `Block.visits`
    sizes: Array  # (visit, field of `JumpEffect`), in the fit's units
    rate: float  # at which a jump fades, per unit of the user's time

    def at(self, subjects: Array, times: Array) -> Array:
        """(field of `JumpEffect`, request), interpolated as a serial term would be."""
        result = np.zeros((len(times), self.sizes.shape[1]))
        asked = np.flatnonzero(np.isin(subjects, self.visits.real.astype(np.int64)))
        wanted = subjects[asked] + 1j * times[asked]
        later = np.searchsorted(self.visits, wanted, "right")
        gaps = np.pad(self.visits, 1, constant_values=-1)[[later, later + 1]] - wanted
        lags = np.where(gaps.real == 0, self.rate * np.abs(gaps.imag), np.inf)
        shares = np.exp(-lags) * np.expm1(-2 * lags[::-1]) / np.expm1(-2 * lags.sum(axis=0))
        ends = np.pad(self.sizes, [(1, 1), (0, 0)])[[later, later + 1]]
        result[asked] = (shares[:, :, None] * ends).sum(axis=0)
        return result.T

    def on(self, times: Array) -> tuple[Array, Array]:
        """The subjects that have any, and (field of `JumpEffect`, those subjects, time)."""
        subjects = np.unique(self.visits.real).astype(np.int64)
        found = self.at(np.repeat(subjects, len(times)), np.tile(times, len(subjects)))
        return subjects, found.reshape(len(found), len(subjects), len(times))


def weighed(spec: Specification, block: Block) -> tuple[Block, Jumps | None]:
    """The block with each extreme value drawn toward its prediction, and the jumps.

    The block has the columns "extreme" and "real", which are those of `OutlierFlags`.
    """
    if not (extreme := block.columns["extreme"]).any():
        return block, None
    subjects = np.flatnonzero(block.by_subject(extreme))
    rows, part = block.rows_of(subjects), block.take(subjects)
    noise = spec.residual.noise * spec.variances_of(part).noise
    extreme, real = part.columns["extreme"], part.columns["real"]
    departure, unknown = posterior_of(spec, part, extreme == 0).blup()
    miss = spec.columns(part.time, part.value)[:, 0] - departure

    value = block.value.copy()
    value[rows] -= extreme * miss * spec.basis.scale
    ordinary, jump, gain = 1 - extreme, extreme * real, unknown / (unknown + noise)
    share = ordinary * gain + jump
    between = np.abs(miss) * np.sqrt(np.maximum(ordinary * gain**2 + jump - share**2, 0))
    within = np.sqrt((extreme - jump) * gain * unknown + jump * noise)
    effect = JumpEffect(jump * miss, share * miss * (extreme > 0), between, within)
    visits, place, counts = np.unique(
        subjects[part.owners] + 1j * part.time, return_inverse=True, return_counts=True
    )
    sizes = [np.bincount(place, x) / counts for x in effect]
    rate = 1 / (spec.residual.typical_range * spec.basis.length)
    return block.with_values(value), Jumps(visits, np.column_stack(sizes), rate)
