"""Shuffled Parquet rows into a cohort, against pandas reading and sorting them."""

import numpy as np
import pandas as pd
from measure import in_fresh_process, timed

import soapxr


def shuffled_files(folder, rows):
    """Twelve files, with each subject's six or so rows spread over all of them."""
    folder.mkdir(exist_ok=True)
    rng, count = np.random.default_rng(0), rows // 12
    for k in range(12):
        columns = rng.integers(rows // 6, size=count), rng.random(count), rng.normal(size=count)
        table = pd.DataFrame(dict(zip(("subject", "time", "value"), columns, strict=True)))
        table.to_parquet(folder / f"{k}.parquet")
    return folder


def _ours(files):
    seconds, ds = timed(lambda: soapxr.ingest(files, f"{files}.zarr", overwrite=True))
    return seconds, ds.sizes["obs"]


def _pandas(files):
    return timed(lambda: pd.read_parquet(files).sort_values(["subject", "time"]))[0]


def long_files(folder, rows):
    """Twelve files of thirty tests."""
    folder.mkdir(exist_ok=True)
    rng, count = np.random.default_rng(0), rows // 12
    for k in range(12):
        tests = pd.Categorical.from_codes(
            rng.integers(30, size=count), [f"t{n}" for n in range(30)]
        )
        columns = rng.integers(rows // 60, size=count), rng.random(count), rng.normal(size=count)
        table = pd.DataFrame(dict(zip(("subject", "time", "value"), columns, strict=True)))
        table.assign(test=tests.astype(str)).to_parquet(folder / f"{k}.parquet")
    return folder


def _three_tests(files):
    options = {"variable_column": "test", "variables": ["t1", "t2", "t3"], "overwrite": True}
    return timed(lambda: soapxr.ingest(files, f"{files}.zarr", **options))[0]


def long_table(folder, million):
    files = long_files(folder / "long", 60 * million)
    chosen, peak = in_fresh_process(_three_tests, files)
    (every, _), _ = in_fresh_process(_ours, files)
    yield "ingest of 3 tests of 30 from 60M rows: peak memory", "< 2 GB", f"{peak:.2f} GB"
    yield (
        "its time against ingesting every row",
        "<= 1 x",
        f"{chosen / every:.2f} x ({chosen:.0f} s)",
    )


def ingest(folder, million):
    few, many = (shuffled_files(folder / f"rows-{count}", count * million) for count in (6, 60))
    (short, _), _ = in_fresh_process(_ours, few)
    (long, rows), peak = in_fresh_process(_ours, many)
    theirs, their_peak = in_fresh_process(_pandas, many)
    yield (
        f"ingest of {rows:,} shuffled Parquet rows: peak memory",
        "< 2 GB",
        f"{peak:.2f} GB (pandas {their_peak:.1f} GB)",
    )
    yield (
        "its time against pandas' read and sort",
        "<= 3 x",
        f"{long / theirs:.2f} x ({long:.0f} s)",
    )
    yield "its time against our own for a tenth of the rows", "<= 12 x", f"{long / short:.1f} x"
