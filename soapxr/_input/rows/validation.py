"""From typed batches to rows fit for a cohort, with every loss accounted for.

The rows have the cohort's names. One without a measurement only describes its subject.
"""

from collections.abc import Container, Iterable, Iterator

import numpy as np
import pandas as pd

from soapxr._input.cells.numbers import bounds_in
from soapxr._input.cells.series import gaps
from soapxr._input.cells.table import Opener
from soapxr._input.cells.text import TEXT, as_text, normalised
from soapxr._input.rows import losses
from soapxr._input.rows.batches import Batch, batches_of
from soapxr._input.rows.censored import read_limits
from soapxr._input.rows.report import Report
from soapxr._input.rows.schema import Schema
from soapxr._input.spec import FAULT, LISTED, Field
from soapxr._types import Array

Rows = Iterator[pd.DataFrame]


def visit_rows(
    schema: Schema, constants: dict[str, Field], open_table: Opener, report: Report
) -> Rows:
    """Of a table with a column for each variable."""
    table = schema.open(open_table, constants)
    report.headers.append(table.header)
    for batch in batches_of(table, report):
        held = losses.held(batch)
        read_limits(batch)
        read_bounds(batch)
        schema.tally(batch)
        rows = validate(batch)
        losses.settle(held, rows, table.spec, report)
        yield rows


def read_bounds(batch: Batch) -> None:
    """Put cells such as "> 89" at their bound or blank them, as `inexact` says."""
    if batch.spec.inexact in (None, "error"):
        return
    fate = "blanked" if batch.spec.inexact == "drop" else "kept"
    for name, cells in batch.unreadable.items():
        if len(cells) and batch.columns[name].takes_bounds:
            bounds = bounds_in(normalised(as_text(cells)), batch.decimal(name))
            batch.report.count(f"cells_{fate}_inexact", len(bounds))
            batch.fill(name, bounds if fate == "kept" else bounds * np.nan)


def validate(batch: Batch) -> pd.DataFrame:
    rows, spec, report = batch.values, batch.spec, batch.report
    if not any(gaps(cells).any() for _, cells in rows.items()):
        report.counts["rows_read"] += len(rows)
        return report.noted(rows, batch.table.name)
    known = {name: cells.notna().to_numpy() for name, cells in rows.items()}
    spoilt = {name: batch.spoilt(name) for name in batch.unreadable if name in rows}
    for name in spoilt:
        batch.blame(name, batch.unreadable[name].index)

    def any_of(masks: dict[str, Array], names: Iterable[str]) -> Array:
        found = [masks[name] for name in names if name in masks]
        return np.asarray(np.any([np.zeros(len(rows), bool), *found], axis=0))

    keep = any_of(known, rows) | any_of(spoilt, rows)  # empty rows are not data
    describes = known["subject"] & any_of(known, spec.constants)  # as baseline fields do
    measured = any_of(known, spec.measures)
    report.counts["rows_read"] += int(keep.sum())
    for reason, lost, description in [
        ("missing_subject", ~known["subject"], "Rows with a missing subject id"),
        ("invalid_time", spoilt["time"], None),
        ("missing_time", ~known["time"] & (describes | batch.table.by_form) & ~measured, None),
        ("missing_time", ~known["time"], "Rows with a missing time"),
        ("invalid_value", any_of(spoilt, spec.measures) & ~measured, None),
    ]:
        report.drop(reason, int((lost & keep).sum()))
        if description:
            batch.problem(description, lost & keep)
        keep &= ~lost
    report.count("cells_blanked_invalid", sum(int(cells[keep].sum()) for cells in spoilt.values()))
    if not keep.all():
        rows = rows.assign(time=rows["time"].where(keep))[keep | describes]
    return report.noted(rows, batch.table.name)


def listed_rows(fields: dict[str, Field], open_table: Opener, report: Report) -> Rows:
    """Of a subject table."""
    return (rows.assign(**{LISTED: True}) for rows in subject_rows(fields, open_table, report))


def subject_rows(fields: dict[str, Field], open_table: Opener, report: Report) -> Rows:
    """What a table says of its subjects. A fault counts only if the subject has measurements."""
    for batch in batches_of(open_table(fields), report):
        read_bounds(batch)
        yield described(batch, faults_of(batch, batch.spec.constants))


def faults_of(batch: Batch, names: Container[str]) -> pd.Series:
    """By row, a problem's description and an example on two lines."""
    faults = pd.Series(None, batch.values.index, TEXT)
    for name, cells in batch.unreadable.items():
        if name in names and len(cells):
            description, _ = batch.fault(name, cells.index[0])
            faults[cells.index] = f"{description}\nin {batch.table.name}"
            for row in cells.index[:100]:
                faults[row] = "\n".join(batch.fault(name, row))
    return faults


def described(batch: Batch, faults: pd.Series) -> pd.DataFrame:
    rows = batch.values.assign(**{FAULT: faults})[batch.values["subject"].notna()]
    if "time" in rows:  # which serves to find the earliest
        rows = rows.sort_values("time")
    rows = rows.drop_duplicates(list(rows.columns.drop("time", "ignore")))
    return batch.report.noted(rows, batch.table.name)
