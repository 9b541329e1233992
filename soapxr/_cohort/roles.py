"""The arrays on `obs` that are not measurements: censored sides, and time-varying covariates."""

from collections.abc import Hashable

import xarray as xr

CENSORED = "_censored"  # after a variable's name
# CF's attributes for flags. They also identify sides that are no longer a coordinate.
SIDE_ATTRS = {"flag_values": [-1, 0, 1], "flag_meanings": "below_limit exact above_limit"}
LINK = "ancillary_variables"  # names a variable's sides, also once it is renamed or transformed
ROLE, TIME_VARYING = "soapxr_role", "time_varying"  # an attribute, and its value


def side_names(ds: xr.Dataset) -> list[str]:
    """A plain data variable with such a name is the user's own."""
    return [
        str(name)
        for name, variable in ds.variables.items()
        if str(name).endswith(CENSORED)
        and variable.dims == ("obs",)
        and (name in ds.coords or _is_flagged(variable))
    ]


def _is_flagged(variable: xr.Variable) -> bool:
    return str(variable.attrs.get("flag_meanings")) == SIDE_ATTRS["flag_meanings"]


def with_sides_as_coordinates(ds: xr.Dataset) -> xr.Dataset:
    loose = [name for name in side_names(ds) if name not in ds.coords]
    return ds.set_coords(loose) if loose else ds


def with_storable_sides(ds: xr.Dataset) -> xr.Dataset:
    """A store lists its coordinates with spaces between them, so their names can have none."""
    ds, names = ds.copy(), side_names(ds)
    for name in names:
        ds.variables[name].attrs.update(SIDE_ATTRS)
    return ds.reset_coords([name for name in names if len(name.split()) > 1 and name in ds.coords])


def time_varying(ds: xr.Dataset) -> list[Hashable]:
    """The covariates that have a value by row."""
    return [
        name
        for name, variable in ds.data_vars.variables.items()
        if variable.dims == ("obs",) and variable.attrs.get(ROLE) == TIME_VARYING
    ]
