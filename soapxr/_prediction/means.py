"""The population and its groups: means, contrasts, effects and tests, and the support for them."""

from __future__ import annotations

from functools import partial
from typing import Any, get_args, overload

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._covariates.design import Covariate
from soapxr._covariates.groups import effect_varies
from soapxr._covariates.results import effect_curves
from soapxr._errors import SoapError, check_choice, check_flag, listing
from soapxr._prediction.adjusted import (
    Given,
    Listed,
    Timing,
    contrasts,
    inference_of,
    mean_band,
    smooth_mean,
    well_followed,
)
from soapxr._prediction.base import ModelBase
from soapxr._prediction.grid import Grid
from soapxr._types import Adjustment, Measure, Outside, Over


class Means(ModelBase):
    @overload
    def mean(
        self,
        times: Any = ...,
        derivative: int = ...,
        *,
        given: Given | None = ...,
        level: None = ...,
        since: Any = ...,
        over: Over | None = ...,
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
        since: Any = ...,
        over: Over | None = ...,
        outside: Outside = ...,
    ) -> xr.Dataset: ...
    def mean(
        self,
        times: Any = None,
        derivative: int = 0,
        *,
        given: Given | None = None,
        level: float | None = None,
        since: Any = None,
        over: Over | None = None,
        outside: Outside = "clamp",
    ) -> xr.DataArray | xr.Dataset:
        """Return the population mean curve, or the mean of a group with its confidence interval.

        Under a transform the curve is transformed back to the original units, where it is the
        median. For a discrete family it is the population's probability, expected level or expected
        count. With a ``level``, the estimate is the unsmoothed one that ``contrast`` uses, so it
        differs a little from the smooth curve.

        Parameters
        ----------
        times : array-like, optional
            The times at which to evaluate, on the model's time scale or as the labels of
            ``visit_times``; at most 2 million. The default is 101 evenly spaced times over the
            domain. At labelled visits, the result has the coordinate ``visit``.
        derivative : int, default 0
            The order of the derivative with respect to time, from 0 to 3. For calendar time,
            derivatives are per day.
        given : dict, optional
            Values at which to fix covariates, such as ``{"arm": "drug"}``. The mean is averaged
            over the cohort's other covariates. A list of values adds a dimension of that name.
        level : float, optional
            The confidence level of pointwise intervals, such as 0.95. By default there are none.
        since : scalar, optional
            A time or a visit, such as 0. The result is then the change from that time, which under
            a log transform and for counts is a ratio.
        over : {"mean", "slope"}, optional
            Gives one figure for the ``times``: their average, or the least-squares slope through
            them. Under a log transform these are a geometric mean, and a ratio per unit of time.
            The default times are then those of ``contrast``.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            The curve, with the dimension ``time``. A ``JointModel`` gives ``(variable, time)``.
            With a ``level``, a Dataset of ``estimate``, ``lower``, ``upper``, ``standard_error``,
            the degrees of freedom ``df``, and ``n``. That is the number of the group's subjects
            with a value at the visit, or without a schedule of visits, under follow-up. It is NaN
            for a group of two covariates that no term crosses. The estimate is NaN at a time when
            the group has no values.

        Examples
        --------
        >>> import soapxr
        >>> model = soapxr.datasets.simulate(200).soap.fit()
        >>> model.mean([0.25, 0.5, 0.75]).shape
        (3,)
        """
        times = self._usual_times(since, over) if times is None and over else times
        timing = Timing(Grid(self._fitted, times, outside), since, over, derivative)
        listed = Listed.of({} if given is None else given)
        of_group: Any = smooth_mean if level is None else partial(mean_band, level=level)
        found = [
            listed.joined([of_group(f, timing, *g) for g in listed.groups]) for f in self._fits
        ]
        return self._stacked(found) if timing.is_change else self._scaled(self._stacked(found))  # type: ignore[no-any-return]

    def contrast(
        self,
        given: Given,
        reference: Given,
        times: Any = None,
        since: Any = None,
        level: float = 0.95,
        *,
        over: Over | None = None,
        adjust: Adjustment | None = None,
        measure: Measure | None = None,
        outside: Outside = "clamp",
    ) -> xr.Dataset:
        """Compare the means of two groups at given times.

        The estimates are not smoothed. At a scheduled visit they stand in for those of a mixed
        model for repeated measures (MMRM). Standard errors come from the bias-reduced sandwich
        (CR2), with Satterthwaite's degrees of freedom.

        Parameters
        ----------
        given : dict
            The covariates of the first group, such as ``{"arm": "drug"}``. A group is averaged
            over the covariates that it does not name. A list of values adds a dimension of that
            name, and lists for one covariate in both groups are paired.
        reference : dict
            The covariates of the group that it is compared with, such as ``{"arm": "placebo"}``.
        times : array-like, optional
            The times at which to compare, which may be the labels of ``visit_times``. The default
            is the visits, if the cohort had a schedule of them, and otherwise 101 evenly spaced
            times over the domain.
        since : scalar, optional
            A time or a visit, such as 0. The groups' changes from that time are then compared.
        level : float, default 0.95
            The confidence level of the pointwise intervals.
        over : {"mean", "slope"}, optional
            Gives one figure for the ``times``: the average contrast, or the least-squares slope
            through the contrasts. By default, an average leaves out the baseline and the visits up
            to ``since``. Without a schedule, the default times end where a tenth as many subjects
            are followed as at the peak, and begin likewise. The attribute ``over`` names the
            stretch.
        adjust : {"dunnett", "holm"}, optional
            Makes the p values and intervals hold for all the listed comparisons together, at each
            time and for each variable. Holm's p values come with Bonferroni's intervals.
        measure : {"difference", "ratio", "odds_ratio"}, optional
            How the groups' population means are compared. The default is a ratio for counts and
            under a log transform, and otherwise a difference. An odds ratio needs binary or ordinal
            values; for ordinal ones it is the average over the thresholds, for a higher level.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times.
            ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``standard_error``, ``lower``, ``upper``, ``p_value``, the degrees of
            freedom ``df``, and the groups' sizes ``n`` and ``n_reference`` as in ``mean``, with the
            dimension ``time``. A ``JointModel`` gives ``(variable, time)``. The coordinate
            ``scale`` names the measure, and a difference is in the variable's own units.
            The estimate is NaN at a visit where either group has no values, or
            without a schedule, well away from all of a group's values.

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
        check_choice("adjust", adjust, (None, *get_args(Adjustment)))
        times = self._usual_times(since, over) if times is None else times
        timing, listed = (
            Timing(Grid(self._fitted, times, outside), since, over),
            Listed.of(given, reference),
        )
        found: list[xr.Dataset] = [
            listed.joined(contrasts(f, timing, listed.groups, level, adjust, measure))
            for f in self._fits
        ]
        return self._stacked(found)

    def tests(self) -> pd.DataFrame:
        """Test each term for an effect at any time, with all levels of a factor at once.

        A term that is part of an interaction is tested for its average effect in the cohort, so no
        test depends on a reference level or on where a number is 0.

        Returns
        -------
        pandas.DataFrame
            One row for each covariate or term, and in a ``JointModel`` for each variable too.
            ``df`` is the number of columns that are tested together, and ``p_value`` is for the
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
        design = self._fitted.design
        names, df = [each.name for each in design.model], [len(each.sd) for each in design.model]
        index = pd.Index(names, name="term" if design.formula else "covariate")
        tables = [
            pd.DataFrame({"df": df, "p_value": inference_of(each).p_values}, index, copy=True)
            for each in self._fits
        ]
        if self._whole.indexer:
            return tables[0]
        return pd.concat(tables, keys=self.variables, names=["variable"])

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
        level. Under a transform, effects are on the transformed scale. For a discrete family they
        are differences of the population's probits or log rates. A model without covariates raises
        a ``SoapError``.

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
            ``"difference of logs"``, ``"difference of sqrts"``, ``"difference of probits"`` or
            ``"difference of log rates"``.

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
            effects = fitted.effects
            if fitted.population:
                effects = effects._replace(curves=fitted.population.curves[:, 1:])
            own = effect_curves(effects, fitted.design, splines, level, simultaneous)
            name = fitted.row_filter.transform.name
            scale = f"difference of {name}s" if name else "difference"
            found.append(own.assign_coords(scale=scale))
        return self._stacked(found).assign_coords(grid.labelled)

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
            found.append(xr.DataArray(counts, grid.labelled, "time", "support"))
        return self._stacked(found)

    def _usual_times(self, since: Any, over: str | None) -> Any:
        """An average leaves out the visits up to `since`, and any where all contrasts are zero."""
        if not all(each.inference for each in self._fits):
            return None
        if (visits := self._visits()) is None and over:
            return well_followed(self._fits)
        if visits is None or over != "mean":
            return visits
        scale, filters = self._fitted.time_scale, [each.row_filter for each in self._fits]
        fixed = [time for each in filters for time, _ in each.fixed]
        fixed += [baseline.window[0] for each in filters for baseline in each.baselines]
        kept = ~np.isin(numbers := scale.numbers(visits), fixed)
        if since is not None:  # a run-in is no part of the change, unless nothing follows it
            start = scale.numbers(since, "since").max(initial=-np.inf)
            kept &= numbers > start if (numbers > start).any() else numbers != start
        return visits[kept]

    def _visits(self) -> Any:
        """Of all variables, or None if one had no schedule."""
        visits = [inference_of(each).visits for each in self._fits]
        times = self._fitted.time_scale.times(np.unique(np.concatenate(visits)))
        return times if all(map(len, visits)) else None

    def _factor(self, by: str | None) -> Covariate | None:
        """By default the first categorical covariate; one with a constant effect comes last."""
        design = self._fitted.design
        ordered = sorted(design.covariates, key=lambda each: not effect_varies(design, [each.name]))
        factors = {each.name: each for each in ordered if each.levels}
        if by is not None and by not in factors:
            raise SoapError(
                f"by must be a categorical covariate of the model ({listing(factors)}), not {by!r}."
            )
        return next(iter(factors.values()), None) if by is None else factors[by]

    def _need_covariates(self) -> None:
        if not self.covariates:
            raise SoapError("This model has no covariates. Give fit covariates=[...] or a formula.")
