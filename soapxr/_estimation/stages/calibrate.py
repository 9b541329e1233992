"""Stage 7: what results need beyond the estimate, such as their limits and intervals' widths."""

from typing import NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._core.checks import Check
from soapxr._core.estimate import Estimate, signs
from soapxr._core.intervals import EVERYTHING
from soapxr._core.notes import Note
from soapxr._core.posterior import posterior_of
from soapxr._core.specification import Specification
from soapxr._engine.overview import Overview
from soapxr._estimation import calibration
from soapxr._estimation.candidate_fitter import CandidateFitter
from soapxr._estimation.components import reported_components
from soapxr._estimation.estimators import ESTIMATORS
from soapxr._estimation.options import Options
from soapxr._estimation.stages.clean import Cleaning
from soapxr._estimation.stages.infer import Final
from soapxr._estimation.stages.survey import Survey
from soapxr._estimation.variances.individuals import individuals_of
from soapxr._outliers.detector import Reason
from soapxr._outliers.row_filter import RowFilter, still_plausible
from soapxr._outliers.tally import Tally
from soapxr._types import Array

LEAST_DF = 3.0  # of the bands' t quantiles; with fewer, the distribution has no variance
# How far curves may leave the range of the values, as shares of it; the second is beyond a limit.
MARGINS = np.array([1 / 3, 1 / 20])
INDIVIDUALS = 2000  # subjects, which show well enough how they differ
RARELY_CENSORED = 0.005  # with more on one side, the values do not show how far curves go there


class Reporting(NamedTuple):
    estimate: Estimate  # these two with the components' signs settled
    score_mean: Array
    components: Estimate  # those that are reported
    plausible: tuple[float, float]
    resolution: float
    notes: list[Note]


class Measurements(NamedTuple):
    recorded: Specification | None  # a model of the record, where values are carried forward
    widths: calibration.Calibration
    checks: list[Check]


def calibrate(survey: Survey, cleaning: Cleaning, final: Final, options: Options) -> Reporting:
    run, result, estimator = final.run, final.result, ESTIMATORS[options.method]
    plausible = EVERYTHING
    if estimator.filters_rows and not survey.discrete:
        plausible = _plausible_range(
            run.row_filter, cleaning.tally, result.estimate, survey.overview
        )
    flips = np.diag(signs(run.basis, result.estimate.components))
    estimate = components = result.estimate.rotated(flips)
    notes = list[Note]()
    if estimator.shrinks:
        components, notes = reported_components(
            run, estimate, estimate.rank - result.unreported, survey.domain, options
        )
    resolution = _resolution(estimate.specification(run.basis), cleaning.sample)
    score_mean = flips @ result.score_mean
    return Reporting(estimate, score_mean, components, plausible, resolution, notes)


def _plausible_range(
    row_filter: RowFilter, tally: Tally, estimate: Estimate, overview: Overview
) -> tuple[float, float]:
    """Somewhat beyond the values fitted; only just beyond a floor, ceiling or unpassed zero."""
    low, high = tally.extremes
    wide, narrow = (high - low) * MARGINS
    # Components that leave under a hundredth unexplained may extrapolate further.
    wide *= max(np.square(estimate.factor).sum() / estimate.residual.total / 100, 1)
    floor, ceiling = row_filter.limits
    floor = max(floor, 0 if low >= 0 else -np.inf)
    # Given bounds cut a curve off where it meets them.
    low = low - wide if np.isfinite(row_filter.bounds[0]) else max(low - wide, floor - narrow)
    high = high + wide if np.isfinite(row_filter.bounds[1]) else min(high + wide, ceiling + narrow)
    below, above = overview.n_censored > RARELY_CENSORED * overview.n_values
    return -np.inf if below else float(low), np.inf if above else float(high)


def _resolution(spec: Specification, sample: Block) -> float:
    """The stretch of time over which a typical record shows a slope.

    That is the median gap between visits, or more where it takes several gaps for the serial terms
    to move as far as the noise.
    """
    gaps, residual = np.diff(sample.time)[sample.followed], spec.residual
    gap = float(np.median(gaps[gaps > 0])) if gaps.any() else spec.basis.length
    if residual.n_serial:
        move = 2 * (spec.serial(np.zeros(1)) - spec.serial(np.array([gap]))).item()
        gap *= (1 + 3 * residual.noise / (move + 1e-300)) ** 0.5
    return min(gap, spec.basis.length / 5)


def for_measurements(
    survey: Survey, cleaning: Cleaning, final: Final, reporting: Reporting, options: Options
) -> Measurements:
    """Outliers are predicted too, as the next measurement may well be one."""
    run, result, overview, reasons = final.run, final.result, survey.overview, cleaning.reasons
    df = max(result.n_subjects - result.estimate.rank - 1, LEAST_DF)
    if survey.discrete:  # its intervals are the quantiles of the model's own distribution
        normal = calibration.NORMAL_QUANTILES
        return Measurements(
            None, calibration.Calibration(normal, normal, df=float(df), between_visits=1.0), []
        )
    plausible, shrinks = reporting.plausible, ESTIMATORS[options.method].shrinks
    locf = run.row_filter.locf
    # Values that are carried only after drop-out are no part of a record that goes on.
    throughout = run.row_filter.drops_locf and (locf is None or bool(locf.decimals))
    measured = (reasons <= Reason.OUTLIER) | ((reasons == Reason.LOCF) & throughout)
    kept = (reasons <= Reason.FAR) | still_plausible(reasons, overview.sample.value, plausible)
    sample = run.preprocess(overview.sample.with_columns(kept=kept), measured)
    sample = sample.filled().first(calibration.ROWS, calibration.SUBJECTS)
    kept = sample.columns["kept"]
    spec, recorded = result.estimate.specification(run.basis), None
    if throughout:
        fitter = CandidateFitter(sample.keep(kept).filled())
        spec = recorded = fitter.start(run.basis, min(spec.rank, 2), serial=True).specification
    # Parameters are learnt partly from values and partly from whole subjects.
    share = result.df / (overview.n_values * overview.n_subjects) ** 0.5
    posterior = posterior_of(spec, sample, kept)
    held = calibration.HoldOuts(spec, sample)
    few = sample.first(0, INDIVIDUALS)
    shown = posterior if few is sample else posterior_of(spec, few, few.columns["kept"])
    error = held.error if shrinks and not throughout else None
    individuals, distribution, checks = individuals_of(shown, error)
    widths = calibration.calibrate(held, distribution, individuals if shrinks else None, share)
    hidden, residual = run.diagnostics.hidden, result.estimate.residual
    if residual.n_serial:  # a wrong split of the roughness costs as much, to second order
        hidden = min(result.noise_uncertainty, 1.0), run.state.penalty.shortest_range
    return Measurements(
        recorded,
        widths._replace(
            df=float(df), hidden=hidden, between_visits=calibration.between_visits(posterior)
        ),
        checks * shrinks,
    )
