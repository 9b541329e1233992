"""Held-out error and coverage by subject, beside two baselines."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.censoring import sides_of
from soapxr._cohort.detection_limits import with_detection_limits
from soapxr._cohort.layout import pick_variable
from soapxr._cohort.outcomes import (
    CODES,
    codes_of,
    counted_variable,
    exposure_of,
    exposures_of,
    with_exposure,
)
from soapxr._cohort.select import select
from soapxr._cohort.timescale import TimeScale, as_numbers
from soapxr._core.intervals import EVERYTHING, within
from soapxr._covariates.matching import complete
from soapxr._covariates.rare import EVERY_FIT, Cells
from soapxr._engine.sample import Sample
from soapxr._errors import SoapError, check_between, check_choice, check_integer, listing
from soapxr._estimation.families import MOST_LEVELS
from soapxr._estimation.options import checked_ends
from soapxr._input.spec import as_list
from soapxr._outliers.patterns import believed_times
from soapxr._prediction.grid import MatchedCohort
from soapxr._types import Array, Holdout

LEAST_CHANCE = 1e-9
PREDICTORS = ["soap", "last_value", "population_mean"]


class Plan(NamedTuple):
    holdout: str
    folds: int
    seed: int
    level: float


class _HeldOut(NamedTuple):
    """Of one variable, for each subject that has two values."""

    subjects: Array
    rows: Array
    beside: Array  # the row before, or for a first value the next


def cross_validate(
    ds: xr.Dataset, variable: Any, size: int, plan: Plan, options: dict[str, Any]
) -> xr.Dataset:
    """For `ds.soap.cross_validate`, whose `options` are those of `fit`."""
    if "checkpoint" in options:
        raise SoapError("cross_validate makes several fits, so it takes no checkpoint.")
    size = check_integer("max_subjects", size, 2)
    several, cells = isinstance(variable, list | tuple), Cells.of_options(options)
    names = (
        picked_variables(ds, variable)
        if several
        else [counted_variable(ds, variable, options.get("exposure"))]
    )

    def option(key: str, name: str, default: Any = None) -> Any:
        given = options.get(key, default)
        return given.get(name, default) if several and isinstance(given, Mapping) else given

    if options.get("missing_covariates") == "drop":
        ds = complete(ds, [*cells.formula.names, *as_list(options.get("cluster"))])
    for name in names:
        limits = checked_ends("detection_limits", option("detection_limits", name))
        ds = with_exposure(with_detection_limits(ds, name, limits), name, option("exposure", name))
    ds = sample_of(MatchedCohort(ds), names, size, plan.seed, cells)
    for name in (name for name in names if option("family", name, "normal") != "normal"):
        low, high = checked_ends("bounds", option("bounds", name))  # or codes would be scored
        ds = ds.assign({name: ds[name].where((low <= ds[name]) & (ds[name] <= high))})
    windows = dict.fromkeys(names, EVERYTHING)
    if options.get("method") != "least_squares" and options.get("domain") is None:
        for name in (name for name in names if option("robust", name, True)):
            sample = Sample(ds, name, size, plan.seed)
            windows[name] = believed_times(sample.block, sample.time_scale.calendar)

    def refit(part: xr.Dataset, domain: tuple[Any, Any]) -> Any:
        domain = domain if options.get("domain") is None else options["domain"]
        given = options | {"domain": domain, "seed": plan.seed}
        return part.soap.fit(names if several else names[0], **given)

    scores = held_out_scores(ds, windows, plan, cells, refit)
    if lacking := [name for name in names if name not in scores]:
        raise SoapError(f"Too few subjects have two values of {listing(lacking)} to hold any out.")
    if not several:
        return scores[names[0]]
    for key, like, fill in ("censored", "observed", 0), ("log_loss", "mse", np.nan):
        if any(key in each for each in scores.values()):
            scores = {
                k: s if key in s else s.assign({key: fill * s[like]}) for k, s in scores.items()
            }
    variables = pd.Index(names, object, name="variable")
    return xr.concat(list(scores.values()), variables, coords="all", join="outer")


def sample_of(
    cohort: MatchedCohort, names: Sequence[str], size: int, seed: int, cells: Cells
) -> xr.Dataset:
    """Random subjects, and a few more from any cell that they leave too small to be fitted."""
    sample = cohort.sample(names, size, seed, cells.formula.names)[0].ds
    if not len(more := cells.lacking(cohort.ds, sample)):
        return sample
    wider = cohort.select(np.append(sample["subject"].values, more))
    return wider.sample(names, size + len(more), seed, cells.formula.names)[0].ds


def picked_variables(ds: xr.Dataset, variables: Sequence[str]) -> list[str]:
    if not variables or len(set(variables)) < len(variables) or None in variables:
        raise SoapError(
            f"The variables must be a list of names, each given once, not {variables!r}."
        )
    return [pick_variable(ds, name) for name in variables]


def _usable(ds: xr.Dataset, name: str, window: tuple[float, float]) -> xr.Dataset:
    """Without values outside the window, nor copies, which would give held-out values away."""
    time, values = as_numbers(ds["time"].values), ds[name].values
    copies = pd.DataFrame({"subject": _owners(ds), "time": time, "value": values}).duplicated()
    kept = ~(copies.to_numpy() & (_sides(ds, name) == 0)) & within(time, window)
    return ds.assign({name: ds[name].copy(data=np.where(kept, values, np.nan))})


def _with_every_level(ds: xr.Dataset, name: str) -> xr.Dataset:
    """An ordinal variable's labels tell a fold's fit of the levels that it lacks."""
    levels = np.unique(ds[name].values[ds[name].notnull().values]).tolist()
    if not 2 < len(levels) <= MOST_LEVELS:
        return ds
    labels = {x: f"{x:g}" for x in levels} | {x: k for k, x in codes_of(ds[name].attrs).items()}
    return ds.assign({name: ds[name].assign_attrs({CODES: {k: x for x, k in labels.items()}})})


def _losses(model: Any, known: xr.Dataset, at: xr.Dataset, values: Array) -> Array:
    """Minus the log probabilities of the values: given the subjects' others, and given none."""
    blank = known.assign({each: known[each].where(False) for each in model.variables})
    outcomes, places = np.unique(values, return_inverse=True)
    found = [model.probabilities(each, at, outcomes).values for each in (known, blank)]
    return np.asarray(-np.log(np.maximum(found, LEAST_CHANCE))[:, range(len(places)), places])


def _sides(ds: xr.Dataset, name: str) -> Array:
    sides = sides_of(ds, name)
    return np.zeros(ds.sizes["obs"]) if sides is None else np.nan_to_num(np.asarray(sides))


def _owners(ds: xr.Dataset) -> Array:
    return np.repeat(np.arange(ds.sizes["subject"]), ds["row_size"].values)


def _held_out(ds: xr.Dataset, name: str, holdout: str, seed: int) -> _HeldOut:
    values, owners = ds[name].values, _owners(ds)
    rng, times = np.random.default_rng(seed), ds["time"].values
    rows = np.lexsort((values, times, owners))
    rows = rows[~np.isnan(values[rows])]
    # Replicates come in a random order, which the one that they were stored in does not affect.
    rows = rows[np.lexsort((rng.spawn(1)[0].random(len(rows)), times[rows], owners[rows]))]
    subjects, first, counts = np.unique(owners[rows], return_index=True, return_counts=True)
    subjects, first, counts = (each[counts > 1] for each in (subjects, first, counts))
    place = counts - 1 if holdout == "last" else rng.integers(counts)
    beside = rows[first + np.where(place > 0, place - 1, 1)]
    return _HeldOut(subjects, rows[first + place], beside)


def held_out_scores(
    ds: xr.Dataset,
    windows: Mapping[str, tuple[float, float]],
    plan: Plan,
    cells: Cells,
    fit: Callable[[xr.Dataset, tuple[Any, Any]], Any],
) -> dict[str, xr.Dataset]:
    """By variable, for a compact cohort in memory. `fit` gets a part of it, and the domain.

    The `windows` hold each variable's times that are no placeholders.
    """
    names, (holdout, folds, seed, level) = list(windows), plan
    check_choice("holdout", holdout, get_args(Holdout))
    check_between("level", level, 0, 1)
    for name, window in windows.items():
        ds = _with_every_level(_usable(ds, name, window), name)
    held = {name: _held_out(ds, name, holdout, seed) for name in names}
    tested = np.unique(np.concatenate([each.subjects for each in held.values()]))
    if len(tested) < check_integer("folds", folds, 2):
        raise SoapError(
            f"{folds} folds need as many subjects with two values; there are {len(tested)}."
        )
    fold_of, known = np.full(ds.sizes["subject"], EVERY_FIT), ds
    fold_of[tested] = np.arange(len(tested)) % folds
    fold_of = cells.pinned(ds, names, fold_of)
    for name, own in held.items():
        held[name] = _HeldOut(*(column[fold_of[own.subjects] != EVERY_FIT] for column in own))
    for name, own in held.items():
        hidden = np.isin(np.arange(ds.sizes["obs"]), own.rows)
        known = known.assign({name: ds[name].where(~hidden)})
    ids, times = ds["subject"].values, ds["time"].values
    seen = as_numbers(times[np.any([ds[name].notnull().values for name in names], axis=0)])
    domain = tuple(TimeScale.of(ds["time"]).times([seen.min(), seen.max()]))

    subjects, rows, _ = (np.concatenate(column) for column in zip(*held.values(), strict=True))
    places = np.repeat(range(len(names)), [len(own.rows) for own in held.values()])
    variables, found = np.array(names, object)[places], np.full((6, len(rows)), np.nan)
    exposures, families = {name: exposures_of(ds, name) for name in names}, {}
    columns = {exposure_of(ds, name): exposures[name][rows] for name in names}
    columns |= {"subject": ids[subjects], "time": times[rows], "variable": variables}
    asked = xr.Dataset({key: ("row", column) for key, column in columns.items() if key})
    for fold in np.unique(fold_of[subjects]):
        model, mine = fit(select(ds, fold_of != fold), domain), fold_of[subjects] == fold
        history = select(known, fold_of == fold)
        found[:3, mine] = model.predict(history, asked.isel(row=mine), level).to_dataarray()
        means = np.atleast_2d(model.mean(times[rows[mine]]))
        found[3, mine] = means[places[mine], range(mine.sum())]
        families = {each.variable: each.family for each in model._fits}
        for name, family in families.items():
            values = ds[name].values[rows].astype(np.float64)
            if family and (scored_rows := mine & (variables == name) & family.allows(values)).any():
                at = asked.isel(row=scored_rows)
                found[4:, scored_rows] = _losses(model, history, at, values[scored_rows])
    attrs, scores = {"holdout": holdout, "folds": folds, "level": level}, {}
    for name, part in held.items():
        if len(np.unique(fold_of[part.subjects])) > 1:
            ours, family, values = found[:, variables == name], families[name], ds[name].values
            values = family.scores(values) if family else values
            carried = values[part.beside] / np.maximum(exposures[name][part.beside], 1e-300)
            baselines = np.array([carried, ours[3]]) * exposures[name][part.rows]
            scored = _scored(
                ds,
                name,
                part,
                values[part.rows],
                np.vstack([ours[:3], baselines]),
                fold_of[part.subjects],
                level,
            )
            if family:
                losses = np.nanmean(ours[4:], axis=1)
                scored["log_loss"] = "predictor", [losses[0], np.nan, losses[1]]
            scores[name] = scored.assign_attrs(attrs)
    return scores


def _scored(
    ds: xr.Dataset,
    name: str,
    own: _HeldOut,
    observed: Array,
    found: Array,
    folds: Array,
    level: float,
) -> xr.Dataset:
    """A baseline's interval comes from its errors in the other folds.

    A censored value is missed only by what falls short of its limit.
    """
    sides = _sides(ds, name)[own.rows]
    predicted = found[[0, 3, 4]]
    errors, ends = observed - predicted, np.empty((2, *predicted.shape))
    errors[sides * errors < 0] = 0
    for fold in np.unique(folds):
        reach = np.quantile(errors[:, folds != fold], [(1 - level) / 2, (1 + level) / 2], axis=1)
        ends[:, :, folds == fold] = predicted[:, folds == fold] + reach[:, :, None]
    ends[:, 0], both = found[1:3], ("predictor", "subject")
    covered = ((ends[0] <= observed) | (sides > 0)) & ((observed <= ends[1]) | (sides < 0))
    return xr.Dataset(
        {
            "mse": ("predictor", np.mean(errors**2, axis=1)),
            "standard_error": ("predictor", np.std(errors**2, axis=1, ddof=1) / len(folds) ** 0.5),
            "coverage": ("predictor", np.mean(covered, axis=1)),
            "width": ("predictor", np.mean(ends[1] - ends[0], axis=1)),
            "squared_error": (both, errors**2),
            "predicted": (both, predicted),
            "observed": ("subject", observed),
            **({"censored": ("subject", sides)} if sides.any() else {}),
        },
        {
            "predictor": PREDICTORS,
            "subject": ds["subject"].to_index()[own.subjects],
            "time": ("subject", ds["time"].values[own.rows]),
        },
    ).sortby("subject")
