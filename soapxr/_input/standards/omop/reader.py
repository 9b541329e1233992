"""The public reader of OMOP tables."""

from collections.abc import Mapping
from typing import Any, Unpack

import pandas as pd
import xarray as xr

from soapxr._errors import SoapError, listing
from soapxr._input.files.sql import connected
from soapxr._input.reading.listing import variables_in
from soapxr._input.reading.store import cohort_of
from soapxr._input.rows.report import Report
from soapxr._input.rows.schema import spec_for
from soapxr._input.spec import (
    Names,
    ReadOptions,
    Spec,
    as_list,
    codes_by_name,
    lists_options,
    named_codes,
)
from soapxr._input.standards.omop.database import Database
from soapxr._input.standards.omop.people import cohorts_of
from soapxr._input.standards.omop.results import Results
from soapxr._input.standards.omop.study import INDEX_DATE, study_of
from soapxr._input.standards.omop.tables import MEASUREMENT, Omop
from soapxr._input.standards.omop.vocabulary import Vocabulary
from soapxr._types import CohortStore


@lists_options
def read_omop(
    measurement: Any,
    concepts: Any = None,
    *,
    cohort: Any = None,
    events: Mapping[str, Any] | None = None,
    exposures: Mapping[str, Any] | None = None,
    tables: Mapping[str, Any] | None = None,
    person: Any = None,
    covariates: Names | None = None,
    store: "CohortStore | None" = None,
    overwrite: bool = False,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Read a cohort from a database in the OMOP common data model, or from its measurements.

    Concepts include their descendants. A result's unit is its ``unit_concept_id`` or, where that is
    0 or missing, its ``unit_source_value``. ``time_varying`` takes columns of ``measurement``, or
    concepts whose numeric results are the covariate, as in ``{"weight": 3025315}``.

    Parameters
    ----------
    measurement : str, path-like, Ibis connection, sequence of paths, or table
        The database, as a folder of tables, a connection, its URL or a DuckDB file. Or the
        ``measurement`` table alone, as files or in memory.
    concepts : int, list or dict, optional
        A concept id of MEASUREMENT or OBSERVATION, a list of them, or a mapping from each
        variable's name to its id or ids. By default every concept that has a numeric value is read,
        up to 200. Coded results that say yes or no are read as 1 and 0. Give the order of other
        ones in ``categories``, by their ids or names.
    cohort : int, list or dict, optional
        A ``cohort_definition_id``. Its people are read, with time counted from their first
        ``cohort_start_date``. Follow-up ends at the first of death, the cohort's end and the end of
        the observation period. Several ids, or ``{name: id}``, give the covariate ``cohort``.
    events : dict, optional
        For each name, ``"death"`` or concept ids. The cohort gets ``name``, which is 1 if the event
        happened during follow-up, and ``name_time``, which is its time or else the end of
        follow-up. ``name_before`` is 1 if it happened on or before the index date.
    exposures : dict, optional
        For each name, the concept ids of drugs. It becomes a time-varying covariate, which is 1
        from the first to the last day of each record in DRUG_EXPOSURE.
    tables : dict, optional
        Tables that lie elsewhere, by their names, as in ``{"cohort": "results.cohort"}``. Each is a
        name in the database, files, an Ibis table or a table in memory.
    person : str, path-like or table, optional
        The ``person`` table, if there is no database. With that table and no ``cohort``, ``origin``
        defaults to ``"birth"``, so time is age, in years by default. With ``events`` it defaults
        to ``"first"``.
    covariates : str or sequence of str, optional
        Columns of ``person`` or of a ``subject_table``. Those whose names end in ``_concept_id``
        are categorical. ``"gender"``, ``"race"`` and ``"ethnicity"`` give the concepts' names, and
        ``"age"`` is the age in years at the index date.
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
    happenings, drugs = named_codes("events", events), named_codes("exposures", exposures)
    varying = codes_by_name(options.get("time_varying"))
    if twice := drugs.keys() & {*happenings, *varying}:
        raise SoapError(f"The name {listing(twice)} is given twice. Rename the exposure.")
    varying = {n: c or ([n] if n.isdigit() else []) for n, c in varying.items()}
    options["time_varying"] = varying | {name: [] for name in drugs}
    cohorts = {} if cohort is None else cohorts_of(cohort)
    if len(levels := list(dict.fromkeys(cohorts.values()))) > 1:
        given = options.get("categories")
        given = given if isinstance(given, Mapping) else dict.fromkeys(as_list(given))
        options["categories"] = {"cohort": levels, **given}
    more = {"events": tuple(happenings), "exposures": tuple(drugs)}
    with connected(measurement) as connection:
        spec = spec_for(MEASUREMENT, concepts, covariates, options, **more)
        database = Database(measurement, connection, {"person": person, **(tables or {})}, spec)
        if cohorts or "person" in database:
            options.setdefault(
                "origin", INDEX_DATE if cohorts else "first" if happenings else "birth"
            )
        if options.get("origin") == "birth":
            options.setdefault("time_unit", "years")
        database.spec = spec = spec_for(MEASUREMENT, concepts, covariates, options, **more)
        if person is not None and not (spec.origin == "birth" or spec.covariates or spec.where):
            raise SoapError("The person table serves origin='birth' and covariates; ask for one.")
        table = options.get("subject_table")
        reading = study_of(database, cohorts, happenings | drugs, table)
        return cohort_of(reading, store, overwrite)


def list_omop(source: Any, spec: Spec, options: ReadOptions) -> pd.DataFrame:
    with connected(source) as connection:
        database, report = Database(source, connection, {}, spec), Report()
        vocabulary = Vocabulary(database, pd.Index([]), report)
        sources = Results.of(database, None, pd.Index([]), vocabulary, {}).opened(spec)
        table = variables_in(
            sources, Omop(spec, vocabulary.units), options.get("subject_table"), report
        )
        if "concept" not in database:
            return table
        vocabulary.look_up(table["variable"].unique())
        return table.assign(description=[vocabulary.names.get(x, "") for x in table["variable"]])
