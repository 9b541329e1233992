"""Whether a trend or an effect is the same between subjects as within them."""

from typing import NamedTuple

import numpy as np

from soapxr._estimation.biases.innovations import DEGREE, Innovations
from soapxr._estimation.biases.regression import Regression
from soapxr._types import Array

EXPLAINED = 0.9  # covariates that explain so much of the entry times' variance stand for them
CONFIRMED = 0.05  # the p value at which the second test of a term confirms the first


class Split(NamedTuple):
    """In the fit's units, for one standard deviation of the time or of a term."""

    bias: float  # the fit's slope less that within subjects
    excess: float  # the slope between subjects less that within them
    p_value: float
    responds: bool = False  # whether the term may only follow earlier values, which biases nothing


def by_entry(sample: Innovations) -> Split:
    """Of the mean's trend, from the time of each subject's first value."""
    columns = np.column_stack([sample.by_design, sample.by_entry])
    found = Regression(sample.surprise, columns, sample.weights, sample.units)
    given = range(place := columns.shape[1] - 1)
    test = found.test({place: 1.0}, given)
    moved = found.coefficients(given) - found.coefficients(range(place + 1))
    trend = sample.mean(sample.time * (sample.design[:, : DEGREE + 1] @ moved[: DEGREE + 1]))
    return Split(trend if np.isfinite(test.estimate) else np.nan, test.estimate, test.p_value)


def entry_is_covariate(sample: Innovations) -> bool:
    if sample.block.terms is None:
        return False
    terms = sample.block.terms[:, : sample.terms.shape[1] - sample.changing.shape[1]]
    entry = sample.entry[sample.first] - sample.entry[sample.first].mean()
    terms = terms - terms.mean(axis=0)
    left = entry - terms @ np.linalg.lstsq(terms.T @ terms, terms.T @ entry)[0]
    return bool(left @ left < (1 - EXPLAINED) * (entry @ entry))


def by_averages(sample: Innovations, plain: Array) -> list[Split]:
    """Of the effects of the changing terms that are marked `plain`: the test of Mundlak (1978).

    A whole record's average also holds responses to the values. The average so far does not, so
    the test is repeated with that.
    """
    block, own, size = sample.block, sample.changing[:, plain], sample.design.shape[1]
    so_far = np.cumsum(own, axis=0)
    so_far -= (so_far - own)[sample.first][sample.owners]
    so_far /= (np.arange(len(own)) + 1 - block.offsets[sample.owners])[:, None]
    parts = sample.by_design, sample.by_averages[:, plain], sample.by_design[:, :1] * so_far
    found = Regression(sample.surprise, np.hstack(parts), sample.weights, sample.units)
    whole, running = np.arange(size, size + 2 * own.shape[1]).reshape(2, -1).tolist()
    moved = found.coefficients(range(size)) - found.coefficients([*range(size), *whole])
    terms = DEGREE + 1 + sample.terms.shape[1] - len(plain) + np.flatnonzero(plain)
    splits = []
    for k, term in enumerate(terms):
        test, second = (
            found.test({places[k]: 1.0}, [*range(size), *places[:k], *places[k + 1 :]])
            for places in (whole, running)
        )
        responds = not (second.p_value < CONFIRMED and second.estimate * test.estimate > 0)
        bias = moved[term] if np.isfinite(test.estimate) else np.nan
        splits.append(Split(bias, test.estimate, test.p_value, responds))
    return splits
