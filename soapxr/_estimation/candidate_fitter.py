"""Shrinkage fits of one sample, each scored by BIC."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.passes import over
from soapxr._core.penalty import FIRST_WEIGHTS, Anchor
from soapxr._core.specification import Residual
from soapxr._driver.descent import descent
from soapxr._estimation import shrinkage
from soapxr._estimation.candidates import Candidate
from soapxr._estimation.likelihood import Likelihood
from soapxr._estimation.state import State
from soapxr._types import Array

# Candidates need only be ranked, so they are fitted to within one or two standard errors. The
# tolerance grows from so many values on, since the candidates then lie further apart.
TOLERANCES, FEW_VALUES = (1.0, 2.0), 2500
# Among many values BIC selects detail that is slow to fit and changes no prediction. So each value
# beyond the first number adds a penalty for each component, and for the log of the basis's size.
MANY_VALUES, PER_COMPONENT, PER_LOG_SIZE = 10_000, 5e-4, 5e-3
PASSES = 30  # a candidate that has not converged by then is ranked as it stands
# Times the squared distance from the optimum: what the deviance may still gain, in a bent valley.
DOUBT = 3.0
ROUGHLY = 2.5  # tolerances, within which a fit can start another
SUPPLE = 0.01  # of the usual weight on their bending
WIDE = 5  # components
IN_PLACE_OF_SERIAL, SHORT_FIT = 2, 8  # components, as a cycle takes a pair; and passes


class CandidateFitter:
    """`smoothing`, in the fit's units, replaces the tuned penalty."""

    def __init__(self, sample: Block, smoothing: Array | None = None, racing: bool = False) -> None:
        """If `racing`, a fit takes its later passes only once a comparison needs them."""
        self.sample, self.smoothing, self.racing = sample, smoothing, racing
        self.tolerance = float(np.clip((len(sample.time) / FEW_VALUES) ** 0.5, *TOLERANCES))
        self.stiff: Basis | None = None  # fits on this basis get the stiff penalty
        self._part = shrinkage.for_information(sample)

    def start(
        self,
        basis: Basis,
        rank: int,
        serial: bool,
        anchors: tuple[Anchor, ...] = (),
        like: Candidate | None = None,
    ) -> Candidate:
        """From a fit of `like` values, or else from a short one with more components.

        The second avoids most local optima, where no search over the rank would find a way out.
        """
        if like is None:
            state, part = (
                shrinkage.start(self._part, basis, min(WIDE, basis.size), False, anchors),
                self.on_part(),
            )
            like = part.rough(part.fit(basis, state, SHORT_FIT))
        old, fresh = like.estimate, shrinkage.first_penalty(self.sample, basis, anchors)
        fresh = fresh._replace(spread=like.state.penalty.spread, noise=like.state.penalty.noise)
        residual = old.residual.scaled((like.basis.scale / basis.scale) ** 2)
        if not serial:
            residual = Residual(residual.total)
        elif not residual.n_serial:
            residual = shrinkage.with_serial(self.sample, basis, residual.total)
        residual = residual._replace(
            ranges=tuple(max(x, fresh.shortest_range) for x in residual.ranges)
        )
        curves = basis.project(like.basis, old.curves)
        estimate = Estimate.of(basis, curves, residual, min(rank, old.rank))
        state = State(estimate, fresh, shrinkage.errors_of(self.sample))
        return self.fit(basis, shrinkage.widened(self.sample, basis, state, rank - estimate.rank))

    def on_part(self) -> "CandidateFitter":
        return CandidateFitter(self._part, racing=True)

    def without_serial(self, fit: Candidate) -> Candidate:
        """A short fit with further components in place of the serial terms."""
        plain = fit.estimate._replace(residual=Residual(fit.estimate.residual.total))
        count = min(IN_PLACE_OF_SERIAL, fit.basis.size - plain.rank)
        state = shrinkage.widened(
            self.sample, fit.basis, shrinkage.restarted(fit.state, plain), count, SUPPLE
        )
        return self.fit(fit.basis, state, SHORT_FIT)

    def with_detail(self, fit: Candidate, basis: Basis, more: bool) -> Candidate:
        """On a richer basis, with light penalties; and if `more`, with a component for the mean."""
        old, penalty = fit.estimate, fit.state.penalty
        estimate = Estimate.of(basis, basis.project(fit.basis, old.curves), old.residual, old.rank)
        penalty = penalty._replace(
            weights=np.minimum(penalty.weights, FIRST_WEIGHTS * [SUPPLE, 1, 1])
        )
        state = State(estimate, penalty, fit.state.student_t)
        return self.fit(basis, shrinkage.widened(self.sample, basis, state, int(more), SUPPLE))

    def with_next_component(self, fit: Candidate) -> Candidate:
        found = self.fit(
            fit.basis, shrinkage.widened(self.sample, fit.basis, self.rough(fit).state)
        )
        found.advance()  # a faint new component looks settled, as its gradient vanishes with it
        return found

    def rough(self, fit: Candidate) -> Candidate:
        return fit.within(DOUBT * (ROUGHLY * self.tolerance) ** 2)

    def refit(
        self,
        fit: Candidate,
        *,
        basis: Basis | None = None,
        rank: int | None = None,
        residual: Residual | None = None,
    ) -> Candidate:
        """A fit started from another, on another basis, or with fewer components or terms."""
        old, basis = self.rough(fit).estimate, basis or fit.basis
        curves = old.curves if basis is fit.basis else basis.project(fit.basis, old.curves)
        residual = residual or old.residual.scaled((fit.basis.scale / basis.scale) ** 2)
        estimate = Estimate.of(basis, curves, residual, rank or old.rank)
        return self.fit(basis, shrinkage.restarted(fit.state, estimate))

    def fit(self, basis: Basis, state: State, passes: int = PASSES) -> Candidate:
        state = shrinkage.with_smoothing(state, self.smoothing)
        penalty = state.penalty._replace(stiff=basis is self.stiff)
        state = replace(state, penalty=penalty, estimate=penalty.held(state.estimate))
        found = next(further := self._passes(basis, state, passes))
        found.further = further
        return found if self.racing else found.within(0)

    def _passes(self, basis: Basis, state: State, passes: int) -> Iterator[Candidate]:
        likelihood, trace = Likelihood(over(self.sample), self._part, basis, state.student_t), []
        detail = PER_COMPONENT * state.estimate.rank + PER_LOG_SIZE * np.log(basis.size)
        detail *= max(len(self.sample.time) - MANY_VALUES, 0)
        for now, local in islice(descent(likelihood, state, self.tolerance), passes):
            trace.append(now)
            sums, df = local.sums, local.model.degrees_of_freedom()
            deviance = float(
                sums.deviance + sums.n_observations * np.log(2 * np.pi * basis.scale**2)
            )
            deviance += local.model.deviance_lost()
            bic = float(deviance + np.log(sums.n_subjects) * df + detail)
            doubt = 0.0 if now.converged else DOUBT * now.distance**2
            yield Candidate(basis, trace, bic, deviance, df, sums.variance_scale, doubt)


def scale_of(values: Array) -> float:
    """What the values are divided by inside a fit."""
    return float(values.std() if np.ptp(values) else abs(values[0]) or 1.0)
