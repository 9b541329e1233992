"""The covariance of a few variables in one likelihood, as a vector without constraints.

Each variable keeps a dictionary of shapes. The covariance of all their coefficients is estimated,
and so are the serial terms, the noise and the correlations of both.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.parameter_layout import slots, slots_of
from soapxr._core.specification import Residual, Specification
from soapxr._core.state_space import StateSpace, overlap_of
from soapxr._core.variances import Cells, Variances
from soapxr._covariates.unsmoothed import greville
from soapxr._multivariate.cross_covariance import where_seen
from soapxr._types import Array

NEW_SHAPE = 0.1  # the least part of a level, slope or bend that must lie outside the loadings
SMALL = 0.1  # of the residual variance: the start of a new serial term, and a weak loading's room
STEP = 1e-6  # of the differences that give derivatives
MOST_CELLS = 6  # whose covariances are estimated again
STRETCH = 0.25  # the unit of the changes to a cell's covariance
MOST_ANGLE = 5.0  # which is a correlation of 0.9999


class Dictionary(NamedTuple):
    """One variable's shapes, in units that its coefficients should not far exceed."""

    spec: Specification  # its own fit's, perhaps with a serial term more
    shapes: Array  # (spline, shape)
    coordinates: Array  # (shape, loading): those of its own loadings
    parents: Array  # the cell of its own fit that each of its cells lies in

    def divided(self, cells: Cells, parents: Array) -> Dictionary:
        level = Variances(
            Cells(), np.eye(self.spec.rank)[None], *np.ones((2, 1)), *np.zeros((2, 0))
        )
        own = self.spec.variances or level
        parts = own.roots[parents], own.noise[parents], own.serial[parents]
        variances = Variances(cells, *parts, own.times, own.courses[parents])
        return self._replace(spec=self.spec._replace(variances=variances), parents=parents)

    @classmethod
    def of(cls, spec: Specification, others: list[Specification]) -> Dictionary:
        """Selection can hide a level, a slope, or a serial term that the `others` have."""
        seen, residual, basis = where_seen(spec), spec.residual, spec.basis
        _, sizes, axes = np.linalg.svd(seen @ spec.curves[:, 1:], full_matrices=False)
        sizes, axes = sizes[sizes > 1e-6], axes[sizes > 1e-6]
        own, units = spec.curves[:, 1:] @ axes.T / sizes, np.sqrt(sizes**2 + SMALL * residual.total)
        more = np.vander(greville(basis), 2 + bool(residual.n_serial), increasing=True)
        more = more @ np.linalg.inv(np.linalg.qr(seen @ more, "r"))
        more -= own @ (seen @ own).T @ (seen @ more)
        _, left, turn = np.linalg.svd(seen @ more, full_matrices=False)
        more = more @ turn[left > NEW_SHAPE].T * np.sqrt(sizes @ sizes + residual.total)
        coordinates = np.pad((sizes / units)[:, None] * axes, [(0, more.shape[1]), (0, 0)])
        serial = [each for each in others if each.residual.n_serial]
        if serial and not residual.n_serial:
            reach = serial[0].residual.typical_range * serial[0].basis.length / basis.length
            residual = Residual((1 - SMALL) * residual.noise, (SMALL * residual.noise,), (reach,))
        cells = np.arange(len(spec.variances.roots) if spec.variances else 1)
        return cls(
            spec._replace(residual=residual), np.hstack([own * units, more]), coordinates, cells
        )

    @property
    def stretches(self) -> Array:
        """(cell, shape, shape): what its own fit's `roots` do to the coefficients."""
        (size, rank), own = self.coordinates.shape, self.spec.variances
        changes = np.zeros((1, rank, rank)) if own is None else own.roots_for(rank) - np.eye(rank)
        return np.asarray(
            np.eye(size) + self.coordinates @ changes @ np.linalg.pinv(self.coordinates)
        )


class Parameters:
    """A lower root of the coefficients' covariance, and how each cell that all share stretches it.

    Then each variable's log theta, and angles for the correlations of the serial terms and noise.
    """

    def __init__(self, dictionaries: list[Dictionary]) -> None:
        self.dictionaries, self.specs = dictionaries, [each.spec for each in dictionaries]
        self.slots = slots_of([each.shapes for each in dictionaries])
        self.lower = np.tril_indices(self.slots[-1].stop)
        owners = np.arange(len(self.specs))
        terms = np.repeat(owners, [spec.residual.n_serial for spec in self.specs])
        self._own = [each[:, None] == each for each in (terms, owners)]
        self._free = [np.tril(~each) for each in self._own]
        cells = {each.spec.variances and each.spec.variances.cells for each in dictionaries}
        self.n_cells = len(dictionaries[0].stretches) if len(cells) == 1 else 1
        rows, columns = np.tril_indices(self.slots[-1].stop * (1 < self.n_cells <= MOST_CELLS))
        self.changes = np.zeros((len(rows), *[self.slots[-1].stop] * 2))  # that each may take
        self.changes[range(len(rows)), rows, columns] = STRETCH
        self.changes[range(len(rows)), columns, rows] = STRETCH
        sizes = [
            len(self.lower[0]),
            self.n_cells * len(rows),
            *(len(spec.residual.vector) for spec in self.specs),
        ]
        self.roots, self._cells, *self._rest = slots(
            [*sizes, *(int(each.sum()) for each in self._free)]
        )

    @cached_property
    def start(self) -> Array:
        """The variables' own fits, without any correlation."""
        own = linalg.block_diag(*(each.coordinates for each in self.dictionaries))
        root = np.diag(np.maximum(np.linalg.norm(own, axis=1), 0.05))
        logs = [np.log(spec.residual.vector) for spec in self.specs]
        angles = np.zeros(sum(each.sum() for each in self._free))
        return np.concatenate(
            [root[self.lower], np.zeros(self.n_cells * len(self.changes)), *logs, angles]
        )

    def root(self, vector: Array) -> Array:
        root = np.zeros((self.slots[-1].stop,) * 2)
        root[self.lower] = vector[self.roots]
        return root

    def stretches(self, vector: Array) -> Array:
        """(cell, coefficient, coefficient): what follows the dictionaries' own stretches."""
        amounts = vector[self._cells].reshape(self.n_cells, len(self.changes))
        return np.asarray(np.eye(self.slots[-1].stop) + np.tensordot(amounts, self.changes, 1))

    def residuals(self, vector: Array) -> list[Residual]:
        return [Residual.of(np.exp(vector[own])) for own in self._rest[:-2]]

    def correlations(self, vectors: Array) -> list[Array]:
        """Of the serial terms' innovations, and of the noise; for one vector or several."""
        found = []
        for own, free, angles in zip(self._own, self._free, self._rest[-2:], strict=True):
            root: Array = np.tile(np.eye(len(free)), (*vectors.shape[:-1], 1, 1))
            root[..., free] = np.sinh(np.clip(vectors[..., angles], -MOST_ANGLE, MOST_ANGLE))
            root = np.linalg.solve(np.linalg.cholesky(root @ root.swapaxes(-1, -2) * own), root)
            found.append(root @ root.swapaxes(-1, -2))
        return found

    def states(self, vector: Array) -> StateSpace:
        """Without latents."""
        pairs = zip(self.specs, self.residuals(vector), strict=True)
        specs = [spec._replace(residual=residual) for spec, residual in pairs]
        return StateSpace.of_errors(specs, *self.correlations(vector))

    def jacobian(self, vector: Array) -> Array:
        """Of the stationary covariance and the rates, in the rest: see `Filter.traces`."""
        steps = np.eye(len(vector))[self._cells.stop :]
        vectors = vector + STEP * np.vstack([0 * vector, steps])
        thetas = [
            np.hsplit(np.exp(vectors[:, own]), [1, 1 + spec.residual.n_serial])
            for own, spec in zip(self._rest, self.specs, strict=False)
        ]
        noise, variances, ranges = map(np.hstack, zip(*thetas, strict=True))
        lengths = [spec.basis.length for spec in self.specs for _ in spec.residual.ranges]
        rates, (serial, shared) = 1 / (ranges * lengths), self.correlations(vectors)
        count, size = len(lengths), len(lengths) + len(self.specs) + 1
        result = np.zeros((len(vectors), size + 1, size))
        result[:, :count, :count] = serial * overlap_of(variances, rates, variances, rates)
        result[:, count:-2, count:-1] = shared * np.sqrt(noise[:, :, None] * noise[:, None])
        result[:, -1, :count] = rates
        return np.asarray((result[1:] - result[0]).reshape(len(steps), -1).T / STEP)
