"""Predictors of class: their coding, and how they reach a block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from soapxr._cohort.censoring import side_names
from soapxr._cohort.layout import subject_ids
from soapxr._core.block import Block
from soapxr._core.notes import Note
from soapxr._covariates.coding import coding_of
from soapxr._covariates.design import Covariate, Design, cluster_keys
from soapxr._covariates.matching import as_fitted
from soapxr._errors import SoapError
from soapxr._estimation.fitted import VariableFit
from soapxr._types import Array

# Of the normal prior on the log odds ratio between any two classes: for a level against the
# reference level, or for one standard deviation of a number.
PRIOR_SD = 2.5
KEY = "soapxr subject key"
NOUN = "predictor"  # they are coded as covariates are, but errors use the user's word for them


class Predictors(NamedTuple):
    covariates: tuple[Covariate, ...] = ()
    columns: tuple[int, ...] = ()  # their terms' places in `SufficientStatistics.terms`

    @property
    def design(self) -> Design:
        return Design(self.covariates)

    @property
    def precision(self) -> Array:
        """Of the prior on each class's coefficient of each standardised term."""
        return np.asarray(2 / (PRIOR_SD * self.design.prior_units) ** 2)

    def check_distinct(self, products: Array) -> None:
        """From the weighted sums of products of 1 and all of `SufficientStatistics.terms`."""
        own = [0, *(column + 1 for column in self.columns)]
        self.design.check_distinct(products[np.ix_(own, own)], "odds ratios", NOUN)


class Inputs(NamedTuple):
    """The model's design, with further columns by subject that lead a block's `terms`."""

    design: Design
    others: tuple[Covariate, ...]  # the predictors that are not covariates of the model
    keyed: bool = False  # whether each subject brings a random number of its own

    @classmethod
    def of(cls, design: Design, predictors: Sequence[Covariate]) -> Inputs:
        known = design.mains
        others = (each._replace(noun=NOUN) for each in predictors if each.name not in known)
        return cls(design, tuple(others))

    @property
    def constants(self) -> Design:
        """The covariates whose effects are estimated with the classes."""
        return self.design.of_subjects

    def predictors(self, covariates: Sequence[Covariate]) -> Predictors:
        model = *self.constants.model, *(each.main for each in self.others)
        places = Design(formula=model).mains
        columns = (k - 1 for each in covariates for k in places[each.name])
        return Predictors(tuple(covariates), tuple(columns))

    def matched(self, ds: xr.Dataset) -> xr.Dataset:
        return as_fitted(ds, Design(self.others))

    def with_keys(self, ds: xr.Dataset, ordinal: bool) -> tuple[Inputs, xr.Dataset]:
        """Subjects that shared their imputations of censored values would look like a class."""
        if not (ordinal or side_names(ds)):
            return self, ds
        keys = cluster_keys(subject_ids(ds).to_numpy())
        return self._replace(keyed=True), ds.assign({KEY: ("subject", np.nan_to_num(keys))})

    def split(self, blocks: Sequence[Block]) -> tuple[list[Block], Array, Array | None]:
        """The blocks as the model knows them, `SufficientStatistics.terms`, and the keys."""
        first, count = blocks[0], len(Design(self.others).terms)
        terms = np.zeros((first.n_subjects, 0)) if first.terms is None else first.terms
        start = count + self.keyed
        ours = np.hstack([terms[:, start:][:, : len(self.constants.terms)], terms[:, :count]])
        own = [
            replace(each, terms=np.asarray(each.terms)[:, start:] if self.design.terms else None)
            for each in blocks
        ]
        return own, np.ascontiguousarray(ours.T), terms[:, count] if self.keyed else None

    @property
    def whole(self) -> Design:
        """What the loader encodes."""
        key = [Covariate(KEY, None, (0.0,), (1.0,))] if self.keyed else []
        return self.design.preceded_by([*self.others, *key])


def coded(
    fits: list[VariableFit], ds: xr.Dataset, given: Any
) -> tuple[list[Covariate], list[Note]]:
    """The named predictors. Those that are covariates of the model keep its coding."""
    names = [] if given is None else [given] if np.ndim(given) == 0 else list(given)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise SoapError(f"predictors must be names, each given once, not {given!r}.")
    if varying := [name for name in names if name in ds.variables and "obs" in ds[name].dims]:
        raise SoapError(
            f"The predictor {varying[0]} varies by observation. A subject's class does not change, "
            "so a predictor needs one value per subject, such as its value at baseline."
        )
    design, notes = fits[0].design, list[Note]()
    known = {each.name: each for each in design.covariates if not each.varying}
    if clashing := [name for name in names if name in design.varying_names]:
        raise SoapError(f"{clashing[0]} changes over time in the model, so it is no predictor.")
    if new := [name for name in names if name not in known]:
        shared = design.weights, design.cluster, design.drops_missing
        coding = coding_of(ds, [], new, *shared, noun=NOUN)
        known |= {each.name: each for each in coding.design.covariates}
        notes = [note for note in coding.notes if note not in fits[0].notes]
    return [known[name] for name in names], notes
