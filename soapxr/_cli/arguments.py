"""The command and its subcommands."""

import click

from soapxr._cli.analyses import subgroups, survival, validate
from soapxr._cli.cohorts import fit, info, ingest, variables
from soapxr._cli.compiling import compile_kernels
from soapxr._cli.groups import contrast, effects, mean, tests
from soapxr._cli.scanning import scan
from soapxr._cli.subjects import predict, residuals, summarise

_SUBCOMMANDS = [ingest, variables, info, fit, predict, summarise, residuals]
_SUBCOMMANDS += [effects, contrast, mean, tests, subgroups, survival, validate, scan]
_SUBCOMMANDS += [compile_kernels]


@click.group(commands=_SUBCOMMANDS, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="soapxr")
def main() -> None:
    """Recover each subject's trajectory from a few noisy, irregular measurements."""
