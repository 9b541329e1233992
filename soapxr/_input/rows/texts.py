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
from soapxr._input.cells.typed import Typed
from soapxr._input.spec import AS_TEXT, UNIT, VALUE, WRITTEN, Spec


def with_quantities(typed: Typed, spec: Spec, beside: bool, asked: bool = True) -> Typed:
    """With "1.2 mg/dL" as a number and a unit, and "<0.2 mg/dL" as "<0.2" and a unit.

    With `beside`, a standard's field of text is read too, where the row has no number. Unless
    the codes were `asked` for, only its limits are: a dose such as "81 mg" is no result.
    """
    if not spec.knows_units:
        return typed
    batch, unreadable = typed.values, dict(typed.unreadable)
    value = batch.get(VALUE, pd.Series(np.nan, batch.index))
    cells = as_text(unreadable.get(VALUE, value[:0]))
    texts = cells[:0]
    if WRITTEN in batch:
        empty = value.isna() & (batch[WRITTEN] != "") & ~batch.index.isin(cells.index)
        texts = batch[WRITTEN][empty].astype(TEXT)
    if not len(cells) and not len(texts):
        return typed

    column = typed.columns.get(VALUE)
    decimal = column.decimal if column else "."
    own, others = quantities_in(cells), quantities_in(texts if beside else texts[:0])
    others = others if asked else others[others["sign"] != ""].copy()
    exact = parse_numbers(own["number"], decimal)
    own["value"] = exact.where(own["sign"] == "", parse_either(own["number"], decimal))
    mark = _decimal(others["number"], typed, spec)
    others["value"] = parse_either(others["number"], mark)
    if beside and spec.inexact == "censor":
        _check_limits(texts, decimal, typed, spec)
    found = pd.concat([own, others])
    found = found[np.isfinite(found["value"])]
    if column and (coded := column.is_code(found["value"]) & (found["sign"] == "")).any():
        unreadable[VALUE] = unreadable[VALUE].drop(found.index[coded], errors="ignore")
        found = found[~coded]

    limits = bounds_in(normalised(pd.concat([cells, texts])))
    changed = {AS_TEXT: batch.index.isin(limits.index)}
    if len(found):
        signed = found[found["sign"] != ""]
        numbers = as_text(signed["value"]).str.replace(".", decimal, regex=False)
        bounds, inside = signed["sign"] + numbers, signed.index.isin(cells.index)
        if VALUE in unreadable:
            rest = unreadable[VALUE].drop(found.index, errors="ignore").astype(object)
            both = pd.concat([rest, bounds[inside].astype(object)])
            unreadable[VALUE] = both.reindex(cells.index[cells.index.isin(both.index)])
        else:
            unreadable[VALUE] = cells
        changed[VALUE] = value.fillna(found["value"].drop(signed.index))
        # The text's own unit describes its number, whatever another column says.
        changed[UNIT] = _replaced(batch, UNIT, found["unit"])
        if WRITTEN in batch:
            changed[WRITTEN] = _replaced(batch, WRITTEN, bounds[~inside])
    return typed._replace(values=batch.assign(**changed), unreadable=unreadable)


def _decimal(numbers: pd.Series, typed: Typed, spec: Spec) -> str:
    """Of the texts beside the numbers, which another system may have written."""
    if spec.decimal or not matching(numbers, f"[-+]?{AMBIGUOUS}").any():
        return spec.decimal or "."
    (clues := NumberClues()).add(numbers)
    siblings = [column.numbers for column in typed.columns.values()]
    return clues.decimal(siblings, False, f"{typed.source}: the text of the results")


def _check_limits(texts: pd.Series, decimal: str, typed: Typed, spec: Spec) -> None:
    """A limit is read with the numbers' decimal mark, which is only assumed if none shows it."""
    limits = ambiguous_limits(texts)
    limits = limits[~limits.str.contains(decimal, regex=False)]
    shown = VALUE in typed.columns and typed.columns[VALUE].numbers.only
    if len(limits) and not shown:
        _decimal(limits, typed, spec)


def _replaced(batch: pd.DataFrame, name: str, cells: pd.Series) -> pd.Series:
    labels = batch.get(name, pd.Series("", batch.index)).astype(TEXT)
    return cells.reindex(batch.index).fillna(labels).astype("category")
