"""Numbers written as text, with a decimal point or a decimal comma."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from soapxr._errors import SoapError
from soapxr._input.cells.text import arrow, containing, matching, replaced
from soapxr._types import Array

BOUND = "[<>\u2264\u2265]=? *"  # what an inexact result begins with
AMBIGUOUS = r"[1-9]\d{0,2}[.,]\d{3}"  # its mark may be a decimal one, or group thousands
# Text that speaks of a limit, whether or not it gives one.
NO_LIMIT = (
    rf"{BOUND}.*|(?i:.*(undetect|no[nt].?detect|"
    r"(less|greater) than|(below|above).*(limit|quant|detect)).*"
    r"|.*\b([ab]l{1,2}o?q|[ab]ql|bdl|bld|[blu]?lo[dq]|t?nd)\b.*)"
)
WITHOUT_LIMIT = "write the limit in its place, as in '<20'; dropping such results biases the fit"
_GROUPING = " \xa0\u202f'\u2019"
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}([{_OTHER[decimal]}{_GROUPING}]\d{{3}})+"
    unsigned = rf"(({whole})([{decimal}]\d*)?|[{decimal}]\d+)"
    # Some systems put the minus last; after a whole number, that may be a grade or a range.
    return rf"[-+{chr(0x2212)}]?{unsigned}([eE][-+]?\d+)?|({whole})[{decimal}]\d+-"


class NumberClues:
    """What a column's cells say about its decimal mark."""

    def __init__(self) -> None:
        self.count = self.others = 0
        self.other = ""  # the first cell that is no number
        self.padded = False  # has codes such as 007
        self.only: dict[str, str] = {}  # a cell that reads with this decimal mark alone
        self.either: dict[str, str] = {}  # a cell in which this mark may also group thousands

    def add(self, text: pd.Series) -> None:
        valid = {mark: matching(text, _pattern(mark)) for mark in ".,"}
        numbers = int((valid["."] | valid[","]).sum())
        self.count, self.others = self.count + numbers, self.others + len(text) - numbers
        if numbers < len(text) and not self.other:
            self.other = _first(text, ~(valid["."] | valid[","]))
        self.padded = self.padded or bool(matching(text, r"0\d+|\d{16,}").any())
        for mark, other in _OTHER.items():
            both = valid[mark] & valid[other] & containing(text, f"[{mark}]")
            for kept, rows in ((self.only, valid[mark] & ~valid[other]), (self.either, both)):
                if rows.any():
                    kept.setdefault(mark, _first(text, rows))

    def decimal(self, siblings: Iterable["NumberClues"], semicolons: bool, where: str) -> str:
        """The decimal mark, from this column if it tells and else from the rest of the file."""
        advice = "Pass decimal='.' or decimal=','."
        if len(self.only) == 2:
            cells = " and ".join(self.only.values())
            raise SoapError(f"{where} mixes decimal points and commas: {cells}. {advice}")
        if self.only or not self.either:
            return next(iter(self.only), ".")
        elsewhere = {mark for clues in siblings for mark in clues.only}
        if elsewhere == set(self.either) and len(elsewhere) == 1:
            return elsewhere.pop()
        if "," not in self.either and not elsewhere and not semicolons:
            return "."
        cell = self.either.get(",") or self.either["."]
        raise SoapError(f"{where} is ambiguous: {cell} may have decimals or thousands. {advice}")


def _first(text: pd.Series, rows: Array) -> str:
    return f"{text.iloc[rows.argmax()][:40]!r} in row {text.index[rows.argmax()]}"


def parse_numbers(text: pd.Series, decimal: str) -> pd.Series:
    """NaN where a cell is no number."""
    numbers, valid = np.full(len(text), np.nan), matching(text, _pattern(decimal))
    cells = text if valid.all() else text[valid]
    if decimal == "," or containing(cells, f"[,{_GROUPING}+\u2212]|-$").any():
        spare = f"[{_OTHER[decimal]}{_GROUPING}+]"
        cells = replaced(cells, {"^(.*)-$": r"-\1", spare: "", ",": ".", "\u2212": "-"})
    numbers[valid] = arrow(cells).cast("float64")
    return pd.Series(numbers, text.index, copy=False)


def bounds_in(text: pd.Series, decimal: str = ".") -> pd.Series:
    """The numbers in cells such as "> 89" or "90+". With one digit, "2+" is a grade."""
    marked = text[matching(text, rf"{BOUND}.*|\d{{2,}} ?\+")]
    numbers = parse_either(replaced(marked, {rf"^{BOUND}| ?\+$": ""}), decimal)
    return numbers[np.isfinite(numbers)]


def ambiguous_limits(text: pd.Series) -> pd.Series:
    """The numbers in cells such as ">100.000", which either decimal mark could read."""
    return replaced(text[matching(text, BOUND + AMBIGUOUS)], {f"^{BOUND}": ""})


def parse_either(text: pd.Series, decimal: str = ".") -> pd.Series:
    """With the other decimal mark where this one does not read."""
    numbers = parse_numbers(text, decimal)
    return numbers.fillna(parse_numbers(text, _OTHER[decimal])) if numbers.hasnans else numbers
