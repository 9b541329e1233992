"""Time-varying covariates: their records are read apart from the results, and then join them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from soapxr._cohort.timescale import TimeScale
from soapxr._cohort.varying import blank, is_blank, shared_within, visits_of
from soapxr._errors import listing
from soapxr._input.cells.table import Opener
from soapxr._input.rows import clock
from soapxr._input.rows.batches import batches_of
from soapxr._input.rows.report import Report
from soapxr._input.rows.schema import Schema
from soapxr._input.rows.validation import Rows, read_bounds
from soapxr._input.spec import Field
from soapxr._types import Array


class Records(NamedTuple):
    """Rows in the order of their subjects, who go by number, and of their times."""

    owners: Array
    time: Array
    cells: dict[str, Array]

    def only(self, rows: Array) -> "Records":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        cells = {name: column.take(rows) for name, column in self.cells.items()}
        return Records(self.owners.take(rows), self.time.take(rows), cells)


def change_rows(
    schema: Schema, fields: dict[str, Field], open_table: Opener, report: Report
) -> Rows:
    """The rows that record a covariate, whatever their test, and with or without a result."""
    for batch in batches_of(open_table(fields), report):
        names = [name for name in schema.spec.time_varying if name in batch.values]
        read_bounds(batch)
        for name in names:
            report.count("cells_blanked_invalid", batch.blame(name, batch.unread(name).index))
        batch.keep(batch.values[names].notna().any(axis=1))
        with report.only_problems() as aside:
            schema.adapt(batch := replace(batch, report=aside))
        rows = batch.values[["subject", "time", *names]]
        if (lost := rows["subject"].isna() | rows["time"].isna()).any():
            description = "Rows that give a time-varying covariate without a subject id or a time"
            report.problem(description, int(lost.sum()), f"in {batch.place(lost)}")
            report.counts["cells_blanked_invalid"] += int(rows[names][lost].count().sum())
        yield report.noted(rows[~lost].drop_duplicates(), batch.table.name)


def in_force(
    changes: Records, seen: Array, scale: TimeScale, window: tuple[object, object]
) -> Array:
    """Which records matter to the window: those in it, and each covariate's last one before it.

    `seen` are the subjects of the results in the window.
    """
    owners, time, cells = changes
    inside = clock.in_window(time, scale, window)
    before = ~inside & clock.in_window(time, scale, (None, window[1]))
    before &= np.isin(owners, np.append(seen, owners[inside]))
    for column in cells.values():
        rows = np.flatnonzero(before & ~is_blank(column))
        last = pd.Series(time[rows]).groupby(owners[rows]).transform("max").to_numpy()
        inside[rows[time[rows] == last]] = True
    return inside


def with_changes(results: Records, changes: Records, ids: pd.Index, report: Report) -> Records:
    """A record at a time without results gets a row."""
    count, extra = len(results.time), len(changes.time)
    owners, time = np.append(results.owners, changes.owners), np.append(results.time, changes.time)
    order = np.lexsort((time, owners))
    owners, time = owners[order], time[order]
    visits = visits_of(owners, time)
    kept = (order < count) | (np.diff(visits, prepend=-1) > 0)
    report.count("rows_added_for_covariates", int(kept.sum()) - count)
    gap, rows = np.full(extra, np.nan), order[kept]
    joined = {name: np.append(column, gap)[rows] for name, column in results.cells.items()}
    for name, column in changes.cells.items():
        cells = np.append(blank(column.dtype, count), column)[order]
        shared, others = shared_within(visits, cells)
        if len(others):
            row, clashes = others[0], np.unique(visits[others])
            report.problem(
                f"Times at which a subject has two values of {name}",
                len(clashes),
                f"being {listing([shared[row], cells[row]])} for subject "
                f"{listing(ids[owners[[row]]])} at time {time[row]}",
            )
            report.counts["cells_blanked_invalid"] += len(clashes)
            shared[np.isin(visits, clashes)] = blank(shared.dtype, 1)
        joined[name] = shared[kept]
    return Records(owners[kept], time[kept], joined)
