"""Cohorts that are streamed because they do not fit."""

import dask.array as da
import xarray as xr
from distributed import Client
from measure import component_error, in_fresh_process, stored_cohort, timed
from speed import LOCAL, warm_up

import soapxr


def _streamed_fit(path):
    warm_up()
    return timed(lambda: xr.open_zarr(path).soap.fit(n_components=3, persist=False))[0]


def _write_results(path, out):
    ds = xr.open_zarr(path)
    model = ds.soap.fit(n_components=3, persist=False)
    times = [k / 20 for k in range(1, 20)]
    model.trajectories(ds.isel(subject=[0]), times).compute()  # loads the kernels
    return timed(lambda: model.trajectories(ds, times).to_zarr(out / "curves.zarr", mode="w"))[0]


def _lazy_fit(subjects):
    warm_up()
    seconds, model = timed(lambda: soapxr.datasets.simulate(subjects).soap.fit(persist=False))
    return seconds, len(model.history) + 1, model.n_components, component_error(model)


def streaming(folder, million):
    paths = [stored_cohort(folder, count * million) for count in (1, 10)]
    (short, low), (long, high) = (in_fresh_process(_streamed_fit, path) for path in paths)
    yield (
        "10M against 1M subjects, streaming: time",
        "<= 11 x",
        f"{long / short:.1f} x ({long:.1f} s)",
    )
    yield "the same: peak memory", "<= 1.5 x", f"{high / low:.2f} x ({high:.2f} GB)"
    (short, low), (long, high) = (in_fresh_process(_write_results, path, folder) for path in paths)
    yield (
        "the same for curves at 19 times to Zarr: time",
        "<= 11 x",
        f"{long / short:.1f} x ({long:.1f} s)",
    )
    yield "the same: peak memory", "<= 1.5 x", f"{high / low:.2f} x ({high:.2f} GB)"


def small_workers(folder, million):
    ds, limit = xr.open_zarr(stored_cohort(folder, 10 * million)), 0.7e9
    with Client(n_workers=2, memory_limit=limit, **LOCAL) as client:
        before = set(client.nthreads())
        seconds, model = timed(lambda: ds.soap.fit(n_components=3))
        restarted = len(before - set(client.nthreads()))
    label = f"10M subjects ({ds.nbytes / 1e9:.2f} GB) on 2 workers of {limit / 1e9} GB"
    outcome = "converged" if model.converged else "not converged"
    yield label, "finishes, no restart", f"{outcome} in {seconds:.0f} s, {restarted} restarts"


def huge(_, million):
    (seconds, passes, rank, error), peak = in_fresh_process(_lazy_fit, 100 * million)
    figures = (
        f"{seconds:.0f} s, {passes} passes, {peak:.2f} GB, {rank} components, error {error:.5f}"
    )
    yield "100M subjects, generated anew on every pass", "one run", figures


LABS, COVARIATES = list("abcde"), ["age", "dose", "male"]


def _stored_labs(folder, subjects):
    """Five variables that share the simulated curves, each with noise of its own."""
    path, rng = folder / f"labs-{subjects}.zarr", da.random.default_rng(0)
    if path.exists():
        return path
    ds = soapxr.datasets.simulate(subjects).drop_vars(["true_scores", "component"])
    value, size = ds["value"].data, ds["row_size"].data
    labs = {n: ("obs", value + rng.normal(size=value.shape, chunks=value.chunks)) for n in LABS}
    columns = {n: ("subject", rng.random(size=size.shape, chunks=size.chunks)) for n in COVARIATES}
    ds.drop_vars("value").assign(labs | columns).to_zarr(path)
    return path


def _fit_labs(path, together, persist):
    ds, options = xr.open_zarr(path), {"covariates": COVARIATES, "persist": persist}
    warm_up()
    groups = [LABS] if together else LABS
    return timed(lambda: [ds.soap.fit(names, **options) for names in groups])[0]


def joint(folder, million):
    small = _stored_labs(folder, million)
    together, apart = (in_fresh_process(_fit_labs, small, flag, None)[0] for flag in (True, False))
    found = f"{together / apart:.2f} x ({together:.0f} s)"
    yield "1M subjects, 5 variables, 3 covariates, against five separate fits", "<= 2 x", found


def joint_memory(folder, million):
    small = _stored_labs(folder, million)
    peaks = [
        in_fresh_process(_fit_labs, path, True, False)[1]
        for path in (small, _stored_labs(folder, 10 * million))
    ]
    found = f"{peaks[1] / peaks[0]:.2f} x ({peaks[1]:.2f} GB)"
    yield "the same streamed, 10M against 1M: peak memory", "<= 1.5 x", found
