"""Detail in the mean and the effects that the sample was too small to show.

The basis is chosen on a sample, with the effects taken off. Its bias would stay while the standard
errors shrink. So one pass adds up everyone's residuals on a finer basis, and a score test says
whether to divide the spans. The covariance of the curves stays as it was fitted.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._core.algebra import inverse, solve
from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.information import mean_information
from soapxr._core.parameter_layout import ParameterLayout
from soapxr._core.passes import Reducer, mean_gradient
from soapxr._covariates.effects import likeliest_weight
from soapxr._covariates.sums import block_sums, gradient_of
from soapxr._covariates.unsmoothed import MOST_COEFFICIENTS
from soapxr._driver.secant import Secant, corrected
from soapxr._estimation.candidates import selection_row
from soapxr._estimation.estimator import EstimatorResult
from soapxr._estimation.options import MOST_SPLINES
from soapxr._estimation.stages.select import Run
from soapxr._types import Array

SIGNIFICANCE = 0.01  # of the score test of the mean, over all the bases tried
ROWS = 10_000  # of the sample, for the information matrix; more in a large cohort, to save passes
STEPS = 4  # the sample's information is inexact, so one Newton step leaves a bias
# The sample may have missed the information of so many of its values on each spline. Without this
# ridge, a step would be unbounded where the sample has no values.
UNSEEN = 0.3
TAIL_STIFFNESS = 1000.0  # on the size of the mean's correction, which then fades beyond the data
HARMLESS = 0.05  # of the noise's standard deviation: a change to the loadings that no one can see


class Refinement(NamedTuple):
    basis: Basis  # contains the run's
    of_mean: bool  # whether the mean needs it, and not only an effect
    gradient: Array  # of the log likelihood in the mean's coefficients
    information: Array  # B' V^-1 B of the cohort, from the sample
    unseen: float  # what the sample may have missed of that, for each spline


def called_for(
    reduce: Reducer, sample: Block, run: Run, result: EstimatorResult, constant: Array
) -> Refinement | None:
    """The basis with the best AIC among those that gain significantly. `reduce` has all rows."""
    old, terms = run.basis, 0 if run.effects is None else run.effects.shape[1]
    most = min(MOST_SPLINES, MOST_COEFFICIENTS // (1 + terms))
    bases = [old] + [b for parts in (2, 4, 8) if (b := old.divided(parts)).size <= most]
    finest, sample = bases[-1], sample.first(ROWS, int(result.n_subjects**0.5) * 2)
    spec = _on(finest, old, result.estimate).specification(finest)
    gradients = run.offset.before(reduce)(partial(gradient_of, spec), np.add.reduce)
    gradients = gradients.reshape(1 + terms, -1).T
    stands_for = result.n_subjects / sample.weights.sum()
    information = [mean_information(spec, sample) * stands_for]
    of_term = np.zeros(1 + terms, int)  # a standardised constant term has the mean's information
    if count := sample.changes.shape[1]:
        normal = block_sums(spec, sample).normal.reshape(1 + terms, finest.size, 1 + terms, -1)
        information += [normal[k, :, k] * stands_for for k in range(-count, 0)]
        of_term[-count:] = range(1, 1 + count)
    unseen = UNSEEN * max(stands_for - 1, 1e-3) / spec.residual.total
    found, statistics, df = [], [], []
    for basis in bases:
        lift = finest.project(basis, np.eye(basis.size))
        own, projected = [lift.T @ each @ lift for each in information], lift.T @ gradients
        covariances = [inverse(each + unseen * np.eye(basis.size)) for each in own]
        found.append(Refinement(basis, False, projected[:, 0], own[0], unseen))
        statistics.append(
            [g @ covariances[k] @ g for k, g in zip(of_term, projected.T, strict=True)]
        )
        df.append([np.vdot(covariances[k], own[k]) for k in of_term])
    # The effects were just fitted to everyone on the old basis. The mean has the sample's penalty.
    gains, df = (x - x[0] * (np.arange(1 + terms) > 0) for x in np.array([statistics, df]))
    aic_gain = gains - 2 * df
    # A needless spline hardly harms an effect, whose penalty is tuned, so AIC decides, corrected
    # for the number of effects. The mean needs a significant test.
    significant = aic_gain > 2 * np.log(max(terms, 1)) + 1e-6
    significant[:, constant] = False
    tails = special.chdtrc(df[:, 0], gains[:, 0])
    significant[:, 0] = tails * len(bases) < SIGNIFICANCE
    if not significant.any():
        return None
    best = int(np.where(significant, aic_gain, -np.inf).argmax(axis=0).max())
    row = result.estimate.rank, bases[best].size, None, "score_test", gains[best].max(), True
    run.compared = [*run.compared, selection_row("refined_basis", *row)]
    return found[best]._replace(of_mean=bool(significant[:, 0].any()))


def moved(run: Run, result: EstimatorResult, basis: Basis) -> tuple[Run, EstimatorResult]:
    """The same curves on the finer basis."""
    lift = basis.project(run.basis, np.eye(run.basis.size))
    each = np.kron(np.eye(1 + result.estimate.rank), lift)
    result = result._replace(
        estimate=_on(basis, run.basis, result.estimate),
        curve_covariance=each @ result.curve_covariance @ each.T,
    )
    effects = None if run.effects is None else lift @ run.effects
    return replace(run, basis=basis, effects=effects), result


def with_fine_mean(
    reduce: Reducer,
    run: Run,
    result: EstimatorResult,
    refinement: Refinement,
    domain: tuple[float, float],
) -> EstimatorResult:
    """Add a penalised correction to the mean, by Newton steps with the sample's information."""
    basis, _, gradient, information, unseen = refinement
    estimate, size, penalty = result.estimate, basis.size, run.state.penalty
    bending, *_, anchors, _ = penalty.roughness(basis, result.n_subjects).forms.reshape(
        -1, size, size
    )
    shape = bending + TAIL_STIFFNESS * basis.gram_root.T @ basis.gram_root
    information, reduce = information + unseen * np.eye(size), run.offset.before(reduce)
    prior = anchors + shape * likeliest_weight(information + anchors, shape, gradient)
    posterior, correction = inverse(information + prior), np.zeros(size)
    steps, gradients = list[Array](), list[Array]()
    for done in range(STEPS):
        if done or run.effects is not None:
            curves = estimate.curves + np.outer(correction, np.arange(1 + estimate.rank) == 0)
            spec = estimate.specification(basis)._replace(curves=curves)
            gradient = reduce(partial(mean_gradient, spec), np.add.reduce)
        gradients.append(gradient)
        secants = tuple(map(Secant, steps, -np.diff(gradients, axis=0)))
        steps.append(
            step := solve(corrected(information, secants) + prior, gradient - prior @ correction)
        )
        correction += step
        if step @ information @ step < 4 * size:  # the next would be well within a standard error
            break
    estimate = _with_mean(basis, estimate, correction, domain, result.unreported)
    covariance = np.pad(result.curve_covariance, (0, (estimate.rank - result.estimate.rank) * size))
    mean = ParameterLayout.of(estimate.specification(basis)).mean
    covariance[mean, mean] += posterior
    return result._replace(estimate=estimate, score_mean=estimate.mean, curve_covariance=covariance)


def _on(basis: Basis, old: Basis, estimate: Estimate) -> Estimate:
    return estimate._replace(components=basis.project(old, estimate.components))


def _with_mean(
    basis: Basis,
    estimate: Estimate,
    correction: Array,
    domain: tuple[float, float],
    unreported: int,
) -> Estimate:
    """The components take up the correction if that hardly moves the loadings; else one more."""
    components, mean, factor, residual, _ = estimate
    along = mean / (mean @ mean + 1e-300)
    moves = np.abs(correction).max() * np.linalg.norm(along @ factor)
    if mean.any() and moves < HARMLESS * residual.noise**0.5:
        estimate = estimate._replace(components=components + np.outer(correction, along))
    else:
        wider = np.column_stack([components, correction])
        estimate = Estimate(wider, np.append(mean, 1), np.pad(factor, (0, 1)), *estimate[3:])
        order = np.insert(np.arange(len(mean)), len(mean) - unreported, len(mean))
        estimate = estimate.rotated(np.eye(len(order))[:, order])
    return estimate.restated(*basis.orthonormalise(estimate.components, domain))
