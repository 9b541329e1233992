"""Each subject's own measurement noise."""

import numpy as np
from scipy import special

from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._types import Array

LEAST_DF = 2.0


def noise_quantiles(curves: CurvePosterior, shares: Array) -> Array:
    """(subject, share): of the noise's standard deviation, on the fit's scale.

    Its variance has a scaled inverse chi-squared distribution, as in `NoiseDistribution`.
    """
    fitted, posterior = curves.fitted, curves.serially(curves.block)
    residual, prior = fitted.estimate.residual, fitted.calibration.noise_distribution
    subjects, values = fitted.counts["subjects"], fitted.counts["observations"]
    spare = max(values - subjects * fitted.estimate.rank, subjects)  # after the scores
    squares, count, share = posterior.residual_squares, posterior.residual_df, 1.0
    if residual.n_serial:  # only a share of the residuals is noise, and tells less about it
        parts = posterior.alpha**2, 1 / posterior.leave_one_out()[1]
        squares, own = (posterior.block.by_subject(posterior.noise * each) for each in parts)
        count, share = own, ((own + residual.noise / residual.total) / (count + 1)).clip(0, 1)
    # A cohort cannot show that its subjects are more alike than the second figure says.
    prior_df = np.maximum(min(prior.df, spare / (8 * subjects) ** 0.5) * share**2, LEAST_DF)
    df = prior_df + share * count
    factor = np.maximum(prior_df * prior.scale + squares - (1 - share) * count, prior_df / 10) / df
    # The variance of the log of the cohort's noise, which serial terms make far less certain.
    unsure = max(2 / spare, fitted.calibration.hidden[0])
    df = 1 / (1 / df[:, None] + unsure / 2)
    if (groups := fitted.estimate.variances) is not None:  # on average over time
        factor = factor * groups.noise[posterior.variances.cells]
    variance = residual.noise * factor[:, None] * df / special.chdtri(df, shares)
    return np.asarray(np.sqrt(variance) * fitted.basis.scale)
