"""Finding the header, the fields in it, and its repeats where exports were joined end to end."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from soapxr._errors import SoapError, listing
from soapxr._input.cells.text import as_text, matching
from soapxr._input.spec import Field, Spec

MOST_COLUMNS = 100_000
HEADER_ROWS = 100  # how far down the header is looked for
Score = tuple[bool, int, int]


def folded(name: object) -> str:
    return _folded(str(name))


@lru_cache(256)  # the search for a header compares the same names many times
def _folded(name: str) -> str:
    text = normalize("NFKC", name).removeprefix("\xef\xbb\xbf")
    return " ".join(text.strip('\ufeff\u200b\x1a \t"').casefold().replace("_", " ").split())


def rows_to_try(spec: Spec) -> range:
    first = spec.header_row or 1
    return range(first, (spec.header_row or HEADER_ROWS) + 1)


def count_found(header: Sequence[Any], fields: dict[str, Field]) -> Score:
    """How much a row looks like the header; the first entry says that nothing needed is absent."""
    names = set(map(folded, header))
    found = [field for field in fields.values() if folded(field.column) in names]
    whole = all(field.optional or field in found for field in fields.values())
    return whole, len(found), 0 if whole else len(names)


def the_sheet(score: Callable[[str], Score], names: list[str], spec: Spec, source: str) -> str:
    """Of a file's tables, the one that has the fields."""
    if spec.sheet is not None:
        if spec.sheet not in names:
            raise SoapError(f"{source} has no sheet {spec.sheet!r}. Its sheets: {listing(names)}.")
        names = [spec.sheet]
    scores = {name: score(name) for name in names}
    if len(complete := [name for name in names if scores[name][0]]) > 1:
        raise SoapError(
            f"{source} has these columns on the sheets {listing(complete)}. Pass sheet to read "
            "one of them, which leaves out the rows of the others."
        )
    return max(names, key=scores.__getitem__)


def _matches(header: Sequence[Any], column: Hashable) -> list[int]:
    exact = [k for k, name in enumerate(header) if name == column]
    return exact or [k for k, name in enumerate(header) if folded(name) == folded(column)]


def locate_fields(
    header: Sequence[Any], fields: dict[str, Field], source: str, advice: str = ""
) -> dict[str, int]:
    """Each field's position, whatever the letter case and spacing of the header."""
    if len(header) > MOST_COLUMNS:
        raise SoapError(f"{source} has more than {MOST_COLUMNS:,} columns, the limit.")
    positions = {}
    for name, field in fields.items():
        found = _matches(header, field.column)
        if len(found) > 1:
            raise SoapError(
                f"{source} has {len(found)} columns named {field.column!r}. Rename all but one."
            )
        if found:
            positions[name] = found[0]
        elif not field.optional:
            columns = listing((str(name)[:40] for name in header), 30)
            raise SoapError(
                f"{source} has no column {field.column!r}. Its columns: {columns}.{advice}"
            )
    return positions


def searched(score: Score, spec: Spec) -> str:
    """Advice for when no row looked much like the header."""
    if score[1] > 1 or spec.header_row:
        return ""
    return (
        f" The header was looked for in the first {HEADER_ROWS} rows; if it lies further down, "
        "pass header_row, counting from 1."
    )


def without_repeats(
    batches: Iterable[pd.DataFrame],
    header: Sequence[Any],
    positions: dict[str, int],
    source: str,
    titles: int = 0,
    seen: list[int] | None = None,
) -> Iterator[pd.DataFrame]:
    """Less each repeat of the header, whose row joins `seen`, and the `titles` rows above it."""
    held = None  # a header's titles may end the batch before
    for batch in batches:
        rows = _repeats(batch, header, positions, source)
        if seen is not None:
            seen += rows
        if rows:
            above = np.subtract.outer(rows, np.arange(1, titles + 1)).ravel()
            batch = _without_titles(batch.drop(rows), above)
            held = held if held is None else _without_titles(held, above)
        if titles:
            batch, held = held, batch
        if batch is not None:
            yield batch
    if held is not None:
        yield held


def _repeats(
    batch: pd.DataFrame, header: Sequence[Any], positions: dict[str, int], source: str
) -> list[int]:
    if any(cells.dtype.kind != "O" for _, cells in batch.items()) or not len(batch):
        return []
    names, own = set(map(folded, header)) - {""}, [folded(header[k]) for k in positions.values()]
    # Times and values seldom begin with a letter, which leaves few rows to look at.
    suspects = batch
    lettered = [name for name, k in positions.items() if not re.match(r"[-\d]", str(header[k]))]
    for name in sorted(lettered, key=lambda name: name != "time")[:3]:
        suspects = suspects[~matching(as_text(suspects[name]), r"(?s)([-\d].*)?")]
        if not len(suspects):
            return []
    rows, distinct = [], suspects.apply(as_text)
    naming = [x for _, cells in distinct.items() for x in cells.unique() if folded(x) in names]
    distinct = distinct[distinct.isin(naming).any(axis=1)]
    for cells, found in distinct.groupby(list(distinct), sort=False):
        named = [folded(cell) for cell in cells]
        if named == own:
            rows += found.index.tolist()
        elif len(set(named) & names) > 1:
            raise SoapError(
                f"{source}, row {found.index[0]}, is a second header, with other columns or in "
                "another order. Split the file there, and pass both parts."
            )
    return sorted(rows)


def _without_titles(batch: pd.DataFrame, above: Any) -> pd.DataFrame:
    """A row with a time, or with three or all of its cells filled, is data wherever it stands."""
    rows = batch[batch.index.isin(above)]
    if not len(rows):
        return batch
    filled = (rows.apply(as_text) != "").sum(axis=1) >= min(3, rows.shape[1])
    timed = matching(as_text(rows["time"]), r"-?\d.*") if "time" in rows else False
    return batch.drop(rows.index[~(filled | timed)])
