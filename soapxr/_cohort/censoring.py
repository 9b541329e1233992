"""Which of a variable's values are censored. Such a value holds its limit."""

from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from soapxr._cohort.columns import data_of
from soapxr._cohort.derivation import direction_by_limits, direction_by_source, looks_reversed
from soapxr._cohort.layout import check_not_lost, storage_encoding
from soapxr._cohort.roles import CENSORED, LINK, SIDE_ATTRS, side_names
from soapxr._errors import DataWarning, SoapError, listing, warn
from soapxr._types import Array

BELOW, ABOVE = -1, 1  # the side of its limit on which the real value lies; 0 or NaN if it is exact
_MEANING = "-1 below the limit, 1 above it and 0 for an exact value"


def censoring_name(variable: str) -> str:
    """Of the coordinate on `obs` that holds the sides."""
    return f"{variable}{CENSORED}"


def sides_of(ds: xr.Dataset, variable: str) -> Any:
    """As float32, lazy if the cohort is; None if the variable is not censored.

    A variable that was renamed or computed from a censored one takes the sides from that one.
    """
    if not (names := side_names(ds)):
        return None
    values, link = data_of(ds, variable), str(ds.variables[variable].attrs.get(LINK))
    if (own := censoring_name(variable)) in names:
        sides = checked_sides(ds, own)
        if link == own and looks_reversed(values, sides):
            warn(
                f"The censored values of {variable} lie at the wrong end of its exact values. If "
                "it was replaced by a decreasing function of itself, reverse the sides too: "
                f"ds.coords[{own!r}] = -ds[{own!r}].",
                DataWarning,
            )
        return sides
    for name in [link] if link in names else names:
        source, sides = name.removesuffix(CENSORED), checked_sides(ds, name)
        if source in ds.variables and _is_column(ds.variables[source]):
            direction = direction_by_source(values, data_of(ds, source), sides, name == link)
        else:
            direction = direction_by_limits(values, sides) if name == link else 0
        if direction:
            return sides if direction > 0 else 0 - sides
    if link in names:
        raise SoapError(
            f"{variable} comes from a variable that has censored values, but it is not clear on "
            f"which side of their limits its own values lie. Set ds.coords[{own!r}] to "
            f"ds[{link!r}] if it rises with that variable, to -ds[{link!r}] if it falls, or to "
            f"0 * ds[{link!r}] if its values are exact."
        )
    return None


def with_sides(ds: xr.Dataset, variable: Hashable, sides: Any) -> xr.Dataset:
    """The cohort with these as the variable's own sides, unless they are None."""
    if sides is None:
        return ds
    name = censoring_name(str(variable))
    if name in ds.variables and name not in side_names(ds):
        raise SoapError(
            f"The name {name!r} is needed to mark the censored values of {variable}. Rename the "
            "variable that has it."
        )
    ds = ds.assign_coords({name: ("obs", sides, SIDE_ATTRS)})
    ds.variables[name].encoding = storage_encoding(ds.variables[name])
    ds.variables[variable].attrs[LINK] = name
    return ds


def _is_column(variable: xr.Variable) -> bool:
    return variable.dims == ("obs",) and variable.dtype.kind in "fiub"


def checked_sides(ds: xr.Dataset, name: str) -> Any:
    if ds.variables[name].dtype.kind not in "fi":  # True would be read as above
        raise SoapError(f"{name} must hold {_MEANING}, not {ds.variables[name].dtype}.")
    data = data_of(ds, name)
    if isinstance(data, da.Array):
        return data.map_blocks(_checked, name, meta=np.zeros(0, np.float32))
    return _checked(data, name)


def _checked(sides: Array, name: str) -> Array:
    size = np.abs(sides)
    if (wrong := sides[(size > 0) & (size != 1)]).size:
        check_not_lost(name, wrong)
        raise SoapError(f"{name} must hold {_MEANING}, not {listing(np.unique(wrong), 3)}.")
    return sides.astype(np.float32, copy=False)
