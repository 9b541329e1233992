"""The terms of a formula: how each gives its columns, from the covariates' values.

A value is a number, or the place of a level. It is NaN where missing, and infinite for a new level.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from soapxr._covariates.expressions import parsed
from soapxr._errors import SoapError
from soapxr._types import Array

Values = Mapping[str, Array]
EXPANSIONS = {"poly": 1, "cr": 1, "bs": 3}  # and the fewest columns of each


class Factor(NamedTuple):
    """A covariate, or a function of numeric ones. The first column of an expansion is linear."""

    label: str
    expression: str = ""  # without one, the label is a covariate's name
    levels: tuple[str, ...] | None = None
    expansion: str = ""
    size: int = 1  # its number of columns
    knots: tuple[float, ...] = ()  # from the least value in the fitted cohort to the greatest

    @property
    def names(self) -> tuple[str, ...]:
        return parsed(self.expression).names if self.expression else (self.label,)

    @property
    def labels(self) -> list[str]:
        if self.levels is None and not self.expansion:
            return [self.label]
        parts = range(1, self.size + 1) if self.levels is None else self.levels[1:]
        return [f"{self.label}[{part}]" for part in parts]

    @property
    def n_knots(self) -> int:
        return {"poly": 2, "cr": self.size + 1, "bs": self.size - 1}[self.expansion]

    def argument(self, values: Values) -> Array:
        return np.asarray(
            parsed(self.expression).value(values) if self.expression else values[self.label]
        )

    def columns(self, values: Values) -> Array:
        """(row, column), which are all NaN where a value is not finite."""
        x = self.argument(values)
        known = np.isfinite(x)
        if self.levels is not None:
            found = 1.0 * (x[:, None] == np.arange(1, len(self.levels)))
        elif self.expansion:
            found = np.column_stack([x, self._bends(np.where(known, x, self.knots[0]))])
        else:
            found = x[:, None]
        return found if known.all() else np.where(known[:, None], found, np.nan)

    def _bends(self, x: Array) -> Array:
        """Beyond the outer knots, a spline goes on as a straight line."""
        knots = np.array(self.knots)
        if self.expansion == "poly":
            places = 2 * (x - knots[0]) / np.ptp(knots) - 1
            return np.asarray(np.polynomial.legendre.legvander(places, self.size)[:, 2:])
        units, inside = np.eye(self.size + 1)[:, 1:-1], x.clip(knots[0], knots[-1])
        if self.expansion == "cr":
            spline = CubicSpline(knots, units, bc_type="natural")
        else:
            spline = BSpline(np.pad(knots, 3, mode="edge"), units, 3)
        return np.asarray(spline(inside) + spline(inside, 1) * (x - inside)[:, None])


class Term(NamedTuple):
    """The products of its factors' columns."""

    factors: tuple[Factor, ...]
    constant: bool = False  # whether its effect is the same at all times
    varying: bool = False  # whether its columns change within a subject
    role: str = ""  # "within" for a varying one that has a twin, "mean", of each subject's averages
    centre: tuple[float, ...] = ()  # each column's mean and standard deviation in the fitted cohort
    sd: tuple[float, ...] = ()
    averages: tuple[tuple[float, ...], ...] = ()  # of the products of each of `subsets`

    @property
    def plain_name(self) -> str:
        return ":".join(each.label for each in self.factors)

    @property
    def name(self) -> str:
        name = f"{self.role}({self.plain_name})" if self.role else self.plain_name
        return f"const({name})" if self.constant else name

    @property
    def labels(self) -> list[str]:
        labels = map(":".join, product(*(each.labels for each in self.factors)))
        return [f"mean({label})" if self.role == "mean" else label for label in labels]

    @property
    def names(self) -> set[str]:
        return {name for each in self.factors for name in each.names}

    @property
    def is_main(self) -> bool:
        return len(self.factors) == 1 and self.role != "mean"

    @property
    def subsets(self) -> list[tuple[bool, ...]]:
        """Of the factors, other than none and all."""
        return list(product([False, True], repeat=len(self.factors)))[1:-1]

    def raw(self, values: Values, subset: tuple[bool, ...] | None = None) -> Array:
        factors = [f for k, f in enumerate(self.factors) if subset is None or subset[k]]
        return reduce(_products, (each.columns(values) for each in factors))

    def columns(self, values: Values) -> Array:
        """Standardised."""
        return np.asarray((self.raw(values) - np.array(self.centre)) / self.sd)

    def check_defined(self, values: Values, needed: Array) -> None:
        for each in (each for each in self.factors if each.expression):
            given = needed & np.isfinite([values[name] for name in each.names]).all(axis=0)
            if len(rows := np.flatnonzero(given & ~np.isfinite(each.argument(values)))):
                example = " and ".join(
                    f"{name} is {values[name][rows[0]]:g}" for name in each.names
                )
                raise SoapError(
                    f"The term {each.label} is undefined where {example}. Correct such values, "
                    "make them missing, or change the formula."
                )

    def averaged(self, values: Values) -> Array | None:
        """Its columns for one set of values, averaged over the cohort's other covariates."""
        free = tuple(not self._is_given(each, values) for each in self.factors)
        if all(free) or self.role == "mean":
            return None
        sizes = np.array([len(each.labels) for each in self.factors])
        raw = self.raw(values, tuple(not each for each in free)).reshape(np.where(free, 1, sizes))
        if any(free):
            raw = raw * np.reshape(
                self.averages[self.subsets.index(free)], np.where(free, sizes, 1)
            )
        return np.asarray((raw.ravel() - self.centre) / self.sd)

    @staticmethod
    def _is_given(factor: Factor, names: Collection[str]) -> bool:
        if len(given := {name in names for name in factor.names}) > 1:
            raise SoapError(
                f"{factor.label} cannot be averaged over some of its covariates alone. Give values "
                f"for all of {' and '.join(factor.names)}, or write a product as a:b."
            )
        return given.pop()


def _products(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] * right.shape[1])
