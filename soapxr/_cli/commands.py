"""What each subcommand does. Each returns the text to print."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._api.model import SoapModel, Subgroups, load_model
from soapxr._cli.export import as_text, check_output, export
from soapxr._cli.sources import cohort_from, ends, is_long, is_store, parsed, take_reading
from soapxr._cli.wording import with_flags
from soapxr._cohort.layout import check_layout, measured, row_counts, subject_ids
from soapxr._cohort.timescale import TimeScale
from soapxr._errors import SoapError, listing
from soapxr._input.readers.listing import list_variables
from soapxr._input.readers.tables import read_visits
from soapxr._input.rows.choice import variable_name
from soapxr._input.spec import as_list
from soapxr._report import summary
from soapxr._storage.replacing import check_target, replacing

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


def _account(ds: xr.Dataset) -> str:
    counts = row_counts(ds)
    return ", ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in counts.items())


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
    return f"Wrote {ds.sizes['subject']:,} subjects to {out} ({_account(ds)})"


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
    **options: Any,
) -> str:
    outputs = {
        kind: path for kind, path in [("model", out), ("plot", plot), ("report", report)] if path
    }
    inputs = [*sources, *as_list(options.get("subject_table")), *as_list(options.get("person"))]
    for kind, path in outputs.items():  # now, not after an hour's fit
        _check_apart(path, [*inputs, *(other for k, other in outputs.items() if k != kind)])
        check_target(path, overwrite, kind, store=kind == "model")
    _check_plot(plot)
    reading = take_reading(options)
    if covariates := _covariates(options.get("covariates", ()), reading, options.get("cluster")):
        options["covariates"] = covariates
    columns = dict.fromkeys(
        [*covariates, *as_list(options.get("weights")), *as_list(options.get("cluster"))]
    )
    ds = cohort_from(sources, values, reading, list(columns))
    values = list(reading.get("variables", () if is_long(reading) else values))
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
        _save_plot(lambda: model.plot.summary(ds), plot, overwrite)
    if report:
        from soapxr._report.page import render

        page = render(model, ds, individuals, None, options.get("seed", 0), command)
        with replacing(report, overwrite, "report", store=False) as draft, draft.open("wb") as file:
            file.write(page)
    return f"{_account(ds)}\n{model!r}\nWrote {' and '.join(outputs.values())}".lstrip()


def _covariates(given: Sequence[str], reading: dict[str, Any], cluster: str | None) -> list[str]:
    """By their names in the cohort. --time-varying and --category name covariates too."""
    named = {name.casefold() for name in given}
    given = [*given, *(n for n in reading.get("time_varying", ()) if n.casefold() not in named)]
    known = {name.casefold() for name in [*given, *as_list(cluster)]}
    names = [*given, *(n for n in reading.get("categories", ()) if n.casefold() not in known)]
    return list(map(variable_name, names)) if reading.get("standard") == "meds" else names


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
    _check_apart(out, [model, *sources, *([at] if at else [])])
    check_output(out, overwrite)
    fitted = _model_at(model)
    ds, reading = _cohort_for(fitted, sources, value, reading, bool(at))
    if scores:
        result = fitted.scores(ds, outside=outside).to_dataset(name="score", promote_attrs=True)
    elif at is not None:
        result = fitted.predict(ds, _visits(at, ds, reading), level, outside=outside)
    else:
        result = fitted.trajectories(
            ds,
            _times(times),
            level=level,
            serial=serial,
            simultaneous=simultaneous,
            outside=outside,
        )
    # Without a transform there is one scale, and programs may rely on the columns being numbers.
    if any(each.row_filter.transform.name for each in fitted._fits):
        result = _with_scale(result)
    export(result, out, overwrite)
    return f"{_account(ds)}\nWrote {out}".lstrip()


def effects(
    model: str,
    out: str,
    overwrite: bool,
    level: float,
    simultaneous: bool,
    times: str | None = None,
) -> str:
    _check_apart(out, [model])
    export(_model_at(model).effects(_times(times), level, simultaneous), out, overwrite)
    return f"Wrote {out}"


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
    fitted = _model_at(model)
    groups = _group(fitted, given), _group(fitted, reference)
    found = fitted.contrast(*groups, _times(times), since and parsed(since), level, outside=outside)
    return _given_out(found, model, out, overwrite)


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
    if plot:
        _check_plot(plot)
        _check_apart(plot, [model, *sources, *as_list(out)])
        check_target(plot, overwrite, "plot", store=False)
    fitted = _model_at(model)
    at, group = _times(times) or fitted._visits(), _group(fitted, given)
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
    said = _given_out(found, model, out, overwrite)
    if plot:
        ds = _cohort_for(fitted, sources, value, reading, False)[0] if sources else None
        _save_plot(lambda: fitted.plot.means(ds, by, level=level), plot, overwrite)
    return f"{said}\nWrote {plot}" if plot else said


def covariate_tests(model: str, overwrite: bool, out: str | None = None) -> str:
    fitted = _model_at(model)
    found = fitted._scaled(fitted.tests().to_xarray(), transformed=True)
    return _given_out(found, model, out, overwrite)


def _group(fitted: Any, entries: Sequence[str]) -> dict[str, Any]:
    """Each is COVARIATE=VALUE. A level such as 007 stays text."""
    factors, group = [each.name for each in fitted._fitted.design.covariates if each.levels], {}
    for name, found, text in (entry.partition("=") for entry in entries):
        if not found or name in group:
            raise SoapError(f"A group is COVARIATE=VALUE, once for each covariate, not {name!r}.")
        group[name] = text if name in factors else parsed(text)
    return group


def _with_scale(result: xr.Dataset) -> xr.Dataset:
    return result if "scale" in result.coords else result.assign_coords(scale=result.attrs["scale"])


def _given_out(result: xr.Dataset, model: str, out: str | None, overwrite: bool) -> str:
    result = _with_scale(result)
    if out is None:
        return as_text(result)
    _check_apart(out, [model])
    export(result, out, overwrite)
    return f"Wrote {out}"


def _check_plot(path: str | None) -> None:
    if path and Path(path).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise SoapError(f"--plot must end in .png, .pdf, .svg or .jpg, not {path!r}.")


def _save_plot(draw: Callable[[], Any], path: str, overwrite: bool) -> None:
    import matplotlib

    matplotlib.use("Agg")
    with replacing(path, overwrite, "plot", store=False) as draft, draft.open("wb") as file:
        np.ravel(draw())[0].figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=110)


def _cohort_for(
    fitted: Any,
    sources: Sequence[str],
    value: str | None,
    reading: dict[str, Any],
    more_tables: bool,
    more_columns: Sequence[str] = (),
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Read as the model needs it; and the readers' options."""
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
        covariates = list(dict.fromkeys([*fitted.covariates, *more_columns]))
        ds = cohort_from(sources, columns, remembered | reading, covariates)
    if value not in (None, names[0]) and value in ds and not is_long(reading):
        ds = ds.assign({names[0]: ds[value]})
    return ds, reading


def _model_at(path: str) -> Any:
    found = load_model(path)
    return found.model if isinstance(found, Subgroups) else found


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


def _times(text: str | None) -> list[Any] | None:
    return None if text is None else [parsed(time) for time in text.split(",")]


def _visits(path: str, ds: xr.Dataset, reading: dict[str, Any]) -> pd.DataFrame:
    wanted = _OF_VISITS | ({"time_unit"} if "source_time_unit" in reading else set())
    visits = read_visits(path, **{name: v for name, v in reading.items() if name in wanted})
    if subject_ids(ds).dtype.kind not in "iuf":  # these rows alone may all look like numbers
        visits["subject"] = visits["subject"].astype(str)
    if "origin" in ds.variables and ds["origin"].dtype.kind == "f":  # as the cohort's table had it
        visits["time"] -= ds["origin"].to_series().reindex(visits["subject"]).to_numpy()
    return visits


def _check_apart(out: str, inputs: Sequence[str]) -> None:
    if os.path.realpath(out) in map(os.path.realpath, inputs):
        raise SoapError(f"{out} is also an input, or another output. Choose another path.")


def described(groups: Subgroups) -> str:
    title, facts = summary.of_classes(groups)
    text = summary.as_text(title, [(name, with_flags(fact)) for name, fact in facts])
    return f"{text}\n\n{groups.selection.to_string(index=False, float_format='{:.6g}'.format)}"


def info(sources: Sequence[str], value: str | None = None, **reading: Any) -> str:
    if len(sources) == 1 and is_store(sources[0]):
        import zarr

        try:
            is_model = "soapxr_model" in zarr.open_group(sources[0], mode="r").attrs
        except ValueError as error:
            raise SoapError(f"Cannot open {sources[0]}: {error}") from error
        if is_model:
            model = load_model(sources[0])
            if isinstance(model, Subgroups):
                return described(model)
            if not isinstance(model, SoapModel):
                return repr(model)
            compared = model.selection.to_string(index=False, na_rep="")
            return f"{model!r}\n\n{compared}" if len(model.selection) else repr(model)
    reading = take_reading(reading)
    ds = cohort_from(sources, value, reading)
    check_layout(ds)
    names = reading.get("variables") or (
        [value] if value and not is_long(reading) else measured(ds)
    )
    table = pd.concat([ds.soap.describe(name) for name in names], axis=1)
    return f"{_account(ds)}\n{table.to_string()}".lstrip()
