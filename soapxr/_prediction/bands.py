"""What widens a band beyond the model's own variance: the subject's noise, and the fit's error."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from soapxr._core.own_variances import LEAST_NOISE_DF, NORMAL_DF, usual_widening
from soapxr._core.simultaneous import stretch
from soapxr._estimation.fitted import VariableFit
from soapxr._outliers.weighting import JumpEffect
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._types import Array

TIMES_AT_ONCE = 512  # each takes a number for every spline and every pair of fitted curves
DF_NODES = 24  # they interpolate a t quantile to nine digits


def band_deviation(
    curves: CurvePosterior, splines: Array, variance: Array, fitting: Array, factor: Array
) -> Array:
    """(subject, time), from the true value's and the fit's variances, and `variance_factor`."""
    from soapxr._kernels.bands import deviations

    return deviations(variance, fitting, factor[:, 0], *band_constants(curves, splines))


def band_constants(curves: CurvePosterior, splines: Array) -> tuple[Array, Array]:
    """The precision of the true values where nothing is known; each subject's hidden variance."""
    fitted, posterior = curves.fitted, curves.posterior
    noise = np.ones(curves.n_subjects) * posterior.own_noise
    if (own := fitted.estimate.variances) is not None:
        noise *= own.noise[posterior.variances.cells]
    serial = sum(fitted.estimate.residual.variances) * fitted.basis.scale**2
    overall = np.square(splines @ fitted.estimate.curves[:, 1:]).sum(axis=1) + serial
    return 1 / (overall + 1e-300), hidden_covariance(fitted, np.zeros(1)) * noise


def stretches(covariance: Array, deviation: Array, gap: Array, half: Array, level: float) -> Array:
    """(subject, 1): the factors that make pointwise bands simultaneous."""
    subjects = zip(covariance, deviation, gap, half, strict=True)
    return np.array([stretch(*subject, level) for subject in subjects])[:, None]


def variance_factor(curves: CurvePosterior, levels: Array | float) -> Array:
    """(subject, level): the factor on a variance for a subject's own noise and its uncertainty."""
    calibration, tails = curves.fitted.calibration, (1 + np.atleast_1d(levels)) / 2
    distribution, posterior = calibration.noise_distribution, curves.posterior
    common = 1 + 0 * tails if calibration.df == NORMAL_DF else _widening(calibration.df, tails)
    if (
        posterior.noise_df is not None
    ):  # it has that noise already, as wide as the usual level needs
        least, df = LEAST_NOISE_DF, posterior.noise_df
        factor = 1 / usual_widening(df)
    else:
        least, (factor, df) = distribution.df, distribution.by_subject(posterior)
    factor = np.outer(factor, common)
    if least == NORMAL_DF:
        return np.asarray(factor)
    terms = chebyshev.chebvander(2 * least / df - 1, DF_NODES - 1)
    return np.asarray(factor * np.exp(terms @ _log_widening(least, tuple(tails))))


def _widening(df: Array | float, tails: Array) -> Array:
    return np.asarray((special.stdtrit(df, tails) / special.ndtri(tails)) ** 2)


@lru_cache(16)
def _log_widening(least: float, tails: tuple[float, ...]) -> Array:
    """As a Chebyshev series in 2 least / df - 1, since a t quantile is slow to find."""
    nodes = chebyshev.chebpts1(DF_NODES)
    logs = np.log(_widening(2 * least / (1 + nodes[:, None]), np.array(tails)))
    return np.asarray(chebyshev.chebfit(nodes, logs, DF_NODES - 1))


def hidden_covariance(fitted: VariableFit, gaps: Array) -> Array:
    """On the fit's scale, of the true variation that the fit may have taken for noise."""
    (share, reach), basis = fitted.calibration.hidden, fitted.basis
    variance = share * fitted.estimate.residual.noise * basis.scale**2
    return np.asarray(variance * np.exp(-np.abs(gaps) / (reach * basis.length)))


def from_fitting(curves: CurvePosterior, subjects: Array | slice = slice(None)) -> Array:
    """Per subject, the covariance that the fitted curves' own error gives its coefficients."""
    moments, covariances = _errors_of_fitting(curves)
    loadings = curves.fitted.estimate.curves[:, 1:]
    posterior = curves.posterior
    gains = posterior.pull[subjects] @ posterior.on_loadings[subjects]
    left = np.eye(len(loadings)) - loadings @ gains
    return np.asarray(left @ np.tensordot(moments[subjects], covariances, 1) @ left.swapaxes(1, 2))


def fitting_variance(curves: CurvePosterior, splines: Array) -> Array:
    """(subject, time): what `from_fitting` gives the values, without forming its matrices."""
    from soapxr._kernels.bands import fitting_corrections

    (moments, covariances), block = _errors_of_fitting(curves), curves.block
    by_spline = covariances.swapaxes(0, 1)
    pushed, inner = fitting_corrections(block.offsets, *curves.row_gains, moments, by_spline)
    amounts = np.hstack([moments, inner.reshape(len(inner), -1)])
    result = np.empty((len(amounts), len(splines)))
    for start in range(0, len(splines), TIMES_AT_ONCE):
        at, out = splines[start : start + TIMES_AT_ONCE].T, result[:, start : start + TIMES_AT_ONCE]
        loadings, count = curves.fitted.estimate.curves[:, 1:].T @ at, at.shape[1]
        squares = (loadings[:, None] * loadings).reshape(-1, count)
        np.matmul(amounts, np.vstack([(covariances @ at * at).sum(axis=1), squares]), out=out)
        out += pushed.reshape(len(pushed), -1) @ (-2 * loadings[:, None] * at).reshape(-1, count)
    return result


def changes_variance(curves: CurvePosterior, times: Array, splines: Array) -> Array | float:
    """(subject, time): from the errors of the effects, where covariates leave a subject's mean."""
    if curves.raw.records is None or curves.fitted.effects is None:
        return 0.0
    changes, size = curves.changes_on(times), splines.shape[1]
    count = changes.shape[2]
    own = curves.fitted.effects.covariance[-count * size :, -count * size :]
    own = own.reshape(count, size, count, size)
    own = np.einsum("ts,jskr,tr->tjk", splines, own, splines, optimize=True)
    return np.asarray(np.einsum("itj,tjk,itk->it", changes, own, changes))


def added_variance(
    curves: CurvePosterior, times: Array, splines: Array, variance: Array
) -> tuple[Array, Array, JumpEffect]:
    """(subject, time): what the fit's errors and jumps add to the `variance`; and `jumps_on`."""
    share = fitting_share(curves, variance)
    result = fitting_variance(curves, splines)
    result *= share * share
    result += changes_variance(curves, times, splines)
    jumping, effect = curves.jumps_on(times)
    result[jumping] += effect.within**2
    return result, jumping, effect


def fitting_share(curves: CurvePosterior, variance: Array) -> Array | float:
    """Of the error in `from_fitting`, what is left once the serial terms have followed the values.

    That is the share of their own variance that is left, exactly so at a visit far from others.
    """
    fitted = curves.fitted
    serial = sum(fitted.estimate.residual.variances) * fitted.basis.scale**2
    return np.minimum(variance / serial, 1) if serial and fitted.markov_paths else 1.0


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
