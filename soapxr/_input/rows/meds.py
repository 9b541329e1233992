"""MEDS's fields, and its rows that describe a subject: the birth, and the covariates."""

from collections.abc import Iterator

import pandas as pd

from soapxr._errors import SoapError, listing
from soapxr._input.cells.text import as_text
from soapxr._input.cells.typed import Typed, typed_batches
from soapxr._input.rows.changes import change_rows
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
_STATIC, _CODES, _UNITS = "<static>", "<codes of>", "<units of>"


def births(open_table: Opener, spec: Spec, report: Report) -> Iterator[pd.DataFrame]:
    fields = {name: FIELDS[name] for name in ("subject", CODE)} | {"origin": FIELDS["time"]}
    table = open_table(fields)
    born = rows_with(lambda code: _is_of((BIRTH,), code) or None, table, fields[CODE], spec)
    parts = list(subject_rows(lambda _: table, fields, spec, report, born))
    if parts := [rows for rows in parts if len(rows)]:
        yield _plain_first(pd.concat(parts), table.name, report).drop(columns=CODE)


def _plain_first(rows: pd.DataFrame, source: str, report: Report) -> pd.DataFrame:
    """A code such as MEDS_BIRTH//home gives the birth, unless the plain code does."""
    if "origin" not in rows:
        return rows
    plain = rows[(rows[CODE] == BIRTH) & rows["origin"].notna()].drop_duplicates("subject")
    known = plain.set_index("subject")["origin"].reindex(rows["subject"]).set_axis(rows.index)
    spare = (rows[CODE] != BIRTH) & known.notna()
    if (differs := spare & rows["origin"].notna() & (rows["origin"] != known)).any():
        report.remark(
            f"{{count}} longer birth codes have another time than the subject's {BIRTH}, as in "
            f"{{example}}. The time of {BIRTH} was used.",
            int(differs.sum()),
            f"row {differs.idxmax()} of {source}",
        )
    return rows[~spare]


def _level(name: str, code: str) -> str | None:
    """What follows the covariate's name in its code, as F in GENDER//F; None for other codes."""
    start, rest = variable_name(code[: len(name)]), code[len(name) :]
    return rest[2:] if start == name and rest[:2] in ("", "//") else None


def _is_of(names: tuple[str, ...], code: str) -> bool:
    return any(_level(name, code) is not None for name in names)


def _are_of(names: tuple[str, ...], codes: pd.Series) -> pd.Series:
    return codes.isin([code for code in codes.cat.categories if _is_of(names, code)])


def _is_static(typed: Typed) -> pd.Series:
    time = typed.values["time"]
    return time.isna() & ~time.index.isin(typed.unreadable["time"].index)


def without_covariates(typed: Typed, report: Report) -> Typed:
    """A static number or a covariate's is no result, unless its code was asked for as one."""
    spec = typed.columns["time"].spec
    if spec.events and spec.variables is None and CODE in typed.values:
        typed = typed._replace(values=typed.values[~_are_of(spec.events, typed.values[CODE])])
    batch = typed.values
    if VALUE not in batch or not (static := _is_static(typed) & batch[VALUE].notna()).any():
        return typed
    if spec.variables is not None:
        static &= _are_of(spec.static, batch[CODE])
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
    undated = (typed._replace(values=typed.values[_is_static(typed)]) for typed in batches)
    for opener, fields in _as_columns(undated, spec.static, ["subject"], table.name, report):
        yield from subject_rows(opener, fields, spec, report)


def events(open_table: Opener, spec: Spec, report: Report) -> Iterator[pd.DataFrame]:
    """The time-varying covariates that codes give, read as columns."""
    table = open_table(FIELDS)
    asked = rows_with(lambda code: _is_of(spec.events, code) or None, table, FIELDS[CODE], spec)
    batches, keys = typed_batches(table, FIELDS, spec, asked), ["subject", "time"]
    for opener, fields in _as_columns(batches, spec.events, keys, table.name, report):
        yield from change_rows(fields, None, opener, spec, report)


def _as_columns(
    batches: Iterator[Typed], names: tuple[str, ...], keys: list[str], source: str, report: Report
) -> Iterator[tuple[Opener, dict[str, Field]]]:
    """A table with a column for each name, and its fields, if any row gives one of them."""
    if parts := [part for typed in batches for part in _cells(typed, names, keys, report)]:
        frame = pd.concat(parts).sort_index().groupby(level=0).first()  # a code may serve two names
        table = Table(source, list(frame), list(frame), lambda: iter([frame]))
        yield lambda _: table, {n: FIELDS[n] if n in keys else Field(n, "any") for n in frame}


def _cells(
    typed: Typed, names: tuple[str, ...], keys: list[str], report: Report
) -> Iterator[pd.DataFrame]:
    """Each row's number if it has one, else the rest of its code, else its text."""
    batch = typed.values.reindex(columns=[*keys, CODE, VALUE, WRITTEN, UNIT])
    unreadable = typed.unreadable.get(VALUE, pd.Series()).astype(object)
    for code, rows in batch.groupby(CODE, observed=True):
        if "time" not in keys:
            report.values[_STATIC, code.partition("//")[0]] += len(rows)
        numbers = rows[VALUE].astype(object).where(rows[VALUE].notna(), unreadable)
        for name in names:
            if (level := _level(name, code)) is None:
                continue
            numeric = numbers.notna().any()
            if numeric:
                report.values[_CODES + name, code] += 1
                units = rows[UNIT][numbers.notna()].dropna().unique()
                report.values.update((_UNITS + name, unit) for unit in units if unit)
            other = level if level and not numeric else rows[WRITTEN].astype(object)
            yield rows[keys].assign(**{name: numbers.where(numbers.notna(), other)})


def check_covariates(spec: Spec, report: Report) -> None:
    found = {name for name, _ in report.kinds}
    for name in spec.static + spec.events:
        if name not in found and name in spec.static:
            raise SoapError(
                f"The covariate {name!r} is not a column, and no static row gives it a value. "
                f"The static codes begin with {listing(report.values_of(_STATIC), 20)}."
            )
        if name not in found:
            starts = dict.fromkeys(c.partition("//")[0] for c, _ in report.codes.most_common())
            raise SoapError(
                f"The time-varying covariate {name!r} is not a column, and no code gives it a "
                f"value at a time. The codes begin with {listing(starts, 20)}."
            )
        if len(codes := report.values_of(_CODES + name)) > 1:
            raise SoapError(
                f"The covariate {name!r} has numbers under several codes, which may differ in "
                f"meaning or unit: {listing(codes)}. Name one of them."
            )
        if name in spec.events and len(units := report.values_of(_UNITS + name)) > 1:
            raise SoapError(
                f"The covariate {name!r} comes in several units: {listing(units)}. Pass "
                "time_varying={name: code}, and units to choose or convert them."
            )
