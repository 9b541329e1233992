"""Forecasts of 36 raw vital signs and labs, against gradient boosting."""

import time
import warnings

import numpy as np
import pandas as pd

import soapxr

DOMAIN, LANDMARK = (0, 48), 24


def variables(folder, names=None):
    """Each variable's name, its training rows (set A) and its test rows (set B)."""
    rows = pd.read_parquet(folder / "icu/measurements.parquet").rename(columns={"id": "subject"})
    training = pd.read_csv(folder / "icu/patients.csv").query("set == 'A'")["id"]
    for name, table in rows.assign(time=rows["minute"] / 60).groupby("name", observed=True):
        if names is None or name in names:
            yield (
                name,
                table[table["subject"].isin(training)],
                table[~table["subject"].isin(training)],
            )


def targets_of(train, test):
    return test[
        (test["time"] >= LANDMARK) & test["value"].between(*train["value"].quantile([0.001, 0.999]))
    ]


def _fit(table, **options):
    with warnings.catch_warnings(action="ignore", category=soapxr.SoapWarning):
        return soapxr.from_dataframe(table).soap.fit(domain=DOMAIN, **options)


def one_variable(train, test):
    targets = targets_of(train, test)
    history = soapxr.from_dataframe(test.assign(value=test["value"].where(test["time"] < LANDMARK)))
    began, model, y = time.process_time(), _fit(train), targets["value"].to_numpy()
    seconds = time.process_time() - began
    interval = _fit(train, transform="auto").predict(history, targets, level=0.9)
    low, high = interval["lower"].values, interval["upper"].values
    rounded = _fit(train.round({"time": 4}).astype({"value": "float32"}))
    spread = np.ptp(train["value"].quantile([0.25, 0.75]))
    return {
        "mse": float(np.mean((model.predict(history, targets)["estimate"].values - y) ** 2)),
        "interval_score": np.mean(high - low + 20 * np.abs(y - np.clip(y, low, high))),
        "coverage": np.mean((low <= y) & (y <= high)),
        "moved": float(abs(rounded.mean() - model.mean()).max()) / spread,
        "seconds": seconds,
    }


def boosting(folder):
    return pd.read_csv(folder / "icu/rivals.csv", index_col="name").query("peer == 'boosting'")


def compare(folder, names=None):
    """One row per variable; the error and the interval score are over boosting's."""
    table = pd.DataFrame({name: one_variable(a, b) for name, a, b in variables(folder, names)}).T
    scores = ["mse", "interval_score"]
    table[scores] /= boosting(folder).loc[table.index, scores]
    return table


def jointly(folder):
    """Errors over boosting's, of all the variables in one model and of each alone."""
    parts = list(variables(folder))
    names = [name for name, _, _ in parts]

    def cohort(tables):
        rows = pd.concat(tables, ignore_index=True).astype({"name": str})
        rows["repeat"] = rows.groupby(["subject", "time", "name"]).cumcount()
        wide = rows.pivot(index=["subject", "time", "repeat"], columns="name", values="value")
        return soapxr.from_dataframe(wide.reset_index(), values=names)

    train = cohort(train for _, train, _ in parts)
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=soapxr.SoapWarning):
        model = train.soap.fit(names, domain=DOMAIN)
    seconds, rows = time.perf_counter() - began, {}
    history = cohort(test for _, _, test in parts)
    history = history.assign({n: history[n].where(history["time"] < LANDMARK) for n in names})
    targets = pd.concat(targets_of(a, b).assign(variable=name) for name, a, b in parts)
    targets["joint"] = model.predict(history, targets)["estimate"].values
    for name, own in targets.groupby("variable"):
        alone = model[name].predict(history, own)["estimate"].values
        rows[name] = {"joint": own["joint"], "alone": alone}
        rows[name] = {key: np.mean((own["value"] - x) ** 2) for key, x in rows[name].items()}
    table = pd.DataFrame(rows).T.div(boosting(folder)["mse"], axis=0)
    return table.assign(seconds=seconds)
