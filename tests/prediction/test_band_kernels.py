"""The compiled paths behind bands, against dense matrices."""

import numpy as np
import pytest
from problems import Problem, close, problems
from released import serial_cohort

from soapxr._core.posterior import posterior_of
from soapxr._engine.graph import Blocks
from soapxr._prediction import bands
from soapxr._prediction.curve_posterior import curves_of
from soapxr._prediction.domain import Domain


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
    fitted = ds.soap.fit("b", covariates="arm")._fitted
    ds["b"] = ds["b"].where(ds["row_owner"] != ds["row_owner"][0])  # a subject without values
    block = Blocks(ds, "b", design=fitted.design)(lambda block: block, None)
    curves, basis = curves_of(fitted, Domain(fitted, "clamp"), block), fitted.basis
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


def test_deviations_in_one_loop(model):
    rng, fitted = np.random.default_rng(0), model._fitted
    parts = fitted.basis.at(rng.random(6)), *rng.random((2, 9, 6)), 3 * rng.random((9, 1))
    close(bands.shared_deviation(fitted, *parts), bands.band_deviation(fitted, *parts))
