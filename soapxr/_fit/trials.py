"""Shrinkage fits of one sample, each scored by BIC."""

from dataclasses import replace

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.passes import over
from soapxr._fit import shrinkage
from soapxr._fit.candidates import Candidate
from soapxr._fit.state import State, run
from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import Estimate
from soapxr._updates.penalty import Anchor
from soapxr._updates.specification import Residual

TOLERANCE = 1.0  # standard errors: enough to rank candidates
PASSES = 30
ROOMY_RANK, ROOMY_PASSES = 5, 8


class Trials:
    """`smoothing`, in the fit's units, replaces the tuned penalty."""

    def __init__(self, sample: Block, smoothing: Array | None = None) -> None:
        self.sample, self.smoothing = sample, smoothing
        self.stiff: Basis | None = None  # fits on this basis get the stiff penalty
        self._part = shrinkage.for_curvature(sample)

    def first(
        self, basis: Basis, rank: int, serial: bool, anchors: tuple[Anchor, ...] = ()
    ) -> Candidate:
        """From polynomials: quick, but a few of them can stick in a wrong optimum."""
        found = self.fit(basis, shrinkage.start(self.sample, basis, min(rank, 3), serial, anchors))
        while found.estimate.rank < rank:
            found = self.wider(found)
        return found

    def careful(
        self, basis: Basis, rank: int, serial: bool, anchors: tuple[Anchor, ...] = ()
    ) -> Candidate:
        """Cut down from a few steps with more components, which starts in the right basin."""
        if rank >= ROOMY_RANK or basis.size < ROOMY_RANK:
            return self.first(basis, rank, serial, anchors)
        state = shrinkage.start(self._part, basis, ROOMY_RANK, False, anchors)
        roomy = Trials(self._part).fit(basis, state, ROOMY_PASSES)
        state, spread = (
            shrinkage.start(self.sample, basis, 1, serial, anchors),
            roomy.estimate.residual.noise,
        )
        residual = state.estimate.residual.scaled(spread / state.estimate.residual.total)
        estimate = Estimate.of(basis, roomy.estimate.curves, residual, rank)
        return self.fit(basis, shrinkage.restarted(state, estimate))

    def wider(self, fit: Candidate) -> Candidate:
        return self.fit(fit.basis, shrinkage.widened(self.sample, fit.basis, fit.state))

    def changed(
        self,
        fit: Candidate,
        *,
        basis: Basis | None = None,
        rank: int | None = None,
        residual: Residual | None = None,
    ) -> Candidate:
        """A fit started from another, on another basis, or with fewer components or terms."""
        old, basis = fit.estimate, basis or fit.basis
        curves = old.curves if basis is fit.basis else basis.project(fit.basis, old.curves)
        residual = residual or old.residual.scaled((fit.basis.scale / basis.scale) ** 2)
        estimate = Estimate.of(basis, curves, residual, rank or old.rank)
        return self.fit(basis, shrinkage.restarted(fit.state, estimate))

    def fit(self, basis: Basis, state: State, passes: int = PASSES) -> Candidate:
        state = shrinkage.with_smoothing(state, self.smoothing)
        state = replace(state, penalty=state.penalty._replace(stiff=basis is self.stiff))
        steps = shrinkage.iterate(
            over(self.sample), self._part, basis, state, TOLERANCE, resumable=False
        )
        trace, local = run(steps, passes)
        sums = local.sums
        deviance = sums.deviance + sums.n_observations * np.log(2 * np.pi * basis.scale**2)
        freedom = local.degrees_of_freedom()
        bic = deviance + np.log(max(sums.n_subjects, 20)) * freedom
        return Candidate(basis, trace, float(bic), float(deviance), freedom, sums.variance_scale)


def scale_of(values: Array) -> float:
    """What the values are divided by inside a fit."""
    return float(values.std() if np.ptp(values) else abs(values[0]) or 1.0)
