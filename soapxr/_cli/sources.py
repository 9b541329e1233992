"""From the command line's sources and reading flags to a cohort."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr

from soapxr._cohort.layout import row_counts
from soapxr._cohort.timescale import TimeScale
from soapxr._cohort.writing import open_cohort
from soapxr._covariates.design import spelling
from soapxr._errors import SoapError, is_outage
from soapxr._input.cells.outcome import in_order
from soapxr._input.files.header import folded
from soapxr._input.files.sql import is_address
from soapxr._input.readers.tables import STANDARDS, ingest, read_table
from soapxr._input.rows.choice import variable_name
from soapxr._input.spec import ReadOptions, as_list, codes_by_name
from soapxr._storage.place import Place

Flags = dict[str, Any]
_OF_OMOP = ("person", "cohort", "drugs", "tables")
STUDY = (*_OF_OMOP, "events")
_READING = ("subject", "time", "standard", *STUDY, *ReadOptions.__annotations__)
_COMMA = re.compile(r",(?!\s)")  # "Potassium, whole blood" is one name


def parsed(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text.strip()


def items_in(text: str, names: Sequence[str]) -> list[str]:
    """Separated by commas, but for those within one of the names, as in "Cycle 1, Day 8"."""
    parts, known, items = text.split(","), set(map(spelling, names)), []
    most = 1 + max((name.count(",") for name in names), default=0)
    while parts:
        size = next((k for k in range(most, 1, -1) if spelling(",".join(parts[:k])) in known), 1)
        items.append(",".join(parts[:size]))
        del parts[:size]
    return items


def ends(given: Sequence[str]) -> tuple[Any, ...]:
    return tuple(None if end.lower() == "none" else parsed(end) for end in given)


def reading_of(options: dict[str, Any]) -> dict[str, Any]:
    """The reading flags among the options, as the readers take them."""
    reading = {name: options[name] for name in _READING if name in options}
    readers: dict[str, Callable[[Sequence[str]], Any]] = {
        "subject": list,
        "subject_table_id": list,
        "variables": _variables,
        "units": _units,
        "window": ends,
        "where": _where,
        "visit_times": _visit_times,
        "time_varying": _lists,
        "categories": _lists,
        "subject_table": list,
        "convert": _pairs,
        "cohort": _variables,
        "events": _lists,
        "drugs": _lists,
        "tables": _pairs,
    }
    reading |= {name: read(reading[name]) for name, read in readers.items() if name in reading}
    if quantities := options.get("quantities"):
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


def _pairs(given: Sequence[str]) -> dict[str, str]:
    if wrong := [entry for entry in given if "=" not in entry]:
        raise SoapError(f"Write NAME=... in place of {wrong[0]!r}.")
    return dict(entry.split("=", 1) for entry in given)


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
    if ":" in unit and not isinstance((first := _factor(unit))[1], str):
        return first[0], (first[1], parsed(factor))
    return (unit, parsed(factor)) if found else (text, 1)


def is_store(path: str) -> bool:
    return not is_address(path) and ((place := Place.of(path)).is_store() or place.is_repository())


def is_long(reading: Flags) -> bool:
    """Whether --value is a column of several tests' results, and so no variable's name."""
    return "variable_column" in reading or "standard" in reading


def cohort_from(
    sources: Sequence[str],
    values: Any,
    reading: Flags,
    covariates: Any = (),
    exposures: Sequence[str] = (),
    **writing: Any,
) -> xr.Dataset:
    """With `store` and `overwrite`, tables are ingested there."""
    reading = dict(reading)
    if not writing and any(map(is_store, sources)):
        return _stored(sources, reading)
    if not writing:  # these are a model's covariates, of both kinds
        varying = {variable_name(name).casefold() for name in reading.get("time_varying", ())}
        varying |= {name.casefold() for name in made_by(reading)}
        covariates = [name for name in covariates if variable_name(name).casefold() not in varying]
    if exposures and is_long(reading):
        reading["time_varying"] = codes_by_name(exposures) | codes_by_name(
            reading.get("time_varying")
        )
    elif exposures:
        values = list(dict.fromkeys([*as_list(values or "value"), *exposures]))
    standard = reading.pop("standard", None)
    if "person" in reading and standard != "omop":
        raise SoapError("--person is for --standard omop. Otherwise use --subject-table.")
    if standard != "omop" and (own := reading.keys() & set(_OF_OMOP)):
        raise SoapError(f"--{min(own).replace('tables', 'table')} is for --standard omop.")
    if standard is None and "events" in reading:
        raise SoapError("--events is for --standard omop, meds or fhir.")
    if "drugs" in reading:
        reading["exposures"] = reading.pop("drugs")
    if standard is None:
        reading |= {"values": values or "value", "covariates": covariates}
        return ingest(sources, **writing, **reading) if writing else read_table(sources, **reading)
    if values or {"subject", "time"} & set(reading):
        raise SoapError(f"--standard {standard} names the columns. Choose tests with --variables.")
    source = sources[0] if len(sources) == 1 else sources
    return STANDARDS[standard](source, covariates=covariates, **writing, **reading)


def made_by(reading: Flags) -> list[str]:
    """The variables that a study's flags make, which are no columns."""
    events = [name + end for name in reading.get("events", ()) for end in ("", "_time", "_before")]
    return [*events, *reading.get("drugs", ()), *["entry"] * bool(events)]


def _stored(sources: Sequence[str], reading: Flags) -> xr.Dataset:
    if len(sources) > 1:
        raise SoapError("Give one cohort store, or only tables.")
    if unused := set(reading) - {"subject", "time", "variables"}:
        flag = {"visit_times": "visit-time", "categories": "category"}.get(min(unused), min(unused))
        raise SoapError(f"A store is already read, so --{flag.replace('_', '-')} cannot apply.")
    try:
        return open_cohort(sources[0], None)
    except Exception as error:
        if is_outage(error):
            raise
        raise SoapError(f"Cannot open {sources[0]} as a cohort: {error}") from error


def cohort_for(
    fitted: Any, sources: Sequence[str], value: str | None, reading: Flags, further: Sequence[str]
) -> xr.Dataset:
    """Read as a model needs it, with `further` columns by subject."""
    fits, long = fitted._whole.fits, is_long(reading)
    names = [each.variable for each in fits]
    if value is not None and len(names) > 1 and not long:
        raise SoapError("A multivariate model reads its own variables, so --value cannot apply.")
    if is_store(sources[0]):
        ds = cohort_from(sources, value, {n: reading[n] for n in reading.keys() & {"where"}})
    else:
        remembered: Flags = {"variables": names} if long else {}
        if varying := fits[0].design.varying_names:
            remembered["time_varying"] = varying
        reading = remembered | on_scale(reading, fits[0].time_scale)
        families = {
            value or f.variable if not long else f.variable: f.family for f in fits if f.family
        }
        exposures = [each.exposure for each in families.values() if each.exposure]
        for name, family in families.items():  # words that were read by their given order
            if family.kind == "ordinal" and family.codes == in_order(family.codes) != {}:
                reading["categories"] = {name: list(family.codes)} | reading.get("categories", {})
        covariates = list(dict.fromkeys([*fitted.covariates, *further]))
        ds = cohort_from(sources, value if long else value or names, reading, covariates, exposures)
    if value not in (None, names[0]) and value in ds and not long:
        ds = ds.assign({names[0]: ds[value]})
    return ds


def on_scale(reading: Flags, scale: TimeScale) -> dict[str, Any]:
    """The flags by which tables give times on a model's scale."""
    if scale.source_unit and not {"time_unit", "source_time_unit"} & set(reading):
        raise SoapError(
            f"The model's times were converted from {scale.source_unit} to {scale.unit}, and a "
            f"table could hold either. Pass --source-time-unit {scale.source_unit}, or "
            f"--time-unit {scale.unit} if the times are in {scale.unit} already or are dates."
        )
    if scale.unit and reading.get("time_unit", scale.unit) != scale.unit:
        raise SoapError(
            f"The model's time scale is '{scale.label}', so --time-unit cannot be "
            f"{reading['time_unit']}. --source-time-unit converts times to the model's unit."
        )
    return {"origin": scale.origin, "time_unit": scale.unit} | reading


def account(ds: xr.Dataset) -> str:
    counts = row_counts(ds)
    return ", ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in counts.items())
