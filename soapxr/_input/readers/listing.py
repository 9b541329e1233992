"""What a long table holds, for choosing from it."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from soapxr._errors import SoapError, check_choice
from soapxr._input.cells.text import as_text
from soapxr._input.cells.typed import Typed, typed_batches
from soapxr._input.readers.reading import filters_of, here, openers_of, subject_tables
from soapxr._input.readers.standards import STANDARDS, fhir_spec, fhir_subject_table, meds_files
from soapxr._input.rows import fhir, omop, texts
from soapxr._input.rows.choice import UNSTATED, implied_unit
from soapxr._input.rows.report import Report
from soapxr._input.rows.results import Schema, bounds_of, is_inexact, tests_and_units
from soapxr._input.spec import CODE, VALUE, WRITTEN, ReadOptions, Spec, lists_options
from soapxr._types import Array, Standard

_TOTALS = {"rows": "sum", "numbers": "sum", "inexact": "sum", "minimum": "min", "maximum": "max"}


@lists_options
def list_variables(
    source: Any,
    subject: str = "subject",
    values: str = "value",
    *,
    standard: Standard | None = None,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """List the tests and units in a table that has one row per result.

    Either name the column of tests with ``variable_column``, and any column of units with
    ``unit_column``, or give a ``standard``.

    Parameters
    ----------
    source : str, path-like, sequence of them, or table
        Files, a table in memory or a Dask DataFrame.
    subject : str, default "subject"
        The column of subject ids.
    values : str, default "value"
        The column of results.
    standard : {"meds", "omop", "fhir"}, optional
        The standard that the table follows, which then determines its columns.
    **options
        {options}

    Returns
    -------
    pandas.DataFrame
        One row for each ``variable`` and ``unit``, the most frequent test first. ``rows``,
        ``subjects``, ``numbers`` (numeric results) and ``inexact`` (results such as ``<0.5``) are
        counts. ``minimum`` and ``maximum`` give the range of the numbers. For FHIR, there is also
        each code's ``description``, and a result counts under each of its codings.

    Examples
    --------
    >>> import pandas as pd
    >>> import soapxr
    >>> labs = pd.DataFrame({"id": [1, 1, 2], "test": ["Na", "K", "Na"], "result": [140, 4, 135]})
    >>> soapxr.list_variables(labs, "id", "result", variable_column="test")
      variable  unit  rows  subjects  numbers  inexact  minimum  maximum
    0       Na  none     2         2        2        0    135.0    140.0
    1        K  none     1         1        1        0      4.0      4.0
    """
    check_choice("standard", standard, (None, *STANDARDS))
    spec = Spec.of(options, subject=subject, time=None, values=values)
    if standard is None and spec.variable_column is None:
        raise SoapError("Pass variable_column, the column that names each test, or a standard.")
    spec = replace(spec, units=spec.units or {})  # a standard's spec names no column of tests
    schema = STANDARDS[standard] if standard else Schema.of(spec)
    fields = {name: field for name, field in schema.fields.items() if field.role != "time"}
    source = meds_files(source, spec.storage_options) if standard == "meds" else source
    report, subject_table, export = Report(), options.get("subject_table"), None
    if standard == "fhir":
        spec = fhir_spec(None, None, options | {"variables": None, "origin": None})
        export = fhir.export_of(source, spec, listed=True)
        export.report.lost.clear()  # a listing does not count what it keeps
        export.report.check(spec)
        source, report = export.observations, export.report
        subject_table = fhir_subject_table(export, spec, options)
    totals, subjects, openers = [], _Distinct(), openers_of(source, spec)
    tables = subject_tables(subject_table if spec.where else None, spec)
    kept, _ = filters_of(openers[0], fields, tables, spec)
    for opener in openers:
        for typed in typed_batches(kept.applied(here(opener), spec, report)(fields), fields, spec):
            typed = texts.with_quantities(typed, spec, beside=WRITTEN in fields)
            typed = omop.with_units(typed) if standard == "omop" else typed
            typed = fhir.adapt(typed, report) if export else typed
            totals.append(_totals(typed, subjects))
    kept.check(report)
    report.issue_warnings()
    if not totals:
        raise SoapError("The table is empty.")
    table = _with_implied_units(pd.concat(totals), subjects).groupby(level=[0, 1]).agg(_TOTALS)
    table.insert(1, "subjects", [subjects.count(pair) for pair in table.index])
    table = table.rename_axis(["variable", "unit"]).reset_index()
    table = table[(table["variable"] != "") | (table["subjects"] > 0)]
    if export:
        table["description"] = [export.descriptions.get(code, "") for code in table["variable"]]
    commonest = table.groupby("variable")["rows"].transform("sum")
    return table.iloc[np.lexsort((-table["rows"], table["variable"], -commonest))].reset_index(
        drop=True
    )


class _Distinct:
    """Hashes of each test's subjects."""

    def __init__(self) -> None:
        self._seen: dict[tuple[str, str], list[Array]] = {}

    def add(self, pair: tuple[str, str], hashes: Array) -> None:
        parts = self._seen.setdefault(pair, [])
        parts.append(pd.unique(hashes))
        if sum(map(len, parts[1:])) > len(parts[0]):
            parts[:] = [pd.unique(np.concatenate(parts))]

    def move(self, pair: tuple[str, str], to: tuple[str, str]) -> None:
        for hashes in self._seen.pop(pair, []):
            self.add(to, hashes)

    def count(self, pair: tuple[str, str]) -> int:
        return len(pd.unique(np.concatenate(self._seen.get(pair, [np.zeros(0)]))))


def _with_implied_units(table: pd.DataFrame, subjects: _Distinct) -> pd.DataFrame:
    """As in a reading, a text without a unit takes the only unit of its test's numbers."""
    units = defaultdict(set)
    for code, unit in table.index[table["numbers"] + table["inexact"] > 0]:
        units[code].add(unit)
    moves = {
        pair: (pair[0], implied_unit(units[pair[0]])) for pair in table.index if pair[1] == UNSTATED
    }
    for pair, to in moves.items():
        subjects.move(pair, to)
    return table.set_axis(pd.MultiIndex.from_tuples([moves.get(x, x) for x in table.index]))


def _totals(typed: Typed, subjects: _Distinct) -> pd.DataFrame:
    batch = typed.values
    places, pairs = tests_and_units(batch)
    codes, ids = pd.factorize(batch["subject"])
    hashes = pd.util.hash_array(as_text(pd.Series(ids)).to_numpy(object), categorize=False)
    for place, own in pd.Series(codes[codes >= 0]).groupby(places[codes >= 0]):
        subjects.add(pairs[place], hashes[own.to_numpy()])
    inexact = is_inexact(batch, bounds_of(typed))
    rows = pd.DataFrame({"value": batch.get(VALUE, np.nan), "inexact": inexact}, batch[CODE].index)
    totals = rows.groupby(places).agg(
        rows=("value", "size"),
        numbers=("value", "count"),
        inexact=("inexact", "sum"),
        minimum=("value", "min"),
        maximum=("value", "max"),
    )
    return totals.set_axis(pd.MultiIndex.from_tuples(pairs))
