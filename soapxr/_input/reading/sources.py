"""Files, tables in memory and Dask partitions, each as a table that can be opened."""

import sys
from dataclasses import replace
from functools import partial
from typing import Any

import dask

from soapxr._errors import collecting
from soapxr._input.cells.table import Opener, Table
from soapxr._input.files.formats import open_file
from soapxr._input.files.frames import in_memory_table, is_frame, open_frame, parts_of
from soapxr._input.files.redcap import as_exported
from soapxr._input.files.sql import is_query, open_query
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
    if is_query(source):
        name = "the query" if name == "the DataFrame" else name
        return [_whole(partial(open_query, source, name, spec))]
    if is_frame(source):
        return [_frame_opener(spec, in_memory_table(source), name)]
    files = expand(source, spec.storage_options)
    return [
        _whole(partial(open_file, file, spec, part=x)) for file in files for x in parts_of(file)
    ]


def reusable(source: Any) -> Any:
    """With its lazy tables and streams collected, so that it can be opened more than once."""
    if type(source) in (list, tuple):
        return list(map(reusable, source))
    return in_memory_table(source) if is_frame(source) and not is_query(source) else source


def _frame_opener(spec: Spec, frame: Any, name: str) -> Opener:
    return _whole(partial(open_frame, frame, name, spec))


def _whole(opener: Opener) -> Opener:
    return partial(with_one_id, partial(as_exported, opener))


def subject_tables(subject_table: Any, spec: Spec) -> list[Opener]:
    own = replace(spec, sheet=None, header_row=None)
    several = isinstance(subject_table, list | tuple) and not isinstance(subject_table, Opened)
    if several and any(map(is_frame, subject_table)):
        return [table for each in subject_table for table in subject_tables(each, spec)]
    return [] if subject_table is None else openers_of(subject_table, own, "the subject table")


def grouped(tables: list[Opener], spec: Spec) -> list[list[Opener]]:
    """A table continues an earlier one, unless it adds a column that was asked for."""
    asked = [*(field.column for field in spec.constants.values()), *spec.where]
    groups, known = list[list[Opener]](), dict[Any, int]()
    for table in tables:
        lone = len(tables) == 1 or dask.is_dask_collection(table)
        found = [] if lone else probed(table, {}, asked)[1]
        if not groups or set(found) - known.keys():
            known = dict.fromkeys(found, len(groups)) | known
            groups.append([table])
        else:
            groups[max((known[column] for column in found), default=-1)].append(table)
    return groups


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
    source: Opener, fields: dict[str, Field], groups: list[list[Opener]], spec: Spec
) -> tuple[Filter, list[Filter]]:
    """For the measurements and for each subject table, which takes the columns that only it has."""
    ours, theirs, subjects = dict(spec.where), [], None
    own = probed(source, fields, list(ours))[1] if groups and ours else []
    for tables in groups:
        listed = probed(tables[0], {"subject": spec.listed_id}, list(ours))[1] if ours else []
        theirs.append(Filter({column: ours.pop(column) for column in listed if column not in own}))
        if theirs[-1].conditions:
            kept = kept_subjects(theirs[-1], list(map(here, tables)), spec)
            subjects = (
                kept if subjects is None else kept & subjects.reindex(kept.index, fill_value=False)
            )
            subjects.attrs["compound"] = bool(spec.id_columns)
    return Filter(ours, subjects), theirs
