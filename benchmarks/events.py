"""The joint model of curves and events: on real cohorts, against a known truth, and at scale."""

import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from accuracy import reference_data
from measure import in_fresh_process, in_turns, ratio, stored_cohort

import soapxr

# Log hazard ratios and their standard errors, from JM 1.5-2 and JMbayes2 0.5-7.
PEERS = {
    "pbc": [(1.33, 0.10), (1.49, 0.11)],
    "aids": [(-0.249, 0.036), (-0.239, 0.029)],
    "paquid": [(-0.136, 0.027), (-0.206, 0.024)],
    "prothro": [(-0.041, 0.004), (-0.041, 0.004)],
    "valve": [(1.33, 0.56), (1.22, 0.55)],
}
END, STEP = 8.0, 0.02


def _tasks():
    folder = reference_data() / "events"
    rivals = pd.read_csv(folder / "rivals.csv").groupby(["cohort", "variables", "landmark"])[
        "brier"
    ]
    for task in pd.read_csv(folder / "tasks.csv").itertuples():
        subjects = pd.read_csv(folder / f"{task.cohort}_subjects.csv")
        table = pd.read_csv(folder / f"{task.cohort}_visits.csv").merge(subjects, on="id")
        names = task.variables.split("+")
        ds = soapxr.from_dataframe(
            table, "id", "time", names, covariates=list(subjects.columns[1:])
        )
        yield task, ds, rivals.min()[task.cohort, task.variables]


def _curves(task, ds):
    names = task.variables.split("+")
    domain = 0, float(max(ds["event_time"].max(), ds["time"].max()))
    return ds.soap.fit(names if len(names) > 1 else names[0], domain=domain)


def _joint(task, ds, model=None, **options):
    model = model or _curves(task, ds)
    return model.survival(ds, covariates=task.covariates.split("+"), **options)


def brier_ratios():
    """Each task, with its Brier scores over the best rival's."""
    for task, ds, best in _tasks():
        found = _joint(task, ds).cross_validate(ds, best.index, task.horizon, folds="fold")
        yield task, found["brier"].sel(predictor="joint").values / best.values


def protocol(folder, million):
    if reference_data() is None:
        yield "events protocol", "", "skipped: SOAPXR_REFERENCE_DATA is not set"
        return
    warnings.simplefilter("ignore", soapxr.SoapWarning)
    ratios = []
    for task, own in brier_ratios():
        ratios += list(own)
        yield (
            f"{task.cohort}, {task.variables}: Brier / best rival",
            "",
            ", ".join(f"{r:.3f}" for r in own),
        )
    yield (
        "geometric mean; worst",
        "0.98; 1.06",
        f"{np.exp(np.log(ratios).mean()):.3f}; {max(ratios):.3f}",
    )


def hazard_ratios(folder, million):
    warnings.simplefilter("ignore", soapxr.SoapWarning)
    for task, ds, _ in list(_tasks())[: len(PEERS)] if reference_data() else ():
        found = np.log(_joint(task, ds).hazard_ratios().iloc[0])
        began, _ = time.perf_counter(), _joint(task, ds)
        seconds, error = time.perf_counter() - began, (found["upper"] - found["estimate"]) / 1.96
        gap = min(abs(found["estimate"] - peer) / own for peer, own in PEERS[task.cohort])
        yield (
            f"{task.cohort}: log hazard ratio (standard error); gap from the nearer peer; time",
            "< 2 standard errors; < 0.6 s",
            f"{found['estimate']:.3f} ({error:.3f}); {gap:.1f}; {seconds:.2f} s",
        )


def cost_of_shapes(folder, million):
    warnings.simplefilter("ignore", soapxr.SoapWarning)
    seconds = []
    for task, ds, _ in _tasks() if reference_data() else ():
        model = _curves(task, ds)
        for shape in ["auto", "linear"] * 3:
            began, _ = time.process_time(), _joint(task, ds, model, shape=shape)
            seconds.append(time.process_time() - began)
    if seconds:
        auto, linear = np.reshape(seconds, (-1, 3, 2)).min(axis=1).T
        yield (
            "events protocol: CPU time of survival over that with shape='linear'; worst task",
            "<= 2 x",
            f"{auto.sum() / linear.sum():.1f} x; {(auto / linear).max():.1f} x",
        )


def simulated(seed, n=500, serial=False, slope=0.0, delayed=False, causes=(1.0,), arm=-0.5):
    """The true curves rise by 0.25 a year on average. Visits are about yearly, and end at exit."""
    rng, grid = np.random.default_rng(seed), np.arange(0, END, STEP) + STEP / 2
    count = 3 * n if delayed else n
    slopes, treated = rng.normal(0.25, 0.25, (count, 1)), rng.integers(2, size=(count, 1))
    true = rng.normal(0, 0.8, (count, 1)) + slopes * grid
    if serial:
        kept, state = np.exp(-STEP / 1.5), rng.normal(0, 0.4, count)
        for k in range(len(grid)):
            state = kept * state + rng.normal(0, 0.4 * (1 - kept**2) ** 0.5, count)
            true[:, k] += state
    base = np.log(0.05 / len(causes)) + 0.2 * np.log(grid) + arm * treated + slope * (slopes - 0.25)
    reached = np.array([np.cumsum(np.exp(base + each * true) * STEP, axis=1) for each in causes])
    drawn = rng.exponential(size=(len(causes), count))
    edges, ends = np.append(0, grid + STEP / 2), np.empty(drawn.shape)
    for cell in np.ndindex(drawn.shape):
        ends[cell] = np.interp(drawn[cell], np.append(0, reached[cell]), edges)
    entry = rng.uniform(0, 4, count) * delayed
    limit = np.minimum(rng.uniform(entry + 2, 16), END - STEP)
    exits = np.minimum(ends.min(axis=0), limit)
    subjects = pd.DataFrame({"entry": entry, "event_time": exits, "arm": treated[:, 0]})
    subjects["event"] = np.where(exits < limit, 1 + ends.argmin(axis=0), 0)
    times = (
        entry[:, None] + np.arange(8) + np.pad(rng.uniform(-0.3, 0.3, (count, 7)), [(0, 0), (1, 0)])
    )
    enrolled = (exits > entry) & (np.cumsum(exits > entry) <= n)
    owners, visits = np.nonzero((times < exits[:, None]) & enrolled[:, None])
    times = times[owners, visits]
    values = true[owners, (times / STEP).astype(int)] + rng.normal(0, 0.5, len(times))
    table = pd.DataFrame({"subject": owners, "time": times, "value": values})
    return soapxr.from_dataframe(table.join(subjects, "subject"), covariates=list(subjects))


DESIGNS = {
    "smooth": {},
    "serial": {"serial": True},
    "slope": {"slope": 2.0, "causes": (0.7,)},
    "delayed entry": {"delayed": True},
    "two causes": {"causes": (1.0, -0.5)},
}


def trial(seed, **design):
    """The ratios' logs, the truths, whether they are covered; and both means' errors at year 6."""
    ds = simulated(seed, **design)
    model = ds.soap.fit(domain=(0, END))
    entry = "entry" if design.get("delayed") else None
    joint = model.survival(ds, covariates=["arm"], entry=entry, slope="slope" in design)
    found = np.log(joint.hazard_ratios().values[:, :3])
    slope = [design["slope"]] if "slope" in design else []
    true = np.ravel([[each, *slope, -0.5] for each in design.get("causes", [1.0])])
    covered = (found[:, 1] < true) & (true < found[:, 2])
    means = [each.mean([6]).item() - 1.5 for each in (joint, model)]
    return np.array([found[:, 0] / true - 1, covered]), means


def known_truth(folder, million, runs=100):
    warnings.simplefilter("ignore", soapxr.SoapWarning)
    for name, design in DESIGNS.items():
        ratios, means = map(
            np.array, zip(*(trial(run, **design) for run in range(runs)), strict=True)
        )
        (bias, covers), errors = ratios.mean(axis=0), ratios[:, 0].std(axis=0) / runs**0.5
        yield (
            f"{name}: bias of each log hazard ratio; coverage; bias of the mean, corrected and not",
            "< 3%; 91-98%; a third",
            ", ".join(f"{b:.1%} ± {e:.1%}" for b, e in zip(bias, errors, strict=True))
            + f"; {', '.join(f'{c:.1%}' for c in covers)}; "
            + "{:.3f}, {:.3f}".format(*means.mean(axis=0)),
        )


def _store(folder, subjects):
    """The hazard follows each subject's first score. Later values make the curves' refit count."""
    path = folder / f"events-{subjects}.zarr"
    if not path.exists():
        ds = soapxr.datasets.simulate(subjects)
        level = ds["true_scores"].isel(component=0, drop=True)
        chance = (ds["subject"] * 0.6180339887 + 0.3) % 1
        ends = -np.log(chance) / (0.4 * np.exp(0.2 * (level - 10)))
        ds = xr.open_zarr(stored_cohort(folder, subjects))
        ds = ds.assign(event_time=ends.clip(max=1), event=1.0 * (ends < 1), age=(chance * 997) % 1)
        ds.drop_encoding().chunk(subject=2**20).to_zarr(path)
    return path


def _fitted(path, events, **options):
    ds = xr.open_zarr(path)
    model = ds.soap.fit(**options)
    with warnings.catch_warnings(action="ignore", category=soapxr.SoapWarning):
        return model.survival(ds, covariates=["age"]) if events else model


def _streamed(path):
    _fitted(path, True, persist=False)


def speed(folder, million):
    path = _store(folder, million)
    seconds = in_turns(2, fit=lambda: _fitted(path, False), both=lambda: _fitted(path, True))
    yield (
        "1M subjects: survival over the fit",
        "<= 10 x",
        f"{ratio(seconds, 'both', 'fit') - 1:.1f} x",
    )


def memory(folder, million):
    small, large = (in_fresh_process(_streamed, _store(folder, k * million))[1] for k in (1, 10))
    yield "survival: memory at 10M over 1M", "<= 1.5 x", f"{large / small:.2f} x ({large:.2f} GB)"
