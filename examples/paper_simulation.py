"""Redo the simulation of Nie, Yang and Cao: both tables, for Gaussian and gamma scores.

COMPONENTS is a CSV file with the columns day, psi1 and psi2: the first two principal components of
the temperatures in `CanadianWeather` (R package fda), on 10 cubic B-splines, of unit norm on [0,
364].
"""

import argparse

import numpy as np
import pandas as pd
from pace import Pace
from scipy.interpolate import CubicSpline

import soapxr

DOMAIN = (0, 364)
DAYS = np.arange(365.0)
NOISE = 0.05
DEVIATIONS = {"gaussian": np.array([30, 10]), "gamma": np.array([1 / 0.03, 1 / 0.1])}
FITS = {"shrinkage": {}, "least_squares": {"method": "least_squares", "n_components": 2}}


def read_components(path):
    table = pd.read_csv(path)
    return CubicSpline(table["day"], table[["psi1", "psi2"]])


def draw(psi, distribution, rng, subjects=300):
    """A table of 1 to 5 noisy values per subject, and the true curves (subject, day)."""
    if distribution == "gaussian":
        scores = rng.normal(size=(subjects, 2)) * DEVIATIONS[distribution]
    else:
        scores = rng.exponential(size=(subjects, 2)) * DEVIATIONS[distribution]
        scores -= scores.mean(axis=0)
    owners = np.repeat(np.arange(subjects), rng.integers(1, 6, subjects))
    times = rng.uniform(*DOMAIN, len(owners))
    values = (psi(times) * scores[owners]).sum(axis=1) + NOISE * rng.normal(size=len(times))
    return pd.DataFrame({"subject": owners, "time": times, "value": values}), scores @ psi(DAYS).T


def best_linear_predictor(psi, distribution, table):
    """The curves that the true components, score variances and noise would give."""
    curves = []
    for _, rows in table.groupby("subject"):
        design = psi(rows["time"])
        normal = design.T @ design + np.diag((NOISE / DEVIATIONS[distribution]) ** 2)
        curves.append(psi(DAYS) @ np.linalg.solve(normal, design.T @ rows["value"]))
    return np.array(curves)


def errors(psi, truth, curves, components):
    result = {"impe": np.trapezoid((curves - truth) ** 2, DAYS).mean()}
    for k, (found, true) in enumerate(zip(components, psi(DAYS).T, strict=False), 1):
        result[f"imse{k}"] = min(np.trapezoid((s * found - true) ** 2, DAYS) for s in (1, -1))
    return result


def replicate(psi, distribution, seed, methods=(*FITS, "pace")):
    """One row per method: its errors on 300 new subjects after fitting on 300 others."""
    rng = np.random.default_rng([seed, list(DEVIATIONS).index(distribution)])
    (train, _), (test, truth) = draw(psi, distribution, rng), draw(psi, distribution, rng)
    rows = {"true_model": errors(psi, truth, best_linear_predictor(psi, distribution, test), [])}
    for method in methods:
        if method == "pace":
            pace = Pace(train, DOMAIN, n_components=2)
            rows[method] = errors(
                psi, truth, pace.trajectories(test, DAYS)[1], pace.components(DAYS)
            )
            continue
        model = soapxr.from_dataframe(train).soap.fit(domain=DOMAIN, **FITS[method])
        curves = model.trajectories(soapxr.from_dataframe(test), DAYS, level=0.9)
        rows[method] = errors(psi, truth, curves["estimate"].values, model.components(DAYS).values)
        rows[method]["coverage"] = float(
            ((curves["lower"] <= truth) & (truth <= curves["upper"])).mean()
        )
        rows[method]["n_components"] = model.n_components
    table = pd.DataFrame(rows).T.rename_axis("method").reset_index()
    return table.assign(
        distribution=distribution, seed=seed, ratio=table["impe"] / rows["true_model"]["impe"]
    )


def simulate(psi, runs, methods=(*FITS, "pace")):
    return pd.concat(
        replicate(psi, distribution, seed, methods)
        for distribution in DEVIATIONS
        for seed in range(runs)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("components")
    parser.add_argument("--runs", type=int, default=100)
    arguments = parser.parse_args()
    results = simulate(read_components(arguments.components), arguments.runs)
    results[["imse1", "imse2"]] *= 1000
    groups = results.groupby(["distribution", "method"], sort=False)
    for title, column in [
        ("Integrated mean prediction error", "impe"),
        ("The same over the true model's", "ratio"),
        ("1000 x IMSE of component 1", "imse1"),
        ("1000 x IMSE of component 2", "imse2"),
        ("Coverage of 90% bands", "coverage"),
    ]:
        summary = groups[column].agg(["mean", "std", "median", "min", "max"]).dropna(how="all")
        print(f"\n{title}\n{summary.round(3).to_string()}")
    chosen = results[results["method"] == "shrinkage"].groupby("distribution")["n_components"]
    print(f"\nComponents chosen by the default fit\n{chosen.value_counts().to_string()}")


if __name__ == "__main__":
    main()
