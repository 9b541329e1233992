"""Noticing that the store behind a lazy cohort has lost a chunk, or has changed."""

from __future__ import annotations

import os
import traceback
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from soapxr._cohort.layout import is_lost, subject_ids
from soapxr._engine.columns import data_of
from soapxr._errors import DataWarning, SoapError, is_outage, warn

CHANGED = (
    "The cohort's store changed while it was in use. Open it again, and repeat the call once "
    "nothing is writing to it."
)
CHECK_STORE = "Zarr reads a missing chunk file this way; check that the store is complete."
SUSPECT_ZEROS = 64  # a chunk of integers this long is seldom all zero by chance
IDS_COMPARED = 200  # at either end


class Watch(NamedTuple):
    """When a local store's files last changed. Tasks carry it, and check it after reading."""

    root: str | None = None
    changed: tuple[tuple[str, int | None], ...] = ()

    @classmethod
    def of(cls, ds: xr.Dataset, names: Sequence[str]) -> Watch:
        root = ds.encoding.get("source")
        names = [name for name in names if _is_read_from_a_file(data_of(ds, name))]
        if not names or not isinstance(root, str) or not os.path.isdir(root):
            return cls()
        # Time only stands in for derived values, as writing results beside a cohort rewrites it.
        stored = [name for name in names if os.path.isdir(os.path.join(root, name))] or ["time"]
        ends = "", "c", "zarr.json", ".zarray"
        paths = [os.path.join(root, name, end) for name in stored for end in ends]
        return cls(root, tuple((path, _modified(path)) for path in paths))

    def check(self) -> None:
        if any(_modified(path) != then for path, then in self.changed):
            raise SoapError(CHANGED)

    def inspect(self, ds: xr.Dataset, variables: Sequence[str], others: Sequence[str]) -> None:
        """That the store is still the one that was opened, and has its chunks."""
        if self.root is None:
            return
        if _is_unaltered(ds, "time") and _stored(self.root, "time").shape != ds["time"].shape:
            raise SoapError(CHANGED)
        if _is_unaltered(ds, "row_size") and "preferred_chunks" in ds["subject"].encoding:
            _check_ids(_stored(self.root, "subject"), ds)
        for name in ("time", *variables, *others):
            stored = os.path.isdir(os.path.join(self.root, name))
            if stored and _is_read_from_a_file(data_of(ds, name)):
                _check_chunks(self.root, name, name in variables)


def _modified(path: str) -> int | None:
    try:
        return os.stat(path).st_mtime_ns
    except (FileNotFoundError, NotADirectoryError):
        return None


def _is_read_from_a_file(data: Any) -> bool:
    """Dask gives that prefix to an array that it slices. A persisted one no longer has it."""
    lazy = isinstance(data, da.Array)
    return lazy and any(str(layer).startswith("original-") for layer in data.dask.layers)


def _is_unaltered(ds: xr.Dataset, name: str) -> bool:
    data = ds.variables[name].data if ds.variables[name].chunks else None
    return _is_read_from_a_file(data) and len(data.dask.layers) == 2  # type: ignore[union-attr]


def _stored(root: str, name: str) -> Any:
    import zarr

    try:
        return zarr.open_array(os.path.join(root, name), mode="r")
    except (FileNotFoundError, ValueError) as error:
        raise SoapError(CHANGED) from error


def _check_ids(stored: Any, ds: xr.Dataset) -> None:
    """xarray read the ids on opening, so they alone would still be the old store's."""
    ids = subject_ids(ds)
    ends = np.unique(
        np.clip(np.r_[:IDS_COMPARED, len(ids) - IDS_COMPARED : len(ids)], 0, len(ids) - 1)
    )
    comparable = ids.dtype.kind in "iuO" and stored.dtype.kind in "iuOUT"
    if stored.shape != ids.shape or (
        comparable and stored.oindex[ends].tolist() != ids[ends].tolist()
    ):
        raise SoapError(CHANGED)


def _check_chunks(root: str, name: str, measured: bool) -> None:
    """Zarr writes no file for a chunk that holds only its fill value, and reads it as that."""
    array = _stored(root, name)
    (length, *_), total = array.shards or array.chunks, array.shape[0]
    keys = (array.metadata.encode_chunk_key((k,)) for k in range(-(-total // length)))
    lost = [k for k, key in enumerate(keys) if not os.path.exists(os.path.join(root, name, key))]
    if not lost or array.ndim != 1:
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
    columns = [data_of(ds, name) for name in ("time", *variables[:1])]
    heads = [c.blocks[0] for c in columns if watch.root is None and _is_read_from_a_file(c)]

    def probe() -> list[int]:
        with reading():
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
        files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
        in_zarr = any("/zarr/" in file.replace("\\", "/") for file in files)
        # Codecs raise these. Whatever else a store raises is about reaching it.
        decoding = isinstance(error, ValueError | RuntimeError | EOFError | zlib.error)
        decoding |= type(error).__module__.partition(".")[0] in ("gzip", "lzma", "_lzma")
        if isinstance(error, SoapError) or is_outage(error) or not (in_zarr and decoding):
            raise
        raise SoapError(
            f"The cohort's store could not be read: a chunk is corrupt, or the store changed while "
            f"it was in use ({error}). Open it again; if that fails too, restore or rewrite it."
        ) from error
