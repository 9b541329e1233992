"""What to take from a table, and how to read it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict
from unicodedata import normalize
from zoneinfo import ZoneInfo

import pandas as pd

from soapxr._cohort.layout import RESERVED
from soapxr._cohort.timescale import NANOSECONDS
from soapxr._errors import SoapError, check_choice, listing

BATCH_ROWS = 2**19
MOST_COLUMNS = 100_000
HEADER_ROWS = 100  # how far down the header is looked for


class ReadOptions(TypedDict, total=False):
    """The options that every reader takes; docs/input.md describes them."""

    origin: str | None
    time_unit: str | None
    timezone: str | None
    date_format: str | None
    dayfirst: bool | None
    decimal: str | None
    missing: Sequence[str | float]
    on_invalid: str
    encoding: str | None
    delimiter: str | None
    sheet: str | None


@dataclass(kw_only=True)
class Spec:
    subject: Any
    time: Any
    values: Any = None
    covariates: Any = None
    origin: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    date_format: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    missing: Any = ()
    on_invalid: str = "error"
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None

    @classmethod
    def of(cls, options: ReadOptions, **columns: Any) -> Spec:
        if unknown := set(options) - set(ReadOptions.__annotations__):
            known = listing(ReadOptions.__annotations__, 20)
            raise SoapError(f"Unknown options: {listing(unknown)}. The options are {known}.")
        if "values" in columns and not as_list(columns["values"]):
            raise SoapError("values must name at least one column.")
        return cls(**columns, **options)

    def __post_init__(self) -> None:
        self.values, self.covariates = as_list(self.values), as_list(self.covariates)
        self.missing = as_list(self.missing)
        check_choice("time_unit", self.time_unit, (None, *NANOSECONDS))
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("on_invalid", self.on_invalid, ("error", "drop"))
        if self.delimiter is not None and len(self.delimiter.encode()) != 1:
            raise SoapError(f"delimiter must be one character, not {self.delimiter!r}.")
        names = pd.Index([self.subject, self.time, *self.values, *self.covariates])
        if names.has_duplicates:
            raise SoapError(f"The column {listing(names[names.duplicated()])} is named twice.")
        if taken := set(names[2:]) & set(RESERVED):
            raise SoapError(f"A cohort uses the name {listing(taken)} itself. Rename that column.")
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise SoapError(
                f"Unknown timezone {self.timezone!r}. Use a name such as 'Europe/London' or 'UTC'."
            ) from None

    @property
    def fields(self) -> dict[str, Field]:
        """By the name each has in the cohort."""
        fields = {"subject": Field(self.subject, "id"), "time": Field(self.time, "time")}
        fields |= {str(name): Field(name, "number") for name in self.values}
        fields |= {str(name): Field(name, "any") for name in self.covariates}
        if self.origin not in (None, "first"):
            fields["origin"] = Field(self.origin, "time")
        return fields


class Field(NamedTuple):
    column: Hashable
    role: str  # "id", "time", "number", "text", "concept", or "any": numbers if all cells are
    optional: bool = False


class Table(NamedTuple):
    """Batches of the fields that were found, indexed by the row number a user would see."""

    name: str
    batches: Callable[[], Iterator[pd.DataFrame]]
    untyped: bool = False  # ids are text only because the format has no types
    semicolons: bool = False  # a sign of decimal commas


def as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def _folded(name: object) -> str:
    return " ".join(normalize("NFKC", str(name)).strip('\ufeff\u200b \t"').casefold().split())


def _matches(header: Sequence[Any], column: Hashable) -> list[int]:
    exact = [k for k, name in enumerate(header) if name == column]
    return exact or [k for k, name in enumerate(header) if _folded(name) == _folded(column)]


def count_found(header: Sequence[Any], fields: dict[str, Field]) -> tuple[bool, int, int]:
    """How much a row looks like the header; the first entry says that nothing needed is absent."""
    names = set(map(_folded, header))
    found = [_folded(field.column) in names for field in fields.values() if not field.optional]
    return all(found), sum(found), 0 if all(found) else len(names)


def locate_fields(header: Sequence[Any], fields: dict[str, Field], source: str) -> dict[str, int]:
    """Each field's position, whatever the letter case and spacing of the header."""
    if len(header) > MOST_COLUMNS:
        raise SoapError(f"{source} has more than {MOST_COLUMNS:,} columns, the limit.")
    positions = {}
    for name, field in fields.items():
        found = _matches(header, field.column)
        if len(found) > 1:
            raise SoapError(
                f"{source} has {len(found)} columns named {field.column!r}. Rename all but one."
            )
        if found:
            positions[name] = found[0]
        elif not field.optional:
            columns = listing((str(name)[:40] for name in header), 30)
            raise SoapError(f"{source} has no column {field.column!r}. Its columns: {columns}.")
    return positions
