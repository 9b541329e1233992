"""Who is in an OMOP cohort, and from when to when they are observed."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from soapxr._errors import SoapError, listing
from soapxr._input.cells.ids import places_among
from soapxr._input.cells.text import TEXT
from soapxr._input.rows.follow_up import END, INDEX, START, marked
from soapxr._input.rows.report import Report
from soapxr._input.spec import MARK, Field, as_list
from soapxr._input.standards.omop.database import (
    Among,
    Database,
    Selection,
    concept_ids,
)
from soapxr._input.standards.omop.tables import OPEN_END, REASONS, concept_field, dated

_COHORT = {
    "subject": Field("subject_id", "id"),
    "cohort": concept_field("cohort_definition_id"),
    "time": Field("cohort_start_date", "time"),
    "end": Field("cohort_end_date", "time", True),
}
_PERIOD = {
    "subject": Field("person_id", "id"),
    "time": Field("observation_period_start_date", "time"),
    "end": Field("observation_period_end_date", "time"),
}


class People(NamedTuple):
    table: pd.DataFrame  # subject, time (the index date), start, end and cohort
    fates: pd.Series  # by id, for the whole cohort: the place among the `REASONS`, or -1 if kept
    selection: Selection

    def rows(self, constants: list[str], report: Report) -> Iterator[pd.DataFrame]:
        table, source = self.table.assign(origin=self.table["time"]), "the cohort table"
        entries = table[["subject", "time", *constants]].assign(**{MARK: np.float32(INDEX)})
        yield report.noted(entries, source)
        for column, mark in [("start", START), ("end", END)]:
            yield marked(table["subject"], table[column], mark, source, report)


def cohorts_of(cohort: Any) -> dict[str, str]:
    """By id, each one's name."""
    named = cohort if isinstance(cohort, Mapping) else {each: each for each in as_list(cohort)}
    pairs = [
        (own, name) for name, ids in named.items() for own in concept_ids(as_list(ids), "cohort")
    ]
    if len(dict(pairs)) < max(len(pairs), 1):
        raise SoapError(f"cohort must name one or more different cohorts, not {cohort!r}.")
    return {str(own): str(name) for own, name in pairs}


def _spans(
    database: Database, name: str, fields: dict[str, Field], selection: Selection, report: Report
) -> pd.DataFrame | None:
    parts = [dated(batch) for batch in database.batches(name, fields, selection, report)]
    if not (parts := list(filter(len, parts))):
        return None
    _check_zones(parts)
    return pd.concat(parts).sort_values(["subject", "time", "end"], ignore_index=True)


def _check_zones(parts: list[pd.DataFrame]) -> None:
    if len({part["end"].dtype for part in parts}) > 1:
        raise SoapError("Some dates of follow-up have a time zone and others none. Pass timezone.")


def periods_of(database: Database, selection: Selection, report: Report) -> pd.DataFrame | None:
    """Those that overlap or adjoin are one, as the standard requires."""
    if "observation_period" not in database:
        report.warn(
            "The database has no table OBSERVATION_PERIOD, so follow-up may go on after people "
            "were last observed."
        )
        return None
    if (rows := _spans(database, "observation_period", _PERIOD, selection, report)) is None:
        raise SoapError("OBSERVATION_PERIOD has no row for these people, so none is followed up.")
    reach = rows["end"].groupby(rows["subject"]).cummax().groupby(rows["subject"]).shift()
    new = ~rows["subject"].duplicated() | (rows["time"] > reach + pd.Timedelta(days=1))
    merged = rows.groupby(new.cumsum()).agg({"subject": "first", "time": "min", "end": "max"})
    merged["end"] = merged["end"].mask(rows["end"].isna().groupby(new.cumsum()).any())
    return merged.rename(columns={"time": "start"})


def with_known_ends(table: pd.DataFrame, report: Report) -> pd.DataFrame:
    if (unknown := ~(table["end"] < pd.Timestamp(OPEN_END, tz=table["end"].dt.tz))).any():
        report.remark(
            "{count} people, such as {example}, have no end of follow-up, or a placeholder for it. "
            "Unless they die, it ends at their last result or event, which overstates a risk.",
            int(unknown.sum()),
            listing(table["subject"][unknown], 1),
        )
    return table.assign(end=table["end"].mask(unknown))


def people_of(database: Database, names: dict[str, str], report: Report) -> People:
    database.require("cohort", "cohort")
    chosen = {"cohort_definition_id": Among(concept_ids(names, "cohort"))}
    rows = _spans(database, "cohort", _COHORT, chosen, report)
    absent = names.keys() - set(() if rows is None else rows["cohort"].unique())
    if rows is None or absent:
        batches = database.batches("cohort", {"cohort": _COHORT["cohort"]}, {}, Report())
        found = sorted({each for batch in batches for each in batch.values["cohort"].unique()})
        raise SoapError(
            f"Nobody is in the cohort {listing(absent)}. COHORT has {listing(found, 20)}. If yours "
            "is in a schema of results, pass tables={'cohort': 'results.cohort'}."
        )
    rows["cohort"] = pd.array(list(names.values()), TEXT)[
        pd.Index(list(names)).get_indexer(rows["cohort"])
    ]
    earliest = rows[rows["time"] == rows.groupby("subject")["time"].transform("min")]
    if count := len(rows) - len(earliest):
        example = listing(rows["subject"].drop(earliest.index), 1)
        text = "{count} later entries into the cohort, as of person {example}, were not used."
        report.remark(f"{text} Each person is followed from the first.", count, example)
    table = earliest.drop_duplicates("subject", keep="last").reset_index(drop=True)
    ids = pd.Index(table["subject"].infer_objects().to_numpy())
    selection = {"person_id": Among(ids, ("cohort", "subject_id", chosen))}

    observed, table["start"] = np.ones(len(table), bool), table["time"].where(ids.isna())
    if (periods := periods_of(database, selection, report)) is not None:
        _check_zones([table, periods])
        periods.index = places_among(periods["subject"], ids)
        index = table["time"].reindex(periods.index)
        periods = periods[(periods["start"] <= index) & ~(periods["end"] < index)]
        periods = periods[~periods.index.duplicated()].reindex(table.index)
        table["start"], observed = periods["start"], periods["start"].notna().to_numpy()
        table["end"] = table["end"].mask(
            table["end"].isna() | (periods["end"] < table["end"]), periods["end"]
        )
    entries = earliest[earliest["subject"].duplicated(keep=False)].drop_duplicates(
        ["subject", "cohort"]
    )
    several = (
        table["subject"].isin(entries["subject"][entries["subject"].duplicated()]).to_numpy(bool)
    )
    fates = np.select([several, ~observed], [1, 2], -1)
    everyone = database.count("person", "person_id") if "person" in database else 0
    report.count("people_read", everyone := max(everyone, len(ids)))
    for reason, count in zip(
        REASONS, [everyone - len(ids), np.sum(fates == 1), np.sum(fates == 2)], strict=True
    ):
        report.count(f"people_dropped_{reason}", int(count))
    if (fates >= 0).all():
        raise SoapError(
            f"Of the cohort's {len(ids):,} people, {sum(fates == 2):,} have no observation period "
            "at their index date, and the others enter several cohorts on it. Nobody is left."
        )
    table = with_known_ends(table[fates < 0], report)
    return People(table, pd.Series(fates, ids), selection)
