"""Censored values against direct integration, and the fast kernels against the plain ones."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import Problem, close
from scipy import stats

from soapxr._core.block import CHANGES, SIDE, Block
from soapxr._core.passes import over, shrinkage_sums, sums_and_alpha
from soapxr._core.posterior import posterior_of, with_sites
from soapxr._core.smoother import multivariate_posterior
from soapxr._core.specification import NORMAL, Residual
from soapxr._core.state_space import Dependence, StateSpace
from soapxr._core.variances import Cells, Variances
from soapxr._covariates.sums import block_sums, gradient_of
from soapxr._kernels import censoring


def censored(seed, longest=8, share=0.4):
    p = Problem(seed, 2, 7, longest)
    chances = share / 2, 1 - share, share / 2
    sides = np.random.default_rng(seed).choice([-1, 0, 1], len(p.block.time), p=chances)
    return p, p.block.with_columns(**{SIDE: sides.astype(np.int8)})


def deviance_of(spec, block):
    sums = shrinkage_sums(over(block), spec, NORMAL)
    return sums.deviance + sums.n_observations * np.log(2 * np.pi * spec.basis.scale**2)


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_is_the_normal_probability_of_the_censored_region(seed):
    p, block = censored(seed)
    block = block.filled()
    for i, (_, r, V) in enumerate(p.covariances(p.spec.curves, p.spec.residual.vector)):
        own = block.take(np.array([i]))
        out, side = own.sides != 0, own.sides[own.sides != 0]
        if not 0 < out.sum() < min(len(r), 5):
            continue
        gain = np.linalg.solve(V[~out][:, ~out], V[~out][:, out]).T
        rest = (V[out][:, out] - gain @ V[~out][:, out]) * np.outer(side, side)
        beyond = stats.multivariate_normal(cov=rest, maxpts=50_000, abseps=1e-9, seed=0).cdf(
            side * (gain @ r[~out] - r[out])
        )
        density = stats.multivariate_normal(cov=4 * V[~out][:, ~out]).logpdf(2 * r[~out])
        if beyond > 1e-5:
            expected = -2 * (density + np.log(beyond))
            assert deviance_of(p.spec, own) == pytest.approx(
                expected, abs=1e-5 if out.sum() == 1 else 0.03
            )


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_with_the_sites_held_is_that_of_the_likelihood(seed):
    p, block = censored(seed, longest=230)
    spec, sums = p.spec, shrinkage_sums(over(block), p.spec, NORMAL)
    rng = np.random.default_rng(seed)
    curves, theta = rng.normal(size=spec.curves.shape), rng.normal(size=len(spec.residual.vector))

    def at(h):
        residual = Residual.of(spec.residual.vector * np.exp(h * theta))
        return deviance_of(spec._replace(curves=spec.curves + h * curves, residual=residual), block)

    expected = np.vdot(sums.gradient, curves) + sums.residual_gradient @ theta
    assert (at(-1e-4) - at(1e-4)) / 4e-4 == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("seed", "longest", "level"), [(0, 60, True), (1, 400, True), (2, 60, True), (2, 60, False)]
)
def test_both_kernels_reach_the_same_sites_in_any_company(seed, longest, level, monkeypatch):
    p, block = censored(seed, longest, share=0.7)
    spec = p.spec
    if not level:  # the noise grows over time
        ones, course = np.ones(1), (np.array([3.0, 7]), np.array([0.3, 3]))
        spec = spec._replace(variances=Variances(Cells(), np.eye(2)[None], ones, ones, *course))

    def deviance():
        sited, correction = with_sites(spec, block)
        return deviance_of(spec, sited) + correction

    fast, whole = posterior_of(spec, block), deviance()
    alone = [posterior_of(spec, part).alpha for part in block.parts(1)]
    close(np.concatenate(alone), fast.alpha)
    close(sums_and_alpha(spec, block)[1], fast.alpha)
    order = censoring.censored_order
    monkeypatch.setattr(censoring, "LONGEST", 0)
    monkeypatch.setattr(censoring, "censored_order", lambda *a: (order(*a)[0][:0], order(*a)[1]))
    assert_allclose(posterior_of(spec, block).alpha, fast.alpha, atol=1e-3)
    assert deviance() == pytest.approx(whole, abs=1e-3)


def test_a_curve_given_censored_values_matches_rejection_sampling():
    p, times = Problem(2, 2, 7, 8), np.array([2.5, 3, 4, 4.1, 6])
    spec, rng = p.spec, np.random.default_rng(0)
    mean, *loadings = spec.basis.evaluate(times, spec.curves).T
    covariance = np.transpose(loadings) @ loadings + spec.serial(times[:, None] - times)
    true = rng.multivariate_normal(np.zeros(5), covariance, 400_000)
    values, sides = true + rng.normal(0, 0.4**0.5, true.shape), np.array([-1, -1, -1, -1, 1], "i1")
    true = true[(values * sides > 0).all(axis=1)]
    block = Block(np.array([0, 5]), times, 2 * mean, columns={SIDE: sides})
    departure, variance = posterior_of(spec, block).blup()
    assert_allclose(departure, true.mean(axis=0), atol=0.03)
    assert_allclose(variance**0.5, true.std(axis=0), rtol=0.05)


def test_a_limit_far_beyond_the_curve_is_an_exact_value_or_says_nothing():
    p = Problem(1, 2, 7, 8)
    last = np.isin(np.arange(len(p.block.time)), p.block.offsets[1:] - 1)
    block = p.block.with_values(p.block.value + 1e4 * last)
    for side, like in ((1, block), (-1, block.keep(~last))):
        found = posterior_of(p.spec, block.with_columns(**{SIDE: side * last.astype("i1")})).z
        assert_allclose(found, posterior_of(p.spec, like).z, rtol=1e-3, atol=1e-4)


def test_a_related_variable_informs_a_censored_value():
    p, time = Problem(0, 1, 7, 8), np.array([4.0])
    spec, shapes = p.spec, [p.spec.curves[:, 1:]] * 2
    related = np.array([[1, 0.8], [0.8, 1]])
    states = StateSpace.of([spec] * 2, shapes, [1, 1], Dependence(related, np.eye(0), related))
    mean, loading = spec.basis.evaluate(time, spec.curves)[0]
    limit = Block(
        np.array([0, 1]), time, np.array([2 * mean]), columns={SIDE: np.array([-1], "i1")}
    )
    other = Block(np.array([0, 1]), time, np.array([2 * (mean + 1)]))
    total = loading**2 + 0.4
    deviation = (0.36 * total) ** 0.5
    expected = stats.truncnorm(-np.inf, -0.8 / deviation, 0.8, deviation).mean()
    found = multivariate_posterior(states, [limit, other]).latent[0]
    assert_allclose(found, loading * np.array([expected, 1]) / total, atol=0.01)
    alone = multivariate_posterior(states, [with_sites(spec, limit)[0], other]).latent[0]
    assert abs(alone - found).max() > 0.02


@pytest.mark.parametrize("seed", range(3))
def test_the_sums_of_changing_covariates_match_dense_matrices(seed):
    p, rng = Problem(seed, 2, 7, 30), np.random.default_rng(seed)
    block = p.block.filled()
    block = replace(
        block, terms=rng.normal(size=(block.n_subjects, 3)), weight=rng.random(block.n_subjects)
    ).with_columns(**{CHANGES: rng.normal(size=(len(block.time), 2))})
    normal = squared = gradient = pooled = 0
    for i, (B, r, V) in enumerate(p.covariances(p.spec.curves, p.spec.residual.vector)):
        own, w = block.take(np.array([i])), block.weight[i]
        x = np.append(1, own.terms) + np.pad(own.changes, [(0, 0), (2, 0)])
        Z = (x[:, :, None] * B[:, None]).reshape(len(r), -1)
        W = Z.T @ np.linalg.solve(V, Z)
        normal, squared, pooled = normal + w * W, squared + w**2 * W, pooled + W[:7, :7]
        gradient = gradient + w * Z.T @ np.linalg.solve(V, r)
    for found, expected in zip(
        [*block_sums(p.spec, block)[:4], gradient_of(p.spec, block)],
        [normal, gradient, squared, pooled, gradient],
        strict=True,
    ):
        close(found, expected)
