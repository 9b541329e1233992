"""The joint model's parameters and their covariance: first from a sample, then from everyone."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from soapxr._core.algebra import inverse, solve
from soapxr._core.sums import added
from soapxr._driver.driver import Driver
from soapxr._driver.penalised import PenalisedLikelihood
from soapxr._driver.secant import block_corrected
from soapxr._engine.graph import Blocks
from soapxr._prediction.domain import Domain
from soapxr._survival.features import Shapes
from soapxr._survival.likelihood import Parameters
from soapxr._survival.outcome import ENTRY, EXIT, Outcome
from soapxr._survival.sample import Survey
from soapxr._survival.sums import Sums, block_sums, parts_of, sums_of, together
from soapxr._types import Array

FEWEST_SPLINES, MOST_SPLINES = 5, 20  # of the baseline; between, it has the events' cube root
PASSES, TOLERANCE = 100, 0.1  # in standard errors
FREE_LATENTS = 3, 2  # whose covariance is fitted anew: for one variable, and for each further one
# The standard deviations of normal priors, which matter only where the data say almost nothing:
# a log hazard ratio, a second difference of the baseline, and the mean's move along a latent,
# along an extra shape and with a covariate; and an entry of the latents' covariance factor.
RATIO_SD, BEND_SD, SHIFT_SD, EXTRA_SD, TERM_SD, ROOT_SD = 3.0, 0.7, 1.0, 0.15, 0.3, 0.3
BASELINE_SD = 100.0  # of its level, which is as good as free
PROBE, PROBING_ROUNDS = 0.05, 2  # the length of a probe in standard errors
CORRECTIONS, SMALL = 5, 0.3  # the most steps, and the length of a last one in standard errors

SumsAt = Callable[[Array], Sums]


class Estimated(NamedTuple):
    splines: Array
    parameters: Parameters
    covariance: Array
    df: float
    converged: bool


def estimated(
    blocks: Blocks, shapes: Shapes, survey: Survey, outcome: Outcome, driver: Driver
) -> Estimated:
    size = int(np.clip(2 + survey.counts[1:].min() ** (1 / 3), FEWEST_SPLINES, MOST_SPLINES))
    intervals = len(shapes.latents.edges) - 1
    knots = np.arange(-3, size + 1) * intervals / (size - 3)
    splines = BSpline.design_matrix(np.arange(intervals) + 0.5, knots, 3).toarray()
    start, domain = _start(shapes, survey, outcome, size), Domain(shapes.features.fits[0], "clamp")
    prior, ratios = _prior(start, outcome, shapes.size), start.association.size + start.direct.size
    parts = list(parts_of(shapes, domain, len(outcome.causes), survey.weighted()))

    def of_sample(vector: Array, skewed: bool = False) -> Sums:
        return added([sums_of(start.at(vector), splines, part, skewed) for part in parts])

    def of_everyone(vector: Array) -> Sums:
        task = partial(block_sums, shapes, domain, start.at(vector), splines)
        with blocks.kept(False):
            return blocks.reduce_loaded(task, together)[0]

    tolerance = TOLERANCE * (survey.counts.sum() / survey.sample[0].n_subjects) ** 0.5
    likelihood = PenalisedLikelihood(of_sample, lambda sums: sums.squares + prior, prior)
    state, local = likelihood.maximum(start.vector, tolerance, PASSES, driver)
    # Knowing the whole Hessian saves passes over everyone.
    wanted, vector = ratios if survey.complete else len(prior), local.optimum(tolerance)
    excess = _probed(of_sample, vector, local.hessian, prior, wanted)
    if not survey.complete:
        # The last step is right to a tenth of its length. Where passes are dear, it may be two
        # standard errors in each parameter.
        tolerance = min(tolerance**2 / TOLERANCE, 2 * len(prior) ** 0.5)
        likelihood = PenalisedLikelihood(of_everyone, partial(_hessian, excess, prior), prior)
        state, local = likelihood.maximum(vector, tolerance, PASSES, driver)
    hessian = _hessian(excess, prior, local.sums)
    vector = _unbiased(of_sample, local.optimum(tolerance), hessian, prior)
    covariance, df = _covariance(local.sums, hessian, prior, len(outcome.direct.terms))
    return Estimated(splines, start.at(vector), covariance, df, state.converged)


def _start(shapes: Shapes, survey: Survey, outcome: Outcome, size: int) -> Parameters:
    """Constant hazards, and the curves as they were fitted."""
    sample, latents, causes = survey.weighted()[0], shapes.latents, len(outcome.causes)
    at_risk = sample.weights @ np.diff(np.asarray(sample.outcome)[:, [ENTRY, EXIT]])[:, 0]
    rates = survey.weights[1:] / at_risk * np.diff(latents.edges).mean()
    free = min(shapes.size, FREE_LATENTS[0] + FREE_LATENTS[1] * (len(shapes.features.fits) - 1))
    return Parameters(
        np.zeros((causes, len(latents.unit))),
        np.zeros((causes, len(outcome.direct.terms))),
        np.log(rates)[:, None] * np.ones(size),
        np.zeros(shapes.on_features.shape[1]),
        np.zeros((len(outcome.design.terms), free)),
        np.zeros(free * (free + 1) // 2),
    )


def _prior(start: Parameters, outcome: Outcome, n_latents: int) -> Array:
    """The precision about zero. A level's prior is for its whole difference from the reference."""
    bends = np.diff(np.eye(start.baseline.shape[1]), 2, axis=0) / BEND_SD
    shifts = np.where(np.arange(len(start.shift)) < n_latents, SHIFT_SD, EXTRA_SD)
    each = RATIO_SD, RATIO_SD * outcome.direct.prior_units, BASELINE_SD, shifts, TERM_SD, ROOT_SD
    deviations = Parameters(*(sd + 0 * part for sd, part in zip(each, start, strict=True))).vector
    before = start.association.size + start.direct.size
    after = len(deviations) - before - start.baseline.size
    blocks = [
        np.zeros((before, before)),
        *[bends.T @ bends] * len(start.baseline),
        np.zeros((after, after)),
    ]
    return np.asarray(np.diag(deviations**-2.0) + linalg.block_diag(*blocks))


def _hessian(excess: Array, prior: Array, sums: Sums) -> Array:
    """The excess was learnt elsewhere, so it may take away no more than most of the squares."""
    base = sums.squares + prior
    root = np.linalg.cholesky(base + 1e-12 * np.diag(base.diagonal()))
    relative = np.linalg.solve(root, np.linalg.solve(root, excess).T)
    values, axes = np.linalg.eigh(relative)
    return np.asarray((root @ axes) * np.maximum(1 + values, 0.02) @ (root @ axes).T)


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


def _covariance(sums: Sums, hessian: Array, prior: Array, n_terms: int) -> tuple[Array, float]:
    """The sandwich, but with no variance under the model's own: few events make it too small."""
    bread, meat, df = inverse(hessian), sums.meat, np.inf
    if sums.by_cluster.shape != (0,):
        totals: Any = sums.by_cluster
        count = int(np.count_nonzero(np.diff(totals.indptr)))
        df = max(count - 1 - n_terms, 1)
        meat = (totals.T @ totals).toarray() * count / df
    sandwich = bread @ (meat + prior) @ bread
    factor = np.sqrt(np.maximum(bread.diagonal() / sandwich.diagonal(), 1))
    return sandwich * np.outer(factor, factor), float(df)
