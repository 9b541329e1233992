"""Subjects' ids, which must neither merge nor split."""

import numpy as np
import pandas as pd

from soapxr._errors import SoapError
from soapxr._input.cells.series import places_in
from soapxr._input.cells.table import Table
from soapxr._input.cells.text import (
    MISSING,
    as_text,
    cell_text,
    containing,
    matching,
    normalised,
    replaced,
)
from soapxr._types import Array

_SUMMARY = "((grand |sub)?totals?|sum|mean|average):?"
_NEVER_A_NAME = ["NULL", "\\N", "#N/A", "N/A", "<NA>", "(null)", "NaN"]


def read_ids(column: pd.Series, table: Table) -> pd.Series:
    """Integers (nullable) where that loses nothing, else text."""
    # A code such as 999 is meant for values, and may well be somebody's id.
    codes = [text.lower() for text in map(cell_text, table.spec.missing) if not text[:1].isdigit()]
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column)
        if kind == "floating":
            column = column.astype("Float64")
    else:
        kind = "string" if isinstance(column.dtype, pd.StringDtype) else None
    if column.dtype.kind in "if" or (column.dtype.kind == "u" and not (column >= 2**63).any()):
        ids = _from_floats(column, table.name) if column.dtype.kind == "f" else column
        ids = ids if ids.dtype.kind == "f" else ids.astype("Int64")
        if not codes:
            return ids
        numbers = pd.to_numeric(codes, errors="coerce")
        return ids.mask(ids.isin(numbers[~np.isnan(numbers)]))

    text = as_text(column)
    if (wide := matching(text, "[0-9]*[\uff10-\uff19][0-9\uff10-\uff19]*")).any():
        text = text.mask(wide, normalised(text[wide]))  # or one subject would become two
    lower = text.str.lower()
    absent = lower.isin(["", *codes])
    if (spelt := lower.isin(MISSING) & ~absent).any():  # among initials, NA is somebody
        others = text[~spelt & ~absent]
        numbered = 2 * containing(others, r"\d").sum() > len(others)
        absent |= spelt if numbered else text.isin(_NEVER_A_NAME) & table.untyped
    text = text.mask(absent)
    known = text.dropna()
    if table.untyped:
        _check_typed_in(known, table.name)
        if _saved_as_floats(known):
            text = text.str.replace(r"[.,]0+$", "", regex=True)
            known = text.dropna()
    whole = kind in ("integer", "integer-na", "decimal", "empty") or not len(known)
    if (table.untyped or whole) and matching(known, r"0|-?[1-9]\d{0,18}").all():
        digits = known.str.lstrip("-")
        if not ((digits.str.len() == 19) & (digits > str(2**63 - 1))).any():
            return text.astype("int64[pyarrow]").astype("Int64")
    return text


def places_among(cells: pd.Series, ids: pd.Index) -> Array:
    """Each cell's, or -1. Whole numbers match however they are stored."""
    if cells.dtype.kind == ids.dtype.kind == "i" and not cells.hasnans:
        return places_in(ids, cells.to_numpy(np.int64))
    if cells.dtype.kind in "iuf" and ids.dtype.kind in "iuf":
        return np.asarray(ids.get_indexer(cells if cells.hasnans else cells.to_numpy()))
    text = replaced(as_text(cells), {r"^(-?\d+)[.,]0+$": r"\1"})
    return np.asarray(pd.Index(as_text(ids.to_series())).get_indexer(text))


def _from_floats(column: pd.Series, source: str) -> pd.Series:
    known = column.dropna()
    exact = 2.0**24 if column.dtype.itemsize == 4 else 2.0**53
    if (known.abs() >= exact).any():
        raise SoapError(
            f"{source} holds ids such as {known.abs().max():.0f} as floating-point numbers, "
            "too large to be exact. Store the ids as text or integers."
        )
    return column.astype("Int64" if (known == known.round()).all() else "Float64")


def _saved_as_floats(ids: pd.Series) -> bool:
    """Whole numbers with one way of writing their point, as a column with gaps is saved."""
    pointed = ids[containing(ids, "[.,]")]
    if not len(pointed) or not matching(ids, r"(0|-?[1-9]\d{0,14})([.,]0+)?").all():
        return False
    return bool(pointed.str.replace(r"^-?\d+", "", regex=True).nunique() == 1)


def _check_typed_in(ids: pd.Series, source: str) -> None:
    """What spreadsheets and their users do to a column of ids."""
    if matching(ids[-1:].str.lower(), _SUMMARY).any():
        raise SoapError(
            f"{source}, row {ids.index[-1]}, is a {ids.iloc[-1]!r} row, not a subject. Remove it."
        )
    if (rounded := ids[matching(ids, r"\d([.,]\d+)?[eE]\+\d\d")]).size:
        raise SoapError(
            f"{source}, row {rounded.index[0]}: a spreadsheet has rounded the id "
            f"{rounded.iloc[0]}, so subjects may have merged. Export the ids as text."
        )
