"""The Zarr arrays that a lazy variable reads from.

Neither xarray nor Dask has a call for that. But a lazy array can be pickled, so pickling it visits
every such array, whatever selections and arithmetic lie in between and whatever Dask names them.
"""

import pickle
import sys
from contextlib import suppress
from types import FunctionType
from typing import Any

import numpy as np
import xarray as xr


class _Finder(pickle.Pickler):
    def __init__(self, kind: type) -> None:
        super().__init__(self)
        self.kind, self.found = kind, dict[int, Any]()

    def write(self, _: Any) -> None:
        """The pickle itself is not wanted."""

    def persistent_id(self, thing: Any) -> int | None:
        if isinstance(thing, self.kind):
            self.found[id(thing)] = thing
        return 0 if isinstance(thing, self.kind | np.ndarray | FunctionType | type) else None


def sources_of(variable: xr.Variable) -> list[Any]:
    """None once it has been loaded or persisted."""
    zarr = sys.modules.get("zarr")
    if zarr is None or isinstance(variable, xr.IndexVariable):
        return []
    finder = _Finder(zarr.Array)
    with suppress(
        TypeError, AttributeError, pickle.PicklingError
    ):  # a user's own task holds a lock
        finder.dump(variable)
    return list(finder.found.values())
