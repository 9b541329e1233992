"""The subcommands that describe and compare groups of subjects."""

import click
import pandas as pd
import xarray as xr
from click import option

from soapxr import _types
from soapxr._cli import options
from soapxr._cli.export import with_scale
from soapxr._cli.job import Job, subcommand
from soapxr._cli.options import INPUT, PLOT, choice, repeatable
from soapxr._cli.sources import cohort_for, parsed
from soapxr._errors import SoapError

_GROUP = "COVARIATE=VALUE[,...]"
_over = option(
    "--over", type=choice(_types.Over), help="Give one figure for the times: their mean or slope."
)


@subcommand
@options.model
@options.written
@option("--times", help="Give effects at these times, separated by commas.")
@options.confidence
@options.simultaneous
def effects(job: Job) -> str:
    """Write the covariates' effects, their bands and their p values."""
    flags = job.flags
    return job.table(job.model.effects(job.times(flags.times), flags.level, flags.simultaneous))


@subcommand
@options.model
@repeatable("--given", required=True, metavar=_GROUP, help="The first group.")
@repeatable("--reference", required=True, metavar=_GROUP, help="The group to compare it with.")
@option("--times", help="Times or visits, separated by commas.  [default: the visits]")
@option("--since", help="Compare the changes from this time or visit.")
@_over
@option("--adjust", type=choice(_types.Adjustment), help="Allow for all the listed comparisons.")
@option("--measure", type=choice(_types.Measure), help="How to compare the means.")
@options.confidence
@options.outside
@options.printed
def contrast(job: Job) -> str:
    """Compare two groups' means, with intervals and p values.

    \b
    soapxr contrast model.zarr --given arm=low,high --reference arm=placebo --times "Week 24"
    """
    flags = job.flags
    groups = job.group(flags.given), job.group(flags.reference)
    times, since = job.times(flags.times), flags.since and parsed(flags.since)
    found = job.model.contrast(
        *groups, times, since, **job.given("level", "outside", "over", "adjust", "measure")
    )
    return job.table(with_scale(found))


@subcommand
@options.model
@click.argument("sources", type=INPUT, nargs=-1)
@repeatable("--given", metavar=_GROUP, help="The group.")
@option("--by", help="Give the mean of each level of this categorical covariate.")
@option("--times", help="Times or visits, separated by commas.  [default: the visits]")
@option("--since", help="Give the changes from this time or visit.")
@_over
@options.confidence
@options.outside
@options.printed
@option("--plot", type=PLOT, help="Also draw the means, over the values of any SOURCES.")
@options.own_value
@options.reading
def mean(job: Job) -> str:
    """Give the mean of everyone or of groups, with intervals."""
    flags, by = job.flags, job.flags.by
    if (flags.sources and not flags.plot) or (flags.plot and job.given("given", "since", "over")):
        raise SoapError(
            "Sources are only for --plot, which takes --by and not --given, --since or --over."
        )
    if by in (group := job.group(flags.given)):
        raise SoapError(f"--by gives every level of {by}, so --given cannot name it too.")
    model, settings = job.model, job.given("level", "outside", "over")
    settings["since"] = flags.since and parsed(flags.since)
    times = job.times(flags.times) or (None if flags.over else model._visits())
    if by is None:
        found = model.mean(times, given=group, **settings)
    else:
        levels = pd.Index(model._factor(by).levels, object, name="group")
        means = [model.mean(times, given=group | {by: each}, **settings) for each in levels]
        found = xr.concat(means, levels)
    text = job.table(with_scale(found))
    ds = cohort_for(model, flags.sources, flags.value, job.reading, ()) if flags.sources else None
    job.plot(lambda: model.plot.means(ds, by, level=flags.level))
    return text


@subcommand
@options.model
@options.printed
def tests(job: Job) -> str:
    """Test each term for an effect at any time, with all its levels at once."""
    return job.table(with_scale(job.model._scaled(job.model.tests().to_xarray(), transformed=True)))
