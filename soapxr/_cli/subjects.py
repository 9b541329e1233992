"""The subcommands that give results for each subject."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from click import option

from soapxr._cli import options
from soapxr._cli.export import check_output, export_tables, with_scale
from soapxr._cli.job import Job, subcommand
from soapxr._cli.options import INPUT, TABLE, repeatable
from soapxr._cli.sources import Flags, ends, on_scale, parsed
from soapxr._cohort.columns import SUBJECTS_PER_CHUNK
from soapxr._cohort.layout import subject_ids
from soapxr._cohort.select import to_dataframe
from soapxr._cohort.timescale import as_numbers
from soapxr._errors import SoapError
from soapxr._input.readers.visits import read_visits
from soapxr._prediction.summaries import extrapolated

_OF_VISITS = {"subject", "time", "source_time_unit", "timezone", "dayfirst", "decimal"}
_OF_VISITS |= {"date_format", "missing", "on_invalid", "encoding", "delimiter", "sheet"}
_OF_VISITS |= {"visit_times"}
_RESIDUALS = ("subject", "time", "fitted", "residual", "standardised", "weight", "gross")


@subcommand
@options.written
@option(
    "--at",
    type=INPUT,
    help="Predict measurements at this table's subjects and times. Columns of time-varying "
    "covariates replace their records.",
)
@option("--times", help="Give trajectories at these times, separated by commas.")
@option(
    "--serial/--no-serial",
    default=None,
    help="Give the best estimates, or scores times components.  [default: serial; for a "
    "model saved in formats 1 to 3, no-serial]",
)
@options.simultaneous
@option("--scores", is_flag=True, help="Give scores.")
@option(
    "--probabilities", is_flag=True, help="With --at, give those of a discrete variable's values."
)
@option("--level", type=float, help="Add intervals with this coverage, such as 0.9.")
@options.outside
@options.model_and_sources
def predict(job: Job) -> str:
    """Write trajectories (the default), predictions or scores for a cohort."""
    flags, scores, at = job.flags, job.flags.scores, job.flags.at
    if scores + len(job.given("at", "times")) > 1 or (scores and flags.level is not None):
        raise SoapError("Give only one of --at, --times and --scores; scores take no --level.")
    if (flags.serial is not None or flags.simultaneous) and (scores or at is not None):
        raise SoapError("--serial and --simultaneous are for trajectories, not --at or --scores.")
    if flags.probabilities and (at is None or flags.level is not None):
        raise SoapError("--probabilities needs --at, and takes no --level.")
    model, ds, settings = job.model, job.cohort(), job.given("level", "outside")
    if flags.probabilities:
        found = model.probabilities(ds, _visits(at, model, ds, job.reading), **settings)
        found = found.assign_coords(outcome=found.coords.get("label", found["outcome"]).values)
        return job.table(found.drop_vars("label", errors="ignore").to_dataset())
    if scores:
        result = model.scores(ds, **settings).to_dataset(name="score", promote_attrs=True)
    elif at is not None:
        result = model.predict(ds, _visits(at, model, ds, job.reading), **settings)
    else:
        settings |= job.given("serial", "simultaneous")
        result = model.trajectories(ds, job.times(flags.times), **settings)
        result.coords["extrapolated"] = _extrapolated(model, ds, result)
    # Without a transform there is one scale, and programs may rely on the columns being numbers.
    transformed = any(each.row_filter.transform.name for each in model._fits)
    return job.table(with_scale(result) if transformed else result)


def _extrapolated(fitted: Any, ds: xr.Dataset, curves: xr.Dataset) -> xr.Variable:
    """1 at times before a subject's first value or after its last, and otherwise 0."""
    times, fits, like = as_numbers(curves["time"].values), fitted._fits, curves["estimate"]
    blocks = fitted._blocks(ds, len(fits) * len(times))
    found = blocks.per_subject(partial(extrapolated, fits, times, times), len(fits) * len(times))
    own = xr.Variable(like.dims, found.reshape(like.shape).astype(np.int8))
    return own.chunk(like.chunksizes) if like.chunks else own


def _visits(path: str, fitted: Any, ds: xr.Dataset, reading: Flags) -> pd.DataFrame:
    reading = on_scale(reading, fitted._fitted.time_scale)
    wanted = _OF_VISITS | ({"time_unit"} if "source_time_unit" in reading else set())
    varying = {each.name: each.levels for each in fitted._fitted.design.varying}
    varying |= {f.family.exposure: None for f in fitted._fits if f.family and f.family.exposure}
    visits = read_visits(path, varying, **{name: reading[name] for name in wanted & set(reading)})
    if subject_ids(ds).dtype.kind not in "iuf":  # these rows alone may all look like numbers
        visits["subject"] = visits["subject"].astype(str)
    if "origin" in ds.variables and ds["origin"].dtype.kind == "f":  # as the cohort's table had it
        visits["time"] -= ds["origin"].to_series().reindex(visits["subject"]).to_numpy()
    return visits


@subcommand
@option(
    "--between",
    nargs=2,
    metavar="START END",
    help="The window of time.  [default: while half the subjects are followed]",
)
@repeatable("--threshold", metavar="[NAME=]VALUE", help="For the time above or below a value.")
@repeatable(
    "--statistic", "statistics", help="Such as slope, time_below, relative_change or noise."
)
@options.coverage
@options.outside
@options.printed
@options.model_and_sources
def summarise(job: Job) -> str:
    """Give each subject's mean, slope, extremes and time above a threshold.

    \b
    soapxr summarise model.zarr visits.csv --between 0 2 --threshold 1.2 --out summaries.csv
    """
    model, ds, between = job.model, job.cohort(), job.flags.between or ()
    pairs = [each.rpartition("=") for each in job.flags.threshold]
    threshold = {name or model._fitted.variable: parsed(text) for name, _, text in pairs}
    if len(threshold) < len(pairs) or (len(model._fits) > 1 and not all(n for n, *_ in pairs)):
        raise SoapError(
            "Give one --threshold, or for a multivariate model one NAME=VALUE for each."
        )
    window = tuple(model.domain[k] if end is None else end for k, end in enumerate(ends(between)))
    settings = job.given("level", "outside", "statistics")
    found = model.summarise(ds, window or None, threshold or None, **settings)
    said = f"The window is {found.attrs['window']}. See --between."
    if (scale := found.attrs.get("noise_scale", "original")) != "original":
        said += f" The noise is on the fitted scale ({scale})."
    return f"{said}\n{job.table(found)}".rstrip()


@subcommand
@option("--out", type=TABLE, required=True, help="The .csv or .parquet to write.")
@option("--excluded", is_flag=True, help="Write only the values that are excluded.")
@options.outside
@options.overwriting
@options.model_and_sources
def residuals(job: Job) -> str:
    """Write each value with its fitted value, its residuals and whether it is an outlier."""
    flags = job.flags
    if check_output(flags.out, flags.overwrite) == ".zarr":
        raise SoapError("--out must end in .csv or .parquet, as residuals are a table of values.")
    model, ds, counts = job.model, job.cohort(), np.zeros(2, int)
    names = list(model._whole.variables)

    def tables() -> Iterator[pd.DataFrame]:
        for low in range(0, ds.sizes["subject"], step := SUBJECTS_PER_CHUNK // 8):
            part = ds.soap.select(subject_ids(ds)[low : low + step]).compute()
            for name in names:
                own = model[name] if len(names) > 1 else model
                table = to_dataframe(own.residuals(part, outside=flags.outside))
                table = table.reindex(columns=[*_RESIDUALS, "censored"]).fillna({"censored": 0})
                table.insert(2, "value", part[name].values.astype(float))
                table.insert(1, "variable", name)
                table = table[table["value"].notna()]
                left_out = table["gross"] | (table["weight"] == 0)
                counts[:] += len(table), left_out.sum()
                yield table[left_out] if flags.excluded else table

    export_tables(tables(), flags.out, flags.overwrite)
    return f"Of {counts[0]:,} values, {counts[1]:,} are excluded."
