"""The compiled paths behind bands and draws, against dense matrices."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.chebyshev import chebval
from problems import Problem, close, problems
from released import serial_cohort
from scipy import stats

from soapxr._core.posterior import posterior_of
from soapxr._engine.graph import Blocks
from soapxr._engine.overview import id_keys
from soapxr._kernels.bands import deviations, deviations_at_errors
from soapxr._kernels.dense import lower_roots
from soapxr._kernels.paths import draw_paths
from soapxr._prediction import bands
from soapxr._prediction.curve_posterior import CurvePosterior, curves_of
from soapxr._prediction.domain import Domain
from soapxr._prediction.model import FittedModel


@cache
def fitted_with(serial):
    return serial_cohort().soap.fit("b", covariates="arm", residual_correlation=serial)


@problems
def test_variances_on_a_grid(seed, rank, size, longest):
    problem = Problem(seed, rank, size, longest)
    spec, block = problem.estimate.specification(problem.basis), problem.block
    times = np.random.default_rng(seed).permutation(np.r_[np.linspace(2, 7, 9), block.time[:5], 2])

    def covariance(s, t):
        left, right = (spec.basis.evaluate(each, spec.curves[:, 1:]) for each in (s, t))
        return left @ right.T + spec.serial(s[:, None] - t)

    expected = []
    for own in np.split(block.time, block.offsets[1:-1]):
        shared, V = (
            covariance(own, times),
            covariance(own, own) + spec.residual.noise * np.eye(len(own)),
        )
        expected.append(np.diag(covariance(times, times) - shared.T @ np.linalg.solve(V, shared)))
    close(posterior_of(spec, block).blup_variance_on(times), np.array(expected))


@pytest.mark.filterwarnings("ignore::soapxr.SoapWarning")
def test_what_the_error_of_the_fit_adds():
    ds = serial_cohort()
    fitted = fitted_with(True)._fitted
    ds["b"] = ds["b"].where(ds["row_owner"] != ds["row_owner"][0])  # a subject without values
    block = Blocks(ds, "b", design=fitted.design)(lambda block: block, None)
    curves, basis = curves_of(fitted, Domain(fitted, "clamp"), block), fitted.basis
    curves.is_refined = False
    splines, loadings = basis.at(np.linspace(0, 1, 7)), fitted.estimate.curves[:, 1:]
    found, spec, kept = bands.fitting_variance(curves, splines), fitted.specification, curves.block
    for i in (0, 1, 40):
        t = kept.time[kept.offsets[i] : kept.offsets[i + 1]]
        B = basis.at(basis.position(t))
        V = (
            B @ loadings @ loadings.T @ B.T
            + spec.serial(t[:, None] - t)
            + spec.residual.noise * np.eye(len(t))
        )
        gains = np.linalg.solve(V, B @ loadings).T
        left, z = splines - splines @ loadings @ gains @ B, np.append(1, curves.z[i])
        moments = np.outer(z, z) + np.pad(np.eye(len(gains)) - gains @ B @ loadings, (1, 0))
        parts = (
            (moments, fitted.curve_covariance),
            (np.outer(*[block.terms[i]] * 2), fitted.effects.covariance),
        )
        expected = [
            sum(np.vdot(np.kron(m, np.outer(row, row)), C) for m, C in parts) for row in left
        ]
        close(found[i], np.array(expected))
        close(np.diag(splines @ bands.from_fitting(curves)[i] @ splines.T), np.array(expected))


def test_deviations_at_fixed_levels_and_at_those_of_errors(model, cohort):
    rng, fitted = np.random.default_rng(0), model._fitted
    splines, (variance, fitting) = fitted.basis.at(rng.random(6)), rng.random((2, 9, 6))
    few = Blocks(cohort, "value")(lambda block: block.take(np.arange(9)), None)
    curves = curves_of(fitted, Domain(fitted, "clamp"), few)
    precision, hidden = bands.band_constants(curves, splines)

    hidden += rng.random(9)

    def expected(factor):
        shrunk = factor / (1 + (factor - 1) * np.minimum(variance * precision, 1))
        return np.sqrt(variance * shrunk + factor * hidden[:, None] + fitting)

    factors, errors = 3 * rng.random((9, 4)), 2 * rng.normal(size=(9, 1, 6))
    close(deviations(variance, fitting, factors[:, 0], precision, hidden), expected(factors[:, :1]))
    own = [np.interp(abs(e[0]), [0, 1, 2, 3], f) for e, f in zip(errors, factors, strict=True)]
    found = deviations_at_errors(errors, variance, fitting, factors, 1.0, precision, hidden)
    close(found[:, 0], expected(np.array(own)))


@pytest.mark.parametrize("least", [2, 5, 30])
def test_interpolated_t_quantiles(least):
    df, tails = least + np.geomspace(1e-3, 1e4, 50), (0.5004, 0.95, 1 - 3e-6)
    found = chebval(2 * least / df - 1, bands._log_widening(least, tails)).T
    expected = stats.t.ppf(tails, df[:, None]) / stats.norm.ppf(tails)
    np.testing.assert_allclose(np.exp(found / 2), expected, rtol=1e-8)


@problems
def test_the_markov_chain_has_the_errors_covariance(seed, rank, size, longest):
    problem = Problem(seed, rank, size, longest)
    posterior = posterior_of(problem.estimate.specification(problem.basis), problem.block)
    at = np.unique(np.r_[np.linspace(2, 7, 5), problem.block.time[:3]])
    loadings = lower_roots(posterior.variance).swapaxes(1, 2) @ posterior.unexplained_on(at)
    each = zip(loadings, posterior.backward_steps(at), posterior.blup_covariance(at), strict=True)
    for own, steps, expected in each:
        state, root = np.zeros((2, len(at), 2)), []
        for t, (*J, a, b, c) in reversed(list(enumerate(steps))):
            state = np.tensordot(np.reshape(J, (2, 2)), state, 1)
            state[:, t] = [[a, 0], [b, c]]
            root.insert(0, state.sum(axis=0).ravel())
        root = np.hstack([own.T, root])
        np.testing.assert_allclose(root @ root.T, expected, atol=1e-6 * expected.max())


def test_the_random_numbers_are_normal_and_independent():
    keys = id_keys(pd.RangeIndex(20_000), 0)
    normals = draw_paths(keys, 2, np.zeros((20_000, 3, 0)), np.zeros((20_000, 0, 7)))[1]
    assert stats.kstest(normals.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(normals.reshape(10_000, -1).T) - np.eye(12)).max() < 0.04


@pytest.mark.filterwarnings("ignore::soapxr.SoapWarning")
@pytest.mark.parametrize("serial", [True, False])
def test_paths_agree_with_the_covariance_matrix(serial, monkeypatch):
    ds, times = serial_cohort(), [9, 0.5, 3, 3, 12, *np.linspace(1, 10, 30)]
    model, few = fitted_with(serial), ds.soap.select(range(8))

    def results():
        band = model.trajectories(few, times, level=0.9, simultaneous=True, outside="nan")
        return band.upper - band.lower, model.draw(few, times[:3], 20_000).diff("time").std("draw")

    ours = results()
    for kind in (CurvePosterior, FittedModel):
        monkeypatch.setattr(kind, "markov_paths", False)
    for found, expected in zip(ours, results(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0.04)
