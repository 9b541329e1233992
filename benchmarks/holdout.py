"""Prediction error and interval coverage on the four hold-out sets, against the best peer."""

import numpy as np
import pandas as pd

import soapxr

SETS = ("cd4", "cd4count", "content", "pbc_bili")
TRAINING, HISTORY, TARGET = 0, 1, 2


def one_split(table, split):
    role = table[f"s{split}"]
    train, history = (soapxr.from_dataframe(table[role == r]) for r in (TRAINING, HISTORY))
    model = train.soap.fit(domain=(table["time"].min(), table["time"].max()))
    target = table[role == TARGET]
    predicted, truth = model.predict(history, target, level=0.9), target["value"].to_numpy()
    return {
        "task": "last" if split < 5 else "random",
        "soapxr": float(((predicted["estimate"] - truth) ** 2).mean()),
        "coverage": float(((predicted["lower"] <= truth) & (truth <= predicted["upper"])).mean()),
    }


def compare(folder, sets=SETS):
    """One row per set and task: every method's error, ours over the best peer's, and coverage."""
    rows = []
    for name in sets:
        table = pd.read_csv(folder / "holdout" / f"{name}.csv").rename(columns={"id": "subject"})
        rows += [{"set": name} | one_split(table, split) for split in range(10)]
    ours = pd.DataFrame(rows).groupby(["set", "task"]).mean()
    peers = pd.read_csv(folder / "holdout" / "peers.csv", index_col=["set", "task"]).loc[ours.index]
    return peers.join(ours).assign(ratio=ours["soapxr"] / peers.min(axis=1))


def geometric_mean(ratios):
    return float(np.exp(np.log(ratios).mean()))
