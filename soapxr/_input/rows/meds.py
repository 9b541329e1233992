"""MEDS's fields, and its rows that describe a subject: the birth, and the static rows."""

from collections.abc import Iterator

import pandas as pd

from soapxr._errors import SoapError, listing
from soapxr._input.cells.text import as_text
from soapxr._input.cells.typed import Typed, typed_batches
from soapxr._input.rows.choice import variable_name
from soapxr._input.rows.report import Report
from soapxr._input.rows.results import rows_with
from soapxr._input.rows.validation import subject_rows
from soapxr._input.spec import CODE, UNIT, VALUE, WRITTEN, Field, Opener, Spec, Table

BIRTH = "MEDS_BIRTH"
FIELDS = {
    "subject": Field("subject_id", "id"),
    "time": Field("time", "time"),
    CODE: Field("code", "text"),
    VALUE: Field("numeric_value", "number", True),  # a shard may have none
    WRITTEN: Field("text_value", "text", True),
    UNIT: Field("unit", "text", True),  # not in the core schema, but a common extension
}
_STATIC = "<static>"


def births(open_table: Opener, spec: Spec, report: Report) -> Iterator[pd.DataFrame]:
    fields = {name: FIELDS[name] for name in ("subject", CODE)} | {"origin": FIELDS["time"]}
    table = open_table(fields)
    born = rows_with({BIRTH: True}.get, table, fields[CODE], spec)
    for rows in subject_rows(lambda _: table, fields, spec, report, born):
        yield rows.drop(columns=CODE, errors="ignore")


def _level(name: str, code: str) -> str | None:
    """What follows the covariate's name in its code, as F in GENDER//F; None for other codes."""
    start, rest = variable_name(code[: len(name)]), code[len(name) :]
    return rest[2:] if start == name and rest[:2] in ("", "//") else None


def _is_asked(spec: Spec, code: str) -> bool:
    return any(_level(name, code) is not None for name in spec.static)


def _is_static(typed: Typed) -> pd.Series:
    time = typed.values["time"]
    return time.isna() & ~time.index.isin(typed.unreadable["time"].index)


def without_statics(typed: Typed, report: Report) -> Typed:
    """A static number is no result, unless its code was asked for as one."""
    batch, spec = typed.values, typed.columns["time"].spec
    if VALUE not in batch or not (static := _is_static(typed) & batch[VALUE].notna()).any():
        return typed
    if spec.variables is not None:
        static &= batch[CODE].isin([c for c in batch[CODE].cat.categories if _is_asked(spec, c)])
    report.drop("static", int(static.sum()))
    report.counts["rows_read"] += int(static.sum())
    return typed._replace(values=batch[~static])


def _undated(batch: pd.DataFrame) -> pd.DataFrame:
    """The few rows that may be static, so that the others' times need not be read."""
    time = batch["time"]
    if time.dtype.kind != "O":
        return batch[time.isna()]
    return batch[~as_text(time).str.contains(r"\d").astype(bool)]


def statics(open_table: Opener, spec: Spec, report: Report) -> Iterator[pd.DataFrame]:
    """The covariates that rows without a time give, read as the columns of a subject table."""
    table = open_table(FIELDS)
    batches = typed_batches(table, FIELDS, spec, _undated)
    if not (parts := [part for typed in batches for part in _cells(typed, spec, report)]):
        return
    frame = pd.concat(parts).sort_index().groupby(level=0).first()  # a code may serve two names
    fields = {"subject": FIELDS["subject"]} | {
        n: spec.constants[n] for n in frame if n != "subject"
    }
    listed = Table(table.name, list(frame), list(frame), lambda: iter([frame]))
    yield from subject_rows(lambda _: listed, fields, spec, report)


def _cells(typed: Typed, spec: Spec, report: Report) -> Iterator[pd.DataFrame]:
    """Each row's number if it has one, else the rest of its code, else its text."""
    batch = typed.values[_is_static(typed)].reindex(columns=["subject", CODE, VALUE, WRITTEN])
    unreadable = typed.unreadable.get(VALUE, pd.Series()).astype(object)
    for code, rows in batch.groupby(CODE, observed=True):
        report.values[_STATIC, code.partition("//")[0]] += len(rows)
        numbers = rows[VALUE].astype(object).where(rows[VALUE].notna(), unreadable)
        for name in spec.static:
            if (level := _level(name, code)) is None:
                continue
            numeric = numbers.notna().any()
            if numeric:
                report.values[_STATIC + name, code] += 1
            other = level if level and not numeric else rows[WRITTEN].astype(object)
            yield rows[["subject"]].assign(**{name: numbers.where(numbers.notna(), other)})


def check_statics(spec: Spec, report: Report) -> None:
    found = {name for name, _ in report.kinds}
    for name in spec.static:
        if name not in found:
            raise SoapError(
                f"The covariate {name!r} is not a column, and no static row gives it a value. "
                f"The static codes begin with {listing(report.values_of(_STATIC), 20)}."
            )
        if len(codes := report.values_of(_STATIC + name)) > 1:
            raise SoapError(
                f"The covariate {name!r} has numbers under several codes, which may differ in "
                f"meaning or unit: {listing(codes)}. Name one of them."
            )
