"""Variation that a cohort is too small to show, or to rule out.

The estimate of a faint variance is often 0, which would make every subject's slope seem known. So
such a variance takes its posterior mean, under a flat prior on its standard deviation.
"""

import numpy as np
from scipy import linalg

from soapxr._core.algebra import inverse
from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.penalty import Anchor
from soapxr._core.posterior import SubjectPosterior
from soapxr._estimation.estimator import EstimatorResult
from soapxr._estimation.variances.likelihood import symmetric_axes
from soapxr._types import Array

DEGREE = 2  # of the polynomials that may be missing from the loadings
NEW = 0.3  # the share of a polynomial that the loadings must lack
FAINT = 4.0  # standard errors; the posterior mean of a larger variance is its estimate
CLEAR = 3.0  # standard errors
SLIGHT = 0.04  # of the variance with which a subject shows a shape; less is not added
PRIOR_ODDS = 3.0  # that there is no variation at all beyond that in two directions


def with_faint(
    posterior: SubjectPosterior, result: EstimatorResult, anchors: tuple[Anchor, ...], whole: bool
) -> tuple[EstimatorResult, float]:
    """Also the largest share of a subject's uncertainty in some shape that was added."""
    basis = posterior.spec.basis
    shapes = _missing_shapes(basis, result.estimate, posterior.block, anchors)
    covariance, noise, added = _lifted(posterior, shapes, whole)
    if not added:
        return result, 0.0
    result, (values, axes) = widened(result, basis, shapes, False), np.linalg.eigh(covariance)
    factor = result.estimate.factor @ (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
    residual = result.estimate.residual.scaled(noise)
    estimate = result.estimate._replace(factor=factor, residual=residual)
    return result._replace(estimate=estimate, noise=residual.total), added


def _missing_shapes(
    basis: Basis, estimate: Estimate, sample: Block, anchors: tuple[Anchor, ...]
) -> Array:
    """(spline, shape): of low polynomials that are 0 at any anchors, what the loadings lack."""
    places = basis.position(np.quantile(sample.time, np.linspace(0, 1, 41)))
    seen, grid = basis.at(places), np.linspace(0, 1, 4 * basis.size)
    grid = np.interp(grid, np.linspace(0, 1, len(basis.breaks)), basis.breaks)
    zero = np.prod(grid[:, None] - basis.position(np.array([a.time for a in anchors])), axis=1)
    powers = zero[:, None] * np.vander(grid, max(DEGREE + 1 - len(anchors), 0), increasing=True)
    shapes = np.linalg.lstsq(basis.at(grid), powers)[0]
    shapes = shapes @ np.linalg.pinv(np.linalg.qr(seen @ shapes, mode="r"), 1e-6)
    found = estimate.curves[:, 1:]
    for shape in shapes.T:
        shape = shape - found @ np.linalg.lstsq(seen @ found, seen @ shape, 1e-3)[0]
        if np.square(seen @ shape).sum() > NEW and found.shape[1] < basis.size:
            found = np.column_stack([found, shape])
    return found[:, estimate.rank :]


def _lifted(posterior: SubjectPosterior, shapes: Array, whole: bool) -> tuple[Array, float, float]:
    """The covariance of z and the shapes' amounts, the noise's factor, and the largest gain."""
    spec, block, weights = posterior.spec, posterior.block, posterior.block.weights
    columns = np.hstack([posterior.columns[:, 1:], spec.basis.evaluate(block.time, shapes)])
    s, W = posterior.against(columns)
    now = np.diag(1.0 * (np.arange(s.shape[1]) < spec.rank))
    axes, sizes = _directions(np.tensordot(weights / weights.sum(), W, 1), spec.rank)
    s, W, rank = s @ axes, axes.T @ W @ axes, len(sizes)

    # One step of Fisher scoring, in the covariance and in the factor on the noise.
    basis, flat = symmetric_axes(rank), W.reshape(len(W), -1)
    rest = (W - W * sizes @ W).reshape(len(W), -1)
    fourth = (flat.T * weights @ flat).reshape([rank] * 4).swapaxes(1, 2).reshape(rank**2, -1)
    of_noise = np.maximum(posterior.residual_df - rest[:, :: rank + 1] @ sizes, 0)
    mixed = basis @ (weights @ rest)
    information = np.block(
        [[basis @ fourth @ basis.T, mixed[:, None]], [mixed, weights @ of_noise]]
    )
    excess = (s.T * weights @ s).ravel() - weights @ flat
    gradient = np.append(basis @ excess, weights @ (posterior.squares - posterior.residual_df))
    covariance = 2 * inverse(information + np.eye(len(information)))
    step, gains, factor = covariance @ gradient / 2, np.zeros(rank), 1.0
    for k, place in enumerate(basis[:, :: rank + 1].argmax(axis=0)):
        error = covariance[place, place] ** 0.5
        # A sample is less sure than its cohort, so it adds only what it clearly shows.
        if sizes[k] < FAINT * error and (whole or step[place] > CLEAR * error):
            odds = PRIOR_ODDS * (k >= DEGREE)
            gains[k] = max(_mean(sizes[k] + step[place], error, sizes[k], odds) - sizes[k], 0)
            gains[k] *= gains[k] > SLIGHT
            factor += gains[k] * covariance[-1, place] / error**2
    return now + axes * gains @ axes.T, max(factor, 0.5), float(gains.max(initial=0))


def _directions(shown: Array, rank: int) -> tuple[Array, Array]:
    """Whose errors are uncorrelated, and the share of their variance that the model has as true.

    Those of the first `rank` columns come first, largest first, and each further one adds its own.
    """
    sizes, turn = (each[..., ::-1] for each in np.linalg.eigh(shown[:rank, :rank]))
    turn = linalg.block_diag(turn[:, sizes > 1e-6], np.eye(len(shown) - rank))
    root = np.linalg.cholesky(turn.T @ shown @ turn + 1e-9 * np.eye(turn.shape[1]))
    return turn @ np.linalg.inv(root).T, np.append(sizes[sizes > 1e-6], np.zeros(len(shown) - rank))


def _mean(estimate: float, error: float, now: float, odds: float) -> float:
    """Of a variance, in units in which the subjects' errors and `now` add up to 1."""
    roots = np.linspace(0, (max(estimate, 0) + 8 * error) ** 0.5, 200)
    errors = max(1 - now, 0.05)
    totals = (errors + roots**2) / max(errors + estimate, 0.05)
    logs = -(np.log(totals) + 1 / totals - 1) / error**2
    weights = np.exp(logs - logs.max()) * roots[1]
    return float(weights @ roots**2 / (weights.sum() + odds * weights[0] / roots[1]))


def widened(
    result: EstimatorResult, basis: Basis, shapes: Array, reported: bool
) -> EstimatorResult:
    """With the shapes as further loadings. They come last among the components."""
    estimate, count = result.estimate, shapes.shape[1]
    estimate = estimate._replace(
        components=np.hstack([estimate.components, shapes]),
        mean=np.pad(estimate.mean, (0, count)),
        factor=linalg.block_diag(estimate.factor, np.eye(count)),
    )
    estimate = estimate.restated(*basis.orthonormalise(estimate.components, result.domain))
    return result._replace(
        estimate=estimate,
        score_mean=estimate.mean,
        curve_covariance=np.pad(result.curve_covariance, (0, shapes.size)),
        unreported=0 if reported else result.unreported + count,
    )
