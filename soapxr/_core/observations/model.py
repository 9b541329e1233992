"""What an observation model states, and expectation propagation (Minka 2001) for all kinds.

A row's site moves its subject's posterior as the row itself does. Everything else then works as for
exact values, and the gradient of the likelihood is that of the sites held fixed (Seeger 2005).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from soapxr._core.block import ADDED_NOISE, Block
from soapxr._core.specification import Specification
from soapxr._types import Array

SWEEPS, SETTLED, DAMPING = 200, 1e-5, 0.6  # where all sites are updated at once

# From some subjects and their sites, to each row's leave-one-out residual and its variance.
LeaveOneOut = Callable[[Array, Block], tuple[Array, Array]]


class Sites(NamedTuple):
    block: Block  # with the sites' values, and their ADDED_NOISE
    correction: Array  # (subject): from the deviance of the sites to that of the recorded rows
    unsettled: Array  # the subjects whose sites are only a start for `propagated`


class ObservationModel:
    """The methods here are those of exact values, which are their own sites."""

    def applies(self, block: Block) -> bool:
        return bool(self.rows(block).any())

    def rows(self, block: Block) -> Array:
        """Those that are of this kind, and not exact."""
        return np.zeros(len(block.time), bool)

    def sites(self, spec: Specification, block: Block, course: Array) -> Sites:
        """`course` has each row's factor on the noise, or is empty where that is level."""
        return Sites(block, np.zeros(block.n_subjects), np.zeros(0, np.int64))

    def site(self, block: Block, rows: Array, mean: Array, variance: Array) -> Array:
        """The precision, precision times value, and correction of the sites of some of `rows`.

        The `mean` and `variance` are those of a measurement there, given the subject's other rows.
        Values are measured from the recorded ones, in the fit's units.
        """
        return np.zeros((3, 0))

    def errors(self, block: Block, rows: Array, errors: Array, randomised: bool) -> Array:
        """Standard normal errors of these rows, from those of their recorded values.

        An error that is not known exactly is its expected value, or else spread over its range.
        """
        return errors

    def propagated(
        self,
        block: Block,
        start: Block,
        free: Array,
        scale: float,
        leave_one_out: LeaveOneOut,
        settled: float = SETTLED,
    ) -> tuple[Block, Array]:
        """Update the sites of all `free` rows at once until they settle. Also their correction."""
        value, added = (start.value - block.value) / scale, start.added_noise.copy()
        subjects, correction = np.flatnonzero(block.by_subject(free)), np.zeros(block.n_subjects)

        def sited() -> Block:
            return block.with_values(block.value + value * scale).with_columns(
                **{ADDED_NOISE: added}
            )

        for _ in range(SWEEPS):
            if not len(subjects):
                break
            rows, part = block.rows_of(subjects), sited().take(subjects)
            miss, total = (each[free[rows]] for each in leave_one_out(subjects, part))
            rows, owners = rows[free[rows]], part.owners[free[rows]]
            mean, variance = value[rows] - miss, np.maximum(total - added[rows], 1e-9 * total)
            found = self.site(block, rows, mean, variance)
            correction[subjects] = np.bincount(owners, found[2])
            old, new = np.array([np.ones(len(rows)), value[rows]]) / added[rows], found[:2]
            change, known = new - old, 1 / (1 / variance + new[0])
            moves = (change[0] * known) ** 2 + (change[1] - change[0] * mean) ** 2 * known
            moving = np.bincount(owners, moves) > settled**2
            # The last step is whole, so that the sites are those of the correction.
            share = np.where(moving[owners], DAMPING, 1.0)
            precision, shift = (1 - share) * old + share * new
            added[rows], value[rows], subjects = 1 / precision, shift / precision, subjects[moving]
        return sited(), correction
