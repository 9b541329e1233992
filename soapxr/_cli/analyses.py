"""The subcommands that fit something further to a model and a cohort."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr
from click import option

from soapxr import _types
from soapxr._api.model import Survival
from soapxr._cli import options
from soapxr._cli.cohorts import named_in
from soapxr._cli.export import as_text, export, export_tables, with_scale
from soapxr._cli.job import Job, subcommand
from soapxr._cli.options import MODEL, PLOT, TABLE, choice, repeatable
from soapxr._cli.sources import is_store, parsed
from soapxr._cli.wording import described, with_selection
from soapxr._cohort.timescale import NANOSECONDS
from soapxr._errors import SoapError, check_between
from soapxr._input.rows.choice import variable_name
from soapxr._input.spec import as_list
from soapxr._report import repeating


@subcommand
@option("--n-groups", default="auto", help="A number or auto (the default).")
@option("--max-groups", type=int, help="The most groups that auto tries.  [default: 6]")
@option(
    "--spread", type=choice(_types.Spread), help="How groups' covariances differ.  [default: auto]"
)
@repeatable("--predictor", "predictors", help="A per-subject column.")
@option("--seed", type=int, help="Seed of the sample and of the starting values.")
@option("--sample-size", type=int, help="Subjects to compare mixtures on.  [default: 4000]")
@options.resumable
@option("--out", type=MODEL, help="The store to write, which holds the groups and their model.")
@option("--membership", type=TABLE, help="Write each subject's probability of each group.")
@option("--curves", type=TABLE, help="Write the groups' mean curves.")
@option("--times", help="Give the curves at these times, separated by commas.")
@repeatable("--given", metavar="COVARIATE=VALUE", help="For the curves.")
@option("--odds-ratios", type=TABLE, help="Write the predictors' odds ratios.")
@option("--plot", type=PLOT, help="Draw the groups (.png, .pdf or .svg).")
@options.reported
@options.confidence
@options.outside
@options.overwriting
@options.model_and_sources
def subgroups(job: Job) -> str:
    """Find latent classes of trajectories. Tables are written as .csv, .parquet or .zarr.

    \b
    soapxr subgroups model.zarr cohort.zarr --predictor sex --out groups.zarr
    """
    flags, outside = job.flags, job.flags.outside
    if (flags.times or flags.given) and not flags.curves:
        raise SoapError("--times and --given are for --curves.")
    check_between("--level", flags.level, 0, 1)
    if flags.odds_ratios and not flags.predictors:
        raise SoapError("--odds-ratios needs at least one --predictor.")
    model, times, group = job.model, job.times(flags.times), job.group(flags.given)
    if flags.curves:  # mistakes show now, and not after the search
        model.mean(times, given=group, outside="error" if outside == "error" else "nan")

    ds = job.cohort(*flags.predictors, refit=True)
    names = [name if name in ds.variables else variable_name(name) for name in flags.predictors]
    search = job.given("seed", "max_groups", "sample_size", "spread", "checkpoint")
    groups = model.subgroups(ds, parsed(flags.n_groups), predictors=names or None, **search)

    job.save(groups)
    if flags.membership:
        found = groups.membership(ds, outside=outside).to_dataset(name="probability")
        export(found, flags.membership, flags.overwrite)
    if flags.curves:
        found = groups.curves(times, given=group, outside=outside)
        found = found.to_dataset(name="estimate", promote_attrs=True)
        export(with_scale(found), flags.curves, flags.overwrite)
    if flags.odds_ratios:
        found = groups.odds_ratios(flags.level).assign(level=flags.level).to_xarray()
        export(found, flags.odds_ratios, flags.overwrite)
    job.plot(lambda: groups.plot(ds))
    job.report(model, ds, subgroups=groups)
    return with_selection(groups)


@subcommand
@option("--event-time", help="The column of times or dates of event or censoring.")
@option("--event", help="The column that is 0 without an event, and otherwise its cause.")
@option("--censored", help="In place of --event, a column that is 0 for an event, as CNSR is.")
@option("--entry", help="The column of times of delayed entry.")
@repeatable("--covariate", "covariates", help="A column for the hazard.")
@option("--formula", help="In place of --covariate, the hazard's terms, such as 'arm * sex'.")
@repeatable("--strata", help="A column whose groups each get their own baseline hazard.")
@option("--shape", type=choice(_types.Shape), help="linear is also proportional.  [default: auto]")
@option("--slope", is_flag=True, help="Let the hazard depend on the curves' slopes too.")
@options.resumable
@option("--out", type=MODEL, help="The store to save the survival model in.")
@option("--ratios", type=TABLE, help="Write the hazard ratios.")
@repeatable("--at", metavar="[NAME=]VALUE,...", help="Give the ratios at these values.")
@option("--times", help="Give the ratios at these times, separated by commas.")
@option("--diagnostics", type=TABLE, help="Write the checks of the hazard's assumptions.")
@option("--plot", type=PLOT, help="Draw the hazard ratios (.png, .pdf or .svg).")
@option("--risks", type=TABLE, help="Write each subject's risk.")
@option("--landmark", help="The time from which to give risks.")
@option("--horizon", type=float, help="The length of time that the risks cover.")
@option("--level", type=float, help="The coverage of the written intervals.")
@options.reported
@options.overwriting
@options.model_and_sources
def survival(job: Job) -> str:
    """Fit a joint model of a model's curves and an event, or apply a saved one.

    \b
    soapxr survival model.zarr visits.csv --event-time futime --event died --out survival.zarr
    """
    flags, time, event = job.flags, job.flags.event_time, job.flags.event or job.flags.censored
    if len(job.given("risks", "landmark", "horizon")) not in (0, 3):
        raise SoapError("--risks, --landmark and --horizon go together.")
    if (flags.at or flags.times) and not flags.ratios:
        raise SoapError("--at and --times are for --ratios.")
    if flags.event and flags.censored:
        raise SoapError("Give --event or --censored, and not both.")
    stated = "event", "censored", "covariates", "formula", "strata", "shape", "entry", "slope"
    joint, settings = job.saved, job.given(*stated, "checkpoint")
    if time and event:
        columns = dict.fromkeys([event, *flags.covariates, *named_in(flags.formula), *flags.strata])
        ds = _with_events(job, [time, *as_list(flags.entry)], list(columns), True)
        joint = job.model.survival(ds, time, **settings)
    elif isinstance(joint, Survival) and not (time or event or any(settings.values())):
        outcome = joint._joint.outcome
        times = as_list(outcome.entry if joint._scale.calendar else None)
        ds = _with_events(job, times, outcome.design.for_results.names)
    else:
        raise SoapError(
            "Give --event-time and --event, or --censored, unless MODEL is a saved survival model."
        )
    job.save(joint)
    if flags.ratios:
        level, at = flags.level or 0.95, _values(flags.at, joint._whole.variables[0])
        ratios = joint.hazard_ratios(level, at, job.times(flags.times)).assign(level=level)
        ratios = ratios.reset_index()
        mixed = {
            name: str for name in ("value", "reference") if at and ratios[name].dtype == object
        }
        export_tables(iter([ratios.astype(mixed)]), flags.ratios, flags.overwrite)
    if flags.diagnostics:
        export_tables(iter([joint.diagnostics().reset_index()]), flags.diagnostics, flags.overwrite)
    if flags.risks:
        risks = joint.risk(ds, parsed(flags.landmark), flags.horizon, flags.level)
        export(risks, flags.risks, flags.overwrite)
    job.plot(lambda: joint.plot.hazard_ratios(level=flags.level or 0.95))
    job.report(job.model, ds, survival=joint)
    return described(joint)


def _values(given: Sequence[str], variable: str) -> dict[str, list[Any]] | None:
    pairs = (each.rpartition("=") for each in given)
    return {name or variable: list(map(parsed, own.split(","))) for name, _, own in pairs} or None


def _with_events(
    job: Job, times: list[str], others: Sequence[str], refit: bool = False
) -> xr.Dataset:
    """A table's event times are in the unit, and from the origin, of its other times."""
    ds = job.cohort(*times, *others, refit=refit)
    if is_store(job.flags.sources[0]):
        return ds
    unit, source = ds["time"].attrs.get("time_unit"), ds["time"].attrs.get("source_time_unit")
    for name in (name for name in times if ds[name].dtype.kind in "fiu"):
        ds[name] = ds[name] * (NANOSECONDS[source] / NANOSECONDS[str(unit)] if source else 1)
        if "origin" in ds.variables and ds["origin"].dtype.kind == "f":
            ds[name] = ds[name] - ds["origin"]
    return ds


@subcommand
@option("--folds", default=5, show_default=True, help="The number of folds.")
@option(
    "--holdout",
    type=choice(_types.Holdout),
    default="last",
    show_default=True,
    help="Which value to hide.",
)
@options.coverage
@option("--landmarks", help="For a survival model: times to predict from, separated by commas.")
@option("--horizon", type=float, help="For a survival model: the length of time to predict.")
@option("--seed", default=0, help="Seed of the sample and of the folds.")
@options.printed
@option("--plot", type=PLOT, help="Also draw the checks, or a survival model's calibration.")
@options.model_and_sources
def validate(job: Job) -> str:
    """Cross-validate a model's predictions, or a survival model's risks, beside simple rivals.

    For a model of curves, it also prints the checks of the assumptions that its fit made.
    """
    flags, saved, model = job.flags, job.saved, job.model
    if len(job.given("landmarks", "horizon")) != (2 if isinstance(saved, Survival) else 0):
        raise SoapError("A survival model, and no other, takes both --landmarks and --horizon.")
    if not isinstance(saved, Survival):
        ds = model._as_fitted(job.cohort(refit=True))
        job.plot(lambda: model.plot.diagnostics(ds))
        settings = flags.seed, flags.holdout, flags.folds, flags.level
        scores = repeating.held_out(model._whole, ds, *settings, 20_000)
        kept = [each.drop_dims("subject") for each in scores.values()]
        text = job.table(xr.concat(kept, pd.Index(scores, object, name="variable")))
        if not model._fitted.checks:
            return text
        checks = as_text(model.diagnostics().reset_index().to_xarray().drop_vars("index"))
        return f"{text}\n\n{checks}".lstrip("\n")
    outcome = saved._joint.outcome
    times, others = [outcome.time, *as_list(outcome.entry)], [outcome.event, *outcome.design.names]
    ds, landmarks = _with_events(job, times, others), job.times(flags.landmarks)
    found = saved.cross_validate(ds, landmarks, flags.horizon, **job.given("folds", "seed"))
    text = job.table(found.drop_dims("group"))
    job.plot(lambda: saved.plot.calibration(found))
    return text
