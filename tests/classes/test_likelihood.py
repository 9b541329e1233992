"""The mixture's likelihood against dense matrices and plain simulation."""

import kinds
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from soapxr._classes.directions import Directions
from soapxr._classes.mixture import SPREADS, ClassPosterior, Mixture, mixture_sums
from soapxr._classes.predictors import Inputs
from soapxr._classes.statistics import for_fitting
from soapxr._core.block import SIDE, Block


@pytest.fixture(scope="module")
def model():
    ds = kinds.flare(0, 200, serial=1.0)[0]
    ds["x"] = "subject", np.random.default_rng(0).normal(size=200)
    found = ds.soap.fit(covariates="x", robust=False)._whole
    assert found.fits[0].estimate.residual.n_serial
    return found


def case(model, spread, sides=(0, 0, 0, 0, 0)):
    """A mixture; and four subjects, as a block and as statistics."""
    rng, directions, inputs = (
        np.random.default_rng(1),
        Directions.of(model),
        Inputs(model.fits[0].design, ()),
    )
    times, values = np.tile([1.0, 3, 5, 7, 9], 4), rng.normal(25, 0.7, 20)
    block = Block(np.arange(5) * 5, times, values, terms=rng.normal(size=(4, 1)))
    block = block.with_columns(**{SIDE: np.tile(np.int8(sides), 4)})
    start = Mixture.single(directions.size, 1).take([0, 0]).with_spread(spread)
    start = start.with_predictors(inputs.predictors(inputs.constants.covariates))._replace(df=7.0)
    mixture = start.at(start.vector + rng.normal(0, 0.3, len(start.vector)))
    return mixture, block, for_fitting(model.fits, directions, inputs, block).statistics


def densities(model, mixture, times, values, x):
    """(group, draw): the share times the density of one subject's values (draw, time)."""
    fitted, directions = model.fits[0], Directions.of(model)
    [(spec, rotation)] = directions.of_each(model.fits)
    curves = spec.basis.evaluate(times, spec.curves)
    r = (
        values / spec.basis.scale
        - curves[:, 0]
        - spec.basis.evaluate(times, fitted.effect_curves) @ x
    )
    L, rest = np.split(curves[:, 1:] @ rotation, [directions.size], axis=1)
    R = spec.serial(times[:, None] - times) + spec.residual.noise * np.eye(len(times))
    R += rest @ rest.T - L @ directions.serial @ directions.serial.T @ L.T
    error = np.linalg.inv(L.T @ np.linalg.solve(R, L))
    scores = r @ np.linalg.solve(R, L) @ error
    left = stats.multivariate_normal(cov=R).pdf(r - scores @ L.T)
    shares = special.softmax(np.log(mixture.shares) + mixture.slopes @ x)
    groups = zip(shares, mixture.means + x @ mixture.effects, mixture.within, strict=True)
    return np.array(
        [
            p * left * stats.multivariate_t(m, W + error, mixture.df).pdf(scores)
            for p, m, W in groups
        ]
    )


@pytest.mark.parametrize("spread", SPREADS)
def test_the_likelihood_is_a_t_density_of_the_least_squares_scores(model, spread):
    mixture, block, statistics = case(model, spread)
    found = ClassPosterior(mixture, statistics).responsibilities.T
    for own, values, x in zip(found, block.value.reshape(4, 5), block.terms, strict=True):
        expected = densities(model, mixture, block.time[:5], values, x)
        assert_allclose(own, expected / expected.sum(), atol=1e-3)


@pytest.mark.parametrize("sides", [(0, -1, 0, -1, 1), (-1, -1, -1, -1, -1)])
def test_censored_values_are_integrated_over(model, sides):
    mixture, block, statistics = case(model, "separate", sides)
    found, rng = ClassPosterior(mixture, statistics).responsibilities.T, np.random.default_rng(0)
    beyond = rng.exponential(2, (100_000, 5)) * sides
    weights = np.exp(np.abs(beyond).sum(axis=1) / 2)
    for own, values, x in zip(found, block.value.reshape(4, 5), block.terms, strict=True):
        expected = densities(model, mixture, block.time[:5], values + beyond, x) @ weights
        assert_allclose(own, expected / expected.sum(), atol=0.02)


@pytest.mark.parametrize("spread", SPREADS)
def test_the_gradient(model, spread):
    mixture, _, statistics = case(model, spread, (0, -1, 0, 0, 0))

    def objective(step):
        return mixture_sums(mixture.at(mixture.vector + step), [statistics]).likelihood

    slopes = [(objective(h) - objective(-h)) / 2e-6 for h in 1e-6 * np.eye(len(mixture.vector))]
    assert_allclose(mixture_sums(mixture, [statistics]).gradient, slopes, atol=1e-5)
