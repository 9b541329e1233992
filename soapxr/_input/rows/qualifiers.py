"""Columns that nobody asked for, but that change what a test's results are, such as a specimen."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from soapxr._errors import listing
from soapxr._input.cells.text import TEXT, present
from soapxr._input.rows.batches import Batch
from soapxr._input.rows.choice import Tests
from soapxr._input.rows.report import Report
from soapxr._input.spec import CODE

QUALIFIER = "<qualifier>"  # begins the name of such a field
CHOOSE = "Pass where={{{0!r}: ...}} to choose one."


def tally(batch: Batch) -> None:
    """Count the results by test and by those fields, which are then done with."""
    rows, spec = batch.values, batch.spec
    if not (own := [name for name in rows if str(name).startswith(QUALIFIER)]):
        return
    measured = rows.reindex(columns=list(spec.measures)).notna().any(axis=1)
    tests = rows[CODE].map(Tests(spec).variable_of) if CODE in rows else ""
    for name in own:
        filled = set(present(pd.Series(rows[name].cat.categories, dtype=TEXT), spec.missing))
        pairs = pd.DataFrame({0: tests, 1: rows[name]})[measured].groupby([0, 1], observed=True)
        for (test, cell), count in pairs.size().items():
            key = f"{QUALIFIER}\0{batch.table.fields[name].column}\0{test}"
            batch.report.values[key, cell if cell in filled else ""] += int(count)
    batch.values = rows.drop(columns=own)


def tallied(report: Report) -> Iterator[tuple[str, str, dict[str, int]]]:
    """Each column and test, with the number of results that have each cell."""
    for key in dict.fromkeys(key for key, _ in report.values if key.startswith(QUALIFIER)):
        _, column, test = key.split("\0", 2)
        yield column, test, report.values_of(key)


def warn_if_mixed(column: str, test: str, cells: list[Any], remedy: str, report: Report) -> None:
    if len(cells) > 1:
        report.warn(
            f"The results of {test} were pooled although {column} is {listing(cells)}. "
            + remedy.format(column)
        )
