"""A reading: its sources, the passes over each, and the checks between and after them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from soapxr._errors import SoapError, collecting, listing
from soapxr._input.cells.table import Opener, Table
from soapxr._input.files.sql import is_query
from soapxr._input.reading.sources import (
    filters_of,
    grouped,
    here,
    openers_of,
    probed,
    subject_tables,
)
from soapxr._input.rows.assemble import assemble
from soapxr._input.rows.censored import remark_on_unread_flags
from soapxr._input.rows.changes import change_rows
from soapxr._input.rows.choice import Tests
from soapxr._input.rows.compound import remark_on_spellings
from soapxr._input.rows.follow_up import FOUND
from soapxr._input.rows.levels import remark_on_absent_levels
from soapxr._input.rows.pooled import SOURCES, warn_if_pooled
from soapxr._input.rows.report import Report
from soapxr._input.rows.results import result_rows
from soapxr._input.rows.schema import Schema
from soapxr._input.rows.shape import Shape
from soapxr._input.rows.subjects import UNLISTED
from soapxr._input.rows.validation import Rows, listed_rows, subject_rows, visit_rows
from soapxr._input.rows.where import Filter, listed_among
from soapxr._input.spec import Field

Pass = Callable[[Opener, Report], Rows]


class Reading:
    """A standard may take over some `constants` or `changing` covariates, and `add` its passes."""

    def __init__(
        self,
        source: Any,
        schema: Schema,
        subject_table: Any = None,
        *,
        earlier: Report | None = None,
        remote: bool = False,
        enrolled: bool = False,
        descriptions: dict[str, str] | None = None,
    ) -> None:
        self.schema, self.spec = schema, (spec := schema.spec)
        if spec.long:
            Tests(spec)  # a mistake in the options shows before anything is read
        self.sources = openers_of(source, spec)
        groups = grouped(subject_tables(subject_table, spec), spec)
        self._filter, theirs = filters_of(self.sources[0], schema.fields, groups, spec)
        self._earlier = earlier or Report()  # of what was left out before the reading began
        # A connection cannot travel to a worker.
        self.on_driver = remote or is_query(source) or is_query(subject_table)
        self._enrolled = enrolled  # whether a cohort names the people, who stay without results
        self._descriptions = descriptions or {}  # of variables
        self._added: list[tuple[Pass, Opener]] = []
        self._listed: dict[str, Field] = {}
        for tables, kept in zip(groups, theirs, strict=True):
            if own := self._listed_in(tables[0]):
                rows = partial(listed_rows, {"subject": spec.listed_id} | own)
                self.add(partial(_filtered, kept, None, rows, False), tables)
                self._listed |= own
        # The covariates and the origin that are columns of the sources.
        self.constants = {n: field for n, field in spec.constants.items() if n not in self._listed}
        columns = (n for n, codes in spec.time_varying.items() if not codes)
        self.changing = {name: Field(name, "any") for name in columns if name not in spec.exposures}

    def _listed_in(self, opener: Opener) -> dict[str, Field]:
        """The covariates and origin that this subject table is the first to have."""
        asked = [field.column for field in self.spec.constants.values()]
        table, found = probed(opener, {"subject": self.spec.listed_id}, asked)
        if not found and not self.spec.where:
            raise SoapError(
                f"Nothing would be taken from {table.name}, whose columns are "
                f"{listing(table.header, 30)}{f' and not {listing(asked)}' if asked else ''}. "
                "Name some as covariates or origin."
            )
        constants = self.spec.constants.items()
        return {n: x for n, x in constants if x.column in found and n not in self._listed}

    def add(self, rows: Pass, tables: list[Opener]) -> None:
        if self._filter.subjects is not None:
            rows = partial(_of_subjects, self._filter.subjects, rows)
        self._added += [(rows, table) for table in tables]

    def give(self, frames: list[pd.DataFrame], constants: Sequence[str] = ()) -> None:
        """Rows that are valid, and noted in the `earlier` report. They hold these `constants`."""
        self.add(partial(_given, frames), [None])  # type: ignore[list-item]
        self.constants = {name: x for name, x in self.constants.items() if name not in constants}

    def tasks(self) -> Iterator[tuple[Pass, Opener]]:
        schema, passes = self.schema, list[Pass]()
        if self.spec.long:
            passes.append(partial(result_rows, schema))
        else:
            passes.append(partial(visit_rows, schema, self.constants))
        if self.spec.long and self.constants:  # they may be given on the rows of other tests alone
            passes.append(partial(subject_rows, self.spec.visit | self.constants))
        if self.changing:
            visit = {name: f for name, f in schema.fields.items() if f.role in ("id", "time")}
            passes.append(partial(change_rows, schema, visit | self.changing))
        for source in self.sources:
            for rows in passes:
                yield partial(_filtered, self._filter, schema, rows, rows is passes[0]), source
        yield from self._added

    def shape(self, report: Report) -> Shape:
        """Once every task has run."""
        report.add(self._earlier)
        self._filter.check(report)
        self.schema.check(report)
        shape = Shape.of(self.spec, tuple(self._listed), report)
        for name in self._descriptions.keys() & shape.attrs.keys():
            shape.attrs[name]["long_name"] = self._descriptions[name]
        return shape

    def validated(self) -> tuple[list[pd.DataFrame], Shape, Report]:
        report = Report()
        with collecting(report.said):
            batches = [b for rows, opener in self.tasks() for b in rows(here(opener), report)]
        shape = self.shape(report)
        return [shape.conformed(batch) for batch in batches if len(batch)], shape, report

    def in_memory(self) -> xr.Dataset:
        batches, shape, report = self.validated()
        ds = assemble(pd.concat(batches, ignore_index=True), shape, report)
        ds.attrs.update(self.close(report))
        return ds

    def close(self, report: Report) -> dict[str, int]:
        """The last checks, once every subject is assembled; and the cohort's attributes."""
        spec = self.spec
        if report.remarks[UNLISTED] and not report.tallies["listed"]:
            raise SoapError(
                f"No subject with measurements ({report.examples[UNLISTED]}) is in the subject "
                "table. Check that both tables write ids alike, with the same leading zeros."
            )
        report.check(spec)
        report.require_rows(report.counts["rows_kept"] > 0)
        remark_on_absent_levels(spec, report)
        remark_on_unread_flags(spec, report)
        remark_on_spellings(spec.id_columns, report)
        if spec.where and (empty := [name for name in self.constants if not report.has(name)]):
            report.warn(
                f"The rows that where keeps have no value of {listing(empty)}. If other rows do, "
                "pass the same table as subject_table too."
            )
        if absent := [x for x in (*spec.events, *spec.exposures) if not report.tallies[FOUND + x]]:
            report.warn(
                f"Nobody has a record of {listing(absent)}, which is therefore 0 for all. Check "
                "its codes."
            )
        if count := report.counts["records_dropped_invalid"]:
            report.warn(
                f"{count:,} invalid records of events, drugs or follow-up were dropped, so their "
                f"people count as if there were none.{report.causes}"
            )
        self._count_people(report)
        if absent := [x for x in spec.time_varying if not (report.has(x) or x in spec.exposures)]:
            report.warn(
                f"No row that was read has a value of the time-varying covariate {listing(absent)}."
            )
        report.issue_warnings()
        sampled = self.sources[:: -(-len(self.sources) // SOURCES)]
        warn_if_pooled([partial(self._open_kept, each) for each in sampled], spec, report)
        return report.attrs

    def _count_people(self, report: Report) -> None:
        """For the attrition table, where it is known how many there were."""
        counts, kept = report.counts, report.tallies["people kept"]
        if not (counts["people_read"] or self.spec.events):
            return
        gone = sum(count for name, count in counts.items() if name.startswith("people_dropped"))
        left = counts["people_read"] - gone if counts["people_read"] else report.tallies["people"]
        left = max(left, kept)
        chosen = left if self._filter.subjects is None else min(left, report.tallies["people"])
        chosen = kept if self._enrolled else chosen
        report.count("people_dropped_by_where", left - chosen)
        report.count("people_dropped_without_results", chosen - kept)
        report.count("people_kept_without_results", kept - report.tallies["people measured"])
        report.counts["people_read"], report.counts["people_kept"] = left + gone, kept

    def _open_kept(self, opener: Opener, fields: dict[str, Field]) -> Table:
        return self._filter.applied(here(opener), Report())(fields)


def _given(frames: list[pd.DataFrame], open_table: Opener, report: Report) -> Rows:
    return filter(len, frames)


def _of_subjects(subjects: pd.Series, rows: Pass, open_table: Opener, report: Report) -> Rows:
    """Those that `where` keeps."""
    for batch in filter(len, rows(open_table, report)):
        yield batch[listed_among(subjects, batch["subject"], Report())]


def _filtered(
    kept: Filter,
    schema: Schema | None,
    rows: Pass,
    counted: bool,
    open_table: Opener,
    report: Report,
) -> Rows:
    """Only one of the passes over a table counts the rows that are left out."""
    account = report if counted else Report()
    open_table = schema.before_where(open_table, account) if schema else open_table
    return rows(kept.applied(open_table, account), report)
