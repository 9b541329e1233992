"""The groups that a plot or a report compares."""

from typing import Any, NamedTuple

import xarray as xr

from soapxr._covariates.design import Covariate
from soapxr._prediction.interface import Results


class Comparison(NamedTuple):
    covariate: Covariate
    values: tuple[Any, ...]  # levels or numbers, beginning with the reference

    @classmethod
    def of_levels(cls, factor: Covariate) -> "Comparison":
        return cls(factor, factor.levels or factor.pair)

    @property
    def groups(self) -> dict[str, dict[str, Any]]:
        """By its label, the `given` of each."""
        levelled, name = self.covariate.levels, self.covariate.name
        return {x if levelled else f"{x:.10g}": {name: x} for x in self.values}

    def contrasts(self, model: Results, times: Any, level: float) -> dict[str, xr.Dataset]:
        """Each group against the reference."""
        (reference, base), *others = self.groups.items()
        return {
            f"{label} against {reference}": model.contrast(
                given, base, times, level=level, outside="nan"
            )
            for label, given in others
        }
