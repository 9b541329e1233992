"""The public reader of FHIR exports."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import pandas as pd
import xarray as xr

from soapxr._errors import SoapError, check_choice
from soapxr._input.files.header import folded
from soapxr._input.reading.listing import variables_in
from soapxr._input.reading.plan import Reading
from soapxr._input.reading.sources import Opened
from soapxr._input.reading.store import cohort_of
from soapxr._input.rows.choice import variable_name
from soapxr._input.rows.schema import spec_for
from soapxr._input.rows.validation import subject_rows
from soapxr._input.spec import Names, ReadOptions, Spec, codes_by_name, lists_options, named_codes
from soapxr._input.standards.fhir.export import FIELDS, Export, Fhir, export_of
from soapxr._input.standards.fhir.people import COVARIATES
from soapxr._types import CohortStore


@lists_options
def read_fhir(
    path: Any,
    codes: Any = None,
    *,
    events: Mapping[str, Any] | None = None,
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
    events : dict, optional
        For each name, ``"death"`` or the codes of Conditions or Procedures. It gives the variables
        that it does in ``read_omop``. Follow-up ends at death, or else at the last Observation,
        Condition, Procedure or Encounter.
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
    happenings = named_codes("events", events)
    spec = _spec(codes, covariates, options, events=tuple(happenings))
    export = export_of(path, spec, parallel=store is not None, events=happenings)
    spec = export.spec
    reading = Reading(
        export.observations,
        Fhir(spec, FIELDS),
        _subjects(export, spec, options),
        earlier=export.report,
    )
    reading.give(export.marks)
    if origin := reading.constants.pop("origin", None):
        check_choice("origin", spec.origin, ("first", "birth"))
        births = partial(subject_rows, {"subject": FIELDS["subject"], "origin": origin})
        reading.add(births, _patients(export))
    return cohort_of(reading, store, overwrite)


def list_fhir(path: Any, spec: Spec, options: ReadOptions) -> pd.DataFrame:
    spec = _spec(None, None, options | {"variables": None, "origin": None})
    export = export_of(path, spec, listed=True)
    export.report.lost.clear()  # a listing does not count what it keeps
    export.report.check(spec := export.spec)
    subjects = _subjects(export, spec, options)
    table = variables_in(export.observations, Fhir(spec, FIELDS), subjects, export.report)
    return table.assign(description=[export.descriptions.get(x, "") for x in table["variable"]])


def _spec(codes: Any, covariates: Any, options: ReadOptions, **more: Any) -> Spec:
    if "unit_column" in options:
        raise SoapError("The standard gives every result's unit, so unit_column cannot apply.")
    varying = codes_by_name(options.get("time_varying"))
    tests = {n if own else variable_name(n): own or [n] for n, own in varying.items()}
    options = options | {"time_varying": tests, "unit_column": "unit"}
    return spec_for(FIELDS, codes, covariates, options, **more)


def _subjects(export: Export, spec: Spec, options: ReadOptions) -> Any:
    """The user's, or else the Patient resources if anything is to come from them."""
    if (given := options.get("subject_table")) is not None:
        return given
    chosen = set(map(folded, spec.where)) & set(map(folded, COVARIATES[1:]))
    return _patients(export) if spec.constants or chosen else None


def _patients(export: Export) -> Opened:
    if not export.patients:
        raise SoapError(
            "Birth dates and covariates come from Patient resources, and these files have none. "
            f"Add the export's Patient files, or pass subject_table.{export.report.causes}"
        )
    return export.patients
