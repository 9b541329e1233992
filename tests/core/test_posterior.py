"""The plain kernel against dense formulas, and the vector kernel against the plain one."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example
from numpy.testing import assert_allclose
from problems import Problem, close, problems

from soapxr._core.information import information_sums_of
from soapxr._core.passes import extremes, over, shrinkage_sums
from soapxr._core.penalty import FIRST_WEIGHTS, Anchor, Penalty
from soapxr._core.posterior import SubjectPosterior
from soapxr._core.specification import NORMAL, StudentT
from soapxr._core.sums import stacked
from soapxr._estimation.newton import LocalModel
from soapxr._outliers.detector import from_cohort

TAIL = StudentT(4, 0.5)


@problems
@example(seed=2, rank=3, size=12, longest=700)
def test_the_vector_kernel_gives_the_plain_kernels_sums(seed, rank, size, longest):
    p = Problem(seed, rank, size, longest)
    block = replace(p.block, weight=np.random.default_rng(seed).uniform(0, 3, p.block.n_subjects))
    plain = SubjectPosterior(p.spec, block)
    for found, expected in zip(
        shrinkage_sums(over(block), p.spec, TAIL), plain.sums(TAIL), strict=True
    ):
        close(found, expected)
    miss, variance = plain.leave_one_out()
    worst = block.by_subject(
        np.column_stack([from_cohort(plain) ** 2, miss**2 / variance]), np.maximum
    )
    close(extremes(p.spec, block)[block.counts < 700], worst[block.counts < 700])


@pytest.mark.parametrize("seed", range(3))
def test_the_sums_are_the_likelihood_and_its_gradient(seed):
    p = Problem(seed, 2, 7, 30)
    curves, theta = p.spec.curves, p.spec.residual.vector
    sums = SubjectPosterior(p.spec, p.block).sums(TAIL)
    close(sums.deviance, p.deviance(curves, theta, TAIL))

    def slope(h, tail):
        dc, dt = h[: curves.size].reshape(curves.shape), np.exp(h[curves.size :])
        reduction = p.deviance(curves - dc, theta / dt, tail) - p.deviance(
            curves + dc, theta * dt, tail
        )
        return reduction / 4e-5

    steps = 1e-5 * np.eye(curves.size + len(theta))
    trusted = np.column_stack([sums.t_weighted_gradient, sums.gradient[:, 1:]])
    expected = [slope(h, TAIL) for h in steps]
    assert_allclose(np.append(trusted, sums.residual_gradient), expected, rtol=1e-5, atol=1e-5)
    assert_allclose(sums.gradient[:, 0], [slope(h, NORMAL) for h in steps[:21:3]], atol=1e-4)


@problems
def test_predictions_match_dense_conditioning(seed, rank, size, longest):
    p = Problem(seed, rank, size, min(longest, 70))
    seen = np.arange(len(p.block.time)) % 4 != 1
    given, row = SubjectPosterior(p.spec, p.block, seen), 0
    (miss, variance), (departure, unknown) = given.leave_one_out(), given.blup()
    for _, r, V in p.covariances(p.spec.curves, p.spec.residual.vector):
        mine, signal = seen[row : row + len(r)], V - 0.4 * np.eye(len(r))
        gain = np.linalg.solve(V[mine][:, mine], signal[mine]).T
        assert_allclose(departure[row : row + len(r)], gain @ r[mine], atol=1e-8)
        assert_allclose(
            unknown[row : row + len(r)], np.diag(signal - gain @ signal[mine]), atol=1e-8
        )
        precision = np.linalg.inv(V[mine][:, mine])
        assert_allclose(variance[row : row + len(r)][mine], 1 / np.diag(precision))
        assert_allclose((miss / variance)[row : row + len(r)][mine], precision @ r[mine], atol=1e-8)
        row += len(r)


def test_the_information_is_the_average_information():
    p = Problem(2, 2, 7, 30)
    curves, theta = p.spec.curves, p.spec.residual.vector
    moved = []
    for h in 1e-6 * np.eye(14 + len(theta)):
        dc = np.column_stack([np.zeros(7), h[:14].reshape(2, 7).T])
        moved.append([V for *_, V in p.covariances(curves + dc, theta * np.exp(h[14:]))])
    expected, design = 0, 0
    for i, (B, r, V) in enumerate(p.covariances(curves, theta)):
        alpha, nu = np.linalg.solve(V, r), TAIL.df(len(r))
        w = np.column_stack([(each[i] - V) / 1e-6 @ alpha for each in moved])
        inner = w.T @ np.linalg.solve(V, w) - np.outer(alpha @ w, alpha @ w) / (nu + r @ alpha)
        expected = expected + (nu + len(r)) / (nu + r @ alpha) * inner / 2
        design = design + B.T @ np.linalg.solve(V, B)
    terms = information_sums_of(p.spec, TAIL, p.block.filled())
    found = np.block([[stacked(terms.loadings), terms.mixed], [terms.mixed.T, terms.theta]])
    assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
    close(terms.expected, design)


def test_the_local_models_slope_includes_the_penaltys():
    p = Problem(5, 2, 7, 8)
    estimate, penalty = (
        p.estimate.principal(p.basis),
        Penalty(FIRST_WEIGHTS, 0.01, (Anchor(2, 1, 1),)),
    )
    sums = shrinkage_sums(over(p.block), estimate.specification(p.basis), NORMAL)
    local = LocalModel(p.basis, estimate, sums, np.eye(21 + 5), penalty)

    def objective(e):
        return p.deviance(e.curves, e.residual.vector, NORMAL) + local.penalty_at(e)

    step = local.step(damping=1e6)
    assert objective(estimate) - objective(step.estimate) == pytest.approx(
        step.predicted_reduction, rel=2e-3
    )
