"""From columns to terms: subjects' covariates and weights, as numbers.

`coding` learns a `Design`, and each `Term` states its columns. Other code gets those in a `Block`,
where they are the `terms`, and asks the design what they mean.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from soapxr._cohort.labels import as_labels, label_of
from soapxr._core.block import Block
from soapxr._core.pseudorandom import scramble
from soapxr._core.varying import (
    RECORDED,
    carried_forward,
    changes_at,
    in_force,
    records_of,
    with_changes,
)
from soapxr._covariates.terms import Factor, Term, Values
from soapxr._engine.uncoded import is_recorded
from soapxr._errors import SoapError, listing
from soapxr._types import Array

NOT_YET_RECORDED = (
    "The covariate {} has no record at or before some subjects' first values. A record holds from "
    "its time on, so add one for the start of each subject, such as a dose of 0. Or leave those "
    "values out by fitting with missing_covariates='drop'."
)


def spelling(label: str) -> str:
    """Without case and spacing."""
    return "".join(label.split()).casefold()


def cluster_keys(column: Array) -> Array:
    """A random number in [0, 1) that each label alone decides; NaN where it is missing."""
    if column.dtype.kind in "fiub":
        whole = column.astype(np.float64 if column.dtype.kind == "f" else np.int64) + 0  # not -0.0
        bits, missing = scramble(whole.view(np.uint64) + np.uint64(1)), ~np.isfinite(column)
    else:
        codes, found = pd.factorize(column.astype(object))
        labels = np.array([spelling(label_of(each)) for each in found] + [""], object)
        bits, missing = pd.util.hash_array(labels, categorize=False)[codes], (labels == "")[codes]
    return np.where(missing, np.nan, (bits >> np.uint64(11)) / 2**53)


def is_missing(column: Array) -> Array:
    return ~np.isfinite(column) if column.dtype.kind in "fiub" else np.isnan(cluster_keys(column))


class Covariate(NamedTuple):
    """A column of the cohort. Its main effect has one term, or one for each level but the first."""

    name: str
    levels: tuple[str, ...] | None
    centre: tuple[float, ...]  # each term's mean and standard deviation in the fitted cohort
    sd: tuple[float, ...]
    varying: bool = False  # over time; such covariates come last
    noun: str = "covariate"  # the user's word for it, in errors; it is not stored
    pair: tuple[float, ...] = ()  # the values of a number that has only two, which mark groups
    pace: float = 0.0  # per unit of time, if it advances steadily in everyone, as an age does

    @property
    def main(self) -> Term:
        factor = Factor(self.name, levels=self.levels)
        return Term((factor,), varying=self.varying, centre=self.centre, sd=self.sd)

    @property
    def terms(self) -> list[str]:
        return self.main.labels

    def places(self, column: Array, strict: bool = True) -> Array:
        """Among the levels; -1 where it is missing, and -2 for a new level unless `strict`.

        Case and spacing count only if they must.
        """
        (codes, found), levels = as_labels(column), self.levels or ()
        known = {spelling(level): k for k, level in enumerate(levels)}
        places = [levels.index(x) if x in levels else known.get(spelling(x), -2) for x in found]
        if strict and (unseen := [x for x, k in zip(found, places, strict=True) if k < 0]):
            raise SoapError(
                f"{self.name} has the level {listing(unseen)}, which the fit never saw. "
                f"Its levels are {listing(levels, 20)}."
            )
        return np.asarray(np.array([*places, -1])[codes])

    def values(self, column: Array, strict: bool = True) -> Array:
        """As a `Term` takes them."""
        if self.levels is not None:
            places = self.places(column, strict)
            return np.asarray(np.append(np.arange(len(self.levels)), [np.inf, np.nan])[places])
        if column.dtype.kind not in "fiub":
            raise SoapError(f"{self.name} was a number in the fit, but is {listing(column, 3)}.")
        return np.where(np.isfinite(column), column.astype(np.float64), np.nan)


class Product(NamedTuple):
    """With x = (1, terms), x[place] is slope * x[first] * x[second] + line @ x."""

    place: int
    first: int
    second: int
    slope: float
    line: tuple[float, ...]


class Decoding(NamedTuple):
    """A number as it was recorded, or the indicator of a level, is terms @ axis + offset."""

    name: str
    level: str | None
    axis: Array
    offset: float


class Design(NamedTuple):
    covariates: tuple[Covariate, ...] = ()
    weights: str | None = None
    weight_unit: float = 1.0  # weights are divided by this, and then add up to Kish's sample size
    cluster: str | None = None
    n_clusters: int = 0
    drops_missing: bool = False  # whether a subject with a missing covariate is left out
    formula: tuple[Term, ...] = ()  # without one, each covariate has its main effect
    products: tuple[Product, ...] = ()
    keeps_values: bool = False  # whether blocks get the covariates' values too; it is not stored

    @property
    def model(self) -> tuple[Term, ...]:
        """The terms of subjects, then subjects' means of the varying ones, and then those."""
        return self.formula or tuple(each.main for each in self.covariates)

    @property
    def of_subjects(self) -> Design:
        """The part that needs nothing by row."""
        own = tuple(each for each in self.formula if not (each.varying or each.role))
        names = {name for each in own for name in each.names}
        used = (
            c for c in self.covariates if not c.varying and (c.name in names or not self.formula)
        )
        return Design(tuple(used), formula=own)

    def preceded_by(self, others: Sequence[Covariate]) -> Design:
        model = *(each.main for each in others), *self.model
        return self._replace(covariates=(*others, *self.covariates), formula=model)

    @property
    def for_results(self) -> Design:
        """Without the columns that only a fit needs."""
        return self._replace(weights=None, cluster=None)

    @property
    def term_ranges(self) -> list[range]:
        """The places in (1, terms) of the columns of each of `model`."""
        ends = np.cumsum([1, *(len(each.sd) for each in self.model)])
        return list(map(range, ends, ends[1:]))

    @property
    def names(self) -> list[str]:
        """The cohort's variables that `encode` takes, in order."""
        constant = [each.name for each in self.covariates if not each.varying]
        return constant + list(filter(None, [self.weights, self.cluster]))

    @property
    def varying(self) -> list[Covariate]:
        return [each for each in self.covariates if each.varying]

    @property
    def varying_names(self) -> list[str]:
        return [each.name for each in self.varying]

    @property
    def paces(self) -> Array:
        return np.array([each.pace for each in self.varying])

    @property
    def terms(self) -> list[str]:
        return [label for each in self.model for label in each.labels]

    @property
    def sd(self) -> Array:
        return np.array([sd for each in self.model for sd in each.sd])

    @property
    def n_varying_terms(self) -> int:
        return sum(len(each.sd) for each in self.model if each.varying)

    @property
    def is_constant(self) -> Array:
        """For each of (1, terms), whether its effect is held the same at all times."""
        return np.array([False, *(each.constant for each in self.model for _ in each.sd)])

    @property
    def margins(self) -> list[list[int]]:
        """For each of `model`, the places of the earlier terms that use no other covariate."""
        pairs = list(zip(self.model, self.term_ranges, strict=True))
        return [
            [
                k
                for other, own in pairs[:place]
                if other.names <= term.names
                and other.constant <= term.constant
                and other.role != "mean"
                for k in own
            ]
            for place, (term, _) in enumerate(pairs)
        ]

    @property
    def mains(self) -> dict[str, range]:
        """The places in (1, terms) of the covariates that have their plain main effect."""
        pairs = zip(self.model, self.term_ranges, strict=True)
        return {
            t.factors[0].label: own for t, own in pairs if t.is_main and not t.factors[0].expression
        }

    @property
    def prior_units(self) -> Array:
        """Each term's coefficient for an effect of 1: of a level, or of a number's deviation."""
        return np.array([sd if each.levels else 1 for each in self.covariates for sd in each.sd])

    def decodings(self) -> Iterator[Decoding]:
        """Of each main effect's levels, or its linear part."""
        for term, own in zip(self.model, self.term_ranges, strict=True):
            if not term.is_main:
                continue
            axes, factor = np.diag(self.sd)[own.start - 1 : own.stop - 1], term.factors[0]
            name, (reference, *others) = (
                factor.expression or factor.label,
                factor.levels or (None, None),
            )
            if reference is not None:
                yield Decoding(name, reference, -axes.sum(axis=0), 1 - sum(term.centre))
            for level, axis, centre in zip(others, axes, term.centre, strict=False):
                yield Decoding(name, level, axis, centre)

    @property
    def numbers(self) -> dict[str, int]:
        """The place among the terms of each number that does not change within a subject."""
        end = len(self.terms) - self.n_varying_terms
        places = {
            name: int(axis.argmax()) for name, level, axis, _ in self.decodings() if level is None
        }
        return {name: place for name, place in places.items() if place < end}

    def check_distinct(self, products: Array, estimates: str, noun: str) -> None:
        """No term may follow from the others. From the weighted sums of products of (1, terms)."""
        values, axes = np.linalg.eigh(products / products[0, 0])
        if values[0] < 1e-10:
            involved = np.array(self.terms)[abs(axes[1:, 0]) > 0.01].tolist()
            cause = "follow from one another" if len(involved) > 1 else "does not vary"
            raise SoapError(
                f"Among the subjects with values, {listing(involved)} {cause}, so the {estimates} "
                f"cannot be told apart. Leave one {noun} out, or merge levels."
            )

    def encode(self, columns: Sequence[Array], needed: Array) -> tuple[dict[str, Array], Array]:
        """A block's columns by subject, and who lacks one. That is an error for the `needed`."""
        given, found = dict(zip(self.names, columns, strict=True)), {}
        values = {c.name: c.values(given[c.name]) for c in self.covariates if not c.varying}
        missing = {
            f"{c.noun} {c.name}": np.isnan(values[c.name]) for c in self.covariates if not c.varying
        }
        if self.weights:
            found["weight"] = given[self.weights].astype(np.float64) / self.weight_unit
            needed = needed & (found["weight"] > 0)
        if own := [each for each in self.model if not (each.varying or each.role)]:
            found["terms"] = np.nan_to_num(_columns(own, values, needed), posinf=0, neginf=0)
        if values and (
            self.keeps_values or any(t.varying and t.names & values.keys() for t in self.model)
        ):
            found["covariates"] = np.column_stack(list(values.values()))
        if self.cluster:
            keys = cluster_keys(given[self.cluster])
            found["cluster"] = np.nan_to_num(keys)
            missing[f"cluster {self.cluster}"] = np.isnan(keys)
        for name, lacking in missing.items():
            if lacking[needed].any() and not self.drops_missing:
                raise SoapError(
                    f"The {name} is missing for some subjects. Fill it in, give them a level of "
                    "their own, or leave them out by fitting with missing_covariates='drop'."
                )
        return found, np.any([*missing.values(), np.zeros(len(needed), bool)], axis=0)

    def encode_rows(
        self, block: Block, rows: Array | slice, every: Block, everyone: bool
    ) -> tuple[Block, Array, Array]:
        """See `SubjectColumns`. With `everyone`, the block gets its subjects' records too."""
        pairs = list(zip(self.varying, every.columns.values(), strict=True))
        carried = carried_forward(
            every, [each.values(column, False) for each, column in pairs], self.paces
        )
        values = dict(zip(self.varying_names, carried.T, strict=True))
        if block.covariates is not None:
            values |= zip(dict.fromkeys(self.names), block.covariates[every.owners].T, strict=False)
        needed, varying = (
            np.zeros(len(carried), bool),
            [each for each in self.model if each.varying],
        )
        needed[rows] = True
        whole = _columns(varying, values, needed)
        pace = self._pace_of(values, whole) if everyone and self.paces.any() else None
        terms, records = whole[rows], records_of(every, carried, whole, pace) if everyone else None
        known: Any = np.ones(len(terms), bool)
        left_out = np.zeros(block.n_subjects, bool) if records is None else records.counts == 0
        if left_out.any() or not np.isfinite(terms).all():
            known = ~np.isnan(carried[rows]).any(axis=1)
            for each, column in pairs:
                sources = in_force(every, is_recorded(column))
                each.values(column[sources[rows][known]])  # raises for a new level
                never = every.by_subject(sources >= 0) == 0
                if not self.drops_missing and ((sources[rows] < 0).any() or never[left_out].any()):
                    raise SoapError(NOT_YET_RECORDED.format(each.name))
            block, terms = block.keep(known), terms[known]
        averaged = np.array([each.role == "within" for each in varying for _ in each.sd])
        return with_changes(block, terms, records, averaged), known, left_out

    def _pace_of(self, values: Values, terms: Array) -> Array:
        """(row, term): how fast the varying `terms` advance with their covariates' `paces`."""
        step = 1e-4 * min(each.sd[0] / abs(each.pace) for each in self.varying if each.pace)
        later = {c.name: values[c.name] + step * c.pace for c in self.varying if c.pace}
        model = [each for each in self.model if each.varying]
        with np.errstate(invalid="ignore"):
            moved = _columns(model, {**values, **later}, np.zeros(len(terms), bool))
            return np.asarray((moved - terms) / step)

    def at(self, given: Mapping[str, Any], others: Array | None = None) -> Array:
        """The terms of subjects with these covariates, averaged over the cohort's other ones.

        Terms that none of them enters take the `others`, which default to their average.
        """
        values = self.values_of(given)
        x = np.append(1, np.zeros(len(self.terms)) if others is None else others)
        moved = np.zeros(len(x), bool)
        for term, own in zip(self.model, self.term_ranges, strict=True):
            if term.names <= values.keys():
                term.check_defined(values, np.ones(1, bool))
            if (columns := term.averaged(values)) is not None:
                x[own], moved[own] = columns, True
        if not np.isfinite(x).all():
            raise SoapError(f"A term of the formula is undefined for given={dict(given)}.")
        return self.with_products(x[None], moved[None])[0, 1:]

    def what_if(self, block: Block, subjects: Array, times: Array, given: Array) -> Array:
        """(request, term): their change under `given` (request, covariate), where NaN keeps one."""
        parts = [] if block.covariates is None else [block.covariates[subjects]]
        if block.records is not None:
            parts.append(changes_at(block.records, subjects, times, RECORDED, self.paces))
        recorded, names = np.hstack(parts), [each.name for each in self.covariates]

        asked = np.asarray(np.isfinite(given).any(axis=1))

        def terms(values: Array) -> Array:
            found = _columns(self.model, dict(zip(names, values.T, strict=True)), asked)
            return np.column_stack([np.ones(len(found)), found])

        old, new = terms(recorded), terms(np.where(np.isnan(given), recorded, given))
        change = np.nan_to_num(self.with_products(new, new != old) - old)[:, 1:]
        return np.asarray(change * [each.role != "mean" for each in self.model for _ in each.sd])

    def values_of(self, given: Mapping[str, Any]) -> Values:
        known = {each.name: each for each in self.covariates}
        if not isinstance(given, Mapping) or set(given) - set(known):
            raise SoapError(f"given must map the model's covariates ({listing(known)}) to values.")
        if several := [name for name, value in given.items() if np.ndim(value)]:
            raise SoapError(f"Here, given takes a single value of {several[0]}.")
        values = {name: known[name].values(np.array([value])) for name, value in given.items()}
        if not all(np.isfinite(each).all() for each in values.values()):
            raise SoapError(f"given has a missing value: {dict(given)}.")
        return values

    def with_products(self, x: Array, moved: Array) -> Array:
        """A product follows its parts, unless it was moved itself."""
        for k, i, j, slope, line in self.products:
            rows = ~moved[:, k] & (moved[:, i] | moved[:, j])
            x[rows, k] = slope * x[rows, i] * x[rows, j] + x[rows] @ line
        return x


def _columns(terms: Sequence[Term], values: Values, needed: Array) -> Array:
    for each in terms:
        each.check_defined(values, needed)
    return np.hstack([each.columns(values) for each in terms])
