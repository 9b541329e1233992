"""The likelihood of variances that differ between groups and over time, with the loadings held.

A set of subjects has its own parameters: the matrix logarithm of the covariance of z, the logs of
the factors on the noise and on the serial terms, and the mean of z. A cell adds up those of its
sets, which are everyone and each of its levels. The logs of the noise at some times follow: each
level's if they have their own, and last everyone's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.block import Block
from soapxr._core.passes import Reducer
from soapxr._core.posterior import SubjectPosterior, with_sites
from soapxr._core.specification import Specification, StudentT
from soapxr._core.sums import added
from soapxr._core.variances import Cells, Variances
from soapxr._driver.penalised import PenalisedLikelihood, Quadratic
from soapxr._types import Array

ROWS = 8192  # at once, so that they stay in cache
# Prior standard deviations of logs: of everyone's variances; of a level's; of the noise at a time,
# and of its first and second differences.
OVERALL_SD, LEVEL_SD, TIME_SDS = 2.0, 1.0, (2.0, 0.7, 0.4)
MEAN_SD = 3.0


class Scores(NamedTuple):
    """By subject. Local parameters are E in root (I + E) root', the serial terms and the noises."""

    gradient: Array  # (subject, local parameter)
    s: Array  # L' alpha, for the subject's own loadings
    W: Array  # L' V^-1 L
    mixed: Array  # (subject, loading, residual parameter): L' V^-1 w, for w = dV alpha
    # A subject's w' V^-1 w has far more numbers than its rows, and only sums of it are needed.
    owners: Array
    w: Array  # (row, residual parameter)
    solved: Array  # V^-1 w

    def information(self, weights: Array) -> Array:
        """The average information of the subjects with these weights."""
        who, rows = (_used(each) for each in (weights, weights[self.owners]))
        (count, rank), own = self.s[who].shape, self.s[who]
        s = own * weights[who, None]
        axes, pairs = symmetric_axes(rank), (s[:, :, None] * own[:, None]).reshape(count, rank**2)
        fourth = (pairs.T @ self.W[who].reshape(pairs.shape)).reshape([rank] * 4).swapaxes(1, 2)
        mixed = axes @ np.tensordot(s, self.mixed[who], (0, 0)).reshape(rank**2, -1)
        own = axes @ fourth.reshape(rank**2, -1) @ axes.T
        residual = self.w[rows].T * weights[self.owners[rows]] @ self.solved[rows]
        return np.asarray(np.block([[own, mixed], [mixed.T, residual]]) / 2)


def _used(weights: Array) -> Array | slice:
    return slice(None) if weights.all() else np.flatnonzero(weights)


@cache
def symmetric_axes(rank: int) -> Array:
    """(axis, rank * rank): an orthonormal basis of the symmetric matrices."""
    rows, columns = np.tril_indices(rank)
    axes = np.zeros((len(rows), rank, rank))
    axes[range(len(rows)), rows, columns] = axes[range(len(rows)), columns, rows] = 1
    return np.asarray(axes / linalg.norm(axes, axis=(1, 2), keepdims=True)).reshape(len(rows), -1)


def hats(times: Array, at: Array) -> Array:
    """(time, node); a single column of ones without nodes."""
    if not len(times):
        return np.ones((len(at), 1))
    place = np.interp(at, times, np.arange(len(times)))
    return np.asarray(np.maximum(1 - abs(place[:, None] - np.arange(len(times))), 0))


def scores_of(posterior: SubjectPosterior, omega: Array, times: Array) -> Scores:
    from soapxr._kernels.dense import apply, cross

    block, own, rank, alpha = (
        posterior.block,
        posterior.variances,
        posterior.spec.rank,
        posterior.alpha,
    )
    noises = hats(times, block.time) * posterior.noise[:, None]
    white = posterior.noise + (block.added_noise if len(block.added_noise) else 0)
    serial = (posterior.left - white * alpha) * bool(posterior.spec.residual.n_serial)
    loadings = apply(block.offsets, posterior.columns[:, 1:].copy(), own.roots[own.cells])
    w = np.column_stack([serial, noises * alpha[:, None]])
    solved, (s, W) = posterior.whole_solve(w), posterior.against(loadings)
    inverse = 1 / posterior.leave_one_out()[1]
    # The traces of V^-1 times each part of V add up to the number of values.
    rest = posterior.counts - np.einsum("ijj->i", W) - block.by_subject(white * inverse)
    traces = (
        rest * bool(posterior.spec.residual.n_serial),
        block.by_subject(noises * inverse[:, None]),
    )
    excess = (omega[:, None, None] * s[:, :, None] * s[:, None] - W).reshape(len(s), -1)
    gradient = (
        excess @ symmetric_axes(rank).T,
        omega[:, None] * cross(block.offsets, alpha[:, None], w)[:, 0] - np.column_stack(traces),
    )
    mixed = cross(block.offsets, loadings, solved)
    return Scores(np.hstack(gradient) / 2, s, W, mixed, block.owners, w, solved)


class CellSums(NamedTuple):
    """By cell, of the local parameters and then the mean of the subject's own z."""

    gradient: Array
    information: Array
    likelihood: float
    totals: Array  # (cell, 4): subjects, values, d and omega d


class VarianceSums(NamedTuple):
    likelihood: float
    gradient: Array
    information: Array
    totals: Array


@dataclass(frozen=True)
class VarianceModel:
    spec: Specification  # any variances in it are where the vector 0 lies, and have these cells
    student_t: StudentT
    cells: Cells
    sets: Array  # (cell, set): whether the cell belongs to it
    times: Array
    sds: tuple[float, float] = (OVERALL_SD, LEVEL_SD)
    own_courses: bool = False

    @property
    def n_local(self) -> int:
        """The parameters that come before those of the times."""
        return len(self.sets.T) * (self.n_axes + 2 + self.spec.rank)

    @property
    def _coursed(self) -> Array:
        """(cell, course): the courses of the noise that add up to the cell's."""
        return np.roll(self.sets, -1, axis=1) if self.own_courses else self.sets[:, :1]

    @property
    def n_axes(self) -> int:
        return len(symmetric_axes(self.spec.rank))

    @property
    def prior(self) -> Array:
        """The precision. A level's variances may also rise or fall together."""
        rank, count = self.spec.rank, self.sets.shape[1]
        together = np.append(symmetric_axes(rank) @ np.eye(rank).ravel(), [1, 1])
        level = np.linalg.inv(np.eye(len(together)) + np.outer(together, together))
        own = [np.eye(len(level)) / self.sds[0] ** 2, *[level / self.sds[1] ** 2] * (count - 1)]
        parts = [each for precision in own for each in (precision, np.eye(rank) / MEAN_SD**2)]
        courses = [time_prior(len(self.times))] * self._coursed.shape[1]
        return np.asarray(linalg.block_diag(*parts, *courses))

    def at(self, vector: Array) -> tuple[Variances, Array]:
        """Also (cell, loading): the mean of z."""
        logs, roots = self._by_cell(vector), [root for root, _ in self._roots(vector)]
        noise, serial = np.exp(logs[:, self.n_axes : self.n_axes + 2]).T
        courses = vector[self.n_local :].reshape(self._coursed.shape[1], len(self.times))
        times, by_time = self.times, np.exp(self._coursed @ courses)
        if (start := self.spec.variances) is not None:
            noise, serial = noise * start.noise, serial * start.serial
            times, by_time = (times, by_time) if len(times) else (start.times, start.by_time)
        variances = Variances(self.cells, np.array(roots), noise, serial, times, by_time)
        return variances, logs[:, self.n_axes + 2 :]

    def _by_cell(self, vector: Array) -> Array:
        return np.asarray(self.sets @ vector[: self.n_local].reshape(self.sets.shape[1], -1))

    def _roots(self, vector: Array) -> list[tuple[Array, Array]]:
        """Each cell's, and the derivative of its E in its matrix logarithm."""
        rank, axes, found = self.spec.rank, symmetric_axes(self.spec.rank), []
        for cell, logs in enumerate(self._by_cell(vector)):
            values, vectors = np.linalg.eigh((logs[: len(axes)] @ axes).reshape(rank, rank))
            half, turned = (
                (values[:, None] - values).ravel() / 2 + 1e-9,
                axes @ np.kron(vectors, vectors),
            )
            root = vectors * np.exp(values / 2) @ vectors.T
            if self.spec.variances is not None:
                root = self.spec.variances.roots[cell] @ root
            found.append((root, turned * (np.sinh(half) / half) @ turned.T))
        return found

    def sums(self, reduce: Reducer, vector: Array) -> VarianceSums:
        variances, means = self.at(vector)
        spec = self.spec._replace(variances=variances)
        found = reduce(partial(_cell_sums, spec, means, self.student_t, self.times), added)
        gradient, information = np.zeros(len(vector)), np.zeros((len(vector),) * 2)
        for cell, jacobian in enumerate(self.jacobians(vector)):
            gradient += found.gradient[cell] @ jacobian
            information += jacobian.T @ found.information[cell] @ jacobian
        return VarianceSums(found.likelihood, gradient, information, found.totals)

    def jacobians(self, vector: Array) -> list[Array]:
        return [self._jacobian(cell, *each) for cell, each in enumerate(self._roots(vector))]

    def _jacobian(self, cell: int, root: Array, derivative: Array) -> Array:
        """(local parameter, parameter)."""
        nodes, count = max(len(self.times), 1), self.n_axes
        residual = np.column_stack([np.arange(1 + nodes) > 0, np.arange(1 + nodes) == 0])
        own = linalg.block_diag(derivative, residual, np.linalg.inv(root))
        by_time = np.eye(len(own), len(self.times), -count - 1)
        return np.hstack([np.kron(self.sets[cell], own), np.kron(self._coursed[cell], by_time)])

    def maximum(
        self, reduce: Reducer, start: Array | None, tolerance: float, passes: int
    ) -> tuple[Array, Quadratic]:
        prior = self.prior
        problem = PenalisedLikelihood(
            partial(self.sums, reduce), lambda s: s.information + prior, prior
        )
        start = np.zeros(len(prior)) if start is None else start
        local = problem.maximum(start, tolerance, passes)[1]
        return local.optimum(tolerance).copy(), local


def time_prior(count: int) -> Array:
    roots = [np.diff(np.eye(count), k, axis=0) / sd for k, sd in enumerate(TIME_SDS)]
    return np.asarray(sum(root.T @ root for root in roots))


def _cell_sums(
    spec: Specification, means: Array, student_t: StudentT, times: Array, block: Block
) -> CellSums:
    return added([_part(spec, means, student_t, times, part) for part in block.runs(ROWS)])


def _part(
    spec: Specification, means: Array, student_t: StudentT, times: Array, block: Block
) -> CellSums:
    cells = spec.variances_of(block).cells
    shifts = spec.basis.evaluate(block.time, spec.curves[:, 1:]) * means[cells[block.owners]]
    block = block.with_values(block.value - shifts.sum(axis=1) * spec.basis.scale)
    block, correction = with_sites(spec, block)
    posterior, weights = SubjectPosterior(spec, block), block.weights * (block.counts > 0)
    omega, df, distance = (
        posterior.t_weight(student_t),
        student_t.df(block.counts),
        posterior.distance,
    )
    deviance = posterior.log_determinant + (df + block.counts) * np.log1p(distance / df)
    scores, members = scores_of(posterior, omega, times), np.eye(len(means))[:, cells] * weights
    information = [
        linalg.block_diag(scores.information(own), np.tensordot(own, scores.W, 1))
        for own in members * omega
    ]
    return CellSums(
        members @ np.hstack([scores.gradient, omega[:, None] * scores.s]),
        np.array(information),
        -float(weights @ deviance + correction) / 2,
        members @ np.column_stack([np.ones(len(df)), block.counts, distance, omega * distance]),
    )
