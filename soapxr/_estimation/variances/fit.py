"""From the pooled fit to one whose variances differ between groups, or over time."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from soapxr._core.algebra import inverse, solve
from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.information import mean_information
from soapxr._core.observations import exact_rows
from soapxr._core.passes import Reducer, over
from soapxr._core.posterior import posterior_of
from soapxr._core.variances import Variances
from soapxr._covariates.sums import gradient_of, on_splines
from soapxr._covariates.unsmoothed import greville
from soapxr._estimation.estimator import EstimatorResult
from soapxr._estimation.variances.faint import widened
from soapxr._estimation.variances.likelihood import VarianceModel, hats, symmetric_axes
from soapxr._estimation.variances.score_tests import ScoreTests
from soapxr._types import Array

TOLERANCE, PASSES = 0.7, 25
BORNE_OUT = 3.0  # standard errors, by which a loading's variance must pass 0 once the noise is free
UNEVEN = 3.0  # the ratio between times of values' unexplained variances that raises that suspicion
DEGREE = 3
NEGLIGIBLE = 1e-6  # of the noise, for the second moment of a component's scores
BORROWED = 50  # values, with which a cell takes its ratio of variance to t scale from the others


def fitted(
    model: VarianceModel,
    size: float,
    result: EstimatorResult,
    sample: Block,
    everyone: Reducer | None,
    chosen: bool,
) -> EstimatorResult:
    """The model's variances are the result's times `size`. If `chosen`, its loadings may change."""

    def restated(found: EstimatorResult) -> VarianceModel:
        return replace(model, spec=found.estimate.scaled(size).specification(model.spec.basis))

    course = np.log(own.courses[0]) if (own := result.estimate.variances) else np.zeros(0)
    model = restated(result := result._replace(estimate=result.estimate._replace(variances=None)))
    if chosen and model.cells.names and (shapes := _group_shapes(model, sample)).size:
        result = widened(result, model.spec.basis, shapes / size**0.5, reported=True)
        model = restated(result)
    vector, local = model.maximum(over(sample), _start(model, course), TOLERANCE, PASSES)
    if chosen and len(model.times) and (turn := _borne_out(model, vector, sample)) is not None:
        model = restated(result := _ordered(_turned(result, turn)))
        vector[: model.n_local] = 0
        vector, local = model.maximum(over(sample), vector, TOLERANCE, PASSES)
    if everyone is not None:
        vector, local = model.maximum(everyone, vector, 2, PASSES // 4)
    return _averaged(result, size, model.at(vector)[0], local.sums.totals, sample)


def without_noisy_loadings(
    model: VarianceModel, size: float, result: EstimatorResult, sample: Block
) -> EstimatorResult | None:
    """With low polynomials for loadings, if those and a changing noise have the lower BIC.

    Loadings can take up all of a noise that is large at some visits, and no test then sees it.
    """
    spec, basis, estimate = model.spec, model.spec.basis, result.estimate
    if estimate.rank < 3:
        return None
    near = hats(model.times, sample.time) * exact_rows(sample)[:, None]
    logs = np.log(posterior_of(spec, sample).leave_one_out()[1])
    usual = logs @ near.sum(axis=1) / (near.sum() + 1e-9)
    course = usual + (logs - usual) @ near / (near.sum(axis=0) + 1e-9)
    if np.ptp(course) < np.log(UNEVEN):
        return None
    shapes = np.polynomial.legendre.legvander(2 * greville(basis) - 1, min(DEGREE, basis.size - 2))
    seen = basis.evaluate(sample.time, np.hstack([shapes, spec.curves[:, 1:]]))
    amounts = np.linalg.lstsq(seen[:, : shapes.shape[1]], seen[:, shapes.shape[1] :])[0]
    sizes, axes = np.linalg.eigh(amounts @ amounts.T)
    loadings = shapes @ axes * np.sqrt(np.maximum(sizes, 0) + estimate.residual.noise / 100)
    components, mixing = basis.orthonormalise(
        np.column_stack([spec.curves[:, 0], loadings / size**0.5]), result.domain
    )
    noise = float(np.exp(course.mean())) / size
    factor, residual = (
        np.pad(mixing[:, 1:], [(0, 0), (0, 1)]),
        estimate.residual._replace(noise=noise),
    )
    simpler = Estimate(components, mixing[:, 0], factor, residual)
    before = model.sums(over(sample), np.zeros(len(model.prior))).likelihood
    model = replace(model, spec=simpler.scaled(size).specification(basis))
    vector, local = model.maximum(
        over(sample), _start(model, course - course.mean()), 2 * TOLERANCE, PASSES
    )
    df = len(symmetric_axes(shapes.shape[1])) + len(model.times) + basis.size / 2
    if 2 * (before - local.sums.likelihood) > (result.df - df) * np.log(sample.n_subjects):
        return None
    mean = result.curve_covariance[: basis.size, : basis.size]
    result = result._replace(
        estimate=simpler, curve_covariance=np.pad(mean, (0, simpler.rank * basis.size)), df=df
    )
    return _averaged(result, size, model.at(vector)[0], local.sums.totals, sample)


def _start(model: VarianceModel, course: Array) -> Array:
    """With these logs of the noise at the model's times."""
    return np.append(np.zeros(len(model.prior) - len(course)), course)


def _group_shapes(model: VarianceModel, sample: Block) -> Array:
    """(spline, shape): loadings that one level needs, and that were lost among the others."""
    spec, found = model.spec, np.zeros((model.spec.basis.size, 0))
    for members in model.sets[model.cells.of(sample), 1:].T:
        part, known = sample.take(np.flatnonzero(members)), np.hstack([spec.curves[:, 1:], found])
        if part.n_subjects < 2 * spec.basis.size or known.shape[1] >= spec.basis.size:
            continue
        s = on_splines(spec.basis, part, posterior_of(spec, part).alpha)[0][0]
        expected, observed = mean_information(spec, part), s.T * part.weights @ s
        free = linalg.null_space(known.T @ expected, 1e-6)
        expected, observed = free.T @ expected @ free, free.T @ observed @ free
        if not (usual := np.trace(observed) / (np.trace(expected) + 1e-300)) > 0:
            continue
        bending = spec.basis.penalty_roots[0] @ free
        metric = (
            expected + bending.T @ bending * 0.05 * np.trace(expected) / np.square(bending).sum()
        )
        shape = linalg.eigh(
            observed - usual * expected, metric + 1e-9 * np.trace(metric) * np.eye(len(metric))
        )[1][:, -1]
        seen = shape @ expected @ shape
        excess = shape @ observed @ shape / seen - usual
        spread = np.std((s @ free @ shape) ** 2) * part.weights.mean() * part.n_subjects**0.5 / seen
        if excess > (2 + len(metric) ** 0.5) * spread:
            variance = excess * part.weights.sum() / seen * members.mean()
            found = np.column_stack([found, free @ shape * variance**0.5])
    return found


def _borne_out(model: VarianceModel, vector: Array, sample: Block) -> Array | None:
    """From the loadings to those that did not merely stand in for the noise; None if all are."""
    variances, rank = model.at(vector)[0], model.spec.rank
    posterior = posterior_of(model.spec._replace(variances=variances), sample)
    tests = ScoreTests(posterior, model.student_t, model.times)
    shown, axes = (each[..., ::-1] for each in np.linalg.eigh(tests.scores.W.mean(axis=0)))
    along = np.einsum("ak,bk->kab", axes, axes).reshape(rank, -1) @ symmetric_axes(rank).T
    count = along.shape[1]
    errors = inverse(tests.information + 0.1 * np.eye(len(tests.information)))[:count, :count]
    kept = (along @ errors * along).sum(axis=1) < BORNE_OUT**-2
    kept[0] = True
    if (kept | (shown < 1e-6)).all():
        return None
    # The covariance that is likeliest once those variances are 0 also turns the others a little.
    gone = along[~kept & (shown >= 1e-6)]
    change = -errors @ gone.T @ solve(gone @ errors @ gone.T, np.ones(len(gone)))
    shared = (np.eye(rank) + (change @ symmetric_axes(rank)).reshape(rank, rank)) @ axes[:, kept]
    sizes = np.sqrt(np.maximum((shared * axes[:, kept]).sum(axis=0), 0.25))
    turn = np.pad(shared / sizes, [(0, 0), (0, rank - kept.sum())])
    return np.asarray(variances.roots.mean(axis=0) @ turn)


def _ordered(result: EstimatorResult) -> EstimatorResult:
    """With the components that nothing uses any longer last, and unreported."""
    axes, sizes, _ = np.linalg.svd(result.estimate.mixing)
    idle = np.count_nonzero(sizes[1:] ** 2 < NEGLIGIBLE * result.estimate.residual.noise)
    return result._replace(estimate=result.estimate.rotated(axes), unreported=int(idle))


def _turned(result: EstimatorResult, turn: Array) -> EstimatorResult:
    """With the loadings times this matrix."""
    estimate = result.estimate
    lift = np.kron(linalg.block_diag(1, turn.T), np.eye(len(estimate.components)))
    return result._replace(
        estimate=estimate._replace(factor=estimate.factor @ turn),
        curve_covariance=lift @ result.curve_covariance @ lift.T,
    )


def _averaged(
    result: EstimatorResult, size: float, variances: Variances, totals: Array, sample: Block
) -> EstimatorResult:
    """With the cohort's average variances in the estimate, and the cells' relative to them."""
    subjects, values, distance, weighted = totals.T
    sizes = size * (distance + BORROWED * distance.sum() / weighted.sum()) / (weighted + BORROWED)
    roots, estimate = variances.roots * np.sqrt(sizes)[:, None, None], result.estimate
    average = np.tensordot(subjects / subjects.sum(), roots @ roots.swapaxes(1, 2), 1)
    spreads, axes = np.linalg.eigh(average)
    root = axes * np.sqrt(spreads) @ axes.T
    course = np.array([variances.noise_at(sample.time, k).mean() for k in range(len(roots))])
    noise, serial = variances.noise * sizes * course, variances.serial * sizes
    usual = np.average([noise, serial], axis=1, weights=values)
    variances = variances._replace(
        roots=np.linalg.solve(root, roots),
        noise=noise / usual[0],
        serial=serial / usual[1],
        by_time=variances.courses / course[:, None],
    )
    residual = estimate.residual.scaled(float(usual[1]))
    residual = residual._replace(noise=float(estimate.residual.noise * usual[0]))
    estimate = estimate._replace(residual=residual, variances=variances)
    return _turned(result._replace(estimate=estimate, noise=residual.total), root)


def recentred(
    reduce: Reducer, sample: Block, basis: Basis, result: EstimatorResult
) -> EstimatorResult:
    """After drop-out, the mean depends on the variances."""
    estimate = result.estimate
    spec, loadings = estimate.specification(basis), estimate.curves[:, 1:]
    information = mean_information(spec, sample) * result.n_subjects / sample.weights.sum()
    gradient = reduce(partial(gradient_of, spec), np.add.reduce)[: len(loadings)] @ loadings
    shift = solve(loadings.T @ information @ loadings + np.eye(estimate.rank), gradient)
    mean = estimate.mean + estimate.factor @ shift
    return result._replace(estimate=estimate._replace(mean=mean), score_mean=mean)
