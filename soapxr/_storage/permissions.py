"""A replacement on disk is as private as what it replaces."""

import os
import shutil
import stat
from contextlib import suppress
from pathlib import Path

from soapxr._errors import SoapError


def check_replaceable(store: Path) -> None:
    """Else the old rows could be moved aside but not deleted."""
    effective = os.access in os.supports_effective_ids
    for folder, _, _ in os.walk(store):
        if not os.access(folder, os.W_OK | os.X_OK, effective_ids=effective):
            raise SoapError(f"{folder} is write-protected, so {store.name} was not replaced.")


def guard_scratch(target: Path, scratch: Path) -> None:
    """While it is written, the draft is open only to those who can read the target."""
    _copy_access(target, scratch)
    mode = stat.S_IMODE(scratch.stat().st_mode)
    with suppress(PermissionError):
        scratch.chmod(mode | stat.S_IRWXU | (mode & 0o044) >> 2)


def inherit(target: Path, draft: Path) -> None:
    """Each path takes the access of its namesake, or else that of the root or its metadata."""
    a_file = next((each for each in target.glob("*") if each.is_file()), None)
    for path in [*draft.rglob("*"), draft]:
        namesake = target / path.relative_to(draft)
        if not namesake.exists() or namesake.is_dir() != path.is_dir():
            namesake = target if path.is_dir() else a_file or target
        _copy_access(namesake, path)


def _copy_access(source: Path, path: Path) -> None:
    """The owner and the group where that is allowed, the mode, and any access control list."""
    old, written = source.stat(), path.stat()
    if hasattr(os, "chown"):
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, *owner)
    with suppress(PermissionError):  # some mounts have no permissions
        shutil.copystat(source, path)
        os.utime(path, ns=(written.st_atime_ns, written.st_mtime_ns))
        mode = stat.S_IMODE(old.st_mode) | (stat.S_IRWXU if path.is_dir() > source.is_dir() else 0)
        path.chmod(mode if path.stat().st_gid == old.st_gid else mode & ~stat.S_IRWXG)
        return
    if path.stat().st_mode & ~old.st_mode & (stat.S_IRGRP | stat.S_IROTH):
        raise SoapError(f"Cannot make the new {source} as private as the old, so it was kept.")
