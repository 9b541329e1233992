"""Manhattan and QQ plots, which draw only the points that can be told apart."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from soapxr._errors import SoapError, check_choice
from soapxr._plots import style
from soapxr._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS, ROWS = 700, 250  # of the grid on which points that coincide are one
GENOME_WIDE = 5e-8
_LABEL = "$-\\log_{10} p$"


def _heights(result: Any, test: str, *more: str) -> tuple[Array, xr.Dataset]:
    if not isinstance(result, xr.Dataset) or "log_p" not in result:
        raise SoapError("This plot is for what model.scan returns.")
    check_choice("test", test, tuple(result["test"].values.tolist()))
    own = result["log_p"].sel(test=test).reset_coords()
    own = own[["log_p", *(name for name in more if name in own)]].compute()
    if not np.isfinite(heights := own["log_p"].values / -np.log(10)).any():
        raise SoapError(f"No variant has a p value for the test {test!r}.")
    return heights, own


def _numbered(labels: Array) -> tuple[Array, Array]:
    """By runs, which are long."""
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    codes, names = pd.factorize(labels[starts].astype(object), use_na_sentinel=False)
    return codes.repeat(np.diff(starts, append=len(labels))), names


def manhattan(result: Any, test: str, given: Axes | None) -> Axes:
    heights, own = _heights(result, test, "chromosome", "position")
    places, groups, ax = (
        np.arange(len(heights), dtype=float),
        np.zeros(len(heights), int),
        style.axes(given),
    )
    ax.set_xlabel("variant")
    if {"chromosome", "position"} <= own.keys():
        groups, labels = _numbered(own["chromosome"].values)
        names = [str(name).removeprefix("chr") for name in labels]
        order = sorted(
            range(len(names)), key=lambda k: re.sub(r"\d+", lambda x: x[0].zfill(9), names[k])
        )
        groups, places = np.argsort(order)[groups], own["position"].values.astype(float)
        ends = pd.Series(places).groupby(groups).agg(["min", "max"]).to_numpy()
        lengths = (lengths := ends[:, 1] - ends[:, 0] + 1) + lengths.sum() / 200
        starts = lengths.cumsum() - lengths
        places, wide = places + (starts - ends[:, 0])[groups], lengths > lengths.sum() / 100
        ax.set_xticks(
            (starts + lengths / 2)[wide],
            [style.literal(names[k]) for k in np.array(order)[wide]],
            fontsize=7,
        )
        ax.set_xlabel("chromosome")
    rows, top = np.flatnonzero(np.isfinite(heights + places)), max(np.nanmax(heights), 8)
    cells = (places[rows] * (COLUMNS / (np.nanmax(places) + 1))).astype(int) * (ROWS + 1)
    shown = np.full(COLUMNS * (ROWS + 1), -1)
    shown[cells + (heights[rows] * (ROWS / top)).astype(int)] = rows
    for k in (0, 1):
        own_rows = shown[(shown >= 0) & (groups[shown] % 2 == k)]
        ax.plot(
            places[own_rows], heights[own_rows], ".", ms=4, color=("C0", "0.55")[k], rasterized=True
        )
    ax.axhline(-np.log10(GENOME_WIDE), color="0.3", lw=0.8, ls="--")
    ax.set(ylim=(0, 1.05 * top), ylabel=_LABEL, title=test)
    return ax


def qq(result: Any, test: str, given: Axes | None) -> Axes:
    heights, ax = _heights(result, test)[0], style.axes(given)
    heights = np.sort(heights[np.isfinite(heights)])[::-1]
    ranks = np.unique(np.geomspace(1, count := len(heights), 3000).round().astype(int))
    expected = -np.log10((ranks - 0.5) / count)
    band = (-np.log10(special.betaincinv(ranks, count + 1 - ranks, x)) for x in (0.025, 0.975))
    ax.fill_between(expected, *band, color="0.88", lw=0)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color="0.3", lw=0.8)
    ax.plot(expected, heights[ranks - 1], ".", ms=4, color="C0")
    inflation = special.chdtri(1, 10 ** -heights[count // 2]) / special.chdtri(1, 0.5)
    title = f"{test}: inflation {inflation:.2f}"
    ax.set(xlabel=f"expected {_LABEL}", ylabel=f"observed {_LABEL}", title=title)
    return ax
