"""Censored values and covariates that change over time, against a simulated truth."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from measure import in_fresh_process, in_turns, ratio, stored_cohort

import soapxr

NOISE, VISITS = 0.4, np.array([0, 2, 4, 8, 12, 16, 20, 24.0])
TIMES = np.array([2, 8, 16, 24.0])
PEER_RUNS = 10  # statsmodels is slow, and its gap from ours varies little


def mean_curve(times):
    return 4 - 1.2 * (1 - np.exp(-times / 8))


def arm_effect(times):
    return -0.5 * times / 24


def departures(rng, times, serial):
    """Of subjects' true curves from their mean, at times (subject, visit) in any order."""
    n, size = times.shape
    result = rng.normal(0, 0.6, (n, 1)) + rng.normal(0, 0.5, (n, 1)) * times / 24
    if serial:
        covariance = 0.16 * np.exp(-abs(times[:, :, None] - times[:, None]) / 5)
        root = np.linalg.cholesky(covariance + 1e-9 * np.eye(size))
        result += (root @ rng.normal(size=(n, size, 1)))[:, :, 0]
    return result


def visit_times(rng, n, scheduled):
    return np.tile(VISITS, (n, 1)) if scheduled else np.sort(rng.uniform(0, 24, (n, len(VISITS))))


def table_of(times, **columns):
    subjects = np.repeat(np.arange(len(times)), times.shape[1])
    columns = {name: np.broadcast_to(each, times.shape).ravel() for name, each in columns.items()}
    return pd.DataFrame({"subject": subjects, "time": times.ravel(), **columns})


def censored_trial(seed, share, side, serial, scheduled, n=300):
    """The errors of the mean and the effect, and how often three kinds of band cover."""
    rng = np.random.default_rng(seed)
    times, arm = visit_times(rng, n, scheduled), np.arange(n)[:, None] % 2
    both = np.hstack([times, np.tile(TIMES, (n, 1))])
    true = mean_curve(both) + arm * arm_effect(both) + departures(rng, both, serial)
    values = true[:, : len(VISITS)] + rng.normal(0, NOISE, times.shape)
    limit = np.quantile(values, share if side < 0 else 1 - share)
    ds = soapxr.from_dataframe(table_of(times, value=values, arm=arm), covariates=["arm"])
    limits = (limit, None) if side < 0 else (None, limit)
    model = ds.soap.fit(covariates=["arm"], detection_limits=limits, domain=(0, 24))
    mean, effect = mean_curve(TIMES) + arm_effect(TIMES) / 2, arm_effect(TIMES)
    found = [
        (model.mean(TIMES, level=0.95), mean),
        (model.contrast({"arm": 1}, {"arm": 0}, TIMES), effect),
        (model.effects(TIMES).isel(term=0), effect),
        (model.trajectories(ds, TIMES, level=0.9), true[:, len(VISITS) :]),
    ]
    errors = [model.mean(TIMES).values - mean, *(f["estimate"].values - t for f, t in found[:3])]
    covered = [(f["lower"].values <= t) & (t <= f["upper"].values) for f, t in found]
    return np.array([*errors, *covered[:3], covered[3].mean(axis=0)])


def censoring(folder, million, runs=100):
    warnings.simplefilter("ignore", soapxr.SoapWarning)
    for k, (share, side, serial) in enumerate(product((0.1, 0.3, 0.5), (-1, 1), (False, True))):
        found = np.nanmean(
            [censored_trial([k, run], share, side, serial, run % 2) for run in range(runs)], axis=0
        )
        bias, covers = abs(found[:4]).max(axis=1) / NOISE, found[4:].mean(axis=1)
        yield (
            f"{share:.0%} {'below' if side < 0 else 'above'}, {'serial' if serial else 'smooth'}: "
            "worst bias of mean and effect; cover of mean, contrast, effect; of subjects",
            "< 0.1 sd; 91-98%; 85-95%",
            "{:.2f}, {:.2f}; {:.1%}, {:.1%}, {:.1%}; {:.1%}".format(
                bias[:2].max(), bias[2:].max(), *covers
            ),
        )


def treated_cohort(seed, serial, scheduled, n=300, effect=-0.8):
    """Treatment starts after the first value above a threshold."""
    rng = np.random.default_rng(seed)
    times = visit_times(rng, n, scheduled)
    values = 3 + times / 24 + departures(rng, times, serial) + rng.normal(0, NOISE, times.shape)
    treated = np.pad(np.maximum.accumulate(values > 4, axis=1), [(0, 0), (1, 0)])[:, :-1]
    return table_of(times, value=values + effect * treated, treated=treated * 1.0)


def treatment(folder, million, runs=100):
    import statsmodels.formula.api as smf

    warnings.simplefilter("ignore")
    for serial, scheduled in product((False, True), repeat=2):
        found, gaps = [], []
        for run in range(runs):
            table = treated_cohort(run, serial, scheduled)
            ds = soapxr.from_dataframe(table, time_varying=["treated"])
            model = ds.soap.fit(covariates=["treated"], domain=(0, 24))
            effect = model.effects(TIMES[1:]).isel(term=0)
            contrast = model.contrast({"treated": 1}, {"treated": 0}, TIMES[1:])
            covers = [
                ((e["lower"] < -0.8) & (e["upper"] > -0.8)).mean() for e in (effect, contrast)
            ]
            ours = model.effects(table["time"][table["treated"] > 0])["estimate"].mean()
            if run < PEER_RUNS:
                peer = smf.mixedlm(
                    "value ~ time + treated", table, groups="subject", re_formula="~ I(time / 24)"
                )
                gaps.append(ours - peer.fit().params["treated"])
            table = treated_cohort(run, serial, scheduled, effect=0)
            idle = soapxr.from_dataframe(table, time_varying=["treated"])
            p_value = idle.soap.fit(covariates=["treated"]).tests()["p_value"].item()
            found.append([ours, *covers, p_value < 0.05])
        yield (
            f"treatment of -0.8, {'serial' if serial else 'smooth'}, "
            f"{'scheduled' if scheduled else 'irregular'}: ours; cover of effect, contrast; false "
            "alarms; ours less statsmodels'",
            "unbiased",
            "{:.3f}; {:.1%}, {:.1%}; {:.1%}; {:.3f}".format(*np.mean(found, axis=0), np.mean(gaps)),
        )


def _store(folder, subjects):
    path = folder / f"changing-{subjects}.zarr"
    if not path.exists():
        ds = xr.open_zarr(stored_cohort(folder, subjects))
        own = (ds["row_owner"] * 0.6180339887) % 1
        dose, treated = (ds["value"] * 1e4) % 1, (ds["time"] > 1.5 * own) * 1.0
        limit = float(ds["value"][: 10**6].compute().quantile(0.3))
        ds = ds.assign(dose=dose, treated=treated, changed=ds["value"] + dose - 0.5 * treated)
        ds["limited"] = np.maximum(ds["value"], limit)
        ds.coords["limited_censored"] = -(ds["value"] < limit).astype("float32")
        ds.to_zarr(path)
    return path


FITS = {
    "plain": ("value", None),
    "30% censored": ("limited", None),
    "two changing covariates": ("changed", ["dose", "treated"]),
}


def _fit(path, name, **options):
    variable, covariates = FITS[name]
    xr.open_zarr(path).soap.fit(variable, covariates=covariates, **options)


def _streamed(path, name):
    _fit(path, name, persist=False)


def speed(folder, million):
    path = _store(folder, million)
    seconds = in_turns(3, **{name: lambda name=name: _fit(path, name) for name in FITS})
    for name in list(FITS)[1:]:
        yield f"1M subjects, {name}: time", "<= 3 x plain", f"{ratio(seconds, name, 'plain'):.1f} x"


def memory(folder, million):
    for name in list(FITS)[1:]:
        peaks = [in_fresh_process(_streamed, _store(folder, k * million), name)[1] for k in (1, 4)]
        yield f"{name}, streamed: memory at 1M; 4M", "bounded", "{:.2f}; {:.2f} GB".format(*peaks)
