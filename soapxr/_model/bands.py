"""What widens a band beyond the model's own variance: the subject's noise, and the fit's error."""

import numpy as np
from scipy import special

from soapxr._fit.calibration import EQUAL
from soapxr._fit.fitted import Fitted
from soapxr._model.history import History
from soapxr._model.simultaneous import stretch
from soapxr._types import Array


def band_deviation(
    fitted: Fitted, splines: Array, variance: Array, fitting: Array, factor: Array
) -> Array:
    """From the variances of the true value and of fitting, and `noisiness`; time comes last."""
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


def noisiness(history: History, levels: Array | float) -> Array:
    """(subject, level): the factor on a variance for a subject's own noise and its doubt."""
    calibration, tails = history.fitted.calibration, (1 + np.atleast_1d(levels)) / 2
    factor, freedom = (each[:, None] for each in calibration.noisiness.given(history.given))

    def widening(freedom: Array | float) -> Array:
        return np.asarray((special.stdtrit(freedom, tails) / special.ndtri(tails)) ** 2)

    factor = factor * (
        1 + 0 * tails if calibration.freedom == EQUAL else widening(calibration.freedom)
    )
    return factor if calibration.noisiness.freedom == EQUAL else factor * widening(freedom)


def hidden_covariance(fitted: Fitted, gaps: Array) -> Array:
    """On the fit's scale, of the true variation that the fit may have taken for noise."""
    (share, reach), basis = fitted.calibration.hidden, fitted.basis
    variance = share * fitted.estimate.residual.noise * basis.scale**2
    return np.asarray(variance * np.exp(-np.abs(gaps) / (reach * basis.length)))


def from_fitting(history: History) -> Array:
    """Per subject, the covariance that the fitted curves' own error gives its coefficients."""
    fitted, given = history.fitted, history.given
    extended = np.column_stack([np.ones(history.n_subjects), history.z])
    size, width = fitted.estimate.curves.shape
    moments = extended[:, :, None] * extended[:, None, :]
    moments[:, 1:, 1:] += given.variance
    by_pair = fitted.curve_covariance.reshape(width, size, width, size).swapaxes(1, 2)
    error = (moments.reshape(-1, width**2) @ by_pair.reshape(width**2, -1)).reshape(-1, size, size)
    if fitted.effects:
        x, count = history.terms, history.terms.shape[1]
        by_pair = fitted.effects.covariance.reshape(count, size, count, size).swapaxes(1, 2)
        error += np.tensordot(x[:, :, None] * x[:, None], by_pair, 2)
    left = uncorrected(history)
    return np.asarray(left @ error @ left.swapaxes(1, 2))


def uncorrected(history: History) -> Array:
    """(subject, spline, spline): what a subject's values leave of an error in its fitted curve."""
    given, loadings = history.given, history.fitted.estimate.curves[:, 1:]
    design = given.spline_grams(np.zeros((len(given.left), 0)))
    return np.asarray(np.eye(len(loadings)) - loadings @ given.variance @ (loadings.T @ design))
