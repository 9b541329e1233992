"""From columns to terms: subjects' covariates and weights, as numbers.

`coding` learns a `Design`. Only these two modules know how a term follows from the columns. Other
code gets the terms in a `Block`, and asks the design what they mean.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from soapxr._cohort.labels import as_labels, label_of
from soapxr._core.block import Block
from soapxr._core.pseudorandom import scramble
from soapxr._core.varying import carried_forward, in_force, records_of, with_changes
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
    """A number is one term. A category has a term for each level but the first."""

    name: str
    levels: tuple[str, ...] | None
    centre: tuple[float, ...]  # each term's mean and standard deviation in the fitted cohort
    sd: tuple[float, ...]
    varying: bool = False  # over time; such covariates come last
    noun: str = "covariate"  # the user's word for it, in errors; it is not stored

    @property
    def terms(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]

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

    def encode(self, column: Array, strict: bool = True) -> Array:
        """(subject or row, term), standardised; NaN where it is missing, and infinite if new."""
        if self.levels is None:
            if column.dtype.kind not in "fiub":
                raise SoapError(
                    f"{self.name} was a number in the fit, but is {listing(column, 3)}."
                )
            raw = np.where(np.isfinite(column), column, np.nan)[:, None]
        else:
            unknown = np.full((2, len(self.centre)), [[np.inf], [np.nan]])
            raw = np.vstack([np.eye(len(self.levels))[:, 1:], unknown])[self.places(column, strict)]
        return np.asarray((raw - np.array(self.centre)) / self.sd)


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

    @property
    def for_results(self) -> Design:
        """Without the columns that only a fit needs."""
        return self._replace(weights=None, cluster=None)

    @property
    def term_ranges(self) -> list[range]:
        """Each covariate's places in (1, terms)."""
        ends = np.cumsum([1, *(len(each.terms) for each in self.covariates)])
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
    def terms(self) -> list[str]:
        return [term for each in self.covariates for term in each.terms]

    @property
    def sd(self) -> Array:
        return np.array([sd for each in self.covariates for sd in each.sd])

    @property
    def n_varying_terms(self) -> int:
        return sum(len(each.terms) for each in self.varying)

    @property
    def numbers(self) -> dict[str, int]:
        """The place of each numeric covariate's term."""
        names = [each.name for each in self.covariates if each.levels is None]
        return {name: self.terms.index(name) for name in names}

    @property
    def prior_units(self) -> Array:
        """Each term's coefficient for an effect of 1: of a level, or of a number's deviation."""
        return np.array([sd if each.levels else 1 for each in self.covariates for sd in each.sd])

    def decodings(self) -> Iterator[Decoding]:
        for each, own in zip(self.covariates, self.term_ranges, strict=True):
            axes = np.diag(self.sd)[own.start - 1 : own.stop - 1]
            reference, *others = each.levels or (None, None)
            if reference is not None:
                yield Decoding(each.name, reference, -axes.sum(axis=0), 1 - sum(each.centre))
            for level, axis, centre in zip(others, axes, each.centre, strict=True):
                yield Decoding(each.name, level, axis, centre)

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
        parts = {c: c.encode(given[c.name]) for c in self.covariates if not c.varying}
        missing = {f"{c.noun} {c.name}": np.isnan(part[:, 0]) for c, part in parts.items()}
        if parts:
            found["terms"] = np.nan_to_num(np.hstack(list(parts.values())))
        if self.weights:
            found["weight"] = given[self.weights].astype(np.float64) / self.weight_unit
            needed = needed & (found["weight"] > 0)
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
        whole = carried_forward(every, [each.encode(column, False) for each, column in pairs])
        terms, records = whole[rows], records_of(every, whole) if everyone else None
        known: Any = np.ones(len(terms), bool)
        left_out = np.zeros(block.n_subjects, bool) if records is None else records.counts == 0
        if left_out.any() or not np.isfinite(terms).all():
            known = ~np.isnan(terms).any(axis=1)
            for each, column in pairs:
                sources = in_force(every, is_recorded(column))
                each.encode(column[sources[rows][known]])  # raises for a new level
                never = every.by_subject(sources >= 0) == 0
                if not self.drops_missing and ((sources[rows] < 0).any() or never[left_out].any()):
                    raise SoapError(NOT_YET_RECORDED.format(each.name))
            block, terms = block.keep(known), terms[known]
        return with_changes(block, terms, records), known, left_out

    def at(self, given: Mapping[str, Any], others: Array | None = None) -> Array:
        """The terms of a subject with these covariates. The `others` default to their average."""
        known = [each.name for each in self.covariates]
        if not isinstance(given, Mapping) or set(given) - set(known):
            raise SoapError(f"given must map the model's covariates ({listing(known)}) to values.")
        terms = np.zeros(len(self.terms)) if others is None else others.copy()
        for each, own in zip(self.covariates, self.term_ranges, strict=True):
            if each.name in given:
                terms[own.start - 1 : own.stop - 1] = each.encode(np.array([given[each.name]]))[0]
        if not np.isfinite(terms).all():
            raise SoapError(f"given has a missing value: {dict(given)}.")
        return terms
