"""What a long table holds, for choosing from it."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from soapxr._errors import SoapError
from soapxr._input.cells.text import as_text
from soapxr._input.reading.sources import filters_of, grouped, here, openers_of, subject_tables
from soapxr._input.rows.batches import Batch, batches_of
from soapxr._input.rows.choice import implied_unit
from soapxr._input.rows.report import Report
from soapxr._input.rows.results import inexact_in, tests_and_units
from soapxr._input.rows.schema import Schema
from soapxr._input.rows.texts import read_quantities
from soapxr._input.spec import VALUE
from soapxr._types import Array

_TOTALS = {"rows": "sum", "numbers": "sum", "inexact": "sum", "minimum": "min", "maximum": "max"}
_Subjects = dict[tuple[str, str], list[Array]]  # by test and unit, hashes of their ids


def variables_in(
    source: Any, schema: Schema, subject_table: Any, report: Report | None = None
) -> pd.DataFrame:
    """The table that `list_variables` describes."""
    spec, report, openers = schema.spec, report or Report(), openers_of(source, schema.spec)
    fields = {name: field for name, field in schema.fields.items() if field.role != "time"}
    tables = subject_tables(subject_table if spec.where else None, spec)
    kept, _ = filters_of(openers[0], fields, grouped(tables, spec), spec)
    totals, subjects = [], defaultdict[tuple[str, str], list[Array]](list)
    for opener in openers:
        for batch in batches_of(kept.applied(here(opener), report)(fields), report):
            read_quantities(batch, beside=True)
            schema.adapt(batch)
            totals.append(_totals(batch, subjects))
    kept.check(report)
    report.issue_warnings()
    if not totals:
        raise SoapError("The table is empty.")

    table = pd.concat(totals).groupby(level=[0, 1]).agg(_TOTALS)
    stated = table.index[table["numbers"] + table["inexact"] > 0].to_frame().groupby(0)[1].agg(set)
    table["subjects"] = [subjects[pair] for pair in table.index]
    units = [unit or implied_unit(stated.get(test, ())) for test, unit in table.index]
    table = table.groupby([table.index.get_level_values(0), units])
    table = table.agg({"rows": "sum", "subjects": _count} | _TOTALS)
    table = table.rename_axis(["variable", "unit"]).reset_index()
    table = table[(table["variable"] != "") | (table["subjects"] > 0)]
    commonest = table.groupby("variable")["rows"].transform("sum")
    order = np.lexsort((-table["rows"], table["variable"], -commonest))
    return table.iloc[order].reset_index(drop=True)


def _count(lists: pd.Series) -> int:
    return len(pd.unique(np.concatenate([np.zeros(0, np.uint64), *lists.sum()])))


def _totals(batch: Batch, subjects: _Subjects) -> pd.DataFrame:
    places, pairs = tests_and_units(batch)
    codes, ids = pd.factorize(batch.values["subject"])
    hashes = pd.util.hash_array(as_text(pd.Series(ids)).to_numpy(object), categorize=False)
    for place, own in pd.Series(codes[codes >= 0]).groupby(places[codes >= 0]):
        (parts := subjects[pairs[place]]).append(hashes[own.unique()])
        if sum(map(len, parts[1:])) > len(parts[0]):  # which bounds both the memory and the work
            parts[:] = [pd.unique(np.concatenate(parts))]
    rows = pd.DataFrame({"value": batch.numbers(VALUE), "inexact": inexact_in(batch)[0]})
    totals = rows.groupby(places).agg(
        rows=("value", "size"),
        numbers=("value", "count"),
        inexact=("inexact", "sum"),
        minimum=("value", "min"),
        maximum=("value", "max"),
    )
    return totals.set_axis(pd.MultiIndex.from_tuples(pairs))
