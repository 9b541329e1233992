"""Tables to cohorts: the public readers."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.censoring import sides_of, with_sides
from soapxr._cohort.layout import new_cohort
from soapxr._errors import SoapError, check_choice, listing
from soapxr._input.files.frames import in_memory_table, is_frame, open_frame
from soapxr._input.files.header import folded
from soapxr._input.reading.plan import Reading
from soapxr._input.reading.store import cohort_of
from soapxr._input.rows.report import Report
from soapxr._input.rows.where import Filter
from soapxr._input.spec import (
    Field,
    Names,
    ReadOptions,
    Spec,
    as_list,
    check_options,
    lists_options,
)
from soapxr._input.standards.cdisc.schema import Cdisc
from soapxr._input.standards.fhir.reader import read_fhir
from soapxr._input.standards.meds.reader import read_meds
from soapxr._input.standards.omop.reader import read_omop
from soapxr._types import CohortStore, Inexact, PathLike, Standard

Source = PathLike | Sequence[PathLike]
STANDARDS: dict[str, Callable[..., xr.Dataset]] = {
    "meds": read_meds,
    "omop": read_omop,
    "fhir": read_fhir,
}


def _read(
    source: Any,
    standard: Standard | None,
    columns: tuple[Any, Any, Any],
    covariates: Any,
    options: ReadOptions,
    store: "CohortStore | None" = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """A table that follows a standard, or else has these columns of ids, times and values."""
    check_choice("standard", standard, (None, *STANDARDS))
    subject, time, values = columns
    if standard is None:  # a trial's table is known by its columns, so any table may be one
        spec = Spec.of(options, subject=subject, time=time, values=values, covariates=covariates)
        reading = Reading(source, Cdisc(spec), options.get("subject_table"))
        return cohort_of(reading, store, overwrite)
    if (subject, time, as_list(values)) != ("subject", "time", ["value"]):
        raise SoapError("The standard names the columns. Choose tests with variables.")
    check_options(options)
    read = STANDARDS[standard]
    return read(source, covariates=covariates, store=store, overwrite=overwrite, **options)


def _check_frame(table: Any) -> None:
    if not is_frame(table):
        raise SoapError(
            f"Expected a pandas, polars or Arrow table, not a {type(table).__module__}."
            f"{type(table).__name__}. For files use read_table, or for a Dask DataFrame ingest."
        )


@lists_options
def from_dataframe(
    df: Any,
    subject: Names = "subject",
    time: str = "time",
    values: Names = "value",
    covariates: Names | None = None,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Build a cohort from a long table in memory.

    Parameters
    ----------
    df : pandas.DataFrame, polars.DataFrame or pyarrow.Table
        A table with one row per visit or per result, in any order.
    subject : str or list of str, default "subject"
        The column of subject ids. Several columns, such as ``["patient", "eye"]``, give a subject
        for each combination, with ids such as ``"12|left"``, and stay as categorical covariates.
    time : str, default "time"
        The column of times, which may be numbers, dates or durations.
    values : str or sequence of str, default "value"
        The columns of measurements, which may be missing at some visits. With ``variable_column``,
        this is the one column of results.
    covariates : str or sequence of str, optional
        Columns with one value per subject. If one varies within a subject, its earliest value is
        kept and a warning is issued; the option ``time_varying`` keeps every value.
    **options
        {options}

    Returns
    -------
    xarray.Dataset
        The cohort, with subjects sorted by id and observations by time. Its attributes count the
        rows that were read, kept and dropped.

    See Also
    --------
    read_table : Read the table from files.
    from_wide : Use a table with one column per time.

    Examples
    --------
    >>> import pandas as pd
    >>> import soapxr
    >>> visits = pd.DataFrame({"id": ["b", "a", "a"], "day": [3, 9, 0], "cd4": [31, 24, 28]})
    >>> soapxr.from_dataframe(visits, subject="id", time="day", values="cd4")["cd4"].values
    array([28., 24., 31.])
    """
    _check_frame(df)
    return _read(df, None, (subject, time, values), covariates, options)


@lists_options
def read_table(
    path: Source,
    subject: Names = "subject",
    time: str = "time",
    values: Names = "value",
    covariates: Names | None = None,
    *,
    standard: Standard | None = None,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Read a cohort into memory from files that hold a long table.

    The formats are CSV, TSV, Parquet, Feather, Excel, R, SAS, Stata and SPSS. Files may be
    compressed with gzip, bzip2, xz, zstd or zip.

    Parameters
    ----------
    path : str, path-like or sequence of them
        A file, folder, glob pattern or URL, or a list of them.
    subject : str or list of str, default "subject"
        The column of subject ids. Several columns, such as ``["patient", "eye"]``, give a subject
        for each combination, with ids such as ``"12|left"``, and stay as categorical covariates.
    time : str, default "time"
        The column of times, which may be numbers, dates or durations.
    values : str or sequence of str, default "value"
        The columns of measurements, which may be missing at some visits. With ``variable_column``,
        this is the one column of results.
    covariates : str or sequence of str, optional
        Columns with one value per subject. If one varies within a subject, its earliest value is
        kept and a warning is issued; the option ``time_varying`` keeps every value.
    standard : {"meds", "omop", "fhir"}, optional
        The standard that the files follow, which then determines the columns. Choose the tests with
        ``variables``. See ``read_meds``, ``read_omop`` and ``read_fhir``.
    **options
        {options}

    Returns
    -------
    xarray.Dataset
        The cohort, with subjects sorted by id and observations by time. Its attributes count the
        rows that were read, kept and dropped.

    See Also
    --------
    ingest : Read files that are larger than memory.
    list_variables : List the tests in a laboratory extract.

    Examples
    --------
    >>> import soapxr
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "visits.csv")
    ...     _ = path.write_text("id,visit,cd4\\n1,2020-01-15,31\\n1,2020-01-29,28\\n")
    ...     ds = soapxr.read_table(path, "id", "visit", "cd4", origin="first", time_unit="weeks")
    >>> ds["time"].values
    array([0., 2.])
    """
    return _read(path, standard, (subject, time, values), covariates, options)


@lists_options
def ingest(
    source: Any,
    store: CohortStore,
    subject: Names = "subject",
    time: str = "time",
    values: Names = "value",
    covariates: Names | None = None,
    *,
    standard: Standard | None = None,
    overwrite: bool = False,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Write a long table of any size to a Zarr cohort, and open it.

    Rows may be in any order, and a subject may span several files. The store is written completely
    or not at all.

    Parameters
    ----------
    source : str, path-like, sequence of them, or dask.dataframe.DataFrame
        Files, folders, glob patterns or URLs, as for ``read_table``, or a Dask DataFrame.
    store : str, path-like or icechunk.Repository
        The path or URL of the store to write.
    subject : str or list of str, default "subject"
        The column of subject ids. Several columns, such as ``["patient", "eye"]``, give a subject
        for each combination, with ids such as ``"12|left"``, and stay as categorical covariates.
    time : str, default "time"
        The column of times, which may be numbers, dates or durations.
    values : str or sequence of str, default "value"
        The columns of measurements, which may be missing at some visits. With ``variable_column``,
        this is the one column of results.
    covariates : str or sequence of str, optional
        Columns with one value per subject. If one varies within a subject, its earliest value is
        kept and a warning is issued; the option ``time_varying`` keeps every value.
    standard : {"meds", "omop", "fhir"}, optional
        The standard that the files follow, which then determines the columns. Choose the tests with
        ``variables``. See ``read_meds``, ``read_omop`` and ``read_fhir``.
    overwrite : bool, default False
        Whether to replace an existing store.
    **options
        {options}

    Returns
    -------
    xarray.Dataset
        The cohort that ``read_table`` would give, opened lazily from the store. Its attributes
        count the rows that were read, kept and dropped.

    Notes
    -----
    Rows are sorted through scratch files beside the store, which take the space of about three
    uncompressed copies of the chosen columns. On a cluster, all workers must be able to reach that
    path.
    """
    if store is None:
        raise SoapError("ingest needs a store. To read into memory, use read_table.")
    return _read(source, standard, (subject, time, values), covariates, options, store, overwrite)


@lists_options
def from_wide(
    df: Any,
    subject: Names | None = None,
    times: Mapping[Hashable, Any] | None = None,
    name: str = "value",
    covariates: Names | None = None,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Build a cohort from a table with one row per subject and one column per time.

    Parameters
    ----------
    df : pandas.DataFrame, polars.DataFrame or pyarrow.Table
        The wide table.
    subject : str or list of str, optional
        The column of subject ids, or several as in ``from_dataframe``. By default the index holds
        them.
    times : dict, optional
        A mapping from each column of measurements to its time. By default all columns other than
        the ids and covariates are used. Their names must then be times, or a shared prefix followed
        by a number, as in ``week_0`` and ``week_4``.
    name : str, default "value"
        The name of the variable in the cohort.
    covariates : str or sequence of str, optional
        Columns that describe the subject, rather than hold a measurement.
    **options
        {options}

    Returns
    -------
    xarray.Dataset
        The cohort, with subjects sorted by id and observations by time.

    Examples
    --------
    >>> import pandas as pd
    >>> import soapxr
    >>> wide = pd.DataFrame({"id": [1, 2], "week_0": [31, 24], "week_4": [28, 25]})
    >>> soapxr.from_wide(wide, subject="id", name="cd4")["time"].values
    array([0., 4., 0., 4.])
    """
    _check_frame(df)
    if not isinstance(df, pd.DataFrame):
        df = in_memory_table(df).to_pandas(types_mapper=pd.ArrowDtype)
    spec = Spec.of(options, subject="subject", time="time", values=name, covariates=covariates)
    if spec.time_varying:
        raise SoapError(
            "A wide table has one value of a covariate for each subject. For time_varying, make "
            "it a long table, as with pandas.wide_to_long, and use from_dataframe."
        )
    df, conditions = _kept(df, spec, options)
    own = [name for name in spec.covariates if name in df or "subject_table" not in options]
    fixed = [*as_list(subject), *own]
    if unknown := [column for column in [*fixed, *(times or ())] if column not in df.columns]:
        raise SoapError(
            f"The table has no column {listing(unknown)}. Its columns: {listing(df.columns, 30)}."
        )
    times = times or _times_of(df.columns.drop(fixed), conditions, spec)
    keys = {column: df[column].array for column in as_list(subject)}
    keys = (
        keys
        if len(keys) > 1
        else {"subject": next(iter(keys.values()), df.index.to_series().array)}
    )
    if (repeated := (ids := pd.DataFrame(keys)).duplicated()).any():
        named = ids[repeated].set_index(list(keys)).index
        raise SoapError(f"A wide table has one row per subject, but {listing(named)} repeat.")
    shared = keys | {column: df[column].array for column in own}
    long = pd.concat(
        [pd.DataFrame(shared | {"time": t, name: df[c].array}) for c, t in times.items()]
    )
    if "subject_table" in options and len(keys) == 1:
        options.setdefault("subject_table_id", subject)
    return from_dataframe(long, list(keys), "time", name, covariates, **options)


def _kept(df: pd.DataFrame, spec: Spec, options: ReadOptions) -> tuple[pd.DataFrame, list[Any]]:
    """The rows that `where` keeps, and its columns. The subject table's stay in the options."""
    names = {folded(column) for column in [*df.columns, *df.index.names]}
    theirs = {
        c: x for c, x in spec.where.items() if "subject_table" in options and folded(c) not in names
    }
    options["where"] = theirs
    if not (ours := {c: x for c, x in spec.where.items() if c not in theirs}):
        return df, []
    kept, report, row = Filter(ours), Report(), Field("<row>", "id")
    opener = partial(open_frame, df.assign(**{"<row>": range(len(df))}), "the DataFrame", spec)
    batches = kept.applied(opener, report)({"subject": row}).batches()
    rows = [k for batch in batches for k in batch["subject"]]
    kept.check(report)
    report.issue_warnings()
    return df.iloc[rows], [column for column in df if folded(column) in map(folded, ours)]


def _times_of(columns: pd.Index, conditions: list[Any], spec: Spec) -> dict[Hashable, Any]:
    """A column that `where` names holds measurements only if its name is like theirs."""
    others = [column for column in columns if column not in conditions]
    if spec.visit_times:
        return {c: c for c in columns if c in others or c in spec.visit_times}
    unlike = [c for c in conditions if c in columns and not _times_in_names(pd.Index([*others, c]))]
    columns = columns.drop(unlike)
    if not (times := _times_in_names(columns)):
        raise SoapError(
            f"Cannot read times from the columns {listing(columns)}. Pass times={{column: time}}, "
            "or name the other columns as covariates."
        )
    return times


def _times_in_names(columns: pd.Index) -> dict[Hashable, Any]:
    """Empty unless every name gives one."""
    if columns.infer_objects().dtype.kind in "fiuMm":
        return {column: column for column in columns}
    parts = columns.astype(str).str.extract(r"^(|\D*[^-\d.])(-?\d+(?:\.\d+)?|\d{4}-\d\d-\d\d)$")
    if not len(columns) or parts[1].isna().any() or parts[0].nunique() > 1:
        return {}
    return dict(zip(columns, parts[1], strict=True))


def from_lists(
    times: Sequence[Any],
    values: Sequence[Any],
    ids: Sequence[Any] | None = None,
    name: str = "value",
    *,
    inexact: Inexact | None = None,
) -> xr.Dataset:
    """Build a cohort from one array of times and one array of values per subject.

    Parameters
    ----------
    times : sequence of array-like
        Each subject's times, like ``Lt`` in fdapace.
    values : sequence of array-like
        Each subject's values, like ``Ly`` in fdapace.
    ids : sequence, optional
        The subject ids. By default subjects are numbered from 0.
    name : str, default "value"
        The name of the variable in the cohort.
    inexact : {"error", "censor", "drop", "keep"}, optional
        What to do with values written as text such as ``"<0.5"``, as in ``from_dataframe``.

    Returns
    -------
    xarray.Dataset
        The cohort, with the subjects in the order given.

    Examples
    --------
    >>> import soapxr
    >>> soapxr.from_lists([[0, 1, 4], [2]], [[5, 6, 7], [8]])["row_size"].values
    array([3, 1])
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
    ds = from_dataframe(table, values=name, inexact=inexact)
    size = ds["row_size"].to_series().reindex(range(len(size)), fill_value=0).to_numpy(copy=True)
    cohort = new_cohort(
        index, size, ds["time"].values, {name: ds[name].variable}, time_attrs=ds["time"].attrs
    )
    return with_sides(cohort, name, sides_of(ds, name))
