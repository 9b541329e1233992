"""A simulated cohort of any size, generated chunk by chunk.

Subjects come in fixed groups, each with its own random stream, so chunking cannot change the data.
Every group has each count equally often; its rows can therefore be found without generating any
other group.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.layout import NO_ROWS, new_cohort
from soapxr._core.ragged import offsets_of
from soapxr._types import Array

GROUP_ROWS = 2**15
TILT = 0.2  # turns the constant and the first cosine into a falling level and a contrast


def cosine_components(times: Array, count: int) -> Array:
    """(component, time), orthonormal over [0, 1]."""
    waves = np.ones((max(count, 2), len(times)))
    waves[1] = np.cos(np.pi * times)
    for k in range(2, count):
        waves[k] = 2 * waves[1] * waves[k - 1] - waves[k - 2]
    waves[1:] *= np.sqrt(2)
    cos, sin = np.cos(TILT), np.sin(TILT)
    waves[0], waves[1] = cos + sin * waves[1], cos * waves[1] - sin
    return waves[:count]


@dataclass(frozen=True)
class Simulation:
    seed: int
    fewest: int
    most: int
    means: tuple[float, ...]
    noise: float
    distribution: str

    @property
    def _cycle(self) -> Array:
        counts = np.arange(self.fewest, self.most + 1)
        return np.tile(counts, max(GROUP_ROWS // int(counts.sum()), 1))

    def _stream(self, group: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, group, purpose])

    def _counts(self, group: int) -> Array:
        return self._stream(group, 0).permutation(self._cycle)

    def _starts(self, group: int) -> Array:
        counts = self._counts(group)
        starts = offsets_of(counts)[:-1] + group * int(counts.sum())
        return np.where(counts > 0, starts, NO_ROWS)

    def _owners(self, group: int) -> Array:
        return np.repeat(self._starts(group) + (counts := self._counts(group)), counts)

    def _scores(self, group: int) -> Array:
        stream, rank = self._stream(group, 1), len(self.means)
        shape = len(self._cycle), rank
        gaussian = self.distribution == "gaussian"
        unit = stream.normal(size=shape) if gaussian else stream.exponential(size=shape) - 1
        return np.asarray(self.means + unit * 3 / np.arange(1, rank + 1))

    def _times(self, group: int) -> Array:
        counts = self._counts(group)
        owners = np.repeat(np.arange(len(counts)), counts)
        return np.asarray(np.sort(owners + self._stream(group, 2).random(len(owners))) - owners)

    def _values(self, group: int) -> Array:
        scores = np.repeat(self._scores(group).T, self._counts(group), axis=1)
        curves = (cosine_components(self._times(group), len(scores)) * scores).sum(axis=0)
        return np.asarray(curves + self.noise * self._stream(group, 3).normal(size=len(curves)))

    def cohort(self, n_subjects: int, chunk: int) -> xr.Dataset:
        subjects, rows, rank = len(self._cycle), int(self._cycle.sum()), len(self.means)
        groups, rest = divmod(n_subjects, subjects)
        n_rows = groups * rows + int(self._counts(groups)[:rest].sum())
        by_subject = partial(_lazy, subjects, n_subjects, max(chunk // 4, 1))
        by_row = partial(_lazy, rows, n_rows, chunk)
        variables = {
            "value": ("obs", by_row(self._values, float)),
            "true_scores": (("subject", "component"), by_subject(self._scores, float, rank)),
        }
        return new_cohort(
            pd.RangeIndex(n_subjects),
            by_subject(self._counts, np.int64),
            by_row(self._times, float),
            variables,
            rows=(by_subject(self._starts, np.int64), by_row(self._owners, np.int64)),
        ).assign_coords(component=np.arange(1, rank + 1))


def _lazy(
    per_group: int, length: int, chunk: int, make: Callable[[int], Array], dtype: Any, *width: int
) -> Any:
    chunks = da.core.normalize_chunks((chunk, *width), (length, *width))
    meta = np.zeros((0,) * len(chunks), dtype)
    return da.map_blocks(
        partial(_stretch, make, per_group, chunk, length), chunks=chunks, meta=meta
    )


def _stretch(
    make: Callable[[int], Array], per_group: int, chunk: int, length: int, block_id: Any = None
) -> Array:
    low = block_id[0] * chunk
    high, first = min(low + chunk, length), low // per_group
    parts = [make(group) for group in range(first, max(high - 1, low) // per_group + 1)]
    return np.concatenate(parts)[low - first * per_group : high - first * per_group]
