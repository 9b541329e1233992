"""Variables' names that Zarr would read as paths. Such a name is percent-encoded in a store."""

import hashlib
import re
from urllib.parse import quote

import xarray as xr

from soapxr._errors import SoapError, listing

ORIGINAL = "soapxr_name"  # the attribute that keeps the name
LONGEST = 200  # bytes; file systems allow 255
_UNSAFE = re.compile(r"[/\\\x00-\x1f]|^\.|^__|^zarr\.json$|^$")


def stored_name(name: str) -> str:
    if not _UNSAFE.search(name) and len(name.encode()) <= LONGEST:
        return name
    encoded = quote(name, safe=" ()") or "%"
    encoded = re.sub(r"^[._z]", lambda first: f"%{ord(first[0]):02X}", encoded)
    digest = hashlib.sha256(name.encode()).hexdigest()[:16]
    return encoded if len(encoded) <= LONGEST else f"{encoded[: LONGEST - len(digest)]}{digest}"


def with_stored_names(ds: xr.Dataset) -> xr.Dataset:
    names = {k: stored for k in ds.variables if (stored := stored_name(str(k))) != k}
    if clashes := [name for name, stored in names.items() if stored in ds.variables]:
        raise SoapError(f"{listing(clashes)} would be stored under another variable's name.")
    ds = ds.rename(names).copy()
    for name, stored in names.items():
        ds.variables[stored].attrs[ORIGINAL] = name
    return ds


def with_original_names(ds: xr.Dataset) -> xr.Dataset:
    """Unless the user has renamed a variable since."""
    given = {name: v.attrs[ORIGINAL] for name, v in ds.variables.items() if ORIGINAL in v.attrs}
    names = {k: name for k, name in given.items() if stored_name(str(name)) == k and name not in ds}
    if not names:
        return ds
    ds = ds.rename(names).copy()
    for name in names.values():
        del ds.variables[name].attrs[ORIGINAL]
    return ds
