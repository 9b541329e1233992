"""The times and the subjects that a result is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from math import comb
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from soapxr._cohort.columns import SUBJECTS_PER_CHUNK
from soapxr._cohort.detection_limits import with_detection_limits
from soapxr._cohort.layout import measured, pick_variable, subject_ids
from soapxr._cohort.outcomes import exposure_of, with_codes, with_exposure
from soapxr._cohort.select import select
from soapxr._cohort.shapes import as_cohort
from soapxr._cohort.timescale import TimeScale
from soapxr._core.intervals import BOUNDS
from soapxr._covariates.design import Design
from soapxr._covariates.matching import as_fitted
from soapxr._engine.graph import Blocks
from soapxr._engine.overview import random_order
from soapxr._engine.sample import Sample
from soapxr._errors import SoapError, check_between, check_flag, check_integer, check_length
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.domain import Domain
from soapxr._types import Array

GRID_POINTS = 101
MOST_TIMES, MOST_PAIRED_TIMES = 2 * 10**6, 10**4
CHUNK_CELLS = 2**21  # numbers in one chunk of a lazy result
SCORE_CELLS = 128  # about the times at which a curve is worked out for its scores


class Request(NamedTuple):
    """For trajectories."""

    times: Array
    splines: list[Array]  # the basis at the times, then its derivatives up to the one wanted
    level: float | None
    serial: bool  # the best estimate, and not scores times components
    simultaneous: bool


def columns_for(level: float | None) -> tuple[str, ...]:
    if level is None:
        return BOUNDS[:1]
    check_between("level", level, 0, 1)
    return BOUNDS


def matched(fits: Sequence[VariableFit], ds: xr.Dataset) -> xr.Dataset:
    """With the model's detection limits and exposures, and its coding of labels and covariates."""
    for fitted in fits:
        ds = with_detection_limits(ds, name := fitted.variable, fitted.detection_limits)
        if family := fitted.family:
            ds = with_codes(with_exposure(ds, name, family.exposure), name, family.codes)
    return as_fitted(ds, fits[0].design)


class MatchedCohort(NamedTuple):
    """What a public call makes of its `ds`, once. Results take it, and its parts, as they are."""

    ds: xr.Dataset

    @classmethod
    def of(cls, fits: Sequence[VariableFit], given: Cohort) -> MatchedCohort:
        if isinstance(given, MatchedCohort):
            return given
        _check_scales(fits, ds := as_cohort(given, fits[0].variable))
        return cls(matched(fits, ds))

    def select(self, subjects: Any) -> MatchedCohort:
        """In memory."""
        return MatchedCohort(select(self.ds, subjects).compute())

    def sample(
        self, names: Sequence[str], size: int, seed: int, covariates: Sequence[str]
    ) -> tuple[MatchedCohort, int]:
        """Up to `size` random subjects in memory, and the number that they were drawn from."""
        if len(names) == 1:
            sample = Sample(self.ds, names[0], size, seed, covariates)
            return MatchedCohort(sample.cohort()), sample.overview.n_subjects
        ids, others = subject_ids(self.ds), set(measured(self.ds)) - {*names, *covariates}
        others -= {exposure_of(self.ds, name) for name in names}
        chosen = ids[random_order(ids, size, seed)]
        return MatchedCohort(self.ds.drop_vars(others)).select(chosen), len(ids)

    def blocks(
        self, fits: Sequence[VariableFit], cells_per_subject: int, design: Design | None = None
    ) -> Blocks:
        first, *others = (fitted.variable for fitted in fits)
        most = int(np.clip(CHUNK_CELLS // max(cells_per_subject, 1), 1, SUBJECTS_PER_CHUNK))
        return Blocks(self.ds, first, None, most, design or fits[0].design.for_results, others)


Cohort = xr.Dataset | xr.DataArray | MatchedCohort


def _check_scales(fits: Sequence[VariableFit], ds: xr.Dataset) -> None:
    fits[0].time_scale.require(TimeScale.of(ds["time"]))
    for fitted in fits:
        ours = fitted.labels.get("units")
        theirs = ds[pick_variable(ds, fitted.variable)].attrs.get("units")
        if ours and theirs and str(theirs) != ours:
            raise SoapError(
                f"The model has {fitted.variable} in {ours} but the cohort in {theirs}. "
                "Convert the values, and set their units attribute."
            )


class Grid:
    """`times` as numbers, by default even steps over the domain."""

    def __init__(
        self, fitted: VariableFit, times: Any, outside: str = "clamp", name: str = "times"
    ) -> None:
        check_length(name, times, MOST_TIMES)
        self.fitted, self.domain, scale = fitted, Domain(fitted, outside), fitted.time_scale
        self.times = (
            np.linspace(*fitted.domain, GRID_POINTS)
            if times is None
            else scale.numbers(times, name)
        )
        if times is not None and scale.visits:
            scale.check_meant(times, self.times)
        self.coords: dict[str, Any] = {"time": ("time", scale.times(self.times), scale.attrs)}
        self.labelled = dict(self.coords)  # with the visits' labels, which are no dimension
        if times is not None and scale.visits and any(labels := scale.labels(self.times)):
            self.labelled["visit"] = ("time", labels)

    def at(self, times: Array) -> Grid:
        """At other times, given as numbers, and without their `coords`."""
        other = copy(self)
        other.times, other.coords = times, {}
        return other

    def stencil(self, derivative: int) -> list[tuple[Grid, Array]]:
        """Grids and weights by time, with which values add up to a derivative."""
        if not check_integer("derivative", derivative, 0, 3):
            return [(self, np.ones(len(self.times)))]
        (start, end), usable = self.fitted.domain, self.domain.usable(self.times)
        step = (end - start) * 10.0 ** (derivative - 6)
        first = np.clip(self.times - derivative * step / 2, start, end - derivative * step)
        unit = np.where(usable, step**-derivative, np.nan)
        return [
            (self.at(first + k * step), (-1) ** (derivative - k) * comb(derivative, k) * unit)
            for k in range(derivative + 1)
        ]

    def check_pairs(self, variables: int = 1) -> None:
        most = MOST_PAIRED_TIMES // variables
        check_length("times", self.times, most, " where every pair of them counts")

    def derivatives(self, derivative: int, fitted: VariableFit | None = None) -> list[Array]:
        """The basis at the times and its derivatives up to this one, undoing the fit's scaling."""
        basis, times = (fitted or self.fitted).basis, self.times
        # Curves are level between the support and the domain's ends.
        level = np.clip(times, *self.fitted.domain) != np.clip(times, *basis.extent)
        unusable, result = ~self.domain.usable(times), []
        for k in range(check_integer("derivative", derivative, 0, 3) + 1):
            splines = basis.at(basis.position(times), k) * basis.scale / basis.length**k
            splines[level & bool(k)] = 0
            splines[unusable] = np.nan
            result.append(splines)
        return result

    def request(
        self,
        fitted: VariableFit,
        derivative: int,
        level: float | None,
        serial: bool | None,
        simultaneous: bool,
        markov_paths: bool = False,
    ) -> tuple[Request, int]:
        """For trajectories; and about how many numbers it takes to work out a subject's."""
        splines = self.derivatives(derivative, fitted)
        size, count = fitted.basis.size, len(self.times)
        serial = fitted.follows_serial(serial, derivative)
        if check_flag("simultaneous", simultaneous) and level is None:
            raise SoapError("simultaneous=True needs a level, such as 0.9.")
        if simultaneous:
            self.check_pairs()
        cells = size + fitted.estimate.rank**2
        if level and (derivative or (simultaneous and not markov_paths)):
            cells = size * (size + count) + simultaneous * count**2  # whole covariance matrices
        elif level or fitted.family:
            cells = size * fitted.estimate.rank + (8 if simultaneous else 1) * count
        cells += (len(columns_for(level)) + 4 * (derivative > 0)) * count
        cells += 0 if serial else SCORE_CELLS
        return Request(self.times, splines, level, serial, simultaneous), cells
