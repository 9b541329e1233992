"""The options that several subcommands share."""

from collections.abc import Callable
from typing import Any, get_args

import click

from soapxr import _types

Decorator = Callable[[Any], Any]


def _all(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def choice(literal: Any) -> Any:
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
        type=choice(_types.Inexact),
        help="How to treat values such as <0.5; censor keeps them as censored values.",
    ),
    click.option("--subject-table", metavar="FILE", help="A table of covariates and origins."),
    click.option(
        "--subject-table-id", help="The subject table's id column.  [default: as --subject]"
    ),
    click.option("--standard", type=choice(_types.Standard), help="The export's standard."),
    click.option("--person", metavar="FILE", help="OMOP's person table, for age as time."),
    click.option(
        "--origin", help="Count time from each subject's 'first' visit, or from this column."
    ),
    click.option("--time-unit", type=choice(_types.TimeUnit), help="The unit of time."),
    click.option(
        "--source-time-unit",
        type=choice(_types.TimeUnit),
        help="The unit of times that are numbers, to be converted to --time-unit.",
    ),
    click.option(
        "--window", nargs=2, metavar="START END", help="Times to keep; 'none' for no end."
    ),
    click.option("--timezone", help="Zone of dates that give none, such as Europe/London."),
    click.option("--dayfirst/--monthfirst", default=None, help="How to read 03/04/2020."),
    click.option("--date-format", help="A strptime format, such as %d/%m/%y, or excel."),
    click.option("--decimal", type=choice(_types.DecimalMark), help="The decimal mark."),
    click.option("--missing", multiple=True, help="Another spelling of a missing value."),
    click.option(
        "--on-invalid",
        type=choice(_types.OnInvalid),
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
    type=choice(_types.Outside),
    default="clamp",
    help="Outside the fitted domain: use the boundary value, give NaN, or stop.",
)
reported = _all(
    click.option("--report", metavar="FILE", help="Also write a report, as one HTML page."),
    click.option(
        "--individuals/--no-individuals",
        default=True,
        help="Show example subjects in the report.  [default: individuals]",
    ),
)
own_value = click.option("--value", help="The column to read.  [default: the model's]")
sources = click.argument("sources", nargs=-1, required=True)
