"""What each subcommand does. Each returns the text to print."""

import os
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from soapxr._api.model import JointModel, load_model
from soapxr._cli.export import check_output, export
from soapxr._cohort.layout import check_layout, measured, subject_ids
from soapxr._errors import SoapError, require
from soapxr._input.files.streams import is_store
from soapxr._input.readers.ingest import ingest as ingest_tables
from soapxr._input.readers.tables import read_table, read_visits
from soapxr._input.spec import ReadOptions, as_list
from soapxr._storage import check_target, replacing

_READING = ("subject", "time", *ReadOptions.__annotations__)
_FLAGS = {
    "overwrite=True": "--overwrite",
    "robust=False": "--no-robust",
    "simultaneous=True needs a level": "--simultaneous needs a --level",
    "fit(covariates=[...])": "fit --covariate",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "Name the variable to use": "Pass --value",
}
_OPTIONS = "on_invalid|date_format|time_unit|n_components|n_basis|max_passes"


def with_flags(message: str) -> str:
    """The library's advice in the command line's spelling."""
    for keyword, flag in _FLAGS.items():
        message = message.replace(keyword, flag)
    message = re.sub(
        r"(?<=[ (])(decimal|on_invalid|date_format|outside|transform)=", r"--\1 ", message
    )
    message = re.sub(r"bounds=\((\S+), (\S+)\)", r"--bounds \1 \2", message)
    message = re.sub(r"(?<=[Pp]ass )(timezone|encoding|sheet)\b", r"--\1", message)
    return re.sub(
        rf"(?<!\S)(?:--)?({_OPTIONS})\b", lambda m: "--" + m[1].replace("_", "-"), message
    )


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


def _take_reading(options: dict[str, Any]) -> dict[str, Any]:
    return {name: options.pop(name) for name in _READING if name in options}


def _open_store(path: str) -> xr.Dataset:
    try:
        ds: xr.Dataset = xr.open_zarr(path if "://" in path else os.path.abspath(path))
    except Exception as error:
        raise SoapError(f"Cannot open {path} as a cohort: {error}") from error
    return ds


def _cohort(
    sources: Sequence[str], values: Any, reading: dict[str, Any], covariates: Sequence[str] = ()
) -> xr.Dataset:
    if not any(map(is_store, sources)):
        return read_table(sources, values=values or "value", covariates=covariates, **reading)
    if len(sources) > 1:
        raise SoapError("Give one cohort store, or only tables.")
    if unused := set(reading) - {"subject", "time"}:
        raise SoapError(
            f"A store is already read, so --{min(unused).replace('_', '-')} cannot apply."
        )
    return _open_store(sources[0])


def _account(ds: xr.Dataset) -> str:
    counts = {name: n for name, n in ds.attrs.items() if name.startswith(("rows_", "cells_"))}
    return ", ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in counts.items())


def _parsed(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text.strip()


def ingest(sources: Sequence[str], out: str, **options: Any) -> str:
    ds = ingest_tables(sources, out, **options)
    return f"Wrote {ds.sizes['subject']:,} subjects to {out} ({_account(ds)})"


def fit(
    sources: Sequence[str],
    out: str,
    overwrite: bool,
    values: Sequence[str] = (),
    plot: str | None = None,
    **options: Any,
) -> str:
    _check_apart(out, sources)
    check_target(out, overwrite, "model")  # now, not after an hour's fit
    if plot:
        require("matplotlib", "plot").use("Agg")
        check_target(plot, overwrite, "plot", store=False)
        if Path(plot).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
            raise SoapError(f"--plot must end in .png, .pdf, .svg or .jpg, not {plot!r}.")
    columns = dict.fromkeys([*options.get("covariates", ()), *as_list(options.get("weights"))])
    ds = _cohort(sources, values, _take_reading(options), list(columns))
    for name in {"n_components", "n_basis", "smoothing"} & set(options):
        parts = [_parsed(part) for part in options[name].split(",")]
        options[name] = parts[0] if len(parts) == 1 else parts
    if "domain" in options:
        options["domain"] = tuple(map(_parsed, options["domain"]))
    if "bounds" in options:
        ends = options["bounds"]
        options["bounds"] = tuple(None if end.lower() == "none" else _parsed(end) for end in ends)
    model = ds.soap.fit(list(values) if len(values) > 1 else next(iter(values), None), **options)
    model.save(out, overwrite=overwrite)
    if plot:
        with replacing(plot, overwrite, "plot", store=False) as draft:
            model.plot.summary(ds).flat[0].figure.savefig(draft, dpi=110)
    return f"{_account(ds)}\n{model!r}\nWrote {out}{f' and {plot}' if plot else ''}".lstrip()


def predict(
    model: str,
    sources: Sequence[str],
    out: str,
    overwrite: bool,
    scores: bool,
    serial: bool,
    simultaneous: bool,
    outside: str,
    at: str | None = None,
    times: str | None = None,
    level: float | None = None,
    value: str | None = None,
    **reading: Any,
) -> str:
    if scores + (at is not None) + (times is not None) > 1 or (scores and level is not None):
        raise SoapError("Give only one of --at, --times and --scores; scores take no --level.")
    if (serial or simultaneous) and (scores or at is not None):
        raise SoapError("--serial and --simultaneous are for trajectories, not --at or --scores.")
    _check_apart(out, [model, *sources, *([at] if at else [])])
    check_output(out, overwrite)
    fitted = load_model(model)
    fits = fitted._fits if isinstance(fitted, JointModel) else [fitted._fitted]
    names, scale = [each.variable for each in fits], fits[0].time_scale
    if value is not None and len(names) > 1:
        raise SoapError("A joint model reads its own variables, so --value cannot apply.")
    if is_store(sources[0]):
        ds = _cohort(sources, value, {})
    else:
        remembered = {"origin": scale.origin, "time_unit": scale.unit}
        ds = _cohort(sources, value or names, remembered | reading, fitted.covariates)
    if value not in (None, names[0]) and value in ds:
        ds = ds.assign({names[0]: ds[value]})
    if scores:
        result = fitted.scores(ds, outside=outside).to_dataset(name="score")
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
    export(load_model(model).effects(_times(times), level, simultaneous), out, overwrite)
    return f"Wrote {out}"


def _times(text: str | None) -> list[Any] | None:
    return None if text is None else [_parsed(time) for time in text.split(",")]


def _visits(path: str, ds: xr.Dataset, reading: dict[str, Any]) -> pd.DataFrame:
    visits = read_visits(path, **{name: v for name, v in reading.items() if name != "origin"})
    if subject_ids(ds).dtype.kind not in "iuf":  # these rows alone may all look like numbers
        visits["subject"] = visits["subject"].astype(str)
    if "origin" in ds.variables and ds["origin"].dtype.kind == "f":  # as the cohort's table had it
        visits["time"] -= ds["origin"].to_series().reindex(visits["subject"]).to_numpy()
    return visits


def _check_apart(out: str, inputs: Sequence[str]) -> None:
    if os.path.realpath(out) in map(os.path.realpath, inputs):
        raise SoapError(f"--out {out} is also an input. Choose another path.")


def info(sources: Sequence[str], value: str | None = None, **reading: Any) -> str:
    if len(sources) == 1 and is_store(sources[0]):
        import zarr

        try:
            is_model = "soapxr_model" in zarr.open_group(sources[0], mode="r").attrs
        except ValueError as error:
            raise SoapError(f"Cannot open {sources[0]}: {error}") from error
        if is_model:
            model = load_model(sources[0])
            if isinstance(model, JointModel):
                return repr(model)
            compared = model.selection.to_string(index=False, na_rep="")
            return f"{model!r}\n\n{compared}" if len(model.selection) else repr(model)
    ds = _cohort(sources, value, reading)
    check_layout(ds)
    table = pd.concat(
        [ds.soap.describe(name) for name in ([value] if value else measured(ds))], axis=1
    )
    return f"{_account(ds)}\n{table.to_string()}".lstrip()
