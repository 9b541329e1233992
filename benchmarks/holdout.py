"""Prediction error and interval coverage on the nine hold-out sets, against the best rival."""

import numpy as np
import pandas as pd

import soapxr

TRAINING, HISTORY, TARGET = 0, 1, 2


def one_split(table, split):
    role = table[f"s{split}"]
    train, history = (soapxr.from_dataframe(table[role == r]) for r in (TRAINING, HISTORY))
    domain, target = (table["time"].min(), table["time"].max()), table[role == TARGET]
    model, truth = train.soap.fit(domain=domain), target["value"].to_numpy()
    interval = train.soap.fit(domain=domain, transform="auto").predict(history, target, level=0.9)
    curves, low, high = model.trajectories(history)["estimate"], *table["value"].agg(["min", "max"])
    return {
        "task": "last" if split < 5 else "random",
        "soapxr": float(((model.predict(history, target)["estimate"] - truth) ** 2).mean()),
        "coverage": float(((interval["lower"] <= truth) & (truth <= interval["upper"])).mean()),
        "beyond": float(abs(curves - curves.clip(low, high)).max() / (high - low)),
    }


def compare(folder):
    """One row per set and task: every method's error, ours over the best rival's, the coverage of
    intervals, and how far a curve leaves the data's range, in ranges.
    """
    rivals, rows = pd.read_csv(folder / "holdout" / "rivals.csv", index_col=["set", "task"]), []
    for name in rivals.index.unique("set"):
        table = pd.read_csv(folder / "holdout" / f"{name}.csv").rename(columns={"id": "subject"})
        rows += [{"set": name} | one_split(table, split) for split in range(10)]
    how = {"soapxr": "mean", "coverage": "mean", "beyond": "max"}
    ours = pd.DataFrame(rows).groupby(["set", "task"]).agg(how)
    return rivals.join(ours).assign(ratio=ours["soapxr"] / rivals.min(axis=1))


def geometric_mean(ratios):
    return float(np.exp(np.log(ratios).mean()))
