"""A joint model's results as xarray objects."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.shapes import as_cohort
from soapxr._core.state_space import slots_of
from soapxr._errors import SoapError, listing
from soapxr._multivariate.components import MultivariateComponents
from soapxr._multivariate.cross_covariance import nearest_correlation
from soapxr._multivariate.model import MultivariateModel
from soapxr._outliers.notes import OUTLIERS
from soapxr._prediction import draws, scoring
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import BOUNDS, SCORE_CELLS, Grid, blocks_for, columns_for
from soapxr._prediction.requests import read_requests
from soapxr._prediction.results import Cohort, Results
from soapxr._prediction.trajectories import trajectories


class JointResults:
    """What a joint model computes, in the user's units."""

    def __init__(self, joint: MultivariateModel) -> None:
        self._joint, self._fits = joint, joint.fits
        self._components = MultivariateComponents(joint)
        self._parts = [Results(fitted) for fitted in joint.fits]

    @property
    def variables(self) -> list[str]:
        """The names of the variables fitted."""
        return [fitted.variable for fitted in self._fits]

    @property
    def domain(self) -> tuple[Any, Any]:
        """The first and last time covered, by any variable."""
        return self._parts[0].domain

    @property
    def n_components(self) -> int:
        """The number of joint components: all the variables' own together."""
        return sum(part.n_components for part in self._parts)

    @property
    def covariates(self) -> list[str]:
        """The names of the covariates in the model."""
        return self._parts[0].covariates

    @property
    def converged(self) -> bool:
        """Whether every variable's fit met its tolerance."""
        return all(part.converged for part in self._parts)

    @property
    def transform(self) -> dict[str, str | None]:
        """Each variable's."""
        return {part.variable: part.transform for part in self._parts}

    @property
    def notes(self) -> list[str]:
        """Every variable's, each beginning with its name."""
        notes = [f"{part.variable}: {note}" for part in self._parts for note in part.notes]
        if not self._joint.is_old and any(OUTLIERS in note for note in notes):
            notes.append(
                "Those counts are for each variable alone. Where a related variable moves with a "
                "gross value, the joint curves follow it, and the plots draw it as a dot."
            )
        return notes

    def mean(
        self,
        times: Any = None,
        derivative: int = 0,
        *,
        given: Mapping[str, Any] | None = None,
        outside: str = "clamp",
    ) -> xr.DataArray:
        """The mean curves (variable, time), as `SoapModel.mean`."""
        return self._stacked("mean", times, derivative, given=given, outside=outside)

    def support(self, times: Any = None) -> xr.DataArray:
        """How many subjects are under follow-up (variable, time)."""
        return self._stacked("support", times)

    def effects(
        self,
        times: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        outside: str = "clamp",
    ) -> xr.Dataset:
        """As `SoapModel.effects`, by variable."""
        found = [part.effects(times, level, simultaneous, outside=outside) for part in self._parts]
        return xr.concat(found, pd.Index(self.variables, object, name="variable"))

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
        grid, (axes, _, sizes) = Grid(self._fits[0], times, outside), self._components.axes(centred)
        slots = slots_of([fitted.reported.components for fitted in self._fits])
        values = [
            grid.derivatives(derivative, f)[-1]
            @ f.reported.components
            @ (axes / sizes[:, None])[slot]
            for f, slot in zip(self._fits, slots, strict=True)
        ]
        coords = self._numbered() | self._named() | grid.coords
        return xr.DataArray(np.transpose(values, (2, 0, 1)), coords, tuple(coords), "components")

    def variance_explained(self, *, centred: bool = True) -> xr.Dataset:
        """Per joint component: variance, share and cumulative share."""
        squares = self._components.axes(centred)[1] ** 2
        share = squares / (squares.sum() + self._components.variance_left or 1.0)
        columns = {"variance": squares, "share": share, "cumulative": share.cumsum()}
        return xr.Dataset({name: ("component", v) for name, v in columns.items()}, self._numbered())

    def correlation(self, time: Any = None, *, outside: str = "clamp") -> xr.DataArray:
        """The correlation (time, variable, other_variable) of subjects' true values at one time.

        A single `time` gives no time dimension. Covariates are held fixed.
        """
        grid = Grid(self._fits[0], time, outside)
        values = self._joint.covariance_at(grid.times)
        unit = (np.einsum("ijj->ij", values) + 1e-300) ** -0.5
        values = values * unit[:, :, None] * unit[:, None]
        values[:, range(len(self._fits)), range(len(self._fits))] = 1
        values = values if self._joint.is_old else nearest_correlation(values)
        values[~grid.domain.usable(grid.times)] = np.nan
        coords = grid.coords | self._named() | {"other_variable": self._named()["variable"]}
        result = xr.DataArray(values, coords, tuple(coords), "correlation")
        return result if time is None or np.ndim(time) else result.isel(time=0)

    def scores(self, ds: Cohort, *, centred: bool = False, outside: str = "clamp") -> xr.DataArray:
        """Each subject's scores (subject, component) on the joint components."""
        task = partial(scoring.multivariate_scores, self._joint, Domain(self._fits[0], outside))
        blocks, (axes, _, sizes) = self._blocks(ds, SCORE_CELLS), self._components.axes(centred)
        own = blocks.per_subject(task, self.n_components)
        own = own - np.concatenate([f.centre for f in self._fits]) if centred else own
        coords = {"subject": blocks.ids} | self._numbered()
        return xr.DataArray(own @ (sizes[:, None] * axes), coords, tuple(coords), "scores")

    def trajectories(
        self,
        ds: Cohort,
        times: Any = None,
        derivative: int = 0,
        level: float | None = None,
        *,
        serial: bool | None = None,
        simultaneous: bool = False,
        outside: str = "clamp",
    ) -> xr.Dataset:
        """As `SoapModel.trajectories`, by (subject, variable, time)."""
        grid, names = Grid(self._fits[0], times, outside), columns_for(level)
        asked = [grid.request(f, derivative, level, serial, simultaneous) for f in self._fits]
        blocks = self._blocks(ds, sum(cells for _, cells in asked))
        requests = {v: request for v, (request, _) in enumerate(asked)}
        task = partial(trajectories, self._joint, grid.domain, requests)
        shape = len(asked), len(names), len(grid.times)
        data = blocks.per_subject(task, int(np.prod(shape))).reshape(blocks.n_subjects, *shape)
        coords = {"subject": blocks.ids} | self._named() | grid.coords
        return xr.Dataset(
            {name: (tuple(coords), data[:, :, k]) for k, name in enumerate(names)}, coords
        )

    def draw(
        self,
        ds: Cohort,
        times: Any = None,
        n_draws: int = 100,
        seed: int = 0,
        *,
        outside: str = "clamp",
    ) -> xr.DataArray:
        """As `SoapModel.draw`, by (draw, subject, variable, time), correlated across variables."""
        return draws.draw(self._joint, as_cohort(ds), times, n_draws, seed, outside)

    def predict(
        self, ds: Cohort, at: Any, level: float | None = None, *, outside: str = "clamp"
    ) -> xr.Dataset:
        """As `SoapModel.predict`, by (row, variable); or by row, if `at` has a variable column."""
        names, ds, first = columns_for(level), as_cohort(ds), self._fits[0]
        domain, blocks = Domain(first, outside), blocks_for(self._fits, ds, len(self._fits))
        positions, times, shown = read_requests(ds, at, first.time_scale)
        domain.usable(times)  # speaks up now, even if the result is lazy
        task = partial(scoring.multivariate_predictions, self._joint, domain, level)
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
        data = blocks.per_request(
            task, len(names), positions[row], np.column_stack([times[row], places])
        )
        columns = {
            name: (("row", "variable"), data[:, k].reshape(shape)) for k, name in enumerate(names)
        }
        return xr.Dataset(columns, coords | self._named())

    def _bands_of(self, variable: str, ds: Cohort, times: Any, level: float) -> xr.Dataset:
        """The best curves of one variable, without working out those of the others."""
        place, grid = self.variables.index(variable), Grid(self._fits[0], times)
        request, cells = grid.request(self._fits[place], 0, level, True, False)
        task = partial(trajectories, self._joint, grid.domain, {place: request})
        data = self._blocks(ds, cells).per_subject(task, len(BOUNDS) * len(grid.times))
        parts = zip(BOUNDS, np.split(data, len(BOUNDS), axis=1), strict=True)
        return xr.Dataset({name: (("subject", "time"), part) for name, part in parts}, grid.coords)

    def _blocks(self, ds: Cohort, cells: int) -> Any:
        return blocks_for(self._fits, as_cohort(ds), cells + len(self._joint.correlation) ** 2)

    def _stacked(self, method: str, *arguments: Any, **options: Any) -> xr.DataArray:
        found = [getattr(part, method)(*arguments, **options) for part in self._parts]
        names = pd.Index(self.variables, object, name="variable")
        result: xr.DataArray = xr.concat(found, names, combine_attrs="drop_conflicts")
        return result

    def _named(self) -> dict[str, Any]:
        return {"variable": np.array(self.variables, object)}

    def _numbered(self) -> dict[str, Any]:
        return {"component": np.arange(1, self.n_components + 1)}
