"""What results need beyond the estimate: their limits, and the widths of intervals."""

import numpy as np

from soapxr._blocks.census import Census
from soapxr._blocks.effects import less_effects
from soapxr._blocks.screen import Reason, Screen, on_record
from soapxr._blocks.survey import Survey
from soapxr._fit import calibration
from soapxr._fit.estimators import Outcome
from soapxr._fit.plan import Run
from soapxr._fit.trials import Trials
from soapxr._types import Array
from soapxr._updates.estimate import Estimate
from soapxr._updates.specification import Specification


def plausible_range(screen: Screen, census: Census, estimate: Estimate) -> tuple[float, float]:
    """Somewhat beyond the values fitted; only just beyond a floor, ceiling or unpassed zero."""
    low, high = census.extremes
    wide, narrow = (high - low) * np.array([1 / 3, 1 / 20])
    # Components that leave under a hundredth unexplained are trusted further.
    wide *= max(np.square(estimate.factor).sum() / estimate.residual.total / 100, 1)
    floor, ceiling = screen.limits
    floor = max(floor, 0 if low >= 0 else -np.inf)
    # Given bounds cut a curve off where it meets them, which needs no change to its scores.
    low = low - wide if np.isfinite(screen.bounds[0]) else max(low - wide, floor - narrow)
    high = high + wide if np.isfinite(screen.bounds[1]) else min(high + wide, ceiling + narrow)
    return float(low), float(high)


def for_measurements(
    run: Run, outcome: Outcome, survey: Survey, reasons: Array, plausible: tuple[float, float]
) -> tuple[Specification | None, calibration.Calibration]:
    """A model of the record where values are carried forward, and the widths of intervals.

    Gross values are predicted too, as the next measurement may well be one.
    """
    measured = np.isin(reasons, [Reason.KEPT, Reason.FAR, Reason.GROSS, Reason.CARRIED])
    sample = run.screen.kept(survey.sample, measured).filled().first(calibration.ROWS)
    sample = less_effects(run.basis, run.effects, sample)
    kept = on_record(reasons, survey.sample.value, plausible)[measured][: len(sample.time)]
    spec, recorded = outcome.estimate.specification(run.basis), None
    if run.screen.carried:
        fit = Trials(sample.keep(kept).filled()).first(run.basis, min(spec.rank, 2), serial=True)
        spec = recorded = fit.estimate.scaled(fit.scale).specification(run.basis)
    # Parameters are learnt partly from values and partly from whole subjects.
    share = outcome.freedom / (survey.n_values * survey.n_subjects) ** 0.5
    return recorded, calibration.calibrate(spec, sample, kept, share)
