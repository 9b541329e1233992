"""Noticing that the store behind a lazy cohort has lost a chunk, or has changed."""

from __future__ import annotations

import os
import traceback
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.columns import data_of
from soapxr._cohort.layout import is_lost, measured, subject_ids
from soapxr._cohort.roles import side_names, time_varying
from soapxr._cohort.sources import sources_of
from soapxr._errors import DataWarning, SoapError, is_outage, warn

CHANGED = (
    "The cohort's store changed while it was in use. Open it again, and repeat the call once "
    "nothing is writing to it."
)
CHECK_STORE = "Zarr reads a missing chunk file this way; check that the store is complete."
SUSPECT_ZEROS = 64  # a chunk of integers this long is seldom all zero by chance
IDS_COMPARED = 200  # at either end
MOST_IDS_READ = 2**22  # to look for those of a selection
_WATCHED = "", "c", "zarr.json", ".zarray"
_DIMENSIONS = "_ARRAY_DIMENSIONS"  # where xarray keeps their names in Zarr format 2


class Watch(NamedTuple):
    """Zarr arrays as they were opened. Tasks carry it, and check it after reading."""

    arrays: tuple[Any, ...] = ()
    modified: tuple[tuple[str, int | None], ...] = ()  # when local files last changed

    @classmethod
    def of(cls, ds: xr.Dataset, names: Sequence[Hashable]) -> Watch:
        """Of the stores behind some variables. Reading row_owner's metadata reads its stamp."""
        values = [array for name in names for array in sources_of(ds.variables[name])]
        owners = sources_of(ds.variables["row_owner"]) if "row_owner" in ds.variables else []
        # Results that are written beside a cohort rewrite its time and row_owner, but no values.
        folders = filter(None, map(_folder, values))
        paths = [os.path.join(folder, end) for folder in folders for end in _WATCHED]
        return cls((*owners, *values), tuple((path, _modified(path)) for path in paths))

    def check(self) -> None:
        if any(_modified(path) != then for path, then in self.modified):
            raise SoapError(CHANGED)
        for array in self.arrays:
            now = _reopened(array, array.basename)
            if now is None or _described(now) != _described(array):
                raise SoapError(CHANGED)


def inspect(
    ds: xr.Dataset, variables: Sequence[Hashable], others: Sequence[str] = (), chunks: bool = True
) -> Watch:
    """That the store is still the one that was opened, and if asked that it has its `chunks`."""
    watch, seen = Watch.of(ds, variables), set[str | None]({None})
    watch.check()
    if "preferred_chunks" in ds["subject"].encoding and "row_start" in ds.variables:
        for array in sources_of(ds.variables["row_start"])[:1]:
            _check_ids(array, ds)
    for name in ("time", *others, *variables) if chunks else ():
        for array in sources_of(ds.variables[name]):
            if (folder := _folder(array)) not in seen:
                seen.add(folder)
                _check_chunks(array, str(name), name in variables)
    return watch


def _described(array: Any) -> str:
    return repr((array.shape, array.chunks, array.dtype, array.fill_value))


def _reopened(array: Any, name: str) -> Any:
    """An array of the same group, from its own metadata as it is now."""
    import zarr

    path, version = array.path.removesuffix(array.basename) + name, array.metadata.zarr_format
    try:
        return zarr.open_array(array.store, path=path, mode="r", zarr_format=version)
    except (FileNotFoundError, ValueError):
        return None


def _folder(array: Any) -> str | None:
    from zarr.storage import LocalStore

    return str(array.store.root / array.path) if isinstance(array.store, LocalStore) else None


def _modified(path: str) -> int | None:
    try:
        return os.stat(path).st_mtime_ns
    except (FileNotFoundError, NotADirectoryError):
        return None


def _check_ids(starts: Any, ds: xr.Dataset) -> None:
    """The ids that xarray read on opening must still lead to the rows that the store gives them.

    A copy that is renumbered or reordered, and written back with to_zarr, keeps the stamp.
    """
    (dimension,) = getattr(starts.metadata, "dimension_names", None) or starts.attrs[_DIMENSIONS]
    stored, ids = _reopened(starts, dimension), subject_ids(ds)
    if stored is None or ids.dtype.kind not in "iuO" or stored.dtype.kind not in "iuOUT":
        return
    ends = np.unique(np.r_[:IDS_COMPARED, -IDS_COMPARED:0] % len(ids))
    if stored.shape == ids.shape and stored.oindex[ends].tolist() == ids[ends].tolist():
        return
    if stored.size <= max(MOST_IDS_READ, 2 * len(ids)):
        known = pd.Index(stored[:], ids.dtype if ids.dtype.kind == "O" else None)
        places = known.get_indexer(ids[ends]) if known.is_unique else np.array([-1])
        opened = ds.variables["row_start"][ends]
        if (places < 0).any() or (starts[:][places] != opened.values).any():
            raise SoapError(CHANGED)


def _check_chunks(array: Any, name: str, measured: bool) -> None:
    """Zarr writes no file for a chunk that holds only its fill value, and reads it as that."""
    if array.ndim != 1:
        return
    (length,), total, folder = array.shards or array.chunks, array.shape[0], _folder(array) or ""
    keys = (array.metadata.encode_chunk_key((k,)) for k in range(-(-total // length)))
    if not (lost := [k for k, key in enumerate(keys) if not os.path.exists(f"{folder}/{key}")]):
        return
    fill = array.fill_value
    short = all(min(length, total - k * length) < SUSPECT_ZEROS for k in lost)
    if fill is None or is_lost(np.array([fill])) or (name == "time" and not (fill == 0 and short)):
        raise SoapError(
            f"The store has no file for number {lost[0]} of the chunks of {name}, so a chunk may "
            "be missing. Restore the store or write it again."
        )
    if measured:
        warn_of_blank_chunks(name, lost)
    elif fill == 0 and not short and name != "time":
        warn(f"A whole chunk of {name} (number {lost[0]}) is zero. {CHECK_STORE}", DataWarning)


def warn_of_blank_chunks(name: str, chunks: list[int]) -> None:
    warn(
        f"A whole chunk of {name} holds no value ({len(chunks)} in all, the first being number "
        f"{chunks[0]}). {CHECK_STORE}",
        DataWarning,
    )


@contextmanager
def unchanged(ds: xr.Dataset, variables: Sequence[str]) -> Iterator[None]:
    """Around a whole fit. Of a store that is not local, the first chunks are read again."""
    watch = Watch.of(ds, variables)
    remote = [name for name in ("time", variables[0]) if sources_of(ds.variables[name])]
    heads = [] if watch.modified else [da.asarray(data_of(ds, name)).blocks[0] for name in remote]

    def probe() -> list[int]:
        with reading(watch):
            return list(dask.compute(*map(dask.delayed(_crc, pure=False), heads))) if heads else []

    before = probe()
    yield
    watch.check()
    if probe() != before:
        raise SoapError(CHANGED)


def _crc(chunk: Any) -> int:
    return zlib.crc32(chunk.tobytes())


@contextmanager
def reading(watch: Watch | None = None) -> Iterator[None]:
    """Turn a failure to decode the store into an error that says what it means."""
    try:
        yield
    except Exception as error:
        if watch is not None:
            watch.check()
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        in_zarr = any(f.f_globals.get("__name__", "").partition(".")[0] == "zarr" for f in frames)
        # Codecs raise these. Whatever else a store raises is about reaching it.
        decoding = isinstance(error, ValueError | RuntimeError | EOFError | zlib.error)
        decoding |= type(error).__module__.partition(".")[0] in ("gzip", "lzma", "_lzma")
        if isinstance(error, SoapError) or is_outage(error) or not (in_zarr and decoding):
            raise
        raise SoapError(
            f"The cohort's store could not be read: a chunk is corrupt, or the store changed while "
            f"it was in use ({error}). Open it again; if that fails too, restore or rewrite it."
        ) from error


@contextmanager
def watching(*cohorts: xr.Dataset) -> Iterator[Callable[[], None]]:
    """Around anything that reads cohorts outside of blocks. It yields the check to end with."""
    watches = []
    for ds in cohorts:
        names = [*measured(ds), *side_names(ds), *time_varying(ds)]
        with reading():
            watches.append(inspect(ds, names, chunks=False))
    whole = Watch(*(sum(parts, ()) for parts in zip(*watches, strict=True)))
    with reading(whole):
        yield whole.check
