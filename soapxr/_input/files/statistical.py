"""SAS, Stata and SPSS files. Their dates are numbers with a display format."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from soapxr._errors import require
from soapxr._input.cells import counted
from soapxr._input.cells.encodings import Decoder
from soapxr._input.cells.table import Table
from soapxr._input.cells.text import TEXT, as_text, normalised
from soapxr._input.files.header import locate_fields
from soapxr._input.files.streams import open_seekable
from soapxr._input.spec import BATCH_ROWS, Field, Spec
from soapxr._storage.place import Place

_DAY = 86_400
_SAS_DATETIMES = r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM\w*|"
_SAS_DATETIMES += r"(E|B|IS)8601(DT|DN|DZ|DX|LX)|[A-Z]{3}DFDT"
_SAS_DATES = r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|WEEKDAT[EX]|"
_SAS_DATES += (
    r"WORDDAT[EX]|JULIAN|NLDATE\w*|(E|B|IS)8601DA|[A-Z]{3}DF(DD|DE|MY|WDX|WKX)|MINGUO|NENGO"
)
_SAS_TIMES = r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM\w*|(E|B|IS)8601(TM|TZ|TX|LZ)"
# A format's pattern, the seconds in one step, and the epoch; a duration has none.
_Formats = list[tuple[str, float, str | None]]
_SAS: _Formats = [(_SAS_DATETIMES, 1, "1960"), (_SAS_DATES, _DAY, "1960"), (_SAS_TIMES, 1, None)]
_SPSS: _Formats = [
    ("[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", 1, "1582-10-14"),
    ("[DM]?TIME", 1, None),
]
_STATA: _Formats = [
    (r"%-?T?D.*", _DAY, "1960"),
    (r"%-?TC(HH|MM|SS|AM|[:._S])+", 1e-3, None),
    (r"%-?TC.*", 1e-3, "1960"),
]
_FORMATS = {"xport": _SAS, "sas7bdat": _SAS, "dta": _STATA, "sav": _SPSS, "por": _SPSS}
_STATA_PERIODS = {"W": 52, "M": 12, "Q": 4, "H": 2}  # in a year


def open_statistical(file: Place, fields: dict[str, Field], spec: Spec, kind: str) -> Table:
    library = require("pyreadstat", "stats")
    decoder, declared = Decoder.of(str(file), spec.encoding), kind != "xport" and not spec.encoding

    def read(**options: Any) -> tuple[Any, Any, bool]:
        """The last says that text came as Latin-1, since the file's own encoding is unusable."""
        reader = getattr(library, f"read_{kind}")
        if declared or kind == "por":
            try:
                with open_seekable(file) as stream:
                    frame, meta = reader(stream, **options)
                return frame, meta, False
            except (UnicodeError, library.ReadstatError):
                if kind == "por":
                    raise
        with open_seekable(file) as stream:
            frame, meta = reader(stream, encoding="LATIN1", **options)
        return frame, meta, True

    _, meta, latin = read(metadataonly=True)
    names = pd.Series(meta.column_names, dtype=TEXT)
    header = list(decoder.column(names) if latin else names)
    positions = locate_fields(header, fields, str(file))

    def frames() -> Iterator[pd.DataFrame]:
        used = sorted({meta.column_names[k] for k in positions.values()})
        options = {"usecols": used, "disable_datetime_conversion": True}
        offset, size = 0, 4 * BATCH_ROWS  # some formats are reread up to the offset
        while True:
            frame, _, latin = read(row_offset=offset, row_limit=size, **options)
            cells = {}
            for field, k in positions.items():
                column = frame[meta.column_names[k]]
                if meta.readstat_variable_types[column.name] == "string":
                    cells[field] = decoder.column(column.astype(TEXT)) if latin else column
                elif fields[field].role in ("time", "any", "number"):
                    form = meta.original_variable_types.get(column.name) or ""
                    cells[field] = _as_displayed(pd.to_numeric(column), form.upper(), kind)
                else:
                    cells[field] = pd.to_numeric(column)
            yield pd.DataFrame(cells).set_axis(pd.RangeIndex(offset + 1, offset + 1 + len(frame)))
            if len(frame) < size:
                return
            offset += size

    def texts(cells: Iterable[Any]) -> pd.Series:
        text = as_text(pd.Series(list(cells), dtype=object))
        return normalised(decoder.column(text) if latin else text)

    labels = {}
    for field, k in positions.items():
        given = meta.variable_value_labels.get(meta.column_names[k])
        if given and fields[field].role in ("time", "any", "number"):
            # Stata's missing values .a to .z are letters among the numbers.
            codes = sorted(given, key=lambda code: (isinstance(code, str), code))
            pairs = zip(texts(codes), texts(map(given.get, codes)), strict=True)
            labels[fields[field].column] = {code: label or code for code, label in pairs if code}
    return Table(str(file), spec, fields, header, list(positions), frames, value_labels=labels)


def _as_displayed(numbers: pd.Series, form: str, kind: str) -> pd.Series:
    if kind == "dta" and (period := re.match("%-?T([WMQH])", form)):
        return _periods(numbers, _STATA_PERIODS[period[1]])
    for pattern, seconds, epoch in _FORMATS[kind]:
        if re.fullmatch(rf"(?:{pattern})\d*\.?\d*", form):
            if epoch is None:
                return counted.durations(numbers, seconds)
            return counted.dates(numbers, seconds, epoch)
    return numbers


def _periods(counts: pd.Series, per_year: int) -> pd.Series:
    """The first day of each week, month, quarter or half-year, counted from 1960."""
    years, rest = np.divmod(counts.fillna(0).clip(-2e4, 2e4).to_numpy().astype(np.int64), per_year)
    months = 12 * years + (0 if per_year == 52 else rest * (12 // per_year))
    days = (np.datetime64("1960-01") + months).astype("datetime64[D]") + 7 * rest * (per_year == 52)
    return pd.Series(days.astype("datetime64[us]"), counts.index).where(counts.notna())
