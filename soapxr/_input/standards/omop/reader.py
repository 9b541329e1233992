"""The public reader of OMOP tables."""

from typing import Any, Unpack

import pandas as pd
import xarray as xr

from soapxr._errors import SoapError
from soapxr._input.reading.listing import variables_in
from soapxr._input.reading.plan import Reading
from soapxr._input.reading.sources import openers_of
from soapxr._input.reading.store import cohort_of
from soapxr._input.rows.schema import spec_for
from soapxr._input.spec import Names, ReadOptions, Spec, as_list, codes_by_name, lists_options
from soapxr._input.standards.omop.tables import MEASUREMENT, Omop, births
from soapxr._types import CohortStore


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
    spec = spec_for(MEASUREMENT, concepts, covariates, options)
    reading = Reading(measurement, Omop(spec, MEASUREMENT), options.get("subject_table"))
    if reading.constants.pop("origin", None):
        if person is None or spec.origin != "birth":
            raise SoapError("origin='birth' needs the person table, and another a subject_table.")
        reading.add(births, openers_of(person, spec, "the person table"))
    elif person is not None and not described:
        raise SoapError("The person table serves origin='birth' and covariates; ask for one.")
    return cohort_of(reading, store, overwrite)


def list_omop(measurement: Any, spec: Spec, options: ReadOptions) -> pd.DataFrame:
    return variables_in(measurement, Omop(spec, MEASUREMENT), options.get("subject_table"))
