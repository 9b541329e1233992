"""Long tables: a row for each result, with its test and perhaps its unit."""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from soapxr._input.cells.numbers import BOUND, parse_either
from soapxr._input.cells.outcome import in_order, numbered
from soapxr._input.cells.series import counted, places_of
from soapxr._input.cells.table import Opener, Table
from soapxr._input.cells.text import as_text, categorical, distinct, matching, read_labels, replaced
from soapxr._input.cells.units import SAME
from soapxr._input.rows import losses
from soapxr._input.rows.batches import Batch, batches_of
from soapxr._input.rows.censored import read_limits
from soapxr._input.rows.choice import NO_UNIT, UNSTATED, Tests, unit_in
from soapxr._input.rows.report import Report
from soapxr._input.rows.schema import Schema
from soapxr._input.rows.texts import read_quantities
from soapxr._input.rows.validation import Rows, validate
from soapxr._input.spec import AS_TEXT, CODE, INEXACT, UNIT, VALUE, VARIABLE, WRITTEN, Sieve
from soapxr._types import Array

MOST_CODES = 100_000  # counted for messages


def with_codes(
    table: Table, wanted: Callable[[str], bool], seen: Counter[str] | None = None
) -> Table:
    """Only the rows whose code is wanted. The rows of every code are counted in `seen`."""

    def choose(batch: pd.DataFrame, new: bool) -> pd.DataFrame:
        labels = table.labels(batch, CODE)
        codes, places = labels.cat.categories.tolist(), labels.array.codes
        if seen is not None and new:
            _count_codes(codes, counted(places, None, len(codes)), seen)
        chosen, batch = np.array(list(map(wanted, codes))), batch.assign(**{CODE: labels})
        return batch if chosen.all() else batch.take(np.flatnonzero(chosen.take(places)))

    return table.only(choose)


def _count_codes(codes: list[str], counts: list[int], seen: Counter[str]) -> None:
    for code, count in zip(codes, counts, strict=True) if len(seen) < MOST_CODES else ():
        if code and count:
            seen[code] += count


def _sieve(wanted: Callable[[str], bool], seen: Counter[str]) -> Sieve:
    """It counts the codes that it leaves out, once however often a table is read."""
    labels, ends = dict[Any, str](), set[int]()

    def sieve(cells: list[Any], counts: list[int], end: int) -> list[bool]:
        if len(labels) > MOST_CODES:
            labels.clear()
        if new := [cell for cell in cells if cell not in labels]:
            labels.update(zip(new, read_labels(pd.Series(new)), strict=True))
        kept = list(map(wanted, codes := [labels[cell] for cell in cells]))
        if end not in ends:
            _count_codes(codes, [n * (not x) for n, x in zip(counts, kept, strict=True)], seen)
        ends.add(end)
        return kept

    return sieve


def result_rows(schema: Schema, open_table: Opener, report: Report) -> Rows:
    spec, tests, sifted = schema.spec, Tests(schema.spec), {}
    wanted = lru_cache(MOST_CODES)(lambda code: tests.variable_of(code) is not None)
    if CODE in schema.fields and tests.names is not None:
        sifted[CODE] = schema.fields[CODE]._replace(sieve=_sieve(wanted, report.codes))
    table = schema.open(open_table, sifted)
    report.tallies["tables with values"] += VALUE in table.found
    if CODE in table.found:
        table = with_codes(table, wanted, report.codes)
    if CODE in table.found and spec.levels:
        table = table.only(partial(_with_levels, table, tests))
    if not (CODE in table.found and spec.row_per_result):
        report.headers.append(table.header)
    for batch in batches_of(table, report):
        read_quantities(batch, beside=not schema.imputed, asked=spec.variables is not None)
        schema.adapt(batch)
        held = losses.held(batch, tests)
        read_limits(batch, schema.imputed)
        schema.tally(batch)
        rows = _validated(batch, tests)
        losses.settle(held, rows, spec, report)
        if tests.covariates and VALUE in rows:  # their results get columns of their own
            cells = pd.DataFrame(
                {n: rows[VALUE].where(rows[VARIABLE] == n) for n in tests.covariates}
            )
            report.counts["rows_read"] -= int(cells.count().sum())  # it counts the variables' rows
            rows = rows.join(report.noted(cells, table.name))
        yield rows


def _with_levels(table: Table, tests: Tests, batch: pd.DataFrame, _: bool) -> pd.DataFrame:
    """The words of the variables that have levels, as numbers. They may lie beside the results."""
    variables = table.labels(batch, CODE).map(tests.variable_of)
    fields = [name for name in (VALUE, WRITTEN) if name in batch]
    cells = {name: table.plain(batch[name]).astype(object) for name in fields}
    for name, levels in table.spec.levels.items():
        rows = (variables == name).to_numpy()
        words = reduce(lambda a, b: b.where(b != "", a), (as_text(x[rows]) for x in cells.values()))
        for each in cells.values():
            each[rows] = None
        cells[VALUE][rows] = numbered(words, in_order(levels), table.spec.missing).to_numpy(object)
    return batch.assign(**cells)


def inexact_in(batch: Batch) -> tuple[Array, pd.Series]:
    """Which results are such as "<0.5", and the numbers in those that are text."""
    cells, marked = as_text(batch.unread(VALUE)), np.zeros(len(batch.values), bool)
    marked |= np.asarray(batch.values.get(INEXACT, 0)) != 0
    text = pd.concat([cells[matching(cells, f"{BOUND}.*")], batch.written(f"{BOUND}.*")])
    if text.empty:
        return marked, text.astype(float)
    text = replaced(text[~text.index.duplicated()], {f"^{BOUND}": ""})
    bounds = parse_either(text, batch.decimal(VALUE))
    return batch.values.index.isin(bounds.index) | marked, bounds[np.isfinite(bounds)]


def tests_and_units(batch: Batch) -> tuple[Array, list[tuple[str, str]]]:
    """Each row's place among the pairs of a code and a unit. A pair may be listed twice."""
    (codes, code), (units, unit) = distinct(batch.labels(CODE)), distinct(batch.labels(UNIT))
    keys = code.astype(np.min_scalar_type(-2 * len(codes) * len(units) - 1)) * len(units) + unit
    places, keys = places_of(2 * keys + np.asarray(batch.values.get(AS_TEXT, False)))
    keys, written = np.divmod(keys, 2)
    found = zip(
        codes.array[keys // len(units)], units.array[keys % len(units)], written, strict=True
    )
    return places, [(code, _unit(unit or unit_in(code), text)) for code, unit, text in found]


def _unit(stated: str, written: bool) -> str:
    return UNSTATED if written and stated in ("", NO_UNIT) else stated or NO_UNIT


def _settle_inexact(batch: Batch) -> tuple[Array, Array]:
    """As the option says: the rows to drop, and those that stay although they give a limit."""
    spec, none = batch.spec, np.zeros(len(batch.values), bool)
    if spec.inexact == "censor":
        return none, batch.values[spec.sides[VALUE]].notna().to_numpy()
    inexact, bounds = inexact_in(batch)
    if spec.inexact == "keep":
        batch.fill(VALUE, bounds)
        batch.report.count("rows_kept_inexact", int(batch.values[VALUE][inexact].count()))
        return none, inexact
    if inexact.any():
        batch.report.examples.setdefault("inexact", f"in {batch.place(inexact)}")
    return inexact, none


def _validated(batch: Batch, tests: Tests) -> pd.DataFrame:
    inexact, limited = _settle_inexact(batch)
    rows, report, value = batch.values, batch.report, batch.numbers(VALUE)
    places, pairs = tests_and_units(batch)
    pairs = [(tests.variable_of(code) or "", unit) for code, unit in pairs]
    numbered, empty = value.notna().to_numpy(), ~batch.filled(VALUE)
    for counter, own in [(report.units, numbered), (report.limits, numbered & limited)]:
        counts = counted(places, own, len(pairs))
        for pair, count in zip(pairs, counts, strict=True):
            if pair[0] and count:
                counter[pair] += count
    conversions = np.array([tests.conversion(*x) for x in pairs]).reshape(-1, 2)
    converts = (conversions != SAME).any()
    factor, offset = conversions.T[:, places] if converts else SAME
    variable = categorical(pd.Series([name for name, _ in pairs], dtype=object), places, rows.index)

    lost = (rows["subject"].isna() & rows["time"].isna()).to_numpy() & empty  # these are not data
    for reason, dropped in [
        ("inexact", inexact),
        ("no_number", empty),
        ("missing_test", (variable == "").to_numpy()),
        ("other_unit", np.isnan(factor)),
    ]:
        report.leave_out(reason, int((dropped & ~lost).sum()))
        if reason == "missing_test":
            batch.problem("Rows that name no test", dropped & ~lost)
        lost |= dropped

    sides = {side: rows[side] * np.sign(factor) for side in batch.spec.sides.values()}
    batch.values = rows[["subject", "time"]]
    batch.set({VALUE: value * factor + offset if converts else value, VARIABLE: variable} | sides)
    batch.keep(~lost)
    valid, waits = validate(batch), np.array([tests.waits(*pair) for pair in pairs])
    if waits.any() and VALUE in valid and "time" in valid:
        waiting = valid.index.isin(rows.index[waits[places]])
        waiting &= (valid[VALUE].notna() & valid["time"].notna()).to_numpy()
        report.pending += Counter(valid[VARIABLE][waiting].value_counts().to_dict())
        valid = valid.assign(**{AS_TEXT: waiting})
    return valid
