"""The options that several subcommands share."""

from collections.abc import Callable
from typing import Any, get_args

import click
from click import option

from soapxr import _types

Decorator = Callable[[Any], Any]


def _all(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


class File(click.types.StringParamType):
    """A path or URL: an "input", or an output of some kind, which is checked before the work."""

    name = "file"

    def __init__(self, kind: str) -> None:
        self.kind = kind


INPUT, TABLE, MODEL, PLOT = map(File, ("input", "table", "model", "plot"))


def choice(literal: Any) -> Any:
    return click.Choice(get_args(literal))


def repeatable(*names: str, help: str, **settings: Any) -> Decorator:
    return option(*names, multiple=True, help=f"{help}  [repeatable]", **settings)


reading = _all(
    repeatable(
        "--subject", help="Column of subject ids, or of a part such as the eye.  [default: subject]"
    ),
    option("--time", help="Column of times or dates.  [default: time]"),
    repeatable(
        "--where", metavar="COLUMN=VALUE", help="Keep these rows; COLUMN= keeps empty cells."
    ),
    repeatable(
        "--visit-time",
        "visit_times",
        metavar="NAME=TIME",
        help="The time of a visit that the time column names.",
    ),
    repeatable(
        "--time-varying",
        metavar="COLUMN",
        help="A covariate that changes over time, or NAME=CODE,CODE for a test.",
    ),
    repeatable(
        "--category",
        "categories",
        metavar="COLUMN[=LEVEL,...]",
        help="A categorical covariate and perhaps its first levels, or all levels of a variable.",
    ),
    repeatable(
        "--no-category",
        "quantities",
        metavar="COLUMN",
        help="A covariate that is a number although it has value labels.",
    ),
    option("--variable-column", help="Column that names each row's test, in a long table."),
    repeatable("--variables", help="Tests to read: CODE,CODE or NAME=CODE,CODE."),
    option("--unit-column", help="Column of each result's unit."),
    repeatable(
        "--units",
        help="UNIT to keep, or NAME=UNIT:FACTOR,UNIT:FACTOR. UNIT:FACTOR:OFFSET adds an offset.",
    ),
    repeatable("--convert", metavar="NAME=UNIT", help="The unit to convert a variable to."),
    option(
        "--inexact",
        type=choice(_types.Inexact),
        help="How to treat values such as <0.5; censor keeps them as censored values.",
    ),
    repeatable("--subject-table", type=INPUT, help="A table of covariates and origins."),
    repeatable(
        "--subject-table-id", help="The subject table's id column.  [default: as --subject]"
    ),
    option("--standard", type=choice(_types.Standard), help="The export's standard."),
    option("--person", type=INPUT, help="OMOP's person table, for age as time."),
    repeatable("--cohort", metavar="[NAME=]ID", help="An OMOP cohort, whose people are read."),
    repeatable("--events", metavar="NAME=CODE,...", help="An event's codes, or NAME=death."),
    repeatable("--drugs", metavar="NAME=ID,...", help="OMOP concepts of an exposure to drugs."),
    repeatable("--table", "tables", metavar="NAME=SOURCE", help="An OMOP table that is elsewhere."),
    option("--origin", help="Count time from each subject's 'first' visit, or from this column."),
    option("--time-unit", type=choice(_types.TimeUnit), help="The unit of time."),
    option(
        "--source-time-unit",
        type=choice(_types.TimeUnit),
        help="The unit of times that are numbers, to be converted to --time-unit.",
    ),
    option("--window", nargs=2, metavar="START END", help="Times to keep; 'none' for no end."),
    option("--timezone", help="Zone of dates that give none, such as Europe/London."),
    option("--dayfirst/--monthfirst", default=None, help="How to read 03/04/2020."),
    option("--date-format", help="A strptime format, such as %d/%m/%y, or excel."),
    option("--decimal", type=choice(_types.DecimalMark), help="The decimal mark."),
    repeatable("--missing", help="Another spelling of a missing value."),
    option(
        "--on-invalid",
        type=choice(_types.OnInvalid),
        help="Stop at unreadable cells (the default), or drop and count them.",
    ),
    option("--encoding", help="Text encoding, if not detected."),
    option("--delimiter", help="Field separator, if not detected."),
    option("--header-row", type=int, help="The header's row, if not detected."),
    option("--sheet", help="Sheet of a workbook, or data frame of an .RData file."),
    option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
)
overwriting = option("--overwrite", is_flag=True, help="Replace existing output.")
printed = _all(
    option("--out", type=TABLE, help="The .csv, .parquet or .zarr to write.  [default: print]"),
    overwriting,
)
confidence = option("--level", default=0.95, show_default=True, help="Confidence level.")
outside = option(
    "--outside",
    type=choice(_types.Outside),
    default="clamp",
    help="Outside the fitted domain: use the boundary value, give NaN, or stop.",
)
reported = _all(
    option("--report", type=File("report"), help="Also write a report, as one HTML page."),
    option(
        "--compare",
        metavar="COVARIATE[=REFERENCE,...]",
        help="The groups that the report leads with.  [default: the first term]",
    ),
    option(
        "--individuals/--no-individuals",
        default=True,
        help="Show example subjects in the report.  [default: individuals]",
    ),
)
coverage = option("--level", default=0.9, show_default=True, help="The intervals' coverage.")
written = _all(
    option("--out", type=TABLE, required=True, help="The .csv, .parquet or .zarr to write."),
    overwriting,
)
simultaneous = option("--simultaneous", is_flag=True, help="Make bands cover all times at once.")
covariates = _all(
    repeatable("--covariate", "covariates", help="A per-subject column."),
    option("--formula", help="Terms such as 'arm * sex + const(site)', in place of --covariate."),
)
resumable = option(
    "--checkpoint", type=File("checkpoint"), help="A file to resume from if the fit is interrupted."
)
own_value = option("--value", help="The column to read.  [default: the model's]")
model = click.argument("model", type=INPUT)
sources = _all(click.argument("sources", type=INPUT, nargs=-1, required=True), reading)
model_and_sources = _all(model, own_value, sources)
