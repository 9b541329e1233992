"""The cohort behind each format's `serial.zarr`, and the results that `serial.json` records."""

from pathlib import Path

import numpy as np
import pandas as pd

import soapxr

TIMES = [0.0, 2.5, 6.0, 9.75]


def serial_cohort():
    """Two labs with serial terms. The first subjects have slips, jumps and a shared reaction."""
    table = pd.read_csv(Path(__file__).parent / "fixtures/v3/serial.csv")
    return soapxr.from_dataframe(table, values=["a", "b"], covariates=["arm"])


def carried_cohort():
    """The first lab, with the last third of the subjects carried forward from time 5."""
    table = serial_cohort().soap.to_dataframe()
    seen = (table["subject"] < 54) | (table["time"] < 5)
    return soapxr.from_dataframe(table.assign(value=table["a"].where(seen).ffill()))


def results_of(joint, ds):
    few, found = ds.isel(subject=range(4)), {}
    at = pd.DataFrame({"subject": [0, 1, 2, 3], "time": [10.0, 3.0, 4.5, 10.0]})
    for name, model in [("joint", joint), ("b", joint["b"])]:
        found |= {
            f"{name} curves": model.trajectories(few, TIMES),
            f"{name} bands": model.trajectories(few, TIMES, level=0.9),
            f"{name} serial": model.trajectories(few, TIMES, level=0.9, serial=True),
            f"{name} slopes": model.trajectories(few, TIMES, 1, 0.9),
            f"{name} predictions": model.predict(few, at, 0.9),
            f"{name} scores": model.scores(few)[:, :2],
            f"{name} shares": model.variance_explained()["share"][:3],
            f"{name} correlation": model.correlation(TIMES[:2]),
            f"{name} whole": model.trajectories(few, TIMES, level=0.9, simultaneous=True),
            f"{name} draws": model.draw(few, TIMES[1:3], 1),
        }
    found["effects"] = joint.effects(TIMES)
    found["simultaneous effects"] = joint.effects(TIMES, simultaneous=True)
    found["residuals"] = joint["a"].residuals(few)[["fitted", "weight"]]
    return {
        name: np.nan_to_num(
            (x.to_dataarray("part") if hasattr(x, "data_vars") else x).values.ravel()
        )
        for name, x in found.items()
    }


def event_cohort():
    """The first lab, with a dose that changes, delayed entry and two causes of an event."""
    table = serial_cohort().soap.to_dataframe()
    own, times = table["subject"], table.groupby("subject")["time"]
    table = table.assign(dose=1.0 * (table["time"] > own % 9), entry=times.transform("min") / 2)
    table = table.assign(event_time=times.transform("max") + own % 5 / 10, event=own % 3)
    columns = ["arm", "entry", "event_time", "event"]
    return soapxr.from_dataframe(table, values="a", covariates=columns, time_varying=["dose"])


def results_of_survival(survival, ds):
    few, model = ds.isel(subject=range(6)), survival.model
    at = pd.DataFrame({"subject": [0, 1, 2], "time": 5.0, "dose": [0, 1, None]})
    found = {
        "ratios": survival.hazard_ratios(),
        "risks": survival.risk(few, 6, 3.5, 0.9).to_dataarray(),
        "mean": survival.mean(TIMES),
        "curves": model.trajectories(few, TIMES, level=0.9).to_dataarray(),
        "what if": model.predict(few, at, 0.9).to_dataarray(),
        "contrast": model.contrast({"dose": 1}, {"dose": 0}, [5])["upper"],
        "summaries": model.summarise(few, (1, 6))["upper"],
    }
    return {name: each.values.ravel() for name, each in found.items()}


def curved_cohort():
    """The first lab, with events at both of its ends, some of them tied, in ADaM's coding."""
    table = serial_cohort().soap.to_dataframe().dropna(subset="a")
    own, values = table["subject"], table.groupby("subject")["a"]
    middle = values.transform("median")
    end = 12 * np.exp(-2 * abs(middle - middle.median()) / middle.std() + 0.4 * np.sin(own))
    end = end.where(own % 3 > 0, 3 * np.ceil(end / 3)).clip(upper=10)
    table = table.assign(value=table["a"], end=end, CNSR=1 * (end == 10), age=40 + own * 7 % 31)
    table = table[table["time"] <= end]
    return soapxr.from_dataframe(table, values="value", covariates=["arm", "age", "end", "CNSR"])


def results_of_curved(survival, ds):
    found = {
        "ratios": survival.hazard_ratios(),
        "by value": survival.hazard_ratios(at=np.quantile(ds["value"], [0.1, 0.9]), times=[2, 8]),
        "risks": survival.risk(ds.isel(subject=range(6)), 2, 5, 0.9).to_dataarray(),
        "mean": survival.mean(TIMES),
        "checks": survival.diagnostics()["size"],
    }
    return {name: each.values.ravel() for name, each in found.items()}


def varied_cohort():
    """Arms of unequal variance, noise that falls over time and differs by subject."""
    table = serial_cohort().soap.to_dataframe().dropna(subset="a")
    own, rows = table["subject"], np.arange(len(table))
    wobble = (
        np.sin(rows**2 * 12.9898) * (1 + 3 * (own % 3 == 0)) * (1 + 3 * np.exp(-table["time"] / 2))
    )
    spread = np.cos(own * 78.233) * table["time"] * (table["arm"] == table["arm"].iloc[0])
    table = table.assign(value=table["a"] + wobble + spread, age=40 + own * 7 % 31)
    table = table.assign(
        event_time=table.groupby("subject")["time"].transform("max"), event=own % 2
    )
    columns = ["arm", "age", "event_time", "event"]
    return soapxr.from_dataframe(table, values="value", covariates=columns)


def results_of_varied(model, ds):
    few, (first, second) = ds.isel(subject=range(4)), np.unique(ds["arm"])
    at = pd.DataFrame({"subject": [0, 1, 2], "time": 5.0, "age": [50, 60, None]})
    found = {
        "curves": model.trajectories(few, TIMES, level=0.9),
        "slopes": model.trajectories(few, TIMES, 1, 0.9),
        "what if": model.predict(few, at, 0.9),
        "contrast": model.contrast({"arm": first, "age": 45}, {"arm": second, "age": 45}, [5]),
        "summaries": model.summarise(few, (1, 6), statistics=["slope", "noise"]),
    }
    found = {name: each.to_dataarray().values.ravel() for name, each in found.items()}
    return found | {
        "tests": model.tests()["p_value"],
        "checks": model.diagnostics()["size"].dropna(),
    }


def discrete_cohort():
    """From the two labs: a yes or no, a stage that never falls, and counts with many zeros."""
    table = serial_cohort().soap.to_dataframe().dropna()
    a, b = (table[name].rank(pct=True) for name in "ab")
    stage = (4 * b.groupby(table["subject"]).cummax() - 1e-9).astype(int)
    table = table.assign(ill=a > 0.6, days=1.0 + table["subject"] % 3, age=table["subject"] % 17)
    table["stage"] = pd.Categorical.from_codes(stage, ["I", "II", "III", "IV"], ordered=True)
    table["fits"] = (30 * a * table["days"]).round() * (table["subject"] % 5 > 1)
    values = ["ill", "stage", "fits", "days"]
    return soapxr.from_dataframe(table, values=values, covariates=["arm", "age"])


def results_of_discrete(joint, ds):
    few, found = ds.isel(subject=range(4)), {}
    at = pd.DataFrame({"subject": [0, 1, 2], "time": 5.0, "days": 2.0})
    arms = [{"arm": each} for each in np.unique(ds["arm"])]
    for name in ("ill", "stage", "fits"):
        model = joint[name]
        found |= {
            f"{name} curves": model.trajectories(few, TIMES, level=0.9).to_dataarray(),
            f"{name} chances": model.probabilities(few, at)[:, :4],
            f"{name} mean": model.mean(TIMES),
            f"{name} contrast": model.contrast(*arms, [5]).to_dataarray(),
        }
    found["joint"] = joint.trajectories(few, TIMES).to_dataarray("part")
    return {name: each.values.ravel() for name, each in found.items()}
