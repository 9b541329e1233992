"""From typed batches to rows fit for a cohort, with every loss accounted for.

The rows have the cohort's names. One without a measurement only describes its subject.
"""

from collections import Counter
from collections.abc import Container, Iterator

import pandas as pd

from soapxr._input.cells.numbers import bounds_in
from soapxr._input.cells.text import TEXT, as_text, normalised
from soapxr._input.cells.typed import Choice, Typed, typed_batches
from soapxr._input.rows import adam, losses
from soapxr._input.rows.censored import censored, flag_fields
from soapxr._input.rows.report import Report
from soapxr._input.spec import FAULT, LISTED, Field, Opener, Spec


def visit_rows(open_table: Opener, spec: Spec, report: Report) -> Iterator[pd.DataFrame]:
    """Of a table with a column for each variable."""
    fields = spec.visit | spec.measures | flag_fields(spec) | spec.own_constants
    table, fields = adam.opened(open_table, fields, spec)
    report.headers[table.name] = list(table.header)
    for typed in typed_batches(table, fields, spec):
        held = losses.held(typed, spec)
        typed = bounded(censored(typed, spec, report), spec, report)
        rows = validate(adam.counted(typed, spec, report), spec, report)
        yield losses.settled(held, rows, spec, report)


def bounded(typed: Typed, spec: Spec, report: Report) -> Typed:
    """With cells such as "> 89" at their bound or blank, as `inexact` says."""
    if spec.inexact in (None, "error"):
        return typed
    values, unreadable = typed.values, dict(typed.unreadable)
    for name, cells in typed.unreadable.items():
        if len(cells) and (column := typed.columns[name]).takes_bounds:
            bounds = bounds_in(normalised(as_text(cells)), column.decimal)
            unreadable[name] = cells.drop(bounds.index)
            fate = "blanked" if spec.inexact == "drop" else "kept"
            report.counts += Counter({f"cells_{fate}_inexact": len(bounds)})
            if fate == "kept":
                values = values.assign(**{name: values[name].fillna(bounds)})
    return typed._replace(values=values, unreadable=unreadable)


def validate(typed: Typed, spec: Spec, report: Report) -> pd.DataFrame:
    batch, source = typed.values, typed.source
    report.declare(typed.levels, typed.codes)
    if not any(cells.hasnans for _, cells in batch.items()):
        report.counts["rows_read"] += len(batch)
        return report.noted(batch, source)
    spoilt = pd.DataFrame(False, batch.index, batch.columns)
    for name, cells in typed.unreadable.items():
        if len(cells):
            spoilt.loc[cells.index, name] = True
            fault, example = typed.fault(name, cells.index[0])
            report.problem(fault, len(cells), example)

    known, values = batch.notna(), list(spec.measures)
    keep = (known | spoilt).any(axis=1)  # empty rows are not data
    describes = known["subject"] & known[batch.columns.intersection(list(spec.constants))].any(
        axis=1
    )
    measured = known[values].any(axis=1)
    report.counts["rows_read"] += int(keep.sum())
    for reason, lost, description in [
        ("missing_subject", ~known["subject"], "Rows with a missing subject id"),
        ("invalid_time", spoilt["time"], None),
        ("missing_time", ~known["time"] & describes & ~measured, None),  # baseline fields
        ("missing_time", ~known["time"], "Rows with a missing time"),
        ("invalid_value", spoilt[values].any(axis=1) & ~measured, None),
    ]:
        if count := int((lost := lost & keep).sum()):
            report.drop(reason, count)
            if description:
                report.problem(description, count, f"in row {lost.idxmax()} of {source}")
            keep &= ~lost
    if blanked := int(spoilt[keep].to_numpy().sum()):
        report.counts["cells_blanked_invalid"] += blanked
    if not keep.all():
        batch = batch.assign(time=batch["time"].where(keep))[keep | describes]
    return report.noted(batch, source)


def listed_rows(open_table: Opener, spec: Spec, report: Report) -> Iterator[pd.DataFrame]:
    """Of a subject table."""
    fields = {"subject": spec.listed_id}
    fields |= {name: spec.constants[name] for name in spec.listed}
    for rows in subject_rows(open_table, fields, spec, report):
        yield rows.assign(**{LISTED: True})


def subject_rows(
    open_table: Opener,
    fields: dict[str, Field],
    spec: Spec,
    report: Report,
    choose: Choice | None = None,
) -> Iterator[pd.DataFrame]:
    """What a table says of its subjects. A fault counts only if the subject has measurements."""
    for typed in typed_batches(open_table(fields), fields, spec, choose):
        typed = bounded(typed, spec, report)
        report.declare(typed.levels, typed.codes)
        yield described(typed.values, faults_of(typed, spec.constants), typed.source, report)


def faults_of(typed: Typed, names: Container[str]) -> pd.Series:
    """By row, a problem's description and an example on two lines."""
    faults = pd.Series(None, typed.values.index, TEXT)
    for name, cells in typed.unreadable.items():
        if name in names and len(cells):
            description, _ = typed.fault(name, cells.index[0])
            faults[cells.index] = f"{description}\nin {typed.source}"
            for row in cells.index[:100]:
                faults[row] = "\n".join(typed.fault(name, row))
    return faults


def described(rows: pd.DataFrame, faults: pd.Series, source: str, report: Report) -> pd.DataFrame:
    rows = rows.assign(**{FAULT: faults})[rows["subject"].notna()]
    if "time" in rows:  # which serves to find the earliest
        rows = rows.sort_values("time")
    return report.noted(rows.drop_duplicates(list(rows.columns.drop("time", "ignore"))), source)
