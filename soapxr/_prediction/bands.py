"""What widens a band beyond the model's own variance: the subject's noise, and the fit's error."""

import numpy as np
from scipy import special

from soapxr._core.simultaneous import stretch
from soapxr._estimation.calibration import NORMAL_DF
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._types import Array


def band_deviation(
    fitted: VariableFit, splines: Array, variance: Array, fitting: Array, factor: Array
) -> Array:
    """From the variances of the true value and of fitting, and `variance_factor`; time is last."""
    # A subject's own noise says little about times far from its values.
    overall = np.square(splines @ fitted.estimate.curves[:, 1:]).sum(axis=1)
    overall += sum(fitted.estimate.residual.variances) * fitted.basis.scale**2
    unknown = np.minimum(variance / (overall + 1e-300), 1)
    variance = variance * factor / (1 + (factor - 1) * unknown)
    variance += factor * hidden_covariance(fitted, np.zeros(1))
    return np.asarray(np.sqrt(np.maximum(variance + fitting, 0)))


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
    fitted, posterior = curves.fitted, curves.posterior
    extended = np.column_stack([np.ones(curves.n_subjects), curves.z])
    size, width = fitted.estimate.curves.shape
    moments = extended[:, :, None] * extended[:, None, :]
    moments[:, 1:, 1:] += posterior.variance
    by_pair = fitted.curve_covariance.reshape(width, size, width, size).swapaxes(1, 2)
    error = (moments.reshape(-1, width**2) @ by_pair.reshape(width**2, -1)).reshape(-1, size, size)
    if fitted.effects:
        x, count = curves.terms, curves.terms.shape[1]
        by_pair = fitted.effects.covariance.reshape(count, size, count, size).swapaxes(1, 2)
        error += np.tensordot(x[:, :, None] * x[:, None], by_pair, 2)
    left = uncorrected(curves)
    return np.asarray(left @ error @ left.swapaxes(1, 2))


def uncorrected(curves: CurvePosterior) -> Array:
    """(subject, spline, spline): what a subject's values leave of an error in its fitted curve."""
    posterior, loadings = curves.posterior, curves.fitted.estimate.curves[:, 1:]
    design = posterior.spline_grams(np.zeros((len(posterior.left), 0)))
    return np.asarray(np.eye(len(loadings)) - loadings @ posterior.variance @ (loadings.T @ design))
