"""Health-record exports: MEDS and OMOP.

Both are tables of events, with a code, a number and perhaps a unit. They differ in column names, in
how an inexact result is marked, and in where birth is kept.
"""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._errors import SoapError, check_choice, listing
from soapxr._input.cells.dates import in_zone
from soapxr._input.cells.numbers import parse_numbers
from soapxr._input.cells.text import matching
from soapxr._input.cells.typed import Unreadable, read_labels, typed_batches
from soapxr._input.files.formats import open_file
from soapxr._input.files.streams import expand, is_folder
from soapxr._input.readers.ingest import to_store
from soapxr._input.readers.tables import Source, in_memory
from soapxr._input.rows.report import Report
from soapxr._input.rows.screen import Reader, noted, screen
from soapxr._input.spec import Field, ReadOptions, Spec, as_list
from soapxr._types import PathLike

MEDS_BIRTH = "MEDS_BIRTH"
MEDS = {
    "subject": Field("subject_id", "id"),
    "time": Field("time", "time"),
    "code": Field("code", "text"),
    "value": Field("numeric_value", "number", True),
    "written": Field("text_value", "text", True),
    "unit": Field("unit", "text", True),  # not in the core schema, but a common extension
}
OMOP = {
    "subject": Field("person_id", "id"),
    "date": Field("measurement_date", "time"),
    "time": Field("measurement_datetime", "time", True),
    "code": Field("measurement_concept_id", "concept"),
    "value": Field("value_as_number", "number"),
    "written": Field("value_source_value", "text", True),
    "operator": Field("operator_concept_id", "concept", True),
    "unit": Field("unit_concept_id", "concept", True),
    "source_unit": Field("unit_source_value", "text", True),
}
PERSON = {
    "subject": Field("person_id", "id"),
    "year": Field("year_of_birth", "number"),
    "month": Field("month_of_birth", "number", True),
    "day": Field("day_of_birth", "number", True),
    "origin": Field("birth_datetime", "time", True),
}
INEQUALITIES = ["4171756", "4171754", "4172704", "4171755"]  # <, <=, >, >=
_BOUND = "[<>\u2264\u2265]=? *"
NO_UNIT = "none"


@dataclass
class _Request:
    codes: dict[str, str]  # code to variable
    factors: dict[str, dict[str, float]]  # per variable, the units to keep and their multipliers
    inexact: str
    spec: Spec

    @classmethod
    def of(cls, codes: Any, units: Any, inexact: str, options: ReadOptions) -> "_Request":
        check_choice("inexact", inexact, ("error", "drop", "keep"))
        check_choice("origin", options.get("origin"), (None, "first", "birth"))
        if not isinstance(codes, Mapping):  # a slash would nest the variable in Zarr
            codes = {str(code).replace("/", "_"): code for code in as_list(codes)}
        pairs = [(str(code), name) for name, group in codes.items() for code in as_list(group)]
        if len(dict(pairs)) < len(pairs):
            raise SoapError("A code may belong to one variable only.")
        units = (
            units if isinstance(units, Mapping) else dict.fromkeys(codes if units else (), units)
        )
        if unknown := set(units) - set(codes):
            raise SoapError(
                f"units names {listing(unknown)}, but the variables are {listing(codes)}."
            )
        factors = {
            name: {
                str(unit): float(f)
                for unit, f in (
                    u if isinstance(u, Mapping) else dict.fromkeys(as_list(u), 1)
                ).items()
            }
            for name, u in units.items()
        }
        spec = Spec.of(options, subject="subject", time="time", values=list(codes))
        return cls(dict(pairs), factors, inexact, spec)

    def build(self, readers: list[Reader], store: PathLike | None, overwrite: bool) -> xr.Dataset:
        if store is None:
            return in_memory(readers, self.spec, self.check)
        return to_store(readers, self.spec, store, overwrite, self.check)

    def check(self, report: Report) -> None:
        for name in self.spec.values:
            units = Counter({unit: n for (v, unit), n in report.units.items() if v == name})
            seen = ", ".join(f"{unit} ({count:,} rows)" for unit, count in units.most_common())
            if not units:
                codes = listing(code for code, v in self.codes.items() if v == name)
                raise SoapError(f"No row with a number has the code {codes}.")
            if name in self.factors and not set(units) & set(self.factors[name]):
                raise SoapError(f"{name} has none of the units asked for, only {seen}.")
            if len(units) > 1 and name not in self.factors:
                raise SoapError(
                    f"{name} comes in several units: {seen}. "
                    f"Pass units={{{name!r}: unit}} to keep one, "
                    f"or units={{{name!r}: {{unit: factor, ...}}}} to convert them."
                )
        if self.inexact == "error" and (count := report.counts["rows_dropped_inexact"]):
            raise SoapError(
                f"{count:,} results are inexact, such as '<0.5'; "
                f"the first is {report.examples['inexact']}. "
                "Pass inexact='drop' to drop and count them, or inexact='keep' to use the bound."
            )


def _events(
    path: str, fields: dict[str, Field], request: _Request, report: Report
) -> Iterator[pd.DataFrame]:
    spec, table = request.spec, open_file(path, request.spec, fields)
    wanted = [*request.codes, *([MEDS_BIRTH] if spec.origin == "birth" else [])]

    def chosen() -> Iterator[pd.DataFrame]:
        for batch in table.batches():
            distinct = batch["code"].drop_duplicates()
            is_wanted = read_labels(distinct, fields["code"], table.name).isin(wanted)
            yield batch[batch["code"].isin(distinct[is_wanted])]

    for batch, unreadable in typed_batches(table._replace(batches=chosen), fields, spec):
        born = batch["code"] == MEDS_BIRTH
        if born.any():
            yield _origins(batch["subject"][born], batch["time"][born], path, report)
        yield _measurements(batch[~born], unreadable, request, path, report)


def _origins(subjects: pd.Series, dates: pd.Series, path: str, report: Report) -> pd.DataFrame:
    return noted(pd.DataFrame({"subject": subjects, "origin": dates}).dropna(), path, report)


def _measurements(
    batch: pd.DataFrame, unreadable: Unreadable, request: _Request, path: str, report: Report
) -> pd.DataFrame:
    blank = pd.Series("", batch.index, dtype="string[pyarrow]")
    written, unit = batch.get("written", blank), batch.get("unit", blank)
    value = batch.get("value", pd.Series(np.nan, batch.index))
    variable = batch["code"].map(request.codes)

    inexact = matching(written, f"{_BOUND}.*") | batch.get("operator", blank).isin(INEQUALITIES)
    if request.inexact == "keep":
        bounds = written[inexact].str.replace(f"^{_BOUND}", "", regex=True)
        value = value.fillna(parse_numbers(bounds, request.spec.decimal or "."))
        report.counts += Counter(rows_kept_inexact=int((inexact & value.notna()).sum()))
        inexact &= False
    elif inexact.any():
        report.examples.setdefault("inexact", f"in row {inexact.idxmax()} of {path}")

    unit = unit.mask(unit.isin(["", "0"]), batch.get("source_unit", blank)).replace("", NO_UNIT)
    report.units.update(
        pd.DataFrame({"v": variable, "u": unit})[value.notna()].value_counts().to_dict()
    )
    factor = pd.Series(1.0, batch.index)
    for name, factors in request.factors.items():
        factor = factor.mask(variable == name, unit.map(factors).astype(float))

    spoilt = unreadable.get("value", blank[:0])
    lost = pd.Series(False, batch.index)
    for reason, rows in [
        ("inexact", inexact),
        ("no_number", value.isna() & ~batch.index.isin(spoilt.index)),
        ("other_unit", factor.isna()),
    ]:
        report.drop(reason, int((rows & ~lost).sum()))
        lost |= rows
    report.counts["rows_read"] += int(lost.sum())

    kept = batch.index[~lost]
    columns = {name: (value * factor).where(variable == name) for name in request.spec.values}
    faults = {name: spoilt[spoilt.index.isin(kept[variable[kept] == name])] for name in columns}
    times = pd.concat(
        [unreadable[name].astype(object) for name in ("time", "date") if name in unreadable]
    )
    faults["time"] = times[times.index.isin(kept)]
    time = _first_known([batch[name] for name in ("time", "date") if name in batch], path)
    rows = pd.DataFrame({"subject": batch["subject"], "time": time} | columns)
    return screen(rows.loc[kept], faults, request.spec, path, report)


def _first_known(columns: list[pd.Series], path: str) -> pd.Series:
    """A time where there is one, else its date."""
    known = [column for column in columns if column.notna().any()] or columns
    if not known[0].hasnans or len(known) == 1:
        return known[0]
    if known[0].dtype != known[1].dtype:
        raise SoapError(f"{path} has times with a zone beside dates without. Pass timezone.")
    return known[0].fillna(known[1])


def _people(path: str, spec: Spec, report: Report) -> Iterator[pd.DataFrame]:
    for batch, _ in typed_batches(open_file(path, spec, PERSON), PERSON, spec):
        parts = batch.reindex(columns=["year", "month", "day"])
        # The middle of what is known, so that ages are not biased.
        parts["day"] = parts["day"].fillna(15).where(parts["month"].notna(), 1)
        parts["month"] = parts["month"].fillna(7)
        dates = in_zone(pd.to_datetime(parts, errors="coerce"), spec.timezone)
        birth = _first_known([batch["origin"], dates] if "origin" in batch else [dates], path)
        yield _origins(batch["subject"], birth, path, report)


def read_meds(
    path: PathLike,
    codes: Any,
    *,
    store: PathLike | None = None,
    units: Any = None,
    inexact: str = "error",
    overwrite: bool = False,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """A cohort from a MEDS dataset: its root folder, or its Parquet files.

    `codes` is a code, a list, or {variable: code or codes}. `origin` may be "first" or "birth".
    Mixed units are refused unless `units` gives, per variable, the unit to keep or {unit: factor}.
    Results such as "<0.5" are refused unless `inexact` is "drop" or "keep" (use the bound).
    With `store`, the data may be larger than memory and is written there as by `ingest`.
    """
    request, data = _Request.of(codes, units, inexact, options), os.path.join(path, "data")
    files = expand(data if is_folder(data) else path)
    return request.build(
        [partial(_events, file, MEDS, request) for file in files], store, overwrite
    )


def read_omop(
    measurement: Source,
    concepts: Any,
    *,
    person: Source | None = None,
    store: PathLike | None = None,
    units: Any = None,
    inexact: str = "error",
    overwrite: bool = False,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """A cohort from the files of an OMOP `measurement` table, by concept id.

    With the `person` table, time is age, in years by default. The other arguments are as in
    `read_meds`; a unit is its unit_concept_id or, where that is 0, its unit_source_value.
    """
    if person is not None:
        options.setdefault("origin", "birth")
        options.setdefault("time_unit", "years")
    if (options.get("origin") == "birth") != (person is not None):
        raise SoapError("origin='birth' needs the person table, which serves no other origin.")
    request = _Request.of(concepts, units, inexact, options)
    readers: list[Reader] = [partial(_events, file, OMOP, request) for file in expand(measurement)]
    readers += [partial(_people, file, request.spec) for file in (expand(person) if person else ())]
    return request.build(readers, store, overwrite)
