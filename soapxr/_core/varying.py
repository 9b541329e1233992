"""Covariates that change over time. The last recorded value holds until the next record."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from soapxr._core.block import CHANGES, Block
from soapxr._types import Array

RECORDED = "recorded"  # (row, covariate) of a block's records: the values behind their CHANGES
PACE = "pace"  # (row, term) of records: how fast their CHANGES advance, as an age's do


def in_force(every: Block, recorded: Array) -> Array:
    """For each row, the row whose record holds at its time; -1 before the subject's first.

    A row with a record of its own keeps that, whatever other rows of that time say.
    """
    own = np.arange(len(recorded))
    if recorded.all():
        return own
    latest = np.maximum.accumulate(np.where(recorded, own, -1))
    if (tied := every.tied).any():
        ends = np.flatnonzero(np.diff(every.visits, append=np.inf) != 0)
        latest[tied] = latest[ends[np.searchsorted(ends, own[tied])]]
    latest[latest < every.offsets[every.owners]] = -1
    return np.where(recorded, own, latest)


def carried_forward(every: Block, columns: Sequence[Array], paces: Array) -> Array:
    """(row, covariate) from each one's records, which are NaN where there is none."""
    parts = []
    for own, pace in zip(columns, paces, strict=True):
        if not (recorded := ~np.isnan(own)).all():
            sources = in_force(every, recorded)
            own = np.where(sources < 0, np.nan, own[sources])
            own += pace * (every.time - every.time[sources]) if pace else 0
        parts.append(own)
    return np.column_stack(parts)


def with_changes(block: Block, terms: Array, records: Block | None, averaged: Array) -> Block:
    """Add each subject's mean of the varying `terms` to its own, and keep the rest by row.

    The means of those that are `averaged` are also terms of their own, which come before.
    The CHANGES of the `records` come as whole terms too.
    """
    first, filled = np.zeros((block.n_subjects, terms.shape[1])), block.counts > 0
    if records is not None:
        known = records.counts > 0
        first[known] = records.changes[records.offsets[:-1][known]]
    first[filled] = terms[block.offsets[:-1][filled]]
    # From the first value, so that a subject without a change gets exact zeros.
    changes = terms - np.repeat(first, block.counts, axis=0)
    shift = block.by_subject(changes) / np.maximum(block.counts, 1)[:, None]
    changes -= np.repeat(shift, block.counts, axis=0)
    mean = np.nan_to_num(first + shift)
    if records is not None:
        records = records.with_columns(**{CHANGES: records.changes - mean[records.owners]})
    whole = np.hstack([*([] if block.terms is None else [block.terms]), mean[:, averaged], mean])
    return replace(block.with_columns(**{CHANGES: changes}), terms=whole, records=records)


def records_of(every: Block, values: Array, terms: Array, pace: Array | None) -> Block:
    """The rows from which something new holds. A level that the fit never saw is NaN."""
    new = np.diff(every.owners, prepend=-1) != 0
    new[1:] |= (values[1:] != values[:-1]).any(axis=1)
    columns = {CHANGES: np.where(np.isfinite(terms), terms, np.nan), RECORDED: values}
    if pace is not None:
        new[:], columns[PACE] = True, np.where(np.isfinite(pace), pace, 0)
    rows = Block(every.offsets, every.time, every.time, columns=columns)
    return rows.keep(new & ~np.isnan(values).any(axis=1))


def changes_at(
    records: Block, subjects: Array, times: Array, column: str = CHANGES, paces: Array | float = 0.0
) -> Array:
    """(request, term). Before a subject's first record, that record stands in.

    The CHANGES advance at their own PACE, and another column at the `paces` given.
    """
    first, end = records.offsets[subjects], records.offsets[subjects + 1]
    rows = np.maximum(np.searchsorted(records.visits, subjects + 1j * times, "right") - 1, first)
    rows = np.where(first < end, rows, -1)
    found = np.pad(records.columns[column], [(0, 1), (0, 0)])[rows]
    if column == CHANGES and PACE in records.columns:
        paces = changes_at(records, subjects, times, PACE)
    if np.any(paces):
        found += paces * (times - np.append(records.time, 0)[rows])[:, None]
    return np.asarray(found)
