"""How subjects' curves vary: their covariance, its components, and each subject's scores."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from soapxr._core.block import Block
from soapxr._core.parameter_layout import slots_of
from soapxr._prediction.base import ModelBase, numbered
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import SCORE_CELLS, Cohort, Grid
from soapxr._prediction.model import Curves, FittedModel
from soapxr._types import Array, Outside


class Components(ModelBase):
    @property
    def n_components(self) -> int:
        """The number of components reported; for several variables, the sum over them."""
        return sum(fitted.reported.rank for fitted in self._fits)

    def components(
        self,
        times: Any = None,
        derivative: int = 0,
        *,
        centred: bool = False,
        outside: Outside = "clamp",
    ) -> xr.DataArray:
        """Return the component functions, which are orthonormal over the domain.

        By default they describe the curves themselves, so the first is close to the shape of the
        mean. Under a transform they are on the transformed scale.

        A ``JointModel``'s components have one part for each variable, on that variable's own scale.
        They are orthonormal once each variable is divided by its standard deviation.

        Parameters
        ----------
        times : array-like, optional
            The times at which to evaluate, on the model's time scale; at most 2 million. The
            default is 101 evenly spaced times over the domain.
        derivative : int, default 0
            The order of the derivative with respect to time, from 0 to 3. For calendar time,
            derivatives are per day.
        centred : bool, default False
            Whether to use the principal components of the curves about their mean, as in PACE,
            rather than the uncentred components.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The components, with the dimensions ``(component, time)``, numbered from 1. A
            ``JointModel`` gives ``(component, variable, time)``.

        See Also
        --------
        scores : Each subject's coefficients on the components.

        Examples
        --------
        >>> import soapxr
        >>> model = soapxr.datasets.simulate(200).soap.fit(n_components=2)
        >>> model.components(centred=True).shape
        (2, 101)
        """
        grid, (axes, _) = Grid(self._fitted, times, outside), self._whole.axes(centred)
        own = [fitted.reported.components for fitted in self._fits]
        parts = zip(self._fits, slots_of(own), self._whole.score_sizes, strict=True)
        values = [
            grid.derivatives(derivative, f)[-1] @ f.reported.components @ axes[slot] / size
            for f, slot, size in parts
        ]
        coords = numbered("component", self.n_components) | {"variable": self._whole.variables}
        coords |= grid.coords
        found = xr.DataArray(np.transpose(values, (2, 0, 1)), coords, tuple(coords), "components")
        return self._scaled(found, transformed=True)

    def variance_explained(self, *, centred: bool = True) -> xr.Dataset:
        """Return the variance that each component explains.

        Shares are relative to the total variance of the true curves, so they add up to less than 1
        if the serial terms vary faster than the components can. A ``JointModel`` first divides each
        variable by its standard deviation.

        Parameters
        ----------
        centred : bool, default True
            Whether to use the centred components. If False, ``variance`` is the mean square of each
            uncentred score, which includes its mean.

        Returns
        -------
        xarray.Dataset
            ``variance``, ``share`` and ``cumulative`` share, with the dimension ``component``.
        """
        variances = self._whole.axes(centred)[1]
        left = self._whole.score_sizes**2 @ [fitted.variance_left for fitted in self._fits]
        share = variances / (variances.sum() + left or 1.0)
        columns = {"variance": variances, "share": share, "cumulative": share.cumsum()}
        table = {name: ("component", column) for name, column in columns.items()}
        return self._scaled(xr.Dataset(table, numbered("component", len(share))), transformed=True)

    def scores(
        self, ds: Cohort, *, centred: bool = False, outside: Outside = "clamp"
    ) -> xr.DataArray:
        """Estimate each subject's component scores.

        A score is the expected inner product of the subject's true curve with a component, given
        the subject's values, which for a ``JointModel`` are those of all variables. A least-squares
        model gives least-squares scores instead. Under a transform,
        scores are on the transformed scale.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        centred : bool, default False
            Whether to use the principal components of the curves about their mean, as in PACE,
            rather than the uncentred components.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The scores, with the dimensions ``(subject, component)``. The result is lazy if the
            cohort is.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds.soap.fit(n_components=2).scores(ds, centred=True).shape
        (200, 2)
        """
        task = partial(_scores, self._whole, Domain(self._fitted, outside), centred)
        rough = any(fitted.estimate.residual.n_serial for fitted in self._fits)
        blocks = self._blocks(ds, SCORE_CELLS * rough)
        coords = {"subject": blocks.ids} | numbered("component", self.n_components)
        data = blocks.per_subject(task, self.n_components)
        return self._scaled(xr.DataArray(data, coords, tuple(coords), "scores"), transformed=True)

    def covariance(self, times: Any = None, *, outside: Outside = "clamp") -> xr.DataArray:
        """Return the covariance function of the true curves.

        It includes the serial terms but not the measurement noise. Under a transform it is on the
        transformed scale. As a ``JointModel`` estimates the covariances between its variables pair
        by pair, their whole matrix can have small negative eigenvalues.

        Parameters
        ----------
        times : array-like, optional
            The times at which to evaluate; at most 10,000, counted once for each variable. The
            default is 101 evenly spaced times over the domain.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The covariances, with the dimensions ``(time, other_time)``. A ``JointModel`` gives
            ``(variable, other_variable, time, other_time)``.
        """
        model, places = self._whole, range(len(self._fits))
        grid = Grid(self._fitted, times, outside)
        grid.check_pairs(len(places))
        inside = np.clip(grid.times, *self._fitted.domain)
        values = np.array([[model.covariance(v, w, inside) for w in places] for v in places])
        scales = [fitted.basis.scale for fitted in self._fits]
        values *= np.outer(scales, scales)[:, :, None, None]
        unusable = ~grid.domain.usable(grid.times)
        values[:, :, unusable] = values[:, :, :, unusable] = np.nan
        coords = dict.fromkeys(["variable", "other_variable"], model.variables) | grid.coords
        coords |= {"other_time": ("other_time", *grid.coords["time"][1:])}
        found = xr.DataArray(values, coords, tuple(coords), "covariance")
        found = found.isel(other_variable=0, drop=True) if model.indexer else found
        return self._scaled(found, transformed=True)


def _scores(model: FittedModel, domain: Domain, centred: bool, *blocks: Block) -> Array:
    def own_scores(found: Curves, _: slice) -> Array:
        each = zip(found, model.score_sizes, strict=True)
        return np.hstack([(c.scores - centred * c.fitted.centre) * size for c, size in each])

    return np.asarray(model.by_runs(domain, blocks, own_scores, False) @ model.axes(centred)[0])
