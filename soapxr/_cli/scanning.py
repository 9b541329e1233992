"""The subcommand that scans variants."""

import gzip
from collections.abc import Iterator
from contextlib import nullcontext

import click
import pandas as pd
from click import option

from soapxr._cli import options
from soapxr._cli.export import defused, export
from soapxr._cli.job import Job, subcommand
from soapxr._errors import SoapError
from soapxr._scan.catalog import catalog_tables
from soapxr._scan.statistics import TESTS
from soapxr._storage.replacing import replacing


@subcommand
@option(
    "--genotypes", type=options.INPUT, required=True, help="A Zarr store, or PLINK's .bed file."
)
@option(
    "--test",
    type=click.Choice(TESTS),
    default="level",
    show_default=True,
    help="The test in the GWAS Catalog's own columns.",
)
@option(
    "--out",
    type=options.File("statistics"),
    required=True,
    help="The .tsv, .tsv.gz or .zarr to write.",
)
@options.overwriting
@options.model_and_sources
def scan(job: Job) -> str:
    """Test each variant for an effect on the level, the slope, the curve and the variability.

    \b
    soapxr scan model.zarr cohort.zarr --genotypes chr1.bed --test slope --out chr1.tsv.gz
    """
    flags = job.flags
    if not flags.out.endswith((".tsv", ".tsv.gz", ".zarr")):
        raise SoapError(f"--out must end in .tsv, .tsv.gz or .zarr, not {flags.out!r}.")
    result = job.model.scan(job.cohort(refit=True), flags.genotypes)
    said = f"Scanned {result.sizes['variant']:,} variants in {result.attrs['n_matched']:,} subjects"
    if flags.out.endswith(".zarr"):
        export(result, flags.out, flags.overwrite)
        return said
    left = result.sizes["variant"] - _write(
        catalog_tables(result, flags.test), flags.out, flags.overwrite
    )
    return said + f", and left out {left:,} that have no p value" * bool(left)


def _write(tables: Iterator[pd.DataFrame], path: str, overwrite: bool) -> int:
    count = 0
    with (
        replacing(path, overwrite, "result", store=False) as draft,
        draft.open("wb") as plain,
        gzip.open(plain, "wb", 3) if path.endswith(".gz") else nullcontext(plain) as file,
    ):
        for k, table in enumerate(tables):
            text = defused(table).to_csv(
                None,
                sep="\t",
                na_rep="#NA",
                float_format="%.6g",
                header=not k,
                index=False,
                lineterminator="\n",
            )
            file.write(text.encode())
            count += len(table)
    return count
