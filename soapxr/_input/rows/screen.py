"""From typed batches to rows fit for a cohort, with every loss accounted for."""

from collections.abc import Callable, Iterator

import pandas as pd

from soapxr._input.cells.typed import Unreadable, typed_batches
from soapxr._input.rows.report import Report
from soapxr._input.spec import Field, Spec, Table

# One file or partition. Its batches have the cohort's names; a row without time only gives an
# origin.
Reader = Callable[[Report], Iterator[pd.DataFrame]]


def table_rows(
    open_table: Callable[[dict[str, Field]], Table], spec: Spec, report: Report
) -> Iterator[pd.DataFrame]:
    table = open_table(spec.fields)
    for batch, unreadable in typed_batches(table, spec.fields, spec):
        yield screen(batch, unreadable, spec, table.name, report)


def screen(
    batch: pd.DataFrame, unreadable: Unreadable, spec: Spec, source: str, report: Report
) -> pd.DataFrame:
    spoilt = pd.DataFrame(False, batch.index, batch.columns)
    for name, cells in unreadable.items():
        if len(cells):
            spoilt.loc[cells.index, name] = True
            what = "times" if name in ("time", "origin") else "values"
            column = spec.fields[name].column
            example = f"being {str(cells.iloc[0])[:60]!r} in row {cells.index[0]} of {source}"
            report.problem(
                f"Unreadable or infinite {what} in column {column!r}", len(cells), example
            )

    known, values = batch.notna(), [str(name) for name in spec.values]
    keep = (known | spoilt).any(axis=1)  # empty rows are not data
    report.counts["rows_read"] += int(keep.sum())
    for reason, lost, description in [
        ("missing_subject", ~known["subject"], "Rows with a missing subject id"),
        ("invalid_time", spoilt["time"], None),
        ("missing_time", ~known["time"], "Rows with a missing time"),
        ("invalid_value", spoilt[values].any(axis=1) & ~known[values].any(axis=1), None),
    ]:
        if count := int((lost := lost & keep).sum()):
            report.drop(reason, count)
            if description:
                report.problem(description, count, f"in row {lost.idxmax()} of {source}")
            keep &= ~lost
    if blanked := int(spoilt[keep].to_numpy().sum()):
        report.counts["cells_blanked_invalid"] += blanked
    return noted(batch if keep.all() else batch[keep], source, report)


def noted(batch: pd.DataFrame, source: str, report: Report) -> pd.DataFrame:
    """Record each column's kind. A column with nothing in it has none, and is left out."""
    batch = batch.dropna(axis=1, how="all")
    for name, dtype in batch.dtypes.items():
        kind = {"M": "dates", "m": "durations", "O": "text", "U": "text"}.get(dtype.kind, "numbers")
        zone = " with a time zone" if getattr(dtype, "tz", None) else ""
        report.kinds.setdefault((str(name), kind + zone), source)
    return batch
