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
