"""Writes that appear whole or not at all."""

import ctypes
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from soapxr._errors import SoapError
from soapxr._types import PathLike


def local_path(path: PathLike, what: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SoapError(f"The path of the {what} must be text or a Path, not {path!r}.")
    if "://" in (text := os.fspath(path)).removeprefix("file://"):
        raise SoapError(
            f"The {what} cannot be written to {text}: only a file system can replace it in one "
            "step. Write it to a local or mounted path, then copy it."
        )
    return Path(text.removeprefix("file://")).expanduser().resolve()


def check_target(path: PathLike, overwrite: bool, what: str, store: bool = True) -> Path:
    """Refuse to replace anything unasked, and a folder that is no Zarr store even if asked."""
    target = local_path(path, what)
    if target.exists() and not overwrite:
        raise SoapError(f"{path} already exists. Pass overwrite=True to replace it.")
    is_store = any((target / name).exists() for name in ("zarr.json", ".zgroup"))
    if target.is_dir() and any(target.iterdir()) and not (store and is_store):
        raise SoapError(f"{path} is a folder of other files, so it will not be replaced.")
    return target


@contextmanager
def replacing(path: PathLike, overwrite: bool, what: str, store: bool = True) -> Iterator[Path]:
    """Yield a path to write; on success it takes the target's place. Its folder is for scratch."""
    target = check_target(path, overwrite, what, store)
    scratch = target.with_name(f".{target.name}.partial-{uuid.uuid4().hex[:8]}")
    try:
        scratch.mkdir(parents=True)
    except OSError as error:
        raise SoapError(f"Cannot write the {what} to {path}: {error.strerror}.") from error
    try:
        draft = scratch / f"draft{target.suffix}"
        yield draft
        check_target(path, overwrite, what, store)
        if not target.exists() or (draft.is_file() and target.is_file()):
            draft.replace(target)
        elif not _exchange(draft, target):
            # Kept outside the scratch folder, so that a failure here cannot delete it.
            old = target.rename(scratch.with_name(f"{scratch.name}-replaced"))
            draft.rename(target)
            old.rename(scratch / "old")
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, where the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    return swap is not None and swap(here, bytes(first), here, bytes(second), exchange) == 0
