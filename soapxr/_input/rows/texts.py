"""A long table's results that are given as text, in the column of numbers or beside it."""

import numpy as np
import pandas as pd

from soapxr._input.cells.numbers import (
    AMBIGUOUS,
    NumberClues,
    ambiguous_limits,
    bounds_in,
    parse_either,
    parse_numbers,
)
from soapxr._input.cells.quantities import quantities_in
from soapxr._input.cells.text import TEXT, as_text, matching, normalised
from soapxr._input.rows.batches import Batch
from soapxr._input.spec import AS_TEXT, UNIT, VALUE, WRITTEN


def read_quantities(batch: Batch, beside: bool, asked: bool = True) -> None:
    """Read "1.2 mg/dL" as a number and a unit, and "<0.2 mg/dL" as "<0.2" and a unit.

    With `beside`, the field of text is read too, where the row has no number. Unless the codes
    were `asked` for, only its limits are: a dose such as "81 mg" is no result.
    """
    if not batch.spec.knows_units:
        return
    cells = as_text(batch.unread(VALUE))
    texts = cells[:0]
    if (labels := batch.values.get(WRITTEN)) is not None:
        texts = labels[(labels != "") & ~batch.filled(VALUE)].astype(TEXT)
    if cells.empty and texts.empty:
        return

    both = pd.concat([cells, texts])
    batch.set({AS_TEXT: batch.values.index.isin(bounds_in(normalised(both)).index)})
    if len(found := quantities_in(both if beside else cells)):
        _put(batch, _with_values(batch, found, asked))
    if beside and batch.spec.inexact == "censor":
        _check_limits(texts, batch)


def _with_values(batch: Batch, found: pd.DataFrame, asked: bool) -> pd.DataFrame:
    """The quantities that count. Their `own` cell is in the column of numbers."""
    found = found.assign(own=found.index.isin(batch.unread(VALUE).index), exact=found["sign"] == "")
    found = found[found["own"] | ~found["exact"] | asked]
    numbers, own, decimal = found["number"], found["own"], batch.decimal(VALUE)
    values = [
        parse_numbers(numbers[own & found["exact"]], decimal),
        parse_either(numbers[own & ~found["exact"]], decimal),
        parse_either(numbers[~own], _decimal(numbers[~own], batch)),
    ]
    found = found.assign(value=pd.concat(values))
    return found[np.isfinite(found["value"])]


def _put(batch: Batch, found: pd.DataFrame) -> None:
    if VALUE in batch.columns and batch.spec.missing:
        coded = batch.columns[VALUE].is_code(found["value"]) & found["exact"]
        batch.fill(VALUE, found["value"][coded] * np.nan)
        found = found[~coded]
    batch.fill(VALUE, found["value"][found["exact"]])
    # The text's own unit describes its number, whatever another column says.
    _relabel(batch, UNIT, found["unit"])
    if len(signed := found[~found["exact"]]):
        bounds = signed["sign"] + as_text(signed["value"]).str.replace(".", batch.decimal(VALUE))
        cells = batch.unread(VALUE).astype(object)
        batch.unreadable[VALUE] = cells.mask(cells.index.isin(bounds.index), bounds.astype(object))
        _relabel(batch, WRITTEN, bounds[~signed["own"]])


def _decimal(numbers: pd.Series, batch: Batch) -> str:
    """Of the texts beside the numbers, which another system may have written."""
    if batch.spec.decimal or not matching(numbers, f"[-+]?{AMBIGUOUS}").any():
        return batch.spec.decimal or "."
    (clues := NumberClues()).add(numbers)
    siblings = [column.numbers for column in batch.columns.values()]
    return clues.decimal(siblings, False, f"{batch.table.name}: the text of the results")


def _check_limits(texts: pd.Series, batch: Batch) -> None:
    """A limit is read with the numbers' decimal mark, which is only assumed if none shows it."""
    limits = ambiguous_limits(texts)
    limits = limits[~limits.str.contains(batch.decimal(VALUE), regex=False)]
    shown = VALUE in batch.columns and batch.columns[VALUE].numbers.only
    if len(limits) and not shown:
        _decimal(limits, batch)


def _relabel(batch: Batch, name: str, cells: pd.Series) -> None:
    if len(cells):
        labels = batch.labels(name).astype(TEXT)
        batch.set({name: cells.reindex(labels.index).fillna(labels).astype("category")})
