"""Start a Dask scheduler and two workers on this machine, and fit from a store that they share.

On a real cluster the same two commands run on its machines, and only the address changes.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from contextlib import ExitStack

import xarray as xr
from distributed import Client

import soapxr


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=1_000_000)
    subjects = parser.parse_args().subjects
    warnings.filterwarnings("ignore", "Consolidated metadata")

    with ExitStack() as stack:
        shared = stack.enter_context(tempfile.TemporaryDirectory())
        contact = f"{shared}/scheduler.json"
        local = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        for command in (
            ["scheduler", "--port", "0"],
            ["worker", "--nthreads", "1", "--no-nanny"],
            ["worker", "--nthreads", "1", "--no-nanny"],
        ):
            line = [sys.executable, "-m", "dask", *command, *local, "--scheduler-file", contact]
            process = stack.enter_context(subprocess.Popen(line, stderr=subprocess.DEVNULL))
            stack.callback(process.terminate)

        client = stack.enter_context(Client(scheduler_file=contact))
        client.wait_for_workers(2, timeout=60)
        soapxr.datasets.simulate(subjects).to_zarr(f"{shared}/cohort.zarr")

        ds = xr.open_zarr(f"{shared}/cohort.zarr")
        model = ds.soap.fit(checkpoint=f"{shared}/fit.checkpoint")
        print(model)
        model.scores(ds).to_zarr(f"{shared}/scores.zarr")
        print(xr.open_zarr(f"{shared}/scores.zarr")["scores"][:3].to_pandas())


if __name__ == "__main__":
    main()
