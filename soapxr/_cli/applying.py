"""A saved model, and the cohort, times and groups that a subcommand applies it to."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from soapxr._api.model import Subgroups, Survival, load_model
from soapxr._cli.sources import cohort_from, is_long, is_store, parsed, take_reading
from soapxr._cohort.layout import row_counts
from soapxr._cohort.timescale import TimeScale
from soapxr._errors import SoapError
from soapxr._input.spec import as_list


def model_at(path: str) -> Any:
    found = load_model(path)
    return found.model if isinstance(found, Subgroups | Survival) else found


def cohort_for(
    fitted: Any,
    sources: Sequence[str],
    value: str | None,
    reading: dict[str, Any],
    more_tables: bool,
    further: Sequence[str] = (),
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Read as the model needs it, with `further` columns by subject; and the readers' options."""
    fits = fitted._whole.fits
    names, scale = [each.variable for each in fits], fits[0].time_scale
    reading = take_reading(reading)
    if value is not None and len(names) > 1 and not is_long(reading):
        raise SoapError("A multivariate model reads its own variables, so --value cannot apply.")
    if more_tables or not is_store(sources[0]):
        reading = _on_scale(reading, scale)
    if is_store(sources[0]):
        ds = cohort_from(sources, value, {n: reading[n] for n in reading.keys() & {"where"}})
    else:
        remembered = {"variables": names} if is_long(reading) else {}
        columns = value if is_long(reading) else value or names
        varying = fits[0].design.varying_names
        remembered |= {"time_varying": varying} if varying else {}
        ds = cohort_from(
            sources,
            columns,
            remembered | reading,
            list(dict.fromkeys([*fitted.covariates, *further])),
        )
    if value not in (None, names[0]) and value in ds and not is_long(reading):
        ds = ds.assign({names[0]: ds[value]})
    return ds, reading


def _on_scale(reading: dict[str, Any], scale: TimeScale) -> dict[str, Any]:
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


def times_in(text: str | None) -> list[Any] | None:
    return None if text is None else [parsed(time) for time in text.split(",")]


def group_of(fitted: Any, entries: Sequence[str]) -> dict[str, Any]:
    """Each is COVARIATE=VALUE. A level such as 007 stays text."""
    factors, group = [each.name for each in fitted._fitted.design.covariates if each.levels], {}
    for name, found, text in (entry.partition("=") for entry in entries):
        if not found or name in group:
            raise SoapError(f"A group is COVARIATE=VALUE, once for each covariate, not {name!r}.")
        group[name] = text if name in factors else parsed(text)
    return group


def account(ds: xr.Dataset) -> str:
    counts = row_counts(ds)
    return ", ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in counts.items())


def for_fitting(fitted: Any) -> list[str]:
    return [*as_list(fitted._fitted.design.weights), *as_list(fitted._fitted.design.cluster)]
