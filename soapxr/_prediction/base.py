"""What every result starts from and ends with: the model, the cohort's blocks, and the labels."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._covariates.design import Design
from soapxr._covariates.matching import complete
from soapxr._engine.graph import Blocks
from soapxr._prediction.grid import Cohort, MatchedCohort
from soapxr._prediction.model import FittedModel

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
_LONG = ("subject", "obs", "row")  # the dimensions that grow with a cohort


class ModelBase:
    """Results are worked out with the dimension `variable`, which a model of one then drops."""

    def __init__(self, model: FittedModel) -> None:
        self._whole, self._fits, self._fitted = model, model.fits, model.fits[0]

    @property
    def domain(self) -> tuple[Any, Any]:
        """The first and last time that the model covers, as numbers or dates."""
        start, end = self._fitted.time_scale.times(self._fitted.domain)
        return (start, end) if self._fitted.time_scale.calendar else (float(start), float(end))

    @property
    def variables(self) -> list[str]:
        """The names of the variables fitted."""
        return [fitted.variable for fitted in self._fits]

    @property
    def covariates(self) -> list[str]:
        """The names of the covariates in the model."""
        return [each.name for each in self._fitted.design.covariates]

    @property
    def converged(self) -> bool:
        """Whether the fit, of every variable, met its tolerance within ``max_passes``."""
        return all(fitted.converged for fitted in self._fits)

    def _blocks(self, ds: Cohort, cells_per_subject: int, design: Design | None = None) -> Blocks:
        cells = cells_per_subject + self._whole.correlation.size
        return MatchedCohort.of(self._fits, ds).blocks(self._fits, cells, design)

    def _as_fitted(self, ds: Cohort) -> MatchedCohort:
        """For plots and reports: without the subjects that the model can say nothing about."""
        cohort = MatchedCohort.of(self._fits, ds)
        if cohort is ds or not self._fitted.design.drops_missing:
            return cohort
        return MatchedCohort(complete(cohort.ds, self.covariates))

    def _stacked(self, found: list[Labelled]) -> Labelled:
        names = pd.Index(self._whole.variables, object, name="variable")
        whole = xr.concat(found, names, coords="all", combine_attrs="drop_conflicts")
        return whole.isel(self._whole.indexer).drop_vars(self._whole.indexer)

    def _scaled(self, result: Labelled, transformed: bool = False) -> Labelled:
        """With the attribute `scale`, for one variable without that dimension, and fit for Zarr."""
        scales = {f.variable: (transformed and f.scale_name) or "original" for f in self._fits}
        listed = ", ".join(f"{name}: {scale}" for name, scale in scales.items())
        result = _storable(result.isel(self._whole.indexer, drop=True, missing_dims="ignore"))
        return result.assign_attrs(
            scale=listed if len(set(scales.values())) > 1 else scales[self._fitted.variable]
        )


def _storable(result: Labelled) -> Labelled:
    """Zarr needs chunks of one size, which joining and reshaping lazy arrays do not keep."""
    result = result.copy(deep=False)
    own: Any = [result] if isinstance(result, xr.DataArray) else result.data_vars.values()
    for each in [*(array.variable for array in own), *result.coords.variables.values()]:
        if each.chunks:
            sizes = [max(*cuts, 1) if dim in _LONG else -1 for dim, cuts in each.chunksizes.items()]
            each.data = each.data.rechunk(tuple(sizes))
    return result


def part_of(result: Labelled, variable: str) -> Labelled:
    """One variable's, of the result of a model of any number of them."""
    return result.sel(variable=variable, drop=True) if "variable" in result.dims else result


def numbered(name: str, count: int) -> dict[str, Any]:
    """A coordinate that counts from 1."""
    return {name: np.arange(1, count + 1)}
