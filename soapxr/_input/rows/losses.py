"""How many of each variable's results a table held, and how many of them could be used.

Counting before and after every check notices a heavy loss, whatever its cause.
"""

from collections import Counter

import numpy as np
import pandas as pd

from soapxr._input.cells.numbers import BOUND, NO_LIMIT
from soapxr._input.cells.text import as_text, matching, present
from soapxr._input.cells.typed import Typed
from soapxr._input.rows.choice import Tests
from soapxr._input.rows.report import Report
from soapxr._input.spec import CODE, VALUE, VARIABLE, WRITTEN, Spec
from soapxr._types import Array


def held(typed: Typed, spec: Spec, tests: Tests | None = None) -> Counter[str]:
    """The cells that are not empty, whether or not they can be read. A long table needs `tests`."""
    batch = typed.values
    if not spec.measures:
        return Counter({"": int(batch.notna().any(axis=1).sum())})
    if tests is None:
        return Counter({name: int(_filled(typed, name).sum()) for name in spec.measures})
    filled = _filled(typed, VALUE)
    if WRITTEN in batch:
        texts, limit = batch[WRITTEN].cat, NO_LIMIT if spec.sides else f"{BOUND}.*"
        filled |= matching(as_text(pd.Series(texts.categories)), limit).to_numpy()[texts.codes]
    codes = batch[CODE][filled].value_counts() if CODE in batch else {"": filled.sum()}
    found: Counter[str] = Counter()
    for code, count in codes.items():
        found[tests.variable_of(code) or ""] += int(count)
    return found


def note_words(typed: Typed, spec: Spec, tests: Tests, report: Report) -> None:
    """Count the texts that stand in place of a number, and that `held` leaves out."""
    batch = typed.values
    if WRITTEN not in batch or CODE not in batch:
        return
    texts = batch[WRITTEN].cat
    words = present(as_text(pd.Series(texts.categories)), spec.missing)
    words = words[~matching(words, NO_LIMIT if spec.sides else f"{BOUND}.*")]
    rows = batch[np.isin(texts.codes, words.index) & ~_filled(typed, VALUE)]
    counts, first = rows[CODE].value_counts(), rows.drop_duplicates(CODE)
    for row, code, text in zip(first.index, first[CODE], first[WRITTEN], strict=True):
        report.words[name := tests.variable_of(code) or ""] += int(counts[code])
        example = f"{text[:60]!r} in row {row} of {typed.source}"
        report.examples.setdefault(WRITTEN + name, example)


def _filled(typed: Typed, name: str) -> Array:
    batch = typed.values
    if name not in batch:
        return np.zeros(len(batch), bool)
    return np.array(batch[name].notna() | batch.index.isin(typed.unreadable[name].index))


def settled(before: Counter[str], rows: pd.DataFrame, spec: Spec, report: Report) -> pd.DataFrame:
    """The validated rows, once the report knows what is missing from them."""
    dated = rows["time"].notna() if "time" in rows else pd.Series(False, rows.index)
    usable = {name: rows[name].notna() & dated for name in spec.measures if name in rows}
    if spec.long and usable:
        after = rows[VARIABLE][usable[VALUE]].value_counts().to_dict()
    else:
        after = {name: int(x.sum()) for name, x in usable.items()} | {"": int(dated.sum())}
    report.held += before
    report.lost += before - Counter(after)
    return rows


def among(columns: list[Array], variables: list[str], spec: Spec) -> Counter[str]:
    """The results in rows that are being assembled. A long table's begin with their variable."""
    if spec.long:
        counts = np.bincount(columns[0], minlength=len(variables)).tolist()
    else:
        counts = [int(np.isfinite(column).sum()) for column in columns]
    return Counter(dict(zip(variables, counts, strict=False)))
