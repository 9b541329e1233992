"""A block of subjects as a model sees them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.conditioning import Conditioned
from soapxr._blocks.effects import less_effects
from soapxr._blocks.screen import Reason, on_record, within
from soapxr._cohort.ragged import offsets_of
from soapxr._fit.fitted import Fitted
from soapxr._model.domain import Domain
from soapxr._model.loan import Loan
from soapxr._types import Array

PROJECTIONS = 20


class History:
    """`kept` has the rows that count, on the fit's scale; `block` has them less any effects."""

    def __init__(
        self, fitted: Fitted, domain: Domain, raw: Block, as_recorded: bool = False
    ) -> None:
        self.predictor = (as_recorded and fitted.recorded) or fitted.predictor
        self.fitted, self.domain = fitted, domain
        # A placeholder is not clamped to the domain's end, so nothing need be said about that.
        asked = within(raw.time, fitted.screen.window) | (domain.outside != "clamp")
        self.usable = np.ones(len(raw.time), bool)
        self.usable[asked] = domain.usable(raw.time[asked])
        self.raw = raw.keep(self.usable)
        self.reasons = fitted.screen.reasons(self.raw)
        self.counted = self.reasons <= Reason.FAR
        if as_recorded:
            self.counted = on_record(self.reasons, self.raw.value, fitted.plausible)
        self.kept = fitted.screen.kept(self.raw, self.counted)
        self.block = self.less_effects(self.kept)
        self.terms = np.zeros((raw.n_subjects, 0)) if raw.terms is None else raw.terms
        self.loan: Loan | None = None

    def less_effects(self, block: Block) -> Block:
        effects = self.fitted.effects
        return less_effects(self.fitted.basis, effects and effects.curves, block)

    @cached_property
    def own_mean(self) -> Array:
        """(subject, spline): what each subject's covariates add to the mean curve."""
        fitted = self.fitted
        if fitted.effects is None:
            return np.broadcast_to(0.0, (len(self.terms), fitted.basis.size))
        return np.asarray(self.terms @ fitted.effects.curves.T)

    @property
    def posterior(self) -> tuple[Array, Array]:
        """The best linear z and its variance, after any loan."""
        given = self.given
        return self.loan.on_scores(given) if self.loan else (given.z, given.variance)

    @cached_property
    def given(self) -> Conditioned:
        return Conditioned(self.fitted.specification, self.block)

    @cached_property
    def plausible(self) -> tuple[Array, Array]:
        """Per subject, where its curve stays on the fit's scale; its own values can widen that."""
        fitted, block, transform = self.fitted, self.kept, self.fitted.screen.transform
        ends = np.array(fitted.plausible)
        taken = transform.takes(ends)
        low, high = np.where(taken, transform.forward(np.where(taken, ends, 1)), -np.inf)
        if not np.isfinite(high):
            return np.full(block.n_subjects, low), np.full(block.n_subjects, np.inf)
        under, over = (
            block.by_subject(np.maximum(beyond, 0), np.maximum)
            for beyond in (low - block.value, block.value - high)
        )
        return low - 2 * under, high + 2 * over

    @cached_property
    def z(self) -> Array:
        """The best linear scores, moved as little as keeps the curve plausible (equation 12)."""
        given, basis = self.given, self.fitted.basis
        (z, variance), (low, high) = self.posterior, (end / basis.scale for end in self.plausible)
        steps = np.linspace(0, len(basis.breaks) - 1, 3 * len(basis.breaks) - 2)
        splines = basis.at(np.interp(steps, range(len(basis.breaks)), basis.breaks))
        curves, z, straying = (
            splines @ given.spec.curves,
            z.copy(),
            np.flatnonzero(np.isfinite(high)),
        )
        for _ in range(PROJECTIONS):
            values = curves[:, 0] + z[straying] @ curves[:, 1:].T
            if self.fitted.effects:
                values += self.own_mean[straying] @ splines.T
            excess = values - np.clip(values, low[straying, None], high[straying, None])
            worst = np.abs(excess).argmax(axis=1)
            excess = excess[np.arange(len(worst)), worst]
            straying, worst, excess = (x[np.abs(excess) > 1e-3] for x in (straying, worst, excess))
            if not len(straying):
                break
            gain = np.einsum("ijk,ik->ij", variance[straying], curves[worst, 1:])
            spread = np.einsum("ij,ij->i", gain, curves[worst, 1:])
            z[straying] -= gain * (excess / (spread + 1e-3))[:, None]
        return np.asarray(z)

    @cached_property
    def scores(self) -> Array:
        fitted = self.fitted
        linear = fitted.estimate.mean + self.z @ fitted.estimate.factor.T
        linear += self.terms @ fitted.split_effects()[0].T
        return fitted.estimator.scores(
            linear, self.block, fitted.basis, fitted.estimate, fitted.score_mean, fitted.score_rule
        )

    @cached_property
    def coefficients(self) -> Array:
        """(subject, spline): scores times components, and any effects that those do not hold."""
        fitted = self.fitted
        rest = self.terms @ fitted.split_effects()[1].T
        return np.asarray(self.scores @ fitted.estimate.components.T + rest)

    def on_curve(self, subjects: Array, times: Array) -> Array:
        """On the fit's scale."""
        basis, components = self.fitted.basis, self.fitted.estimate.components
        curve = (basis.evaluate(times, components) * self.scores[subjects]).sum(axis=1)
        rest = basis.evaluate(times, self.fitted.split_effects()[1]) * self.terms[subjects]
        return np.asarray((curve + rest.sum(axis=1)) * basis.scale)

    def serially(self, block: Block, seen: Array | None = None) -> Conditioned:
        fitted = self.fitted
        if fitted.late_predictor:
            block = replace(block, time=np.clip(block.time, *fitted.basis.support))
        return Conditioned(self.predictor, block, seen)

    def everyone_at(self, times: Array) -> tuple[Array, Array]:
        """The subjects and times of a grid, subject by subject."""
        count = self.block.n_subjects
        return np.repeat(np.arange(count), len(times)), np.tile(times, count)

    def at(self, subjects: Array, times: Array) -> tuple[Conditioned, Array]:
        """The histories with unseen rows for these subjects and times; and where those rows are."""
        block = self.block
        owners = np.concatenate([block.owners, subjects])
        time = np.concatenate([block.time, np.clip(times, *self.fitted.domain)])
        order = np.lexsort((time, owners))
        value = np.concatenate([block.value, np.zeros(len(times))])[order]
        offsets = offsets_of(np.bincount(owners, minlength=block.n_subjects))
        places = np.empty(len(order), np.int64)
        places[order] = np.arange(len(order))
        given = self.serially(Block(offsets, time[order], value), order < len(block.time))
        return given, places[len(block.time) :]

    def noiseless(self, given: Conditioned, rows: Array) -> tuple[Array, Array]:
        """At `at`'s rows: the true value less `mean`, and its error variance, after any loan."""
        departure, variance = (each[rows] for each in given.noiseless())
        if self.loan is None:
            return departure, variance
        more, less = self.loan.on_values(given, rows)
        return departure + more, np.maximum(variance - less, 0.02 * variance)

    def mean(self, subjects: Array, times: Array) -> Array:
        """Given the subjects' covariates alone, in the fit's units."""
        basis, effects = self.fitted.basis, self.fitted.effects
        mean = basis.evaluate(times, self.predictor.curves[:, :1])[:, 0]
        if effects is None:
            return mean
        return np.asarray(
            mean + (basis.evaluate(times, effects.curves) * self.terms[subjects]).sum(axis=1)
        )
