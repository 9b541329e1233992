"""Which version of which store a cohort was read from.

Each cohort has a random stamp, which is the fill value of row_owner. No row may hold a negative
owner, and as part of the encoding the stamp alters no comparison. The versions of one store share
the upper half of their stamps, and so are known as such wherever they were opened from.
"""

import os
import secrets
from typing import Any

import numpy as np
import xarray as xr

READ_FROM = "soapxr_read_from"  # in the encoding of a cohort that soapxr derived from others
STALE = (
    "Another job has written {} since one of these cohorts was read from it. Writing now would "
    "lose that job's rows, so nothing was changed. Open the store again, and repeat the call."
)
Version = tuple[str, int | None]  # a store's address, and its stamp
_HALF = 2**26


def stamp_of(ds: xr.Dataset) -> int | None:
    owner = ds.variables.get("row_owner")
    return None if owner is None else owner.encoding.get("fill_value")


def restamp(ds: xr.Dataset, replaced: Any = None) -> None:
    """In place, as the version that follows the one with the stamp `replaced`."""
    if "row_owner" in ds.variables and ds.variables["row_owner"].dtype == np.int64:
        family = _family(replaced) or _HALF + secrets.randbelow(_HALF)
        stamp = -family * _HALF - secrets.randbelow(_HALF)
        ds.variables["row_owner"].encoding["fill_value"] = stamp


def _family(stamp: Any) -> int | None:
    stamped = isinstance(stamp, int | np.integer) and -2 * _HALF**2 < stamp <= -(_HALF**2)
    return -int(stamp) // _HALF if stamped else None


def versions_of(*cohorts: xr.Dataset) -> set[Version]:
    """Those of the stores that cohorts were read from, also once they are selected or merged."""
    versions: set[Version] = set()
    for ds in cohorts:
        if READ_FROM in ds.encoding:
            versions |= set(ds.encoding[READ_FROM])
        elif "preferred_chunks" in ds["row_size"].encoding:
            versions.add((str(ds.encoding.get("source", "")), stamp_of(ds)))
    return versions


def related(versions: set[Version], current: Any) -> set[int | None]:
    """The stamps that are of the `current` one's store, where no path on disk says otherwise."""
    unplaced = {stamp for address, stamp in versions if not os.path.isabs(address)}
    found = {stamp for stamp in unplaced if _family(stamp) and _family(stamp) == _family(current)}
    return {current} if current in found else found  # beside the current one, others are copies
