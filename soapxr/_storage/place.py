"""A file or folder, on disk or wherever fsspec reaches."""

from __future__ import annotations

import errno
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from soapxr._errors import SoapError
from soapxr._secrets import hiding_secrets, without_secrets
from soapxr._types import PathLike, StorageOptions

UNFINISHED = "soapxr_unfinished"  # the attribute of a store that is not whole, saying what to do
ROOT = "zarr.json"
_ROOTS = (ROOT, ".zgroup")
_OBJECT_STORES = {"s3", "gs", "gcs", "memory"}  # no folders to make, and any number of threads
THREADS = 16
_making_folders = threading.Lock()


@dataclass(frozen=True, repr=False)
class Place:
    opened: Any  # the file system
    path: str
    options: StorageOptions = None
    around: tuple[str, str] = ("", "")  # the URL before and after the path: a host, a chain

    @classmethod
    def of(cls, path: PathLike, options: StorageOptions = None, what: str = "file") -> Place:
        if not isinstance(path, str | os.PathLike):
            raise SoapError(f"The path of the {what} must be text or a Path, not {path!r}.")
        text = os.fspath(path)
        if "://" not in text:
            absolute = os.path.abspath(os.path.expanduser(text))
            return cls(LocalFileSystem(), Path(absolute).as_posix())
        try:
            with hiding_secrets():
                system, name = fsspec.core.url_to_fs(text, **_uncached(options))
        except (ImportError, ValueError) as error:
            raise SoapError(f"Cannot open {text}: {error}") from error
        name = name.rstrip("/")
        return cls(system, name, options, _around(text, name, system))

    @property
    def system(self) -> Any:
        """A connection such as FTP's serves one thread, and fsspec keeps one for each."""
        opened = self.opened
        if self.local or opened.async_impl or not opened.cachable:
            return opened
        return type(opened)(*opened.storage_args, **opened.storage_options)

    @property
    def url(self) -> str:
        """With any password or signature, so never for a message."""
        return self.path if self.local else self.path.join(self.around)

    def __repr__(self) -> str:
        return without_secrets(self.url)

    def __truediv__(self, name: str) -> Place:
        return self.at(f"{self.path}/{name}")

    def at(self, path: str) -> Place:
        return replace(self, path=path)

    @property
    def local(self) -> bool:
        return isinstance(self.opened, LocalFileSystem)

    @property
    def in_object_store(self) -> bool:
        return self.around[0].partition("://")[0] in _OBJECT_STORES and not self.around[1]

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def beside(self, name: str) -> Place:
        return self.at(self.path.removesuffix(self.name) + name)

    @property
    def parent(self) -> Place:
        folder, slash, _ = self.path.rpartition("/")
        return self.at(folder or slash)

    @property
    def for_zarr(self) -> dict[str, Any]:
        """The arguments by which Zarr and xarray find a store here."""
        if self.local:
            from zarr.storage import LocalStore

            return {"store": LocalStore(self.path) if "::" in self.path else self.path}  # no chain
        if self.in_object_store and self.url.startswith("memory:"):
            return {"store": self.url}  # for which Zarr refuses options
        if self.in_object_store:
            return {"store": self.url, "storage_options": _uncached(self.options)}
        from soapxr._storage.folder_store import store_on

        return {"store": store_on(self)}

    @hiding_secrets()
    def exists(self, strict: bool = False) -> bool:
        """fsspec's blocking systems take any failure for absence, which a guard must not."""
        if not strict or self.opened.async_impl:
            return bool(self.system.exists(self.path))
        try:
            self.system.info(self.path)
        except OSError as error:
            if isinstance(error, FileNotFoundError) or error.errno in (errno.ENOENT, errno.ENOTDIR):
                return False
            raise
        return True

    @hiding_secrets()
    def is_folder(self) -> bool:
        return bool(self.system.isdir(self.path))

    def is_store(self) -> bool:
        return any((self / name).exists() for name in _ROOTS)

    def is_repository(self) -> bool:
        """Whether it is one of Icechunk's."""
        records = (self / name for name in ("refs", "repo"))  # of commits, in formats 1 and 2
        return (self / "snapshots").is_folder() and any(each.exists() for each in records)

    @hiding_secrets()
    def open(self, mode: str) -> Any:
        return self.system.open(self.path, mode)

    @hiding_secrets()
    def read(self) -> bytes:
        return bytes(self.system.cat_file(self.path))

    def write(self, content: bytes) -> None:
        with self.open("wb") as file:
            file.write(content)
            if self.local:
                file.flush()
                os.fsync(file.fileno())

    def make_folder(self) -> None:
        if not self.in_object_store:
            with _making_folders:  # two threads may need the same parent
                self.system.makedirs(self.path, exist_ok=True)

    def children(self) -> list[Place]:
        names = {name.rstrip("/").rpartition("/")[2] for name in self.system.ls(self.path, False)}
        return [self.at(f"{self.path.rstrip('/')}/{name}" if self.path else name) for name in names]

    def files(self) -> list[str]:
        """Those in this folder and below, by their names from here."""
        start = len(self.path.lstrip("/")) + 1
        return [name.lstrip("/")[start:] for name in self.system.find(self.path)]

    # fsspec's calls on several files read brackets in names as patterns, so these go one by one.

    def copy_to(self, target: Place) -> None:
        target.parent.make_folder()
        try:
            self.system.cp_file(self.path, target.path)
        except NotImplementedError:
            target.write(self.read())

    def delete(self) -> None:
        with suppress(FileNotFoundError):
            if self.in_object_store or self.exists():  # FTP has an error of its own for that
                self.system.rm_file(self.path)

    def each(self, task: Callable[[str], None], names: Iterable[str]) -> None:
        """On as many threads as this file system allows. All have ended when it returns."""
        with ThreadPoolExecutor(THREADS if self.in_object_store else 1) as pool:
            list(pool.map(task, names))

    def empty(self, kept: str | None = None) -> None:
        """Delete the files and the folders in this folder, but for one file."""
        self.each(lambda name: (self / name).delete(), set(self.files()) - {kept or ""})
        if not self.in_object_store:
            found = self.system.find(self.path, withdirs=True, detail=True)
            for folder in sorted(set(found) - {self.path}, reverse=True):
                if found[folder]["type"] == "directory":
                    self.system.rmdir(folder)


def _uncached(options: StorageOptions) -> dict[str, Any]:
    """Others write to the same bucket, so no listing may be remembered."""
    return dict(options or {}) | {"use_listings_cache": False}


def _around(url: str, path: str, system: Any) -> tuple[str, str]:
    links = url.split("::")
    first = next(k for k, link in enumerate(links) if "://" in link)
    before, found, after = links[first].rpartition(path) if path else (links[first], "", "")
    if not found or "://" not in before:  # the path holds the protocol, or has been tidied
        before, after = system.unstrip_protocol(path).removesuffix(path), ""
    return "::".join([*links[:first], before]), "::".join([after.strip("/"), *links[first + 1 :]])
