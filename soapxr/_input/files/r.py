"""R's .rds and .RData files."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from soapxr._errors import SoapError
from soapxr._input.cells import counted
from soapxr._input.cells.encodings import Decoder
from soapxr._input.cells.table import Table
from soapxr._input.cells.text import TEXT
from soapxr._input.files.frames import with_covariates_ordered
from soapxr._input.files.header import count_found, locate_fields, the_sheet
from soapxr._input.files.r_objects import attribute, pairs_of, parsed, text_of
from soapxr._input.files.streams import open_bytes
from soapxr._input.spec import Field, Spec
from soapxr._storage.place import Place

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


def open_r(file: Place, fields: dict[str, Field], spec: Spec) -> Table:
    with open_bytes(file) as stream:
        saved = parsed(stream.read())
    decoder = Decoder.of(str(file), spec.encoding)

    def texts(cells: list[Any]) -> pd.Series:
        latin = [None if cell is None else cell.decode("latin-1") for cell in cells]
        return decoder.column(pd.Series(latin, dtype=TEXT))

    objects: list[Any] = list(pairs_of(saved)) or [(b"", saved)]
    if isinstance(saved.value, list) and not attribute(saved, b"class"):  # a list of tables
        objects = list(zip(attribute(saved, b"names"), saved.value, strict=False))
    frames = {
        (name or b"").decode(errors="replace"): found
        for name, found in objects
        if b"data.frame" in attribute(found, b"class")
    }
    if not frames:
        raise SoapError(f"{file} holds no data frame.")
    headers = {n: texts(attribute(x, b"names")).fillna("").tolist() for n, x in frames.items()}
    name = the_sheet(lambda name: count_found(headers[name], fields), list(frames), spec, str(file))
    positions = locate_fields(headers[name], fields, str(file))
    columns = {field: _column(frames[name].value[k], texts) for field, k in positions.items()}
    if len(set(map(len, columns.values()))) > 1:
        raise SoapError(f"A column in use is a matrix in {file}. Keep one of its columns.")
    frame = with_covariates_ordered(pd.DataFrame(columns), fields)
    frame.index += 1
    return Table(str(file), spec, fields, headers[name], list(positions), lambda: iter([frame]))


def _column(stored: Any, texts: Callable[[Any], pd.Series]) -> pd.Series:
    if (text := text_of(stored)) is not None:
        return texts(text)
    if not isinstance(cells := stored.value, np.ndarray):
        raise SoapError("A column in use is a list in R. For times, convert it with as.POSIXct.")
    classes, zones, units = (
        [(text or b"").decode("latin-1") for text in attribute(stored, name)]
        for name in (b"class", b"tzone", b"units")
    )
    if "integer64" in classes:
        bits = np.asarray(cells, np.float64).view(np.int64)
        return pd.Series(bits, dtype="Int64").mask(bits == np.iinfo(np.int64).min)
    column = pd.Series(np.ma.getdata(cells).astype(cells.dtype.newbyteorder("=")))
    if np.ma.is_masked(cells):
        column = column.convert_dtypes().mask(np.ma.getmaskarray(cells))
    if "factor" in classes:
        codes = column.fillna(0).to_numpy(np.int64) - 1
        levels = texts(attribute(stored, b"levels")).fillna("")
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered="ordered" in classes))
    if "Date" in classes:
        return counted.dates(column, _SECONDS["days"], "1970")
    if "POSIXct" in classes:
        # R stores moments. UTC is what its readers call clock times that had no zone.
        moments = counted.dates(column, 1, "1970")
        return moments if zones[:1] in (["UTC"], ["GMT"]) else moments.dt.tz_localize("UTC")
    if "difftime" in classes:
        return counted.durations(column, _SECONDS[units[0]])
    return column
