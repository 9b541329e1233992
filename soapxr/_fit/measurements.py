"""What results need beyond the estimate: their limits, and the widths of intervals."""

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.census import Census
from soapxr._blocks.effects import less_effects
from soapxr._blocks.outliers import Reason
from soapxr._blocks.screen import Screen, still_plausible
from soapxr._blocks.survey import Survey
from soapxr._fit import calibration
from soapxr._fit.estimators import Outcome
from soapxr._fit.plan import Run
from soapxr._fit.trials import Trials
from soapxr._types import Array
from soapxr._updates.estimate import Estimate
from soapxr._updates.specification import Specification

LEAST_FREEDOM = 3.0


def plausible_range(screen: Screen, census: Census, estimate: Estimate) -> tuple[float, float]:
    """Somewhat beyond the values fitted; only just beyond a floor, ceiling or unpassed zero."""
    low, high = census.extremes
    wide, narrow = (high - low) * np.array([1 / 3, 1 / 20])
    # Components that leave under a hundredth unexplained are trusted further.
    wide *= max(np.square(estimate.factor).sum() / estimate.residual.total / 100, 1)
    floor, ceiling = screen.limits
    floor = max(floor, 0 if low >= 0 else -np.inf)
    # Given bounds cut a curve off where it meets them.
    low = low - wide if np.isfinite(screen.bounds[0]) else max(low - wide, floor - narrow)
    high = high + wide if np.isfinite(screen.bounds[1]) else min(high + wide, ceiling + narrow)
    return float(low), float(high)


def resolution(spec: Specification, sample: Block) -> float:
    """The stretch of time over which a typical record shows a slope.

    That is the median gap between visits, or more where it takes several gaps for the serial terms
    to move as far as the noise.
    """
    gaps, residual = np.diff(sample.time)[np.diff(sample.owners) == 0], spec.residual
    gap = float(np.median(gaps[gaps > 0])) if gaps.any() else spec.basis.length
    if residual.terms:
        move = 2 * (spec.serial(np.zeros(1)) - spec.serial(np.array([gap]))).item()
        gap *= (1 + 3 * residual.noise / (move + 1e-300)) ** 0.5
    return min(gap, spec.basis.length / 5)


def for_measurements(
    run: Run, outcome: Outcome, survey: Survey, reasons: Array, plausible: tuple[float, float]
) -> tuple[Specification | None, calibration.Calibration]:
    """A model of the record where values are carried forward, and the widths of intervals.

    Gross values are predicted too, as the next measurement may well be one.
    """
    carrying = run.screen.carrying
    # Values that are carried only after drop-out are no part of a record that goes on.
    throughout = run.screen.carried and (carrying is None or bool(carrying.decimals))
    measured = (reasons <= Reason.GROSS) | ((reasons == Reason.CARRIED) & throughout)
    sample = run.screen.kept(survey.sample, measured).filled().first(calibration.ROWS)
    sample = less_effects(run.basis, run.effects, sample)
    kept = (reasons <= Reason.FAR) | still_plausible(reasons, survey.sample.value, plausible)
    kept = kept[measured][: len(sample.time)]
    spec, recorded = outcome.estimate.specification(run.basis), None
    if throughout:
        fit = Trials(sample.keep(kept).filled()).first(run.basis, min(spec.rank, 2), serial=True)
        spec = recorded = fit.estimate.scaled(fit.scale).specification(run.basis)
    # Parameters are learnt partly from values and partly from whole subjects.
    share = outcome.freedom / (survey.n_values * survey.n_subjects) ** 0.5
    widths = calibration.calibrate(spec, sample, kept, share)
    freedom = max(outcome.n_subjects - outcome.estimate.rank - 1, LEAST_FREEDOM)
    hidden, residual = run.findings.hidden, outcome.estimate.residual
    if residual.terms:  # a wrong split of the roughness costs as much, to second order
        hidden = min(outcome.noise_doubt, 1.0), run.state.penalty.shortest_range
    return recorded, widths._replace(freedom=float(freedom), hidden=hidden)
