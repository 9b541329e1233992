"""Screened rows of whole subjects, sorted into a cohort."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.layout import new_cohort
from soapxr._cohort.timescale import TimeScale, as_numbers
from soapxr._errors import SoapError, listing
from soapxr._input.rows.report import Report
from soapxr._input.spec import Spec
from soapxr._types import Array

_DTYPES = {
    "text": "string[pyarrow]",
    "numbers": "float64",
    "dates": "datetime64[ns]",
    "dates with a time zone": "datetime64[ns, UTC]",
    "durations": "timedelta64[ns]",
}


def conformed(batch: pd.DataFrame, spec: Spec, report: Report) -> pd.DataFrame:
    """Every field, as the kind that it has in the whole reading."""
    kinds = dict(report.kinds.keys())
    columns = {}
    for name in spec.fields:
        dtype = _DTYPES[kinds.get(name, "numbers")]
        if name not in batch:
            columns[name] = pd.Series(index=batch.index, dtype=dtype)
        elif name == "subject" and (name, "text") in report.kinds:
            columns[name] = batch[name].astype(_DTYPES["text"])
        else:
            columns[name] = batch[name].infer_objects()
    if (ids := columns["subject"]).dtype.kind in "if":
        columns["subject"] = ids.astype(np.int64 if ids.dtype.kind == "i" else np.float64)
    return pd.DataFrame(columns, copy=False)


def assemble(rows: pd.DataFrame, spec: Spec, report: Report) -> xr.Dataset:
    """Subjects by id and rows by time, so that the input's order leaves no trace."""
    owners, ids = pd.factorize(rows["subject"], sort=True)
    constant = [
        name for name, field in spec.fields.items() if field.role == "any" or name == "origin"
    ]
    by_subject = {name: _baseline(rows, name, owners, ids, report) for name in constant}
    time, usable = _array(rows["time"]), rows["time"].notna().to_numpy()
    if "origin" in by_subject:
        if rows["origin"].notna().any() and rows["origin"].dtype != rows["time"].dtype:
            raise SoapError(
                f"time holds {rows['time'].dtype} but origin {spec.origin!r} holds "
                f"{rows['origin'].dtype}. "
                "They must be of one kind; if only one has a time zone, pass timezone."
            )
        if (lost := usable & pd.isna(by_subject["origin"])[owners]).any():
            example = f"of subject {listing(ids[owners[lost][:1]])}"
            report.problem(
                f"Rows of subjects without an origin {spec.origin!r}", int(lost.sum()), example
            )
            report.drop("missing_origin", int(lost.sum()))
            usable = usable & ~lost

    values = {str(name): _array(rows[str(name)]) for name in spec.values}
    order = _sorted_rows(np.flatnonzero(usable), owners, time, list(values.values()))
    size = np.bincount(owners[order], minlength=len(ids))
    ids, by_subject = ids[size > 0], {name: data[size > 0] for name, data in by_subject.items()}
    time, size = time[order], size[size > 0]
    if spec.origin == "first":
        by_subject["origin"] = time[np.cumsum(size) - size]

    zoned = getattr(rows["time"].dtype, "tz", None) is not None
    origin = by_subject.pop("origin", None)
    _check_unmistakable(time, spec)
    if origin is not None and len(time):
        time = time - np.repeat(origin, size)
    unit = spec.time_unit or ("days" if time.dtype.kind == "m" else None)
    scale = (
        TimeScale(utc=zoned) if time.dtype.kind == "M" else TimeScale(unit=unit, origin=spec.origin)
    )
    variables: dict[str, Any] = {name: ("obs", data[order]) for name, data in values.items()}
    variables |= {name: ("subject", data) for name, data in by_subject.items()}
    if origin is not None:
        variables["origin"] = ("subject", origin, {"time_zone": "UTC"} if zoned else {})
    time = as_numbers(time, unit) if time.dtype.kind == "m" else time
    ds = new_cohort(ids, size, time, variables, time_attrs=scale.attrs)
    return ds if origin is None else ds.set_coords("origin")


def _array(column: pd.Series) -> Array:
    if column.dtype.kind in "OU":
        return np.asarray(column.to_numpy(dtype=object, na_value=""))
    if getattr(column.dtype, "tz", None):
        column = column.dt.tz_convert(None)
    return np.asarray(column.to_numpy())


def _baseline(rows: pd.DataFrame, name: str, owners: Array, ids: pd.Index, report: Report) -> Array:
    """One value per subject: where they differ, that of the earliest visit that has one."""
    groups = rows[name].groupby(owners)
    if not (varying := groups.nunique().to_numpy() > 1).any():
        return _array(groups.first())
    if name == "origin":
        raise SoapError(
            f"The origin must be constant within a subject, but varies for {listing(ids[varying])}."
        )
    report.varying[name] += int(varying.sum())
    report.examples.setdefault(f"varying {name}", listing(ids[varying], 3))
    ordered = rows[["time", name]].assign(subject=owners).sort_values(["time", name])
    return _array(ordered.groupby("subject")[name].first())


def _sorted_rows(rows: Array, owners: Array, time: Array, values: list[Array]) -> Array:
    rows = rows[np.argsort(time[rows])]
    rows = rows[np.argsort(owners[rows] * len(rows) + np.arange(len(rows)))]  # stable, but faster
    same = (np.diff(owners[rows]) == 0) & (time[rows][1:] == time[rows][:-1])
    if same.any():
        tied = np.append(same, False) | np.append(False, same)
        keys = [data[rows[tied]] for data in (*reversed(values), time, owners)]
        rows[tied] = rows[tied][np.lexsort(keys)]
    return rows


def _check_unmistakable(time: Array, spec: Spec) -> None:
    if time.dtype.kind == "M" and not spec.origin and spec.time_unit not in (None, "days"):
        raise SoapError("Calendar time counts in days. For another time_unit, give an origin too.")
    if time.dtype.kind != "f" or spec.time_unit or not len(time):
        return
    if time.min() >= 18000101 and time.max() <= 22001231 and (time % 1 == 0).all():
        days = pd.to_datetime(
            np.unique(time).astype(int).astype(str), format="%Y%m%d", errors="coerce"
        )
        if days.notna().all():
            raise SoapError(
                f"Times such as {time[0]:.0f} look like dates. "
                "Pass date_format='%Y%m%d' if they are, "
                "or time_unit if they are numbers."
            )
