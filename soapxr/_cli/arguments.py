"""The command's arguments. `commands` does the work."""

import shlex
import sys
import warnings
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

import click

from soapxr import _types
from soapxr._cli import analyses, commands
from soapxr._cli.options import (
    choice,
    confidence,
    outside,
    overwriting,
    own_value,
    printed,
    reading,
    reported,
    sources,
)
from soapxr._cli.subgroups import subgroups as find_subgroups
from soapxr._cli.wording import with_flags
from soapxr._errors import SoapError

_PATHS = {"sources", "subject_table", "person", "out", "plot", "report", "checkpoint"}
_PATHS |= {"model", "ratios", "risks", "membership", "curves", "odds_ratios"}


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="soapxr")
def main() -> None:
    """Recover each subject's trajectory from a few noisy, irregular measurements."""


@main.command()
@sources
@click.option("--value", "values", multiple=True, help="A measured column; repeatable.")
@click.option("--covariate", "covariates", multiple=True, help="A per-subject column; repeatable.")
@click.option("--out", required=True, help="The cohort store to write.")
@overwriting
@reading
def ingest(**arguments: Any) -> None:
    """Write tables of any size to a Zarr cohort."""
    if not (arguments["values"] or arguments["standard"]):
        raise click.UsageError("Missing option '--value'.")
    _run(commands.ingest, arguments)


@main.command()
@sources
@click.option(
    "--value", "values", multiple=True, help="What to fit; repeat for a multivariate fit."
)
@click.option("--covariate", "covariates", multiple=True, help="A per-subject column; repeatable.")
@click.option("--weights", help="A per-subject column of sampling weights.")
@click.option("--cluster", help="A per-subject column of sites, hospitals or families.")
@click.option(
    "--missing-covariates",
    type=choice(_types.MissingCovariates),
    help="Stop at subjects that lack a covariate (the default), or drop and count them.",
)
@click.option("--out", help="The model store to write.")
@click.option("--method", type=choice(_types.Method), help="The estimator.  [default: shrinkage]")
@click.option("--n-components", help="A number, auto (the default) or aic.")
@click.option("--max-components", type=int, help="The most that auto tries.  [default: 8]")
@click.option("--smoothing", help="Numbers separated by commas, auto (the default) or cv.")
@click.option("--n-basis", help="A number or auto (the default).")
@click.option("--domain", nargs=2, metavar="START END", help="The times to cover.")
@click.option("--robust/--no-robust", default=None, help="Exclude outliers.  [default: robust]")
@click.option("--transform", type=choice(_types.TransformName), help="The scale to fit on.")
@click.option(
    "--bounds", nargs=2, metavar="LOW HIGH", help="Limits of possible values; 'none' for no limit."
)
@click.option(
    "--detection-limits",
    nargs=2,
    metavar="LOW HIGH",
    help="Values at or beyond these are censored; 'none' for no limit.",
)
@click.option("--seed", type=int, help="Seed of the sample used for model selection.")
@click.option("--max-passes", type=int, help="Stop after this many passes over the data.")
@click.option("--checkpoint", help="A file to resume from if the fit is interrupted.")
@click.option("--plot", metavar="FILE", help="Also write a summary page (.png, .pdf or .svg).")
@reported
@click.option(
    "--label", "labels", multiple=True, metavar="[NAME=]TEXT", help="A variable's name in plots."
)
@click.option(
    "--value-unit",
    "value_units",
    multiple=True,
    metavar="[NAME=]UNIT",
    help="A variable's unit, for plots.",
)
@overwriting
@reading
def fit(**arguments: Any) -> None:
    """Fit a model to tables or a cohort store.

    \b
    soapxr fit visits.csv --subject id --time visit --value cd4 --out model.zarr
    """
    if not (arguments["out"] or arguments["plot"] or arguments["report"]):
        raise click.UsageError("Missing option '--out', '--plot' or '--report'.")
    _run(commands.fit, arguments | {"command": _as_typed(click.get_current_context())})


@main.command()
@click.argument("model")
@sources
@click.option("--out", required=True, help="The .csv, .parquet or .zarr to write.")
@click.option(
    "--at",
    metavar="FILE",
    help="Predict measurements at this table's subjects and times. Columns of time-varying "
    "covariates replace their records.",
)
@click.option("--times", help="Give trajectories at these times, separated by commas.")
@click.option(
    "--serial/--no-serial",
    default=None,
    help="Give the best estimates, or scores times components.  [default: serial; for a "
    "model saved in formats 1 to 3, no-serial]",
)
@click.option("--simultaneous", is_flag=True, help="Make bands cover all times at once.")
@click.option("--scores", is_flag=True, help="Give scores.")
@click.option("--level", type=float, help="Add intervals with this coverage, such as 0.9.")
@outside
@own_value
@overwriting
@reading
def predict(**arguments: Any) -> None:
    """Write trajectories (the default), predictions or scores for a cohort."""
    _run(commands.predict, arguments)


@main.command()
@click.argument("model")
@click.option("--out", required=True, help="The .csv, .parquet or .zarr to write.")
@click.option("--times", help="Give effects at these times, separated by commas.")
@confidence
@click.option("--simultaneous", is_flag=True, help="Make bands cover all times at once.")
@overwriting
def effects(**arguments: Any) -> None:
    """Write the covariates' effects, their bands and their p values."""
    _run(commands.effects, arguments)


@main.command()
@click.argument("model")
@click.option(
    "--given",
    multiple=True,
    required=True,
    metavar="COVARIATE=VALUE",
    help="The first group; repeatable.",
)
@click.option(
    "--reference",
    multiple=True,
    required=True,
    metavar="COVARIATE=VALUE",
    help="The group that it is compared with; repeatable.",
)
@click.option("--times", help="Compare at these times, separated by commas.  [default: the visits]")
@click.option("--since", help="Compare the changes from this time.")
@confidence
@outside
@printed
def contrast(**arguments: Any) -> None:
    """Compare two groups' means, with intervals and p values.

    \b
    soapxr contrast model.zarr --given arm=drug --reference arm=placebo --times 24
    """
    _run(commands.contrast, arguments)


@main.command()
@click.argument("model")
@click.argument("sources", nargs=-1)
@click.option("--given", multiple=True, metavar="COVARIATE=VALUE", help="The group; repeatable.")
@click.option("--by", help="Give the mean of each level of this categorical covariate.")
@click.option(
    "--times", help="Give means at these times, separated by commas.  [default: the visits]"
)
@click.option("--plot", metavar="FILE", help="Also draw the means, over the values of any SOURCES.")
@own_value
@confidence
@outside
@printed
@reading
def mean(**arguments: Any) -> None:
    """Give the mean of everyone or of groups, with intervals."""
    _run(commands.mean, arguments)


@main.command()
@click.argument("model")
@printed
def tests(**arguments: Any) -> None:
    """Test each covariate for an effect at any time, with all its levels at once."""
    _run(commands.covariate_tests, arguments)


@main.command()
@click.argument("model")
@sources
@click.option("--n-groups", help="A number or auto (the default).")
@click.option("--max-groups", type=int, help="The most groups that auto tries.  [default: 6]")
@click.option(
    "--spread", type=choice(_types.Spread), help="How groups' covariances differ.  [default: auto]"
)
@click.option("--predictor", "predictors", multiple=True, help="A per-subject column; repeatable.")
@click.option("--seed", type=int, help="Seed of the sample and of the starting values.")
@click.option("--sample-size", type=int, help="Subjects to compare mixtures on.  [default: 4000]")
@click.option("--out", help="The store to write, which holds the groups and their model.")
@click.option(
    "--membership", metavar="FILE", help="Write each subject's probability of each group."
)
@click.option("--curves", metavar="FILE", help="Write the groups' mean curves.")
@click.option("--times", help="Give the curves at these times, separated by commas.")
@click.option(
    "--given", multiple=True, metavar="COVARIATE=VALUE", help="For the curves; repeatable."
)
@click.option("--odds-ratios", metavar="FILE", help="Write the predictors' odds ratios.")
@click.option("--plot", metavar="FILE", help="Draw the groups (.png, .pdf or .svg).")
@reported
@own_value
@confidence
@outside
@overwriting
@reading
def subgroups(**arguments: Any) -> None:
    """Find latent classes of trajectories. Tables are written as .csv, .parquet or .zarr.

    \b
    soapxr subgroups model.zarr cohort.zarr --predictor sex --out groups.zarr
    """
    _run(find_subgroups, arguments | {"command": _as_typed(click.get_current_context())})


@main.command()
@sources
@click.option("--value", help="The column of results.")
@reading
def variables(**arguments: Any) -> None:
    """List the tests of a long table, with their units, counts and ranges."""
    _run(commands.variables, arguments)


@main.command()
@sources
@click.option("--value", help="The column or variable to describe.")
@reading
def info(**arguments: Any) -> None:
    """Describe a model, a cohort store or tables."""
    _run(commands.info, arguments)


@main.command()
@click.argument("model")
@sources
@click.option(
    "--between",
    nargs=2,
    metavar="START END",
    help="The window of time.  [default: while half the subjects are followed]",
)
@click.option(
    "--threshold",
    "thresholds",
    multiple=True,
    metavar="[NAME=]VALUE",
    help="Add the time above this value.",
)
@click.option(
    "--statistic", "statistics", multiple=True, help="Such as slope; repeatable.  [default: all]"
)
@click.option(
    "--level", type=float, default=0.9, show_default=True, help="The intervals' coverage."
)
@outside
@own_value
@printed
@reading
def summarise(**arguments: Any) -> None:
    """Give each subject's mean, slope, extremes and time above a threshold.

    \b
    soapxr summarise model.zarr visits.csv --between 0 2 --threshold 1.2 --out summaries.csv
    """
    _run(analyses.summarise, arguments)


@main.command()
@click.argument("model")
@sources
@click.option("--out", required=True, help="The .csv or .parquet to write.")
@click.option("--excluded", is_flag=True, help="Write only the values that are excluded.")
@outside
@own_value
@overwriting
@reading
def residuals(**arguments: Any) -> None:
    """Write each value with its fitted value, its residuals and whether it is an outlier."""
    _run(analyses.residuals, arguments)


@main.command()
@click.argument("model")
@sources
@click.option("--folds", type=int, default=5, show_default=True, help="The number of folds.")
@click.option(
    "--holdout",
    type=choice(_types.Holdout),
    default="last",
    show_default=True,
    help="Which value to hide.",
)
@click.option(
    "--level", type=float, default=0.9, show_default=True, help="The intervals' coverage."
)
@click.option(
    "--landmarks", help="For a survival model: times to predict from, separated by commas."
)
@click.option("--horizon", type=float, help="For a survival model: the length of time to predict.")
@click.option("--plot", metavar="FILE", help="For a survival model: also draw its calibration.")
@click.option("--seed", type=int, default=0, help="Seed of the sample and of the folds.")
@own_value
@printed
@reading
def validate(**arguments: Any) -> None:
    """Cross-validate a model's predictions, or a survival model's risks, beside simple rivals."""
    _run(analyses.validate, arguments)


@main.command()
@click.argument("model")
@sources
@click.option("--event-time", help="The column of times or dates of event or censoring.")
@click.option("--event", help="The column that is 0 without an event, and otherwise its cause.")
@click.option("--entry", help="The column of times of delayed entry.")
@click.option(
    "--covariate", "covariates", multiple=True, help="A column for the hazard; repeatable."
)
@click.option("--slope", is_flag=True, help="Let the hazard depend on the curves' slopes too.")
@click.option("--out", help="The store to save the survival model in.")
@click.option("--ratios", metavar="FILE", help="Write the hazard ratios.")
@click.option("--risks", metavar="FILE", help="Write each subject's risk.")
@click.option("--landmark", help="The time from which to give risks.")
@click.option("--horizon", type=float, help="The length of time that the risks cover.")
@click.option("--level", type=float, help="The coverage of the written intervals.")
@reported
@own_value
@overwriting
@reading
def survival(**arguments: Any) -> None:
    """Fit a joint model of a model's curves and an event, or apply a saved one.

    \b
    soapxr survival model.zarr visits.csv --event-time futime --event died --out survival.zarr
    """
    _run(analyses.survival, arguments | {"command": _as_typed(click.get_current_context())})


def _as_typed(context: click.Context) -> str:
    """The command for a report to quote; without folders and addresses, which may hold secrets."""
    words = ["soapxr", context.command.name or ""]
    for each in context.command.params:
        name = each.name or ""
        typed = context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE
        if not typed or name == "scheduler":
            continue
        given, flag = context.params[name], each.opts if isinstance(each, click.Option) else []
        if isinstance(given, bool):
            words += each.opts if given else each.secondary_opts
            continue
        for entry in given if each.multiple else [given]:
            parts = list(map(str, entry if isinstance(entry, tuple) else [entry]))
            words += flag + [
                PurePath(p.split("?")[0] if "://" in p else p).name if name in _PATHS else p
                for p in parts
            ]
    return shlex.join(words)


def _run(command: Callable[..., str], arguments: dict[str, Any]) -> None:
    def show(message: Warning | str, *_: Any) -> None:
        print(f"Warning: {with_flags(str(message))}", file=sys.stderr, flush=True)

    given = {name: value for name, value in arguments.items() if value not in (None, ())}
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Consolidated metadata|Failed to open Zarr store with cons"
        )
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            with commands.cluster(given.pop("scheduler", None)):
                click.echo(command(**given))
        except (SoapError, OSError) as error:
            raise click.ClickException(with_flags(str(error))) from error
