"""Predicted measurements of given subjects at given times, with intervals that hold the noise."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from soapxr._core.block import Block
from soapxr._core.families import Family
from soapxr._errors import SoapError, check_length, listing
from soapxr._prediction.base import ModelBase
from soapxr._prediction.curve_posterior import CurvePosterior, curves_of
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import Cohort, columns_for
from soapxr._prediction.model import Curves, FittedModel
from soapxr._prediction.requests import (
    columns_asked,
    exposures_asked,
    given_values,
    read_requests,
    variables_asked,
)
from soapxr._prediction.units import half_width, in_units
from soapxr._types import Array, Outside

MOST_OUTCOMES = 100_000
# From curves, subjects, times, `expected` and `error`, to (request, column). `expected` replaces
# the departures and variances that the subject's own values give. `error` is what is expected of
# the measurement beyond those, in the fit's units.
Answer = Callable[[CurvePosterior, Array, Array, Array | None, Array | float], Array]


class Predictions(ModelBase):
    def predict(
        self, ds: Cohort, at: Any, level: float | None = None, *, outside: Outside = "clamp"
    ) -> xr.Dataset:
        """Predict measurements of given subjects at given times.

        Predictions are in the original units; under a transform they are medians. For a discrete
        family they are expected values, and an interval's ends are possible values. A
        ``JointModel`` uses the subject's values of all variables.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that holds the subjects' known values. It need not be the cohort that was
            fitted.
        at : pandas.DataFrame or xarray.Dataset
            A table with the columns ``subject`` and ``time``, or a cohort. Times are on the model's
            time scale, or are dates, which are converted through each subject's origin. A column
            for a covariate asks what the value would be with that covariate at that time; an empty
            cell keeps the recorded one. For a ``JointModel``, a column ``variable`` names the one
            variable to predict in each row. A count is for the exposure in the column of that name,
            or else for the subject's exposure, or else for one unit; the coordinate ``exposure``
            of the result says which.
        level : float, optional
            The coverage of a prediction interval, such as 0.9, which includes the measurement
            noise. By default there is no interval.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.Dataset
            ``estimate``, and with a ``level`` also ``lower`` and ``upper``, along the dimension
            ``row`` in the order of ``at``. A ``JointModel`` gives ``(row, variable)``, unless
            ``at`` has a ``variable`` column. The result is lazy if the cohort is.

        See Also
        --------
        trajectories : Estimate the true curves on a common grid of times.

        Examples
        --------
        >>> import pandas as pd
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> at = pd.DataFrame({"subject": [3, 7], "time": [0.5, 0.9]})
        >>> ds.soap.fit().predict(ds, at, level=0.9)["upper"].shape
        (2,)
        """
        model, names = self._whole, columns_for(level)
        asked = self._asked(ds, at, outside, "row")
        data = asked.answered(partial(_bounds, level), len(names))
        found = {n: (asked.dims, data[..., k], model.labels) for k, n in enumerate(names)}
        return self._scaled(xr.Dataset(found, asked.coords))

    def probabilities(
        self, ds: Cohort, at: Any, values: Any = None, *, outside: Outside = "clamp"
    ) -> xr.DataArray:
        """Give the probability of each possible value of a binary, ordinal or count measurement.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that holds the subjects' known values. It need not be the cohort that was
            fitted.
        at : pandas.DataFrame or xarray.Dataset
            The subjects and times, as for ``predict``. For a ``JointModel`` with several discrete
            variables, its column ``variable`` must name one of them in every row.
        values : array-like, optional
            The values or labels whose probabilities are wanted. The default is every level, or the
            counts from 0 to twice the largest that was fitted plus 10, and at most to 9,999.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The probabilities, with the dimensions ``(obs, outcome)`` and in the order of ``at``.
            ``outcome`` holds the values, and the coordinate ``label`` their labels if they have
            any. The result is lazy if the cohort is.

        See Also
        --------
        predict : Give the expected value, and an interval.

        Examples
        --------
        >>> import pandas as pd
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds["high"] = ds["value"] > ds["value"].median()
        >>> at = pd.DataFrame({"subject": [3, 7], "time": [0.5, 0.9]})
        >>> ds.soap.fit("high", family="binary").probabilities(ds, at).shape
        (2, 2)
        """
        places = [v for v, fitted in enumerate(self._fits) if fitted.family]
        named = None if self._whole.indexer else variables_asked(at, self.variables)
        chosen = places if named is None or not len(named) else np.unique(named).tolist()
        if len(chosen) != 1 or (family := self._fits[chosen[0]].family) is None:
            raise SoapError(
                "probabilities is for one variable that was fitted with family='binary', 'ordinal' "
                "or 'count'. If the model has several, name one in at's column 'variable'."
            )
        outcomes, asked = _outcomes(family, values), self._asked(ds, at, outside, "obs", chosen[0])
        data = asked.answered(partial(_of_family, family.forecast, outcomes), len(outcomes))
        whole = (outcomes == outcomes.round()).all()
        coords = asked.coords | {"outcome": outcomes.astype(np.int64) if whole else outcomes}
        if labels := {code: label for label, code in family.codes.items()}:
            coords["label"] = "outcome", np.array([labels[x] for x in outcomes], object)
        del coords["variable"]
        return self._scaled(xr.DataArray(data, coords, ("obs", "outcome"), "probability"))

    def _asked(
        self, ds: Cohort, at: Any, outside: str, dim: str, only: int | None = None
    ) -> _Asked:
        model, first = self._whole, self._fitted
        domain, changed = Domain(first, outside), columns_asked(at, first.design)
        blocks = self._blocks(ds, 1, first.design.for_results._replace(keeps_values=bool(changed)))
        positions, times, shown = read_requests(blocks.cohort, at, first.time_scale)
        domain.usable(times)  # warns or raises now, even if the result is lazy
        given = given_values(changed, first.design, len(times))
        coords: dict[str, Any] = {
            "subject": (dim, blocks.ids[positions].to_numpy()),
            "time": (dim, shown),
        }
        places = None if model.indexer else variables_asked(at, self.variables)
        places = places if only is None else np.full(len(times), only)
        if places is None:
            dims, labels = [dim, "variable"], ("variable", model.variables)
            rows, places = np.indices((len(times), len(self._fits)))
        else:
            dims, labels, rows = [dim], (dim, model.variables[places]), np.arange(len(times))
        exposures = np.array(
            [exposures_asked(at, blocks.cohort, positions, each.family) for each in self._fits]
        )
        if any(each.family and each.family.exposure for each in self._fits):
            coords["exposure"] = dims, exposures[places, rows]
        table = np.dstack([times[rows], places, exposures[places, rows]]).reshape(-1, 3)
        table = np.hstack([table, given[rows.ravel()]])

        def answered(answer: Answer, width: int) -> Any:
            task = partial(_predictions, model, domain, answer, width)
            data = blocks.per_request(task, width, positions[rows.ravel()], table)
            return data.reshape(*rows.shape, width)

        return _Asked(dims, coords | {"variable": labels}, answered)


class _Asked(NamedTuple):
    dims: list[str]
    coords: dict[str, Any]
    answered: Callable[[Answer, int], Any]  # gives (*dims, width)


def _outcomes(family: Family, values: Any) -> Array:
    if values is None:
        return family.outcomes
    check_length("values", values, MOST_OUTCOMES)
    try:
        found = np.array(
            [family.codes.get(x, x) for x in np.ravel(np.array(values, object))], float
        )
    except (TypeError, ValueError):
        found = np.array([np.nan])
    if not len(found) or not family.allows(found).all():
        labels = f", or the labels {listing(family.codes, 8)}" if family.codes else ""
        raise SoapError(f"values takes {family.wanted}{labels}, not {values!r:.60}.")
    return found


def _predictions(
    model: FittedModel,
    domain: Domain,
    answer: Answer,
    width: int,
    subjects: Array,
    asked: Array,
    *blocks: Block,
) -> Array:
    """A row of `asked` is a time, a variable's number, an exposure and the `given` of `what_if`.

    The `subjects` are in order.
    """
    needed, places = np.unique(subjects, return_inverse=True)

    def of_run(found: Curves, run: slice) -> Array:
        rows = slice(*np.searchsorted(places, [run.start, run.stop]))
        subjects, times = places[rows] - run.start, asked[rows, 0].copy()
        variables = asked[rows, 1].astype(np.int64)
        variances = width > 1 or any(fitted.family for fitted in model.fits)
        expected, errors = model.expected(found, subjects, times, variables, variances)
        result = np.empty((len(times), width))
        for v in np.flatnonzero(np.bincount(variables)).tolist():
            curves, mine = found[v], variables == v
            requests = subjects[mine], times[mine]
            known = None if expected is None else expected[:, mine]
            shift = curves.what_if(*requests, asked[rows][mine, 3:])
            shift = shift + np.log(asked[rows][mine, 2])  # a count's fit has the scale 1
            if curves.fitted.recorded:
                record = curves_of(curves.fitted, domain, curves.raw, as_recorded=True)
                gain = 0.0 if known is None else _borrowed(curves, record, known[0], *requests)
                result[mine] = answer(record, *requests, None, gain + shift)
            else:
                result[mine] = answer(curves, *requests, known, errors[mine] + shift)
        return result

    return model.by_runs(domain, [block.take(needed) for block in blocks], of_run)


def _borrowed(
    curves: CurvePosterior, record: CurvePosterior, departure: Array, subjects: Array, times: Array
) -> Array:
    """What the other variables add to the true value, as far as the record leaves it open.

    A record with values carried forward has a model of its own, and may stay put as others move.
    """
    alone, unknown = curves.blup(*curves.at(subjects, times))
    left_open = record.blup(*record.at(subjects, times))[1]
    return np.asarray((departure - alone) * np.minimum(left_open / (unknown + 1e-300), 1))


def _of_family(
    method: Callable[..., Array],
    last: Any,
    curves: CurvePosterior,
    subjects: Array,
    times: Array,
    expected: Array | None,
    error: Array | float,
) -> Array:
    """The family's `forecast` or `bounds`, with their `last` argument."""
    departure, variance = curves.blup(*curves.at(subjects, times)) if expected is None else expected
    mean, raw = curves.best_at(subjects, times, departure + error), curves.raw.keep(curves.counted)
    assert curves.fitted.family is not None
    scores, owners = np.append(curves.fitted.family.scores(raw.value), 0), np.append(raw.owners, -1)
    asked = subjects + 1j * times
    rows = np.array([raw.visits.searchsorted(asked, "right") - 1, raw.visits.searchsorted(asked)])
    around = np.where(owners[rows] == subjects, scores[rows], np.nan)
    known = curves.domain.usable(times) & np.isfinite(mean)
    found = method(np.where(known, mean, 0), variance * curves.fitted.basis.scale**2, around, last)
    return np.where(known[:, None], found, np.nan)


def _bounds(level: float | None, curves: CurvePosterior, *request: Any) -> Array:
    """(request, [estimate, lower, upper]), the bounds only with a level."""
    if (family := curves.fitted.family) is None:
        return _of_normal(curves, level, *request)
    shares = () if level is None else ((1 - level) / 2, (1 + level) / 2)
    return _of_family(family.bounds, shares, curves, *request)


def _of_normal(
    curves: CurvePosterior,
    level: float | None,
    subjects: Array,
    times: Array,
    expected: Array | None,
    error: Array | float,
) -> Array:
    fitted, domain, scale = curves.fitted, curves.domain, curves.fitted.basis.scale
    posterior, rows = curves.at(subjects, times)
    departure, variance = curves.blup(posterior, rows) if expected is None else expected
    best = curves.best_at(subjects, times, departure + error)
    estimate = fitted.estimator.prediction(lambda: best, lambda: curves.on_curve(subjects, times))
    columns = [estimate]
    if level is not None:
        effect, z = curves.jump_effect_at(subjects, times), special.ndtri((1 + level) / 2)
        sides = fitted.calibration.deviations(
            posterior, rows, departure + effect.jump, variance, level
        )
        for side, deviation in zip((-1, 1), np.hypot(sides, effect.within), strict=True):
            half = half_width(estimate - best, deviation * scale, level)
            half += side * effect.skew(side * z, deviation) * scale
            columns.append(estimate + side * np.maximum(half, 0))
    result = np.clip(
        in_units(fitted.row_filter, np.column_stack(columns)), *_limits(curves, subjects)
    )
    return np.where(domain.usable(times)[:, None], result, np.nan)


def _limits(curves: CurvePosterior, subjects: Array) -> tuple[Array, Array]:
    """A measurement cannot pass a floor or a ceiling, unless the subject's own values did."""
    raw, (low, high) = curves.raw.keep(curves.counted), curves.fitted.row_filter.limits
    under, over = (
        raw.by_subject(beyond)[subjects, None] > 0 for beyond in (raw.value < low, raw.value > high)
    )
    return np.where(under, -np.inf, low), np.where(over, np.inf, high)
