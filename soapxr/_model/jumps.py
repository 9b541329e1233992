"""Extreme values in a subject's history, weighed by the probability that they are real.

Such a value is an ordinary one, an error, or a real jump that the normal model would smooth away.
The curve is the mean over those three, and its variance includes their disagreement.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.conditioning import Conditioned
from soapxr._types import Array
from soapxr._updates.specification import Specification

# In standard deviations. Between these, a confirmed value goes from ordinary to a jump.
EXPLAINED, UNEXPLAINED = 4.0, 6.0


class Jumps(NamedTuple):
    """What extreme values add to their subjects' curves, at those subjects' visits."""

    visits: Array  # as `Block.visits`
    sizes: Array  # (visit, [mean, standard deviation]), in the fit's units
    rate: float  # at which a jump fades, per unit of the user's time

    def at(self, subjects: Array, times: Array) -> Array:
        """([mean, standard deviation], request), interpolated as a serial term would be."""
        result = np.zeros((len(times), 2))
        asked = np.flatnonzero(np.isin(subjects, self.visits.real.astype(np.int64)))
        wanted = subjects[asked] + 1j * times[asked]
        later = np.searchsorted(self.visits, wanted, "right")
        gaps = np.pad(self.visits, 1, constant_values=-1)[[later, later + 1]] - wanted
        lags = np.where(gaps.real == 0, self.rate * np.abs(gaps.imag), np.inf)
        shares = np.exp(-lags) * np.expm1(-2 * lags[::-1]) / np.expm1(-2 * lags.sum(axis=0))
        ends = np.pad(self.sizes, [(1, 1), (0, 0)])[[later, later + 1]]
        result[asked] = (shares[:, :, None] * ends).sum(axis=0)
        return result.T

    def on(self, n_subjects: int, times: Array) -> Array:
        """([mean, standard deviation], subject, time)."""
        result = np.zeros((2, n_subjects, len(times)))
        subjects = np.unique(self.visits.real).astype(np.int64)
        found = self.at(np.repeat(subjects, len(times)), np.tile(times, len(subjects)))
        result[:, subjects] = found.reshape(2, len(subjects), len(times))
        return result


def weighed(
    spec: Specification, block: Block, extreme: Array, real: Array
) -> tuple[Block, Jumps | None]:
    """The block with each extreme value drawn toward its prediction, and the jumps.

    `extreme` and `real` are the probabilities of a `Verdict`.
    """
    if not extreme.any():
        return block, None
    subjects = np.flatnonzero(block.by_subject(extreme))
    rows, part, noise = block.rows_of(subjects), block.take(subjects), spec.residual.noise
    extreme, real = extreme[rows], real[rows]
    departure, unknown = Conditioned(spec, part, extreme == 0).noiseless()
    miss = spec.columns(part.time, part.value)[:, 0] - departure
    size = (np.abs(miss) / np.sqrt(unknown + noise) - EXPLAINED) / (UNEXPLAINED - EXPLAINED)
    extreme = extreme * np.where(real == 1, np.clip(size, 0, 1), 1)

    value = block.value.copy()
    value[rows] -= extreme * miss * spec.basis.scale
    ordinary, jump, gain = 1 - extreme, extreme * real, unknown / (unknown + noise)
    variance = miss**2 * (ordinary * gain**2 + jump - (ordinary * gain + jump) ** 2)
    variance += (extreme - jump) * gain * unknown + jump * noise
    visits, place, counts = np.unique(
        subjects[part.owners] + 1j * part.time, return_inverse=True, return_counts=True
    )
    sizes = [np.bincount(place, x) / counts for x in (jump * miss, np.sqrt(variance.clip(0)))]
    rate = 1 / (spec.residual.typical_range * spec.basis.length)
    return block.with_values(value), Jumps(visits, np.column_stack(sizes), rate)
