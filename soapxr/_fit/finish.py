"""From the last pass to a model: the final frame, the residual correlation and the calibration."""

from typing import Any

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.graph import Blocks
from soapxr._blocks.passes import least_squares_sums
from soapxr._blocks.survey import Survey
from soapxr._fit import shrinkage
from soapxr._fit.candidates import selection_row
from soapxr._fit.checkpoint import Run
from soapxr._fit.fitted import CALIBRATION_LEVELS, Fitted
from soapxr._fit.options import Options
from soapxr._fit.residual import EVIDENCE, fit_residual
from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import signs
from soapxr._updates.predictor import Predictor


def finish(
    blocks: Blocks,
    survey: Survey,
    domain: tuple[float, float],
    run: Run,
    options: Options,
    detail: Any,
) -> Fitted:
    """`detail` is the last local model of a shrinkage fit; least squares builds its own."""
    basis, state, sample = run.basis, run.state, survey.sample
    by_least_squares = options.method == "least_squares"
    if by_least_squares:
        components, smoothing = state.estimate.components, state.precision
        local = shrinkage.moments_given(sample, basis, components, survey.n_subjects)
        precision = smoothing * survey.n_values / local.estimate.noise
        estimate = local.estimate.restated(*basis.orthonormalise(components, domain))
        literal = options.score_rule == "literal"
        sums = least_squares_sums(blocks, basis, estimate.components, literal)
        score_mean, noise = sums.moments[0, 1:] / sums.n_subjects, sums.loss
        axes = np.eye(estimate.rank)  # the paper's order is the order of fitting
    else:
        local, precision = detail, state.precision
        estimate = local.estimate.restated(*basis.orthonormalise(local.estimate.components, domain))
        score_mean, noise = estimate.mean, estimate.noise
        smoothing = precision * noise / survey.n_values if run.smoothing is None else run.smoothing
        axes = np.linalg.svd(estimate.mixing)[0]
    axes = axes * signs(basis, estimate.components @ axes)

    predictor, compared = Predictor.of(estimate), list(run.compared)
    if options.residual_correlation and not by_least_squares:
        predictor, saved = fit_residual(sample, basis, estimate)
        row = "residual_correlation", estimate.rank, basis.size, None, "deviance_saved", saved
        compared.append(selection_row(*row, saved > EVIDENCE))
    freedom = local.degrees_of_freedom(precision) + 2 * (predictor.local > 0)
    return Fitted(
        method=options.method,
        score_rule=options.score_rule,
        variable=blocks.variable,
        labels={
            key: str(blocks.attrs[key]) for key in ("long_name", "units") if key in blocks.attrs
        },
        time_scale=blocks.time_scale,
        domain=domain,
        basis=basis,
        estimate=estimate.rotated(axes),
        score_mean=axes.T @ score_mean,
        noise=float(noise),
        smoothing=smoothing,
        curve_covariance=local.curve_covariance(precision),
        predictor=predictor,
        calibration=_calibration(sample, basis, predictor, freedom / survey.n_values),
        converged=bool(state.converged),
        counts={
            "subjects": survey.n_subjects,
            "observations": survey.n_values,
            "missing": survey.n_missing,
        },
        history=np.array(run.history),
        compared=compared,
    )


def _calibration(sample: Block, basis: Basis, predictor: Predictor, share_fitted: float) -> Array:
    """Quantiles of |error| / its modelled deviation, each value held out in turn.

    Subjects count equally. The parameters did see these values, so the errors are widened as in
    Akaike's final prediction error.
    """
    predicted, deviation = predictor.held_out(basis, sample.offsets, sample.time, sample.value)
    ratios = np.abs(sample.value - predicted) / deviation
    order = np.argsort(ratios)
    weights = (1 / sample.counts)[sample.owners[order]]
    reached = (np.cumsum(weights) - weights / 2) / weights.sum()
    share = min(share_fitted, 0.5)
    quantiles = np.interp(CALIBRATION_LEVELS, reached, ratios[order])
    return np.asarray(quantiles * np.sqrt((1 + share) / (1 - share)))
