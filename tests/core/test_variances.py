"""Posteriors and likelihoods under unequal variances, against dense matrices and quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from soapxr._core.basis import Basis
from soapxr._core.block import SIDE, Block
from soapxr._core.own_variances import Mixture, tilted
from soapxr._core.passes import over, sums_and_alpha
from soapxr._core.posterior import posterior_of
from soapxr._core.specification import Residual, Specification, StudentT
from soapxr._core.variances import Cells, Variances
from soapxr._covariates.sums import block_sums, whitened
from soapxr._estimation.variances.likelihood import VarianceModel

RNG = np.random.default_rng(0)
BASIS, TIMES = Basis(np.linspace(0, 1, 3), (0.0, 1.0), 1.0), np.array([0.1, 0.45, 0.8])
COUNTS = np.array([4, 1, 6, 0, 3, 5])
BLOCK = Block(
    np.append(0, COUNTS.cumsum()),
    np.concatenate([np.sort(RNG.random(count)) for count in COUNTS]),
    RNG.normal(size=COUNTS.sum()),
    terms=np.array([[-1.0], [1], [1], [-1], [-1], [1]]),
)
VARIANCES = Variances(
    Cells((0,), (0.0,), (1,), ("arm",)),
    np.array([[[1, 0.3], [-0.2, 0.6]], [[1.5, 0], [0.7, 2]]]),
    *np.array([[0.5, 2], [1.7, 0.4], [0.2, 0.7]]),
    np.array([[3, 0.5], [0.8, 1.4]]),
)
CURVES = RNG.normal(size=(5, 3))
SPECS = [
    Specification(BASIS, CURVES, residual, VARIANCES)
    for residual in (Residual(0.3), Residual(0.3, (0.4, 0.2), (0.1, 0.5)))
]
FACTORS = np.array([0.3, 2, 4, 1.5, 0.6, 1])


def dense(spec, i, noise=1.0, serial=1.0, scores=1.0):
    """The residuals, and the covariance of the values and then the true values at TIMES."""
    rows, cell = slice(*BLOCK.offsets[i : i + 2]), int(BLOCK.terms[i, 0] > 0)
    t = np.append(BLOCK.time[rows], TIMES)
    curves = BASIS.at(t) @ spec.curves
    loadings = curves[:, 1:] @ VARIANCES.roots[cell]
    course = np.exp(np.interp(t, VARIANCES.times, np.log(VARIANCES.by_time[cell])))
    own = (
        spec.residual.noise
        * noise
        * VARIANCES.noise[cell]
        * course
        * (np.arange(len(t)) < COUNTS[i])
    )
    whole = scores * loadings @ loadings.T + np.diag(own)
    whole += serial * VARIANCES.serial[cell] * spec.serial(t[:, None] - t)
    return BLOCK.value[rows] - curves[: COUNTS[i], 0], whole


def assert_conditioned(posterior, estimating, true):
    """The estimate is the best under the one covariance, and its errors are those of the other."""
    loadings = BASIS.at(TIMES) @ CURVES[:, 1:]
    means, covariances = posterior.z @ loadings.T + posterior.serial_on(TIMES), []
    for i, n in enumerate(COUNTS):
        (r, V), truth = estimating(i), true(i)[1]
        gains = np.linalg.solve(V[:n, :n], V[:n, n:]).T
        assert_allclose(means[i], gains @ r, atol=1e-9)
        covariances.append((errors := np.hstack([-gains, np.eye(3)])) @ truth @ errors.T)
    assert_allclose(posterior.blup_covariance(TIMES), covariances, atol=1e-9)
    assert_allclose(posterior.blup_variance_on(TIMES), np.einsum("itt->it", covariances), atol=1e-9)
    values = BASIS.at(TIMES)[None], TIMES[:, None], np.ones((1, 3, 1))
    assert_allclose(posterior.functional_covariance(*values, True), covariances, atol=1e-9)


@pytest.mark.parametrize("spec", SPECS)
def test_each_subject_has_its_cells_variances(spec):
    posterior, normal = posterior_of(spec, BLOCK), 0
    assert_conditioned(posterior, *[lambda i: dense(spec, i)] * 2)
    for i in np.flatnonzero(COUNTS):
        (r, V), rows = dense(spec, i), slice(*BLOCK.offsets[i : i + 2])
        V, Z = V[:-3, :-3], np.kron([1, BLOCK.terms[i, 0]], BASIS.at(BLOCK.time[rows]))
        assert_allclose(posterior.log_determinant[i], np.linalg.slogdet(V)[1])
        assert_allclose(posterior.distance[i], r @ np.linalg.solve(V, r))
        assert_allclose(posterior.leave_one_out()[1][rows], 1 / np.linalg.inv(V).diagonal())
        assert_allclose(sums_and_alpha(spec, BLOCK)[1][rows], np.linalg.solve(V, r))
        normal += Z.T @ np.linalg.solve(V, Z)
    assert_allclose(block_sums(spec, BLOCK).normal, normal, atol=1e-9)
    rows = whitened(spec, BLOCK)[:, :-1]
    assert_allclose(rows.T @ rows, normal[: BASIS.size, : BASIS.size], atol=1e-9)


@pytest.mark.parametrize("spec", SPECS)
@pytest.mark.parametrize(("serial_too", "power"), [(False, 0), (True, 0), (True, 1)])
def test_a_subjects_own_noise(spec, serial_too, power):
    def own(i):
        return dense(spec, i, FACTORS[i], FACTORS[i] ** serial_too, FACTORS[i] ** power)

    posterior = posterior_of(spec, BLOCK)
    assert_conditioned(posterior.with_noise(FACTORS, serial_too, power, None), own, own)
    if serial_too:
        assert_conditioned(posterior.erring_with(FACTORS, power), lambda i: dense(spec, i), own)


@pytest.mark.parametrize("count", [1, 2])
def test_mixtures_give_the_moments_of_their_posterior(count):
    mixtures = [
        Mixture(0, np.array([0.6, 0.8]), *np.array([[0.8, 0.2], [-0.4, 1.6], [0.2, 1.3]])),
        Mixture(0, np.array([0.8, -0.6]), *np.array([[0.6, 0.4], [0.7, -1], [0.1, 1.1]])),
    ][:count]
    posterior = posterior_of(SPECS[1]._replace(variances=None), BLOCK)
    z, covariance = tilted(mixtures, posterior.z, posterior.variance, np.ones(6))
    grid, ratio = np.stack(np.meshgrid(*[np.linspace(-8, 8, 201)] * 2), axis=-1).reshape(-1, 2), 1
    for each in mixtures:
        along = grid @ each.direction
        density = stats.norm.pdf(along[:, None], each.means, each.variances**0.5) @ each.weights
        ratio = ratio * density / stats.norm.pdf(along)
    for i in range(6):
        weights = stats.multivariate_normal(posterior.z[i], posterior.variance[i]).pdf(grid)
        weights *= ratio
        assert_allclose(z[i], np.average(grid, 0, weights), atol=1e-5)
        assert_allclose(covariance[i], np.cov(grid.T, aweights=weights, bias=True), atol=1e-5)


@pytest.mark.parametrize("censored", [False, True])
def test_the_gradient_is_that_of_the_likelihood(censored):
    block = replace(BLOCK, weight=FACTORS)
    if censored:
        block = block.with_columns(**{SIDE: np.int8(np.arange(len(block.time)) % 4 == 0)})
    sets, t = np.array([[1.0, 1, 0], [1, 0, 1]]), StudentT() if censored else StudentT(5, 0.5)
    model = VarianceModel(SPECS[1], t, VARIANCES.cells, sets, TIMES, own_courses=True)
    vector, steps = np.split(np.random.default_rng(1).normal(0, 0.3, (5, len(model.prior))), [1])
    changes = [
        [model.sums(over(block), vector[0] + size * step).likelihood for size in (1e-3, -1e-3)]
        for step in steps
    ]
    gradient = model.sums(over(block), vector[0]).gradient
    assert_allclose(steps @ gradient, -np.diff(changes)[:, 0] / 2e-3, rtol=2e-3)
