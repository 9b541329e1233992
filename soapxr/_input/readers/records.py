"""The public readers of health-record standards."""

from typing import Any, Unpack

import xarray as xr

from soapxr._input.readers import standards
from soapxr._input.readers.ingest import to_store
from soapxr._input.readers.reading import Reading
from soapxr._input.readers.tables import Names
from soapxr._input.spec import (
    ReadOptions,
    lists_options,
)
from soapxr._types import CohortStore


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
    ``"first"``, ``"birth"`` (an event whose code is or begins with ``MEDS_BIRTH``), or a column
    of the ``subject_table``. Units come from a ``unit`` column or from the end of the code.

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
    reading = standards.of_meds(path, codes, covariates, options)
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
    reading = standards.of_omop(measurement, concepts, covariates, options, person)
    return _build(reading, store, overwrite)


@lists_options
def read_fhir(
    path: Any,
    codes: Any = None,
    *,
    covariates: Names | None = None,
    store: "CohortStore | None" = None,
    overwrite: bool = False,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Read a cohort from the ``Observation`` resources of a FHIR Bulk Data export.

    Each component of an Observation is a result with its own code. Only the last version of a
    repeated resource is read, and none that is cancelled or entered in error.

    ``origin`` may be ``"first"``, ``"birth"`` (a Patient's ``birthDate``), or a column of the
    ``subject_table``. ``where`` may name ``status``, ``category`` or a Patient's covariate. An
    Observation with a ``focus``, such as a fetus, is read only if ``where`` names ``focus``.
    ``time_varying`` takes codes whose numeric results are the covariate.

    Parameters
    ----------
    path : str, path-like or sequence of them
        The export's folder, or its NDJSON files of Observation and Patient resources, which may be
        compressed. Resources of other types are passed over.
    codes : str, list or dict, optional
        A code, a list of codes, or a mapping from each variable's name to its code or codes. A code
        may name its system, as in ``"http://loinc.org|2160-0"``. By default every code that has a
        numeric value is read, up to 200.
    covariates : str or sequence of str, optional
        Any of the Patient's ``gender``, ``maritalStatus``, ``race`` and ``ethnicity``, or columns
        of the ``subject_table`` if there is one.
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
    reading = standards.of_fhir(path, codes, covariates, options, parallel=store is not None)
    return _build(reading, store, overwrite)
