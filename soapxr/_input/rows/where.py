"""The rows that `where` keeps. The others are gone before any of their cells is read."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from soapxr._cohort.compound_ids import stems
from soapxr._errors import SoapError, listing
from soapxr._input.cells.ids import read_ids
from soapxr._input.cells.keys import key_of, loose_key_of
from soapxr._input.cells.table import Opener, Table
from soapxr._input.cells.text import NONE, TEXT, as_text, cell_text, distinct, normalised, present
from soapxr._input.rows.report import Report
from soapxr._input.spec import Field, Spec
from soapxr._types import Array

MOST_VALUES = 1000  # of a column, counted for messages
_KEPT = "rows that where keeps"
_UNLISTED = (
    "{count} rows belong to subjects that are not in the subject table ({example}), so where "
    "leaves them out."
)


class Filter(NamedTuple):
    conditions: dict[Hashable, list[Any]]
    subjects: pd.Series | None = None  # by id as text, whether the subject table's row is kept

    def applied(self, open_table: Opener, report: Report) -> Opener:
        """An opener of the kept rows, which accounts for the others in the `report`."""
        if not self.conditions and self.subjects is None:
            return open_table
        return partial(self._open, open_table, report)

    def _open(self, open_table: Opener, report: Report, fields: dict[str, Field]) -> Table:
        own = {f"<where {k}>": Field(column, "any") for k, column in enumerate(self.conditions)}
        whole = {name: x._replace(sieve=None) for name, x in fields.items()}  # it counts every row
        table = open_table(whole | own)

        def choose(batch: pd.DataFrame, new: bool) -> pd.DataFrame:
            account, ids = report if new else Report(), table.plain(batch["subject"])
            filled = (as_text(ids) != "" if ids.dtype.kind == "O" else ids.notna()).to_numpy()
            kept = np.ones(len(batch), bool)
            for name, field in own.items():
                texts, places = distinct(table.labels(batch, name))
                counts = np.bincount(places[filled], minlength=len(texts))
                labels = table.value_labels.get(field.column, {})
                kept &= self.matches(texts, counts, field.column, labels, table.spec, account)[
                    places
                ]
            if self.subjects is not None:
                kept[kept] = listed_among(self.subjects, read_ids(ids[kept], table), account)
            account.tallies[_KEPT] += int((kept & filled).sum())
            account.leave_out("by_where", int((~kept & filled).sum()))
            return batch.drop(columns=list(own))[kept]

        return replace(table.only(choose), found=[name for name in table.found if name not in own])

    def matches(
        self,
        texts: pd.Series,
        counts: Array,
        column: Hashable,
        labels: Mapping[str, str],
        spec: Spec,
        report: Report,
    ) -> Array:
        """Which of a column's distinct texts are wanted. `counts` are their rows."""
        held = set(present(texts, spec.missing, [NONE]))
        wanted = _wanted(self.conditions[column])
        loosely = set(map(loose_key_of, wanted))
        matches = np.zeros(len(texts), bool)
        for k, (text, count) in enumerate(zip(texts, counts.tolist(), strict=True)):
            names = {text, labels.get(text, text), text if text in held else ""}
            keys = wanted.keys() & set(map(key_of, names))
            matches[k] = bool(keys)
            if not count:
                continue
            report.matched.update((str(column), key) for key in keys)
            if k < MOST_VALUES:
                shown = f"{text} ({labels[text]})" if text in labels else text
                report.values[str(column), shown] += count
            if not keys and loosely & set(map(loose_key_of, names)):
                report.remark(
                    f"where leaves out {{count}} rows whose {column} is written another way, as "
                    "in {example}. To keep them, list that spelling too.",
                    count,
                    repr(text),
                )
        return matches

    def check(self, report: Report) -> None:
        """Once every row is read: refuse to keep none, and warn of values that no row has."""
        if not report.counts["rows_dropped_by_where"] + report.tallies[_KEPT]:
            return
        found = {column: _values_of(column, report) for column in self.conditions}
        if not report.tallies[_KEPT]:
            causes = [
                f"{column!r} must be {listing(_wanted(values).values())} and holds {found[column]}."
                for column, values in self.conditions.items()
            ]
            if self.subjects is not None:
                causes.append(
                    "The subject must be one of those kept in the subject table, such as "
                    f"{listing(self.subjects.index[self.subjects], 3)}."
                )
            raise SoapError(f"where keeps no row. {' '.join(causes)}")
        for column, values in self.conditions.items():
            wanted = _wanted(values).items()
            if absent := [x for key, x in wanted if key and not report.matched[str(column), key]]:
                report.warn(
                    f"where names {listing(absent)}, but {column!r} holds only {found[column]}."
                )


def _wanted(values: list[Any]) -> dict[str, Any]:
    """By key, which is empty for an empty cell."""
    texts = normalised(as_text(pd.Series(list(map(cell_text, values)), dtype=TEXT)))
    return {key_of(text): x if text else None for text, x in zip(texts, values, strict=True)}


def _values_of(column: Hashable, report: Report) -> str:
    return listing((text or None for text in report.values_of(str(column))), 20)


def listed_among(subjects: pd.Series, ids: pd.Series, report: Report) -> Array:
    """A row without an id stays, and is invalid as usual."""
    known, text = ids.notna().to_numpy(), as_text(ids)
    places = subjects.index.get_indexer(text)
    if subjects.attrs.get("compound"):
        places = np.where(places < 0, subjects.index.get_indexer(stems(text)), places)
    if (absent := known & (places < 0)).any():
        report.remark(_UNLISTED, int(absent.sum()), listing(text[absent].unique(), 3))
    return np.asarray(np.append(subjects.to_numpy(bool), False)[places] | ~known)


def kept_subjects(conditions: Filter, tables: list[Opener], spec: Spec) -> pd.Series:
    """By id as text, whether a subject has a row in these tables that meets the conditions."""
    fields, report = {"subject": spec.listed_id}, Report()

    def ids(open_table: Opener) -> Iterator[str]:
        table = open_table(fields)
        for batch in filter(len, table.batches()):
            yield from as_text(read_ids(table.plain(batch["subject"]), table).dropna())

    everyone = pd.Index([each for table in tables for each in ids(table)], TEXT).unique()
    kept = [each for table in tables for each in ids(conditions.applied(table, report))]
    conditions.check(report)
    report.issue_warnings()
    return pd.Series(everyone.isin(kept), everyone)
