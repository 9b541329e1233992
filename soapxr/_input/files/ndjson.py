"""Files with one JSON object on each line."""

import io
import json
import re
from collections.abc import Iterator
from functools import partial
from itertools import accumulate
from typing import Any

from soapxr._errors import SoapError
from soapxr._input.files.streams import (
    LONGEST_LINE,
    damage_named,
    line_too_long,
    open_bytes,
    unicode_encoding,
)
from soapxr._storage.place import Place

LONGEST_DOCUMENT = 2**29  # characters of a line that is only passed over
DEEPEST = 100  # levels of objects and lists
_NO_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[^"[\]{}]++')


class Malformed(Exception):
    """What is wrong with one line. The others may still be read."""


def lines_of(file: Place, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Those that hold something, with their numbers."""
    with damage_named(file):
        if not (encoding := unicode_encoding(file, encoding, LONGEST_DOCUMENT) or encoding):
            raise SoapError(f"{file} is not text in UTF-8. If it is other text, pass encoding.")
        with open_bytes(file) as stream:
            read = partial(io.TextIOWrapper(stream, encoding).readline, LONGEST_DOCUMENT + 1)
            for number, line in enumerate(iter(read, ""), 1):
                if len(line) > LONGEST_DOCUMENT:
                    raise line_too_long(f"{file}, row {number},", LONGEST_DOCUMENT)
                if line := line.strip(" \t\n\x1a\ufeff"):
                    yield number, line


def check_size(line: str, where: str) -> None:
    """Of a line that is to be read in full."""
    if len(line) > LONGEST_LINE:
        raise SoapError(f"{where}, is over the limit of {LONGEST_LINE >> 20} MiB.")
    if _is_too_deep(line):
        raise SoapError(f"{where}, is nested over the limit of {DEEPEST} levels.")


def _is_too_deep(line: str) -> bool:
    if line.count("{") + line.count("[") <= DEEPEST:
        return False
    depths = accumulate(1 if mark in "[{" else -1 for mark in _NO_BRACKET.sub("", line))
    return any(depth > DEEPEST for depth in depths)


def _refuse(constant: str) -> None:
    raise Malformed(f"{constant} is not JSON")


_DECODER = json.JSONDecoder(parse_int=float, parse_constant=_refuse)


def object_in(line: str) -> dict[str, Any]:
    """All its numbers are floats."""
    try:
        found = _DECODER.decode(line)
    except (ValueError, RecursionError):
        found = None
    if not isinstance(found, dict):
        raise Malformed(f"{line[:40]!r} does not begin a JSON object that fills the line")
    return found
