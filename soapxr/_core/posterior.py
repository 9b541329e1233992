"""The plain kernel: a block's subjects, each conditioned on its own values.

The equations and symbols are those of docs/method.md. Everything is in the fit's units.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from soapxr._core.block import ADDED_NOISE, Block
from soapxr._core.observations import needs_sites, observation_of
from soapxr._core.specification import Specification, StudentT
from soapxr._core.sums import LikelihoodSums
from soapxr._types import Array

if TYPE_CHECKING:
    from soapxr._kernels.serial import Chain


def chain_of(spec: Specification, block: Block, seen: Array) -> Chain:
    """The factorisation of R."""
    from soapxr._kernels import serial

    theta = spec.residual.for_kernels(spec.basis.length)
    return serial.Chain(*serial.factor(block.offsets, block.time, seen, block.added_noise, *theta))


def gram_of(spec: Specification, block: Block) -> Array:
    """[r, L]' R^-1 [r, L] of each subject, where nothing else of `SubjectPosterior` is needed."""
    from soapxr._kernels import dense, serial

    block = with_sites(spec, block)[0]
    columns, residual = spec.columns(block.time, block.value), spec.residual
    if not (residual.n_serial or len(block.added_noise)):
        return dense.cross(block.offsets, columns, columns) / residual.noise
    chain = chain_of(spec, block, np.ones(len(columns), bool))
    solved = serial.solve(chain.decay, chain.gain, chain.precision, columns)
    return dense.cross(block.offsets, columns, solved)


def decayed_on(
    n_subjects: int, sums: Iterable[tuple[Block, Array, float, bool]], times: Array
) -> Array:
    """(subject, time): the total of `serial.add_decayed` over (block, weights, rate, forward)."""
    from soapxr._kernels.serial import add_decayed

    at, places = np.unique(times, return_inverse=True)
    result, everyone = np.zeros((n_subjects, len(at))), np.zeros(0, np.int64)
    for block, weights, rate, forward in sums:
        add_decayed(block.offsets, block.time, weights, rate, forward, everyone, at, result.ravel())
    return result if np.array_equal(at, times) else result[:, places]


def posterior_of(spec: Specification, block: Block, seen: Array | None = None) -> SubjectPosterior:
    """The one place where posteriors are made.

    Only the rows marked `seen` are conditioned on; the others are there to be predicted.
    """
    if needs_sites(block) and seen is not None:
        sited = with_sites(spec, block.keep(seen))[0]
        value, added = block.value.copy(), np.zeros(len(seen))
        value[seen], added[seen] = sited.value, sited.columns.get(ADDED_NOISE, 0)
        block = block.with_values(value).with_columns(**{ADDED_NOISE: added})
    return SubjectPosterior(spec, with_sites(spec, block)[0], seen)


def with_sites(spec: Specification, block: Block) -> tuple[Block, float]:
    """As normal values that have their own noise; and what that takes from the deviance."""
    if not needs_sites(block):
        return block, 0.0
    observation = observation_of(block)
    sited, correction, unsettled = observation.sites(spec, block)
    if len(unsettled):
        part, rows = block.take(unsettled), block.rows_of(unsettled)
        found, more = observation.propagated(
            part,
            sited.take(unsettled),
            observation.rows(part),
            spec.basis.scale,
            lambda _, own: SubjectPosterior(spec, own).leave_one_out(),
        )
        sited.value[rows], sited.added_noise[rows] = found.value, found.added_noise
        correction[unsettled] += more
    return sited, float(block.weights @ correction)


class SubjectPosterior:
    """The posterior of each subject's scores and true curve, given values with normal errors."""

    def __init__(self, spec: Specification, block: Block, seen: Array | None = None) -> None:
        from soapxr._kernels import dense, serial

        self._dense, self._serial = dense, serial
        self.spec, self.block, offsets = spec, block, block.offsets
        self.seen = np.ones(len(block.time), bool) if seen is None else seen
        self.counts = block.counts if seen is None else block.by_subject(seen)
        self._theta = spec.residual.for_kernels(spec.basis.length)
        self.chain = chain = chain_of(spec, block, self.seen)
        self.columns = spec.columns(block.time, block.value)  # [r, L]
        if seen is not None:
            self.columns[~seen, 0] = 0
        self.solved = self.solve(self.columns)
        self.gram = dense.cross(offsets, self.columns, self.solved)  # [r, L]' R^-1 [r, L]

        # Equation 5.
        self.variance = self.gram[:, 1:, 1:] + np.eye(spec.rank)  # S, once inverted
        self.log_determinant = chain.log_determinant + dense.invert(self.variance)
        self.z = np.einsum("ijk,ik->ij", self.variance, self.gram[:, 1:, 0])
        self._less_z = np.column_stack([np.ones(len(self.z)), -self.z])[:, :, None]
        self.left = dense.apply(offsets, self.columns, self._less_z)[:, 0]  # r - L z
        self.alpha = dense.apply(offsets, self.solved, self._less_z)[:, 0]  # V^-1 r
        self.squares = np.maximum(block.by_subject(self.left * self.alpha), 0)
        self.distance = self.squares + np.einsum("ij,ij->i", self.z, self.z)  # d

    @cached_property
    def of_added_noise(self) -> tuple[Array, Array]:
        """Per subject, the sites' own part of `squares`, and what that would be on average."""
        if not len(added := self.block.added_noise):
            return np.zeros(len(self.z)), np.zeros(len(self.z))
        parts = added * self.alpha**2, added / self.leave_one_out()[1]
        return self.block.by_subject(parts[0]), self.block.by_subject(parts[1])

    @property
    def residual_squares(self) -> Array:
        return np.asarray(np.maximum(self.squares - self.of_added_noise[0], 0))

    @property
    def residual_df(self) -> Array:
        """What `residual_squares` would be on average: the values, less those that scores use."""
        used = self.spec.rank - np.einsum("ijj->i", self.variance) + self.of_added_noise[1]
        return np.asarray(np.maximum(self.counts - used, 0))

    def t_weight(self, student_t: StudentT) -> Array:
        """omega of equation 6."""
        df = student_t.df(self.counts)
        return np.asarray((df + self.counts) / (df + self.distance))

    def derivatives(self, columns: Array) -> Array:
        """dR / dlog(theta) @ columns: (parameter, row, column)."""
        residual = self.spec.residual
        products = columns[None]
        if residual.n_serial:
            serial = self._serial.correlate(self.chain.lag, self.chain.decay, columns)
            products = np.concatenate([products, serial])[residual.slots]
        return np.asarray(products * residual.multipliers[:, None, None])

    def sums(self, student_t: StudentT) -> LikelihoodSums:
        """Equations 6 and 7, summed over subjects."""
        block, residual, owners = self.block, self.spec.residual, self.block.owners
        weight, omega = block.weights * (self.counts > 0), self.t_weight(student_t)
        df = student_t.df(self.counts)
        misfit = (df + self.counts) * np.log1p(self.distance / df)

        t_weighted, explained = omega[owners] * self.alpha, self._times_variance(self.solved)
        gradients = np.column_stack(
            [self.alpha, t_weighted[:, None] * self.z[owners] - explained, t_weighted]
        )
        gradient = self.spec.basis.sparse(block.time).T @ (gradients * weight[owners, None])

        # V^-1 = R^-1 - R^-1 L S L' R^-1, so tr(V^-1 X) has one term from each.
        moved = self.derivatives(np.column_stack([self.alpha, self.solved[:, 1:]]))
        quadratic = (moved * np.column_stack([t_weighted, explained])).sum(axis=2).T
        traces = self._traces[0][:, residual.slots] * residual.multipliers
        return LikelihoodSums(
            gradient[:, :-1],
            gradient[:, -1],
            weight[owners] @ (quadratic - traces) / 2,
            weight.sum(),
            weight @ self.counts,
            weight @ (self.log_determinant + misfit),
            weight @ self.distance,
            weight @ (omega * self.distance),
        )

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each seen row less its prediction from the subject's others, and the error variance."""
        diagonal = self._traces[0][:, 0]
        explained = np.einsum("ij,ij->i", self._times_variance(self.solved), self.solved[:, 1:])
        variance = 1 / np.maximum(diagonal - explained, 1e-14 * diagonal + 1e-300)
        return self.alpha * variance, variance

    def blup(self) -> tuple[Array, Array]:
        """At every row, the subject's true value less the mean curve, and its error variance.

        Equation 11.
        """
        n_serial = self.spec.residual.n_serial
        unexplained = self.columns.copy()
        unexplained[:, 0] = 0
        if n_serial:
            unexplained -= self.derivatives(self.solved)[1 : 1 + n_serial].sum(axis=0)
        departure = -self._dense.apply(self.block.offsets, unexplained, self._less_z)[:, 0]
        variance_part = np.einsum("ij,ij->i", self._times_variance(unexplained), unexplained[:, 1:])
        return departure, np.maximum(variance_part + self._traces[1], 0)

    def standardised(self) -> Array:
        """Each row less its prediction from the other seen rows, in standard deviations.

        For a censored value, that is the expectation given that it lies beyond its limit.
        """
        miss, variance = self.leave_one_out()
        if len(added := self.block.added_noise):
            own = np.maximum(variance - added, 1e-9 * variance)
            miss, variance = miss * own / variance, own
        if not self.seen.all():
            departure, unknown = self.blup()
            aside = self.spec.columns(self.block.time, self.block.value)[:, 0] - departure
            miss = np.where(self.seen, miss, aside)
            variance = np.where(self.seen, variance, unknown + self.spec.residual.noise)
        errors, unseen = miss / np.sqrt(variance), np.flatnonzero(~self.seen)
        errors[unseen] = observation_of(self.block).errors(
            self.block, unseen, errors[unseen], False
        )
        return np.asarray(errors)

    def serial_on(self, times: Array, solved: Array | None = None) -> Array:
        """(subject, time): the expected serial terms, kappa' alpha in equation 11.

        Another `solved` column can stand in for alpha.
        """
        _, variances, rates = self._theta
        sums = [
            (
                self.block,
                variances[k] * (self.alpha if solved is None else solved),
                rates[k],
                forward,
            )
            for k in range(self.spec.residual.n_serial)
            for forward in (True, False)
        ]
        return decayed_on(self.block.n_subjects, sums, times)

    def unexplained_on(self, times: Array) -> Array:
        """(subject, loading, time): L - kappa' R^-1 L, by which an error in z moves the curve."""
        known = np.stack([self.serial_on(times, each) for each in self.solved.T[1:]], axis=1)
        return np.asarray(self.spec.basis.evaluate(times, self.spec.curves[:, 1:]).T - known)

    def backward_steps(self, times: Array) -> Array:
        """The serial terms' errors given z, as a Markov chain over times in order."""
        from soapxr._kernels.paths import backward_steps

        rows = self.block.offsets, self.block.time, self.chain.state
        return backward_steps(*rows, self._theta[1], self._theta[2], times)

    def blup_variance_on(self, times: Array) -> Array:
        """(subject, time): `blup`'s error variance at times shared by all subjects."""
        from soapxr._kernels.bands import blup_variances

        (at, places), block = np.unique(times, return_inverse=True), self.block
        loadings = self.spec.basis.evaluate(at, self.spec.curves[:, 1:]).T
        parts = self.chain[1:5], self.solved, self.variance, self._theta[1], self._theta[2]
        result = blup_variances(block.offsets, block.time, *parts, at, loadings)
        result = np.maximum(result, 0, out=result)
        return result if np.array_equal(at, times) else result[:, places]

    def score_gains(self) -> Array:
        """(row, loading): how each row's value moves its subject's z, which is R^-1 L S."""
        return self._times_variance(self.solved)

    @cached_property
    def on_loadings(self) -> Array:
        """(subject, loading, spline): L' R^-1 B."""
        count, size = self.block.n_subjects, self.spec.basis.size
        if not len(self.block.time):
            return np.zeros((count, self.spec.rank, size))
        splines = self.spec.basis.sparse(self.block.time)
        cells = np.repeat(self.block.owners * size, 4) + splines.indices
        sums = [
            np.bincount(cells, splines.data * np.repeat(each, 4), count * size)
            for each in self.solved.T[1:]
        ]
        return np.reshape(sums, (-1, count, size)).swapaxes(0, 1)

    def solve(self, columns: Array) -> Array:
        """R^-1 @ columns."""
        return self._serial.solve(self.chain.decay, self.chain.gain, self.chain.precision, columns)

    def against(self, columns: Array) -> tuple[Array, Array]:
        """Per subject, X' alpha and X' V^-1 X for the columns X."""
        both = np.column_stack([self.alpha, self.solved[:, 1:], self.solve(columns)])
        gram, end = self._dense.cross(self.block.offsets, columns, both), 1 + self.spec.rank
        on_loadings = gram[:, :, 1:end]
        return gram[:, :, 0], gram[:, :, end:] - on_loadings @ self.variance @ on_loadings.swapaxes(
            1, 2
        )

    def whole_solve(self, columns: Array) -> Array:
        """V^-1 @ columns."""
        return self.solved_with_latents(columns)[0]

    def solved_with_latents(self, columns: Array) -> tuple[Array, Array]:
        """Also (subject, loading, column): z, were each column a subject's values."""
        offsets, solved = self.block.offsets, np.ascontiguousarray(self.solved[:, 1:])
        z = self.variance @ self._dense.cross(offsets, solved, columns)
        return self.solve(columns) - self._dense.apply(offsets, solved, z), z

    def unexplained(self, columns: Array) -> Array:
        """Each column less what `blup` would make of it, were it a subject's values."""
        offsets, n_serial = self.block.offsets, self.spec.residual.n_serial
        solved = self.solve(columns)
        z = self.variance @ self._dense.cross(
            offsets, np.ascontiguousarray(self.columns[:, 1:]), solved
        )
        left = columns - self._dense.apply(offsets, np.ascontiguousarray(self.columns[:, 1:]), z)
        if n_serial:
            left -= self.derivatives(self.solve(left))[1 : 1 + n_serial].sum(axis=0)
        return np.asarray(left)

    def blup_covariance(self, times: Array) -> Array:
        """(subject, time, time): that of `blup`'s errors at times shared by all subjects."""
        spec, offsets, serial = self.spec, self.block.offsets, self.spec.serial
        k = serial(self.block.time[:, None] - times)
        gram = self._dense.cross(offsets, k, np.column_stack([self.solved[:, 1:], self.solve(k)]))
        loadings = spec.basis.evaluate(times, spec.curves[:, 1:]) - gram[:, :, : spec.rank]
        from_scores = loadings @ self.variance @ loadings.swapaxes(1, 2)
        return np.asarray(serial(times[:, None] - times) - gram[:, :, spec.rank :] + from_scores)

    def spline_information(self) -> Array:
        """B' V^-1 B, per subject."""
        from soapxr._kernels.information import spline_information

        size, none = self.spec.basis.size, np.zeros((len(self.block.time), 0))
        parts = np.ascontiguousarray(self.spec.curves[:, 1:]), self.variance, *self.gram_parts(none)
        return spline_information(self.block.offsets, -(-size // 8) * 8, *parts)

    def gram_parts(self, extra: Array) -> tuple[Any, ...]:
        """What the kernels need for X' R^-1 X, with X = [B, extra]."""
        basis, chain = self.spec.basis, self.chain
        rows = self.block.time, extra, chain.decay, chain.gain, chain.precision
        return *rows, *basis.locator, basis.pieces

    def _times_variance(self, columns: Array) -> Array:
        """The loadings' columns, times their subject's S."""
        loadings = np.ascontiguousarray(columns[:, 1:])
        return self._dense.apply(self.block.offsets, loadings, self.variance)

    @cached_property
    def _traces(self) -> tuple[Array, Array]:
        chain = self.chain
        return self._serial.traces(
            chain.lag, chain.decay, chain.gain, chain.precision, chain.state, self._theta[1]
        )
