"""Any supported file as a table, told by its first bytes."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import pandas as pd

from soapxr._errors import SoapError
from soapxr._input.cells.table import Table
from soapxr._input.files.dataset_json import is_dataset_json, open_dataset_json
from soapxr._input.files.delimited import open_delimited
from soapxr._input.files.frames import open_feather, open_parquet
from soapxr._input.files.header import folded
from soapxr._input.files.r import open_r
from soapxr._input.files.statistical import open_statistical
from soapxr._input.files.streams import damage_named, open_bytes
from soapxr._input.files.workbook import open_workbook
from soapxr._input.spec import Field, Spec
from soapxr._storage.place import Place

_STATISTICAL = {
    "xport": (".xpt", rb"HEADER RECORD\*{7}LIB"),
    "sas7bdat": (".sas7bdat", rb"\x00{12}\xc2\xea\x81\x60"),
    "dta": (".dta", rb"<stata_dta>"),
    "sav": (".sav", rb"\$FL[23]"),
    "por": (".por", rb"(?!)"),
}
_UNREAD = {
    rb"SQLite format 3": "an SQLite database",
    rb".{8}DUCK": "a DuckDB database",
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": "an Access database",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or netCDF file, which xarray and from_cf can read",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"ORC[\x00-\x1f]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"%PDF": "a PDF document",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb"7z\xbc\xaf|Rar!": "an archive to be unpacked",
    rb"\s*\[?\s*\{\s*\"": "JSON",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|html|!DOCTYPE|table)": "XML or HTML",
}


def open_file(
    file: Place, spec: Spec, fields: dict[str, Field], part: range | None = None
) -> Table:
    keys = _partition_keys(file.path)
    given = {name: keys[folded(f.column)] for name, f in fields.items() if folded(f.column) in keys}
    fields = {name: f._replace(optional=f.optional or name in given) for name, f in fields.items()}
    with damage_named(file):
        table = open_parquet(file, fields, spec, part) if part else _open(file, spec, fields)
    given = {name: value for name, value in given.items() if name not in table.found}

    def batches() -> Iterator[pd.DataFrame]:
        with damage_named(file):
            for batch in table.batches():
                yield batch.assign(**given) if given else batch

    header, found = [*table.header, *keys], [*table.found, *given]
    return replace(table, header=header, found=found, batches=batches)


def _open(file: Place, spec: Spec, fields: dict[str, Field]) -> Table:
    with open_bytes(file) as stream:
        start = stream.read(64)
    suffixes = [suffix.lower() for suffix in PurePosixPath(file.path).suffixes]
    suffixes = [s for s in suffixes if s not in (".gz", ".bz2", ".xz", ".zst", ".zip")][-1:]
    if start.startswith(b"PAR1") or suffixes in ([".parquet"], [".pq"]):
        return open_parquet(file, fields, spec, None)
    if start.startswith((b"ARROW1", b"FEA1", b"\xff\xff\xff\xff")):
        return open_feather(file, fields, spec)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return open_workbook(file, fields, spec)
    if re.match(rb"(RD[XA][23]\r?\n)?(X\n\x00\x00\x00[23\x02\x03]|A\r?\n[23]\r?\n)", start):
        return open_r(file, fields, spec)
    for kind, (suffix, magic) in _STATISTICAL.items():
        if suffixes == [suffix] or re.match(magic, start):
            return open_statistical(file, fields, spec, kind)
    if is_dataset_json(file, start):
        return open_dataset_json(file, fields, spec)
    if re.match(rb'(\xef\xbb\xbf)?\s*\{.*"resourceType"', start, re.DOTALL):
        raise SoapError(f"{file} holds FHIR resources. Pass standard='fhir'.")
    for magic, what in _UNREAD.items():
        if re.match(magic, start, re.DOTALL):
            raise SoapError(
                f"{file} is {what}. Export the table as CSV or Parquet, or load it yourself and "
                "use from_dataframe."
            )
    return open_delimited(file, fields, spec)


def _partition_keys(path: str) -> dict[str, Any]:
    """Hive keeps a column's value in a folder's name: test=Na/."""
    keys: dict[str, Any] = {}
    for folder in PurePosixPath(path).parent.parts:
        name, found, text = map(unquote, folder.partition("="))
        if not found:
            continue
        if re.fullmatch(r"-?(0|[1-9]\d{0,17})(\.\d+)?", text):
            keys[folded(name)] = float(text) if "." in text else int(text)
        else:
            keys[folded(name)] = None if text == "__HIVE_DEFAULT_PARTITION__" else text
    return keys
