"""Tables to cohorts: the public readers."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.layout import new_cohort
from soapxr._errors import SoapError, listing
from soapxr._input.files.frames import in_memory_table, is_frame
from soapxr._input.readers.reading import Reading
from soapxr._input.rows.clock import converted
from soapxr._input.spec import ReadOptions, Spec, as_list
from soapxr._types import PathLike

Names = str | Sequence[str]
Source = PathLike | Sequence[PathLike]


def _check_frame(table: Any) -> None:
    if not is_frame(table):
        raise SoapError(
            f"Expected a pandas, polars or Arrow table, not a {type(table).__module__}."
            f"{type(table).__name__}. For files use read_table, or for a Dask DataFrame ingest."
        )


def from_dataframe(
    df: Any,
    subject: str = "subject",
    time: str = "time",
    values: Names = "value",
    covariates: Names | None = None,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """A cohort from a pandas, polars or Arrow table with a row per visit or result, in any order.

    `values` are measured at each visit, NaN where they were not; `covariates` are constant within a
    subject. Where a column names each row's test, pass it as `variable_column`. That option and
    the others (subject_table, origin, time_unit, window, on_invalid, ...) are in docs/input.md.

    Examples
    --------
    >>> visits = pd.DataFrame({"id": ["b", "a", "a"], "day": [3, 9, 0], "cd4": [31, 24, 28]})
    >>> from_dataframe(visits, subject="id", time="day", values="cd4")["cd4"].values
    array([28., 24., 31.])
    """
    _check_frame(df)
    spec = Spec.of(options, subject=subject, time=time, values=values, covariates=covariates)
    return Reading.of(df, spec, options.get("subject_table")).in_memory()


def read_table(
    path: Source,
    subject: str = "subject",
    time: str = "time",
    values: Names = "value",
    covariates: Names | None = None,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """A cohort in memory from CSV, TSV, Parquet, Feather, Excel, R, SAS, Stata or SPSS files.

    `path` is a file, folder, glob or list of them. The other arguments are as in `from_dataframe`.
    """
    spec = Spec.of(options, subject=subject, time=time, values=values, covariates=covariates)
    return Reading.of(path, spec, options.get("subject_table")).in_memory()


def read_visits(
    path: Source, subject: str = "subject", time: str = "time", **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """Subjects and times alone, in the file's order."""
    spec = Spec.of(options, subject=subject, time=time)
    batches, _, report = Reading.of(path, spec).screened()
    report.issue_warnings()
    visits = pd.concat(batches, ignore_index=True)
    numeric = visits["time"].dtype.kind == "f"
    return visits.assign(time=converted(visits["time"].to_numpy(), spec)) if numeric else visits


def from_wide(
    df: Any,
    subject: str | None = None,
    times: Mapping[Hashable, Any] | None = None,
    name: str = "value",
    covariates: Names | None = None,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """A cohort from a table with one row per subject and one column per time.

    Without `subject` the index holds the ids. `times` maps columns to their times; by default every
    other column is a time, or a shared prefix and a number, as in week_0, week_4.
    """
    _check_frame(df)
    df = (
        df
        if isinstance(df, pd.DataFrame)
        else in_memory_table(df).to_pandas(types_mapper=pd.ArrowDtype)
    )
    own = [name for name in as_list(covariates) if name in df or "subject_table" not in options]
    fixed = [*as_list(subject), *own]
    if unknown := [column for column in [*fixed, *(times or ())] if column not in df.columns]:
        raise SoapError(
            f"The table has no column {listing(unknown)}. Its columns: {listing(df.columns, 30)}."
        )
    times = times or _times_in_names(df.columns.drop(fixed))
    ids = df.index.to_series() if subject is None else df[subject]
    if ids.duplicated().any():
        raise SoapError(
            f"A wide table has one row per subject, but {listing(ids[ids.duplicated()])} repeat."
        )
    shared = {"subject": ids.array} | {column: df[column].array for column in own}
    long = pd.concat(
        [pd.DataFrame(shared | {"time": t, name: df[c].array}) for c, t in times.items()]
    )
    if "subject_table" in options:
        options.setdefault("subject_table_id", subject)
    return from_dataframe(long, "subject", "time", name, covariates, **options)


def _times_in_names(columns: pd.Index) -> dict[Hashable, Any]:
    if columns.infer_objects().dtype.kind in "fiuMm":
        return {column: column for column in columns}
    parts = columns.astype(str).str.extract(r"^(|\D*[^-\d.])(-?\d+(?:\.\d+)?|\d{4}-\d\d-\d\d)$")
    if not len(columns) or parts[1].isna().any() or parts[0].nunique() > 1:
        raise SoapError(
            f"Cannot read times from the columns {listing(columns)}. Pass times={{column: time}}, "
            "or name the other columns as covariates."
        )
    return dict(zip(columns, parts[1], strict=True))


def from_lists(
    times: Sequence[Any],
    values: Sequence[Any],
    ids: Sequence[Any] | None = None,
    name: str = "value",
) -> xr.Dataset:
    """A cohort from one array of times and one of values per subject: fdapace's Lt and Ly.

    Subjects keep their order, and are numbered from 0 unless `ids` are given.
    """
    index = pd.RangeIndex(len(times)) if ids is None else pd.Index(ids)
    if not len(times) == len(values) == len(index):
        raise SoapError(
            f"There are {len(times)} lists of times, {len(values)} of values and {len(index)} ids."
        )
    times, values = ([np.atleast_1d(entry) for entry in lists] for lists in (times, values))
    size = np.array([len(entry) for entry in times], dtype=np.int64)
    for label, t, y in zip(index, times, values, strict=True):
        if t.shape != y.shape or t.ndim != 1:
            raise SoapError(
                f"Subject {label!r} has times of shape {t.shape} but values of shape {y.shape}."
            )
    if not size.sum():
        raise SoapError("The cohort is empty: no subject has a value.")
    time, value = (np.concatenate([e for e in lists if len(e)]) for lists in (times, values))
    table = pd.DataFrame(
        {"subject": np.repeat(np.arange(len(size)), size), "time": time, name: value}
    )
    ds = from_dataframe(table, values=name)
    return new_cohort(
        index, size, ds["time"].values, {name: ds[name].variable}, time_attrs=ds["time"].attrs
    )
