"""CDISC's Dataset-JSON: version 1.1 as JSON, as NDJSON and compressed, and version 1.0."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

import msgspec
import pandas as pd

from soapxr._errors import SoapError
from soapxr._input.cells.table import Table
from soapxr._input.cells.text import TEXT
from soapxr._input.files.header import locate_fields
from soapxr._input.files.streams import open_bytes
from soapxr._input.spec import Field, Spec
from soapxr._storage.place import Place

BATCH_ROWS = 2**16
_MARK = re.compile(rb'"(datasetJSONVersion|itemGroupOID|itemGroupData)"\s*:')


def is_dataset_json(file: Place, start: bytes) -> bool:
    if not re.match(rb"(\xef\xbb\xbf)?\s*\{", start):
        return False
    with open_bytes(file) as stream:
        return bool(_MARK.search(stream.read(2**20)))


def _opened(stream: IO[bytes]) -> tuple[dict[str, Any], Iterator[Any]]:
    """What it says of the dataset, and its rows."""
    first = stream.readline().removeprefix(b"\xef\xbb\xbf")
    try:
        about = msgspec.json.decode(first)
    except msgspec.DecodeError:
        about = msgspec.json.decode(first + stream.read())
    if older := about.get("clinicalData") or about.get("referenceData"):
        (about,) = older["itemGroupData"].values()
        about |= {"columns": about["items"], "rows": about.get("itemData", [])}
    lines = (msgspec.json.decode(line) for line in stream if line.strip())
    return about, iter(about["rows"]) if "rows" in about else lines


def open_dataset_json(file: Place, fields: dict[str, Field], spec: Spec) -> Table:
    with open_bytes(file) as stream:
        columns = _opened(stream)[0]["columns"]
    header = [str(column["name"]) for column in columns]
    kinds = [column.get("dataType", column.get("type")) for column in columns]
    positions = locate_fields(header, fields, str(file))

    def batches() -> Iterator[pd.DataFrame]:
        with open_bytes(file) as stream:
            (about, source), done = _opened(stream), 0
            while rows := list(islice(source, BATCH_ROWS)):
                rows = [
                    [x.get(name) for name in header] if isinstance(x, dict) else x for x in rows
                ]
                for k, row in enumerate(rows, done + 1):
                    if not isinstance(row, list) or len(row) != len(header):
                        raise SoapError(f"{file}, row {k}, does not have {len(header)} values.")
                cells = {
                    name: _column([x[k] for x in rows], kinds[k]) for name, k in positions.items()
                }
                yield pd.DataFrame(cells).set_axis(
                    pd.RangeIndex(done + 1, (done := done + len(rows)) + 1)
                )
        if str(about.get("records")) not in (str(done), "None"):
            raise SoapError(f"{file} declares {about['records']} records but holds {done}.")

    return Table(str(file), spec, fields, header, list(positions), batches)


def _column(cells: list[Any], kind: Any) -> pd.Series:
    types = set(map(type, cells)) - {type(None)}
    if kind == "decimal" and types == {str}:  # in which a comma can only group thousands
        text = pd.Series(cells, dtype=TEXT).str.replace(",", "").replace("", None)
        numbers = pd.to_numeric(text, "coerce").astype(float)
        return numbers if numbers.count() == text.count() else text
    if types == {int} and max(abs(each or 0) for each in cells) < 2**63:
        return pd.Series(cells, dtype="Int64")
    return pd.Series(cells, dtype=TEXT if types == {str} else float if types <= {float} else object)
