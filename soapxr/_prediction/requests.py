"""The `at` table of `predict`, matched to a cohort."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.compound_ids import from_tuples, id_columns
from soapxr._cohort.layout import positions_of
from soapxr._cohort.select import to_dataframe
from soapxr._cohort.shapes import as_cohort
from soapxr._cohort.timescale import TimeScale, as_dates, elapsed
from soapxr._core.families import Family
from soapxr._covariates.design import Covariate, Design
from soapxr._errors import SoapError, listing
from soapxr._types import Array


def columns_asked(at: Any, design: Design) -> dict[str, Any]:
    """The columns of `at` that ask what if a covariate had another value.

    A cohort's constant covariates describe its subjects, and ask nothing.
    """
    covariates = design.varying if _is_cohort(at) else design.covariates
    if not covariates or not isinstance(at, pd.DataFrame | xr.Dataset):
        return {}
    at = to_dataframe(as_cohort(at)) if _is_cohort(at) else at
    # As in the readers, a name's case counts only where it has to.
    columns = list(at.variables if isinstance(at, xr.Dataset) else at)
    names = {str(n).casefold(): n for n in columns} | {n: n for n in columns}
    found = {
        each.name: names.get(each.name, names.get(each.name.casefold())) for each in covariates
    }
    return {name: at[own] for name, own in found.items() if own is not None}


def given_values(asked: dict[str, Any], design: Design, count: int) -> Array:
    """(row, covariate), with NaN where one is not given; without columns if none is."""
    parts = [
        each.values(_plain(asked[each.name], each))
        if each.name in asked
        else np.full(count, np.nan)
        for each in (design.covariates if asked else ())
    ]
    if any(len(part) != count for part in parts):
        raise SoapError("In at, a covariate must have one value for each row.")
    return np.column_stack([np.zeros((count, 0)), *parts])


def _plain(column: Any, covariate: Covariate) -> Array:
    """A column of numbers with None among them holds objects."""
    values = pd.Series(np.ravel(column.values) if isinstance(column, xr.DataArray) else column)
    numbers = covariate.levels is None and not values.map(type).eq(str).any()
    if numbers and values.isin([np.inf, -np.inf]).any():
        raise SoapError(f"In at, {covariate.name} is infinite. An empty cell keeps the record.")
    return np.asarray(
        values.astype("Float64").to_numpy(float, na_value=np.nan) if numbers else values
    )


def exposures_asked(at: Any, ds: xr.Dataset, positions: Array, family: Family | None) -> Array:
    """By row of `at`: its own exposure, or else its subject's, or else 1."""
    if family is None or (name := family.exposure) is None:
        return np.ones(len(positions))
    table = to_dataframe(as_cohort(at)) if _is_cohort(at) else at
    if name in (table.columns if isinstance(table, pd.DataFrame) else table.variables):
        found = pd.to_numeric(pd.Series(np.ravel(table[name])), "coerce").to_numpy(
            float, na_value=np.nan
        )
    else:
        found = np.asarray(ds[name])[positions] if ds[name].dims == ("subject",) else 1.0
    if np.ndim(found) and (
        len(found) != len(positions) or (found < 0).any() or np.isinf(found).any()
    ):
        raise SoapError(f"In at, the exposure {name} must be one number from 0 up for each row.")
    return np.asarray(np.maximum(found, 1e-300) * np.ones(len(positions)))


def variables_asked(at: Any, names: list[str]) -> Array | None:
    """Each row's place among the names; None if `at` has no column `variable`."""
    if "variable" not in (at.columns if isinstance(at, pd.DataFrame) else at.variables):
        return None
    wanted = np.asarray(at["variable"], object)
    if ((places := pd.Index(names).get_indexer(wanted)) < 0).any():
        raise SoapError(
            f"at names the variable {listing(pd.unique(wanted[places < 0]))}; the model has "
            f"{listing(names)}."
        )
    return np.asarray(places)


def _is_cohort(at: Any) -> bool:
    return isinstance(at, xr.Dataset) and "row_size" in at.variables


def read_requests(ds: xr.Dataset, at: Any, scale: TimeScale) -> tuple[Array, Array, Array]:
    """Each row's position in the cohort, its time as a number, and its time as it will be shown."""
    if _is_cohort(at):
        scale.require(TimeScale.of(at["time"]))
        at = to_dataframe(as_cohort(at))
    if not isinstance(at, pd.DataFrame | xr.Dataset):
        raise SoapError(f"at must be a DataFrame or Dataset, not {type(at).__name__}.")
    parts = id_columns(ds)
    if isinstance(at, pd.DataFrame) and parts and "subject" not in at and {*parts} <= {*at}:
        at = at.assign(subject=from_tuples(pd.MultiIndex.from_frame(at[parts])))
    names = at.columns if isinstance(at, pd.DataFrame) else at.variables
    if "subject" not in names or "time" not in names:
        raise SoapError(f"at needs the columns 'subject' and 'time'; it has {listing(names)}.")
    table = isinstance(at, pd.DataFrame)
    if not table and (at["subject"].ndim != 1 or at["subject"].dims != at["time"].dims):
        raise SoapError(
            "In at, subject and time must share one dimension. For a grid, use trajectories."
        )
    subjects, times = (
        pd.Index(at[name] if table else at[name].values) for name in ("subject", "time")
    )
    positions = positions_of(ds, subjects)

    origin = ds.variables.get("origin")
    dated = origin is not None and origin.dtype.kind == "M"
    if (
        not len(times)
        or times.infer_objects().dtype.kind in "fium"
        or not (scale.calendar or dated)
    ):
        numbers = scale.numbers(times, "at's time")
        return positions, numbers, numbers
    dates, zoned = as_dates(times)
    utc = scale.utc if origin is None else origin.attrs.get("time_zone") == "UTC"
    if zoned != utc and table:
        need = "a time zone" if utc else "no time zone"
        raise SoapError(f"The cohort's dates had {need}, so at's times must have {need}.")
    if scale.calendar or origin is None:
        return positions, scale.numbers(dates, "at's time"), dates
    since = elapsed(dates, origin[positions].values, scale.unit)
    return positions, scale.numbers(since, "at's time"), dates
