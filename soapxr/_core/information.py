"""The information matrix of the shrinkage likelihood, from a sample of subjects (equation 10).

This is the average information of Gilmour, Thompson and Cullis. For a parameter p of the covariance
V, let w_p = dV/dp alpha; then the information about p and q is w_p' V^-1 w_q / 2. A coefficient j
of loading m has w = B_j z_m + L_m s_j, with s = B' alpha, so W = B' V^-1 B gives all of theirs.
"""

from typing import NamedTuple

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.parameter_layout import ParameterLayout
from soapxr._core.posterior import SubjectPosterior, posterior_of
from soapxr._core.specification import Specification, StudentT
from soapxr._core.sums import added, stacked
from soapxr._types import Array

ROWS = 4096  # at once, so that they stay in cache


class InformationSums(NamedTuple):
    """Sums over subjects."""

    expected: Array  # W
    observed: Array  # omega s s', which is W on average
    loadings: Array  # (loading, loading, spline, spline)
    mixed: Array  # (loading * spline, theta)
    theta: Array
    unexplained: Array  # S


def information(
    spec: Specification, student_t: StudentT, sample: Block, n_subjects: float
) -> Array:
    """In the order of `ParameterLayout`, for a cohort of `n_subjects`."""
    sums, count = information_sums_of(spec, student_t, sample), sample.weights.sum()
    # The information about a loading vanishes with the loading. What then curves the likelihood is
    # how much less the residuals vary than the model expects.
    idle = sums.unexplained[:, :, None, None] / count * _shortfall(sums.expected, sums.observed)
    # It also vanishes as loadings grow far too large, and steps would then overshoot.
    C = spec.curves[:, 1:]
    own = C.T @ sums.expected @ C + 1e-9 * count * np.eye(spec.rank)
    lift = np.linalg.solve(own, C.T @ sums.expected)
    slack = lift.T @ _shortfall(own, 2 * C.T @ sums.observed @ C) @ lift
    idle += 2 * np.eye(spec.rank)[:, :, None, None] * slack
    mean, loadings, _, theta = ParameterLayout.of(spec)
    result = np.zeros((theta.stop, theta.stop))
    result[mean, mean], result[theta, theta] = sums.expected, sums.theta
    result[loadings, loadings] = stacked(sums.loadings + idle)
    result[loadings, theta], result[theta, loadings] = sums.mixed, sums.mixed.T
    return np.asarray(result * (n_subjects / count))


def information_sums_of(spec: Specification, student_t: StudentT, sample: Block) -> InformationSums:
    return added([_sums(posterior_of(spec, part), student_t) for part in sample.runs(ROWS)])


def mean_information(spec: Specification, sample: Block, basis: Basis | None = None) -> Array:
    """`InformationSums.expected` alone, which is far quicker on a fine basis, or for another."""
    from soapxr._kernels.dense import cross

    basis = basis or spec.basis
    result = np.zeros((basis.size, basis.size))
    for part in sample.runs(ROWS * 16 // max(len(result), 16)):
        posterior, splines = (
            posterior_of(spec, part),
            basis.evaluate(part.time, np.eye(len(result))),
        )
        solved = posterior.solve(splines)
        result += (
            splines.T if part.weight is None else splines.T * part.weight[part.owners]
        ) @ solved
        shared = cross(part.offsets, posterior.columns, solved)[:, 1:]
        pushed = (part.weights[:, None, None] * posterior.variance) @ shared
        result -= shared.reshape(-1, len(result)).T @ pushed.reshape(-1, len(result))
    return (result + result.T) / 2


def _sums(posterior: SubjectPosterior, student_t: StudentT) -> InformationSums:
    from soapxr._kernels.information import information_sums

    block, S, C = posterior.block, posterior.variance, posterior.spec.curves[:, 1:]
    working = posterior.derivatives(posterior.alpha[:, None])[:, :, 0]
    extra, (size, rank) = np.vstack([working, posterior.left]).T, C.shape
    # A t distribution gives each subject its own scale, which absorbs some of the information.
    absorbed = 1 / (student_t.df(block.counts) + posterior.distance)
    shares = np.column_stack(
        [block.weights, block.weights * posterior.t_weight(student_t) / 2, absorbed]
    )
    width, theta = -(-(size + len(working) + 1) // 8) * 8, slice(size, size + len(working))
    pairs, mixed, plain = information_sums(
        block.offsets, width, C, posterior.z, S, shares, *posterior.gram_parts(extra)
    )
    pairs = pairs[..., :size]
    return InformationSums(
        plain[0, :size, :size],
        plain[1, :size, :size],
        pairs + pairs.transpose(1, 0, 3, 2) * (1 - np.eye(rank))[:, :, None, None],
        mixed[:, theta, :size].swapaxes(1, 2).reshape(rank * size, -1),
        plain[2, theta, theta],
        np.einsum("i,ijk->jk", block.weights, S),
    )


def _shortfall(expected: Array, observed: Array) -> Array:
    """The positive part of expected - observed, in the metric of expected."""
    eigenvalues, axes = np.linalg.eigh(expected)
    root = np.sqrt(np.maximum(eigenvalues, 1e-10 * eigenvalues[-1]))
    ratio, rotation = np.linalg.eigh((axes / root).T @ observed @ (axes / root))
    back = (axes * root) @ rotation
    return np.asarray(back * np.maximum(1 - ratio, 0) @ back.T)
