"""On a schedule, a free covariance between the visits for means and contrasts, as in MMRM.

Subjects' curves keep the smooth covariance. This one starts from it, and is shrunk toward it.
"""

from typing import NamedTuple

import numpy as np

from soapxr._core.algebra import inverse
from soapxr._core.block import Block
from soapxr._core.checks import Check
from soapxr._core.passes import Reducer, over
from soapxr._core.posterior import posterior_of
from soapxr._core.specification import NORMAL, Residual, Specification
from soapxr._core.variances import Cells, Variances
from soapxr._covariates.design import Design
from soapxr._covariates.fit import Regression
from soapxr._covariates.groups import sets_of
from soapxr._covariates.offset import Offset
from soapxr._covariates.sums import regressors
from soapxr._estimation.variances.likelihood import VarianceModel, scores_of, symmetric_axes
from soapxr._estimation.variances.score_tests import ScoreTests
from soapxr._types import Array

MOST_VISITS, MOST_PARAMETERS, SUBJECTS = 24, 1000, 2000
SIGNIFICANCE = 0.002  # low, since the test is too eager in small cohorts
LEAST_LOSS = 0.002  # of deviance for each subject
SDS = 1.0, 0.25  # of the logs of everyone's variances and of a level's, about the smooth ones
NOISE_KEPT = 0.02, 0.5  # the share that stays apart; more if there are replicates or stray times
TOLERANCE, PASSES = 0.5, 15


class FreeCovariance(NamedTuple):
    spec: Specification | None = None  # on the regression's frame, if the smooth one will not do
    nuisance: Array | None = None  # what the covariance's error adds to the gradient's variance


def at_visits(
    reduce: Reducer | None, sample: Block, regression: Regression, design: Design, free: bool
) -> tuple[FreeCovariance, list[Check]]:
    """Without `reduce`, the sample is all that is used. Both still have their effects."""
    frame, curves = regression.frame, regression.unsmoothed.curves
    if not 2 < len(frame.visits) <= MOST_VISITS or regression.nuisance is not None:
        return FreeCovariance(), []
    offset, count = Offset(frame.basis, curves[:, 1:]), sample.n_subjects
    sample = offset.subtract(sample if reduce is None else sample.first(0, SUBJECTS))
    plain = np.isin(sample.time, frame.visits).all() and not sample.tied.any()
    spec = _at_visits(regression.spec, frame.visits, curves[:, 0], NOISE_KEPT[not plain])
    found = ScoreTests(posterior_of(spec, sample.first(0, SUBJECTS)), NORMAL, np.zeros(0)).of_all()
    # With every visit seen, and a free effect at each, the estimates do not depend on it.
    complete = plain and not np.ptp(sample.counts) and not design.is_constant.any()
    needed = found.p_value < SIGNIFICANCE and found.loss > LEAST_LOSS and not complete
    needed &= free and count >= 2 * len(frame.visits)
    action = "gave means and contrasts a free covariance between visits" if needed else "none"
    checks = [Check("covariance_at_visits", "", found.size, found.p_value, action)]
    if complete:
        return FreeCovariance(), checks
    assert spec.variances is not None
    sets = sets_of(design, spec.variances.cells.names)
    sets = sets[:, : 1 if sets.shape[1] * spec.rank**2 / 2 > MOST_PARAMETERS else None]
    model = VarianceModel(spec, NORMAL, spec.variances.cells, sets, np.zeros(0), SDS)
    stands_for = regression.sums.n_subjects / sample.weights.sum()
    vector, local = model.maximum(over(sample), None, TOLERANCE, PASSES * needed)
    information = local.sums.information * stands_for
    if needed and reduce is not None:
        vector, local = model.maximum(offset.before(reduce), vector, 2, PASSES // 4)
    spec = spec._replace(variances=model.at(vector := vector * needed)[0])
    cross = _cross(spec, sample, model.jacobians(vector)) * stands_for
    nuisance = cross @ inverse(information + model.prior) @ cross.T
    return FreeCovariance(spec if needed else None, nuisance), checks


def _at_visits(spec: Specification, visits: Array, mean: Array, kept: float) -> Specification:
    """The same covariance of the values at the visits, with nearly all of it in the loadings."""
    own, covariances = spec.variances, []
    cells = [spec.in_cell(cell) for cell in range(len(own.roots) if own else 1)]
    courses = np.array(
        [own.noise_at(visits, k) if own else 1 + 0 * visits for k in range(len(cells))]
    )
    for each, course in zip(cells, courses, strict=True):
        loadings, noise = (
            each.curves[1:-1, 1:],
            each.residual.noise * (course - kept * courses.min()),
        )
        covariances.append(
            loadings @ loadings.T + each.serial(visits[:, None] - visits) + np.diag(noise)
        )
    root = np.linalg.cholesky(np.mean(covariances, axis=0))
    roots, noises = (
        np.linalg.solve(root, np.linalg.cholesky(covariances)),
        [each.residual.noise for each in cells],
    )
    variances = Variances(
        own.cells if own else Cells(),
        roots,
        np.array(noises),
        np.ones(len(cells)),
        *np.zeros((2, 0)),
    )
    curves = np.column_stack([mean, np.pad(root, [(1, 1), (0, 0)])])
    return Specification(spec.basis, curves, Residual(float(kept * courses.min())), variances)


def _cross(spec: Specification, sample: Block, jacobians: list[Array]) -> Array:
    """(coefficient, parameter): the derivative of the regression's gradient, in the covariance."""
    posterior, rank = posterior_of(spec, sample), spec.rank
    scores, own = scores_of(posterior, np.ones(sample.n_subjects), np.zeros(0)), posterior.variances
    x, result = regressors(sample) * sample.weights[:, None], 0.0
    for cell, (root, jacobian) in enumerate(zip(own.roots, jacobians, strict=True)):
        mine = own.cells == cell
        left = (x[mine, :, None] * scores.s[mine, None]).reshape(-1, x.shape[1] * rank)
        sums = (left.T @ scores.W[mine].reshape(-1, rank**2)).reshape(-1, rank, rank, rank)
        sums = sums.swapaxes(1, 2).reshape(x.shape[1], rank, -1) @ symmetric_axes(rank).T
        on_visits = np.linalg.solve((spec.curves[1:-1, 1:] @ root).T, sums)
        padded = np.pad(on_visits, [(0, 0), (1, 1), (0, 0)]).reshape(-1, sums.shape[2])
        result = result + padded @ jacobian[: sums.shape[2]]
    return np.asarray(result)
