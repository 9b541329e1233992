"""Cohorts in Icechunk repositories, which commit a whole new version in one step."""

import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dask
import xarray as xr

from soapxr._cohort.arrays import create_arrays, fill_arrays
from soapxr._cohort.sources import sources_of
from soapxr._cohort.versions import STALE, related, restamp, stamp_of, versions_of
from soapxr._errors import SoapError, require
from soapxr._storage.place import Place
from soapxr._storage.scratch import Scratch
from soapxr._types import StorageOptions

BRANCH = "main"
_STAMP = "soapxr_stamp"  # in a commit's metadata
_FOLDER = re.compile(r"\(path=(.*)\)\)$|\npath: (.*)\n$", re.DOTALL)  # in Icechunk 1, and in 2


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
    if not _members(store):
        raise SoapError(f"The repository has no cohort on its branch {BRANCH}.")
    ds: xr.Dataset = xr.open_zarr(store, consolidated=False)
    return ds if _reaches_workers(repository) else ds.persist(scheduler="threads")


def _members(store: Any) -> dict[str, Any]:
    import zarr

    try:
        return dict(zarr.open_group(store, mode="r").members())
    except FileNotFoundError:
        return {}


def _reaches_workers(repository: Any) -> bool:
    """A copy of a repository in memory is empty."""
    if _is_unordered(repository):  # it is on a disk
        return True
    return bool(repository.exists(pickle.loads(pickle.dumps(repository)).storage))


def _is_unordered(repository: Any) -> bool:
    """Whether its storage lacks the conditional update by which Icechunk orders commits."""
    return repository.storage.default_settings().unsafe_use_conditional_update is False


@contextmanager
def committing(
    store: Any,
    repository: Any,
    overwrite: bool,
    sources: Sequence[xr.Dataset],
    check: Callable[[], None],
) -> Iterator[tuple[Place, Callable[[xr.Dataset], None]]]:
    """Yield a folder for scratch files, and the function that writes the cohort."""
    import icechunk

    if (folder := _folder_to_lock(store, repository)) is not None:
        repository = _reopened(repository, folder)
    session, metadata = repository.writable_session(BRANCH), {}
    held = _members(repository.readonly_session(snapshot_id=session.snapshot_id).store)
    if held and not overwrite:
        raise SoapError("The repository already holds data. Pass overwrite=True to replace it.")
    current = getattr(held.get("row_owner"), "fill_value", None)
    _check_current(repository, session.snapshot_id, current, sources)

    def write(ds: xr.Dataset) -> None:
        restamp(ds, current)
        metadata[_STAMP] = str(stamp_of(ds))
        if _reaches_workers(repository):
            _write_by_forks(session, ds, scratch.place, folder)
        else:
            _replace_arrays(session, ds)
            fill_arrays(scratch.place, ds, scheduler="threads", store=session.store)

    temporary = Place.of(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    with Scratch(temporary / "soapxr-repository").in_use() as scratch:
        os.chmod(scratch.place.path, 0o700)
        yield scratch.place, write
    try:
        with _alone(folder):
            check()
            session.commit("Write a cohort", metadata)
    except icechunk.ConflictError as error:
        raise SoapError(STALE.format("the repository")) from error


def _replace_arrays(session: Any, ds: xr.Dataset) -> None:
    import zarr

    root = zarr.open_group(session.store, mode="a")
    for name in list(root.array_keys()):  # other groups stay
        del root[name]
    root.attrs.put({})
    create_arrays(ds, store=session.store)


def _write_by_forks(session: Any, ds: xr.Dataset, scratch: Place, folder: Place | None) -> None:
    """Only a fork may travel to workers."""
    import icechunk

    if icechunk.__version__.startswith("1."):  # it cannot fork a session that has changes
        _replace_arrays(fork := session.fork(), ds)
    else:  # it cannot merge forks that have replaced an array
        _replace_arrays(session, ds)
        with _alone(folder):  # in 2.0, forking rewrites the record of everyone's commits
            fork = session.fork()
    forks = [fork, *(store.session for store in fill_arrays(scratch, ds, store=fork.store))]
    session.merge(*{id(each): each for each in forks}.values())


def _check_current(repository: Any, tip: str, current: Any, sources: Sequence[xr.Dataset]) -> None:
    """A lazy cohort knows its snapshot, and one in memory its stamp."""
    history = list(repository.ancestry(snapshot_id=tip)) if sources else []
    stores = [array.store for ds in sources for array in sources_of(ds.variables["time"])]
    snapshots = {store.session.snapshot_id for store in stores if hasattr(store, "session")}
    versions = versions_of(*sources)
    committed = {each.metadata.get(_STAMP) for each in history}
    stamps = {stamp for _, stamp in versions if str(stamp) in committed}
    stamps |= related(versions, current)  # the history may have expired
    if snapshots & {each.id for each in history[1:]} or stamps - {current}:
        raise SoapError(STALE.format("the repository"))


def _folder_to_lock(store: Any, repository: Any) -> Place | None:
    """None if Icechunk itself orders commits, which it does everywhere but on a disk."""
    if not _is_unordered(repository):
        if getattr(repository.config.storage, "unsafe_use_conditional_update", None) is False:
            raise SoapError(
                "The repository's settings turn off conditional updates, so jobs that write at "
                "one moment could lose rows. Nothing was written. Open it without "
                "unsafe_use_conditional_update=False."
            )
        return None
    if not is_repository(store):
        return Place.of(store)
    # Icechunk has no call that gives the path, so what its repr says must be confirmed.
    if found := _FOLDER.search(repr(repository.storage)):
        folder = Place.of(os.path.abspath(found[1] or found[2]))
        if (folder / "snapshots" / repository.lookup_branch(BRANCH)).exists():
            return folder
    raise SoapError(
        "Icechunk does not order commits to this repository, and soapxr cannot find its folder to "
        "lock it. Nothing was written. Give the path of that folder as the store."
    )


def _reopened(repository: Any, folder: Place) -> Any:
    """By its absolute path, since a worker would write a relative one under its own folder."""
    import icechunk

    reopened = repository.open(icechunk.local_filesystem_storage(folder.path), repository.config)
    reopened.set_default_commit_metadata(repository.default_commit_metadata())
    return reopened


@contextmanager
def _alone(folder: Place | None) -> Iterator[None]:
    if folder is None:
        yield
        return
    with Scratch(folder / "commit").in_use() as scratch, scratch.committing():
        yield
