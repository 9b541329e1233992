"""From the linear and proportional model to the one that the events ask for."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from soapxr._core.algebra import inverse
from soapxr._core.own_variances import Mixture
from soapxr._driver.driver import Driver
from soapxr._driver.penalised import PenalisedLikelihood
from soapxr._estimation.variances.individuals import FEWEST, MOST_MIXTURES, mixtures_of
from soapxr._survival.baseline import Baseline, LifeTable
from soapxr._survival.departures import Departures, Layout, bends_of, changes_over
from soapxr._survival.estimation import PASSES, Estimated, LinearFit, Passes, floored
from soapxr._survival.likelihood import Parameters, Posterior
from soapxr._survival.mixtures import centred, is_standard, whitened, within_reach
from soapxr._survival.smoothing import (
    Departure,
    Evidence,
    Scores,
    doubts,
    prior_variances,
    scores_of,
    weighed,
)
from soapxr._survival.sums import Sums, drawn_terms, summed
from soapxr._survival.thinning import Terms, thinned_sums
from soapxr._types import Array

TOLERANCE = 1.0  # in standard errors. The Hessian is nearly exact, and so is a last step this long
LEAST = 0.3  # of the gradients' squares, which the observed information may not fall below
HELD = 1e9  # the information that keeps a parameter where it is
ROUNDS, QUANTILES = 8, 400


class Flexible(NamedTuple):
    estimated: Estimated
    departures: Departures
    findings: list[tuple[Departure, Evidence]]
    typical: Array  # (variable, 3): a low true value, the median and a high one; standardised
    mixtures: tuple[Mixture, ...] = ()


def flexible_fit(fit: LinearFit, table: LifeTable, allowed: bool, driver: Driver) -> Flexible:
    """Departures are tested, even where they are not `allowed` and the normal model is kept."""
    passes, baseline, linear = fit.passes, fit.baseline, fit.rough
    values, at_risk = _true_values(passes, baseline, linear.parameters)
    changes, over_time = changes_over(table.events.sum(axis=(0, 2)))
    knots, bends, by_value = map(np.array, zip(*map(bends_of, values), strict=True))
    shapes = Departures(changes, knots, bends)
    departures = list(_departures(passes, over_time, by_value, allowed))
    width = sum(len(each.places) for each in departures if each.cause == 0)
    start = linear.parameters._replace(departures=np.zeros((len(linear.parameters.direct), width)))
    mixtures = _mixtures(passes, baseline, linear.parameters)
    under = partial(_Problem, fit, Layout(start, baseline, shapes), start, departures)
    problem = under(mixtures)
    if mixtures:
        at = start.vector
        both = (each.scores(at, each.of_sample(at)) for each in (problem, under(())))
        problem.doubts = doubts(departures, *both)

    over = problem.of_sample if passes.survey.complete else problem.of_everyone
    tolerance = max(TOLERANCE, passes.tolerance(len(linear.prior)))
    found, evidence = problem.solved(over, tolerance, driver)
    findings = list(zip(departures, evidence, strict=True))
    typical = np.insert(np.quantile(values, [0.01, 0.99], axis=1).T, 1, np.median(at_risk, 1), 1)
    if found is None or not allowed:
        return Flexible(fit.final(), Departures.none(len(changes)), findings, typical)
    return Flexible(found, shapes, findings, typical, mixtures)


def _mixtures(passes: Passes, baseline: Baseline, linear: Parameters) -> tuple[Mixture, ...]:
    """Among the first latents, given that each subject reached its entry."""
    groups = [(part.subjects, part.weights) for part in passes.parts]
    if len(own := np.concatenate([weights for _, weights in groups])) < FEWEST:
        return ()
    groups += [(p.to_entry, -p.weights[p.delayed]) for p in passes.parts if p.to_entry is not None]
    found = [(*whitened(Posterior(linear, baseline, each)), w) for each, w in groups]
    z, covariance, weights = map(np.concatenate, zip(*found, strict=True))
    free = linear.by_terms.shape[1]
    # A second one for the same variable would follow its slope, of which values say too little.
    most = min(len(passes.shapes.features.fits), MOST_MIXTURES)
    moments = within_reach(z[:, :free], covariance[:, :free, :free])
    mixtures = mixtures_of(*moments, weights / own.mean(), most)[0]
    return tuple(map(centred, takewhile(is_standard, mixtures)))


def _true_values(passes: Passes, baseline: Baseline, linear: Parameters) -> tuple[Array, Array]:
    """(variable, quantile): half at the events and half over the time at risk; and over that."""
    rng, count, found = np.random.default_rng(0), len(passes.shapes.features.fits), []
    for part in passes.parts:
        own, (*_, exposure, cell) = Posterior(linear, baseline, part.subjects), part.subjects
        spread = np.sqrt(np.einsum("ijj->ij", own.covariance))
        latents = own.mean + spread * rng.normal(size=own.mean.shape)
        values = (own.features + np.einsum("ij,ijfk->ifk", latents, own.slopes))[:, :count]
        events = cell[:, None] // len(linear.direct) == np.arange(exposure.shape[1])
        weights, seen = (
            np.array([events, exposure]) * part.weights[:, None],
            events | (exposure > 0),
        )
        found.append(np.vstack([weights[:, seen], values.swapaxes(0, 1)[:, seen]]))
    events, exposure, *values = np.hstack(found)
    events, exposure = events / events.sum(), exposure / exposure.sum()
    levels, orders = (np.arange(QUANTILES) + 0.5) / QUANTILES, np.argsort(values)
    mixed, at_risk = (
        np.array(
            [np.interp(levels, w[o].cumsum(), x[o]) for x, o in zip(values, orders, strict=True)]
        )
        for w in ((events + exposure) / 2, exposure)
    )
    return mixed, at_risk


def _departures(
    passes: Passes, over_time: Array, by_value: Array, allowed: bool
) -> Iterator[Departure]:
    """In the order of their parameters."""
    features, first = passes.shapes.features, 0
    kinds = [("proportionality", name, over_time, True) for name in features.names]
    kinds += [
        ("proportionality", term.plain_name, np.tile(over_time, len(term.sd)), not term.constant)
        for term in passes.outcome.direct.model
    ]
    kinds += [("linearity", *each, True) for each in zip(features.names, by_value, strict=False)]
    for cause in range(len(passes.outcome.causes)):
        for assumption, name, variances, free in kinds:
            places, first = first + np.arange(len(variances)), first + len(variances)
            if len(places):
                yield Departure(assumption, cause, name, places, variances, allowed and free)


class _Problem:
    def __init__(
        self,
        fit: LinearFit,
        layout: Layout,
        start: Parameters,
        departures: list[Departure],
        mixtures: tuple[Mixture, ...],
    ) -> None:
        self.fit, self.layout, self.start, self.linear = fit, layout, start, (linear := fit.rough)
        self.departures, self.between, self.mixtures = departures, fit.passes.between, mixtures
        self.doubts = np.zeros(len(departures))
        self.own = own = slice(len(linear.parameters.hazard), len(start.hazard))
        self.prior = np.zeros((len(start.vector),) * 2)  # without the departures'
        self.others = np.ix_(*[np.delete(np.arange(len(self.prior)), own)] * 2)
        self.prior[self.others] = linear.prior

    def hessian(self, sums: Sums) -> Array:
        """Positive even far from the optimum; without the departures' prior."""
        first, end = self.own.start, self.own.stop
        # A pass gives the information in the hazard's parameters. How the curves' parameters go
        # with those, and what is left of theirs, is taken from the linear model. That would
        # understate what a mixture's narrow parts say of them, and it is rough in a large cohort.
        known = self.fit.passes.survey.complete and not self.mixtures
        whole = self.linear.hessian if known else (sums.squares + self.prior)[self.others]
        regression = inverse(whole[:first, :first]) @ (shared := whole[:first, first:])
        spread = np.hstack([np.eye(end), np.pad(regression, [(0, end - first), (0, 0)])])
        prior = self.prior[:end, :end]
        base = sums.squares[:end, :end] + prior + 1e-3 * np.eye(end)
        result = spread.T @ floored(sums.information + prior, base, LEAST) @ spread
        result[end:, end:] += whole[first:, first:] - shared.T @ regression
        # The points are too few for the gradient in the latents' covariance.
        held = np.arange(len(result))[-len(self.start.root) :]
        result[held, held] += HELD
        return np.asarray(result)

    def _terms(self, vector: Array) -> Terms:
        found, linear = self.start.at(vector), self.linear.parameters
        return partial(drawn_terms, found, self.layout, linear, mixtures=self.mixtures)

    def of_sample(self, vector: Array) -> Sums:
        terms_of = self._terms(vector)
        return self.fit.passes.of_sample(lambda part: summed(part, *terms_of(part)))

    def of_everyone(self, vector: Array) -> Sums:
        lift = np.delete(np.eye(len(vector)), self.own, axis=0)
        return thinned_sums(self.fit, lift, self._terms(vector), vector)

    def scores(self, vector: Array, sums: Sums) -> Scores:
        gradient, hessian = sums.gradient - self.prior @ vector, self.hessian(sums)
        return scores_of(
            self.departures, self.own, vector, gradient, hessian, *sums.robust(self.between)
        )

    def solved(
        self, over: Callable[[Array], Sums], tolerance: float, driver: Driver
    ) -> tuple[Estimated | None, list[Evidence]]:
        """None if no departure enters, and the latents are normal."""
        last: list[tuple[Array, Sums]] = []

        def sums_at(vector: Array) -> Sums:
            if not (last and np.array_equal(last[0][0], vector)):
                last[:] = [(vector, over(vector))]
            return last[0][1]

        sums = sums_at(vector := self.start.vector)
        for _ in range(ROUNDS):
            scores = self.scores(vector, sums)
            evidence = weighed(
                self.departures, scores._replace(inflation=scores.inflation + self.doubts)
            )
            allowed = prior_variances(self.departures, evidence)
            if not (allowed.any() or self.mixtures):
                return None, evidence
            penalty = np.zeros(len(vector))
            penalty[self.own] = np.divide(1, allowed, out=0 * allowed, where=allowed > 0)
            prior = self.prior + np.diag(penalty)
            free = prior.diagonal() > 0
            information = partial(self._penalised, penalty)
            likelihood = PenalisedLikelihood(
                sums_at, information, prior, 0, np.eye(len(free))[:, free]
            )
            before = vector
            state, local = likelihood.maximum(vector * free, tolerance, PASSES, driver)
            vector, sums = state.estimate, local.sums
            if np.array_equal(before, vector):
                break
        found = self.start.at(local.optimum(tolerance))
        return Estimated(found, sums, information(sums), prior, state.converged), evidence

    def _penalised(self, penalty: Array, sums: Sums) -> Array:
        return np.asarray(self.hessian(sums) + np.diag(penalty))
