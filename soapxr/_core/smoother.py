"""Subjects conditioned on their values of several variables at once: equation 17."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._core.interleaved import visit_sites
from soapxr._core.kalman import Filter, Reads
from soapxr._core.observations import needs_sites, observation_of
from soapxr._core.posterior import Tilt, decayed_on, with_sites
from soapxr._core.ragged import offsets_of
from soapxr._core.state_space import StateSpace, latent_roots
from soapxr._types import Array

CELLS = 2**23  # of a block's rows times their columns, at once
SETTLED = 0.01  # standard deviations; sites that only serve predictions need no more


class Functional(NamedTuple):
    """Something linear in a true curve, such as its slope, at each of some times.

    It is taken exactly of the splines, and as a weighted sum over a few nodes of the serial terms.
    """

    splines: Array  # (subject or 1, time, spline)
    nodes: Array  # (time, node)
    weights: Array  # (subject or 1, time, node)


class Rows(NamedTuple):
    """Of all variables, sorted by subject and time."""

    owners: Array
    time: Array
    variable: Array
    serial: Array  # the row's serial terms, as a multiple of its variable's usual ones
    noise: Array  # likewise its error at that visit
    added: Array  # noise that is the row's own: see `censoring`
    residual: Array  # about the mean curve; NaN for a row that is only predicted

    @classmethod
    def merged(cls, parts: Sequence[Rows]) -> tuple[Rows, Array]:
        """Also where each row of the parts went."""
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.lexsort((whole.time, whole.owners))
        return cls(*(column[order] for column in whole)), np.argsort(order)


def together(blocks: Sequence[Block], width: int, more: int = 0) -> Iterator[list[Block]]:
    """Runs of subjects, with about CELLS cells if rows are so wide and each has `more` rows."""
    reached = np.cumsum(np.sum([block.counts for block in blocks], axis=0) + more) * width // CELLS
    for ends in pairwise([0, *(np.flatnonzero(np.diff(reached)) + 1).tolist(), len(reached)]):
        yield [block.between(ends) for block in blocks]


def _filtered(states: StateSpace, rows: Rows, n_subjects: int) -> Filter:
    offsets = offsets_of(np.bincount(rows.owners, minlength=n_subjects))
    weights = np.column_stack([rows.serial, rows.serial, rows.noise])
    reads = Reads(states.members[rows.variable], weights, ~np.isnan(rows.residual))
    return Filter(offsets, rows.time, reads, rows.added, states.stationary, states.rates)


def multivariate_posterior(
    states: StateSpace, blocks: Sequence[Block], factors: Array | None = None
) -> MultivariatePosterior:
    """Rows get their sites from their own variable, and then from all, without the `factors`."""
    sited = [with_sites(spec, block)[0] for spec, block in zip(states.specs, blocks, strict=True)]
    for v in (v for v, block in enumerate(blocks) if needs_sites(block)):
        sited[v] = _with_shared_sites(states, sited, v, blocks[v])
    return MultivariatePosterior(states, sited, factors)


def _with_shared_sites(states: StateSpace, sited: list[Block], v: int, recorded: Block) -> Block:
    """Replicates have no leave-one-out residuals of their own here, so they keep their sites."""

    def leave_one_out(subjects: Array, own: Block) -> tuple[Array, Array]:
        blocks = [own if k == v else each.take(subjects) for k, each in enumerate(sited)]
        whole = MultivariatePosterior(states, blocks)
        rows = whole.places[v][np.searchsorted(whole.blocks[v].visits, blocks[v].visits)]
        miss, variance = whole.leave_one_out()
        return miss[rows], variance[rows]

    observation, scale = observation_of(recorded), states.specs[v].basis.scale
    free = observation.rows(recorded) & ~recorded.tied
    return observation.propagated(recorded, sited[v], free, scale, leave_one_out, SETTLED)[0]


class MultivariatePosterior:
    """Each block is one variable's, for the same subjects. Replicates count as their mean.

    `factors` (3, variable, subject) multiply the variances of the noise, the serial terms and z.
    """

    def __init__(
        self, states: StateSpace, blocks: Sequence[Block], factors: Array | None = None
    ) -> None:
        from soapxr._kernels import dense

        self.states, self.n_subjects, self._dense = states, blocks[0].n_subjects, dense
        self._scale(blocks, factors)
        self.blocks, parts = zip(*(self._visits(*each) for each in enumerate(blocks)), strict=True)
        self.rows, places = Rows.merged(parts)
        self.places = np.split(places, np.cumsum([len(each.time) for each in parts])[:-1])
        self._filtered = _filtered(states, self.rows, self.n_subjects)
        self.offsets = self._filtered.offsets
        self._grid: tuple[Array, Array] | None = None

        shapes = self._shapes_at(self.rows)
        self._solved = self._filtered.smooth(np.column_stack([self.rows.residual, shapes]))
        by_variable = zip(self.blocks, self.places, states.slots, strict=True)
        gram = np.concatenate(
            [
                dense.cross(b.offsets, shapes[own, s], self._solved[own])
                for b, own, s in by_variable
            ],
            axis=1,
        )
        self._system = np.eye(len(states.prior)) + self.prior @ gram[:, :, 1:]
        self._settle(np.linalg.solve(self._system, self.prior @ gram[:, :, :1])[:, :, 0])

    def _settle(self, latent: Array) -> None:
        self.latent = latent
        self.alpha = self._solved[:, 0] - self._along_latents(self.rows, self._solved[:, 1:])

    def _scale(self, blocks: Sequence[Block], factors: Array | None) -> None:
        """Each variable has the variances of the subject's cell, with the pooled correlations."""
        states, ones = self.states, np.ones((3, len(blocks), self.n_subjects))
        self._noise, serial, self._spread = ones if factors is None else ones * factors
        self.cells, self.prior = np.zeros(serial.shape, np.int64), states.prior[None]
        if factors is not None or any(spec.variances for spec in states.specs):
            self.prior = np.repeat(self.prior, self.n_subjects, axis=0)
            for v, (spec, slot) in enumerate(zip(states.specs, states.slots, strict=True)):
                if (own := spec.variances) is not None:
                    self.cells[v] = own.cells.of(blocks[v])
                roots = latent_roots(spec, states.shapes[v], states.loadings[v])[self.cells[v]]
                roots[:, : states.loadings[v]] *= np.sqrt(self._spread[v])[:, None, None]
                roots[:, states.loadings[v] :] *= np.sqrt(serial[v])[:, None, None]
                self.prior[:, slot] = roots @ self.prior[:, slot]
                self.prior[:, :, slot] = self.prior[:, :, slot] @ roots.swapaxes(1, 2)
                if own is not None:
                    self._noise[v] *= own.noise[self.cells[v]]
                    serial[v] *= own.serial[self.cells[v]]
        self.serial = np.sqrt(serial)  # (variable, subject): as in `Rows`

    def noise_factors(self, variable: int, subjects: Array, times: Array) -> Array:
        """The variance of a measurement's error, over its variable's usual one."""
        own = self.states.specs[variable].variances
        course = own.noise_at(times, self.cells[variable, subjects]) if own else 1
        return np.asarray(self._noise[variable, subjects] * course)

    def _visits(self, v: int, block: Block) -> tuple[Block, Rows]:
        spec, factors = self.states.specs[v], self.noise_factors(v, block.owners, block.time)
        means, counts, added = visit_sites(block, spec.residual.noise * factors)
        owners, residual = means.owners, spec.columns(means.time, means.value)[:, 0]
        weights = self.serial[v, owners], counts**-0.5 * factors[np.cumsum(counts) - counts] ** 0.5
        return means, Rows(owners, means.time, np.full(len(counts), v), *weights, added, residual)

    def tilted(self, variable: int, tilt: Tilt) -> MultivariatePosterior:
        """For the results of one variable, whose z is not normal."""
        states, found = self.states, copy(self)
        size, count = len(states.prior), states.loadings[variable]
        own = states.slots[variable].start + np.arange(count)
        # That z comes first. Its last entries may have no loadings, and so no latents.
        idle = size + np.arange(states.specs[variable].rank - count)
        order = np.concatenate([own, idle, np.delete(np.arange(size), own)])
        z = np.pad(self.latent, [(0, 0), (0, len(idle))])[:, order]
        covariance = np.pad(self.latent_covariance, [(0, 0), *[(0, len(idle))] * 2])
        covariance[:, idle, idle] = 1
        covariance = covariance[:, order[:, None], order]
        tilt(z, covariance, self.cells[variable], self._spread[variable])
        back = np.argsort(order)[:size]
        found.latent_covariance, found._grid = covariance[:, back[:, None], back], None
        found._settle(z[:, back])
        return found

    @cached_property
    def latent_covariance(self) -> Array:
        """(subject, latent, latent): Omega."""
        return np.linalg.solve(self._system, self.prior)

    def leave_one_out(self) -> tuple[Array, Array]:
        """As in `SubjectPosterior`."""
        solved, diagonal = np.ascontiguousarray(self._solved[:, 1:]), self._filtered.precisions()
        pushed = self._dense.apply(self.offsets, solved, self.latent_covariance)
        variance = 1 / np.maximum(diagonal - (pushed * solved).sum(axis=1), 1e-14 * diagonal)
        return self.alpha * variance, variance

    def serial_on(self, variable: int, times: Array) -> Array:
        """(subject, time): one variable's expected serial terms."""
        states = self.states
        spec, count = states.specs[variable], states.loadings[variable]
        modes = spec.basis.evaluate(times, states.shapes[variable][:, count:])
        result = self.latent[:, states.slots[variable]][:, count:] @ modes.T
        return np.asarray(result + self.decayed_on(variable, times, self.alpha))

    def decayed_on(self, variable: int, times: Array, alpha: Array) -> Array:
        """The part of `serial_on` that is not the latents', for any V^-1 column."""
        states, rows, by_term = self.states, self.rows, self.states.by_term
        rates, everyone = states.rates[states.members], Block(self.offsets, *rows[1:3])
        alpha = alpha * rows.serial
        sums = [
            (everyone, alpha * by_term[variable, k, rows.variable], rates[variable, k], True)
            for k in range(states.specs[variable].residual.n_serial)
        ]
        sums += [
            (self.blocks[w], alpha[self.places[w]] * by_term[w, k, variable], rates[w, k], False)
            for w, k in zip(*np.nonzero(by_term[:, :, variable]), strict=True)
        ]
        return np.asarray(decayed_on(self.n_subjects, sums, times) * self.serial[variable, :, None])

    def solved_with_latents(self, columns: Array) -> tuple[Array, Array]:
        """As in `SubjectPosterior`."""
        solved = np.ascontiguousarray(self._solved[:, 1:])
        latent = self.latent_covariance @ self._dense.cross(self.offsets, solved, columns)
        return self._filtered.smooth(columns) - self._dense.apply(
            self.offsets, solved, latent
        ), latent

    def at(
        self, subjects: Array, times: Array, variables: Array, measured: bool, variances: bool
    ) -> tuple[Array, Array]:
        """The true values less their means, and if wanted their error variances.

        If `measured`, they include the error that the visit's other variables point to, and the
        variances are less that of the noise.
        """
        noise = np.zeros(len(times))
        for v in np.unique(variables) if measured else ():
            asked = variables == v  # a second measurement has an error of its own
            fresh = ~np.isin(subjects[asked] + 1j * times[asked], self.blocks[v].visits)
            noise[asked] = fresh * self.noise_factors(v, subjects[asked], times[asked])
        weights = self.serial[variables, subjects], np.sqrt(noise)
        unseen = Rows(subjects, times, variables, *weights, 0 * noise, np.full(len(times), np.nan))
        rows, places = Rows.merged([self.rows, unseen])
        filtered, places = _filtered(self.states, rows, self.n_subjects), places[len(self.alpha) :]
        shapes = self._shapes_at(rows)
        left = self._along_latents(rows, shapes) - np.nan_to_num(rows.residual)
        departure = filtered.smooth(left[:, None])[places, 0]
        if not variances:
            return departure, np.zeros(len(times))
        order = np.argsort(subjects, kind="stable")
        unknown = filtered.smooth(shapes)[places[order]]
        each = np.split(unknown, np.searchsorted(subjects[order], range(1, self.n_subjects)))
        pushed = np.vstack(list(map(np.matmul, each, self.latent_covariance)))
        variance = filtered.error_variances()[places]
        variance[order] += np.einsum("ij,ij->i", pushed, unknown)
        own = np.array([spec.residual.noise for spec in self.states.specs])[variables]
        return departure, np.maximum(variance, 0) - noise * own

    def variances_on(self, times: Array) -> Array:
        """(subject, variable, time): of the true values. All cost little more than one."""
        if self._grid is None or not np.array_equal(self._grid[0], times):
            shape = self.n_subjects, len(self.blocks), len(times)
            subjects, variables, places = np.indices(shape).reshape(3, -1)
            found = self.at(subjects, times[places], variables, measured=False, variances=True)[1]
            self._grid = times, found.reshape(shape)
        return self._grid[1]

    def covariance(self, functionals: Sequence[tuple[int, Functional]], pairs: bool) -> Array:
        """Of the errors of (variable, functional), side by side; unless `pairs`, its diagonal."""
        offsets, dense = self.offsets, self._dense
        shared = np.hstack([self._with_rows(*each) for each in functionals])
        solved = self._filtered.smooth(shared)
        unknown = np.concatenate([self._on_latents(*each) for each in functionals], axis=1)
        unknown -= dense.cross(offsets, shared, np.ascontiguousarray(self._solved[:, 1:]))
        pushed = unknown @ self.latent_covariance
        if not pairs:
            prior = np.hstack([self._serial_prior(each, each, False) for each in functionals])
            explained = Block(offsets, *self.rows[1:3]).by_subject(shared * solved)
            return np.asarray(prior - explained + (pushed * unknown).sum(axis=2))
        prior = np.block(
            [[self._serial_prior(a, b, True) for b in functionals] for a in functionals]
        )
        explained = np.array([shared[a:b].T @ solved[a:b] for a, b in pairwise(offsets)])
        return np.asarray(prior - explained + pushed @ unknown.swapaxes(1, 2))

    def _shapes_at(self, rows: Rows) -> Array:
        states, result = self.states, np.zeros((len(rows.time), len(self.states.prior)))
        for v, (spec, slot) in enumerate(zip(states.specs, states.slots, strict=True)):
            own = rows.variable == v
            result[own, slot] = spec.basis.evaluate(rows.time[own], states.shapes[v])
        return result

    def _along_latents(self, rows: Rows, columns: Array) -> Array:
        return np.asarray(np.einsum("ij,ij->i", columns, self.latent[rows.owners]))

    def _with_rows(self, variable: int, functional: Functional) -> Array:
        """(row, time): the covariance of the functional's serial part with each row."""
        rows, result = self.rows, np.zeros((len(self.alpha), len(functional.nodes)))
        weights = np.broadcast_to(functional.weights, (self.n_subjects, *functional.nodes.shape))
        for j, nodes in enumerate(functional.nodes.T):
            gaps = nodes - rows.time[:, None]
            shared = self.states.serial_between(variable, rows.variable[:, None], gaps)
            result += weights[rows.owners, :, j] * shared
        return np.asarray(result * (rows.serial * self.serial[variable, rows.owners])[:, None])

    def _serial_prior(
        self, first: tuple[int, Functional], second: tuple[int, Functional], pairs: bool
    ) -> Array:
        """`_prior`, for each subject."""
        factors = (self.serial[first[0]] * self.serial[second[0]]).reshape(-1, *[1] * (1 + pairs))
        return np.asarray(factors * _prior(self.states, first, second, pairs))

    def _on_latents(self, variable: int, functional: Functional) -> Array:
        """(subject, time, latent): the functional of each shape."""
        states, (splines, nodes, weights) = self.states, functional
        shapes, count = states.shapes[variable], states.loadings[variable]
        modes = states.specs[variable].basis.evaluate(nodes.ravel(), shapes[:, count:])
        modes = modes.reshape(*nodes.shape, shapes.shape[1] - count)
        result = np.zeros((self.n_subjects, len(nodes), len(states.prior)))
        own = result[:, :, states.slots[variable]]
        own[:, :, :count] = splines @ shapes[:, :count]
        own[:, :, count:] = np.einsum("itj,tjk->itk", weights, modes)
        return result


def _prior(
    states: StateSpace, first: tuple[int, Functional], second: tuple[int, Functional], pairs: bool
) -> Array:
    """The covariance of two functionals' serial parts before any value is seen."""
    (v, a), (w, b) = first, second
    nodes, weights = (a.nodes[:, None], a.weights[:, :, None]) if pairs else (a.nodes, a.weights)
    others = b.weights[:, None] if pairs else b.weights
    return np.asarray(
        sum(
            weights[..., j] * others[..., k] * states.serial_between(v, w, nodes[..., j] - node)
            for j, (k, node) in product(range(nodes.shape[-1]), enumerate(b.nodes.T))
        )
    )
