"""Comparing cells with the values that a user names, whatever type either has."""

import re
from typing import Any

from soapxr._input.cells.text import cell_text

_NUMBER = re.compile(r"\+?(-?(?:0|[1-9]\d*))(?:(?:\.|,(?!\d{3}$))(\d*))?")
_TRUTH = {"true": "1", "false": "0"}


def key_of(value: Any) -> str:
    """One text for 1, 1.0, "1,0" and True. A code such as 01 stays as it is, like an id."""
    text = cell_text(value).strip()
    if number := _NUMBER.fullmatch(text):
        decimals = (number[2] or "").rstrip("0")
        return f"{number[1]}.{decimals}" if decimals else number[1]
    return _TRUTH.get(text.lower(), re.sub("[T ]00:00:00$", "", text))


def loose_key_of(value: Any) -> str:
    """The key without regard to case, spacing, leading zeros or a final full stop."""
    return re.sub(r"^0+(?=\d)", "", "".join(key_of(value).casefold().split()).rstrip(".:"))
