"""The first pass over a cohort: counts, ranges, a fingerprint and a random sample of subjects."""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from soapxr._cohort.watch import SUSPECT_ZEROS, warn_of_blank_chunks
from soapxr._core.block import SIDE, Block, content_keys
from soapxr._core.pseudorandom import scramble
from soapxr._driver.subsample import Subsample
from soapxr._engine.graph import Blocks
from soapxr._engine.load import Loaded
from soapxr._errors import SoapError
from soapxr._types import Array

SAMPLE_ROWS = 50  # a sample stops growing at this many observations per subject asked for


class Overview(NamedTuple):
    n_subjects: int  # that have a value
    n_values: int
    n_missing: int
    n_censored: Array  # below their limit, and above it
    lowest: Array  # of time and of the values
    highest: Array
    fingerprint: int
    blank: Counter[tuple[str, int]]
    drawn: Subsample

    @property
    def sample(self) -> Block:
        block: Block = self.drawn.parts[0]
        return block

    @property
    def complete(self) -> bool:
        return self.sample.n_subjects == self.n_subjects


def id_keys(ids: pd.Index, seed: int) -> Array:
    """A random number for each id, which it and the seed alone decide."""
    names = ids.to_numpy()
    names = names.astype(np.int64) if names.dtype.kind in "iu" else names
    salt = scramble(np.array([seed + 1], dtype=np.uint64))
    return scramble(pd.util.hash_array(names, categorize=False) + salt)


def random_order(ids: pd.Index, count: int, seed: int) -> Array:
    """Positions of the first `count` subjects in an order that ids and seed alone decide."""
    keys, positions = np.zeros(0, np.uint64), np.zeros(0, np.int64)
    for low in range(0, len(ids), 2**18):
        hashed = id_keys(ids[low : low + 2**18], seed)
        rivals = (
            np.flatnonzero(hashed <= keys.max()) if len(keys) == count else np.arange(len(hashed))
        )
        keys = np.concatenate([keys, hashed[rivals]])
        positions = np.concatenate([positions, low + rivals])
        if len(keys) > count:
            best = np.argpartition(keys, count)[:count]
            keys, positions = keys[best], positions[best]
    return positions[np.argsort(keys)]


def take_overview(
    blocks: Blocks, size: int, seed: int, fingerprint: bool = False
) -> tuple[Overview, pd.Index]:
    """The overview, with up to `size` subjects that have values as its sample; and their ids."""
    count = size + size // 4
    while True:
        candidates = random_order(blocks.ids, count, seed)
        task = partial(_overview, blocks.storage_positions(candidates), size, fingerprint)
        overview = blocks.reduce_loaded(task, partial(_merge, size))
        if not overview.n_values:
            raise SoapError(f"The cohort is empty: {blocks.variable} has no value that is not NaN.")
        full = overview.sample.n_subjects == size or len(overview.sample.time) >= SAMPLE_ROWS * size
        if full or count >= blocks.n_subjects:
            break
        count = max(2 * count, int(1.5 * size * blocks.n_subjects / overview.n_subjects))
    _report_blank_chunks(blocks, overview.blank)
    return overview, blocks.ids[candidates[overview.drawn.keys]]


def _overview(candidates: Array, size: int, fingerprint: bool, loaded: Loaded) -> Overview:
    block = loaded.block
    both = block.time, block.value
    overview = Overview(
        int(np.count_nonzero(block.counts)),
        len(block.time),
        loaded.n_missing,
        np.array([np.count_nonzero(block.columns.get(SIDE, 0) == side) for side in (-1, 1)]),
        np.array([data.min(initial=np.inf) for data in both]),
        np.array([data.max(initial=-np.inf) for data in both]),
        _fingerprint(block) if fingerprint else 0,
        loaded.blank,
        Subsample.of_candidates(candidates, loaded.span.first, block.counts > 0, block),
    )
    return _merge(size, [overview])


def _fingerprint(block: Block) -> int:
    """Depends on which values share a subject, but not on the order or the cutting of subjects."""
    subjects = content_keys(block)[block.counts > 0]
    columns = list(block.subject_columns.values())
    if block.changes.shape[1]:
        columns.append(block.by_subject(block.changes * np.cos(block.time)[:, None]))
    for column in columns:
        # Rounded, since how the cohort is cut moves the last bits of their standardisation.
        for numbers in (
            column[block.counts > 0].reshape(len(subjects), -1 if len(subjects) else 0).T
        ):
            subjects = scramble(subjects) + np.round(numbers * 1e4).astype(np.int64).view(np.uint64)
    return int(scramble(subjects).sum())


def _merge(size: int, parts: list[Overview]) -> Overview:
    drawn = Subsample.merged(size, [part.drawn for part in parts])
    # One very long subject must not crowd out the rest, so it counts as a twentieth at most.
    weights = np.minimum(drawn.parts[0].counts, max(SAMPLE_ROWS * size // 20, SAMPLE_ROWS))
    return Overview(
        sum(part.n_subjects for part in parts),
        sum(part.n_values for part in parts),
        sum(part.n_missing for part in parts),
        np.sum([part.n_censored for part in parts], axis=0),
        np.min([part.lowest for part in parts], axis=0),
        np.max([part.highest for part in parts], axis=0),
        sum(part.fingerprint for part in parts) % 2**64,
        sum((part.blank for part in parts), Counter()),
        drawn.take(np.flatnonzero(np.cumsum(weights) - weights < SAMPLE_ROWS * size)),
    )


def _report_blank_chunks(blocks: Blocks, blank: Counter[tuple[str, int]]) -> None:
    layout = blocks.loader
    whole: dict[str, list[int]] = {"time": [], "value": []}
    for (name, chunk), seen in sorted(blank.items()):
        length = (layout.time_chunk if name == "time" else layout.value_chunk) or 0
        if seen == min(length, layout.n_rows - chunk * length):
            whole[name] += [chunk] if name == "value" or seen >= SUSPECT_ZEROS else []
    if whole["time"]:
        raise SoapError(
            f"A whole chunk of time (number {whole['time'][0]}) is zero, which is how Zarr reads a "
            "missing chunk file. Restore the store, or store time as floats if the zeros are real."
        )
    if whole["value"]:
        warn_of_blank_chunks(blocks.variable, whole["value"])
