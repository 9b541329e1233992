"""The covariates' effects in the user's units, with their bands."""

import numpy as np
import xarray as xr
from scipy import special

from soapxr._core.simultaneous import stretch
from soapxr._errors import SoapError, check_between, check_flag
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.grid import BOUNDS, Grid


def effect_curves(fitted: VariableFit, grid: Grid, level: float, simultaneous: bool) -> xr.Dataset:
    if (effects := fitted.effects) is None:
        raise SoapError("This model has no covariates. Name them in fit(covariates=[...]).")
    tail, size = (1 + check_between("level", level, 0, 1)) / 2, fitted.basis.size
    if check_flag("simultaneous", simultaneous):
        grid.check_pairs()
    (splines,), rows = grid.derivatives(0, fitted), []
    for k, sd in enumerate(fitted.design.sd):
        own = effects.covariance[k * size : (k + 1) * size, k * size : (k + 1) * size]
        deviation = np.sqrt(np.maximum((splines @ own * splines).sum(axis=1), 0))
        half = deviation * special.ndtri(tail)
        if simultaneous:
            half *= stretch(splines @ own @ splines.T, deviation, 0 * half, half, level)
        half *= special.stdtrit(effects.df[k], tail) / special.ndtri(tail)
        estimate = splines @ effects.curves[:, k]
        rows.append(np.array([estimate, estimate - half, estimate + half]) / sd)
    curves = {name: (("term", "time"), np.array(rows)[:, k]) for k, name in enumerate(BOUNDS)}
    coords = {"term": np.array(fitted.design.terms, object)} | grid.coords
    return xr.Dataset(curves | {"p_value": ("term", effects.p_values.copy())}, coords)
