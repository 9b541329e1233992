"""A block: some whole subjects' present values, as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from soapxr._cohort.ragged import offsets_of, ranges
from soapxr._types import Array


@dataclass(frozen=True)
class Block:
    """Subject i owns rows offsets[i]:offsets[i + 1], in time order. No value is NaN."""

    offsets: Array
    time: Array  # (row)
    value: Array  # (row)
    weight: Array | None = None  # (subject); None for equal weights

    @classmethod
    def join(cls, blocks: list[Block]) -> Block:
        def joined(name: str) -> Array:
            return np.concatenate([getattr(block, name) for block in blocks])

        weight = None if blocks[0].weight is None else joined("weight")
        return cls(offsets_of(joined("counts")), joined("time"), joined("value"), weight)

    @property
    def n_subjects(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> Array:
        return np.diff(self.offsets)

    @property
    def weights(self) -> Array:
        return np.ones(self.n_subjects) if self.weight is None else self.weight

    @property
    def owners(self) -> Array:
        """The subject of each row."""
        return np.repeat(np.arange(self.n_subjects), self.counts)

    @cached_property
    def order(self) -> Array:
        """The subjects that the vector kernel takes, in the order that it takes them."""
        from soapxr._kernels.rows import group_by_count

        return group_by_count(self.offsets)

    def rows_of(self, subjects: Array) -> Array:
        start = self.offsets[subjects]
        return ranges(start, self.offsets[subjects + 1] - start)

    def take(self, subjects: Array) -> Block:
        rows, counts = self.rows_of(subjects), self.offsets[subjects + 1] - self.offsets[subjects]
        weight = None if self.weight is None else self.weight[subjects]
        return Block(offsets_of(counts), self.time[rows], self.value[rows], weight)

    def keep(self, mask: Array) -> Block:
        """The same subjects with only the masked rows."""
        if mask.all():
            return self
        offsets = offsets_of(mask)[self.offsets]
        return replace(self, offsets=offsets, time=self.time[mask], value=self.value[mask])

    def with_values(self, value: Array) -> Block:
        return self if value is self.value else replace(self, value=value)

    def filled(self) -> Block:
        """Without the subjects that have no rows."""
        return self if self.counts.all() else self.take(np.flatnonzero(self.counts))

    def first(self, rows: int) -> Block:
        """The leading subjects, up to the one that brings so many rows; at least fifty."""
        count = max(int(np.searchsorted(self.offsets, rows)), 50)
        return self if count >= self.n_subjects else self.take(np.arange(count))

    def thinned(self, most: int) -> Block:
        """With about `most` rows of each longer subject, evenly picked."""
        if self.counts.max(initial=0) <= most:
            return self
        stride = np.ceil(self.counts / most).astype(np.int64)[self.owners]
        return self.keep((np.arange(len(self.time)) - self.offsets[self.owners]) % stride == 0)

    def by_subject(self, rows: Array, combine: np.ufunc = np.add) -> Array:
        """Each subject's sum of a number per row, or its maximum; zero where it has no rows."""
        result, filled = np.zeros((self.n_subjects, *rows.shape[1:])), self.counts > 0
        result[filled] = combine.reduceat(rows, self.offsets[:-1][filled], dtype=np.float64)
        return result
