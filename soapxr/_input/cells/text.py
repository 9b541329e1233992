"""Cells as text: the spellings of a missing value, and ids."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from soapxr._errors import SoapError

MISSING = ["", ".", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan"]
MISSING += ["nat", "null", "(null)", "none", "missing", "\\n"]
_SUMMARY = "((grand |sub)?totals?|sum|mean|average):?"
_SPACE = " \t\r\n\xa0\u202f\u200b\ufeff"


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OUS"


def plain(column: pd.Series) -> pd.Series:
    """Categories as their values, and objects of one kind as that kind."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    return column.infer_objects() if column.dtype == object else column


def cell_text(cell: Any) -> str:
    """A typed cell as text that reads back the same under any convention."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NA or cell != cell:
        return ""
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if (
        isinstance(cell, float | np.floating)
        and float(cell).is_integer()
        and abs(float(cell)) < 1e15
    ):
        return str(int(cell))
    text = str(cell)
    return f"{text}0" if text[-4:-3] == "." else text  # 1.234 could be taken for thousands


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, empty where the cell is."""
    if column.dtype == object or not pd.api.types.is_string_dtype(column.dtype):
        column = column.astype(object).map(cell_text)
    return column.astype("string[pyarrow]").fillna("").str.strip(_SPACE)


def present_text(column: pd.Series, also_missing: list[Any]) -> pd.Series:
    """The cells that hold something."""
    text = as_text(column)
    return text[~text.str.lower().isin([*MISSING, *(str(m).lower() for m in also_missing)])]


def matching(text: pd.Series, pattern: str) -> pd.Series:
    return text.str.fullmatch(pattern).astype(bool)


def read_concepts(column: pd.Series, name: object, source: str) -> pd.Series:
    """Concept ids as digits, empty where missing. A column with gaps is often saved as floats."""
    codes, _ = pd.factorize(column, use_na_sentinel=False)  # few distinct ids, many rows
    distinct = column.iloc[np.unique(codes, return_index=True)[1]]
    text = present_text(distinct, []).str.replace(r"[.,]0+$", "", regex=True)
    if (other := text[~matching(text, r"-?\d+")]).size:
        raise SoapError(
            f"{source}, row {other.index[0]}: {other.iloc[0]!r} in column {name!r} is no concept "
            "id. Export concept ids as whole numbers."
        )
    return text.reindex(distinct.index, fill_value="").iloc[codes].set_axis(column.index)


def read_ids(column: pd.Series, untyped: bool, source: str) -> pd.Series:
    """Integers (nullable) where that loses nothing, else text. Only an empty id is missing."""
    column = plain(column)
    if column.dtype.kind == "f":
        known = column.dropna()
        exact = 2.0**24 if column.dtype.itemsize == 4 else 2.0**53
        if (known.abs() >= exact).any():
            raise SoapError(
                f"{source} holds ids such as {known.abs().max():.0f} as floating-point numbers, "
                "too large to be exact. Store the ids as text or integers."
            )
        return (
            column.astype("Int64") if (known == known.round()).all() else column.astype("Float64")
        )
    if column.dtype.kind == "i" or (column.dtype.kind == "u" and not (column >= 2**63).any()):
        return column.astype("Int64")
    kind = pd.api.types.infer_dtype(column) if column.dtype == object else None
    if untyped or kind != "string":
        text = as_text(column.astype(str) if column.dtype.kind == "u" else column)
    else:
        text = column.astype("string[pyarrow]").fillna("")
    text = text.mask(text == "")
    known = text.dropna()
    if untyped and matching(known[-1:].str.lower(), _SUMMARY).any():
        raise SoapError(
            f"{source}, row {known.index[-1]}, is a {known.iloc[-1]!r} row, not a subject. "
            "Remove it."
        )
    if untyped and (rounded := known[matching(known, r"\d[.,]\d+[eE]\+\d\d")]).size:
        raise SoapError(
            f"{source}, row {rounded.index[0]}: "
            f"a spreadsheet has rounded the id {rounded.iloc[0]}, so "
            "subjects may have merged. Export the ids as text."
        )
    if (untyped or kind in ("integer", "integer-na", "empty")) and matching(
        known, r"0|-?[1-9]\d{0,18}"
    ).all():
        digits = known.str.lstrip("-")
        if not ((digits.str.len() == 19) & (digits > str(2**63 - 1))).any():
            return text.astype("int64[pyarrow]").astype("Int64")
    return text
