"""What each subcommand does. Each returns the text to print."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._api.model import load_model
from soapxr._cli.applying import account, cohort_for, group_of, model_at, times_in
from soapxr._cli.export import export
from soapxr._cli.outputs import (
    check_outputs,
    given_out,
    lines,
    save_plot,
    with_scale,
    write_report,
    wrote,
)
from soapxr._cli.sources import cohort_from, ends, is_long, is_store, parsed, take_reading
from soapxr._cli.wording import described, with_selection
from soapxr._cohort.layout import check_layout, measured, subject_ids
from soapxr._cohort.timescale import as_numbers
from soapxr._errors import SoapError, listing
from soapxr._input.readers.listing import list_variables
from soapxr._input.readers.visits import read_visits
from soapxr._input.rows.choice import variable_name
from soapxr._input.spec import as_list
from soapxr._prediction.summaries import extrapolated

_OF_VISITS = {"subject", "time", "source_time_unit", "timezone", "dayfirst", "decimal"}
_OF_VISITS |= {"date_format", "missing", "on_invalid", "encoding", "delimiter", "sheet"}
_OF_VISITS |= {"visit_times"}


def cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    from distributed import Client

    try:
        # Tried first, since a default client that fails to connect stays the default.
        Client(address, timeout=10, set_as_default=False).close()
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise SoapError(f"Cannot reach a Dask scheduler at {address}: {error}") from error


def ingest(
    sources: Sequence[str],
    out: str,
    overwrite: bool,
    values: Sequence[str] = (),
    covariates: Sequence[str] = (),
    **options: Any,
) -> str:
    reading = take_reading(options)
    ds = cohort_from(sources, values, reading, covariates, store=out, overwrite=overwrite)
    return f"Wrote {ds.sizes['subject']:,} subjects to {out} ({account(ds)})"


def variables(sources: Sequence[str], value: str = "value", **options: Any) -> str:
    reading = take_reading(options)
    unused = {"time", "person"} & set(reading)
    table = list_variables(
        sources[0] if len(sources) == 1 else sources,
        values=value,
        **{name: given for name, given in reading.items() if name not in unused},
    )
    return str(table.to_string(index=False, na_rep="", float_format="{:g}".format))


def fit(
    sources: Sequence[str],
    overwrite: bool,
    individuals: bool,
    command: str,
    out: str | None = None,
    values: Sequence[str] = (),
    plot: str | None = None,
    report: str | None = None,
    labels: Sequence[str] = (),
    value_units: Sequence[str] = (),
    **options: Any,
) -> str:
    check_outputs(sources, options, overwrite, model=out, plot=plot, report=report)
    reading = take_reading(options)
    if covariates := _covariates(options.get("covariates", ()), reading, options.get("cluster")):
        options["covariates"] = covariates
    columns = dict.fromkeys(
        [*covariates, *as_list(options.get("weights")), *as_list(options.get("cluster"))]
    )
    ds = cohort_from(sources, values, reading, list(columns))
    values = list(reading.get("variables", () if is_long(reading) else values))
    ds = _labelled(_labelled(ds, values, "long_name", labels), values, "units", value_units)
    for name in {"n_components", "n_basis", "smoothing"} & set(options):
        parts = [parsed(part) for part in options[name].split(",")]
        options[name] = parts[0] if len(parts) == 1 else parts
    if "domain" in options:
        options["domain"] = tuple(map(parsed, options["domain"]))
    for name in {"bounds", "detection_limits"} & set(options):
        options[name] = ends(options[name])
    if not values and is_long(reading) and len(measured(ds)) > 1:
        raise SoapError(f"Choose what to fit with --variables, among {listing(measured(ds), 40)}.")
    model = ds.soap.fit(list(values) if len(values) > 1 else next(iter(values), None), **options)
    if out:
        model.save(out, overwrite=overwrite)
    if plot:
        save_plot(lambda: model.plot.summary(ds), plot, overwrite)
    if report:
        write_report(model, ds, report, overwrite, individuals, options.get("seed", 0), command)
    return lines(account(ds), described(model), wrote(out, plot, report))


def _labelled(
    ds: xr.Dataset, values: Sequence[str], key: str, entries: Sequence[str]
) -> xr.Dataset:
    """Each entry is NAME=TEXT, or only TEXT for a single variable."""
    flag = "--label" if key == "long_name" else "--value-unit"
    names = [str(name) for name in values or measured(ds)]
    for entry in entries:
        name, _, text = entry.partition("=")
        if name not in names:
            if len(names) > 1 or (text and name.isidentifier()):
                raise SoapError(f"{flag} must be NAME=TEXT, for a name among {listing(names)}.")
            name, text = names[0], entry
        if key == "units" and ds[name].attrs.get(key, text) != text:
            raise SoapError(
                f"{name} is in {ds[name].attrs[key]}, and {flag} converts nothing. See --units."
            )
        ds[name].attrs[key] = text
    return ds


def _covariates(given: Sequence[str], reading: dict[str, Any], cluster: str | None) -> list[str]:
    """By their names in the cohort. --time-varying and --category name covariates too."""
    named = {name.casefold() for name in given}
    given = [*given, *(n for n in reading.get("time_varying", ()) if n.casefold() not in named)]
    known = {name.casefold() for name in [*given, *as_list(cluster)]}
    names = [*given, *(n for n in reading.get("categories", ()) if n.casefold() not in known)]
    return list(map(variable_name, names)) if reading.get("standard") in ("meds", "fhir") else names


def predict(
    model: str,
    sources: Sequence[str],
    out: str,
    overwrite: bool,
    scores: bool,
    simultaneous: bool,
    outside: str,
    serial: bool | None = None,
    at: str | None = None,
    times: str | None = None,
    level: float | None = None,
    value: str | None = None,
    **reading: Any,
) -> str:
    if scores + (at is not None) + (times is not None) > 1 or (scores and level is not None):
        raise SoapError("Give only one of --at, --times and --scores; scores take no --level.")
    if (serial is not None or simultaneous) and (scores or at is not None):
        raise SoapError("--serial and --simultaneous are for trajectories, not --at or --scores.")
    check_outputs([model, *sources, *as_list(at)], reading, overwrite, out)
    fitted = model_at(model)
    ds, reading = cohort_for(fitted, sources, value, reading, bool(at))
    if scores:
        result = fitted.scores(ds, outside=outside).to_dataset(name="score", promote_attrs=True)
    elif at is not None:
        result = fitted.predict(ds, _visits(at, fitted, ds, reading), level, outside=outside)
    else:
        result = fitted.trajectories(
            ds,
            times_in(times),
            level=level,
            serial=serial,
            simultaneous=simultaneous,
            outside=outside,
        )
        result.coords["extrapolated"] = _extrapolated(fitted, ds, result)
    # Without a transform there is one scale, and programs may rely on the columns being numbers.
    if any(each.row_filter.transform.name for each in fitted._fits):
        result = with_scale(result)
    export(result, out, overwrite)
    return lines(account(ds), wrote(out))


def _extrapolated(fitted: Any, ds: xr.Dataset, curves: xr.Dataset) -> xr.Variable:
    """1 at times before a subject's first value or after its last, and otherwise 0."""
    times, fits, like = as_numbers(curves["time"].values), fitted._fits, curves["estimate"]
    blocks = fitted._blocks(ds, len(fits) * len(times))
    found = blocks.per_subject(partial(extrapolated, fits, times, times), len(fits) * len(times))
    own = xr.Variable(like.dims, found.reshape(like.shape).astype(np.int8))
    return own.chunk(like.chunksizes) if like.chunks else own


def effects(
    model: str,
    out: str,
    overwrite: bool,
    level: float,
    simultaneous: bool,
    times: str | None = None,
) -> str:
    check_outputs([model], {}, overwrite, out)
    return given_out(model_at(model).effects(times_in(times), level, simultaneous), out, overwrite)


def contrast(
    model: str,
    given: Sequence[str],
    reference: Sequence[str],
    outside: str,
    level: float,
    overwrite: bool,
    times: str | None = None,
    since: str | None = None,
    out: str | None = None,
) -> str:
    check_outputs([model], {}, overwrite, out)
    fitted = model_at(model)
    groups = group_of(fitted, given), group_of(fitted, reference)
    found = fitted.contrast(
        *groups, times_in(times), since and parsed(since), level, outside=outside
    )
    return given_out(with_scale(found), out, overwrite)


def mean(
    model: str,
    outside: str,
    level: float,
    overwrite: bool,
    sources: Sequence[str] = (),
    given: Sequence[str] = (),
    by: str | None = None,
    times: str | None = None,
    out: str | None = None,
    plot: str | None = None,
    value: str | None = None,
    **reading: Any,
) -> str:
    if (sources and not plot) or (plot and given):
        raise SoapError("Sources are only for --plot, which takes --by and not --given.")
    check_outputs([model, *sources], reading, overwrite, out, plot=plot)
    fitted = model_at(model)
    at, group = times_in(times) or fitted._visits(), group_of(fitted, given)
    if by is None:
        found = fitted.mean(at, given=group, level=level, outside=outside)
    else:
        levels = pd.Index(fitted._factor(by).levels, object, name="group")
        found = xr.concat(
            [
                fitted.mean(at, given=group | {by: each}, level=level, outside=outside)
                for each in levels
            ],
            levels,
        )
    said = given_out(with_scale(found), out, overwrite)
    if plot:
        ds = cohort_for(fitted, sources, value, reading, False)[0] if sources else None
        save_plot(lambda: fitted.plot.means(ds, by, level=level), plot, overwrite)
    return lines(said, wrote(plot))


def covariate_tests(model: str, overwrite: bool, out: str | None = None) -> str:
    check_outputs([model], {}, overwrite, out)
    fitted = model_at(model)
    found = fitted._scaled(fitted.tests().to_xarray(), transformed=True)
    return given_out(with_scale(found), out, overwrite)


def _visits(path: str, fitted: Any, ds: xr.Dataset, reading: dict[str, Any]) -> pd.DataFrame:
    wanted = _OF_VISITS | ({"time_unit"} if "source_time_unit" in reading else set())
    varying = {each.name: each.levels for each in fitted._fitted.design.varying}
    visits = read_visits(path, varying, **{name: reading[name] for name in wanted & set(reading)})
    if subject_ids(ds).dtype.kind not in "iuf":  # these rows alone may all look like numbers
        visits["subject"] = visits["subject"].astype(str)
    if "origin" in ds.variables and ds["origin"].dtype.kind == "f":  # as the cohort's table had it
        visits["time"] -= ds["origin"].to_series().reindex(visits["subject"]).to_numpy()
    return visits


def info(sources: Sequence[str], value: str | None = None, **reading: Any) -> str:
    if len(sources) == 1 and is_store(sources[0]):
        import zarr

        try:
            is_model = "soapxr_model" in zarr.open_group(sources[0], mode="r").attrs
        except ValueError as error:
            raise SoapError(f"Cannot open {sources[0]}: {error}") from error
        if is_model:
            model = load_model(sources[0])
            return with_selection(model)
    reading = take_reading(reading)
    ds = cohort_from(sources, value, reading)
    check_layout(ds)
    names = reading.get("variables") or (
        [value] if value and not is_long(reading) else measured(ds)
    )
    table = pd.concat([ds.soap.describe(name) for name in names], axis=1)
    return f"{account(ds)}\n{table.to_string()}".lstrip()
