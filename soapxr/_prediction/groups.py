"""A group's mean where that is not linear in the fitted curves, and the measures of contrast."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from soapxr._core.families import Ordinal
from soapxr._errors import SoapError, check_choice, listing
from soapxr._estimation.fitted import VariableFit
from soapxr._types import Array

CELLS = 2**20  # profiles times times, at once


def measure_for(fitted: VariableFit, measure: str | None) -> str:
    logged = fitted.row_filter.transform.name == "log"
    usual = ("ratio", "difference") if logged else ("difference", "ratio")
    known = fitted.family.measures if fitted.family else usual
    check_choice("measure", measure, (None, "difference", "ratio", "odds_ratio"))
    if measure is not None and measure not in known:
        raise SoapError(f"For {fitted.variable}, measure takes {listing(known)}, not {measure!r}.")
    return measure or known[0]


def averaged(
    fitted: VariableFit, given: Mapping[str, Any], curves: Array, times: Array, by_level: bool
) -> tuple[Array, Array]:
    """The mean (time, level), and its gradient (time, level, 1 + term) in the `curves`.

    Those are (time, 1 + term), on the fit's scale. There is one level, unless the probabilities of
    passing each threshold are asked for.
    """
    family, population = fitted.family, fitted.population
    if family is None or population is None:
        x, back = np.append(1, fitted.design.at(given)), fitted.row_filter.transform.back
        return back(curves @ x)[:, None], back(curves @ x, 1)[:, None, None] * x
    x, total = population.regressors(fitted.design, given), fitted.specification.total_at(times)
    means, gradients = [], []
    for start in range(0, max(len(times), 1), step := max(CELLS // len(x), 1)):
        linear, own = curves[start : start + step] @ x.T, total[start : start + step, None]
        if by_level and isinstance(family, Ordinal):
            margins = family.margins(linear, own)
            found = [(special.ndtr(z), np.exp(-z * z / 2) / (2 * np.pi) ** 0.5) for z in margins]
        else:
            found = [family.population(linear, own)]
        means.append(np.stack([mean @ population.shares for mean, _ in found], axis=1))
        gradients.append(np.stack([slope * population.shares @ x for _, slope in found], axis=1))
    return np.concatenate(means), np.concatenate(gradients)


def linked(measure: str, mean: Array) -> tuple[Array, Array]:
    """On the scale where the measure is a difference; and the slope of that."""
    if measure == "difference":
        return mean, np.ones_like(mean)
    if (mean <= 0).any():
        raise SoapError("A ratio needs means above zero. Use measure='difference'.")
    if measure == "ratio":
        return np.log(mean), 1 / mean
    return special.logit(mean), 1 / (mean * (1 - mean))
