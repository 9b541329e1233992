"""The subjects that a refit cannot do without, since few others share their level or cell."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.labels import label_of
from soapxr._cohort.layout import subject_ids
from soapxr._covariates.design import Design, is_missing, spelling
from soapxr._covariates.formula import Formula, read_formula
from soapxr._covariates.terms import Factor, Term
from soapxr._errors import SoapError
from soapxr._input.spec import as_list
from soapxr._types import Array

EVERY_FIT = -1  # the fold of a subject that is never held out


class Cells(NamedTuple):
    """The groups into which a model's terms divide a cohort."""

    formula: Formula
    weights: str | None = None

    @classmethod
    def of_options(cls, options: Mapping[str, Any]) -> "Cells":
        """Those of `fit`."""
        if options.get("formula") is not None:
            return cls(read_formula(options["formula"]), options.get("weights"))
        terms = tuple(Term((Factor(name),)) for name in as_list(options.get("covariates")))
        return cls(Formula(terms, ()), options.get("weights"))

    @classmethod
    def of_designs(cls, *designs: Design) -> "Cells":
        terms = {term.name: term for each in designs for term in each.model if term.role != "mean"}
        levelled = tuple(c.name for each in designs for c in each.covariates if c.levels)
        return cls(Formula(tuple(terms.values()), levelled), designs[0].weights)

    def lacking(self, ds: xr.Dataset, sample: xr.Dataset) -> Array:
        """The ids of some members of each cell of the cohort that is too small in its sample."""
        ids, more = subject_ids(ds), [np.zeros(0, int)]
        if sample.sizes["subject"] < len(ids):
            drawn = ids.isin(subject_ids(sample))
            for members, need in self._members(ds, self._counted(ds), False):
                members = members[_few(members, drawn, need) & ~drawn[members["subject"]]]
                more.append(members.groupby("cell").head(need + 1)["subject"].to_numpy())
        return np.asarray(ids[np.unique(np.concatenate(more))])

    def pinned(self, ds: xr.Dataset, variables: Sequence[str], fold_of: Array) -> Array:
        """The folds of a compact cohort, less the subjects whose cell would be left too small."""
        owners, given, fold_of = _owners(ds), fold_of, fold_of.copy()
        for name in variables:
            valued = np.bincount(owners, ds[name].notnull().values, len(fold_of)) > 0
            for members, need in self._members(ds, valued & self._counted(ds), True):
                for fold in range(given.max() + 1):
                    few = members["subject"][_few(members, valued & (fold_of != fold), need)]
                    fold_of[few[fold_of[few] == fold]] = EVERY_FIT
        if len(np.unique(fold_of[fold_of >= 0])) < 2 <= len(np.unique(given[given >= 0])):
            raise SoapError(
                "No fold can be held out, since the others lack its levels of the covariates. "
                "Merge rare levels, or use folds that do not follow a covariate."
            )
        return fold_of

    def _counted(self, ds: xr.Dataset) -> Array:
        weights = ds.variables.get(self.weights)
        usable = (
            weights is not None and weights.dims == ("subject",) and weights.dtype.kind in "fiub"
        )
        return np.asarray(
            (ds["row_size"].values > 0) & (np.asarray(weights) > 0 if usable else True)
        )

    def _members(
        self, ds: xr.Dataset, counted: Array, by_row: bool
    ) -> Iterator[tuple[pd.DataFrame, int]]:
        """For each crossing of covariates: its pairs of subject and cell, and a cell's least size.

        A cell needs a subject for its own effect, and one for each number that it is crossed with.
        """
        dims = [("subject",), ("obs",)][: 1 + by_row]
        names = [x for x in self.formula.names if x in ds.variables and ds[x].dims in dims]
        codes = {name: _codes(ds[name], name in self.formula.categorical) for name in names}
        needs = Counter[frozenset[str]]()
        for term in self.formula.terms:
            crossed = frozenset(x for x in term.names if codes.get(x) is not None)
            sizes = [each.size for each in term.factors if not crossed.issuperset(each.names)]
            needs[crossed] += int(np.prod(sizes)) if sizes else 0
        for crossed in filter(None, needs):
            rows = any(ds[name].dims == ("obs",) for name in crossed)
            subjects = _owners(ds) if rows else np.arange(len(counted))
            cell = np.zeros(len(subjects))
            for name in sorted(crossed):
                own = pd.Series(codes[name])
                own = own.groupby(subjects).ffill() if ds[name].dims == ("obs",) else own[subjects]
                cell = cell * (own.max() + 1) + own.to_numpy()
            members = pd.DataFrame({"subject": subjects, "cell": cell}).dropna().drop_duplicates()
            yield members.assign(counted=counted[members["subject"]]), 1 + needs[crossed]


def _few(members: pd.DataFrame, present: Array, need: int) -> Array:
    """Which members' cells have too few subjects that are present and count."""
    there = members["counted"] & present[members["subject"]]
    return np.asarray(there.groupby(members["cell"]).transform("sum") < need)


def _owners(ds: xr.Dataset) -> Array:
    return np.repeat(np.arange(ds.sizes["subject"]), ds["row_size"].values)


def _codes(column: xr.DataArray, categorical: bool) -> Array | None:
    """Of its levels, NaN where missing. A number has two if it mostly takes one value."""
    values = np.asarray(column.values)
    if values.dtype.kind in "fiub" and not (categorical or "levels" in column.attrs):
        known = np.sort(values[np.isfinite(values)])
        usual = known[len(known) // 2] if len(known) else np.nan
        if 2 * np.count_nonzero(known == usual) < len(known):
            return None
        return np.where(np.isfinite(values), values != usual, np.nan)
    codes, found = pd.factorize(values.astype(object))
    levels = pd.factorize(np.array([spelling(label_of(each)) for each in found], object))[0]
    return np.where(is_missing(values), np.nan, np.append(levels, -1)[codes])
