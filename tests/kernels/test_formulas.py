"""The kernels and updates against plain NumPy transcriptions of the formulas."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize
from scipy.interpolate import BSpline

from soapxr._blocks.block import Block
from soapxr._blocks.passes import least_squares_sums, over, shrinkage_sums
from soapxr._cohort.ragged import offsets_of
from soapxr._fit.information import Information
from soapxr._fit.least_squares import scores_of
from soapxr._updates.basis import Basis
from soapxr._updates.em import em_update
from soapxr._updates.estimate import Estimate
from soapxr._updates.newton import LocalModel
from soapxr._updates.predictor import Predictor
from soapxr._updates.qcqp import minimise_on_sphere, update_components

problems = given(
    seed=st.integers(0, 10**6),
    rank=st.integers(1, 5),
    size=st.integers(6, 12),
    longest=st.sampled_from([8, 70, 700]),
)


def close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


class Problem:
    def __init__(self, seed, rank, size, longest):
        rng = np.random.default_rng(seed)
        counts = rng.permutation(np.append(rng.integers(0, 12, 36), [longest, 1, 0]))
        times = [np.sort(rng.uniform(2, 7, n)) for n in counts]
        time, value = np.concatenate(times), rng.normal(3, 2, counts.sum())
        self.block = Block.build(offsets_of(counts), time, value)
        self.basis = basis = Basis.spanning(time, size, (2.0, 7.0), 2.0)
        self.splines = BSpline(np.pad(basis.breaks, 3, mode="edge"), np.eye(size), 3)
        self.subjects = [
            (self.splines((t - 2) / 5), y / 2)
            for t, y in zip(times, np.split(value, counts.cumsum()[:-1]), strict=True)
            if len(t)
        ]
        self.gram, self.rough = self.integral(0), self.integral(2)
        beta = basis.smoothest(rank) + 0.2 * rng.normal(size=(size, rank))
        beta = beta @ np.linalg.inv(np.linalg.cholesky(beta.T @ self.gram @ beta)).T
        self.estimate = Estimate(beta, rng.normal(size=rank), rng.normal(size=(rank, rank)), 0.4)
        self.penalty = rng.uniform(0, 1e-4, rank)

    def integral(self, derivative):
        def product(u):
            return np.outer(self.splines(u, derivative), self.splines(u, derivative))

        return integrate.quad_vec(product, 0, 1, points=self.basis.breaks)[0]

    def deviance(self, mean, loadings, noise):
        total = 0
        for B, y in self.subjects:
            V = B @ loadings @ loadings.T @ B.T + noise * np.eye(len(y))
            total += np.linalg.slogdet(V)[1] + (y - B @ mean) @ np.linalg.solve(V, y - B @ mean)
        return total


@problems
@example(seed=0, rank=3, size=12, longest=700)
def test_shrinkage_pass_and_update(seed, rank, size, longest):
    p = Problem(seed, rank, size, longest)
    beta, m, F, s2 = p.estimate
    H, g, first, second, squares = 0, 0, 0, 0, 0
    for B, y in p.subjects:
        psi = B @ beta
        V = F @ np.linalg.inv(np.eye(rank) + F.T @ psi.T @ psi @ F / s2) @ F.T
        a = m + V @ psi.T @ (y - psi @ m) / s2
        E = np.outer(a, a) + V
        H, g = H + np.kron(E, B.T @ B), g + np.kron(a, B.T @ y)
        first, second, squares = first + a, second + E, squares + y @ y
    n, N = len(p.subjects), len(p.block.time)

    sums = shrinkage_sums(over(p.block), p.basis, p.estimate, normal=True)
    close(np.block([list(row) for row in sums.normal]), H)
    close(sums.deviance, p.deviance(beta @ m, beta @ F, s2))
    assert (sums.n_subjects, sums.n_observations) == (n, N)

    b = np.linalg.solve(H + np.kron(np.diag(p.penalty), p.rough), g)
    new = b.reshape(rank, size).T
    found = em_update(p.basis, p.estimate, sums, p.penalty)
    close(found.noise, (squares - 2 * b @ g + b @ H @ b) / N)
    close(found.components @ found.mean, new @ first / n)
    close(found.curves @ found.curves.T, new @ second @ new.T / n)
    close(found.components.T @ p.gram @ found.components, np.eye(rank))
    moment = found.mixing @ found.mixing.T
    close(moment, np.diag(np.sort(np.diag(moment))[::-1]))


@problems
def test_least_squares_pass_and_update(seed, rank, size, longest):
    p = Problem(seed, min(rank, 3), size, longest)
    beta, n = p.estimate.components.copy(), len(p.subjects)
    scores = [np.linalg.lstsq(B @ beta, y)[0] for B, y in p.subjects]
    pairs = list(zip(p.subjects, scores, strict=True))
    H = sum(np.multiply.outer(np.outer(a, a), B.T @ B) / (n * len(y)) for (B, y), a in pairs)
    g = sum(np.outer(a, B.T @ y) / (n * len(y)) for (B, y), a in pairs)

    sums = least_squares_sums(over(p.block), p.basis, beta, literal=True)
    close(sums.normal / n, H)
    close(sums.loss, np.mean([np.mean((y - B @ beta @ a) ** 2) for (B, y), a in pairs]))

    found = update_components(p.basis, beta, sums, p.penalty, range(len(g)))
    for m in range(len(g)):
        others = [k for k in range(len(g)) if k != m]
        Z = linalg.null_space(beta[:, others].T @ p.gram) if others else np.eye(size)
        A, G = Z.T @ (H[m, m] + p.penalty[m] * p.rough) @ Z, Z.T @ p.gram @ Z
        values, vectors = linalg.eigh(A, G)
        b = vectors.T @ Z.T @ (g[m] - sum(H[m, k] @ beta[:, k] for k in others))
        gaps = values - values[0]
        shift = optimize.brentq(
            lambda s, b=b, gaps=gaps: np.linalg.norm(b / (gaps + s)) - 1,
            1e-14,
            1e12,
            xtol=1e-300,
            maxiter=999,
        )
        beta[:, m] = Z @ vectors @ (b / (gaps + shift))
    close(found, beta)


@problems
def test_truncated_scores_use_two_fewer_components_than_values(seed, rank, size, longest):
    p = Problem(seed, rank, size, longest)
    found = scores_of(p.basis, p.estimate.components, p.block, literal=False)[p.block.counts > 0]
    for (B, y), scores in zip(p.subjects, found, strict=True):
        used = min(rank, max(1, len(y) - 2))
        close(
            scores,
            np.pad(np.linalg.lstsq(B @ p.estimate.components[:, :used], y)[0], (0, rank - used)),
        )


def test_repeated_times_give_the_minimum_norm_scores():
    p = Problem(0, 3, 8, 8)
    block = Block.build(np.array([0, 5]), np.array([3.0, 3, 3, 6, 6]), np.array([1.0, 2, 4, 0, 1]))
    design = p.splines((block.time - 2) / 5) @ p.estimate.components
    close(
        scores_of(p.basis, p.estimate.components, block, True)[0],
        np.linalg.pinv(design) @ block.value / 2,
    )


@pytest.mark.parametrize("linear", [[0, 0.1, 0.1], [0, 0, 0], [1, 2, 3]])
def test_the_sphere_problem_is_solved_globally_also_in_the_hard_case(linear):
    A, b = np.diag([1.0, 2, 5]), np.array(linear, float)
    x = minimise_on_sphere(A, b, np.array([0, 1.0, 0]))
    trials = np.random.default_rng(0).normal(size=(20000, 3))
    trials /= np.linalg.norm(trials, axis=1, keepdims=True)
    assert np.linalg.norm(x) == pytest.approx(1)
    assert x @ A @ x - 2 * b @ x <= ((trials @ A * trials).sum(1) - 2 * trials @ b).min() + 1e-12


def test_newton_slope_is_the_likelihood_gradient():
    p = Problem(3, 2, 7, 8)
    estimate = p.estimate.principal(p.basis)
    sums = shrinkage_sums(over(p.block), p.basis, estimate, normal=False)
    local = LocalModel(p.basis, estimate, sums, Information(p.block, p.basis).at(estimate, 39))

    def log_likelihood(change):
        moved = local.jacobian @ change
        curves = estimate.curves + moved[:-1].reshape(3, -1).T
        return -p.deviance(curves[:, 0], curves[:, 1:], estimate.noise * np.exp(moved[-1])) / 2

    numeric = [
        (log_likelihood(h) - log_likelihood(-h)) / 2e-6 for h in 1e-6 * np.eye(len(local.slope))
    ]
    assert_allclose(local.slope, numeric, rtol=1e-5, atol=1e-5)


@problems
def test_kalman_filter_matches_dense_conditioning(seed, rank, size, longest):
    p = Problem(seed, rank, size, min(longest, 70))
    predictor, block = Predictor(p.estimate.curves, 0.2, 0.7, 0.15), p.block
    value = np.where(np.arange(len(block.value)) % 4 == 1, np.nan, block.value)
    predicted, deviation = predictor.held_out(p.basis, block.offsets, block.time, value)
    for low, high in zip(block.offsets[:-1], block.offsets[1:], strict=True):
        u, y = (block.time[low:high] - 2) / 5, value[low:high] / 2
        curves = p.splines(u) @ predictor.curves
        V = (
            curves[:, 1:] @ curves[:, 1:].T
            + 0.7 * np.exp(-abs(u - u[:, None]) / 0.15)
            + 0.2 * np.eye(len(u))
        )
        for j in range(len(u)):
            seen = ~np.isnan(y) & (np.arange(len(u)) != j)
            weights = np.linalg.solve(V[seen][:, seen], V[seen, j])
            mean = curves[j, 0] + weights @ (y - curves[:, 0])[seen]
            assert predicted[low + j] == pytest.approx(2 * mean, abs=1e-8)
            assert deviation[low + j] == pytest.approx(2 * (V[j, j] - weights @ V[seen, j]) ** 0.5)
