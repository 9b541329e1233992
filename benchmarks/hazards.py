"""Hazards of other shapes than linear and proportional: against the truth, and against R."""

import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import soapxr

END, STEP = 6.0, 0.02
GRID = np.arange(0, END, STEP) + STEP / 2
# Log hazards, from the true value x, the time t and the arm.
SHAPES = {
    "linear": lambda x, t, arm: -2.6 + 0.7 * x - 0.5 * arm,
    "U-shaped": lambda x, t, arm: -3.0 + 0.45 * np.minimum(x**2, 9) - 0.5 * arm,
    "hinged": lambda x, t, arm: -2.6 + 1.2 * np.maximum(x - 0.3, 0) - 0.5 * arm,
    "fading": lambda x, t, arm: -2.4 + 1.2 * np.exp(-t / 1.5) * x - 0.5 * arm,
    "crossing": lambda x, t, arm: -2.6 + 0.6 * x + np.where(t < 2, 0.9, -0.7) * arm,
    "early": lambda x, t, arm: np.where(t < STEP, 2.0, -3.2) + 0.7 * x - 0.5 * arm,
    "late": lambda x, t, arm: np.where(t < 4, -6.0, -1.2) + 0.7 * x - 0.5 * arm,
}
WINDOWS = {"early": [(0, 0.02), (0.04, 0.5), (3, 2)], "late": [(1, 2.9), (4, 0.5)]}


def cohort(seed, shape, n=2000, noise=0.4, drift=0.1, levels=np.random.Generator.standard_normal):
    """With each subject's true cumulative hazard at the ends of the steps. Visits are yearly."""
    rng = np.random.default_rng(seed)
    level, slope, arm = levels(rng, (n, 1)), rng.normal(0, drift, (n, 1)), np.arange(n) % 2
    hazards = np.exp(SHAPES.get(shape, shape)(level + slope * GRID, GRID, arm[:, None]))
    reached = np.pad(np.cumsum(hazards * STEP, axis=1), [(0, 0), (1, 0)])
    edges, limits = np.append(0, GRID + STEP / 2), np.minimum(rng.uniform(2, 14, n), END - STEP)
    ends = np.array([np.interp(rng.exponential(), own, edges) for own in reached])
    subjects = pd.DataFrame({"event_time": np.minimum(ends, limits), "event": 1 * (ends < limits)})
    times = np.arange(6) + np.pad(rng.uniform(-0.3, 0.3, (n, 5)), [(0, 0), (1, 0)])
    values = level + slope * times + rng.normal(0, noise, times.shape)
    who, visits = np.nonzero(times < subjects["event_time"].values[:, None])
    table = pd.DataFrame({"subject": who, "time": times[who, visits], "value": values[who, visits]})
    subjects = subjects.assign(arm=arm, level=level[:, 0])
    return soapxr.from_dataframe(
        table.join(subjects, "subject"), covariates=list(subjects)
    ), reached


def fitted(ds, **options):
    return ds.soap.fit(domain=(0, END)).survival(ds, covariates="arm", **options)


def in_thirds(survival, ds, reached, landmark, horizon):
    """(3, arm * third of the last value): the mean risk, the true one and the coverage."""
    found = survival.risk(ds, landmark, horizon, 0.9)
    first, last = (round(each / STEP) for each in (landmark, landmark + horizon))
    true, table = -np.expm1(reached[:, first] - reached[:, last]), ds.soap.to_dataframe()
    latest = table[table["time"] <= landmark].groupby("subject")["value"].last().values
    covered = (found["lower"].values <= true) & (true <= found["upper"].values)
    table = pd.DataFrame({"risk": found["estimate"].values, "true": true, "covered": covered})
    table = table.assign(latest=latest, arm=ds["arm"].values)[ds["event_time"].values > landmark]
    groups = table.groupby(["arm", pd.qcut(table["latest"], 3, labels=False)])
    return groups[["risk", "true", "covered"]].mean().values.T


def shapes(folder, million, runs=10):
    warnings.simplefilter("ignore", soapxr.SoapWarning)
    for name in list(SHAPES)[1:]:
        found = []
        for ds, reached in (cohort(run, name) for run in range(runs)):
            survival, windows = fitted(ds), WINDOWS.get(name, [(0.5, 2), (3, 2)])
            found.append([in_thirds(survival, ds, reached, *each) for each in windows])
        risk, true, covered = np.moveaxis(found, 2, 0)  # (run, window, arm * third)
        by_arm = abs(risk.mean(axis=0) / true.mean(axis=0) - 1)
        risk, true, covered = (
            x.reshape(runs, -1, 2, 3).mean(axis=2) for x in (risk, true, covered)
        )
        single = abs(risk / true - 1)
        yield (
            f"{name}: worst error of a third's mean risk, over all cohorts and the same by arm; "
            "share of single cohorts' thirds within 20%; coverage of 90% intervals, worst third",
            "20%; ; 80%",
            f"{abs(risk.mean(axis=0) / true.mean(axis=0) - 1).max():.0%} and {by_arm.max():.0%}; "
            f"{(single < 0.2).mean():.0%}; {covered.mean():.0%}, {covered.mean(axis=0).min():.0%}",
        )


def linear_truth(folder, million, runs=200):
    warnings.simplefilter("ignore", soapxr.SoapWarning)
    true, found, noted = np.array([0.7, -0.5]), [], []
    for run in range(runs):
        survival = fitted(cohort(run, "linear", n=1000)[0])
        found.append(np.log(survival.hazard_ratios().values[:, :3]))
        noted.append(any(n.code in ("curved_hazard", "changing_effect") for n in survival.notes))
    estimate, lower, upper = np.transpose(found, (2, 0, 1))
    bias, covers = estimate.mean(axis=0) / true - 1, ((lower < true) & (true < upper)).mean(axis=0)
    yield (
        "linear truth: bias of the log hazard ratios of value and arm; coverage; notes on shape",
        "< 5%; 92-98%; <= 10%",
        "{:.1%}, {:.1%}; {:.1%}, {:.1%}; {:.1%}".format(*bias, *covers, np.mean(noted)),
    )


def against_r(folder, million):
    """Each subject's value is constant and all but free of noise, so R can take it as it is."""
    if not shutil.which("Rscript"):
        yield "hazards beside R", "", "skipped: it needs Rscript, with survival and mgcv"
        return
    warnings.simplefilter("ignore", soapxr.SoapWarning)
    values, times = np.arange(-2, 2.1, 0.5), np.arange(0.5, 5.1, 0.5)
    for name in list(SHAPES)[:5]:
        ds = cohort(0, name, 4000, noise=0.01, drift=0)[0]
        ds[["event_time", "event", "arm", "level"]].to_dataframe().to_csv(folder / "subjects.csv")
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
        peer, survival = pd.read_csv(folder / "peer.csv", index_col=0), fitted(ds)
        by_value = np.log(survival.hazard_ratios(at=values)["estimate"].values)
        by_time = np.log(survival.hazard_ratios(times=times)["estimate"])
        ours = {
            "linear": np.log(fitted(ds, shape="linear").hazard_ratios()["estimate"].values),
            "by_value": by_value - by_value[4],
            "value_by_time": by_time["value"].values,
            "arm_by_time": by_time["arm"].values,
        }
        shown = {"fading": "value_by_time", "crossing": "arm_by_time"}.get(name, "by_value")
        gaps = [abs(ours[k] - peer.loc[k, "estimate"]) for k in ("linear", shown)]
        errors = (gaps[1] / peer.loc[shown, "error"]).max()
        p_values = survival.diagnostics().loc["proportionality", "p_value"]
        yield (
            f"{name}: largest gap from coxph's log ratios; from mgcv's curve, and in its standard "
            "errors; p values of proportionality, and cox.zph's",
            "",
            f"{gaps[0].max():.3f}; {gaps[1].max():.2f}, {errors:.1f}; "
            + "{:.2g}, {:.2g} and {:.2g}, {:.2g}".format(*p_values, *peer.loc["zph", "estimate"]),
        )
