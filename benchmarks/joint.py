"""Joint models of two cohorts against two joint peers, and against one variable at a time."""

import time
import warnings

import numpy as np
import pandas as pd

import soapxr


def one_split(table, names, split):
    tested = table[f"s{split}"] == 1
    train, test = table[~tested], table[tested].sort_values(["subject", "time"], kind="stable")
    test = test[test.duplicated("subject", keep=False)]
    began, domain = time.perf_counter(), (table["time"].min(), table["time"].max())
    with warnings.catch_warnings(action="ignore", category=soapxr.SoapWarning):
        model = soapxr.from_dataframe(train, values=names).soap.fit(names, domain=domain)
    seconds = time.perf_counter() - began
    last, later = ~test.duplicated("subject", keep="last"), test.duplicated("subject")
    for name in names:
        for task, hidden, blanked in [("last", last, names), ("rare", later, [name])]:
            known = test.assign(**{each: test[each].mask(hidden) for each in blanked})
            history, targets = (
                soapxr.from_dataframe(known, values=names),
                test[hidden].dropna(subset=name),
            )
            found = {
                "joint": model.predict(history, targets.assign(variable=name), level=0.9),
                "alone": model[name].predict(history, targets),
            }
            y = targets[name].to_numpy()
            errors = {
                key: float(np.mean((each["estimate"] - y) ** 2)) for key, each in found.items()
            }
            inside = float(((found["joint"]["lower"] <= y) & (y <= found["joint"]["upper"])).mean())
            yield {"task": task, "variable": name, "coverage": inside, "seconds": seconds} | errors


def compare(folder):
    """One row per cohort, task and variable; `ratio` is our error over the better peer's."""
    peers, rows = (
        pd.read_csv(folder / "joint/rivals.csv", index_col=["set", "task", "variable"]),
        [],
    )
    for cohort in peers.index.unique("set"):
        table = pd.read_csv(folder / "joint" / f"{cohort}.csv").rename(columns={"id": "subject"})
        names = list(peers.loc[cohort].index.unique("variable"))
        rows += [
            {"set": cohort} | row for split in range(3) for row in one_split(table, names, split)
        ]
    ours, best = pd.DataFrame(rows).groupby(peers.index.names).mean(), peers.min(axis=1)
    return peers.join(ours).assign(ratio=ours["joint"] / best, ratio_alone=ours["alone"] / best)
