"""The covariates' effects in the user's units, with their bands."""

import numpy as np
import xarray as xr
from scipy import special

from soapxr._core.intervals import BOUNDS
from soapxr._core.simultaneous import stretch
from soapxr._covariates.design import Design
from soapxr._covariates.effects import Effects
from soapxr._errors import check_between
from soapxr._types import Array


def effect_curves(
    effects: Effects, design: Design, splines: Array, level: float, simultaneous: bool
) -> xr.Dataset:
    """At the times of the `splines` (time, spline)."""
    tail, size, rows = (1 + check_between("level", level, 0, 1)) / 2, splines.shape[1], []
    for k, sd in enumerate(design.sd):
        own = effects.covariance[k * size : (k + 1) * size, k * size : (k + 1) * size]
        deviation = np.sqrt(np.maximum((splines @ own * splines).sum(axis=1), 0))
        half = deviation * special.ndtri(tail)
        if simultaneous:
            half *= stretch(splines @ own @ splines.T, deviation, 0 * half, half, level)
        half *= special.stdtrit(effects.df[k], tail) / special.ndtri(tail)
        estimate = splines @ effects.curves[:, k]
        rows.append(np.array([estimate, estimate - half, estimate + half]) / sd)
    curves = {name: (("term", "time"), np.array(rows)[:, k]) for k, name in enumerate(BOUNDS)}
    coords = {"term": np.array(design.terms, object)}
    return xr.Dataset(curves | {"p_value": ("term", effects.p_values.copy())}, coords)
