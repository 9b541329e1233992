"""Several variables as one state-space model: equation 16 of docs/methods/multivariate.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.block import Block
from soapxr._core.parameter_layout import slots, slots_of
from soapxr._core.specification import Specification
from soapxr._core.variances import Cells
from soapxr._types import Array


class Dependence(NamedTuple):
    """Correlations across variables. Within one variable, each is the identity."""

    latent: Array  # Sigma: of the loadings' scores and the serial modes
    serial: Array  # of the serial terms' innovations
    noise: Array  # of the errors at one visit


def term_slots(specs: list[Specification]) -> list[slice]:
    return slots(spec.residual.n_serial for spec in specs)


def rates_of(spec: Specification) -> Array:
    """Of its serial terms' decay, per unit of the user's time."""
    return np.asarray(1 / (np.array(spec.residual.ranges) * spec.basis.length))


def overlap(first: Specification, second: Specification) -> Array:
    """(term, term): the covariance at one time of serial terms with the same innovations."""
    ours, theirs = np.array(first.residual.variances), np.array(second.residual.variances)
    return overlap_of(ours, rates_of(first), theirs, rates_of(second))


def overlap_of(variances: Array, rates: Array, other_variances: Array, other_rates: Array) -> Array:
    """The same from the terms' variances and rates, which lie along the last axis."""
    a, b = rates[..., None], other_rates[..., None, :]
    sizes = variances[..., None] * other_variances[..., None, :]
    return np.asarray(2 * np.sqrt(sizes * a * b) / (a + b))


def latent_roots(spec: Specification, shapes: Array, n_loadings: int) -> Array:
    """(cell, latent, latent): a variable's latents in each cell, from the pooled ones."""
    roots, count = np.eye(shapes.shape[1])[None], n_loadings
    if (own := spec.variances) is not None:
        roots = roots * np.sqrt(own.serial)[:, None, None]
        roots[:, :count, :count] = own.roots_for(spec.rank)[:, :count, :count]
    return roots


class StateSpace(NamedTuple):
    """The states are the serial terms, then each variable's noise, then one that stays zero."""

    specs: list[Specification]
    shapes: list[Array]  # each variable's H: (spline, latent)
    loadings: list[int]  # how many of those are its loadings
    prior: Array  # what the latents add to the covariance: Sigma, less the identity for the modes
    stationary: Array  # the states' covariance
    rates: Array
    members: Array  # (variable, 3): the states of its two serial terms and its noise

    @classmethod
    def of(
        cls,
        specs: list[Specification],
        shapes: list[Array],
        loadings: list[int],
        dependence: Dependence,
    ) -> StateSpace:
        serial = np.block([[overlap(v, w) for w in specs] for v in specs]) * dependence.serial
        deviations = np.sqrt([spec.residual.noise for spec in specs])
        noise = dependence.noise * np.outer(deviations, deviations)
        members = np.full((len(specs), 3), len(serial) + len(noise))
        for v, slot in enumerate(term_slots(specs)):
            members[v, : slot.stop - slot.start] = range(slot.start, slot.stop)
            members[v, 2] = len(serial) + v
        modes = [np.arange(H.shape[1]) >= n for H, n in zip(shapes, loadings, strict=True)]
        return cls(
            specs,
            shapes,
            loadings,
            dependence.latent - np.diag(np.concatenate(modes)),
            linalg.block_diag(serial, noise, 0.0),
            np.concatenate([*map(rates_of, specs), np.full(len(specs), np.inf), [1.0]]),
            members,
        )

    @classmethod
    def alone(cls, spec: Specification) -> StateSpace:
        dependence = Dependence(np.eye(spec.rank), np.eye(spec.residual.n_serial), np.eye(1))
        return cls.of([spec], [spec.curves[:, 1:]], [spec.rank], dependence)

    @classmethod
    def of_errors(cls, specs: list[Specification], serial: Array, noise: Array) -> StateSpace:
        """R alone, from the correlations of the serial terms and of the noise."""
        none = [spec.curves[:, :0] for spec in specs]
        return cls.of(specs, none, [0] * len(specs), Dependence(np.zeros((0, 0)), serial, noise))

    def cells_of(self, block: Block) -> Array:
        """Each subject's, where variables that have the same cells share them."""
        cells = np.zeros(block.n_subjects, np.int64)
        for own, count in self._groupings.items():
            cells = cells * count + own.of(block)
        return cells

    @property
    def _groupings(self) -> dict[Cells, int]:
        return {own.cells: len(own.roots) for spec in self.specs if (own := spec.variances)}

    @property
    def crossed(self) -> tuple[str, ...]:
        """The covariates that make the cells."""
        return tuple(dict.fromkeys(name for each in self._groupings for name in each.names))

    def in_cell(self, cell: int) -> StateSpace:
        """The true curves of one of `cells_of`. The noise stays as it is."""
        places = dict(
            zip(
                self._groupings,
                np.unravel_index(cell, [*self._groupings.values(), 1]),
                strict=False,
            )
        )
        roots, sizes = [], np.ones(len(self.rates))
        for spec, H, count, terms in zip(
            self.specs, self.shapes, self.loadings, term_slots(self.specs), strict=True
        ):
            place = places[spec.variances.cells] if spec.variances else 0
            roots.append(latent_roots(spec, H, count)[place])
            sizes[terms] = spec.variances.serial[place] ** 0.5 if spec.variances else 1
        root = linalg.block_diag(*roots)
        return self._replace(
            prior=root @ self.prior @ root.T, stationary=self.stationary * np.outer(sizes, sizes)
        )

    def pooled_noise(self, factors: Array) -> Array:
        """Subjects' factors (variable, subject) on their errors, made alike where those are shared.

        A shared error cancels only between variables that scale it equally.
        """
        shared = self.at_once(noise=True)
        squares = shared**2 / np.outer(np.diag(shared), np.diag(shared))
        weights = np.minimum(squares, 0.5) / (1 - np.minimum(squares, 0.5))
        return np.asarray(np.exp(weights @ np.log(factors) / weights.sum(axis=1, keepdims=True)))

    @property
    def slots(self) -> list[slice]:
        return slots_of(self.shapes)

    @property
    def by_term(self) -> Array:
        """(variable, its term, variable): a term's covariance with another variable's two."""
        terms = self.members[:, :2]
        return np.asarray(self.stationary[terms][:, :, terms].sum(axis=3))

    def at_once(self, noise: bool) -> Array:
        """(variable, variable): the covariance of the serial terms at one time, and the `noise`."""
        read = np.eye(len(self.rates))[self.members[:, : 2 + noise]].sum(axis=1)
        return np.asarray(read @ self.stationary @ read.T)

    def serial_between(self, first: Array | int, second: Array | int, gap: Array) -> Array:
        """The covariance of two variables' serial parts, where the first is seen `gap` later."""
        later, earlier = np.where(gap >= 0, first, second), np.where(gap >= 0, second, first)
        by_term, rates = self.by_term, self.rates[self.members]
        parts = [by_term[later, k, earlier] * np.exp(-rates[later, k] * abs(gap)) for k in (0, 1)]
        return np.asarray(parts[0] + parts[1])
