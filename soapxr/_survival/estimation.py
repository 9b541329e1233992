"""The linear model's parameters and their covariance: first from a sample, then from everyone."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.algebra import inverse, solve
from soapxr._core.block import Block
from soapxr._core.sums import added
from soapxr._driver.driver import Driver
from soapxr._driver.penalised import PenalisedLikelihood
from soapxr._driver.secant import block_corrected
from soapxr._engine.graph import Blocks
from soapxr._engine.load import Loaded
from soapxr._prediction.domain import Domain
from soapxr._survival.baseline import Baseline
from soapxr._survival.features import Shapes
from soapxr._survival.likelihood import Parameters
from soapxr._survival.outcome import Outcome
from soapxr._survival.sample import Survey, keyed
from soapxr._survival.sums import Part, Sums, block_sums, linear_sums, parts_of, together
from soapxr._types import Array

PASSES, TOLERANCE = 100, 0.1  # in standard errors
FREE_LATENTS = 3, 2  # whose covariance is fitted anew: for one variable, and for each further one
# The standard deviations of normal priors, which matter only where the data say almost nothing:
# a log hazard ratio; the mean's move along a latent, along an extra shape and with a covariate; and
# an entry of the latents' covariance factor.
RATIO_SD, SHIFT_SD, EXTRA_SD, TERM_SD, ROOT_SD = 3.0, 1.0, 0.15, 0.3, 0.3
BASELINE_SD = 100.0  # of its level, which is as good as free
PROBE, PROBING_ROUNDS = 0.05, 2  # the length of a probe in standard errors
CORRECTIONS, SMALL = 5, 0.3  # the most steps, and the length of a last one in standard errors

SumsAt = Callable[[Array], Sums]


class Passes:
    """Over the sample, whose summaries are kept, and over everyone."""

    def __init__(self, blocks: Blocks, shapes: Shapes, survey: Survey, outcome: Outcome) -> None:
        self.blocks, self.shapes, self.survey, self.outcome = blocks, shapes, survey, outcome
        self.domain = Domain(shapes.features.fits[0], "clamp")
        self.sample = survey.weighted()
        self.parts = list(parts_of(shapes, self.domain, outcome, survey.drawn.keys, self.sample))
        self.between = survey.between_clusters(len(outcome.direct.terms))

    def tolerance(self, n_parameters: int) -> float:
        """Of passes over everyone. The last step is right to a tenth of its length, so where they
        are dear, it may be two standard errors in each parameter.
        """
        ratio = self.survey.counts.sum() / self.survey.sample[0].n_subjects
        return float(min(TOLERANCE * ratio, 2 * n_parameters**0.5))

    def of_sample(self, task: Callable[[Part], Sums]) -> Sums:
        return added([task(part) for part in self.parts])

    def of_everyone(
        self,
        task: Callable[[Part], Sums],
        chosen: Callable[[Loaded], tuple[Array, list[Block]]] = keyed,
    ) -> Sums:
        own = partial(block_sums, self.shapes, self.domain, self.outcome, task, chosen)
        with self.blocks.kept(False):
            return self.blocks.reduce_loaded(own, together)[0]


class Estimated(NamedTuple):
    parameters: Parameters
    sums: Sums  # of the last pass
    hessian: Array  # with the prior
    prior: Array  # its precision
    converged: bool

    def covariance(self, between: float) -> tuple[Array, float]:
        """The sandwich, but with no variance under the model's own: few events make it too small.

        A departure that was left out has none.
        """
        free = np.ix_(*[np.flatnonzero(self.prior.diagonal())] * 2)
        bread, (meat, df) = inverse(self.hessian[free]), self.sums.robust(between)
        sandwich, result = bread @ (meat + self.prior)[free] @ bread, np.zeros(meat.shape)
        factor = np.sqrt(np.maximum(bread.diagonal() / sandwich.diagonal(), 1))
        result[free] = sandwich * np.outer(factor, factor)
        return result, float(df)


class LinearFit:
    """The `rough` estimate is enough for a start. Only a model that stays linear needs `final`."""

    def __init__(
        self, passes: Passes, baseline: Baseline, rates: Array, penalty: Array, driver: Driver
    ) -> None:
        """From the baseline's parameters `rates`, and the curves as they were fitted."""
        self.passes, self.baseline, survey = passes, baseline, passes.survey
        self.start = start = _start(passes.shapes, passes.outcome, rates)
        prior = _prior(start, passes.outcome, passes.shapes.size, penalty)
        tolerance = TOLERANCE * (survey.counts.sum() / survey.sample[0].n_subjects) ** 0.5
        likelihood = PenalisedLikelihood(self.of_sample, lambda sums: sums.squares + prior, prior)
        state, local = likelihood.maximum(start.vector, tolerance, PASSES, driver)
        vector, hessian = local.optimum(tolerance), local.hessian
        if not survey.complete:
            # Knowing the whole Hessian saves passes over everyone.
            excess = _probed(self.of_sample, vector, hessian, prior, len(prior))
            tolerance = passes.tolerance(len(prior))
            information = partial(_hessian, excess, prior)
            likelihood = PenalisedLikelihood(self.of_everyone, information, prior)
            state, local = likelihood.maximum(vector, tolerance, PASSES, driver)
            vector, hessian = local.optimum(tolerance), information(local.sums)
        self.summed_at = start.at(state.estimate)  # one short step before `rough`
        self.rough = Estimated(start.at(vector), local.sums, hessian, prior, state.converged)

    def of_sample(self, vector: Array, skewed: bool = False) -> Sums:
        task = partial(linear_sums, self.start.at(vector), self.baseline, skewed=skewed)
        return self.passes.of_sample(task)

    def of_everyone(self, vector: Array) -> Sums:
        return self.passes.of_everyone(partial(linear_sums, self.start.at(vector), self.baseline))

    def final(self) -> Estimated:
        found, sums, hessian, prior, _ = self.rough
        if not self.passes.survey.complete:
            # The sample's own Hessian errs less than its excess over the squares does.
            sums = self.of_sample(found.vector)
            hessian = sums.squares + prior
        ratios = found.association.size + found.direct.size
        excess = _probed(self.of_sample, found.vector, hessian, prior, ratios)
        hessian = _hessian(excess, prior, sums)
        vector = _unbiased(self.of_sample, found.vector, hessian, prior)
        return self.rough._replace(parameters=found.at(vector), hessian=hessian)


def _start(shapes: Shapes, outcome: Outcome, rates: Array) -> Parameters:
    free = min(shapes.size, FREE_LATENTS[0] + FREE_LATENTS[1] * (len(shapes.features.fits) - 1))
    return Parameters(
        np.zeros((len(rates), len(shapes.latents.unit))),
        np.zeros((len(rates), len(outcome.direct.terms))),
        rates,
        np.zeros((len(rates), 0)),
        np.zeros(shapes.on_features.shape[1]),
        np.zeros((len(outcome.design.terms), free)),
        np.zeros(free * (free + 1) // 2),
    )


def _prior(start: Parameters, outcome: Outcome, n_latents: int, baseline: Array) -> Array:
    """The precision about zero. A level's prior is for its whole difference from the reference."""
    shifts = np.where(np.arange(len(start.shift)) < n_latents, SHIFT_SD, EXTRA_SD)
    model = outcome.direct.model
    units = np.array([sd if all(f.levels for f in t.factors) else 1 for t in model for sd in t.sd])
    each = RATIO_SD, RATIO_SD * units, BASELINE_SD, 1, shifts, TERM_SD, ROOT_SD
    deviations = Parameters(*(sd + 0 * part for sd, part in zip(each, start, strict=True))).vector
    before = start.association.size + start.direct.size
    prior, own = np.diag(deviations**-2.0), slice(before, before + start.baseline.size)
    prior[own, own] += np.kron(np.eye(len(start.baseline)), baseline)
    return prior


def _hessian(excess: Array, prior: Array, sums: Sums) -> Array:
    """The excess was learnt elsewhere, so it may take away no more than most of the squares."""
    return floored(sums.squares + prior + excess, sums.squares + prior, 0.02)


def floored(hessian: Array, base: Array, least: float) -> Array:
    """With at least that share of the `base`'s curvature in every direction."""
    root = np.linalg.cholesky(base + 1e-12 * np.diag(base.diagonal()))
    half = linalg.solve_triangular(root, hessian, lower=True)
    values, axes = np.linalg.eigh(linalg.solve_triangular(root, half.T, lower=True))
    return np.asarray((root @ axes) * np.maximum(values, least) @ (root @ axes).T)


def _probed(sums_at: SumsAt, vector: Array, hessian: Array, prior: Array, wanted: int) -> Array:
    """The Hessian's excess over the squares, exact in its first `wanted` inverse rows."""
    sums = sums_at(vector)
    for _ in range(PROBING_ROUNDS if wanted < len(vector) else 1):
        steps = inverse(hessian)[:, :wanted]
        steps = PROBE * np.linalg.solve(np.linalg.cholesky(steps[:wanted]), steps.T).T
        changes = np.column_stack([sums.gradient - sums_at(vector + s).gradient for s in steps.T])
        hessian = block_corrected(hessian, steps, changes + prior @ steps)
    return np.asarray(hessian - sums.squares - prior)


def _unbiased(
    sums_at: Callable[[Array, bool], Sums], vector: Array, hessian: Array, prior: Array
) -> Array:
    """From the bound's maximum, which understates a strong association, to the likelihood's.

    Only the two gradients' difference is needed, and a sample shows that well.
    """
    start, best = sums_at(vector, False).gradient - prior @ vector, (np.inf, vector)
    for _ in range(CORRECTIONS):
        gradient = sums_at(vector, True).gradient - prior @ vector - start
        step = solve(hessian, gradient)
        if not (length := step @ gradient) < best[0]:
            return best[1]
        if length < max(SMALL**2, 0.02 * best[0] if np.isfinite(best[0]) else 0):
            return np.asarray(vector + step)
        best, vector = (length, vector), vector + step
    return vector
