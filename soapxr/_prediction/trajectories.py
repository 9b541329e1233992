"""Subjects' true curves and their bands, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from soapxr._core.block import Block
from soapxr._prediction import bands
from soapxr._prediction.base import ModelBase
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._prediction.derivatives import derivatives_from
from soapxr._prediction.domain import Domain
from soapxr._prediction.error_paths import ErrorPaths
from soapxr._prediction.grid import Cohort, Grid, Request, columns_for
from soapxr._prediction.model import Curves, FittedModel
from soapxr._prediction.units import half_width, in_units
from soapxr._types import Array, Outside


class Trajectories(ModelBase):
    def trajectories(
        self,
        ds: Cohort,
        times: Any = None,
        derivative: int = 0,
        level: float | None = None,
        *,
        serial: bool | None = None,
        simultaneous: bool = False,
        outside: Outside = "clamp",
    ) -> xr.Dataset:
        """Estimate each subject's true curve, without measurement noise.

        The estimate is the best linear unbiased predictor (BLUP) given the subject's values, which
        for a ``JointModel`` are those of all variables. Curves, bands and derivatives are in the
        original units; under a transform the estimate is a median. For a discrete family, a curve
        is a probability, an expected level or a rate. Its estimate is the posterior mean, and its
        derivatives are those of the posterior median.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        times : array-like, optional
            The times at which to evaluate, on the model's time scale; at most 2 million. The
            default is 101 evenly spaced times over the domain.
        derivative : int, default 0
            The order of the derivative, from 0 to 3. With serial terms a curve has corners at the
            visits, so it is first smoothed over about one typical gap between visits.
        level : float, optional
            The coverage of a band for the true curve, such as 0.9. By default there is no band.
        serial : bool, optional
            True gives the best estimate, which includes the serial terms. False gives the scores
            times the components, which miss variation that is too fast for the components. The
            default is True, except for a model that was saved in formats 1 to 3.
        simultaneous : bool, default False
            Whether the band covers a subject's curve at all ``times`` at once, rather than at each
            time separately. This needs a ``level``, and allows at most 10,000 times.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.Dataset
            ``estimate``, and with a ``level`` also ``lower`` and ``upper``, with the dimensions
            ``(subject, time)``. A ``JointModel`` gives ``(subject, variable, time)``. The result is
            lazy if the cohort is.

        See Also
        --------
        predict : Predict measurements, with intervals that include the noise.
        draw : Sample curves, to carry their uncertainty into a later analysis.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> curves = ds.soap.fit().trajectories(ds, level=0.9)
        >>> list(curves), curves["estimate"].shape
        (['estimate', 'lower', 'upper'], (200, 101))
        """
        model, grid, names = self._whole, Grid(self._fitted, times, outside), columns_for(level)
        options = derivative, level, serial, simultaneous, model.markov_paths
        requests, cells = zip(*(grid.request(f, *options) for f in self._fits), strict=True)
        blocks, shape = self._blocks(ds, sum(cells)), (len(requests), len(names), len(grid.times))
        task = partial(_trajectories, model, grid.domain, requests)
        data = blocks.per_subject(task, math.prod(shape)).reshape(blocks.n_subjects, *shape)
        coords = {"subject": blocks.ids, "variable": model.variables} | grid.coords
        attrs = {} if derivative else model.labels
        bounds = {name: (tuple(coords), data[:, :, k], attrs) for k, name in enumerate(names)}
        return self._scaled(xr.Dataset(bounds, coords | grid.labelled))


def _trajectories(
    model: FittedModel, domain: Domain, requests: Sequence[Request], *blocks: Block
) -> Array:
    """Those of all variables, side by side."""

    def of_run(found: Curves, _: slice) -> Array:
        parts = list(map(trajectories_from, found, requests))
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    times, splines, level, _, simultaneous = requests[0]
    paired = (simultaneous and not model.markov_paths) or len(splines) > 1
    variances = level is not None or any(fitted.family for fitted in model.fits)
    return model.by_runs(domain, blocks, of_run, variances, times=len(times), paired=paired)


def trajectories_from(curves: CurvePosterior, request: Request) -> Array:
    """The estimates, then with a level the lower and the upper bounds, side by side."""
    if len(request.splines) > 1:
        return derivatives_from(curves, request)
    fitted, row_filter, level = curves.fitted, curves.fitted.row_filter, request.level
    (splines,), times = request.splines, np.clip(request.times, *fitted.domain)

    def expanded() -> Array:
        return curves.with_changes(curves.coefficients @ splines.T, times, splines)

    family = fitted.family if request.serial else None  # whose estimate is a posterior mean
    if level is None and family:
        return family.expected(*curves.true_values(times, splines, True))
    if level is None:
        best_on = partial(curves.best_on, times, splines)
        return in_units(row_filter, fitted.estimator.prediction(best_on, expanded, request.serial))
    best, variance = curves.true_values(times, splines, request.serial)
    estimate = fitted.estimator.prediction(lambda: best, expanded, request.serial)
    fitting, jumping, effect = bands.added_variance(curves, times, splines, variance)
    factor, z = bands.variance_factor(curves, level), special.ndtri((1 + level) / 2)
    deviation = bands.band_deviation(curves, splines, variance, fitting, factor)
    half = z * deviation if estimate is best else half_width(estimate - best, deviation, level)
    if request.simultaneous:
        if curves.markov_paths:
            with np.errstate(all="ignore"):
                parts = variance, fitting, deviation / half, (best - estimate) / half
                stretch = ErrorPaths(curves, times).stretches(splines, *parts, level)
        else:
            covariance = curves.covariance_on(times) * fitted.basis.scale**2
            left = np.asarray(bands.fitting_share(curves, variance))[..., None] * splines
            covariance += left @ bands.from_fitting(curves) @ left.swapaxes(-1, -2)
            covariance[jumping] += effect.within[:, :, None] * effect.within[:, None]
            covariance += bands.hidden_covariance(fitted, times[:, None] - times)
            stretch = bands.stretches(covariance, deviation, best - estimate, half, level)
        half, z = half * stretch, z * stretch[jumping]
    lower, upper = estimate - half, np.add(estimate, half, out=half)
    lower[jumping] += effect.skew(-z, deviation[jumping])
    upper[jumping] += effect.skew(z, deviation[jumping])
    result = np.empty((len(estimate), 3, len(times)))
    estimate = family.expected(best, variance) if family else in_units(row_filter, estimate)
    result[:, 0] = estimate
    floor, ceiling = row_filter.limits
    np.minimum(in_units(row_filter, lower, floor=floor), estimate, out=result[:, 1])
    np.maximum(in_units(row_filter, upper, ceiling=ceiling), estimate, out=result[:, 2])
    return result.reshape(len(estimate), -1)
