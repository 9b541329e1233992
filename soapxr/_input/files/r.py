"""R's .rds and .RData files."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from soapxr._errors import SoapError, require
from soapxr._input.cells import counted
from soapxr._input.cells.encodings import Decoder
from soapxr._input.cells.text import TEXT
from soapxr._input.files.header import count_found, locate_fields, the_sheet
from soapxr._input.files.streams import open_bytes
from soapxr._input.spec import Field, Spec, Table
from soapxr._storage.place import Place

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
Attributes = Mapping[str, Any]


class _Classed:
    """An R object as it was stored, so that only the columns in use need to be understood."""

    def __init__(self, value: Any, attrs: Attributes) -> None:
        self.value, self.attrs, self.classes = value, attrs, list(attrs["class"])


class _EveryClass(dict[str, Callable[[Any, Attributes], Any]]):
    def get(self, *_: Any) -> Any:
        return _Classed


def open_r(file: Place, fields: dict[str, Field], spec: Spec) -> Table:
    rdata = require("rdata", "stats")
    with open_bytes(file) as stream:
        content = stream.read()
    saved = content.startswith(b"RD")
    parsed = rdata.parser.parse_data(content, extension=".rda" if saved else ".rds")
    objects = rdata.conversion.convert(
        parsed, _EveryClass(_=_Classed), default_encoding="latin_1", force_default_encoding=True
    )
    decoder = Decoder.of(str(file), spec.encoding)

    def texts(cells: Any) -> pd.Series:
        return decoder.column(pd.Series(np.asarray(cells, dtype=object), dtype=TEXT))

    frames = {
        str(name): found.value
        for name, found in (objects if isinstance(objects, dict) else {"": objects}).items()
        if isinstance(found, _Classed) and "data.frame" in found.classes
    }
    if not frames:
        raise SoapError(f"{file} holds no data frame.")
    headers = {name: texts(list(frame)).tolist() for name, frame in frames.items()}
    name = the_sheet(lambda name: count_found(headers[name], fields), list(frames), spec, str(file))
    positions = locate_fields(headers[name], fields, str(file))
    columns = list(frames[name].values())
    frame = pd.DataFrame({field: _column(columns[k], texts) for field, k in positions.items()})
    frame.index += 1
    return Table(str(file), headers[name], list(positions), lambda: iter([frame]))


def _column(stored: Any, texts: Callable[[Any], pd.Series]) -> pd.Series:
    classes, attrs = (stored.classes, stored.attrs) if isinstance(stored, _Classed) else ([], {})
    value = stored.value if classes else stored
    if isinstance(value, dict | list):
        raise SoapError("A column in use is a list in R. For times, convert it with as.POSIXct.")
    cells = value if np.ma.isMaskedArray(value) else np.asarray(value)
    if cells.dtype.kind in "UO":
        return texts(cells)
    if "integer64" in classes:
        bits = np.asarray(cells, np.float64).view(np.int64)
        return pd.Series(bits, dtype="Int64").mask(bits == np.iinfo(np.int64).min)
    column = pd.Series(np.ma.getdata(cells).astype(cells.dtype.newbyteorder("=")))
    if np.ma.is_masked(cells):
        column = column.convert_dtypes().mask(np.ma.getmaskarray(cells))
    if "factor" in classes:
        codes = column.fillna(0).to_numpy(np.int64) - 1
        levels = texts(attrs["levels"]).fillna("")
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=True))
    if "Date" in classes:
        return counted.dates(column, _SECONDS["days"], "1970")
    if "POSIXct" in classes:
        # R stores moments. UTC is what its readers call clock times that had no zone.
        moments = counted.dates(column, 1, "1970")
        zone = str(np.ravel(attrs.get("tzone", [""]))[0])
        return moments if zone in ("UTC", "GMT") else moments.dt.tz_localize("UTC")
    if "difftime" in classes:
        return counted.durations(column, _SECONDS[str(np.ravel(attrs["units"])[0])])
    return column
