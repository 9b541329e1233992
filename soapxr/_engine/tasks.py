"""What `Blocks` runs on a worker, around its caller's own task."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from soapxr._cohort.watch import CHANGED
from soapxr._core.block import Block
from soapxr._engine.load import Loaded, Loader
from soapxr._errors import SoapError
from soapxr._types import Array

T = TypeVar("T")
Keep = Callable[[Block, Array], Block]


def itself(loaded: Loaded) -> Loaded:
    return loaded


def on_block(task: Callable[..., T], loaded: Loaded) -> T:
    return task(loaded.block, *loaded.others)


def by_subject(task: Callable[..., Array], keys: Array | None, loaded: Loaded) -> Array:
    return _blanked(on_block(partial(task, keys), loaded), loaded.left_out, slice(None))


def by_request(task: Callable[..., Array], subjects: Array, times: Array, loaded: Loaded) -> Array:
    return _blanked(on_block(partial(task, subjects, times), loaded), loaded.left_out, subjects)


def _blanked(result: Array, left_out: Array | None, subjects: Array | slice) -> Array:
    """Nothing is known of a subject that lacks a covariate."""
    return result if left_out is None else np.where(left_out[subjects, None], np.nan, result)


def without_ids(task: Callable[..., T], _: None, *blocks: Block) -> T:
    return task(*blocks)


def answered(task: Callable[..., T], loader: Loader, given: tuple[Any, ...], *stretches: Any) -> T:
    return task(*given, loader(*stretches))


def checked(task: Callable[[Loaded], T], loaded: Loaded) -> tuple[T, int]:
    return task(loaded), loaded.checksum


def combined(combine: Callable[[list[T]], T], parts: list[tuple[T, int]]) -> tuple[T, int]:
    return combine([result for result, _ in parts]), sum(checksum for _, checksum in parts)


def prepared(choose: Callable[[Block], tuple[Array, Any]], keep: Keep, loaded: Loaded) -> Loaded:
    mask, found = choose(loaded.block)
    return replace(loaded, block=keep(loaded.block, mask), rows=None, found=found)


def packed(choose: Callable[[Block], tuple[Array, Any]], loaded: Loaded) -> Loaded:
    """With an empty block, and the chosen rows as bits."""
    mask, found = choose(loaded.block)
    return replace(
        loaded, block=loaded.block.take(np.arange(0)), rows=np.packbits(mask), found=found
    )


def summarised(summarise: Callable[..., Any], loaded: Loaded) -> Loaded:
    empty, found = loaded.block.take(np.arange(0)), on_block(summarise, loaded)
    return replace(loaded, block=empty, others=(), rows=None, found=found)


def on_summary(
    summary: Callable[[Loaded], Loaded], task: Callable[[int, Any], T], loaded: Loaded
) -> T:
    return task(loaded.span.first, summary(loaded).found)


def streamed(
    task: Callable[[Loaded], T], loader: Loader, keep: Keep | None, chosen: Any, *stretches: Any
) -> T:
    loaded = loader(*stretches)
    if keep is not None:
        if chosen.checksum != loaded.checksum:
            raise SoapError(CHANGED)
        mask = np.unpackbits(chosen.rows, count=len(loaded.block.time)).view(bool)
        loaded = replace(loaded, block=keep(loaded.block, mask), rows=None)
    return task(loaded)


def scattered(task: Callable[..., list[Array]], low: int, high: int, loaded: Loaded) -> Array:
    """Each variable's results on its own rows, side by side."""
    results, start = on_block(task, loaded), loaded.span.low - low
    full = np.full((high - low, len(results), results[0].shape[1]), np.nan)
    for v, (rows, result) in enumerate(
        zip((loaded.rows, *loaded.other_rows), results, strict=True)
    ):
        full[slice(start, start + len(result)) if rows is None else rows + start, v] = result
    return full.reshape(high - low, len(results) * results[0].shape[1])
