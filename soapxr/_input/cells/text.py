"""Cells as text: the spellings of a missing value, and labels such as a test's code."""

import datetime
import decimal
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from soapxr._errors import SoapError

MISSING = ["", ".", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan"]
MISSING += ["nat", "null", "(null)", "none", "missing", "\\n"]
NONE = "none"  # missing among numbers, but a level among words
TEXT = "string[pyarrow]"
_NARROW = {0: " ", 0x3000: " "} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
SPACE = " \t\r\n\xa0\u202f\u200b\ufeff"


def cell_text(cell: Any) -> str:
    """A typed cell as the text that a person would write for it."""
    if isinstance(cell, str):
        return cell if cell.isascii() else cell.encode(errors="backslashreplace").decode()
    if isinstance(cell, decimal.Decimal):
        return "" if cell.is_nan() else format(cell.normalize(decimal.Context(99)), "f")
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, float | np.floating) and cell.is_integer() and abs(float(cell)) < 1e15:
        return str(int(cell))
    return str(cell)


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, empty where the cell is."""
    if column.dtype.kind in "iu":
        column = column.astype("uint64[pyarrow]" if column.dtype.kind == "u" else "int64[pyarrow]")
    elif not isinstance(column.dtype, pd.StringDtype):
        cells = column.to_numpy() if column.dtype == np.float32 else column.astype(object)
        column = pd.Series([cell_text(cell) for cell in cells], column.index, TEXT)
    return column.astype(TEXT).fillna("").str.strip(SPACE)


def normalised(text: pd.Series) -> pd.Series:
    """One spelling for text that looks the same: composed accents, and no full-width forms."""
    odd = text.str.contains("[\x00\u0300-\u036f\u3000\uff01-\uff5e]").fillna(False).astype(bool)
    if not odd.any():
        return text
    return text.mask(odd, text[odd].str.translate(_NARROW).str.normalize("NFC").str.strip(SPACE))


def present(text: pd.Series, also_missing: list[Any], levels: Iterable[str] = ()) -> pd.Series:
    """The cells that hold something. The usual spellings of missing do if they are `levels`."""
    usual = set(MISSING) - {level.lower() for level in levels if level}
    spellings = [*usual, *(cell_text(code).strip().lower() for code in also_missing)]
    absent = text.str.lower().isin(spellings)
    return text[~absent] if absent.any() else text


def matching(text: pd.Series, pattern: str) -> pd.Series:
    """Always by Arrow. pandas may use Python's engine, which backtracks and has other digits."""
    found = pc.match_substring_regex(pa.array(text.astype(TEXT).array), f"^(?:{pattern})$")
    return pd.Series(np.array(found.fill_null(False), bool), text.index)


def read_labels(column: pd.Series, concept: bool, name: object, source: str) -> pd.Series:
    """Categorical text, empty where missing. "Na" is a label, so no spelling means missing."""
    if column.dtype == object:  # some objects cannot be hashed
        column = as_text(column)
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    text = normalised(as_text(pd.Series(distinct)))
    if concept:  # a column with gaps is often saved as floats
        text = present(text, []).reindex(text.index, fill_value="")
        text = text.str.replace(r"[.,]0+$", "", regex=True)
        if (other := text[~matching(text, r"(-?\d+)?")]).size:
            raise SoapError(
                f"{source}, row {column.index[np.argmax(codes == other.index[0])]}: "
                f"{other.iloc[0]!r} in column {name!r} is no concept id. "
                "Export concept ids as whole numbers."
            )
    merged, labels = pd.factorize(text)
    return pd.Series(pd.Categorical.from_codes(merged[codes], labels), column.index)
