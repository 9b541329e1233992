"""The sandwich's compact matrices against Bell and McCaffrey's formulas in dense ones."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import Problem
from scipy import linalg

from soapxr._core.block import CHANGES
from soapxr._covariates import sandwich
from soapxr._covariates.lift import Lift
from soapxr._covariates.scatter import OwnValues, Scatter
from soapxr._covariates.units import units_of


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("changing", "by_rows"), [(0, False), (1, False), (1, True)])
def test_the_meat_and_the_degrees_of_freedom(changing, by_rows, weighted, monkeypatch):
    monkeypatch.setattr(sandwich, "CELLS", 2000)  # a few subjects at a time
    monkeypatch.setattr(sandwich, "COUPLED", 1000)
    p, rng = Problem(0, 2, 5, 16), np.random.default_rng(0)
    block = p.block.filled()
    n, weight = block.n_subjects, rng.uniform(0.5, 2, block.n_subjects) if weighted else None
    block = replace(block, terms=rng.normal(size=(n, 2)), weight=weight)
    block = block.with_columns(**{CHANGES: rng.normal(size=(len(block.time), changing))})
    B, r, V = zip(*p.covariances(p.spec.curves, p.spec.residual.vector), strict=True)
    x = np.column_stack([np.ones(n), block.terms])[block.owners]
    x[:, 3 - changing :] += block.changes
    Z, r = (x[:, :, None] * np.vstack(B)[:, None]).reshape(len(x), -1), np.concatenate(r)
    white = linalg.block_diag(*(np.linalg.inv(np.linalg.cholesky(each)) for each in V))
    X, w = white @ Z, block.weights[block.owners]
    bread, squared = np.linalg.inv(X.T * w @ X), X.T * w**2 @ X
    left = np.eye(len(X)) - X @ bread @ X.T * w
    covariance, members = left @ left.T, np.eye(n)[block.owners]
    values, axes = np.linalg.eigh(covariance * (members @ members.T))
    assert values.min() > sandwich.ABSORBED
    stretched = axes / np.sqrt(values) @ axes.T @ (w[:, None] * X)
    gradients = members.T @ (stretched * (white @ r)[:, None])

    units = OwnValues(p.spec).units(block)
    if by_rows:
        units = units_of(block, Z, white.T @ X, white.T @ white @ r)
    found = sandwich.Sandwich(Scatter(0 * bread, 0 * bread, units, n), bread, squared, 1e9, True)
    assert_allclose(found.meat, gradients.T @ gradients, rtol=1e-4, atol=1e-4)

    def df(weights):
        loads = (members[:, :, None] * (stretched @ weights)[:, None]).reshape(len(X), -1)
        moments = loads.T @ covariance @ loads
        return moments.trace() ** 2 / np.square(moments).sum()

    weights = bread @ rng.normal(size=(len(bread), 14))
    assert_allclose(found.each_df(weights)[0], [df(each[:, None]) for each in weights.T], 1e-4)
    for count in (2, 14):
        assert_allclose(found.joint_df(weights[:, :count]), df(weights[:, :count]), 1e-4)


@pytest.mark.parametrize("units", [40, 200])
def test_the_top_units_matrices_are_combined_alike_among_few_and_many(units):
    rng = np.random.default_rng(0)
    matrices, loads = rng.normal(size=(units, 3, 5)), rng.normal(size=(2, 32, 4, 3))
    top = np.array([rng.permutation(units)[:32] for _ in loads])
    assert_allclose(sandwich._combined(matrices, top, loads), loads @ matrices[top])


def test_a_lift_is_its_dense_matrix():
    rng = np.random.default_rng(0)
    lift = Lift(rng.normal(size=(3, 3)), [rng.normal(size=(4, k)) for k in (2, 1, 4)])
    dense = np.kron(lift.axes, np.eye(4)) @ linalg.block_diag(*lift.shapes)
    assert_allclose(lift.up(np.eye(7)), dense)
    assert_allclose(lift.down(np.eye(12)), dense.T)
    assert_allclose(lift.outer(lift.inner(np.eye(12))), dense @ dense.T @ dense @ dense.T)
