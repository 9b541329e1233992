"""Predicted measurements of given subjects at given times, with intervals that hold the noise."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from soapxr._core.block import Block
from soapxr._prediction.base import ModelBase
from soapxr._prediction.curve_posterior import CurvePosterior, curves_of
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import Cohort, columns_for
from soapxr._prediction.model import Curves, FittedModel
from soapxr._prediction.requests import columns_asked, given_values, read_requests, variables_asked
from soapxr._prediction.units import half_width, in_units
from soapxr._types import Array, Outside


class Predictions(ModelBase):
    def predict(
        self, ds: Cohort, at: Any, level: float | None = None, *, outside: Outside = "clamp"
    ) -> xr.Dataset:
        """Predict measurements of given subjects at given times.

        Predictions are in the original units; under a transform they are medians. A ``JointModel``
        uses the subject's values of all variables.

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
            variable to predict in each row.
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
        model, first, names = self._whole, self._fitted, columns_for(level)
        domain, changed = Domain(first, outside), columns_asked(at, first.design)
        blocks = self._blocks(ds, 1, first.design.for_results._replace(keeps_values=bool(changed)))
        positions, times, shown = read_requests(blocks.cohort, at, first.time_scale)
        domain.usable(times)  # warns or raises now, even if the result is lazy
        given = given_values(changed, first.design, len(times))
        coords = {"subject": ("row", blocks.ids[positions].to_numpy()), "time": ("row", shown)}
        places = None if model.indexer else variables_asked(at, self.variables)
        if places is None:
            dims, labels = ["row", "variable"], ("variable", model.variables)
            rows, places = np.indices((len(times), len(self._fits)))
        else:
            dims, labels, rows = ["row"], ("row", model.variables[places]), np.arange(len(times))
        shape, rows = rows.shape, rows.ravel()
        asked = np.column_stack([times[rows], places.ravel(), given[rows]])
        task = partial(_predictions, model, domain, level)
        data = blocks.per_request(task, len(names), positions[rows], asked)
        found = {n: (dims, data[:, k].reshape(shape), model.labels) for k, n in enumerate(names)}
        return self._scaled(xr.Dataset(found, coords | {"variable": labels}))


def _predictions(
    model: FittedModel,
    domain: Domain,
    level: float | None,
    subjects: Array,
    asked: Array,
    *blocks: Block,
) -> Array:
    """A row of `asked` is a time, a variable's number and the `given` of `what_if`.

    The `subjects` are in order.
    """
    needed, places = np.unique(subjects, return_inverse=True)

    def of_run(found: Curves, run: slice) -> Array:
        rows = slice(*np.searchsorted(places, [run.start, run.stop]))
        subjects, times = places[rows] - run.start, asked[rows, 0].copy()
        variables = asked[rows, 1].astype(np.int64)
        expected, errors = model.expected(found, subjects, times, variables, level is not None)
        result = np.empty((len(times), len(columns_for(level))))
        for v in np.flatnonzero(np.bincount(variables)).tolist():
            curves, mine = found[v], variables == v
            requests = subjects[mine], times[mine]
            known = None if expected is None else expected[:, mine]
            shift = curves.what_if(*requests, asked[rows][mine, 2:])
            if curves.fitted.recorded:
                record = curves_of(curves.fitted, domain, curves.raw, as_recorded=True)
                gain = 0.0 if known is None else _borrowed(curves, record, known[0], *requests)
                result[mine] = predicted(record, level, *requests, None, gain + shift)
            else:
                result[mine] = predicted(curves, level, *requests, known, errors[mine] + shift)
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


def predicted(
    curves: CurvePosterior,
    level: float | None,
    subjects: Array,
    times: Array,
    expected: Array | None,
    error: Array | float,
) -> Array:
    """(request, [estimate, lower, upper]), the bounds only with a level.

    `expected` replaces the departures and variances that the subject's own values give. `error` is
    what is expected of the measurement beyond those, in the fit's units.
    """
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
