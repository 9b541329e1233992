"""The levels of a categorical variable, as text."""

from typing import Any

import numpy as np
import pandas as pd

from soapxr._types import Array


def as_labels(column: Array, most: int = 1000) -> tuple[Array, list[str]]:
    """Codes, -1 where missing, and the labels that they stand for. 2.0 is the level "2".

    Labels beyond the `most` first count as missing.
    """
    codes, found = pd.factorize(column.astype(object) if column.dtype.kind in "STU" else column)
    labels = [label_of(each) for each in found[:most]]
    kept = [label for label in dict.fromkeys(labels) if label]
    places = np.array([kept.index(label) if label else -1 for label in labels] + [-1])
    return places[np.minimum(codes, len(labels))], kept


def label_of(level: Any) -> str:
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    return level.decode() if isinstance(level, bytes) else str(level)
