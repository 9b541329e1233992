"""Time-varying covariates: their records are read apart from the results, and then join them."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from soapxr._cohort.timescale import TimeScale
from soapxr._cohort.varying import blank, is_blank, shared_within, visits_of
from soapxr._errors import listing
from soapxr._input.cells.typed import Typed, typed_batches
from soapxr._input.rows import clock
from soapxr._input.rows.report import Report
from soapxr._input.rows.validation import bounded
from soapxr._input.spec import Field, Opener, Spec
from soapxr._types import Array

Columns = dict[str, Array]


def change_rows(
    fields: dict[str, Field],
    adapt: Callable[[Typed, Report], Typed] | None,
    open_table: Opener,
    spec: Spec,
    report: Report,
) -> Iterator[pd.DataFrame]:
    """The rows that record a covariate, whatever their test, and with or without a result."""
    for typed in typed_batches(open_table(fields), fields, spec):
        names = [name for name in spec.time_varying if name in typed.values]
        typed = bounded(typed, spec, report)
        report.declare(typed.levels, typed.codes)
        for name in names:
            if len(cells := typed.unreadable[name]):
                description, example = typed.fault(name, cells.index[0])
                report.problem(description, len(cells), example)
                report.counts["cells_blanked_invalid"] += len(cells)
        typed = typed._replace(values=typed.values[typed.values[names].notna().any(axis=1)])
        if adapt:
            index, unreadable = typed.values.index, typed.unreadable
            unreadable = {name: x[x.index.isin(index)] for name, x in unreadable.items()}
            with report.only_problems() as aside:
                typed = adapt(typed._replace(unreadable=unreadable), aside)
        rows = typed.values[["subject", "time", *names]]
        if (lost := rows["subject"].isna() | rows["time"].isna()).any():
            description = "Rows that give a time-varying covariate without a subject id or a time"
            report.problem(
                description, int(lost.sum()), f"in row {lost.idxmax()} of {typed.source}"
            )
            report.counts["cells_blanked_invalid"] += int(rows[names][lost].count().sum())
        yield report.noted(rows[~lost].drop_duplicates(), typed.source)


def in_force(
    owners: Array, time: Array, cells: Columns, seen: Array, scale: TimeScale, spec: Spec
) -> Array:
    """Which records matter to the window: those in it, and each covariate's last one before it.

    `seen` are the subjects of the results in the window.
    """
    inside = clock.in_window(time, scale, spec)
    before = ~inside & clock.in_window(time, scale, replace(spec, window=(None, spec.window[1])))
    before &= np.isin(owners, np.append(seen, owners[inside]))
    for column in cells.values():
        rows = np.flatnonzero(before & ~is_blank(column))
        last = pd.Series(time[rows]).groupby(owners[rows]).transform("max").to_numpy()
        inside[rows[time[rows] == last]] = True
    return inside


def with_changes(
    results: tuple[Array, Array, list[Array]],
    changes: tuple[Array, Array, Columns],
    ids: pd.Index,
    report: Report,
) -> tuple[Array, Array, list[Array], Columns]:
    """Each is owners, times and columns. A record at a time without results gets a row."""
    count, extra = len(results[0]), len(changes[0])
    owners, time = np.append(results[0], changes[0]), np.append(results[1], changes[1])
    order = np.lexsort((time, owners))
    owners, time = owners[order], time[order]
    visits = visits_of(owners, time)
    kept = (order < count) | (np.diff(visits, prepend=-1) > 0)
    report.counts += Counter(rows_added_for_covariates=int(kept.sum()) - count)
    covariates = {}
    for name, column in changes[2].items():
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
        covariates[name] = shared[kept]
    values = [np.append(column, np.full(extra, np.nan))[order[kept]] for column in results[2]]
    return owners[kept], time[kept], values, covariates
