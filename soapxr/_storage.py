"""Places on any file system, and writes that appear whole or not at all."""

from __future__ import annotations

import ctypes
import json
import math
import os
import sys
import threading
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem

from soapxr._errors import SoapError
from soapxr._types import PathLike, StorageOptions

UNFINISHED = "soapxr_unfinished"  # the attribute of a store that is not whole, saying what to do
ROOT = "zarr.json"
_ROOTS = (ROOT, ".zgroup")
_WANTED = "in-use"  # while this file is in a scratch folder, tasks may write there
_writers: Counter[str] = Counter()  # this process's tasks at work, by scratch folder
_writers_changed = threading.Condition()


@dataclass(frozen=True)
class Place:
    """A file or folder, on disk or wherever fsspec reaches."""

    system: Any
    path: str
    options: StorageOptions = None

    @classmethod
    def of(cls, path: PathLike, options: StorageOptions = None, what: str = "file") -> Place:
        if not isinstance(path, str | os.PathLike):
            raise SoapError(f"The path of the {what} must be text or a Path, not {path!r}.")
        text = os.fspath(path)
        if "://" not in text:
            return cls(
                LocalFileSystem(), Path(os.path.abspath(os.path.expanduser(text))).as_posix()
            )
        try:
            # Others write to the same bucket, so no listing may be remembered.
            settings = {"use_listings_cache": False} | dict(options or {})
            system, name = fsspec.core.url_to_fs(text, **settings)
        except (ImportError, ValueError) as error:
            raise SoapError(f"Cannot open {text}: {error}") from error
        return cls(system, name.rstrip("/"), options)

    def __str__(self) -> str:
        return self.path if self.local else str(self.system.unstrip_protocol(self.path))

    def __truediv__(self, name: str) -> Place:
        return self.at(f"{self.path}/{name}")

    def at(self, path: str) -> Place:
        return replace(self, path=path)

    @property
    def local(self) -> bool:
        return isinstance(self.system, LocalFileSystem)

    @property
    def parent(self) -> Place:
        return self.at(self.path.rpartition("/")[0])

    @property
    def for_zarr(self) -> dict[str, Any]:
        """The arguments by which Zarr and xarray find a store here."""
        remote = {"storage_options": {"use_listings_cache": False} | dict(self.options or {})}
        return {"store": str(self)} | ({} if self.local else remote)

    def exists(self) -> bool:
        return bool(self.system.exists(self.path))

    def is_folder(self) -> bool:
        return bool(self.system.isdir(self.path))

    def is_store(self) -> bool:
        return any((self / name).exists() for name in _ROOTS)

    def open(self, mode: str) -> Any:
        return self.system.open(self.path, mode)

    def write(self, content: bytes) -> None:
        with self.open("wb") as file:
            file.write(content)
            if self.local:
                file.flush()
                os.fsync(file.fileno())

    def files(self) -> list[str]:
        """Those in this folder and below, by their names from here."""
        return [name[len(self.path) + 1 :] for name in self.system.find(self.path)]


def check_target(
    path: PathLike, overwrite: bool, what: str, store: bool = True, options: StorageOptions = None
) -> Place:
    """Refuse to replace anything unasked, and a folder that is no Zarr store even if asked."""
    target = Place.of(path, options, what)
    if target.local:
        target = target.at(Path(target.path).resolve().as_posix())
    elif "/" not in target.path.strip("/") and "memory" not in target.system.protocol:
        raise SoapError(f"{path} is a whole bucket. Give the {what} a name within it.")
    if not target.exists():
        return target
    if not overwrite:
        raise SoapError(f"{path} already exists. Pass overwrite=True to replace it.")
    if target.is_folder() and target.system.ls(target.path) and not (store and target.is_store()):
        raise SoapError(f"{path} is a folder of other files, so it will not be replaced.")
    return target


@contextmanager
def replacing(
    path: PathLike, overwrite: bool, what: str, store: bool = True, options: StorageOptions = None
) -> Iterator[Place]:
    """Yield a place to write; on success it takes the target's. Its folder is for scratch."""
    target = check_target(path, overwrite, what, store, options)
    name = PurePosixPath(target.path)
    scratch = target.parent / f".{name.name}.partial-{uuid.uuid4().hex[:8]}"
    draft, precious = scratch / f"draft{name.suffix}", False
    try:
        try:
            if scratch.local:
                os.makedirs(scratch.path)
            (scratch / _WANTED).open("wb").close()
        except (OSError, NotImplementedError) as error:
            if not scratch.local and isinstance(error, OSError):
                raise
            cause = getattr(error, "strerror", None) or "that file system only reads"
            raise SoapError(f"Cannot write the {what} to {path}: {cause}.") from error
        yield draft
        check_target(path, overwrite, what, store, options)
        if target.local:
            _rename(Path(draft.path), Path(target.path))
        elif draft.is_folder():
            precious = True
            _publish(draft, target)
            precious = False
        else:
            target.system.cp_file(draft.path, target.path)
    finally:
        if not precious:
            _discard(scratch)


@contextmanager
def writing_in(scratch: Place) -> Iterator[None]:
    """For tasks. Dask cannot stop one that runs, so it cleans up if the write was given up."""
    with _writers_changed:
        _writers[scratch.path] += 1
    try:
        if not (scratch / _WANTED).exists():
            raise SoapError(
                f"A worker cannot see {scratch}. The store must be on a shared file system."
            )
        try:
            yield
        finally:
            if not (scratch / _WANTED).exists():
                _remove(scratch)
    finally:
        with _writers_changed:
            _writers.subtract([scratch.path])
            if not _writers[scratch.path]:
                del _writers[scratch.path]
            _writers_changed.notify_all()


def _discard(scratch: Place) -> None:
    """It may hold patients' rows, so another Ctrl-C waits until they are gone."""
    failing = sys.exc_info()[1]
    interrupt = None
    while True:
        try:
            with suppress(OSError):
                scratch.system.rm_file((scratch / _WANTED).path)
            with _writers_changed:
                _writers_changed.wait_for(lambda: scratch.path not in _writers, timeout=60)
            if isinstance(failing, KeyboardInterrupt):
                time.sleep(0.2)  # Zarr's own threads finish what the interrupted call began
            _remove(scratch)
            break
        except KeyboardInterrupt as again:
            interrupt = again
    if interrupt is not None and failing is None:
        raise interrupt


def _remove(folder: Place) -> None:
    for _ in range(3):  # a task may be removing it too
        with suppress(OSError):
            if not folder.exists():
                return
            folder.system.rm(folder.path, recursive=True)


def _rename(draft: Path, target: Path) -> None:
    if not target.exists() or (draft.is_file() and target.is_file()):
        draft.replace(target)
    elif not _exchange(draft, target):
        # Kept outside the scratch folder, so that a failure here cannot delete it.
        old = target.rename(f"{draft.parent}-replaced")
        draft.rename(target)
        old.rename(draft.parent / "old")


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, where the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    return swap is not None and swap(here, bytes(first), here, bytes(second), exchange) == 0


def _publish(draft: Place, target: Place) -> None:
    """Object storage cannot rename. While the copy runs, the store's root says so."""
    advice = f"Its writing was interrupted. The new version is whole at {draft}; copy it here."
    root = {"zarr_format": 3, "node_type": "group", "attributes": {UNFINISHED: advice}}
    empty = {"kind": "inline", "must_understand": False, "metadata": {}}
    (target / ROOT).write(json.dumps(root | {"consolidated_metadata": empty}).encode())
    if old := [(target / name).path for name in target.files() if name != ROOT]:
        target.system.rm(old)
    names = [name for name in draft.files() if name != ROOT]
    target.system.copy([(draft / n).path for n in names], [(target / n).path for n in names])
    target.system.cp_file((draft / ROOT).path, (target / ROOT).path)


def plain(thing: Any) -> Any:
    """Infinities and NaN become text, which `float` reads back; JSON has no numbers for them."""
    if isinstance(thing, dict):
        return {name: plain(part) for name, part in thing.items()}
    if isinstance(thing, np.ndarray | np.generic):
        return plain(thing.tolist())
    if isinstance(thing, list | tuple):
        return [plain(part) for part in thing]
    return str(thing) if isinstance(thing, float) and not math.isfinite(thing) else thing
