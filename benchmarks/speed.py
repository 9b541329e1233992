"""A pass and a whole fit, against the yardstick T. Timing a pass needs soapxr's internals."""

import os
import re
import subprocess
import sys
import tempfile
from unittest import mock

import dask
import numpy as np
import xarray as xr
from distributed import Client
from measure import component_error, in_turns, ratio, stored_cohort
from scipy.interpolate import BSpline

import soapxr
from soapxr._cohort.layout import new_cohort
from soapxr._core.passes import shrinkage_sums
from soapxr._core.specification import NORMAL
from soapxr._engine.graph import Blocks

LOCAL = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
FIRST_FIT = """
import time, soapxr
ds = soapxr.datasets.simulate(300).compute()
began = time.perf_counter()
ds.soap.fit()
print(time.perf_counter() - began)
from soapxr._kernels.shrinkage import shrinkage_pass as kernel
print(kernel.compiled.inspect_asm(kernel.compiled.signatures[0]))
"""


def yardstick(ds):
    """Three cubic splines of 12 coefficients at all the cohort's times, on one thread."""
    knots = np.pad(np.linspace(0, 1, 10), 3, mode="edge")
    splines, times = BSpline(knots, np.random.default_rng(0).random((12, 3)), 3), ds["time"].values
    times = times / times.max()
    return lambda: splines(times)


def one_pass(blocks, fitted, **scheduling):
    def run():
        with dask.config.set(**scheduling):
            shrinkage_sums(blocks, fitted.specification, NORMAL)

    return run


def kernel(folder, million):
    ds = xr.open_zarr(stored_cohort(folder, million))
    fitted, blocks = ds.soap.fit(n_components=3, n_basis=12)._fitted, Blocks(ds, None)
    with blocks.kept(True), dask.config.set(scheduler="synchronous"):
        s = in_turns(
            15,
            T=yardstick(ds),
            newton=one_pass(blocks, fitted),
            stream=lambda: blocks(lambda block: block.time.sum() + block.value.sum(), sum),
        )
    yield "T, 1M subjects", "", f"{np.median(s['T']):.2f} s"
    yield (
        "one pass as a fit makes it, 1M subjects, 1 thread",
        "<= 0.35 T",
        f"{ratio(s, 'newton', 'T'):.2f} T",
    )
    yield (
        "one pass against summing the arrays in memory",
        "",
        f"{ratio(s, 'newton', 'stream'):.0f} x",
    )
    with dask.config.set(scheduler="synchronous"):
        s = in_turns(5, whole=one_pass(blocks, fitted), read=lambda: blocks(lambda _: 0, sum))
    yield "one pass from Zarr against only reading it", "", f"{ratio(s, 'whole', 'read'):.1f} x"

    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (
            subprocess.run(
                [sys.executable, "-c", FIRST_FIT],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                capture_output=True,
                text=True,
                check=True,
            ).stdout
            for _ in range(2)
        )
    seconds = [float(output.split()[0]) for output in (cold, warm)]
    yield (
        "first fit in a process: compiling; from the disk cache",
        "",
        "{:.0f} s; {:.1f} s".format(*seconds),
    )
    packed, scalar = (
        len(re.findall(rf"vfn?m\w+{form}", cold)) for form in (r"pd\s.*[yz]mm", r"sd\s")
    )
    yield "multiply-adds in the kernel's x86 assembly: vector; scalar", "", f"{packed}; {scalar}"


def _with_skewed_visits(n, rng):
    """Most subjects have few visits and some very many, six on average; more come early."""
    counts = np.ceil(rng.lognormal(1.2, 1, n)).astype(int)
    owners, times = np.repeat(np.arange(n), counts), rng.beta(1, 2.5, counts.sum())
    times = times[np.lexsort((times, owners))]
    scores = rng.normal([10, 1, -1], [4, 2, 1], (n, 3))
    values = np.einsum("ik,ki->i", scores[owners], soapxr.datasets.true_components(times).values)
    values = {"value": ("obs", values + rng.normal(0, 0.5, len(times)))}
    return new_cohort(np.arange(n), counts, times, values)


def fit(folder, million):
    path = stored_cohort(folder, million)
    ds = xr.open_zarr(path)
    s = in_turns(
        5,
        T=yardstick(ds),
        three=lambda: xr.open_zarr(path).soap.fit(n_components=3),
        auto=lambda: xr.open_zarr(path).soap.fit(),
    )
    model, tight = ds.soap.fit(n_components=3), ds.soap.fit(n_components=3, tolerance=1e-4)
    for name, label, target in [
        ("three", "`n_components=3`", "<= 5 T"),
        ("auto", "every choice automatic", "<= 5 T"),
    ]:
        yield (
            f"fit of 1M subjects from Zarr, {label}",
            target,
            f"{ratio(s, name, 'T'):.1f} T ({np.median(s[name]):.1f} s)",
        )
    yield "its full passes, the survey included", "", str(len(model.history) + 1)
    share = component_error(model, tight) / component_error(tight)
    yield (
        "its distance from a tight fit, over that fit's from the truth",
        "well under 1",
        f"{share:.4f}",
    )

    plain, rng = ds.compute(), np.random.default_rng(0)
    _with_skewed_visits(million, rng).chunk(obs=2**20, subject=2**18).to_zarr(
        path := folder / "skewed.zarr"
    )
    s = in_turns(5, T=yardstick(xr.open_zarr(path)), fit=lambda: xr.open_zarr(path).soap.fit())
    found = f"{ratio(s, 'fit', 'T'):.1f} T ({np.median(s['fit']):.1f} s)"
    yield "default fit of 1M subjects with skewed visits, from Zarr", "<= 3 T", found

    times = np.sort(rng.random(million // 10))
    values = [10, 1, -1] @ soapxr.datasets.true_components(times).values + rng.normal(
        0, 0.5, len(times)
    )
    heavy = new_cohort(
        np.arange(million + 1),
        np.append(plain["row_size"], len(times)),
        np.append(plain["time"], times),
        {"value": ("obs", np.append(plain["value"], values))},
    )
    s = in_turns(5, plain=lambda: plain.soap.fit(), heavy=lambda: heavy.soap.fit())
    yield (
        "fit with one more subject, of 100,000 values",
        "no harm",
        f"{ratio(s, 'heavy', 'plain'):.2f} x",
    )


def parallel(folder, million):
    for count in (1, 10):
        ds = xr.open_zarr(stored_cohort(folder, count * million))
        fitted, blocks = ds.soap.fit(n_components=3, n_basis=12)._fitted, Blocks(ds, None)
        with blocks.kept(True):
            s = in_turns(15, **{f"n{n}": one_pass(blocks, fitted, num_workers=n) for n in (1, 2)})
        yield (
            f"a pass on 2 threads against 1, {count}M subjects",
            ">= 1.7 x",
            f"{ratio(s, 'n1', 'n2'):.2f} x",
        )

        s = _on_workers(ds, fitted)
        yield (
            f"a pass on 2 worker processes against 1, {count}M subjects",
            ">= 1.7 x",
            f"{ratio(s, 'n1', 'n2'):.2f} x",
        )


def _on_workers(ds, fitted):
    """One cluster serves both sides, so that both carry the same background load."""
    with Client(n_workers=2, **LOCAL) as client:
        pinned = {"workers": [next(iter(client.nthreads()))]}
        on_one, on_both = Blocks(ds, None), Blocks(ds, None)

        def on_one_worker():
            with dask.annotate(**pinned):
                one_pass(on_one, fitted)()

        with (
            on_both.kept(True),
            mock.patch("soapxr._engine.graph.homes", return_value=pinned),
            on_one.kept(True),
        ):
            return in_turns(15, n1=on_one_worker, n2=one_pass(on_both, fitted))


def warm_up():
    soapxr.datasets.simulate(300).soap.fit()


def clusters(folder, million):
    rng, path = np.random.default_rng(0), folder / "clustered.zarr"
    ds = xr.open_zarr(stored_cohort(folder, million))
    site, age = rng.integers(500, size=million), rng.normal(60, 10, million)
    columns = {"site": site, "age": age, "arm": site % 2, "male": rng.integers(2, size=million)}
    ds.assign({name: ("subject", each) for name, each in columns.items()}).to_zarr(path)
    ds, options = xr.open_zarr(path), {"covariates": ["arm", "age", "male"], "cluster": "site"}
    s = in_turns(3, plain=ds.soap.fit, clustered=lambda: ds.soap.fit(**options))
    found = f"{ratio(s, 'clustered', 'plain'):.1f} x ({np.median(s['clustered']):.1f} s)"
    yield "1M subjects, 3 covariates and 500 clusters, over the fit without them", "<= 3 x", found
