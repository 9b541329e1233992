"""Writes that appear whole or not at all, and never over the work of another writer."""

import ctypes
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath

from fsspec.implementations.cached import CachingFileSystem

from soapxr._errors import SoapError, is_outage
from soapxr._secrets import hiding_secrets
from soapxr._storage import permissions
from soapxr._storage.place import ROOT, UNFINISHED, Place
from soapxr._storage.scratch import Scratch
from soapxr._types import PathLike, StorageOptions


def check_target(
    path: PathLike, overwrite: bool, what: str, store: bool = True, options: StorageOptions = None
) -> Place:
    """Refuse to replace anything unasked, and a folder that is no Zarr store even if asked."""
    target = Place.of(path, options, what)
    if target.local:
        target = target.at(Path(target.path).resolve().as_posix())
    elif not target.name or (target.in_object_store and "/" not in target.path):
        raise SoapError(f"{path} is a whole bucket. Give the {what} a name within it.")
    if not target.exists(strict=not target.local):
        return target
    if not overwrite:
        raise SoapError(f"{path} already exists. Pass overwrite=True to replace it.")
    if target.is_folder() and target.system.ls(target.path) and not (store and target.is_store()):
        raise SoapError(f"{path} is a folder of other files, so it will not be replaced.")
    if store and isinstance(target.opened, CachingFileSystem):
        raise SoapError(f"A cache would hide what other jobs write to {path}. Name it without one.")
    if target.local:
        permissions.check_replaceable(Path(target.path))
    return target


@contextmanager
def replacing(
    path: PathLike,
    overwrite: bool,
    what: str,
    store: bool = True,
    options: StorageOptions = None,
    check: Callable[[], None] = lambda: None,
) -> Iterator[Place]:
    """Yield a place to write; on success it takes the target's. Its folder is for scratch.

    `check` may refuse the commit at a moment when no other writer can change the target.
    """
    with hiding_secrets(), ExitStack() as stack:
        target = check_target(path, overwrite, what, store, options)
        scratch, version = _begin(stack, target, what), _version(target)
        yield (draft := scratch.place / f"draft{PurePosixPath(target.path).suffix}")
        with scratch.committing():
            check_target(path, overwrite, what, store, options)
            if _version(target) != version:
                raise SoapError(
                    f"Another job wrote {path} while this one was writing, so this {what} was not "
                    "saved. Open the store again, and repeat the call."
                )
            check()
            _commit(scratch, draft, target)


def _version(target: Place) -> bytes | None:
    """Of a store. Its root lists its arrays, and each write of a cohort stamps one of those."""
    root = target / ROOT
    return root.read() if root.exists(strict=True) else None


def _begin(stack: ExitStack, target: Place, what: str) -> Scratch:
    try:
        scratch = stack.enter_context(Scratch(target).in_use())
        if target.local and target.exists():
            permissions.guard_scratch(Path(target.path), Path(scratch.place.path))
        return scratch
    except (OSError, NotImplementedError) as error:
        if not target.local and isinstance(error, OSError) and is_outage(error):
            raise
        cause = getattr(error, "strerror", None) or "that file system only reads"
        raise SoapError(f"Cannot write the {what} to {target}: {cause}.") from error


def _commit(scratch: Scratch, draft: Place, target: Place) -> None:
    if target.local:
        if target.exists():
            permissions.inherit(Path(target.path), Path(draft.path))
        _rename(Path(draft.path), Path(target.path))
    elif not draft.is_folder():
        draft.copy_to(target)
    else:
        _publish(scratch, draft, target)


def _rename(draft: Path, target: Path) -> None:
    if not target.exists() or (draft.is_file() and target.is_file()):
        draft.replace(target)
    elif not _exchange(draft, target):
        # Kept outside the scratch folder, so that a failure here cannot delete it.
        old = target.rename(f"{draft.parent}-replaced")
        try:
            draft.rename(target)
        except OSError:
            old.rename(target)
            raise
        old.rename(draft.parent / "old")


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, where the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    return swap is not None and swap(here, bytes(first), here, bytes(second), exchange) == 0


def _publish(scratch: Scratch, draft: Place, target: Place) -> None:
    """Object storage cannot rename. So the old store is copied aside, to be put back on failure."""
    old, names = scratch.place / "old", target.files()
    target.each(lambda name: (target / name).copy_to(old / name), names)
    advice = f"Its writing was interrupted. The new version is whole at {draft}; copy it here."
    scratch.precious = True
    try:
        _copy_over(draft, target, advice)
    except BaseException:
        if names:
            _copy_over(old, target, advice)
        else:
            target.empty()
        scratch.precious = False
        raise
    scratch.precious = False


def _copy_over(source: Place, target: Place, advice: str) -> None:
    """While the copy runs, the store's root says so."""
    root = {"zarr_format": 3, "node_type": "group", "attributes": {UNFINISHED: advice}}
    empty = {"kind": "inline", "must_understand": False, "metadata": {}}
    target.make_folder()
    (target / ROOT).write(json.dumps(root | {"consolidated_metadata": empty}).encode())
    target.empty(kept=ROOT)
    names = set(source.files())
    source.each(lambda name: (source / name).copy_to(target / name), names - {ROOT})
    if ROOT in names:
        (source / ROOT).copy_to(target / ROOT)
    else:  # a store of Zarr format 2 is being put back
        (target / ROOT).delete()
