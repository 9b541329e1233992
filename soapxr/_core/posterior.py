"""The plain kernel: a block's subjects, each conditioned on its own values.

The equations and symbols are those of docs/method.md. Everything is in the fit's units.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from soapxr._core.block import ADDED_NOISE, Block
from soapxr._core.observations import needs_sites, observation_of
from soapxr._core.observations.model import Sites
from soapxr._core.specification import Specification, StudentT
from soapxr._core.sums import LikelihoodSums
from soapxr._core.variances import SubjectVariances
from soapxr._types import Array

if TYPE_CHECKING:
    from soapxr._kernels.serial import Chain


def chain_of(
    spec: Specification, block: Block, seen: Array, own: SubjectVariances | None = None
) -> Chain:
    """The factorisation of R. Its `state` leaves out a subject's factor on the serial terms."""
    from soapxr._kernels import serial

    theta, added = spec.residual.for_kernels(spec.basis.length), block.added_noise
    if (own := own or (spec.variances and spec.variances_of(block))) is not None:
        added = theta[0] * own.noise + (added if len(added) else 0)
        added, theta = added / np.repeat(own.serial, block.counts), (0.0, *theta[1:])
    chain = serial.Chain(*serial.factor(block.offsets, block.time, seen, added, *theta))
    return chain if own is None else _scaled(chain, block, own.serial)


def _scaled(chain: Chain, block: Block, factors: Array) -> Chain:
    """That of R times a factor for each subject."""
    counts = block.by_subject(chain.precision > 0)
    return chain._replace(
        precision=chain.precision / np.repeat(factors, block.counts),
        log_determinant=chain.log_determinant + counts * np.log(factors),
    )


def gram_of(spec: Specification, block: Block) -> Array:
    """[r, L]' R^-1 [r, L] of each subject, where nothing else of `SubjectPosterior` is needed."""
    from soapxr._kernels import dense, serial

    block = with_sites(spec, block)[0]
    columns, residual = spec.columns(block.time, block.value), spec.residual
    if not (residual.n_serial or len(block.added_noise) or spec.variances):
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
    sited, correction, unsettled = _sites_by_cell(spec, block)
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


def _sites_by_cell(spec: Specification, block: Block) -> Sites:
    observation = observation_of(block)
    if spec.variances is None:
        return observation.sites(spec, block, np.zeros(0))
    value, added = np.empty((2, len(block.time)))
    correction, unsettled = np.empty(block.n_subjects), np.zeros(block.n_subjects, bool)
    for own, subjects, part in spec.by_cell(block):
        course = spec.variances.noise_at(part.time, spec.variances.cells.of(part)[:1])
        sited, correction[subjects], left = observation.sites(own, part, course)
        rows, unsettled[subjects[left]] = block.rows_of(subjects), True
        value[rows], added[rows] = sited.value, sited.added_noise
    sited = block.with_values(value).with_columns(**{ADDED_NOISE: added})
    return Sites(sited, correction, np.flatnonzero(unsettled))


# Changes z and its covariance, given the cells and `own_spread`.
Tilt = Callable[[Array, Array, Array, Array | None], None]


class SubjectPosterior:
    """The posterior of each subject's scores and true curve, given values with normal errors."""

    own_noise: Array | float = 1.0  # each subject's factor, from `with_noise`
    own_spread: Array | None = None  # the same on the covariance of z
    noise_df: Array | None = None  # and the degrees of freedom of that figure

    def __init__(
        self,
        spec: Specification,
        block: Block,
        seen: Array | None = None,
        own: SubjectVariances | None = None,
    ) -> None:
        from soapxr._kernels import dense, serial

        self._dense, self._serial = dense, serial
        self.spec, self.block, offsets = spec, block, block.offsets
        self.seen = np.ones(len(block.time), bool) if seen is None else seen
        self.counts = block.counts if seen is None else block.by_subject(seen)
        self.own = own or (spec.variances and spec.variances_of(block))
        self._theta = spec.residual.for_kernels(spec.basis.length)
        self.chain = chain_of(spec, block, self.seen, self.own)
        self.columns = spec.columns(block.time, block.value)  # [r, L]
        if seen is not None:
            self.columns[~seen, 0] = 0
        self.solved = self.solve(self.columns)
        self.gram = dense.cross(offsets, self.columns, self.solved)  # [r, L]' R^-1 [r, L]
        self._condition(None)

    def _condition(self, tilt: Tilt | None) -> None:
        """Equation 5."""
        dense, offsets = self._dense, self.block.offsets
        self.prior, log_determinant = np.eye(self.spec.rank)[None], 0.0  # the precision of z
        if self.own is not None and self.spec.variances is not None:
            prior = self.own.roots @ self.own.roots.swapaxes(1, 2)
            log_determinant, self.prior = dense.invert(prior)[self.own.cells], prior[self.own.cells]
        if (spread := self.own_spread) is not None:
            self.prior = self.prior / spread[:, None, None]
            log_determinant += self.spec.rank * np.log(spread)
        self.variance = self.gram[:, 1:, 1:] + self.prior  # S, once inverted
        self.log_determinant = self.chain.log_determinant + dense.invert(self.variance)
        self.log_determinant += log_determinant
        self.pull = self.variance  # how L' R^-1 r moves z
        self.z = np.einsum("ijk,ik->ij", self.variance, self.gram[:, 1:, 0])
        if tilt is not None:
            tilt(self.z, self.variance, self.variances.cells, spread)
        self._less_z = np.column_stack([np.ones(len(self.z)), -self.z])[:, :, None]
        self.left = dense.apply(offsets, self.columns, self._less_z)[:, 0]  # r - L z
        self.alpha = dense.apply(offsets, self.solved, self._less_z)[:, 0]  # V^-1 r
        self.squares = np.maximum(self.block.by_subject(self.left * self.alpha), 0)
        pulled = self.z if self.own is None else np.einsum("ijk,ik->ij", self.prior, self.z)
        self.distance = self.squares + np.einsum("ij,ij->i", self.z, pulled)  # d

    def tilted(self, tilt: Tilt) -> SubjectPosterior:
        """Under a prior that is not normal. Only the moments of the curves are then exact."""
        (found := self._copy())._condition(tilt)
        return found

    def with_noise(
        self, factors: Array, serial_too: bool, power: float, tilt: Tilt
    ) -> SubjectPosterior:
        """With each subject's noise, or all of its R, so many times as large.

        The covariance of z grows by that `power` of the factor.
        """
        if self.spec.residual.n_serial and not serial_too:
            noise = self.variances.noise * np.repeat(factors, self.block.counts)
            own = self.variances._replace(noise=noise)
            found = SubjectPosterior(self.spec, self.block, self.seen, own)
        else:
            found = self._rescaled(factors)
        found.own_noise, found.own_spread = factors, factors**power if power else None
        found._condition(tilt)
        return found

    def erring_with(self, factors: Array, power: float) -> SubjectPosterior:
        """The same estimates, with the errors that they have under `with_noise` of all R."""
        found, S, sizes = self._rescaled(factors), self.variance, factors[:, None, None]
        found.own_noise, found.pull = factors, S * sizes
        found.alpha = self.alpha / np.repeat(factors, self.block.counts)
        found.variance = found.pull + (sizes**power - sizes) * (S @ self.prior @ S)
        return found

    def _rescaled(self, factors: Array) -> SubjectPosterior:
        found, own, by_row = self._copy(), self.variances, np.repeat(factors, self.block.counts)
        found.own = own._replace(noise=own.noise * by_row, serial=own.serial * factors)
        found.chain = _scaled(self.chain, self.block, factors)
        found.solved, found.gram = self.solved / by_row[:, None], self.gram / factors[:, None, None]
        return found

    def _copy(self) -> SubjectPosterior:
        found = copy(self)
        for name in ("of_added_noise", "on_loadings", "_traces", "_left_out"):
            vars(found).pop(name, None)
        return found

    @property
    def variances(self) -> SubjectVariances:
        return self.own or SubjectVariances.pooled(self.block, self.spec.rank)

    @property
    def noise(self) -> Array:
        """Of each row, without that of a site."""
        return self.spec.residual.noise * self.variances.noise

    def _by_serial(self, rows: Array, power: int = 1) -> Array:
        """Times their subjects' factors on the serial terms."""
        if self.own is None:
            return rows
        return np.asarray((rows.T * np.repeat(self.own.serial**power, self.block.counts)).T)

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
        used = np.einsum("ijk,ijk->i", self.variance, self.gram[:, 1:, 1:])
        return np.asarray(np.maximum(self.counts - used - self.of_added_noise[1], 0))

    def squares_of(self, serial_too: bool, power: float = 0.0) -> tuple[Array, Array]:
        """Those two, or their parts that are the noise's alone; as if `own_noise` were 1."""
        if serial_too or not self.spec.residual.n_serial:
            squares, count = self.residual_squares, self.residual_df
            if power:  # the scores tell of the factor too
                squares = squares + power * (self.distance - self.squares)
                count = count + power * np.einsum("ijk,ijk->i", self.variance, self.gram[:, 1:, 1:])
            return squares * self.own_noise, count
        errors, total = self.noise * self.alpha, self.block.by_subject
        squares, count = total(errors * self.alpha), total(self.noise / self.leave_one_out()[1])
        # The serial terms mimic some of the noise, so the same slope comes with less information.
        kept = count * total(errors * self.whole_solve(errors[:, None])[:, 0]) / (squares + 1e-300)
        return np.maximum(kept + squares - count, 0.1 * kept) * self.own_noise, kept

    def t_weight(self, student_t: StudentT) -> Array:
        """omega of equation 6."""
        df = student_t.df(self.counts)
        return np.asarray((df + self.counts) / (df + self.distance))

    def derivatives(self, columns: Array) -> Array:
        """dR / dlog(theta) @ columns: (parameter, row, column)."""
        residual, count = self.spec.residual, self.spec.residual.n_serial
        result, chain = np.zeros((1 + 2 * count, *columns.shape)), self.chain[:2]
        result[0] = columns * (residual.noise if self.own is None else self.noise[:, None])
        for k, variance in enumerate(residual.variances):
            parts = result[1 + k], result[1 + count + k]
            self._serial.correlate(*chain, self._by_serial(columns), k, float(variance), *parts)
        return result

    def serial_times(self, columns: Array) -> Array:
        """The serial terms' covariance @ columns."""
        result, columns = np.zeros(columns.shape), np.ascontiguousarray(self._by_serial(columns))
        for k, variance in enumerate(self.spec.residual.variances):
            self._serial.correlate(*self.chain[:2], columns, k, float(variance), result, result[:0])
        return result

    def sums(self, student_t: StudentT) -> LikelihoodSums:
        """Equations 6 and 7, summed over subjects, where all have the same variances."""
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
        return self.alpha * self._left_out, self._left_out.copy()

    @cached_property
    def _left_out(self) -> Array:
        diagonal = self._by_serial(self._traces[0][:, 0], -1)
        explained = np.einsum("ij,ij->i", self._times_variance(self.solved), self.solved[:, 1:])
        return np.asarray(1 / np.maximum(diagonal - explained, 1e-14 * diagonal + 1e-300))

    def departures(self) -> Array:
        """The first part of `blup`, which is quicker to find alone."""
        serial = self.serial_times(self.alpha[:, None])[:, 0]
        return np.asarray(self.columns[:, 0] - self.left + serial)

    def blup(self) -> tuple[Array, Array]:
        """At every row, the subject's true value less the mean curve, and its error variance.

        Equation 11.
        """
        unexplained = self.columns.copy()
        unexplained[:, 0] = 0
        if self.spec.residual.n_serial:
            unexplained -= self.serial_times(self.solved)
        departure = -self._dense.apply(self.block.offsets, unexplained, self._less_z)[:, 0]
        variance_part = np.einsum("ij,ij->i", self._times_variance(unexplained), unexplained[:, 1:])
        return departure, np.maximum(variance_part + self._by_serial(self._traces[1]), 0)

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
            variance = np.where(self.seen, variance, unknown + self.noise)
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
        solved = self._by_serial(self.alpha if solved is None else solved)
        sums = [
            (self.block, variances[k] * solved, rates[k], forward)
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
        steps = backward_steps(*rows, self._theta[1], self._theta[2], times)
        if self.own is not None:
            steps[:, :, 4:] *= np.sqrt(self.own.serial)[:, None, None]
        return steps

    def blup_variance_on(self, times: Array) -> Array:
        """(subject, time): `blup`'s error variance at times shared by all subjects."""
        from soapxr._kernels.bands import blup_variances

        (at, places), block = np.unique(times, return_inverse=True), self.block
        loadings = self.spec.basis.evaluate(at, self.spec.curves[:, 1:]).T
        chain, factors = self._unit_chain, self.variances.serial[:, None]
        solved = np.ascontiguousarray(self._by_serial(self.solved))
        parts = chain[1:5], solved, self.variance / factors[:, None], *self._theta[1:]
        result = blup_variances(block.offsets, block.time, *parts, at, loadings)
        if self.own is not None:
            result *= factors
        result = np.maximum(result, 0, out=result)
        return result if np.array_equal(at, times) else result[:, places]

    def score_gains(self) -> Array:
        """(row, loading): how each row's value moves its subject's z, which is R^-1 L S."""
        return self._dense.apply(self.block.offsets, self.solved[:, 1:].copy(), self.pull)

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
            left -= self.serial_times(self.solve(left))
        return np.asarray(left)

    def blup_covariance(self, times: Array) -> Array:
        """(subject, time, time): that of `blup`'s errors at times shared by all subjects."""
        spec, offsets, serial = self.spec, self.block.offsets, self.spec.serial
        k = np.ascontiguousarray(self._by_serial(serial(self.block.time[:, None] - times)))
        prior = self.variances.serial[:, None, None] * serial(times[:, None] - times)
        gram = self._dense.cross(offsets, k, np.column_stack([self.solved[:, 1:], self.solve(k)]))
        loadings = spec.basis.evaluate(times, spec.curves[:, 1:]) - gram[:, :, : spec.rank]
        from_scores = loadings @ self.variance @ loadings.swapaxes(1, 2)
        return np.asarray(prior - gram[:, :, spec.rank :] + from_scores)

    def functional_covariance(
        self, splines: Array, nodes: Array, weights: Array, pairs: bool
    ) -> Array:
        """The same for a `Functional` of the true curve; unless `pairs`, only the diagonal."""
        spec, block, serial = self.spec, self.block, self.spec.serial
        loadings, left = splines @ spec.curves[:, 1:], 0.0
        if spec.residual.n_serial:
            weights = np.broadcast_to(weights, (block.n_subjects, *nodes.shape))
            k = sum(
                weights[block.owners, :, j] * serial(block.time[:, None] - each)
                for j, each in enumerate(nodes.T)
            )
            k = np.ascontiguousarray(self._by_serial(np.asarray(k)))
            loadings = loadings - self._dense.cross(block.offsets, k, self.solved)[:, :, 1:]
            scaled, solved = weights * self.variances.serial[:, None, None], self.solve(k)
            if pairs:
                between = serial(nodes[:, :, None, None] - nodes)
                left = np.einsum("isj,sjtk,itk->ist", scaled, between, weights, optimize=True)
                left -= np.array([k[a:b].T @ solved[a:b] for a, b in pairwise(block.offsets)])
            else:
                between = serial(nodes[:, :, None] - nodes[:, None])
                left = np.einsum("itj,tjk,itk->it", scaled, between, weights)
                left -= block.by_subject(k * solved)
        pushed = loadings @ self.variance
        return np.asarray(
            left + (pushed @ loadings.swapaxes(1, 2) if pairs else (pushed * loadings).sum(2))
        )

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

    @property
    def _unit_chain(self) -> Chain:
        """That of R over the subject's factor on the serial terms, as the kernels take it."""
        return self.chain._replace(precision=self._by_serial(self.chain.precision))

    @cached_property
    def _traces(self) -> tuple[Array, Array]:
        chain = self._unit_chain
        return self._serial.traces(
            chain.lag, chain.decay, chain.gain, chain.precision, chain.state, self._theta[1]
        )
