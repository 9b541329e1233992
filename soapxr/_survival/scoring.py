"""Estimators for one set of subjects at risk, and the scores of predicted risks.

Times count from the landmark, and a cause of 0 is censoring.
"""

from typing import NamedTuple

import numpy as np

from soapxr._core.algebra import solve
from soapxr._types import Array

COX_STEPS, COX_RIDGE = 25, 0.01
GROUPS = 5  # of equal size by predicted risk, for calibration


class AtRisk(NamedTuple):
    time: Array
    cause: Array
    weight: Array

    def take(self, subjects: Array) -> "AtRisk":
        return AtRisk(*(each[subjects] for each in self))

    def happened(self, horizon: float, n_causes: int) -> Array:
        """(cause, subject): whether it had that event by the horizon."""
        causes = np.arange(1, n_causes + 1)[:, None]
        return np.asarray((self.cause == causes) & (self.time <= horizon))

    def table(self, n_causes: int) -> tuple[Array, Array, Array]:
        """The distinct times, each subject's place among them, and (time, cause) who leave then."""
        times, places = np.unique(self.time, return_inverse=True)
        leaving = np.zeros((len(times), 1 + n_causes))
        np.add.at(leaving, (places, self.cause), self.weight)
        return times, places, leaving


def _from_each_on(by_time: Array) -> Array:
    return np.cumsum(by_time[::-1], axis=0)[::-1]


def aalen_johansen(subjects: AtRisk, horizon: float, n_causes: int) -> Array:
    """The cumulative incidence of each cause. For one cause it is one less Kaplan-Meier's."""
    times, _, leaving = subjects.table(n_causes)
    hazards = (leaving[:, 1:] / _from_each_on(leaving.sum(axis=1))[:, None])[times <= horizon]
    return np.asarray(np.cumprod(np.append(1, 1 - hazards.sum(axis=1)))[:-1] @ hazards)


def cox_risks(subjects: AtRisk, x: Array, new: Array, horizon: float, n_causes: int) -> Array:
    """(new subject, cause), from each cause's Cox model up to the horizon, with Breslow's ties."""
    subjects = subjects._replace(cause=subjects.cause * (subjects.time <= horizon))
    centre, unit = x.mean(axis=0), x.std(axis=0) + 1e-12
    x, new = (x - centre) / unit, (new - centre) / unit
    (_, places, leaving), order = subjects.table(n_causes), np.argsort(subjects.time)
    firsts = np.searchsorted(places[order], np.flatnonzero(leaving[:, 1:].any(axis=1)))
    events, x, subjects = leaving[leaving[:, 1:].any(axis=1), 1:], x[order], subjects.take(order)
    baselines, ratios = [], []
    for cause, counts in enumerate(events.T, 1):
        beta, own = np.zeros(x.shape[1]), subjects.weight * (subjects.cause == cause)
        for _ in range(COX_STEPS):
            risk = subjects.weight * np.exp(x @ beta)
            total = _from_each_on(risk)[firsts]
            means = _from_each_on(risk[:, None] * x)[firsts] / total[:, None]
            expected = risk * np.cumsum(np.bincount(firsts, counts / total, len(x)))
            hessian = x.T * expected @ x - means.T * counts @ means + COX_RIDGE * np.eye(len(beta))
            step = solve(hessian, (own - expected) @ x - COX_RIDGE * beta)
            if np.abs(step).max() < 1e-6:
                break
            beta += step / max(np.abs(step).max(), 1)
        baselines.append(counts / total)
        ratios.append(np.exp(np.clip(new @ beta, -50, 50)))
    result, left = np.zeros((len(new), n_causes)), np.ones(len(new))
    for run in np.array_split(np.transpose(baselines), max(min(len(events), 200), 1)):
        hazards = np.transpose(ratios) * run.sum(axis=0) + 1e-300
        leave = left * -np.expm1(-hazards.sum(axis=1))
        result, left = result + hazards * (leave / hazards.sum(axis=1))[:, None], left - leave
    return result


def _uncensored(subjects: AtRisk, n_causes: int) -> tuple[Array, Array, Array]:
    """As `table`, but with the chance of being uncensored up to each time, and after the last."""
    times, places, leaving = subjects.table(n_causes)
    # An event comes just before a censoring at the same time.
    at_risk = _from_each_on(leaving.sum(axis=1)) - leaving[:, 1:].sum(axis=1)
    return times, places, np.append(1, np.cumprod(1 - leaving[:, 0] / np.maximum(at_risk, 1e-300)))


def censoring_weights(subjects: AtRisk, horizon: float, n_causes: int) -> Array:
    """Inverse probabilities of staying uncensored; 0 where the state at the horizon is unknown."""
    times, places, staying = _uncensored(subjects, n_causes)
    through = subjects.time >= horizon
    places = np.where(through, np.searchsorted(times, horizon), places)
    return np.asarray(
        subjects.weight * (through | (subjects.cause > 0)) / np.maximum(staying[places], 1e-12)
    )


def followed_until(subjects: AtRisk, share: float, n_causes: int) -> float:
    """The time after which the chance of being uncensored is under `share`; it may be infinite."""
    times, _, staying = _uncensored(subjects, n_causes)
    return float(times[staying[1:] < share].min(initial=np.inf))


def groups_of(risk: Array, weights: Array) -> list[Array]:
    """The members of at most GROUPS, of rising risk."""
    order = np.argsort(risk)
    reached = np.cumsum(weights[order]) - weights[order] / 2
    groups = (reached * GROUPS / weights.sum()).astype(int)
    if len(np.unique(groups)) < GROUPS:  # one subject has most of a group's weight
        groups = np.arange(len(risk)) * GROUPS // max(len(risk), GROUPS)
    return [order[groups == group] for group in np.unique(groups)]


def by_risk(
    subjects: AtRisk, risk: Array, horizon: float, cause: int, n_causes: int, units: Array
) -> Array:
    """(3, group): the mean risk, the observed one and its standard error, in GROUPS of rising risk.

    Causes count from 0 here, and the subjects of one of the `units` may depend on each other.
    """
    result = np.full((3, GROUPS), np.nan)
    for group, members in enumerate(groups_of(risk, subjects.weight)):
        own, predicted = (
            subjects.take(members),
            np.average(risk[members], 0, subjects.weight[members]),
        )
        observed, total = aalen_johansen(own, horizon, n_causes)[cause], own.weight.sum()
        happened = (own.cause == cause + 1) & (own.time <= horizon)
        residuals = censoring_weights(own, horizon, n_causes) * (happened - observed) / total
        # A group without events has no residuals, so the binomial variance is the least.
        variance = (np.bincount(units[members], residuals) ** 2).sum()
        least = max(predicted * (1 - predicted), 1 / total) / total
        result[:, group] = predicted, observed, max(variance, least) ** 0.5
    return result


def brier(risk: Array, happened: Array, weights: Array, total: float) -> float:
    return float(weights @ (happened - risk) ** 2 / total)


def auc(risk: Array, happened: Array, weights: Array) -> float:
    """The chance that a subject with the event had a higher risk than one without."""
    _, places = np.unique(risk, return_inverse=True)
    cases, controls = (np.bincount(places, weights * each) for each in (happened, ~happened))
    pairs = cases.sum() * controls.sum()
    return float(cases @ (np.cumsum(controls) - controls / 2) / pairs) if pairs else np.nan
