"""Dates written as text, and time zones."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from soapxr._errors import SoapError
from soapxr._input.cells.counted import EPOCHS, IF_SERIAL, expanded
from soapxr._input.cells.parts import Parts
from soapxr._input.cells.text import arrow, matching, replaced
from soapxr._input.spec import Spec

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY, _WEEKDAY = r"\d{1,2}(?:st|nd|rd|th)?", r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_OFFSET = r" ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)"
_CLOCK = rf"(?:(?:t|,? +|:)\d{{1,2}}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?:{_OFFSET})?)?"
_YEAR_FIRST = r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})"
_YEAR_LAST = r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4})"
_NAMED = rf"{_WEEKDAY}(?:{_DAY}\.?[-/ ]?{_MONTH}[-/ ,]*|{_MONTH} {_DAY},? )\d{{4}}"
_SHORT_YEAR = rf"\d{{1,2}}(?:[-/.]\d{{1,2}}[-/.]|[-/ ]?{_MONTH}[-/ ]?)\d\d{_CLOCK}"
_BASIC = rf"\d{{8}}(?:t\d{{6}}(?:{_OFFSET})?|[t ]\d\d:\d\d(?::\d\d)?)"
_CUT_SHORT = r"\d{4}-\d\d-\d\dt(?:\d\d|-)(?::(?:\d\d|-)){0,2}"  # SDTM's dash is an unknown part
_DATE = rf"(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED}){_CLOCK}|{_BASIC}|{_CUT_SHORT}"
_ZONED = rf".*(?:\d:\d\d|t\d{{6}})[\d:.,]*(?: ?[ap]m)?{_OFFSET}"
_PARTIAL = (
    rf"\d{{4}}(\d\d(00|99)?|[-/]\d\d?|-[-un\d]*(--|un|00)[-unk\d]*)?|(unk?[- ]?)*({_MONTH}|\d\d?)?"
)
_PARTIAL += r"[-/ ]?\d{4}"
_STANDARD = re.compile(
    r"[12]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[-+]\d\d:\d\d)?)?"
)
_RANGE = np.array(["1700-01-01", "2260-01-01"], "datetime64[D]")


def is_date(label: str) -> bool:
    """Whether a text has the form of a date. Digits alone are more likely a code."""
    text = label.strip().lower()
    return not text.isdigit() and bool(re.fullmatch(f"{_DATE}|{_SHORT_YEAR}", text))


class DateClues:
    """What a column's cells say about the order of day and month."""

    def __init__(self) -> None:
        self.count = 0
        self.examples: dict[str, str] = {}

    def add(self, cells: pd.Series) -> None:
        if matching(cells, _STANDARD.pattern).all():
            self.count += len(cells)
            return
        text = cells.str.lower()
        short = matching(text, _SHORT_YEAR)
        text = text[matching(text, _DATE) | short]
        self.count += len(text)
        if not len(text):
            return
        text = text.drop_duplicates()
        last = text[matching(text, f"{_YEAR_LAST}.*")]
        first, second = (replaced(last, {f"^{_YEAR_LAST}.*": k}) for k in (r"\1", r"\2"))
        first, second = first.to_numpy(int), second.to_numpy(int)
        for clue, rows in {
            "short": cells.index[short],
            "day first": last.index[(first > 12) & (second <= 12)],
            "month first": last.index[(second > 12) & (first <= 12)],
            "either": last.index[(first != second) & (first <= 12) & (second <= 12)],
        }.items():
            if len(rows):
                self.examples.setdefault(clue, f"{cells[rows[0]]!r} in row {rows[0]}")

    def dayfirst(self, spec: Spec, where: str) -> bool:
        seen, advice = self.examples, "Pass dayfirst=True or dayfirst=False, or date_format."
        if "short" in seen:
            raise SoapError(
                f"{where} has two-digit years, as in {seen['short']}, "
                "which leave the century open. "
                "Pass date_format, such as '%d/%m/%y' (00 to 68 are then read as 20xx, unless "
                "that puts a birth after its visits)."
            )
        if spec.dayfirst is not None:
            return spec.dayfirst
        if "day first" in seen and "month first" in seen:
            raise SoapError(
                f"{where} has both {seen['day first']} and {seen['month first']}. {advice}"
            )
        if "either" in seen and "day first" not in seen and "month first" not in seen:
            raise SoapError(
                f"{where} is ambiguous: {seen['either']} may begin with the day or the month. "
                f"{advice}"
            )
        return "day first" in seen


def parse_dates(cells: pd.Series, dayfirst: bool, date_format: str | None) -> Parts:
    """The cells that are dates, with a zone and without."""
    if date_format in (None, *EPOCHS) and (found := _all_standard(cells)):
        return found
    codes, distinct = pd.factorize(cells)
    text = pd.Series(distinct)
    lower = expanded(text).str.lower()
    zoned, known = matching(lower, _ZONED), matching(lower, _DATE)
    if date_format in (None, *EPOCHS):
        dates = _parse_known_forms(lower.where(known), dayfirst)
    else:
        dates = _parse_format(text, str(date_format))
        zoned = np.where(dates.isna(), zoned, "%z" in str(date_format).lower())
        # A file's other columns, or a spreadsheet's own dates, are often in the standard form.
        if not re.match("%Y.?%d", str(date_format)):
            standard = dates.isna() & known & matching(text, f"{_YEAR_FIRST}.*")
            dates = dates.fillna(_parse_known_forms(lower.where(standard), dayfirst))
    found, zoned = pd.Series(dates.array.take(codes), cells.index), zoned[codes]
    return {"zoned": found[zoned].dropna(), "dates": found[~zoned].dropna().dt.tz_localize(None)}


def _all_standard(cells: pd.Series) -> Parts | None:
    """Arrow reads ISO 8601 far faster, but only a column that is all of one kind."""
    if not len(cells) or not (first := _STANDARD.fullmatch(str(cells.iloc[0]))):
        return None
    if not matching(cells, _STANDARD.pattern).all():
        return None
    try:
        dates = arrow(cells).cast(pa.timestamp("us", first[1] and "UTC")).to_pandas()
    except pa.ArrowInvalid:
        return None
    return {"zoned" if first[1] else "dates": dates.set_axis(cells.index)}


def _to_dates(text: pd.Series, form: str) -> pd.Series:
    return pd.to_datetime(text, format=form, errors="coerce", utc=True).dt.as_unit("us")


def _parse_format(text: pd.Series, date_format: str) -> pd.Series:
    try:
        dates = _to_dates(text, date_format)
    except (ValueError, re.error) as error:
        raise SoapError(f"Cannot use date_format={date_format!r}: {error}") from error
    if re.fullmatch("(%[YymdHMS]){2,}", date_format):  # or 202011 would be the first of January
        dates = dates.where(text.str.len() == len(date_format) + 2 * date_format.count("Y"))
    return dates


def _parse_known_forms(text: pd.Series, dayfirst: bool) -> pd.Series:
    to_iso = {
        f"^{_YEAR_LAST}": r"\3-\2-\1" if dayfirst else r"\3-\1-\2",
        f"^{_YEAR_FIRST}": r"\1-\2-\3",
        r"^(\d{4})(\d\d)(\d\d)": r"\1-\2-\3",
        r"t-.*": "",
        r"t(\d\d)(:-.*)?$": r"t\1:00",
        r"t(\d\d)(\d\d)(\d\d)": r"t\1:\2:\3",
        r"([a-z]\d{4}):": r"\1 ",  # SAS puts a colon between date and time
        r"(:\d\d),(\d)": r"\1.\2",
        r"(:\d\d\.\d{6})\d+": r"\1",
    }
    text = replaced(text, to_iso).str.upper()
    dates = _to_dates(text, "ISO8601")
    # The lenient parser would swap an impossible month with the day, and take 0001 for 2001.
    unsafe = matching(text, r"\d{4}-(1[3-9]|[2-9]\d|0?0)-.*|(.*\D)?0\d{3}(\D.*)?")
    if (rest := dates.isna() & text.notna() & ~unsafe).any():
        dates[rest] = _to_dates(text[rest], "mixed")
    return dates


def in_zone(dates: pd.Series, timezone: str | None) -> pd.Series:
    """In UTC if a zone is known. NaT for placeholder years, and for clock times that a change to or
    from summer time skips or repeats.
    """
    zoned = dates.dt.tz is not None
    moments = (dates.dt.tz_convert(None) if zoned else dates).to_numpy()
    low, high = _RANGE.astype(moments.dtype)
    if not (believed := (low < moments) & (moments < high)).all():
        moments = np.where(believed, moments, np.array("NaT", moments.dtype))
    dates = pd.Series(moments.astype("datetime64[ns]"), dates.index, copy=False)
    if not zoned and timezone is None:
        return dates
    local = dates.dt.tz_localize("UTC" if zoned else timezone, ambiguous="NaT", nonexistent="NaT")
    return local.dt.tz_convert("UTC")


def why_no_date(cell: str, spec: Spec) -> str:
    """The likely cause, for a message."""
    text = cell.lower()
    if any(not 1700 <= int(year) < 2260 for year in re.findall(r"^(\d{4,6})-\d\d-\d\d", text)):
        return "a placeholder year; list the date under missing"
    if re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", text):
        return f"perhaps a spreadsheet's count of days; pass {IF_SERIAL}"
    if re.fullmatch(_PARTIAL, text):
        return "a partial date"
    if spec.timezone and any(map(len, parse_dates(pd.Series([cell]), True, None).values())):
        return "a clock time that summer time skips or repeats"
    return f"not in the form {spec.date_format!r}" if spec.date_format else ""
