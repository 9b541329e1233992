"""The groups that a plot or a report compares."""

from typing import Any, NamedTuple

import xarray as xr

from soapxr._covariates.design import Covariate
from soapxr._prediction.interface import Results


class Comparison(NamedTuple):
    covariate: Covariate
    values: tuple[Any, ...]  # levels or numbers, beginning with the reference
    fewest: int = 0  # subjects behind a figure that is shown

    @classmethod
    def of_levels(cls, factor: Covariate, fewest: int = 0) -> "Comparison":
        return cls(factor, factor.levels or (), fewest)

    @property
    def groups(self) -> dict[str, dict[str, Any]]:
        """By its label, the `given` of each."""
        levelled, name = self.covariate.levels, self.covariate.name
        return {x if levelled else f"{x:.10g}": {name: x} for x in self.values}

    def means(self, model: Results, times: Any, level: float | None) -> dict[str, Any]:
        found: dict[str, Any] = {
            label: model.mean(times, given=given, level=level, outside="nan")
            for label, given in self.groups.items()
        }
        return {label: self._shown(own) for label, own in found.items()} if level else found

    def _shown(self, found: xr.Dataset) -> xr.Dataset:
        sizes = found[[name for name in ("n", "n_reference") if name in found]]
        few = ((sizes > 0) & (sizes < self.fewest)).to_dataarray("side").any("side")
        return found.where(~few).assign(sizes)

    def contrasts(self, model: Results, times: Any, level: float) -> dict[str, xr.Dataset]:
        """Each group against the reference."""
        (reference, base), *others = self.groups.items()
        return {
            f"{label} against {reference}": self._shown(
                model.contrast(given, base, times, level=level, outside="nan")
            )
            for label, given in others
        }
