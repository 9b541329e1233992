"""Latent classes from start to end: survey, select on a sample, then optimise over everyone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from soapxr._classes import notes, odds, search
from soapxr._classes.criterion import bic
from soapxr._classes.directions import Directions
from soapxr._classes.effects import estimable, with_direct_effects
from soapxr._classes.imputation import FITTING_DRAWS
from soapxr._classes.likelihood import MixtureFit, SumsOf, maximise
from soapxr._classes.mixture import SPREADS, Mixture, MixtureSums, mixture_sums, responsibilities_of
from soapxr._classes.predictors import Inputs, Predictors, coded
from soapxr._classes.search import Search
from soapxr._classes.statistics import SufficientStatistics, Summary, for_fitting
from soapxr._cohort.watch import unchanged
from soapxr._core.families import Ordinal
from soapxr._core.notes import Note, warn_of
from soapxr._core.sums import added
from soapxr._driver.driver import Driver
from soapxr._driver.subsample import Subsample
from soapxr._engine.graph import Blocks, SummaryReducer
from soapxr._engine.overview import random_order
from soapxr._errors import SoapError, check_choice, check_integer
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.grid import GRID_POINTS
from soapxr._prediction.model import FittedModel
from soapxr._types import Array

MOST_GROUPS = 20
PASSES, TOLERANCE = 100, 1.0
ODDS_TOLERANCE = 0.1  # in standard errors, where estimates are reported beside those
FEWEST_FOLLOWED = 5


class LatentClasses(NamedTuple):
    """All that is found. None of it is any one subject's data."""

    directions: Directions
    mixture: Mixture
    shares: Array  # in the population
    uncertainty: odds.Uncertainty
    n_subjects: int
    separation: float
    certainty: Array
    followed: Array  # (group, 2): between these times a group has members under follow-up
    compared: Array  # (candidate, [groups, BIC, least share, place in SPREADS])
    notes: tuple[Note, ...]
    centre: Array  # the cohort's average of the model's constant terms
    beyond: Array  # (variable, 2): how far its values go below and above the model's usual range


@dataclass
class ClassOptions:
    n_groups: int | str
    seed: int
    max_groups: int
    sample_size: int
    predictors: Any
    spread: str

    def __post_init__(self) -> None:
        self.max_groups = check_integer("max_groups", self.max_groups, 1, MOST_GROUPS)
        if isinstance(self.n_groups, str):
            check_choice("n_groups, unless a whole number,", self.n_groups, ("auto",))
        else:
            self.n_groups = check_integer("n_groups", self.n_groups, 1, MOST_GROUPS)
        self.seed = check_integer("seed", self.seed, 0, 2**63)
        self.sample_size = check_integer("sample_size", self.sample_size, 10 * MOST_GROUPS)
        check_choice("spread", self.spread, ("auto", *SPREADS))

    @property
    def wanted(self) -> int | None:
        return None if isinstance(self.n_groups, str) else self.n_groups


class _Totals(NamedTuple):
    n_subjects: int
    squares: float  # of the weights
    products: Array


class _Survey(NamedTuple):
    n_subjects: int  # that have values
    products: Array  # of (1, terms), weighted
    sample: Summary
    everyone: odds.Reducer


class _Optimum(NamedTuple):
    found: MixtureFit
    search: Search  # from which it came
    direct: list[str]  # the predictors that have an effect within the classes


def find(
    model: FittedModel, ds: xr.Dataset, options: ClassOptions, driver: Driver
) -> LatentClasses:
    fits, directions, names = model.fits, Directions.of(model), list(model.variables)
    covariates, said = coded(fits, ds, options.predictors)
    inputs, cohort = Inputs.of(fits[0].design, covariates).with_keys(
        ds, any(isinstance(each.family, Ordinal) for each in fits)
    )
    named = None if options.predictors is None else inputs.predictors(covariates)
    blocks = Blocks(cohort, names[0], None, None, inputs.whole, names[1:])
    size = (directions.size + 2) * (directions.size + (FITTING_DRAWS if inputs.keyed else 1))
    size = 8 * (size + len(inputs.whole.terms) + 3 * len(fits) + 4)
    summarise = partial(for_fitting, fits, directions, inputs)
    driver.report(f"reading {blocks.n_subjects:,} subjects")
    with unchanged(ds, names), blocks.summarised(summarise, size) as reduce:
        survey = _survey(blocks, reduce, options)
        inputs.predictors(covariates).check_distinct(survey.products)
        asked = vars(options) | {"predictors": [each.name for each in covariates]}
        asked = {"call": "subgroups", "data": [names, survey.n_subjects]} | asked
        seen = (each for each in survey.sample.statistics if isinstance(each, np.ndarray))
        driver.resume_descents(asked, *seen)
        driver.report(f"choosing the classes on {len(survey.sample.statistics.weights):,} subjects")
        tried = _select(survey, inputs, directions.effects(fits), options)
        optimum = _optimise(survey, tried, inputs, named, driver)
        sums, order = optimum.found.sums, np.argsort(-optimum.found.sums.shares, kind="stable")
        mixture = optimum.found.mixture.take(order)
        uncertainty = odds.uncertainty(mixture, survey.everyone)

    sample, examples = survey.sample
    chances = responsibilities_of(mixture, sample)
    followed = _followed(chances, sample, fits[0].domain)
    said += notes.on_choice(tried, optimum.found, options.max_groups)
    said += notes.on_cohort(fits[0], followed, inputs.constants, tried.contrasts)
    if mixture.n_groups > 1:
        before = responsibilities_of(optimum.search.chosen.mixture.take(order), sample)
        said += notes.on_values(fits, examples, chances)
        said += notes.on_classes(fits, optimum.search, optimum.found, followed)
        said += notes.on_predictors(mixture, uncertainty, named is None, before, chances)
        said += notes.on_direct_effects(optimum.direct)
    warn_of(said)
    compared = [
        (t.mixture.n_groups, bic(t), t.sums.shares.min(), SPREADS.index(t.mixture.spread))
        for t in tried.leaders
    ]
    return LatentClasses(
        directions,
        mixture.by_term(),
        sums.shares[order],
        uncertainty,
        survey.n_subjects,
        sums.separation,
        (sums.certainty / np.where(sums.assigned > 0, sums.assigned, np.nan))[order],
        followed,
        np.array(compared),
        tuple(said),
        survey.products[0, 1 : len(inputs.constants.terms) + 1] / survey.products[0, 0],
        np.array([*map(_beyond, fits, examples)]),
    )


def _survey(blocks: Blocks, reduce: SummaryReducer, options: ClassOptions) -> _Survey:
    """Weights are scaled to add up to Kish's effective number of subjects."""
    count, squares, products = reduce(_totals, added)
    if count < 2 * (options.wanted or 1):
        raise SoapError(
            f"Only {count:.0f} subjects have values, too few for such groups. Values that the "
            "model excludes as outliers do not count."
        )
    size = int(np.ceil(options.sample_size * blocks.n_subjects / count))
    candidates = blocks.storage_positions(random_order(blocks.ids, size, options.seed))
    ((drawn, examples),) = reduce(
        partial(_drawn, candidates), partial(Subsample.merged, size)
    ).parts
    weights = drawn.weights * drawn.weights.sum() / (drawn.weights @ drawn.weights)
    everyone = partial(_over_everyone, reduce, products[0, 0] / squares)
    return _Survey(count, products, Summary(drawn._replace(weights=weights), examples), everyone)


def _select(survey: _Survey, inputs: Inputs, effects: Array, options: ClassOptions) -> Search:
    """`effects` (term, direction) are the model's own."""
    constants = inputs.constants
    count, most = len(constants.terms), min(options.max_groups, survey.n_subjects // 2)
    spreads = SPREADS if options.spread == "auto" else [options.spread]
    contrasts = estimable(survey.products, count, survey.n_subjects)
    effects = contrasts[:, :count] @ effects[:count]
    tried = Search(
        survey.sample.statistics, most, options.wanted, spreads, contrasts, effects, options.seed
    )
    tried.run(
        inputs.predictors([each for each in constants.covariates if each.name in constants.mains])
    )
    return tried


def _optimise(
    survey: _Survey, tried: Search, inputs: Inputs, named: Predictors | None, driver: Driver
) -> _Optimum:
    sampled = len(tried.sample.weights) < survey.n_subjects
    sums_of: SumsOf = partial(_sums, survey.everyone) if sampled else tried.over_all

    def refit(start: Mixture) -> MixtureFit:
        # The tails stay as a sample found them: towards normal ones they would creep for ever.
        free = np.eye(len(start.vector))[:, :-1] if sampled else None
        tolerance = TOLERANCE if sampled and not start.predictors.columns else ODDS_TOLERANCE
        return maximise(sums_of, start, PASSES, tolerance, free, driver=driver)

    found = _finished(tried, named)
    found = refit(found.mixture) if sampled else found
    others = inputs.predictors(inputs.others if found.mixture.n_groups > 1 else ())
    found, direct = with_direct_effects(found, others, sums_of, refit)
    if direct:
        # The search may have cut along a strong direct effect, far from the best classes.
        again = tried.repeated(found.mixture)
        if bic(rival := refit(_finished(again, named).mixture)) < bic(found) - 1:
            return _Optimum(rival, again, direct)
    return _Optimum(found, tried, direct)


def _finished(tried: Search, named: Predictors | None) -> MixtureFit:
    """The chosen mixture on the sample, with the predictors that the user named.

    They come in only now. One that shifts the curves would otherwise call for classes of its own.
    """
    found = tried.chosen
    start = found.mixture
    if named is not None and start.n_groups > 1:
        start = start.with_predictors(named)
    tolerance = ODDS_TOLERANCE if start.predictors.columns else search.TOLERANCE
    if start is found.mixture and found.converged and not start.predictors.columns:
        return found
    return maximise(tried.over_all, start, PASSES, tolerance)


def _sums(reduce: odds.Reducer, mixture: Mixture) -> MixtureSums:
    return MixtureSums._make(reduce(partial(mixture_sums, mixture), added))


def _over_everyone(
    reduce: SummaryReducer, unit: float, task: Callable[..., Any], combine: Callable[..., Any]
) -> Any:
    return reduce(partial(_on_parts, task, unit), combine)


def _on_parts(task: Callable[..., Any], unit: float, _: int, summary: Summary) -> Any:
    statistics = summary.statistics
    return task(statistics._replace(weights=statistics.weights * unit).parts())


def _followed(
    responsibilities: Array, sample: SufficientStatistics, domain: tuple[float, float]
) -> Array:
    """In even steps, so that no one's own time is kept."""
    times = np.linspace(*domain, GRID_POINTS)
    least = np.minimum(FEWEST_FOLLOWED, responsibilities.sum(axis=1, keepdims=True) / 4)
    first, last = np.clip(sample.ends, *domain)[:, :, None]
    started = responsibilities @ (first <= times) >= least
    remaining = responsibilities @ (last >= times) >= least
    return np.column_stack([times[started.argmax(axis=1)], times[remaining.sum(axis=1) - 1]])


def _beyond(fitted: VariableFit, examples: Array) -> Array:
    values, (low, high) = examples[np.isfinite(examples)], fitted.plausible
    return np.array([np.max(low - values, initial=0), np.max(values - high, initial=0)])


def _totals(_: int, summary: Summary) -> _Totals:
    weights, terms = summary.statistics.weights, summary.statistics.terms
    terms = np.vstack([np.ones(len(weights)), terms])
    return _Totals(
        int(np.count_nonzero(weights)), float(weights @ weights), terms * weights @ terms.T
    )


def _drawn(candidates: Array, first: int, summary: Summary) -> Subsample:
    return Subsample.of_candidates(candidates, first, summary.statistics.weights > 0, summary)
