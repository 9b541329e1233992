"""A cohort to a Zarr store or a repository, and back."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from soapxr._cohort import repositories
from soapxr._cohort.arrays import create_arrays, fill_arrays
from soapxr._cohort.layout import with_storage_encoding
from soapxr._cohort.names import with_original_names, with_stored_names
from soapxr._cohort.roles import with_sides_as_coordinates, with_storable_sides
from soapxr._cohort.versions import READ_FROM, STALE, related, restamp, stamp_of, versions_of
from soapxr._errors import SoapError, ignoring
from soapxr._secrets import hiding_secrets, without_secrets
from soapxr._storage.place import ROOT, UNFINISHED, Place
from soapxr._storage.replacing import replacing
from soapxr._types import StorageOptions

CHUNKS = {"obs": 2**20, "subject": 2**18}


Write = Callable[[xr.Dataset], None]


@hiding_secrets()
def open_cohort(store: Any, options: StorageOptions) -> xr.Dataset:
    """From a path, a URL or an Icechunk repository."""
    if (repository := repositories.find(store, options)) is not None:
        return as_written(repositories.open_tip(repository))
    place = Place.of(store, options)
    ds: xr.Dataset = xr.open_zarr(**place.for_zarr)
    ds.encoding["source"] = str(place)
    return as_written(ds)


def as_written(ds: xr.Dataset) -> xr.Dataset:
    """Undo what a cohort needs in order to be stored."""
    return with_sides_as_coordinates(with_original_names(ds))


@contextmanager
def storing(
    store: Any,
    overwrite: bool,
    options: StorageOptions,
    sources: Sequence[xr.Dataset] = (),
    check: Callable[[], None] = lambda: None,
) -> Iterator[tuple[Place, Write]]:
    """Yield a folder for scratch files, and the function that writes the cohort.

    `sources` are the cohorts that it is merged from, and `check` can still refuse the commit.
    """
    # A cohort that is alone, and just as it was opened, may be an old version that is put back.
    derived = len(sources) > 1 or any(READ_FROM in ds.encoding for ds in sources)
    versions = versions_of(*sources) if derived else set()
    written: list[xr.Dataset] = []

    def prepared(ds: xr.Dataset) -> xr.Dataset:
        written.append(_prepared(ds))
        return written[0]

    if (repository := repositories.find(store, options)) is not None:
        address, current = "", sources if derived else ()
        with repositories.committing(store, repository, overwrite, current, check) as (folder, put):
            yield folder, lambda ds: put(prepared(ds))
    else:
        target = Place.of(store, options)
        address, stamps = str(target), {stamp for at, stamp in versions if _is_at(at, target)}

        def last_check() -> None:
            now, named = _stamp_at(target), stamps if target.exists(strict=True) else set()
            if (named | related(versions, now)) - {now}:
                raise SoapError(STALE.format(store))
            check()

        with replacing(store, overwrite, "cohort", options=options, check=last_check) as draft:
            grown = bool(stamps or related(versions, _stamp_at(target)))
            yield draft.parent, lambda ds: _write_cohort(prepared(ds), draft, target, grown)
        _consolidate_parents(target)
    if derived and len(sources) == 1:  # it is now that store's content, and may be added to again
        sources[0].encoding[READ_FROM] = {(address, stamp_of(written[0]))}


def _is_at(source: str, target: Place) -> bool:
    if target.local:
        return os.path.realpath(source.removeprefix("file://")) == os.path.realpath(target.path)
    ours, theirs = (url.replace(":///", "://") for url in (str(target), without_secrets(source)))
    return ours == theirs.rstrip("/")


def _metadata(node: Place) -> dict[str, Any]:
    return dict(json.loads((node / ROOT).read())) if (node / ROOT).exists(strict=True) else {}


def _consolidate_parents(target: Place) -> None:
    """If the cohort is a group of a larger store, whose roots would still describe the old one."""
    import zarr

    while (target := target.parent).name and (target / ROOT).exists():
        if _metadata(target).get("consolidated_metadata"):
            with ignoring("Consolidated metadata"):
                zarr.consolidate_metadata(zarr.open_group(**target.for_zarr, mode="r+").store)


def _copy_groups(target: Place, draft: Place) -> None:
    """Adding rows to a cohort keeps what else its store holds, such as results or a model."""
    for child in target.children():
        if _metadata(child).get("node_type") == "group":
            names = [f"{child.name}/{name}" for name in child.files()]
            target.each(lambda name: (target / name).copy_to(draft / name), names)


def _stamp_at(target: Place) -> Any:
    try:
        return _metadata(target / "row_owner").get("fill_value")
    except (FileNotFoundError, ValueError):  # it is damaged, or another job is replacing it
        return None


def _prepared(ds: xr.Dataset) -> xr.Dataset:
    ds = with_stored_names(with_storable_sides(ds.drop_encoding().chunk(CHUNKS)))
    for variable in ds.variables.values():
        if variable.chunks and variable.dtype.kind in "OU":  # Zarr can write this kind lazily
            variable.data = variable.data.astype(np.dtypes.StringDType())
    for name, variable in with_storage_encoding(ds).variables.items():
        if name == "subject":
            variable.encoding["chunks"] = (min(CHUNKS["subject"], variable.size),)
        elif variable.dims in (("obs",), ("subject",)):
            # Whatever the cohort's size, so that a reader of an earlier version gets as far as our
            # own check, and does not fail to decode a chunk.
            variable.encoding["chunks"] = (CHUNKS[str(variable.dims[0])],)
    return ds


def _write_cohort(ds: xr.Dataset, draft: Place, target: Place, grown: bool) -> None:
    import zarr

    restamp(ds, _stamp_at(target))
    unfinished = ds.assign_attrs({UNFINISHED: "Its writing was interrupted. Write it again."})
    create_arrays(unfinished, **draft.for_zarr)
    fill_arrays(draft.parent, ds, **draft.for_zarr)
    group = zarr.open_group(**draft.for_zarr, mode="r+", use_consolidated=False)
    if grown and target.is_store():
        _copy_groups(target, draft)
    del group.attrs[UNFINISHED]
    with ignoring("Consolidated metadata"):
        zarr.consolidate_metadata(group.store)
