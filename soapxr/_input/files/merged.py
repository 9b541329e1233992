"""A workbook's merged cells. The file holds the value on the first row, but it is shown on all."""

import re
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from soapxr._errors import InputWarning, require, warn
from soapxr._input.spec import Field

_MERGED = re.compile(
    rb"""<(?:\w{1,40}:)?mergeCell\s[^<>]{0,200}?ref\s*=\s*["']"""
    rb"""\$?([A-Z]{1,3})\$?(\d{1,7}):\$?[A-Z]{1,3}\$?(\d{1,7})["']"""
)
_LONGEST_TAG = 400


class Span(NamedTuple):
    """Of a merged cell's first column. A heading across several columns is no value of the rest."""

    column: int  # from 0
    first: int  # rows count from 1
    last: int


def spans_in(sheet: IO[bytes]) -> list[Span]:
    """From the XML of a worksheet, which is searched far faster than it is parsed."""
    found, text = set(), b""
    while chunk := sheet.read(2**20):
        if b"mergeCell" in (text := text[-_LONGEST_TAG:] + chunk):
            found.update(_MERGED.findall(text))
    column_of = require("openpyxl.utils", "excel").column_index_from_string
    return [Span(column_of(x.decode()) - 1, int(first), int(last)) for x, first, last in found]


def titles_filled_down(
    rows: Iterator[list[Any]], spans: Callable[[], list[Span]]
) -> Iterator[list[Any]]:
    """A header of two rows has some of its names merged over both."""
    starting: dict[int, list[Span]] = {}
    for span in spans():
        starting.setdefault(span.first, []).append(span)
    shown: dict[int, tuple[int, Any]] = {}  # by column, the last row and the value
    for number, row in enumerate(rows, 1):
        own = {s.column: s.last for s in starting.get(number, ()) if s.column < len(row)}
        shown |= {column: (last, row[column]) for column, last in own.items()}
        above = {column: cell for column, (last, cell) in shown.items() if last >= number}
        row = row + [None] * (max(above, default=-1) + 1 - len(row))
        yield [above.get(k) if cell in (None, "") else cell for k, cell in enumerate(row)]


def filled_down(
    frame: pd.DataFrame,
    spans: list[Span],
    positions: dict[str, int],
    fields: dict[str, Field],
    source: str,
) -> pd.DataFrame:
    """With merged cells on every row that has something of its own. A result still counts once."""
    if not spans or frame.empty:
        return frame
    empty = frame.isna() | (frame == "")
    used, places = ~empty.all(axis=1).to_numpy(), np.arange(len(frame))
    filled, results = frame.copy(), {}
    for name, column in positions.items():
        last = np.full(len(frame), -1)
        for span in spans:
            if span.column == column and span.first in frame.index:
                last[span.first - frame.index[0]] = span.last - frame.index[0]
        top = np.maximum.accumulate(np.where(last >= 0, places, 0))
        blank = empty[name].to_numpy()
        covered = (places <= last[top]) & used & blank & ~blank[top]
        if fields[name].role == "number":
            results[name] = places[covered], top[covered]
        else:
            filled[name] = frame[name].mask(covered, frame[name].to_numpy()[top])
    keys = filled.drop(columns=list(results)).to_numpy()
    for name, (rows, tops) in results.items():
        if len(others := tops[(keys[rows] != keys[tops]).any(axis=1)]):
            warn(
                f"{source}: column {fields[name].column!r} has results that are merged over "
                f"several visits or tests, as in row {frame.index[others[0]]}. Each was read once, "
                "on its first row. If it was measured on every row, unmerge and repeat it.",
                InputWarning,
            )
    return filled
