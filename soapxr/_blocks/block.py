"""A block: some whole subjects' present values, as plain arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._cohort.ragged import offsets_of, ranges
from soapxr._types import Array


class Block(NamedTuple):
    """Subject i owns rows offsets[i]:offsets[i + 1], in time order. No value is NaN."""

    offsets: Array
    time: Array
    value: Array
    order: Array  # the subjects that have values, in the order the vector kernel takes them

    @classmethod
    def build(cls, offsets: Array, time: Array, value: Array) -> Block:
        from soapxr._kernels.rows import group_by_count

        return cls(offsets, time, value, group_by_count(offsets))

    @classmethod
    def join(cls, blocks: list[Block]) -> Block:
        counts, time, value = zip(*((b.counts, b.time, b.value) for b in blocks), strict=True)
        offsets = offsets_of(np.concatenate(counts))
        return cls.build(offsets, np.concatenate(time), np.concatenate(value))

    @property
    def n_subjects(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> Array:
        return np.diff(self.offsets)

    @property
    def owners(self) -> Array:
        """The subject of each row."""
        return np.repeat(np.arange(self.n_subjects), self.counts)

    def take(self, subjects: Array) -> Block:
        start = self.offsets[subjects]
        counts = self.offsets[subjects + 1] - start
        rows = ranges(start, counts)
        return Block.build(offsets_of(counts), self.time[rows], self.value[rows])

    def keep(self, mask: Array) -> Block:
        """The same subjects with only the masked rows."""
        return Block.build(offsets_of(mask)[self.offsets], self.time[mask], self.value[mask])
