"""Files with one JSON object on each line."""

import io
import json
import re
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from soapxr._errors import SoapError
from soapxr._input.files.streams import (
    LONGEST_LINE,
    damage_named,
    open_bytes,
    unicode_encoding,
)
from soapxr._storage.place import Place

DEEPEST = 100  # levels of objects and lists
_NO_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[^"[\]{}]++')


class Malformed(Exception):
    """What is wrong with one line. The others may still be read."""


def lines_of(file: Place, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Those that hold something, with their numbers."""
    with damage_named(file):
        if not (encoding := unicode_encoding(file, encoding) or encoding):
            raise SoapError(f"{file} is not text in UTF-8. If it is other text, pass encoding.")
        with open_bytes(file) as stream:
            text = io.TextIOWrapper(stream, encoding)
            for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE + 1), ""), 1):
                if len(line) > LONGEST_LINE:
                    raise SoapError(
                        f"{file}, row {number}, is over the limit of {LONGEST_LINE >> 20} MiB."
                    )
                if _is_too_deep(line):
                    raise SoapError(
                        f"{file}, row {number}, is nested over the limit of {DEEPEST} levels."
                    )
                if line := line.strip(" \t\n\x1a\ufeff"):
                    yield number, line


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
    except ValueError:
        found = None
    if not isinstance(found, dict):
        raise Malformed(f"{line[:40]!r} does not begin a JSON object that fills the line")
    return found
