"""What a formula's terms learn from the cohort: their knots, centres and averages."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from soapxr._covariates.terms import Factor, Term, Values
from soapxr._errors import SoapError, listing
from soapxr._types import Array

DIGITS = 5  # of the values among which knots are placed, so that their tally stays small

Scan = Callable[[Callable[[Values, Array], Any]], list[Any]]  # lists task(values, weights) by part


def learnt(terms: list[Term], scan: Scan, earlier: Sequence[Term] = ()) -> list[Term]:
    """A factor that one of the `earlier` terms has keeps its knots."""
    placed = {f._replace(knots=()): f for each in earlier for f in each.factors}
    if expanded := list({f for each in terms for f in each.factors if f.expansion} - set(placed)):
        tallies = zip(*scan(partial(_tallies, expanded)), strict=True)
        placed |= {
            f: _with_knots(f, sum(own, Counter[float]()))
            for f, own in zip(expanded, tallies, strict=True)
        }
    terms = [each._replace(factors=tuple(placed.get(f, f) for f in each.factors)) for each in terms]
    parts = zip(*scan(partial(_sums, terms)), strict=True) if terms else []
    return [_standardised(term, own) for term, own in zip(terms, parts, strict=True)]


def _tallies(factors: list[Factor], values: Values, weights: Array) -> list[Counter[float]]:
    found = []
    for x in (each.argument(values) for each in factors):
        digits, powers = np.frexp(x[np.isfinite(x) & (weights > 0)])
        distinct, counts = np.unique(np.ldexp(digits.round(DIGITS), powers), return_counts=True)
        found.append(Counter(dict(zip(distinct.tolist(), counts.tolist(), strict=True))))
    return found


def _with_knots(factor: Factor, tally: Counter[float]) -> Factor:
    """At even quantiles, as in R."""
    if len(values := sorted(tally)) > factor.size:
        ends = np.cumsum([tally[each] for each in values])
        ranks = np.column_stack([np.append(0, ends[:-1]), ends - 1]).ravel()
        knots = np.interp(np.linspace(0, ends[-1] - 1, factor.n_knots), ranks, np.repeat(values, 2))
        if (np.diff(knots) > 0).all():
            return factor._replace(knots=tuple(knots.tolist()))
    raise SoapError(
        f"The term {factor.label} has too few distinct values, or too many equal ones, for "
        f"{factor.size} columns. Ask for fewer."
    )


def _sums(terms: list[Term], values: Values, weights: Array) -> list[list[Any]]:
    """For each term: the weight, and the sums of its columns, their squares and its `subsets`."""
    found = []
    for term in terms:
        term.check_defined(values, weights > 0)
        known = (weights > 0) & np.isfinite([values[name] for name in term.names]).all(axis=0)
        own, w = {name: values[name][known] for name in term.names}, weights[known]
        raw = term.raw(own)
        found.append([w.sum(), w @ raw, w @ raw**2, *(w @ term.raw(own, s) for s in term.subsets)])
    return found


def _standardised(term: Term, parts: tuple[list[Any], ...]) -> Term:
    weight, *sums = (sum(each) for each in zip(*parts, strict=True))
    centre, squares, *averages = (np.divide(each, weight or 1) for each in sums)
    variance = squares - centre**2
    if idle := np.array(term.labels)[~(variance > 1e-12 * centre**2)].tolist():
        raise SoapError(
            f"The term {term.name} cannot be fitted: {listing(idle)} is the same for everyone, as "
            "in an empty cell. Merge levels, or leave the term out."
        )
    centre, sd, *rest = (tuple(x.tolist()) for x in (centre, np.sqrt(variance), *averages))
    return term._replace(centre=centre, sd=sd, averages=tuple(rest))
