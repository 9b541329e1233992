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

ROWS = 4096  # at once, so that they stay in cache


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
    return added([_terms(Conditioned(spec, part), tail) for part in sample.runs(ROWS)])


def _terms(given: Conditioned, tail: Tail) -> Terms:
    from soapxr._kernels.information import information_sums

    block, S, C = given.block, given.variance, given.spec.curves[:, 1:]
    working = given.derivatives(given.alpha[:, None])[:, :, 0]
    extra, (size, rank) = np.vstack([working, given.left]).T, C.shape
    # A t law lets each subject find its own scale; what that absorbs is taken off.
    absorbed = 1 / (tail.freedom(block.counts) + given.distance)
    shares = np.column_stack([block.weights, block.weights * given.trust(tail) / 2, absorbed])
    width, theta = -(-(size + len(working) + 1) // 8) * 8, slice(size, size + len(working))
    pairs, mixed, plain = information_sums(
        block.offsets, width, C, given.z, S, shares, *given.gram_parts(extra)
    )
    pairs = pairs[..., :size]
    return Terms(
        plain[0, :size, :size],
        plain[1, :size, :size],
        pairs + pairs.transpose(1, 0, 3, 2) * (1 - np.eye(rank))[:, :, None, None],
        mixed[:, theta, :size].swapaxes(1, 2).reshape(rank * size, -1),
        plain[2, theta, theta],
        np.einsum("i,ijk->jk", block.weights, S),
    )


def _shortfall(expected: Array, observed: Array) -> Array:
    """The positive part of expected - observed, in the metric of expected."""
    spread, axes = np.linalg.eigh(expected)
    root = np.sqrt(np.maximum(spread, 1e-10 * spread[-1]))
    ratio, turn = np.linalg.eigh((axes / root).T @ observed @ (axes / root))
    back = (axes * root) @ turn
    return np.asarray(back * np.maximum(1 - ratio, 0) @ back.T)
