"""Cohorts in Icechunk repositories, which commit a whole new version in one step."""

import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dask
import xarray as xr

from soapxr._cohort.layout import STALE, stamp_of, versions_of
from soapxr._cohort.sources import sources_of
from soapxr._errors import SoapError, require
from soapxr._storage.place import Place
from soapxr._storage.scratch import Scratch
from soapxr._types import StorageOptions

BRANCH = "main"
_STAMP = "soapxr_stamp"  # in a commit's metadata


def is_repository(thing: object) -> bool:
    icechunk = sys.modules.get("icechunk")
    return icechunk is not None and isinstance(thing, icechunk.Repository)


def find(store: Any, options: StorageOptions) -> Any:
    """The repository that `store` is or names, if any."""
    if is_repository(store):
        return store
    if not (place := Place.of(store, options, "cohort")).is_repository():
        return None
    icechunk = require("icechunk", "icechunk")
    if place.local:
        return icechunk.Repository.open(icechunk.local_filesystem_storage(place.path))
    raise SoapError(
        f"{place} is an Icechunk repository, which has its own settings for object storage. Open "
        "it with icechunk.Repository.open, and pass that."
    )


def open_tip(repository: Any) -> xr.Dataset:
    """It stays this version, whatever is committed later."""
    store = repository.readonly_session(BRANCH).store
    if not _holds_data(store):
        raise SoapError(f"The repository has no cohort on its branch {BRANCH}.")
    ds: xr.Dataset = xr.open_zarr(store, consolidated=False)
    return ds


def _holds_data(store: Any) -> bool:
    import zarr

    try:
        return bool(zarr.open_group(store, mode="r").nmembers())
    except FileNotFoundError:
        return False


@contextmanager
def committing(
    repository: Any, overwrite: bool, sources: Sequence[xr.Dataset], check: Callable[[], None]
) -> Iterator[tuple[Place, Callable[..., None]]]:
    """Yield a folder for scratch files, and a function to call with a cohort and its writer."""
    import icechunk
    import zarr

    session, stamps = repository.writable_session(BRANCH), []
    if not overwrite and _holds_data(
        repository.readonly_session(snapshot_id=session.snapshot_id).store
    ):
        raise SoapError("The repository already holds data. Pass overwrite=True to replace it.")
    _check_current(repository, session.snapshot_id, sources)

    def write(ds: xr.Dataset, write_arrays: Callable[..., Sequence[Any]]) -> None:
        fork = session.fork()  # which may travel to workers
        root = zarr.open_group(fork.store, mode="a")
        for name in list(root.array_keys()):  # other groups stay
            del root[name]
        root.attrs.put({})
        forks = [fork, *(store.session for store in write_arrays(ds, store=fork.store))]
        session.merge(*{id(each): each for each in forks}.values())
        stamps.append(stamp_of(ds))

    folder = Place.of(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    with _scratch(folder / "soapxr-repository") as scratch:
        os.chmod(scratch.place.path, 0o700)
        yield scratch.place, write
    try:
        with _alone(repository):
            check()
            session.commit("Write a cohort", {_STAMP: str(stamps[0])})
    except icechunk.ConflictError as error:
        raise SoapError(STALE.format("the repository")) from error


def _check_current(repository: Any, tip: str, sources: Sequence[xr.Dataset]) -> None:
    """A lazy cohort knows its snapshot, and one in memory its stamp."""
    if not sources:
        return
    stores = [array.store for ds in sources for array in sources_of(ds.variables["time"])]
    marks = {store.session.snapshot_id for store in stores if hasattr(store, "session")}
    marks |= {str(stamp) for ds in sources for _, stamp in versions_of(ds)}
    history = list(repository.ancestry(snapshot_id=tip))
    # Commits that soapxr did not make, such as of results, leave the cohort the latest that it did.
    stamps = [each.metadata[_STAMP] for each in history if _STAMP in each.metadata]
    if marks & {*stamps[1:], *(each.id for each in history[1:])}:
        raise SoapError(STALE.format("the repository"))


@contextmanager
def _scratch(target: Place) -> Iterator[Scratch]:
    scratch = Scratch(target)
    try:
        scratch.begin()
        yield scratch
        scratch.remove_dead()
    finally:
        scratch.end()


@contextmanager
def _alone(repository: Any) -> Iterator[None]:
    """Icechunk orders commits on object storage, but not on a disk. Only its repr has the path."""
    local = re.search(r"LocalFileSystem\w*\(path=(.*)\)\)$", repr(repository.storage))
    if local is None:
        yield
        return
    with _scratch(Place.of(local[1]) / "commit") as scratch, scratch.committing():
        yield
