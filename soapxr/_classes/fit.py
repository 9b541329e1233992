"""Fitting latent classes: sufficient statistics, selection on a sample, then the full fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from soapxr._classes import notes, odds, search
from soapxr._classes.criterion import bic
from soapxr._classes.directions import Directions
from soapxr._classes.effects import estimable, with_direct_effects
from soapxr._classes.imputation import FITTING_DRAWS
from soapxr._classes.mixture import SPREADS, Mixture, MixtureSums, mixture_sums, responsibilities_of
from soapxr._classes.optimiser import OptimiserResult, maximise
from soapxr._classes.predictors import Inputs, Predictors, coded
from soapxr._classes.statistics import SufficientStatistics, Summary, for_fitting
from soapxr._cohort.watch import unchanged
from soapxr._core.notes import Note, warn_of
from soapxr._core.sums import added
from soapxr._engine.graph import Blocks, SummaryReducer
from soapxr._engine.overview import random_order
from soapxr._engine.threads import single_threaded_blas
from soapxr._errors import SoapError, check_choice, check_integer
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.grid import GRID_POINTS, check_scales, matched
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


class _Totals(NamedTuple):
    n_subjects: int
    squares: float  # of the weights
    products: Array  # of (1, terms), weighted


def find(
    model: FittedModel,
    ds: xr.Dataset,
    n_groups: int | str,
    seed: int,
    max_groups: int,
    sample_size: int,
    predictors: Any,
    spread: str,
) -> LatentClasses:
    most = check_integer("max_groups", max_groups, 1, MOST_GROUPS)
    if isinstance(n_groups, str):
        check_choice("n_groups, unless a whole number,", n_groups, ("auto",))
        given = None
    else:
        given = check_integer("n_groups", n_groups, 1, MOST_GROUPS)
    seed = check_integer("seed", seed, 0, 2**63)
    sample_size = check_integer("sample_size", sample_size, 10 * MOST_GROUPS)
    check_choice("spread", spread, ("auto", *SPREADS))
    fits, directions = model.fits, Directions.of(model)
    names, cohort = [fitted.variable for fitted in fits], matched(fits, ds)
    covariates, said = coded(fits, cohort, predictors)
    inputs, cohort = Inputs.of(fits[0].design, covariates).with_keys(cohort)
    named, constants = inputs.predictors(covariates), inputs.constants
    blocks = Blocks(cohort, names[0], None, None, inputs.whole, names[1:])
    check_scales(fits, ds, blocks)
    size = (directions.size + 2) * (directions.size + (FITTING_DRAWS if inputs.keyed else 1))
    size = 8 * (size + len(inputs.whole.terms) + 3 * len(fits) + 4)
    summarise = partial(for_fitting, fits, directions, inputs)
    with (
        unchanged(ds, names),
        single_threaded_blas(),
        blocks.summarised(summarise, size) as reduce,
    ):
        count, squares, products = reduce(_totals, added)
        if count < 2 * (given or 1):
            raise SoapError(
                f"Only {count:.0f} subjects have values, too few for such groups. Values that the "
                "model excludes as outliers do not count."
            )
        named.check_distinct(products)
        wanted = int(np.ceil(sample_size * blocks.n_subjects / count))
        sample, examples = _sample(
            reduce, blocks.storage_positions(random_order(blocks.ids, wanted, seed))
        )
        spreads = SPREADS if spread == "auto" else [spread]
        n_terms = len(constants.terms)
        contrasts = estimable(products, n_terms, count)
        effects = contrasts[:, :n_terms] @ directions.effects(fits)[:n_terms]
        tried = search.Search(
            sample, min(most, count // 2), given, spreads, contrasts, effects, seed
        )
        tried.run(inputs.predictors(constants.covariates))
        everyone = partial(_over_everyone, reduce, products[0, 0] / squares)
        found = _finished(tried, None if predictors is None else named)
        sums_of: Callable[[Mixture], MixtureSums] = tried.over_all
        refit = partial(maximise, sums_of, passes=PASSES, tolerance=ODDS_TOLERANCE)
        if len(sample.weights) < count:
            sums_of = partial(_sums, everyone)
            refit = partial(_refitted, sums_of)
            found = refit(found.mixture)
        others = inputs.predictors(inputs.others if found.mixture.n_groups > 1 else ())
        found, direct = with_direct_effects(found, others, sums_of, refit)
        basis = tried
        if direct:
            # The search may have cut along a strong direct effect, far from the best classes.
            again = tried.repeated(found.mixture)
            if bic(rival := refit(_finished(again, named).mixture)) < bic(found) - 1:
                basis, found = again, rival
        order = np.argsort(-found.sums.shares, kind="stable")
        mixture, sums = found.mixture.take(order), found.sums
        uncertainty = odds.uncertainty(mixture, everyone)
        chances = responsibilities_of(mixture, sample)
        followed = _followed(chances, sample, fits[0].domain)
        said += notes.on_choice(tried, found, most)
        said += notes.on_cohort(fits[0], followed, constants, contrasts)
        if mixture.n_groups > 1:
            said += notes.on_values(fits, examples, chances)
            said += notes.on_classes(fits, basis, found, followed)
            before = responsibilities_of(basis.chosen.mixture.take(order), sample)
            said += notes.on_predictors(mixture, uncertainty, predictors is None, before, chances)
            said += notes.on_direct_effects(direct)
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
        count,
        sums.separation,
        (sums.certainty / np.where(sums.assigned > 0, sums.assigned, np.nan))[order],
        followed,
        np.array(compared),
        tuple(said),
        products[0, 1 : n_terms + 1] / products[0, 0],
        np.array([*map(_beyond, fits, examples)]),
    )


def _finished(tried: search.Search, named: Predictors | None) -> OptimiserResult:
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


def _refitted(sums_of: Callable[[Mixture], MixtureSums], start: Mixture) -> OptimiserResult:
    """The tails stay as the sample found them: towards normal ones they would creep for ever."""
    free = np.eye(len(start.vector))[:, :-1]
    tolerance = ODDS_TOLERANCE if start.predictors.columns else TOLERANCE
    return maximise(sums_of, start, PASSES, tolerance, free)


def _sums(reduce: odds.Reducer, mixture: Mixture) -> MixtureSums:
    return MixtureSums._make(reduce(partial(mixture_sums, mixture), added))


def _over_everyone(
    reduce: SummaryReducer, unit: float, task: Callable[..., Any], combine: Callable[..., Any]
) -> Any:
    """`unit` makes the weights add up to Kish's effective number of subjects."""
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


def _sample(reduce: SummaryReducer, positions: Array) -> Summary:
    ranks, picked = reduce(partial(_picked, positions), _joined)
    found, examples = picked.take(np.argsort(ranks))
    weights = found.weights
    return Summary(found._replace(weights=weights * weights.sum() / (weights @ weights)), examples)


def _picked(positions: Array, first: int, summary: Summary) -> tuple[Array, Summary]:
    weights = summary.statistics.weights
    ranks = np.flatnonzero((first <= positions) & (positions < first + len(weights)))
    ranks = ranks[weights[positions[ranks] - first] > 0]
    return ranks, summary.take(positions[ranks] - first)


def _joined(parts: list[tuple[Array, Summary]]) -> tuple[Array, Summary]:
    ranks, found = zip(*parts, strict=True)
    return np.concatenate(ranks), Summary.join(found)
