"""Any supported file, or a frame in memory, as a table."""

import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any

import pandas as pd
import pyarrow as pa

from soapxr._errors import SoapError, require
from soapxr._input.files.delimited import open_delimited
from soapxr._input.files.streams import open_raw
from soapxr._input.files.workbook import open_workbook
from soapxr._input.spec import BATCH_ROWS, Field, Spec, Table, locate_fields

_STATISTICAL = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav"}
_STATISTICAL |= {".zsav": "sav", ".por": "por"}


def open_frame(frame: pd.DataFrame, name: str, fields: dict[str, Field]) -> Table:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    positions = locate_fields(list(frame.columns), fields, name)
    picked = frame.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)
    return Table(name, lambda: iter([picked.reset_index(drop=True)]))


def open_file(path: str, spec: Spec, fields: dict[str, Field]) -> Table:
    suffix = PurePosixPath(path).suffix.lower()
    with _reading(path):
        with open_raw(path) as file:
            magic = file.read(4)
            workbook = (
                magic == b"PK\x03\x04" and "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
            )
        if magic == b"PAR1" or suffix in (".parquet", ".pq"):
            table = _open_parquet(path, fields)
        elif workbook or magic == b"\xd0\xcf\x11\xe0":
            table = open_workbook(path, fields, spec)
        elif suffix in _STATISTICAL:
            table = _open_statistical(path, _STATISTICAL[suffix], fields)
        else:
            table = open_delimited(path, fields, spec)

    def batches() -> Iterator[pd.DataFrame]:
        with _reading(path):
            yield from table.batches()

    return table._replace(batches=batches)


@contextmanager
def _reading(path: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file."""
    try:
        yield
    except (SoapError, Warning, MemoryError):
        raise
    except Exception as error:
        raise SoapError(f"Cannot read {path}; it may be damaged or cut short ({error}).") from error


def _numbered(frames: Iterable[pd.DataFrame], columns: dict[str, str]) -> Iterator[pd.DataFrame]:
    row = 1
    for frame in frames:
        picked = frame[list(columns.values())].set_axis(list(columns), axis=1)
        yield picked.set_axis(pd.RangeIndex(row, row + len(frame)))
        row += len(frame)


def _open_parquet(path: str, fields: dict[str, Field]) -> Table:
    from pyarrow import parquet

    with open_raw(path) as file:
        header = parquet.read_schema(file).names
    columns = {name: header[k] for name, k in locate_fields(header, fields, path).items()}
    # Nullable types, or one missing id would turn the others into rounded floats.
    types = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}

    def frames() -> Iterator[pd.DataFrame]:
        with open_raw(path) as file:
            reader = parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
            wanted = sorted(set(columns.values()))
            for batch in reader.iter_batches(BATCH_ROWS, columns=wanted, use_threads=False):
                yield batch.to_pandas(
                    types_mapper=types.get, date_as_object=False, ignore_metadata=True
                )

    return Table(path, lambda: _numbered(frames(), columns))


def _open_statistical(path: str, kind: str, fields: dict[str, Field]) -> Table:
    reader = getattr(require("pyreadstat", "stats"), f"read_{kind}")

    def read(**options: Any) -> Any:
        with open_raw(path) as file:
            return reader(file, **options)

    header = read(metadataonly=True)[1].column_names
    columns = {name: header[k] for name, k in locate_fields(header, fields, path).items()}

    def frames() -> Iterator[pd.DataFrame]:
        options = {"usecols": sorted(set(columns.values())), "dates_as_pandas_datetime": True}
        offset, size = 0, 4 * BATCH_ROWS  # some formats are reread up to the offset
        while len(frame := read(row_offset=offset, row_limit=size, **options)[0]):
            yield frame
            if len(frame) < size:
                return
            offset += size

    return Table(path, lambda: _numbered(frames(), columns))
