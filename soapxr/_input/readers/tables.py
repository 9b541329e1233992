"""Tables to cohorts: the public readers."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.design import label_of
from soapxr._cohort.layout import new_cohort
from soapxr._errors import SoapError, listing
from soapxr._input.files.formats import open_file, open_frame
from soapxr._input.files.streams import expand
from soapxr._input.rows.assemble import assemble, conformed
from soapxr._input.rows.report import Report
from soapxr._input.rows.screen import Reader, table_rows
from soapxr._input.spec import ReadOptions, Spec, as_list
from soapxr._types import PathLike

Names = str | Sequence[str]
Source = PathLike | Sequence[PathLike]
Check = Callable[[Report], None]


def _screened(
    readers: list[Reader], spec: Spec, report: Report, check: Check | None = None
) -> list[pd.DataFrame]:
    batches = [batch for reader in readers for batch in reader(report) if len(batch)]
    if check:
        check(report)
    report.check(spec)
    report.require_rows(len(batches))
    return [conformed(batch, spec, report) for batch in batches]


def in_memory(readers: list[Reader], spec: Spec, check: Check | None = None) -> xr.Dataset:
    report = Report()
    ds = assemble(
        pd.concat(_screened(readers, spec, report, check), ignore_index=True), spec, report
    )
    return ds.assign_attrs(report.close(spec, ds.sizes["obs"]))


def file_readers(source: Source, spec: Spec) -> list[Reader]:
    return [partial(table_rows, partial(open_file, path, spec), spec) for path in expand(source)]


def frame_reader(frame: pd.DataFrame, name: str, spec: Spec) -> Reader:
    return partial(table_rows, partial(open_frame, frame, name), spec)


def _check_frame(table: Any) -> None:
    if not isinstance(table, pd.DataFrame):
        raise SoapError(
            f"Expected a pandas DataFrame, not a {type(table).__name__}. "
            "For files use read_table, and for a Dask DataFrame use ingest."
        )


def from_dataframe(
    df: pd.DataFrame,
    subject: str = "subject",
    time: str = "time",
    values: Names = "value",
    covariates: Names | None = None,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """A cohort from a long table with one row per visit, in any order.

    `values` are measured at each visit, NaN where they were not; `covariates` are constant within a
    subject. The options (origin, time_unit, timezone, on_invalid and others) are in docs/input.md.

    Examples
    --------
    >>> visits = pd.DataFrame({"id": ["b", "a", "a"], "day": [3, 9, 0], "cd4": [31, 24, 28]})
    >>> from_dataframe(visits, subject="id", time="day", values="cd4")["cd4"].values
    array([28., 24., 31.])
    """
    _check_frame(df)
    spec = Spec.of(options, subject=subject, time=time, values=values, covariates=covariates)
    ds = in_memory([frame_reader(df, "the DataFrame", spec)], spec)
    for name in set(spec.covariates) & set(df.columns):
        if isinstance(df[name].dtype, pd.CategoricalDtype):  # its order names the reference level
            ds.variables[str(name)].attrs["levels"] = list(map(label_of, df[name].cat.categories))
    return ds


def read_table(
    path: Source,
    subject: str = "subject",
    time: str = "time",
    values: Names = "value",
    covariates: Names | None = None,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """A cohort in memory from CSV, TSV, Parquet, Excel, SAS, Stata or SPSS files.

    `path` is a file, folder, glob or list of them. The other arguments are as in `from_dataframe`.
    """
    spec = Spec.of(options, subject=subject, time=time, values=values, covariates=covariates)
    return in_memory(file_readers(path, spec), spec)


def read_visits(
    path: Source, subject: str = "subject", time: str = "time", **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """Subjects and times alone, in the file's order."""
    spec, report = Spec.of(options, subject=subject, time=time), Report()
    batches = _screened(file_readers(path, spec), spec, report)
    return pd.concat(batches, ignore_index=True)


def from_wide(
    df: pd.DataFrame,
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
    fixed = [*as_list(subject), *as_list(covariates)]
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
    shared = {"subject": ids.array} | {column: df[column].array for column in as_list(covariates)}
    long = pd.concat(
        [pd.DataFrame(shared | {"time": t, name: df[c].array}) for c, t in times.items()]
    )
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
