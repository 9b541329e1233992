"""Fit one raw intensive-care variable from Zarr on Dask, with its typing errors, and plot it.

The data are sets A and B of the PhysioNet/Computing in Cardiology Challenge 2012 (Silva, Moody,
Mark and Celi): the first 48 hours of 8,000 stays. PATH is a Parquet file of them with one row per
result, and the columns id, minute, name and value.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import xarray as xr
from distributed import Client

import soapxr


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--variable", default="pH")
    parser.add_argument("--out", type=Path, default=Path("output/intensive_care.png"))
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Consolidated metadata")

    name = arguments.variable
    rows = pd.read_parquet(arguments.path, filters=[("name", "==", name)])
    rows = rows.assign(hour=rows["minute"] / 60).rename(columns={"value": name})
    cohort = soapxr.from_dataframe(rows, "id", "hour", name, time_unit="hours")
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None),
    ):
        cohort.chunk(obs=20_000).to_zarr(f"{folder}/cohort.zarr")
        ds = xr.open_zarr(f"{folder}/cohort.zarr")
        model = ds.soap.fit(transform="auto")
        print(model)

        checks = model.residuals(ds).assign({name: ds[name]}).soap.to_dataframe()
        print(checks.loc[checks["gross"], ["subject", "time", name, "fitted"]].head(10))
        arguments.out.parent.mkdir(parents=True, exist_ok=True)
        model.plot.summary(ds).flat[0].figure.savefig(arguments.out, dpi=100)
    print(f"Wrote {arguments.out}")


if __name__ == "__main__":
    main()
