"""The subcommands that start from tables or a cohort store."""

from collections.abc import Sequence
from typing import Any

import click
import pandas as pd
import xarray as xr
from click import option

from soapxr import _types
from soapxr._api.model import load_model
from soapxr._cli import options
from soapxr._cli.job import Job, subcommand
from soapxr._cli.options import MODEL, PLOT, choice, repeatable
from soapxr._cli.sources import STUDY, Flags, account, cohort_from, ends, is_long, made_by, parsed
from soapxr._cli.wording import described, with_selection
from soapxr._cohort.layout import check_layout, measured
from soapxr._covariates.formula import read_formula
from soapxr._errors import SoapError, listing
from soapxr._input.readers.listing import list_variables
from soapxr._input.rows.choice import variable_name
from soapxr._input.spec import as_list
from soapxr._storage.place import Place


@subcommand
@repeatable("--value", "values", help="A measured column.")
@options.covariates
@option("--out", required=True, help="The cohort store to write.")
@options.overwriting
@options.sources
def ingest(job: Job) -> str:
    """Write tables of any size to a Zarr cohort."""
    flags = job.flags
    if not (flags.values or flags.standard):
        raise click.UsageError("Missing option '--value'.")
    writing = {"store": flags.out, "overwrite": flags.overwrite}
    varying = {
        name.casefold() for name in (*job.reading.get("time_varying", ()), *made_by(job.reading))
    }
    named = [name for name in named_in(flags.formula) if name.casefold() not in varying]
    columns = list(dict.fromkeys([*flags.covariates, *named]))
    ds = cohort_from(flags.sources, flags.values, job.reading, columns, **writing)
    return f"Wrote {ds.sizes['subject']:,} subjects to {flags.out} ({account(ds)})"


@subcommand
@option("--value", default="value", help="The column of results.")
@options.sources
def variables(job: Job) -> str:
    """List the tests of a long table, with their units, counts and ranges."""
    sources = job.flags.sources
    reading = {name: each for name, each in job.reading.items() if name not in ("time", *STUDY)}
    table = list_variables(
        sources[0] if len(sources) == 1 else sources, values=job.flags.value, **reading
    )
    return str(table.to_string(index=False, na_rep="", float_format="{:g}".format))


@subcommand
@option("--value", help="The column or variable to describe.")
@options.sources
def info(job: Job) -> str:
    """Describe a model, a cohort store or tables."""
    sources, value, reading = job.flags.sources, job.flags.value, job.reading
    if len(sources) == 1 and _is_model(sources[0]):
        return with_selection(load_model(sources[0]))
    ds = cohort_from(sources, value, reading)
    check_layout(ds)
    job.account, named = account(ds), [value] if value and not is_long(reading) else measured(ds)
    table = pd.concat([ds.soap.describe(n) for n in reading.get("variables") or named], axis=1)
    return str(table.to_string())


def _is_model(path: str) -> bool:
    import zarr

    try:
        return Place.of(path).is_store() and "soapxr_model" in zarr.open_group(path, mode="r").attrs
    except ValueError as error:
        raise SoapError(f"Cannot open {path}: {error}") from error


@subcommand
@repeatable("--value", "values", help="What to fit; several give a multivariate fit.")
@options.covariates
@option("--weights", help="A per-subject column of sampling weights.")
@option("--cluster", help="A per-subject column of sites, hospitals or families.")
@repeatable(
    "--variance",
    "variance",
    help="A covariate whose groups get their own variances; or auto (the default), or pooled.",
)
@option(
    "--missing-covariates",
    type=choice(_types.MissingCovariates),
    help="Stop at subjects that lack a covariate (the default), or drop and count them.",
)
@option("--out", type=MODEL, help="The model store to write.")
@repeatable(
    "--family", "families", metavar="[NAME=]FAMILY", help="normal, binary, ordinal or count."
)
@repeatable("--exposure", "exposures", metavar="[NAME=]COLUMN", help="A count's time at risk.")
@option("--method", type=choice(_types.Method), help="The estimator.  [default: shrinkage]")
@option("--n-components", help="A number, auto (the default) or aic.")
@option("--max-components", type=int, help="The most that auto tries.  [default: 8]")
@option("--smoothing", help="Numbers separated by commas, auto (the default) or cv.")
@option("--n-basis", help="A number or auto (the default).")
@option("--domain", nargs=2, metavar="START END", help="The times to cover.")
@option("--robust/--no-robust", default=None, help="Exclude outliers.  [default: robust]")
@option("--transform", type=choice(_types.TransformName), help="The scale to fit on.")
@option(
    "--bounds", nargs=2, metavar="LOW HIGH", help="Limits of possible values; 'none' for no limit."
)
@option(
    "--detection-limits",
    nargs=2,
    metavar="LOW HIGH",
    help="Values at or beyond these are censored; 'none' for no limit.",
)
@option("--seed", type=int, help="Seed of the sample used for model selection.")
@option("--max-passes", type=int, help="Stop after this many passes over the data.")
@options.resumable
@option("--plot", type=PLOT, help="Also write a summary page (.png, .pdf or .svg).")
@options.reported
@repeatable("--label", "labels", metavar="[NAME=]TEXT", help="A variable's name in plots.")
@repeatable(
    "--value-unit", "value_units", metavar="[NAME=]UNIT", help="A variable's unit, for plots."
)
@options.overwriting
@options.sources
def fit(job: Job) -> str:
    """Fit a model to tables or a cohort store.

    \b
    soapxr fit visits.csv --subject id --time visit --value cd4 --out model.zarr
    """
    flags, reading = job.flags, job.reading
    if not (flags.out or flags.plot or flags.report):
        raise click.UsageError("Missing option '--out', '--plot' or '--report'.")
    settings = job.given("weights", "cluster", "missing_covariates", "method", "max_components")
    settings |= job.given("robust", "transform", "seed", "max_passes", "checkpoint")
    for name, text in job.given("n_components", "n_basis", "smoothing").items():
        parts = [parsed(part) for part in text.split(",")]
        settings[name] = parts[0] if len(parts) == 1 else parts
    settings |= {name: ends(both) for name, both in job.given("bounds", "detection_limits").items()}
    if len(flags.variance):
        settings["variance"] = flags.variance[0] if len(flags.variance) == 1 else flags.variance
    values = list(reading.get("variables", () if is_long(reading) else flags.values))
    for key, entries in {"family": flags.families, "exposure": flags.exposures}.items():
        settings |= {key: _by_variable(key, entries, values)} if entries else {}
    if flags.domain:
        settings["domain"] = tuple(map(parsed, flags.domain))
    if flags.formula is not None:
        if flags.covariates:
            raise SoapError("Give either --covariate or --formula. A formula's + adds a covariate.")
        settings["formula"], covariates = flags.formula, named_in(flags.formula)
    elif covariates := _covariates(flags.covariates, reading, [flags.cluster, *values]):
        settings["covariates"] = covariates

    columns = dict.fromkeys([*covariates, *as_list(flags.weights), *as_list(flags.cluster)])
    exposures = [entry.rpartition("=")[2] for entry in flags.exposures]
    ds = cohort_from(flags.sources, flags.values, reading, list(columns), exposures)
    job.account = account(ds)
    _label(ds, values, "long_name", flags.labels)
    _label(ds, values, "units", flags.value_units)
    if not values and is_long(reading) and len(measured(ds)) > 1:
        raise SoapError(f"Choose what to fit with --variables, among {listing(measured(ds), 40)}.")
    model = ds.soap.fit(values if len(values) > 1 else next(iter(values), None), **settings)
    job.save(model)
    job.plot(lambda: model.plot.summary(ds))
    job.report(model, ds)
    return described(model)


def _by_variable(key: str, entries: Sequence[str], values: Sequence[str]) -> Any:
    """Each entry is NAME=VALUE, or there is one VALUE for all the variables."""
    given = {name: text for name, _, text in (entry.rpartition("=") for entry in entries)}
    if len(given) < len(entries) or (list(given) != [""] and set(given) - set(values)):
        raise SoapError(f"Give one --{key}, or NAME=VALUE for names among {listing(values)}.")
    return given if len(values) > 1 and "" not in given else next(iter(given.values()))


def _label(ds: xr.Dataset, values: Sequence[str], key: str, entries: Sequence[str]) -> None:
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


def named_in(formula: str | None) -> list[str]:
    """The columns to read. The fit explains why time is not one."""
    return [] if formula is None else [x for x in read_formula(formula).names if x != "time"]


def _covariates(given: Sequence[str], reading: Flags, others: list[Any]) -> list[str]:
    """By their names in the cohort. --time-varying and --category name covariates too."""
    named = {name.casefold() for name in given}
    given = [*given, *(n for n in reading.get("time_varying", ()) if n.casefold() not in named)]
    known = {name.casefold() for name in [*given, *filter(None, others)]}
    names = [*given, *(n for n in reading.get("categories", ()) if n.casefold() not in known)]
    return list(map(variable_name, names)) if reading.get("standard") in ("meds", "fhir") else names
