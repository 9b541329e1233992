"""What a multivariate model offers beside the results that every model has."""

from typing import Any

import numpy as np
import xarray as xr

from soapxr._core.notes import Note, codes_of
from soapxr._multivariate.model import MultivariateModel
from soapxr._prediction.grid import Grid
from soapxr._prediction.interface import Results
from soapxr._types import Outside


class JointResults(Results):
    _whole: MultivariateModel

    @property
    def transform(self) -> dict[str, str | None]:
        """A dict of each variable's transform: ``"log"``, ``"sqrt"`` or None."""
        return {part.variable: part.transform for part in self._parts}

    @property
    def family(self) -> dict[str, str]:
        """A dict of each variable's family."""
        return {part.variable: part.family for part in self._parts}

    @property
    def notes(self) -> list[Note]:
        """The notes of every variable's fit, each beginning with the variable's name."""
        notes = [Note(n.code, f"{f.variable}: {n}") for f in self._fits for n in f.notes]
        if self._whole.confirms_extremes and "outliers" in codes_of(notes):
            text = (
                "Those counts are for each variable alone. If a related variable confirms an "
                "outlier, the multivariate curves follow it, and the plots draw it as a dot."
            )
            notes.append(Note("confirmed_outliers", text))
        return notes

    def correlation(self, time: Any = None, *, outside: Outside = "clamp") -> xr.DataArray:
        """Return the correlations between the variables' true values at the same time.

        Covariates are held fixed, and measurement noise is not included.

        Parameters
        ----------
        time : scalar or array-like, optional
            One time or several. The default is 101 evenly spaced times over the domain.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The correlations, with the dimensions ``(time, variable, other_variable)``. A scalar
            ``time`` gives no time dimension.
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
        return self._scaled(
            result if time is None or np.ndim(time) else result.isel(time=0), transformed=True
        )
