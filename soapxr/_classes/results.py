"""Subgroups as xarray objects."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from soapxr._classes.fit import LatentClasses
from soapxr._classes.imputation import MEMBERSHIP_DRAWS
from soapxr._classes.mixture import SPREADS, Mixture, responsibilities_of
from soapxr._classes.predictors import Inputs
from soapxr._classes.statistics import from_curves
from soapxr._cohort.censoring import side_names
from soapxr._core.block import Block
from soapxr._core.families import Ordinal
from soapxr._core.intervals import BOUNDS
from soapxr._core.notes import Note
from soapxr._errors import SoapError, check_between
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.base import numbered
from soapxr._prediction.curve_posterior import quadratic
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import Cohort, Grid, MatchedCohort
from soapxr._prediction.model import FittedModel
from soapxr._prediction.units import curve_in_units
from soapxr._types import Array, Outside


class GroupResults:
    """What subgroups compute, in the user's units."""

    def __init__(self, model: FittedModel, classes: LatentClasses) -> None:
        self._whole, self._fits, self._classes = model, model.fits, classes

    @property
    def n_groups(self) -> int:
        """The number of latent classes. They are numbered from 1, the largest first."""
        return self._classes.mixture.n_groups

    @property
    def shares(self) -> xr.DataArray:
        """Each class's share of the population, as a DataArray along ``group``."""
        shares = self._classes.shares.copy()
        return xr.DataArray(shares, numbered("group", self.n_groups), "group", "share")

    @property
    def separation(self) -> float:
        """The relative entropy of the classification, or NaN if there is one class.

        It is 1 if every subject's class is certain, and 0 if all classes are equally probable for
        every subject.
        """
        return self._classes.separation

    @property
    def certainty(self) -> xr.DataArray:
        """The mean posterior probability of each class among the subjects assigned to it.

        It is a DataArray along ``group``. Subjects are assigned to their most probable class.
        """
        return xr.DataArray(
            self._classes.certainty.copy(), numbered("group", self.n_groups), "group", "certainty"
        )

    @property
    def selection(self) -> pd.DataFrame:
        """A DataFrame with one row for each number of classes tried on the sample.

        The columns are ``n_groups``, ``bic``, ``least_share`` (the share of the smallest class),
        ``chosen`` and ``spread``. A fit that falls far behind the best one is not finished, so its
        BIC may be too high.
        """
        compared = self._classes.compared
        table = pd.DataFrame(compared[:, :3], columns=["n_groups", "bic", "least_share"])
        return table.astype({"n_groups": int}).assign(
            chosen=table["n_groups"] == self.n_groups,
            spread=[SPREADS[int(k)] for k in compared[:, 3]],
        )

    @property
    def notes(self) -> list[Note]:
        """A list of remarks to read before relying on these classes."""
        return list(self._classes.notes)

    def odds_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """Return the predictors' odds ratios for each class against the first and largest.

        A numeric predictor's odds ratio is per unit. A categorical one's is relative to its
        reference level. Intervals allow for the uncertainty of the classes, and for the fit's
        weights and clusters. A weak prior keeps estimates finite under separation.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the confidence intervals.

        Returns
        -------
        pandas.DataFrame
            The columns ``estimate``, ``lower``, ``upper`` and ``p_value``, indexed by ``group`` and
            ``term``. It is empty if there is only one class.
        """
        check_between("level", level, 0, 1)
        mixture, (errors, df) = self._classes.mixture, self._classes.uncertainty
        design = mixture.predictors.design
        if self.n_groups > 1 and not design.terms:
            raise SoapError("These groups have no odds ratios. Name some with predictors=[...].")
        logs = mixture.slopes[1:] - mixture.slopes[0]
        margin = errors * special.stdtrit(df, (1 + level) / 2)
        with np.errstate(over="ignore"):  # per unit of a number whose unit is huge
            ratios = np.exp(np.array([logs, logs - margin, logs + margin]) / design.sd)
        columns = dict(zip(BOUNDS, ratios, strict=True))
        columns["p_value"] = 2 * special.stdtr(df, -np.abs(logs) / errors)
        labels = range(2, self.n_groups + 1), design.terms
        index = pd.MultiIndex.from_product(labels, names=["group", "term"])
        return pd.DataFrame({name: each.ravel() for name, each in columns.items()}, index)

    def curves(
        self,
        times: Any = None,
        derivative: int = 0,
        *,
        given: Mapping[str, Any] | None = None,
        outside: Outside = "clamp",
    ) -> xr.DataArray:
        """Return the mean curve of each latent class.

        Curves are in the original units; under a transform they are medians, and for a discrete
        family the means over each class. They are truncated a
        little beyond the range of the values that the model and the classes were fitted to.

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
            held at their average in the cohort that the classes were fitted to. The effects are
            those estimated with the classes.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The curves, with the dimensions ``(group, time)``. The classes of a ``JointModel`` give
            ``(group, variable, time)``.
        """
        fits, directions, found = self._fits, self._classes.directions, []
        grid, mixture = Grid(fits[0], times, outside), self._classes.mixture
        terms, count = self._terms(given or {}), len(self._classes.centre)
        # Any further effects are of predictors, which stay at their average of zero.
        means = mixture.means + terms[:count] @ mixture.effects[:count]
        margins = np.broadcast_to(2 * self._classes.beyond, (len(fits), 2))
        for fitted, loadings, margin in zip(fits, directions.loadings(fits), margins, strict=True):
            curves = fitted.specification.curves[:, 0] + means @ loadings.T
            curves = curves + fitted.effects.curves @ terms if fitted.effects else curves
            if fitted.family:
                found.append(_expected(fitted, grid, derivative, curves, loadings, mixture))
                continue
            splines = grid.derivatives(derivative, fitted)
            low, high = fitted.plausible + margin * [-1, 1]
            floor, ceiling = fitted.row_filter.bounds
            row_filter = fitted.row_filter._replace(bounds=(max(low, floor), min(high, ceiling)))
            found.append(curve_in_units(row_filter, [curves @ each.T for each in splines]))
        coords = (
            numbered("group", self.n_groups) | {"variable": self._whole.variables} | grid.coords
        )
        labels = {} if derivative else self._whole.labels
        result = xr.DataArray(np.stack(found, axis=1), coords, tuple(coords), "curves", labels)
        result = result.assign_coords(grid.labelled)
        return result.isel(self._whole.indexer, drop=True).assign_attrs(scale="original")

    def _terms(self, given: Mapping[str, Any]) -> Array:
        design, centre = self._fits[0].design, self._classes.centre
        return design.at(given, np.pad(centre, (0, len(design.terms) - len(centre))))

    def membership(self, ds: Cohort, *, outside: Outside = "clamp") -> xr.DataArray:
        """Return each subject's posterior probability of belonging to each class.

        A subject without values gets the classes' shares, or with predictors the probabilities
        that those give.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates and the predictors, on the
            model's time scale. It need not be the cohort that was fitted.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The probabilities, with the dimensions ``(subject, group)``. The result is lazy if the
            cohort is.
        """
        fits, mixture = self._fits, self._classes.mixture
        inputs = Inputs.of(fits[0].design.for_results, mixture.predictors.covariates)
        task = partial(_membership, fits, self._classes, inputs, Domain(fits[0], outside))
        cohort = MatchedCohort(inputs.matched(MatchedCohort.of(fits, ds).ds))
        size, draws = (
            mixture.means.shape[1],
            MEMBERSHIP_DRAWS
            if side_names(cohort.ds) or any(isinstance(f.family, Ordinal) for f in fits)
            else 1,
        )
        blocks = cohort.blocks(fits, (size + 1) * (size + draws) + mixture.means.size, inputs.whole)
        coords = {"subject": blocks.ids} | numbered("group", self.n_groups)
        data = blocks.per_subject(task, self.n_groups)
        return xr.DataArray(data, coords, tuple(coords), "membership")


def _expected(
    fitted: VariableFit,
    grid: Grid,
    derivative: int,
    curves: Array,
    loadings: Array,
    mixture: Mixture,
) -> Array:
    """(group, time): a discrete variable's means over each class's members."""
    family, total = fitted.family, np.zeros((len(curves), len(grid.times)))
    assert family is not None
    for own, weights in grid.stencil(derivative):
        along = (splines := own.derivatives(0, fitted)[0]) @ loadings
        variance = fitted.specification.total_at(own.times) - family.noise
        variance = variance + quadratic(along, mixture.within - np.eye(along.shape[1]))
        total += weights * family.expected(curves @ splines.T, np.maximum(variance, 0))
    return total


def _membership(
    fits: list[VariableFit], classes: LatentClasses, inputs: Inputs, domain: Domain, *blocks: Block
) -> Array:
    statistics = from_curves(fits, classes.directions, inputs, domain, *blocks)
    return responsibilities_of(classes.mixture, statistics).T
