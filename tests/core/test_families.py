"""The families' probabilities, sites and covariances, against numerical integration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.families import Binary, Count, Ordinal
from soapxr._core.observations import observation_of
from soapxr._core.posterior import SubjectPosterior, with_sites
from soapxr._core.specification import Residual, Specification
from soapxr._kernels.discrete import WINDOW, standard_sites, whiten

LEVELS = Ordinal(variable="y", levels=(1, 2, 4, 5), thresholds=(-1, 0.1, 0.8), noise=0.3)
FAMILIES = [Binary(variable="y", noise=0.3), LEVELS, Count(variable="y", noise=0.3)]
BASIS = Basis(np.array([0.0, 1]), (0.0, 1.0), 1.0)
CURVES = np.column_stack([0.2 * BASIS.line, np.full(4, 0.8), 0.4 * BASIS.line])
SPEC = Specification(BASIS, CURVES, Residual(0.3, (0.4,), (0.3,)))


def latents(times, count, rng):
    curves = BASIS.at(times) @ CURVES
    covariance = curves[:, 1:] @ curves[:, 1:].T + SPEC.serial(times[:, None] - times)
    return rng.multivariate_normal(curves[:, 0], covariance + 0.3 * np.eye(len(times)), count)


def recorded(family, latent, rng):
    if family.kind == "count":
        return 1.0 * rng.poisson(np.exp(latent))
    return family.outcomes[np.digitize(latent, family.thresholds)]


@pytest.mark.parametrize(
    ("width", "count", "centre", "variance"),
    [(0.7, -1, 0.2, 1), (0.01, -1, -3, 4), (2, -1, 9, 1), (1, -1, -12, 0.5)]
    + [(0, y, c, v) for y in (0, 3, 5000) for c, v in [(0.3, 0.01), (-2, 9), (3, 1), (-8, 0.5)]],
)
def test_a_site_gives_the_exact_moments(width, count, centre, variance):
    x = np.linspace(*((0, width) if width else (-40, 12)), 2_000_001)
    logs = stats.norm.logpdf(x, centre, variance**0.5)
    logs += 0 if width else stats.poisson.logpmf(count, (count + 0.5) * np.exp(x))
    total, first, second = (
        integrate.trapezoid(np.exp(logs - logs.max()) * x**k, x) for k in range(3)
    )
    given = (np.array([each], float) for each in (width, count, centre, variance))
    place, ratio, _, log_probability = standard_sites(*given)[:, 0]
    mean = (centre + ratio * place * variance**0.5) / (1 + ratio)
    assert_allclose(log_probability, np.log(total) + logs.max(), 1e-6, 1e-4)
    assert_allclose(mean, first / total, 0, 1e-3 * (variance / (1 + ratio)) ** 0.5)
    assert_allclose(variance / (1 + ratio), second / total - (first / total) ** 2, 2e-3)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda each: each.kind)
def test_the_likelihood_of_a_record_is_its_share_of_simulated_ones(family):
    rng, times = np.random.default_rng(0), np.array([0.1, 0.3, 0.9])
    drawn = recorded(family, latents(times, 400_000, rng), rng)
    records, counts = np.unique(drawn, axis=0, return_counts=True)
    for k in np.argsort(-counts)[:6]:
        block = family.on_scale(Block(np.array([0, 3]), times, records[k]))
        sited, correction = with_sites(SPEC, block)
        found = SubjectPosterior(SPEC, sited)
        deviance = found.log_determinant + found.distance + correction + 3 * np.log(2 * np.pi)
        assert_allclose(np.exp(-deviance / 2), counts[k] / len(drawn), 0.035)


@pytest.mark.parametrize("family", FAMILIES[1:], ids=lambda each: each.kind)
def test_the_vector_kernel_reaches_the_sites_of_the_plain_one(family):
    rng, times = np.random.default_rng(1), np.linspace(0, 1, 9)
    values = recorded(family, latents(times, 40, rng), rng).ravel()
    block = family.on_scale(Block(9 * np.arange(41), np.tile(times, 40), values))
    block = block.keep(rng.random(len(values)) < 0.8)
    start = block.with_columns(added_noise=np.ones(len(block.time)))
    plain, _ = observation_of(block).propagated(
        block, start, block.sides != 0, 1.0, lambda _, x: SubjectPosterior(SPEC, x).leave_one_out()
    )
    assert_allclose(
        *(SubjectPosterior(SPEC, x).z for x in (with_sites(SPEC, block)[0], plain)), 0, 2e-3
    )


@pytest.mark.parametrize("family", FAMILIES, ids=lambda each: each.kind)
def test_forecasts_are_those_of_simulated_values(family):
    rng, mean, variance = (
        np.random.default_rng(2),
        np.array([-1.0, 0.4, 3]),
        np.array([2, 0.01, 0.5]),
    )
    drawn = recorded(family, rng.normal(mean, np.sqrt(variance + 0.3), (200_000, 3)), rng)
    around, values = np.full((2, 3), np.nan), family.outcomes
    shares = (drawn[:, :, None] == values).mean(axis=0)
    assert_allclose(family.forecast(mean, variance, around, values), shares, 0, 0.004)
    assert_allclose(
        family.at_most(mean, variance, values[[1, 1, 1]]), shares[:, :2].sum(1), 0, 0.004
    )
    bounds = family.bounds(mean, variance, around, [0.1, 0.9])
    assert_allclose(bounds[:, 0], drawn.mean(axis=0), 0.02)
    assert_allclose(bounds[:, 1:].T, np.quantile(drawn, [0.1, 0.9], 0, method="lower"), 0.02)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda each: each.kind)
def test_back_has_these_derivatives_and_this_inverse(family):
    curve = np.linspace(-2, 2, 9)
    assert_allclose(family.forward(family.back(curve)), curve, 0, 1e-4)
    for order in range(4):
        slope = (family.back(curve + 1e-5, order) - family.back(curve - 1e-5, order)) / 2e-5
        assert_allclose(family.back(curve, order + 1), slope, 1e-5, 1e-7)


@pytest.mark.parametrize(
    ("family", "count"), [*((each, 6) for each in FAMILIES), (LEVELS, 2 * WINDOW)]
)
def test_whitened_values_are_uncorrelated(family, count):
    rng, times = np.random.default_rng(3), np.linspace(0, 1, count)
    drawn, total = recorded(family, latents(times, 100_000, rng), rng), SPEC.total_at(times)
    curves, (factor, shift) = BASIS.at(times) @ CURVES, family.to_marginal(total)
    mean = family.population(linear := curves[:, 0] * factor + shift, total)[0]
    rows, theta = np.ascontiguousarray((drawn - mean).T), SPEC.residual.for_kernels(1.0)
    whiten(
        np.array([0, count]),
        times,
        curves[:, 1:],
        theta,
        mean,
        np.ones(count),
        *family.spread(linear, total),
        rows,
    )
    assert_allclose(
        rows @ rows.T / len(drawn), np.eye(count), 0, 0.05 + 0.07 * (family.kind == "count")
    )


def test_mehlers_series_holds_at_a_high_correlation():
    rows, margins = np.eye(2), np.array([[-2.0], [-1.8]])
    mean, theta = special.ndtr(margins[:, 0]), (0.03, np.zeros(2), np.zeros(2))
    loadings, variance = np.full((2, 1), 0.97**0.5), mean * (1 - mean)
    whiten(
        np.array([0, 2]),
        np.zeros(2),
        loadings,
        theta,
        mean,
        np.ones(2),
        variance,
        margins,
        np.ones(1),
        rows,
    )
    both = stats.multivariate_normal.cdf(margins[:, 0], cov=[[1, 0.97], [0.97, 1]], abseps=1e-8)
    assert_allclose(np.linalg.inv(rows.T @ rows)[0, 1], both - mean.prod(), 0.05)
