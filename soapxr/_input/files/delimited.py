"""CSV and its relatives, every cell read as text."""

import codecs
import csv
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from soapxr._errors import SoapError
from soapxr._input.cells.encodings import LEGACY, Decoder
from soapxr._input.cells.table import Table
from soapxr._input.files.header import (
    HEADER_ROWS,
    Score,
    count_found,
    locate_fields,
    rows_to_try,
    searched,
    without_repeats,
)
from soapxr._input.files.streams import LONGEST_LINE, line_too_long, open_bytes, unicode_encoding
from soapxr._input.spec import Field, Spec
from soapxr._storage.place import Place

MOST_TITLES = 10_000  # misfit rows that wait to be explained by a header below them


class _Dialect(NamedTuple):
    score: Score
    encoding: str
    delimiter: str
    header: list[str]
    skip: int  # lines down to and including the header
    width: int  # fields in a data row
    quoted: bool


def open_delimited(file: Place, fields: dict[str, Field], spec: Spec) -> Table:
    path, unicode = str(file), unicode_encoding(file, spec.encoding)
    with open_bytes(file) as stream:
        head = stream.read(LONGEST_LINE + 1)
    pages = [unicode] if unicode else [spec.encoding] if spec.encoding else [*LEGACY, "latin-1"]
    dialects = _dialects(head, pages, fields, spec, path)
    dialect = dialects[0]
    positions = locate_fields(dialect.header, fields, path, searched(dialect.score, spec))
    # A code page that we were not told is settled by the cells that are used.
    guessing = not (unicode or spec.encoding)
    vouched = any(not dialect.header[k].isascii() for k in positions.values())
    candidates = [each.encoding for each in dialects] if vouched else LEGACY
    decoder = Decoder(path, candidates, sure=vouched)

    def batches() -> Iterator[pd.DataFrame]:
        with _Misfits(path, dialect) as misfits:
            frames = _frames(file, dialect, positions, "latin-1" if guessing else None, misfits)
            decoded = (frame.apply(decoder.column) if guessing else frame for frame in frames)
            yield from without_repeats(
                decoded, dialect.header, positions, path, dialect.skip - 1, misfits.headers
            )

    semicolons = dialect.delimiter == ";"
    return Table(path, spec, fields, dialect.header, list(positions), batches, True, semicolons)


def _frames(
    file: Place, dialect: _Dialect, positions: dict[str, int], page: str | None, misfits: "_Misfits"
) -> Iterator[pd.DataFrame]:
    names = [str(k) for k in range(dialect.width)]
    # Columns past the header must be empty, and the last one shows a quote left open.
    named = max(k for k, name in enumerate(dialect.header) if name.strip()) + 1
    wanted = sorted({*positions.values(), *range(named - 1, dialect.width)})
    line = dialect.skip + 1
    with open_bytes(file) as stream:
        for batch in pyarrow.csv.open_csv(
            stream,
            pyarrow.csv.ReadOptions(
                column_names=names,
                skip_rows=dialect.skip,
                encoding=page or dialect.encoding,
                block_size=LONGEST_LINE,
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char=dialect.quoted and '"',
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=misfits.handle,
            ),
            pyarrow.csv.ConvertOptions(
                column_types={names[k]: pa.string() for k in wanted},
                include_columns=[names[k] for k in wanted],
            ),
        ):
            if len(batch):
                rows = misfits.numbers(line, len(batch))
                _check_ends(batch, dialect, rows, str(file))
                cells = {
                    n: pd.arrays.ArrowStringArray(batch[names[k]]) for n, k in positions.items()
                }
                line = rows[-1] + 1
                yield pd.DataFrame(cells, rows)


def _dialects(
    head: bytes, encodings: list[str], fields: dict[str, Field], spec: Spec, path: str
) -> list[_Dialect]:
    """The readings, one per encoding, in which a row comes nearest to naming every field."""
    found, rows = [], rows_to_try(spec)
    for encoding in encodings:
        errors = "replace" if len(encodings) > 1 else "strict"
        try:
            text = codecs.getincrementaldecoder(encoding)(errors).decode(head)
        except UnicodeError:
            continue
        most = rows.stop + HEADER_ROWS
        lines = re.split(r"\r\n|\r|\n", text.removeprefix("\ufeff"), maxsplit=most)[:most]
        if len(head) > LONGEST_LINE and len(lines) == 1:
            raise line_too_long(path)
        if len(lines) < rows.start:
            raise SoapError(f"{path} has no row {rows.start}, which header_row names.")
        found.append(_dialect(lines, rows, encoding, fields, spec))
        if all(str(field.column).isascii() for field in fields.values()):
            break  # every code page would find the same
    if not found or "\x00" in "".join(found[0].header):
        raise SoapError(
            f"{path} is not text in {encodings[0]}, nor a known format. If it is text, "
            "pass encoding."
        )
    if not found[0].header:
        raise SoapError(f"{path} is empty{' in that row' if spec.header_row else ''}.")
    return [each for each in found if each.score == max(other.score for other in found)]


def _dialect(
    lines: list[str], rows: range, encoding: str, fields: dict[str, Field], spec: Spec
) -> _Dialect:
    readings = []
    for number, line in enumerate(lines[rows.start - 1 : rows.stop - 1], rows.start):
        for delimiter in spec.delimiter or ",;\t|":
            header = _split(line, delimiter)
            readings.append((count_found(header, fields), number, delimiter, header))
        if any(score[0] for score, *_ in readings):
            break
    score, number, delimiter, header = max(readings, key=lambda reading: reading[0])
    first = next((row for row in lines[number:] if row.strip(f" {delimiter}")), lines[number - 1])
    width = _width(header, _split(first, delimiter))
    # OMOP's vocabulary comes from Athena with names that may begin with a bare quote.
    quoted = not lines[number - 1].lower().startswith("concept_id\tconcept_name\t")
    return _Dialect(score, encoding, delimiter, header, number, width, quoted)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _width(header: list[str], first_row: list[str]) -> int:
    """Lets the header, or all the data rows, end in spare delimiters."""
    shared = min(len(header), len(first_row))
    spare = "".join(header[shared:] + first_row[shared:]).strip()
    return len(header) if spare else len(first_row)


def _check_ends(batch: Any, dialect: _Dialect, rows: pd.Index, path: str) -> None:
    for name, column in zip(batch.column_names, batch.columns, strict=True):
        if not "".join(dialect.header[int(name) :]).strip():
            problem = "a value past the last named column"
            faulty = pc.match_substring_regex(column, r"\S")
        else:
            problem = "a quote that does not close"
            faulty = pc.match_substring_regex(column, "[\r\n]")
            if pc.any(faulty).as_py():
                rest = pc.replace_substring_regex(column, "^[^\r\n]*", "", max_replacements=1)
                swallowed = pc.count_substring(rest, dialect.delimiter)
                faulty = pc.greater_equal(swallowed, max(dialect.width - 1, 1))
        if (found := pc.index(faulty, True).as_py()) >= 0:
            raise SoapError(f"{path}, row {rows[found]}, has {problem}. Fix that row.")


class _Misfits:
    """Handles rows with the wrong number of fields, and words the parser's errors."""

    def __init__(self, path: str, dialect: _Dialect) -> None:
        self.path, self.dialect = path, dialect
        self.headers: list[int] = []  # the rows that repeat the header
        self._skipped: set[int] = set()
        self._suspect: list[Any] = []

    def handle(self, row: Any) -> str:
        self._skipped.add(row.number)
        delimiter = self.dialect.delimiter
        if not row.text.strip(f' \t\x1a\ufeff"{delimiter}'):
            return "skip"
        if _split(row.text.lstrip("\ufeff"), delimiter) == self.dialect.header:
            self.headers.append(row.number)
            return "skip"
        self._suspect.append(row)
        titled = self.dialect.skip > 1 and len(self._suspect) < MOST_TITLES
        return "skip" if titled else "error"

    def numbers(self, first: int, count: int) -> pd.Index:
        """Those of the next rows that were not skipped."""
        if not (skipped := [row for row in self._skipped if row >= first]):
            return pd.RangeIndex(first, first + count)
        return pd.Index(
            np.setdiff1d(np.arange(first, first + count + len(skipped)), skipped)[:count]
        )

    def __enter__(self) -> "_Misfits":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> bool:
        if error is not None and not isinstance(error, pa.ArrowInvalid | UnicodeError):
            return False
        titles = {row - k for row in self.headers for k in range(1, self.dialect.skip)}
        for row in self._suspect:
            # Numbers side by side are a broken row of data, and no title.
            numbers = re.search(rf"\d{re.escape(self.dialect.delimiter)}\s*-?\d", row.text)
            if row.number not in titles or numbers:
                raise SoapError(
                    f"{self.path}, row {row.number}, has {row.actual_columns} fields where the "
                    f"header has {row.expected_columns}: {row.text[:80]!r}. Fix or remove that "
                    f"row; a value that holds {self.dialect.delimiter!r} needs quotes."
                ) from None
        if "straddl" in str(error):
            raise line_too_long(self.path) from None
        if isinstance(error, UnicodeError) or "UTF8" in str(error):
            raise SoapError(
                f"{self.path} is not {self.dialect.encoding} throughout. Pass encoding."
            ) from error
        return "Empty CSV" in str(error) or "Could not skip initial" in str(error)
