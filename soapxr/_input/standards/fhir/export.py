"""A FHIR Bulk Data export as a long table of results, and a table of patients."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from soapxr._cohort.censoring import ABOVE, BELOW
from soapxr._errors import SoapError, listing
from soapxr._input.cells.table import Table
from soapxr._input.cells.text import TEXT
from soapxr._input.files.header import folded, locate_fields
from soapxr._input.files.ndjson import lines_of, object_in
from soapxr._input.files.streams import expand
from soapxr._input.reading.sources import Opened
from soapxr._input.rows.batches import Batch
from soapxr._input.rows.choice import NO_UNIT, Tests
from soapxr._input.rows.report import Report
from soapxr._input.rows.schema import Schema
from soapxr._input.spec import AS_TEXT, CODE, INEXACT, UNIT, VALUE, WRITTEN, Field, Spec
from soapxr._input.standards.fhir import survey
from soapxr._input.standards.fhir.resources import Patient, observation
from soapxr._input.standards.fhir.survey import Codes
from soapxr._storage.place import Place
from soapxr._types import Array

FIELDS = {
    "subject": Field("subject", "id"),
    "time": Field("effective", "time"),
    CODE: Field("code", "text"),
    VALUE: Field("value", "number"),
    "comparator": Field("comparator", "text"),
    UNIT: Field("unit", "text"),
    WRITTEN: Field("text", "text"),
}
_COLUMNS = [*(str(field.column) for field in FIELDS.values()), "status", "category", "focus"]
BATCH_ROWS, KEPT_BATCHES = 2**16, 16  # a file of no more batches is not parsed again
_NAME = re.compile(r"(?!(log|manifest|metadata)\.).*\.(ndjson|jsonl?)(\.(gz|bz2|xz|zst|zip))?")
_DAY = re.compile(r"\d{4}-\d\d-\d\d")
Rows = Callable[[], Iterable[tuple[Any, ...]]]  # each begins with the row's name for messages


class Fhir(Schema):
    def adapt(self, batch: Batch) -> None:
        """Each comparator is a side, and a number in a valueString is marked as text."""
        signs = batch.values["comparator"]
        sides = np.select([signs.isin(["<", "<="]), signs.isin([">", ">="])], [BELOW, ABOVE])
        batch.set({INEXACT: sides, AS_TEXT: batch.values[WRITTEN] != ""})


class Export(NamedTuple):
    observations: Opened
    patients: Opened  # empty if there is none
    descriptions: dict[str, str]  # by code
    report: Report  # of the resources that are in neither table


def export_of(source: Any, spec: Spec, parallel: bool = False, listed: bool = False) -> Export:
    files, tests = expand(source, spec.storage_options, _holds_resources), Tests(spec)
    codes = Codes(tests.codes, tests.names is None, "focus" in map(folded, spec.where), listed)
    calls = [partial(survey.surveyed, file, spec.encoding, codes) for file in files]
    if parallel:
        surveys = list(dask.compute(*(dask.delayed(call, pure=False)() for call in calls)))
    else:
        surveys = [call() for call in calls]
    report = Report.merged(each.report for each in surveys)
    if not any(each.facts for each in surveys):
        names = listing(map(str, files), 3)
        raise SoapError(f"No Observation can be read from {names}.{report.causes}")
    survey.check_systems(surveys)
    lines = survey.lines_to_read(surveys, files, report)
    ids = survey.resolved_ids(surveys, report)
    # FHIR gives a zone to every clock time, and to no date.
    midnight = "T00:00:00Z" * (spec.timezone is None and any(each.zoned for each in surveys))
    results = partial(_results, spec, codes, ids, midnight)
    tables = Opened(
        partial(_table, str(f), spec, _COLUMNS, partial(results, f, own))
        for f, own, each in zip(files, lines, surveys, strict=True)
        if each.facts
    )
    people = partial(_people, survey.patients_of(surveys), midnight)
    patients = partial(_table, "the Patient resources", spec, list(Patient._fields), people)
    described = [each.aliases for each in surveys] + [each.descriptions for each in surveys]
    descriptions = {code: x for each in described for code, x in each.items() if x}
    anyone = any(each.patients for each in surveys)
    return Export(tables, Opened([patients] * anyone), descriptions, report)


def _holds_resources(file: Place) -> bool:
    return bool(_NAME.fullmatch(PurePosixPath(file.path).name.lower()))


def _timed(text: str, midnight: str) -> str:
    return text + midnight if _DAY.fullmatch(text) else text


def _people(patients: list[Patient], midnight: str) -> Iterator[tuple[Any, ...]]:
    for person in patients:
        yield f"Patient/{person.subject}", *person._replace(birth=_timed(person.birth, midnight))


def _results(
    spec: Spec, codes: Codes, ids: dict[str, str], midnight: str, file: Place, lines: Array
) -> Iterator[tuple[Any, ...]]:
    wanted = iter(lines)
    upcoming = next(wanted, None)
    for number, line in lines_of(file, spec.encoding):
        if number != upcoming:
            continue
        upcoming, found = next(wanted, None), observation(object_in(line))
        visit = ids.get(found.subject.id, found.subject.id), _timed(found.time, midnight)
        labelled = [(label, each) for each in found.results for label in codes.labels(each)]
        for k, (label, result) in enumerate(labelled, 1):
            row = f"{number} (result {k})" if len(labelled) > 1 else str(number)
            cells = result.value, result.comparator, result.unit or NO_UNIT, result.text
            yield row, *visit, label, *cells, found.status, found.category, found.focus


def _table(name: str, spec: Spec, header: list[str], rows: Rows, fields: dict[str, Field]) -> Table:
    positions = locate_fields(header, fields, name)
    kept: list[pd.DataFrame] = []

    def batches() -> Iterator[pd.DataFrame]:
        if kept:
            yield from kept
            return
        source, seen = iter(rows()), list[pd.DataFrame]()
        while batch := list(islice(source, BATCH_ROWS)):
            names, *columns = zip(*batch, strict=True)
            cells = {field: _column(columns[k]) for field, k in positions.items()}
            yield (frame := pd.DataFrame(cells).set_axis(pd.Index(names, object)))
            seen += [frame] * (len(seen) <= KEPT_BATCHES)
        kept[:] = seen * (len(seen) <= KEPT_BATCHES)

    return Table(name, spec, fields, header, list(positions), batches, dated=True)


def _column(cells: tuple[Any, ...]) -> pd.Series:
    kinds = set(map(type, cells))
    return pd.Series(cells, dtype=TEXT if kinds == {str} else object if str in kinds else float)
