"""A reading: its sources, what is taken from each, and the cohort that they make in memory."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask
import pandas as pd
import xarray as xr

from soapxr._errors import SoapError, collecting, listing
from soapxr._input.files.formats import open_file
from soapxr._input.files.frames import in_memory_table, is_frame, open_frame
from soapxr._input.files.streams import expand
from soapxr._input.rows.assemble import Shape, assemble, close
from soapxr._input.rows.choice import Tests
from soapxr._input.rows.pooled import SOURCES, warn_if_pooled
from soapxr._input.rows.report import Report
from soapxr._input.rows.results import Schema, result_rows
from soapxr._input.rows.validation import listed_rows, subject_rows, visit_rows
from soapxr._input.spec import Field, Opener, Spec

Rows = Callable[[Opener, Spec, Report], Iterator[pd.DataFrame]]


def openers_of(source: Any, spec: Spec, name: str = "the DataFrame") -> list[Opener]:
    """One for each file or partition; those of a Dask DataFrame are delayed."""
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


class Reading(NamedTuple):
    spec: Spec
    sources: list[Opener]  # of the measurements
    tasks: list[tuple[Rows, Opener]]

    @classmethod
    def of(
        cls, source: Any, spec: Spec, subject_table: Any = None, schema: Schema | None = None
    ) -> "Reading":
        if spec.long:
            Tests(spec)  # a mistake in the options shows before anything is read
        sources, tasks = openers_of(source, spec), []
        if subject_table is not None:
            tables = openers_of(
                subject_table, replace(spec, sheet=None, header_row=None), "the subject table"
            )
            spec = replace(spec, listed=_listed(here(tables[0]), spec))
            tasks += [(listed_rows, table) for table in tables]
        rows: list[Rows] = [visit_rows]
        if spec.long:
            rows = [partial(result_rows, schema or Schema.of(spec))]
            # They may be given on the rows of other tests alone.
            wanted = {k: f for k, f in spec.own_constants.items() if not (schema and k == "origin")}
            rows += [partial(_constant_rows, wanted)] if wanted else []
        return cls(spec, sources, [(each, s) for s in sources for each in rows] + tasks)

    def validated(self) -> tuple[list[pd.DataFrame], Shape, Report]:
        report = Report()
        with collecting(report.said):
            batches = [
                b for rows, opener in self.tasks for b in rows(here(opener), self.spec, report)
            ]
        shape = Shape.of(self.spec, report)
        return [shape.conformed(batch) for batch in batches if len(batch)], shape, report

    def in_memory(self) -> xr.Dataset:
        batches, shape, report = self.validated()
        ds = assemble(pd.concat(batches, ignore_index=True), self.spec, shape, report)
        return ds.assign_attrs(self.close(report))

    def close(self, report: Report) -> dict[str, int]:
        attrs = close(self.spec, report)
        sampled = self.sources[:: -(-len(self.sources) // SOURCES)]
        warn_if_pooled([partial(_open_here, opener) for opener in sampled], self.spec, report)
        return attrs


def _open_here(opener: Any, fields: dict[str, Field]) -> Any:
    return here(opener)(fields)


def _constant_rows(
    wanted: dict[str, Field], open_table: Opener, spec: Spec, report: Report
) -> Iterator[pd.DataFrame]:
    return subject_rows(open_table, spec.visit | wanted, spec, report)


def _listed(open_table: Opener, spec: Spec) -> tuple[str, ...]:
    """The covariates and origin that the subject table has."""
    optional = {name: field._replace(optional=True) for name, field in spec.constants.items()}
    with collecting([]):
        table = open_table(
            {"subject": Field(spec.subject_table_id or spec.subject, "id")} | optional
        )
    if not (found := tuple(name for name in optional if name in table.found)):
        asked = listing(field.column for field in optional.values())
        raise SoapError(
            f"Nothing would be taken from {table.name}, whose columns are "
            f"{listing(table.header, 30)}{f' and not {asked}' if optional else ''}. "
            "Name some as covariates or origin."
        )
    return found
