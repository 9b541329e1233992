"""The `.soap` accessor. It only delegates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr

from soapxr._api.model import JointModel, SoapModel
from soapxr._cohort import select
from soapxr._cohort.layout import check_layout, pick_variable
from soapxr._cohort.shapes import as_cohort
from soapxr._core.intervals import EVERYTHING
from soapxr._covariates.coding import design_of
from soapxr._engine.describe import describe
from soapxr._engine.sample import Sample
from soapxr._engine.watch import unchanged
from soapxr._errors import SoapError, check_integer
from soapxr._estimation.driver import fit
from soapxr._estimation.options import Options
from soapxr._formats.checkpoint import Checkpoint
from soapxr._multivariate.fit import fit_multivariate
from soapxr._outliers.patterns import believed_times
from soapxr._plots.cohort import CohortPlots
from soapxr._prediction.model import FittedModel
from soapxr._prediction.validation import cross_validate, usable
from soapxr._types import PathLike, StorageOptions


class SoapAccessor:
    """`ds.soap`, on a cohort, a CF ragged dataset or a NaN-padded (subject, time) array."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    def fit(
        self,
        variable: str | Sequence[str] | None = None,
        *,
        method: str = "shrinkage",
        n_components: int | str = "auto",
        smoothing: float | Sequence[float] | str = "auto",
        n_basis: int | str = "auto",
        domain: tuple[Any, Any] | None = None,
        robust: bool = True,
        transform: str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        covariates: str | Sequence[str] | None = None,
        weights: str | None = None,
        seed: int = 0,
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
        max_components: int = 8,
        smoothing_grid: Sequence[float] | None = None,
        cv_folds: int | None = None,
        score_rule: str = "truncated",
        residual_correlation: bool = True,
        sample_size: int = 4000,
        tolerance: float = 0.1,
        max_passes: int = 500,
        persist: bool | None = None,
        block_size: int | None = None,
        storage_options: StorageOptions = None,
    ) -> Any:
        """Fit a SoapModel, or for a list of variables a JointModel, on the active scheduler.

        Parameters
        ----------
        variable
            What to fit; needed only where the cohort has several variables. With a list,
            n_components, smoothing, n_basis, robust, transform and bounds may be dicts by variable.
        method
            "shrinkage", or "least_squares" for the paper's own estimator.
        n_components
            1 to 15, "auto", or "aic" for the paper's criterion.
        smoothing
            The weight of a component's roughness against the mean squared error: one number, one
            per component, "auto", or "cv" for the paper's cross-validation.
        n_basis
            The number of cubic B-splines, 4 to 64, or "auto".
        domain
            (start, end), which must cover the observations. By default, their range.
        robust
            Set aside gross values, values carried forward and placeholder times, in the fit and in
            each subject's history. Least squares never does.
        transform
            Fit on the "log" or "sqrt" scale, or on the one that "auto" finds best, which may be
            none. Components and scores are on that scale; curves are medians in the user's units.
        bounds
            (low, high) that no value can pass; either may be None. Results stay inside them.
        covariates
            Variables with one value per subject, numbers or categories. Each gets a smooth effect.
        weights
            A variable of sampling or inverse-probability weights, one per subject.
        seed
            Decides the sample on which a large cohort's choices are made.
        progress
            Whether to show a bar. By default only terminals and notebooks get one.
        checkpoint
            A file written after every pass. The same call resumes from it.
        max_components
            The most components that "auto" and "aic" try.
        smoothing_grid, cv_folds
            For smoothing="cv": the values to try, and the number of folds. By default multiples of
            the automatic value, and one fold per subject up to 300 subjects, else ten.
        score_rule
            For least squares: "truncated" scores a subject of n values on its first max(1, n - 2)
            components; "literal" on all.
        residual_correlation
            Whether to look for serial correlation about the curves (shrinkage only).
        sample_size
            The most subjects on which choices are made. The final fit uses everyone.
        tolerance, max_passes
            Stop within `tolerance` standard errors of the optimum, or warn after so many passes.
        persist
            Keep the data in memory between passes (True) or stream it (False). By default, keep it
            if it fits.
        block_size
            Observations per task.
        storage_options
            For a checkpoint on object storage: fsspec's options, such as an endpoint and keys.

        Examples
        --------
        >>> import soapxr
        >>> soapxr.datasets.simulate(500).soap.fit().n_components
        3
        """
        given = {
            name: value for name, value in locals().items() if name not in ("self", "variable")
        }
        ds = as_cohort(self._data)
        if isinstance(variable, list | tuple):
            return JointModel(fit_multivariate(ds, variable, given, Checkpoint))
        options = Options(**given)
        check_layout(ds)
        name = pick_variable(ds, None if variable is None else str(variable))
        with unchanged(ds, [name]):
            design = design_of(ds, options.covariates, options.weights)
            return SoapModel(FittedModel.of(fit(ds, name, options, design, Checkpoint)))

    def cross_validate(
        self,
        variable: str | None = None,
        *,
        holdout: str = "last",
        folds: int = 5,
        max_subjects: int = 20_000,
        seed: int = 0,
        level: float = 0.9,
        **options: Any,
    ) -> xr.Dataset:
        """Predict each subject's "last" or a "random" value, fitting on other subjects.

        Returns by predictor ("soap", "last_value", "population_mean") the mse and its
        standard_error, and the coverage and width of intervals at `level`; and each subject's
        observed value, predictions and squared errors. A larger cohort is sampled down to
        `max_subjects`. Other options go to `fit`.
        """
        if isinstance(variable, list | tuple):
            raise SoapError("cross_validate takes one variable.")
        if "checkpoint" in options:
            raise SoapError("cross_validate makes several fits, so it takes no checkpoint.")
        size, seed = (
            check_integer("max_subjects", max_subjects, 2),
            check_integer("seed", seed, 0, 2**63),
        )
        sample = Sample(as_cohort(self._data), variable, size, seed)
        name, window = sample.variable, EVERYTHING
        filters_rows = options.get("robust", True) and options.get("method") != "least_squares"
        if filters_rows and options.get("domain") is None:
            window = believed_times(sample.block, sample.time_scale.calendar)

        def refit(ds: xr.Dataset, domain: tuple[Any, Any]) -> Any:
            domain = domain if options.get("domain") is None else options["domain"]
            given: dict[str, Any] = options | {"domain": domain, "seed": seed}
            return SoapAccessor(ds).fit(name, **given)

        ds = usable(sample.cohort(), name, window)
        return cross_validate(ds, [name], holdout, folds, seed, level, refit)[name]

    def describe(self, variable: str | None = None) -> pd.Series:
        """Subjects, values per subject, the time range, gaps, repeats and missing values."""
        return describe(as_cohort(self._data), variable)

    def select(self, subjects: Any) -> xr.Dataset:
        """The cohort of the given ids, in their order, or of a True/False mask over subjects."""
        return select.select(as_cohort(self._data), subjects)

    def to_dataframe(self) -> pd.DataFrame:
        """One row per observation: subject, time, the variables and the covariates."""
        return select.to_dataframe(as_cohort(self._data))

    @property
    def plot(self) -> CohortPlots:
        """Plots of the raw data: `ds.soap.plot.paths()` and `ds.soap.plot.design()`."""
        return CohortPlots(as_cohort(self._data))


xr.register_dataset_accessor("soap")(SoapAccessor)
xr.register_dataarray_accessor("soap")(SoapAccessor)
