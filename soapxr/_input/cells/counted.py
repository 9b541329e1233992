"""Times that are written as counts: days since an epoch, 20200304, or 26:30."""

import numpy as np
import pandas as pd

from soapxr._cohort.timescale import NANOSECONDS
from soapxr._input.cells.text import TEXT, containing, matching, replaced
from soapxr._types import Array

EPOCHS = {"excel": "1899-12-30", "sas": "1960-01-01"}  # by the date_format of counts of days
IF_SERIAL = "date_format='excel' (or 'sas' for the days since 1960 of SAS and Stata)"
ELAPSED = r"(?:(-?\d{1,6}) days?,? ?)?([-+]?)(?:(\d{1,7}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?)?"
# ISO 8601's durations, without the years and months that have no one length.
_ISO = "(-?)P{0}W)?{0}D)?(?:T{0}H)?{0}M)?{0}S)?)?".format(r"(?:(\d{1,9}(?:[.,]\d+)?)")
_FURTHEST = 3e17  # microseconds: thousands of years, far beyond any date that is believed
_COMPACT = r"(1[89]|2[0-2])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_COMPACT += r"(([01]\d|2[0-3])([0-5]\d){0,2})?"
_SHAPES = {
    "compact": _COMPACT,
    "month": r"(19|2[01])\d\d(0[1-9]|1[0-2])",
    "partial": r"(1[89]|2[0-2])\d\d((0\d|1[0-2]|99)(00|99))?|0|9{8,14}|99991231\d*|1?0101",
    "serial": r"[2-5]\d{4}(\.\d+)?",  # 1954 to 2064
}


def durations(counts: pd.Series, seconds: float) -> pd.Series:
    """So many steps of that length. What is too long to hold stays too long to believe."""
    micro = np.clip(
        counts.to_numpy(np.float64, na_value=np.nan) * (seconds * 1e6), -_FURTHEST, _FURTHEST
    )
    whole = np.where(np.isnan(micro), -(2.0**63), np.rint(micro)).astype(np.int64)
    return pd.Series(whole.view("timedelta64[us]"), counts.index)


def dates(counts: pd.Series, seconds: float, epoch: str) -> pd.Series:
    return pd.Series(np.datetime64(epoch, "us") + durations(counts, seconds).values, counts.index)


def serial_dates(counts: pd.Series, form: str = "excel") -> pd.Series:
    """To the millisecond, as a spreadsheet keeps them. Its first sixty days are no real dates."""
    counts = counts.where(counts > 60) if form == "excel" else counts
    return dates((counts.astype(float) * (NANOSECONDS["days"] / 1e6)).round(), 1e-3, EPOCHS[form])


def digits(numbers: pd.Series) -> pd.Series:
    """Numbers as text, whole ones without a decimal point."""
    values = numbers.to_numpy(np.float64)
    whole = (np.abs(values) < 1e15) & (values == np.floor(values))
    text = pd.Series(np.where(whole, values, 0).astype(np.int64), numbers.index, "int64[pyarrow]")
    return text.astype(TEXT).where(whole, numbers[~whole].astype(str))


def shapes_of(numbers: Array) -> dict[str, set[float]]:
    """The numbers, by the kind of date that each could be; "plain" for none."""
    if not (np.abs(numbers) >= 1800).any():
        return {"plain": set(numbers.tolist())}
    text, shapes = digits(pd.Series(numbers)), {}
    for name, pattern in (_SHAPES | {"plain": ".*"}).items():
        found = matching(text, pattern)
        shapes[name], text, numbers = set(numbers[found]), text[~found], numbers[~found]
    return shapes


def expanded(text: pd.Series) -> pd.Series:
    """202003041030 as 2020-03-04 10:30:00, and other cells as they are."""
    compact = matching(text, _COMPACT)
    if not compact.any():
        return text
    full = text[compact].str.pad(14, "right", "0")
    pattern = r"(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)"
    return text.mask(compact, full.str.replace(pattern, r"\1-\2-\3 \4:\5:\6", regex=True))


def is_elapsed(text: pd.Series) -> Array:
    return matching(text, f"{ELAPSED}|{_ISO}") & containing(text, r"\d")


def parse_elapsed(text: pd.Series) -> pd.Series:
    """As in 26:30, 26:30:15, "1 day, 2:30:00" or P1DT2.5H; NaT for other cells."""
    codes, distinct = pd.factorize(text)
    cells = pd.Series(distinct)
    found = replaced(cells.where(is_elapsed(cells)), {", ?": ".", r"(days?)\.": r"\1 "})
    found = found.str.extract(f"^(?:{ELAPSED}|{_ISO})$").fillna("")

    def seconds(lengths: dict[int, int]) -> pd.Series:
        numbers = (pd.to_numeric(found[k].replace("", None)).astype(float) for k in lengths)
        return sum(x.fillna(0) * n for x, n in zip(numbers, lengths.values(), strict=True))

    signed = seconds({2: 3600, 3: 60, 4: 1, 6: 604800, 7: 86400, 8: 3600, 9: 60, 10: 1})
    sign = np.where(found[1] + found[5] == "-", -1, 1)
    total = (seconds({0: 86400}) + sign * signed).where(is_elapsed(cells))
    return durations(pd.Series(total.to_numpy()[codes], text.index), 1)
