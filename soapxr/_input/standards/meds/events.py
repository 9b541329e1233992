"""MEDS's fields, and its rows that describe a subject: the birth, events and covariates."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from soapxr._errors import SoapError, listing
from soapxr._input.cells.table import Opener, Table
from soapxr._input.cells.text import TEXT, as_text, containing, read_labels
from soapxr._input.files.header import folded
from soapxr._input.rows import qualifiers
from soapxr._input.rows.batches import Batch, batches_of
from soapxr._input.rows.changes import change_rows
from soapxr._input.rows.choice import variable_name
from soapxr._input.rows.follow_up import END, SEEN, marked, occurring
from soapxr._input.rows.qualifiers import CHOOSE, QUALIFIER
from soapxr._input.rows.report import Report
from soapxr._input.rows.results import with_codes
from soapxr._input.rows.schema import Schema
from soapxr._input.rows.validation import Rows, subject_rows
from soapxr._input.spec import CODE, UNIT, VALUE, WRITTEN, Field, Spec

BIRTH, DEATH = "MEDS_BIRTH", "MEDS_DEATH"
FIELDS = {
    "subject": Field("subject_id", "id"),
    "time": Field("time", "time"),
    CODE: Field("code", "text"),
    VALUE: Field("numeric_value", "number", True),  # a shard may have none
    WRITTEN: Field("text_value", "text", True),
    UNIT: Field("unit", "text", True),  # not in the core schema, but a common extension
}
_NAMES_A_UNIT = re.compile(
    r"(value |result |numeric )?units?( of measure(ment)?| source value)?|.*uom"
)
_STATIC, _CODES, _UNITS = "<static>", "<codes of>", "<units of>"


class Meds(Schema):
    static: tuple[str, ...] = ()  # the covariates that come from rows without a time
    events: tuple[str, ...] = ()  # the time-varying covariates that come from codes

    def __init__(self, spec: Spec, header: Sequence[Any], modifiers: Sequence[str]) -> None:
        """`modifiers` are the columns that the dataset declares to be part of a code."""
        named = [x for x in header if _NAMES_A_UNIT.fullmatch(folded(x))]
        named.sort(key=lambda name: folded(name) != "unit")
        units = [Field(x, "text", True) for x in named] or [FIELDS[UNIT]]
        units = units if spec.unit_column is None else [Field(spec.unit_column, "text")]
        self._spare = {f"<unit {k}>": field for k, field in enumerate(units[1:])}
        super().__init__(spec, FIELDS | {UNIT: units[0]} | self._spare)
        used = [*(x.column for x in self.fields.values()), *spec.where, *spec.time_varying]
        coded = [] if named or spec.unit_column else ["unit_concept_id"]
        self._modifiers = [x for x in (*modifiers, *coded) if folded(x) not in map(folded, used)]

    def more_fields(self, header: Sequence[Any]) -> dict[str, Field]:
        return {QUALIFIER + x: Field(x, "text") for x in self._modifiers if x in header}

    def adapt(self, batch: Batch) -> None:
        """A static number or a covariate's is no result, unless its code was asked for as one."""
        for name in filter(batch.values.__contains__, self._spare):
            units = batch.labels(UNIT).astype(TEXT)
            batch.set({UNIT: read_labels(units.mask(units == "", batch.values[name].astype(TEXT)))})
        if CODE not in batch.values or "time" not in batch.values:
            return
        if self.events and self.spec.variables is None:
            batch.keep(~_are_of(self.events, batch.values[CODE]))
        if (static := ~batch.filled("time") & batch.numbers(VALUE).notna()).any():
            if self.spec.variables is not None:
                static &= _are_of(self.static, batch.values[CODE])
            batch.report.leave_out("static", int(static.sum()))
            batch.keep(~static)

    def static_rows(self, open_table: Opener, report: Report) -> Rows:
        """The covariates that rows without a time give, read as the columns of a subject table."""
        undated = open_table(self.fields).only(_undated)
        if table := _as_columns(undated, self.static, ["subject"], report):
            yield from subject_rows(table.fields, lambda _: table, report)

    def event_rows(self, open_table: Opener, report: Report) -> Rows:
        """The time-varying covariates that codes give, read as columns."""
        asked = with_codes(open_table(self.fields), lambda code: _is_of(self.events, code))
        if table := _as_columns(asked, self.events, ["subject", "time"], report):
            yield from change_rows(self, table.fields, lambda _: table, report)

    def check(self, report: Report) -> None:
        for column, test, cells in qualifiers.tallied(report):
            qualifiers.warn_if_mixed(column, test, [x or None for x in cells], CHOOSE, report)
        for name in self.static + self.events:
            if not report.has(name) and name in self.static:
                raise SoapError(
                    f"The covariate {name!r} is not a column, and no static row gives it a value. "
                    f"The static codes begin with {listing(report.values_of(_STATIC), 20)}."
                )
            if not report.has(name):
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
            if name in self.events and len(units := report.values_of(_UNITS + name)) > 1:
                raise SoapError(
                    f"The covariate {name!r} comes in several units: {listing(units)}. Pass "
                    "time_varying={name: code}, and units to choose or convert them."
                )


def births(open_table: Opener, report: Report) -> Rows:
    fields = {name: FIELDS[name] for name in ("subject", CODE)} | {"origin": FIELDS["time"]}
    table = with_codes(open_table(fields), lambda code: _is_of((BIRTH,), code))
    if parts := list(filter(len, subject_rows(fields, lambda _: table, report))):
        yield _plain_first(pd.concat(parts), table.name, report).drop(columns=CODE)


def follow_up(events: dict[str, list[Any]], open_table: Opener, report: Report) -> Rows:
    """The marks of the events, of deaths, and of when each subject was last seen."""
    table = open_table({name: FIELDS[name] for name in ("subject", "time", CODE)})
    for batch in batches_of(table, report):
        rows, last = batch.values, batch.values.groupby("subject")["time"].max()
        yield marked(last.index, last.array, SEEN, table.name, report)
        dead = rows[_are_of((DEATH,), rows[CODE])]
        yield marked(dead["subject"], dead["time"], END, table.name, report)
        for name, codes in events.items():
            own = _are_of(
                tuple(map(variable_name, [DEATH] if codes == ["death"] else codes)), rows[CODE]
            )
            lost = own & rows.isna().any(axis=1)
            batch.problem(f"Records of {name!r} without a subject or a time", lost)
            report.count("records_dropped_invalid", int(lost.sum()))
            yield occurring(name, rows[own & ~lost], table.name, batch.spec, report)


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


def _undated(batch: pd.DataFrame, new: bool) -> pd.DataFrame:
    """The few rows that may be static, so that the others' times need not be read."""
    time = batch["time"]
    if time.dtype.kind != "O":
        return batch[time.isna()]
    return batch[~containing(as_text(time), r"\d")]


def _as_columns(
    table: Table, names: tuple[str, ...], keys: list[str], report: Report
) -> Table | None:
    """With a column for each name, if any row gives one of them."""
    parts = [part for batch in batches_of(table, report) for part in _cells(batch, names, keys)]
    if not parts:
        return None
    frame = pd.concat(parts).sort_index().groupby(level=0).first()  # a code may serve two names
    fields = {name: FIELDS[name] if name in keys else Field(name, "any") for name in frame}
    return Table(table.name, table.spec, fields, list(frame), list(frame), lambda: iter([frame]))


def _cells(batch: Batch, names: tuple[str, ...], keys: list[str]) -> Iterator[pd.DataFrame]:
    """Each row's number if it has one, else the rest of its code, else its text."""
    if static := "time" not in keys:
        batch.keep(~batch.filled("time"))
    table = batch.values.reindex(columns=[*keys, CODE, VALUE, WRITTEN, UNIT])
    report, unreadable = batch.report, batch.unread(VALUE).astype(object)
    for code, rows in table.groupby(CODE, observed=True):
        if static:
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
