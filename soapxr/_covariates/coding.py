"""One look at the covariates, weights and clusters that a fit names, to learn their design."""

from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.columns import mapped, subject_column
from soapxr._cohort.labels import as_labels, label_of
from soapxr._cohort.layout import RESERVED
from soapxr._core.block import Block
from soapxr._core.notes import Note
from soapxr._core.sums import added
from soapxr._covariates import columns, notes
from soapxr._covariates.columns import Column, lacking, scanned
from soapxr._covariates.design import NOT_YET_RECORDED, Covariate, Design, cluster_keys, spelling
from soapxr._covariates.formula import NO_FORMULA, Formula, with_margins
from soapxr._covariates.learning import Scan, learnt
from soapxr._engine.uncoded import Uncoded
from soapxr._errors import SoapError, listing
from soapxr._input.cells.dates import is_date
from soapxr._types import Array

MOST_TERMS = 50
MOST_SPELLINGS = 4 * MOST_TERMS
# Of a covariate's variance within subjects, the most that a steady pace may leave. An age in whole
# years leaves more, but under a fifth as much of its overall variance.
OFF_PACE = 0.01
CONSTANT = "is missing or the same for every subject. Leave it out."


class Coding(NamedTuple):
    design: Design
    notes: list[Note]


class _Numbers(NamedTuple):
    """Weighted sums about a common origin."""

    weight: float
    first: float
    second: float
    like_ids: int  # values that equal their subject's id
    ends: Counter[float]  # the lowest and the highest values


def coding_of(
    ds: xr.Dataset,
    variables: list[str],
    covariates: list[str],
    weights: str | None,
    cluster: str | None,
    drop: bool,
    persist: bool | None = None,
    noun: str = "covariate",
    formula: Formula = NO_FORMULA,
) -> Coding:
    """With `drop`, subjects that lack a covariate or their cluster play no part.

    Errors call a covariate by the `noun`. The `covariates` of a `formula` are its names.
    """
    if unknown := [name for name in formula.names if name not in ds.variables]:
        known = [str(n) for n in ds.variables if n not in (*variables, *RESERVED)]
        raise SoapError(
            f"The formula names {listing(unknown)}. The cohort has {listing(known, 20)}."
        )
    if "time" in formula.names:
        raise SoapError(
            "Leave time out of the formula. Each effect varies over time, unless in const()."
        )
    varying = [name for name in covariates if name in ds.variables and ds[name].dims == ("obs",)]
    if used := [name for name in varying if name in (*variables, *RESERVED)]:
        raise SoapError(f"{used[0]} cannot be a covariate: the fit already uses it. Leave it out.")
    covariates = [name for name in covariates if name not in varying]
    described = [*covariates, *filter(None, [cluster])]
    weight = subject_column(ds, weights) if weights else np.broadcast_to(1.0, ds.sizes["subject"])
    unit, said = 1.0, list[Note]()
    if weights and (bad := sum(scanned(_bad_weights, weight))):
        raise SoapError(
            f"The weights {weights} must be numbers, none negative, missing or infinite; "
            f"{bad} are not. A weight of 0 leaves a subject out."
        )
    if drop and described:
        dropped = lacking(ds, described)
        by_name = {name: _count(lacking(ds, [name])) for name in described}
        said += notes.on_dropped(_count(dropped), by_name, len(weight))
        weight = weight * ~dropped
    if weights:
        count, total, squares = np.sum(scanned(_weight_sums, weight), axis=0)
        if not total:
            raise SoapError(f"The weights {weights} are all zero, which leaves every subject out.")
        unit = float(squares / total)
        said += notes.on_weights(weights, int(count), total / unit)
    keys, n_clusters = None, 0
    if cluster:
        keys = mapped(cluster_keys, subject_column(ds, cluster), float)
        n_clusters = len(_clusters(keys, weight))
        said += notes.on_clusters(cluster, n_clusters)
    constant = [columns.constant_column(ds, name, noun, weight, keys) for name in covariates]
    covariate = partial(_covariate, ds, formula.categorical, bool(cluster), said)
    design = Design(tuple(map(covariate, constant)), weights, unit, cluster, n_clusters, drop)
    of_subjects = partial(
        _scan_subjects, design.covariates, [each.data for each in constant], weight
    )
    if varying:
        own = design._replace(keeps_values=bool(formula.terms))
        with columns.varying_columns(ds, variables, varying, own, persist) as (
            by_row,
            early,
            scan,
        ):
            if early and not drop:
                raise SoapError(NOT_YET_RECORDED.format(" or ".join(varying)))
            changing = (covariate(each)._replace(varying=True) for each in by_row)
            changing = (each._replace(pace=_pace(each, scan)) for each in changing)
            design = design._replace(covariates=(*design.covariates, *changing))
            design = _with_formula(design, formula, of_subjects, partial(_scan_rows, design, scan))
        said += notes.on_varying(design.varying, early)
    else:
        design = _with_formula(design, formula, of_subjects, of_subjects)
    if (n_terms := len(design.terms)) > MOST_TERMS:
        raise SoapError(f"The {noun}s make {n_terms} terms; the limit is {MOST_TERMS}.")
    return Coding(design, said)


def _pace(covariate: Covariate, scan: Any) -> float:
    """The slope in time of a number that has the same one in every subject; otherwise 0."""
    if covariate.levels or covariate.pair:
        return 0.0

    def products(block: Block, weights: Array) -> Array:
        kept = block.columns[Uncoded.own_record(covariate.name)]
        kept = kept & (block.by_subject(kept) > 2)[block.owners]  # any two lie on a line
        block, used, parts = block.keep(kept), weights[kept], []
        for own in (block.time, block.columns[Uncoded.key(covariate.name)].astype(np.float64)):
            parts.append(own - (block.by_subject(own) / np.maximum(block.counts, 1))[block.owners])
        return np.append(np.array(parts) * used @ np.transpose(parts), [used.sum(), weights.sum()])

    time, shared, _, within, weight, whole = np.sum(scan(products), axis=0)
    if not time or weight < whole / 3:
        return 0.0
    left = within - shared**2 / time
    rounded = left < min(within / 2, OFF_PACE / 5 * weight * covariate.sd[0] ** 2)
    return float(shared / time) if left < OFF_PACE * within or rounded else 0.0


def _with_formula(design: Design, formula: Formula, of_subjects: Scan, of_rows: Scan) -> Design:
    if not formula.terms:
        return design
    levels = {each.name: each.levels for each in design.covariates if each.levels}
    terms = []
    for term in with_margins(formula.terms, levels):
        varying = bool(term.names & set(design.varying_names))
        if term.role and not varying:
            raise SoapError(f"{term.name} needs a covariate that changes within subjects.")
        if words := [n for f in term.factors if f.expression for n in f.names if n in levels]:
            raise SoapError(f"In {term.name}, {words[0]} has levels, so no function applies to it.")
        factors = tuple(each._replace(levels=levels.get(each.label)) for each in term.factors)
        terms.append(term._replace(factors=factors, varying=varying))
    if (count := sum(len(each.labels) for each in terms)) > MOST_TERMS:
        raise SoapError(f"The formula makes {count} terms; the limit is {MOST_TERMS}.")
    constant = learnt([each for each in terms if not each.varying], of_subjects)
    changing = learnt([each for each in terms if each.varying], of_rows, constant)
    means = [each._replace(varying=False, role="mean") for each in changing if each.role]
    return design._replace(formula=(*constant, *means, *changing))


def _scan_subjects(
    covariates: tuple[Covariate, ...], data: list[Any], weight: Any, task: Any
) -> list[Any]:
    def on_part(weights: Array, *own: Array) -> Any:
        pairs = zip(covariates, own, strict=True)
        return task({each.name: each.values(column, False) for each, column in pairs}, weights)

    return scanned(on_part, weight, *data)


def _scan_rows(design: Design, scan: Any, task: Any) -> list[Any]:
    def on_block(block: Block, weights: Array) -> Any:
        values = {
            c.name: c.values(block.columns[Uncoded.key(c.name)], False) for c in design.varying
        }
        if block.covariates is not None:
            values |= zip(design.names, block.covariates[block.owners].T, strict=False)
        return task(values, weights)

    return list(scan(on_block))


def _count(mask: Any) -> int:
    return sum(scanned(np.count_nonzero, mask))


def _bad_weights(weight: Array) -> int:
    if weight.dtype.kind not in "fiub":
        return len(weight)
    return int(np.count_nonzero(~(np.isfinite(weight) & (weight >= 0))))


def _weight_sums(weight: Array) -> tuple[int, float, float]:
    weight = weight.astype(np.float64)
    return int(np.count_nonzero(weight)), float(weight.sum()), float(weight @ weight)


def _clusters(keys: Any, weight: Any) -> Array:
    found = scanned(lambda keys, weight: pd.unique(keys[(weight > 0) & (keys >= 0)]), keys, weight)
    return np.asarray(pd.unique(np.concatenate(found)))


def _covariate(
    ds: xr.Dataset, categorical: tuple[str, ...], clustered: bool, said: list[Note], given: Column
) -> Covariate:
    name, column, unit, scan, _ = given
    order = ds[name].attrs.get("levels", getattr(ds[name].dtype, "categories", None))
    if column.dtype.kind in "Mm":
        raise given.refusal("holds times. Turn it into a number, such as years.")
    if order is None and column.dtype.kind in "fiub" and name not in categorical:
        return _number(given, said)
    tallies = scan(_tally)
    shares, counts = (sum(each, Counter[str]()) for each in zip(*tallies, strict=True))
    if order is None and len(shares) > 3 and all(map(is_date, shares)):
        raise given.refusal(
            f"holds dates as text, such as {listing(shares, 3)}. Turn it into a number, such as "
            "years. If each date is a group, give it a levels attribute."
        )
    declared = [label_of(each) for each in ([] if order is None else np.atleast_1d(order))]
    merged = _spellings(counts, declared)
    said += notes.on_spellings(name, merged, counts)
    shares, counts = (
        Counter({level: sum(map(each.__getitem__, own)) for level, own in merged.items()})
        for each in (shares, counts)
    )
    if len(shares) > MOST_TERMS or 2 < len(shares) == len(column):
        count = f"over {MOST_TERMS}" if len(shares) > MOST_TERMS else len(shares)
        raise given.refusal(
            f"has {count} levels, such as {listing(shares, 3)}, so it looks like an id. Group its "
            "levels, or make it a number."
        )
    first = dict.fromkeys(level for x in declared for level, own in merged.items() if x in own)
    rest = sorted(set(shares) - set(first), key=float if column.dtype.kind in "fiu" else str)
    if len(levels := (*first, *rest)) < 2:
        raise given.refusal(CONSTANT)
    centre = np.array([shares[level] for level in levels[1:]]) / shares.total()
    sd = np.sqrt(centre * (1 - centre))
    covariate = Covariate(name, levels, tuple(centre.tolist()), tuple(sd.tolist()))
    said += notes.on_small_levels(name, {level: counts[level] for level in levels}, unit)
    if clustered:
        parts = scan(partial(_some_clusters, covariate), clusters=True)
        seen = [len(set().union(*each)) for each in zip(*parts, strict=True)]
        if max(seen) > 1 or len(levels) == 2:
            said += notes.on_small_levels(name, dict(zip(levels, seen, strict=True)), "cluster")
    return covariate


def _tally(column: Array, weight: Array, _: Array) -> tuple[Counter[str], Counter[str]]:
    """Each label's weight, and how often it occurs."""
    codes, labels = as_labels(column, most=MOST_SPELLINGS)
    shares = np.bincount(codes + 1, weight, len(labels) + 1)[1:].tolist()
    counts = np.bincount(codes[weight > 0] + 1, minlength=len(labels) + 1)[1:].tolist()
    by_label = [Counter(dict(zip(labels, each, strict=True))) for each in (shares, counts)]
    return by_label[0], by_label[1]


def _spellings(counts: Counter[str], declared: list[str]) -> dict[str, list[str]]:
    """The labels of each level, which has the name of its commonest.

    Declared levels that are all common stay apart, as the genotypes AA, Aa and aa must.
    """
    groups: dict[str, list[str]] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        groups.setdefault(spelling(label), []).append(label)
    result: dict[str, list[str]] = {}
    for labels in groups.values():
        apart = all(each in declared and counts[each] >= notes.SMALL for each in labels)
        result |= {each: [each] for each in labels} if apart else {labels[0]: labels}
    return result


def _some_clusters(covariate: Covariate, column: Array, weight: Array, keys: Array) -> list[Array]:
    """For each level, enough of its clusters to show that they are not few."""
    counted = (weight > 0) & (keys >= 0)
    places, keys = covariate.places(column[counted]), keys[counted]
    return [pd.unique(keys[places == k])[: notes.SMALL] for k in range(len(covariate.terms) + 1)]


def _number(given: Column, said: list[Note]) -> Covariate:
    name, column, unit, scan, _ = given
    head = np.asarray(column[:1000], np.float64)
    origin = float(np.append(head[np.isfinite(head)], 0)[0])

    def sums(values: Array, weights: Array, own: Array) -> _Numbers:
        known = np.isfinite(values) & (weights > 0)
        x, w = values[known].astype(np.float64), weights[known].astype(np.float64)
        like_ids = int(np.count_nonzero(values == own))
        first, second = float(w @ (x - origin)), float(w @ (x - origin) ** 2)
        return _Numbers(w.sum(), first, second, like_ids, notes.ends_of(x))

    found = added(scan(sums))
    if found.like_ids == len(column) > 2:
        raise given.refusal("is the subject's id. Leave it out.")
    centre = found.first / (found.weight or 1)
    variance = found.second / (found.weight or 1) - centre**2
    if not variance > 1e-12 * centre**2:
        raise given.refusal(CONSTANT)
    said += notes.on_placeholders(name, found.ends, len(column), unit)
    pair = tuple(sorted(found.ends)) if len(found.ends) == 2 else ()
    return Covariate(name, None, (float(centre + origin),), (float(variance**0.5),), pair=pair)
