"""A scan: subjects are matched and reduced once, and then each block of variants is tested."""

from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from soapxr._engine.resources import active_client
from soapxr._errors import DataWarning, SoapError, listing, warn
from soapxr._estimation.fitted import VariableFit
from soapxr._input.cells.ids import places_among
from soapxr._input.cells.text import as_text
from soapxr._prediction.grid import MatchedCohort
from soapxr._scan import subjects
from soapxr._scan.genotypes import features_of
from soapxr._scan.statistics import TESTS, WIDTH, scanned
from soapxr._types import Array

FEWEST, PER_TERM = 50, 10  # matched subjects


def scan(fitted: VariableFit, cohort: MatchedCohort, x: Any) -> xr.Dataset:
    cells, ids, coords, signed = features_of(x)
    if (repeated := as_text(ids).duplicated()).any():
        raise SoapError(
            f"x has the ids {listing(ids[repeated.to_numpy()].unique())} more than once."
        )
    blocks = cohort.blocks([fitted], 8 * (width := subjects.width_of(fitted)), fitted.design)
    rows = np.asarray(blocks.per_subject(partial(subjects.reduced, fitted), width))
    own = blocks.ids[usable := subjects.usable(rows)]
    places = np.flatnonzero((matches := places_among(ids, own)) >= 0)
    _check_matches(len(places), own, ids, max(FEWEST, PER_TERM * len(fitted.design.terms)))
    null = subjects.Null.of(fitted, rows[np.flatnonzero(usable)[matches[places]]], places, len(ids))
    result: Any = (
        _lazily(cells, null, signed)
        if isinstance(cells, da.Array)
        else scanned([cells], null, signed)
    )

    estimate, error, logs = (result[:, k * len(TESTS) : (k + 1) * len(TESTS)] for k in range(3))
    columns = {
        "estimate": estimate,
        "standard_error": error,
        "p_value": np.exp(logs),
        "log_p": logs,
    }
    coords |= {"average": ("variant", result[:, -2]), "n": ("variant", result[:, -1].astype(int))}
    attrs = {"n_matched": len(places), "n_subjects": len(own), "n_genotyped": len(ids)}
    found = xr.Dataset(
        {name: (("variant", "test"), each) for name, each in columns.items()},
        coords | {"test": pd.Index(TESTS, object)},
        attrs | {"variable": fitted.variable, "scale": fitted.scale_name or "original"},
    ).drop_encoding()
    if not isinstance(cells, da.Array):
        return found.compute()
    return found.chunk(variant=max(*result.chunks[0], 1))  # of one size, for Zarr


def _check_matches(count: int, own: pd.Index, ids: pd.Series, needed: int) -> None:
    text = (
        f"Only {count:,} of the {len(own):,} subjects with values ({listing(own, 3)}) are among "
        f"the {len(ids):,} of x ({listing(ids, 3)})."
    )
    if count < needed:
        raise SoapError(f"{text} A scan of this model needs {needed}. Check how ids are written.")
    if 2 * count < min(len(own), len(ids)):
        warn(f"{text} Check that both write ids alike.", DataWarning)


def _lazily(cells: Any, null: subjects.Null, signed: bool) -> Any:
    """The subjects' summaries are one key of the graph, which each worker fetches once."""
    held = _Held(null)
    if (client := active_client()) is not None and client.nthreads():
        held = client.scatter(held, hash=False)
    shared = dask.delayed(held, traverse=False, pure=False)
    task, meta = partial(_scanned, signed), np.zeros((0, 0))
    return da.blockwise(task, "vk", cells, "vs", shared, None, new_axes={"k": WIDTH}, meta=meta)


class _Held:
    """Dask would look into a tuple."""

    def __init__(self, null: subjects.Null) -> None:
        self.null = null


def _scanned(signed: bool, parts: list[Array], held: _Held) -> Array:
    return scanned(parts, held.null, signed)
