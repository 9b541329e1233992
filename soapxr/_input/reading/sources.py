"""Files, tables in memory and Dask partitions, each as a table that can be opened."""

import sys
from dataclasses import replace
from functools import partial
from typing import Any

import dask

from soapxr._errors import collecting
from soapxr._input.cells.table import Opener, Table
from soapxr._input.files.formats import open_file
from soapxr._input.files.frames import in_memory_table, is_frame, open_frame
from soapxr._input.files.streams import expand
from soapxr._input.rows.compound import with_one_id
from soapxr._input.rows.where import Filter, kept_subjects
from soapxr._input.spec import Field, Spec


class Opened(list[Opener]):
    """A source whose tables are already known."""


def openers_of(source: Any, spec: Spec, name: str = "the DataFrame") -> list[Opener]:
    """One for each file or partition; those of a Dask DataFrame are delayed."""
    if isinstance(source, Opened):
        return source
    frames = sys.modules.get("dask.dataframe")
    if frames is not None and isinstance(source, frames.DataFrame):
        delayed = dask.delayed(partial(_frame_opener, spec))
        return [delayed(part, f"partition {k}") for k, part in enumerate(source.to_delayed())]
    if is_frame(source):
        return [_frame_opener(spec, in_memory_table(source), name)]
    files = expand(source, spec.storage_options)
    return [partial(with_one_id, partial(open_file, file, spec)) for file in files]


def _frame_opener(spec: Spec, frame: Any, name: str) -> Opener:
    return partial(with_one_id, partial(open_frame, frame, name, spec))


def subject_tables(subject_table: Any, spec: Spec) -> list[Opener]:
    own = replace(spec, sheet=None, header_row=None)
    return [] if subject_table is None else openers_of(subject_table, own, "the subject table")


def here(opener: Any) -> Opener:
    found: Opener = opener.compute() if dask.is_dask_collection(opener) else opener
    return found


def probed(opener: Opener, needed: dict[str, Field], columns: list[Any]) -> tuple[Table, list[Any]]:
    """A table, quietly, and those of the columns that it has."""
    optional = {f"<{k}>": Field(column, "any", True) for k, column in enumerate(columns)}
    with collecting([]):
        table = here(opener)(needed | optional)
    return table, [field.column for name, field in optional.items() if name in table.found]


def filters_of(
    source: Opener, fields: dict[str, Field], tables: list[Opener], spec: Spec
) -> tuple[Filter, Filter]:
    """For the measurements and for the subject table, which takes the columns that only it has."""
    theirs: dict[Any, Any] = {}
    if tables and spec.where:
        _, own = probed(source, fields, list(spec.where))
        _, listed = probed(tables[0], {"subject": spec.listed_id}, list(spec.where))
        theirs = {column: spec.where[column] for column in listed if column not in own}
    ours = {column: values for column, values in spec.where.items() if column not in theirs}
    subjects = kept_subjects(Filter(theirs), list(map(here, tables)), spec) if theirs else None
    return Filter(ours, subjects), Filter(theirs)
