"""What OMOP's vocabulary says of concepts: their descendants, names, domains and UCUM codes."""

from collections.abc import Iterable

import pandas as pd

from soapxr._errors import SoapError
from soapxr._input.cells.ids import places_among
from soapxr._input.cells.text import TEXT
from soapxr._input.files.sql import is_query
from soapxr._input.reading.sources import here
from soapxr._input.rows.report import Report
from soapxr._input.spec import Field
from soapxr._input.standards.omop.database import Among, Database, concept_ids
from soapxr._input.standards.omop.tables import concept_field

_ANCESTRY = {name: concept_field(f"{name}_concept_id") for name in ("ancestor", "descendant")}
_CONCEPT = {
    "id": Field("concept_id", "id"),
    "name": Field("concept_name", "text"),
    "domain": Field("domain_id", "text", True),
    "code": Field("concept_code", "text", True),
}
# Small domains, which are read whole. Most coded results are in the last, which saves a search.
_ALWAYS = ["Unit", "Gender", "Race", "Ethnicity", "Meas Value"]
Sets = dict[str, pd.Index]  # of concepts, by a variable's, an event's or an exposure's name


def with_descendants(database: Database, sets: Sets) -> Sets:
    if "concept_ancestor" not in database or not sets:
        return dict(sets)
    roots = {"ancestor_concept_id": Among(union(sets.values()))}
    batches = database.batches("concept_ancestor", _ANCESTRY, roots, Report())
    pairs = [
        each.values.astype(TEXT).replace("", None).dropna().astype("int64") for each in batches
    ]
    found = pd.concat([pd.DataFrame(columns=list(_ANCESTRY), dtype="int64"), *pairs])
    return {
        name: union([ids, pd.Index(found["descendant"][found["ancestor"].isin(ids)])])
        for name, ids in sets.items()
    }


def union(sets: Iterable[pd.Index]) -> pd.Index:
    return pd.Index(sorted({each for ids in sets for each in ids}), "int64")


class Vocabulary:
    """By id as text. Without a readable table CONCEPT, it knows nothing."""

    def __init__(self, database: Database, ids: pd.Index, report: Report) -> None:
        self._database, self._report = database, report
        self.names, self.domains, self.units = dict[str, str](), dict[str, str](), dict[str, str]()
        self._readable = "concept" in database
        self.look_up(ids, _ALWAYS)

    def look_up(self, ids: Iterable[object], domains: Iterable[str] = ()) -> None:
        new = [each for each in ids if str(each) not in self.names and str(each) not in ("", "0")]
        if not self._readable or not (new or domains):
            return
        try:
            self._read(concept_ids(new or [0], "Concepts"), list(domains))
        except SoapError as error:
            self._readable = False
            self._report.warn(f"Concepts go by their ids, because CONCEPT is unreadable: {error}")

    def _read(self, ids: pd.Index, domains: list[str]) -> None:
        openers = self._database.narrowed("concept", {"concept_id": Among(ids)})
        if domains and is_query(self._database.source("concept")):
            openers += self._database.narrowed(
                "concept", {"domain_id": Among(pd.Index(domains), verbatim=True)}
            )
        for opener in openers:
            table = here(opener)(_CONCEPT)
            for batch in filter(len, table.batches()):
                kept = places_among(table.plain(batch["id"]), ids) >= 0
                if domains and "domain" in batch:
                    kept |= table.labels(batch, "domain").isin(domains).to_numpy()
                labels = {name: table.labels(batch[kept], name) for name in batch}
                rows = (
                    pd.DataFrame(labels).astype(object).reindex(columns=list(_CONCEPT)).fillna("")
                )
                for own, name, domain, code in rows.to_numpy().tolist():
                    self.names[own], self.domains[own] = name or own, domain
                    if domain == "Unit":
                        self.units[own] = code or name or own

    def domains_of(self, ids: pd.Index) -> set[str]:
        """An unknown one is empty."""
        return {self.domains.get(str(each), "") for each in ids}
