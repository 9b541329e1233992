"""Dates written as text, and time zones."""

import pandas as pd

from soapxr._errors import SoapError
from soapxr._input.cells.text import matching
from soapxr._input.spec import Spec

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY, _WEEKDAY = r"\d{1,2}(?:st|nd|rd|th)?", r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_OFFSET = r" ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)"
_CLOCK = rf"(?:(?:t|,? +|:)\d{{1,2}}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?:{_OFFSET})?)?"
_YEAR_FIRST = r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})"
_YEAR_LAST = r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4})"
_NAMED = rf"{_WEEKDAY}(?:{_DAY}\.?[-/ ]?{_MONTH}[-/ ,]*|{_MONTH} {_DAY},? )\d{{4}}"
_SHORT_YEAR = rf"\d{{1,2}}(?:[-/.]\d{{1,2}}[-/.]|[-/ ]?{_MONTH}[-/ ]?)\d\d{_CLOCK}"
_DATE = rf"(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED}){_CLOCK}"
_ZONED = rf".*\d:\d\d[\d:.,]*(?: ?[ap]m)?{_OFFSET}"
_RANGE = pd.Timestamp("1700-01-01", tz="UTC"), pd.Timestamp("2260-01-01", tz="UTC")


class DateClues:
    """What a column's cells say about the order of day and month, and about time zones."""

    def __init__(self) -> None:
        self.count = 0
        self.examples: dict[str, str] = {}

    def add(self, cells: pd.Series) -> None:
        text = cells.str.lower()
        short = matching(text, _SHORT_YEAR)
        text = text[matching(text, _DATE) | short]
        self.count += len(text)
        text = text.drop_duplicates()
        last = text[matching(text, f"{_YEAR_LAST}.*")]
        first, second = (
            last.str.replace(f"^{_YEAR_LAST}.*", k, regex=True).astype(int) for k in (r"\1", r"\2")
        )
        zoned = matching(text, _ZONED)
        for clue, found in {
            "short": cells[short],
            "day first": last[(first > 12) & (second <= 12)],
            "month first": last[(second > 12) & (first <= 12)],
            "either": last[(first != second) & (first <= 12) & (second <= 12)],
            "zoned": text[zoned],
            "naive": text[~zoned],
        }.items():
            if len(found):
                self.examples.setdefault(clue, f"{cells[found.index[0]]!r} in row {found.index[0]}")

    def dayfirst(self, spec: Spec, where: str) -> bool:
        seen, mend = self.examples, "Pass dayfirst=True or dayfirst=False, or date_format."
        if "short" in seen:
            raise SoapError(
                f"{where} has two-digit years, as in {seen['short']}, "
                "which leave the century open. "
                "Pass date_format, such as '%d/%m/%y' (00 to 68 are then read as 20xx)."
            )
        if "zoned" in seen and "naive" in seen and spec.timezone is None:
            raise SoapError(
                f"{where} has times with a zone ({seen['zoned']}) and without ({seen['naive']}). "
                "Pass timezone for those without."
            )
        if spec.dayfirst is not None:
            return spec.dayfirst
        if "day first" in seen and "month first" in seen:
            raise SoapError(
                f"{where} has both {seen['day first']} and {seen['month first']}. {mend}"
            )
        if "either" in seen and "day first" not in seen and "month first" not in seen:
            raise SoapError(
                f"{where} is ambiguous: {seen['either']} may begin with the day or the month. "
                f"{mend}"
            )
        return "day first" in seen


def parse_dates(cells: pd.Series, dayfirst: bool, zoned: bool, spec: Spec) -> pd.Series:
    """NaT where a cell is no date. The result is in UTC if any zone is known."""
    codes, distinct = pd.factorize(cells)
    text = pd.Series(distinct)
    if spec.date_format:
        try:
            dates = pd.to_datetime(text, format=spec.date_format, errors="coerce", utc=True)
        except ValueError as error:
            raise SoapError(f"Cannot use date_format={spec.date_format!r}: {error}") from error
        has_zone = pd.Series(zoned := "%z" in spec.date_format.lower(), text.index)
    else:
        text = text.str.lower()
        has_zone = matching(text, _ZONED)
        dates = _parse_known_forms(text.where(matching(text, _DATE)), dayfirst)
    local = in_zone(dates.dt.tz_localize(None), spec.timezone)
    dates = (
        in_zone(dates, None).where(has_zone, local)
        if spec.timezone
        else in_zone(dates, None)
        if zoned
        else local
    )
    return pd.Series(dates.array.take(codes), cells.index)


def _parse_known_forms(text: pd.Series, dayfirst: bool) -> pd.Series:
    order = r"\3-\2-\1" if dayfirst else r"\3-\1-\2"
    for pattern, replacement in [
        (f"^{_YEAR_LAST}", order),
        (f"^{_YEAR_FIRST}", r"\1-\2-\3"),
        (r"([a-z]\d{4}):", r"\1 "),  # SAS puts a colon between date and time
        (r"(:\d\d),(\d)", r"\1.\2"),
    ]:
        text = text.str.replace(pattern, replacement, regex=True)
    text = text.str.upper()
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True).dt.as_unit("us")
    # The lenient parser would swap an impossible month with the day.
    rest = dates.isna() & text.notna() & ~matching(text.fillna(""), r"\d{4}-(1[3-9]|[2-9]\d)-.*")
    if rest.any():
        dates[rest] = pd.to_datetime(
            text[rest], format="mixed", errors="coerce", utc=True
        ).dt.as_unit("us")
    return dates


def in_zone(dates: pd.Series, timezone: str | None) -> pd.Series:
    """In UTC if a zone is known. NaT for placeholder years, and for clock times that a change to or
    from summer time skips or repeats.
    """
    if isinstance(dates.dtype, pd.ArrowDtype):
        dates = pd.Series(pd.to_datetime(dates.astype(object)), dates.index)
    low, high = _RANGE if dates.dt.tz else (end.tz_localize(None) for end in _RANGE)
    dates = dates.where((low < dates) & (dates < high)).dt.as_unit("ns")
    if dates.dt.tz is None and timezone is not None:
        dates = dates.dt.tz_localize(timezone, ambiguous="NaT", nonexistent="NaT")
    return dates.dt.tz_convert("UTC") if dates.dt.tz else dates
