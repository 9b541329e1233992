"""The results that a model of one variable and a model of several compute alike."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeVar, overload

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.shapes import as_cohort
from soapxr._covariates.design import Covariate
from soapxr._covariates.matching import complete
from soapxr._covariates.results import effect_curves
from soapxr._engine.graph import Blocks
from soapxr._errors import SoapError, check_flag, listing
from soapxr._prediction import draws
from soapxr._prediction.contrasts import Given, contrast, inference_of, mean_band
from soapxr._prediction.grid import Grid, blocks_for, columns_for, matched
from soapxr._prediction.model import FittedModel
from soapxr._prediction.summaries import summarise
from soapxr._prediction.trajectories import trajectories
from soapxr._prediction.units import curve_in_units
from soapxr._types import Array, Outside

Cohort = xr.Dataset | xr.DataArray
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


class SharedResults:
    def __init__(self, model: FittedModel) -> None:
        self._whole, self._fits, self._fitted = model, model.fits, model.fits[0]

    @property
    def domain(self) -> tuple[Any, Any]:
        """The first and last time that the model covers, as numbers or dates."""
        start, end = self._fitted.time_scale.times(self._fitted.domain)
        return (start, end) if self._fitted.time_scale.calendar else (float(start), float(end))

    @property
    def covariates(self) -> list[str]:
        """The names of the covariates in the model."""
        return [each.name for each in self._fitted.design.covariates]

    @property
    def converged(self) -> bool:
        """Whether the fit, of every variable, met its tolerance within ``max_passes``."""
        return all(fitted.converged for fitted in self._fits)

    @overload
    def mean(
        self,
        times: Any = ...,
        derivative: int = ...,
        *,
        given: Given | None = ...,
        level: None = ...,
        outside: Outside = ...,
    ) -> xr.DataArray: ...
    @overload
    def mean(
        self,
        times: Any = ...,
        derivative: int = ...,
        *,
        given: Given | None = ...,
        level: float,
        outside: Outside = ...,
    ) -> xr.Dataset: ...
    def mean(
        self,
        times: Any = None,
        derivative: int = 0,
        *,
        given: Given | None = None,
        level: float | None = None,
        outside: Outside = "clamp",
    ) -> xr.DataArray | xr.Dataset:
        """Return the population mean curve, or the mean of a group with its confidence interval.

        Under a transform the curve is transformed back to the original units, where it is the
        median. With a ``level``, the estimate is the unsmoothed one that ``contrast`` uses, so it
        differs a little from the smooth curve.

        Parameters
        ----------
        times : array-like, optional
            The times at which to evaluate, on the model's time scale; at most 2 million. The
            default is 101 evenly spaced times over the domain.
        derivative : int, default 0
            The order of the derivative with respect to time, from 0 to 3. For calendar time,
            derivatives are per day.
        given : dict, optional
            Values at which to fix covariates, such as ``{"arm": "drug"}``. Other covariates are
            held at the cohort's average.
        level : float, optional
            The confidence level of pointwise intervals, such as 0.95. By default there are none.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            The curve, with the dimension ``time``. A ``JointModel`` gives ``(variable, time)``.
            With a ``level``, a Dataset of ``estimate``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import soapxr
        >>> model = soapxr.datasets.simulate(200).soap.fit()
        >>> model.mean([0.25, 0.5, 0.75]).shape
        (3,)
        """
        grid, found = Grid(self._fitted, times, outside), []
        if level is not None:
            return self._scaled(
                self._stacked(
                    [mean_band(f, grid, derivative, given or {}, level) for f in self._fits]
                )
            )
        for fitted in self._fits:
            mean = fitted.mean_curve + fitted.effect_curves @ fitted.design.at(given or {})
            curve = [each @ mean for each in grid.derivatives(derivative, fitted)]
            values = curve_in_units(fitted.row_filter, curve)
            attrs = None if derivative else fitted.labels
            found.append(xr.DataArray(values, grid.coords, "time", "mean", attrs))
        return self._scaled(self._stacked(found))

    def contrast(
        self,
        given: Given,
        reference: Given,
        times: Any = None,
        since: Any = None,
        level: float = 0.95,
        *,
        outside: Outside = "clamp",
    ) -> xr.Dataset:
        """Compare the means of two groups at given times.

        The estimates are not smoothed. At a scheduled visit they stand in for those of a mixed
        model for repeated measures (MMRM). Standard errors come from the bias-reduced sandwich
        (CR2), with Satterthwaite's degrees of freedom. No p value is adjusted for multiplicity.

        Parameters
        ----------
        given : dict
            The covariates of the first group, such as ``{"arm": "drug"}``. A covariate that a group
            does not name is held at the cohort's average.
        reference : dict
            The covariates of the group that it is compared with, such as ``{"arm": "placebo"}``.
        times : array-like, optional
            The times at which to compare. The default is the visits, if the cohort had a schedule
            of them, and otherwise 101 evenly spaced times over the domain.
        since : scalar, optional
            A time, such as 0. The groups' changes from that time are then compared.
        level : float, default 0.95
            The confidence level of the pointwise intervals.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times.
            ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``standard_error``, ``lower``, ``upper``, ``p_value`` and the degrees of
            freedom ``df``, with the dimension ``time``. A ``JointModel`` gives ``(variable,
            time)``. The coordinate ``scale`` is ``"difference"``, in the variable's own units, or
            under a log transform ``"ratio"``.

        See Also
        --------
        tests : Test for an effect at any time.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds["arm"] = "subject", ["control", "drug"] * 100
        >>> model = ds.soap.fit(covariates=["arm"])
        >>> model.contrast({"arm": "drug"}, {"arm": "control"}, [0.5])["scale"].item()
        'difference'
        """
        self._need_covariates()
        times = self._visits() if times is None else times
        grid, start = Grid(self._fitted, times, outside), None
        if since is not None:
            start = Grid(self._fitted, since, "nan")
            if len(start.times) != 1 or not start.domain.usable(start.times).all():
                ends = " to ".join(map(self._fitted.time_scale.text, self._fitted.domain))
                raise SoapError(f"since must be a single time within the fitted times, {ends}.")
        return self._stacked(
            [contrast(f, grid, start, given, reference, level) for f in self._fits]
        )

    def tests(self) -> pd.DataFrame:
        """Test each covariate for an effect at any time, with all levels of a factor at once.

        Returns
        -------
        pandas.DataFrame
            One row for each covariate, or in a ``JointModel`` for each variable and covariate.
            ``df`` is the number of terms that are tested together, and ``p_value`` is for the
            hypothesis that none of them has an effect at any time.

        See Also
        --------
        contrast : Compare two groups at one time.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(300).compute()
        >>> ds["arm"] = "subject", ["control", "low", "high"] * 100
        >>> int(ds.soap.fit(covariates=["arm"]).tests().loc["arm", "df"])
        2
        """
        self._need_covariates()
        index = pd.Index(self.covariates, name="covariate")
        df = [len(each.terms) for each in self._fitted.design.covariates]
        tables = {
            each.variable: pd.DataFrame(
                {"df": df, "p_value": inference_of(each).p_values}, index, copy=True
            )
            for each in self._fits
        }
        return (
            tables[self._fitted.variable]
            if self._whole.indexer
            else pd.concat(tables, names=["variable"])
        )

    def _visits(self) -> Any:
        """Of all variables, or None if one had no schedule."""
        visits = [inference_of(each).visits for each in self._fits]
        return (
            self._fitted.time_scale.times(np.unique(np.concatenate(visits)))
            if all(map(len, visits))
            else None
        )

    def _factor(self, by: str | None) -> Covariate | None:
        """By default the first categorical covariate, if there is one."""
        factors = {each.name: each for each in self._fitted.design.covariates if each.levels}
        if by is not None and by not in factors:
            raise SoapError(
                f"by must be a categorical covariate of the model ({listing(factors)}), not {by!r}."
            )
        return next(iter(factors.values()), None) if by is None else factors[by]

    def _as_fitted(self, ds: Cohort) -> xr.Dataset:
        """For plots and reports: without the subjects that the model can say nothing about."""
        design = self._fitted.design
        ds = matched(self._fits, as_cohort(ds, self._fitted.variable))
        return complete(ds, self.covariates) if design.drops_missing else ds

    def _scaled(self, result: Labelled, transformed: bool = False) -> Labelled:
        """With the attribute that says which scale it is on."""
        scales = {
            f.variable: (transformed and f.row_filter.transform.name) or "original"
            for f in self._fits
        }
        listed = ", ".join(f"{name}: {scale}" for name, scale in scales.items())
        return result.assign_attrs(
            scale=listed if len(set(scales.values())) > 1 else scales[self._fitted.variable]
        )

    def _need_covariates(self) -> None:
        if not self.covariates:
            raise SoapError("This model has no covariates. Name them in fit(covariates=[...]).")

    def effects(
        self,
        times: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        outside: Outside = "clamp",
    ) -> xr.Dataset:
        """Return the time-varying effects of the covariates, with confidence bands.

        A numeric covariate's effect is per unit. A categorical covariate has one term for each
        level other than its reference level, which is the first, and effects are relative to that
        level. Under a transform, effects are on the transformed scale. A model without covariates
        raises a ``SoapError``.

        Parameters
        ----------
        times : array-like, optional
            The times at which to evaluate, on the model's time scale; at most 2 million. The
            default is 101 evenly spaced times over the domain.
        level : float, default 0.95
            The confidence level of the bands, between 0 and 1.
        simultaneous : bool, default False
            Whether each band covers its term's curve at all ``times`` at once, rather than at each
            time separately. At most 10,000 times are then allowed.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``lower`` and ``upper`` with the dimensions ``(term, time)``, and for each
            term the ``p_value`` for the hypothesis of no effect at any time. A ``JointModel`` adds
            a first dimension, ``variable``. The coordinate ``scale`` is ``"difference"``,
            ``"difference of logs"`` or ``"difference of sqrts"``.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds["arm"] = "subject", ["control", "drug"] * 100
        >>> ds.soap.fit(covariates=["arm"]).effects()["estimate"].dims
        ('term', 'time')
        """
        grid, found = Grid(self._fitted, times, outside), []
        self._need_covariates()
        if check_flag("simultaneous", simultaneous):
            grid.check_pairs()
        for fitted in self._fits:
            assert fitted.effects is not None
            (splines,) = grid.derivatives(0, fitted)
            own = effect_curves(fitted.effects, fitted.design, splines, level, simultaneous)
            name = fitted.row_filter.transform.name
            found.append(
                own.assign_coords(scale=f"difference of {name}s" if name else "difference")
            )
        return self._stacked(found).assign_coords(grid.coords)

    def support(self, times: Any = None) -> xr.DataArray:
        """Return the number of subjects under follow-up at each time.

        A subject of the fitted cohort is under follow-up between its first and last observation.
        The counts are exact on the default grid and at visit times that subjects share, and are
        interpolated elsewhere.

        Parameters
        ----------
        times : array-like, optional
            The times at which to evaluate, on the model's time scale; at most 2 million. The
            default is 101 evenly spaced times over the domain.

        Returns
        -------
        xarray.DataArray
            The counts, with the dimension ``time``. A ``JointModel`` gives ``(variable, time)``.
        """
        grid, found = Grid(self._fitted, times), []
        for fitted in self._fits:
            if fitted.follow_up is None:
                raise SoapError(
                    "A model saved in format 1 did not record its support. Fit it again."
                )
            counts = fitted.follow_up.counts_at(grid.times)
            found.append(xr.DataArray(counts, grid.coords, "time", "support"))
        return self._stacked(found)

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
        original units; under a transform the estimate is a median.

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
        grid, places = Grid(self._fitted, times, outside), range(len(self._fits))
        found = self._curves(ds, grid, places, derivative, level, serial, simultaneous)
        return self._scaled(found.isel(self._whole.indexer, drop=True))

    def draw(
        self,
        ds: Cohort,
        times: Any = None,
        n_draws: int = 100,
        seed: int = 0,
        *,
        outside: Outside = "clamp",
    ) -> xr.DataArray:
        """Sample each subject's true curve from its distribution given the data.

        The draws have no measurement noise, and their quantiles are the bands of ``trajectories``.
        The estimation error of the model is drawn once for all subjects, so each draw is one
        possible cohort, as multiple imputation requires.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        times : array-like, optional
            The times at which to evaluate; at most 10,000. The default is 101 evenly spaced times
            over the domain.
        n_draws : int, default 100
            The number of draws.
        seed : int, default 0
            The random seed. A subject's draws depend on the seed, its id, ``times`` and
            ``n_draws``, but not on chunking or on the other subjects.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The curves, with the dimensions ``(draw, subject, time)``. A ``JointModel`` gives
            ``(draw, subject, variable, time)``. The result is lazy if the cohort is.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds.soap.fit().draw(ds, times=[0.25, 0.75], n_draws=20).shape
        (20, 200, 2)
        """
        return self._scaled(
            draws.draw(
                self._whole, as_cohort(ds, self._fitted.variable), times, n_draws, seed, outside
            )
        )

    def summarise(
        self,
        ds: Cohort,
        window: tuple[Any, Any] | None = None,
        threshold: float | Mapping[str, float] | None = None,
        level: float | None = 0.9,
        *,
        statistics: str | Sequence[str] | None = None,
        outside: Outside = "clamp",
    ) -> xr.Dataset:
        """Summarise each subject's true curve in a window of time, with intervals.

        The statistics are in the original units, and those of calendar time are in days.

        * ``mean``, ``minimum`` and ``maximum`` are those of the curve in the window.
        * ``slope`` is that of the straight line that fits the curve best, per unit of time.
        * ``change`` is the value at the window's end less that at its start.
        * ``time_above`` is the total time for which the curve lies above the threshold.
        * ``ever_above`` has as its estimate the probability that the curve passes the threshold.
          Its bounds are 0 or 1.
        * ``first_above`` is the time at which it first does, and infinite if it never does in the
          window. For calendar time it counts from the window's start.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        window : tuple, optional
            The times ``(start, end)``, within the model's domain. The default is the stretch over
            which at least half as many subjects are followed as at the most. The result's attribute
            ``window`` says what was used.
        threshold : float or dict, optional
            The value that the last three statistics refer to. A ``JointModel`` takes a dict by
            variable. Without a threshold, they are left out.
        level : float or None, default 0.9
            The coverage of the intervals, or None for no intervals.
        statistics : str or sequence of str, optional
            The statistics to give. The default is all of them.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat values outside the fitted domain. ``"clamp"`` moves them to the nearest
            boundary and issues one ``DomainWarning``, and ``"nan"`` ignores them.

        Returns
        -------
        xarray.Dataset
            ``estimate``, which is a posterior median, and ``lower`` and ``upper``, with the
            dimensions ``(subject, statistic)``. A ``JointModel`` gives ``(subject, variable,
            statistic)``. The coordinate ``extrapolated`` is the share of the window that lies
            before a subject's first value or after its last. The result is lazy if the cohort is.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds.soap.fit().summarise(ds, (0, 0.5), threshold=12)["estimate"].shape
        (200, 8)
        """
        ds = as_cohort(ds, self._fitted.variable)
        found = summarise(self._whole, ds, window, threshold, level, statistics, outside)
        return self._scaled(found.isel(self._whole.indexer, drop=True))

    def _curves(
        self, ds: Cohort, grid: Grid, places: Sequence[int], derivative: int, *options: Any
    ) -> xr.Dataset:
        """Of the variables at some places. The `options` are level, serial and simultaneous."""
        names, attrs = columns_for(options[0]), {} if derivative else self._whole.labels
        options = *options, self._whole.markov_paths
        requests, cells = zip(
            *(grid.request(self._fits[v], derivative, *options) for v in places), strict=True
        )
        blocks, shape = self._blocks(ds, sum(cells)), (len(places), len(names), len(grid.times))
        task = partial(
            trajectories, self._whole, grid.domain, dict(zip(places, requests, strict=True))
        )
        data = blocks.per_subject(task, math.prod(shape)).reshape(blocks.n_subjects, *shape)
        coords = {"subject": blocks.ids, "variable": self._whole.variables[places]} | grid.coords
        bounds = {name: (tuple(coords), data[:, :, k], attrs) for k, name in enumerate(names)}
        return xr.Dataset(bounds, coords)

    def _blocks(self, ds: Cohort, cells_per_subject: int) -> Blocks:
        cells = cells_per_subject + self._whole.correlation.size
        return blocks_for(self._fits, as_cohort(ds, self._fitted.variable), cells)

    def _stacked(self, found: list[Labelled]) -> Labelled:
        names = pd.Index(self._whole.variables, object, name="variable")
        whole = xr.concat(found, names, coords="all", combine_attrs="drop_conflicts")
        return whole.isel(self._whole.indexer).drop_vars(self._whole.indexer)


def numbered(name: str, count: int) -> dict[str, Any]:
    """A coordinate that counts from 1."""
    return {name: np.arange(1, count + 1)}


def variance_table(squares: Array, left: float, unit: float = 1.0) -> xr.Dataset:
    """From the components' variances, and the variance that they leave."""
    share = squares / (squares.sum() + left or 1.0)
    columns = {"variance": squares * unit**2, "share": share, "cumulative": share.cumsum()}
    table = {name: ("component", column) for name, column in columns.items()}
    return xr.Dataset(table, numbered("component", len(squares)))
