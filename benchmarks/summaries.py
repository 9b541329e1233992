"""Summaries of subjects' curves: the coverage of their intervals, and their speed."""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from measure import in_turns, ratio, stored_cohort
from scipy import signal

import soapxr

GRID, WINDOW, THRESHOLD = np.linspace(0, 10, 2001), (2, 8), 0.8


def simulated(seed, serial, log=False, n=300):
    """A cohort, its threshold, and each subject's true summaries."""
    rng = np.random.default_rng(seed)
    shapes = np.array([0.7 + 0 * GRID, 0.08 * (GRID - 5), 0.3 * np.sin(GRID / 2)])
    true = 0.1 * GRID + rng.normal(size=(n, 3)) @ shapes
    if serial:
        kept, state = np.exp(-GRID[1] / 2), rng.normal(0, 0.4, n)
        for k in range(len(GRID)):
            state = kept * state + rng.normal(0, 0.4 * (1 - kept**2) ** 0.5, n)
            true[:, k] += state
    owners = np.repeat(np.arange(n), rng.integers(3, 13, n))
    places = rng.integers(len(GRID), size=len(owners))
    back = np.exp if log else np.asarray
    values = back(true[owners, places] + rng.normal(0, 0.3, len(owners)))
    table = pd.DataFrame({"subject": owners, "time": GRID[places], "value": values})
    inside = (WINDOW[0] <= GRID) & (WINDOW[1] >= GRID)
    times, curves, above = GRID[inside], back(true[:, inside]), true[:, inside] > THRESHOLD
    truth = [
        curves.mean(axis=1),
        np.polyfit(times, curves.T, 1)[0],
        curves[:, -1] - curves[:, 0],
        curves.min(axis=1),
        curves.max(axis=1),
        above.mean(axis=1) * np.ptp(WINDOW),
        above.any(axis=1),
        np.where(above.any(axis=1), times[above.argmax(axis=1)], np.inf),
    ]
    return soapxr.from_dataframe(table), float(back(THRESHOLD)), np.transpose(truth)


def covered(seed, serial, log=False, n=300):
    """Each interval's coverage. The last three have point masses, so they count where in doubt."""
    ds, threshold, truth = simulated(seed, serial, log, n)
    model = ds.soap.fit(transform="log" if log else None, domain=(0, 10))
    found = model.summarise(ds, WINDOW, threshold)
    estimate, lower, upper = found.to_dataarray().values
    inside = (lower <= truth) & (truth <= upper)
    doubtful = np.ones(truth.shape, bool)
    doubtful[:, 5] = (lower[:, 5] > 0) & (upper[:, 5] < np.ptp(WINDOW))
    doubtful[:, 7] = (lower[:, 7] > WINDOW[0]) & np.isfinite(upper[:, 7])
    shares = (inside & doubtful).sum(axis=0) / doubtful.sum(axis=0)
    return np.append(shares, [*inside.mean(axis=0)[[5, 7]], np.mean(estimate[:, 6] - truth[:, 6])])


def coverage(folder, million, runs=20):
    warnings.simplefilter("ignore", soapxr.SoapWarning)
    for serial, log in product((False, True), repeat=2):
        found = np.mean([covered(run, serial, log) for run in range(runs)], axis=0)
        yield (
            f"{'serial' if serial else 'smooth'}{', log' * log}: mean, slope, change, minimum, "
            "maximum; time above and first above, off their limits; the same in all subjects; "
            "bias of the probability of ever being above",
            "85-95%",
            "{:.1%}, {:.1%}, {:.1%}, {:.1%}, {:.1%}; {:.1%}, {:.1%}; {:.1%}, {:.1%}; {:.3f}".format(
                *np.delete(found, 6)
            ),
        )


def _rough(rng, n, times, reach):
    """Ornstein-Uhlenbeck paths of variance 1, at even times."""
    kept, steps = np.exp(-times[1] / reach), rng.normal(size=(n, len(times)))
    steps[:, 1:] *= (1 - kept**2) ** 0.5
    return signal.lfilter([1], [1, -kept], steps)


def of_shape(seed, shape, visits, n):
    """A cohort with about so many visits each, and its true curves on GRID."""
    rng = np.random.default_rng(seed)
    true = rng.normal(size=(n, 3)) @ [0.7 + 0 * GRID, 0.08 * (GRID - 5), 0.3 * np.sin(GRID / 2)]
    if shape == "rough":
        true += 0.4 * _rough(rng, n, GRID, 2)
    if shape == "wavy":  # smooth, but beyond a few components
        phases = rng.normal(0, 1.5, (n, 20, 1)) * GRID + rng.uniform(0, 2 * np.pi, (n, 20, 1))
        true += 0.4 * np.cos(phases).sum(axis=1) / 10**0.5
    owners = np.repeat(np.arange(n), rng.integers(visits // 2, visits * 3 // 2 + 1, n))
    places = rng.integers(len(GRID), size=len(owners))
    values = true[owners, places] + rng.normal(0, 0.3, len(owners))
    table = pd.DataFrame({"subject": owners, "time": GRID[places], "value": values})
    return soapxr.from_dataframe(table), true


def after_transplant(seed, n=150):
    """Daily values in the unsteady first month and in two crises, and otherwise quarterly ones."""
    rng, days = np.random.default_rng(seed), np.arange(3651.0)
    crises = (abs(days - rng.uniform(60, 3600, (2, n, 1))) < 6).any(axis=0)
    unsteady = crises | (days < 30)
    true = rng.normal(55, 12, (n, 1)) + rng.normal(-1, 1, (n, 1)) * days / 365
    true += 5 * _rough(rng, n, days, 700) + np.where(unsteady, 9, 1.5) * _rough(rng, n, days, 6)
    owners, places = np.nonzero(unsteady | ((days + rng.integers(90, size=(n, 1))) % 90 == 0))
    values = true[owners, places] + rng.normal(0, 3, len(owners))
    table = pd.DataFrame({"subject": owners, "time": days[places], "value": values})
    return soapxr.from_dataframe(table), true


def extremes_covered(ds, true, end, window):
    """The coverage of the minimum and maximum, and their bias outward over the true range."""
    times = np.linspace(0, end, true.shape[1])
    true = true[:, (window[0] <= times) & (times <= window[1])]
    truth = np.column_stack([true.min(axis=1), true.max(axis=1)])
    found = ds.soap.fit(domain=(0, end)).summarise(ds, window, statistics=["minimum", "maximum"])
    estimate, lower, upper = found.to_dataarray().values
    inside = (lower <= truth) & (truth <= upper)
    return *inside.mean(axis=0), np.diff(estimate - truth).mean() / 2 / np.diff(truth).mean()


def extremes(folder, million, runs=4):
    warnings.simplefilter("ignore", soapxr.SoapWarning)
    designs = {
        f"{shape}, {visits} visits": (
            partial(of_shape, shape=shape, visits=visits, n=n),
            10,
            WINDOW,
        )
        for shape in ("smooth", "wavy", "rough")
        for visits, n in ((4, 300), (8, 300), (100, 100))
    }
    designs["after a transplant"] = after_transplant, 3650, (365, 3650)
    for name, (cohort, *times) in designs.items():
        found = np.array([extremes_covered(*cohort(run), *times) for run in range(runs)])
        yield (
            f"{name}: minimum, maximum; the worst cohort; bias outward",
            "85-95%",
            "{:.1%}, {:.1%}; {worst:.0%}; {:.0%}".format(*found.mean(0), worst=found[:, :2].min()),
        )


def named_covered(seed, serial, unequal, n=300, visits=8):
    """The coverage of relative change, doubling time, noise, time below and first below."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(3, 0.5, (n, 1)) + rng.normal(0.05, 0.06, (n, 1)) * GRID
    logs += serial * 0.2 * _rough(rng, n, GRID, 2)
    noise = 0.15 * np.exp(unequal * rng.normal(0, 0.4, n))
    owners = np.repeat(np.arange(n), rng.integers(1, 2 * visits, n))
    places = rng.integers(len(GRID), size=len(owners))
    values = np.exp(logs[owners, places] + rng.normal(0, noise[owners]))
    ds = soapxr.from_dataframe(
        pd.DataFrame({"subject": owners, "time": GRID[places], "value": values})
    )
    inside = (WINDOW[0] <= GRID) & (WINDOW[1] >= GRID)
    times, logs = GRID[inside], logs[:, inside]
    rate, below = np.polyfit(times, logs.T, 1)[0], logs < np.log(20)
    truth = {
        "relative_change": np.expm1(logs[:, -1] - logs[:, 0]),
        "doubling_time": np.where(rate > 0, np.log(2) / rate, np.inf),
        "noise": noise,
        "time_below": below.mean(axis=1) * np.ptp(WINDOW),
        "first_below": np.where(below.any(axis=1), times[below.argmax(axis=1)], np.inf),
    }
    model = ds.soap.fit(transform="log", domain=(0, 10))
    _, lower, upper = model.summarise(ds, WINDOW, 20, statistics=list(truth)).to_dataarray().values
    truth = np.transpose(list(truth.values()))
    return ((lower <= truth) & (truth <= upper)).mean(axis=0)


def trial_covered(seed, spread, n=300):
    """With the baseline as a covariate: the coverage of mean, slope, change and the extremes."""
    rng, times = np.random.default_rng(seed), np.array([0, 8, 16, 24.0])
    arm, age = np.arange(n) % 2, rng.normal(size=n)
    start, slope = 24 + 6 * age + rng.normal(0, 6, n), spread * (rng.normal(size=n) - arm)
    true = start[:, None] + slope[:, None] * times
    values = true + rng.normal(0, 3.5, true.shape)
    ds = soapxr.from_lists([times] * n, values)
    ds = ds.assign(arm=("subject", arm), age=("subject", age), base=("subject", values[:, 0]))
    found = ds.soap.fit(covariates=["arm", "age", "base"]).summarise(ds, (0, 24))
    truth = np.transpose([true.mean(axis=1), slope, 24 * slope, true.min(axis=1), true.max(axis=1)])
    return ((found["lower"].values <= truth) & (truth <= found["upper"].values)).mean(axis=0)


def others(folder, million, runs=5):
    warnings.simplefilter("ignore", soapxr.SoapWarning)
    for serial, unequal in product((False, True), repeat=2):
        found = np.mean([named_covered(run, serial, unequal) for run in range(runs)], axis=0)
        yield (
            f"{'serial' if serial else 'smooth'}, {'un' * unequal}equal noise: relative change, "
            "doubling time, noise, time below, first below",
            ">= 85%",
            ", ".join(f"{each:.1%}" for each in found),
        )
    for spread in (0, 0.1, 0.3):
        found = np.mean([trial_covered(run, spread) for run in range(runs)], axis=0)
        yield (
            f"baseline as covariate, slopes of {spread}: mean, slope, change, minimum, maximum",
            ">= 85%",
            ", ".join(f"{each:.1%}" for each in found),
        )


def speed(folder, million):
    ds = xr.open_zarr(stored_cohort(folder, million))
    model = ds.soap.fit()
    seconds = in_turns(
        2,
        fit=lambda: ds.soap.fit(),
        some=lambda: model.summarise(ds, statistics=["mean", "slope"]).compute(),
        every=lambda: model.summarise(ds, threshold=11).compute(),
    )
    for name, label, target in (("some", "mean and slope", 3), ("every", "all summaries", 20)):
        yield (
            f"1M subjects, {label}",
            f"<= {target} x the fit",
            f"{ratio(seconds, name, 'fit'):.1f} x",
        )
