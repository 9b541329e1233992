"""The command's arguments. `commands` does the work."""

import shlex
import sys
import warnings
from collections.abc import Callable
from pathlib import PurePath
from typing import Any, get_args

import click

from soapxr import _types
from soapxr._cli import commands
from soapxr._cli.subgroups import subgroups as find_subgroups
from soapxr._cli.wording import with_flags
from soapxr._errors import SoapError

Decorator = Callable[[Any], Any]
_PATHS = {"sources", "subject_table", "person", "out", "plot", "report", "checkpoint"}


def _all(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _choice(literal: Any) -> Any:
    return click.Choice(get_args(literal))


reading = _all(
    click.option("--subject", help="Column of subject ids.  [default: subject]"),
    click.option("--time", help="Column of times or dates.  [default: time]"),
    click.option(
        "--where",
        multiple=True,
        metavar="COLUMN=VALUE",
        help="Keep these rows; COLUMN= keeps empty cells. Repeat for more values or columns.",
    ),
    click.option(
        "--visit-time",
        "visit_times",
        multiple=True,
        metavar="NAME=TIME",
        help="The time of a visit that the time column names; repeatable.",
    ),
    click.option(
        "--time-varying",
        multiple=True,
        metavar="COLUMN",
        help="A covariate that changes over time, or NAME=CODE,CODE for a test; repeatable.",
    ),
    click.option(
        "--category",
        "categories",
        multiple=True,
        metavar="COLUMN[=LEVEL,...]",
        help="A categorical covariate, and perhaps its first levels; repeatable.",
    ),
    click.option(
        "--no-category",
        "quantities",
        multiple=True,
        metavar="COLUMN",
        help="A covariate that is a number although it has value labels; repeatable.",
    ),
    click.option("--variable-column", help="Column that names each row's test, in a long table."),
    click.option(
        "--variables", multiple=True, help="Tests to read: CODE,CODE or NAME=CODE,CODE; repeatable."
    ),
    click.option("--unit-column", help="Column of each result's unit."),
    click.option("--units", multiple=True, help="UNIT to keep, or NAME=UNIT:FACTOR,UNIT:FACTOR."),
    click.option(
        "--inexact",
        type=_choice(_types.Inexact),
        help="How to treat values such as <0.5; censor keeps them as censored values.",
    ),
    click.option("--subject-table", metavar="FILE", help="A table of covariates and origins."),
    click.option(
        "--subject-table-id", help="The subject table's id column.  [default: as --subject]"
    ),
    click.option("--standard", type=_choice(_types.Standard), help="The export's standard."),
    click.option("--person", metavar="FILE", help="OMOP's person table, for age as time."),
    click.option(
        "--origin", help="Count time from each subject's 'first' visit, or from this column."
    ),
    click.option("--time-unit", type=_choice(_types.TimeUnit), help="The unit of time."),
    click.option(
        "--source-time-unit",
        type=_choice(_types.TimeUnit),
        help="The unit of times that are numbers, to be converted to --time-unit.",
    ),
    click.option(
        "--window", nargs=2, metavar="START END", help="Times to keep; 'none' for no end."
    ),
    click.option("--timezone", help="Zone of dates that give none, such as Europe/London."),
    click.option("--dayfirst/--monthfirst", default=None, help="How to read 03/04/2020."),
    click.option("--date-format", help="A strptime format, such as %d/%m/%y, or excel."),
    click.option("--decimal", type=_choice(_types.DecimalMark), help="The decimal mark."),
    click.option("--missing", multiple=True, help="Another spelling of a missing value."),
    click.option(
        "--on-invalid",
        type=_choice(_types.OnInvalid),
        help="Stop at unreadable cells (the default), or drop and count them.",
    ),
    click.option("--encoding", help="Text encoding, if not detected."),
    click.option("--delimiter", help="Field separator, if not detected."),
    click.option("--header-row", type=int, help="The header's row, if not detected."),
    click.option("--sheet", help="Sheet of a workbook, or data frame of an .RData file."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
)
overwriting = click.option("--overwrite", is_flag=True, help="Replace existing output.")
printed = _all(
    click.option("--out", help="The .csv, .parquet or .zarr to write.  [default: print]"),
    overwriting,
)
confidence = click.option(
    "--level", type=float, default=0.95, show_default=True, help="Confidence level."
)
outside = click.option(
    "--outside",
    type=_choice(_types.Outside),
    default="clamp",
    help="Outside the fitted domain: use the boundary value, give NaN, or stop.",
)
sources = click.argument("sources", nargs=-1, required=True)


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
    _run("ingest", arguments)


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
    type=_choice(_types.MissingCovariates),
    help="Stop at subjects that lack a covariate (the default), or drop and count them.",
)
@click.option("--out", help="The model store to write.")
@click.option("--method", type=_choice(_types.Method), help="The estimator.  [default: shrinkage]")
@click.option("--n-components", help="A number, auto (the default) or aic.")
@click.option("--smoothing", help="Numbers separated by commas, auto (the default) or cv.")
@click.option("--n-basis", help="A number or auto (the default).")
@click.option("--domain", nargs=2, metavar="START END", help="The times to cover.")
@click.option("--robust/--no-robust", default=None, help="Exclude outliers.  [default: robust]")
@click.option("--transform", type=_choice(_types.TransformName), help="The scale to fit on.")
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
@click.option("--report", metavar="FILE", help="Also write a report, as one HTML page.")
@click.option(
    "--individuals/--no-individuals",
    default=True,
    help="Show example subjects in the report.  [default: individuals]",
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
    _run("fit", arguments | {"command": _as_typed(click.get_current_context())})


@main.command()
@click.argument("model")
@sources
@click.option("--out", required=True, help="The .csv, .parquet or .zarr to write.")
@click.option(
    "--at", metavar="FILE", help="Predict measurements at this table's subjects and times."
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
@click.option("--value", help="The column to read.  [default: the model's]")
@overwriting
@reading
def predict(**arguments: Any) -> None:
    """Write trajectories (the default), predictions or scores for a cohort."""
    _run("predict", arguments)


@main.command()
@click.argument("model")
@click.option("--out", required=True, help="The .csv, .parquet or .zarr to write.")
@click.option("--times", help="Give effects at these times, separated by commas.")
@confidence
@click.option("--simultaneous", is_flag=True, help="Make bands cover all times at once.")
@overwriting
def effects(**arguments: Any) -> None:
    """Write the covariates' effects, their bands and their p values."""
    _run("effects", arguments)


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
    _run("contrast", arguments)


@main.command()
@click.argument("model")
@click.argument("sources", nargs=-1)
@click.option("--given", multiple=True, metavar="COVARIATE=VALUE", help="The group; repeatable.")
@click.option("--by", help="Give the mean of each level of this categorical covariate.")
@click.option(
    "--times", help="Give means at these times, separated by commas.  [default: the visits]"
)
@click.option("--plot", metavar="FILE", help="Also draw the means, over the values of any SOURCES.")
@click.option("--value", help="The column to read.  [default: the model's]")
@confidence
@outside
@printed
@reading
def mean(**arguments: Any) -> None:
    """Give the mean of everyone or of groups, with intervals."""
    _run("mean", arguments)


@main.command()
@click.argument("model")
@printed
def tests(**arguments: Any) -> None:
    """Test each covariate for an effect at any time, with all its levels at once."""
    _run("covariate_tests", arguments)


@main.command()
@click.argument("model")
@sources
@click.option("--n-groups", help="A number or auto (the default).")
@click.option("--max-groups", type=int, help="The most groups that auto tries.  [default: 6]")
@click.option(
    "--spread", type=_choice(_types.Spread), help="How groups' covariances differ.  [default: auto]"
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
@click.option("--value", help="The column to read.  [default: the model's]")
@confidence
@outside
@overwriting
@reading
def subgroups(**arguments: Any) -> None:
    """Find latent classes of trajectories. Tables are written as .csv, .parquet or .zarr.

    \b
    soapxr subgroups model.zarr cohort.zarr --predictor sex --out groups.zarr
    """
    _run(find_subgroups, arguments)


@main.command()
@sources
@click.option("--value", help="The column of results.")
@reading
def variables(**arguments: Any) -> None:
    """List the tests of a long table, with their units, counts and ranges."""
    _run("variables", arguments)


@main.command()
@sources
@click.option("--value", help="The column or variable to describe.")
@reading
def info(**arguments: Any) -> None:
    """Describe a model, a cohort store or tables."""
    _run("info", arguments)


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


def _run(command: str | Callable[..., str], arguments: dict[str, Any]) -> None:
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
                work = getattr(commands, command) if isinstance(command, str) else command
                click.echo(work(**given))
        except (SoapError, OSError) as error:
            raise click.ClickException(with_flags(str(error))) from error
