"""A joint model's results as pandas and xarray objects."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.timescale import TimeScale
from soapxr._core.block import Block
from soapxr._core.checks import Check
from soapxr._core.notes import Note
from soapxr._covariates.groups import cells_within
from soapxr._errors import DataWarning, SoapError, listing, warn
from soapxr._prediction.base import ModelBase
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import Cohort, Grid, MatchedCohort, columns_for
from soapxr._prediction.groups import averaged
from soapxr._prediction.means import Given
from soapxr._prediction.model import FittedModel
from soapxr._prediction.units import in_units
from soapxr._survival.features import Shapes
from soapxr._survival.fit import blocks_with
from soapxr._survival.joint import JointFit
from soapxr._survival.likelihood import shifts_of
from soapxr._survival.ratios import hazard_ratios
from soapxr._survival.risk import last_excluded, risks
from soapxr._survival.strata import within_follow_up
from soapxr._types import Array, Outside

SUBJECTS = 2**16  # in one chunk of a lazy result


class SurvivalResults:
    """What a joint model computes, in the user's units."""

    def __init__(self, model: FittedModel, joint: JointFit) -> None:
        self._whole, self._fits, self._joint = model, model.fits, joint
        self._scale = model.fits[0].time_scale

    @cached_property
    def _shapes(self) -> Shapes:
        return Shapes(self._whole, self._joint.latents)

    @property
    def causes(self) -> list[str]:
        """The labels of the causes of the event, as text."""
        return list(self._joint.outcome.causes)

    @property
    def notes(self) -> list[Note]:
        """A list of remarks to read before relying on this model."""
        return list(self._joint.notes)

    def hazard_ratios(self, level: float = 0.95, at: Any = None, times: Any = None) -> pd.DataFrame:
        """Return the hazard ratios of the true current values, their slopes and the covariates.

        A variable's ratio is for one unit more of it, on the fitted scale: under a log transform,
        for a value that is e times as high, and for a discrete family, for a unit of its latent
        value. A slope's ratio is for one such unit more per unit of
        time. A numeric covariate's ratio is per unit. A categorical one's is relative to its
        reference level. Where the association is curved, or an effect changes with time, its one
        ratio is an average, and `notes` says so. ``at`` and ``times`` then give the whole curve.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the intervals.
        at : array-like or dict, optional
            True values of the variable, in the recorded units. Each is compared with the median
            among those at risk. A dict names variables or covariates, as in ``{"age": [50, 70]}``.
            A covariate is compared with its reference level, or else its mean, and its log ratio is
            averaged over the covariates with which it interacts. A value far outside the fitted
            ones gets a ``DomainWarning``.
        times : array-like, optional
            Times within the follow-up at which to give the ratios. By default, each log ratio is
            averaged over the times of the events.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower``, ``upper`` and ``p_value``, with one row for each term. With
            several causes the ratios are cause-specific, and the index is ``(cause, term)``.
            ``at`` adds the level ``value`` and the column ``reference``, and ``times`` adds the
            level ``time``.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.load_pbc()
        >>> ds["died"] = ds["status"] == 2
        >>> survival = ds.soap.fit().survival(ds, "follow_up", "died", ["age"])
        >>> list(survival.hazard_ratios().index)
        ['log_bili', 'age']
        >>> survival.hazard_ratios(at=[0, 2], times=[1, 5]).index.names
        FrozenList(['term', 'value', 'time'])
        """
        return hazard_ratios(self._joint, self._shapes.features, level, at, times)

    def diagnostics(self) -> pd.DataFrame:
        """Return what the fit found when it checked the hazard's assumptions.

        In a large cohort even a slight departure has a small p value, so read the size first.

        Returns
        -------
        pandas.DataFrame
            One row for each check, indexed by ``assumption``, with the ``covariate`` or variable
            that it is about, the ``size`` of the departure, its ``p_value``, and the ``action``
            that the fit took. Several causes add the column ``cause``. For ``linearity`` and
            ``proportionality``, the size is the root mean square of the departure in the log
            hazard. For ``calibration``, it is the mean gap between predicted and observed risk, in
            fifths of the fitted subjects. For ``values_at_event``, it is the share of the events at
            which a value was taken, other than at a visit that most subjects had. For
            ``late_start`` and ``early_end``, it is the share of the follow-up that a stratum lacks.

        Raises
        ------
        SoapError
            If the model was saved by an earlier release.
        """
        if not self._joint.checks:
            raise SoapError(
                "This survival model was saved by an earlier release, which did not check its "
                "assumptions. Fit it again."
            )
        pairs = zip(self.causes, self._joint.checks, strict=True)
        rows = [(cause, *check) for cause, own in pairs for check in own]
        table = pd.DataFrame(rows, columns=["cause", *Check._fields]).set_index("assumption")
        return table if len(self.causes) > 1 else table.drop(columns="cause")

    def risk(
        self,
        ds: Cohort,
        landmark: Any,
        horizon: Any,
        level: float | None = None,
        *,
        outside: Outside = "clamp",
    ) -> xr.Dataset:
        """Return each subject's probability of the event within a horizon after a landmark.

        It rests on the values up to the landmark, and on no later one. It is conditional on having
        had no event by then, whatever the cohort says of the subject's event. With several causes
        it is each one's cumulative incidence.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates. It needs no event times.
        landmark : scalar
            The time from which to predict, on the model's time scale.
        horizon : scalar
            The length of time after the landmark. For calendar time it is in days, or a duration.
            It must end within the follow-up of the fitted cohort.
        level : float, optional
            The coverage of an interval, such as 0.9, for the risk that the subject's true curve
            gives. It allows for what is unknown of that curve and of the hazard.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat values outside the fitted domain. ``"clamp"`` moves them to the nearest
            boundary and issues one ``DomainWarning``, and ``"nan"`` ignores them. Risks of a
            stratum that was not followed over the whole horizon get that warning, or are NaN.

        Returns
        -------
        xarray.Dataset
            ``estimate``, and with a ``level`` also ``lower`` and ``upper``, along ``subject``.
            Several causes add the dimension ``cause``. The result is lazy if the cohort is. The
            coordinate ``last_excluded`` marks subjects whose latest value is taken for an error.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.load_pbc()
        >>> survival = ds.soap.fit().survival(ds, "follow_up", "status")
        >>> survival.risk(ds, landmark=2, horizon=3)["estimate"].shape
        (312, 2)
        """
        (start,), length = self._window(landmark, horizon, single=True)
        found = self._risks(ds, start, np.array([start + length]), level, outside).isel(end=0)
        found = found.assign_coords(landmark=self._scale.times(start), horizon=length)
        if not found["last_excluded"].chunks and (count := int(found["last_excluded"].sum())):
            text = (
                f"The latest value of {count:,} of the subjects looks like an error, and hardly "
                "counts in the risk. If it is real, that risk is wrong. last_excluded marks them."
            )
            warn(text, DataWarning)
        return self._by_cause(found)

    def _window(self, landmarks: Any, horizon: Any, single: bool) -> tuple[Array, float]:
        scale, (first, last) = self._scale, self._joint.latents.edges[[0, -1]]
        starts = scale.numbers(landmarks, "landmark")
        lengths = TimeScale(unit="days" if scale.calendar else scale.unit).numbers(
            horizon, "horizon"
        )
        if (
            len(lengths) != 1
            or not lengths[0] > 0
            or not len(starts)
            or (single and len(starts) > 1)
        ):
            raise SoapError(
                f"Give {'one landmark' if single else 'landmarks'}, and one horizon above zero."
            )
        if starts.min() < first or starts.max() + lengths[0] > last + 1e-9 * (last - first):
            raise SoapError(
                f"Subjects were at risk from {scale.text(first)} to {scale.text(last)}, and the "
                "landmark and its horizon must lie within that. The horizon is a length of time."
            )
        return starts, float(lengths[0])

    def _risks(
        self, ds: Cohort, start: float, ends: Array, level: float | None, outside: str
    ) -> xr.Dataset:
        names, joint, first = columns_for(level), self._joint, self._fits[0]
        blocks = blocks_with(
            self._whole, joint.outcome, MatchedCohort.of(self._fits, ds).ds, SUBJECTS, False
        )
        domain, window = Domain(first, outside), (start, ends.max())
        task = partial(risks, joint, self._shapes, domain, start, ends, level)
        task = partial(within_follow_up, joint, domain, self._scale, window, task)
        shape = len(names), len(ends), len(self.causes)
        data = blocks.per_subject(task, int(np.prod(shape))).reshape(-1, *shape)
        bounds = {name: (("subject", "end", "cause"), data[:, k]) for k, name in enumerate(names)}
        odd = blocks.per_subject(partial(last_excluded, self._fits, start), 1)[:, 0] == 1
        return xr.Dataset(bounds, {"subject": blocks.ids, "last_excluded": ("subject", odd)})

    def _by_cause(self, found: xr.Dataset) -> xr.Dataset:
        found = found.assign_coords(cause=np.array(self.causes, object))
        return found if len(self.causes) > 1 else found.isel(cause=0, drop=True)

    def mean(
        self, times: Any = None, *, given: Given | None = None, outside: Outside = "clamp"
    ) -> xr.DataArray:
        """Return the mean curve, corrected for drop-out by the event.

        It describes all subjects, as if none had had the event. ``model.mean`` does that only if
        drop-out follows from the values that were seen. Under a transform it is a median. With
        delayed entry, it includes those who had the event too early to enter.

        Parameters
        ----------
        times : array-like, optional
            The times at which to evaluate, on the model's time scale. The default is 101 evenly
            spaced times over the domain.
        given : dict, optional
            Values at which to fix covariates of the curves or of the hazard, such as
            ``{"arm": "drug"}``. Other covariates are held at the cohort's average.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times.

        Returns
        -------
        xarray.DataArray
            The curve, with the dimension ``time``. Several variables give ``(variable, time)``.
        """
        grid, parameters = Grid(self._fits[0], times, outside), self._joint.parameters
        designs, given = (self._fits[0].design, self._joint.outcome.design), given or {}
        known = [[each.name for each in design.covariates] for design in designs]
        if not isinstance(given, dict) or set(given) - {*known[0], *known[1]}:
            names = listing(dict.fromkeys(known[0] + known[1]))
            raise SoapError(f"given must map the model's covariates ({names}) to values.")
        own = {k: v for k, v in given.items() if k in known[0]}
        states, none = self._shapes.features.states, np.zeros(0)
        shifts, found = [], []
        for _, group, share in cells_within(designs[0], states.crossed, own):
            member = Block(np.zeros(2, int), none, none, terms=designs[0].at(own | group)[None])
            cell = int(states.cells_of(member)[0])
            terms = designs[1].at({k: v for k, v in (given | group).items() if k in known[1]})
            shifts.append(
                (self._shapes.in_cell(cell), share * shifts_of(parameters, terms[None])[0])
            )
        for v, fitted in enumerate(self._fits):
            curve = fitted.mean_curve + fitted.effect_curves @ designs[0].at(own)
            curve = grid.derivatives(0, fitted)[0] @ curve
            moved = (
                sum(each.at(v, grid.times) @ shift for each, shift in shifts) * fitted.basis.scale
            )
            values = in_units(fitted.row_filter, curve + moved)
            if fitted.family and fitted.population:
                # The marginal curve moves as far as the one that the latent model implies.
                size, total = len(parameters.by_terms.T), fitted.specification.total_at(grid.times)
                along = self._shapes.at(v, grid.times)[:, :size] * fitted.basis.scale
                more = (np.square(along @ parameters.factor(size)) - along**2).sum(axis=1)
                (a, b), (c, d) = map(fitted.family.to_marginal, (total, total + more))
                curves = grid.derivatives(0, fitted)[0] @ fitted.population.curves
                curves[:, 0] += (c * (curve + moved) + d) - (a * curve + b)
                values = averaged(fitted, own, curves, grid.times, False)[0][:, 0]
            found.append(xr.DataArray(values, grid.labelled, "time", "mean", fitted.labels))
        results = ModelBase(self._whole)
        return results._scaled(results._stacked(found))
