"""The report's table of the checks of assumptions, and the panels of those that failed."""

import numpy as np

from soapxr._core.checks import Check
from soapxr._plots.assumptions import AssumptionPlots, drawable
from soapxr._plots.variable import VariablePlots
from soapxr._prediction.grid import MatchedCohort
from soapxr._report.figures import Figure, figure
from soapxr._report.tables import Table

_BIAS = "bias of {:.2f} standard deviations"
_WORDS = {  # each assumption, and its size
    "equal_variances": ("The groups of {} vary alike", "ratio of {:.2f} between their spreads"),
    "constant_noise": ("The noise is the same at all times", "ratio of {:.2f} between times"),
    "equal_noise": ("Subjects are equally noisy", "ratio of {:.2f} from quiet to noisy"),
    "normal_scores": ("The scores are normal", "skewness or heavy tails of {:.2f}"),
    "known_covariance": ("The data determine the covariance", "{:.0%} more uncertainty"),
    "covariance_at_visits": ("The covariance fits the visits", "a spread off by {:.2f} times"),
    "missing_given_own_values": ("Other variables do not decide what is measured", _BIAS),
    "ignorable_visits": ("Visits do not follow unseen values", _BIAS),
    "no_cohort_effect": ("Subjects who enter later are like the others", _BIAS),
    "same_effect_within": ("{} has one effect within and between subjects", _BIAS),
}


def table(checks: tuple[Check, ...]) -> Table:
    rows = []
    for name, covariate, size, p_value, action in checks:
        assumption, departure = _WORDS.get(name, (name, "{:.2f}"))
        if np.isfinite(size):
            p_text = "" if np.isnan(p_value) else "< 0.001" if p_value < 1e-3 else f"{p_value:.2g}"
            rows.append(
                (assumption.format(covariate), departure.format(round(size, 2) + 0), p_text, action)
            )
    return Table(("assumption", "departure", "p value", "what the fit did"), rows)


def figures(plots: VariablePlots, sample: MatchedCohort) -> list[Figure]:
    failed = [each for each in drawable(plots.fitted.checks) if not each.action.startswith("none")]
    panels = AssumptionPlots(plots, sample) if failed else None
    return [figure(panels.draw, each) for each in failed] if panels else []
