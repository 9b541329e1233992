"""Health-record standards: MEDS and OMOP are long tables whose columns are known."""

import os
from collections.abc import Mapping
from typing import Any, Unpack

import xarray as xr

from soapxr._errors import SoapError, check_choice
from soapxr._input.readers.ingest import to_store
from soapxr._input.readers.reading import Reading, openers_of
from soapxr._input.readers.tables import Names
from soapxr._input.rows import meds, omop
from soapxr._input.rows.choice import variable_name
from soapxr._input.rows.results import Schema
from soapxr._input.spec import (
    CODE,
    UNIT,
    VALUE,
    Field,
    ReadOptions,
    Spec,
    as_list,
    codes_by_name,
    lists_options,
)
from soapxr._storage.place import Place
from soapxr._types import CohortStore, StorageOptions

MEDS = Schema(meds.FIELDS)
OMOP = Schema(omop.MEASUREMENT, omop.adapt)
STANDARDS = {"meds": MEDS, "omop": OMOP}


def meds_files(path: Any, options: StorageOptions) -> Any:
    """A dataset's root also holds metadata, which is no part of the table."""
    if not isinstance(path, str | os.PathLike):
        return path
    data = Place.of(path, options) / "data"
    return data.url if data.is_folder() else path


def _spec(schema: Schema, codes: Any, covariates: Any, options: ReadOptions) -> Spec:
    if "variable_column" in options or (codes is not None and "variables" in options):
        raise SoapError("The standard names the column of tests. Give their codes once.")
    if options.get("visit_times"):
        raise SoapError("The standard gives every row a time, so visit_times cannot apply.")
    if options.get("subject_table") is None:
        check_choice("origin", options.get("origin"), (None, "first", "birth"))
    return Spec.of(
        options,
        subject=schema.fields["subject"].column,
        time=schema.fields.get(omop.DATE, schema.fields["time"]).column,
        values=schema.fields[VALUE].column,
        covariates=covariates,
        variable_column=schema.fields[CODE].column,
        variables=options.get("variables", codes),
        row_per_result=True,
    )


def _build(reading: Reading, store: "CohortStore | None", overwrite: bool) -> xr.Dataset:
    return reading.in_memory() if store is None else to_store(reading, store, overwrite)


@lists_options
def read_meds(
    path: Any,
    codes: Any = None,
    *,
    covariates: Names | None = None,
    store: "CohortStore | None" = None,
    overwrite: bool = False,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Read a cohort from a dataset in the Medical Event Data Standard (MEDS).

    The standard determines the columns, so ``variable_column`` does not apply. ``origin`` may be
    ``"first"``, ``"birth"`` (the time of the ``MEDS_BIRTH`` event), or a column of the
    ``subject_table``. Units come from a ``unit`` column or from the end of the code.

    A name in ``time_varying`` is a column, or else the start of codes: ``"DRUG"`` takes its levels
    from events such as ``DRUG//aspirin``, and a code that has a numeric value gives a number.

    Parameters
    ----------
    path : str, path-like, sequence of them, or table
        The root folder of the dataset, its Parquet files, or a table in memory.
    codes : str, list or dict, optional
        A code, a list of codes, or a mapping from each variable's name to its code or codes. By
        default every code that has a numeric value is read, up to 200.
    covariates : str or sequence of str, optional
        Columns of the ``subject_table``, or the codes of static rows, which have no time.
        ``"GENDER"`` takes its levels from codes such as ``GENDER//F``, and a code that has a
        numeric value gives a number. A slash in a name becomes an underscore.
    store : str, path-like or icechunk.Repository, optional
        The path or URL of a Zarr store to write, as ``ingest`` does, for data larger than memory.
        By default the cohort is built in memory.
    overwrite : bool, default False
        Whether to replace an existing store.
    **options
        {options}

    Returns
    -------
    xarray.Dataset
        The cohort, with one observation for each result. It is lazy if ``store`` is given.

    See Also
    --------
    list_variables : List the codes and their units.
    """
    if isinstance(categories := options.get("categories"), Mapping):
        options["categories"] = {variable_name(n): levels for n, levels in categories.items()}
    else:
        options["categories"] = list(map(variable_name, as_list(categories)))
    varying = codes_by_name(options.get("time_varying"))
    options["time_varying"] = {variable_name(name): codes for name, codes in varying.items()}
    spec = _spec(MEDS, codes, list(map(variable_name, as_list(covariates))), options)
    fields = meds.FIELDS
    if spec.unit_column is not None:
        fields = fields | {UNIT: Field(spec.unit_column, "text")}
    files, schema = meds_files(path, spec.storage_options), Schema(fields, meds.without_covariates)
    reading = Reading.of(files, spec, options.get("subject_table"), schema, statics=True)
    if reading.spec.static:
        reading.tasks.extend((meds.statics, source) for source in reading.sources)
    if reading.spec.events:
        reading.tasks.extend((meds.events, source) for source in reading.sources)
    if "origin" in reading.spec.own_constants:
        check_choice("origin", spec.origin, ("first", "birth"))
        reading.tasks.extend((meds.births, source) for source in reading.sources)
    return _build(reading, store, overwrite)


@lists_options
def read_omop(
    measurement: Any,
    concepts: Any = None,
    *,
    person: Any = None,
    covariates: Names | None = None,
    store: "CohortStore | None" = None,
    overwrite: bool = False,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Read a cohort from the ``measurement`` table of the OMOP common data model.

    The standard determines the columns, so ``variable_column`` does not apply. A result's unit is
    its ``unit_concept_id`` or, where that is 0 or missing, its ``unit_source_value``.

    ``time_varying`` takes columns of ``measurement``, or concepts whose numeric results are the
    covariate, as in ``{"weight": 3025315}``.

    Parameters
    ----------
    measurement : str, path-like, sequence of them, or table
        The ``measurement`` table, as files or in memory.
    concepts : int, list or dict, optional
        A measurement concept id, a list of them, or a mapping from each variable's name to its id
        or ids. By default every concept that has a numeric value is read, up to 200.
    person : str, path-like or table, optional
        The ``person`` table. If it is given, ``origin`` defaults to ``"birth"``, so time is age, in
        years by default.
    covariates : str or sequence of str, optional
        Columns of ``person``, or of the ``subject_table`` if there is one, to keep as covariates.
        Those whose names end in ``_concept_id`` are categorical.
    store : str, path-like or icechunk.Repository, optional
        The path or URL of a Zarr store to write, as ``ingest`` does, for data larger than memory.
        By default the cohort is built in memory.
    overwrite : bool, default False
        Whether to replace an existing store.
    **options
        {options}

    Returns
    -------
    xarray.Dataset
        The cohort, with one observation for each result. It is lazy if ``store`` is given.

    See Also
    --------
    list_variables : List the concepts and their units.
    """
    varying = codes_by_name(options.get("time_varying"))
    options["time_varying"] = {n: c or ([n] if n.isdigit() else []) for n, c in varying.items()}
    constant = {str(name).casefold() for name in as_list(options.get("categories"))}
    constant -= {name.casefold() for name in varying}
    described = covariates or constant or options.get("where")
    if person is not None:
        options.setdefault("origin", "birth")
        if options["origin"] == "birth":
            options.setdefault("time_unit", "years")
        if described:
            options.setdefault("subject_table", person)
    spec = _spec(OMOP, concepts, covariates, options)
    reading = Reading.of(measurement, spec, options.get("subject_table"), OMOP)
    if "origin" in reading.spec.own_constants:
        if person is None or spec.origin != "birth":
            raise SoapError("origin='birth' needs the person table, and another a subject_table.")
        people = openers_of(person, spec, "the person table")
        reading.tasks.extend((omop.births, table) for table in people)
    elif person is not None and not described:
        raise SoapError("The person table serves origin='birth' and covariates; ask for one.")
    return _build(reading, store, overwrite)
