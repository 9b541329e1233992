"""What a discrete variable's means need: its marginal curves, and the cohort's covariates.

Its mean is not linear in the terms, so an adjusted one averages over the covariates' distribution.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._core.pseudorandom import golden_sequence
from soapxr._covariates.design import Design
from soapxr._covariates.sums import row_regressors
from soapxr._types import Array

BINS, FEWEST = 100, 5  # of a number, and the subjects in each
MOST_PROFILES = 5000


class Population(NamedTuple):
    curves: Array  # (spline, 1 + term): the smooth marginal linear predictor, in the fit's units
    shares: Array  # (profile)
    # (profile, column): the constant covariates, and then the terms of those that change.
    profiles: Array

    @classmethod
    def of(cls, curves: Array, sample: Block, design: Design) -> Population:
        sample = sample.first(0, MOST_PROFILES)
        constant = [each for each in design.covariates if not each.varying]
        columns = [
            values if each.levels or each.pair else _binned(values)
            for each, values in zip(
                constant, np.asarray(sample.covariates).T if constant else (), strict=True
            )
        ]
        if count := n_changing(design):
            rows = sample.offsets[:-1] + golden_sequence(sample.n_subjects) * sample.counts
            columns += map(_binned, row_regressors(sample)[rows.astype(np.int64), -count:].T)
        table = np.column_stack([np.zeros(sample.n_subjects), *columns])
        profiles, places = np.unique(table, axis=0, return_inverse=True)
        shares = np.bincount(places.ravel(), sample.weights)
        return cls(curves, shares / shares.sum(), profiles[:, 1:])

    def regressors(self, design: Design, given: Mapping[str, Any]) -> Array:
        """(profile, 1 + term), whose average is that of the whole cohort, and not of the sample."""
        names = [each.name for each in design.covariates if not each.varying]
        values = dict(zip(names, self.profiles.T, strict=False))
        values |= {k: x.repeat(len(self.shares)) for k, x in design.values_of(given).items()}
        x = np.ones((len(self.shares), 1 + len(design.terms)))
        x[:, x.shape[1] - n_changing(design) :] = self.profiles[:, len(names) :]
        moved = np.zeros(x.shape, bool)
        for term, own in zip(design.model, design.term_ranges, strict=True):
            if term.role != "mean" and (not term.varying or term.names & given.keys()):
                known = term.names <= values.keys()
                x[:, own] = np.nan_to_num(term.columns(values)) if known else 0
                moved[:, own] = bool(term.names & given.keys())
        x = design.with_products(x, moved)
        return np.asarray(x - self.shares @ x + np.append(1, design.at(given)))


def n_changing(design: Design) -> int:
    return sum(len(each.sd) for each in design.model if each.varying or each.role)


def _binned(values: Array) -> Array:
    """Two numbers stand for each bin, with its mean and variance. Equal numbers share a bin."""
    _, places, counts = np.unique(values.round(12), return_inverse=True, return_counts=True)
    bins, held, least = np.zeros(len(counts), np.int64), 0, max(FEWEST, len(values) // BINS)
    for k, left in enumerate(counts[::-1].cumsum()[::-1]):
        if held >= least and left >= FEWEST:
            bins[k:], held = bins[k] + 1, 0
        held += counts[k]
    own = bins[places]

    def means(of: Array) -> Array:
        return np.asarray((np.bincount(own, of) / np.bincount(own))[own])

    off = values - means(values)
    side: Array = (off > 1e-12) - means(off > 1e-12)
    return np.asarray(means(values) + side * np.sqrt(means(off**2) / (means(side**2) + 1e-9)))
