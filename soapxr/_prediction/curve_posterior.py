"""The posterior of the true curves of a block of subjects."""

from functools import cached_property, singledispatch

import numpy as np

from soapxr._core.block import ADDED_NOISE, Block
from soapxr._core.intervals import within
from soapxr._core.posterior import SubjectPosterior, posterior_of, with_sites
from soapxr._core.quadrature import Cells
from soapxr._core.ragged import offsets_of
from soapxr._core.smoother import Functional
from soapxr._core.varying import changes_at
from soapxr._errors import SoapError
from soapxr._estimation.fitted import VariableFit
from soapxr._estimation.paper.limits import NO_CENSORING
from soapxr._outliers.detector import OutlierFlags
from soapxr._outliers.row_filter import still_plausible
from soapxr._outliers.weighting import JumpEffect, Jumps, weighed
from soapxr._prediction.domain import Domain
from soapxr._types import Array


class CurvePosterior:
    """A subject's true curve is a spline, `smooth`, plus a rough part: serial terms and jumps.

    Results are in the fit's units, unless they are said to be on its scale. The `flags` may be
    changed until something is asked.
    """

    confirmed = np.zeros(0, np.int64)  # the extreme rows with which a related variable moves
    is_refined = True  # whether subjects have their own noise, and z may be other than normal

    def __init__(
        self, fitted: VariableFit, domain: Domain, raw: Block, as_recorded: bool = False
    ) -> None:
        self.predictor = (as_recorded and fitted.recorded) or fitted.predictor
        self.fitted, self.domain, self.as_recorded = fitted, domain, as_recorded
        if raw.is_censored and not fitted.estimator.shrinks:
            raise SoapError(NO_CENSORING.format("This model", fitted.variable))
        # A placeholder is not clamped to the domain's end, so nothing need be said about that.
        asked = within(raw.time, fitted.row_filter.window) | (domain.outside != "clamp")
        self.usable = np.ones(len(raw.time), bool)
        self.usable[asked] = domain.usable(raw.time[asked])
        self.raw, self.n_subjects = raw.keep(self.usable), raw.n_subjects
        self.terms = np.zeros((raw.n_subjects, 0)) if raw.terms is None else raw.terms

    @cached_property
    def flags(self) -> OutlierFlags:
        return self.fitted.row_filter.flags(self.raw)

    @cached_property
    def counted(self) -> Array:
        counted = self.flags.weight > 0
        if self.as_recorded and self.fitted.recorded:
            counted |= still_plausible(self.flags.reasons, self.raw.value, self.fitted.plausible)
        return counted

    @cached_property
    def _weighed(self) -> tuple[Block, Jumps | None]:
        raw = self.raw.with_columns(extreme=self.flags.extreme, real=self.flags.real)
        return weighed(self.predictor, self.fitted.preprocess(raw, self.counted))

    @property
    def block(self) -> Block:
        """The rows that count, preprocessed, and with extreme values weighed."""
        return self._weighed[0]

    @property
    def jumps(self) -> Jumps | None:
        return self._weighed[1]

    @cached_property
    def posterior(self) -> SubjectPosterior:
        return self._refined(posterior_of(self.fitted.specification, self.block))

    def _refined(self, posterior: SubjectPosterior) -> SubjectPosterior:
        individuals = self.fitted.calibration.individuals
        return individuals.refined(posterior) if individuals and self.is_refined else posterior

    @property
    def z(self) -> Array:
        """The best linear prediction of the standardised scores in equation 2."""
        return np.asarray(self.posterior.z)

    @cached_property
    def row_gains(self) -> tuple[tuple[Array, Array], Array]:
        """Each row's first spline that is not zero and the values of four; and how it moves z."""
        first, values = np.zeros(0, np.int64), np.zeros((0, 4))
        if len(self.block.time):
            splines = self.fitted.basis.sparse(self.block.time)
            first, values = splines.indices[::4].astype(np.int64), splines.data.reshape(-1, 4)
        return (first, values), self.posterior.score_gains()

    @cached_property
    def smooth(self) -> Array:
        """(subject, spline): the mean, the covariates' effects and the loadings' part."""
        fitted = self.fitted
        curves = fitted.estimate.curves[:, 0] + self.z @ fitted.estimate.curves[:, 1:].T
        return np.asarray(curves + self.terms @ fitted.effect_curves.T)

    @property
    def markov_paths(self) -> bool:
        """Whether `ErrorPaths` simulates the errors. If not, their covariance matrix does."""
        return self.fitted.markov_paths

    @property
    def is_rough(self) -> bool:
        return bool(self.fitted.estimate.residual.n_serial) or self.jumps is not None

    def rough_on(self, times: Array) -> Array:
        """(subject, time)."""
        serial = self.serial_on(times)
        if self.jumps is not None:
            subjects, effect = self.jumps.on(times)
            serial[subjects] += effect[0]
        return serial

    def serial_on(self, times: Array) -> Array:
        return self.posterior.serial_on(times)

    def changes_on(self, times: Array) -> Array:
        """(subject, time, term): the terms that vary in time, less the subject's `terms`."""
        if self.raw.records is None:
            return np.zeros((self.n_subjects, len(times), 0))
        changes = changes_at(self.raw.records, *self.everyone_at(times))
        return changes.reshape(self.n_subjects, len(times), -1)

    def with_changes(self, curves: Array, times: Array, splines: Array) -> Array:
        """Curves (subject, time), or their derivatives, plus the effects of `changes_on`."""
        if self.raw.records is None:
            return curves
        changes = self.changes_on(times)
        effects = splines @ self.fitted.effect_curves[:, -changes.shape[2] :]
        return np.asarray(curves + np.einsum("itk,tk->it", changes, effects))

    def what_if(self, subjects: Array, times: Array, given: Array) -> Array | float:
        """What these covariates add in place of the recorded ones. NaN keeps the record."""
        if not given.size:
            return 0.0
        effects = self.fitted.basis.evaluate(times, self.fitted.effect_curves)
        return np.asarray(
            (self.fitted.design.what_if(self.raw, subjects, times, given) * effects).sum(axis=1)
        )

    def best_on(self, times: Array, splines: Array) -> Array:
        """(subject, time) on the fit's scale: equation 11, within the subject's limits."""
        best = self.with_changes(self.smooth @ splines.T, times, splines)
        if self.is_rough:
            best += self.rough_on(times) * self.fitted.basis.scale
        return np.asarray(np.clip(best, *(end[:, None] for end in self.plausible), out=best))

    def limited(self, smoothed: Array, times: Array, splines: Array) -> tuple[Array, Array | bool]:
        """A smoothed curve within the subject's limits, and where the best one is not cut off."""
        low, high = (end[:, None] for end in self.plausible)
        curve, row_filter = self.best_on(times, splines), self.fitted.row_filter
        bounded = within(row_filter.transform.back(curve), row_filter.bounds)
        return np.clip(smoothed, low, high), (low < curve) & (curve < high) & bounded

    def true_values(self, times: Array, splines: Array, serial: bool) -> tuple[Array, Array]:
        """`best_on` and `variance_on`, on the fit's scale. Only old models ask about `serial`."""
        return self.best_on(times, splines), self.variance_on(times) * self.fitted.basis.scale**2

    def jumps_on(self, times: Array) -> tuple[Array, JumpEffect]:
        """The subjects that have extreme values, and (those, time) on the fit's scale."""
        if self.jumps is None:
            return np.zeros(0, np.int64), JumpEffect(*np.zeros((4, 0, len(times))))
        subjects, effect = self.jumps.on(times)
        return subjects, JumpEffect(*effect * self.fitted.basis.scale)

    def jump_effect_on(self, times: Array) -> JumpEffect:
        """The same for all subjects."""
        subjects, effect = self.jumps_on(times)
        result = np.zeros((4, self.n_subjects, len(times)))
        result[:, subjects] = effect
        return JumpEffect(*result)

    def variance_on(self, times: Array) -> Array:
        """(subject, time): of `best_on`'s error, without that of the jumps."""
        return self.posterior.blup_variance_on(times)

    def covariance_on(self, times: Array) -> Array:
        """(subject, time, time), likewise."""
        return self.posterior.blup_covariance(times)

    def covariance_of(self, functional: Functional, pairs: bool) -> Array:
        """Likewise for something linear in the true curve; unless `pairs`, only the diagonal."""
        return self.posterior.functional_covariance(*functional, pairs)

    @cached_property
    def plausible(self) -> tuple[Array, Array]:
        """Per subject, where its curve stays on the fit's scale; its own values can widen that."""
        row_filter, ends = self.fitted.row_filter, np.array(self.fitted.plausible)
        block, transform = row_filter.kept(self.raw, self.counted), row_filter.transform
        taken = transform.takes(ends)
        low, high = np.where(taken, transform.forward(np.where(taken, ends, 1)), -np.inf)
        if not np.isfinite(ends).any():
            return np.full(block.n_subjects, low), np.full(block.n_subjects, np.inf)
        under, over = (
            block.by_subject(np.maximum(beyond, 0), np.maximum)
            for beyond in (low - block.value, block.value - high)
        )
        return low - 2 * under, high + 2 * over

    @cached_property
    def scores(self) -> Array:
        """The inner products of the expected true curve with the components."""
        fitted, linear = self.fitted, self.smooth @ self.fitted.projection.T
        if self.is_rough:
            cells = Cells([fitted.basis], fitted.domain)
            weights = cells.integrals(fitted.basis, fitted.reported.components)
            linear += self.rough_on(cells.middles) @ weights
        return fitted.estimator.scores(
            linear, self.block, fitted.basis, fitted.reported, fitted.centre, fitted.score_rule
        )

    @cached_property
    def coefficients(self) -> Array:
        """(subject, spline): scores times components, and any effects that those do not hold."""
        fitted, components = self.fitted, self.fitted.reported.components
        rest = fitted.effect_curves - components @ fitted.projection @ fitted.effect_curves
        return np.asarray(self.scores @ components.T + self.terms @ rest.T)

    def on_curve(self, subjects: Array, times: Array) -> Array:
        """`coefficients`' curves, on the fit's scale."""
        splines = self.fitted.basis.sparse(times)
        values = splines.data.reshape(-1, 4)
        own = self.coefficients[subjects[:, None], splines.indices.reshape(-1, 4)]
        return np.asarray((values * own).sum(axis=1) * self.fitted.basis.scale)

    def best_at(self, subjects: Array, times: Array, departure: Array) -> Array:
        """As `best_on`, from the departures that the normal model gives these requests."""
        best = self.mean(subjects, times) + departure + self.jump_effect_at(subjects, times).jump
        limits = (end[subjects] for end in self.plausible)
        return np.asarray(np.clip(best * self.fitted.basis.scale, *limits))

    def jump_effect_at(self, subjects: Array, times: Array) -> JumpEffect:
        if self.jumps is None:
            return JumpEffect(*np.broadcast_to(0.0, (4, len(times))))
        return JumpEffect(*self.jumps.at(subjects, np.clip(times, *self.fitted.domain)))

    def fitted_values(self) -> Array:
        """The default curve at the raw rows, on the fit's scale."""
        asked = self.raw.owners, self.raw.time
        return self.fitted.estimator.prediction(
            lambda: self.best_at(*asked, self.departure_at(*asked)),
            lambda: self.on_curve(*asked),
        )

    def departure_at(self, subjects: Array, times: Array) -> Array:
        """The expected true value less `mean`, without any jumps."""
        return self.blup(*self.at(subjects, times))[0]

    def serially(self, block: Block, seen: Array | None = None) -> SubjectPosterior:
        return posterior_of(self.predictor, block, seen)

    def everyone_at(self, times: Array) -> tuple[Array, Array]:
        """The subjects and times of a grid, subject by subject."""
        return np.repeat(np.arange(self.n_subjects), len(times)), np.tile(times, self.n_subjects)

    def at(self, subjects: Array, times: Array) -> tuple[SubjectPosterior, Array]:
        """The observations plus unobserved rows at these subjects and times, and their places."""
        block = with_sites(self.predictor, self.block)[0]
        owners = np.concatenate([block.owners, subjects])
        time = np.concatenate([block.time, np.clip(times, *self.fitted.domain)])
        order = np.lexsort((time, owners))
        value = np.concatenate([block.value, np.zeros(len(times))])[order]
        offsets = offsets_of(np.bincount(owners, minlength=block.n_subjects))
        places = np.empty(len(order), np.int64)
        places[order] = np.arange(len(order))
        whole = Block(offsets, time[order], value, terms=block.terms)
        if len(block.added_noise):
            whole = whole.with_columns(
                **{ADDED_NOISE: np.append(block.added_noise, 0 * times)[order]}
            )
        posterior = self._refined(self.serially(whole, order < len(block.time)))
        return posterior, places[len(block.time) :]

    def blup(self, posterior: SubjectPosterior, rows: Array) -> tuple[Array, Array]:
        """At `at`'s rows: the true value less `mean`, and its error variance."""
        departure, variance = posterior.blup()
        return departure[rows], variance[rows]

    def mean(self, subjects: Array, times: Array) -> Array:
        """Given the subjects' covariates alone."""
        basis, effects = self.fitted.basis, self.fitted.effects
        mean = basis.evaluate(times, self.predictor.curves[:, :1])[:, 0]
        if effects is not None:
            terms = self.terms[subjects]
            if self.raw.records is not None:
                changes = changes_at(self.raw.records, subjects, times)
                terms[:, -changes.shape[1] :] += changes
            mean += (basis.evaluate(times, effects.curves) * terms).sum(axis=1)
        return mean


@singledispatch
def curves_of(
    fitted: VariableFit, domain: Domain, block: Block, as_recorded: bool = False
) -> CurvePosterior:
    """Given one variable's values alone. A fit saved in an earlier format has its own kind."""
    return CurvePosterior(fitted, domain, block, as_recorded)


def quadratic(rows: Array, matrices: Array) -> Array:
    """row' matrix row: (matrix, row)."""
    return np.asarray(np.einsum("itj,tj->it", rows @ matrices, rows))
