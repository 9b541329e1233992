"""The subcommands that take a model and a cohort further. Each returns the text to print."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._api.model import Survival, load_model
from soapxr._cli.applying import account, cohort_for, for_fitting, model_at, times_in
from soapxr._cli.export import check_output, export, export_tables
from soapxr._cli.outputs import (
    check_outputs,
    given_out,
    lines,
    save_plot,
    write_report,
    wrote,
)
from soapxr._cli.sources import is_store, parsed
from soapxr._cli.wording import described
from soapxr._cohort.columns import SUBJECTS_PER_CHUNK
from soapxr._cohort.select import to_dataframe
from soapxr._cohort.timescale import NANOSECONDS
from soapxr._errors import SoapError
from soapxr._input.spec import as_list
from soapxr._report import repeating

_RESIDUALS = ("subject", "time", "fitted", "residual", "standardised", "weight", "gross")


def summarise(
    model: str,
    sources: Sequence[str],
    overwrite: bool,
    level: float,
    outside: str,
    out: str | None = None,
    between: Sequence[str] = (),
    thresholds: Sequence[str] = (),
    statistics: Sequence[str] = (),
    value: str | None = None,
    **reading: Any,
) -> str:
    check_outputs([model, *sources], reading, overwrite, out)
    fitted = model_at(model)
    ds = cohort_for(fitted, sources, value, reading, False)[0]
    pairs = [each.rpartition("=") for each in thresholds]
    threshold = {name or fitted._fitted.variable: parsed(text) for name, _, text in pairs}
    if len(threshold) < len(pairs) or (
        len(fitted._fits) > 1 and not all(name for name, *_ in pairs)
    ):
        raise SoapError(
            "Give one --threshold, or for a multivariate model one NAME=VALUE for each."
        )
    domain = fitted.domain
    ends = [domain[k] if text.lower() == "none" else parsed(text) for k, text in enumerate(between)]
    window, options = tuple(ends) or None, {"statistics": statistics or None}
    found = fitted.summarise(ds, window, threshold or None, level, outside=outside, **options)
    said = f"The window is {found.attrs['window']}. See --between."
    return lines(account(ds), said, given_out(found, out, overwrite))


def residuals(
    model: str,
    sources: Sequence[str],
    out: str,
    overwrite: bool,
    excluded: bool,
    outside: str,
    value: str | None = None,
    **reading: Any,
) -> str:
    check_outputs([model, *sources], reading, overwrite, out)
    if check_output(out, overwrite) == ".zarr":
        raise SoapError("--out must end in .csv or .parquet, as residuals are a table of values.")
    fitted, counts = model_at(model), np.zeros(2, int)
    ds = cohort_for(fitted, sources, value, reading, False)[0]
    names = list(fitted._whole.variables)

    def tables() -> Iterator[pd.DataFrame]:
        for low in range(0, ds.sizes["subject"], step := SUBJECTS_PER_CHUNK // 8):
            part = ds.soap.select(ds.get_index("subject")[low : low + step]).compute()
            for name in names:
                checks = (fitted[name] if len(names) > 1 else fitted).residuals(
                    part, outside=outside
                )
                table = (
                    to_dataframe(checks)
                    .reindex(columns=[*_RESIDUALS, "censored"])
                    .fillna({"censored": 0})
                )
                table.insert(2, "value", part[name].values.astype(float))
                table.insert(1, "variable", name)
                table, left_out = (
                    table[table["value"].notna()],
                    table["gross"] | (table["weight"] == 0),
                )
                counts[:] += len(table), left_out.sum()
                yield table[left_out[table.index]] if excluded else table

    export_tables(tables(), out, overwrite)
    return lines(account(ds), f"Of {counts[0]:,} values, {counts[1]:,} are excluded.", wrote(out))


def validate(
    model: str,
    sources: Sequence[str],
    overwrite: bool,
    folds: int,
    seed: int,
    holdout: str,
    level: float,
    out: str | None = None,
    landmarks: str | None = None,
    horizon: float | None = None,
    plot: str | None = None,
    value: str | None = None,
    **reading: Any,
) -> str:
    check_outputs([model, *sources], reading, overwrite, out, plot=plot)
    saved, fitted = load_model(model), model_at(model)
    if isinstance(saved, Survival) != (landmarks is not None) or (landmarks is None) != (
        horizon is None
    ):
        raise SoapError("A survival model, and no other, takes both --landmarks and --horizon.")
    if not isinstance(saved, Survival):
        if plot:
            raise SoapError("--plot draws the calibration of a survival model.")
        ds = cohort_for(fitted, sources, value, reading, False, for_fitting(fitted))[0]
        scores = repeating.held_out(
            fitted._whole, fitted._as_fitted(ds), seed, holdout, folds, level, 20_000
        )
        kept = [each.drop_dims("subject") for each in scores.values()]
        found = xr.concat(kept, pd.Index(scores, object, name="variable"))
        return lines(account(ds), given_out(found, out, overwrite))
    outcome = saved._joint.outcome
    times = [outcome.time, *as_list(outcome.entry)]
    ds = _with_events(
        fitted, sources, value, reading, times, [outcome.event, *outcome.design.names]
    )
    found = saved.cross_validate(ds, times_in(landmarks), horizon, folds=folds, seed=seed)
    said = lines(account(ds), given_out(found.drop_dims("group"), out, overwrite))
    if plot:
        save_plot(lambda: saved.plot.calibration(found), plot, overwrite)
    return lines(said, wrote(plot))


def survival(
    model: str,
    sources: Sequence[str],
    overwrite: bool,
    slope: bool,
    individuals: bool,
    command: str,
    event_time: str | None = None,
    event: str | None = None,
    entry: str | None = None,
    covariates: Sequence[str] = (),
    out: str | None = None,
    ratios: str | None = None,
    risks: str | None = None,
    landmark: str | None = None,
    horizon: float | None = None,
    level: float | None = None,
    report: str | None = None,
    value: str | None = None,
    **reading: Any,
) -> str:
    check_outputs([model, *sources], reading, overwrite, ratios, risks, model=out, report=report)
    if len({risks is None, landmark is None, horizon is None}) > 1:
        raise SoapError("--risks, --landmark and --horizon go together.")
    saved, fitted = load_model(model), model_at(model)
    if event_time and event:
        columns = [event, *covariates, *for_fitting(fitted)]
        ds = _with_events(fitted, sources, value, reading, [event_time, *as_list(entry)], columns)
        saved = fitted.survival(ds, event_time, event, covariates, entry, slope)
    elif isinstance(saved, Survival) and not (event_time or event or entry or covariates or slope):
        outcome = saved._joint.outcome
        times = as_list(outcome.entry if saved._scale.calendar else None)
        ds = _with_events(fitted, sources, value, reading, times, outcome.design.for_results.names)
    else:
        raise SoapError("Give --event-time and --event, unless MODEL is a saved survival model.")
    if out:
        saved.save(out, overwrite=overwrite)
    if ratios:
        export_tables(
            iter([saved.hazard_ratios(level or 0.95).assign(level=level or 0.95).reset_index()]),
            ratios,
            overwrite,
        )
    if risks:
        export(saved.risk(ds, parsed(landmark or ""), horizon, level), risks, overwrite)
    if report:
        write_report(fitted, ds, report, overwrite, individuals, 0, command, survival=saved)
    return lines(account(ds), described(saved), wrote(out, ratios, risks, report))


def _with_events(
    fitted: Any,
    sources: Sequence[str],
    value: str | None,
    reading: dict[str, Any],
    times: list[str],
    others: list[str],
) -> xr.Dataset:
    """A table's event times are in the unit, and from the origin, of its other times."""
    ds = cohort_for(fitted, sources, value, reading, False, [*times, *others])[0]
    unit, source = ds["time"].attrs.get("time_unit"), ds["time"].attrs.get("source_time_unit")
    for name in () if is_store(sources[0]) else (n for n in times if ds[n].dtype.kind in "fiu"):
        own = ds[name] * (NANOSECONDS[source] / NANOSECONDS[str(unit)] if source else 1)
        ds[name] = (
            own - ds["origin"]
            if "origin" in ds.variables and ds["origin"].dtype.kind == "f"
            else own
        )
    return ds
