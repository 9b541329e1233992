"""A block: some whole subjects' present values, as plain arrays."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from soapxr._core.pseudorandom import golden_sequence, scramble
from soapxr._core.ragged import offsets_of, ranges
from soapxr._types import Array

# Columns by row. A censored row's value is its limit, until it has added noise: see `observations`.
SIDE = "side"  # -1 or 1 where the real value lies below or above the limit; else 0
ADDED_NOISE = "added_noise"
WIDTH = "width"  # how far above its limit a value can lie; 0 where it has no second limit
COUNT = "count"  # the events, of a row that is a count; else -1
EXPOSURE = "exposure"  # of a count, as it was recorded
CHANGES = "changes"  # (row, term): the last terms, which vary in time, less the subject's `terms`


@dataclass(frozen=True)
class Block:
    """Subject i owns rows offsets[i]:offsets[i + 1], in time order. No value is NaN."""

    offsets: Array
    time: Array  # (row)
    value: Array  # (row)
    weight: Array | None = None  # (subject); None for equal weights
    terms: Array | None = None  # (subject, term): the covariates, standardised
    columns: Mapping[str, Array] = field(default_factory=dict)  # (row) each; they follow their rows
    cluster: Array | None = None  # (subject): a random key in [0, 1) that its label decides
    outcome: Array | None = None  # (subject, column): see `_survival.outcome`
    records: Block | None = None  # the CHANGES that hold from each time on; only results have them
    covariates: Array | None = None  # (subject, covariate): the values behind `terms`, if needed

    @classmethod
    def join(cls, blocks: list[Block]) -> Block:
        def joined(name: str) -> Array:
            return np.concatenate([getattr(block, name) for block in blocks])

        by_subject = {name: joined(name) for name in blocks[0].subject_columns}
        by_row = {k: np.concatenate([b.columns[k] for b in blocks]) for k in blocks[0].columns}
        offsets, records = offsets_of(joined("counts")), [b.records for b in blocks if b.records]
        whole = cls.join(records) if records else None
        rows = joined("time"), joined("value")
        return cls(offsets, *rows, columns=by_row, records=whole, **by_subject)

    def _part(self, offsets: Array, rows: Array | slice, subjects: Array | slice) -> Block:
        by_subject = {name: column[subjects] for name, column in self.subject_columns.items()}
        by_row = {name: column[rows] for name, column in self.columns.items()}
        records = self.records and self.records.take(np.arange(self.n_subjects)[subjects])
        kept = self.time[rows], self.value[rows]
        return Block(offsets, *kept, columns=by_row, records=records, **by_subject)

    def with_columns(self, **columns: Array) -> Block:
        return replace(self, columns={**self.columns, **columns})

    @property
    def subject_columns(self) -> dict[str, Array]:
        columns = {
            name: getattr(self, name)
            for name in ("weight", "terms", "cluster", "outcome", "covariates")
        }
        return {name: column for name, column in columns.items() if column is not None}

    @property
    def n_subjects(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def counts(self) -> Array:
        return np.asarray(self.offsets[1:] - self.offsets[:-1])

    @property
    def weights(self) -> Array:
        return np.ones(self.n_subjects) if self.weight is None else self.weight

    @property
    def sides(self) -> Array:
        return self.columns[SIDE] if SIDE in self.columns else np.zeros(len(self.time), np.int8)

    @property
    def widths(self) -> Array:
        return self.columns[WIDTH] if WIDTH in self.columns else np.zeros(len(self.time))

    @property
    def events(self) -> Array:
        return self.columns[COUNT] if COUNT in self.columns else np.full(len(self.time), -1.0)

    @property
    def is_censored(self) -> bool:
        """Whether some of its values are limits."""
        return SIDE in self.columns and ADDED_NOISE not in self.columns and bool(self.sides.any())

    @property
    def added_noise(self) -> Array:
        """Empty if there is none."""
        return self.columns.get(ADDED_NOISE, np.zeros(0))

    @property
    def changes(self) -> Array:
        return self.columns.get(CHANGES, np.zeros((len(self.time), 0)))

    @property
    def owners(self) -> Array:
        """The subject of each row."""
        return np.arange(self.n_subjects).repeat(self.counts)

    @property
    def followed(self) -> Array:
        """For each row but the last, whether the next is of the same subject."""
        result = np.ones(len(self.time) + 1, bool)
        result[self.offsets] = False
        return result[1:-1]

    @property
    def visits(self) -> Array:
        """(subject, time) of each row as one complex number, which sorts as the rows do."""
        return np.asarray(self.owners + 1j * self.time)

    @property
    def tied(self) -> Array:
        """The rows that share their time with another of their subject's."""
        same = self.followed & (self.time[1:] == self.time[:-1])
        return np.asarray(np.append(same, False) | np.append(False, same))[: len(self.time)]

    def with_sorted_ties(self, key: Array | None = None) -> Block:
        """With each visit's rows in the order of a key, by default their values."""
        order, rows = np.arange(len(self.time)), np.flatnonzero(self.tied)
        key = self.value if key is None else key
        keys = self.sides, key, self.time, self.owners
        order[rows] = rows[np.lexsort([each[rows] for each in keys])]
        return self._part(self.offsets, order, slice(None))

    def visit_means(self) -> tuple[Block, Array]:
        """With one row for each visit, and how many values each of those is the mean of."""
        first = np.diff(self.visits, prepend=-1) != 0
        starts = np.flatnonzero(first)
        counts = np.diff(starts, append=len(first))
        return self.keep(first).with_values(np.add.reduceat(self.value, starts) / counts), counts

    @cached_property
    def order(self) -> Array:
        """The subjects that the vector kernel takes, in the order that it takes them."""
        from soapxr._kernels.rows import group_by_count

        return group_by_count(self.offsets)

    def rows_of(self, subjects: Array) -> Array:
        start = self.offsets[subjects]
        return ranges(start, self.offsets[subjects + 1] - start)

    def take(self, subjects: Array) -> Block:
        counts = self.offsets[subjects + 1] - self.offsets[subjects]
        return self._part(offsets_of(counts), self.rows_of(subjects), subjects)

    def keep(self, mask: Array) -> Block:
        """The same subjects with only the masked rows."""
        if not (lost := len(mask) - np.count_nonzero(mask)):
            return self
        if 16 * lost > len(mask):
            return self._part(offsets_of(mask)[self.offsets], mask, slice(None))
        ends = np.searchsorted(self.offsets, np.flatnonzero(~mask), "right")  # quicker, for few
        before = np.bincount(ends, minlength=len(self.offsets)).cumsum()
        return self._part(self.offsets - before, mask, slice(None))

    def with_values(self, value: Array) -> Block:
        return self if value is self.value else replace(self, value=value)

    def filled(self) -> Block:
        """Without the subjects that have no rows."""
        return self if self.counts.all() else self.take(np.flatnonzero(self.counts))

    def first(self, rows: int, fewest: int = 50) -> Block:
        """The leading subjects, up to the one that brings so many rows; at least `fewest`."""
        count = max(int(np.searchsorted(self.offsets, rows)), fewest)
        return self if count >= self.n_subjects else self.take(np.arange(count))

    def shuffled(self) -> Block:
        """In an order that the rows alone decide, of which every start is spread like the whole.

        Every subject must have a row. Ids, units and rounding do not change the order. Replicates
        are shuffled too, or whatever picks some rows would favour the low or the high ones.
        """
        first, last, block = self.offsets[:-1], self.offsets[1:] - 1, self.with_sorted_ties()
        ranked = np.lexsort(
            (block.time[last], block.time[first], block.value[last], block.value[first])
        )
        block = block.take(ranked[np.argsort(golden_sequence(self.n_subjects))])
        return block.with_sorted_ties(np.random.default_rng(0).random(len(self.time)))

    def parts(self, most: int) -> Iterator[Block]:
        """Runs of at most so many subjects."""
        return map(self.between, pairwise([*range(0, self.n_subjects, most), self.n_subjects]))

    def runs(self, rows: int) -> Iterator[Block]:
        """Runs of subjects, with up to about so many rows in each."""
        if len(self.time) <= rows and self.n_subjects:
            return iter([self])
        count = -(-len(self.time) // rows) or 1
        cuts = np.searchsorted(self.offsets, np.arange(count) * len(self.time) // count)
        return map(self.between, pairwise(sorted({*cuts.tolist(), self.n_subjects})))

    def between(self, ends: tuple[int, int]) -> Block:
        offsets = self.offsets[ends[0] : ends[1] + 1]
        return self._part(offsets - offsets[0], slice(offsets[0], offsets[-1]), slice(*ends))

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


def content_keys(block: Block) -> Array:
    """A random number for each subject that its rows alone decide; zero if it has none."""
    rows = scramble(scramble(block.time.view(np.uint64)) + block.value.view(np.uint64))
    if SIDE in block.columns:
        rows += block.sides.astype(np.uint64) * (rows >> np.uint64(7))
    keys = np.zeros(block.n_subjects, np.uint64)
    keys[block.counts > 0] = np.add.reduceat(rows, block.offsets[:-1][block.counts > 0])
    return keys
