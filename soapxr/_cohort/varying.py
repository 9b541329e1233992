"""A time-varying covariate has one value for each subject and time."""

from typing import Any

import numpy as np
import pandas as pd

from soapxr._types import Array


def blank(dtype: np.dtype[Any], *shape: int) -> Array:
    return np.full(shape, {"f": np.nan, "O": ""}.get(dtype.kind, "NaT"), dtype)


def is_blank(cells: Array) -> Array:
    absent = np.asarray(pd.isna(cells))
    if cells.dtype.kind == "O":
        absent[~absent] = cells[~absent] == ""
    return absent


def visits_of(owners: Array, time: Array) -> Array:
    """Numbers sorted rows so that those of one subject and time are alike."""
    new = np.ones(len(time), bool)
    new[1:] = (owners[1:] != owners[:-1]) | (time[1:] != time[:-1])
    return np.asarray(np.cumsum(new) - 1)


def shared_within(visits: Array, cells: Array) -> tuple[Array, Array]:
    """Each row with its visit's first recorded value; and the rows that recorded another."""
    given = np.flatnonzero(~is_blank(cells))
    first = given[np.diff(visits[given], prepend=-1) > 0]
    by_visit = blank(cells.dtype, len(cells))
    by_visit[visits[first]] = cells[first]
    return by_visit[visits], given[cells[given] != by_visit[visits[given]]]
