"""How many of each variable's results a table held, and how many of them could be used.

Counting before and after every check notices a heavy loss, whatever its cause.
"""

from collections import Counter

import numpy as np
import pandas as pd

from soapxr._input.cells.numbers import BOUND, NO_LIMIT
from soapxr._input.cells.series import counted, gaps
from soapxr._input.cells.text import distinct, matching, present
from soapxr._input.rows.batches import Batch
from soapxr._input.rows.choice import Tests
from soapxr._input.rows.report import Report
from soapxr._input.spec import CODE, VALUE, VARIABLE, WRITTEN, Spec
from soapxr._types import Array


def held(batch: Batch, tests: Tests | None = None) -> Counter[str]:
    """The cells that are not empty, whether or not they can be read. A long table needs `tests`."""
    rows, spec = batch.values, batch.spec
    if not spec.measures:
        return Counter({"": int(rows.notna().any(axis=1).sum())})
    if tests is None:
        return Counter({name: _count(batch.filled(name)) for name in spec.measures})
    filled, found = batch.filled(VALUE), Counter[str]()
    if WRITTEN in rows and not filled.all():
        texts, places = distinct(rows[WRITTEN])
        limits = matching(texts, NO_LIMIT if spec.sides else f"{BOUND}.*")
        words = present(texts[~limits], spec.missing)
        _note_words(batch, rows[np.isin(places, words.index) & ~filled], tests)
        filled = filled | limits[places]
    for code, count in _counts(batch.labels(CODE), filled).items():
        found[tests.variable_of(code) or ""] += count
    return found


def _note_words(batch: Batch, rows: pd.DataFrame, tests: Tests) -> None:
    """Count the texts that stand in place of a number, and give no limit."""
    if CODE in rows:
        counts, first = rows[CODE].value_counts(), rows.drop_duplicates(CODE)
        for row, code, text in zip(first.index, first[CODE], first[WRITTEN], strict=True):
            batch.report.words[name := tests.variable_of(code) or ""] += int(counts[code])
            example = f"{text[:60]!r} in row {row} of {batch.table.name}"
            batch.report.examples.setdefault(WRITTEN + name, example)


def settle(before: Counter[str], rows: pd.DataFrame, spec: Spec, report: Report) -> None:
    """Tell the report what is missing from the validated rows."""
    dated = ~gaps(rows["time"]) if "time" in rows else np.zeros(len(rows), bool)
    usable = {name: ~gaps(rows[name]) & dated for name in spec.measures if name in rows}
    if spec.long and usable:
        after = _counts(rows[VARIABLE], usable[VALUE])
    else:
        after = {name: _count(x) for name, x in usable.items()} | {"": _count(dated)}
    report.held += before
    report.lost += before - Counter(after)


def _counts(labels: pd.Series, rows: Array) -> dict[str, int]:
    texts, places = distinct(labels)
    return dict(zip(texts, counted(places, rows, len(texts)), strict=True))


def _count(rows: Array) -> int:
    return int(np.count_nonzero(rows))


def among(cells: dict[str, Array], variables: list[str]) -> Counter[str]:
    """The results in rows that are being assembled."""
    if VARIABLE in cells:
        counts = np.bincount(cells[VARIABLE], minlength=len(variables)).tolist()
        return Counter(dict(zip(variables, counts, strict=True)))
    return Counter({name: int(np.isfinite(cells[name]).sum()) for name in variables})
