"""Results for each row of several variables. `Blocks.per_row` knows only the first one's rows."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from soapxr._engine.graph import Blocks
from soapxr._engine.load import Loader
from soapxr._engine.spans import Span
from soapxr._types import Array

FIRST_VALUES = 5  # the place of the first variable among a loader's stretches


def per_row(blocks: Blocks, task: Callable[..., list[Array]], width: int) -> Any:
    """(observation, variable, width), from task(*blocks), which gives each one's (row, width)."""
    blocks, count = copy(blocks), len(blocks.loader.variables)
    blocks.loader = _EachInTurn(*blocks.loader)
    data = blocks.per_row(partial(_side_by_side, task), count * width)
    return data.reshape(len(data), count, width)


class _EachInTurn(Loader):
    """Its `block` is a list, with what is loaded when each variable in turn comes first."""

    def __call__(self, span: Span, *stretches: Any) -> Any:
        loaded = []
        for v in range(len(self.variables)):
            names, parts, place = list(self.variables), list(stretches), FIRST_VALUES + v
            names[0], names[v] = names[v], names[0]
            parts[FIRST_VALUES], parts[place] = parts[place], parts[FIRST_VALUES]
            loaded.append(Loader(*self._replace(variables=tuple(names)))(span, *parts))
        return replace(loaded[0], block=loaded, rows=None)  # type: ignore[arg-type]


def _side_by_side(task: Callable[..., list[Array]], loaded: Any) -> Array:
    """Over the whole span, and NaN where a variable has no value."""
    results, span = task(*(each.block for each in loaded)), loaded[0].span
    whole = np.full((span.high - span.low, len(loaded), results[0].shape[1]), np.nan)
    for v, (each, result) in enumerate(zip(loaded, results, strict=True)):
        whole[slice(None) if each.rows is None else each.rows, v] = result
    return whole.reshape(len(whole), whole.shape[1] * whole.shape[2])
