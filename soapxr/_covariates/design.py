"""Subjects' covariates and weights, as numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from soapxr._cohort.labels import as_labels
from soapxr._errors import SoapError, listing
from soapxr._types import Array


class Covariate(NamedTuple):
    """A number is one term. A category has a term for each level but the first."""

    name: str
    levels: tuple[str, ...] | None
    centre: tuple[float, ...]  # each term's mean and standard deviation in the fitted cohort
    sd: tuple[float, ...]

    @property
    def terms(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]

    def encode(self, column: Array) -> Array:
        """(subject, term), standardised; NaN where it is missing."""
        if self.levels is None:
            if column.dtype.kind not in "fiub":
                raise SoapError(
                    f"{self.name} was a number in the fit, but is {listing(column, 3)}."
                )
            raw = np.where(np.isfinite(column), column, np.nan)[:, None]
        else:
            codes, found = as_labels(column)
            if unseen := [level for level in found if level not in self.levels]:
                raise SoapError(
                    f"{self.name} has the level {listing(unseen)}, which the fit never saw. "
                    f"Its levels are {listing(self.levels, 20)}."
                )
            table = np.equal.outer(np.array(found, object), np.array(self.levels[1:], object))
            raw = np.vstack([table, np.full(len(self.centre), np.nan)])[codes]
        return np.asarray((raw - np.array(self.centre)) / self.sd)


class Design(NamedTuple):
    covariates: tuple[Covariate, ...] = ()
    weights: str | None = None
    weight_unit: float = 1.0  # weights are divided by this, and then add up to Kish's sample size

    @property
    def names(self) -> list[str]:
        """The cohort's variables that `encode` takes, in order."""
        return [each.name for each in self.covariates] + ([self.weights] if self.weights else [])

    @property
    def terms(self) -> list[str]:
        return [term for each in self.covariates for term in each.terms]

    @property
    def sd(self) -> Array:
        return np.array([sd for each in self.covariates for sd in each.sd])

    def encode(self, columns: Sequence[Array], needed: Array) -> tuple[Array | None, Array | None]:
        """The terms (subject, term) and the weights. Only the `needed` subjects must have them."""
        parts = [
            each.encode(column) for each, column in zip(self.covariates, columns, strict=False)
        ]
        for each, part in zip(self.covariates, parts, strict=True):
            if np.isnan(part[needed]).any():
                raise SoapError(
                    f"The covariate {each.name} is missing for some subjects. Fill it in, give "
                    "them a level of their own, or leave them out with ds.soap.select."
                )
        terms = np.nan_to_num(np.hstack(parts)) if parts else None
        return terms, columns[-1].astype(np.float64) / self.weight_unit if self.weights else None

    def at(self, given: Mapping[str, Any]) -> Array:
        """The terms of a subject with these covariates, and the cohort's average of the others."""
        known = [each.name for each in self.covariates]
        if not isinstance(given, Mapping) or set(given) - set(known):
            raise SoapError(f"given must map the model's covariates ({listing(known)}) to values.")
        parts = [
            each.encode(np.array([given[each.name]]))[0]
            if each.name in given
            else np.zeros(len(each.terms))
            for each in self.covariates
        ]
        if not np.isfinite(terms := np.concatenate([[], *parts])).all():
            raise SoapError(f"given has a missing value: {dict(given)}.")
        return terms
