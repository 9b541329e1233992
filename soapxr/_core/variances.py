"""Variances that differ between groups and over time: see docs/methods/variances.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._types import Array


class Cells(NamedTuple):
    """A subject's cell is the sum of the `places` of the terms that lie above their `cuts`."""

    terms: tuple[int, ...] = ()
    cuts: tuple[float, ...] = ()
    places: tuple[int, ...] = ()
    names: tuple[str, ...] = ()  # the covariates whose levels are crossed; the last runs fastest

    def of(self, block: Block) -> Array:
        if not self.terms:
            return np.zeros(block.n_subjects, np.int64)
        return np.asarray((np.asarray(block.terms)[:, self.terms] > self.cuts) @ self.places)


class Variances(NamedTuple):
    """Factors on those of a `Specification`, which are the averages over the cohort."""

    cells: Cells
    roots: Array  # (cell, loading, loading): z has the covariance root @ root'
    noise: Array  # (cell)
    serial: Array  # (cell)
    times: Array  # between which the log of the noise is a straight line; empty if it is level
    by_time: Array  # (time), or (cell, time) where the cells differ in that course

    def roots_for(self, rank: int) -> Array:
        """Loadings that were added later are the same in every cell."""
        roots, known = np.tile(np.eye(rank), (len(self.roots), 1, 1)), self.roots.shape[1]
        roots[:, :known, :known] = self.roots
        return roots

    @property
    def courses(self) -> Array:
        """(cell, time)."""
        return np.broadcast_to(self.by_time, (len(self.roots), len(self.times)))

    def noise_at(self, times: Array, cells: Array | int) -> Array:
        if not (count := len(self.times)):
            return np.ones(len(times))
        places = np.interp(times, self.times, np.arange(count)) + count * cells
        logs = np.log(self.courses).ravel()
        return np.asarray(np.exp(np.interp(places, np.arange(len(logs)), logs)))

    def of(self, block: Block, rank: int) -> SubjectVariances:
        cells = self.cells.of(block)
        by_row = np.repeat(cells, block.counts)
        noise = self.noise[by_row] * self.noise_at(block.time, by_row)
        return SubjectVariances(self.roots_for(rank), cells, noise, self.serial[cells])


class SubjectVariances(NamedTuple):
    """The same for the subjects of one block."""

    roots: Array  # by cell
    cells: Array  # (subject)
    noise: Array  # (row)
    serial: Array  # (subject)

    @classmethod
    def pooled(cls, block: Block, rank: int) -> SubjectVariances:
        cells, ones = Cells().of(block), np.ones(block.n_subjects)
        return cls(np.eye(rank)[None], cells, np.ones(len(block.time)), ones)
