"""The objects in an R file, whose text is decoded only when it is used.

rdata makes a Python object of every cell of text, which takes minutes for an ordinary table. So in
a binary file, each vector of text is first relabelled as one string. "Serialization Formats" in
the manual "R Internals" describes the bytes.
"""

import struct
from collections.abc import Iterator
from typing import Any

from soapxr._errors import require

Cells = list[bytes | None]
_HEAD = struct.Struct(">ii")  # an item's flags, whose last byte is its type, and its length
_STRING, _TEXT = 9, 16
# By type, the bytes of each element of a vector. A list's elements follow as items of their own.
_ELEMENTS = {_STRING: 1, 10: 4, 13: 4, 14: 8, 15: 16, 19: 0}
# Types that are flags alone: symbols, pairs, pointers, ALTREP, NULL and references.
_BARE = {1, 2, 22, 238, 254, 255}


def parsed(content: bytes) -> Any:
    body = content.partition(b"\n")[2] if content.startswith(b"RD") else content
    packed = _with_packed_text(body) if body.startswith(b"X\n") else body
    return require("rdata.parser", "stats").parse_data(packed, extension=".rds").object


def _with_packed_text(body: bytes) -> bytearray:
    """As far as the first item that no data frame has, such as a function."""
    packed, place = bytearray(body), 14  # past the mark and three version numbers
    if body[5] == 3:  # this version names its encoding
        place += 4 + int.from_bytes(body[place : place + 4])
    while place + _HEAD.size <= len(body):
        flags, length = _HEAD.unpack_from(body, place)
        kind, start = flags & 0xFF, place + _HEAD.size
        if kind == _TEXT:
            if (end := _end_of_text(body, start, length)) - start < 2**31:  # the longest string
                _HEAD.pack_into(packed, place, flags - _TEXT + _STRING, end - start)
            place = end
        elif kind in _ELEMENTS:
            place = start + max(length, 0) * _ELEMENTS[kind]
        elif kind in _BARE:
            place += 4
        else:
            break
    return packed


def _end_of_text(body: bytes, place: int, count: int) -> int:
    for _ in range(count):
        length = _HEAD.unpack_from(body, place)[1]
        place += length + 8 if length > 0 else 8
    return place


def text_of(vector: Any) -> Cells | None:
    """Its cells, if it holds text."""
    if vector.info.type.value == _TEXT:
        return [cell.value for cell in vector.value]
    if vector.info.type.value != _STRING:
        return None
    cells, packed, place = Cells(), vector.value, 0
    while place < len(packed):
        length = _HEAD.unpack_from(packed, place)[1]
        place += max(length, 0) + 8
        cells.append(None if length < 0 else packed[place - length : place])
    return cells


def pairs_of(pairlist: Any) -> Iterator[tuple[bytes, Any]]:
    while pairlist is not None and pairlist.info.type.name == "LIST":
        if (tag := pairlist.tag) is not None:
            yield (tag.referenced_object or tag).value.value, pairlist.value[0]
        pairlist = pairlist.value[1]


def attribute(thing: Any, name: bytes) -> Cells:
    """One that is text; empty if there is none."""
    found = dict(pairs_of(thing.attributes)).get(name)
    return (found and text_of(found)) or []
