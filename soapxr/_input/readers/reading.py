"""A reading: its sources, what is taken from each, and the cohort that they make in memory."""

import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask
import pandas as pd
import xarray as xr

from soapxr._errors import SoapError, collecting, listing
from soapxr._input.files.formats import open_file
from soapxr._input.files.frames import in_memory_table, is_frame, open_frame
from soapxr._input.files.streams import Opened, expand
from soapxr._input.rows.assemble import Shape, assemble, close
from soapxr._input.rows.changes import change_rows
from soapxr._input.rows.choice import Tests
from soapxr._input.rows.pooled import SOURCES, warn_if_pooled
from soapxr._input.rows.report import Report
from soapxr._input.rows.results import Schema, result_rows
from soapxr._input.rows.validation import listed_rows, subject_rows, visit_rows
from soapxr._input.rows.where import Filter, kept_subjects
from soapxr._input.spec import Field, Opener, Spec

Rows = Callable[[Opener, Spec, Report], Iterator[pd.DataFrame]]


def openers_of(source: Any, spec: Spec, name: str = "the DataFrame") -> list[Opener]:
    """One for each file or partition; those of a Dask DataFrame are delayed."""
    if isinstance(source, Opened):
        return source
    frames = sys.modules.get("dask.dataframe")
    if frames is not None and isinstance(source, frames.DataFrame):
        parts = enumerate(source.to_delayed())
        return [dask.delayed(_frame_opener)(part, f"partition {k}") for k, part in parts]
    if is_frame(source):
        return [_frame_opener(in_memory_table(source), name)]
    return [partial(open_file, file, spec) for file in expand(source, spec.storage_options)]


def _frame_opener(frame: Any, name: str) -> Opener:
    return partial(open_frame, frame, name)


def here(opener: Any) -> Opener:
    found: Opener = opener.compute() if dask.is_dask_collection(opener) else opener
    return found


def found_in(open_table: Any, needed: dict[str, Field], columns: Iterable[Any]) -> list[Any]:
    """Those of the columns that a table has."""
    optional = {f"<{k}>": Field(column, "any", True) for k, column in enumerate(columns)}
    with collecting([]):
        table = here(open_table)(needed | optional)
    return [field.column for name, field in optional.items() if name in table.found]


def subject_tables(subject_table: Any, spec: Spec) -> list[Opener]:
    if subject_table is None:
        return []
    return openers_of(
        subject_table, replace(spec, sheet=None, header_row=None), "the subject table"
    )


def filters_of(
    source: Opener, fields: dict[str, Field], tables: list[Opener], spec: Spec
) -> tuple[Filter, Filter]:
    """For the measurements and for the subject table, which takes the columns that only it has."""
    theirs: dict[Any, Any] = {}
    if tables and spec.where:
        own = found_in(source, fields, spec.where)
        listed = found_in(tables[0], {"subject": spec.listed_id}, spec.where)
        theirs = {column: spec.where[column] for column in listed if column not in own}
    ours = {column: values for column, values in spec.where.items() if column not in theirs}
    subjects = kept_subjects(Filter(theirs), list(map(here, tables)), spec) if theirs else None
    return Filter(ours, subjects), Filter(theirs)


class Reading(NamedTuple):
    spec: Spec
    sources: list[Opener]  # of the measurements
    tasks: list[tuple[Rows, Opener]]
    filter: Filter

    @classmethod
    def of(
        cls,
        source: Any,
        spec: Spec,
        subject_table: Any = None,
        schema: Schema | None = None,
        statics: bool = False,
    ) -> "Reading":
        """With `statics`, a covariate that is no column is left to the codes of MEDS."""
        if spec.long:
            Tests(spec)  # a mistake in the options shows before anything is read
        sources, tables = openers_of(source, spec), subject_tables(subject_table, spec)
        fields = (schema or Schema.of(spec)).fields
        ours, theirs = filters_of(sources[0], fields, tables, spec)
        if tables:
            spec = replace(spec, listed=_listed(here(tables[0]), spec))
        if statics and (names := [name for name in spec.own_constants if name != "origin"]):
            columns = found_in(sources[0], fields, names)
            spec = replace(spec, static=tuple(name for name in names if name not in columns))
        if statics and spec.changing:
            columns = found_in(sources[0], fields, spec.changing)
            spec = replace(spec, events=tuple(n for n in spec.changing if n not in columns))
        measured = partial(result_rows, schema or Schema.of(spec)) if spec.long else visit_rows
        rows: list[Rows] = [partial(_filtered, ours, measured, True)]
        # They may be given on the rows of other tests alone.
        wanted = {k: f for k, f in spec.own_constants.items() if not (schema and k == "origin")}
        if spec.long and wanted:
            rows.append(partial(_filtered, ours, partial(_constant_rows, wanted), False))
        if spec.changing:
            visit = {name: f for name, f in fields.items() if f.role in ("id", "time")}
            changes = partial(change_rows, visit | spec.changing, schema.adapt if schema else None)
            rows.append(partial(_filtered, ours, changes, False))
        tasks = [(each, s) for s in sources for each in rows]
        if spec.listed:
            tasks += [(partial(_filtered, theirs, listed_rows, False), table) for table in tables]
        return cls(spec, sources, tasks, ours)

    def shape(self, report: Report) -> Shape:
        self.filter.check(report)
        return Shape.of(self.spec, report)

    def validated(self) -> tuple[list[pd.DataFrame], Shape, Report]:
        report = Report()
        with collecting(report.said):
            batches = [
                b for rows, opener in self.tasks for b in rows(here(opener), self.spec, report)
            ]
        shape = self.shape(report)
        return [shape.conformed(batch) for batch in batches if len(batch)], shape, report

    def in_memory(self) -> xr.Dataset:
        batches, shape, report = self.validated()
        ds = assemble(pd.concat(batches, ignore_index=True), self.spec, shape, report)
        return ds.assign_attrs(self.close(report))

    def close(self, report: Report) -> dict[str, int]:
        attrs = close(self.spec, report)
        sampled = self.sources[:: -(-len(self.sources) // SOURCES)]
        kept = [self.filter.applied(partial(_open_here, each), self.spec) for each in sampled]
        warn_if_pooled(kept, self.spec, report)
        return attrs


def _open_here(opener: Any, fields: dict[str, Field]) -> Any:
    return here(opener)(fields)


def _filtered(
    kept: Filter, rows: Rows, counted: bool, open_table: Opener, spec: Spec, report: Report
) -> Iterator[pd.DataFrame]:
    return rows(kept.applied(open_table, spec, report if counted else None), spec, report)


def _constant_rows(
    wanted: dict[str, Field], open_table: Opener, spec: Spec, report: Report
) -> Iterator[pd.DataFrame]:
    return subject_rows(open_table, spec.visit | wanted, spec, report)


def _listed(open_table: Opener, spec: Spec) -> tuple[str, ...]:
    """The covariates and origin that the subject table has."""
    optional = {name: field._replace(optional=True) for name, field in spec.constants.items()}
    with collecting([]):
        table = open_table({"subject": spec.listed_id} | optional)
    if not (found := tuple(name for name in optional if name in table.found)) and not spec.where:
        asked = listing(field.column for field in optional.values())
        raise SoapError(
            f"Nothing would be taken from {table.name}, whose columns are "
            f"{listing(table.header, 30)}{f' and not {asked}' if optional else ''}. "
            "Name some as covariates or origin."
        )
    return found
