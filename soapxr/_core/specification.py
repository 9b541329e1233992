"""How a subject's values vary: equations 1 to 4 of docs/methods/curves.md."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.variances import SubjectVariances, Variances
from soapxr._types import Array

NOISE_FLOOR = 1e-8  # of the values' variance; keeps noiseless data well conditioned


class Residual(NamedTuple):
    """What the components leave over: noise, and up to two serial terms (equation 3)."""

    noise: float
    variances: tuple[float, ...] = ()
    ranges: tuple[float, ...] = ()  # as shares of the support

    @classmethod
    def of(cls, vector: Array) -> Residual:
        noise, *rest = map(float, vector)
        return cls(noise, tuple(rest[: len(rest) // 2]), tuple(rest[len(rest) // 2 :]))

    @property
    def vector(self) -> Array:
        """theta: the noise, the variances, the ranges."""
        return np.array([self.noise, *self.variances, *self.ranges])

    @property
    def n_serial(self) -> int:
        return len(self.variances)

    @property
    def total(self) -> float:
        return self.noise + sum(self.variances)

    @property
    def typical_range(self) -> float:
        """Of one term that stands for both; without any, the whole support."""
        if not self.n_serial:
            return 1.0
        return float(np.exp(np.average(np.log(self.ranges), weights=self.variances)))

    @property
    def slots(self) -> list[int]:
        """Where theta sits among the kernels' five numbers, which always have two terms."""
        return [0, *range(1, 1 + self.n_serial), *range(3, 3 + self.n_serial)]

    @property
    def multipliers(self) -> Array:
        """dR / dlog(theta) is this times the matrix that the kernels hold in that slot."""
        return np.array([self.noise, *self.variances, *self.variances])

    def scaled(self, factor: float) -> Residual:
        variances = tuple(factor * variance for variance in self.variances)
        return Residual(factor * self.noise, variances, self.ranges)

    def for_kernels(self, length: float) -> tuple[float, Array, Array]:
        """The noise, two variances and two rates of decay per unit of the user's time."""
        variance, rate = np.zeros(2), np.zeros(2)
        variance[: self.n_serial], rate[: self.n_serial] = self.variances, self.ranges
        rate[: self.n_serial] = 1 / (rate[: self.n_serial] * length)
        return float(self.noise), variance, rate


class StudentT(NamedTuple):
    """A t distribution, with base + per_value * n degrees of freedom for n values."""

    base: float = 1e15  # normal, in effect
    per_value: float = 0.0

    def df(self, counts: Array) -> Array:
        return self.base + self.per_value * counts


NORMAL = StudentT()


class Specification(NamedTuple):
    """Values / basis.scale are mean + loadings @ z + the residual, with z ~ (0, I)."""

    basis: Basis
    curves: Array  # (spline, 1 + rank): the mean, then the loadings
    residual: Residual
    variances: Variances | None = None  # where they differ between groups, or over time

    @property
    def rank(self) -> int:
        return int(self.curves.shape[1] - 1)

    def variances_of(self, block: Block) -> SubjectVariances:
        if self.variances is None:
            return SubjectVariances.pooled(block, self.rank)
        return self.variances.of(block, self.rank)

    def in_cell(self, cell: int) -> Specification:
        """One group's, with the noise that it has on average over time."""
        if (own := self.variances) is None:
            return self
        loadings = self.curves[:, 1:] @ own.roots_for(self.rank)[cell]
        residual = self.residual.scaled(float(own.serial[cell]))
        residual = residual._replace(noise=float(self.residual.noise * own.noise[cell]))
        return Specification(self.basis, np.hstack([self.curves[:, :1], loadings]), residual)

    def by_cell(self, block: Block) -> Iterator[tuple[Specification, Array, Block]]:
        """For the vector kernels: `in_cell`, with the places of its subjects and their block."""
        cells = (
            self.variances.cells.of(block) if self.variances else np.zeros(block.n_subjects, int)
        )
        for cell in np.flatnonzero(np.bincount(cells, minlength=1) + (not len(cells))):
            own = np.flatnonzero(cells == cell)
            yield self.in_cell(int(cell)), own, block if len(own) == len(cells) else block.take(own)

    def serial(self, gaps: Array) -> Array:
        """The serial terms' covariance over gaps in the user's time."""
        _, variance, rate = self.residual.for_kernels(self.basis.length)
        return np.asarray(
            sum(v * np.exp(-r * np.abs(gaps)) for v, r in zip(variance, rate, strict=True))
        )

    def total_at(self, times: Array) -> Array:
        """The variance of a measurement, on the fit's scale."""
        loadings = self.basis.evaluate(times, self.curves[:, 1:])
        squares = np.einsum("ij,ij->i", loadings, loadings)
        return np.asarray((squares + self.residual.total) * self.basis.scale**2)

    def padded_cubics(self) -> Array:
        """The curves for the vector kernels, which take four at a time."""
        cubics = np.zeros((self.basis.size - 3, 4, -(-(self.rank + 1) // 4) * 4))
        cubics[:, :, : self.rank + 1] = self.basis.cubics(self.curves)
        return cubics

    def columns(self, time: Array, value: Array) -> Array:
        """Per row, the value less the mean curve, and then the loadings."""
        columns = self.basis.evaluate(time, self.curves)
        columns[:, 0] = value / self.basis.scale - columns[:, 0]
        return columns
