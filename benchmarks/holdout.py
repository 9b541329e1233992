"""Prediction error and interval coverage on the nine hold-out sets, against the best rival."""

import numpy as np
import pandas as pd

import soapxr

TRAINING, HISTORY, TARGET = 0, 1, 2


def one_split(table, split):
    role = table[f"s{split}"]
    train, history = (soapxr.from_dataframe(table[role == r]) for r in (TRAINING, HISTORY))
    domain, target = (table["time"].min(), table["time"].max()), table[role == TARGET]
    auto, truth = train.soap.fit(domain=domain, transform="auto"), target["value"].to_numpy()
    model = train.soap.fit(domain=domain) if auto.transform else auto  # the default has none
    interval = auto.predict(history, target, level=0.9)
    curves, low, high = model.trajectories(history)["estimate"], *table["value"].agg(["min", "max"])

    def error_of_curves(**options):
        found = model.trajectories(history, np.unique(target["time"]), **options)["estimate"]
        return float(((found.sel(target[["subject", "time"]].to_xarray()) - truth) ** 2).mean())

    return {
        "curves": error_of_curves(),
        "expansion": error_of_curves(serial=False),
        "task": "last" if split < 5 else "random",
        "soapxr": float(((model.predict(history, target)["estimate"] - truth) ** 2).mean()),
        "coverage": float(((interval["lower"] <= truth) & (truth <= interval["upper"])).mean()),
        "beyond": float(abs(curves - curves.clip(low, high)).max() / (high - low)),
    }


def compare(folder):
    """One row per set and task: every method's error, ours over the best rival's, the coverage of
    intervals, and how far a curve leaves the data's range, in ranges. `curves` and `expansion` are
    the ratios of the default `trajectories`, and of scores times components.
    """
    rivals, rows = pd.read_csv(folder / "holdout" / "rivals.csv", index_col=["set", "task"]), []
    for name in rivals.index.unique("set"):
        table = pd.read_csv(folder / "holdout" / f"{name}.csv").rename(columns={"id": "subject"})
        rows += [{"set": name} | one_split(table, split) for split in range(10)]
    how = dict.fromkeys(["soapxr", "coverage", "curves", "expansion"], "mean") | {"beyond": "max"}
    ours, best = pd.DataFrame(rows).groupby(["set", "task"]).agg(how), rivals.min(axis=1)
    ratios = {name: ours[name] / best for name in ("curves", "expansion")}
    return rivals.join(ours).assign(ratio=ours["soapxr"] / best, **ratios)


def geometric_mean(ratios):
    return float(np.exp(np.log(ratios).mean()))
