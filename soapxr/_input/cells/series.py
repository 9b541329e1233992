"""Questions about a column that pandas would answer by building another."""

import numpy as np
import pandas as pd

from soapxr._types import Array


def gaps(cells: pd.Series) -> Array:
    """Which cells are empty."""
    return np.asarray(cells.array.isna())


def has_any(cells: pd.Series) -> bool:
    """Whether some cell is not empty. The first one usually settles that."""
    return not (cells.array[:1].isna().all() and gaps(cells).all())


def places_in(ids: pd.Index, numbers: Array) -> Array:
    """Each integer's among the ids, or -1. For dense ids, a table is quicker than hashing."""
    if not len(known := ids.to_numpy(np.int64)) or (span := _span(known))[1] > 8 * len(numbers):
        return np.asarray(ids.get_indexer(numbers))
    table = np.full(span[1] + 1, -1, np.int32)
    table[np.subtract(known, span[0], dtype=np.int64)] = np.arange(len(known))
    offsets = np.subtract(numbers, span[0], dtype=np.int64).view(np.uint64)
    return table.take(np.minimum(offsets, span[1], out=offsets).view(np.int64))


def _span(numbers: Array) -> tuple[int, int]:
    return (low := int(numbers.min())), int(numbers.max()) - low + 1


def places_of(numbers: Array) -> tuple[Array, Array]:
    """Each integer's place among the distinct ones, which are sorted; and those."""
    if not len(numbers) or (span := _span(numbers))[1] > 8 * len(numbers):
        return tuple(pd.factorize(numbers, sort=True))
    if span[1] == 1:  # as many coded fields are
        return np.zeros(len(numbers), np.int8), numbers[:1].copy()
    seen, offsets = np.zeros(span[1], bool), np.subtract(numbers, span[0], dtype=np.intp)
    seen[offsets] = True
    places = seen.cumsum(dtype=np.min_scalar_type(-span[1] - 1)) - 1
    return places.take(offsets), (np.flatnonzero(seen) + span[0]).astype(numbers.dtype)


def counted(places: Array, rows: Array | None, size: int) -> list[int]:
    """How many of these rows have each place. Most batches have few places, and no gaps."""
    places = places if rows is None or rows.all() else places[rows]
    if size > (32 if places.itemsize == 1 else 8):
        return list(np.bincount(places, minlength=size).tolist())
    return [int(np.count_nonzero(places == k)) for k in range(size)]
