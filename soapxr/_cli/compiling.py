"""The subcommand that fills the cache of compiled code, by using every kernel on a tiny cohort."""

import os
import warnings
from functools import partial

import click
import dask
import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cli.job import Job, Subcommand
from soapxr._errors import SoapError
from soapxr._input.readers.tables import from_dataframe


@click.command("compile", cls=Subcommand)
def compile_kernels(job: Job) -> str:
    """Compile all the numerical code now, for a container image or a cluster.

    The code is kept beside the package, or in the folder that NUMBA_CACHE_DIR names. Processes that
    use the same installation and folder, on the same kind of processor, then compile nothing. They
    need not be able to write to the folder.

    \b
    NUMBA_CACHE_DIR=/shared/soapxr-cache soapxr compile
    """
    from soapxr._kernels import jit

    if jit.INTERPRETED:
        raise SoapError("NUMBA_DISABLE_JIT is set, so nothing would be compiled. Unset it.")
    kernels = jit.every_kernel()
    folder = kernels[0].cache.preferred.cache_path
    if folder is None or folder != kernels[0].cache.writable.cache_path:
        raise SoapError(
            f"Cannot write to {folder or 'the package'}. Set NUMBA_CACHE_DIR to a folder that you "
            "can write to, both here and wherever soapxr will run."
        )
    jit.announcer.said = True
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="synchronous"):
        _use_everything()
    if error := next((each.cache_error for each in kernels if each.cache_error), None):
        raise SoapError(
            f"Cannot keep the compiled code in {folder}: {error}. If the disk is not full, delete "
            "that folder and run this again."
        )
    new = sum(bool(each.compiled.stats.cache_misses) for each in kernels)
    ready = sum(bool(each.compiled.signatures) for each in kernels)
    return f"{ready} kernels are ready in {os.path.abspath(folder)}; {new} had to be compiled."


def _cohort(subjects: int = 100, visits: int = 8) -> xr.Dataset:
    """Lines with a serial term. `b` follows `a`, and is missing where that is low."""
    rng, own = np.random.default_rng(0), np.repeat(np.arange(subjects), visits)
    time = np.sort(rng.random((subjects, visits)))
    root = np.linalg.cholesky(np.exp(-np.abs(time[:, :, None] - time[:, None, :]) / 0.1))
    serial = (root @ rng.normal(size=(subjects, visits, 1))).ravel()
    time, (level, slope) = time.ravel(), rng.normal(0, 2, (2, subjects))
    a, b = level[own] + slope[own] * time + serial + rng.normal(0, 0.3, (2, len(own)))
    constants = {"arm": own % 2, "event_time": 1 + own / subjects, "event": own % 3 > 0}
    constants["at_both_ends"] = abs(level + slope)[own] > 1  # for a hazard that is curved
    columns = {"a": a, "b": np.where(a > 0, b, np.nan), "dose": rng.random(len(own))}
    table = pd.DataFrame({"subject": own, "time": time} | columns | constants)
    return from_dataframe(table, values=["a", "b"], covariates=[*constants], time_varying="dose")


def _use_everything() -> None:
    """A new kernel needs a call here that reaches it, and a test fails until it has one."""
    ds, times, at = _cohort(), [0.2, 0.5, 0.8], pd.DataFrame({"subject": [0], "time": 0.5})
    fit = partial(ds.soap.fit, n_components=2, n_basis=5)
    plain = fit("a", residual_correlation=True)
    for model in (
        plain,
        fit("a", method="least_squares"),
        fit("a", covariates=["arm"], residual_correlation=False),
        fit("a", covariates=["dose"], detection_limits=(-2, None)),
        fit(["a", "b"], residual_correlation=True),
    ):
        model.predict(ds, at, level=0.9)
        model.trajectories(ds, times, level=0.9, simultaneous=True)
        model.draw(ds, times, n_draws=2)
        model.summarise(ds, threshold=dict.fromkeys(model.variables, 0))
        model.residuals(ds)
    ds["high"] = ds["a"] > 0
    fit("high", family="binary", covariates=["arm"]).probabilities(ds, at)
    ds["count"] = np.floor(np.exp(ds["a"] / 2))
    fit("count", family="count").probabilities(ds, at)
    plain.subgroups(ds, n_groups=2).membership(ds)
    plain.survival(ds, slope=True).risk(ds, 1, 0.5)
    plain.survival(ds, event="at_both_ends")
