"""A sample as each value's surprise, given the subject's earlier values.

Under the model, a surprise has a mean of zero whatever was known before it. That holds even if
visits, drop-out and treatments follow the values that were seen.
"""

from __future__ import annotations

import numpy as np

from soapxr._core.block import Block
from soapxr._core.observations import needs_sites, observation_of
from soapxr._core.posterior import with_sites
from soapxr._core.specification import Specification
from soapxr._types import Array

ROWS, SUBJECTS = 15_000, 200  # of the fit's random sample: enough to find a bias that matters
DEGREE = 3  # of the polynomial in time that stands for the mean curve
SETTLED = 0.03  # standard deviations; sites need no more accuracy for a test


class Innovations:
    """The surprises of the values, and those that other columns would add to them as a mean."""

    def __init__(self, spec: Specification, sample: Block) -> None:
        """The `sample` has had its covariates' effects taken off."""
        self.spec, self.block = spec, (block := _sited(spec, sample.first(ROWS, SUBJECTS)))
        self.owners = self.units = owners = block.owners
        if block.cluster is not None:
            self.units = np.unique(block.cluster, return_inverse=True)[1][owners]
        self.row_weights = block.weights[owners] / (block.weights @ block.counts)
        self.first, self.gaps = np.diff(owners, prepend=-1) > 0, _gaps(block)
        self.entry = block.time[self.first][owners]

        centred = block.time - self.mean(block.time)
        self.time_sd = self.mean(centred**2) ** 0.5 or 1.0
        self.time = centred / self.time_sd
        self.terms = np.zeros((len(owners), 0)) if block.terms is None else block.terms[owners]
        self.terms[:, self.terms.shape[1] - block.changes.shape[1] :] += block.changes
        powers = np.vander(self.time, DEGREE + 1, increasing=True)
        self.design = np.hstack([powers, self.terms, self.terms * self.time[:, None]])
        self.changing = self._unexplained(block.changes.shape[1])

        curves = spec.columns(block.time, block.value)
        self.residual, self.noise = curves[:, 0], _noise(spec, block)
        squares = np.einsum("ij,ij->i", curves[:, 1:], curves[:, 1:])
        self.deviation = (self.mean(squares) + spec.residual.total) ** 0.5  # of a value
        entry = (self.entry - self.mean(self.entry)) / self.time_sd
        singles = [self.residual, self.first, entry]
        averages = self.averages(self.changing)
        columns = np.column_stack([*singles, averages, self.design])
        found, variance, self.by_visits = _filtered(spec, block, curves, columns, self._usual())
        self.weights = block.weights[owners] / variance
        self.surprise, self.by_first, self.by_entry = found.T[: len(singles)]
        self.by_averages, self.by_design = np.hsplit(found[:, len(singles) :], averages.shape[1:])

    def mean(self, rows: Array) -> float:
        return float(self.row_weights @ rows)

    def averages(self, columns: Array) -> Array:
        """At each row, those of its subject."""
        return np.asarray(self.block.by_subject(columns) / self.block.counts[:, None])[self.owners]

    @property
    def skewness(self) -> float:
        centred = self.residual - self.mean(self.residual)
        squares = centred * centred
        return float(self.mean(squares * centred) / (self.mean(squares) ** 1.5 + 1e-300))

    def _unexplained(self, count: int) -> Array:
        """The changing terms, less the drift over time that subjects have in common.

        Otherwise drop-out would move a subject's average of a term that drifts.
        """
        if not count:
            return self.terms[:, :0]
        trends = self.terms[:, :-count] * self.time[:, None]
        drifts = np.hstack([self.design[:, 1 : DEGREE + 1], trends])
        within = drifts - self.averages(drifts)
        weighted = within.T * self.row_weights
        slopes = np.linalg.lstsq(weighted @ within, weighted @ self.block.changes)[0]
        return np.asarray(self.terms[:, -count:] - drifts @ slopes)

    def _usual(self) -> Array:
        """The visits in each gap, per subject who was followed then: the Nelson-Aalen estimate."""
        block, returns = self.block, self.gaps > 0
        times, places = np.unique(block.time, return_inverse=True)
        entered, left, visits = (
            np.bincount(rows, minlength=len(times))
            for rows in (places[self.first], places[block.offsets[1:] - 1], places[returns])
        )
        followed = np.cumsum(entered - left) - (entered - left)
        total = np.cumsum(visits / np.maximum(followed, 1))[places]
        return np.asarray(np.diff(total, prepend=0) * returns)


def _gaps(block: Block) -> Array:
    """Since the row before; zero at a subject's first."""
    gaps = np.diff(block.time, prepend=0)
    gaps[block.offsets[:-1]] = 0
    return gaps


def _noise(spec: Specification, block: Block) -> Array:
    added = block.added_noise if len(block.added_noise) else np.zeros(len(block.time))
    return np.asarray(spec.residual.noise * spec.variances_of(block).noise + added)


def _filtered(
    spec: Specification, block: Block, curves: Array, columns: Array, usual: Array
) -> tuple[Array, Array, Array]:
    from soapxr._kernels.innovations import innovations

    _, variances, rates = spec.residual.for_kernels(spec.basis.length)
    own, loadings = spec.variances_of(block), curves[:, 1:]
    if spec.variances is not None:
        loadings = np.einsum("ij,ijk->ik", loadings, own.roots[own.cells[block.owners]])
    loadings = np.column_stack([np.ones((len(columns), 2)), loadings])
    model = loadings, np.outer(own.serial, variances), rates, _noise(spec, block)
    return innovations(block.offsets, _gaps(block), usual, *model, columns)


def _sited(spec: Specification, block: Block) -> Block:
    """With sites that rest on the earlier rows alone, as the usual ones would leak later values."""
    if not needs_sites(block):
        return block

    def forward(_: Array, part: Block) -> tuple[Array, Array]:
        curves = spec.columns(part.time, part.value)
        found, variance, _ = _filtered(spec, part, curves, curves[:, :1].copy(), 0 * part.time)
        return found[:, 0], variance

    kind, start = observation_of(block), with_sites(spec, block)[0]
    return kind.propagated(block, start, kind.rows(block), spec.basis.scale, forward, SETTLED)[0]
