"""Redo the CD4 analysis of Nie, Yang and Cao: AIC table, components, four subjects, forecasts.

The data are CD4 percentages of 283 men in the Multicenter AIDS Cohort Study, published as `cd4` in
the R package timereg. To make the file, in R:

    data(cd4, package = "timereg"); write.csv(cd4, "cd4.csv", row.names = FALSE)
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from pace import Pace

import soapxr

PAPER_AIC = [8493.44, 7632.86, 7626.01, 7720.19, 7913.83, 8059.46]
PAPER_SMOOTHING = [1e4, 1e2, 1e4, 1e2, 1e4, 1e4]  # it gives five; the sixth repeats the fifth
METHODS = ("shrinkage", "least_squares")
FITS = {
    "shrinkage": {},
    "least_squares": {"method": "least_squares"},
    "least_squares, 3 components": {"method": "least_squares", "n_components": 3},
}


def read_cd4(path):
    ds = soapxr.read_table(path, subject="id", time="visit", values="cd4", time_unit="years")
    ds["cd4"].attrs.update(long_name="CD4", units="%")
    return ds


def aic_table(ds):
    table = pd.DataFrame({"paper": PAPER_AIC}, pd.RangeIndex(1, 7, name="n_components"))
    fits = {method: {"method": method} for method in METHODS}
    fits["least_squares, paper's smoothing"] = {
        "method": "least_squares",
        "smoothing": PAPER_SMOOTHING,
    }
    for name, options in fits.items():
        compared = ds.soap.fit(n_components="aic", max_components=6, **options).selection
        table[name] = compared[compared["criterion"] == "aic"].set_index("n_components")["value"]
    return table


def forecast(ds, seed, methods=(*FITS, "pace")):
    """Fit on half the men, and predict each other man's last value from his earlier ones."""
    table = ds.soap.to_dataframe().rename(columns={"cd4": "value"})
    domain, rng = (table["time"].min(), table["time"].max()), np.random.default_rng(seed)
    # Rows at one time are stored by value, which must not decide which of them is last.
    table = table.sample(frac=1, random_state=rng).sort_values(["subject", "time"], kind="stable")
    in_training = table["subject"].isin(rng.permutation(ds["subject"])[: ds.sizes["subject"] // 2])
    train, test = table[in_training], table[~in_training]
    test = test[test.duplicated("subject", keep=False)]
    is_last = ~test.duplicated("subject", keep="last")
    history, last = test[~is_last], test[is_last]
    errors = {}
    for method in methods:
        if method == "pace":
            predicted = Pace(train, domain, n_components=2).predict(history, last)
        else:
            model = soapxr.from_dataframe(train).soap.fit(domain=domain, **FITS[method])
            predicted = model.predict(soapxr.from_dataframe(history), last)["estimate"].values
        errors[method] = np.mean((predicted - last["value"]) ** 2)
    return errors


def draw(ds, method, path):
    model = ds.soap.fit(method=method, n_components=3)
    figure, axes = plt.subplots(2, 3, figsize=(15, 8), layout="constrained")
    figure.suptitle(f"CD4, {method}, three components")
    model.plot.components(ax=axes[0, 0])
    model.plot.modes(ax=axes[1, 0])
    for ax, number in zip(axes[:, 1:].flat, (11, 21, 72, 90), strict=True):
        model.plot.trajectories(ds, subjects=[ds["subject"].values[number - 1]], ax=ax)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("path", help="cd4.csv")
    parser.add_argument("--splits", type=int, default=100)
    parser.add_argument("--cv-folds", type=int, help="default: leave one curve out")
    parser.add_argument("--out", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    ds = read_cd4(arguments.path)
    print(f"AIC\n{aic_table(ds).round(0).to_string()}")

    grid = {"smoothing": "cv", "smoothing_grid": [0, 1e2, 1e4, 1e8], "cv_folds": arguments.cv_folds}
    model = ds.soap.fit(method="least_squares", n_components=3, **grid)
    print(f"\nSmoothing chosen from the paper's grid: {model.smoothing.round()}")

    errors = pd.DataFrame(forecast(ds, seed) for seed in range(arguments.splits))
    print(
        f"\nMean squared error of the last value\n{errors.quantile([0.25, 0.5, 0.75]).T.round(2)}"
    )
    arguments.out.mkdir(parents=True, exist_ok=True)
    for method in METHODS:
        draw(ds, method, arguments.out / f"cd4_{method}.png")
    print(f"\nPictures are in {arguments.out}")


if __name__ == "__main__":
    main()
