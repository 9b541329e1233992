"""Several variables whose variances differ between groups and subjects, and over time."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import trials
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.smoother import Functional, multivariate_posterior
from soapxr._core.specification import Residual, Specification
from soapxr._core.state_space import Dependence, StateSpace
from soapxr._core.variances import Cells, Variances


def test_the_posterior_is_that_of_dense_matrices():
    rng, basis = np.random.default_rng(0), Basis(np.array([0, 1.0]), (0, 4), 1.0)
    specs = []
    for reach in (0.2, 0.5):
        roots, course = np.eye(2) + rng.normal(0, 0.4, (2, 2, 2)), rng.uniform(0.5, 2, 2)
        factors = *rng.uniform(0.5, 2, (2, 2)), np.array([0, 4.0]), course
        variances = Variances(Cells((0,), (0.0,), (1,)), roots, *factors)
        residual = Residual(0.3, (0.4,), (reach,))
        specs.append(Specification(basis, rng.normal(size=(4, 3)), residual, variances))
    latent = np.kron([[1, 0.6], [0.6, 1]], np.eye(2))
    dependence = Dependence(latent, *(np.array([[1, c], [c, 1]]) for c in (0.5, 0.7)))
    states = StateSpace.of(specs, [spec.curves[:, 1:] for spec in specs], [2, 2], dependence)
    times, values = np.array([[0, 1, 3], [1, 2, 3.0]]), rng.normal(size=(2, 2, 3))
    terms, own = np.array([[-1.0], [1.0]]), rng.uniform(0.5, 2, (3, 2, 2))
    blocks = [
        Block(np.array([0, 3, 6]), np.tile(t, 2), y.ravel(), terms=terms)
        for t, y in zip(times, values, strict=True)
    ]
    whole, asked = multivariate_posterior(states, blocks, own), np.array([2.0])

    # The rows are those of a, then the one asked for, which is a's too, then those of b.
    time, variable, seen = (
        np.r_[times[0], asked, times[1]],
        np.repeat([0, 1], [4, 3]),
        np.arange(7) != 3,
    )
    gap, parts = (
        time[:, None] - time,
        [(s, s.variances, time[variable == v]) for v, s in enumerate(specs)],
    )
    for i in range(2):
        L = linalg.block_diag(
            *(basis.evaluate(t, s.curves[:, 1:]) @ x.roots[i] for s, x, t in parts)
        )
        L *= np.sqrt(own[2, variable, i])[:, None]
        serial = np.sqrt([x.serial[i] for _, x, _ in parts] * own[1, :, i])[variable]
        noise = (
            np.concatenate([0.3 * x.noise[i] * x.noise_at(t, i) for _, x, t in parts])
            * own[0, variable, i]
        )
        true = L @ latent @ L.T + np.outer(serial, serial) * states.serial_between(
            variable[:, None], variable, gap
        )
        V = true + (gap == 0) * dependence.noise[np.ix_(variable, variable)] * np.sqrt(
            np.outer(noise, noise)
        )
        r = np.concatenate(
            [s.columns(t, y[i])[:, 0] for s, t, y in zip(specs, times, values, strict=True)]
        )
        for measured, prior in [(False, true), (True, V)]:
            gain = np.linalg.solve(V[np.ix_(seen, seen)], prior[seen, 3])
            expected = gain @ r, prior[3, 3] - gain @ prior[seen, 3] - measured * noise[3]
            found = whole.at(np.array([i]), asked, np.array([0]), measured, True)
            assert_allclose(np.ravel(found), expected)
            if not measured:
                scores = basis.evaluate(asked, specs[0].curves[:, 1:]) @ whole.latent[i, :2]
                assert_allclose(scores + whole.serial_on(0, asked)[i], expected[0])
                value = Functional(
                    basis.at(basis.position(asked))[None], asked[None], np.ones((1, 1, 1))
                )
                assert_allclose(whole.covariance([(0, value)], True)[i], expected[1])


@pytest.mark.parametrize("serial", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_list_of_one_variable_has_that_variables_variances_and_refinements(serial):
    rng, n = np.random.default_rng(0), 500
    time, arm = np.sort(rng.uniform(0, 4, (n, 7))), np.arange(n) % 2
    level, slope, noise = rng.normal(size=(3, n, 1))
    y = (1 + arm[:, None]) * level + (0.1 * slope - (rng.random((n, 1)) < 0.1)) * time
    y += 0.3 * np.exp(0.5 * noise) * rng.normal(size=(n, 7))
    y += serial * 0.4 * rng.normal(size=(n, 7)).cumsum(axis=1)
    ds = trials.cohort(time, {"y": y}, arm=arm)
    ends = 4 + rng.exponential(np.exp(-level[:, 0]))
    ds = ds.assign(end=("subject", np.minimum(ends, 4.5)), died=("subject", ends < 4.5))
    stated = {"n_components": 2, "n_basis": 4, "residual_correlation": serial, "robust": False}
    joint = ds.soap.fit(["y"], formula="arm", variance="arm", domain=(0, 6), **stated)
    individuals = joint._fitted.calibration.individuals
    assert individuals.noise is not None
    assert individuals.mixtures or serial
    results = [
        lambda m: m.trajectories(ds, [1, 3], level=0.9),
        lambda m: m.trajectories(ds, [2], derivative=1, level=0.9),
        lambda m: m.predict(ds, ds.soap.to_dataframe().assign(time=3.5)[::7], level=0.9),
    ]
    if serial:
        results.append(lambda m: m.survival(ds, time="end", event="died").risk(ds, 4, 0.4))
    held = individuals._replace(follows=not individuals.follows, serial_too=True, mixtures=())
    other = replace(joint._fitted, calibration=joint._fitted.calibration._replace(individuals=held))
    for model, result in product(
        [joint, type(joint)(replace(joint._whole, fits=[other]))], results
    ):
        found = result(model).squeeze(drop=True).drop_vars("variable", errors="ignore")
        xr.testing.assert_allclose(found, result(model["y"]).squeeze(drop=True), atol=2e-3)
