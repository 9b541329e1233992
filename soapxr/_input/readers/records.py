"""Health-record standards: MEDS and OMOP are long tables whose columns are known."""

import os
from collections.abc import Iterator
from typing import Any, Unpack

import xarray as xr

from soapxr._errors import SoapError, check_choice
from soapxr._input.readers.ingest import to_store
from soapxr._input.readers.reading import Reading, openers_of
from soapxr._input.readers.tables import Names
from soapxr._input.rows import omop
from soapxr._input.rows.report import Report
from soapxr._input.rows.results import Schema, rows_with
from soapxr._input.rows.screen import subject_rows
from soapxr._input.spec import CODE, UNIT, VALUE, WRITTEN, Field, Opener, ReadOptions, Spec
from soapxr._storage import Place
from soapxr._types import PathLike, StorageOptions

MEDS_BIRTH = "MEDS_BIRTH"


MEDS = Schema(
    {
        "subject": Field("subject_id", "id"),
        "time": Field("time", "time"),
        CODE: Field("code", "text"),
        VALUE: Field("numeric_value", "number", True),  # a shard may have none
        WRITTEN: Field("text_value", "text", True),
        UNIT: Field("unit", "text", True),  # not in the core schema, but a common extension
    }
)
OMOP = Schema(omop.MEASUREMENT, omop.adapt)
STANDARDS = {"meds": MEDS, "omop": OMOP}


def meds_files(path: Any, options: StorageOptions) -> Any:
    """A dataset's root also holds metadata, which is no part of the table."""
    if not isinstance(path, str | os.PathLike):
        return path
    data = os.path.join(path, "data")
    return data if Place.of(data, options).is_folder() else path


def _spec(schema: Schema, codes: Any, covariates: Any, options: ReadOptions) -> Spec:
    if "variable_column" in options or (codes is not None and "variables" in options):
        raise SoapError("The standard names the column of tests. Give their codes once.")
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


def _build(reading: Reading, store: PathLike | None, overwrite: bool) -> xr.Dataset:
    return reading.in_memory() if store is None else to_store(reading, store, overwrite)


def _births(open_table: Opener, spec: Spec, report: Report) -> Iterator[Any]:
    fields = {name: MEDS.fields[name] for name in ("subject", CODE)} | {
        "origin": MEDS.fields["time"]
    }
    table = open_table(fields)
    born = rows_with({MEDS_BIRTH: True}.get, table, fields[CODE], spec)
    for rows in subject_rows(lambda _: table, fields, spec, report, born):
        yield rows.drop(columns=CODE, errors="ignore")


def read_meds(
    path: Any,
    codes: Any = None,
    *,
    covariates: Names | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """A cohort from a MEDS dataset: its root folder, its Parquet files, or a table in memory.

    `codes` is a code, a list, or {variable: code or codes}. `origin` may be "first" or "birth".
    Mixed units are refused unless `units` gives, per variable, the unit to keep or {unit: factor}.
    Results such as "<0.5" are refused unless `inexact` is "drop" or "keep" (use the bound).
    With `store`, the data may be larger than memory and is written there as by `ingest`.
    """
    spec = _spec(MEDS, codes, covariates, options)
    schema = MEDS
    if spec.unit_column is not None:
        schema = Schema(MEDS.fields | {UNIT: Field(spec.unit_column, "text")})
    files = meds_files(path, spec.storage_options)
    reading = Reading.of(files, spec, options.get("subject_table"), schema)
    if "origin" in reading.spec.own_constants:
        check_choice("origin", spec.origin, ("first", "birth"))
        reading.tasks.extend((_births, source) for source in reading.sources)
    return _build(reading, store, overwrite)


def read_omop(
    measurement: Any,
    concepts: Any = None,
    *,
    person: Any = None,
    covariates: Names | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """A cohort from an OMOP `measurement` table, as files or in memory, by concept id.

    With the `person` table, time is age, in years by default, and `covariates` name its columns.
    The other arguments are as in `read_meds`; a unit is its unit_concept_id or, where that is 0,
    its unit_source_value.
    """
    if person is not None:
        options.setdefault("origin", "birth")
        if options["origin"] == "birth":
            options.setdefault("time_unit", "years")
        if covariates:
            options.setdefault("subject_table", person)
    spec = _spec(OMOP, concepts, covariates, options)
    reading = Reading.of(measurement, spec, options.get("subject_table"), OMOP)
    if "origin" in reading.spec.own_constants:
        if person is None or spec.origin != "birth":
            raise SoapError("origin='birth' needs the person table, and another a subject_table.")
        people = openers_of(person, spec, "the person table")
        reading.tasks.extend((omop.births, table) for table in people)
    elif person is not None and not covariates:
        raise SoapError("The person table serves origin='birth' and covariates; ask for one.")
    return _build(reading, store, overwrite)
