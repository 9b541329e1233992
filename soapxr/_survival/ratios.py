"""Hazard ratios, each as a linear combination of the hazard's parameters."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from soapxr._errors import DomainWarning, SoapError, check_between, listing, warn
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.grid import columns_for
from soapxr._survival.departures import powers
from soapxr._survival.features import Features
from soapxr._survival.joint import JointFit
from soapxr._types import Array

MARGIN = 0.25  # of the range of typical true values, by which a value may lie beyond it
FAR = 4.0  # standard deviations of a covariate


class Change(NamedTuple):
    """What a ratio compares."""

    labels: tuple[Any, ...]  # the term; by value, also that and its reference
    linear: Array  # in the standardised features and terms
    bends: Array  # (variable, function)


def hazard_ratios(
    joint: JointFit, features: Features, level: float, at: Any, times: Any
) -> pd.DataFrame:
    quantile = special.stdtrit(joint.df, (1 + check_between("level", level, 0, 1)) / 2)
    changes = list(_by_unit(joint, features) if at is None else _by_value(joint, features, at))
    labels, linear, bends = zip(*changes, strict=True)
    moments, in_time = _in_time(joint, features.fits[0], times)
    found, count = joint.parameters, len(changes) * len(in_time)
    weights = np.hstack(
        [
            np.repeat(linear, len(in_time), axis=0),
            np.einsum("iq,tm->itqm", linear, in_time).reshape(count, -1),
            np.repeat(np.reshape(bends, (len(bends), -1)), len(in_time), axis=0),
        ]
    )
    every = found.at(np.arange(len(found.vector)))
    places = np.hstack([every.association, every.direct, every.departures])
    estimate = np.ravel([weights @ found.vector[own] for own in places])
    variance = [(weights @ joint.covariance[np.ix_(own, own)] * weights).sum(1) for own in places]
    error = np.sqrt(np.maximum(np.ravel(variance), 0))
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = np.exp([estimate, estimate - quantile * error, estimate + quantile * error])
        p_values = 2 * special.stdtr(joint.df, -abs(estimate) / error)

    names = ["cause", "term", *["value", "reference"] * (at is not None), "time"]
    rows = [(c, *own, t) for c in joint.outcome.causes for own in labels for t in moments]
    table = pd.DataFrame(rows, columns=names)
    table = table.assign(**dict(zip(columns_for(level), ratios, strict=True)), p_value=p_values)
    unused = ["cause"] * (len(places) == 1) + ["time"] * (times is None)
    index = [name for name in names if name not in (*unused, "reference")]
    columns = [*columns_for(level), "p_value", *["reference"] * (at is not None)]
    return table.set_index(index)[columns]


def _in_time(joint: JointFit, fitted: VariableFit, times: Any) -> tuple[list[Any], Array]:
    """The times, and (time, function). The functions average to zero over the events."""
    changes, edges, scale = joint.departures.changes, joint.latents.edges, fitted.time_scale
    if times is None:
        return [None], np.zeros((1, changes.shape[1]))
    numbers, slack = scale.numbers(times), 1e-9 * np.ptp(edges)
    if not len(numbers) or numbers.min() < edges[0] - slack or numbers.max() > edges[-1] + slack:
        raise SoapError(f"times must lie within the follow-up, {scale.stretch(*edges[[0, -1]])}.")
    found = [np.interp(numbers, (edges[1:] + edges[:-1]) / 2, each) for each in changes.T]
    return list(scale.times(numbers)), np.reshape(found, (-1, len(numbers))).T


def _by_unit(joint: JointFit, features: Features) -> Iterator[Change]:
    direct, scales = joint.outcome.direct, [each.basis.scale for each in features.fits]
    units = np.append(joint.latents.unit * np.resize(scales, len(features.names)), direct.sd)
    for name, linear in zip(features.names + direct.terms, np.diag(1 / units), strict=True):
        yield Change((name,), linear, np.zeros(joint.departures.bends.shape[:2]))


def typical_values(joint: JointFit, variable: int, fitted: VariableFit) -> Array:
    """A low true value, the median and a high one, in the recorded units."""
    own = joint.typical[variable] * joint.latents.unit[variable] + joint.latents.centre[variable]
    return fitted.row_filter.transform.back(own * fitted.basis.scale)


def _by_value(joint: JointFit, features: Features, at: Any) -> Iterator[Change]:
    variables, direct = features.names[: len(features.fits)], joint.outcome.direct
    known = [*variables, *(each.name for each in direct.covariates)]
    at = {variables[0]: at} if len(variables) == 1 and not isinstance(at, Mapping) else at
    if not isinstance(at, Mapping) or not at or set(at) - set(known):
        raise SoapError(f"at must map some of {listing(known, 20)} to their values.")
    for name, given in at.items():
        if np.ndim(given) > 1 or not len(values := np.atleast_1d(given).tolist()):
            raise SoapError(f"at needs one value of {name}, or a list of them.")
        if name in variables:
            yield from _of_variable(joint, features, variables.index(name), values)
            continue
        own, flat = direct.covariates[known.index(name) - len(variables)], joint.departures.bends
        reference = (own.levels or own.pair or own.centre)[0]
        for value in values:
            moved = direct.at({name: value}) - direct.at({name: reference})
            linear = np.append(np.zeros(len(features.names)), moved)
            yield Change((name, value, reference), linear, np.zeros(flat.shape[:2]))
        if not own.levels:
            low, high = sorted(own.pair) or own.centre[0] + FAR * own.sd[0] * np.array([-1, 1])
            far = [value for value in values if not low <= float(value) <= high]
            _warn_of(name, far, f"whose mean is {own.centre[0]:.3g}")


def _warn_of(name: str, far: list[Any], usual: str) -> None:
    if far:
        text = f"Some values of {name} ({listing(far)}) lie far outside the fitted ones, {usual}."
        warn(f"{text} Their hazard ratios are extrapolated.", DomainWarning)


def _of_variable(
    joint: JointFit, features: Features, v: int, values: list[Any]
) -> Iterator[Change]:
    fitted, (_, knots, bends) = features.fits[v], joint.departures
    transform, given = fitted.row_filter.transform, np.array(values)
    if given.dtype.kind not in "fiu" or not (np.isfinite(given) & transform.takes(given)).all():
        raise SoapError(f"at needs {transform.need} for {fitted.variable}, not {listing(values)}.")
    reference = float(typical_values(joint, v, fitted)[1])
    x = transform.forward(np.append(reference, given)) / fitted.basis.scale
    x = (x - joint.latents.centre[v]) / joint.latents.unit[v]
    low, high = joint.typical[v, [0, -1]] + MARGIN * np.ptp(joint.typical[v]) * np.array([-1, 1])
    usual = "most of which are from {0:.3g} to {2:.3g}".format(*typical_values(joint, v, fitted))
    _warn_of(fitted.variable, given[(x[1:] < low) | (x[1:] > high)].tolist(), usual)
    linear = np.zeros((len(x), len(features.names) + len(joint.outcome.direct.terms)))
    bent, linear[:, v] = np.zeros((len(x), *bends.shape[:2])), x
    if len(bends):
        bent[:, v] = powers(x, knots[v]) @ bends[v].T
    for k, value in enumerate(values, 1):
        yield Change((fitted.variable, value, reference), linear[k] - linear[0], bent[k] - bent[0])
