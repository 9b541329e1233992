"""Cells as text: the spellings of a missing value, and labels such as a test's code."""

import datetime
import decimal
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from soapxr._input.cells.series import places_of
from soapxr._types import Array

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
    elif column.dtype == object and pd.api.types.infer_dtype(column) == "string":
        with suppress(UnicodeError, pa.ArrowException):  # half of a surrogate pair needs escaping
            column = _series(pa.array(column, pa.large_string()), column.index)
    if column.dtype.kind not in "iu" and not isinstance(column.dtype, pd.StringDtype):
        cells = column.to_numpy() if column.dtype == np.float32 else column.astype(object)
        column = pd.Series([cell_text(cell) for cell in cells], column.index, TEXT)
    return _series(pc.utf8_trim(arrow(column).fill_null(""), SPACE), column.index)


def normalised(text: pd.Series) -> pd.Series:
    """One spelling for text that looks the same: composed accents, and no full-width forms."""
    if not (odd := containing(text, "[\\x00\u0300-\u036f\u3000\uff01-\uff5e]")).any():
        return text
    return text.mask(odd, text[odd].str.translate(_NARROW).str.normalize("NFC").str.strip(SPACE))


def spellings(codes: Iterable[Any]) -> list[str]:
    """As cells are compared with them."""
    return [cell_text(code).strip().lower() for code in codes]


def present(text: pd.Series, also_missing: list[Any], levels: Iterable[str] = ()) -> pd.Series:
    """The cells that hold something. The usual spellings of missing do if they are `levels`."""
    usual = set(MISSING) - {level.lower() for level in levels if level}
    codes = pa.array([*usual, *spellings(also_missing)], pa.large_string())
    absent = np.asarray(pc.is_in(pc.utf8_lower(arrow(text)), codes))
    return text[~absent] if absent.any() else text


def arrow(text: pd.Series) -> Any:
    return pa.array((text if isinstance(text.dtype, pd.StringDtype) else text.astype(TEXT)).array)


def _series(cells: Any, index: pd.Index) -> pd.Series:
    return pd.Series(pd.arrays.ArrowStringArray(cells), index, copy=False)


def containing(text: pd.Series, pattern: str) -> Array:
    """Always by Arrow. pandas may use Python's engine, which backtracks and has other digits."""
    if text.empty:  # a pattern is compiled on every call
        return np.zeros(0, bool)
    return np.array(pc.match_substring_regex(arrow(text), pattern).fill_null(False), bool)


def matching(text: pd.Series, pattern: str) -> Array:
    return containing(text, f"^(?:{pattern})$")


def replaced(text: pd.Series, replacements: dict[str, str]) -> pd.Series:
    """By each pattern in turn."""
    cells = arrow(text)
    for pattern, replacement in replacements.items():
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return _series(cells, text.index)


def read_labels(column: pd.Series) -> pd.Series:
    """Categorical text, empty where missing. "Na" is a label, so no spelling means missing."""
    if column.dtype == object:  # some objects cannot be hashed
        column = as_text(column)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        codes, numbers = places_of(column.to_numpy())
        return _labelled(codes, pd.Index(list(map(str, numbers.tolist())), TEXT), column.index)
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.hasnans:
        codes, used = places_of(column.array.codes)
        cells = column.cat.categories[used]
    else:
        codes, cells = pd.factorize(column, use_na_sentinel=False)
    return categorical(normalised(as_text(pd.Series(cells))), codes, column.index)


def categorical(texts: pd.Series, places: Array, index: pd.Index) -> pd.Series:
    """From each row's place among some texts, which may repeat."""
    merged, labels = pd.factorize(texts)
    repeats = len(labels) < len(merged) or not labels.size
    codes = merged.astype(np.min_scalar_type(-len(labels) - 1)).take(places) if repeats else places
    return _labelled(codes, labels, index)


def _labelled(codes: Array, labels: pd.Index, index: pd.Index) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, labels, validate=False), index, copy=False)


def distinct(labels: pd.Series) -> tuple[pd.Series, Array]:
    """The texts of categorical labels, and each row's place among them."""
    return pd.Series(labels.cat.categories, dtype=TEXT), labels.array.codes
