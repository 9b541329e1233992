"""How far each departure from the linear and proportional model is let in, and its test.

Each has a normal prior, whose variance maximises the marginal likelihood of a quadratic
approximation. That is found again at each new optimum, as in Breslow and Clayton (1993).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._core.algebra import inverse
from soapxr._types import Array

LEAST_GAIN = 3.0  # in log marginal likelihood, for a departure to enter: a Bayes factor of 20
LEAST_SIZE = 0.03  # of one that enters; a large cohort shows even those that change no risk
DOUBT = 0.5  # the share of what mixtures change in a score that is taken as their error
VARIANCES = np.geomspace(1e-4, 10, 81)  # of a departure's smoothest function


class Departure(NamedTuple):
    assumption: str
    cause: int
    name: str  # of the variable or term
    places: Array  # among all departures' parameters
    variances: Array  # their prior's, up to a factor
    allowed: bool


class Evidence(NamedTuple):
    variance: float  # the factor; 0 if it is left out
    size: float  # the root mean square of what it adds to the log hazard
    p_value: float


class Scores(NamedTuple):
    """Of the departures, at zero and with all other parameters at their best."""

    score: Array
    information: Array
    inflation: Array  # by departure: the score's variance over the information, but at least 1
    df: float


def scores_of(
    departures: list[Departure],
    own: slice,
    vector: Array,
    gradient: Array,
    hessian: Array,
    meat: Array,
    df: float,
) -> Scores:
    """The departures lie at `own`, and neither the gradient nor the Hessian has their prior.

    The `meat` is the gradient's variance, as the sandwich has it.
    """
    others = np.delete(np.arange(len(vector)), own)
    efficient = np.eye(len(vector))[own]
    efficient[:, others] = -hessian[own, others] @ inverse(hessian[np.ix_(others, others)])
    information = efficient @ hessian[:, own]
    plain, robust = information.diagonal(), np.einsum("ij,ij->i", efficient @ meat, efficient)
    inflation = [
        max(robust[d.places] @ d.variances / max(plain[d.places] @ d.variances, 1e-300), 1)
        for d in departures
    ]
    score = efficient @ gradient + information @ vector[own]
    return Scores(score, information, np.array(inflation), df)


def doubts(departures: list[Departure], mixed: Scores, normal: Scores) -> Array:
    """What each one's inflation gains because the latents' mixtures are only estimated."""
    squares, plain = (DOUBT * (mixed.score - normal.score)) ** 2, mixed.information.diagonal()
    return np.array(
        [
            squares[d.places] @ d.variances / max(plain[d.places] @ d.variances, 1e-300)
            for d in departures
        ]
    )


def prior_variances(departures: list[Departure], evidence: list[Evidence]) -> Array:
    result = np.zeros(sum(len(each.places) for each in departures))
    for each, found in zip(departures, evidence, strict=True):
        result[each.places] = found.variance * each.variances
    return result


def weighed(departures: list[Departure], scores: Scores) -> list[Evidence]:
    """Each in turn given the others, from the clearest on, since one can mimic another."""
    variances = np.zeros(len(scores.score))
    found = [_given(variances, d, scores, k) for k, d in enumerate(departures)]
    entering = [k for k in np.argsort([each.p_value for each in found]) if found[k].variance]
    for k in [*entering, *entering, *range(len(found))] if entering else []:
        variances[(own := departures[k]).places] = 0
        found[k] = _given(variances, own, scores, k)
        variances[own.places] = found[k].variance * own.variances
    return found


def _given(variances: Array, departure: Departure, scores: Scores, k: int) -> Evidence:
    own, others, inflation = departure.places, np.flatnonzero(variances), scores.inflation[k]
    score, information = scores.score[own], scores.information[own[:, None], own]
    if len(others):
        whole = scores.information[others[:, None], others] + np.diag(1 / variances[others])
        taken = np.linalg.solve(whole, shared := scores.information[others[:, None], own]).T
        score, information = score - taken @ scores.score[others], information - taken @ shared
    root = np.sqrt(departure.variances)
    values, axes = np.linalg.eigh(information * np.outer(root, root))
    values, score = np.maximum(values, 1e-12), root * score @ axes
    shrunk = VARIANCES[:, None] / (1 + VARIANCES[:, None] * values)
    gains = (shrunk @ score**2 / inflation - np.log1p(VARIANCES[:, None] * values).sum(axis=1)) / 2
    best = gains.argmax()
    size = float(np.linalg.norm(root * (axes @ (shrunk[best] * score)))) * (gains[best] > 0)
    enters = departure.allowed and gains[best] > LEAST_GAIN and size > LEAST_SIZE
    p_value = _p_value(score @ score / inflation, values, scores.df)
    return Evidence(float(VARIANCES[best] * enters), size, p_value)


def _p_value(statistic: float, values: Array, df: float) -> float:
    """The score test of a variance (Lin 1997), by a chi-square with the same three moments."""
    first, second, third = ((values**k).sum() for k in (1, 2, 3))
    third = third if statistic > first else second**2 / first  # two are better in the lower tail
    freedom = second**3 / third**2
    matched = max(freedom + (statistic - first) * second / third, 0)
    if np.isinf(df):
        return float(special.chdtrc(freedom, matched))
    return float(special.fdtrc(freedom, df, matched / freedom))
