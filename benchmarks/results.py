"""What curves, bands and draws cost, in units of the fit that they come from."""

import warnings
from functools import partial

import numpy as np
import real
import xarray as xr
from accuracy import reference_data
from measure import in_turns, ratio

import soapxr


def real_results(folder, million):
    if reference_data() is None:
        yield "curves of real values", "", "skipped: SOAPXR_REFERENCE_DATA is not set"
        return
    path = real.stored(folder, "BUN", 2 * million)
    ds, model = xr.open_zarr(path), real.fit(path)
    few_times = np.linspace(*model.domain, 13)

    def compute(result, share):
        """Sums stand in for a writer. Slow results are timed on a share of the subjects."""
        with warnings.catch_warnings(action="ignore", category=soapxr.SoapWarning):
            result(ds.isel(subject=slice(ds.sizes["subject"] // share))).sum().compute()

    for label, target, share, result in [
        ("best curves at 101 times", 3, 1, model.trajectories),
        ("the same with bands", 6, 1, partial(model.trajectories, level=0.9)),
        ("10 draws at 13 times", 6, 1, partial(model.draw, times=few_times, n_draws=10)),
        ("simultaneous bands", 30, 10, partial(model.trajectories, level=0.9, simultaneous=True)),
    ]:
        s = in_turns(2, fit=partial(real.fit, path), result=partial(compute, result, share))
        found = f"{share * ratio(s, 'result', 'fit'):.3g}{', extrapolated' if share > 1 else ''}"
        yield f"2M real urea values from Zarr: {label}, over the fit", f"<= {target}", found
