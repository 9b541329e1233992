"""A subject that several columns name: one id while it is read, and those columns at the end."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from soapxr._cohort.compound_ids import BAR, joined, part_of, stems
from soapxr._errors import SoapError, listing
from soapxr._input.cells.ids import read_ids
from soapxr._input.cells.keys import loose_key_of
from soapxr._input.cells.table import Opener, Table
from soapxr._input.cells.text import TEXT, as_text, matching, normalised
from soapxr._input.rows.report import Report
from soapxr._input.spec import Field

_PART = "<id {}>"
MOST_SPELLINGS = 100


def with_one_id(open_table: Opener, fields: dict[str, Field]) -> Table:
    """An id is missing if a part is. A table that has only the first column gives stems."""
    if "subject" not in fields or fields["subject"].further is None:
        return open_table(fields)
    further = {_PART.format(k): field for k, field in enumerate(fields["subject"].further, 1)}
    table = open_table(fields | further)
    found = [name for name in further if name in table.found]
    if found and (absent := [f.column for name, f in further.items() if name not in found]):
        raise SoapError(
            f"{table.name} has no column {listing(absent)}. It needs all the columns of subject, "
            "or only the first."
        )

    def batches() -> Iterator[pd.DataFrame]:
        for batch in filter(len, table.batches()):
            parts = [read_ids(table.plain(batch[name]), table) for name in ("subject", *found)]
            ids = joined([as_text(part) for part in parts]) + ("" if found else BAR)
            known = pd.concat(parts, axis=1).notna().all(axis=1)
            yield batch.drop(columns=found).assign(subject=ids.where(known, "").astype(TEXT))

    return replace(table, batches=batches, found=[x for x in table.found if x not in further])


def note_parts(ids: pd.Series, count: int, report: Report) -> None:
    """Which parts are not all integers, so that every piece of a cohort gives them one type.

    And the values of a part that has few, whose spellings are compared at the end.
    """
    ids = as_text(ids.dropna().drop_duplicates())
    for k in range(count):
        own = part_of(ids, k).drop_duplicates()
        if not matching(own, r"(0|-?[1-9]\d{0,17})?").all():
            report.tallies[_PART.format(k)] += 1
        if len(own) <= MOST_SPELLINGS:
            report.values.update((_PART.format(k), text) for text in own)


def remark_on_spellings(columns: list[Any], report: Report) -> None:
    """Ids are kept as they are, so "Left" beside "left" splits a curve in two."""
    for k, column in enumerate(columns):
        texts = pd.Series(sorted(report.values_of(_PART.format(k))), dtype=TEXT)
        if len(alike := texts[normalised(texts).map(loose_key_of).duplicated(keep=False)]):
            report.warn(
                f"The column {column!r} has {listing(alike)}, which name different subjects. If "
                "they are spellings of one value, make them the same."
            )


def dtypes_of(names: list[str], report: Report) -> dict[str, str]:
    return {x: TEXT if report.tallies[_PART.format(k)] else "int64" for k, x in enumerate(names)}


def without_stems(rows: pd.DataFrame) -> pd.DataFrame:
    """A subject table's row for a patient becomes one for each of the patient's subjects."""
    if not (shared := rows["subject"].str.endswith(BAR).to_numpy(bool)).any():
        return rows
    ids = rows["subject"][~shared].drop_duplicates()
    whole = pd.DataFrame({"subject": stems(ids), _PART: ids})
    copies = rows[shared].merge(whole, on="subject")
    copies["subject"] = copies.pop(_PART)
    return pd.concat([rows[~shared], copies], ignore_index=True)
