"""Inputs that are nearly right, since random bytes would be refused at the first check."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

from atheris import FuzzedDataProvider as Source

ODD = [None, True, 0, -1, 2, 10**9, 10**400, 0.5, 1e308, 1e-320, math.nan, math.inf, "", "x", "nan"]
ODD += ["\ud800", [], {}, [[]], [0], [1, 0], ["x", None], [{}], {"x": 1}]


def pick(source: Source, choices: Sequence[Any]) -> Any:
    return choices[source.ConsumeIntInRange(0, len(choices) - 1)]


def changed_text(source: Source, text: str, pieces: Sequence[str]) -> str:
    """With a few pieces put in or taken out. A very long run shows a pattern that backtracks."""
    for _ in range(source.ConsumeIntInRange(0, 3)):
        start, kind = source.ConsumeIntInRange(0, len(text)), source.ConsumeIntInRange(0, 15)
        piece = source.ConsumeUnicode(2) if kind < 2 else pick(source, pieces)
        end = start + source.ConsumeIntInRange(0, 3)
        text = text[:start] + piece * {2: 0, 3: 20, 4: 30_000}.get(kind, 1) + text[end:]
    return text


def changed_json(source: Source, document: Any, values: Sequence[Any] = ()) -> Any:
    """A copy with a few parts removed, repeated or replaced."""
    document = copy.deepcopy(document)
    for _ in range(source.ConsumeIntInRange(0, 2)):
        if not (places := list(_places(document))):
            break
        (parent, key), kind = pick(source, places), source.ConsumeIntInRange(0, 7)
        if kind == 0:
            del parent[key]
        elif kind == 1 and isinstance(parent, list):
            parent.append(copy.deepcopy(parent[key]))
        elif kind == 2:
            other, name = pick(source, places)
            parent[key] = copy.deepcopy(other[name])
        else:
            parent[key] = copy.deepcopy(pick(source, values if values and kind > 5 else ODD))
    return document


def _places(node: Any) -> Iterator[tuple[Any, Any]]:
    """Only the first items of a list, or long arrays would take all the changes."""
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(min(len(node), 2)):
            yield node, key
            yield from _places(node[key])
