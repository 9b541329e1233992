"""Summaries of subjects' curves: the coverage of their intervals, and their speed."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from measure import in_turns, ratio, stored_cohort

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
