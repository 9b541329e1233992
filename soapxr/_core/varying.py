"""Covariates that change over time. The last recorded value holds until the next record."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from soapxr._core.block import CHANGES, Block
from soapxr._types import Array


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


def carried_forward(every: Block, terms: Sequence[Array]) -> Array:
    """(row, term) from each covariate's records, which are NaN where there is none."""
    parts = []
    for own in terms:
        if not (recorded := ~np.isnan(own[:, 0])).all():
            sources = in_force(every, recorded)
            own = np.where(sources[:, None] < 0, np.nan, own[sources])
        parts.append(own)
    return np.hstack(parts)


def with_changes(block: Block, terms: Array, records: Block | None) -> Block:
    """Add each subject's mean of the varying `terms` to its own, and keep the rest by row.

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
    whole = mean if block.terms is None else np.hstack([block.terms, mean])
    return replace(block.with_columns(**{CHANGES: changes}), terms=whole, records=records)


def records_of(every: Block, terms: Array) -> Block:
    """The rows from which something new holds. A level that the fit never saw is NaN."""
    new = np.diff(every.owners, prepend=-1) != 0
    new[1:] |= (terms[1:] != terms[:-1]).any(axis=1)
    columns = {CHANGES: np.where(np.isfinite(terms), terms, np.nan)}
    rows = Block(every.offsets, every.time, every.time, columns=columns)
    return rows.keep(new & ~np.isnan(terms).any(axis=1))


def changes_at(records: Block, subjects: Array, times: Array) -> Array:
    """(request, term). Before a subject's first record, that record stands in."""
    first, end = records.offsets[subjects], records.offsets[subjects + 1]
    rows = np.maximum(np.searchsorted(records.visits, subjects + 1j * times, "right") - 1, first)
    padded = np.vstack([records.changes, np.zeros((1, records.changes.shape[1]))])
    return np.asarray(padded[np.where(first < end, rows, -1)])
