"""Subgroups as xarray objects."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._classes.fit import LatentClasses
from soapxr._classes.mixture import ClassPosterior
from soapxr._classes.statistics import from_histories
from soapxr._cohort.shapes import as_cohort
from soapxr._core.block import Block
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import Grid, blocks_for
from soapxr._prediction.model import FittedModel
from soapxr._prediction.shared_results import Cohort, numbered
from soapxr._prediction.units import curve_in_units
from soapxr._types import Array


class GroupResults:
    """What subgroups compute, in the user's units."""

    def __init__(self, model: FittedModel, classes: LatentClasses) -> None:
        self._whole, self._fits, self._classes = model, model.fits, classes

    @property
    def n_groups(self) -> int:
        """The number of groups. They count from 1, the largest first."""
        return len(self._classes.mixture.shares)

    @property
    def shares(self) -> xr.DataArray:
        """Each group's share of the population (group)."""
        shares = self._classes.mixture.shares.copy()
        return xr.DataArray(shares, numbered("group", self.n_groups), "group", "share")

    @property
    def separation(self) -> float:
        """Relative entropy: 1 if all subjects' groups are certain, 0 if none is; NaN for one."""
        return self._classes.separation

    @property
    def certainty(self) -> xr.DataArray:
        """The mean probability of each group among the subjects for whom it is the likeliest."""
        return xr.DataArray(
            self._classes.certainty.copy(), numbered("group", self.n_groups), "group", "certainty"
        )

    @property
    def selection(self) -> pd.DataFrame:
        """One row per number of groups tried on the sample: bic, least_share and chosen."""
        table = pd.DataFrame(self._classes.compared, columns=["n_groups", "bic", "least_share"])
        return table.astype({"n_groups": int}).assign(chosen=table["n_groups"] == self.n_groups)

    @property
    def notes(self) -> list[str]:
        """What to know before relying on these groups."""
        return list(self._classes.notes)

    def curves(
        self,
        times: Any = None,
        derivative: int = 0,
        *,
        given: Mapping[str, Any] | None = None,
        outside: str = "clamp",
    ) -> xr.DataArray:
        """Each group's typical curve (group, time); of a joint model, (group, variable, time).

        `given` fixes covariates; the others stay at the cohort's average. Curves are cut off a
        little beyond the values fitted.
        """
        fits, directions, found = self._fits, self._classes.directions, []
        grid, means = Grid(fits[0], times, outside), self._classes.mixture.means
        for fitted, (spec, rotation) in zip(fits, directions.of_each(fits), strict=True):
            loadings, terms = spec.curves[:, 1:] @ rotation, fitted.design.at(given or {})
            curves = spec.curves[:, 0] + means @ loadings[:, : directions.size].T
            curves = curves + fitted.effects.curves @ terms if fitted.effects else curves
            splines = grid.derivatives(derivative, fitted)
            (low, high), (floor, ceiling) = fitted.plausible, fitted.row_filter.bounds
            row_filter = fitted.row_filter._replace(bounds=(max(low, floor), min(high, ceiling)))
            found.append(curve_in_units(row_filter, [curves @ each.T for each in splines]))
        coords = (
            numbered("group", self.n_groups) | {"variable": self._whole.variables} | grid.coords
        )
        labels = {} if derivative else self._whole.labels
        result = xr.DataArray(np.stack(found, axis=1), coords, tuple(coords), "curves", labels)
        return result.isel(self._whole.indexer, drop=True)

    def membership(self, ds: Cohort, *, outside: str = "clamp") -> xr.DataArray:
        """Each subject's probability of each group (subject, group); with no values, the shares."""
        fits = self._fits
        task = partial(_membership, fits, self._classes, Domain(fits[0], outside))
        cells = self._classes.mixture.means.size + (self._classes.directions.size + 1) ** 2
        blocks = blocks_for(fits, as_cohort(ds, fits[0].variable), cells)
        coords = {"subject": blocks.ids} | numbered("group", self.n_groups)
        data = blocks.per_subject(task, self.n_groups)
        return xr.DataArray(data, coords, tuple(coords), "membership")


def _membership(
    fits: list[VariableFit], classes: LatentClasses, domain: Domain, *blocks: Block
) -> Array:
    statistics = from_histories(fits, classes.directions, domain, *blocks)
    return np.vstack(
        [ClassPosterior(classes.mixture, part).responsibilities.T for part in statistics.parts()]
    )
