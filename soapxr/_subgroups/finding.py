"""Subgroups from start to end: the evidence, a choice on a sample, then passes over everyone."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from soapxr._blocks.graph import Blocks, SummaryReducer
from soapxr._blocks.survey import random_order
from soapxr._blocks.watch import unchanged
from soapxr._errors import SoapError, check_choice, check_integer, warn
from soapxr._fit.fitted import Fitted
from soapxr._fit.joint import Joint, fits_of
from soapxr._fit.threads import single_threaded_blas
from soapxr._model.grid import check_scales
from soapxr._model.store import Parts
from soapxr._subgroups import search
from soapxr._subgroups.climbing import climb
from soapxr._subgroups.evidence import Directions, Evidence, for_fitting
from soapxr._subgroups.mixture import Mixture, MixtureSums, mixture_sums
from soapxr._subgroups.notes import notes_on
from soapxr._types import Array
from soapxr._updates.sums import added

MOST_GROUPS = 20
PASSES, TOLERANCE = 100, 0.3


class Grouping(NamedTuple):
    """All that is found. None of it is any one subject's data."""

    directions: Directions
    mixture: Mixture
    n_subjects: int
    separation: float
    certainty: Array
    compared: Array  # (candidate, [groups, BIC, least share])
    notes: tuple[str, ...]

    def parts(self) -> Parts:
        found = {name: getattr(self, name) for name in ("separation", "certainty", "compared")}
        found |= {"turn": self.directions.turn, "extra": self.directions.extra}
        arrays = {k: np.atleast_1d(v) for k, v in (found | self.mixture._asdict()).items()}
        return {"subjects": self.n_subjects, "notes": list(self.notes)}, arrays

    @classmethod
    def read(cls, settings: dict[str, Any], arrays: dict[str, Array]) -> Grouping:
        scale, freedom, separation = (arrays[k].item() for k in ("scale", "freedom", "separation"))
        return cls(
            Directions(arrays["turn"], len(arrays["root"]), arrays["extra"]),
            Mixture(arrays["shares"], arrays["means"], arrays["root"], scale, freedom),
            settings["subjects"],
            separation,
            arrays["certainty"],
            arrays["compared"],
            tuple(settings["notes"]),
        )


def find(
    model: Fitted | Joint,
    ds: xr.Dataset,
    n_groups: int | str,
    seed: int,
    max_groups: int,
    sample_size: int,
) -> Grouping:
    most = check_integer("max_groups", max_groups, 1, MOST_GROUPS)
    if automatic := isinstance(n_groups, str):
        check_choice("n_groups, unless a whole number,", n_groups, ("auto",))
    else:
        most = check_integer("n_groups", n_groups, 1, MOST_GROUPS)
    seed = check_integer("seed", seed, 0, 2**63)
    sample_size = check_integer("sample_size", sample_size, 10 * MOST_GROUPS)
    fits, directions = fits_of(model), Directions.of(model)
    names = [fitted.variable for fitted in fits]
    blocks = Blocks(ds, names[0], None, None, fits[0].design, names[1:])
    check_scales(fits, ds, blocks)
    summarise, size = partial(for_fitting, fits, directions), 8 * (directions.size + 1) ** 2 + 16
    with unchanged(ds, names), single_threaded_blas(), blocks.summarised(summarise, size) as reduce:
        count, total, squares = reduce(_totals, sum)
        if count < (1 if automatic else 2 * most):
            raise SoapError(
                f"Only {count:.0f} subjects have values, too few for {n_groups} groups."
            )
        wanted = int(np.ceil(sample_size * blocks.n_subjects / count))
        sample = _sample(reduce, blocks.storage_positions(random_order(blocks.ids, wanted, seed)))
        tried = search.search(sample, min(most, max(int(count) // 2, 1)), automatic, seed)
        found = search.best_of(tried) if automatic else tried[-1]
        if len(found.mixture.shares) == 1:
            found = found._replace(mixture=Mixture.single(directions.size), converged=True)
        else:
            unit, mixture = total / squares, found.mixture
            found = climb(
                lambda m: reduce(partial(_sums, m, unit), added), mixture, PASSES, TOLERANCE
            )
    mixture, sums, groups = found.mixture, found.sums, len(found.mixture.shares)
    separation = 1 - sums.entropy / sums.weight / np.log(groups) if groups > 1 else np.nan
    certainty = sums.certainty / np.where(sums.assigned > 0, sums.assigned, np.nan)
    notes = notes_on(fits, sample, found, separation, tried, most if automatic else None)
    for note in notes:
        if note.threatens:
            warn(note.text)
    return Grouping(
        directions,
        mixture.ordered(),
        int(count),
        float(separation),
        certainty[np.argsort(-mixture.shares, kind="stable")],
        np.array([(len(t.mixture.shares), search.bic(t), t.mixture.shares.min()) for t in tried]),
        tuple(note.text for note in notes),
    )


def _totals(_: int, evidence: Evidence) -> Array:
    weights = evidence.weights
    return np.array([np.count_nonzero(weights), weights.sum(), weights @ weights])


def _sums(mixture: Mixture, unit: float, _: int, evidence: Evidence) -> MixtureSums:
    """`unit` makes the weights add up to Kish's effective number of subjects."""
    return mixture_sums(mixture, evidence._replace(weights=evidence.weights * unit))


def _sample(reduce: SummaryReducer, positions: Array) -> Evidence:
    ranks, found = reduce(partial(_picked, positions), _joined)
    found = found.take(np.argsort(ranks))
    weights = found.weights
    return found._replace(weights=weights * weights.sum() / (weights @ weights))


def _picked(positions: Array, first: int, evidence: Evidence) -> tuple[Array, Evidence]:
    ranks = np.flatnonzero((first <= positions) & (positions < first + len(evidence.counts)))
    ranks = ranks[evidence.weights[positions[ranks] - first] > 0]
    return ranks, evidence.take(positions[ranks] - first)


def _joined(parts: list[tuple[Array, Evidence]]) -> tuple[Array, Evidence]:
    ranks, found = zip(*parts, strict=True)
    return np.concatenate(ranks), Evidence.join(found)
