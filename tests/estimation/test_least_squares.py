"""The paper's scores and updates against plain NumPy transcriptions."""

import numpy as np
import pytest
from problems import Problem, close, problems
from scipy import linalg, optimize

from soapxr._core.block import Block
from soapxr._core.passes import over
from soapxr._estimation.paper.qcqp import minimise_on_sphere, update_components
from soapxr._estimation.paper.sums import least_squares_sums, scores_of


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
    block = Block(np.array([0, 5]), np.array([3.0, 3, 3, 6, 6]), np.array([1.0, 2, 4, 0, 1]))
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
