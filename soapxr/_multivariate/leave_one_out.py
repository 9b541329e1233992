"""Each value of a multivariate model, compared with its subject's other values of all variables.

The smoother takes the replicates at a visit as their mean. Their differences from that mean are
independent of everything else, so they add a term of their own to V^-1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from soapxr._core.block import ADDED_NOISE, Block
from soapxr._core.observations import needs_sites, observation_of
from soapxr._core.posterior import with_sites
from soapxr._core.smoother import multivariate_posterior
from soapxr._core.state_space import StateSpace
from soapxr._types import Array


class _Replicates(NamedTuple):
    """For each of one variable's rows, in the fit's units."""

    visit: Array  # its row in the smoother
    added: Array  # the noise of its site, if it is censored
    precision: Array  # of its error
    share: Array  # its weight in the visit's mean
    apart: Array  # its value less that mean


class AllValues:
    """Subjects conditioned on one preprocessed block for each variable."""

    def __init__(self, states: StateSpace, blocks: Sequence[Block]) -> None:
        self.blocks, self.whole = blocks, multivariate_posterior(states, blocks)

    def _replicates(self, v: int) -> _Replicates:
        """Tied rows keep the sites that their own variable gave them, as in the smoother."""
        whole, spec = self.whole, self.whole.states.specs[v]
        block, means = with_sites(spec, self.blocks[v])[0], whole.blocks[v]
        own = np.searchsorted(means.visits, block.visits)
        visit, tied = whole.places[v][own], block.tied
        added = np.where(tied, block.columns.get(ADDED_NOISE, 0), whole.rows.added[visit])
        precision = 1 / (self._noise(v, block) + added)
        apart = tied * (block.value - means.value[own]) / spec.basis.scale
        return _Replicates(
            visit, added, precision, precision / np.bincount(own, precision)[own], apart
        )

    def _noise(self, v: int, block: Block) -> Array:
        factors = self.whole.noise_factors(v, block.owners, block.time)
        return self.whole.states.specs[v].residual.noise * factors

    def distances(self) -> Array:
        whole = self.whole
        total = np.bincount(whole.rows.owners, whole.rows.residual * whole.alpha, whole.n_subjects)
        for v, block in enumerate(self.blocks):
            rows = self._replicates(v)
            total = total + block.by_subject(rows.precision * rows.apart**2)
        return np.asarray(np.maximum(total, 0))

    def errors(self, v: int, block: Block, seen: Array) -> tuple[Array, Array]:
        """As `FittedModel.errors`, for one variable's block, of which the rows `seen` are ours."""
        whole, spec, rows = self.whole, self.whole.states.specs[v], self._replicates(v)
        standardised, noise = np.zeros((2, len(seen)))

        def predicted(mask: Array, measured: bool) -> tuple[Array, Array]:
            asked = block.owners[mask], block.time[mask], np.full(mask.sum(), v)
            return whole.at(*asked, measured, variances=measured)

        alpha = rows.share * whole.alpha[rows.visit] + rows.precision * rows.apart
        diagonal = rows.share**2 / whole.leave_one_out()[1][rows.visit]
        diagonal += rows.precision * (1 - rows.share)
        standardised[seen] = alpha * np.sqrt(np.maximum(1 / diagonal - rows.added, 1e-9 / diagonal))
        if not seen.all():
            departure, variance = predicted(~seen, measured=True)
            miss = spec.columns(block.time[~seen], block.value[~seen])[:, 0] - departure
            miss /= np.sqrt(variance + self._noise(v, block)[~seen])
            standardised[~seen] = observation_of(block).errors(
                block, np.flatnonzero(~seen), miss, False
            )
        if needs_sites(block):
            value = whole.rows.residual[rows.visit] + rows.apart - rows.added * alpha
            noise[seen] = value - predicted(seen, measured=False)[0]
        return standardised, noise
