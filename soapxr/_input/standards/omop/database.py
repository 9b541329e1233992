"""An OMOP database's tables by name, whether they are files or lie behind a connection."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from soapxr._errors import SoapError, listing
from soapxr._input.cells.ids import places_among
from soapxr._input.cells.table import Opener, Table
from soapxr._input.cells.text import as_text, normalised
from soapxr._input.files.header import folded
from soapxr._input.files.sql import failures_named, is_query
from soapxr._input.files.streams import SUFFIXES
from soapxr._input.reading.sources import Opened, here, openers_of, probed
from soapxr._input.rows.batches import Batch, batches_of
from soapxr._input.rows.report import Report
from soapxr._input.rows.where import Filter
from soapxr._input.spec import Field, Spec
from soapxr._storage.place import Place

# By domain: the table, and how the names of its concept and its date begin.
DOMAINS = {
    "Measurement": ("measurement", "measurement", "measurement"),
    "Observation": ("observation", "observation", "observation"),
    "Condition": ("condition_occurrence", "condition", "condition_start"),
    "Procedure": ("procedure_occurrence", "procedure", "procedure"),
    "Device": ("device_exposure", "device", "device_exposure_start"),
    "Drug": ("drug_exposure", "drug", "drug_exposure_start"),
    "Visit": ("visit_occurrence", "visit", "visit_start"),
}
TABLES = [table for table, _, _ in DOMAINS.values()]
TABLES += ["person", "observation_period", "death", "cohort", "concept", "concept_ancestor"]
_ENTRY = re.compile(
    rf"(?:cdm_|omop_|\w+\.)?({'|'.join(TABLES)})(?:[._-]?(?:part[._-]?)?\d+)*+((?:\.\w+)*)"
)
_PLAIN = re.compile(r"[\w .,:/()+<=>-]*")  # text that no dialect of SQL needs to escape
MOST_LITERALS = 1000  # in one query, which is Oracle's limit


class Among(NamedTuple):
    """Ids, and perhaps where a database finds at least those: a table, its column and a filter."""

    ids: pd.Index
    via: tuple[str, str, "Selection"] | None = None
    verbatim: bool = False  # they are cells as the database has them, and so may be text or null


Selection = Mapping[str, Among]  # by column


class Database:
    def __init__(self, source: Any, connection: Any, given: Mapping[str, Any], spec: Spec) -> None:
        self.spec, self._connection = spec, connection
        self._given = {str(name).lower(): x for name, x in given.items() if x is not None}
        if unknown := self._given.keys() - set(TABLES):
            raise SoapError(f"tables names {listing(unknown)}. It can name {listing(TABLES, 20)}.")
        if connection is None:
            found = _in_folder(source, spec)
        else:
            with failures_named("the list of the database's tables"):
                found = {name.lower(): name for name in connection.list_tables()}
        # Otherwise the source is the table of measurements, which may be a folder of parts.
        self.whole = connection is not None or len(found) > ("measurement" in found)
        self._plain = {} if self.whole else {"measurement": source}
        self._sources = (found if self.whole else self._plain) | self._given
        self.has_vocabulary = "concept" in self or "concept_ancestor" in self
        self.remote = connection is not None or any(map(is_query, self._sources.values()))

    def __contains__(self, name: str) -> bool:
        return name in self._sources

    def require(self, name: str, purpose: str) -> None:
        if name not in self:
            raise SoapError(
                f"{purpose} needs the table {name.upper()}, which is not among "
                f"{listing(sorted(self._sources.keys() & set(TABLES)), 20)}. If it lies elsewhere, "
                f"such as in another schema, pass tables={{{name!r}: ...}}."
            )

    def source(self, name: str) -> Any:
        source = self._sources[name]
        named = isinstance(source, str) and self._connection is not None
        if named and "/" not in source and PurePosixPath(source).suffix.lower() not in SUFFIXES:
            *schema, table = source.split(".")
            with failures_named(f"the table {source}"):
                own = {"database": tuple(schema) if schema[1:] else schema[0]} if schema else {}
                self._sources[name] = source = self._connection.table(table, **own)
        if isinstance(source, _Files) and source.repeated:
            raise SoapError(
                f"The folder has the table {name.upper()} in several forms ({listing(source)}). "
                f"Choose one with tables={{{name!r}: ...}}."
            )
        return source

    def _narrowed(self, name: str, selection: Selection) -> Any:
        """As far as a database can do it. The rows that remain are filtered again."""
        if not is_query(query := self.source(name)):
            return query
        for column, (ids, via, verbatim) in selection.items():
            if (cells := _cells(query, column)) is None:
                continue
            if verbatim:
                listed = cells.isin(ids.dropna().tolist())
                query = query.filter(listed | cells.isnull() if ids.hasnans else listed)
                continue
            if not (cells.type().is_numeric() and ids.dtype.kind == "i"):  # no user's text is sent
                continue
            inner: Any = via and self._narrowed(via[0], via[2])
            if via and is_query(inner) and inner.get_backend() is query.get_backend():
                own = _cells(inner, via[1])
                query = query.filter(cells.isin(own)) if own.type().is_numeric() else query
            elif len(ids) <= MOST_LITERALS:
                query = query.filter(cells.isin(ids.tolist()))
        return query

    def descendants(self, ids: pd.Index, roots: Among) -> Among:
        """A database looks up a long list itself, if each root is its own descendant there."""
        if len(ids) <= MOST_LITERALS or "concept_ancestor" not in self:
            return Among(ids)
        chosen, own = {"ancestor_concept_id": roots}, "descendant_concept_id"
        rows = self.batches(
            "concept_ancestor", {own: Field(own, "id")}, {**chosen, own: roots}, Report()
        )
        whole = {int(x) for batch in rows for x in batch.values[own]} >= set(roots.ids)
        return Among(ids, ("concept_ancestor", own, chosen) if whole else None)

    def has_column(self, name: str, column: str) -> bool:
        return bool(probed(self.opened(name, {})[0], {}, [column])[1])

    def left_behind(self, name: str, selection: Selection, *steps: Selection) -> list[int]:
        """How many of the selected rows a database leaves out for each further step."""
        if not any(steps) or not is_query(self.source(name)):
            return [0] * len(steps)
        with failures_named(f"the table {name}"):
            counts = [int(self._narrowed(name, selection).count().execute())]
            for step in steps:
                query = self._narrowed(name, selection := {**selection, **step})
                counts.append(int(query.count().execute()) if step else counts[-1])
        return [before - after for before, after in pairwise(counts)]

    def kept_by(
        self, name: str, column: str, asked: Any, selection: Selection, report: Report
    ) -> Among | None:
        """The cells that `where` keeps of the column it calls `asked`, if a query can say so.

        The database lists what it holds, so these are matched by the same rules as a file's cells.
        """
        if not is_query(query := self._narrowed(name, selection)):
            return None
        cells = None if folded(column) in map(folded, selection) else _cells(query, column)
        if cells is None or not (cells.type().is_integer() or cells.type().is_string()):
            return None
        with failures_named(f"the table {name}"):
            counts = cells.name("cell").value_counts().limit(MOST_LITERALS + 1)
            counted = counts.cast({"cell": "string"}).to_pyarrow()  # which keeps every digit
        held = pd.Series(counted[0].to_pylist(), dtype=object)
        texts, where, own = normalised(as_text(held)), Filter(self.spec.where), Report()
        kept = held[where.matches(texts, counted[1].to_numpy(), asked, {}, self.spec, own)]
        # A remark is on other spellings, which a database's collation may not tell apart.
        odd = own.remarks or not all(_PLAIN.fullmatch(str(each)) for each in kept)
        if odd or len(held) > MOST_LITERALS:
            return None
        if cells.type().is_integer():  # SQLite keeps anything in such a column
            if not all(re.fullmatch("-?[0-9]+", x) for x in kept.dropna()):
                return None
            kept = [x and int(x) for x in kept]
        report.add(own)
        return Among(pd.Index(kept, object), verbatim=True)

    def narrowed(self, name: str, selection: Selection, spec: Spec | None = None) -> Opened:
        """At least the selected rows."""
        called = "the DataFrame" if name in self._plain else f"the {name} table"
        spec = spec or replace(self.spec, sheet=None, header_row=None)
        return Opened(openers_of(self._narrowed(name, selection), spec, called))

    def opened(self, name: str, selection: Selection) -> Opened:
        return selected(self.narrowed(name, selection), selection)

    def batches(
        self, name: str, fields: dict[str, Field], selection: Selection, report: Report
    ) -> Iterator[Batch]:
        for opener in self.opened(name, selection):
            yield from batches_of(here(opener)(fields), report)

    def count(self, name: str, column: str) -> int:
        if is_query(query := self.source(name)):
            with failures_named(f"the table {name}"):
                return int(query.count().execute())
        tables = (here(each)({"id": Field(column, "id")}) for each in self.opened(name, {}))
        return sum(len(batch) for table in tables for batch in table.batches())


def _cells(query: Any, column: str) -> Any:
    return next((query[x] for x in query.columns if folded(x) == folded(column)), None)


def selected(openers: Opened, selection: Selection) -> Opened:
    return Opened(partial(_selected, selection, x) for x in openers) if selection else openers


def _selected(selection: Selection, opener: Opener, fields: dict[str, Field]) -> Table:
    own = {f"<among {column}>": Field(column, "id") for column in selection}
    table = here(opener)(fields | own)

    def choose(batch: pd.DataFrame, _: bool) -> pd.DataFrame:
        for name, among in zip(own, selection.values(), strict=True):
            batch = batch[places_among(table.plain(batch[name]), among.ids) >= 0]
        return batch.drop(columns=list(own))

    return replace(table.only(choose), found=[name for name in table.found if name not in own])


class _Files(list[str]):
    @property
    def repeated(self) -> bool:
        """Whether two differ only in their suffixes."""
        stems = {re.sub(r"(\.[a-z]\w*){1,2}$", "", PurePosixPath(x).name.lower()) for x in self}
        return len(stems) < len(self)


def _in_folder(source: Any, spec: Spec) -> dict[str, Any]:
    """A table is a file, numbered files or a folder, with its name in any case."""
    if not isinstance(source, str | os.PathLike):
        return {}
    folder, found = Place.of(source, spec.storage_options), dict[str, _Files]()
    for path in sorted(folder.system.ls(folder.path, detail=False)) if folder.is_folder() else ():
        entry = _ENTRY.fullmatch(PurePosixPath(path).name.lower())
        if entry and (not entry[2] or PurePosixPath(path).suffix.lower() in SUFFIXES):
            found.setdefault(entry[1], _Files()).append(folder.at(path).url)
    return found


def concept_ids(given: Any, what: str) -> pd.Index:
    """Only whole numbers reach a query."""
    text = as_text(pd.Series(list(given), dtype=object))
    if not len(text) or not text.str.fullmatch(r"-?[0-9]{1,18}(\.0+)?").all():
        raise SoapError(f"{what} must be given by whole-number ids, not {listing(given)}.")
    return pd.Index(np.unique([int(each.partition(".")[0]) for each in text]))
