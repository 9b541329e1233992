"""Fit the PBC cohort from a Zarr store, print a summary, and draw the arms and some patients."""

import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import soapxr

warnings.filterwarnings("ignore", "Consolidated metadata")
picture = Path(sys.argv[1] if len(sys.argv) > 1 else "output/pbc.png")
picture.parent.mkdir(parents=True, exist_ok=True)
print("Fitting. The first run also compiles the kernels, which are then cached.")

with tempfile.TemporaryDirectory() as folder:
    soapxr.datasets.load_pbc().to_zarr(f"{folder}/pbc.zarr")
    ds = xr.open_zarr(f"{folder}/pbc.zarr")
    model = ds.soap.fit(covariates=["treatment"])
    print(model)

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    model.plot.means(ds, ax=left)
    model.plot.trajectories(ds, subjects=[2, 15, 32], ax=right)
    figure.savefig(picture, dpi=100)
print(f"Wrote {picture}")
