"""Excel workbooks. Each cell keeps its own type."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from soapxr._errors import SoapError, require
from soapxr._input.cells.table import Table
from soapxr._input.cells.text import cell_text
from soapxr._input.files.header import (
    Score,
    count_found,
    locate_fields,
    rows_to_try,
    searched,
    the_sheet,
    without_repeats,
)
from soapxr._input.files.merged import Span, filled_down, spans_in, titles_filled_down
from soapxr._input.files.streams import open_bytes
from soapxr._input.spec import Field, Spec
from soapxr._storage.place import Place

LARGEST_WORKBOOK = 2**31  # bytes, once expanded


class _Sheet(NamedTuple):
    rows: Iterator[list[Any]]
    spans: Callable[[], list[Span]]  # of its merged cells


def open_workbook(file: Place, fields: dict[str, Field], spec: Spec) -> Table:
    """The one sheet that has the fields; a sheet is small enough to be a single batch."""
    with open_bytes(file) as stream:
        content, path = stream.read(), str(file)
    zipped = content.startswith(b"PK")
    sheets = _xlsx_sheets(content, path) if zipped else _xls_sheets(content, spec.encoding)
    headers: dict[str, tuple[int, list[str]]] = {}

    def score(name: str) -> Score:
        headers[name] = _header(titles_filled_down(*sheets[name]), fields, rows_to_try(spec))
        return count_found(headers[name][1], fields)

    name = the_sheet(score, list(sheets), spec, path)
    number, header = headers[name]
    positions = locate_fields(header, fields, path, searched(count_found(header, fields), spec))
    rows, spans = sheets[name]
    cells = [[row[k] if k < len(row) else None for k in positions.values()] for row in rows]
    index = pd.RangeIndex(number + 1, number + 1 + len(cells))
    frame = pd.DataFrame(cells, index, list(positions), dtype=object)
    frame = filled_down(frame, spans(), positions, fields, path)
    batches = list(without_repeats([frame], header, positions, path, number - 1))
    return Table(path, spec, fields, header, list(positions), lambda: iter(batches), untyped=True)


def _header(rows: Iterator[Any], fields: dict[str, Field], tried: range) -> tuple[int, list[str]]:
    """Advance to just below the header, and return its row number and names."""
    best: tuple[int, list[str]] = 0, []
    for number, row in enumerate(islice(rows, tried.start - 1, tried.stop - 1), tried.start):
        names = [cell_text(cell) for cell in row]
        if count_found(names, fields) > count_found(best[1], fields):
            best = number, names
        if count_found(names, fields)[0]:
            break
    return best


def _is_elapsed(number_format: str, days: float) -> bool:
    """Hours past 24 are stored like the first days of 1900; a real date may show only its clock."""
    shown = re.sub(r'"[^"]*"|\[(?![hms]+\])[^]]*\]|\\.', "", number_format.lower())
    return days < 1 or "[" in shown or (days < 1000 and not re.search("[dy]", shown))


def _xlsx_sheets(content: bytes, path: str) -> dict[str, _Sheet]:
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

    to_days = require("openpyxl.utils.datetime", "excel").to_excel

    def value(cell: Any, source: Any) -> Any:
        # A formula that was never calculated must not pass for an empty cell.
        if cell.value is None and cell.data_type != "str":
            return source
        if isinstance(cell.value, datetime.datetime) and cell.value.year < 1908:
            days = to_days(cell.value, results.epoch)
            if days > 0 and _is_elapsed(cell.number_format, days):
                return datetime.timedelta(seconds=round(days * 86_400, 3))
        return cell.value

    def rows(sheet: Any, written: Any) -> Iterator[Any]:
        for each in (sheet, written):
            each.reset_dimensions()  # some writers declare too few rows
        for cells, sources in zip(sheet.iter_rows(), written.values, strict=True):
            yield [value(*pair) for pair in zip(cells, sources, strict=True)]

    def spans(sheet: Any) -> list[Span]:
        with sheet._get_source() as xml:  # openpyxl lists them only if it holds every cell
            return spans_in(xml)

    return {
        sheet.title: _Sheet(rows(sheet, formulas[sheet.title]), cache(partial(spans, sheet)))
        for sheet in results.worksheets
    }


def _xls_sheets(content: bytes, encoding: str | None) -> dict[str, _Sheet]:
    xlrd = require("xlrd", "excel")
    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, encoding_override=encoding
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            shown = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            if not abs(cell.value) < 2_958_466:  # past the year 9999
                return "#VALUE!"
            if _is_elapsed(shown, cell.value):
                return datetime.timedelta(seconds=round(cell.value * 86_400, 3))
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        failed = cell.ctype == xlrd.XL_CELL_ERROR
        return xlrd.error_text_from_code[cell.value] if failed else cell.value

    def spans(sheet: Any) -> list[Span]:
        return [Span(column, above + 1, last) for above, last, column, _ in sheet.merged_cells]

    return {
        sheet.name: _Sheet(
            (list(map(value, row)) for row in sheet.get_rows()), partial(spans, sheet)
        )
        for sheet in book.sheets()
    }
