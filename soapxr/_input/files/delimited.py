"""CSV and its relatives, every cell read as text."""

import codecs
import csv
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from soapxr._errors import SoapError, warn
from soapxr._input.files.streams import LONGEST_LINE, encodings_of, line_too_long, open_bytes
from soapxr._input.spec import HEADER_ROWS, Field, Spec, Table, count_found, locate_fields


class _Dialect(NamedTuple):
    encoding: str
    delimiter: str
    header: list[str]
    skip: int  # lines down to and including the header
    width: int  # fields in a data row


def open_delimited(path: str, fields: dict[str, Field], spec: Spec) -> Table:
    encodings, guessed = ([spec.encoding], False) if spec.encoding else encodings_of(path)
    dialect = _find_dialect(path, encodings, fields, spec)
    positions = locate_fields(dialect.header, fields, path)
    names = [str(k) for k in range(dialect.width)]
    # Columns past the header must be empty, and the last one shows a quote left open.
    named = max(k for k, name in enumerate(dialect.header) if name.strip()) + 1
    wanted = sorted({*positions.values(), *range(named - 1, dialect.width)})

    def batches() -> Iterator[pd.DataFrame]:
        nonlocal guessed
        line, misfits = dialect.skip + 1, _Misfits(path, dialect)
        with open_bytes(path) as file, misfits:
            for batch in pyarrow.csv.open_csv(
                file,
                pyarrow.csv.ReadOptions(
                    column_names=names,
                    skip_rows=dialect.skip,
                    encoding=dialect.encoding,
                    block_size=LONGEST_LINE,
                    use_threads=False,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=dialect.delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=misfits.judge,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types={names[k]: pa.string() for k in wanted},
                    include_columns=[names[k] for k in wanted],
                ),
            ):
                _check_ends(batch, dialect, line, path)
                frame = pd.DataFrame(
                    {
                        name: pd.arrays.ArrowStringArray(batch[names[k]])
                        for name, k in positions.items()
                    },
                    pd.RangeIndex(line, line + len(batch)),
                )
                line += len(batch)
                if guessed and any(
                    frame[name].str.contains("[^\x01-\x7f\xa0]").any() for name in frame
                ):
                    warn(
                        f"{path} is not UTF-8 and was read as {dialect.encoding}. "
                        "If accents look wrong, pass encoding."
                    )
                    guessed = False
                yield frame

    return Table(path, batches, untyped=True, semicolons=dialect.delimiter == ";")


def _find_dialect(
    path: str, encodings: list[str], fields: dict[str, Field], spec: Spec
) -> _Dialect:
    """The first reading in which a row names every field; failing that, the nearest."""
    with open_bytes(path) as file:
        head = file.read(LONGEST_LINE + 1)
    best: tuple[tuple[bool, int, int], _Dialect] | None = None
    for encoding in encodings:
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(head).removeprefix("\ufeff")
        except LookupError:
            raise SoapError(f"Unknown encoding {encoding!r}.") from None
        except UnicodeError:
            continue
        lines = re.split(r"\r\n|\r|\n", text, maxsplit=2 * HEADER_ROWS)[: 2 * HEADER_ROWS]
        if len(head) > LONGEST_LINE and len(lines) == 1:
            raise line_too_long(path)
        for number, line in enumerate(lines[:HEADER_ROWS], 1):
            for delimiter in spec.delimiter or ",;\t|":
                header = _split(line, delimiter)
                score = count_found(header, fields)
                if best is None or score > best[0]:
                    first = next(
                        (row for row in lines[number:] if row.strip(f" {delimiter}")), line
                    )
                    best = (
                        score,
                        _Dialect(
                            encoding,
                            delimiter,
                            header,
                            number,
                            _width(header, _split(first, delimiter)),
                        ),
                    )
                if score[0]:
                    return best[1]
    if best is None or "\x00" in "".join(best[1].header):
        raise SoapError(
            f"{path} is not text in {encodings[0]}, nor a known format. If it is text, "
            "pass encoding."
        )
    if not best[1].header:
        raise SoapError(f"{path} is empty.")
    return best[1]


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


def _check_ends(batch: Any, dialect: _Dialect, line: int, path: str) -> None:
    rows = f"[\r\n](.*{re.escape(dialect.delimiter)}){{{max(dialect.width - 1, 1)}}}"
    for name, column in zip(batch.column_names, batch.columns, strict=True):
        unnamed = not "".join(dialect.header[int(name) :]).strip()
        problem = "a value past the last named column" if unnamed else "a quote that does not close"
        found = pc.index(pc.match_substring_regex(column, r"\S" if unnamed else rows), True).as_py()
        if found >= 0:
            raise SoapError(f"{path}, row {line + found}, has {problem}. Mend that row.")


class _Misfits:
    """Judges rows with the wrong number of fields, and words the parser's errors."""

    def __init__(self, path: str, dialect: _Dialect) -> None:
        self.path, self.dialect = path, dialect
        self.row: Any = None

    def judge(self, row: Any) -> str:
        if not row.text.strip(f' \t\x1a"{self.dialect.delimiter}'):
            return "skip"
        self.row = row
        return "error"

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> bool:
        if not isinstance(error, pa.ArrowInvalid | UnicodeError):
            return False
        if (row := self.row) is not None:
            raise SoapError(
                f"{self.path}, row {row.number}, "
                f"has {row.actual_columns} fields where the header has "
                f"{row.expected_columns}: {row.text[:80]!r}. Mend or remove that row; a value that "
                f"holds {self.dialect.delimiter!r} needs quotes."
            ) from None
        if "straddl" in str(error):
            raise line_too_long(self.path) from None
        if isinstance(error, UnicodeError) or "UTF8" in str(error):
            raise SoapError(
                f"{self.path} is not {self.dialect.encoding} throughout. Pass encoding."
            ) from error
        return "Empty CSV" in str(error) or "Could not skip initial" in str(error)
