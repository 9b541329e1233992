"""OMOP's table PERSON: covariates, births and ages."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from soapxr._errors import SoapError, listing
from soapxr._input.cells.dates import in_zone
from soapxr._input.cells.table import Opener, Table
from soapxr._input.cells.text import TEXT
from soapxr._input.files.header import folded
from soapxr._input.reading.plan import Reading
from soapxr._input.reading.sources import Opened, here, probed, subject_tables
from soapxr._input.rows.batches import batches_of
from soapxr._input.rows.choice import as_whole
from soapxr._input.rows.clock import middle_of
from soapxr._input.rows.follow_up import BIRTH, EARLIEST_BIRTH, marked
from soapxr._input.rows.report import Report
from soapxr._input.rows.validation import Rows, described, faults_of
from soapxr._input.spec import Field, Spec
from soapxr._input.standards.omop.database import Database, Selection
from soapxr._input.standards.omop.tables import (
    dates_in,
    days_apart,
    is_placeholder,
    wall_clock,
)

PERSON = {
    "subject": Field("person_id", "id"),
    "year": Field("year_of_birth", "number"),
    "month": Field("month_of_birth", "number", True),
    "day": Field("day_of_birth", "number", True),
    "origin": Field("birth_datetime", "time", True),
}
_SEXES = {"8507": "MALE", "8532": "FEMALE"}
_NAMED = ("gender", "race", "ethnicity")  # covariates whose levels are concepts' names


def with_age(database: Database, spec: Spec, table: Any) -> Spec:
    """The covariate "age" is computed, unless PERSON or the subject `table` has that column."""
    if "age" not in spec.covariates or "person" not in database:
        return spec
    tables = [*subject_tables(table, spec), *database.opened("person", {})[:1]]
    if any(probed(each, {}, ["age"])[1] for each in tables):
        return spec
    return replace(spec, aged=True, covariates=[x for x in spec.covariates if x != "age"])


def covariate_tables(
    database: Database, table: Any, names: dict[str, str], people: Selection
) -> Opened:
    """The subject `table`, and PERSON if it adds a wanted column. `names` are by concept."""
    listed = Opened(subject_tables(table, spec := database.spec))
    if "person" in database and (wanted := [*spec.covariates, *spec.where]):
        own = [partial(_worded, _SEXES | names, x) for x in database.opened("person", people)]
        taken = {column for each in listed for column in probed(each, {}, wanted)[1]}
        listed += own if set(probed(own[0], {}, wanted)[1]) - taken else []
    return listed


def _worded(names: dict[str, str], opener: Opener, fields: dict[str, Field]) -> Table:
    """The concept 0 is no value. A name such as gender stands for its concepts' names."""
    table = here(opener)({name: field._replace(optional=True) for name, field in fields.items()})
    worded = [n for n, x in fields.items() if n not in table.found and folded(x.column) in _NAMED]
    own = {n: fields[n]._replace(column=f"{fields[n].column}_concept_id") for n in worded}
    subject = {"subject": Field("person_id", "id")} if "subject" in fields else {}
    table = here(opener)(fields | own | subject)

    def choose(batch: pd.DataFrame, _: bool) -> pd.DataFrame:
        for name in table.found:
            if folded(table.fields[name].column).endswith(" concept id"):
                ids = table.labels(batch, name).map(as_whole)
                cells = (
                    ids.map(lambda x: names.get(x, x and f"concept {x}")).astype(TEXT)
                    if name in own
                    else table.plain(batch[name])
                )
                cells = cells.astype("Int64") if cells.dtype.kind in "iu" else cells
                batch = batch.assign(**{name: cells.mask(ids == "0")})
        return batch

    return replace(table.only(choose), fields=fields | subject)


def add_births(reading: Reading, database: Database, people: Selection) -> None:
    """They are the origin or give the age. Every other constant must be a column by now."""
    if "person" in database:
        _check_columns(reading, database)
    if (born := bool(reading.constants.pop("origin", None))) and reading.spec.origin != "birth":
        raise SoapError(
            f"origin={reading.spec.origin!r} needs a subject_table that has this column."
        )
    if born or reading.spec.aged:
        database.require("person", "origin='birth'")
        reading.add(partial(_births, born), database.opened("person", people))


def _check_columns(reading: Reading, database: Database) -> None:
    columns = [x.column for name, x in reading.constants.items() if name != "origin"]
    if columns and (absent := set(columns) - set(probed(reading.sources[0], {}, columns)[1])):
        table, _ = probed(database.opened("person", {})[0], {"subject": PERSON["subject"]}, [])
        raise SoapError(
            f"No table has the covariate {listing(absent)}. It may be a column of a subject_table, "
            f"or one of {listing(['age', *_NAMED, *table.header], 30)}."
        )


def _births(as_origin: bool, open_table: Opener, report: Report) -> Rows:
    """birth_datetime where it agrees with the year, month and day; else the middle of those."""
    for batch in batches_of(open_table(PERSON), report):
        zone = batch.spec.timezone
        given = batch.values.reindex(columns=["year", "month", "day"]).replace(0, np.nan)
        year = given["year"].where(given["year"].isin(range(1700, 2260)))
        month = given["month"].where(given["month"].isin(range(1, 13)))
        middle = middle_of(year, month)
        day = given["day"].where(given["day"].isin(range(1, 32)))
        day = day.where(~(day > middle.dt.days_in_month) | month.isna())
        stated = middle + pd.to_timedelta((day - 15).where(month.notna()).fillna(0), "D")
        invalid = (given.notna() & pd.concat([year, month, day], axis=1).isna()).any(axis=1)

        birth, clash = in_zone(stated, zone), pd.Series(False, year.index)
        if "origin" in batch.values and (exact := dates_in(batch, "origin")).count():
            wall = wall_clock(exact, zone)
            slack = np.select([month.isna(), day.isna()], [185, 17], 1)
            apart = days_apart(stated, wall) > slack
            clash = apart & ~is_placeholder(wall)
            birth = in_zone(stated, zone or (exact.dt.tz and "UTC"))
            birth, invalid = exact.mask(apart).fillna(birth), invalid & exact.mask(apart).isna()

        faults = faults_of(batch, PERSON)
        for rows, description in [
            (invalid, "People whose year, month or day of birth is impossible"),
            (clash, "People whose birth_datetime disagrees with their year, month or day of birth"),
        ]:
            places = rows.index[rows].astype(str)
            faults[rows] = f"{description}\nin row " + places + f" of {batch.table.name}"
        subject, source = batch.values["subject"], batch.table.name
        if batch.spec.aged:
            yield marked(subject, birth, BIRTH, source, report)
        if as_origin:
            vague = (birth == in_zone(stated, birth.dt.tz and (zone or "UTC"))) & (
                month.isna() | day.isna()
            )
            earliest = birth - pd.to_timedelta(
                np.where(month.isna(), stated.dt.dayofyear - 1, 14), "D"
            )
            yield marked(subject, earliest.where(vague), EARLIEST_BIRTH, source, report)
        batch.values = batch.values[["subject"]].assign(**{"origin": birth} if as_origin else {})
        yield described(batch, faults)
