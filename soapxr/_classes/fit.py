"""Fitting latent classes: sufficient statistics, selection on a sample, then the full fit."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from soapxr._classes import search
from soapxr._classes.mixture import ClassPosterior, Mixture, MixtureSums, mixture_sums
from soapxr._classes.notes import notes_on
from soapxr._classes.optimiser import OptimiserResult, maximise
from soapxr._classes.statistics import Directions, SufficientStatistics, for_fitting
from soapxr._cohort.watch import unchanged
from soapxr._core.notes import warn_of
from soapxr._core.sums import added
from soapxr._engine.graph import Blocks, SummaryReducer
from soapxr._engine.overview import random_order
from soapxr._engine.threads import single_threaded_blas
from soapxr._errors import SoapError, check_choice, check_integer
from soapxr._prediction.grid import GRID_POINTS, check_scales, matched
from soapxr._prediction.model import FittedModel
from soapxr._types import Array

MOST_GROUPS = 20
PASSES, TOLERANCE = 100, 1.0
FEWEST_FOLLOWED = 5


class LatentClasses(NamedTuple):
    """All that is found. None of it is any one subject's data."""

    directions: Directions
    mixture: Mixture
    n_subjects: int
    separation: float
    certainty: Array
    followed: Array  # (group, 2): between these times a group has members under follow-up
    compared: Array  # (candidate, [groups, BIC, least share])
    notes: tuple[str, ...]


def find(
    model: FittedModel,
    ds: xr.Dataset,
    n_groups: int | str,
    seed: int,
    max_groups: int,
    sample_size: int,
) -> LatentClasses:
    most = check_integer("max_groups", max_groups, 1, MOST_GROUPS)
    if automatic := isinstance(n_groups, str):
        check_choice("n_groups, unless a whole number,", n_groups, ("auto",))
    else:
        most = check_integer("n_groups", n_groups, 1, MOST_GROUPS)
    seed = check_integer("seed", seed, 0, 2**63)
    sample_size = check_integer("sample_size", sample_size, 10 * MOST_GROUPS)
    fits, directions = model.fits, Directions.of(model)
    names = [fitted.variable for fitted in fits]
    blocks = Blocks(matched(fits, ds), names[0], None, None, fits[0].design, names[1:])
    check_scales(fits, ds, blocks)
    summarise, size = partial(for_fitting, fits, directions), 8 * (directions.size + 1) ** 2 + 24
    with unchanged(ds, names), single_threaded_blas(), blocks.summarised(summarise, size) as reduce:
        count, total, squares = reduce(_totals, sum)
        if count < (2 if automatic else 2 * most):
            raise SoapError(f"Only {count:.0f} subjects have values, too few for such groups.")
        wanted = int(np.ceil(sample_size * blocks.n_subjects / count))
        sample = _sample(reduce, blocks.storage_positions(random_order(blocks.ids, wanted, seed)))
        tried = search.search(sample, min(most, int(count) // 2), automatic, seed)
        found = search.best_of(tried) if automatic else tried[-1]
        if len(found.mixture.shares) == 1:
            found = found._replace(mixture=Mixture.single(directions.size), converged=True)
        elif len(sample.weights) < count:
            found = _over_everyone(reduce, found.mixture, total / squares)
        order = np.argsort(-found.mixture.shares, kind="stable")
        followed = _followed(found.mixture, sample, fits[0].domain)[order]
        cap = most if automatic else None
        notes = list(notes_on(fits, sample, found, followed, tried, cap))
    warn_of(notes)
    mixture, sums = found.mixture, found.sums
    return LatentClasses(
        directions,
        mixture._replace(shares=mixture.shares[order], means=mixture.means[order]),
        int(count),
        sums.separation,
        (sums.certainty / np.where(sums.assigned > 0, sums.assigned, np.nan))[order],
        followed,
        np.array([(len(t.mixture.shares), search.bic(t), t.mixture.shares.min()) for t in tried]),
        tuple(note.text for note in notes),
    )


def _over_everyone(reduce: SummaryReducer, start: Mixture, unit: float) -> OptimiserResult:
    """The tails stay as the sample found them: towards normal ones they would creep for ever."""
    free = np.eye(len(start.vector))[:, :-1]
    return maximise(
        lambda m: reduce(partial(_sums, m, unit), added), start, PASSES, TOLERANCE, free
    )


def _followed(mixture: Mixture, sample: SufficientStatistics, domain: tuple[float, float]) -> Array:
    """In even steps, so that no one's own time is kept."""
    responsibilities = ClassPosterior(mixture, sample).responsibilities
    times = np.linspace(*domain, GRID_POINTS)
    least = np.minimum(FEWEST_FOLLOWED, responsibilities.sum(axis=1, keepdims=True) / 4)
    first, last = np.clip(sample.ends, *domain)[:, :, None]
    started = responsibilities @ (first <= times) >= least
    remaining = responsibilities @ (last >= times) >= least
    return np.column_stack([times[started.argmax(axis=1)], times[remaining.sum(axis=1) - 1]])


def _totals(_: int, statistics: SufficientStatistics) -> Array:
    weights = statistics.weights
    return np.array([np.count_nonzero(weights), weights.sum(), weights @ weights])


def _sums(mixture: Mixture, unit: float, _: int, statistics: SufficientStatistics) -> MixtureSums:
    """`unit` makes the weights add up to Kish's effective number of subjects."""
    return mixture_sums(mixture, statistics._replace(weights=statistics.weights * unit))


def _sample(reduce: SummaryReducer, positions: Array) -> SufficientStatistics:
    ranks, picked = reduce(partial(_picked, positions), _joined)
    found: SufficientStatistics = picked.take(np.argsort(ranks))
    weights = found.weights
    return found._replace(weights=weights * weights.sum() / (weights @ weights))


def _picked(
    positions: Array, first: int, statistics: SufficientStatistics
) -> tuple[Array, SufficientStatistics]:
    ranks = np.flatnonzero((first <= positions) & (positions < first + len(statistics.weights)))
    ranks = ranks[statistics.weights[positions[ranks] - first] > 0]
    return ranks, statistics.take(positions[ranks] - first)


def _joined(parts: list[tuple[Array, SufficientStatistics]]) -> tuple[Array, SufficientStatistics]:
    ranks, found = zip(*parts, strict=True)
    return np.concatenate(ranks), SufficientStatistics.join(found)
