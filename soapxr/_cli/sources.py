"""From the command line's sources and reading flags to a cohort."""

import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr

from soapxr._cohort.writing import open_cohort
from soapxr._errors import SoapError, is_outage
from soapxr._input.files.header import folded
from soapxr._input.readers.tables import STANDARDS, ingest, read_table
from soapxr._input.rows.choice import variable_name
from soapxr._input.spec import ReadOptions
from soapxr._storage.place import Place

_READING = ("subject", "time", "standard", "person", *ReadOptions.__annotations__)
_COMMA = re.compile(r",(?!\s)")  # "Potassium, whole blood" is one name


def parsed(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text.strip()


def ends(given: Sequence[str]) -> tuple[Any, ...]:
    return tuple(None if end.lower() == "none" else parsed(end) for end in given)


def take_reading(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the reading flags from the options, as the readers take them."""
    reading = {name: options.pop(name) for name in _READING if name in options}
    readers: dict[str, Callable[[Sequence[str]], Any]] = {
        "variables": _variables,
        "units": _units,
        "window": ends,
        "where": _where,
        "visit_times": _visit_times,
        "time_varying": _lists,
        "categories": _lists,
    }
    reading |= {name: read(reading[name]) for name, read in readers.items() if name in reading}
    if quantities := options.pop("quantities", ()):
        reading["categories"] = reading.get("categories", {}) | dict.fromkeys(quantities, False)
    return reading


def _where(given: Sequence[str]) -> dict[str, list[str | None]]:
    """Each is COLUMN=VALUE, and a column that is named again gains a value."""
    where: dict[str, list[str | None]] = {}
    for entry in given:
        column, found, value = entry.partition("=")
        if not found or not column or column[-1] in "!<>" or value.startswith("="):
            raise SoapError(f"--where takes COLUMN=VALUE, or COLUMN= if empty, not {entry!r}.")
        own = next((name for name in where if folded(name) == folded(column)), column)
        where.setdefault(own, []).append(value or None)
    return where


def _visit_times(given: Sequence[str]) -> dict[str, Any]:
    times: dict[str, Any] = {}
    for entry in given:
        name, found, time = entry.rpartition("=")
        if not found:
            raise SoapError(f"--visit-time takes NAME=TIME, not {entry!r}.")
        if times.setdefault(name, parsed(time)) != parsed(time):
            raise SoapError(f"--visit-time gives the visit {name!r} two times.")
    return times


def _lists(given: Sequence[str]) -> dict[str, list[str]]:
    """Each is NAME or NAME=ITEM,ITEM."""
    lists: dict[str, list[str]] = {}
    for name, _, items in (entry.partition("=") for entry in given):
        lists.setdefault(name, []).extend(filter(None, _COMMA.split(items)))
    return lists


def _variables(given: Sequence[str]) -> dict[str, list[str]]:
    """Each is NAME=CODE,CODE or CODE,CODE."""
    variables: dict[str, list[str]] = {}
    for entry in given:
        name, named, codes = entry.partition("=")
        for code in _COMMA.split(codes if named else entry):
            variables.setdefault(name if named else code.replace("/", "_"), []).append(code)
    return variables


def _units(given: Sequence[str]) -> Any:
    """Each is NAME=UNIT:FACTOR,UNIT:FACTOR, or UNIT,UNIT for every variable."""
    if not any("=" in entry for entry in given):
        units = [unit for entry in given for unit in _COMMA.split(entry)]
        if any(_factor(unit)[1] != 1 for unit in units):
            raise SoapError("With factors, --units needs the variable: NAME=UNIT:FACTOR,...")
        return [_factor(unit)[0] for unit in units]
    factors: dict[str, dict[str, Any]] = {}
    for name, _, listed in (entry.partition("=") for entry in given):
        factors.setdefault(name, {}).update(map(_factor, _COMMA.split(listed)))
    return factors


def _factor(text: str) -> tuple[str, Any]:
    unit, found, factor = text.rpartition(":")
    return (unit, parsed(factor)) if found else (text, 1)


def is_store(path: str) -> bool:
    return (place := Place.of(path)).is_store() or place.is_repository()


def is_long(reading: dict[str, Any]) -> bool:
    """Whether --value is a column of several tests' results, and so no variable's name."""
    return "variable_column" in reading or "standard" in reading


def cohort_from(
    sources: Sequence[str],
    values: Any,
    reading: dict[str, Any],
    covariates: Sequence[str] = (),
    **writing: Any,
) -> xr.Dataset:
    """With `store` and `overwrite`, tables are ingested there."""
    reading = dict(reading)
    if not writing and any(map(is_store, sources)):
        return _stored(sources, reading)
    if not writing:  # these are a model's covariates, of both kinds
        varying = {variable_name(name).casefold() for name in reading.get("time_varying", ())}
        covariates = [name for name in covariates if variable_name(name).casefold() not in varying]
    standard = reading.pop("standard", None)
    if "person" in reading and standard != "omop":
        raise SoapError("--person is for --standard omop. Otherwise use --subject-table.")
    if standard is None:
        reading |= {"values": values or "value", "covariates": covariates}
        return ingest(sources, **writing, **reading) if writing else read_table(sources, **reading)
    if values or {"subject", "time"} & set(reading):
        raise SoapError(f"--standard {standard} names the columns. Choose tests with --variables.")
    source = sources[0] if len(sources) == 1 else sources
    return STANDARDS[standard](source, covariates=covariates, **writing, **reading)


def _stored(sources: Sequence[str], reading: dict[str, Any]) -> xr.Dataset:
    if len(sources) > 1:
        raise SoapError("Give one cohort store, or only tables.")
    if unused := set(reading) - {"subject", "time", "variables"}:
        flag = {"visit_times": "visit-time", "categories": "category"}.get(min(unused), min(unused))
        raise SoapError(f"A store is already read, so --{flag.replace('_', '-')} cannot apply.")
    try:
        return open_cohort(os.fspath(sources[0]), None)
    except Exception as error:
        if is_outage(error):
            raise
        raise SoapError(f"Cannot open {sources[0]} as a cohort: {error}") from error
