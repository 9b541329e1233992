"""Long tables: a row for each result, with its test and perhaps its unit."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from soapxr._input.cells.encodings import Decoder
from soapxr._input.cells.numbers import BOUND, parse_either
from soapxr._input.cells.text import TEXT, as_text, matching
from soapxr._input.cells.typed import Choice, Typed, labels_of, typed_batches
from soapxr._input.rows import adam, losses, texts
from soapxr._input.rows.censored import censored, flag_fields
from soapxr._input.rows.choice import NO_UNIT, UNSTATED, Tests, unit_in
from soapxr._input.rows.report import Report
from soapxr._input.rows.validation import validate
from soapxr._input.spec import (
    AS_TEXT,
    CODE,
    INEXACT,
    UNIT,
    VALUE,
    VARIABLE,
    WRITTEN,
    Field,
    Opener,
    Spec,
    Table,
)
from soapxr._types import Array

MOST_CODES = 100_000  # counted for messages


class Schema(NamedTuple):
    """A long table's fields, and the step that puts any of its own into the common ones."""

    fields: dict[str, Field]
    adapt: Callable[[Typed, Report], Typed] | None = None

    @classmethod
    def of(cls, spec: Spec) -> "Schema":
        named = {CODE: spec.variable_column, UNIT: spec.unit_column}
        labels = {
            name: Field(column, "text") for name, column in named.items() if column is not None
        }
        return cls(spec.visit | spec.measures | flag_fields(spec) | labels)


def rows_with(
    wanted: Callable[[str], object],
    table: Table,
    field: Field,
    spec: Spec,
    seen: Counter[str] | None = None,
) -> Choice:
    """Chooses rows by their code, before any other cell is read."""
    decoder, counted = Decoder.of(table.name, spec.encoding), set()

    def choose(batch: pd.DataFrame) -> pd.DataFrame:
        if not len(batch):
            return batch
        labels = labels_of(batch[CODE], field, table.name, decoder)
        codes, names = labels.cat.codes.to_numpy(), labels.cat.categories.tolist()
        if seen is not None and batch.index[0] not in counted and len(seen) < MOST_CODES:
            counted.add(batch.index[0])
            counts = zip(names, np.bincount(codes, minlength=len(names)).tolist(), strict=True)
            seen.update({name: count for name, count in counts if name})
        chosen = np.array([wanted(name) is not None for name in names])
        batch = batch.assign(**{CODE: labels})
        return batch if chosen.all() else batch[chosen[codes]]

    return choose


def result_rows(
    schema: Schema, open_table: Opener, spec: Spec, report: Report
) -> Iterator[pd.DataFrame]:
    table, fields = adam.opened(open_table, schema.fields, spec)
    tests, choose = Tests(spec), None
    report.tallies["tables with values"] += VALUE in table.found
    if CODE in schema.fields:
        choose = rows_with(tests.variable_of, table, schema.fields[CODE], spec, report.codes)
    else:
        report.headers[table.name] = list(table.header)
    for typed in typed_batches(table, fields, spec, choose):
        typed = texts.with_quantities(
            typed, spec, WRITTEN in schema.fields, spec.variables is not None
        )
        typed = schema.adapt(typed, report) if schema.adapt else typed
        held = losses.held(typed, spec, tests)
        losses.note_words(typed, spec, tests, report)
        typed = censored(typed, spec, report, imputed=WRITTEN not in schema.fields)
        rows = _validated(adam.counted(typed, spec, report), tests, spec, report)
        yield _as_covariates(losses.settled(held, rows, spec, report), typed.source, spec, report)


def _as_covariates(rows: pd.DataFrame, source: str, spec: Spec, report: Report) -> pd.DataFrame:
    """With the results of the tests in `time_varying` in columns of their own."""
    if not (names := [n for n, codes in spec.time_varying.items() if codes]) or VALUE not in rows:
        return rows
    cells = pd.DataFrame({name: rows[VALUE].where(rows[VARIABLE] == name) for name in names})
    report.counts["rows_read"] -= int(cells.count().sum())  # which counts the variables' rows
    return rows.join(report.noted(cells, source))


def bounds_of(typed: Typed) -> pd.Series:
    """The numbers in results such as "<0.5", on the rows that have one."""
    written = [as_text(cells) for cells in (typed.unreadable.get(VALUE),) if cells is not None]
    if WRITTEN in typed.values:
        labels = typed.values[WRITTEN]
        marked = matching(as_text(pd.Series(labels.cat.categories)), f"{BOUND}.*").to_numpy()
        written.append(labels[marked[labels.cat.codes]].astype(TEXT))
    text = pd.concat(written) if written else pd.Series([], dtype=TEXT)
    text = text[matching(text, f"{BOUND}.*")]
    text = text[~text.index.duplicated()].str.replace(f"^{BOUND}", "", regex=True)
    decimal = typed.columns[VALUE].decimal if VALUE in typed.columns else "."
    return parse_either(text, decimal).replace([np.inf, -np.inf], np.nan)


def is_inexact(batch: pd.DataFrame, bounds: pd.Series) -> Array:
    return np.asarray(batch.index.isin(bounds.index) | (np.asarray(batch.get(INEXACT, 0)) != 0))


def tests_and_units(batch: pd.DataFrame) -> tuple[Array, list[tuple[str, str]]]:
    """Each row's place among the pairs of a code and a unit. A pair may be listed twice."""
    blank = pd.Series(pd.Categorical.from_codes(np.zeros(len(batch), np.int8), [""]))
    code, unit = batch.get(CODE, blank).cat, batch.get(UNIT, blank).cat
    width = len(unit.categories)
    keys = code.codes.to_numpy(np.int64) * width + unit.codes.to_numpy()
    places, keys = pd.factorize(2 * keys + np.asarray(batch.get(AS_TEXT, False)))
    keys, written = np.divmod(keys, 2)
    found = zip(code.categories[keys // width], unit.categories[keys % width], written, strict=True)
    return places, [(code, _unit(unit or unit_in(code), text)) for code, unit, text in found]


def _unit(stated: str, written: bool) -> str:
    return UNSTATED if written and stated in ("", NO_UNIT) else stated or NO_UNIT


def _validated(typed: Typed, tests: Tests, spec: Spec, report: Report) -> pd.DataFrame:
    batch, bounds = typed.values, bounds_of(typed)
    value = batch.get(VALUE, pd.Series(np.nan, batch.index))
    spoilt = batch.index.isin(typed.unreadable[VALUE].index if VALUE in batch else [])
    inexact = is_inexact(batch, bounds)
    limited = inexact.copy()
    if spec.inexact == "censor":
        limited = batch[spec.sides[VALUE]].notna().to_numpy()
        inexact[:] = False
    elif spec.inexact == "keep":
        value = value.fillna(bounds)
        report.counts += Counter(rows_kept_inexact=int((inexact & value.notna()).sum()))
        inexact[:] = False
    elif inexact.any():
        report.examples.setdefault("inexact", f"in row {batch.index[inexact][0]} of {typed.source}")

    places, pairs = tests_and_units(batch)
    numbered = value.notna().to_numpy()
    variables = [tests.variable_of(code) or "" for code, _ in pairs]
    counts = np.bincount(places[numbered], minlength=len(pairs)).tolist()
    limits = np.bincount(places[numbered & limited & ~inexact], minlength=len(pairs)).tolist()
    named = [(name, unit) for name, (_, unit) in zip(variables, pairs, strict=True)]
    for (name, unit), count, limit in zip(named, counts, limits, strict=True):
        for counter, number in ((report.units, count), (report.limits, limit)):
            if name and number:
                counter[name, unit] += number
    waits = [tests.waits(*pair) for pair in named]
    factor = np.array([tests.factor(*pair) for pair in named])[places]
    index, names = pd.factorize(np.array(variables, dtype=object))
    variable = pd.Series(pd.Categorical.from_codes(index[places], names), batch.index)

    blank = (batch["subject"].isna() & batch["time"].isna()).to_numpy() & ~numbered & ~spoilt
    lost = blank.copy()
    for reason, rows in [
        ("inexact", inexact),
        ("no_number", ~numbered & ~spoilt),
        ("missing_test", (variable == "").to_numpy()),
        ("other_unit", np.isnan(factor)),
    ]:
        report.drop(reason, count := int((rows & ~lost).sum()))
        if count and reason == "missing_test":
            example = f"in row {batch.index[rows & ~lost][0]} of {typed.source}"
            report.problem("Rows that name no test", count, example)
        lost |= rows
    report.counts["rows_read"] += int((lost & ~blank).sum())

    kept = batch[["subject", "time"]].assign(**{VALUE: value * factor, VARIABLE: variable})
    kept = kept.assign(**{side: batch[side] * np.sign(factor) for side in spec.sides.values()})
    kept = kept[~lost] if lost.any() else kept
    faults = {
        name: cells[cells.index.isin(kept.index[kept[name].isna()])] if len(cells) else cells
        for name, cells in typed.unreadable.items()
        if name in kept
    }
    valid = validate(typed._replace(values=kept, unreadable=faults), spec, report)
    if any(waits) and VALUE in valid and "time" in valid:
        waiting = valid.index.isin(batch.index[np.array(waits)[places]])
        waiting &= (valid[VALUE].notna() & valid["time"].notna()).to_numpy()
        report.pending += Counter(valid[VARIABLE][waiting].value_counts().to_dict())
        valid = valid.assign(**{AS_TEXT: waiting})
    return valid
