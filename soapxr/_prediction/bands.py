"""What widens a band beyond the model's own variance: the subject's noise, and the fit's error."""

import numpy as np
from scipy import special

from soapxr._core.simultaneous import stretch
from soapxr._estimation.calibration import NORMAL_DF
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._types import Array

TIMES_AT_ONCE = 512  # each takes a number for every spline and every pair of fitted curves


def band_deviation(
    fitted: VariableFit, splines: Array, variance: Array, fitting: Array, factor: Array
) -> Array:
    """From the variances of the true value and of fitting, and `variance_factor`; time is last."""
    # A subject's own noise says little about times far from its values.
    overall = _overall(fitted, splines)
    unknown = np.minimum(variance / (overall + 1e-300), 1)
    variance = variance * factor / (1 + (factor - 1) * unknown)
    variance += factor * hidden_covariance(fitted, np.zeros(1))
    return np.asarray(np.sqrt(np.maximum(variance + fitting, 0)))


def shared_deviation(
    fitted: VariableFit, splines: Array, variance: Array, fitting: Array, factor: Array
) -> Array:
    """`band_deviation` for (subject, time) where the factor is (subject, 1), in one loop."""
    from soapxr._kernels.bands import deviations

    hidden = hidden_covariance(fitted, np.zeros(1)).item()
    return deviations(variance, fitting, factor[:, 0], _overall(fitted, splines), hidden)


def _overall(fitted: VariableFit, splines: Array) -> Array:
    """The variance of the true value at each time, where nothing is known of the subject."""
    serial = sum(fitted.estimate.residual.variances) * fitted.basis.scale**2
    return np.asarray(np.square(splines @ fitted.estimate.curves[:, 1:]).sum(axis=1) + serial)


def stretches(covariance: Array, deviation: Array, gap: Array, half: Array, level: float) -> Array:
    """(subject, 1): the factors that make pointwise bands simultaneous."""
    subjects = zip(covariance, deviation, gap, half, strict=True)
    return np.array([stretch(*subject, level) for subject in subjects])[:, None]


def variance_factor(curves: CurvePosterior, levels: Array | float) -> Array:
    """(subject, level): the factor on a variance for a subject's own noise and its uncertainty."""
    calibration, tails = curves.fitted.calibration, (1 + np.atleast_1d(levels)) / 2
    factor, df = (
        each[:, None] for each in calibration.noise_distribution.by_subject(curves.posterior)
    )

    def widening(df: Array | float) -> Array:
        return np.asarray((special.stdtrit(df, tails) / special.ndtri(tails)) ** 2)

    factor = factor * (1 + 0 * tails if calibration.df == NORMAL_DF else widening(calibration.df))
    return factor if calibration.noise_distribution.df == NORMAL_DF else factor * widening(df)


def hidden_covariance(fitted: VariableFit, gaps: Array) -> Array:
    """On the fit's scale, of the true variation that the fit may have taken for noise."""
    (share, reach), basis = fitted.calibration.hidden, fitted.basis
    variance = share * fitted.estimate.residual.noise * basis.scale**2
    return np.asarray(variance * np.exp(-np.abs(gaps) / (reach * basis.length)))


def from_fitting(curves: CurvePosterior) -> Array:
    """Per subject, the covariance that the fitted curves' own error gives its coefficients."""
    moments, covariances = _errors_of_fitting(curves)
    loadings = curves.fitted.estimate.curves[:, 1:]
    left = np.eye(len(loadings)) - loadings @ corrections(curves)
    return np.asarray(left @ np.tensordot(moments, covariances, 1) @ left.swapaxes(1, 2))


def fitting_variance(curves: CurvePosterior, splines: Array) -> Array:
    """(subject, time): what `from_fitting` gives the values, without forming its matrices."""
    from soapxr._kernels.bands import fitting_corrections

    (moments, covariances), block = _errors_of_fitting(curves), curves.block
    rows, gains = _splines_at_rows(curves), curves.posterior.score_gains()
    pushed, inner = fitting_corrections(
        block.offsets, rows, gains, moments, covariances.swapaxes(0, 1)
    )
    amounts = np.hstack([moments, inner.reshape(len(inner), -1)])
    result = np.empty((len(amounts), len(splines)))
    for start in range(0, len(splines), TIMES_AT_ONCE):
        at, out = splines[start : start + TIMES_AT_ONCE].T, result[:, start : start + TIMES_AT_ONCE]
        loadings, count = curves.fitted.estimate.curves[:, 1:].T @ at, at.shape[1]
        squares = (loadings[:, None] * loadings).reshape(-1, count)
        np.matmul(amounts, np.vstack([(covariances @ at * at).sum(axis=1), squares]), out=out)
        out += pushed.reshape(len(pushed), -1) @ (-2 * loadings[:, None] * at).reshape(-1, count)
    return result


def _errors_of_fitting(curves: CurvePosterior) -> tuple[Array, Array]:
    """A subject's curve has the error covariance moments (subject, pair) @ (pair, spline, spline).

    The pairs are those among the mean and the loadings, and those among the effects.
    """
    fitted, size = curves.fitted, curves.fitted.basis.size
    extended = np.column_stack([np.ones(curves.n_subjects), curves.z])
    products = extended[:, :, None] * extended[:, None, :]
    products[:, 1:, 1:] += curves.posterior.variance
    parts = [(products, fitted.curve_covariance)]
    if fitted.effects:
        parts.append((curves.terms[:, :, None] * curves.terms[:, None], fitted.effects.covariance))
    moments, covariances = [], []
    for products, covariance in parts:
        count = products.shape[1]
        j, k = np.tril_indices(count)
        blocks = covariance.reshape(count, size, count, size)[j, :, k]
        moments.append(products[:, j, k] * np.where(j == k, 0.5, 1))
        covariances.append(blocks + blocks.swapaxes(1, 2))
    return np.hstack(moments), np.vstack(covariances)


def _splines_at_rows(curves: CurvePosterior) -> tuple[Array, Array]:
    """Each row's first spline that is not zero, and the values of that one and the next three."""
    if not len(time := curves.block.time):
        return np.zeros(0, np.int64), np.zeros((0, 4))
    splines = curves.fitted.basis.sparse(time)
    return splines.indices[::4].astype(np.int64), splines.data.reshape(-1, 4)


def corrections(curves: CurvePosterior) -> Array:
    """(subject, loading, spline): how a subject's z moves with a spline added to its values."""
    (first, values), gains = _splines_at_rows(curves), curves.posterior.score_gains()
    size, count = curves.fitted.basis.size, curves.n_subjects
    cells = (curves.block.owners * size + first)[:, None] + np.arange(4)
    sums = [
        np.bincount(cells.ravel(), (values * g[:, None]).ravel(), count * size) for g in gains.T
    ]
    return np.reshape(sums, (-1, count, size)).swapaxes(0, 1)
