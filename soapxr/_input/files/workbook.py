"""Excel workbooks, every cell read as text."""

import io
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from soapxr._errors import SoapError, listing, require
from soapxr._input.cells.text import cell_text
from soapxr._input.files.streams import open_raw
from soapxr._input.spec import HEADER_ROWS, Field, Spec, Table, count_found, locate_fields

LARGEST_WORKBOOK = 2**31  # bytes, once expanded


def open_workbook(path: str, fields: dict[str, Field], spec: Spec) -> Table:
    """The one sheet that has the fields; a sheet is small enough to be a single batch."""
    with open_raw(path) as file:
        content = file.read(LARGEST_WORKBOOK)
    sheets = _xlsx_sheets(content, path) if content.startswith(b"PK") else _xls_sheets(content)
    if spec.sheet is not None:
        if spec.sheet not in sheets:
            raise SoapError(f"{path} has no sheet {spec.sheet!r}. Its sheets: {listing(sheets)}.")
        sheets = {spec.sheet: sheets[spec.sheet]}
    headers = {name: _header(rows, fields) for name, rows in sheets.items()}
    scores = {name: count_found(header, fields) for name, (_, header) in headers.items()}
    if len(complete := [name for name, score in scores.items() if score[0]]) > 1:
        raise SoapError(f"{path} has these columns on the sheets {listing(complete)}. Pass sheet.")
    name = max(scores, key=scores.__getitem__)
    number, header = headers[name]
    positions = locate_fields(header, fields, path)
    cells = [
        [cell_text(row[k]) if k < len(row) else "" for k in positions.values()]
        for row in sheets[name]
    ]
    index = pd.RangeIndex(number + 1, number + 1 + len(cells))
    frame = pd.DataFrame(cells, index, list(positions), dtype="string[pyarrow]")
    return Table(path, lambda: iter([frame]), untyped=True)


def _header(rows: Iterator[Any], fields: dict[str, Field]) -> tuple[int, list[str]]:
    """Advance to just below the header, and return its row number and names."""
    best: tuple[int, list[str]] = 0, []
    for number, row in enumerate(islice(rows, HEADER_ROWS), 1):
        names = [cell_text(cell) for cell in row]
        if count_found(names, fields) > count_found(best[1], fields):
            best = number, names
        if count_found(names, fields)[0]:
            break
    return best


def _xlsx_sheets(content: bytes, path: str) -> dict[str, Iterator[Any]]:
    size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
    if size > LARGEST_WORKBOOK:
        raise SoapError(
            f"{path} expands to {size / 2**30:.1f} GiB, "
            f"over the limit of {LARGEST_WORKBOOK >> 30} GiB. "
            "Save it as CSV."
        )
    load = require("openpyxl", "excel").load_workbook
    results, formulas = (
        load(io.BytesIO(content), read_only=True, data_only=d) for d in (True, False)
    )

    def rows(sheet: Any, written: Any) -> Iterator[Any]:
        for each in (sheet, written):
            each.reset_dimensions()  # some writers declare too few rows
        for cells, sources in zip(sheet.iter_rows(), written.values, strict=True):
            # A formula that was never calculated must not pass for an empty cell.
            yield [
                source if cell.value is None and cell.data_type != "str" else cell.value
                for cell, source in zip(cells, sources, strict=True)
            ]

    return {sheet.title: rows(sheet, formulas[sheet.title]) for sheet in results.worksheets}


def _xls_sheets(content: bytes) -> dict[str, Iterator[Any]]:
    xlrd = require("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=content)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return (
            xlrd.error_text_from_code[cell.value]
            if cell.ctype == xlrd.XL_CELL_ERROR
            else cell.value
        )

    return {s.name: (list(map(value, row)) for row in s.get_rows()) for s in book.sheets()}
