"""The Zarr arrays that a lazy variable reads from.

Neither xarray nor Dask has a call for that. But a lazy array can be pickled, so pickling it visits
every such array, whatever selections and arithmetic lie in between and whatever Dask names them.
"""

import pickle
import sys
from functools import partial
from types import FunctionType
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.blockwise import Blockwise
from dask.graph_manipulation import clone

from soapxr._cohort.versions import stamp_of

_KEYED = "soapxr_keyed"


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

    def reducer_override(self, thing: Any) -> Any:
        """What cannot be pickled, such as a lock in a user's task, must not end the search."""
        try:
            parts = thing.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        except Exception:
            return int, ()
        return (int, ()) if isinstance(parts, str) else parts


def sources_of(variable: xr.Variable) -> list[Any]:
    """None once it has been loaded or persisted."""
    zarr = sys.modules.get("zarr")
    if zarr is None or isinstance(variable, xr.IndexVariable):
        return []
    finder = _Finder(zarr.Array)
    finder.dump(variable)
    return list(finder.found.values())


def with_own_keys(ds: xr.Dataset) -> xr.Dataset:
    """xarray gives all versions of a remote store the same Dask keys.

    A cluster that still holds an earlier version's chunks would hand those out.
    """
    if "distributed" not in sys.modules or "zarr" not in sys.modules or ds.encoding.get(_KEYED):
        return ds
    from zarr.storage import LocalStore

    result, seed = ds.copy(), (stamp_of(ds), tuple(ds.sizes.values()))
    for variable in result.variables.values():
        arrays = sources_of(variable) if variable.chunks else []
        if not all(isinstance(array.store, LocalStore) for array in arrays):
            variable.data = _rekeyed(variable.data, seed)
            result.encoding[_KEYED] = True
    return result if result.encoding.get(_KEYED) else ds


def _rekeyed(data: Any, seed: Any) -> Any:
    graph = data.dask
    derived = (layer for name, layer in graph.layers.items() if graph.dependencies[name])
    if all(isinstance(layer, Blockwise) for layer in derived):
        return clone(data, seed=seed)
    # Dask's clone breaks the tasks of a selection. Hiding them is slower, so only if need be.
    if _held_by_cluster().isdisjoint(graph.layers):
        return data
    name, meta = f"apart-{tokenize(data.name, seed)}", np.zeros((0,) * data.ndim, data.dtype)
    return da.map_blocks(partial(_block_of, data), chunks=data.chunks, meta=meta, name=name)


def _held_by_cluster() -> set[str]:
    """The names of the arrays that have chunks in the workers' memory."""
    try:
        held = sys.modules["distributed"].default_client().has_what()
    except ValueError:  # there is no cluster
        return set()
    return {key[0] for keys in held.values() for key in keys if isinstance(key, tuple)}


def _block_of(data: Any, block_id: Any = None) -> Any:
    return data.blocks[block_id].compute(scheduler="synchronous")
