"""The curvature of the shrinkage likelihood, from a sample of subjects (equation 10).

This is the average information of Gilmour, Thompson and Cullis. For a parameter p of the covariance
V, let w_p = dV/dp alpha; then the information about p and q is w_p' V^-1 w_q / 2. A coefficient j
of loading m has w = B_j z_m + L_m s_j, with s = B' alpha, so W = B' V^-1 B gives all of theirs.
"""

from typing import NamedTuple

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.conditioning import Conditioned
from soapxr._types import Array
from soapxr._updates.specification import Specification, Tail
from soapxr._updates.sums import added, stacked

CELLS = 2**18  # of subjects' matrices at once, so that they stay in cache


class Terms(NamedTuple):
    """Sums over subjects."""

    design: Array  # W
    observed: Array  # omega s s', which is W on average
    loadings: Array  # (loading, loading, spline, spline)
    mixed: Array  # (loading * spline, theta)
    theta: Array
    unexplained: Array  # S


def information(spec: Specification, tail: Tail, sample: Block, n_subjects: float) -> Array:
    """About the curves, one after another, and log theta, for a cohort of `n_subjects`."""
    terms, size = terms_of(spec, tail, sample), spec.basis.size
    count, end = sample.weights.sum(), spec.curves.size
    # The information about a loading vanishes with the loading. What then curves the likelihood is
    # how much less the residuals vary than the model expects.
    idle = terms.unexplained[:, :, None, None] / count * _shortfall(terms.design, terms.observed)
    # It also vanishes as loadings grow far too large, and steps would then overshoot.
    C = spec.curves[:, 1:]
    own = C.T @ terms.design @ C + 1e-9 * count * np.eye(spec.rank)
    lift = np.linalg.solve(own, C.T @ terms.design)
    slack = lift.T @ _shortfall(own, 2 * C.T @ terms.observed @ C) @ lift
    idle += 2 * np.eye(spec.rank)[:, :, None, None] * slack
    result = np.zeros((end + len(terms.theta),) * 2)
    result[:size, :size] = terms.design
    result[size:end, size:end] = stacked(terms.loadings + idle)
    result[size:end, end:], result[end:, size:end] = terms.mixed, terms.mixed.T
    result[end:, end:] = terms.theta
    return np.asarray(result * (n_subjects / count))


def terms_of(spec: Specification, tail: Tail, sample: Block) -> Terms:
    parts = sample.parts(CELLS // (spec.basis.size + 6) ** 2)
    return added([_terms(Conditioned(spec, part), tail) for part in parts])


def _terms(given: Conditioned, tail: Tail) -> Terms:
    block, z, S, C = given.block, given.z, given.variance, given.spec.curves[:, 1:]
    (size, rank), count = C.shape, len(z)
    working = given.derivatives(given.alpha[:, None])[:, :, 0]
    gram = given.spline_grams(np.vstack([working, given.left]).T.copy())
    s, toward = gram[:, :size, -1], gram[:, size:-1, -1]  # B' alpha, and w' alpha
    gram = gram[:, :-1, :-1]
    on_loadings = gram[:, :, :size] @ C
    WC = on_loadings @ S  # [B, w]' V^-1 L
    gram = gram - WC @ on_loadings.swapaxes(1, 2)
    W = gram[:, :size, :size].reshape(count, -1)

    # A t law lets each subject find its own scale; what that absorbs is taken off.
    half = block.weights * given.trust(tail) / 2
    absorbed = 1 / (tail.freedom(block.counts) + given.distance)
    zz, ss = z[:, :, None] * z[:, None], (s[:, :, None] * s[:, None]).reshape(count, -1)
    with_ss = np.eye(rank) - S - 4 * absorbed[:, None, None] * zz
    loadings = (half * zz.reshape(count, -1).T) @ W + (half * with_ss.reshape(count, -1).T) @ ss
    zs = (half[:, None, None] * z[:, :, None] * s[:, None]).reshape(count, -1)
    crossed = (zs.T @ WC[:, :size].reshape(count, -1)).reshape(rank, size, size, rank)
    loadings = loadings.reshape(rank, rank, size, size)
    loadings += crossed.transpose(0, 3, 2, 1) + crossed.transpose(3, 0, 1, 2)

    mixed = ((half * z.T) @ gram[:, :size, size:].reshape(count, -1)).reshape(rank, size, -1)
    by_spline = (half * s.T) @ WC[:, size:].reshape(count, -1)
    mixed += by_spline.reshape(size, -1, rank).transpose(2, 0, 1)
    theta = np.tensordot(half, gram[:, size:, size:], 1)
    return Terms(
        (block.weights @ W).reshape(size, size),
        (2 * half @ ss).reshape(size, size),
        loadings,
        mixed.reshape(rank * size, -1) - 2 * (absorbed * zs.T) @ toward,
        theta - (half * absorbed * toward.T) @ toward,
        np.tensordot(block.weights, S, 1),
    )


def _shortfall(expected: Array, observed: Array) -> Array:
    """The positive part of expected - observed, in the metric of expected."""
    spread, axes = np.linalg.eigh(expected)
    root = np.sqrt(np.maximum(spread, 1e-10 * spread[-1]))
    ratio, turn = np.linalg.eigh((axes / root).T @ observed @ (axes / root))
    back = (axes * root) @ turn
    return np.asarray(back * np.maximum(1 - ratio, 0) @ back.T)
