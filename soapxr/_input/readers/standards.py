"""Health-record standards are long tables whose columns are known. This is how each is read."""

import os
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from soapxr._errors import SoapError, check_choice
from soapxr._input.files.fhir import Patient
from soapxr._input.files.header import folded
from soapxr._input.readers.reading import Reading, openers_of
from soapxr._input.rows import fhir, meds, omop
from soapxr._input.rows.choice import variable_name
from soapxr._input.rows.report import Report
from soapxr._input.rows.results import Schema
from soapxr._input.rows.validation import subject_rows
from soapxr._input.spec import (
    CODE,
    UNIT,
    VALUE,
    Field,
    Opener,
    ReadOptions,
    Spec,
    as_list,
    codes_by_name,
)
from soapxr._storage.place import Place
from soapxr._types import Standard, StorageOptions

MEDS = Schema(meds.FIELDS)
OMOP = Schema(omop.MEASUREMENT, omop.adapt)
FHIR = Schema(fhir.FIELDS, fhir.adapt)
STANDARDS = {"meds": MEDS, "omop": OMOP, "fhir": FHIR}


def meds_files(path: Any, options: StorageOptions) -> Any:
    """A dataset's root also holds metadata, which is no part of the table."""
    if not isinstance(path, str | os.PathLike):
        return path
    data = Place.of(path, options) / "data"
    return data.url if data.is_folder() else path


def reading_of(
    source: Any,
    standard: Standard | None,
    columns: tuple[Any, Any, Any],
    covariates: Any,
    options: ReadOptions,
    parallel: bool = False,
) -> Reading:
    """Of a table that follows a standard, or else has these columns of ids, times and values."""
    check_choice("standard", standard, (None, *STANDARDS))
    subject, time, values = columns
    if standard is None:
        spec = Spec.of(options, subject=subject, time=time, values=values, covariates=covariates)
        return Reading.of(source, spec, options.get("subject_table"))
    if (subject, time, as_list(values)) != ("subject", "time", ["value"]):
        raise SoapError("The standard names the columns. Choose tests with variables.")
    if standard == "fhir":
        return of_fhir(source, None, covariates, options, parallel)
    return (of_meds if standard == "meds" else of_omop)(source, None, covariates, options)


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


def of_meds(path: Any, codes: Any, covariates: Any, options: ReadOptions) -> Reading:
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
    return reading


def of_omop(
    measurement: Any, concepts: Any, covariates: Any, options: ReadOptions, person: Any = None
) -> Reading:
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
    return reading


def fhir_spec(codes: Any, covariates: Any, options: ReadOptions) -> Spec:
    if "unit_column" in options:
        raise SoapError("The standard gives every result's unit, so unit_column cannot apply.")
    varying = codes_by_name(options.get("time_varying"))
    tests = {n if own else variable_name(n): own or [n] for n, own in varying.items()}
    return _spec(FHIR, codes, covariates, options | {"time_varying": tests, "unit_column": "unit"})


def fhir_subject_table(export: fhir.Export, spec: Spec, options: ReadOptions) -> Any:
    """The user's, or else the Patient resources if anything is to come from them."""
    if (given := options.get("subject_table")) is not None:
        return given
    chosen = set(map(folded, spec.where)) & set(map(folded, Patient._fields[1:]))
    return _patients(export) if spec.constants or chosen else None


def _patients(export: fhir.Export) -> list[Opener]:
    if not export.patients:
        raise SoapError(
            "Birth dates and covariates come from Patient resources, and these files have none. "
            f"Add the export's Patient files, or pass subject_table.{export.report.causes}"
        )
    return export.patients


def of_fhir(
    path: Any, codes: Any, covariates: Any, options: ReadOptions, parallel: bool = False
) -> Reading:
    spec = fhir_spec(codes, covariates, options)
    export = fhir.export_of(path, spec, parallel)
    subject_table = fhir_subject_table(export, spec, options)
    reading = Reading.of(export.observations, spec, subject_table, FHIR)
    if "origin" in reading.spec.own_constants:
        check_choice("origin", spec.origin, ("first", "birth"))
        reading.tasks.extend((_births, table) for table in _patients(export))
    reading.tasks.append((partial(_accounted, export.report), export.observations[0]))
    return reading


def _births(open_table: Opener, spec: Spec, report: Report) -> Iterator[pd.DataFrame]:
    fields = {"subject": fhir.FIELDS["subject"], "origin": spec.constants["origin"]}
    return subject_rows(open_table, fields, spec, report)


def _accounted(earlier: Report, _: Opener, spec: Spec, report: Report) -> Iterator[pd.DataFrame]:
    """For rows that were left out before the reading began."""
    report.add(earlier)
    return iter(())
