"""What the error of the fitted covariance adds to that of the mean and the effects.

With exact values and constant covariates it adds nothing, to first order. But a censored value's
expectation depends on the variance, and so does the effect of a treatment that follows the values.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from soapxr._core.block import Block
from soapxr._core.information import information
from soapxr._core.observations import needs_sites
from soapxr._core.parameter_layout import ParameterLayout
from soapxr._core.passes import sums_and_alpha
from soapxr._core.penalty import Penalty
from soapxr._core.specification import NORMAL, Residual, Specification
from soapxr._covariates.offset import Offset
from soapxr._covariates.sums import total_gradient
from soapxr._covariates.unsmoothed import Frame, Unsmoothed
from soapxr._types import Array

ROWS = 12_000  # of the sample
STEP = 0.1  # of the differences, in the sample's standard errors
RIDGE = 10.0  # keeps a step small along a rotation of the loadings, which changes nothing
LEAST_SHARE = 0.2  # of the information that steers the fit, where noise makes the true one less


def depends_on_covariance(sample: Block) -> bool:
    return needs_sites(sample) or bool(sample.changes.shape[1])


def added_variance(
    sample: Block,
    n_subjects: float,
    spec: Specification,
    penalty: Penalty,
    frame: Frame,
    fit: Unsmoothed,
) -> Array:
    """To the variance of the gradient: H C H', for the cross-Hessian H and the covariance C.

    The Hessians are differences of the gradient in the `sample`, which still has its effects.
    """
    sample = Offset(frame.basis, fit.curves[:, 1:]).subtract(sample.first(ROWS, 500))
    stands_for = n_subjects / sample.weights.sum()
    cells = [(own, part) for own, _, part in spec.by_cell(sample)]
    return np.asarray(sum(_of_cell(*each, stands_for, penalty, frame, fit) for each in cells))


def _of_cell(
    spec: Specification,
    sample: Block,
    stands_for: float,
    penalty: Penalty,
    frame: Frame,
    fit: Unsmoothed,
) -> Array:
    """Of subjects that share their variances."""
    n_subjects, layout = stands_for * sample.weights.sum(), ParameterLayout.of(spec)
    own = slice(layout.mean.stop, None)
    root = penalty.roots(spec.basis, n_subjects)[0][1]
    on_theta = np.diag(penalty.on_residual(spec.residual)[2])
    prior = linalg.block_diag(np.kron(np.eye(spec.rank), root.T @ root), on_theta)
    prior += RIDGE * np.eye(len(prior))
    steering = information(spec, NORMAL, sample, n_subjects)[own, own]
    values, axes = np.linalg.eigh(steering + stands_for * RIDGE * np.eye(len(prior)) + prior)
    axes = axes / np.sqrt(np.maximum(values, RIDGE))
    sample, size = replace(sample, weight=sample.weights * stands_for), STEP * stands_for**0.5

    def gradients(change: Array) -> Array:
        loadings, theta = np.split(change, [spec.curves[:, 1:].size])
        curves = spec.curves + np.pad(loadings.reshape(spec.rank, -1).T, [(0, 0), (1, 0)])
        residual = Residual.of(spec.residual.vector * np.exp(theta))
        moved = frame.carried(Specification(spec.basis, curves, residual))
        moved.curves[:, 0] = fit.curves[:, 0]
        sums, alpha = sums_and_alpha(moved, sample)
        rest = layout.vector(frame.carry.T @ sums.gradient, sums.residual_gradient)[own]
        return np.append(rest @ axes, total_gradient(frame.basis, sample, alpha))

    changes = np.array([gradients(size * axis) for axis in axes.T]) - gradients(0 * values)
    hessian, cross = np.hsplit(-changes / size, [len(values)])
    precision = (hessian + hessian.T) / 2 + axes.T @ prior @ axes - cross @ fit.bread @ cross.T
    values, axes = np.linalg.eigh(precision)
    cross = (axes / np.sqrt(np.maximum(values, LEAST_SHARE))).T @ cross
    return np.asarray(cross.T @ cross)
