"""A joint model's results as xarray objects."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.shapes import as_cohort
from soapxr._core.parameter_layout import slots_of
from soapxr._errors import SoapError, listing
from soapxr._multivariate.components import score_sizes
from soapxr._multivariate.model import MultivariateModel
from soapxr._multivariate.scoring import each_prediction, own_scores
from soapxr._outliers.notes import OUTLIERS
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import SCORE_CELLS, Grid, blocks_for, columns_for
from soapxr._prediction.model import FittedModel
from soapxr._prediction.requests import read_requests
from soapxr._prediction.results import Results
from soapxr._prediction.shared_results import Cohort, SharedResults, numbered, variance_table


class JointResults(SharedResults):
    """What a multivariate model computes, in the user's units."""

    _whole: MultivariateModel

    @property
    def _parts(self) -> list[Results]:
        return [Results(FittedModel.of(fitted)) for fitted in self._fits]

    @property
    def variables(self) -> list[str]:
        """The names of the variables fitted."""
        return [fitted.variable for fitted in self._fits]

    @property
    def n_components(self) -> int:
        """The number of joint components: all the variables' own together."""
        return sum(part.n_components for part in self._parts)

    @property
    def transform(self) -> dict[str, str | None]:
        """Each variable's."""
        return {part.variable: part.transform for part in self._parts}

    @property
    def notes(self) -> list[str]:
        """Every variable's, each beginning with its name."""
        notes = [f"{part.variable}: {note}" for part in self._parts for note in part.notes]
        if self._whole.confirms_extremes and any(OUTLIERS in note for note in notes):
            notes.append(
                "Those counts are for each variable alone. Where a related variable moves with a "
                "gross value, the joint curves follow it, and the plots draw it as a dot."
            )
        return notes

    def components(
        self,
        times: Any = None,
        derivative: int = 0,
        *,
        centred: bool = False,
        outside: str = "clamp",
    ) -> xr.DataArray:
        """The joint components (component, variable, time), each variable's part on its own scale.

        They are orthonormal once each variable is divided by its standard deviation. Scores times
        components give the curves; with `centred`, the curves less their means.
        """
        grid, (axes, _, sizes) = Grid(self._fitted, times, outside), self._whole.axes(centred)
        weights = axes / sizes[:, None]
        slots = slots_of([fitted.reported.components for fitted in self._fits])
        values = [
            grid.derivatives(derivative, f)[-1] @ f.reported.components @ weights[slot]
            for f, slot in zip(self._fits, slots, strict=True)
        ]
        coords = (
            numbered("component", self.n_components)
            | {"variable": self._whole.variables}
            | grid.coords
        )
        return xr.DataArray(np.transpose(values, (2, 0, 1)), coords, tuple(coords), "components")

    def variance_explained(self, *, centred: bool = True) -> xr.Dataset:
        """Per joint component: variance, share and cumulative share."""
        left = score_sizes(self._fits) ** 2 @ [fitted.variance_left for fitted in self._fits]
        return variance_table(self._whole.axes(centred)[1] ** 2, float(left))

    def correlation(self, time: Any = None, *, outside: str = "clamp") -> xr.DataArray:
        """The correlation (time, variable, other_variable) of subjects' true values at one time.

        A single `time` gives no time dimension. Covariates are held fixed.
        """
        grid = Grid(self._fitted, time, outside)
        values = self._whole.covariance_at(grid.times)
        unit = (np.einsum("ijj->ij", values) + 1e-300) ** -0.5
        values = values * unit[:, :, None] * unit[:, None]
        values[:, range(len(self._fits)), range(len(self._fits))] = 1
        values = self._whole.nearest_correlation(values)
        values[~grid.domain.usable(grid.times)] = np.nan
        coords = grid.coords | dict.fromkeys(["variable", "other_variable"], self._whole.variables)
        result = xr.DataArray(values, coords, tuple(coords), "correlation")
        return result if time is None or np.ndim(time) else result.isel(time=0)

    def scores(self, ds: Cohort, *, centred: bool = False, outside: str = "clamp") -> xr.DataArray:
        """Each subject's scores (subject, component) on the joint components."""
        task = partial(own_scores, self._whole, Domain(self._fitted, outside))
        blocks, (axes, _, sizes) = self._blocks(ds, SCORE_CELLS), self._whole.axes(centred)
        own = blocks.per_subject(task, self.n_components)
        own = own - np.concatenate([f.centre for f in self._fits]) if centred else own
        coords = {"subject": blocks.ids} | numbered("component", self.n_components)
        return xr.DataArray(own @ (sizes[:, None] * axes), coords, tuple(coords), "scores")

    def predict(
        self, ds: Cohort, at: Any, level: float | None = None, *, outside: str = "clamp"
    ) -> xr.Dataset:
        """As `SoapModel.predict`, by (row, variable); or by row, if `at` has a variable column."""
        names, ds, first = columns_for(level), as_cohort(ds), self._fitted
        domain, blocks = Domain(first, outside), blocks_for(self._fits, ds, len(self._fits))
        positions, times, shown = read_requests(ds, at, first.time_scale)
        domain.usable(times)  # speaks up now, even if the result is lazy
        task = partial(each_prediction, self._whole, domain, level)
        coords = {"subject": ("row", blocks.ids[positions].to_numpy()), "time": ("row", shown)}
        if "variable" in (at.columns if isinstance(at, pd.DataFrame) else at.variables):
            wanted = np.asarray(at["variable"], object)
            if ((places := pd.Index(self.variables).get_indexer(wanted)) < 0).any():
                raise SoapError(
                    f"at names the variable {listing(pd.unique(wanted[places < 0]))}; the model "
                    f"has {listing(self.variables)}."
                )
            data = blocks.per_request(task, len(names), positions, np.column_stack([times, places]))
            rows = {name: ("row", data[:, k]) for k, name in enumerate(names)}
            return xr.Dataset(rows, coords | {"variable": ("row", wanted)})
        shape = len(times), len(self._fits)
        row, places = np.indices(shape).reshape(2, -1)
        asked = positions[row], np.column_stack([times[row], places])
        data, dims = blocks.per_request(task, len(names), *asked), ("row", "variable")
        columns = {name: (dims, data[:, k].reshape(shape)) for k, name in enumerate(names)}
        return xr.Dataset(columns, coords | {"variable": self._whole.variables})
